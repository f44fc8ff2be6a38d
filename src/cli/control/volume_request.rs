//! What can be asked about volumes.

use serde::{Deserialize, Serialize};

use crate::engine::VolumeSettings;
use crate::volume::{SnapshotPath, VolumeName};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum VolumeRequest {
    Create { name: VolumeName, bytes: u64, settings: VolumeSettings },
    Clone { origin: SnapshotPath, name: VolumeName, settings: VolumeSettings },
    List,
    Set { name: VolumeName, settings: VolumeSettings },
    Resize { name: VolumeName, bytes: u64, shrink: bool },
    Rename { name: VolumeName, new_name: VolumeName },
    Delete { name: VolumeName, force: bool },
    Evict { name: VolumeName, client: Option<String> },
    Admit { name: VolumeName, client: Option<String> },
}
