//! One batch of buffered blocks.

use std::ops::Range;

use memmap2::MmapMut;
use rustc_hash::FxHashMap;

use super::memory::Loan;
use crate::base::{BLOCK_BYTES, Block, VolumeBlock, runs};

/// A full group still takes so many blocks from the one before it, at most its own size.
const OVERFLOW_BLOCKS: usize = 512;

/// Blocks in one mapping, so that a write costs one copy and no allocation. Memory that has not been
/// written yet costs nothing, and all goes back to the kernel with the group, as none of the heap's would.
#[derive(Default)]
pub struct WriteGroup {
    slab: Option<MmapMut>,
    /// The places of the slab that have been used.
    used: usize,
    /// Where in the slab each block is. A discarded block leaves its place unused.
    places: FxHashMap<VolumeBlock, u32>,
    loan: Loan,
}

/// The newest version of each block of some groups, which are given oldest first.
pub fn in_order<'a>(
    groups: impl IntoIterator<Item = &'a WriteGroup, IntoIter: DoubleEndedIterator>,
) -> Vec<(VolumeBlock, &'a Block)> {
    let mut blocks = Vec::new();
    for group in groups.into_iter().rev() {
        blocks.extend(group.places.iter().map(|(at, place)| (*at, group.block(*place))));
    }
    blocks.sort_by_key(|(at, _)| *at);
    blocks.dedup_by_key(|(at, _)| *at);
    blocks
}

/// The keys of `map` among `blocks`, in no order. It goes through whichever of the two is smaller.
pub fn keys_within<T>(
    map: &FxHashMap<VolumeBlock, T>,
    blocks: &Range<VolumeBlock>,
) -> Vec<VolumeBlock> {
    if blocks.end - blocks.start < map.len() as u64 {
        runs::each(blocks).filter(|at| map.contains_key(at)).collect()
    } else {
        map.keys().copied().filter(|at| blocks.contains(at)).collect()
    }
}

impl WriteGroup {
    pub fn new(loan: Loan) -> Self {
        Self { loan, ..Self::default() }
    }

    fn block(&self, place: u32) -> &Block {
        &self.slab.as_deref().unwrap_or_default().as_chunks().0[place as usize]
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
        self.capacity().saturating_sub(self.used)
    }

    pub fn get(&self, at: VolumeBlock) -> Option<&Block> {
        self.places.get(&at).map(|place| self.block(*place))
    }

    /// The caller has checked that there is room.
    pub fn put(&mut self, at: VolumeBlock, block: &Block) {
        let place = *self.places.entry(at).or_insert(self.used as u32) as usize;
        let bytes = (self.used + self.overflow_room()) * BLOCK_BYTES;
        let slab =
            self.slab.get_or_insert_with(|| MmapMut::map_anon(bytes).expect("out of memory"));
        slab[place * BLOCK_BYTES..][..BLOCK_BYTES].copy_from_slice(block);
        self.used = self.used.max(place + 1);
    }

    /// The blocks that are here among `blocks`, in no order.
    pub fn within(&self, blocks: &Range<VolumeBlock>) -> Vec<VolumeBlock> {
        keys_within(&self.places, blocks)
    }

    pub fn discard(&mut self, blocks: &Range<VolumeBlock>) {
        self.within(blocks).iter().for_each(|at| _ = self.places.remove(at));
    }

    /// How many more blocks it takes from the group before it, even when it is full.
    pub fn overflow_room(&self) -> usize {
        self.capacity() + self.capacity().min(OVERFLOW_BLOCKS) - self.used
    }

    /// Moves a block to the next group, unless that has a newer version.
    pub fn pass_on(&mut self, at: VolumeBlock, next: &mut Self) {
        if let Some(place) = self.places.remove(&at).filter(|_| next.get(at).is_none()) {
            next.put(at, self.block(place));
        }
    }

    /// Empties the group, and keeps its memory.
    pub fn clear(&mut self) {
        self.used = 0;
        // Clearing takes as long as the table is large, which a small flush should not pay.
        if self.places.len() < self.places.capacity() / 16 {
            self.places = FxHashMap::default();
        }
        self.places.clear();
    }
}
