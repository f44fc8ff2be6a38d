//! Finding staging, and starting and stopping it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::warn;

use super::StagingPolicy;
use super::copies::CopyKeeper;
use super::disc_index::DiscIndex;
use super::error::StagingError;
use super::file::{FileAreas, StagingFile};
use super::migrate::Migrator;
use super::record::RecordId;
use super::staged::StagedBlocks;
use super::table::Table;
use crate::array::Claimant;
use crate::base::{Error, Progress, Result, Size, bytes_in};
use crate::volume::LayoutAdmin;

/// Puts a registration that gives staging up ahead of any that was left out.
const ABANDON_LEAP: u32 = 1 << 10;

enum LifecyclePhase {
    Found,
    Lost {
        array: PathBuf,
        why: String,
    },
    Running,
    /// Emptied and removed, because the settings have none.
    Off,
}

pub struct Lifecycle {
    inner: Arc<dyn LayoutAdmin>,
    policy: StagingPolicy,
    staged: Arc<StagedBlocks>,
    copies: Arc<CopyKeeper>,
    migrator: Arc<Migrator>,
    phase: Mutex<LifecyclePhase>,
}

impl Lifecycle {
    /// Finds what is staged. It writes nothing.
    pub(super) fn open(
        inner: Arc<dyn LayoutAdmin>,
        policy: StagingPolicy,
        staged: Arc<StagedBlocks>,
        copies: Arc<CopyKeeper>,
        migrator: Arc<Migrator>,
    ) -> Result<Self> {
        let lifecycle =
            Self { inner, policy, staged, copies, migrator, phase: LifecyclePhase::Found.into() };
        *lifecycle.phase.lock() = lifecycle.find()?;
        Ok(lifecycle)
    }

