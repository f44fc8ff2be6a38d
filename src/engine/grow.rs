//! `railyard grow`.

use anyhow::{Context, ensure};
use tracing::{info, warn};

use super::{Engine, Stack, directory};
use crate::base::{MAX_SLOTS, Size};
use crate::engine::config::{Config, ConfigError};

impl Stack {
    /// Adds slots, and returns the settings that the array then has.
    pub fn grow(&self, config: &Config, slots: u16) -> anyhow::Result<Config> {
        let present = self.array.geometry().slots;
        ensure!(
            (present..=MAX_SLOTS).contains(&slots),
            ConfigError::Conflict(format!(
                "the libraries have {present} slots. They cannot shrink, and can have {MAX_SLOTS} at most"
            ))
        );
        self.check_can_change("growth")?;
        let grown = config.grown_to(slots);
        grown.check()?;
        self.array.grow(slots)?;
        Ok(grown)
    }
}

impl Engine {
    /// Returns the drive's new size. `device_bytes` is the size of a device that is to follow it.
    pub fn grow(&self, slots: u16, device_bytes: Option<u64>) -> anyhow::Result<u64> {
        let _no_moves = (self.destinations.try_lock().filter(|moving| moving.is_empty()))
            .context("a library is being moved or replaced. Grow when that has ended")?;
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
        let size = self.drive().size();
        info!("the libraries have {slots} slots, and the drive has {}", Size(size).rounded());
        Ok(size)
    }
}
