//! One batch of buffered blocks.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::geometry::address::{Block, VolumeBlock};
use crate::geometry::runs;

/// Blocks in one allocation, so that a write costs one copy and no allocation. Memory that has not
/// been written yet costs nothing.
pub struct Generation {
    slab: Vec<Block>,
    /// Where in the slab each block is. A discarded block leaves its place unused.
    places: FxHashMap<VolumeBlock, u32>,
    capacity: usize,
}

impl Generation {
    pub fn new(capacity: usize) -> Self {
        Self { slab: Vec::new(), places: FxHashMap::default(), capacity }
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    pub fn has_memory(&self) -> bool {
        self.slab.capacity() > 0
    }

    pub fn room(&self) -> usize {
        self.capacity - self.slab.len()
    }

    pub fn get(&self, at: VolumeBlock) -> Option<&Block> {
        self.places.get(&at).map(|place| &self.slab[*place as usize])
    }

    /// The caller has checked that there is room.
    pub fn put(&mut self, at: VolumeBlock, block: &Block) {
        let next = self.slab.len();
        let place = *self.places.entry(at).or_insert(next as u32) as usize;
        if place < next {
            self.slab[place].copy_from_slice(block);
        } else {
            self.slab.reserve_exact(self.room());
            self.slab.extend_from_slice(std::slice::from_ref(block));
        }
    }

    /// The blocks that are here among `blocks`, in no order.
    pub fn within(&self, blocks: &Range<VolumeBlock>) -> Vec<VolumeBlock> {
        if blocks.end - blocks.start < self.len() as u64 {
            runs::each(blocks).filter(|at| self.places.contains_key(at)).collect()
        } else {
            self.places.keys().copied().filter(|at| blocks.contains(at)).collect()
        }
    }

    pub fn discard(&mut self, blocks: &Range<VolumeBlock>) {
        self.within(blocks).iter().for_each(|at| _ = self.places.remove(at));
    }

    pub fn in_order(&self) -> Vec<(VolumeBlock, &Block)> {
        let mut blocks: Vec<_> =
            self.places.iter().map(|(at, place)| (*at, &self.slab[*place as usize])).collect();
        blocks.sort_unstable_by_key(|(at, _)| *at);
        blocks
    }

    /// Empties the generation, and keeps its memory.
    pub fn clear(&mut self) {
        self.slab.clear();
        // Clearing takes as long as the table is large, which a small flush should not pay.
        if self.places.len() < self.places.capacity() / 16 {
            self.places = FxHashMap::default();
        }
        self.places.clear();
    }
}
