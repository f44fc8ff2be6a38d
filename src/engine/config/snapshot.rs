//! The settings under `snapshot` and `receive`.

use super::{Config, ConfigError, LayoutKind};
use crate::model::physics::Seconds;

/// It leaves a shingled array room for a few snapshots more.
pub const MAX_KEPT: u8 = 250;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SnapshotConfig {
    pub every: Option<Seconds>,
    /// Commands for `sh`.
    pub before: Option<String>,
    pub after: Option<String>,
    /// For the automatic snapshots that were taken here, and for those that were received.
    pub own: Retention,
    pub received: Retention,
}

/// How many snapshots each tier keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Retention {
    pub last: Option<u8>,
    pub hourly: Option<u8>,
    pub daily: Option<u8>,
    pub weekly: Option<u8>,
    pub monthly: Option<u8>,
}

impl Retention {
    /// With no tier it is 0.
    pub fn most(&self) -> usize {
        let tiers = [self.last, self.hourly, self.daily, self.weekly, self.monthly];
        tiers.into_iter().flatten().map(usize::from).sum()
    }
}

impl Config {
    pub fn snapshot_interval(&self) -> Option<Seconds> {
        self.snapshot.every.or(self.worm.snapshot_every)
    }

    pub(super) fn check_snapshot(&self) -> Result<(), ConfigError> {
        let kept = self.snapshot.own.most() + self.snapshot.received.most();
        if kept > MAX_KEPT.into() {
            return Err(ConfigError::Conflict(format!(
                "the settings that begin with snapshot.keep and receive.keep add up to {kept}, and {MAX_KEPT} is the most"
            )));
        }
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
