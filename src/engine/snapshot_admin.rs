//! The commands that make, hold and delete the snapshots of an array that may have clients.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use tracing::info;

use super::clients::{Clients, LEAVING_TIME, REPLACING};
use super::directory::random;
use super::retention;
use super::stack::Stack;
use crate::base::bytes_in;
use crate::engine::config::SnapshotConfig;
use crate::nbd::front::Front;
use crate::volume::{
    Attachment, Guid, Holder, Snapshot, SnapshotError, SnapshotName, SnapshotReport, Snapshots,
    Volume,
};

/// The names here are those of `snapshot list --json`, so they never change.
#[derive(Debug, Serialize, Deserialize)]
pub struct ListedSnapshot {
    #[serde(flatten)]
    pub report: SnapshotReport,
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
    pub names: Vec<SnapshotName>,
    pub freed_bytes: Option<u64>,
}

pub struct SnapshotAdmin {
    stack: Arc<Stack>,
    clients: Arc<Clients>,
    front: Arc<Front>,
}

pub(super) fn new_guid() -> anyhow::Result<Guid> {
    Ok(Guid(random()? as u64))
}

impl SnapshotAdmin {
    pub fn new(stack: Arc<Stack>, clients: Arc<Clients>, front: Arc<Front>) -> Self {
        Self { stack, clients, front }
    }

    /// The snapshots, for a change that a rollback or a receive would hold up.
    fn snapshots_to_change(&self) -> anyhow::Result<&dyn Snapshots> {
        ensure!(!self.clients.is_replacing(), REPLACING);
        Ok(self.stack.snapshots()?)
    }

    pub fn survey(&self) -> anyhow::Result<Vec<ListedSnapshot>> {
        let list = |report: SnapshotReport| {
            let Snapshot { name, annotation, .. } = &report.snapshot;
            ListedSnapshot {
                id: annotation.guid.map(|guid| guid.to_string()),
                holds: annotation.holds.iter().map(Holder::to_string).collect(),
                used_by: Vec::from_iter(self.clients.peers_of(&name.to_string())),
                report,
            }
        };
        Ok(self.stack.snapshots()?.survey()?.into_iter().map(list).collect())
    }

    /// The snapshot gets an id, and holds every write that was answered before the call.
    pub fn create(&self, mut snapshot: Snapshot) -> anyhow::Result<()> {
        let snapshots = self.snapshots_to_change()?;
        let name = snapshot.name.clone();
        snapshot.annotation.guid = Some(new_guid()?);
        self.stack.controller.flush()?;
        self.stack.controller.between_commits(|| snapshots.create(snapshot))?;
        info!("snapshot {name} is made");
        Ok(())
    }

    /// Keeps snapshots from being pruned, or deleted without force, until the result is dropped.
    pub fn attach<'a>(
        &self,
        names: impl IntoIterator<Item = &'a SnapshotName>,
        user: &str,
    ) -> anyhow::Result<Attachment> {
        self.clients.attach(names, user).map_err(|why| anyhow!(why))
    }

    /// The same for the drive, which then cannot be replaced.
    pub(super) fn attach_drive(&self, user: &str) -> anyhow::Result<Attachment> {
        self.clients.attach([""], user).map_err(|why| anyhow!(why))
    }

    /// Keeps clients from the drive until the result is dropped, so that `what` can replace its content.
    pub(super) fn take_drive(&self, what: &str) -> anyhow::Result<Attachment> {
        self.front.check_unrecorded(what)?;
        self.clients.keep_out()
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
            self.clients.close(name.to_string(), LEAVING_TIME).map_err(|peers| {
                anyhow!("snapshot {name} is in use, by {peers}. --force deletes it all the same")
            })
        };
        let closed = names.iter().map(close).collect::<anyhow::Result<_>>()?;
        let all = self.stack.snapshots()?.list()?;
        for Snapshot { name, annotation, .. } in all.iter().filter(|it| names.contains(&it.name)) {
            if let Some(holder) = annotation.holds.iter().find(|it| **it != Holder::Send) {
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
            names: earlier.iter().map(|it| it.name.clone()).chain([last.clone()]).collect(),
            freed_bytes: snapshots.freed_by(first, last).ok().map(bytes_in),
        })
    }

    /// Unless it is forced, it deletes none if one is held or in use.
    pub fn delete(&self, names: &[SnapshotName], force: bool) -> anyhow::Result<()> {
        let snapshots = self.snapshots_to_change()?;
        let _closed =
            self.close_unheld(if force || snapshots.are_permanent() { &[] } else { names })?;
        for name in names {
            snapshots.delete(name)?;
            info!("snapshot {name} is deleted");
        }
        Ok(())
    }

    /// Deletes the automatic snapshots that no tier keeps, and that nobody holds or uses.
    pub fn prune(&self, config: &SnapshotConfig) -> anyhow::Result<()> {
        let snapshots = self.stack.snapshots()?;
        if snapshots.are_permanent() || self.clients.is_replacing() {
            return Ok(());
        }
        for Snapshot { name, .. } in retention::expired(config, &snapshots.list()?) {
            // A hold is made only while attached, so none can come after this.
            let Ok(_closed) = self.clients.close(name.to_string(), Duration::ZERO) else {
                continue;
            };
            if self.stack.snapshot(name).is_ok_and(|it| it.annotation.holds.is_empty()) {
                self.delete(std::slice::from_ref(name), true)?;
            }
        }
        Ok(())
    }

    pub fn roll_back(
        &self,
        name: &SnapshotName,
        delete_later: bool,
        force: bool,
    ) -> anyhow::Result<()> {
        self.stack.snapshots_around(name)?;
        let _alone = self.take_drive("rollback")?;
        let [_, mut later] = self.stack.snapshots_around(name)?;
        if force || !delete_later || self.stack.snapshots()?.are_permanent() {
            later.clear();
        }
        let _closed = self.close_unheld(&Vec::from_iter(later.into_iter().map(|it| it.name)))?;
        self.stack.roll_back(name, delete_later)?;
        info!("the drive is rolled back to snapshot {name}");
        Ok(())
    }
}
