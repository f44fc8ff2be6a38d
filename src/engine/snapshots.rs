//! Rolling back and sending, over all of a volume's layers.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Context;

use super::directory::random;
use super::volume_stack::VolumeStack;
use crate::base::{Error, Progress, VolumeBlock, bytes_in};
use crate::store::Format;
use crate::volume::backup::{Preamble, Provenance, SendOptions, Sender};
use crate::volume::{
    BlockReader, Guid, Snapshot, SnapshotError, SnapshotId, SnapshotName, Snapshots,
};

pub(super) fn new_guid() -> anyhow::Result<Guid> {
    Ok(Guid(random()? as u64))
}

impl VolumeStack {
    pub fn snapshots(&self) -> Result<&dyn Snapshots, SnapshotError> {
        self.layout.snapshots().ok_or(Error::NoSnapshots.into())
    }

    /// These three also take the name of an [origin](Snapshot::origin).
    pub fn snapshot(&self, name: &SnapshotName) -> Result<Snapshot, SnapshotError> {
        self.look_up(name).map(|it| it.1)
    }

    pub fn snapshot_id(&self, name: &SnapshotName) -> Result<SnapshotId, SnapshotError> {
        self.look_up(name).map(|it| it.0)
    }

    pub fn snapshot_reader(
        &self,
        name: &SnapshotName,
    ) -> Result<Arc<dyn BlockReader>, SnapshotError> {
        self.snapshots()?.open(name).ok_or_else(|| SnapshotError::Unknown(name.clone()))
    }

    fn look_up(&self, name: &SnapshotName) -> Result<(SnapshotId, Snapshot), SnapshotError> {
        let found = self.snapshots()?.history()?.into_iter().rfind(|it| it.0.name == *name);
        found.ok_or_else(|| SnapshotError::Unknown(name.clone()))
    }

    /// What a stream can go on from: its snapshots, and the origins that are whole. Oldest first.
    pub fn bases(&self) -> Result<Vec<Snapshot>, SnapshotError> {
        let snapshots = self.snapshots()?;
        let (own, mut all) = (snapshots.ids()?, snapshots.history()?);
        all.retain(|(id, it)| it.part_of().is_none() || own.contains(id));
        Ok(all.into_iter().map(|it| it.1).collect())
    }

    /// One that is from before format 3 has no id.
    pub(super) fn give_guid(&self, name: &SnapshotName) -> anyhow::Result<()> {
        if self.snapshot(name)?.annotation.guid.is_none()
            && self.annotates()
            && !self.is_read_only()
        {
            let guid = new_guid()?;
            self.snapshots()?.annotate(name, &|it| _ = it.guid.get_or_insert(guid))?;
        }
        Ok(())
    }

    /// The snapshots before and after one.
    pub fn snapshots_around(
        &self,
        name: &SnapshotName,
    ) -> Result<[Vec<SnapshotId>; 2], SnapshotError> {
        let mut all = self.snapshots()?.ids()?;
        let at = all.iter().position(|other| other.name == *name);
        let later = all.split_off(at.ok_or_else(|| SnapshotError::Unknown(name.clone()))? + 1);
        all.pop();
        Ok([all, later])
    }

    /// No client may have the drive open.
    pub fn roll_back(&self, name: &SnapshotName, delete_later: bool) -> anyhow::Result<()> {
        let snapshots = self.snapshots()?;
        self.check_can_change("rollback", Format::V2)?;
        Ok(self.replace_content(|| {
            // Only here can no other snapshot be made meanwhile.
            self.check_is_newest(name, delete_later)?;
            snapshots.roll_back(name)
        })?)
    }

    /// Fails if a rollback would delete snapshots unasked.
    pub(super) fn check_is_newest(
        &self,
        name: &SnapshotName,
        delete_later: bool,
    ) -> Result<(), SnapshotError> {
        let [_, later] = self.snapshots_around(name)?;
        if later.is_empty() || delete_later || self.snapshots()?.are_permanent() {
            return Ok(());
        }
        let later = Vec::from_iter(later.iter().map(|id| self.path(&id.name).to_string()));
        Err(SnapshotError::Later(later.join(", ")))
    }

    /// How a stream of a snapshot begins. `since` is the base as the receiver knows it.
    pub fn preamble(
        &self,
        name: &SnapshotName,
        since: Option<&Snapshot>,
    ) -> anyhow::Result<Preamble> {
        let to = (&self.snapshot(name)?).into();
        Ok(Preamble {
            from: since.map(|base| base.name.to_string()),
            to: Some(name.to_string()),
            size: Some(bytes_in(self.snapshot_reader(name)?.blocks())),
            provenance: Some(Provenance { from: since.map(Into::into), to }),
        })
    }

    /// Returns the ranges that it has sent as lost.
    pub fn send(
        &self,
        (name, since): (&SnapshotName, Option<&SnapshotName>),
        (preamble, options): (&Preamble, &SendOptions),
        output: &mut dyn Write,
        progress: Progress<'_>,
    ) -> anyhow::Result<Vec<Range<VolumeBlock>>> {
        let all = self.snapshots()?.history()?.into_iter().map(|it| it.0);
        let earlier = Vec::from_iter(all.take_while(|id| id.name != *name));
        let base = |since: &SnapshotName| {
            earlier.into_iter().find(|id| id.name == *since).with_context(|| {
                format!("--since takes a snapshot that is older than {name}, and {since} is not")
            })
        };
        let (snapshot, since) = (self.snapshot_reader(name)?, since.map(base).transpose()?);
        let mounted = || self.array.membership().mounted();
        let sender =
            Sender { snapshot: &*snapshot, since: since.as_ref(), mounted: &mounted, options };
        Ok(sender.send(preamble, output, progress)?)
    }

    /// Runs a rollback or a receive. One that has taken effect has worked, whatever failed after.
    pub(super) fn replace_content(
        &self,
        replace: impl FnOnce() -> Result<(), SnapshotError>,
    ) -> Result<(), SnapshotError> {
        let snapshots = self.snapshots()?;
        self.controller.replace(|| {
            let before = snapshots.era()?;
            match replace() {
                Err(_) if snapshots.settle().is_ok_and(|era| era != before) => Ok(()),
                other => other,
            }
        })
    }
}
