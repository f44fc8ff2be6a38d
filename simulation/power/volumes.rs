//! Volumes and clones: writing to them, and making, snapshotting, rolling back and deleting them.

use std::collections::BTreeMap;

use super::history::{Hazard, History, Kept};
use super::recovery::text;
use super::verify::Allowance;
use crate::base::{Error, Progress, Result, VolumeBlock, VolumeId, bytes_in};
use crate::engine::VolumeStack;
use crate::simulation::Rig;
use crate::simulation::content::Content;
use crate::simulation::oracle::Oracle;
use crate::simulation::rig::failed;
use crate::volume::shingled::Shingled;
use crate::volume::{
    BlockReader, Era, Guid, Snapshot, SnapshotName, Snapshots, VolumeName, VolumeSpec,
};

/// Only so many sectors of the window are written, since a crowded log has little room.
const WRITTEN_SECTORS: usize = 160;

/// A volume that must exist.
#[derive(Clone)]
pub struct KeptVolume {
    oracle: Oracle,
    era: Era,
    /// Each with the sectors of the window.
    snapshots: Vec<(SnapshotName, Vec<Content>)>,
}

pub type KeptVolumes = BTreeMap<VolumeName, KeptVolume>;

/// What a change that a crash has interrupted leaves, if it has taken effect.
pub struct Outcome {
    volumes: KeptVolumes,
    /// The drive's, if it was one of several at one instant.
    snapshot: Option<Kept>,
}

type Outline = Vec<(VolumeName, Era, Vec<SnapshotName>)>;

fn outline_of(volumes: &KeptVolumes) -> Outline {
    let names = |it: &KeptVolume| it.snapshots.iter().map(|it| it.0.clone()).collect();
    volumes.iter().map(|(name, it)| (name.clone(), it.era, names(it))).collect()
}

fn open(rig: &Rig, name: &VolumeName) -> Result<VolumeStack> {
    rig.stack().volume_named(Some(name)).map_err(failed)
}

impl History {
    pub fn has_volumes(&self) -> bool {
        let stack = self.rig.stack();
        // The smallest crowded log has room for the drive's snapshots alone.
        let has_room = self.background.is_empty() || self.rig.config.data_libraries > 1;
        self.has(Hazard::Volumes) && has_room && stack.volumes.is_some() && stack.drive.annotates()
    }

    pub fn use_volumes(&mut self) -> Result<()> {
        let most = if self.background.is_empty() { 5 } else { 2 };
        let Some(name) = self.random.choice(self.volumes.keys()).cloned() else {
            return self.make_volume();
        };
        let sectors = self.sectors();
        let start = sectors.start % WRITTEN_SECTORS;
        let sectors = start..WRITTEN_SECTORS.min(start + sectors.len());
        let (content, choice) = (self.content(), self.random.u8(..20));
        let mut with_oracle = |work: &dyn Fn(&mut Oracle, &Rig) -> Result<()>| {
            self.persist(|it| work(&mut it.volumes.get_mut(&name).unwrap().oracle, &it.rig))
        };
        match choice {
            0..7 => with_oracle(&|oracle, rig| oracle.write(rig, sectors.clone(), content)),
            7 | 8 => with_oracle(&|oracle, rig| oracle.flush(rig)),
            9 => with_oracle(&|oracle, rig| oracle.trim(rig, sectors.clone())),
            10 => with_oracle(&|oracle, rig| oracle.read(rig, sectors.clone())),
            11..14 if self.volumes.len() < most => self.make_volume(),
            11..14 => self.delete_volume(name),
            14..17 => self.snapshot_volumes(name),
            17 => self.roll_volumes_back(name),
            _ => self.delete_snapshot_of(name),
        }
    }

    pub fn flush_volumes(&mut self) -> Result<()> {
        self.persist(|it| it.volumes.values_mut().try_for_each(|kept| kept.oracle.flush(&it.rig)))
    }

