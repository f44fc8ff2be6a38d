//! What each export's name means, and who may have it.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Engine;
use super::clients::{ExportId, Session};
use super::volume_stack::VolumeStack;
use crate::base::VolumeId;
use crate::volume::controller::battery::Lineage;
use crate::volume::{
    Access, Attachment, Denial, Era, Exports, Gated, Offer, Peer, Snapshot, SnapshotId,
    SnapshotPath, Volume, VolumeName,
};

/// Why a peer may not use a volume or its snapshots, if so.
pub fn check_access(access: &Access, peer: &Peer) -> Result<(), String> {
    let Access { certificates, evicted, .. } = access;
    if !certificates.is_empty() && !peer.certificate.iter().any(|it| certificates.contains(it)) {
        return Err("the volume is only for clients with certain certificates".to_owned());
    }
    match evicted.iter().find(|name| peer.is_named(name)) {
        Some(name) => Err(format!(
            "{name} has been evicted from the volume. `railyard volume DIR admit` lets it in again"
        )),
        None => Ok(()),
    }
}

/// What a client that reconnects must compare, to be sure that an export is as it has left it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExportIdentity {
    /// These two say which content the name stands for.
    serial: Option<u64>,
    era: Option<Era>,
    lineage: Lineage,
    /// These say which server has it, and how far the array has come.
    run: u64,
    age: u128,
    is_read_only: bool,
}

impl ExportIdentity {
    /// Why a client that has seen `earlier` must not go on. It `stayed` if a connection has lasted since.
    pub fn break_from(&self, earlier: &Self, stayed: bool) -> Option<&'static str> {
        let is_later = self.age > earlier.age
            || (self.age == earlier.age && (self.run == earlier.run || self.is_read_only));
        if (self.serial, self.era) != (earlier.serial, earlier.era) {
            Some("its content has been replaced")
        } else if !stayed && self.lineage != earlier.lineage {
            Some("the server may have lost writes that it had answered")
        } else {
            (!stayed && !is_later).then_some("the array has been put back from an earlier copy")
        }
    }
}

impl Engine {
    /// With the export's size. It fails if that cannot be told for now.
    pub fn identify(&self, name: &str) -> anyhow::Result<Result<(ExportIdentity, u64), Denial>> {
        anyhow::ensure!(self.serving, "no server is running on {}", self.directory.display());
        let era_of = |it: &VolumeStack| it.layout.snapshots().map(|it| it.era()).transpose();
        // Without the map, a name would seem unknown.
        era_of(&self.stack.drive)?;
        let volume = self.find_export(name).filter(|(_, snapshot)| snapshot.is_none());
        let era = volume.map_or(Ok(None), |(volume, _)| era_of(&volume))?;
        let (battery, run) = (self.stack.battery(), self.stack.array.env().nonce);
        let (lineage, age, is_read_only) =
            (battery.lineage(), battery.age(), self.stack.is_read_only());
        let describe = |Offer { volume, serial }| {
            (ExportIdentity { serial, era, lineage, run, age, is_read_only }, volume.size())
        };
        Ok(self.open(name, &Peer::default()).map(describe))
    }

    fn find_export(&self, name: &str) -> Option<(VolumeStack, Option<SnapshotId>)> {
        // The drive must open without its map.
        if self.canonical_name(name).is_empty() {
            return Some((self.stack.drive.clone(), None));
        }
        let as_volume = VolumeName::try_from(name.to_owned()).ok();
        if let Some(volume) = as_volume.and_then(|it| self.stack.volume_named(Some(&it)).ok()) {
            return Some((volume, None));
        }
        let (volume, name) = self.stack.resolve(&name.to_owned().try_into().ok()?).ok()?;
        let id = volume.snapshots().ok()?.ids().ok()?.into_iter().find(|it| it.name == name)?;
        Some((volume, Some(id)))
    }

    fn offer(&self, volume: &VolumeStack, snapshot: Option<&SnapshotId>) -> Option<Offer> {
        let (drive, serial): (Arc<dyn Volume>, _) = match snapshot {
            None => (volume.controller.clone(), volume.spec.as_ref().map(|_| volume.id.0.into())),
            Some(id) => {
                let drive = volume.open_snapshot(&id.name)?;
                // Its name may have passed to another.
                volume.snapshot_id(&id.name).ok().filter(|now| now == id)?;
                (Arc::new(drive), Some(id.serial))
            }
        };
        Some(self.guarded(Offer { volume: drive, serial }))
    }

