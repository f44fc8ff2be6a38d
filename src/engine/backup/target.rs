//! The target's side of a backup: it answers the source.

use std::collections::BTreeSet;

use anyhow::{anyhow, ensure};
use serde_json::{Value, json};

use super::compare;
use super::link::BackupLink;
use super::protocol::{Arriving, BackupQuery, Listing, Outcome, Runs, VolumeTerms};
use crate::base::{VolumeId, bytes_in};
use crate::engine::config::SnapshotConfig;
use crate::engine::streams::Streams;
use crate::engine::{VolumeAdmin, VolumeStack};
use crate::volume::{
    Attachment, Guid, Snapshot, SnapshotName, TargetId, Volume, VolumeName, VolumeSpec,
};

/// The most lost ranges that one backup mends, or lists.
const MAX_MISSING: usize = 4096;

pub struct TargetSide<'a> {
    pub id: TargetId,
    pub admin: &'a VolumeAdmin,
    pub streams: &'a Streams,
    /// Makes sure that the drive has so many bytes, and can be written. Returns the settings to go by.
    pub prepare: &'a dyn Fn(u64) -> anyhow::Result<SnapshotConfig>,
    /// Gives the commands in a sentence this array's path, or the source would put its own there.
    pub complete: &'a dyn Fn(&str) -> String,
}

/// What the queries so far have settled.
struct Conversation {
    volume: VolumeStack,
    origins: BTreeSet<Guid>,
    /// They keep the origins that are here from being pruned.
    in_use: Vec<Attachment>,
}

/// Tells the source of a failure. It fails itself only if the source cannot be told.
pub fn refuse(link: &mut BackupLink<'_>, error: anyhow::Error) -> anyhow::Result<()> {
    link.send(&Outcome::<()>::Err(format!("{error:#}"))).map_err(|_| error)
}

