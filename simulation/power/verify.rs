//! Reading everything back, as a client would find it.

use std::ops::Range;

use super::history::{BACKGROUND, History, Kept};
use crate::base::runs::overlap;
use crate::base::{Result, cut};
use crate::engine::{ByteRange, Losses};
use crate::simulation::Rig;
use crate::simulation::content::Content;
use crate::simulation::rig::pattern;
use crate::volume::{Snapshot, SnapshotName};

const EVERYTHING: Range<u64> = 0..u64::MAX;

/// The bytes that may read as errors. None may ever read as anything but a legal version.
#[derive(Clone, Debug, Default)]
pub struct Allowance {
    pub drive: Vec<Range<u64>>,
    /// For snapshots and named volumes.
    exports: Vec<(String, Vec<Range<u64>>)>,
    /// Whether the map may be out of reach or lost, and with it any snapshot and its name.
    pub has_no_map: bool,
}

impl Allowance {
    pub fn on_drive(drive: Vec<Range<u64>>) -> Self {
        Self { drive, ..Self::default() }
    }

    pub fn everything() -> Self {
        Self { has_no_map: true, ..Self::on_drive(vec![EVERYTHING]) }
    }

    pub fn of(losses: &Losses) -> Self {
        let ranges =
            |lost: &[ByteRange]| lost.iter().map(|it| it.offset..it.offset + it.length).collect();
        let snapshots =
            losses.lost_in_snapshots.iter().map(|it| (it.snapshot.to_string(), &it.lost));
        let volumes = losses.lost_in_volumes.iter().map(|it| (it.volume.to_string(), &it.lost));
        Self {
            exports: snapshots.chain(volumes).map(|(name, lost)| (name, ranges(lost))).collect(),
            ..Self::on_drive(ranges(&losses.lost))
        }
    }

    pub fn covers(&self, block: &Range<u64>) -> bool {
        touches(&self.drive, block)
    }

    pub fn in_export(&self, name: &str) -> &[Range<u64>] {
        match self.has_no_map {
            true => &[EVERYTHING],
            false => self.exports.iter().find(|it| it.0 == name).map_or(&[], |it| &it.1),
        }
    }
}

fn touches(ranges: &[Range<u64>], bytes: &Range<u64>) -> bool {
    ranges.iter().any(|range| overlap(range, bytes).is_some())
}

pub fn blocks(bytes: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
    cut(bytes.clone(), 4096)
}

/// Bytes that were asked for, and what they hold unless that has failed.
type Piece = (Range<u64>, Option<Vec<u8>>);

impl History {
    /// Reads `bytes` at once, and block by block only if that has failed where it may.
    pub fn read_within(
        &mut self,
        bytes: Range<u64>,
        may_fail: &[Range<u64>],
        read: &impl Fn(&Rig, Range<u64>) -> Result<Vec<u8>>,
    ) -> Result<Vec<Piece>, String> {
        match self.persist(|it| read(&it.rig, bytes.clone())) {
            Ok(found) => Ok(vec![(bytes, Some(found))]),
            Err(error) if !touches(may_fail, &bytes) => Err(format!("bytes {bytes:?}: {error}")),
            Err(_) if blocks(&bytes).count() == 1 => Ok(vec![(bytes, None)]),
            Err(_) => {
                let each = blocks(&bytes).map(|block| self.read_within(block, may_fail, read));
                Ok(each.collect::<Result<Vec<_>, _>>()?.concat())
            }
        }
    }

    /// Checks the window first, then the rest. Returns the window's blocks that fail.
    pub fn verify(&mut self, allowance: &Allowance) -> Result<Vec<Range<usize>>, String> {
        let mut failed = Vec::new();
        for (bytes, found) in self.read_within(self.window.clone(), &allowance.drive, &Rig::read)? {
            match found {
                Some(found) => self.oracle.observe(&bytes, &found)?,
                None => failed.push(self.oracle.sectors_of(&bytes)),
            }
        }
        if self.rig.volume().size() < self.least_size {
            return Err("the drive has shrunk".to_owned());
        }
        self.added.clone().map_or(Ok(()), |added| self.verify_background(added, allowance))?;
        self.snapshots.clone().iter().try_for_each(|it| self.verify_snapshot(it, allowance))?;
        self.verify_volumes(allowance)?;
        let exists = |name: &&SnapshotName| self.open_snapshot(name).is_some();
        match self.deleted.iter().find(exists).filter(|_| !allowance.has_no_map) {
            Some(name) => Err(format!("snapshot {name} is back")),
            None => Ok(failed),
        }
    }

    pub fn verify_background(
        &mut self,
        bytes: Range<u64>,
        allowance: &Allowance,
    ) -> Result<(), String> {
        let pieces = self.read_within(bytes, &allowance.drive, &Rig::read)?;
        let is_wrong = |(bytes, found): &&Piece| {
            found.as_ref().is_some_and(|found| *found != pattern(bytes.clone(), BACKGROUND))
        };
        pieces.iter().find(is_wrong).map_or(Ok(()), |it| Err(format!("{:?} has changed", it.0)))
    }

    /// Returns its size.
    fn open_snapshot(&self, name: &SnapshotName) -> Option<u64> {
        use crate::volume::Volume;
        self.rig.stack().drive.open_snapshot(name).map(|drive| drive.size())
    }

    /// Checks a snapshot of any volume.
    pub fn verify_unchanged(
        &mut self,
        name: &str,
        sectors: &[Content],
        allowance: &Allowance,
        read: &impl Fn(&Rig, Range<u64>) -> Result<Vec<u8>>,
    ) -> Result<(), String> {
        let pieces = self.read_within(self.window.clone(), allowance.in_export(name), read);
        let content = self.oracle.content(sectors);
        for (bytes, found) in pieces.map_err(|error| format!("snapshot {name}, {error}"))? {
            let expected = &content[(bytes.start - self.window.start) as usize..];
            if found.is_some_and(|found| !expected.starts_with(&found)) {
                return Err(format!("snapshot {name} has changed"));
            }
        }
        Ok(())
    }

    fn verify_snapshot(&mut self, kept: &Kept, allowance: &Allowance) -> Result<(), String> {
        let Kept { name, sectors, size, guid, is_held } = kept;
        let read = |rig: &Rig, bytes| rig.read_snapshot(name, bytes);
        self.verify_unchanged(&name.to_string(), sectors, allowance, &read)?;
        if let Ok(Snapshot { annotation, .. }) = self.rig.stack().drive.snapshot(name)
            && !allowance.has_no_map
            && (annotation.guid != *guid || *is_held && annotation.holds.is_empty())
        {
            return Err(format!("snapshot {name} has lost its id or its hold: {annotation:?}"));
        }
        match self.open_snapshot(name) {
            Some(found) if found != *size => Err(format!("snapshot {name} has another size")),
            _ => Ok(()),
        }
    }
}
