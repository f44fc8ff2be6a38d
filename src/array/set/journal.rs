//! What has been done to a set in this generation: what its journals hold, and what is unsynced.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::base::{Geometry, Libraries, LibraryId, Row};
use crate::hardware::disc::{Areas, JournalBlock, TransactionId, Zones, Zoning};

/// After so many transactions the journal starts again, in blocks that the host has already
/// allocated and can therefore sync fastest.
const MAX_TRANSACTIONS: u64 = 1024;
/// A rebuild is put on record after so many rows, so a crash repeats no more than that.
/// That sends every disk away from its stream.
const RECORDED_ROWS: u64 = 256 << 10;
/// Its own disc is synced more often, so that no checkpoint has much to wait for.
const SYNCED_ROWS: u64 = 32 << 10;

/// What a rebuild owes after a step.
pub enum RebuildDuty {
    None,
    Sync,
    Checkpoint,
}

pub struct SetJournal {
    geometry: Geometry,
    sequence: TransactionId,
    /// Where each disc's next record goes.
    ends: BTreeMap<LibraryId, JournalBlock>,
    /// The rows that a replay would write.
    zones: Zones,
    unsynced: Libraries,
    /// Whether rows have been appended, which no record shows.
    has_appends: bool,
    rebuilt_rows: u64,
}

impl SetJournal {
    pub fn new(geometry: Geometry) -> Self {
        let (sequence, ends, zones, unsynced) = Default::default();
        Self { geometry, sequence, ends, zones, unsynced, has_appends: false, rebuilt_rows: 0 }
    }

    /// That of the next transaction.
    pub fn sequence(&self) -> TransactionId {
        self.sequence
    }

    pub fn end(&self, library: LibraryId) -> Option<JournalBlock> {
        self.ends.get(&library).copied()
    }

    /// The blocks in use, over all discs.
    pub fn blocks(&self) -> u64 {
        self.ends.values().map(|end| end.0).sum()
    }

    pub fn unsynced(&self) -> Libraries {
        self.unsynced
    }

    pub fn is_empty(&self) -> bool {
        self.unsynced.is_empty() && self.ends.is_empty() && !self.has_appends
    }

    /// Whether each of some discs has room for one more record, of the blocks that it `needs`.
    pub fn has_room(&self, libraries: Libraries, needs: impl Fn(LibraryId) -> u64) -> bool {
        let room = Areas::of(&self.geometry).journal_blocks;
        let fits = |library| self.end(library).unwrap_or_default().0 + needs(library) <= room;
        self.sequence.0 < MAX_TRANSACTIONS && libraries.iter().all(fits)
    }

    /// Whether a replay might overwrite any of `rows` with something older.
    pub fn would_replay(&self, rows: &[Range<Row>]) -> bool {
        rows.iter().any(|rows| Zoning::of(&self.geometry).overlaps(&self.zones, rows))
    }

    /// A transaction on `rows` is committed, with records that have these `ends`.
    pub fn note_commit(
        &mut self,
        ends: impl Iterator<Item = (LibraryId, JournalBlock)>,
        rows: &[Range<Row>],
    ) {
        self.sequence.0 += 1;
        self.ends.extend(ends);
        rows.iter().for_each(|rows| Zoning::of(&self.geometry).insert(&mut self.zones, rows));
    }

    pub fn note_unsynced(&mut self, libraries: Libraries) {
        self.unsynced = self.unsynced | libraries;
    }

    pub fn note_append(&mut self) {
        self.has_appends = true;
    }

    pub fn note_rebuilt(&mut self, rows: u64) -> RebuildDuty {
        let before = self.rebuilt_rows;
        self.rebuilt_rows += rows;
        match self.rebuilt_rows {
            all if all >= RECORDED_ROWS.min(self.geometry.rows / 4) => RebuildDuty::Checkpoint,
            all if all / SYNCED_ROWS > before / SYNCED_ROWS => RebuildDuty::Sync,
            _ => RebuildDuty::None,
        }
    }

    /// Whether anything but a rebuild has written in this generation.
    pub fn has_writes(&self) -> bool {
        !self.ends.is_empty() || self.has_appends
    }
}
