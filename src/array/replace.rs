//! Putting a library in another directory: by rebuilding it there, or by copying one that works.

use std::io;
use std::path::{Path, PathBuf};

use super::Array;
use super::scrub::Scrub;
use crate::base::{Error, Libraries, LibraryId, Progress, Slot};
use crate::hardware::library::Relocation;
use crate::store;

/// Discs that are replaced during a copy are copied again, but not for ever.
const MAX_PASSES: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum ReplaceError {
    #[error("{0} is not empty. Name an empty directory with --path")]
    Occupied(PathBuf),
    #[error("{0} is the directory of library {1}")]
    Taken(PathBuf, LibraryId),
    #[error(
        "the spare {0} has discs of library {1} that may be their last copies. Bring back what is \
         missing, or see what `railyard salvage` would keep"
    )]
    Precious(PathBuf, LibraryId),
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
    #[error(
        "the other libraries are not enough to rebuild library {0} from. Bring the missing ones back first"
    )]
    Needed(LibraryId),
    #[error("library {0} is being moved already")]
    Busy(LibraryId),
    #[error("cannot copy library {0} to {1}: {2}. It stays where it was")]
    Copy(LibraryId, PathBuf, io::Error),
    #[error("library {0} failed while it was being copied. Run the command again to rebuild it")]
    Failed(LibraryId),
    #[error(
        "part of disc {0}.{1} cannot be read, and parity cannot stand in for it now. Library {0} stays where it was. Bring back what `railyard status` shows as missing, and try again"
    )]
    Unreadable(LibraryId, Slot),
    #[error("library {0} is back in service")]
    Returned(LibraryId),
    #[error(transparent)]
    Array(#[from] Error),
}

/// One library, and the directory that it is to have.
pub struct Replacement<'a> {
    pub(super) array: &'a Array,
    pub(super) library: LibraryId,
    pub(super) directory: &'a Path,
}

impl<'a> Replacement<'a> {
    pub fn new(array: &'a Array, library: LibraryId, directory: &'a Path) -> Self {
        Self { array, library, directory }
    }

    pub(super) fn unusable(&self, error: io::Error) -> ReplaceError {
        ReplaceError::Io(self.directory.to_owned(), error)
    }

    /// Makes the directory the library, whether or not the others can rebuild it. It is blank, but for
    /// the discs that a spare has finished. `commit` records the new directory.
    pub fn install(&self, commit: impl FnOnce() -> io::Result<()>) -> Result<(), ReplaceError> {
        self.take_place(commit)?;
        self.array.faults().clear_library(self.library);
        self.remove_unfinished(|name| name.ends_with(".partial")).map_err(|it| self.unusable(it))
    }

    fn take_place(&self, commit: impl FnOnce() -> io::Result<()>) -> Result<(), ReplaceError> {
        let Self { array, library, directory } = *self;
        // Without a label the directory is free for another attempt.
        let withdraw = |_: &io::Error| _ = array.env.store.remove(&directory.join("label"));
        let labelled = array.catalog.label_as(library, directory);
        labelled.and_then(|()| commit().inspect_err(withdraw)).map_err(|it| self.unusable(it))?;
        array.catalog.begin_replacing(library, directory);
        Ok(())
    }

    /// Checks that the library can be rebuilt in the directory.
    pub fn check(&self) -> Result<(), ReplaceError> {
        let Self { array, library, .. } = *self;
        let Array { membership, catalog, health, rebuilder, .. } = array;
        array.poll_now();
        while rebuilder.survey() {}
        let others = membership.online() - Libraries::only(library);
        // A set that is offline already does not keep the others from their parity.
        let depends_on_it =
            |slot| health.current(slot).contains(library) && !health.can_spare(library, slot);
        if others.len() < array.geometry().data().len()
            || catalog.written().into_iter().any(depends_on_it)
        {
            return Err(ReplaceError::Needed(library));
        }
        self.claim_directory()
    }

    /// Makes a checked directory a new, blank library. The rebuilder does the rest.
    pub fn begin_rebuild(
        &self,
        commit: impl FnOnce() -> io::Result<()>,
    ) -> Result<(), ReplaceError> {
        let Array { catalog, health, .. } = self.array;
        self.take_place(commit)?;
        let mut rebuildable = catalog.written();
        rebuildable.retain(|slot| !health.is_offline(*slot));
        let stale = catalog.amend(|entries| {
            for slot in rebuildable {
                entries.entry(slot).or_default().stale.insert(self.library);
            }
        });
        // Only now, or a poll could take the blank library for a current one.
        self.array.faults().clear_library(self.library);
        self.array.poll_now();
        Ok(stale?)
    }

