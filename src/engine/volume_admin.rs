//! The commands that make, change and delete the volumes of an array that may have clients.

use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use tracing::info;

use super::clients::{Clients, ExportId, LEAVING_TIME, REPLACING};
use super::exports::check_access;
use super::retention::now;
use super::snapshot_admin::{ListedSnapshot, SnapshotAdmin};
use super::snapshots::new_guid;
use super::stack::{OutOfRange, Stack};
use super::volume_stack::VolumeStack;
use crate::base::{Size, bytes_in};
use crate::nbd::front::Front;
use crate::store::Format;
use crate::volume::{
    Attachment, Holder, MAX_CERTIFICATES, MAX_CLIENT_BYTES, MAX_EVICTED, MAX_VOLUME_BLOCKS,
    Schedule, Snapshot, SnapshotName, SnapshotPath, Volume, VolumeName, VolumeSpec,
};

/// The settings that a command gives a volume. Sizes are in bytes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct VolumeSettings {
    /// With 0 there is none.
    pub quota: Option<u64>,
    pub reservation: Option<u64>,
    pub one_writer: Option<bool>,
    pub certificates: Option<Vec<String>>,
    pub schedule: Option<Schedule>,
    /// With 0 it goes by the array's tiers.
    pub keep: Option<u8>,
}

pub struct VolumeAdmin {
    pub stack: Arc<Stack>,
    pub(super) clients: Arc<Clients>,
    front: Arc<Front>,
}

fn blocks_in(bytes: u64, what: &str) -> anyhow::Result<u64> {
    let blocks = bytes.div_ceil(bytes_in(1));
    let most = Size(bytes_in(MAX_VOLUME_BLOCKS));
    ensure!(blocks <= MAX_VOLUME_BLOCKS, OutOfRange(format!("{what} can be {most} at most")));
    Ok(blocks)
}

fn size_in_blocks(bytes: u64) -> anyhow::Result<u64> {
    ensure!(bytes > 0, OutOfRange("a volume's size cannot be 0".to_owned()));
    blocks_in(bytes, "a volume's size")
}

fn check_client_name(name: &str) -> anyhow::Result<()> {
    let limit = format!("a client's name has 1 to {MAX_CLIENT_BYTES} bytes, unlike {name:?}");
    ensure!((1..=MAX_CLIENT_BYTES).contains(&name.len()), OutOfRange(limit));
    Ok(())
}

impl VolumeSettings {
    /// Fails unless the result makes sense.
    fn applied_to(&self, mut spec: VolumeSpec) -> anyhow::Result<VolumeSpec> {
        if let Some(quota) = self.quota {
            spec.quota = Some(blocks_in(quota, "a quota")?).filter(|it| *it > 0);
        }
        if let Some(reservation) = self.reservation {
            spec.reservation = blocks_in(reservation, "a reservation")?;
        }
        if let Some(names) = &self.certificates {
            let limit = format!("a volume can name {MAX_CERTIFICATES} certificates");
            ensure!(names.len() <= MAX_CERTIFICATES, OutOfRange(limit));
            names.iter().try_for_each(|name| check_client_name(name))?;
            spec.access.certificates.clone_from(names);
        }
        spec.access.one_writer = self.one_writer.unwrap_or(spec.access.one_writer);
        spec.schedule = self.schedule.unwrap_or(spec.schedule);
        spec.keep = self.keep.or(spec.keep).filter(|it| *it > 0);
        ensure!(
            spec.quota.is_none_or(|quota| spec.reservation <= quota),
            OutOfRange("a volume's reservation cannot be more than its quota".to_owned())
        );
        Ok(spec)
    }
}

impl VolumeAdmin {
    pub fn new(stack: Arc<Stack>, clients: Arc<Clients>, front: Arc<Front>) -> Self {
        Self { stack, clients, front }
    }

    pub fn snapshots(&self, stack: VolumeStack) -> SnapshotAdmin {
        SnapshotAdmin::new(stack, self.clients.clone(), self.front.clone())
    }

    pub fn snapshots_at(
        &self,
        path: &SnapshotPath,
    ) -> anyhow::Result<(SnapshotAdmin, SnapshotName)> {
        self.stack.resolve(path).map(|(volume, name)| (self.snapshots(volume), name))
    }

    /// The snapshots get ids, and are of one instant.
    pub fn take_snapshots(&self, mut all: Vec<(VolumeStack, Snapshot)>) -> anyhow::Result<()> {
        let mut seen = std::collections::BTreeSet::new();
        for (volume, snapshot) in &mut all {
            ensure!(seen.insert(volume.id), "{} is named twice", volume.title());
            ensure!(!self.clients.is_replacing(volume.id), REPLACING);
            snapshot.annotation.guid = Some(new_guid()?);
        }
        let Some(first) = all.first().map(|(volume, it)| volume.path(&it.name)) else {
            return Ok(());
        };
        let others = all.len() - 1;
        self.stack.freeze(all)?;
        match others {
            0 => info!("snapshot {first} is made"),
            _ => info!("snapshot {first} is made, with {others} more at the same instant"),
        }
        Ok(())
    }

