//! A snapshot as commands and clients spell it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::snapshot_name::BadName;
use super::{SnapshotName, VolumeName};

/// `NAME` for one of the drive's, or `VOLUME@NAME`. The drive's may have an `@` in their names too, so
/// only the array can tell which is meant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct SnapshotPath(String);

impl SnapshotPath {
    pub fn new(volume: Option<&VolumeName>, name: &SnapshotName) -> Self {
        Self(volume.map_or(name.to_string(), |volume| format!("{volume}@{name}")))
    }

    /// What it means if there is such a volume.
    pub fn in_volume(&self) -> Option<(VolumeName, SnapshotName)> {
        let (volume, name) = self.0.split_once('@')?;
        Some((volume.to_owned().try_into().ok()?, name.to_owned().try_into().ok()?))
    }

    /// What it means otherwise.
    pub fn whole(&self) -> Result<SnapshotName, BadName> {
        self.0.clone().try_into()
    }
}

impl TryFrom<String> for SnapshotPath {
    type Error = BadName;

    fn try_from(text: String) -> Result<Self, BadName> {
        let path = Self(text);
        if path.in_volume().is_some() { Ok(path) } else { path.whole().map(|_| path) }
    }
}

impl fmt::Display for SnapshotPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
