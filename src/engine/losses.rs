//! What damage to the discs has cost the drive, the other volumes and their snapshots.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Stack;
use super::volume_stack::VolumeStack;
use crate::base::{ArrayBlock, Error, Result, VolumeBlock, bytes_in};
use crate::volume::{BlockReader, Snapshot, SnapshotName, SnapshotPath, VolumeName};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByteRange {
    pub offset: u64,
    pub length: u64,
}

impl ByteRange {
    pub(super) fn of(blocks: &Range<VolumeBlock>) -> Self {
        Self { offset: blocks.start.offset(), length: bytes_in(blocks.end - blocks.start) }
    }
}

/// The names here are those of `scrub --json`, so they never change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Losses {
    pub lost: Vec<ByteRange>,
    #[serde(default)]
    pub lost_in_volumes: Vec<VolumeLoss>,
    pub lost_in_snapshots: Vec<SnapshotLoss>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeLoss {
    pub volume: VolumeName,
    pub lost: Vec<ByteRange>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotLoss {
    pub snapshot: SnapshotPath,
    pub lost: Vec<ByteRange>,
}

impl Losses {
    pub fn ranges(&self) -> usize {
        let in_volumes = self.lost_in_volumes.iter().map(|loss| loss.lost.len());
        let in_snapshots = self.lost_in_snapshots.iter().map(|loss| loss.lost.len());
        self.lost.len() + in_volumes.chain(in_snapshots).sum::<usize>()
    }

    pub fn bytes_in_snapshots(&self) -> u64 {
        let ranges = self.lost_in_snapshots.iter().flat_map(|loss| &loss.lost);
        ranges.fold(0, |sum, range| sum.saturating_add(range.length))
    }
}

impl Stack {
    /// The losses that a whole scrub has found in `blocks`. `status` then goes by them.
    pub fn record_losses(&self, blocks: &[Range<ArrayBlock>]) -> Result<Losses> {
        let losses = self.losses(blocks)?;
        if self.array.health().offline_sets().is_empty() {
            self.array.logbook().change(|it| it.lost_in_map = losses.ranges() > 0);
            // A write-once disc keeps its marks after the blocks have been written again.
            if losses.ranges() == 0 {
                self.array.logbook().forget_losses(blocks.iter().cloned());
            }
        }
        self.array.logbook().save();
        Ok(losses)
    }

    /// What was stored in the blocks that are on record as lost.
    pub(super) fn known_losses(&self) -> Result<Losses> {
        self.losses(&self.array.logbook().lost())
    }

    /// What was stored in `blocks`. It may mount discs, to read the snapshots' maps.
    pub fn losses(&self, blocks: &[Range<ArrayBlock>]) -> Result<Losses> {
        // Even with no blocks to ask about, a map may have losses of its own on record.
        let owners = |volume: &VolumeStack| match volume.layout.owners(blocks) {
            Err(Error::SetOffline { .. } | Error::Unavailable { .. }) if blocks.is_empty() => {
                Ok(Vec::new())
            }
            owners => owners,
        };
        let mut losses = Losses { lost: in_bytes(owners(&self.drive)?), ..Losses::default() };
        let has_losses = !blocks.is_empty() || self.array.logbook().read(|it| it.lost_in_map);
        let named = self.known_volumes().into_iter().filter_map(|it| self.volume(it.id).ok());
        for volume in [self.drive.clone()].into_iter().chain(named) {
            if let Some(name) = volume.name().cloned() {
                let lost = lost_of(&*volume.layout, owners(&volume))?;
                losses.lost_in_volumes.extend(lost.map(|lost| VolumeLoss { volume: name, lost }));
            }
            let Some(snapshots) = volume.layout.snapshots().filter(|_| has_losses) else {
                continue;
            };
            for Snapshot { name, .. } in snapshots.list()? {
                let Some(view) = snapshots.open(&name) else { continue };
                let (snapshot, lost) = (volume.path(&name), lost_of(&*view, view.owners(blocks))?);
                losses.lost_in_snapshots.extend(lost.map(|lost| SnapshotLoss { snapshot, lost }));
            }
        }
        Ok(losses)
    }
}

pub(super) fn in_bytes(owners: Vec<Range<VolumeBlock>>) -> Vec<ByteRange> {
    owners.iter().map(ByteRange::of).collect()
}

/// What a volume or a snapshot has lost, if anything, given its answer for the `owners` of the damage.
fn lost_of(
    reader: &dyn BlockReader,
    owners: Result<Vec<Range<VolumeBlock>>>,
) -> Result<Option<Vec<ByteRange>>> {
    let owners = match owners {
        // Without its map, none of it can be read.
        Err(error) if error.is_beyond_parity() => {
            vec![VolumeBlock(0)..VolumeBlock(reader.blocks())]
        }
        // Sets that are offline are reported as such.
        Err(Error::SetOffline { .. } | Error::SnapshotDeleted | Error::VolumeDeleted) => Vec::new(),
        owners => owners?,
    };
    Ok(Some(in_bytes(owners)).filter(|it| !it.is_empty()))
}

impl VolumeStack {
    /// What a snapshot has lost, as far as is on record.
    pub fn known_losses(&self, name: &SnapshotName) -> anyhow::Result<Vec<Range<VolumeBlock>>> {
        let logbook = self.array.logbook();
        if !logbook.has_any_loss() {
            return Ok(Vec::new());
        }
        Ok(self.snapshot_reader(name)?.owners(&logbook.lost())?)
    }
}
