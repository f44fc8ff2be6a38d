//! The settings under `snapshot`.

use super::{Config, ConfigError, LayoutKind};
use crate::model::physics::Seconds;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SnapshotConfig {
    pub every: Option<Seconds>,
    /// How many scheduled ones to keep. With none, all are kept.
    pub keep: Option<u8>,
}

impl Config {
    pub fn snapshot_interval(&self) -> Option<Seconds> {
        self.snapshot.every.or(self.worm.snapshot_every)
    }

    pub(super) fn check_snapshot(&self) -> Result<(), ConfigError> {
        let problem = match (self.snapshot.every, self.worm.snapshot_every) {
            (_, Some(_)) if self.layout != LayoutKind::Worm => {
                "worm.snapshot_every needs array.layout = worm. snapshot.every also works on shingled"
            }
            (_, Some(..1.0)) => "worm.snapshot_every must be at least 1s",
            (Some(_), _) if self.layout == LayoutKind::Direct => {
                "snapshot.every needs array.layout = shingled or worm"
            }
            (Some(..1.0), _) => "snapshot.every must be at least 1s",
            _ => return Ok(()),
        };
        Err(ConfigError::Conflict(problem.into()))
    }
}
