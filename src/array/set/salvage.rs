//! Bringing back a set that has lost more discs than parity covers.
//!
//! The missing data discs are given what can still be worked out, and marks for the rest. They then
//! become current in one change of the catalog, which makes the parity discs stale. An ordinary
//! rebuild does the rest. Until that change the set stays offline, so a crash only means starting
//! again.

use std::ops::Range;
use std::sync::Arc;

use super::member::PutMode;
use super::walk::{Stretch, walk};
use super::writers::Work;
use super::{Assembly, DirtyLogs, OpenSet, SetAccess, View};
use crate::array::set_error::SetError;
use crate::base::{Error, LibraryId, Medium, Progress, Result, Row, Shortage, runs};
use crate::hardware::disc::{Generation, TagState};
use crate::store::Source;

/// With no current disc left, nobody knows how far the old ones had come. This is beyond them.
const GENERATION_LEAP: u64 = 1 << 32;
/// The tags that are read at a time.
const SCANNED_ROWS: u64 = 4096;

impl Assembly {
    /// Tells `lost` of every data block that reviving the set may cost, and changes nothing. Rows
    /// in `voids` hold nothing that anyone refers to.
    pub fn assess(
        mut self,
        access: &mut SetAccess<'_>,
        voids: &[Range<Row>],
        progress: Progress<'_>,
        lost: &mut dyn FnMut(LibraryId, Range<Row>),
    ) -> Result<(), SetError> {
        let (data, all_rows) = (self.geometry.data(), Row(0)..Row(self.geometry.rows));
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
        let journals = std::mem::take(&mut self.journals);
        let mut set = self.into_unrecovered();
        set.dirty_logs.mark_journalled(set.view.all() - set.view.current, &journals);
        walk(all_rows, progress, |rest| {
            let rows = set.view.next_stretch(rest, voids)?.rows;
            if !rows.is_empty() {
                let batch = set.solve(access, rows.clone())?;
                for row in runs::each(&rows) {
                    let gone =
                        data.filter(|at| batch.row(row).0[at.index()].state == TagState::Lost);
                    gone.iter().for_each(|library| lost(library, row..row + 1));
                }
            }
            Ok(rows.end)
        })
    }

    pub fn end_of_written_rows(self) -> Result<Row, SetError> {
        if self.discs.is_empty() {
            return Ok(Row(0));
        }
        let set = self.into_unrecovered();
        let rows = Row(set.view.geometry.rows);
        let ends = set.view.each(set.view.attached(), |_, member| {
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
        self.make_added_discs()?;
        if self.current.is_empty() {
            self.generation = Generation(self.generation.0.saturating_add(GENERATION_LEAP));
        }
        let mut set = self.open_regardless(access)?;
        set.begin()?;
        let absent = (set.view.code.data - set.view.attached()).iter().next();
        absent.map_or(Ok(set), |library| Err(Error::NoSpace(Shortage::BlankDisc(library)).into()))
    }
}

impl OpenSet {
    pub fn revive(
        mut self,
        access: &mut SetAccess<'_>,
        voids: &[Range<Row>],
        progress: Progress<'_>,
    ) -> Result<(), SetError> {
        let view = self.view.clone();
        walk::<SetError>(Row(0)..Row(view.geometry.rows), progress, |rest| {
            let Stretch { unused, rows } = view.next_stretch(rest, voids)?;
            view.wipe_unused(view.code.data - view.current, &unused)?;
            if !rows.is_empty() {
                self.revive_rows(access, rows.clone())?;
            }
            Ok(rows.end)
        })?;
        self.promote_data_discs()
    }

    fn revive_rows(
        &mut self,
        access: &mut SetAccess<'_>,
        rows: Range<Row>,
    ) -> Result<(), SetError> {
        let view = self.view.clone();
        let batch = self.solve(access, rows)?;
        // The parity is about to go, so what it can repair is repaired now.
        self.repair(access, &batch, false)?;
        for library in (self.view.code.data - view.current).iter() {
            self.write_dirty_rows(library, &batch)?;
        }
        let marks = batch.cells(|row, check| check.lost.filter(|at| self.usable(at, row)));
        let marked = self.view.code.data.filter(|at| !marks[at.index()].is_empty());
        view.write(marked, Work::Waiting, |library, member, writer| {
            member.put(writer, &marks[library.index()], PutMode::InPlace)
        })
        .map(drop)
    }

    fn promote_data_discs(mut self) -> Result<(), SetError> {
        self.journal.note_unsynced(self.view.attached());
        self.checkpoint()?;
        self.dirty_logs = DirtyLogs::new(&self.view.geometry);
        self.view.code.parity.iter().for_each(|library| self.dirty_logs.mark_all(library));
        self.view = Arc::new(View { current: self.view.code.data, ..View::clone(&self.view) });
        self.checkpoint()?;
        if self.view.geometry.medium == Medium::WriteOnce {
            // New parity in so many rows would use up the alternate sectors.
            for library in self.view.code.parity.iter() {
                self.view
                    .membership
                    .driver(library)
                    .note(|health| health.worn_discs.insert(self.view.slot));
            }
        }
        self.enter_catalog()
    }
}
