//! How a drive differs from one of its snapshots.

use std::ops::Range;

use crate::base::{Slot, VolumeBlock, runs};

/// The blocks of some range that have been written or trimmed since then.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    /// A snapshot's are ascending. The drive's may overlap, since a write may lie in several tiers.
    pub changed: Vec<(Range<VolumeBlock>, RunContent)>,
    /// Where the part of the range ends that this describes.
    pub end: VolumeBlock,
}

/// What a run of blocks holds now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunContent {
    Hole,
    OnSet(Slot),
    /// Data that is not on the discs yet, or is lost.
    Elsewhere,
}

impl Difference {
    /// Adds the writes that a higher tier holds.
    pub fn with(mut self, written: Vec<Range<VolumeBlock>>) -> Self {
        let described = VolumeBlock(0)..self.end;
        let written = written.iter().filter_map(|blocks| runs::overlap(blocks, &described));
        self.changed.extend(written.map(|blocks| (blocks, RunContent::Elsewhere)));
        self
    }

    /// All that has changed, in order.
    pub fn runs(&self) -> Vec<Range<VolumeBlock>> {
        runs::merged(self.changed.iter().map(|(blocks, _)| blocks.clone()))
    }
}
