//! Where each block of the drive is, and which groups each bucket has.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::WormError;
use super::log::{Log, LogBlock};
use crate::geometry::address::{Block, VolumeBlock, ZERO_BLOCK, bytes_in};
use crate::geometry::index::Index;
use crate::geometry::runs;
use crate::volume::{Error, Extent, Result, Wait};

/// The most extents that one description looks at.
const DESCRIBED: usize = 1 << 14;
/// A block that is lost lies so far from its own number, which is beyond any log.
const LOST_DISTANCE: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bucket(pub u64);

/// Some of one bucket's blocks, in ascending order and contiguous in the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Group {
    pub place: Range<LogBlock>,
    /// Its size to the merge policy.
    pub flushes: u64,
}

/// A group that was written, and what it means.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flush {
    pub bucket: Bucket,
    pub group: Group,
    pub blocks: Vec<Range<VolumeBlock>>,
    /// The indexes of the bucket's groups that it replaces.
    pub absorbs: Vec<usize>,
}

/// Consecutive blocks, and where the first is.
pub type Placed = (Range<VolumeBlock>, LogBlock);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Map {
    /// How far each block lies from its own number, which is the same for a run in one group.
    index: Index,
    /// Oldest first.
    buckets: BTreeMap<Bucket, Vec<Group>>,
}

impl Map {
    pub fn groups(&self, bucket: Bucket) -> &[Group] {
        self.buckets.get(&bucket).map_or(&[], Vec::as_slice)
    }

    pub fn most_groups(&self) -> u64 {
        self.buckets.values().map(Vec::len).max().unwrap_or(0) as u64
    }

    /// About what it takes when stored.
    pub fn bytes(&self) -> u64 {
        self.index.bytes() + 32 * self.buckets.len() as u64
    }

    pub fn holds_any(&self, blocks: Range<VolumeBlock>) -> bool {
        self.index.within(blocks).next().is_some()
    }

    fn within(&self, blocks: Range<VolumeBlock>) -> impl Iterator<Item = Placed> {
        self.index.within(blocks).map(|(blocks, distance)| {
            let at = LogBlock(blocks.start.0.wrapping_add(distance));
            (blocks, at)
        })
    }

    pub fn placed(&self, blocks: Range<VolumeBlock>) -> Vec<Placed> {
        self.within(blocks).collect()
    }

    pub fn add(&mut self, flush: Flush) {
        let mut at = flush.group.place.start;
        for blocks in flush.blocks.into_iter().filter(|blocks| !blocks.is_empty()) {
            self.index.assign(blocks.clone(), Some(at.0.wrapping_sub(blocks.start.0)));
            at = at + (blocks.end - blocks.start);
        }
        let groups = self.buckets.entry(flush.bucket).or_default();
        let kept = groups.drain(..).enumerate().filter(|(at, _)| !flush.absorbs.contains(at));
        *groups = kept.map(|(_, group)| group).chain([flush.group]).collect();
    }

    pub fn trim(&mut self, blocks: Range<VolumeBlock>) {
        self.index.assign(blocks, None);
    }

    pub fn mark_lost(&mut self, blocks: Range<VolumeBlock>) {
        self.index.assign(blocks, Some(LOST_DISTANCE));
    }

    /// How many blocks it has a place for. It looks at every extent.
    pub fn blocks(&self) -> u64 {
        self.within(Index::ALL).map(|(blocks, _)| blocks.end - blocks.start).sum()
    }

    /// Describes a prefix of `blocks`.
    pub fn extents(&self, blocks: Range<VolumeBlock>) -> Vec<Extent> {
        let mut extents = Vec::new();
        let mut at = blocks.start;
        let mut count = 0;
        for (run, _) in self.within(blocks.clone()).take(DESCRIBED) {
            Extent { bytes: bytes_in(run.start - at), stored: false }.push_onto(&mut extents);
            Extent { bytes: bytes_in(run.end - run.start), stored: true }.push_onto(&mut extents);
            at = run.end;
            count += 1;
        }
        if count < DESCRIBED {
            Extent { bytes: bytes_in(blocks.end - at), stored: false }.push_onto(&mut extents);
        }
        extents
    }

    /// The blocks that are now at `places`, which are ascending, or that it gives as lost.
    pub fn owners(&self, places: &[Range<LogBlock>]) -> Vec<Range<VolumeBlock>> {
        let lost = self.within(Index::ALL).filter(|(_, at)| is_lost(*at)).map(|(blocks, _)| blocks);
        runs::merged(lost.chain(self.within(Index::ALL).flat_map(|(blocks, at)| {
            let here = at..at + (blocks.end - blocks.start);
            let first = blocks.start;
            let later = &places[places.partition_point(|place| place.end <= at)..];
            let shared = later.iter().map_while(move |place| runs::overlap(place, &here));
            shared.map(move |run| first + (run.start.0 - at.0)..first + (run.end.0 - at.0))
        })))
    }
}

pub fn is_lost(place: LogBlock) -> bool {
    place.0 >= LOST_DISTANCE
}

/// Every block of `placed`, with its place.
pub fn each(placed: &[Placed]) -> impl Iterator<Item = (VolumeBlock, LogBlock)> {
    placed.iter().flat_map(|(blocks, at)| runs::each(blocks).zip((0..).map(|index| *at + index)))
}

/// Fills `out`, which begins at `first`, with the blocks that are `placed` and zeros between them.
pub fn read(
    log: &Log,
    placed: &[Placed],
    first: VolumeBlock,
    out: &mut [Block],
    wait: Wait,
) -> Result<()> {
    if let Some((blocks, _)) = placed.iter().find(|(_, at)| is_lost(*at)) {
        return Err(Error::failed(WormError::Lost(blocks.start)));
    }
    let mut places = each(placed).peekable();
    let wanted = (first.0..).zip(out).filter_map(|(block, out)| {
        let place = places.next_if(|(next, _)| next.0 == block);
        if place.is_none() {
            *out = ZERO_BLOCK;
        }
        Some((place?.1, out))
    });
    log.read(wanted, wait)
}
