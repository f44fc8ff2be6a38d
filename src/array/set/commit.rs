//! Putting planned cells on the discs: through the journal, or by appending.

use std::ops::Range;

use super::OpenSet;
use super::member::{Cell, Placement};
use crate::array::raid::SetError;
use crate::disc::{self, Areas, Entry, Method, Record, Sequence};
use crate::geometry::address::{LibraryId, Row};
use crate::geometry::libraries::Libraries;
use crate::geometry::runs;

/// After so many transactions the journal starts again, in blocks that the host has already
/// allocated and can therefore sync fastest.
const MAX_JOURNAL_TRANSACTIONS: u64 = 1024;
/// A trim gives the journal's space back too, once it is this many blocks.
const TRIM_JOURNAL_BLOCKS: u64 = 64;

/// For each library, its cells in row order.
pub type Cells<'a> = Vec<Vec<Cell<'a>>>;

fn rows_of(cells: &[Cell<'_>]) -> Vec<Range<Row>> {
    runs::of(cells.iter().map(|cell| cell.row))
}

fn entry(cell: &Cell<'_>) -> Entry {
    Entry { row: cell.row, tag: cell.tag, method: cell.method }
}

fn with_cells(cells: &Cells<'_>) -> Libraries {
    Libraries::first(cells.len() as u8).filter(|library| !cells[library.index()].is_empty())
}

impl OpenSet {
    /// Gives the journal's space back too after a wipe, unless that is little.
    pub(super) fn free_large_journal(&mut self) -> Result<(), SetError> {
        if self.journal_extent > TRIM_JOURNAL_BLOCKS {
            self.checkpoint_and_free_journal()
        } else {
            Ok(())
        }
    }

    /// Makes one atomic change, and returns once it is durable.
    pub(super) fn transact(
        &mut self,
        wipes: &[Range<Row>],
        mut cells: Cells<'_>,
    ) -> Result<(), SetError> {
        self.begin()?;
        let raid = self.raid.clone();
        let view = self.view.clone();
        let intents = cells[0].iter().filter(|cell| cell.method == Method::Intent);
        let intents = runs::of(intents.map(|cell| cell.row));
        if !self.journal_takes(&cells, wipes.len()) || self.would_replay(&intents) {
            self.checkpoint()?;
        }
        let mut touched = runs::merged(cells.iter().flat_map(|cells| rows_of(cells)));
        touched.extend_from_slice(wipes);
        self.leave_out_stale(&mut cells);
        let writers = if wipes.is_empty() { with_cells(&cells) } else { view.attached() };

        let participants = writers & view.current;
        let generation = self.generation;
        let sequence = self.journal.sequence;
        let ends = view.each(&raid, writers, |library, member| {
            let cells = &cells[library.index()];
            member.reserve(cells)?;
            if !participants.contains(library) {
                return Ok(None);
            }
            let entries = cells.iter().map(entry).collect();
            let record =
                Record { generation, sequence, participants, wipes: wipes.to_vec(), entries };
            let content = cells.iter().filter(|cell| entry(cell).has_content());
            let start = self.journal.ends.get(&library).copied().unwrap_or_default();
            Ok(Some(member.disc.log(
                start,
                &record,
                &content.map(|cell| cell.block).collect::<Vec<_>>(),
            )?))
        })?;

        // Committed.
        self.journal.sequence = Sequence(sequence.0 + 1);
        self.journal.unsynced = self.journal.unsynced | writers;
        self.journal
            .ends
            .extend(ends.into_iter().filter_map(|(library, end)| Some((library, end?))));
        self.journal_extent =
            self.journal.ends.values().map(|end| end.0 + 1).fold(self.journal_extent, u64::max);
        touched.iter().for_each(|rows| raid.zoning.insert(&mut self.journal.zones, rows));
        for rows in wipes {
            (raid.geometry.libraries() - view.attached())
                .iter()
                .for_each(|at| _ = self.mark_dirty(at, rows));
        }
        self.apply(writers, wipes, &cells)?;

        // Only its tags say what an intent wrote, so it is not durable until they are synced.
        if !intents.is_empty() || raid.modes.read().sync_in_place {
            self.checkpoint()
        } else {
            Ok(())
        }
    }

    fn apply(
        &self,
        writers: Libraries,
        wipes: &[Range<Row>],
        cells: &Cells<'_>,
    ) -> Result<(), SetError> {
        let modes = *self.raid.modes.read();
        let apply = |library: LibraryId| {
            let member = self.view.member(library);
            let disc = member.reach()?;
            if let Some(end) = self.journal.ends.get(&library) {
                disc.mark(*end, self.generation, self.journal.sequence)?;
            }
            member.apply(wipes, &cells[library.index()], modes)
        };
        // A few writes to the host's cache cost less than waking a worker.
        let brief = wipes.is_empty()
            && cells.iter().map(Vec::len).sum::<usize>() <= 16
            && !self.raid.env.clock.is_on();
        let results = if brief {
            writers.iter().map(|library| (library, apply(library))).collect()
        } else {
            self.raid.drivers.each(writers, apply)
        };
        self.raid.handle_results(self.view.slot, results).map(drop)
    }

    fn journal_takes(&self, cells: &Cells<'_>, wipes: usize) -> bool {
        let room = Areas::of(&self.raid.geometry).journal_blocks;
        let fits = |library: LibraryId| {
            let cells = &cells[library.index()];
            let content = cells.iter().filter(|cell| entry(cell).has_content()).count();
            let used = self.journal.ends.get(&library).map_or(0, |end| end.0);
            used + disc::blocks_needed(cells.len() + wipes, content) <= room
        };
        self.journal.sequence.0 < MAX_JOURNAL_TRANSACTIONS && self.view.current.iter().all(fits)
    }

    /// Whether replaying the journal might overwrite any of `rows` with something older.
    pub(super) fn would_replay(&self, rows: &[Range<Row>]) -> bool {
        rows.iter().any(|rows| self.raid.zoning.overlaps(&self.journal.zones, rows))
    }

    /// Drops the cells that stale discs cannot take, and marks their rows as dirty. Says whether
    /// any was not dirty before.
    fn leave_out_stale(&mut self, cells: &mut Cells<'_>) -> bool {
        let mut grew = false;
        for library in (self.raid.geometry.libraries() - self.view.current).iter() {
            let cells = &mut cells[library.index()];
            let missed: Vec<_> =
                cells.extract_if(.., |cell| !self.usable(library, cell.row)).collect();
            rows_of(&missed).iter().for_each(|rows| grew |= self.mark_dirty(library, rows));
        }
        grew
    }

    /// Gets ready to append to rows that nothing refers to yet, and that are blank on every disc.
    pub(super) fn prepare_append(&mut self, cells: &mut Cells<'_>) -> Result<(), SetError> {
        self.begin()?;
        let rows = runs::merged(cells.iter().flat_map(|cells| rows_of(cells)));
        // No record will name these rows, so the headers must list them as dirty first.
        if self.leave_out_stale(cells) || self.would_replay(&rows) {
            self.checkpoint()?;
        }
        let reserve = |at: LibraryId| (at, self.view.member(at).reserve(&cells[at.index()]));
        self.raid
            .handle_results(self.view.slot, with_cells(cells).iter().map(reserve).collect())
            .map(drop)
    }

    /// Writes and syncs prepared cells. Returns the discs that dropped out: all others have them.
    pub(super) fn append_cells(&mut self, cells: &Cells<'_>) -> Result<Libraries, SetError> {
        let modes = *self.raid.modes.read();
        let results = self.raid.drivers.each(with_cells(cells), |library| {
            let member = self.view.member(library);
            member.put(&cells[library.index()], Placement::Appending, modes)?;
            Ok(member.disc.sync()?)
        });
        let failed =
            results.iter().filter(|(_, result)| result.is_err()).map(|(at, _)| *at).collect();
        match self.raid.handle_results(self.view.slot, results) {
            Err(SetError::DiscDropped) => Ok(failed),
            other => other.map(|_| Libraries::NONE),
        }
    }

    /// Records that an append to `rows` missed some discs.
    pub fn missed(&mut self, libraries: Libraries, rows: &Range<Row>) -> Result<(), SetError> {
        self.demote(libraries)?;
        libraries.iter().for_each(|library| _ = self.mark_dirty(library, rows));
        self.begin()
    }
}
