//! The Random Access Zone: two copies of the manifest, and then the trees' inner nodes.
//!
//! If the manifest's set goes offline, it moves among the nodes, to the start of another set.

use std::ops::Range;

use bitvec::prelude::{BitVec, Lsb0};
use serde::{Deserialize, Serialize};

use super::bands::{Band, Stream};

use super::error::{LogError, NoRoom};
use super::map::{LayerId, Target};
use super::record::{Point, Position};
use super::shape::{BandId, RazBlock, Shape};
use super::shared::Shared;
use crate::geometry::address::{BLOCK_BYTES, Block, Slot, ZERO_BLOCK};
use crate::geometry::runs;
use crate::store::{self, Kind, Plain};
use crate::volume::{Error, Result, Snapshot, Wait};

/// All that the log had come to at a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub point: Point,
    pub heads: [Position; 4],
    /// Oldest first, each with its root.
    pub layers: Vec<(LayerId, Target, Option<Snapshot>)>,
    pub leaves: u64,
    /// One bit for each inner node's place that is taken.
    pub slots: Vec<u8>,
    /// The bands that are not free.
    pub bands: Vec<(BandId, Band)>,
}

impl Kind for Manifest {
    const MAGIC: [u8; 8] = *b"RYSHMAN\0";
    type InFormat1 = Plain;
}

/// Which places for inner nodes are taken.
#[derive(Default)]
pub struct NodeSlots(BitVec<u8, Lsb0>);

impl NodeSlots {
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(BitVec::from_vec(bytes))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.as_raw_slice().to_vec()
    }

    pub fn taken(&self) -> u64 {
        self.0.count_ones() as u64
    }

    /// The lowest place that can be written, so that the nodes gather on the first set.
    pub fn take(&mut self, shared: &Shared) -> Option<RazBlock> {
        let Shared { array, shape, .. } = shared;
        let first = 2 * shape.manifest_blocks;
        let manifest = shape.manifest_area(array.root_set());
        let offline = array.offline_sets();
        let is_usable = |slot: &usize| {
            let block = RazBlock(first + *slot as u64);
            !manifest.contains(&block)
                && !offline.contains(&shape.geometry.slot_of(shape.raz_address(block)))
        };
        let free = self.0.iter_zeros().chain(self.0.len()..(shape.raz_blocks() - first) as usize);
        let mut free = free.take_while(|slot| first + (*slot as u64) < shape.raz_blocks());
        let slot = free.find(is_usable).filter(|_| self.taken() < shape.nodes)?;
        self.0.resize(self.0.len().max((slot + 1).next_multiple_of(8)), false);
        self.0.set(slot, true);
        Some(RazBlock(2 * shape.manifest_blocks + slot as u64))
    }

    fn has_any_in(&self, shape: &Shape, blocks: &Range<RazBlock>) -> bool {
        let block = |slot: usize| RazBlock(2 * shape.manifest_blocks + slot as u64);
        self.0.iter_ones().any(|slot| blocks.contains(&block(slot)))
    }

    pub fn give_back(&mut self, shape: &Shape, block: RazBlock) {
        let slot = block.0.checked_sub(2 * shape.manifest_blocks);
        if let Some(mut taken) = slot.and_then(|slot| self.0.get_mut(slot as usize)) {
            *taken = false;
        }
    }
}

pub fn write(shared: &Shared, blocks: impl Iterator<Item = (RazBlock, Block)>) -> Result<()> {
    let blocks: Vec<_> = blocks.map(|(at, block)| (shared.shape.raz_address(at), block)).collect();
    let mut blocks: Vec<_> = blocks.iter().map(|(at, block)| (*at, block)).collect();
    blocks.sort_unstable_by_key(|(at, _)| *at);
    shared.array.write(&blocks)?;
    shared.array.replicate(&blocks)
}

impl Manifest {
    /// That of a log to which nothing has been written.
    pub fn first(shape: &Shape) -> Self {
        let band = |stream: Stream| BandId(stream as u32);
        Self {
            point: Point::default(),
            heads: Stream::ALL.map(|stream| Position::start_of(shape, band(stream))),
            layers: vec![(LayerId(0), Target::ABSENT, None)],
            leaves: 0,
            slots: Vec::new(),
            bands: Stream::ALL
                .map(|stream| (band(stream), Band { stream: Some(stream), ..Band::default() }))
                .into(),
        }
    }

    /// Writes one copy and then the other, so that either is enough at any time.
    pub fn write(&self, shared: &Shared) -> Result<()> {
        (0..2).try_for_each(|copy| self.write_copy(shared, shared.array.root_set(), copy))
    }