    /// On the drive too.
    pub fn keep_answered(&mut self) {
        let oracles = self.volumes.values_mut().map(|it| &mut it.oracle).chain([&mut self.oracle]);
        if oracles.fold(false, |is_any, it| it.keep_answered(&self.rig) | is_any) {
            self.count("crashes that had to keep unflushed writes");
        }
    }

    fn make_volume(&mut self) -> Result<()> {
        let name = VolumeName::try_from(format!("v{}", self.random.u32(..))).unwrap();
        let own = self.snapshots.iter().map(|it| (None, it.name.clone(), it.sectors.clone()));
        let others = self.volumes.iter().flat_map(|(name, kept)| {
            kept.snapshots.iter().map(|it| (Some(name.clone()), it.0.clone(), it.1.clone()))
        });
        let origin = self.random.choice(Vec::from_iter(own.chain(others)));
        let mut oracle = Oracle::of_volume(name.clone(), self.window.clone());
        origin.iter().for_each(|(.., sectors)| oracle.reset(sectors));
        let mut volumes = self.volumes.clone();
        volumes.insert(
            name.clone(),
            KeptVolume { oracle, era: Era::default(), snapshots: Vec::new() },
        );
        let blocks = self.rig.volume().size() / bytes_in(1);
        let mut spec = VolumeSpec::new(name, Guid(self.random.u64(..)), 0, blocks);
        // A quota that is never reached still keeps a deleted origin from being merged.
        spec.quota = self.random.bool().then_some(1 << 30);
        let what = if origin.is_some() { "clones" } else { "volumes" };
        self.change_volumes(what, Outcome { volumes, snapshot: None }, |rig| {
            let id = |(volume, name, _): &(Option<_>, _, _)| {
                anyhow::Ok(rig.stack().volume_named(volume.as_ref())?.snapshot_id(name)?)
            };
            let origin = origin.as_ref().map(id).transpose()?;
            Ok(rig.stack().volumes()?.create(spec.clone(), origin.as_ref()).map(drop)?)
        })
    }

    fn delete_volume(&mut self, name: VolumeName) -> Result<()> {
        let mut volumes = self.volumes.clone();
        volumes.remove(&name);
        let outcome = Outcome { volumes, snapshot: None };
        self.change_volumes("deleted volumes", outcome, |rig| rig.admin().delete(&name, false))
    }

    /// This one, and at the same instant perhaps others and the drive.
    fn snapshot_volumes(&mut self, first: VolumeName) -> Result<()> {
        if self.volumes[&first].snapshots.len() > 1 {
            return self.delete_snapshot_of(first);
        }
        let (name, mut volumes, mut members) = (self.new_name(), self.volumes.clone(), Vec::new());
        for (volume, kept) in &mut volumes {
            if *volume == first || kept.snapshots.len() < 2 && self.random.bool() {
                kept.snapshots.push((name.clone(), kept.oracle.latest()));
                kept.oracle.reset(&kept.oracle.latest());
                members.push(Some(volume.clone()));
            }
        }
        let count = self.persist(|it| it.rig.stack().drive.snapshots().unwrap().list())?.len();
        let (size, sectors) = (self.rig.volume().size(), self.oracle.latest());
        let snapshot = Kept { name: name.clone(), sectors, size, guid: None, is_held: false };
        let snapshot = Some(snapshot).filter(|_| count < 2 && self.random.bool());
        members.extend(snapshot.as_ref().map(|_| None));
        let what = if members.len() > 1 {
            "snapshots of several volumes"
        } else {
            "snapshots of a volume"
        };
        self.change_volumes(what, Outcome { volumes, snapshot }, |rig| {
            let all = rig.stack().chosen_volumes(&members)?.into_iter();
            rig.stack().freeze(all.map(|it| (it, Snapshot::new(name.clone(), 0))).collect())
        })
    }

