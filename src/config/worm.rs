//! The settings under `worm`.

use std::num::NonZeroU8;

use super::{Config, LayoutKind};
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
    /// Counts while `snapshot.every` is off.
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
        let max_groups = NonZeroU8::new(self.worm.max_groups).unwrap_or(NonZeroU8::MIN);
        Settings {
            spare: self.worm.spare,
            first_slots: self.first_slots(),
            bucket_blocks: self.worm.bucket.0 / BLOCK_BYTES as u64,
            policy: MergePolicy { merge: self.worm.merge, max_groups },
        }
    }

    /// The staging that the worm layout has when none is asked for, since it cannot do without.
    pub(super) fn worm_staging_size(&self) -> Option<Size> {
        // Growing must not change it, since a staging is emptied before it is resized.
        let eighth = bytes_in(self.worm_settings().first_blocks(&self.geometry()) / 8);
        (self.layout == LayoutKind::Worm).then(|| Size(eighth.clamp(1 << 20, 1 << 30)))
    }
}
