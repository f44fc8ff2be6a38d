//! Disk space that is set aside, for a log that must write a little before it can free anything.
//!
//! The reserve is spent from its end. Its second half is *spare*, and may be spent on moving blocks.
//! The first is let go only when that is not enough, since another writer on the disk may take it.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::membership::{Epoch, Membership};
use crate::base::{Error, LibraryId, OrIfFull, Result, Shortage, bytes_in, cut};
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

pub struct Reserve {
    membership: Arc<Membership>,
    state: Mutex<State>,
    /// Keeps the reserve from being taken back while it is being spent.
    turn: Mutex<()>,
}

impl Reserve {
    pub(super) fn new(membership: Arc<Membership>) -> Self {
        Self { membership, state: Mutex::default(), turn: Mutex::default() }
    }

    fn blocks(&self) -> u64 {
        MAX_RESERVE_BLOCKS.min(self.membership.env().geometry().rows / 16)
    }

    /// For each library, in a whole reserve.
    pub fn most_spare_blocks(&self) -> u64 {
        self.blocks() / 2
    }

    /// For each library, if the array is on its reserve.
    pub fn spare_blocks(&self) -> Option<u64> {
        match *self.state.lock() {
            State::Released(spare) => Some(spare),
            State::Unknown | State::Held(_) => None,
        }
    }

    pub fn is_in_use(&self) -> bool {
        self.spare_blocks().is_some()
    }

    pub(super) fn is_held(&self) -> bool {
        matches!(*self.state.lock(), State::Held(_))
    }

    /// Sets the reserve aside. Clients' data is written only once that has succeeded.
    pub fn hold(&self) -> Result<()> {
        let held = State::Held(self.membership.epoch());
        if *self.state.lock() == held {
            return Ok(());
        }
        let _turn = self.turn.lock();
        self.take()
    }

    /// Takes as much as there is room for, so that no other writer on the disk does.
    fn take(&self) -> Result<()> {
        let held = State::Held(self.membership.epoch());
        let open = |library| (library, self.file(library));
        let mut files: Vec<_> = self.membership.online().iter().map(open).collect();
        let mut first_full = None;
        // In turns, so that libraries on one disk get equal shares.
        for piece in cut(0..self.blocks(), PIECE_BLOCKS) {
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
        *self.state.lock() = first_full.map_or(held, |(_, blocks)| {
            State::Released(blocks.saturating_sub(self.most_spare_blocks()))
        });
        first_full.map_or(Ok(()), |(library, _)| Err(Error::NoSpace(Shortage::Reserve(library))))
    }

    /// Runs work that leads to free space. If a disk is full, it runs again with the spare half of
    /// the reserve, and then with all of it.
    pub fn lend<R>(&self, mut work: impl FnMut() -> Result<R>) -> Result<R> {
        work().or_if_full(|_| {
            let _turn = self.turn.lock();
            let mut release = |kept, spare| {
                *self.state.lock() = State::Released(spare);
                self.release_after(kept);
                work()
            };
            let half = self.most_spare_blocks();
            let result =
                release(half, self.spare_blocks().unwrap_or(half)).or_if_full(|_| release(0, 0));
            let _ = self.take();
            result
        })
    }

    fn release_after(&self, kept_blocks: u64) {
        let bytes = bytes_in(kept_blocks)..bytes_in(self.blocks());
        for library in self.membership.online().iter() {
            // Some filesystems free nothing until the next sync. A failure only leaves less room.
            let _ = self
                .file(library)
                .and_then(|file| file.punch(bytes.clone()).and_then(|()| file.sync()));
        }
    }

    fn file(&self, library: LibraryId) -> io::Result<Box<dyn File>> {
        self.membership.confirm(library).map_err(io::Error::other)?;
        let store = &self.membership.env().store;
        let bytes = bytes_in(self.blocks());
        let path = self.membership.driver(library).library.directory().join("reserve");
        store::open_sized(&**store, &path, bytes)
    }
}
