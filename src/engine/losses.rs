//! What damage to the discs has cost the drive and its snapshots.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Stack;
use crate::base::{ArrayBlock, Error, Result, VolumeBlock, bytes_in};
use crate::volume::{Snapshot, SnapshotName};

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
    pub lost_in_snapshots: Vec<SnapshotLoss>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotLoss {
    pub snapshot: SnapshotName,
    pub lost: Vec<ByteRange>,
}

impl Losses {
    pub fn ranges(&self) -> usize {
        self.lost.len() + self.lost_in_snapshots.iter().map(|loss| loss.lost.len()).sum::<usize>()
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

    /// What a snapshot has lost, as far as is on record.
    pub fn known_losses(&self, name: &SnapshotName) -> anyhow::Result<Vec<Range<VolumeBlock>>> {
        let logbook = self.array.logbook();
        if !logbook.has_any_loss() {
            return Ok(Vec::new());
        }
        Ok(self.snapshot_reader(name)?.owners(&logbook.lost())?)
    }

    /// What was stored in `blocks`. It may mount discs, to read the snapshots' maps.
    pub fn losses(&self, blocks: &[Range<ArrayBlock>]) -> Result<Losses> {
        let in_bytes = |owners: Vec<_>| owners.iter().map(ByteRange::of).collect::<Vec<_>>();
        // Even with no blocks to ask about, a map may have losses of its own on record.
        let owners = match self.layout.owners(blocks) {
            Err(Error::SetOffline { .. } | Error::Unavailable { .. }) if blocks.is_empty() => {
                Vec::new()
            }
            owners => owners?,
        };
        let mut losses = Losses { lost: in_bytes(owners), ..Losses::default() };
        let has_losses = !blocks.is_empty() || self.array.logbook().read(|it| it.lost_in_map);
        let Some(snapshots) = self.layout.snapshots().filter(|_| has_losses) else {
            return Ok(losses);
        };
        for Snapshot { name, .. } in snapshots.list()? {
            let Some(view) = snapshots.open(&name) else { continue };
            let lost = match view.owners(blocks) {
                // Without its map, none of it can be read.
                Err(error) if error.is_beyond_parity() => {
                    vec![ByteRange::of(&(VolumeBlock(0)..VolumeBlock(view.blocks())))]
                }
                // Sets that are offline are reported as such.
                Err(Error::SetOffline { .. }) => continue,
                owners => in_bytes(owners?),
            };
            if !lost.is_empty() {
                losses.lost_in_snapshots.push(SnapshotLoss { snapshot: name, lost });
            }
        }
        Ok(losses)
    }
}
