//! One disc set: a RAID-4 of its own, with its own journal and its own record of who is stale.
//!
//! Invariants, on which `docs/internals/format.md` builds its argument:
//!
//! - Nothing is overwritten until its transaction is synced in the journal of every current disc
//!   that it touches.
//! - A disc is listed as stale in the catalog before any write goes on without it, and no more
//!   discs are ever stale than there are parity libraries, except while the set is being salvaged.
//! - Whatever a stale disc has missed is in its dirty log, or in the journal of this generation.
//! - A generation ends only when all its writes are synced in place.
//! - A block is given up only when every disc has been heard, and none has failed to be read.
//! - After any failure the open set is dropped, and opening it again is crash recovery.

mod append;
mod assemble;
mod checkpoint;
mod commit;
mod convert;
mod late_disc;
mod member;
mod open;
mod plan;
mod rebuild;
mod recover;
mod repair;
mod salvage;
mod torn_append;
mod view;
mod writers;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub use assemble::{Assembly, DiscStatus};
pub use plan::{Change, Content};
pub use repair::{RepairReport, batch_rows};
pub use torn_append::AppendState;
pub use view::{SetAccess, View, columns};

use super::raid::Raid;
use crate::base::{Libraries, LibraryId, Row};
use crate::hardware::disc::{DirtyLog, Generation, JournalBlock, Sequence, Zones};

/// A set in the hands of its one writer.
pub struct OpenSet {
    raid: Arc<Raid>,
    pub view: Arc<View>,
    generation: Generation,
    /// The generation in each attached disc's header. Lower for one that has yet to be told.
    headers: BTreeMap<LibraryId, Generation>,
    /// One for each disc that is not current.
    dirty_logs: BTreeMap<LibraryId, DirtyLog>,
    /// Whether the catalog and the headers say that this set is being written, and which discs
    /// are stale.
    begun: bool,
    /// The rows before this one have tags in format 2, from the next checkpoint on.
    converted: Row,
    journal: JournalState,
}

/// What the journal holds in this generation.
#[derive(Default)]
struct JournalState {
    sequence: Sequence,
    /// Where each disc's next record goes.
    ends: BTreeMap<LibraryId, JournalBlock>,
    /// The rows that a replay would write.
    zones: Zones,
    unsynced: Libraries,
    /// Whether rows have been appended, which no record shows.
    has_appends: bool,
    /// Rows rebuilt since the dirty logs were last recorded.
    rebuilt_rows: u64,
    is_idle: bool,
}

impl OpenSet {
    /// Whether a disc is in reach and holds the current content of `row`.
    fn usable(&self, library: LibraryId, row: Row) -> bool {
        self.view.members[library.index()].is_some()
            && self
                .dirty_logs
                .get(&library)
                .is_none_or(|dirty_log| !self.raid.zoning.is_dirty(dirty_log, row))
    }

    /// Notes that a stale disc has missed `rows`, and says whether that is news.
    fn mark_dirty(&mut self, library: LibraryId, rows: &Range<Row>) -> bool {
        self.dirty_logs
            .get_mut(&library)
            .is_some_and(|dirty_log| self.raid.zoning.mark_dirty(dirty_log, rows))
    }

    /// The generation that every current disc has reached, once the catalog says which those are.
    pub fn reached(&self) -> Option<Generation> {
        self.view.current.iter().map(|library| self.headers[&library]).min().filter(|_| self.begun)
    }

    /// The journal blocks in use, over all discs.
    pub fn journal_blocks(&self) -> u64 {
        self.journal.ends.values().map(|end| end.0).sum()
    }

    /// The share of its rows that are dirty on a disc.
    pub fn dirty_share(&self, library: LibraryId) -> f64 {
        self.dirty_logs
            .get(&library)
            .map_or(0.0, |dirty_log| self.raid.zoning.dirty_share(dirty_log))
    }
}
