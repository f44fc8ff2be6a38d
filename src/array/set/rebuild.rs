//! Giving a stale disc what it has missed. A catch-up and a rebuild differ only in the dirty log.

use std::ops::Range;
use std::sync::Arc;

use super::journal::RebuildDuty;
use super::member::PutMode;
use super::solve::RowBatch;
use super::walk::Stretch;
use super::writers::Work;
use super::{OpenSet, RepairReport, SetAccess, View};
use crate::array::set_error::SetError;
use crate::base::{Error, Libraries, LibraryId, Medium, Obstacle, Row, runs};
use crate::hardware::disc::Fetch;

impl OpenSet {
    /// Rewrites the next dirty rows of an attached disc, and makes the disc current if none is left.
    pub fn resync_next(
        &mut self,
        access: &mut SetAccess<'_>,
        library: LibraryId,
    ) -> Result<RepairReport, SetError> {
        self.begin()?;
        let Some(dirty) = self.dirty_logs.first_dirty(library) else {
            return self.promote(library).map(|()| RepairReport::default());
        };
        let Stretch { unused, rows } = self.view.next_stretch(dirty.clone(), &self.voids())?;
        self.view.fetch_for_pass(&rows, dirty.end, Fetch::TagsAndBlocks);
        let only = Libraries::only(library);
        self.journal.note_unsynced(only);
        self.view.wipe_unused(only, &unused)?;
        let findings = if rows.is_empty() {
            RepairReport::default()
        } else {
            self.rewrite(access, library, rows.clone())?
        };

        // Again, since a repair may have taken a checkpoint.
        self.journal.note_unsynced(only);
        self.dirty_logs.mark_clean_before(library, rows.end);
        match self.journal.note_rebuilt(rows.end - rows.start) {
            RebuildDuty::None => {}
            RebuildDuty::Sync => self.view.sync(only)?,
            RebuildDuty::Checkpoint => self.checkpoint()?,
        }
        Ok(findings)
    }

    /// Solves the first rows of `rest` for a disc that is away, and returns where it has come to. It
    /// changes nothing, and fails at any row that is beyond repair. Even where the disc has missed
    /// writes, it may still restore most rows.
    pub fn solve_next(
        &mut self,
        access: &mut SetAccess<'_>,
        rest: Range<Row>,
        converted: Row,
    ) -> Result<(Row, Option<RowBatch>), SetError> {
        if self.view.converted() != converted {
            return Err(Error::DiscDropped(self.view.slot).into());
        }
        let rows = self.view.next_stretch(rest.clone(), &self.voids())?.rows;
        self.view.fetch_for_pass(&rows, rest.end, Fetch::TagsAndBlocks);
        let batch = (!rows.is_empty()).then(|| self.solve(access, rows.clone())).transpose()?;
        for row in runs::each(&rows) {
            if let Some(lost) = batch.as_ref().and_then(|it| it.row(row).2.lost.iter().next()) {
                return Err(self.view.unavailable(lost, row, Obstacle::DiscAway).into());
            }
        }
        Ok((rows.end, batch))
    }

    fn rewrite(
        &mut self,
        access: &mut SetAccess<'_>,
        library: LibraryId,
        rows: Range<Row>,
    ) -> Result<RepairReport, SetError> {
        let batch = self.solve(access, rows.clone())?;
        access.mount()?;
        runs::each(&rows).try_for_each(|row| self.may_give_up(row, batch.row(row).2))?;
        let findings = self.repair(access, &batch, true)?;
        self.write_dirty_rows(library, &batch).map(|()| findings)
    }

    /// Gives a stale disc the rows of a batch that are dirty on it.
    pub(super) fn write_dirty_rows(
        &self,
        library: LibraryId,
        batch: &RowBatch,
    ) -> Result<(), SetError> {
        // A shingled write ruins the rest of its band, which may hold the only good copy of a block
        // further on. So nothing is written there before the first row that differs.
        let mut ruined_until = Row(0);
        let is_needed = |row: &Row| {
            let differs = !batch.row(*row).2.unchanged.contains(library);
            if let (true, Medium::Shingled(shingles)) = (differs, self.view.geometry.medium) {
                ruined_until = Row((row.0 + 1).next_multiple_of(shingles.band_rows));
            }
            differs || *row < ruined_until
        };
        let dirty = runs::each(&batch.rows).filter(|row| !self.usable(library, *row));
        let cells: Vec<_> = dirty.filter(is_needed).map(|row| batch.cell(library, row)).collect();
        self.view.write(Libraries::only(library), Work::Brief, |_, member, writer| {
            member.put(writer, &cells, PutMode::Appending)
        })?;
        let written = cells.iter().filter(|cell| !cell.tag.is_blank()).count();
        self.view.membership.env().counters.blocks_rebuilt.add(written as u64);
        Ok(())
    }

    fn promote(&mut self, library: LibraryId) -> Result<(), SetError> {
        // The first checkpoint syncs the disc. The second drops its dirty log, while it is still
        // stale in the catalog and already as recent as the others.
        self.checkpoint()?;
        self.dirty_logs.remove(library);
        let mut view = View::clone(&self.view);
        view.current.insert(library);
        self.view = Arc::new(view);
        self.checkpoint()?;
        self.enter_catalog()
    }
}
