//! Keeping a volume to its quota. A write is refused before it is buffered, so no flush fails for that.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;

use super::buffer::Buffer;
use crate::base::{Error, Result, Shortage, VolumeBlock, Wait};
use crate::volume::Quota;

#[derive(Default)]
pub struct QuotaAdmission {
    /// The blocks of the writes that are on their way to the buffer.
    entering: AtomicU64,
    /// Writes share it. One that may not fit has it alone, and so finds the exact figure.
    turn: RwLock<()>,
}

impl QuotaAdmission {
    /// Runs a `write` of `blocks` to the buffer if the quota allows it.
    pub fn admit(
        &self,
        (quota, buffer): (&dyn Quota, &Buffer),
        blocks: Range<VolumeBlock>,
        wait: Wait,
        write: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if quota.headroom().is_none() {
            return write();
        }
        let shared = match wait {
            Wait::No => self.turn.try_read().ok_or(Error::WouldWait)?,
            Wait::Yes => self.turn.read(),
        };
        // A block is counted in each place before it leaves the one before, so none is missed.
        let count = blocks.end - blocks.start;
        let waiting = self.entering.fetch_add(count, SeqCst) + count + buffer.load().0;
        let fits = quota.headroom().is_none_or(|headroom| waiting <= headroom)
            || quota.growth(blocks.clone(), wait).is_ok_and(|growth| growth == 0);
        if fits {
            let written = write();
            self.entering.fetch_sub(count, SeqCst);
            return written;
        }
        self.entering.fetch_sub(count, SeqCst);
        drop(shared);
        if wait == Wait::No {
            return Err(Error::WouldWait);
        }
        let _alone = self.turn.write();
        buffer.flush()?;
        match quota.make_headroom(&|| quota.growth(blocks.clone(), wait).unwrap_or(count))? {
            true => write(),
            false => Err(Error::NoSpace(Shortage::Quota)),
        }
    }
}
