//! Keeping a current file in each of staging's directories.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::info;

use super::StagingShape;
use super::error::StagingError;
use super::file::{StagingFile, path_in};
use super::journal::Journal;
use super::registration::Registrar;
use super::staged::StagedBlocks;
use crate::base::Result;
use crate::base::index::Index;

/// The files are looked at in every so many calls to `maintain`.
const WATCH_TICKS: u64 = 16;
/// A directory that is there but has failed is tried less often, since that holds writes up.
const RETRY_TICKS: u64 = 512;

pub struct CopyKeeper {
    staged: Arc<StagedBlocks>,
    /// What the settings ask for. The start gets there from whatever was in use before.
    wanted: Option<StagingShape>,
    /// The calls to `maintain` that are left until the files are looked at again.
    ticks_to_watch: Mutex<u64>,
}

impl CopyKeeper {
    pub(super) fn new(staged: Arc<StagedBlocks>, wanted: Option<StagingShape>) -> Self {
        Self { staged, wanted, ticks_to_watch: WATCH_TICKS.into() }
    }

    /// None if staging is turned off.
    pub fn wanted(&self) -> Option<&StagingShape> {
        self.wanted.as_ref()
    }

    pub(super) fn paths_of(&self, shape: &StagingShape) -> Vec<PathBuf> {
        shape.paths.iter().map(|directory| path_in(directory, self.staged.array().id())).collect()
    }

    /// The staging that the registration names, whatever the settings ask for.
    pub fn last_shape(&self) -> Option<StagingShape> {
        self.staged.journal().registrar.shape()
    }

    /// Whether a directory has a file of this array's staging, current or not.
    pub fn has_file_in(&self, directory: &Path) -> bool {
        let env = self.staged.array().env();
        env.store.stat(&path_in(directory, env.array)).is_ok()
    }

    /// Whether the next start would find every dirty block.
    pub fn can_be_found_again(&self) -> bool {
        let is_clean = self.staged.table().dirty_blocks() == 0;
        is_clean
            || self.staged.mirror().files().iter().any(|file| file.is_in_place().unwrap_or(false))
    }

    /// Whether blocks are dirty, and every file is known to have been removed. They must then migrate
    /// while those are still open.
    pub(super) fn is_orphaned(&self) -> bool {
        let is_gone = |file: &Arc<StagingFile>| matches!(file.is_in_place(), Ok(false));
        let is_dirty = self.staged.table().dirty_blocks() > 0;
        is_dirty && self.staged.mirror().files().iter().all(is_gone)
    }

    /// Puts a current file in each wanted directory that is `worth_trying`, and lets any others go.
    /// Says whether all that it tried worked.
    pub(super) fn refresh(
        &self,
        journal: &mut Journal,
        worth_trying: impl Fn(&Path) -> bool,
    ) -> Result<bool> {
        let env = self.staged.array().env();
        let before = self.staged.mirror().files();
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
                        self.staged
                            .mirror()
                            .note_problem(path, &StagingError::Replaced(path.clone()));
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
                    self.staged.mirror().note_problem(path, &error);
                    failure = Some(error);
                }
            }
        }
        if files.is_empty() {
            return Err(failure.unwrap_or(StagingError::NoFiles).into());
        }
        if !files.iter().map(Arc::as_ptr).eq(before.iter().map(Arc::as_ptr)) {
            self.staged.mirror().set_files(files);
            journal.in_step = false;
        }
        let moved: Vec<_> = before.iter().filter(|file| !paths.contains(&file.path)).collect();
        if !moved.is_empty() {
            journal.prepare()?;
            // An old path and a new one may lead to the same place.
            let kept = self.staged.mirror().files();
            let left = moved.iter().filter(|file| {
                file.is_in_place().unwrap_or(false)
                    && kept.iter().all(|other| other.id() != file.id())
            });
            left.for_each(|file| _ = env.store.remove(&file.path));
        }
        self.staged.mirror().keep_problems_of(&paths);
        Ok(failure.is_none())
    }

    /// The directories that hold a current file.
    pub fn directories_in_use(&self) -> Vec<PathBuf> {
        self.staged
            .mirror()
            .files()
            .iter()
            .filter_map(|file| Some(file.path.parent()?.to_owned()))
            .collect()
    }

    /// Gives a file every staged block. It says nothing of them until the next epoch begins.
    fn resync_copy(&self, path: &Path, registrar: &Registrar) -> io::Result<StagingFile> {
        let env = self.staged.array().env();
        let areas = self.staged.table().areas;
        // A file that is there is kept, since it may have a block that the others have lost.
        let file = match StagingFile::open(env, path, areas) {
            Ok((file, held)) if !registrar.has_diverged_from(&held) => file,
            Err(StagingError::Io(_, error)) if error.kind() != io::ErrorKind::NotFound => {
                return Err(error);
            }
            _ => StagingFile::create(env, path, areas)?,
        };
        let needs = self.staged.table().needs(0);
        file.reserve(needs)?;
        let staged: Vec<_> = self.staged.table().within(Index::ALL).collect();
        let copied = self.staged.mirror().fill(&file, &staged)?;
        if copied > 0 {
            info!("copied {copied} staged blocks to {}", path.display());
        }
        file.sync().map(|()| file)
    }

    /// Notices a file that has gone, and takes back a directory that has returned.
    pub(super) fn watch(&self) -> Result<()> {
        let mut ticks = self.ticks_to_watch.lock();
        if let Some(left) = ticks.checked_sub(1) {
            *ticks = left;
            return Ok(());
        }
        let store = &self.staged.array().env().store;
        let listable = |path: &Path| path.parent().is_some_and(|at| store.list(at).is_ok());
        let mut journal = self.staged.journal();
        let gathered = self.refresh(&mut journal, listable);
        *ticks = if matches!(gathered, Ok(true)) { WATCH_TICKS } else { RETRY_TICKS };
        gathered?;
        journal.prepare()
    }
}
