//! When buffered writes go to the discs though nobody has asked for a flush.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::Controller;

/// Unflushed writes go to the discs once none has come for so long, or at this age.
const IDLE: Duration = Duration::from_secs(2);
const MAX_AGE: Duration = Duration::from_secs(30);

pub struct WriteBack {
    writes: u64,
    last_write: Instant,
    last_empty: Instant,
    failing: bool,
}

impl WriteBack {
    pub fn new() -> Self {
        let now = Instant::now();
        Self { writes: 0, last_write: now, last_empty: now, failing: false }
    }

    /// Commits what is due, and says whether more may be.
    pub fn step(&mut self, controller: &Controller) -> bool {
        let buffer = &controller.buffer;
        let (blocks, writes) = buffer.load();
        if writes != self.writes {
            self.writes = writes;
            self.last_write = Instant::now();
        }
        let idle = self.last_write.elapsed() >= IDLE;
        let due = blocks > 0 && (idle || self.last_empty.elapsed() >= MAX_AGE);
        let result = if due { buffer.flush().map(|()| false) } else { buffer.commit_sealed() };
        if due || blocks == 0 {
            self.last_empty = Instant::now();
        }
        buffer.shrink(idle && blocks == 0);
        match (&result, self.failing) {
            (Err(error), false) => {
                warn!("buffered writes cannot be put on the discs, and are kept: {error}")
            }
            (Ok(_), true) => info!("buffered writes are going to the discs again"),
            _ => {}
        }
        self.failing = result.is_err();
        matches!(result, Ok(true))
    }
}
