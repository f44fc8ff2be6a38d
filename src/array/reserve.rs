//! Disk space that is set aside, for a log that must write a little before it can free anything.
//!
//! The reserve is spent from its end. Its second half is *spare*, and may be spent on moving blocks.
//! The first is let go only when that is not enough, since another writer on the disk may take it.

use std::io;

use parking_lot::Mutex;

use super::Array;
use super::raid::Epoch;
use crate::base::{Error, LibraryId, Result, bytes_in, cut};
use crate::store::{self, File};

/// The most that each library sets aside.
const MAX_RESERVE_BLOCKS: u64 = 256;
/// Some filesystems allocate all of a range or none of it.
const PIECE_BLOCKS: u64 = 16;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Unknown,
    /// By the libraries that were in service then.
    Held(Epoch),
    /// Wholly or in part. Every library has so many spare blocks left, held or free.
    Released(u64),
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
    fn reserve_blocks(&self) -> u64 {
        MAX_RESERVE_BLOCKS.min(self.geometry().rows / 16)
    }

    /// For each library, in a whole reserve.
    pub fn most_spare_blocks(&self) -> u64 {
        self.reserve_blocks() / 2
    }

    /// For each library, if the array is on its reserve.
    pub fn spare_blocks(&self) -> Option<u64> {
        match *self.reserve.state.lock() {
            State::Released(spare) => Some(spare),
            State::Unknown | State::Held(_) => None,
        }
    }

    pub fn is_on_reserve(&self) -> bool {
        self.spare_blocks().is_some()
    }

    pub(super) fn holds_reserve(&self) -> bool {
        matches!(*self.reserve.state.lock(), State::Held(_))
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
        let open = |library| (library, self.reserve_file(library));
        let mut files: Vec<_> = self.raid.online().iter().map(open).collect();
        let mut first_full = None;
        // In turns, so that libraries on one disk get equal shares.
        for piece in cut(0..self.reserve_blocks(), PIECE_BLOCKS) {
            for (library, file) in &mut files {
                if let Ok(open) = file
                    && let Err(error) = open.reserve(bytes_in(piece.start)..bytes_in(piece.end))
                {
                    *file = Err(error);
                }
                // Any other failure shows again when the library is written.
                if file.as_ref().is_err_and(store::is_full) {
                    first_full.get_or_insert((*library, piece.start));
                }
            }
        }
        *self.reserve.state.lock() = first_full.map_or(held, |(_, blocks)| {
            State::Released(blocks.saturating_sub(self.most_spare_blocks()))
        });
        first_full.map_or(Ok(()), |(library, _)| Err(Error::no_space(Full(library))))
    }

    /// Runs work that leads to free space. If a disk is full, it runs again with the spare half of
    /// the reserve, and then with all of it.
    pub fn with_reserve<R>(&self, mut work: impl FnMut() -> Result<R>) -> Result<R> {
        let is_refused = |result: &Result<R>| matches!(result, Err(Error::NoSpace(_)));
        let mut result = work();
        if is_refused(&result) {
            let _turn = self.reserve.turn.lock();
            let half = self.most_spare_blocks();
            for (kept, spare) in [(half, self.spare_blocks().unwrap_or(half)), (0, 0)] {
                if is_refused(&result) {
                    *self.reserve.state.lock() = State::Released(spare);
                    self.release_reserve_after(kept);
                    result = work();
                }
            }
            let _ = self.take_reserve();
        }
        result
    }

    fn release_reserve_after(&self, kept_blocks: u64) {
        let bytes = bytes_in(kept_blocks)..bytes_in(self.reserve_blocks());
        for library in self.raid.online().iter() {
            // Some filesystems free nothing until the next sync. A failure only leaves less room.
            let _ = self
                .reserve_file(library)
                .and_then(|file| file.punch(bytes.clone()).and_then(|()| file.sync()));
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
