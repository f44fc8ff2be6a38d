//! Bringing back a set that has lost more discs than parity covers.
//!
//! The missing data discs are given what can still be worked out, and marks for the rest. They then
//! become current in one change of the catalog, which makes the parity discs stale. An ordinary
//! rebuild does the rest. Until that change the set stays offline, so a crash only means starting
//! again.

use std::ops::Range;
use std::sync::Arc;

use super::member::Placement;
use super::writers::Work;
use super::{Assembly, OpenSet, SetAccess, View};
use crate::array::raid::SetError;
use crate::base::{Error, LibraryId, Medium, Result, Row, runs};
use crate::hardware::disc::{DirtyLog, Generation, State};
use crate::store::Source;

/// With no current disc left, nobody knows how far the old ones had come. This is beyond them.
const GENERATION_LEAP: u64 = 1 << 32;
/// The tags that are read at a time.
const SCANNED_ROWS: u64 = 4096;

#[derive(Debug, thiserror::Error)]
#[error("no blank disc could be made in library {0}. Is its disk full?")]
struct NoBlankDisc(LibraryId);

/// Is told the row that the work has come to, and fails to end it.
pub type RowProgress<'a> = &'a mut dyn FnMut(Row) -> Result<()>;

impl Assembly {
    /// Tells `lost` of every data block that reviving the set may cost, and changes nothing. Rows
    /// in `voids` hold nothing that anyone refers to.
    pub fn assess(
        self,
        access: &mut SetAccess<'_>,
        voids: &[Range<Row>],
        progress: RowProgress<'_>,
        lost: &mut dyn FnMut(LibraryId, Range<Row>),
    ) -> Result<(), SetError> {
        let data = self.raid.code.data;
        let all_rows = Row(0)..Row(self.raid.geometry().rows);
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
        let mut set = self.into_unrecovered();
        let mut rest = all_rows;
        while !rest.is_empty() {
            progress(rest.start)?;
            let (_, rows) = set.next_batch(rest.clone(), voids)?;
            rest.start = rows.end;
            if rows.is_empty() {
                continue;
            }
            let batch = set.solve(access, rows)?;
            for row in runs::each(&batch.rows) {
                let gone = data.filter(|at| batch.row(row).0[at.index()].state == State::Lost);
                gone.iter().for_each(|library| lost(library, row..row + 1));
            }
        }
        Ok(())
    }

    pub fn end_of_written_rows(self) -> Result<Row, SetError> {
        if self.discs.is_empty() {
            return Ok(Row(0));
        }
        let set = self.into_unrecovered();
        let rows = Row(set.raid.geometry().rows);
        let ends = set.view.each(&set.raid, set.view.attached(), |_, member| {
            let disc = member.reach()?;
            let (mut from, mut end) = (Row(0), Row(0));
            while let Some(first) = disc.next_used(from)? {
                from = rows.min(first.max(from) + SCANNED_ROWS);
                disc.read_tags(&(first..from), Source::Any, |index, tag| {
                    if tag.is_written() {
                        end = first + (index as u64 + 1);
                    }
                })?;
            }
            Ok(end)
        })?;
        Ok(ends.into_iter().map(|(_, end)| end).max().unwrap_or_default())
    }

    /// Opens an offline set for `revive`. No disc that returns can bring it on line from then on.
    pub fn open_to_revive(mut self, access: &mut SetAccess<'_>) -> Result<OpenSet, SetError> {
        if self.current.is_empty() {
            self.generation = Generation(self.generation.0.saturating_add(GENERATION_LEAP));
        }
        let mut set = self.open_regardless(access)?;
        set.begin()?;
        let absent = (set.raid.code.data - set.view.attached()).iter().next();
        absent.map_or(Ok(set), |library| Err(Error::no_space(NoBlankDisc(library)).into()))
    }
}

impl OpenSet {
    pub fn revive(
        mut self,
        access: &mut SetAccess<'_>,
        voids: &[Range<Row>],
        progress: RowProgress<'_>,
    ) -> Result<(), SetError> {
        let raid = self.raid.clone();
        let view = self.view.clone();
        let missing = raid.code.data - view.current;
        let mut rest = Row(0)..Row(raid.geometry().rows);
        while !rest.is_empty() {
            progress(rest.start)?;
            let (unused, rows) = self.next_batch(rest.clone(), voids)?;
            rest.start = rows.end;
            if !unused.is_empty() && raid.geometry().medium != Medium::WriteOnce {
                view.write(&raid, missing, Work::Brief, |_, _, writer| Ok(writer.wipe(&unused)?))?;
            }
            if !rows.is_empty() {
                self.revive_rows(access, rows)?;
            }
        }
        self.promote_data_discs()
    }

    fn revive_rows(
        &mut self,
        access: &mut SetAccess<'_>,
        rows: Range<Row>,
    ) -> Result<(), SetError> {
        let raid = self.raid.clone();
        let view = self.view.clone();
        let batch = self.solve(access, rows)?;
        // The parity is about to go, so what it can repair is repaired now.
        self.repair(access, &batch, false)?;
        for library in (raid.code.data - view.current).iter() {
            self.write_dirty_rows(library, &batch)?;
        }
        let marks = batch.cells(|row, check| check.lost.filter(|at| self.usable(at, row)));
        let marked = raid.code.data.filter(|at| !marks[at.index()].is_empty());
        let modes = *raid.modes.read();
        view.write(&raid, marked, Work::Waiting, |library, member, writer| {
            member.put(writer, &marks[library.index()], Placement::InPlace, modes)
        })
        .map(drop)
    }

    fn promote_data_discs(mut self) -> Result<(), SetError> {
        let raid = self.raid.clone();
        self.journal.unsynced = self.view.attached();
        self.checkpoint()?;
        let mut every_row = DirtyLog::default();
        raid.zoning.mark_all_dirty(&mut every_row);
        self.dirty_logs =
            raid.code.parity.iter().map(|library| (library, every_row.clone())).collect();
        self.view = Arc::new(View { current: raid.code.data, ..View::clone(&self.view) });
        self.checkpoint()?;
        if raid.geometry().medium == Medium::WriteOnce {
            // New parity in so many rows would use up the alternate sectors.
            for library in raid.code.parity.iter() {
                raid.driver(library).note(|health| health.worn_discs.insert(self.view.slot));
            }
        }
        self.enter_catalog()
    }
}