    /// Writes again a manifest that was read from `source`, which may have come from the replica.
    /// If its set is offline, it moves to another.
    pub fn restore(&self, shared: &Shared, source: u64) -> Result<()> {
        let home = shared.array.root_set();
        let nodes = NodeSlots::from_bytes(self.slots.clone());
        let Shared { array, shape, .. } = shared;
        let is_online =
            |slot| !shape.sets_of(&shape.manifest_area(slot)).any(|at| array.is_offline(at));
        let has_room = |slot: &Slot| {
            let area = shape.manifest_area(*slot);
            area.end.0 <= shape.raz_blocks()
                && runs::overlap(&area, &shape.manifest_area(home)).is_none()
                && is_online(*slot)
                && !nodes.has_any_in(shape, &area)
        };
        let must_move = !is_online(home) && array.can_move_root();
        let other = must_move.then(|| shape.geometry.all_slots().find(has_room)).flatten();
        for copy in [1 - source, source] {
            self.write_copy(shared, other.unwrap_or(home), copy)?;
        }
        other.map_or(Ok(()), |slot| array.move_root(slot))
    }

    fn write_copy(&self, shared: &Shared, slot: Slot, copy: u64) -> Result<()> {
        let start = shared.shape.manifest_area(slot).start.0 + copy * shared.shape.manifest_blocks;
        let mut bytes = store::seal(shared.array.stamp(), self);
        // Whole rows need nothing read.
        bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES * shared.shape.width() as usize), 0);
        if (bytes.len() / BLOCK_BYTES) as u64 > shared.shape.manifest_blocks {
            return Err(Error::no_space(NoRoom::Raz));
        }
        write(shared, (start..).map(RazBlock).zip(bytes.as_chunks().0.iter().copied()))
    }

    /// The newest manifest, and the copy that it comes from.
    pub fn read(shared: &Shared) -> Result<(Self, u64)> {
        // The first copy is written first, so it is never the older.
        let copies = [0, 1].map(|copy| Self::read_copy(shared, copy));
        let is_fatal = |error: &&Error| !error.is_beyond_parity();
        if let Some(error) = copies.iter().filter_map(|copy| copy.as_ref().err()).find(is_fatal) {
            return Err(error.clone());
        }
        match copies {
            [Ok(Some(first)), _] => Ok((first, 0)),
            [_, Ok(Some(second))] => Ok((second, 1)),
            [Err(error @ Error::Unavailable { .. }), _]
            | [_, Err(error @ Error::Unavailable { .. })] => Err(error),
            _ => Err(Error::failed(LogError::Manifest)),
        }
    }

    fn read_copy(shared: &Shared, copy: u64) -> Result<Option<Self>> {
        let Shared { array, shape, .. } = shared;
        let start = shape.manifest_area(array.root_set()).start.0 + copy * shape.manifest_blocks;
        let (mut blocks, mut wanted) = (Vec::new(), 1);
        while blocks.len() < wanted {
            let mut block = [ZERO_BLOCK];
            let at = shape.raz_address(RazBlock(start + blocks.len() as u64));
            match array.read(at, &mut block, Wait::Yes) {
                Err(error) if error.is_out_of_reach() && array.never_held_metadata(at) => {
                    block[0].fill(0)
                }
                other => other?,
            }
            blocks.extend(block);
            let claimed = store::sealed_bytes::<Self>(&blocks[0]).unwrap_or(0);
            wanted = claimed.div_ceil(BLOCK_BYTES).min(shape.manifest_blocks as usize);
        }
        match store::unseal::<Self>(blocks.as_flattened()) {
            Ok(sealed) => Ok(Some(sealed.body)
                .filter(|manifest| sealed.array == array.id() && manifest.fits(shape))),
            Err(store::SealError::Damaged) => {
                Ok((blocks[0] == ZERO_BLOCK).then(|| Self::first(shape)))
            }
            Err(newer) => Err(Error::failed(newer)),
        }
    }

    /// Whether it has a layer to write to. Only one that a salvage left half way has none.
    pub fn is_open(&self) -> bool {
        self.layers.last().is_some_and(|(.., snapshot)| snapshot.is_none())
    }

    fn fits(&self, shape: &Shape) -> bool {
        const LIMIT: u64 = 1 << 62;
        let band = |(id, band): &(BandId, Band)| {
            u64::from(id.0) < shape.bands
                && band.live_blocks < LIMIT / shape.bands
                && band.written <= self.point.age
        };
        let is_used = |head: &Position| {
            self.bands.iter().any(|(id, band)| *id == head.band && band.stream.is_some())
        };
        self.point.sequence.0.max(self.point.age.0).max(self.leaves) < LIMIT
            && self.heads.iter().all(|head| head.is_sound(shape) && is_used(head))
            && self.layers.is_sorted_by(|a, b| a.0 < b.0)
            && self.layers.last().is_none_or(|(top, ..)| top.0 < LIMIT)
            && self.bands.iter().all(band)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_fields_keep_their_order() {
        store::expect_schema::<Manifest>("shingled-manifest");
    }
}
