//! A note of how far the log has been synced, kept beside the controller's label.
//!
//! A sector that damage has zeroed looks just like one that a crash kept from being written. The
//! receipt tells them apart in the last batch, which has no later record to vouch for it. It is a
//! [`Hint`] that is written after each batch, and recovery also works without it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::record::LogSequence;
use crate::array::Array;
use crate::store::{Filed, Hint, Kind, Plain};

impl Kind for LogSequence {
    const MAGIC: [u8; 8] = *b"RYSHRCPT";
    type InFormat1 = Plain;
}

impl Filed for LogSequence {
    const NAME: &str = "log-receipt";
}

pub struct LogReceipt {
    array: Arc<Array>,
    directory: PathBuf,
    hint: Mutex<Option<Hint<LogSequence>>>,
}

impl LogReceipt {
    pub fn new(array: Arc<Array>, controller: &Path) -> Self {
        Self { array, directory: controller.to_owned(), hint: Mutex::default() }
    }

    /// Every record before this one was synced.
    pub fn read(&self) -> LogSequence {
        Hint::read(&*self.array.env().store, self.array.id(), &self.directory).unwrap_or_default()
    }

    /// A replay has ended the log before `next`. Records that it did not find, such as the leaves of a
    /// checkpoint that was cut short, must not vouch for those that take their numbers.
    pub fn end_at(&self, next: LogSequence) {
        if self.read() > next {
            let hint = Hint::open(&*self.array.env().store, &self.directory);
            let _ = hint.map(|hint| hint.retract(self.array.stamp(), &next));
        }
    }

    pub fn note(&self, next: LogSequence) {
        let mut hint = self.hint.lock();
        let opened = hint.take().or_else(|| Hint::open(&*self.array.env().store, &self.directory));
        *hint = opened.filter(|hint| hint.write(self.array.stamp(), &next));
    }
}