impl TargetSide<'_> {
    pub fn serve(&self, link: &mut BackupLink<'_>) -> anyhow::Result<()> {
        let volume = self.admin.stack.drive.clone();
        let mut state = Conversation { volume, origins: BTreeSet::new(), in_use: Vec::new() };
        let mut has_refused = false;
        loop {
            let query = match link.receive() {
                Ok(query) => query,
                // A source that has been refused need not say goodbye.
                Err(_) if has_refused => return Ok(()),
                Err(error) => return refuse(link, error.into()),
            };
            let answer = self.answer(query, &mut state, link);
            has_refused = answer.is_err();
            match answer {
                Ok(Some(answer)) => link.send(&Outcome::Ok(answer))?,
                Ok(None) => return Ok(()),
                Err(error) => refuse(link, anyhow!((self.complete)(&format!("{error:#}"))))?,
            }
        }
    }

    fn answer(
        &self,
        query: BackupQuery,
        state: &mut Conversation,
        link: &mut BackupLink<'_>,
    ) -> anyhow::Result<Option<Value>> {
        let stack = &state.volume;
        Ok(Some(match query {
            BackupQuery::List { run } => {
                ensure!(run != stack.array.env().nonce, "an array cannot be its own backup");
                json!(self.list(stack)?)
            }
            BackupQuery::Losses { snapshot } => {
                json!(Runs::from_iter(stack.known_losses(&snapshot)?.into_iter().take(MAX_MISSING)))
            }
            BackupQuery::Receive(arriving) => json!(self.receive(arriving, state, link)?),
            BackupQuery::Changes(changes) => json!(compare::changed(stack, &changes)?),
            BackupQuery::Sums { snapshot, pieces } => {
                json!(compare::sums(stack, &snapshot, &pieces)?)
            }
            BackupQuery::Goodbye => return Ok(None),
            BackupQuery::Origins(origins) => json!(state.origins.extend(origins)),
            BackupQuery::Volume(terms) => {
                let found = self.find_or_make(&terms)?;
                let listing = found.as_ref().map(|it| self.list(it)).transpose()?;
                found.into_iter().for_each(|it| state.volume = it);
                json!(listing)
            }
            BackupQuery::AllSent => {
                state.in_use.clear();
                json!(self.delete_copies_of_origins()?)
            }
        }))
    }

    fn list(&self, stack: &VolumeStack) -> anyhow::Result<Listing> {
        let snapshots = stack.snapshots()?;
        stack.controller.flush()?;
        let all = stack.bases()?;
        let received = all.iter().rfind(|it| it.annotation.is_received);
        Ok(Listing {
            target: self.id,
            has_changed: !stack.drive_is(received.or(all.last()))?,
            snapshots: all
                .into_iter()
                .map(|it| (it.name, it.created, it.annotation.guid))
                .collect(),
            resume_point: snapshots.resume_point(),
            annotates: stack.annotates(),
            takes_volumes: stack.annotates() && self.admin.stack.volumes.is_some(),
            volume: stack.name().cloned(),
        })
    }

    /// The copy of a volume follows its original's name, unless another has that, and its access.
    fn find_or_make(&self, terms: &VolumeTerms) -> anyhow::Result<Option<VolumeStack>> {
        let stack = &self.admin.stack;
        let (volumes, all) = (stack.volumes()?, stack.known_volumes());
        let copy = all.iter().find(|it| it.spec.guid == terms.guid);
        let Some(origins) = &terms.origins else {
            return Ok(copy.map(|it| stack.volume(it.id)).transpose()?);
        };
        (self.prepare)(0)?;
        let drive = stack.drive.snapshots()?.list()?;
        let is_taken = |name: &VolumeName| {
            all.iter().any(|it| it.spec.name == *name && it.spec.guid != terms.guid)
                || drive.iter().any(|it| it.name.stem() == name.as_str())
        };
        let (name, access) = (terms.name.or_numbered(is_taken), terms.access.for_a_copy());
        match copy {
            Some(copy) if self.is_false_start(&stack.volume(copy.id)?, origins)? => {
                self.admin.delete(&copy.spec.name, false)?
            }
            Some(copy) => {
                if copy.spec.name != name {
                    // It keeps its name for as long as it is open.
                    let _ = self.admin.rename(&copy.spec.name, &name);
                }
                volumes.change(copy.id, |it| {
                    it.access.one_writer = access.one_writer;
                    it.access.certificates.clone_from(&access.certificates);
                })?;
                return Ok(Some(stack.volume(copy.id)?));
            }
            None => {}
        }
        let new = || VolumeSpec::new(name.clone(), terms.guid, terms.created, terms.blocks);
        let earlier = copy.map_or_else(new, |it| it.spec.clone());
        let spec = VolumeSpec { name, access, blocks: terms.blocks, ..earlier };
        let Some((parent, Snapshot { name: origin, .. })) = self.find_snapshot(origins)? else {
            return self.admin.make(spec, None).map(Some);
        };
        let blocks = spec.blocks.max(parent.snapshot_reader(&origin)?.blocks());
        self.admin.make(VolumeSpec { blocks, ..spec }, Some((&parent, &origin))).map(Some)
    }

    /// Whether an interrupted backup has left a copy with nothing of its own, and not on the origin that
    /// it would be given now. Either side may have lost that origin since, and this one may have gained a better.
    fn is_false_start(&self, copy: &VolumeStack, origins: &[Guid]) -> anyhow::Result<bool> {
        copy.controller.flush()?;
        let snapshots = copy.snapshots()?;
        if !snapshots.list()?.is_empty() {
            return Ok(false);
        }
        let newest = snapshots.history()?.pop().map(|it| it.1);
        if snapshots.resume_point().is_none() && !copy.drive_is(newest.as_ref())? {
            return Ok(false);
        }
        let Some((_, best)) = self.find_snapshot(origins)? else { return Ok(newest.is_some()) };
        Ok(copy.bases()?.iter().all(|it| it.annotation.guid != best.annotation.guid))
    }

    /// That with the first of these ids that any snapshot has.
    fn find_snapshot(&self, ids: &[Guid]) -> anyhow::Result<Option<(VolumeStack, Snapshot)>> {
        let stack = &self.admin.stack;
        let rank = |it: &Snapshot| ids.iter().position(|id| Some(*id) == it.annotation.guid);
        let named = stack.volumes()?.snapshots(|_, it| rank(it).is_some()).into_iter();
        let own = stack.drive.snapshots()?.list()?.into_iter().filter(|it| rank(it).is_some());
        let all = own.map(|it| (None, it)).chain(named.map(|(volume, it)| (Some(volume), it)));
        let best = all.min_by_key(|(_, it)| rank(it));
        best.map(|(volume, it)| Ok((stack.volume_named(volume.as_ref())?, it))).transpose()
    }

    /// Nothing is changed for a stream that would be refused.
    fn receive(
        &self,
        arriving: Arriving,
        state: &mut Conversation,
        link: &mut BackupLink<'_>,
    ) -> anyhow::Result<SnapshotName> {
        let Arriving { name, base, size, terms } = arriving;
        let snapshots = &self.admin.snapshots(state.volume.clone());
        let stack = &snapshots.stack;
        let (kept, all) =
            (base.as_ref().map(|name| stack.snapshot(name)).transpose()?, stack.bases()?);
        stack.check_drive(kept.as_ref(), &all, Some(&terms))?;
        let config = (self.prepare)(if stack.id == VolumeId::DRIVE { size } else { 0 })?;
        if size > stack.controller.size() && stack.id != VolumeId::DRIVE {
            let grow = |it: &mut VolumeSpec| it.blocks = it.blocks.max(size.div_ceil(bytes_in(1)));
            self.admin.stack.volumes()?.change(stack.id, grow)?;
        }
        let is_origin =
            |it: &&Snapshot| it.annotation.guid.is_some_and(|it| state.origins.remove(&it));
        let origins = all.iter().filter(is_origin).map(|it| &it.name);
        state.in_use.push(snapshots.attach(origins, "a backup")?);
        // A target that is full may have been given a retention since.
        snapshots.prune_all_but(base.as_ref(), &config);
        Ok(self.streams.receive(snapshots, (Some(name), Some(&terms)), link, &config)?.0)
    }

    /// What the clones share of them stays.
    fn delete_copies_of_origins(&self) -> anyhow::Result<()> {
        for volume in self.admin.stack.all_volumes()? {
            let (all, snapshots) = (volume.snapshots()?.list()?, self.admin.snapshots(volume));
            for copy in all.into_iter().filter(|it| it.is_origin() && it.annotation.is_received) {
                // One that is held or in use waits for a later backup.
                let _ = snapshots.delete(&[copy.name], false);
            }
        }
        Ok(())
    }
}
