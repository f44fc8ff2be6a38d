//! The settings of an array that is open, and changing them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;
use tracing::{info, warn};

use super::stack::{Stack, controller_directory};
use super::{added_path, directory, stored_settings};
use crate::array::Label;
use crate::base::Role;
use crate::engine::config::{Config, ConfigError, GROWING_KEYS, Mutability, Setting};
use crate::store::Watchdog;

pub struct Settings {
    directory: PathBuf,
    stack: Arc<Stack>,
    watchdog: Arc<Watchdog>,
    serving: bool,
    config: Mutex<Config>,
    /// The libraries that are known to have what the file holds.
    copied_to: Mutex<Vec<PathBuf>>,
}

impl Settings {
    pub(super) fn new(
        directory: &Path,
        stack: Arc<Stack>,
        watchdog: Arc<Watchdog>,
        serving: bool,
        config: Config,
    ) -> Self {
        let (config, copied_to) = (config.into(), Mutex::default());
        Self { directory: directory.to_owned(), stack, watchdog, serving, config, copied_to }
    }

    pub(super) fn directory(&self) -> &Path {
        &self.directory
    }

    pub(super) fn get(&self) -> Config {
        self.config.lock().clone()
    }

    /// Changes settings, now and in the settings file.
    pub fn set(&self, settings: &[Setting]) -> anyhow::Result<()> {
        let mut config = self.config.lock();
        let changed = config.changed_by(settings)?;
        let keys = settings.iter().map(Setting::key).collect::<Result<Vec<_>, _>>()?;
        let needs_restart = |name, mutability| {
            mutability == Mutability::Restart && changed.shown(name) != config.shown(name)
        };
        if let Some(key) =
            keys.iter().find(|key| self.serving && needs_restart(key.name, key.mutability))
        {
            bail!(ConfigError::NotLive(key.name));
        }
        if changed.paths != config.paths {
            self.check_moved(&changed)?;
        } else if changed.staging.paths != config.staging.paths {
            directory::check_apart(self.stack.store(), &changed)?;
        }
        let values = changed.values(|key| keys.iter().any(|named| named.name == key.name));
        directory::save(&self.directory, values, &changed.paths)?;
        self.stack.configure(&changed)?;
        self.watchdog.set_timeout(Duration::from_secs_f64(changed.timeout));
        keys.iter().for_each(|key| info!("{} is now {}", key.name, changed.shown(key.name)));
        *config = changed;
        drop(config);
        self.copied_to.lock().clear();
        self.copy_to_libraries();
        Ok(())
    }

    /// Stores the file's settings with the libraries in service, if either has changed.
    pub(super) fn copy_to_libraries(&self) {
        let (store, stamp) = (self.stack.store(), self.stack.array.stamp());
        let (libraries, mut copied_to) = (self.stack.libraries_in_service(), self.copied_to.lock());
        if *copied_to == libraries {
            return;
        }
        let (own, controller) = (self.directory.clone(), controller_directory(&self.directory));
        let read = self.watchdog.run(&controller, move || directory::read_settings(&own, &[]));
        let Ok(Ok((_, config))) = read else { return };
        // A copy of the array may have the original's libraries open, even if it now names others.
        let open = Config { paths: self.stack.array.membership().directories(), ..self.get() };
        let Self { directory, watchdog, .. } = self;
        let are_own = directory::check_claims(store, directory, stamp.array, &open).is_ok()
            && directory::suspect_copy(store, watchdog, directory, stamp.array, &open).is_none();
        if !are_own || stored_settings::write(store, stamp, &config, &libraries) {
            *copied_to = libraries;
        }
    }

    /// Checks that the libraries are where new settings say, as a slip would take the drive
    /// offline.
    fn check_moved(&self, changed: &Config) -> anyhow::Result<()> {
        directory::check_apart(self.stack.store(), changed)?;
        let id = self.stack.array.id();
        let ours =
            |path: &&PathBuf| Label::read(self.stack.store(), path).is_ok_and(|at| at.array == id);
        let found = changed.library_directories(&self.directory).iter().filter(ours).count();
        ensure!(
            found >= changed.data_libraries.into(),
            "array.paths would lead to {found} of the array's libraries, and it needs {}. Move their directories first",
            changed.data_libraries
        );
        Ok(())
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
        let mut changed = Config { paths, ..config.clone() };
        changed.spares.retain(|spare| spare != new);
        let was_spare = changed.spares != config.spares;
        let values = changed
            .values(|key| key.name == "array.paths" || (was_spare && key.name == "array.spares"));
        directory::save(&self.directory, values, &changed.paths)?;
        *config = changed;
        Ok(())
    }

    pub(super) fn grow(&self, slots: u16) -> anyhow::Result<()> {
        let mut config = self.config.lock();
        *config = self.stack.grow(&config, slots)?;
        self.note_growth(&config);
        Ok(())
    }

    pub(super) fn add_library(&self, role: Role, path: &Path) -> anyhow::Result<()> {
        let (mut config, store) = (self.config.lock(), self.stack.store());
        let (library, grown) = self.stack.plan_library((&config, &self.directory), role, path)?;
        // The note may still be all that names the library before.
        self.save_shape(&config)?;
        added_path::write(store, self.stack.array.stamp(), &self.directory, &grown)
            .with_context(|| format!("cannot write in {}", self.directory.display()))?;
        library.add()?;
        *config = grown;
        self.note_growth(&config);
        Ok(())
    }

    /// Brings the file up to date, if a crash came between the labels and it.
    pub(super) fn finish_addition(&self) {
        let config = self.config.lock();
        if added_path::is_left(self.stack.store(), self.stack.array.id(), &self.directory, &config)
        {
            self.note_growth(&config);
        }
    }

    /// The array has grown even if this fails, and the settings of its earlier shape still fit it.
    fn note_growth(&self, config: &Config) {
        let remove_note = |()| Ok(added_path::remove(self.stack.store(), &self.directory)?);
        if let Err(error) = self.save_shape(config).and_then(remove_note) {
            warn!("the settings do not show that the array has grown: {error:#}");
        }
    }

    fn save_shape(&self, config: &Config) -> anyhow::Result<()> {
        let names_paths = config.additions.count() > 0 && !config.paths.is_empty();
        let is_shape =
            |name| GROWING_KEYS.contains(&name) || (names_paths && name == "array.paths");
        directory::save(&self.directory, config.values(|key| is_shape(key.name)), &config.paths)
    }
}
