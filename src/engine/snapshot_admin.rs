//! The commands that make, hold and delete the snapshots of a volume that may have clients.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use tracing::info;

use super::clients::{Busy, Clients, ExportId, LEAVING_TIME, REPLACING};
use super::retention;
use super::volume_stack::VolumeStack;
use crate::base::{VolumeId, bytes_in};
use crate::engine::config::{Retention, SnapshotConfig};
use crate::nbd::front::Front;
use crate::volume::{
    Attachment, Holder, Snapshot, SnapshotError, SnapshotName, SnapshotPath, SnapshotReport,
    VolumeName,
};

/// The names here are those of `snapshot list --json`, so they never change.
#[derive(Debug, Serialize, Deserialize)]
pub struct ListedSnapshot {
    #[serde(flatten)]
    pub report: SnapshotReport,
    /// None for the drive.
    #[serde(default)]
    pub volume: Option<VolumeName>,
    pub id: Option<String>,
    #[serde(default)]
    pub holds: Vec<String>,
    /// The peers of those who are reading it.
    #[serde(default)]
    pub used_by: Vec<String>,
}

/// What deleting some snapshots comes to.
#[derive(Debug, Serialize, Deserialize)]
pub struct Deletion {
    pub names: Vec<SnapshotPath>,
    pub freed_bytes: Option<u64>,
}

pub struct SnapshotAdmin {
    pub stack: VolumeStack,
    clients: Arc<Clients>,
    front: Arc<Front>,
}

impl SnapshotAdmin {
    pub fn new(stack: VolumeStack, clients: Arc<Clients>, front: Arc<Front>) -> Self {
        Self { stack, clients, front }
    }

    fn export(&self, name: &SnapshotName) -> ExportId {
        ExportId(self.stack.id, Some(name.clone()))
    }

    pub fn survey(&self) -> anyhow::Result<Vec<ListedSnapshot>> {
        let list = |report: SnapshotReport| {
            let Snapshot { name, annotation, .. } = &report.snapshot;
            ListedSnapshot {
                volume: self.stack.name().cloned(),
                id: annotation.guid.map(|guid| guid.to_string()),
                holds: annotation.holds.iter().map(Holder::to_string).collect(),
                used_by: Vec::from_iter(self.clients.peers_of(&self.export(name))),
                report,
            }
        };
        Ok(self.stack.snapshots()?.survey()?.into_iter().map(list).collect())
    }

