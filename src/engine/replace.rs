//! `railyard replace`.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{bail, ensure};
use parking_lot::MutexGuard;
use tracing::{info, warn};

use super::task::Pacer;
use super::{Engine, Losses, Progress, controller_directory, directory, disks};
use crate::array::LibraryState;
use crate::base::{Error, LibraryId};
use crate::engine::config::Config;
use crate::hardware::library::Part;
use crate::store::{Held, is_remote};

impl Engine {
    /// Puts a library in an empty directory, and returns the ranges that turned out lost. One that
    /// is in service is copied, and any other rebuilt. A rebuild that has begun is only waited for.
    pub fn replace(
        &self,
        library: LibraryId,
        path: Option<PathBuf>,
        progress: Progress<'_>,
    ) -> anyhow::Result<Losses> {
        self.check_part(Part::Library(library))?;
        let array = &self.stack.array;
        let mut destinations = self.destinations.lock();
        let before = self.refreshed_report().libraries.swap_remove(library.index());
        if path.is_none() && before.state == LibraryState::Failed {
            self.check_mounted(library, &before.path)?;
        }
        let path = path.unwrap_or(before.path.clone());
        let new = self.store().resolve(&path);
        self.check_destination(&before.path, &path)?;
        if let Some(taken) =
            destinations.iter().find(|at| at.starts_with(&new) || new.starts_with(at))
        {
            bail!("a library is moving to {}. Name a directory elsewhere", taken.display());
        }
        match (before.state, before.path == path) {
            (LibraryState::Failed, _) => self.install(library, &path)?,
            (_, false) => {
                destinations.push(new.clone());
                let moved = MutexGuard::unlocked(&mut destinations, || {
                    self.relocate(library, &path, progress)
                });
                destinations.retain(|other| *other != new);
                moved?;
            }
            (LibraryState::Rebuilding, true) => {}
            (LibraryState::Online, true) => bail!(
                "library {library} is in service in {}, and the drive's data depends on it. To move \
                 it to another disk, name an empty directory with --path",
                path.display()
            ),
        }
        drop(destinations);
        loop {
            ensure!(
                !self.is_stopping(),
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
                    return Ok(self.stack.losses(&array.logbook().lost())?);
                }
                (LibraryState::Online, _) => bail!(
                    "the rebuild waits for other discs to return. `railyard status` shows which"
                ),
                (_, Some(why)) => {
                    bail!("the rebuild is paused: {why}. It goes on by itself when it can")
                }
                _ if !progress(report.rebuilt.unwrap_or(0.0)) => bail!(Error::Stopping),
                _ => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    /// Fails if a library's new directory is another array's, or lies in its old one or the controller's.
    pub(super) fn check_destination(&self, old: &Path, new: &Path) -> anyhow::Result<()> {
        let listed = (is_remote(new) && new != old).then(|| self.store().list(new));
        ensure!(
            listed.and_then(Result::err).is_none_or(|error| error.downcast::<Held>().is_err()),
            "{} has a library that another controller holds. Name an empty directory",
            new.display()
        );
        for taken in [old, &controller_directory(&self.directory)] {
            ensure!(
                new == old || !self.store().resolve(new).starts_with(self.store().resolve(taken)),
                "{} lies in {}. Name a directory elsewhere",
                new.display(),
                taken.display()
            );
        }
        Ok(())
    }

    /// Fails if a library's filesystem has been unmounted, so that a rebuild would fill the one
    /// beneath.
    pub(super) fn check_mounted(&self, library: LibraryId, path: &Path) -> anyhow::Result<()> {
        let before = self.stack.array.logbook().read(|it| it.mount_points.get(&library).cloned());
        let Some(before) = before.map(|bytes| PathBuf::from(OsString::from_vec(bytes))) else {
            return Ok(());
        };
        let now = self.mount_point(path)?;
        ensure!(
            now == before || !before.starts_with(&now),
            "library {library} was on a disk of its own, and nothing is mounted at {} now. Mount a disk there, or say where to rebuild it with --path",
            before.display()
        );
        Ok(())
    }

    fn mount_point(&self, directory: &Path) -> io::Result<PathBuf> {
        let path = directory.to_owned();
        self.watchdog.run(directory, move || disks::mount_point(&path))
    }

    /// Remembers the disk that a library in service is on.
    pub(super) fn note_mount_point(&self, library: LibraryId, path: &Path) {
        let logbook = self.stack.array.logbook();
        if is_remote(path) {
            if logbook.read(|it| it.mount_points.contains_key(&library)) {
                logbook.change(|it| it.mount_points.remove(&library));
            }
            return;
        }
        let Ok(point) = self.mount_point(path) else { return };
        let point = point.into_os_string().into_vec();
        if logbook.read(|it| it.mount_points.get(&library) != Some(&point)) {
            logbook.change(|it| it.mount_points.insert(library, point));
        }
    }

    fn install(&self, library: LibraryId, path: &Path) -> anyhow::Result<()> {
        let array = &self.stack.array;
        directory::check_apart(self.store(), &self.config_with(library, path))?;
        array.check_replacement(library, path)?;
        let old = array.directories().swap_remove(library.index());
        array.replace(library, path)?;
        if old != path {
            self.save_path(&old, path)?;
        }
        self.note_replacement(library, path)
    }

    fn relocate(
        &self,
        library: LibraryId,
        path: &Path,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        directory::check_apart(self.store(), &self.config_with(library, path))?;
        let mut pacer = Pacer::new(self);
        let mut go_on = |done: f64| {
            pacer.give_way(self);
            progress(done / 2.0) && !self.is_stopping()
        };
        let old = self.stack.array.directories().swap_remove(library.index());
        let commit =
            || self.save_path(&old, path).map_err(|error| io::Error::other(format!("{error:#}")));
        self.stack.array.relocate(library, path, &mut go_on, commit)?;
        // Enough directories that were left behind would pass for the array, with its old data.
        let retired = self.store().rename(&old.join("label"), &old.join("label.moved"));
        if let Err(error) = retired.and_then(|()| self.store().sync_directory(&old)) {
            warn!("{} still has a label, and should be removed: {error}", old.display());
        }
        self.note_replacement(library, path)?;
        // The copy has whatever damage the old disk had, and is itself unproven.
        self.stack.array.scrub(&mut |done| go_on(1.0 + done))?;
        Ok(())
    }

    /// The settings with a library in another directory.
    fn config_with(&self, library: LibraryId, path: &Path) -> Config {
        let mut paths = self.stack.array.directories();
        paths[library.index()] = path.to_owned();
        Config { paths, ..self.config() }
    }

    pub(super) fn save_path(&self, old: &Path, new: &Path) -> anyhow::Result<()> {
        let mut config = self.config.lock();
        let mut paths = config.library_directories(&self.directory);
        paths.iter_mut().filter(|path| *path == old).for_each(|path| *path = new.to_owned());
        ensure!(
            paths.iter().any(|path| path == new),
            "array.paths does not name {}",
            old.display()
        );
        let changed = Config { paths, ..config.clone() };
        let values = changed.values(|key| key.name == "array.paths");
        directory::save(&self.directory, values, &changed.paths)?;
        config.paths = changed.paths;
        Ok(())
    }

    pub(super) fn note_replacement(&self, library: LibraryId, path: &Path) -> anyhow::Result<()> {
        info!("library {library} is replaced, in {}", path.display());
        self.relock_libraries();
        directory::claim(self.store(), &self.directory, self.stack.array.id(), &[path.to_owned()]);
        self.stack.array.logbook().change(|it| it.errors.remove(&library));
        self.note_mount_point(library, path);
        self.faults_changed()?;
        Ok(self.stack.staging.as_ref().map_or(Ok(()), |staging| staging.spread_witness())?)
    }
}