    /// Loads the newest file, from where staging was or from where it is now said to be.
    fn find(&self) -> Result<LifecyclePhase> {
        let journal = self.staged.journal();
        let registrar = &journal.registrar;
        let env = self.staged.array().env();
        let Some(former) = &journal.shape else { return Ok(LifecyclePhase::Found) };
        let mut paths = self.copies.paths_of(former);
        paths.extend(
            self.copies.wanted().into_iter().flat_map(|wanted| self.copies.paths_of(wanted)),
        );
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
                Err(error) => self.staged.mirror().note_problem(&path, &error),
            }
        }
        let newest = found.iter().map(|(sequence, ..)| *sequence).max();
        let newest = newest.filter(|newest| *newest >= registrar.record.floor);
        let mut current = Vec::new();
        for (sequence, file, table) in found {
            if Some(sequence) == newest {
                *self.staged.table() = table;
                current.push(Arc::new(file));
            } else {
                self.staged
                    .mirror()
                    .note_problem(&file.path, &StagingError::Behind(file.path.clone()));
            }
        }
        self.staged.mirror().set_files(current);
        Ok(if newest.is_none() && registrar.record.dirty {
            let why = self
                .staged
                .mirror()
                .problem()
                .unwrap_or_else(|| "its files are damaged".to_owned());
            LifecyclePhase::Lost { array: registrar.places.array.clone(), why }
        } else {
            LifecyclePhase::Found
        })
    }

    pub fn is_lost(&self) -> bool {
        matches!(*self.phase.lock(), LifecyclePhase::Lost { .. })
    }

    /// What an operator should see to.
    pub fn problem(&self) -> Option<String> {
        // The start holds the lock for as long as it takes.
        match self.phase.try_lock().as_deref() {
            Some(LifecyclePhase::Lost { array, why }) => {
                Some(StagingError::Lost { array: array.clone(), why: why.clone() }.to_string())
            }
            _ => self
                .staged
                .mirror()
                .problem()
                .map(|problem| format!("staging lacks a copy: {problem}")),
        }
    }

    /// Gives up what a lost staging held, for good: no file of it is ever believed again.
    pub fn abandon(&self) -> Result<()> {
        let mut phase = self.phase.lock();
        if !matches!(*phase, LifecyclePhase::Lost { .. }) {
            return Err(StagingError::NotLost.into());
        }
        self.retire(ABANDON_LEAP)?;
        *phase = LifecyclePhase::Found;
        Ok(())
    }

    /// Has the registration say that there is no staging.
    fn retire(&self, leap: u32) -> Result<()> {
        let mut journal = self.staged.journal();
        let mut record = journal.registrar.with_shape(None);
        record.turn = record.turn.saturating_add(leap.into());
        record.epoch = record.epoch.saturating_add(leap);
        record.dirty = false;
        journal.registrar.write(record)?;
        journal.shape = None;
        journal.in_step = false;
        self.staged
            .mirror()
            .files()
            .iter()
            .for_each(|file| _ = self.staged.array().env().store.remove(&file.path));
        self.staged.mirror().set_files(Vec::new());
        Ok(())
    }

    pub(super) fn begin(&self) -> Result<()> {
        let mut phase = self.phase.lock();
        match &*phase {
            LifecyclePhase::Found => {}
            LifecyclePhase::Lost { array, why } => {
                return Err(StagingError::Lost { array: array.clone(), why: why.clone() }.into());
            }
            LifecyclePhase::Running | LifecyclePhase::Off => return Ok(()),
        }
        let former = self.staged.journal().shape.clone();
        let former_paths: Vec<_> =
            former.iter().flat_map(|shape| self.copies.paths_of(shape)).collect();
        let former = former.map(|shape| shape.blocks);
        let resized = former != self.copies.wanted().map(|shape| shape.blocks);
        if let Some(blocks) = former.filter(|_| resized || self.staged.mirror().files().is_empty())
        {
            self.migrator.drain(Progress::UNWATCHED).map_err(|error| {
                StagingError::Stranded(error, Size(bytes_in(blocks)).to_string())
            })?;
            self.retire(0)?;
        }
        let Some(wanted) = self.copies.wanted() else {
            *phase = LifecyclePhase::Off;
            return Ok(());
        };
        let mut journal = self.staged.journal();
        if journal.shape.is_none() {
            let disc_index = DiscIndex::survey(&*self.inner);
            *self.staged.table() =
                Table::new(FileAreas::new(wanted.blocks), self.policy, disc_index);
        }
        let known: Vec<_> =
            journal.shape.iter().flat_map(|shape| self.copies.paths_of(shape)).collect();

        for path in self.copies.paths_of(wanted).into_iter().filter(|path| !known.contains(path)) {
            let was_emptied = former_paths.contains(&path);
            self.set_aside(&path, was_emptied).map_err(|error| StagingError::Io(path, error))?;
        }
        journal.shape = Some(wanted.clone());
        self.copies.refresh(&mut journal, |_| true)?;
        match journal.prepare() {
            // What is staged can be read, and the first write tries again.
            Ok(()) | Err(Error::NoSpace(_)) => *phase = LifecyclePhase::Running,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub(super) fn end(&self) -> Result<()> {
        match *self.phase.lock() {
            LifecyclePhase::Running => self.drain_if_orphaned().and(self.staged.journal().close()),
            _ => Ok(()),
        }
    }

    pub(super) fn drain_if_orphaned(&self) -> Result<()> {
        let is_orphaned = self.copies.is_orphaned();
        is_orphaned.then(|| self.migrator.drain(Progress::UNWATCHED)).transpose().map(drop)
    }

    /// Renames a file that is left from another staging, unless it is known to hold nothing dirty.
    /// With `was_emptied`, the registration has said that of it.
    fn set_aside(&self, path: &Path, was_emptied: bool) -> io::Result<()> {
        let env = self.staged.array().env();
        let areas = self.staged.table().areas;
        let Ok(stat) = env.store.stat(path) else { return Ok(()) };
        let table = || {
            let (_, contents) = StagingFile::open(env, path, areas).ok()?;
            let bounds = (areas, self.policy, self.inner.blocks());
            Table::replay(bounds, contents.checkpoint, &contents.changes)
        };
        if self.staged.mirror().files().iter().any(|file| file.id() == stat.id)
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