    fn delete_snapshot_of(&mut self, volume: VolumeName) -> Result<()> {
        let mut volumes = self.volumes.clone();
        let snapshots = &mut volumes.get_mut(&volume).unwrap().snapshots;
        let Some(at) = self.random.choice(0..snapshots.len()) else { return Ok(()) };
        let (name, _) = snapshots.remove(at);
        self.change_volumes(
            "deleted snapshots of a volume",
            Outcome { volumes, snapshot: None },
            |rig| Ok(open(rig, &volume)?.snapshots()?.delete(&name)?),
        )
    }

    /// This one, and all that got a snapshot at the same instant.
    fn roll_volumes_back(&mut self, first: VolumeName) -> Result<()> {
        let Some((name, _)) = self.random.choice(&self.volumes[&first].snapshots).cloned() else {
            return Ok(());
        };
        let (mut volumes, mut members) = (self.volumes.clone(), Vec::new());
        for (volume, kept) in &mut volumes {
            let Some(at) = kept.snapshots.iter().position(|it| it.0 == name) else { continue };
            kept.snapshots.truncate(at + 1);
            kept.oracle.reset(&kept.snapshots[at].1);
            kept.era = kept.era.next();
            members.push(Some(volume.clone()));
        }
        self.change_volumes("rollbacks of volumes", Outcome { volumes, snapshot: None }, |rig| {
            rig.stack().roll_back(&rig.stack().chosen_volumes(&members)?, &name, true)
        })
    }

    fn change_volumes(
        &mut self,
        what: &'static str,
        outcome: Outcome,
        change: impl Fn(&Rig) -> anyhow::Result<()>,
    ) -> Result<()> {
        let wanted = outline_of(&outcome.volumes);
        self.outcome = Some(outcome);
        let mut is_retry = false;
        // An attempt that has failed may have taken effect.
        self.persist(|it| {
            match std::mem::replace(&mut is_retry, true) && it.outline()? == wanted {
                true => Ok(()),
                false => change(&it.rig).map_err(failed),
            }
        })?;
        self.count(what);
        assert!(self.conclude_change_of_volumes()?);
        Ok(())
    }

    /// As no crash or recovery can change it.
    fn outline(&self) -> Result<Outline> {
        self.rig.stack().drive.snapshots().unwrap().settle()?;
        // Staging settles only the drive, so the log beneath it is asked too.
        let volumes = self.rig.stack().volumes.clone().unwrap();
        Shingled::new(volumes, VolumeId::DRIVE).settle()?;
        let mut outline = Outline::new();
        for volume in self.rig.stack().all_volumes()?.iter().skip(1) {
            let snapshots = volume.snapshots().unwrap();
            let names = snapshots.list()?.into_iter().map(|it| it.name).collect();
            outline.push((volume.name().unwrap().clone(), snapshots.era()?, names));
        }
        outline.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(outline)
    }

    /// The last change must have taken effect whole, or not at all. Says whether it has.
    pub fn conclude_change_of_volumes(&mut self) -> Result<bool> {
        if self.outcome.is_none() {
            return Ok(false);
        }
        let found = self.persist(|it| it.outline())?;
        let Outcome { volumes, snapshot } = self.outcome.take().unwrap();
        let is_done = found == outline_of(&volumes);
        assert!(is_done || found == outline_of(&self.volumes), "a change is half done: {found:?}");
        if let Some(Kept { name, .. }) = &snapshot {
            assert_eq!(self.rig.stack().drive.snapshot(name).is_ok(), is_done);
        }
        if is_done {
            self.volumes = volumes;
            self.snapshots.extend(snapshot);
        }
        Ok(is_done)
    }

