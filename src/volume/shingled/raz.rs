//! The Random Access Zone: two copies of the manifest, and then places for the trees' inner nodes.
//!
//! If the manifest's set goes offline, it moves among the nodes, to the start of another set.

use std::ops::Range;

use bitvec::prelude::{BitVec, Lsb0};

use super::shape::{RazBlock, Shape};
use super::shared::SharedLog;
use crate::base::{Block, Place, Result, ZERO_BLOCK};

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

    /// The places that can be written, lowest first, so that the nodes gather on the first set.
    pub fn free(&self, shared: &SharedLog) -> impl Iterator<Item = RazBlock> {
        let SharedLog { array, shape, .. } = shared;
        let manifest = shape.manifest_area(array.catalog().root_set());
        let offline = array.health().offline_sets();
        let free = self.0.iter_zeros().chain(self.0.len()..).map(|slot| shape.node_place(slot));
        free.take_while(|block| block.0 < shape.raz_blocks()).filter(move |block| {
            !manifest.contains(block)
                && !offline.contains(&shape.geometry.slot_of(shape.raz_address(*block)))
        })
    }

    /// Takes the first of those that is not among the ascending `held`.
    pub fn take(&mut self, shared: &SharedLog, held: &[RazBlock]) -> Option<RazBlock> {
        let block = self.free(shared).find(|block| held.binary_search(block).is_err());
        let block = block.filter(|_| self.taken() < shared.shape.nodes)?;
        let slot = shared.shape.node_slot(block)?;
        self.0.resize(self.0.len().max((slot + 1).next_multiple_of(8)), false);
        self.0.set(slot, true);
        Some(block)
    }

    pub fn has(&self, shape: &Shape, block: RazBlock) -> bool {
        shape.node_slot(block).is_some_and(|slot| self.0.get(slot).is_some_and(|taken| *taken))
    }

    pub fn has_any_in(&self, shape: &Shape, blocks: &Range<RazBlock>) -> bool {
        self.0.iter_ones().any(|slot| blocks.contains(&shape.node_place(slot)))
    }

    pub fn give_back(&mut self, shape: &Shape, block: RazBlock) {
        if let Some(mut taken) = shape.node_slot(block).and_then(|slot| self.0.get_mut(slot)) {
            *taken = false;
        }
    }
}

pub fn write(shared: &SharedLog, blocks: impl Iterator<Item = (RazBlock, Block)>) -> Result<()> {
    let SharedLog { array, shape, .. } = shared;
    let blocks: Vec<_> = blocks.collect();
    let row_of = |at: &RazBlock| at.0 / shape.first_width();
    let rows = blocks.chunk_by(|a, b| row_of(&a.0) == row_of(&b.0));
    // The zone has no use for an added library, but a row is written without reading only if it is whole.
    let added = shape.geometry.data() - shape.geometry.without_additions().data();
    let padding = rows.filter(|row| row.len() as u64 == shape.first_width()).flat_map(|row| {
        let place = shape.geometry.place(shape.raz_address(row[0].0));
        added
            .iter()
            .map(move |library| (shape.geometry.block(Place { library, ..place }), &ZERO_BLOCK))
    });
    let mut blocks: Vec<_> =
        blocks.iter().map(|(at, block)| (shape.raz_address(*at), block)).collect();
    blocks.sort_unstable_by_key(|(at, _)| *at);
    let mut padded = Vec::from_iter(blocks.iter().copied().chain(padding));
    padded.sort_by_key(|(at, _)| shape.geometry.slot_of(*at));
    array.write(&padded)?;
    array.replica().put(&blocks)
}