    /// They are of one volume.
    pub fn delete_snapshots(&self, paths: &[SnapshotPath], force: bool) -> anyhow::Result<()> {
        let all =
            paths.iter().map(|it| self.stack.resolve(it)).collect::<anyhow::Result<Vec<_>>>()?;
        let Some((volume, _)) = all.first().cloned() else { return Ok(()) };
        ensure!(all.iter().all(|it| it.0.id == volume.id), "the snapshots are of several volumes");
        self.snapshots(volume).delete(&Vec::from_iter(all.into_iter().map(|it| it.1)), force)
    }

    /// As for [`Stack::chosen_volumes`].
    pub fn survey_snapshots(
        &self,
        names: &[Option<VolumeName>],
    ) -> anyhow::Result<Vec<ListedSnapshot>> {
        let each =
            self.stack.chosen_volumes(names)?.into_iter().map(|it| self.snapshots(it).survey());
        Ok(each.collect::<anyhow::Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// All or none of them.
    pub fn roll_back(
        &self,
        all: &[VolumeStack],
        name: &SnapshotName,
        (delete_later, force): (bool, bool),
    ) -> anyhow::Result<()> {
        let prepare = |it: &VolumeStack| {
            self.snapshots(it.clone()).prepare_rollback(name, delete_later && !force)
        };
        let _closed = all.iter().map(prepare).collect::<anyhow::Result<Vec<_>>>()?;
        self.stack.roll_back(all, name, delete_later)?;
        all.iter().for_each(|it| info!("{} is rolled back to snapshot {name}", it.title()));
        Ok(())
    }

    fn to_change(&self, name: &VolumeName) -> anyhow::Result<(VolumeStack, VolumeSpec)> {
        let volume = self.stack.volume_named(Some(name))?;
        volume.check_can_change("change of a volume", Format::V3)?;
        let spec = volume.spec.clone().context("the drive is no named volume")?;
        Ok((volume, spec))
    }

    pub fn create(
        &self,
        name: VolumeName,
        bytes: u64,
        settings: &VolumeSettings,
    ) -> anyhow::Result<()> {
        let spec = VolumeSpec::new(name, new_guid()?, now(), size_in_blocks(bytes)?);
        self.make(settings.applied_to(spec)?, None).map(drop)
    }

    /// It is for the same certificates as its origin, and has one writer if that has.
    pub fn clone_snapshot(
        &self,
        origin: &SnapshotPath,
        name: VolumeName,
        settings: &VolumeSettings,
    ) -> anyhow::Result<()> {
        self.stack.volumes()?;
        let (parent, snapshot) = self.stack.resolve(origin)?;
        parent.snapshots_around(&snapshot).with_context(|| format!("cannot clone {origin}"))?;
        let blocks = parent.snapshot_reader(&snapshot)?.blocks();
        let mut spec = VolumeSpec::new(name, new_guid()?, now(), blocks);
        spec.access = parent.spec.as_ref().map(|it| it.access.for_a_copy()).unwrap_or_default();
        self.make(settings.applied_to(spec)?, Some((&parent, &snapshot))).map(drop)
    }

    pub(super) fn make(
        &self,
        spec: VolumeSpec,
        origin: Option<(&VolumeStack, &SnapshotName)>,
    ) -> anyhow::Result<VolumeStack> {
        let volumes = self.stack.volumes()?;
        self.stack.drive.check_can_change("volumes", Format::V3)?;
        // A backup knows by it what the clones share.
        origin.iter().try_for_each(|(volume, name)| volume.give_guid(name))?;
        let origin = origin.map(|(volume, name)| volume.snapshot_id(name)).transpose()?;
        let volume = self.stack.volume(volumes.create(spec, origin.as_ref())?)?;
        info!("{} is made", volume.title());
        Ok(volume)
    }

    pub fn set(&self, name: &VolumeName, settings: &VolumeSettings) -> anyhow::Result<()> {
        let (volume, spec) = self.to_change(name)?;
        let (new, writers) = (settings.applied_to(spec)?, self.clients.writers_of(volume.id));
        ensure!(
            settings.one_writer != Some(true) || writers.len() <= 1,
            "volume {name} is open from {}. Detach or evict all but one first",
            Vec::from_iter(writers).join(" and ")
        );
        self.stack.volumes()?.change(volume.id, |spec| {
            *spec = settings.applied_to(spec.clone()).unwrap_or(spec.clone());
        })?;
        self.clients.evict(volume.id, |peer| check_access(&new.access, peer).is_err());
        Ok(())
    }

    /// Clients that are connected keep the size that they were told.
    pub fn resize(&self, name: &VolumeName, bytes: u64, may_shrink: bool) -> anyhow::Result<u64> {
        let ((volume, spec), blocks) = (self.to_change(name)?, size_in_blocks(bytes)?);
        let volumes = self.stack.volumes()?;
        if blocks >= spec.blocks {
            volumes.change(volume.id, |it| it.blocks = it.blocks.max(blocks))?;
            return Ok(volume.controller.size());
        }
        ensure!(
            may_shrink,
            "volume {name} has {}, and all beyond its new end would be gone. Shrink its filesystem \
             first, and then add --shrink",
            Size(bytes_in(spec.blocks)).rounded()
        );
        let _alone = self.snapshots(volume.clone()).take_volume("resize")?;
        let cut_off = bytes_in(blocks)..volume.controller.size();
        // A device that is waiting to reconnect may use that part.
        self.stack.battery().end_lineage()?;
        // It flushes nothing, since writes that wait for room must not keep it from making some.
        let shrink = || {
            volume.controller.trim(cut_off)?;
            self.stack.battery().seal()?;
            anyhow::Ok(volumes.change(volume.id, |it| it.blocks = blocks)?)
        };
        shrink().with_context(|| {
            format!("volume {name} keeps its size, but what lay beyond the new end may be gone")
        })?;
        Ok(bytes_in(blocks))
    }

    /// Keeps everyone from a volume and its snapshots. It fails if one is open.
    fn close_all(&self, volume: &VolumeStack, remedy: &str) -> anyhow::Result<Vec<Attachment>> {
        let snapshots = volume.snapshots()?.list()?.into_iter().map(|it| Some(it.name));
        let close = |snapshot: Option<SnapshotName>| {
            let what = snapshot.as_ref().map(|it| format!("snapshot {}", volume.path(it)));
            let closed = self.clients.close(ExportId(volume.id, snapshot), LEAVING_TIME);
            let what = what.unwrap_or_else(|| volume.title());
            closed.map_err(|peers| anyhow!("{what} is in use, by {peers}. {remedy}"))
        };
        [None].into_iter().chain(snapshots).map(close).collect()
    }

    pub fn rename(&self, name: &VolumeName, new: &VolumeName) -> anyhow::Result<()> {
        let (volume, _) = self.to_change(name)?;
        // A client would not find it again after a reload, or when it reconnects.
        let _closed = self.close_all(&volume, "Detach it first")?;
        self.stack.volumes()?.change(volume.id, |it| it.name = new.clone())?;
        info!("volume {name} is renamed to {new}");
        Ok(())
    }

    /// With its snapshots. Unless it is forced, it fails if one is open or a user holds it.
    pub fn delete(&self, name: &VolumeName, force: bool) -> anyhow::Result<()> {
        let (volume, _) = self.to_change(name)?;
        ensure!(!self.clients.is_replacing(volume.id), REPLACING);
        let mut _closed = Vec::new();
        if !force {
            _closed = self.close_all(&volume, "--force deletes it all the same")?;
            for Snapshot { name, annotation, .. } in volume.snapshots()?.held() {
                if let Some(holder) =
                    annotation.holds.iter().find(|it| matches!(it, Holder::User(_)))
                {
                    let path = volume.path(&name);
                    bail!("snapshot {path} is held, by \"{holder}\". Release it, or add --force");
                }
            }
        }
        let volumes = self.stack.volumes()?;
        volume.controller.replace(|| volumes.delete(volume.id))?;
        self.clients.evict(volume.id, |_| true);
        info!("volume {name} is deleted");
        Ok(())
    }

    /// Keeps a client out, or else all that have the volume open. Returns them.
    pub fn evict(&self, name: &VolumeName, client: Option<String>) -> anyhow::Result<Vec<String>> {
        let (volume, _) = self.to_change(name)?;
        let writers = || Vec::from_iter(self.clients.writers_of(volume.id));
        let clients = client.map_or_else(writers, |client| vec![client]);
        ensure!(!clients.is_empty(), "no client has volume {name} open. Name the one to keep out");
        clients.iter().try_for_each(|it| check_client_name(it))?;
        let stored = self.stack.volumes()?.change(volume.id, |spec| {
            let evicted = &mut spec.access.evicted;
            evicted.retain(|it| !clients.contains(it));
            evicted.extend(clients.iter().cloned());
            evicted.drain(..evicted.len().saturating_sub(MAX_EVICTED));
        });
        self.clients.evict(volume.id, |peer| clients.iter().any(|it| peer.is_named(it)));
        stored.context("its connections are closed, but nothing keeps it from coming back")?;
        info!("{} is evicted from volume {name}", clients.join(" and "));
        Ok(clients)
    }

    /// Ends the eviction of a client, or else of all. Returns them.
    pub fn admit(&self, name: &VolumeName, client: Option<String>) -> anyhow::Result<Vec<String>> {
        let (volume, spec) = self.to_change(name)?;
        let mut clients = spec.access.evicted;
        if let Some(client) = client {
            ensure!(clients.contains(&client), "{client} is not evicted from volume {name}");
            clients = vec![client];
        }
        let admit = |spec: &mut VolumeSpec| spec.access.evicted.retain(|it| !clients.contains(it));
        self.stack.volumes()?.change(volume.id, admit)?;
        Ok(clients)
    }
}