    fn guarded(&self, Offer { volume, serial }: Offer) -> Offer {
        Offer { volume: self.locks.remote().guard(volume, self.stack.array.clone()), serial }
    }

    /// It goes by the volume's settings as they are now.
    fn check_client(&self, export: &ExportId, peer: &Peer, writers: &[Peer]) -> Result<(), String> {
        let spec = self.stack.volumes.as_ref().and_then(|it| it.spec(export.0));
        let access = spec.ok_or("the volume has been deleted")?.access;
        check_access(&access, peer)?;
        let is_limited = access.one_writer && export.1.is_none() && !self.stack.is_read_only();
        match writers.iter().find(|other| is_limited && !other.is_same_client(peer)) {
            Some(other) => Err(format!(
                "the volume admits one writer, and {} has it open. `railyard volume DIR evict` ends that",
                other.client()
            )),
            None => Ok(()),
        }
    }
}

impl Exports for Engine {
    fn names(&self, peer: &Peer) -> Vec<String> {
        let mut names = vec![String::new()];
        names.extend(self.changer.export_names());
        let own = self.stack.drive.snapshots().ok().and_then(|it| it.ids().ok());
        names.extend(own.into_iter().flatten().map(|id| id.name.to_string()));
        let Some(volumes) = &self.stack.volumes else { return names };
        let mut allowed = volumes.list();
        allowed.retain(|it| check_access(&it.spec.access, peer).is_ok());
        names.extend(allowed.iter().map(|it| it.spec.name.to_string()));
        let snapshots =
            volumes.snapshots(|id, _| allowed.binary_search_by_key(&id, |it| it.id).is_ok());
        let path = |(volume, it): (_, Snapshot)| SnapshotPath::new(Some(&volume), &it.name);
        names.extend(snapshots.into_iter().map(|it| path(it).to_string()));
        names
    }

    fn canonical_name<'a>(&self, name: &'a str) -> &'a str {
        // /etc/nbdtab cannot hold an empty name, and nbd-client sends the quotes as they stand.
        if name == r#""""# { "" } else { name }
    }

    fn open(&self, name: &str, peer: &Peer) -> Result<Offer, Denial> {
        if let Some(cartridge) = self.changer.offer(name) {
            return Ok(self.guarded(cartridge?));
        }
        let (volume, snapshot) = self.find_export(name).ok_or(Denial::Unknown)?;
        let access = volume.spec.as_ref().map(|it| &it.access);
        access.map_or(Ok(()), |it| check_access(it, peer)).map_err(Denial::Policy)?;
        self.offer(&volume, snapshot.as_ref()).ok_or(Denial::Unknown)
    }

    fn earlier(&self, name: &str) -> Vec<SnapshotId> {
        let Some((volume, snapshot)) = self.find_export(name) else { return Vec::new() };
        let all = volume.snapshots().ok().and_then(|it| it.ids().ok()).unwrap_or_default();
        all.into_iter().take_while(|id| Some(id) != snapshot.as_ref()).collect()
    }

    fn attach(
        &self,
        name: &str,
        bases: &[SnapshotId],
        peer: &Peer,
        socket: Option<Arc<OwnedFd>>,
    ) -> Result<(Offer, Attachment), Denial> {
        if let Some(cartridge) = self.changer.offer(name) {
            let offer = self.guarded(cartridge?);
            let attachment = self.clients.attach([ExportId(VolumeId::DRIVE, None)], &peer.address);
            return Ok((offer, attachment.map_err(Denial::Policy)?));
        }
        let (volume, snapshot) = self.find_export(name).ok_or(Denial::Unknown)?;
        let export = ExportId(volume.id, snapshot.as_ref().map(|it| it.name.clone()));
        let bases = bases.iter().map(|it| ExportId(volume.id, Some(it.name.clone())));
        let is_named = volume.id != VolumeId::DRIVE;
        let session = is_named.then(|| Session::new(peer.clone(), export.clone(), socket));
        let check = |writers: &[Peer]| {
            if is_named { self.check_client(&export, peer, writers) } else { Ok(()) }
        };
        let all = bases.chain([export.clone()]);
        let attachment = self.clients.attach_if(all, &peer.address, session.clone(), check);
        let attachment = attachment.map_err(Denial::Policy)?;
        let mut offer = self.offer(&volume, snapshot.as_ref()).ok_or(Denial::Unknown)?;
        if let Some(gate) = session {
            offer.volume = Arc::new(Gated { drive: offer.volume, gate });
        }
        Ok((offer, attachment))
    }
}
