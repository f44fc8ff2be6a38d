//! Keeping a current file in each of staging's directories.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tracing::{info, warn};

use super::Staging;
use super::error::StagingError;
use super::file::StagingFile;
use super::journal::Journal;
use super::registration::{Registrar, Update};
use super::table::Table;
use crate::base::Result;
use crate::base::index::Index;

/// The files are looked at in every so many calls to `maintain`.
pub const WATCH_TICKS: u64 = 16;
/// A directory that is there but has failed is tried less often, since that holds writes up.
const RETRY_TICKS: u64 = 512;
/// Longer than a write holds the journal, unless its disk hangs.
const JOURNAL_PATIENCE: Duration = Duration::from_secs(1);

impl Staging {
    /// Puts a current file in each wanted directory that is `worth_trying`, and lets any others go.
    /// Says whether all that it tried worked.
    pub(super) fn refresh_copies(
        &self,
        journal: &mut Journal,
        worth_trying: impl Fn(&Path) -> bool,
    ) -> Result<bool> {
        let env = self.array.env();
        let before = self.mirror.files();
        let paths = self.wanted.iter().flat_map(|wanted| self.paths_of(wanted)).collect::<Vec<_>>();
        let mut files = Vec::<Arc<StagingFile>>::new();
        let mut failure = None;
        for path in &paths {
            let current = before.iter().find(|file| file.path == *path);
            // A file that cannot be looked at is given up only for one that can.
            let is_there = |file: &&Arc<StagingFile>| file.is_in_place().unwrap_or(false);
            let none_is_there = || !before.iter().any(|file| is_there(&file));
            let in_place =
                current.filter(|file| file.is_in_place().unwrap_or_else(|_| none_is_there()));
            // Filling a second name for a file would remove the file.
            let id = env.store.stat(path).ok().map(|stat| stat.id);
            let mut others = files.iter().chain(before.iter().filter(|_| in_place.is_none()));
            let same =
                others.find(|file| Some(file.id()) == id && file.path != *path && is_there(file));
            let file = match (same, in_place) {
                (Some(other), _) => Err(StagingError::Same(path.clone(), other.path.clone())),
                (None, Some(file)) => Ok(file.clone()),
                (None, None) => {
                    if current.is_some() {
                        self.mirror
                            .note_problem(path.clone(), &StagingError::Replaced(path.clone()));
                    }
                    if !worth_trying(path) {
                        continue;
                    }
                    let resynced = self.resync_copy(path, &journal.registrar);
                    resynced.map(Arc::new).map_err(|error| StagingError::Io(path.clone(), error))
                }
            };
            match file {
                Ok(file) => files.push(file),
                Err(error) => {
                    self.mirror.note_problem(path.clone(), &error);
                    failure = Some(error);
                }
            }
        }
        if files.is_empty() {
            return Err(failure.unwrap_or(StagingError::NoFiles).into());
        }
        if !files.iter().map(Arc::as_ptr).eq(before.iter().map(Arc::as_ptr)) {
            self.mirror.set_files(files);
            journal.in_step = false;
        }
        let moved: Vec<_> = before.iter().filter(|file| !paths.contains(&file.path)).collect();
        if !moved.is_empty() {
            journal.prepare(&self.table)?;
            // An old path and a new one may lead to the same place.
            let kept = self.mirror.files();
            let left = moved.iter().filter(|file| {
                file.is_in_place().unwrap_or(false)
                    && kept.iter().all(|other| other.id() != file.id())
            });
            left.for_each(|file| _ = env.store.remove(&file.path));
        }
        self.mirror.keep_problems_of(&paths);
        Ok(failure.is_none())
    }

    /// The directories that hold a current file.
    pub fn directories_in_use(&self) -> Vec<PathBuf> {
        self.mirror.files().iter().filter_map(|file| Some(file.path.parent()?.to_owned())).collect()
    }

    /// Writes the registration again, for a library that has a new directory.
    pub fn spread_registration(&self) -> Result<()> {
        let registrar = &mut self.journal.lock().registrar;
        Ok(registrar.write(registrar.record.clone())?)
    }

    /// Raises the registration's floor to what the files have now, and tells them of its turn. So whichever
    /// is put back from an earlier copy, the other refuses it. Writes go on meanwhile.
    pub fn record_progress(&self) {
        let journal = || self.journal.try_lock_for(JOURNAL_PATIENCE);
        let update = journal().and_then(|mut journal| journal.progress());
        if let Some(Ok(written)) = update.map(Update::write)
            && let Some(mut journal) = journal()
        {
            journal.note_progress(&written);
        }
    }

    /// Gives a file every staged block. It says nothing of them until the next epoch begins.
    fn resync_copy(&self, path: &Path, registrar: &Registrar) -> io::Result<StagingFile> {
        let env = self.array.env();
        let areas = self.table.lock().areas;
        // A file that is there is kept, since it may have a block that the others have lost.
        let file = match StagingFile::open(env, path, areas) {
            Ok((file, held)) if !registrar.has_diverged_from(&held) => file,
            Err(StagingError::Io(_, error)) if error.kind() != io::ErrorKind::NotFound => {
                return Err(error);
            }
            _ => StagingFile::create(env, path, areas)?,
        };
        let needs = self.table.lock().needs(0);
        file.reserve(needs)?;
        let staged: Vec<_> = self.table.lock().within(Index::ALL).collect();
        let copied = self.mirror.fill(&file, &staged)?;
        if copied > 0 {
            info!("copied {copied} staged blocks to {}", path.display());
        }
        file.sync().map(|()| file)
    }

    /// Notices a file that has gone, and takes back a directory that has returned.
    pub(super) fn watch_files(&self) -> Result<()> {
        let mut ticks = self.ticks_to_watch.lock();
        if let Some(left) = ticks.checked_sub(1) {
            *ticks = left;
            return Ok(());
        }
        let store = &self.array.env().store;
        let listable = |path: &Path| path.parent().is_some_and(|at| store.list(at).is_ok());
        let mut journal = self.journal.lock();
        let gathered = self.refresh_copies(&mut journal, listable);
        *ticks = if matches!(gathered, Ok(true)) { WATCH_TICKS } else { RETRY_TICKS };
        gathered?;
        journal.prepare(&self.table)
    }

    /// Renames a file that is left from another staging, unless it is known to hold nothing dirty.
    /// With `was_emptied`, the registration has said that of it.
    pub(super) fn set_aside(&self, path: &Path, was_emptied: bool) -> io::Result<()> {
        let env = self.array.env();
        let areas = self.table.lock().areas;
        let Ok(stat) = env.store.stat(path) else { return Ok(()) };
        let table = || {
            let (_, contents) = StagingFile::open(env, path, areas).ok()?;
            let bounds = (areas, self.policy, self.inner.blocks());
            Table::replay(bounds, contents.checkpoint, &contents.changes)
        };
        if self.mirror.files().iter().any(|file| file.id() == stat.id)
            || table().is_some_and(|table| table.dirty_blocks() == 0)
        {
            return Ok(());
        }
        let mut names = (1..u32::MAX).map(|n| path.with_added_extension(format!("abandoned-{n}")));
        let aside = names.find(|name| env.store.stat(name).is_err());
        let aside = aside.ok_or(io::ErrorKind::AlreadyExists)?;
        env.store.rename(path, &aside)?;
        let what = match was_emptied {
            true => "cannot be used, but the discs have all that it held",
            false => {
                "is from a staging that was given up, and may hold writes that the drive lacks"
            }
        };
        warn!("{} {what}. It is kept as {}, which can be deleted", path.display(), aside.display());
        Ok(())
    }
}
