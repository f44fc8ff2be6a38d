//! Giving a stale disc what it has missed. A catch-up and a rebuild differ only in the dirty log.

use std::ops::Range;
use std::sync::Arc;

use super::member::Placement;
use super::repair::RowBatch;
use super::writers::Work;
use super::{OpenSet, RepairReport, SetAccess, View};
use crate::array::raid::SetError;
use crate::base::{Libraries, LibraryId, Medium, Row, runs};
use crate::hardware::disc::Fetch;

/// Progress is put on record after so many rows, so a crash repeats no more than that.
const RECORDED_ROWS: u64 = 32768;

impl OpenSet {
    /// Rewrites the next dirty rows of an attached disc, and makes the disc current if none is
    /// left. Rows in `voids` hold nothing that anyone refers to.
    pub fn resync_next(
        &mut self,
        access: &mut SetAccess<'_>,
        library: LibraryId,
        voids: &[Range<Row>],
    ) -> Result<RepairReport, SetError> {
        self.begin()?;
        let dirty_log = self.dirty_logs.get(&library);
        let Some(dirty) = dirty_log.and_then(|dirty_log| self.raid.zoning.first_dirty(dirty_log))
        else {
            self.promote(library)?;
            return Ok(RepairReport::default());
        };
        let (unused, rows) = self.next_batch(dirty.clone(), voids)?;
        self.view.fetch_for_pass(&rows, dirty.end, Fetch::TagsAndBlocks);
        self.journal.unsynced.insert(library);
        if !unused.is_empty() && self.raid.geometry().medium != Medium::WriteOnce {
            let only = Libraries::only(library);
            self.view
                .write(&self.raid, only, Work::Brief, |_, _, writer| Ok(writer.wipe(&unused)?))?;
        }
        let findings = if rows.is_empty() {
            RepairReport::default()
        } else {
            self.rewrite(access, library, rows.clone())?
        };

        self.journal.unsynced.insert(library);
        self.dirty_logs
            .entry(library)
            .and_modify(|dirty_log| self.raid.zoning.mark_clean_before(dirty_log, rows.end));
        self.journal.rebuilt_rows += rows.end - rows.start;
        if self.journal.rebuilt_rows >= RECORDED_ROWS.min(self.raid.geometry().rows / 8) {
            self.checkpoint()?;
        }
        Ok(findings)
    }

    /// Splits the start of `within` into rows that hold nothing, and then rows to examine.
    pub fn next_batch(
        &self,
        within: Range<Row>,
        voids: &[Range<Row>],
    ) -> Result<(Range<Row>, Range<Row>), SetError> {
        let used = self.view.next_used(&self.raid, within.start)?;
        let start = used.unwrap_or(within.end).clamp(within.start, within.end);
        let rows = start..within.end.min(start + super::batch_rows(&self.raid.geometry()));
        let rows = match voids
            .iter()
            .filter(|void| runs::overlap(void, &rows).is_some())
            .min_by_key(|void| void.start)
        {
            Some(void) if void.start <= start => void.end.min(within.end)..void.end.min(within.end),
            Some(void) => start..void.start,
            None => rows,
        };
        Ok((within.start..rows.start, rows))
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
            if let (true, Medium::Shingled(shingles)) = (differs, self.raid.geometry().medium) {
                ruined_until = Row((row.0 + 1).next_multiple_of(shingles.band_rows));
            }
            differs || *row < ruined_until
        };
        let dirty = runs::each(&batch.rows).filter(|row| !self.usable(library, *row));
        let cells: Vec<_> = dirty.filter(is_needed).map(|row| batch.cell(library, row)).collect();
        let modes = *self.raid.modes.read();
        self.view.write(
            &self.raid,
            Libraries::only(library),
            Work::Brief,
            |_, member, writer| member.put(writer, &cells, Placement::Appending, modes),
        )?;
        let written = cells.iter().filter(|cell| !cell.tag.is_blank()).count();
        self.raid.env.counters.blocks_rebuilt.add(written as u64);
        Ok(())
    }

    fn promote(&mut self, library: LibraryId) -> Result<(), SetError> {
        // The first checkpoint syncs the disc. The second drops its dirty log, while it is still
        // stale in the catalog and already as recent as the others.
        self.checkpoint()?;
        self.dirty_logs.remove(&library);
        let mut view = View::clone(&self.view);
        view.current.insert(library);
        self.view = Arc::new(view);
        self.checkpoint()?;
        self.enter_catalog()
    }
}
