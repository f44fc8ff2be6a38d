//! The nodes of the B+-trees: their format, and a bounded cache of them.
//!
//! A node is never changed. It carries its fence keys, and no link to a sibling, so writing one
//! anew changes only its ancestors.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{LayerId, Span, SpanTarget};
use crate::array::Array;
use crate::base::{ArrayBlock, BLOCK_BYTES, Block, Error, Result, VolumeBlock, Wait, ZERO_BLOCK};
use crate::store::{self, Kind, Plain, SEAL_BYTES};
use crate::volume::cache::{BoundedCache, ENTRY_BYTES};

/// What is left of a block for a node's spans.
pub const SPAN_ROOM_BYTES: usize = BLOCK_BYTES - SEAL_BYTES - 48;
const CACHE_BYTES: usize = 16 << 20;
/// No tree of the largest volume is higher.
const MAX_HEIGHT: u8 = 12;

#[derive(Debug)]
pub struct Node {
    pub layer: LayerId,
    /// 0 for a leaf.
    pub height: u8,
    pub fences: Range<VolumeBlock>,
    pub spans: Vec<Span>,
}

#[derive(Serialize, Deserialize)]
struct StoredNode {
    layer: LayerId,
    height: u8,
    fences: Range<VolumeBlock>,
    /// The gap since the span before, the length, and the target.
    spans: Vec<(u64, u64, SpanTarget)>,
}

impl Kind for StoredNode {
    const MAGIC: [u8; 8] = *b"RYNODE\0\0";
    type InFormat1 = Plain;
}

/// What a span takes in a node, after one that ends at `previous`.
pub fn span_bytes(previous: VolumeBlock, span: &Span) -> usize {
    let varint = |number: u64| (number | 1).ilog2() as usize / 7 + 1;
    varint(span.blocks.start - previous) + varint(span.len()) + varint(span.target.word())
}

impl Node {
    pub fn encode(&self, array: &Array) -> Block {
        let ends =
            [self.fences.start].into_iter().chain(self.spans.iter().map(|span| span.blocks.end));
        let spans = self
            .spans
            .iter()
            .zip(ends)
            .map(|(span, end)| (span.blocks.start - end, span.len(), span.target));
        let Self { layer, height, .. } = *self;
        let stored =
            StoredNode { layer, height, fences: self.fences.clone(), spans: spans.collect() };
        store::seal_block(array.stamp(), &stored)
    }

    fn decode(array: &Array, node: StoredNode) -> Option<Self> {
        let StoredNode { layer, height, fences, spans: stored } = node;
        let mut spans = Vec::with_capacity(stored.len());
        let mut end = fences.start.0;
        for (gap, length, target) in stored {
            let start = end.checked_add(gap)?;
            end =
                start.checked_add(length).filter(|end| (start + 1..=fences.end.0).contains(end))?;
            let in_array = |at: ArrayBlock| {
                at.0.saturating_add(if height == 0 { length } else { 1 })
                    <= array.geometry().blocks()
            };
            let sound = if height == 0 {
                target.stored().is_none_or(in_array)
            } else {
                gap == 0 && target.stored().is_some_and(in_array)
            };
            spans.push(
                sound.then_some(Span { blocks: VolumeBlock(start)..VolumeBlock(end), target })?,
            );
        }
        (height <= MAX_HEIGHT && (height == 0 || end == fences.end.0)).then_some(Self {
            layer,
            height,
            fences,
            spans,
        })
    }
}

pub struct Nodes {
    array: Arc<Array>,
    cache: BoundedCache<ArrayBlock, Node>,
}

impl Nodes {
    pub fn new(array: Arc<Array>) -> Self {
        let bytes_of = |node: &Node| ENTRY_BYTES + size_of_val(&node.spans[..]);
        Self { array, cache: BoundedCache::new(CACHE_BYTES, 0, bytes_of) }
    }

    /// Every node that is written comes here, so no address keeps an earlier node.
    pub fn keep(&self, address: ArrayBlock, node: Arc<Node>) {
        self.cache.keep(address, node);
    }

    pub fn forget_all(&self) {
        self.cache.clear();
    }

    /// The node that `child` points to, below a node of height `above`.
    ///
    /// One that is gone for good becomes a leaf that says so, and then costs only its own range.
    pub fn get(&self, layer: LayerId, child: &Span, above: u8, wait: Wait) -> Result<Arc<Node>> {
        let leaf = |spans| Arc::new(Node { layer, height: 0, fences: child.blocks.clone(), spans });
        let Some(address) = child.target.stored() else { return Ok(leaf(Vec::new())) };
        let node = match self.cache.get(&address) {
            Some(node) => Some(node),
            None => self.read(address, wait)?.inspect(|node| self.keep(address, node.clone())),
        };
        let fits = |node: &Arc<Node>| {
            (node.layer, &node.fences) == (layer, &child.blocks) && node.height < above
        };
        let lost = Span { blocks: child.blocks.clone(), target: SpanTarget::LOST };
        Ok(node.filter(fits).unwrap_or_else(|| leaf(vec![lost])))
    }

    fn read(&self, address: ArrayBlock, wait: Wait) -> Result<Option<Arc<Node>>> {
        let mut block = [ZERO_BLOCK];
        match self.array.reader().read_written(address, &mut block, wait) {
            Ok(()) => {
                let stored = store::unseal_next(self.array.id(), &block[0])
                    .map_err(|error| error.of("a node of the shingled map"))?;
                Ok(stored.and_then(|stored| Node::decode(&self.array, stored)).map(Arc::new))
            }
            Err(Error::Lost { .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_stored_fields_keep_their_order() {
        crate::store::expect_schema::<super::StoredNode>("shingled-node");
    }
}
