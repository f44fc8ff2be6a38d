//! One batch of buffered blocks.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::memory::Loan;
use crate::base::{Block, VolumeBlock, runs};

/// A full group still takes so many blocks from the one before it, at most its own size.
const OVERFLOW_BLOCKS: usize = 512;

/// Blocks in one allocation, so that a write costs one copy and no allocation. Memory that has not
/// been written yet costs nothing.
#[derive(Default)]
pub struct WriteGroup {
    slab: Vec<Block>,
    /// Where in the slab each block is. A discarded block leaves its place unused.
    places: FxHashMap<VolumeBlock, u32>,
    loan: Loan,
}

/// The newest version of each block of some groups, which are given oldest first.
pub fn in_order<'a>(
    groups: impl IntoIterator<Item = &'a WriteGroup, IntoIter: DoubleEndedIterator>,
) -> Vec<(VolumeBlock, &'a Block)> {
    let mut blocks = Vec::new();
    for WriteGroup { places, slab, .. } in groups.into_iter().rev() {
        blocks.extend(places.iter().map(|(at, place)| (*at, &slab[*place as usize])));
    }
    blocks.sort_by_key(|(at, _)| *at);
    blocks.dedup_by_key(|(at, _)| *at);
    blocks
}

impl WriteGroup {
    pub fn new(loan: Loan) -> Self {
        Self { loan, slab: Vec::new(), places: FxHashMap::default() }
    }

    pub fn capacity(&self) -> usize {
        self.loan.blocks
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    pub fn room(&self) -> usize {
        self.capacity().saturating_sub(self.slab.len())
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
            self.slab.reserve_exact(self.overflow_room());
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

    /// How many more blocks it takes from the group before it, even when it is full.
    pub fn overflow_room(&self) -> usize {
        self.capacity() + self.capacity().min(OVERFLOW_BLOCKS) - self.slab.len()
    }

    /// Moves a block to the next group, unless that has a newer version.
    pub fn pass_on(&mut self, at: VolumeBlock, next: &mut Self) {
        if let Some(place) = self.places.remove(&at).filter(|_| next.get(at).is_none()) {
            next.put(at, &self.slab[place as usize]);
        }
    }

    /// Empties the group, and keeps its memory.
    pub fn clear(&mut self) {
        self.slab.clear();
        // Clearing takes as long as the table is large, which a small flush should not pay.
        if self.places.len() < self.places.capacity() / 16 {
            self.places = FxHashMap::default();
        }
        self.places.clear();
    }
}
