//! Sharing the log's one writer, so that a volume's flush does not wait for another's stream.
//!
//! A *stream* here is a long commit. Only one at a time waits for the writer, so a short commit comes
//! next. And after a short commit of another volume, a stream goes on in small batches, which grow
//! again for as long as no other comes. While others keep coming, it leaves them half of the time.

use std::time::{Duration, Instant};

use parking_lot::{FairMutex, Mutex};

use crate::base::VolumeId;

/// A commit of no more blocks is short, and so is one of a [`SHARE`] of another volume's stream.
const SHORT_BLOCKS: usize = 256;
/// A batch is at most one part in so many of what has been streamed since that short commit.
const SHARE: usize = 8;
const MAX_REST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct CommitScheduler {
    /// How long the last batch took, if it was of the smallest.
    streams: FairMutex<Duration>,
    last: Mutex<LastStream>,
}

#[derive(Clone, Copy, Default)]
struct LastStream {
    volume: VolumeId,
    longest_commit: usize,
    /// How many blocks have been streamed since another volume's short commit, and some for that.
    streamed: Option<usize>,
}

impl CommitScheduler {
    /// Lets `write` store the next batch of a commit of so many `blocks`. It is told the most that
    /// it may, and says how many it has.
    pub fn run_batch<E>(
        &self,
        volume: VolumeId,
        blocks: usize,
        write: impl FnOnce(usize) -> Result<usize, E>,
    ) -> Result<usize, E> {
        let mut last = self.last.lock();
        let is_other = last.volume != volume;
        let is_short = blocks <= SHORT_BLOCKS || is_other && blocks <= last.longest_commit / SHARE;
        if is_short && is_other {
            last.streamed = Some(if blocks <= SHORT_BLOCKS { 0 } else { blocks * SHARE });
        }
        drop(last);
        if is_short {
            return write(blocks);
        }

        let mut last_time = self.streams.lock();
        let mut last = self.last.lock();
        let (streamed, own) = (last.streamed, last.volume == volume);
        let longest_commit = if own { last.longest_commit.max(blocks) } else { blocks };
        *last = LastStream { volume, longest_commit, streamed };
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
        self.last.lock().streamed.iter_mut().for_each(|it| *it = it.saturating_add(written));
        Ok(written)
    }
}

#[test]
fn a_stream_goes_on_in_batches_no_longer_than_anothers_short_commit() {
    let scheduler = CommitScheduler::default();
    let batch =
        |volume, blocks| scheduler.run_batch(VolumeId(volume), blocks, Ok::<_, ()>).unwrap();
    assert_eq!(batch(1, 10_000), 10_000);
    assert_eq!([batch(2, 1000), batch(1, 10_000), batch(1, 9000)], [1000, 1000, 1125]);
    assert_eq!([batch(2, 1), batch(1, 7000)], [1, SHORT_BLOCKS]);
}
