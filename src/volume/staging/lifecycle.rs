//! Finding staging, and starting and stopping it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::copies::WATCH_TICKS;
use super::disc_index::DiscIndex;
use super::error::StagingError;
use super::file::{FileAreas, StagingFile, path_in};
use super::journal::Journal;
use super::mirror::Mirror;
use super::record::RecordId;
use super::registration::{Directories, Registrar};
use super::table::Table;
use super::{Staging, StagingPolicy, StagingShape};
use crate::array::{Array, Claimant};
use crate::base::{Error, Progress, Result, Size, bytes_in};
use crate::volume::LayoutAdmin;

/// Puts a registration that gives staging up ahead of any that was left out.
const ABANDON_LEAP: u32 = 1 << 10;

pub enum Lifecycle {
    Found,
    Lost {
        array: PathBuf,
        why: String,
    },
    Running,
    /// Emptied and removed, because the settings have none.
    Off,
}

impl Staging {
    /// Writes nothing. Returns none if no staging is wanted, and none is left from before.
    pub fn open(
        inner: Arc<dyn LayoutAdmin>,
        array: Arc<Array>,
        places: Directories,
        wanted: Option<StagingShape>,
        policy: StagingPolicy,
    ) -> Result<Option<Self>> {
        let registrar = Registrar::read(array.clone(), places)?;
        let mirror = Arc::new(Mirror::default());
        if wanted.is_none() && registrar.shape().is_none() {
            return Ok(None);
        }
        let staging = Self {
            journal: Journal::new(array.env().clone(), mirror.clone(), registrar).into(),
            table: Table::new(FileAreas::new(0), policy, DiscIndex::default()).into(),
            inner,
            array,
            policy,
            wanted,
            mirror,
            migrating: Mutex::default(),
            lifecycle: Lifecycle::Found.into(),
            ticks_to_watch: WATCH_TICKS.into(),
            recalled_blocks: Default::default(),
            migrated_blocks: Default::default(),
        };
        *staging.lifecycle.lock() = staging.find()?;
        Ok(Some(staging))
    }

    /// Loads the newest file, from where staging was or from where it is now said to be.
    fn find(&self) -> Result<Lifecycle> {
        let journal = self.journal.lock();
        let registrar = &journal.registrar;
        let env = self.array.env();
        let Some(former) = &journal.shape else { return Ok(Lifecycle::Found) };
        let mut paths = self.paths_of(former);
        paths.extend(self.wanted.iter().flat_map(|wanted| self.paths_of(wanted)));
        paths.sort();
        paths.dedup();
        // A copy of an array that has been given paths of its own must not take the original's
        // file.
        let claimant = Claimant {
            store: &*env.store,
            array: env.array,
            controller: &registrar.places.controller,
        };
        paths
            .retain(|path| path.parent().is_none_or(|directory| claimant.check(directory).is_ok()));

        let bounds = (FileAreas::new(former.blocks), self.policy, self.inner.blocks());
        let mut found: Vec<(RecordId, StagingFile, Table)> = Vec::new();
        for path in paths {
            match StagingFile::open(env, &path, bounds.0) {
                Ok((_, contents)) if registrar.has_diverged_from(&contents) => {
                    return Err(StagingError::Ahead(path).into());
                }
                Ok((file, contents)) => {
                    let table = Table::replay(bounds, contents.checkpoint, &contents.changes);
                    found.extend(table.map(|table| (contents.sequence, file, table)));
                }
                Err(error) if error.is_newer_format() => return Err(error.into()),
                Err(error) => self.mirror.note_problem(path, &error),
            }
        }
        let newest = found.iter().map(|(sequence, ..)| *sequence).max();
        let newest = newest.filter(|newest| *newest >= registrar.record.floor);
        let mut current = Vec::new();
        for (sequence, file, table) in found {
            if Some(sequence) == newest {
                *self.table.lock() = table;
                current.push(Arc::new(file));
            } else {
                self.mirror
                    .note_problem(file.path.clone(), &StagingError::Behind(file.path.clone()));
            }
        }
        self.mirror.set_files(current);
        Ok(if newest.is_none() && registrar.record.dirty {
            let why = self.mirror.problem().unwrap_or_else(|| "its files are damaged".to_owned());
            Lifecycle::Lost { array: registrar.places.array.clone(), why }
        } else {
            Lifecycle::Found
        })
    }

    pub(super) fn paths_of(&self, shape: &StagingShape) -> Vec<PathBuf> {
        shape.paths.iter().map(|directory| path_in(directory, self.array.id())).collect()
    }

