//! Where each block of the drive is, and which groups each bucket has.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::log::{LogBlock, WormLog};
use crate::base::index::{self, Assignment, Index, Mapped};
use crate::base::{Block, Error, Extent, Result, VolumeBlock, Wait, ZERO_BLOCK, cut, runs};
use crate::volume::{Difference, RunContent, extents};

/// The most extents that one description looks at.
const DESCRIBED: usize = 1 << 14;
/// A block that is lost lies so far from its own number, which is beyond any log.
const LOST_DISTANCE: u64 = 1 << 62;
/// A block that came to share a place has this for its origin, plus the log's head at that time.
const SHARED_ORIGINS: Range<u64> = 1 << 61..1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bucket(pub u64);

/// Some of one bucket's blocks. They are contiguous in the log, unless a receive wrote them in pieces.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Group {
    pub place: Range<LogBlock>,
    /// Its size to the merge policy. A flush with none adds a piece to the bucket's newest group.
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

/// Changes that wait to be made together, which is much the faster way to replay a log.
#[derive(Default)]
pub struct MapMoves(Vec<Assignment>);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct BucketMap {
    /// How far each block lies from its own number, which is the same for a run in one group.
    index: Index,
    /// Oldest first.
    buckets: BTreeMap<Bucket, Vec<Group>>,
    /// The same distances for the blocks that a merge has moved, to where they were first written.
    /// That place stands for their content. A change of its own stores this.
    #[serde(skip)]
    pub origins: Index,
}

impl BucketMap {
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

