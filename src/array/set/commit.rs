//! Putting planned cells on the discs through the journal.

use std::ops::Range;

use super::OpenSet;
use super::member::{self, Cell, PutMode};
use super::writers::Work;
use crate::array::set_error::SetError;
use crate::base::{Libraries, LibraryId, Row, runs};
use crate::hardware::disc::{self, JournalEntry, JournalRecord, Method};

/// A trim gives the journal's space back too, once it is this many blocks.
const TRIM_JOURNAL_BLOCKS: u64 = 64;

/// For each library, its cells in row order.
pub type Cells<'a> = Vec<Vec<Cell<'a>>>;

/// What a transaction does to the rows that its cells go to.
#[derive(Clone, Copy)]
pub enum RowMode<'a> {
    /// The other blocks of those rows stay.
    Overwrite,
    /// These rows are first made blank on every disc.
    Wipe(&'a [Range<Row>]),
    /// These rows are blank already. Only a replay has to wipe them.
    Append(&'a [Range<Row>]),
}

impl<'a> RowMode<'a> {
    fn wipes(self) -> &'a [Range<Row>] {
        match self {
            Self::Overwrite => &[],
            Self::Wipe(rows) | Self::Append(rows) => rows,
        }
    }
}

fn rows_of(cells: &[Cell<'_>]) -> Vec<Range<Row>> {
    runs::of(cells.iter().map(|cell| cell.row))
}

fn entry(cell: &Cell<'_>) -> JournalEntry {
    JournalEntry { row: cell.row, tag: cell.tag, method: cell.method }
}

fn with_cells(cells: &Cells<'_>) -> Libraries {
    Libraries::first(cells.len() as u8).filter(|library| !cells[library.index()].is_empty())
}

fn most_cells(cells: &Cells<'_>) -> usize {
    cells.iter().map(Vec::len).max().unwrap_or(0)
}

impl OpenSet {
    /// Gives the journal's space back too after a wipe, unless that is little.
    pub fn free_large_journal(&mut self) -> Result<(), SetError> {
        if self.view.journal_extent() > TRIM_JOURNAL_BLOCKS {
            self.checkpoint_and_free_journal()
        } else {
            Ok(())
        }
    }

    /// Makes one atomic change, and returns once it is durable.
    pub(super) fn transact(
        &mut self,
        mode: RowMode<'_>,
        mut cells: Cells<'_>,
    ) -> Result<(), SetError> {
        let wipes = mode.wipes();
        self.begin_on(match mode {
            RowMode::Wipe(_) => self.view.attached(),
            RowMode::Overwrite | RowMode::Append(_) => with_cells(&cells),
        })?;
        let view = self.view.clone();
        let intents = cells[0].iter().filter(|cell| cell.method == Method::Intent);
        let intents = runs::of(intents.map(|cell| cell.row));
        let blocks_needed = |library: LibraryId| {
            let cells = &cells[library.index()];
            let content = cells.iter().filter(|cell| entry(cell).has_content()).count();
            disc::blocks_needed(cells.len() + wipes.len(), content)
        };
        let is_full = !self.journal.has_room(view.current, blocks_needed);
        let mut touched = runs::merged(cells.iter().flat_map(|cells| rows_of(cells)));
        touched.extend_from_slice(wipes);
        self.leave_out_stale(&mut cells);
        // Every header must show what a stale disc misses of an overwrite. The few discs that get a
        // record may be lost, and a salvage would then take its older blocks for current.
        let is_news = self.dirty_logs.has_news && matches!(mode, RowMode::Overwrite);
        if is_full || is_news || self.journal.would_replay(&intents) {
            self.checkpoint()?;
        }
        let writers = match mode {
            RowMode::Wipe([_, ..]) => view.attached(),
            _ => with_cells(&cells),
        };

        let participants = writers & view.current;
        let generation = self.generation;
        let sequence = self.journal.sequence();
        let work = Work::of(&self.view, most_cells(&cells));
        let ends = view.write(writers, work, |library, _, writer| {
            let cells = &cells[library.index()];
            // Before the record, since a replay must find all the space that it needs.
            match (mode, cells.first().zip(cells.last())) {
                (RowMode::Append([_]), Some((first, last))) => {
                    writer.reserve_ahead(&(first.row..last.row + 1))?
                }
                _ => member::reserve(writer, cells),
            }
            if !participants.contains(library) {
                return Ok(None);
            }
            let entries = cells.iter().map(entry).collect();
            let record = JournalRecord {
                generation,
                sequence,
                participants,
                wipes: wipes.to_vec(),
                entries,
            };
            let content = cells.iter().filter(|cell| entry(cell).has_content());
            let start = self.journal.end(library).unwrap_or_default();
            let content: Vec<_> = content.map(|cell| cell.block).collect();
            Ok(Some(writer.log(start, &record, &content)?))
        })?;

        // Committed.
        let ends = ends.into_iter().filter_map(|(library, end)| Some((library, end?)));
        self.journal.note_commit(ends, &touched);
        self.journal.note_unsynced(writers);
        wipes.iter().for_each(|rows| self.dirty_logs.mark(view.all() - view.attached(), rows));
        let work = if matches!(mode, RowMode::Wipe(_)) { Work::Waiting } else { work };
        self.apply(writers, work, mode, &cells)?;

        // Only its tags say what an intent wrote, so it is not durable until they are synced.
        if !intents.is_empty() || self.view.modes().sync_in_place {
            self.checkpoint()
        } else {
            Ok(())
        }
    }

    fn apply(
        &self,
        writers: Libraries,
        work: Work,
        mode: RowMode<'_>,
        cells: &Cells<'_>,
    ) -> Result<(), SetError> {
        self.view.write(writers, work, |library, member, writer| {
            let cells = &cells[library.index()];
            let has_intents = cells.iter().any(|cell| cell.method == Method::Intent);
            if let Some(end) = self.journal.end(library) {
                writer.mark(end, self.generation, self.journal.sequence());
                if has_intents {
                    writer.start_mark_write_back(end);
                }
            }
            match mode {
                RowMode::Overwrite => member.put(writer, cells, PutMode::InPlace)?,
                RowMode::Append(_) => member.put(writer, cells, PutMode::Appending)?,
                RowMode::Wipe(wipes) if cells.is_empty() => {
                    member::wipe(writer, wipes, &[])?;
                    let disc = writer.wait()?;
                    wipes.iter().try_for_each(|rows| disc.release_tags_around(rows))?;
                }
                RowMode::Wipe(wipes) => {
                    member::wipe(writer, wipes, &rows_of(cells))?;
                    member.put(writer, cells, PutMode::Appending)?;
                }
            }
            if matches!(mode, RowMode::Overwrite) && !self.view.current.contains(library) {
                // A stale disc has no record, and its dirty log calls these rows clean.
                writer.sync();
            } else if work == Work::Brief && !has_intents {
                // The journal has made it durable, so the answer need not wait.
                writer.write_behind()?;
            }
            Ok(())
        })?;
        Ok(())
    }

    /// Drops the cells that stale discs cannot take, and marks their rows as dirty.
    pub(super) fn leave_out_stale(&mut self, cells: &mut Cells<'_>) {
        for library in (self.view.all() - self.view.current).iter() {
            let cells = &mut cells[library.index()];
            let missed: Vec<_> =
                cells.extract_if(.., |cell| !self.usable(library, cell.row)).collect();
            rows_of(&missed)
                .iter()
                .for_each(|rows| self.dirty_logs.mark(Libraries::only(library), rows));
        }
    }
}
