//! Leaving the replica's receipts in the libraries.
//!
//! Each write of the replica leaves one, unsynced, in one more library than parity covers. The
//! libraries take turns from one poll to the next, so that losing even more of them leaves a recent
//! one.

use std::io;
use std::path::Path;

use parking_lot::Mutex;

use super::replica::Receipt;
use crate::base::SECTOR_BYTES;
use crate::hardware::library::Environment;
use crate::store::{self, Batch, File, Format, Stamp};

const NAME: &str = "replica-receipt";

#[derive(Default)]
pub struct Receipts {
    /// How many turns there have been, and the files whose turn it is.
    state: Mutex<(usize, Vec<Box<dyn File>>)>,
}

pub fn read(env: &Environment, directory: &Path) -> Option<Receipt> {
    let mut bytes = [0; SECTOR_BYTES];
    env.store.open(&directory.join(NAME)).ok()?.read_at(0, &mut bytes).ok()?;
    store::unseal_next(env.array, &bytes).ok()?
}

pub fn open(env: &Environment, directory: &Path) -> io::Result<Box<dyn File>> {
    store::open_sized(&*env.store, &directory.join(NAME), SECTOR_BYTES as u64)
}

impl Receipts {
    /// `open` is given the number of the turn. A failure leaves an earlier receipt or none.
    pub fn write(
        &self,
        env: &Environment,
        receipt: Receipt,
        open: impl FnOnce(usize) -> Vec<Box<dyn File>>,
    ) {
        let (turn, files) = &mut *self.state.lock();
        // No release of format 1 reads this file.
        let bytes = store::seal(Stamp { array: env.array, format: Format::V2 }, &receipt);
        if files.is_empty() {
            *files = open(*turn);
        }
        let batch = Batch::of(|batch| batch.write(0, [&bytes[..]]));
        files.retain(|file| file.write_behind(batch.clone()).is_ok());
    }

    /// It also closes the files, so that a disk that has failed can be unmounted.
    pub fn end_turn(&self) {
        let (turn, files) = &mut *self.state.lock();
        *turn = turn.wrapping_add(1);
        files.clear();
    }
}
