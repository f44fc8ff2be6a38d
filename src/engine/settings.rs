//! The settings of an array that is open, and changing them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use parking_lot::Mutex;
use tracing::{info, warn};

use super::stack::{Stack, controller_directory};
use super::{directory, stored_settings};
use crate::array::Label;
use crate::engine::config::{Config, ConfigError, Mutability, Setting};
use crate::store::Watchdog;

pub struct Settings {
    directory: PathBuf,
    stack: Arc<Stack>,
    watchdog: Arc<Watchdog>,
    serving: bool,
    config: Mutex<Config>,
    /// The libraries that are known to have what the file holds.
    spread_to: Mutex<Vec<PathBuf>>,
}

impl Settings {
    pub(super) fn new(
        directory: &Path,
        stack: Arc<Stack>,
        watchdog: Arc<Watchdog>,
        serving: bool,
        config: Config,
    ) -> Self {
        let (config, spread_to) = (config.into(), Mutex::default());
        Self { directory: directory.to_owned(), stack, watchdog, serving, config, spread_to }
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
        self.spread_to.lock().clear();
        self.spread();
        Ok(())
    }

    /// Stores the file's settings with the libraries in service, if either has changed.
    pub(super) fn spread(&self) {
        let (store, stamp) = (self.stack.store(), self.stack.array.stamp());
        let (libraries, mut spread_to) = (self.stack.libraries_in_service(), self.spread_to.lock());
        if *spread_to == libraries {
            return;
        }
        let (own, controller) = (self.directory.clone(), controller_directory(&self.directory));
        let read = self.watchdog.run(&controller, move || directory::read_settings(&own, &[]));
        let Ok(Ok((_, config))) = read else { return };
        // A copy of the array may still name the original's libraries.
        let are_own = directory::check_claims(store, &self.directory, stamp.array, &self.get())
            .is_ok()
            && directory::suspect_copy(
                store,
                &self.watchdog,
                &self.directory,
                stamp.array,
                &config,
            )
            .is_none();
        if !are_own || stored_settings::spread(store, stamp, &config, &libraries) {
            *spread_to = libraries;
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

    /// `device_bytes` is the size of a device that is to follow the drive's.
    pub(super) fn grow(&self, slots: u16, device_bytes: Option<u64>) -> anyhow::Result<()> {
        let mut config = self.config.lock();
        let had = |bytes| {
            let mut earlier = config.first_slots()..=self.stack.array.geometry().slots;
            earlier.any(|slots| config.grown_to(slots).drive_bytes().ok() == Some(bytes))
        };
        ensure!(
            device_bytes.is_none_or(had),
            "the device is attached to another drive, since this one never had its size"
        );
        *config = self.stack.grow(&config, slots)?;
        let values = config.values(|key| key.name == "library.slots");
        // The array has grown all the same, and settings with its earlier number of slots still fit it.
        if let Err(error) = directory::save(&self.directory, values, &config.paths) {
            warn!("the settings do not show the new slots: {error:#}");
        }
        Ok(())
    }
}