    /// About what it takes in memory.
    pub fn memory_bytes(&self) -> u64 {
        let groups =
            self.buckets.values().map(|groups| 64 + size_of::<Group>() * groups.capacity());
        self.index.bytes()
            + self.origins.bytes()
            + (size_of::<Self>() + groups.sum::<usize>()) as u64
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

    /// The blocks move once `moves` are given to [`Self::finish`], as with the next three.
    pub fn add(&mut self, flush: Flush, moves: &mut MapMoves) {
        let mut at = flush.group.place.start;
        for blocks in flush.blocks.into_iter().filter(|blocks| !blocks.is_empty()) {
            self.place(blocks.clone(), Some(at.0.wrapping_sub(blocks.start.0)), moves);
            at = at + (blocks.end - blocks.start);
        }
        let groups = self.buckets.entry(flush.bucket).or_default();
        if let Some(newest) = groups.last_mut().filter(|_| flush.group.flushes == 0) {
            newest.place.end = flush.group.place.end;
            return;
        }
        let kept = groups.drain(..).enumerate().filter(|(at, _)| !flush.absorbs.contains(at));
        *groups = kept.map(|(_, group)| group).chain([flush.group]).collect();
    }

    /// The blocks count as first written at `time`, wherever their place is.
    pub fn share(&mut self, (blocks, at): Placed, time: LogBlock, moves: &mut MapMoves) {
        self.place(blocks.clone(), Some(at.0.wrapping_sub(blocks.start.0)), moves);
        self.origins.assign(blocks, Some(SHARED_ORIGINS.start.wrapping_add(time.0)));
    }

    pub fn trim(&mut self, blocks: Range<VolumeBlock>, moves: &mut MapMoves) {
        self.place(blocks, None, moves);
    }

    pub fn mark_lost(&mut self, blocks: Range<VolumeBlock>, moves: &mut MapMoves) {
        self.place(blocks, Some(LOST_DISTANCE), moves);
    }

    fn place(&mut self, blocks: Range<VolumeBlock>, distance: Option<u64>, moves: &mut MapMoves) {
        if self.origins.within(blocks.clone()).next().is_some() {
            self.origins.assign(blocks.clone(), None);
        }
        moves.0.push((blocks, distance));
    }

    pub fn finish(&mut self, moves: MapMoves) {
        self.index.assign_all(&moves.0);
    }

    /// The origins that these ascending blocks keep when they are moved from their places. No
    /// snapshot has a block that was written after `floor`, so that one needs none.
    pub fn origins_of(&self, moved: &[(VolumeBlock, LogBlock)], floor: LogBlock) -> Vec<Mapped> {
        let (Some(first), Some(last)) = (moved.first(), moved.last()) else { return Vec::new() };
        let known: Vec<_> = self.origins.within(first.0..last.0 + 1).collect();
        let origin = |(block, at): &(VolumeBlock, LogBlock)| {
            let own = (*at < floor).then(|| at.0.wrapping_sub(block.0));
            Some((*block..*block + 1, number_at(&known, *block).or(own)?))
        };
        let mut origins = moved.iter().filter_map(origin).collect();
        index::join_neighbours(&mut origins);
        origins
    }

    /// Those of `blocks` that got their content by sharing a place.
    pub fn shared(&self, blocks: Range<VolumeBlock>) -> impl Iterator<Item = VolumeBlock> {
        let shared = self.origins.within(blocks).filter(|(_, it)| SHARED_ORIGINS.contains(it));
        shared.flat_map(|(blocks, _)| runs::each(&blocks))
    }

    /// How many of its blocks were first written from `floor` on. It looks at every extent.
    pub fn written_from(&self, floor: LogBlock) -> u64 {
        let length = |blocks: &Range<VolumeBlock>| blocks.end - blocks.start;
        let later = self.within(Index::ALL).filter(|(_, at)| *at >= floor && !is_lost(*at));
        let later = runs::merged(later.map(|(blocks, _)| blocks));
        let moved = |blocks: &Range<VolumeBlock>| -> u64 {
            self.origins.within(blocks.clone()).map(|(moved, _)| length(&moved)).sum()
        };
        // The record at the floor is the snapshot's own, and none lies at 0.
        let first = floor + u64::from(floor.0 > 0);
        let since = SHARED_ORIGINS.start.saturating_add(first.0)..SHARED_ORIGINS.end;
        let shared = self.origins.within(Index::ALL).filter(|(_, origin)| since.contains(origin));
        let written = later.iter().map(|blocks| length(blocks) - moved(blocks));
        written.chain(shared.map(|(blocks, _)| length(&blocks))).sum()
    }

    /// How a prefix of `blocks` differs from `old`.
    pub fn changes(&self, old: &Self, blocks: Range<VolumeBlock>, log: &WormLog) -> Difference {
        let lists = [&self.index, &self.origins, &old.index, &old.origins]
            .map(|index| index.within(blocks.clone()).take(DESCRIBED).collect::<Vec<_>>());
        let ends = lists.iter().filter_map(|list| list.get(DESCRIBED - 1)).map(|last| last.0.end);
        let end = ends.fold(blocks.end, Ord::min);
        let edges = lists.iter().flatten().flat_map(|(extent, _)| [extent.start, extent.end]);
        let edges =
            Vec::from_iter(edges.filter(|edge| *edge < end).chain([end]).collect::<BTreeSet<_>>());
        let set_blocks = log.array.geometry().set_blocks();
        let mut changed = Vec::new();
        for (start, end) in edges.iter().copied().zip(edges[1..].iter().copied()) {
            let [place, origin, old_place, old_origin] =
                lists.each_ref().map(|list| number_at(list, start));
            match place.map(|distance| LogBlock(start.0.wrapping_add(distance))) {
                _ if origin.or(place) == old_origin.or(old_place) => {}
                None => changed.push((start..end, RunContent::Hole)),
                Some(at) if is_lost(at) => changed.push((start..end, RunContent::Elsewhere)),
                Some(at) => changed.extend(cut(at.0..at.0 + (end - start), set_blocks).map(|it| {
                    let set = RunContent::OnSet(log.place(LogBlock(it.start)).slot);
                    (start + (it.start - at.0)..start + (it.end - at.0), set)
                })),
            }
        }
        index::join_neighbours(&mut changed);
        Difference { changed, end }
    }

    /// How many blocks it has a place for. It looks at every extent.
    pub fn blocks(&self) -> u64 {
        self.within(Index::ALL).map(|(blocks, _)| blocks.end - blocks.start).sum()
    }

    /// Describes a prefix of `blocks`.
    pub fn extents(&self, blocks: Range<VolumeBlock>) -> Vec<Extent> {
        let stored = self.within(blocks.clone()).map(|(run, _)| (run, true));
        extents::describe(&blocks, stored, DESCRIBED)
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

/// What ascending extents map a block to.
fn number_at(extents: &[Mapped], block: VolumeBlock) -> Option<u64> {
    let (extent, number) = extents.get(extents.partition_point(|it| it.0.end <= block))?;
    extent.contains(&block).then_some(*number)
}

pub fn is_lost(place: LogBlock) -> bool {
    place.0 >= LOST_DISTANCE
}

/// Every block of `placed`, with its place.
pub fn each(placed: &[Placed]) -> impl Iterator<Item = (VolumeBlock, LogBlock)> {
    placed.iter().flat_map(|(blocks, at)| runs::each(blocks).zip((0..).map(|index| *at + index)))
}

/// The reverse of [`each`].
pub fn join(blocks: &[(VolumeBlock, LogBlock)]) -> impl Iterator<Item = Placed> {
    let runs = blocks.chunk_by(|a, b| (a.0 + 1, a.1 + 1) == *b);
    runs.map(|run| (run[0].0..run[0].0 + run.len() as u64, run[0].1))
}

/// Fills `out`, which begins at `first`, with the blocks that are `placed` and zeros between them.
pub fn read(
    log: &WormLog,
    placed: &[Placed],
    first: VolumeBlock,
    out: &mut [Block],
    wait: Wait,
) -> Result<()> {
    if let Some((blocks, _)) = placed.iter().find(|(_, at)| is_lost(*at)) {
        return Err(Error::LostInMap(blocks.start));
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
