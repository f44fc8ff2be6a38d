//! What `volume list`, `status` and the metrics show of each volume.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::volume_admin::VolumeAdmin;
use crate::base::{Progress, VolumeId, bytes_in};
use crate::volume::shingled::VolumeInfo;
use crate::volume::{Schedule, SnapshotPath, VolumeName};

/// A quota is nearly reached when less than one part in so many is left.
const LOW_SHARE: u64 = 10;

/// The names here are those of `volume list --json` and `status --json`, so they never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeReport {
    pub name: VolumeName,
    pub id: String,
    /// In seconds since 1970.
    pub created: u64,
    pub size: u64,
    /// What it and its snapshots store. That is what its quota and its reservation count.
    pub used_bytes: u64,
    /// What deleting it would free, if that is known.
    pub freed_bytes: Option<u64>,
    pub quota_bytes: Option<u64>,
    pub reservation_bytes: u64,
    pub origin: Option<SnapshotPath>,
    pub snapshots: usize,
    /// None if it goes by the array's schedule, and 0 if it has none.
    pub snapshot_every_seconds: Option<u64>,
    pub snapshot_keep: Option<u8>,
    pub one_writer: bool,
    pub certificates: Vec<String>,
    pub clients: Vec<String>,
    pub evicted: Vec<String>,
}

impl VolumeReport {
    /// Whether a write may soon be refused. One that can only be overwritten never is.
    pub fn is_near_quota(&self) -> bool {
        self.quota_bytes.is_some_and(|quota| {
            (quota < self.size || self.snapshots > 0) && self.used_bytes > quota - quota / LOW_SHARE
        })
    }
}

impl VolumeAdmin {
    /// It waits for no disc. `freed` are the blocks that deleting each would free.
    pub fn reports(&self, freed: Option<&BTreeMap<VolumeId, u64>>) -> Vec<VolumeReport> {
        let report = |VolumeInfo { id, spec, used_blocks, snapshots, origin }| VolumeReport {
            id: spec.guid.to_string(),
            name: spec.name,
            created: spec.created,
            size: bytes_in(spec.blocks),
            used_bytes: bytes_in(used_blocks),
            freed_bytes: freed.and_then(|it| it.get(&id)).copied().map(bytes_in),
            quota_bytes: spec.quota.map(bytes_in),
            reservation_bytes: bytes_in(spec.reservation),
            origin,
            snapshots,
            snapshot_every_seconds: match spec.schedule {
                Schedule::Array => None,
                Schedule::Off => Some(0),
                Schedule::EverySeconds(seconds) => Some(seconds),
            },
            snapshot_keep: spec.keep,
            one_writer: spec.access.one_writer,
            certificates: spec.access.certificates,
            clients: Vec::from_iter(self.clients.writers_of(id)),
            evicted: spec.access.evicted,
        };
        self.stack.known_volumes().into_iter().map(report).collect()
    }

    /// The same with the figures of this moment, for which it may read the discs.
    pub fn survey(&self) -> anyhow::Result<Vec<VolumeReport>> {
        let volumes = self.stack.volumes()?;
        // What cannot be done only leaves the figures as they were.
        let _ = self.stack.flush().and_then(|()| volumes.settle_counts());
        Ok(self.reports(volumes.freed_by_each(Progress::UNWATCHED).ok().as_ref()))
    }
}
