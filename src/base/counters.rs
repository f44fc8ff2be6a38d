//! What has happened since the server started.

use std::sync::atomic::{AtomicU64, Ordering};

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
}