    /// Copies a library that is in service to `directory`, and then serves from there. Until then
    /// the old one takes every write, so the array is as well protected as before.
    ///
    /// `commit` records the new directory. It is called once the copy is whole and synced.
    pub fn relocate(
        &self,
        progress: Progress<'_>,
        commit: impl FnOnce() -> io::Result<()>,
    ) -> Result<(), ReplaceError> {
        let Self { array, library, directory } = *self;
        let Array { env, membership, catalog, health, sets, .. } = array;
        let (store, driver) = (&*env.store, membership.driver(library));
        let io = |error| self.unusable(error);
        let relocation = driver.library.relocate(directory).ok_or(ReplaceError::Busy(library))?;
        let marker = self.begin_unfinished(self.marker_name())?;

        let mut commit = Some(commit);
        let mut switch = || {
            let exposed = |slot| relocation.has_gaps(slot) && !health.can_spare(library, slot);
            let pending =
                |slot| relocation.remaining(slot).map(|rest| rest.is_some() || exposed(slot));
            let pending =
                array.geometry().all_slots().map(pending).collect::<io::Result<Vec<_>>>()?;
            if pending.contains(&true) || !driver.is_online() {
                return Ok(false);
            }
            relocation.sync()?;
            catalog.label_as(library, directory)?;
            commit.take().map_or(Ok(()), |commit| commit())?;
            driver.library.set_directory(directory.to_owned());
            Ok(true)
        };
        let mut passes = || {
            for _ in 0..MAX_PASSES {
                self.copy_discs(&relocation, progress)?;
                if sets.quiesce(&mut switch).map_err(io)? {
                    return Ok(());
                }
            }
            Err(ReplaceError::Failed(library))
        };
        let outcome = passes();
        drop(relocation);
        // Once `commit` has been tried, the settings may name the new directory.
        if outcome.is_err() && commit.is_some() {
            let _ = self.clear_unfinished_copy();
        }
        outcome?;
        store.remove(&marker).map_err(io)?;
        env.faults.clear_library(library);
        membership.note_change();
        // The old directory's label must be the older one.
        Ok(catalog.republish(env.stamp().format)?)
    }

    fn copy_discs(
        &self,
        relocation: &Relocation<'_>,
        progress: Progress<'_>,
    ) -> Result<(), ReplaceError> {
        let Self { array, library, directory } = *self;
        let io = |error| ReplaceError::Copy(library, directory.to_owned(), error);
        let is_online = || array.membership.driver(library).is_online();
        let written = array.catalog.written();
        for slot in array.geometry().all_slots() {
            let progress = progress.part(written.partition_point(|it| *it < slot), written.len());
            let go_on = |share| {
                progress.reach(share)?;
                if is_online() { Ok(()) } else { Err(ReplaceError::Failed(library)) }
            };
            // The scrub repairs what it can, and a passing error is gone by the second attempt.
            for last_attempt in [false, true] {
                while let Some(rest) = relocation.remaining(slot).map_err(io)? {
                    go_on(rest.start as f64 / rest.end as f64)?;
                    array.sets.holding_writer(slot, || relocation.step(slot)).map_err(io)?;
                }
                if !relocation.has_gaps(slot) || array.catalog.entry(slot).is_none() {
                    break;
                }
                let mut scrub = Scrub::new(array);
                let scrubbed = scrub.set(slot, Progress::new(&|_| go_on(1.0).is_ok()));
                go_on(1.0)?;
                scrubbed?;
                let covered = scrub.has_settled_all() && array.health.can_spare(library, slot);
                match (last_attempt, covered) {
                    (false, _) => relocation.start_over(slot),
                    (true, true) => {}
                    (true, false) => return Err(ReplaceError::Unreadable(library, slot)),
                }
            }
        }
        relocation.sync().map_err(io)
    }

    /// Checks that the directory is free for the library, and clears what an unfinished copy left.
    pub fn claim_directory(&self) -> Result<(), ReplaceError> {
        let Self { array, library, directory } = *self;
        let owners = array.geometry().libraries().iter().zip(array.membership.directories());
        match owners.filter(|(_, path)| path == directory).map(|(owner, _)| owner).next() {
            Some(owner) if owner != library => {
                return Err(ReplaceError::Taken(directory.to_owned(), owner));
            }
            Some(_) => {}
            None => {
                self.check_spare_is_needless()?;
                self.clear_unfinished_copy().map_err(|it| self.unusable(it))?
            }
        }
        match store::is_vacant(&*array.env.store, directory).map_err(|it| self.unusable(it))? {
            true => Ok(()),
            false => Err(ReplaceError::Occupied(directory.to_owned())),
        }
    }

    /// Claims the directory, and gives it a marker of this name. Returns the marker's path.
    pub(super) fn begin_unfinished(&self, name: String) -> Result<PathBuf, ReplaceError> {
        let (store, marker) = (&*self.array.env.store, self.directory.join(name));
        self.claim_directory()?;
        let made = store.create_directory(self.directory).and_then(|()| store.create(&marker, 0));
        made.and_then(|_| store.sync_directory(self.directory)).map_err(|it| self.unusable(it))?;
        Ok(marker)
    }

    /// The file that marks a directory as holding a copy that is not whole.
    pub(super) fn marker_name(&self) -> String {
        format!("unfinished-copy-{:032x}", self.array.id().0)
    }

    /// Whether the directory holds a copy of this array's that is not whole.
    pub fn is_unfinished(&self) -> bool {
        let names = self.array.env.store.list(self.directory).unwrap_or_default();
        names.iter().any(|name| name.starts_with(&self.marker_name()))
    }

    fn clear_unfinished_copy(&self) -> io::Result<()> {
        self.remove_unfinished(|name| name.starts_with("disc-") || name == "label")
    }

    /// Removes some files of a copy that is not whole, and then its marker.
    fn remove_unfinished(&self, is_unwanted: impl Fn(&str) -> bool) -> io::Result<()> {
        let (store, directory) = (&*self.array.env.store, self.directory);
        let names = store::if_present(store.list(directory))?.unwrap_or_default();
        let Some(marker) = names.iter().find(|it| it.starts_with(&self.marker_name())) else {
            return Ok(());
        };
        let unwanted = names.iter().filter(|name| is_unwanted(name));
        unwanted
            .chain([marker])
            .try_for_each(|name| store::if_present(store.remove(&directory.join(name))).map(drop))
    }
}
