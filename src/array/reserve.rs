//! Disk space that is set aside, for a log that must write a little before it can free anything.

use std::io;

use parking_lot::Mutex;

use super::Array;
use super::raid::Epoch;
use crate::geometry::address::{LibraryId, bytes_in};
use crate::geometry::cut;
use crate::store::{self, File};
use crate::volume::{Error, Result};

/// The most that each library sets aside.
const MAX_RESERVE_BLOCKS: u64 = 256;
/// Some filesystems allocate all of a range or none of it.
const PIECE_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Unknown,
    /// By the libraries that were in service then.
    Held(Epoch),
    /// Wholly or in part.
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
        self.take_reserve()
    }

    /// Takes as much as there is room for, so that no other writer on the disk does.
    fn take_reserve(&self) -> Result<()> {
        let held = State::Held(self.raid.epoch());
        let take = |library| {
            let file = self.reserve_file(library)?;
            cut(0..file.stat().bytes, PIECE_BYTES).try_for_each(|piece| file.reserve(piece))
        };
        // Any other failure shows again when the library is written.
        let full =
            self.raid.online().filter(|library| take(library).is_err_and(|it| store::is_full(&it)));
        *self.reserve.state.lock() = if full.is_empty() { held } else { State::Released };
        full.iter().next().map_or(Ok(()), |library| Err(Error::no_space(Full(library))))
    }

    /// Runs work that leads to free space. If a disk is full, it runs again with the reserve.
    pub fn with_reserve<R>(&self, mut work: impl FnMut() -> Result<R>) -> Result<R> {
        match work() {
            Err(Error::NoSpace(_)) => {
                let _turn = self.reserve.turn.lock();
                self.release_reserve();
                let result = work();
                let _ = self.take_reserve();
                result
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
        store::open_sized(&**store, &path, bytes)
    }
}
