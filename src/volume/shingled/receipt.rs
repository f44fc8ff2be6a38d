//! A note of how far the log has been synced, kept beside the controller's label.
//!
//! A sector that damage has zeroed looks just like one that a crash kept from being written. The
//! receipt tells them apart in the last batch, which has no later record to vouch for it. It is
//! written after each batch and never synced, so it costs a flush next to nothing. It is true
//! whenever it can be read, and recovery also works without it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::record::Sequence;
use crate::base::{ArrayId, SECTOR_BYTES};
use crate::store::{self, Batch, File, Kind, Plain, Stamp, Store};

impl Kind for Sequence {
    const MAGIC: [u8; 8] = *b"RYSHRCPT";
    type InFormat1 = Plain;
}

pub struct Receipt {
    store: Arc<dyn Store>,
    path: PathBuf,
    file: Mutex<Option<Box<dyn File>>>,
}

impl Receipt {
    pub fn new(store: Arc<dyn Store>, controller: &Path) -> Self {
        Self { store, path: controller.join("log-receipt"), file: Mutex::default() }
    }

    /// Every record before this one was synced.
    pub fn read(&self, array: ArrayId) -> Sequence {
        let mut bytes = [0; SECTOR_BYTES];
        let read = self.store.open(&self.path).and_then(|file| file.read_at(0, &mut bytes));
        read.ok().and_then(|()| store::unseal_next(array, &bytes).ok()?).unwrap_or_default()
    }

    /// A failure leaves an earlier receipt or none, and both are true.
    pub fn note(&self, stamp: Stamp, next: Sequence) {
        let mut file = self.file.lock();
        let opened = file.take().map_or_else(|| self.open(), Ok);
        let batch = Batch::of(|batch| batch.write(0, [&store::seal(stamp, &next)[..]]));
        *file = opened.ok().filter(|file| file.write_behind(batch).is_ok());
    }

    fn open(&self) -> io::Result<Box<dyn File>> {
        store::open_sized(&*self.store, &self.path, SECTOR_BYTES as u64)
    }
}
