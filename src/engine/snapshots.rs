//! Rolling back, sending and receiving, over the whole stack.

use std::io::{Read, Write};

use anyhow::{Context, bail, ensure};

use super::Stack;
use crate::base::{Error, Progress, Size, VolumeBlock, bytes_in};
use crate::volume::backup::{self, Preamble, StreamReader};
use crate::volume::{Snapshot, SnapshotError, SnapshotId, SnapshotName, Snapshots, Volume};

impl Stack {
    pub fn snapshots(&self) -> Result<&dyn Snapshots, SnapshotError> {
        self.layout.snapshots().ok_or(Error::NoSnapshots.into())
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
        self.check_can_change("rollback")?;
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

    pub fn send(
        &self,
        name: &SnapshotName,
        since: Option<&SnapshotName>,
        output: &mut dyn Write,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let [earlier, _] = self.snapshots_around(name)?;
        let base = |since: &SnapshotName| {
            self.snapshots_around(since)?;
            let base = earlier.into_iter().find(|id| id.name == *since);
            base.with_context(|| {
                format!("--since takes a snapshot that is older than {name}, and {since} is not")
            })
        };
        let since = since.map(base).transpose()?;
        let snapshot = self.snapshots()?.open(name).ok_or(SnapshotError::Unknown(name.clone()))?;
        Ok(backup::send(
            (name, &*snapshot),
            since.as_ref(),
            &|| self.array.membership().mounted(),
            output,
            progress,
        )?)
    }

    /// Applies the rest of a stream, and makes `snapshot`. No client may have the drive open.
    pub fn receive(
        &self,
        reader: &mut StreamReader<impl Read>,
        preamble: &Preamble,
        snapshot: Snapshot,
    ) -> anyhow::Result<()> {
        let snapshots = self.snapshots()?;
        self.check_can_change("receive")?;
        let blocks = self.layout.blocks();
        let size = preamble.size.unwrap_or(bytes_in(blocks));
        ensure!(
            size <= bytes_in(blocks),
            "the stream is of a drive of {} ({size} bytes), and this one has {} ({} bytes). \
             `railyard grow` adds to it",
            Size(size).rounded(),
            Size(bytes_in(blocks)).rounded(),
            bytes_in(blocks)
        );
        let all = snapshots.ids()?;
        ensure!(
            all.iter().all(|it| it.name != snapshot.name),
            SnapshotError::Exists(snapshot.name)
        );
        self.controller.flush()?;
        self.check_base(preamble.from.as_deref(), &all)?;
        Ok(self.replace_content(|| {
            snapshots.receive(snapshot, size.div_ceil(bytes_in(1)), &mut |drive| {
                backup::apply(reader, size, drive, blocks)
            })
        })?)
    }

    /// Fails unless the drive is as the snapshot `from` has it, or else empty.
    fn check_base(&self, from: Option<&str>, all: &[SnapshotId]) -> anyhow::Result<()> {
        let find = |from| {
            let base = all.iter().find(|id| id.name.to_string() == from);
            let newest = all.last().map_or("none".into(), |it| it.name.to_string());
            base.with_context(|| format!(
                "the stream goes on from the snapshot {from:?}, which this array does not have. Its \
                 newest is {newest}"
            ))
        };
        let base = from.map(find).transpose()?;
        let mut rest = VolumeBlock(0)..VolumeBlock(self.layout.blocks());
        while !rest.is_empty() {
            let difference = self.layout.changes(base, rest.clone())?;
            match base {
                _ if difference.changed.is_empty() => rest.start = difference.end,
                Some(SnapshotId { name: base, .. }) => bail!(
                    "the stream goes on from the snapshot {base}, and the drive has changed since \
                     then. `railyard snapshot DIR rollback {base}` gives those changes up"
                ),
                None => bail!(
                    "the stream holds a whole drive, and this one is not empty. Send with --since, \
                     or receive into a new array"
                ),
            }
        }
        Ok(())
    }

    /// Runs a rollback or a receive. One that has taken effect has worked, whatever failed after.
    fn replace_content(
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
