//! Bringing back a set that has lost more discs than parity covers.
//!
//! The missing data discs are given what can still be worked out, and marks for the rest. They then
//! become current in one change of the catalog, which makes the parity discs stale. An ordinary
//! rebuild does the rest. Until that change the set stays offline, so a crash only means starting again.

use std::ops::Range;
use std::sync::Arc;

use super::member::Placement;
use super::{Gathered, OpenSet, View, Visit};
use crate::array::rack::Halt;
use crate::disc::{Debt, Generation, State};
use crate::model::address::{LibraryId, Row};
use crate::model::geometry::Medium;
use crate::model::runs;
use crate::volume::{Error, Result};

/// With no current disc left, nobody knows how far the old ones had come. This is beyond them.
const GENERATION_LEAP: u64 = 1 << 32;

#[derive(Debug, thiserror::Error)]
#[error("no blank disc could be made in library {0}. Is its disk full?")]
struct NoBlankDisc(LibraryId);

/// Is told the row that the work has come to, and fails to end it.
pub type RowProgress<'a> = &'a mut dyn FnMut(Row) -> Result<()>;

impl Gathered {
    /// Tells `lost` of every data block that reviving the set may cost, and changes nothing. Rows in
    /// `voids` hold nothing that anyone refers to.
    pub fn assess(
        self,
        visit: &mut Visit<'_>,
        voids: &[Range<Row>],
        progress: RowProgress<'_>,
        lost: &mut dyn FnMut(LibraryId, Range<Row>),
    ) -> Result<(), Halt> {
        let (data, all_rows) = (self.rack.code.data, Row(0)..Row(self.rack.geometry.rows));
        // What the journals hold for these rows has not been replayed.
        let entries = self.journals.values().flatten().flat_map(|logged| &logged.record.entries);
        for rows in runs::of(entries.map(|entry| entry.row)) {
            (data - self.current).iter().for_each(|library| lost(library, rows.clone()));
        }
        if self.current.is_empty() {
            for rows in runs::without(&all_rows, voids) {
                data.iter().for_each(|library| lost(library, rows.clone()));
            }
            return Ok(());
        }
        let (mut set, mut rest) = (self.into_unrecovered(), all_rows);
        while !rest.is_empty() {
            progress(rest.start)?;
            let (_, rows) = set.next_sheet(rest.clone(), voids)?;
            rest.start = rows.end;
            if rows.is_empty() {
                continue;
            }
            let sheet = set.solve(visit, rows)?;
            for row in runs::each(&sheet.rows) {
                let gone = data.filter(|at| sheet.row(row).0[at.index()].state == State::Lost);
                gone.iter().for_each(|library| lost(library, row..row + 1));
            }
        }
        Ok(())
    }

    /// Opens an offline set for `revive`. No disc that returns can bring it on line from then on.
    pub fn open_to_revive(mut self, visit: &mut Visit<'_>) -> Result<OpenSet, Halt> {
        if self.current.is_empty() {
            self.generation = Generation(self.generation.0.saturating_add(GENERATION_LEAP));
        }
        let mut set = self.open_regardless(visit)?;
        set.begin()?;
        let absent = (set.rack.code.data - set.view.attached()).iter().next();
        absent.map_or(Ok(set), |library| Err(Error::no_space(NoBlankDisc(library)).into()))
    }
}

impl OpenSet {
    pub fn revive(
        mut self,
        visit: &mut Visit<'_>,
        voids: &[Range<Row>],
        progress: RowProgress<'_>,
    ) -> Result<(), Halt> {
        let (rack, view) = (self.rack.clone(), self.view.clone());
        let missing = rack.code.data - view.current;
        let mut rest = Row(0)..Row(rack.geometry.rows);
        while !rest.is_empty() {
            progress(rest.start)?;
            let (unused, rows) = self.next_sheet(rest.clone(), voids)?;
            rest.start = rows.end;
            if !unused.is_empty() && rack.geometry.medium != Medium::WriteOnce {
                view.each(&rack, missing, |_, member| Ok(member.reach()?.wipe(&unused)?))?;
            }
            if !rows.is_empty() {
                self.revive_rows(visit, rows)?;
            }
        }
        self.promote_data_discs()
    }

    fn revive_rows(&mut self, visit: &mut Visit<'_>, rows: Range<Row>) -> Result<(), Halt> {
        let (rack, view) = (self.rack.clone(), self.view.clone());
        let sheet = self.solve(visit, rows)?;
        // The parity is about to go, so what it can repair is repaired now.
        self.mend(visit, &sheet, false)?;
        for library in (rack.code.data - view.current).iter() {
            self.write_owed(library, &sheet)?;
        }
        let marks = sheet.cells(|row, verdict| verdict.lost.filter(|at| self.usable(at, row)));
        let (marked, modes) =
            (rack.code.data.filter(|at| !marks[at.index()].is_empty()), *rack.modes.read());
        view.each(&rack, marked, |library, member| {
            member.put(&marks[library.index()], Placement::InPlace, modes)
        })
        .map(drop)
    }

    fn promote_data_discs(mut self) -> Result<(), Halt> {
        let rack = self.rack.clone();
        self.lap.unsynced = self.view.attached();
        self.checkpoint()?;
        let mut every_row = Debt::default();
        rack.zoning.owe_all(&mut every_row);
        self.debts = rack.code.parity.iter().map(|library| (library, every_row.clone())).collect();
        self.view = Arc::new(View { current: rack.code.data, ..View::clone(&self.view) });
        self.checkpoint()?;
        if rack.geometry.medium == Medium::WriteOnce {
            // New parity in so many rows would use up the alternate sectors.
            for library in rack.code.parity.iter() {
                rack.station(library).note(|condition| condition.worn_discs.insert(self.view.slot));
            }
        }
        self.enter_catalog()
    }
}
