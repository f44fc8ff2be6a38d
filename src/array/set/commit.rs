//! Putting planned cells on the discs through the journal.

use std::ops::Range;

use super::OpenSet;
use super::member::{self, Cell, Placement};
use super::writers::Work;
use crate::array::raid::SetError;
use crate::base::{Libraries, LibraryId, Row, runs};
use crate::hardware::disc::{self, Areas, Entry, Method, Record, Sequence};

/// After so many transactions the journal starts again, in blocks that the host has already
/// allocated and can therefore sync fastest.
const MAX_JOURNAL_TRANSACTIONS: u64 = 1024;
/// A trim gives the journal's space back too, once it is this many blocks.
const TRIM_JOURNAL_BLOCKS: u64 = 64;

/// For each library, its cells in row order.
pub type Cells<'a> = Vec<Vec<Cell<'a>>>;

/// What the cells of a transaction are written onto.
#[derive(Clone, Copy)]
pub enum Ground<'a> {
    /// Whatever their rows hold.
    Kept,
    /// These rows, which are first made blank on every disc.
    Wiped(&'a [Range<Row>]),
    /// These rows, which are blank already. Only a replay has to wipe them.
    Blank(&'a [Range<Row>]),
}

impl<'a> Ground<'a> {
    fn wipes(self) -> &'a [Range<Row>] {
        match self {
            Self::Kept => &[],
            Self::Wiped(rows) | Self::Blank(rows) => rows,
        }
    }
}

fn rows_of(cells: &[Cell<'_>]) -> Vec<Range<Row>> {
    runs::of(cells.iter().map(|cell| cell.row))
}

fn entry(cell: &Cell<'_>) -> Entry {
    Entry { row: cell.row, tag: cell.tag, method: cell.method }
}

pub fn with_cells(cells: &Cells<'_>) -> Libraries {
    Libraries::first(cells.len() as u8).filter(|library| !cells[library.index()].is_empty())
}

pub fn most_cells(cells: &Cells<'_>) -> usize {
    cells.iter().map(Vec::len).max().unwrap_or(0)
}

impl OpenSet {
    /// Gives the journal's space back too after a wipe, unless that is little.
    pub fn free_large_journal(&mut self) -> Result<(), SetError> {
        if self.journal_extent() > TRIM_JOURNAL_BLOCKS {
            self.checkpoint_and_free_journal()
        } else {
            Ok(())
        }
    }

    /// Makes one atomic change, and returns once it is durable.
    pub(super) fn transact(
        &mut self,
        ground: Ground<'_>,
        mut cells: Cells<'_>,
    ) -> Result<(), SetError> {
        let wipes = ground.wipes();
        self.begin_on(match ground {
            Ground::Wiped(_) => self.view.attached(),
            Ground::Kept | Ground::Blank(_) => with_cells(&cells),
        })?;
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
        let writers = match ground {
            Ground::Wiped([_, ..]) => view.attached(),
            _ => with_cells(&cells),
        };

        let participants = writers & view.current;
        let generation = self.generation;
        let sequence = self.journal.sequence;
        let work = Work::of(&raid, most_cells(&cells));
        let ends = view.write(&raid, writers, work, |library, _, writer| {
            let cells = &cells[library.index()];
            // Before the record, since a replay must find all the space that it needs.
            match (ground, cells.first().zip(cells.last())) {
                (Ground::Blank([_]), Some((first, last))) => {
                    writer.reserve_ahead(&(first.row..last.row + 1))?
                }
                _ => member::reserve(writer, cells),
            }
            if !participants.contains(library) {
                return Ok(None);
            }
            let entries = cells.iter().map(entry).collect();
            let record =
                Record { generation, sequence, participants, wipes: wipes.to_vec(), entries };
            let content = cells.iter().filter(|cell| entry(cell).has_content());
            let start = self.journal.ends.get(&library).copied().unwrap_or_default();
            let content: Vec<_> = content.map(|cell| cell.block).collect();
            Ok(Some(writer.log(start, &record, &content)?))
        })?;

        // Committed.
        self.journal.sequence = Sequence(sequence.0 + 1);
        self.journal.unsynced = self.journal.unsynced | writers;
        self.journal
            .ends
            .extend(ends.into_iter().filter_map(|(library, end)| Some((library, end?))));
        touched.iter().for_each(|rows| raid.zoning.insert(&mut self.journal.zones, rows));
        for rows in wipes {
            (raid.geometry().libraries() - view.attached())
                .iter()
                .for_each(|at| _ = self.mark_dirty(at, rows));
        }
        self.apply(writers, ground, &cells)?;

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
        ground: Ground<'_>,
        cells: &Cells<'_>,
    ) -> Result<(), SetError> {
        let modes = *self.raid.modes.read();
        let work = match ground {
            Ground::Wiped(_) => Work::Waiting,
            Ground::Kept | Ground::Blank(_) => Work::of(&self.raid, most_cells(cells)),
        };
        self.view.write(&self.raid, writers, work, |library, member, writer| {
            let cells = &cells[library.index()];
            let has_intents = cells.iter().any(|cell| cell.method == Method::Intent);
            if let Some(end) = self.journal.ends.get(&library) {
                writer.mark(*end, self.generation, self.journal.sequence);
                if has_intents {
                    writer.start_mark_write_back(*end);
                }
            }
            match ground {
                Ground::Kept => member.put(writer, cells, Placement::InPlace, modes)?,
                Ground::Blank(_) => member.put(writer, cells, Placement::Appending, modes)?,
                Ground::Wiped(wipes) if cells.is_empty() => {
                    member::wipe(writer, wipes, &[])?;
                    let disc = writer.wait()?;
                    wipes.iter().try_for_each(|rows| disc.release_tags_around(rows))?;
                }
                Ground::Wiped(wipes) => {
                    member::wipe(writer, wipes, &rows_of(cells))?;
                    member.put(writer, cells, Placement::Appending, modes)?;
                }
            }
            // The journal has made it durable, so the answer need not wait.
            if work == Work::Brief && !has_intents {
                writer.write_behind()?;
            }
            Ok(())
        })?;
        Ok(())
    }

    fn journal_takes(&self, cells: &Cells<'_>, wipes: usize) -> bool {
        let room = Areas::of(&self.raid.geometry()).journal_blocks;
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

    /// Drops the cells that stale discs cannot take, and marks their rows as dirty.
    pub(super) fn leave_out_stale(&mut self, cells: &mut Cells<'_>) {
        for library in (self.raid.geometry().libraries() - self.view.current).iter() {
            let cells = &mut cells[library.index()];
            let missed: Vec<_> =
                cells.extract_if(.., |cell| !self.usable(library, cell.row)).collect();
            rows_of(&missed).iter().for_each(|rows| _ = self.mark_dirty(library, rows));
        }
    }
}