    /// Keeps snapshots from being pruned, or deleted without force, until the result is dropped.
    pub fn attach<'a>(
        &self,
        names: impl IntoIterator<Item = &'a SnapshotName>,
        user: &str,
    ) -> anyhow::Result<Attachment> {
        self.clients
            .attach(names.into_iter().map(|it| self.export(it)), user)
            .map_err(|why| anyhow!(why))
    }

    /// The same for the volume, which then cannot be replaced.
    pub(super) fn attach_volume(&self, user: &str) -> anyhow::Result<Attachment> {
        self.clients.attach([ExportId(self.stack.id, None)], user).map_err(|why| anyhow!(why))
    }

    /// Keeps clients from the volume until the result is dropped, so that `what` can replace its content.
    pub(super) fn take_volume(&self, what: &str) -> anyhow::Result<Attachment> {
        if self.stack.id == VolumeId::DRIVE {
            self.front.check_unrecorded(what)?;
        }
        self.clients.close(ExportId(self.stack.id, None), LEAVING_TIME).map_err(|busy| match busy {
            Busy::Closed => anyhow!(REPLACING),
            peers => {
                anyhow!("{} is open, from {peers}. Unmount and detach it first", self.stack.title())
            }
        })
    }

    pub fn hold(&self, name: &SnapshotName, holder: SnapshotName) -> anyhow::Result<()> {
        let _in_use = self.attach([name], "snapshot hold")?;
        self.stack.hold(name, &Holder::User(holder))
    }

    /// `holder` is as the list shows it.
    pub fn release(&self, name: &SnapshotName, holder: &str) -> anyhow::Result<()> {
        let holds = self.stack.snapshot(name)?.annotation.holds;
        let found = holds.iter().find(|it| it.to_string() == holder).with_context(|| {
            let all = Vec::from_iter(holds.iter().map(|it| format!("{:?}", it.to_string())));
            let all = if all.is_empty() { "none".to_owned() } else { all.join(" and ") };
            format!("snapshot {name} has no hold named {holder:?}. It has {all}")
        })?;
        self.stack.release(name, found)
    }

    /// Keeps everyone from snapshots that are to be deleted. It fails if one is held or in use.
    fn close_unheld(&self, names: &[SnapshotName]) -> anyhow::Result<Vec<Attachment>> {
        let close = |name: &SnapshotName| {
            self.clients.close(self.export(name), LEAVING_TIME).map_err(|peers| {
                let name = self.stack.path(name);
                anyhow!("snapshot {name} is in use, by {peers}. --force deletes it all the same")
            })
        };
        let closed = names.iter().map(close).collect::<anyhow::Result<_>>()?;
        let all = self.stack.snapshots()?.list()?;
        for Snapshot { name, annotation, .. } in all.iter().filter(|it| names.contains(&it.name)) {
            if let Some(holder) = annotation.holds.iter().find(|it| **it != Holder::Send) {
                let name = self.stack.path(name);
                bail!("snapshot {name} is held, by \"{holder}\". Release it, or add --force");
            }
        }
        Ok(closed)
    }

    /// What deleting two snapshots and all between them would do.
    pub fn weigh(&self, first: &SnapshotName, last: &SnapshotName) -> anyhow::Result<Deletion> {
        let snapshots = self.stack.snapshots()?;
        ensure!(!snapshots.are_permanent(), SnapshotError::Permanent);
        let ([before, _], [until, _]) =
            (self.stack.snapshots_around(first)?, self.stack.snapshots_around(last)?);
        let earlier = until.get(before.len()..);
        let earlier = earlier.with_context(|| format!("{last} is older than {first}"))?;
        Ok(Deletion {
            names: earlier
                .iter()
                .map(|it| &it.name)
                .chain([last])
                .map(|it| self.stack.path(it))
                .collect(),
            freed_bytes: snapshots.freed_by(first, last).ok().map(bytes_in),
        })
    }

    /// Unless it is forced, it deletes none if one is held or in use.
    pub fn delete(&self, names: &[SnapshotName], force: bool) -> anyhow::Result<()> {
        // A rollback or a receive would hold it up.
        ensure!(!self.clients.is_replacing(self.stack.id), REPLACING);
        let snapshots = self.stack.snapshots()?;
        let _closed =
            self.close_unheld(if force || snapshots.are_permanent() { &[] } else { names })?;
        for name in names {
            snapshots.delete(name)?;
            info!("snapshot {} is deleted", self.stack.path(name));
        }
        Ok(())
    }

    /// Deletes the automatic snapshots that no tier keeps, and that nobody holds or uses.
    pub fn prune(&self, config: &SnapshotConfig) -> anyhow::Result<()> {
        let snapshots = self.stack.snapshots()?;
        if snapshots.are_permanent() || self.clients.is_replacing(self.stack.id) {
            return Ok(());
        }
        let last = self.stack.spec.as_ref().and_then(|it| it.keep);
        let own = last.map_or(config.own, |_| Retention { last, ..Retention::default() });
        let config = &SnapshotConfig { own, ..config.clone() };
        for Snapshot { name, .. } in retention::expired(config, &snapshots.list()?) {
            // A hold is made only while attached, so none can come after this.
            let Ok(_closed) = self.clients.close(self.export(name), Duration::ZERO) else {
                continue;
            };
            if self.stack.snapshot(name).is_ok_and(|it| it.annotation.holds.is_empty()) {
                self.delete(std::slice::from_ref(name), true)?;
            }
        }
        Ok(())
    }

    /// Keeps clients from the volume, and with `spare_later` from the snapshots that a rollback would
    /// delete. It then fails if one of those is held.
    pub(super) fn prepare_rollback(
        &self,
        name: &SnapshotName,
        spare_later: bool,
    ) -> anyhow::Result<Vec<Attachment>> {
        self.stack.snapshots_around(name)?;
        let alone = self.take_volume("rollback")?;
        let [_, mut later] = self.stack.snapshots_around(name)?;
        if !spare_later || self.stack.snapshots()?.are_permanent() {
            later.clear();
        }
        let closed = self.close_unheld(&Vec::from_iter(later.into_iter().map(|it| it.name)))?;
        Ok(closed.into_iter().chain([alone]).collect())
    }

    /// The name here of a snapshot that is given beside one of this volume's. It may be spelt in full,
    /// and then also be what the volume is a clone of.
    pub fn local_name(
        &self,
        (of, name): (VolumeStack, SnapshotName),
    ) -> anyhow::Result<SnapshotName> {
        let history = self.stack.snapshots()?.history()?;
        let is_short = of.id == VolumeId::DRIVE && history.iter().any(|it| it.0.name == name);
        if is_short || of.id == self.stack.id {
            return Ok(name);
        }
        let serial = of.snapshot_id(&name)?.serial;
        let origin = history.into_iter().find(|it| it.0.serial == serial).map(|it| it.0.name);
        origin.with_context(|| {
            format!("{} does not come from {}", self.stack.title(), of.path(&name))
        })
    }
}
