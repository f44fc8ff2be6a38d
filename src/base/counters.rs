//! What has happened since the server started.

use std::ops::AddAssign;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

impl Clone for Counter {
    fn clone(&self) -> Self {
        Self(self.get().into())
    }
}

/// The disc counters cover all libraries, parity and metadata included.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub host_bytes_written: Counter,
    pub host_bytes_read: Counter,
    pub disc_bytes_written: Counter,
    pub disc_bytes_read: Counter,
    /// The part of `disc_bytes_written` that went to the journals.
    #[serde(default)]
    pub journal_bytes_written: Counter,
    /// Discs put into drives, so mounting a set of six adds six.
    pub mounts: Counter,
    pub seeks: Counter,
    /// Damaged blocks that were reconstructed and rewritten.
    pub blocks_repaired: Counter,
    /// Blocks that a rebuild or catch-up wrote.
    pub blocks_rebuilt: Counter,
    /// Blocks that were reconstructed because their disc was away.
    pub blocks_reconstructed: Counter,
    /// Blocks that moved to an alternate place.
    pub sectors_reallocated: Counter,
    /// Stored blocks that a shingled write ruined.
    pub blocks_overlapped: Counter,
    /// Second writes that a write-once disc refused.
    pub rewrites_refused: Counter,
    /// Automatic snapshots that were deleted because a write found no room.
    #[serde(default)]
    pub snapshots_given_up: Counter,
}

/// The calls to one disk. The names here are those of `status --json`, so they never change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Calls {
    pub count: u64,
    /// How long they took together.
    pub microseconds: u64,
    pub slow: u64,
    pub read_errors: u64,
    pub write_errors: u64,
}

impl Calls {
    pub const SLOW: Duration = Duration::from_secs(1);

    pub fn note(&mut self, time: Duration) {
        let (microseconds, slow) = (time.as_micros() as u64, (time >= Self::SLOW).into());
        *self += Self { count: 1, microseconds, slow, ..Self::default() };
    }

    pub fn errors(&self) -> u64 {
        self.read_errors.saturating_add(self.write_errors)
    }

    pub fn mean_seconds(&self) -> Option<f64> {
        (self.count > 0).then(|| self.microseconds as f64 / 1e6 / self.count as f64)
    }
}

impl AddAssign for Calls {
    fn add_assign(&mut self, more: Self) {
        self.count = self.count.saturating_add(more.count);
        self.microseconds = self.microseconds.saturating_add(more.microseconds);
        self.slow = self.slow.saturating_add(more.slow);
        self.read_errors = self.read_errors.saturating_add(more.read_errors);
        self.write_errors = self.write_errors.saturating_add(more.write_errors);
    }
}
