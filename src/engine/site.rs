//! Where a new library may go.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::config::Config;
use super::directory;
use super::disks::{self, HostDisk};
use super::room::Room;
use super::stack::{Stack, controller_directory};
use crate::array::Label;
use crate::base::Size;
use crate::store::{self, Watchdog, is_remote};

/// The directories and the disks that an array has.
pub struct Site<'a> {
    pub stack: &'a Stack,
    pub watchdog: &'a Watchdog,
    pub directory: &'a Path,
    pub config: &'a Config,
    pub room: &'a Room,
}

/// Beside the other libraries, and named as the last is but for its number.
fn beside(libraries: &[PathBuf]) -> anyhow::Result<PathBuf> {
    let number = libraries.len();
    let place = |path: &PathBuf| match store::sibling_url(path, |_| String::new()) {
        Some(pool) => Some(pool),
        None => path
            .parent()
            .filter(|it| disks::mount_point(it) == disks::mount_point(path))
            .map(Into::into),
    };
    let (last, home) = (&libraries[number - 1], place(&libraries[number - 1]));
    let home = home.filter(|home| libraries.iter().all(|it| place(it).as_ref() == Some(home)));
    let home = home.context(
        "the libraries are on different disks or in different directories, so name a path for the new one",
    )?;
    let name =
        |last: &str| format!("{}{number}", last.trim_end_matches(|c: char| c.is_ascii_digit()));
    let on_host = || home.join(name(&last.file_name().unwrap_or_default().to_string_lossy()));
    Ok(store::sibling_url(last, name).unwrap_or_else(on_host))
}

impl Site<'_> {
    /// Fails unless the path is free for a library, and its disk has the room.
    pub fn choose(&self, given: Option<&Path>) -> anyhow::Result<PathBuf> {
        let (config, store) = (self.config, self.stack.store());
        let libraries = config.library_directories(self.directory);
        let path = given.map_or_else(|| beside(&libraries), |path| Ok(path.to_owned()))?;
        let (resolved, name) = (store.resolve(&path), path.display());
        directory::check_nameable(self.directory, &path)?;
        // Also where it would be if it were turned on.
        let staging = config.staging.paths.iter().cloned().chain([self.directory.join("staging")]);
        let others = libraries.iter().map(|it| (it.clone(), "a library"));
        let others = others
            .chain(staging.map(|it| (it, "staging")))
            .chain(config.spares.iter().map(|it| (it.clone(), "a spare")))
            .chain([(controller_directory(self.directory), "the controller")]);
        for (other, user) in others {
            let overlaps =
                |other: &Path| resolved.starts_with(other) || other.starts_with(&resolved);
            ensure!(
                !overlaps(&store.resolve(&other)),
                "{name} is in use: {} is the directory of {user}. Name a directory elsewhere",
                other.display()
            );
        }
        if !is_remote(&path) {
            let is_library = |at: &&Path| Label::read(&store::HostStore, at).is_ok();
            if let Some(outer) = resolved.ancestors().skip(1).find(is_library) {
                bail!("{name} lies in {}, which belongs to an array", outer.display());
            }
            self.check_disk(&path)?;
        }
        Ok(path)
    }

    /// Its disk, and whether that is read-only.
    fn disk_of(&self, path: &Path) -> anyhow::Result<(HostDisk, bool)> {
        let name = path.display();
        let found = disks::probe(self.watchdog, path, HostDisk::for_new_directory)
            .with_context(|| format!("cannot use {name}"))?;
        found.with_context(|| format!("neither {name} nor its parent exists"))
    }

    fn check_disk(&self, path: &Path) -> anyhow::Result<()> {
        let ((disk, is_read_only), name) = (self.disk_of(path)?, path.display());
        ensure!(!is_read_only, "{name} is on a read-only filesystem");
        let needed = self.room.for_library(&self.stack.array.geometry(), &disk);
        ensure!(
            disk.free_bytes >= needed,
            "{name} is too small: it has room for {}, and this array needs {} there",
            Size(disk.free_bytes).rounded(),
            Size(needed).rounded()
        );
        Ok(())
    }

    pub fn cautions(&self, path: &Path) -> Vec<String> {
        let disk = (!is_remote(path)).then(|| self.disk_of(path).ok()).flatten();
        let (Some((disk, _)), name) = (disk, path.display()) else { return Vec::new() };
        let is_shared = self.room.find(&disk).is_some();
        // Where all libraries share one disk, the owner knows it.
        let shares = (is_shared && self.room.disks.len() > 1).then(|| {
            format!("{name} is on another library's disk, so the two would fail together")
        });
        let others = self.room.least_for_each().filter(|it| disk.free_bytes < it / 10 * 9);
        let limits = others.filter(|_| !is_shared).map(|others| {
            format!(
                "{name} has room for {}, and the other libraries for {} each. The array is full when \
                 any one is, and a library cannot be taken out again",
                Size(disk.free_bytes).rounded(),
                Size(others).rounded()
            )
        });
        shares.into_iter().chain(limits).collect()
    }
}
