//! `railyard replace`.

mod salvage;

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use parking_lot::{Mutex, MutexGuard};
use tracing::{info, warn};

use super::inject::Injector;
use super::jobs::{Job, Jobs};
use super::locks::Locks;
use super::settings::Settings;
use super::stack::Stack;
use super::upkeep::Upkeep;
use super::{Losses, controller_directory, directory, disks};
use crate::array::{LibraryState, ReplaceError, Replacement, Scrub};
use crate::base::{LibraryId, Progress, Wait};
use crate::engine::config::{Config, ConfigError};
use crate::hardware::library::Part;
use crate::store::{Held, Watchdog, is_remote};

const WAIT_STEP: Duration = Duration::from_millis(10);

pub struct Replacer {
    stack: Arc<Stack>,
    settings: Arc<Settings>,
    jobs: Arc<Jobs>,
    watchdog: Arc<Watchdog>,
    locks: Arc<Locks>,
    injector: Arc<Injector>,
    upkeep: Arc<Upkeep>,
    /// Where libraries are moving to. Locked while one is given a directory, so that no two get the
    /// same.
    destinations: Mutex<Vec<PathBuf>>,
}

/// Runs `work` without the lock, and keeps other libraries from `destination` meanwhile.
fn while_moving_to<R>(
    destinations: &mut MutexGuard<'_, Vec<PathBuf>>,
    destination: &Path,
    work: impl FnOnce() -> R,
) -> R {
    destinations.push(destination.to_owned());
    let outcome = MutexGuard::unlocked(destinations, work);
    destinations.retain(|other| other != destination);
    outcome
}

impl Replacer {
    pub(super) fn new(
        stack: Arc<Stack>,
        settings: Arc<Settings>,
        jobs: Arc<Jobs>,
        watchdog: Arc<Watchdog>,
        locks: Arc<Locks>,
        injector: Arc<Injector>,
        upkeep: Arc<Upkeep>,
    ) -> Self {
        let destinations = Mutex::default();
        Self { stack, settings, jobs, watchdog, locks, injector, upkeep, destinations }
    }

    /// Keeps any library from being given a directory, unless one is being moved. The monitor does
    /// this each second, so a command must wait for its turn.
    pub(super) fn hold_moves(&self, wait: Wait) -> Option<impl Sized> {
        let moving = match wait {
            Wait::Yes => self.destinations.lock(),
            Wait::No => self.destinations.try_lock()?,
        };
        moving.is_empty().then_some(moving)
    }

    /// Puts a library in an empty directory, and returns the ranges that turned out lost. One that
    /// is in service is copied, and any other rebuilt. A rebuild that has begun is only waited for.
    pub fn replace(
        &self,
        library: LibraryId,
        path: Option<PathBuf>,
        progress: Progress<'_>,
    ) -> anyhow::Result<Losses> {
        self.stack.check_part(Part::Library(library))?;
        let array = &self.stack.array;
        let mut destinations = self.destinations.lock();
        let before = self.stack.refreshed_report().libraries.swap_remove(library.index());
        if path.is_none() && before.state == LibraryState::Failed {
            self.check_mounted(library, &before.path)?;
        }
        let path = path.unwrap_or(before.path.clone());
        let new = self.stack.store().resolve(&path);
        self.check_destination(&before.path, &path)?;
        if let Some(taken) =
            destinations.iter().find(|at| at.starts_with(&new) || new.starts_with(at))
        {
            bail!("a library is moving to {}. Name a directory elsewhere", taken.display());
        }
        match (before.state, before.path == path) {
            (LibraryState::Failed, false)
                if self.former_directory(library).as_ref() == Some(&path) =>
            {
                let commit = || self.save_path(&before.path, &path);
                Replacement::new(array, library, &path).take_back(commit)?;
                self.upkeep.note_former_path(library, &before.path);
                self.note_replacement(library, &path)?;
            }
            (LibraryState::Failed, _) => self.install(library, &path)?,
            (_, false) => {
                while_moving_to(&mut destinations, &new, || {
                    self.jobs.run(Job::Move, progress, |it| self.relocate(library, &path, it))
                })?;
            }
            (LibraryState::Rebuilding, true) => {}
            (LibraryState::Online, true) => bail!(
                "library {library} is in service in {}, and the drive's data depends on it. To move \
                 it to another disk, name an empty directory with --path",
                path.display()
            ),
        }
        drop(destinations);
        self.await_rebuild(library, progress)
    }

