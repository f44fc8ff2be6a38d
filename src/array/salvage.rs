//! Finding what is beyond repair, and giving it up when the operator says so.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering;

use super::Array;
use super::logbook::MAX_LOST_RANGES;
use super::raid::SetError;
use super::replace::ReplaceError;
use super::scrub::ScrubReport;
use super::set::{Assembly, DiscStatus, SetAccess};
use crate::base::{ArrayBlock, Error, LibraryId, Place, Result, Row, Slot, Wait, cut, runs};
use crate::hardware::library::Part;

/// For a set, the rows that hold nothing which the layout refers to.
pub type UnusedRows<'a> = &'a dyn Fn(Slot) -> Vec<Range<Row>>;

/// While it lasts, nothing is held back for a disc that is away or fails to be read.
pub struct Salvaging<'a>(&'a Array);

#[derive(Debug, thiserror::Error)]
#[error("a disc of set {0} has dropped out. Run the command again")]
struct Interrupted(Slot);

fn error_of(slot: Slot) -> impl Fn(SetError) -> Error {
    move |error| match error {
        SetError::Error(error) => error,
        SetError::DiscDropped | SetError::NotMounted => Error::failed(Interrupted(slot)),
    }
}

impl Drop for Salvaging<'_> {
    fn drop(&mut self) {
        self.0.raid.salvaging.store(false, Ordering::Release);
    }
}

impl Array {
    /// The blocks that a salvage may cost. It repairs as a scrub does, and gives up no more.
    pub fn assess(
        &self,
        unused: UnusedRows<'_>,
        progress: &mut dyn FnMut(f64) -> bool,
    ) -> Result<Vec<Range<ArrayBlock>>> {
        let written = self.written();
        let mut report = ScrubReport::default();
        for (index, slot) in written.iter().copied().enumerate() {
            let mut progress = self.row_progress(index, written.len(), progress);
            match self.scrub_set(slot, &mut report, &mut progress) {
                Err(error) if error.is_out_of_reach() => {}
                other => {
                    other?;
                    continue;
                }
            }
            let voids = self.voids_with(slot, unused);
            let mut access = self.mounted_access(slot);
            let mut lost = |library, rows| self.add_column(&mut report.lost, slot, library, rows);
            self.assemble(slot)
                .and_then(|set| set.assess(&mut access, &voids, &mut progress, &mut lost))
                .map_err(error_of(slot))?;
        }
        Ok(runs::coarsened(report.lost, MAX_LOST_RANGES))
    }

    fn add_column(
        &self,
        blocks: &mut Vec<Range<ArrayBlock>>,
        slot: Slot,
        library: LibraryId,
        rows: Range<Row>,
    ) {
        for unit in cut(rows.start.0..rows.end.0, self.geometry().unit_rows) {
            let first = self.geometry().block(Place { slot, library, row: Row(unit.start) });
            blocks.push(first..first + (unit.end - unit.start));
            if blocks.len() > 2 * MAX_LOST_RANGES {
                *blocks = runs::coarsened(std::mem::take(blocks), MAX_LOST_RANGES);
            }
        }
    }

