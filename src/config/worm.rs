//! The settings under `worm`.

use std::num::NonZeroU8;

use super::{Config, ConfigError, LayoutKind};
use crate::geometry::address::{BLOCK_BYTES, bytes_in};
use crate::geometry::size::Size;
use crate::layout::worm::Settings;
use crate::physics::Seconds;
use crate::planning::worm::{Merge, MergePolicy};

#[derive(Clone, Debug, PartialEq)]
pub struct WormConfig {
    pub bucket: Size,
    pub max_groups: u8,
    pub merge: Merge,
    /// The share of the discs that is not exported.
    pub spare: f64,
    pub snapshot_every: Option<Seconds>,
}

impl Default for WormConfig {
    fn default() -> Self {
        Self {
            bucket: Size(4 << 20),
            max_groups: 2,
            merge: Merge::Partial,
            spare: 0.5,
            snapshot_every: None,
        }
    }
}

impl Config {
    pub fn worm_settings(&self) -> Settings {
        let exported = self.geometry().blocks() as f64 * (1.0 - self.worm.spare);
        let max_groups = NonZeroU8::new(self.worm.max_groups).unwrap_or(NonZeroU8::MIN);
        Settings {
            blocks: exported as u64,
            bucket_blocks: self.worm.bucket.0 / BLOCK_BYTES as u64,
            policy: MergePolicy { merge: self.worm.merge, max_groups },
        }
    }

    /// The staging that the worm layout has when none is asked for, since it cannot do without.
    pub(super) fn worm_staging_size(&self) -> Option<Size> {
        let eighth = bytes_in(self.worm_settings().blocks / 8);
        (self.layout == LayoutKind::Worm).then(|| Size(eighth.clamp(1 << 20, 1 << 30)))
    }

    pub(super) fn check_worm(&self) -> Result<(), ConfigError> {
        let problem = match self.worm.snapshot_every {
            Some(_) if self.layout != LayoutKind::Worm => {
                "worm.snapshot_every needs array.layout = worm"
            }
            Some(..1.0) => "worm.snapshot_every must be at least 1s",
            _ => return Ok(()),
        };
        Err(ConfigError::Conflict(problem.into()))
    }
}
