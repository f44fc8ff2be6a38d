//! Rolling back and sending, over the whole stack.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Context;

use super::Stack;
use crate::base::{Error, Progress, VolumeBlock, bytes_in};
use crate::store::Format;
use crate::volume::backup::{Preamble, Provenance, SendOptions, Sender};
use crate::volume::{BlockReader, Snapshot, SnapshotError, SnapshotId, SnapshotName, Snapshots};

impl Stack {
    pub fn snapshots(&self) -> Result<&dyn Snapshots, SnapshotError> {
        self.layout.snapshots().ok_or(Error::NoSnapshots.into())
    }

    pub fn snapshot(&self, name: &SnapshotName) -> Result<Snapshot, SnapshotError> {
        let found = self.snapshots()?.list()?.into_iter().find(|it| it.name == *name);
        found.ok_or_else(|| SnapshotError::Unknown(name.clone()))
    }

    pub fn snapshot_id(&self, name: &SnapshotName) -> Result<SnapshotId, SnapshotError> {
        let found = self.snapshots()?.ids()?.into_iter().find(|it| it.name == *name);
        found.ok_or_else(|| SnapshotError::Unknown(name.clone()))
    }

    pub fn snapshot_reader(
        &self,
        name: &SnapshotName,
    ) -> Result<Arc<dyn BlockReader>, SnapshotError> {
        self.snapshots()?.open(name).ok_or_else(|| SnapshotError::Unknown(name.clone()))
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
            let [_, later] = self.snapshots_around(name)?;
            if !(later.is_empty() || delete_later || snapshots.are_permanent()) {
                let later = Vec::from_iter(later.iter().map(|id| id.name.to_string()));
                return Err(SnapshotError::Later(later.join(", ")));
            }
            snapshots.roll_back(name)
        })?)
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
        let [earlier, _] = self.snapshots_around(name)?;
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
