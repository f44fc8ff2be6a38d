//! Sharing the log's one writer, so that a volume's flush does not wait for another's stream.
//!
//! A *stream* here is a long commit. Only one at a time waits for the writer, so a short commit comes
//! next. And after a short commit of another volume, a stream goes on in small batches, which grow
//! again for as long as no other comes. While others keep coming, it leaves them half of the time.

use std::time::{Duration, Instant};

use parking_lot::{FairMutex, Mutex};

use crate::base::VolumeId;

/// A commit of no more blocks is short.
const SHORT_BLOCKS: usize = 256;
/// A batch is at most one part in so many of what has been streamed since that short commit.
const SHARE: usize = 8;
const MAX_REST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Turns {
    /// How long the last batch took, if it was of the smallest.
    streams: FairMutex<Duration>,
    /// Whose the last stream was, and how many blocks have been streamed since another's short commit.
    last: Mutex<(VolumeId, Option<usize>)>,
}

impl Turns {
    /// Lets `write` store the next batch of a commit of so many `blocks`. It is told the most that
    /// it may, and says how many it has.
    pub fn take<E>(
        &self,
        volume: VolumeId,
        blocks: usize,
        write: impl FnOnce(usize) -> Result<usize, E>,
    ) -> Result<usize, E> {
        if blocks <= SHORT_BLOCKS {
            let mut last = self.last.lock();
            if last.0 != volume {
                last.1 = Some(0);
            }
            drop(last);
            return write(blocks);
        }
        let mut last_time = self.streams.lock();
        let mut last = self.last.lock();
        last.0 = volume;
        let streamed = last.1;
        drop(last);
        if streamed.is_some_and(|it| it <= SHORT_BLOCKS) {
            // A client sends its next flush only when it has the answer, and would find the writer busy.
            std::thread::sleep(last_time.min(MAX_REST));
        }
        let most =
            streamed.map_or(blocks, |streamed| (streamed / SHARE).clamp(SHORT_BLOCKS, blocks));
        let began = Instant::now();
        let written = write(most)?;
        *last_time = if most == SHORT_BLOCKS { began.elapsed() } else { Duration::ZERO };
        self.last.lock().1.iter_mut().for_each(|it| *it = it.saturating_add(written));
        Ok(written)
    }
}
