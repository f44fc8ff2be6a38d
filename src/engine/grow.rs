//! `railyard grow`.

use anyhow::{Context, ensure};
use tracing::info;

use super::{Engine, Stack};
use crate::base::{MAX_SLOTS, Size};
use crate::engine::config::{Config, ConfigError};
use crate::store::Format;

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
        self.drive.check_can_change("growth", Format::V2)?;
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

    /// Adds the fewest slots that give the drive so many bytes.
    pub(super) fn grow_to_hold(&self, bytes: u64) -> anyhow::Result<()> {
        let config = self.config();
        let is_enough =
            |slots: &u16| config.grown_to(*slots).drive_bytes().is_ok_and(|it| it >= bytes);
        let slots = (config.slots..=MAX_SLOTS).find(is_enough);
        let size = Size(bytes).rounded();
        let slots = slots.with_context(|| format!("its drive cannot grow to {size}"))?;
        if slots == config.slots { Ok(()) } else { self.grow(slots, None).map(drop) }
    }
}