    /// Returns the ranges that turned out lost.
    pub(super) fn await_rebuild(
        &self,
        library: LibraryId,
        progress: Progress<'_>,
    ) -> anyhow::Result<Losses> {
        let array = &self.stack.array;
        loop {
            ensure!(
                !self.jobs.is_stopping(),
                "the server stopped. The rebuild goes on at its next start"
            );
            let mut status = array.report();
            let report = status.libraries.swap_remove(library.index());
            match (report.state, status.rebuild_paused) {
                (LibraryState::Failed, _) => {
                    bail!("library {library} failed: {}", report.reason.unwrap_or_default())
                }
                (LibraryState::Online, _) if !status.offline_sets.is_empty() => bail!(
                    "library {library} is rebuilt, except in the disc sets that are offline. `railyard status` shows which"
                ),
                (LibraryState::Online, _) if report.stale_discs == 0 => {
                    return Ok(self.stack.known_losses()?);
                }
                (LibraryState::Online, _) => bail!(
                    "the rebuild waits for other discs to return. `railyard status` shows which"
                ),
                (_, Some(why)) => {
                    bail!("the rebuild is paused: {why}. It goes on by itself when it can")
                }
                _ => progress.reach(report.rebuilt.unwrap_or(0.0))?,
            }
            std::thread::sleep(WAIT_STEP);
        }
    }

    /// Rebuilds a library that is out of service on a spare, which then takes its place,
    /// unless the library returns first.
    pub(super) fn rebuild_on_spare(
        &self,
        library: LibraryId,
        spare: &Path,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let (old, new) = (self.directory_of(library), self.stack.store().resolve(spare));
        let mut destinations = self.destinations.lock();
        ensure!(destinations.is_empty(), "a library is being moved");
        self.check_destination(&old, spare)?;
        self.check_apart(library, spare)?;
        let replacement = Replacement::new(&self.stack.array, library, spare);
        let commit =
            || self.save_path(&old, spare).map(|()| self.upkeep.note_former_path(library, &old));
        let rebuild = |progress: Progress<'_>| match replacement.rebuild_on_spare(progress, commit)
        {
            Ok(()) => self.note_replacement(library, spare),
            Err(ReplaceError::Returned(_)) => Ok(()),
            Err(error) => Err(error.into()),
        };
        while_moving_to(&mut destinations, &new, || self.jobs.run(Job::Rebuild, progress, rebuild))
    }

    /// Where a library was before its spare, if that still holds it.
    pub(super) fn former_directory(&self, library: LibraryId) -> Option<PathBuf> {
        let holds =
            |path: &PathBuf| Replacement::new(&self.stack.array, library, path).holds_library();
        self.upkeep.former_path(library).filter(holds)
    }

    fn save_path(&self, old: &Path, new: &Path) -> io::Result<()> {
        if old == new {
            return Ok(());
        }
        self.settings.save_path(old, new).map_err(|error| io::Error::other(format!("{error:#}")))
    }

    /// Fails if another controller has a library there, in Ceph.
    pub(super) fn check_unheld(&self, new: &Path) -> anyhow::Result<()> {
        let listed = is_remote(new).then(|| self.stack.store().list(new));
        ensure!(
            listed.and_then(Result::err).is_none_or(|error| error.downcast::<Held>().is_err()),
            "{} has a library that another controller holds. Name an empty directory",
            new.display()
        );
        Ok(())
    }

    /// Fails if a library's new directory is another array's, or lies in its old one or the controller's.
    fn check_destination(&self, old: &Path, new: &Path) -> anyhow::Result<()> {
        if new == old {
            return Ok(());
        }
        let (store, directory) = (self.stack.store(), self.settings.directory());
        self.check_unheld(new)?;
        directory::check_nameable(directory, new)?;
        for taken in [old, &controller_directory(directory)] {
            ensure!(
                !store.resolve(new).starts_with(store.resolve(taken)),
                "{} lies in {}. Name a directory elsewhere",
                new.display(),
                taken.display()
            );
        }
        Ok(())
    }

    /// Fails if a rebuild would fill a filesystem that is not the library's, as when that has been
    /// unmounted.
    fn check_mounted(&self, library: LibraryId, path: &Path) -> anyhow::Result<()> {
        let known = self.stack.array.logbook().read(|it| it.mount_points.clone());
        let look = || disks::probe(&self.watchdog, path, disks::mount_point);
        let Some(before) = known.get(&library) else {
            // `recover` has made the path up.
            if path.starts_with(self.settings.directory()) && !known.is_empty() {
                let own = look()?.into_os_string().into_vec();
                ensure!(
                    known.values().any(|other| *other == own),
                    "{} is on the disk of the array's directory, where no other library is. Say where to rebuild library {library} with --path",
                    path.display()
                );
            }
            return Ok(());
        };
        ensure!(
            !disks::was_unmounted(before, &look()?),
            "library {library} was on a disk of its own, and nothing is mounted at {} now. Mount a disk there, or say where to rebuild it with --path",
            String::from_utf8_lossy(before)
        );
        Ok(())
    }

