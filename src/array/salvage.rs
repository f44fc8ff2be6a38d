//! Finding what is beyond repair, and giving it up when the operator says so.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering;

use super::Array;
use super::logbook::MAX_LOST_RANGES;
use super::rack::Halt;
use super::replace::ReplaceError;
use super::scrub::ScrubReport;
use super::set::{Gathered, Sighting, Visit};
use crate::library::Part;
use crate::model::address::{ArrayBlock, LibraryId, Row, Slot};
use crate::model::geometry::{Place, cut};
use crate::model::runs;
use crate::volume::{Error, Result, Wait};

/// For a set, the rows that hold nothing which the layout refers to.
pub type UnusedRows<'a> = &'a dyn Fn(Slot) -> Vec<Range<Row>>;

/// While it lasts, nothing is held back for a disc that is away or fails to be read.
pub struct Salvaging<'a>(&'a Array);

#[derive(Debug, thiserror::Error)]
#[error("a disc of set {0} has dropped out. Run the command again")]
struct Interrupted(Slot);

fn error_of(slot: Slot) -> impl Fn(Halt) -> Error {
    move |halt| match halt {
        Halt::Error(error) => error,
        Halt::Dropped | Halt::Unmounted => Error::failed(Interrupted(slot)),
    }
}

impl Drop for Salvaging<'_> {
    fn drop(&mut self) {
        self.0.rack.salvaging.store(false, Ordering::Release);
    }
}

impl Array {
    /// The blocks that a salvage may cost. It repairs as a scrub does, and gives up no more.
    pub fn assess(
        &self,
        unused: UnusedRows<'_>,
        progress: &mut dyn FnMut(f64) -> bool,
    ) -> Result<Vec<Range<ArrayBlock>>> {
        let (written, mut report) = (self.written(), ScrubReport::default());
        for (index, slot) in written.iter().copied().enumerate() {
            let mut progress = self.row_progress(index, written.len(), progress);
            match self.scrub_set(slot, &mut report, &mut progress) {
                Err(error) if error.is_out_of_reach() => {}
                other => {
                    other?;
                    continue;
                }
            }
            let (voids, mut visit) = (self.voids_with(slot, unused), self.mounted_visit(slot));
            let mut lost = |library, rows| self.add_column(&mut report.lost, slot, library, rows);
            self.gather(slot)
                .and_then(|set| set.assess(&mut visit, &voids, &mut progress, &mut lost))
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
        (!self.rack.salvaging.swap(true, Ordering::AcqRel)).then(|| Salvaging(self))
    }

    /// Makes `directory` a blank `library`, whether or not the others can rebuild it.
    pub fn install_blank(&self, library: LibraryId, directory: &Path) -> Result<(), ReplaceError> {
        let installed = self.rack.install(library, directory);
        installed.map_err(|error| ReplaceError::Io(directory.to_owned(), error))?;
        self.site().faults.renew(library);
        Ok(())
    }

    /// Whether a library's directory still holds it.
    pub fn has_label(&self, library: LibraryId) -> bool {
        self.rack.confirm(library).is_ok()
    }

    /// Exchanges a library that an injected fault has stopped for a blank one in the same directory.
    pub fn renew_library(&self, library: LibraryId) -> Result<()> {
        self.written().into_iter().try_for_each(|slot| self.set_disc_aside(library, slot))?;
        self.site().faults.renew(library);
        Ok(())
    }

    /// Has blank discs take the places of those that cannot be used.
    pub fn discard_unusable_discs(&self) -> Result<()> {
        for slot in self.written() {
            for (library, sighting) in self.gather(slot).map_err(error_of(slot))?.sightings {
                if matches!(sighting, Sighting::OutOfReach(_)) {
                    self.set_disc_aside(library, slot)?;
                }
            }
        }
        for library in self.geometry().libraries().iter() {
            let failed = self.rack.station(library).condition().failed_discs;
            failed
                .into_iter()
                .for_each(|slot| self.site().faults.repair(Part::Disc(library, slot)));
        }
        self.rack.note_change();
        self.poll_now();
        while self.survey() {}
        Ok(())
    }

    fn set_disc_aside(&self, library: LibraryId, slot: Slot) -> Result<()> {
        let library = &self.rack.station(library).library;
        self.cabinet.holding_writer(slot, || library.discard_disc(slot)).map_err(Error::failed)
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
            let (voids, mut visit) = (self.voids_with(slot, unused), self.mounted_visit(slot));
            // The set is this thread's alone, since to all others it stays offline.
            let set = self.cabinet.holding_writer(slot, || {
                let set = Some(self.gather(slot)?).filter(Gathered::is_offline);
                set.map(|set| set.open_to_revive(&mut visit)).transpose()
            });
            let revive = |set: Option<_>| {
                set.map_or(Ok(()), |set: super::set::OpenSet| {
                    set.revive(&mut visit, &voids, &mut progress)
                })
            };
            set.and_then(revive).map_err(error_of(slot))?;
            drop(visit);
            self.look_at(slot);
        }
        Ok(())
    }

    fn gather(&self, slot: Slot) -> Result<Gathered, Halt> {
        Gathered::read(&self.rack, slot, self.rack.entry(slot).unwrap_or_default())
    }

    fn mounted_visit(&self, slot: Slot) -> Visit<'_> {
        Visit { mount: self.rack.mount(slot, Wait::Yes), ..Visit::new(&self.rack, slot, Wait::Yes) }
    }

    fn voids_with(&self, slot: Slot, unused: UnusedRows<'_>) -> Vec<Range<Row>> {
        runs::merged(self.voids_of(slot).into_iter().chain(unused(slot)))
    }
}
