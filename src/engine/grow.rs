//! `railyard grow`.

use anyhow::{Context, ensure};
use tracing::info;

use super::{Engine, Stack};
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
        self.array.catalog().grow(slots)?;
        Ok(grown)
    }
}

impl Engine {
    /// Returns the drive's new size. `device_bytes` is the size of a device that is to follow it.
    pub fn grow(&self, slots: u16, device_bytes: Option<u64>) -> anyhow::Result<u64> {
        let _no_moves = (self.replacer.hold_moves())
            .context("a library is being moved or replaced. Grow when that has ended")?;
        self.settings.grow(slots, device_bytes)?;
        let size = self.drive().size();
        info!("the libraries have {slots} slots, and the drive has {}", Size(size).rounded());
        Ok(size)
    }
}
