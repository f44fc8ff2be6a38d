//! Finding what is beyond repair, and giving it up when the operator says so.

use std::ops::Range;

use super::Array;
use super::scrub::Scrub;
use super::set::{Assembly, DiscStatus, SetAccess};
use crate::base::{
    ArrayBlock, Error, LibraryId, Place, Progress, Result, Row, Slot, Wait, cut, runs,
};
use crate::hardware::library::Part;

/// For a set, the rows that hold nothing which the layout refers to.
pub type UnusedRows<'a> = &'a dyn Fn(Slot) -> Vec<Range<Row>>;

pub struct Salvager<'a> {
    array: &'a Array,
    unused: UnusedRows<'a>,
}

impl<'a> Salvager<'a> {
    pub fn new(array: &'a Array, unused: UnusedRows<'a>) -> Self {
        Self { array, unused }
    }

    /// The blocks that a salvage may cost. It repairs as a scrub does, and gives up no more.
    pub fn assess(&self, progress: Progress<'_>) -> Result<Vec<Range<ArrayBlock>>> {
        let (written, geometry) = (self.array.catalog.written(), self.array.geometry());
        let mut scrub = Scrub::new(self.array);
        for (index, slot) in written.iter().copied().enumerate() {
            let progress = progress.part(index, written.len());
            match scrub.set(slot, progress) {
                Err(error) if error.is_out_of_reach() => {}
                other => {
                    other?;
                    continue;
                }
            }
            let (voids, mut access) = self.mount(slot);
            let mut lost = |library, rows: Range<Row>| {
                scrub.add_losses(cut(rows.start.0..rows.end.0, geometry.unit_rows).map(|unit| {
                    let first = geometry.block(Place { slot, library, row: Row(unit.start) });
                    first..first + (unit.end - unit.start)
                }));
            };
            let assess = |set: Assembly| set.assess(&mut access, &voids, progress, &mut lost);
            self.array.sets.assemble(slot).and_then(assess).map_err(|it| it.on(slot))?;
        }
        Ok(scrub.into_report().lost)
    }

    /// Brings every offline set back, with marks for the blocks that are lost.
    pub fn revive_sets(&self, progress: Progress<'_>) -> Result<()> {
        let Array { sets, health, .. } = self.array;
        let offline = health.offline_sets();
        for (index, slot) in offline.iter().copied().enumerate() {
            let (voids, mut access) = self.mount(slot);
            // The set is this thread's alone, since to all others it stays offline.
            let set = sets.holding_writer(slot, || {
                let set = Some(sets.assemble(slot)?).filter(Assembly::is_offline);
                set.map(|set| set.open_to_revive(&mut access)).transpose()
            });
            if let Some(set) = set.map_err(|it| it.on(slot))? {
                let progress = progress.part(index, offline.len());
                set.revive(&mut access, &voids, progress).map_err(|it| it.on(slot))?;
            }
            drop(access);
            sets.probe(slot);
        }
        Ok(())
    }

    /// Also gives the set's rows that hold nothing which anyone refers to.
    fn mount(&self, slot: Slot) -> (Vec<Range<Row>>, SetAccess<'a>) {
        let Array { sets, membership, loss_policy, .. } = self.array;
        let voids = runs::merged(loss_policy.voids(slot).into_iter().chain((self.unused)(slot)));
        let mount = membership.mount(slot, Wait::Yes);
        (voids, SetAccess { mount, ..sets.access(slot, Wait::Yes) })
    }
}

impl Array {
    /// Exchanges a library that an injected fault has stopped for a blank one in the same
    /// directory.
    pub fn renew_library(&self, library: LibraryId) -> Result<()> {
        self.catalog
            .written()
            .into_iter()
            .try_for_each(|slot| self.set_disc_aside(library, slot))?;
        self.env.faults.clear_library(library);
        Ok(())
    }

    /// Has blank discs take the places of those that cannot be used.
    pub fn discard_unusable_discs(&self) -> Result<()> {
        for slot in self.catalog.written() {
            for (library, status) in self.sets.assemble(slot).map_err(|it| it.on(slot))?.statuses {
                if matches!(status, DiscStatus::Unreachable(_)) {
                    self.set_disc_aside(library, slot)?;
                    self.env.faults.repair(Part::Disc(library, slot));
                }
            }
        }
        for library in self.geometry().libraries().iter() {
            let failed = self.membership.driver(library).health().failed_discs;
            failed.into_iter().for_each(|slot| self.env.faults.repair(Part::Disc(library, slot)));
        }
        // Otherwise a crash would bring the faults back, upon the new discs.
        self.env.faults.save(self.env.stamp()).map_err(Error::host)?;
        self.membership.note_change();
        self.poll_now();
        while self.rebuilder.survey() {}
        Ok(())
    }

    fn set_disc_aside(&self, library: LibraryId, slot: Slot) -> Result<()> {
        let library = &self.membership.driver(library).library;
        self.sets.holding_writer(slot, || library.discard_disc(slot)).map_err(Error::host)
    }

    /// The row after the last that any disc of a set still shows to have been written.
    pub fn end_on_remaining_discs(&self, slot: Slot) -> Result<Row> {
        self.sets.assemble(slot).and_then(Assembly::end_of_written_rows).map_err(|it| it.on(slot))
    }
}
