//! Finding the volumes of an array, and what is done to several at once.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, anyhow};

use super::stack::Stack;
use super::volume_stack::VolumeStack;
use crate::base::{Error, Result, VolumeId};
use crate::volume::controller::Controller;
use crate::volume::shingled::{Shingled, VolumeInfo, Volumes};
use crate::volume::staging::StagedSnapshots;
use crate::volume::{Snapshot, SnapshotError, SnapshotName, SnapshotPath, Volume, VolumeName};

const NO_VOLUMES: &str = "only the shingled layout has volumes, and an array's layout is fixed when \
    it is made. `railyard init NEW --set array.layout=shingled` makes such an array";

impl Stack {
    pub fn volumes(&self) -> anyhow::Result<&Volumes> {
        let volumes = self.volumes.as_deref().context(NO_VOLUMES)?;
        Ok(volumes.load().map(|()| volumes)?)
    }

    /// The named volumes. It waits for no disc, and so knows of none until the map is loaded.
    pub fn known_volumes(&self) -> Vec<VolumeInfo> {
        self.volumes.as_deref().map(Volumes::list).unwrap_or_default()
    }

    pub fn volume(&self, id: VolumeId) -> Result<VolumeStack> {
        let Some(volumes) = self.volumes.as_ref().filter(|_| id != VolumeId::DRIVE) else {
            return Ok(self.drive.clone());
        };
        let spec = Some(volumes.spec(id).ok_or(Error::VolumeDeleted)?);
        let layout = Arc::new(Shingled::new(volumes.clone(), id));
        let new = || self.drive.controller.sibling(layout.clone(), Some(id)).into();
        let controller = self.open_volumes.lock().entry(id).or_insert_with(new).clone();
        Ok(VolumeStack { id, spec, array: self.array.clone(), layout, controller })
    }

    /// Whether it has not been deleted.
    pub fn has(&self, volume: &VolumeStack) -> bool {
        self.volumes.as_ref().is_none_or(|it| volume.id == VolumeId::DRIVE || it.exists(volume.id))
    }

    /// With no name it is the drive.
    pub fn volume_named(&self, name: Option<&VolumeName>) -> anyhow::Result<VolumeStack> {
        let Some(name) = name else { return Ok(self.drive.clone()) };
        let id = self.volumes()?.find(name);
        Ok(self.volume(id.with_context(|| format!("there is no volume named {name}"))?)?)
    }

    /// The drive, and then the others, oldest first.
    pub fn all_volumes(&self) -> Result<Vec<VolumeStack>> {
        self.volumes.iter().try_for_each(|it| it.load())?;
        let named = self.known_volumes().into_iter().filter_map(|it| self.volume(it.id).ok());
        Ok([self.drive.clone()].into_iter().chain(named).collect())
    }

    /// Those with these names, oldest first. With no names it is all of them.
    pub fn chosen_volumes(&self, names: &[Option<VolumeName>]) -> anyhow::Result<Vec<VolumeStack>> {
        if names.is_empty() {
            return Ok(self.all_volumes()?);
        }
        let find = |name: &Option<_>| self.volume_named(name.as_ref()).map(|it| (it.id, it));
        Ok(names
            .iter()
            .map(find)
            .collect::<anyhow::Result<BTreeMap<_, _>>>()?
            .into_values()
            .collect())
    }

    /// The volume that a snapshot is of, or would be of, and its name there.
    pub fn resolve(&self, path: &SnapshotPath) -> anyhow::Result<(VolumeStack, SnapshotName)> {
        if let (Some((volume, name)), Some(_)) = (path.in_volume(), &self.volumes)
            && let Some(id) = self.volumes()?.find(&volume)
        {
            return Ok((self.volume(id)?, name));
        }
        let name =
            path.whole().map_err(|_| anyhow!("there is no volume for the snapshot {path}"))?;
        Ok((self.drive.clone(), name))
    }

    /// Those of the drive, and of each volume that may have buffered writes.
    pub fn controllers(&self) -> Vec<(VolumeId, Arc<Controller>)> {
        let mut open = self.open_volumes.lock();
        open.retain(|id, controller| {
            // Only the holder of this lock can make a second reference from the last.
            let is_in_use = Arc::strong_count(controller) > 1 || controller.buffered_blocks() > 0;
            is_in_use && self.volumes.as_ref().is_some_and(|it| it.exists(*id))
        });
        let drive = (VolumeId::DRIVE, self.drive.controller.clone());
        [drive].into_iter().chain(open.iter().map(|(id, it)| (*id, it.clone()))).collect()
    }

