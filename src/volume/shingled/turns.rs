//! Sharing the log's one writer, so that a volume's flush does not wait for another's stream.
//!
//! A *stream* here is a long commit. Only one at a time waits for the writer, so a short commit comes
//! next. And after a short commit of another volume, a stream goes on in small batches, which grow
//! again for as long as no other comes.

use parking_lot::{FairMutex, Mutex};

use crate::base::VolumeId;

/// A commit of no more blocks is short.
const SHORT_BLOCKS: usize = 256;
/// A batch is at most one part in so many of what has been streamed since that short commit.
const SHARE: usize = 8;

#[derive(Default)]
pub struct Turns {
    streams: FairMutex<()>,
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
        let _turn = self.streams.lock();
        let mut last = self.last.lock();
        last.0 = volume;
        let most = last.1.map_or(blocks, |streamed| (streamed / SHARE).clamp(SHORT_BLOCKS, blocks));
        drop(last);
        let written = write(most)?;
        self.last.lock().1.iter_mut().for_each(|it| *it = it.saturating_add(written));
        Ok(written)
    }
}