    /// None if a salvage is under way already.
    pub fn begin_salvage(&self) -> Option<Salvaging<'_>> {
        (!self.raid.salvaging.swap(true, Ordering::AcqRel)).then(|| Salvaging(self))
    }

    /// Makes `directory` a blank `library`, whether or not the others can rebuild it.
    pub fn install_blank(&self, library: LibraryId, directory: &Path) -> Result<(), ReplaceError> {
        let installed = self.raid.install(library, directory);
        installed.map_err(|error| ReplaceError::Io(directory.to_owned(), error))?;
        self.env().faults.clear_library(library);
        Ok(())
    }

    /// Whether a library's directory still holds it.
    pub fn has_label(&self, library: LibraryId) -> bool {
        self.raid.confirm(library).is_ok()
    }

    /// Exchanges a library that an injected fault has stopped for a blank one in the same
    /// directory.
    pub fn renew_library(&self, library: LibraryId) -> Result<()> {
        self.written().into_iter().try_for_each(|slot| self.set_disc_aside(library, slot))?;
        self.env().faults.clear_library(library);
        Ok(())
    }

    /// Has blank discs take the places of those that cannot be used.
    pub fn discard_unusable_discs(&self) -> Result<()> {
        for slot in self.written() {
            for (library, status) in self.assemble(slot).map_err(error_of(slot))?.statuses {
                if matches!(status, DiscStatus::Unreachable(_)) {
                    self.set_disc_aside(library, slot)?;
                    self.env().faults.repair(Part::Disc(library, slot));
                }
            }
        }
        for library in self.geometry().libraries().iter() {
            let failed = self.raid.driver(library).health().failed_discs;
            failed.into_iter().for_each(|slot| self.env().faults.repair(Part::Disc(library, slot)));
        }
        // Otherwise a crash would bring the faults back, upon the new discs.
        self.env().faults.save(self.env().stamp()).map_err(Error::failed)?;
        self.raid.note_change();
        self.poll_now();
        while self.survey() {}
        Ok(())
    }

    fn set_disc_aside(&self, library: LibraryId, slot: Slot) -> Result<()> {
        let library = &self.raid.driver(library).library;
        self.sets.holding_writer(slot, || library.discard_disc(slot)).map_err(Error::failed)
    }

    /// The row after the last that any disc of a set still shows to have been written.
    pub fn end_on_remaining_discs(&self, slot: Slot) -> Result<Row> {
        self.assemble(slot).and_then(Assembly::end_of_written_rows).map_err(error_of(slot))
    }

    /// Tells `visit` of each block in some rows, parity included, that is neither blank nor lost.
    pub fn visit_written(
        &self,
        slot: Slot,
        mut rows: Range<Row>,
        visit: &mut dyn FnMut(Place),
    ) -> Result<()> {
        let all = self.geometry().libraries();
        while !rows.is_empty() && self.raid.entry(slot).is_some() {
            let (batch, tags) = self.sets.write(slot, |set, access| {
                let (_, batch) = set.next_batch(rows.clone(), &[])?;
                let tags = set.view.read_row_tags(access, &Vec::from_iter(runs::each(&batch)))?.0;
                Ok((batch, tags))
            })?;
            for (row, tags) in runs::each(&batch).zip(tags.chunks(all.len())) {
                let written = all.filter(|library| tags[library.index()].is_written());
                written.iter().for_each(|library| visit(Place { slot, library, row }));
            }
            rows.start = batch.end;
        }
        Ok(())
    }

    /// Brings every offline set back, with marks for the blocks that are lost.
    pub fn revive_sets(
        &self,
        unused: UnusedRows<'_>,
        progress: &mut dyn FnMut(f64) -> bool,
    ) -> Result<()> {
        let offline = self.offline_sets();
        for (index, slot) in offline.iter().copied().enumerate() {
            let mut progress = self.row_progress(index, offline.len(), progress);
            let voids = self.voids_with(slot, unused);
            let mut access = self.mounted_access(slot);
            // The set is this thread's alone, since to all others it stays offline.
            let set = self.sets.holding_writer(slot, || {
                let set = Some(self.assemble(slot)?).filter(Assembly::is_offline);
                set.map(|set| set.open_to_revive(&mut access)).transpose()
            });
            let revive = |set: Option<_>| {
                set.map_or(Ok(()), |set: super::set::OpenSet| {
                    set.revive(&mut access, &voids, &mut progress)
                })
            };
            set.and_then(revive).map_err(error_of(slot))?;
            drop(access);
            self.probe_set(slot);
        }
        Ok(())
    }

    fn assemble(&self, slot: Slot) -> Result<Assembly, SetError> {
        Assembly::read(&self.raid, slot, self.raid.entry(slot).unwrap_or_default())
    }

    fn mounted_access(&self, slot: Slot) -> SetAccess<'_> {
        SetAccess {
            mount: self.raid.mount(slot, Wait::Yes),
            ..SetAccess::new(&self.raid, slot, Wait::Yes)
        }
    }

    fn voids_with(&self, slot: Slot, unused: UnusedRows<'_>) -> Vec<Range<Row>> {
        runs::merged(self.voids_of(slot).into_iter().chain(unused(slot)))
    }
}