    /// The staging that the registration names, whatever the settings ask for.
    pub fn last_shape(&self) -> Option<StagingShape> {
        self.journal.lock().registrar.shape()
    }

    /// Whether a directory has a file of this array's staging, current or not.
    pub fn has_file_in(&self, directory: &Path) -> bool {
        let env = self.array.env();
        env.store.stat(&path_in(directory, env.array)).is_ok()
    }

    /// Whether the next start would find every dirty block.
    pub fn can_be_found_again(&self) -> bool {
        let is_clean = self.table.lock().dirty_blocks() == 0;
        is_clean || self.mirror.files().iter().any(|file| file.is_in_place().unwrap_or(false))
    }

    pub fn is_on(&self) -> bool {
        self.wanted.is_some()
    }

    pub fn is_lost(&self) -> bool {
        matches!(*self.lifecycle.lock(), Lifecycle::Lost { .. })
    }

    /// What an operator should see to.
    pub fn problem(&self) -> Option<String> {
        // The start holds the lock for as long as it takes.
        match self.lifecycle.try_lock().as_deref() {
            Some(Lifecycle::Lost { array, why }) => {
                Some(StagingError::Lost { array: array.clone(), why: why.clone() }.to_string())
            }
            _ => self.mirror.problem().map(|problem| format!("staging lacks a copy: {problem}")),
        }
    }

    /// Gives up what a lost staging held, for good: no file of it is ever believed again.
    pub fn abandon(&self) -> Result<()> {
        let mut lifecycle = self.lifecycle.lock();
        if !matches!(*lifecycle, Lifecycle::Lost { .. }) {
            return Err(StagingError::NotLost.into());
        }
        self.retire(ABANDON_LEAP)?;
        *lifecycle = Lifecycle::Found;
        Ok(())
    }

    /// Has the registration say that there is no staging.
    fn retire(&self, leap: u32) -> Result<()> {
        let mut journal = self.journal.lock();
        let mut record = journal.registrar.with_shape(None);
        record.turn = record.turn.saturating_add(leap.into());
        record.epoch = record.epoch.saturating_add(leap);
        record.dirty = false;
        journal.registrar.write(record)?;
        journal.shape = None;
        journal.in_step = false;
        self.mirror.files().iter().for_each(|file| _ = self.array.env().store.remove(&file.path));
        self.mirror.set_files(Vec::new());
        Ok(())
    }

    pub(super) fn begin(&self) -> Result<()> {
        let mut lifecycle = self.lifecycle.lock();
        match &*lifecycle {
            Lifecycle::Found => {}
            Lifecycle::Lost { array, why } => {
                return Err(StagingError::Lost { array: array.clone(), why: why.clone() }.into());
            }
            Lifecycle::Running | Lifecycle::Off => return Ok(()),
        }
        let former = self.journal.lock().shape.clone();
        let former_paths: Vec<_> = former.iter().flat_map(|shape| self.paths_of(shape)).collect();
        let former = former.map(|shape| shape.blocks);
        let resized = former != self.wanted.as_ref().map(|shape| shape.blocks);
        if let Some(blocks) = former.filter(|_| resized || self.mirror.files().is_empty()) {
            self.drain(Progress::UNWATCHED).map_err(|error| {
                StagingError::Stranded(error, Size(bytes_in(blocks)).to_string())
            })?;
            self.retire(0)?;
        }
        let Some(wanted) = &self.wanted else {
            *lifecycle = Lifecycle::Off;
            return Ok(());
        };
        let mut journal = self.journal.lock();
        if journal.shape.is_none() {
            let disc_index = DiscIndex::survey(&*self.inner);
            *self.table.lock() = Table::new(FileAreas::new(wanted.blocks), self.policy, disc_index);
        }
        let known: Vec<_> = journal.shape.iter().flat_map(|shape| self.paths_of(shape)).collect();

        for path in self.paths_of(wanted).into_iter().filter(|path| !known.contains(path)) {
            let was_emptied = former_paths.contains(&path);
            self.set_aside(&path, was_emptied).map_err(|error| StagingError::Io(path, error))?;
        }
        journal.shape = Some(wanted.clone());
        self.refresh_copies(&mut journal, |_| true)?;
        match journal.prepare(&self.table) {
            // What is staged can be read, and the first write tries again.
            Ok(()) | Err(Error::NoSpace(_)) => *lifecycle = Lifecycle::Running,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub(super) fn end(&self) -> Result<()> {
        match *self.lifecycle.lock() {
            Lifecycle::Running => self.journal.lock().close(&self.table),
            _ => Ok(()),
        }
    }
}
