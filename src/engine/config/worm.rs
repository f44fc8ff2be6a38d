//! The settings under `worm`.

use std::num::NonZeroU8;

use super::{Config, ConfigError, LayoutKind};
use crate::base::{BLOCK_BYTES, Size, bytes_in};
use crate::model::physics::Seconds;
use crate::model::planning::worm::{Merge, MergePolicy};
use crate::volume::worm::{Dedup, WormSettings};

#[derive(Clone, Debug, PartialEq)]
pub struct WormConfig {
    pub bucket: Size,
    pub max_groups: u8,
    pub merge: Merge,
    /// The share of the discs that is not exported.
    pub spare: f64,
    /// Counts while `snapshot.every` is off.
    pub snapshot_every: Option<Seconds>,
    pub dedup: bool,
    pub dedup_run: Size,
    pub dedup_memory: Size,
}

impl WormConfig {
    pub const MAX_BUCKET: Size = Size(256 << 20);
    pub const MAX_DEDUP_RUN: Size = Size(4 << 20);
}

impl Default for WormConfig {
    fn default() -> Self {
        Self {
            bucket: Size(4 << 20),
            max_groups: 2,
            merge: Merge::Partial,
            spare: 0.5,
            snapshot_every: None,
            dedup: false,
            dedup_run: Size(64 << 10),
            dedup_memory: Size(1 << 30),
        }
    }
}

impl Config {
    pub fn worm_settings(&self) -> WormSettings {
        let max_groups = NonZeroU8::new(self.worm.max_groups).unwrap_or(NonZeroU8::MIN);
        WormSettings {
            spare: self.worm.spare,
            first_slots: self.first_slots(),
            bucket_blocks: self.worm.bucket.0 / BLOCK_BYTES as u64,
            policy: MergePolicy { merge: self.worm.merge, max_groups },
            dedup: self.worm.dedup.then_some(Dedup {
                run_blocks: self.worm.dedup_run.0 / BLOCK_BYTES as u64,
                memory_bytes: self.worm.dedup_memory.0,
            }),
        }
    }

    pub(super) fn check_worm(&self) -> Result<(), ConfigError> {
        let WormConfig { dedup, dedup_run, bucket, .. } = self.worm;
        let conflict = match dedup {
            true if self.layout != LayoutKind::Worm => "worm.dedup needs array.layout=worm".into(),
            true if dedup_run.0 > bucket.0 => {
                format!(
                    "worm.dedup_run is {dedup_run}, and must fit in worm.bucket, which is {bucket}"
                )
            }
            _ => return Ok(()),
        };
        Err(ConfigError::Conflict(conflict))
    }

    /// The staging that the worm layout has when none is asked for, since it cannot do without.
    pub(super) fn worm_staging_size(&self) -> Option<Size> {
        // Growing must not change it, since a staging is emptied before it is resized.
        let eighth = bytes_in(self.worm_settings().first_blocks(&self.geometry()) / 8);
        (self.layout == LayoutKind::Worm).then(|| Size(eighth.clamp(1 << 20, 1 << 30)))
    }
}
