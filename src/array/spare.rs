//! Rebuilding a library that is away on a spare, without giving the library up.
//!
//! - The spare's discs are made apart from the array, which changes nothing for them. So the old
//!   library is worth as much as ever if it returns.
//! - Each has the header that its set had when it was begun. It so passes for a disc that went away
//!   then, and the dirty log has whatever was written since.
//! - A row that the old disc might restore is never left out. The spare takes the library's place
//!   only when it has all that the old one could give, or when a salvage gives the old one up.

use std::io;
use std::path::Path;

use super::Array;
use super::replace::{ReplaceError, Replacement};
use super::set::{Assembly, DiscStatus, walk};
use crate::base::{Error, LibraryId, Progress, Row, Slot};
use crate::hardware::disc::{Disc, DiscError};
use crate::hardware::library::disc_path;
use crate::store;

impl Replacement<'_> {
    /// Goes on with the discs that an earlier call has finished. `commit` records the new directory.
    pub fn rebuild_on_spare(
        &self,
        progress: Progress<'_>,
        commit: impl FnOnce() -> io::Result<()>,
    ) -> Result<(), ReplaceError> {
        let Self { array, library, directory } = *self;
        let (store, io) = (&*array.env.store, |error| self.unusable(error));
        let marker = directory.join(self.spare_marker_name());
        if store::if_present(store.stat(&marker)).map_err(io)?.is_none() {
            self.begin_unfinished(self.spare_marker_name())?;
        }
        let written = array.catalog.written();
        for (index, slot) in written.iter().copied().enumerate() {
            let path = disc_path(directory, slot);
            if store::if_present(store.stat(&path)).map_err(io)?.is_none() {
                let partial = path.with_extension("partial");
                store::if_present(store.remove(&partial)).map_err(io)?;
                self.make_disc(slot, &partial, progress.part(index, written.len()))?;
                store.rename(&partial, &path).map_err(io)?;
            }
        }
        store.sync_directory(directory).map_err(io)?;

        array.sets.quiesce(|| {
            self.require_absence()?;
            array.catalog.label_as(library, directory).and_then(|()| commit()).map_err(io)?;
            array.catalog.begin_replacing(library, directory);
            Ok::<_, ReplaceError>(())
        })?;
        self.enter_service();
        store.remove(&marker).map_err(io)?;
        // The old directory's label must be the older one.
        Ok(array.catalog.republish(array.stamp().format)?)
    }

    fn spare_marker_name(&self) -> String {
        format!("{}-for-{}", self.marker_name(), self.library)
    }

    /// The library of which the directory, as a spare, has finished some discs.
    pub fn begun_for(&self) -> Option<LibraryId> {
        let names = self.array.env.store.list(self.directory).ok()?;
        names.iter().find(|name| name.starts_with("disc-") && !name.ends_with(".partial"))?;
        let has_marker = |library: &LibraryId| {
            names.contains(&Self { library: *library, ..*self }.spare_marker_name())
        };
        self.array.geometry().libraries().iter().find(has_marker)
    }

    /// The offline sets of which the directory has a disc, while the library's own is lost.
    pub fn sets_to_restore(&self) -> Vec<Slot> {
        let Self { array, library, directory } = *self;
        let is_lacking =
            |set: Assembly| matches!(set.statuses.get(&library), Some(DiscStatus::Lost(_)));
        let mut slots = array.health.offline_sets();
        slots.retain(|slot| array.env.store.stat(&disc_path(directory, *slot)).is_ok());
        slots.retain(|slot| array.sets.assemble(*slot).is_ok_and(is_lacking));
        slots
    }

    /// Fails if the directory has finished discs, unless their library is back or is the one to be rebuilt,
    /// and no set is offline.
    pub fn check_spare_is_needless(&self) -> Result<(), ReplaceError> {
        let Array { membership, health, .. } = self.array;
        let is_needed = |library: &LibraryId| {
            *library != self.library && !membership.online().contains(*library)
                || membership.require_quorum().is_err()
                || !health.offline_sets().is_empty()
        };
        let precious = |library| ReplaceError::Precious(self.directory.to_owned(), library);
        self.begun_for().filter(is_needed).map(precious).map_or(Ok(()), Err)
    }

    /// Has the library be in a directory that it had before. What it has missed there is rebuilt.
    pub fn take_back(&self, commit: impl FnOnce() -> io::Result<()>) -> Result<(), ReplaceError> {
        let Self { array, library, directory } = *self;
        commit().map_err(|error| self.unusable(error))?;
        array.catalog.begin_replacing(library, directory);
        self.enter_service();
        Ok(())
    }

    /// Whether the directory has this library's label.
    pub fn holds_library(&self) -> bool {
        let label = self.array.membership.read_label(self.directory);
        label.is_ok_and(|label| label.body.library == Some(self.library))
    }

    /// Returns once it is known which of the library's discs are behind.
    fn enter_service(&self) {
        self.array.faults().clear_library(self.library);
        self.array.poll_now();
        while self.array.rebuilder.survey() {}
    }

    fn require_absence(&self) -> Result<(), ReplaceError> {
        let is_back = self.array.membership.online().contains(self.library);
        if is_back { Err(ReplaceError::Returned(self.library)) } else { Ok(()) }
    }

    fn make_disc(
        &self,
        slot: Slot,
        path: &Path,
        progress: Progress<'_>,
    ) -> Result<(), ReplaceError> {
        let Self { array, library, .. } = *self;
        let refused = |error| match error {
            DiscError::Io(error) => self.unusable(error),
            other => self.unusable(io::Error::other(other)),
        };
        let header = array.sets.write(slot, |set, _| {
            set.checkpoint_if_dirty()?;
            let header = array.sets.assemble(slot)?.header_for(library);
            Ok(header.ok_or(Error::DiscDropped(slot))?)
        })?;
        let file = array.env.store.create(path, header.file_bytes());
        let create = |file| Disc::create(file, array.stamp(), &header, array.env.counters.clone());
        let disc = file.map_err(DiscError::from).and_then(create).map_err(refused)?;
        let mut writer = disc.writer();
        walk(Row(0)..Row(header.geometry.rows), progress, |rest| {
            self.require_absence()?;
            let (end, batch) = array.sets.write(slot, |set, access| {
                set.solve_next(access, rest.clone(), header.converted)
            })?;
            if let Some(batch) = batch {
                let written = batch.record(library, &mut writer).map_err(refused)?;
                array.env.counters.blocks_rebuilt.add(written);
            }
            Ok::<_, ReplaceError>(end)
        })?;
        writer.sync_and_wait().map_err(|error| self.unusable(error))
    }
}
