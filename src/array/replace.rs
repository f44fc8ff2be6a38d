//! Putting a library in another directory: by rebuilding it there, or by copying one that works.

use std::io;
use std::path::{Path, PathBuf};

use super::Array;
use crate::base::{Error, Libraries, LibraryId, Row, Slot};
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
    #[error(transparent)]
    Array(#[from] Error),
}

impl Array {
    /// Checks that `library` can be rebuilt in `directory`.
    pub fn check_replacement(
        &self,
        library: LibraryId,
        directory: &Path,
    ) -> Result<(), ReplaceError> {
        let others = self.geometry().libraries() - Libraries::only(library);
        self.poll_now();
        while self.survey() {}
        let enough = |libraries: Libraries| (libraries & others).len() >= self.raid.code.data.len();
        // A set that is offline already does not keep the others from their parity.
        let depends_on_it =
            |slot| self.current(slot).contains(library) && !enough(self.current(slot));
        if !enough(self.raid.online()) || self.written().into_iter().any(depends_on_it) {
            return Err(ReplaceError::Needed(library));
        }
        self.claim_directory(library, directory)
    }

    /// Makes a checked directory a new, blank `library`. The rebuild follows through `maintain`.
    pub fn replace(&self, library: LibraryId, directory: &Path) -> Result<(), ReplaceError> {
        self.raid
            .install(library, directory)
            .map_err(|error| ReplaceError::Io(directory.to_owned(), error))?;
        let mut rebuildable = self.written();
        rebuildable.retain(|slot| self.current(*slot).len() >= self.raid.code.data.len());
        let stale = self.raid.amend(|catalog| {
            rebuildable
                .iter()
                .for_each(|slot| catalog.entry(*slot).or_default().stale.insert(library));
        });
        self.env().faults.clear_library(library);
        self.poll_now();
        Ok(stale?)
    }

    /// Copies a library that is in service to `directory`, and then serves from there. Until then
    /// the old one takes every write, so the array is as well protected as before.
    ///
    /// `commit` records the new directory. It is called once the copy is whole and synced.
    pub fn relocate(
        &self,
        library: LibraryId,
        directory: &Path,
        progress: &mut dyn FnMut(f64) -> bool,
        commit: impl FnOnce() -> io::Result<()>,
    ) -> Result<(), ReplaceError> {
        let store = &*self.env().store;
        let driver = self.raid.driver(library);
        let io = |error| ReplaceError::Io(directory.to_owned(), error);
        let relocation = driver.library.relocate(directory).ok_or(ReplaceError::Busy(library))?;
        self.claim_directory(library, directory)?;
        let marker = directory.join(self.marker_name());
        store.create_directory(directory).map_err(io)?;
        store.create(&marker, 0).and_then(|_| store.sync_directory(directory)).map_err(io)?;

        let mut commit = Some(commit);
        let mut switch = || {
            let exposed = |slot| relocation.has_gaps(slot) && !self.can_spare(library, slot);
            let pending =
                |slot| relocation.remaining(slot).map(|rest| rest.is_some() || exposed(slot));
            let pending =
                self.geometry().all_slots().map(pending).collect::<io::Result<Vec<_>>>()?;
            if pending.contains(&true) || !driver.is_online() {
                return Ok(false);
            }
            relocation.sync()?;
            self.raid.label_as(library, directory)?;
            commit.take().map_or(Ok(()), |commit| commit())?;
            driver.library.set_directory(directory.to_owned());
            Ok(true)
        };
        let mut passes = || {
            for _ in 0..MAX_PASSES {
                self.copy_discs(library, &relocation, directory, progress)?;
                if self.sets.quiesce(&mut switch).map_err(io)? {
                    return Ok(());
                }
            }
            Err(ReplaceError::Failed(library))
        };
        let outcome = passes();
        drop(relocation);
        // Once `commit` has been tried, the settings may name the new directory.
        if outcome.is_err() && commit.is_some() {
            let _ = self.clear_unfinished_copy(directory);
        }
        outcome?;
        store.remove(&marker).map_err(io)?;
        self.env().faults.clear_library(library);
        self.raid.note_change();
        // The old directory's label must be the older one.
        Ok(self.raid.republish(self.env().stamp().format)?)
    }