    /// Remembers the disk that a library in service is on.
    fn note_mount_point(&self, library: LibraryId, path: &Path) {
        let logbook = self.stack.array.logbook();
        if is_remote(path) {
            if logbook.read(|it| it.mount_points.contains_key(&library)) {
                logbook.change(|it| it.mount_points.remove(&library));
            }
            return;
        }
        let Ok(point) = disks::probe(&self.watchdog, path, disks::mount_point) else { return };
        let point = point.into_os_string().into_vec();
        if logbook.read(|it| it.mount_points.get(&library) != Some(&point)) {
            logbook.change(|it| it.mount_points.insert(library, point));
        }
    }

    fn install(&self, library: LibraryId, path: &Path) -> anyhow::Result<()> {
        let array = &self.stack.array;
        self.check_apart(library, path)?;
        Replacement::new(array, library, path).check()?;
        if let Some(spare) = self.begun_spare(library) {
            Replacement::new(array, library, &spare).check_spare_is_needless()?;
        }
        let old = self.directory_of(library);
        Replacement::new(array, library, path).begin_rebuild(|| self.save_path(&old, path))?;
        self.note_replacement(library, path)
    }

    fn relocate(
        &self,
        library: LibraryId,
        path: &Path,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        self.check_apart(library, path)?;
        let old = self.directory_of(library);
        let commit = || self.save_path(&old, path);
        Replacement::new(&self.stack.array, library, path).relocate(progress.part(0, 2), commit)?;
        // Enough directories that were left behind would pass for the array, with its old data.
        let retired = self.stack.store().rename(&old.join("label"), &old.join("label.moved"));
        if let Err(error) = retired.and_then(|()| self.stack.store().sync_directory(&old)) {
            warn!("{} still has a label, and should be removed: {error}", old.display());
        }
        self.note_replacement(library, path)?;
        // The copy has whatever damage the old disk had, and is itself unproven.
        Scrub::new(&self.stack.array).all(progress.part(1, 2))?;
        Ok(())
    }

    fn directory_of(&self, library: LibraryId) -> PathBuf {
        self.stack.array.membership().directories().swap_remove(library.index())
    }

    /// Checks the settings as they would be with a library in another directory.
    fn check_apart(&self, library: LibraryId, path: &Path) -> Result<(), ConfigError> {
        let mut paths = self.stack.array.membership().directories();
        paths[library.index()] = path.to_owned();
        directory::check_apart(self.stack.store(), &Config { paths, ..self.settings.get() })
    }

    fn note_replacement(&self, library: LibraryId, path: &Path) -> anyhow::Result<()> {
        info!("library {library} is replaced, in {}", path.display());
        self.take_in(library, path)
    }

    /// Gives a library's new directory all that the others have beside their discs.
    pub(super) fn take_in(&self, library: LibraryId, path: &Path) -> anyhow::Result<()> {
        self.relock_libraries();
        self.claim(&[path.to_owned()]);
        self.upkeep.clear(library);
        self.note_mount_point(library, path);
        self.injector.faults_changed()?;
        Ok(self.stack.staging.iter().try_for_each(|it| it.staged().spread_registration())?)
    }

    /// The spare that has finished some discs of a library, if that is out of service.
    pub(super) fn begun_spare(&self, library: LibraryId) -> Option<PathBuf> {
        let mut spares = self.settings.get().spares.into_iter().chain([self.directory_of(library)]);
        let is_out = !self.stack.array.membership().online().contains(library);
        is_out.then(|| spares.find(|path| self.has_part_of(library, path)))?
    }

    fn has_part_of(&self, library: LibraryId, path: &Path) -> bool {
        Replacement::new(&self.stack.array, library, path).begun_for() == Some(library)
    }

    pub(super) fn claim_directories(&self) {
        let mut paths = Vec::new();
        for (library, path) in self.stack.online_libraries() {
            self.note_mount_point(library, &path);
            paths.push(path);
        }
        if let Some(staging) = &self.stack.staging {
            let halves = staging.copies().last_shape().into_iter().flat_map(|shape| shape.paths);
            paths.extend(halves.filter(|path| staging.copies().has_file_in(path)));
        }
        self.claim(&paths);
    }

    fn claim(&self, paths: &[PathBuf]) {
        directory::claim(
            self.stack.store(),
            self.settings.directory(),
            self.stack.array.id(),
            paths,
        );
    }

    pub(super) fn relock_libraries(&self) {
        self.locks.follow(&self.stack.libraries_in_service());
        if let Some(_no_moves) = self.hold_moves(Wait::No) {
            self.locks.remote().keep_only(&self.stack.array.membership().directories());
        }
    }
}