    /// Flushes every volume, even if one fails.
    pub fn flush(&self) -> Result<()> {
        self.controllers().iter().map(|(_, it)| it.flush()).fold(Ok(()), Result::and)
    }

    /// Frees the battery's cells, and replaces a battery that has been replayed or has failed.
    pub fn tend_battery(&self) {
        let battery = self.battery();
        for id in battery.volumes() {
            let named = self.volumes.as_ref().filter(|_| id != VolumeId::DRIVE);
            if named.is_none_or(|it| it.load().is_ok()) {
                match self.volume(id) {
                    Ok(volume) => volume.controller.release_committed(),
                    Err(_) => battery.forget(id),
                }
            }
        }
        battery.renew(|| self.flush());
        battery.note_progress();
    }

    /// Gives each of some volumes a snapshot, at one instant. It holds every write that was answered
    /// before the call.
    pub fn freeze(&self, mut all: Vec<(VolumeStack, Snapshot)>) -> anyhow::Result<()> {
        // Two callers then pause the volumes in one order.
        all.sort_by_key(|(volume, _)| volume.id);
        let flush = || all.iter().try_for_each(|(volume, _)| volume.controller.flush());
        flush()?;
        if let [(only, snapshot)] = &all[..] {
            return Ok(only
                .controller
                .between_commits(|| only.snapshots()?.create(snapshot.clone()))?);
        }
        let volumes = self.volumes()?;
        let snapshots = Vec::from_iter(all.iter().map(|(volume, it)| (volume.id, it.clone())));
        let staging = self.staging_over(all.iter().map(|it| &it.0));
        // Most of it, before any client has to wait.
        staging.iter().try_for_each(|it| it.while_drained(|| Ok(())))?;
        let _paused = Vec::from_iter(all.iter().map(|(volume, _)| volume.controller.pause()));
        flush()?;
        let freeze = || volumes.freeze(&snapshots);
        Ok(staging.map_or_else(freeze, |it| it.while_drained(freeze))?)
    }

    /// Rolls some volumes back to their snapshots of one name, all or none. No client may have one open.
    pub fn roll_back(
        &self,
        all: &[VolumeStack],
        name: &SnapshotName,
        delete_later: bool,
    ) -> anyhow::Result<()> {
        if let [only] = all {
            return only.roll_back(name, delete_later);
        }
        let (volumes, ids) = (self.volumes()?, Vec::from_iter(all.iter().map(|it| it.id)));
        let roll_back = || {
            all.iter().try_for_each(|it| it.check_is_newest(name, delete_later))?;
            match self.staging_over(all) {
                Some(staging) => staging.replace_below(|_| volumes.roll_back(&ids, name)),
                None => volumes.roll_back(&ids, name),
            }
        };
        // The first also tells whether one that has failed took effect.
        // A flush of nothing takes the volume's committed blocks out of the battery.
        let has_writes = |it: &&VolumeStack| {
            it.controller.buffered_blocks() > 0 || it.controller.flush().is_err()
        };
        let buffering =
            Vec::from_iter(all.iter().take(1).chain(all.iter().skip(1).filter(has_writes)));
        self.battery().seal()?;
        Ok(replace_content_of(&buffering, &roll_back)?)
    }

    fn staging_over<'a>(
        &self,
        volumes: impl IntoIterator<Item = &'a VolumeStack>,
    ) -> Option<&StagedSnapshots> {
        let has_drive = volumes.into_iter().any(|it| it.id == VolumeId::DRIVE);
        Some(self.staging.as_ref().filter(|it| has_drive && it.is_on())?.staged_snapshots())
    }
}

fn replace_content_of(
    volumes: &[&VolumeStack],
    replace: &dyn Fn() -> Result<(), SnapshotError>,
) -> Result<(), SnapshotError> {
    match volumes {
        [] => replace(),
        [first, rest @ ..] => first.replace_content(|| replace_content_of(rest, replace)),
    }
}
