//! Giving a stale disc what it has missed. A catch-up and a rebuild differ only in the debt.

use std::ops::Range;
use std::sync::Arc;

use super::member::Placement;
use super::mend::Sheet;
use super::{Findings, OpenSet, View, Visit};
use crate::array::rack::Halt;

use crate::model::address::{LibraryId, Row};
use crate::model::geometry::Medium;
use crate::model::libraries::Libraries;
use crate::model::runs;

/// Progress is put on record after so many rows, so a crash repeats no more than that.
const RECORDED_ROWS: u64 = 8192;

impl OpenSet {
    /// Repays the next part of an attached disc's debt, and makes the disc current if none is
    /// left. Rows in `voids` hold nothing that anyone refers to.
    pub fn repay(
        &mut self,
        visit: &mut Visit<'_>,
        library: LibraryId,
        voids: &[Range<Row>],
    ) -> Result<Findings, Halt> {
        self.begin()?;
        let debt = self.debts.get(&library);
        let Some(owed) = debt.and_then(|debt| self.rack.zoning.first_owed(debt)) else {
            self.promote(library)?;
            return Ok(Findings::default());
        };
        let (unused, rows) = self.next_sheet(owed, voids)?;
        self.lap.unsynced.insert(library);
        if !unused.is_empty() && self.rack.geometry.medium != Medium::WriteOnce {
            let only = Libraries::only(library);
            self.view.each(&self.rack, only, |_, member| Ok(member.reach()?.wipe(&unused)?))?;
        }
        let findings = if rows.is_empty() {
            Findings::default()
        } else {
            self.rewrite(visit, library, rows.clone())?
        };

        self.lap.unsynced.insert(library);
        self.debts.entry(library).and_modify(|debt| self.rack.zoning.repay(debt, rows.end));
        self.lap.rebuilt_rows += rows.end - rows.start;
        if self.lap.rebuilt_rows >= RECORDED_ROWS.min(self.rack.geometry.rows / 8) {
            self.checkpoint()?;
        }
        Ok(findings)
    }

    /// Splits the start of `within` into rows that hold nothing, and then rows to examine.
    pub fn next_sheet(
        &self,
        within: Range<Row>,
        voids: &[Range<Row>],
    ) -> Result<(Range<Row>, Range<Row>), Halt> {
        let used = self.view.next_used(&self.rack, within.start)?;
        let start = used.unwrap_or(within.end).clamp(within.start, within.end);
        let rows = start..within.end.min(start + super::sheet_rows(&self.rack.geometry));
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
        visit: &mut Visit<'_>,
        library: LibraryId,
        rows: Range<Row>,
    ) -> Result<Findings, Halt> {
        let sheet = self.solve(visit, rows.clone())?;
        visit.mount()?;
        runs::each(&rows).try_for_each(|row| self.may_give_up(row, sheet.row(row).2))?;
        let findings = self.mend(visit, &sheet, true)?;
        self.write_owed(library, &sheet).map(|()| findings)
    }

    /// Gives a stale disc the rows of a sheet that it is owed.
    pub(super) fn write_owed(&self, library: LibraryId, sheet: &Sheet) -> Result<(), Halt> {
        // A shingled write ruins the rest of its band, which may hold the only good copy of a block
        // further on. So nothing is written there before the first row that differs.
        let mut ruined_until = Row(0);
        let is_needed = |row: &Row| {
            let differs = !sheet.row(*row).2.unchanged.contains(library);
            if let (true, Medium::Shingled(shingles)) = (differs, self.rack.geometry.medium) {
                ruined_until = Row((row.0 + 1).next_multiple_of(shingles.band_rows));
            }
            differs || *row < ruined_until
        };
        let owed = runs::each(&sheet.rows).filter(|row| !self.usable(library, *row));
        let cells: Vec<_> = owed.filter(is_needed).map(|row| sheet.cell(library, row)).collect();
        let modes = *self.rack.modes.read();
        self.view.each(&self.rack, Libraries::only(library), |_, member| {
            member.put(&cells, Placement::Appending, modes)
        })?;
        let written = cells.iter().filter(|cell| !cell.tag.is_blank()).count();
        self.rack.site.counters.blocks_rebuilt.add(written as u64);
        Ok(())
    }

    fn promote(&mut self, library: LibraryId) -> Result<(), Halt> {
        // The first checkpoint syncs the disc. The second drops its debt, while it is still stale
        // in the catalog and already as recent as the others.
        self.checkpoint()?;
        self.debts.remove(&library);
        let mut view = View::clone(&self.view);
        view.current.insert(library);
        self.view = Arc::new(view);
        self.checkpoint()?;
        self.enter_catalog()
    }
}