    pub fn verify_volumes(&mut self, allowance: &Allowance) -> Result<(), String> {
        if !self.has_volumes() {
            return Ok(());
        }
        for (name, KeptVolume { snapshots, .. }) in self.volumes.clone() {
            let read = |rig: &Rig, bytes| Rig::read_from(&*open(rig, &name)?.controller, bytes);
            let pieces =
                self.read_within(self.window.clone(), allowance.in_export(name.as_str()), &read);
            for (bytes, found) in pieces.map_err(|error| format!("volume {name}, {error}"))? {
                let oracle = &mut self.volumes.get_mut(&name).unwrap().oracle;
                found
                    .map_or(Ok(()), |it| oracle.observe(&bytes, &it))
                    .map_err(|it| format!("{name}: {it}"))?;
            }
            for (snapshot, sectors) in snapshots {
                let read = |rig: &Rig, bytes| {
                    let drive = open(rig, &name)?.open_snapshot(&snapshot);
                    Rig::read_from(&drive.ok_or(Error::SnapshotDeleted)?, bytes)
                };
                self.verify_unchanged(&format!("{name}@{snapshot}"), &sectors, allowance, &read)?;
            }
        }
        let count = self.rig.stack().known_volumes().len();
        match count == self.volumes.len() || allowance.has_no_map {
            true => Ok(()),
            false => Err(format!("there are {count} volumes, and not {}", self.volumes.len())),
        }
    }

    /// With the map, volumes and snapshots may be lost, and deletions undone.
    pub fn forget_what_the_map_has_lost(&mut self) -> Result<()> {
        for volume in self.rig.stack().all_volumes()?.iter().skip(1) {
            if !self.volumes.contains_key(volume.name().unwrap()) {
                self.rig.admin().delete(volume.name().unwrap(), true).map_err(failed)?;
            }
        }
        self.volumes.retain(|name, kept| {
            let Ok(volume) = open(&self.rig, name) else { return false };
            kept.snapshots.retain(|it| volume.snapshot(&it.0).is_ok());
            true
        });
        Ok(())
    }

    pub fn delete_all_volumes(&mut self) -> Result<()> {
        let names = std::mem::take(&mut self.volumes).into_keys();
        names.into_iter().try_for_each(|name| self.rig.admin().delete(&name, true).map_err(failed))
    }

    /// Deleting each volume must free what it was said to, and in the end only the drive take room.
    pub fn check_that_no_room_leaks(&mut self) -> Result<(), String> {
        let (rig, drive) = (&self.rig, &self.rig.stack().drive);
        let snapshots = drive.snapshots().unwrap();
        snapshots
            .abandon_receive()
            .and_then(|()| rig.stack().flush())
            .and_then(|()| rig.migrate())
            .map_err(text)?;
        let counted = rig.stored_blocks();
        rig.count_anew();
        // Blocks are not counted out while their leaves are out of reach, until they are counted anew.
        if counted > rig.stored_blocks() && !self.tally.contains_key("salvages") {
            return Err(format!("{counted} blocks count as live, of {}", rig.stored_blocks()));
        }
        for name in std::mem::take(&mut self.volumes).into_keys() {
            let (before, id) = (rig.stored_blocks(), open(rig, &name).map_err(text)?.id);
            let said =
                rig.stack().volumes().unwrap().freed_by_each(Progress::UNWATCHED).map_err(text)?
                    [&id];
            rig.admin().delete(&name, true).unwrap();
            let freed = before - rig.stored_blocks();
            if freed != said {
                return Err(format!("deleting {name} has freed {freed} blocks, and not {said}"));
            }
        }
        snapshots.list().unwrap().iter().for_each(|it| snapshots.delete(&it.name).unwrap());
        // Beneath staging, whose index takes more for stored than is.
        let below = Shingled::new(rig.stack().volumes.clone().unwrap(), VolumeId::DRIVE);
        let stored =
            below.changes(None, VolumeBlock(0)..VolumeBlock(below.blocks())).map_err(text)?;
        let needed: u64 = stored.runs().iter().map(|it| it.end - it.start).sum();
        match rig.stored_blocks() {
            stored if stored == needed => Ok(()),
            stored => Err(format!("{stored} blocks are stored, and the drive has {needed}")),
        }
    }
}
