//! Writing rows that are blank on every disc, and that nothing refers to yet.
//!
//! Nothing there can be harmed, so a long append is not journalled. Whoever appends must wipe its
//! rows after a crash or an error.

use std::ops::Range;

use super::commit::RowMode;
use super::member::{BATCH_BLOCKS, PutMode};
use super::plan::Plan;
use super::writers::Work;
use super::{Change, OpenSet, SetAccess};
use crate::array::set_error::SetError;
use crate::base::{Libraries, Medium, Row, runs};

/// An append of up to so many blocks goes through the journal, where it takes one write to space
/// that the host has allocated. In place it takes three: its blocks, its tags and the host's own.
const JOURNALLED_BLOCKS: usize = 20;
/// A longer one is summed and written so many rows at a time, so that the disks can start early.
/// Each disc has two pieces in memory.
const PIECE_ROWS: u64 = BATCH_BLOCKS as u64 / 2;

impl OpenSet {
    /// Returns once the changes are durable, with the discs that dropped out meanwhile. The caller
    /// must report those as having `missed` it.
    pub fn append(
        &mut self,
        access: &mut SetAccess<'_>,
        changes: &[Change<'_>],
    ) -> Result<Libraries, SetError> {
        access.mount()?;
        let rows = runs::of(changes.chunk_by(|a, b| a.row == b.row).map(|row| row[0].row));
        if let (..=JOURNALLED_BLOCKS, Medium::Shingled(shingles)) =
            (changes.len(), self.view.geometry.medium)
        {
            // A replay would ruin whatever has followed in the band, so it wipes that first.
            let band_end = |row: Row| {
                Row(row.0.next_multiple_of(shingles.band_rows).min(self.view.geometry.rows))
            };
            let blank = runs::merged(rows.iter().map(|rows| rows.start..band_end(rows.end)));
            let view = self.view.clone();
            self.transact(
                RowMode::Append(&blank),
                Plan::new(&view, changes, &mut Vec::new()).cells(),
            )?;
            return Ok(Libraries::NONE);
        }
        let takers = self.prepare_append(changes, &rows)?;
        self.journal.note_append();
        self.append_in_pieces(takers, changes)
    }

    /// Returns the discs that take any of it.
    fn prepare_append(
        &mut self,
        changes: &[Change<'_>],
        rows: &[Range<Row>],
    ) -> Result<Libraries, SetError> {
        self.begin()?;
        let mut reserved = Vec::new();
        for library in self.view.all().iter() {
            let is_parity = self.view.code.parity.contains(library);
            let own = changes.iter().filter(|change| is_parity || change.library == library);
            let (taken, missed): (Vec<_>, Vec<_>) =
                own.map(|change| change.row).partition(|row| self.usable(library, *row));
            runs::of(missed)
                .iter()
                .for_each(|rows| self.dirty_logs.mark(Libraries::only(library), rows));
            reserved.push(runs::of(taken));
        }
        // No record will name these rows, so the headers must list them as dirty first.
        if self.dirty_logs.has_news || self.journal.would_replay(rows) {
            self.checkpoint()?;
        }
        let takers = self.view.attached().filter(|at| !reserved[at.index()].is_empty());
        self.view.write(takers, Work::Brief, |library, _, writer| {
            reserved[library.index()].iter().for_each(|rows| writer.reserve(rows));
            Ok(())
        })?;
        Ok(takers)
    }

    /// The disks work on each piece while the next is summed. A disc that fails is left out from
    /// then on, so that all the others get every piece.
    fn append_in_pieces(
        &mut self,
        takers: Libraries,
        changes: &[Change<'_>],
    ) -> Result<Libraries, SetError> {
        let view = self.view.clone();
        let work = Work::of(&view, BATCH_BLOCKS);
        let mut writers = view.writers(takers);
        let mut parity = Vec::new();
        for piece in changes.chunk_by(|a, b| a.row.0 / PIECE_ROWS == b.row.0 / PIECE_ROWS) {
            let mut cells = Plan::new(&view, piece, &mut parity).cells();
            self.leave_out_stale(&mut cells);
            let is_last = piece.as_ptr_range().end == changes.as_ptr_range().end;
            writers.send(work, |library, member, writer| {
                member.put(writer, &cells[library.index()], PutMode::Appending)?;
                if is_last {
                    writer.sync();
                }
                Ok(())
            });
        }
        match writers.wait() {
            Ok(()) => Ok(Libraries::NONE),
            Err((failed, SetError::DiscDropped)) => Ok(failed),
            Err((_, error)) => Err(error),
        }
    }

    /// Records that an append to `rows` missed some discs.
    pub fn missed(&mut self, libraries: Libraries, rows: &Range<Row>) -> Result<(), SetError> {
        self.demote(libraries)?;
        self.dirty_logs.mark(libraries, rows);
        self.begin()
    }
}