    fn copy_discs(
        &self,
        library: LibraryId,
        relocation: &Relocation<'_>,
        directory: &Path,
        progress: &mut dyn FnMut(f64) -> bool,
    ) -> Result<(), ReplaceError> {
        let io = |error| ReplaceError::Copy(library, directory.to_owned(), error);
        let written = self.written();
        for slot in self.geometry().all_slots() {
            let sets_done = written.partition_point(|earlier| *earlier < slot) as f64;
            let mut go_on = |share: f64| match progress(
                ((sets_done + share) / written.len().max(1) as f64).min(1.0),
            ) {
                false => Err(Error::Stopping.into()),
                true if self.raid.driver(library).is_online() => Ok(()),
                true => Err(ReplaceError::Failed(library)),
            };
            // The scrub repairs what it can, and a passing error is gone by the second attempt.
            for last_attempt in [false, true] {
                while let Some(rest) = relocation.remaining(slot).map_err(io)? {
                    go_on(rest.start as f64 / rest.end as f64)?;
                    self.sets.holding_writer(slot, || relocation.step(slot)).map_err(io)?;
                }
                if !relocation.has_gaps(slot) || self.raid.entry(slot).is_none() {
                    break;
                }
                let covered =
                    self.scrub_until_settled(slot, || go_on(1.0))? && self.can_spare(library, slot);
                match (last_attempt, covered) {
                    (false, _) => relocation.start_over(slot),
                    (true, true) => {}
                    (true, false) => return Err(ReplaceError::Unreadable(library, slot)),
                }
            }
        }
        relocation.sync().map_err(io)
    }

    /// Says whether every row is now either sound or given up.
    fn scrub_until_settled(
        &self,
        slot: Slot,
        mut go_on: impl FnMut() -> Result<(), ReplaceError>,
    ) -> Result<bool, ReplaceError> {
        let mut rows = Row(0)..Row(self.geometry().rows);
        let mut settled = true;
        while !rows.is_empty() {
            go_on()?;
            let findings;
            (rows.start, findings) = self.scrub_next(slot, rows.clone())?;
            settled &= findings.withheld.is_empty();
        }
        Ok(settled)
    }

    /// Whether the other discs of a set can stand in for that of `library`.
    fn can_spare(&self, library: LibraryId, slot: Slot) -> bool {
        (self.current(slot) - Libraries::only(library)).len() >= self.raid.code.data.len()
    }

    /// Checks that `directory` is free for `library`, and clears what an unfinished copy left
    /// there.
    pub fn claim_directory(
        &self,
        library: LibraryId,
        directory: &Path,
    ) -> Result<(), ReplaceError> {
        let io = |error| ReplaceError::Io(directory.to_owned(), error);
        let holds = |at: &LibraryId| self.raid.driver(*at).library.directory() == directory;
        match self.geometry().libraries().iter().find(holds) {
            Some(owner) if owner != library => {
                return Err(ReplaceError::Taken(directory.to_owned(), owner));
            }
            Some(_) => {}
            None => self.clear_unfinished_copy(directory).map_err(io)?,
        }
        if store::is_vacant(&*self.env().store, directory).map_err(io)? {
            Ok(())
        } else {
            Err(ReplaceError::Occupied(directory.to_owned()))
        }
    }

    /// The file that marks a directory as holding a copy that is not whole.
    fn marker_name(&self) -> String {
        format!("unfinished-copy-{:032x}", self.env().array.0)
    }

    fn clear_unfinished_copy(&self, directory: &Path) -> io::Result<()> {
        let store = &*self.env().store;
        let marker = self.marker_name();
        let names = store::if_present(store.list(directory))?.unwrap_or_default();
        if !names.contains(&marker) {
            return Ok(());
        }
        let ours = names.iter().filter(|name| name.starts_with("disc-") || *name == "label");
        ours.chain([&marker])
            .try_for_each(|name| store::if_present(store.remove(&directory.join(name))).map(drop))
    }
}
