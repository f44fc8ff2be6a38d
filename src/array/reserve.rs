//! Disk space that is set aside, for a log that must write a little before it can free anything.

use std::io;

use parking_lot::Mutex;

use super::Array;
use super::raid::Epoch;
use crate::geometry::address::{LibraryId, bytes_in};
use crate::store::{self, File};
use crate::volume::{Error, Result};

/// The most that each library sets aside.
const MAX_RESERVE_BLOCKS: u64 = 256;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Unknown,
    /// By the libraries that were in service then.
    Held(Epoch),
    Released,
}

#[derive(Default)]
pub struct Reserve {
    state: Mutex<State>,
    /// Keeps the reserve from being taken back while it is being spent.
    turn: Mutex<()>,
}

#[derive(Debug, thiserror::Error)]
#[error("the disk of library {0} is full. Trimming the drive or deleting snapshots makes room")]
struct Full(LibraryId);

impl Array {
    /// For each library.
    pub fn reserve_blocks(&self) -> u64 {
        MAX_RESERVE_BLOCKS.min(self.geometry().rows / 16)
    }

    pub fn is_on_reserve(&self) -> bool {
        *self.reserve.state.lock() == State::Released
    }

    /// Sets the reserve aside. Clients' data is written only once that has succeeded.
    pub fn hold_reserve(&self) -> Result<()> {
        let held = State::Held(self.raid.epoch());
        if *self.reserve.state.lock() == held {
            return Ok(());
        }
        let _turn = self.reserve.turn.lock();
        // Any other failure shows again when the library is written.
        let is_full = |library: &LibraryId| {
            let file = self.reserve_file(*library);
            file.and_then(|file| file.reserve(0..file.stat().bytes))
                .is_err_and(|error| store::is_full(&error))
        };
        if let Some(library) = self.raid.online().iter().find(is_full) {
            self.release_reserve();
            return Err(Error::no_space(Full(library)));
        }
        *self.reserve.state.lock() = held;
        Ok(())
    }

    /// Runs work that leads to free space. If a disk is full, it runs again with the reserve.
    pub fn with_reserve<R>(&self, mut work: impl FnMut() -> Result<R>) -> Result<R> {
        match work() {
            Err(Error::NoSpace(_)) => {
                let _turn = self.reserve.turn.lock();
                self.release_reserve();
                work()
            }
            other => other,
        }
    }

    fn release_reserve(&self) {
        *self.reserve.state.lock() = State::Released;
        for library in self.raid.online().iter() {
            // Some filesystems free nothing until the next sync. A failure only leaves less room.
            let _ = self
                .reserve_file(library)
                .and_then(|file| file.punch(0..file.stat().bytes).and_then(|()| file.sync()));
        }
    }

    fn reserve_file(&self, library: LibraryId) -> io::Result<Box<dyn File>> {
        self.raid.confirm(library).map_err(io::Error::other)?;
        let store = &self.env().store;
        let bytes = bytes_in(self.reserve_blocks());
        let path = self.raid.driver(library).library.directory().join("reserve");
        match store::if_present(store.open(&path))? {
            Some(file) if file.stat().bytes == bytes => Ok(file),
            _ => store::if_present(store.remove(&path)).and_then(|_| store.create(&path, bytes)),
        }
    }
}
