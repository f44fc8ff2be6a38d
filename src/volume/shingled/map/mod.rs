//! Where each block of each volume is.
//!
//! The map is made of layers. Writes go to a volume's last one, a snapshot freezes that and starts a
//! child, and a clone starts another child. So every stored block belongs to exactly one layer. Each
//! layer is a B+-tree as of the last checkpoint, under the changes since then.

mod inherited;
mod node;
mod outline;
mod span;
mod tree;

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use inherited::{CHUNK_BLOCKS, Chunk, Inherited};
pub use node::{Node, Nodes};
pub use outline::{Layer, Outline, Top, VolumeState};
pub use span::{LayerChanges, Span, SpanTarget, gaps, overlapping};
pub use tree::{NodeStore, Tree};

use crate::base::{Result, VolumeBlock, VolumeId, Wait, runs};
use crate::volume::MAX_VOLUME_BLOCKS;

/// All the blocks that any volume can have.
pub const ALL_BLOCKS: Range<VolumeBlock> = VolumeBlock(0)..VolumeBlock(MAX_VOLUME_BLOCKS);
/// A read looks in each layer of a chain that is no longer than this.
const SHORT_CHAIN: usize = 4;

/// Its volume's id, and then a number that counts that volume's layers. None is used twice.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct LayerId(pub u64);

#[derive(Default)]
pub struct Map {
    pub outline: Outline,
    /// Only for the layers that have any.
    pub changes: BTreeMap<LayerId, LayerChanges>,
    /// How many blocks the layers of each named volume store. Like the bands' counts, it is too high
    /// until replaced blocks have been counted out.
    pub used: BTreeMap<VolumeId, u64>,
    /// Each view holds a reference, so that space is reused only when no reader can still know it.
    pub readers: Arc<()>,
    inherited: Arc<Inherited>,
}

/// Some layers over some blocks, as they were at one moment.
pub struct MapView {
    pub blocks: Range<VolumeBlock>,
    /// Newest first.
    layers: Vec<(Tree, Vec<Span>)>,
    _reader: Arc<()>,
}

/// What the cache has of a chunk, or else what it takes to look the chunk up.
type ChunkSource = Result<Arc<[Span]>, (Chunk, MapView)>;

/// What a long chain says of some blocks.
pub struct ChainView {
    own: MapView,
    /// What its first layer inherits: from the cache, or else a view to work that out from.
    chunks: Vec<ChunkSource>,
    cache: Arc<Inherited>,
}

impl LayerId {
    pub fn volume(self) -> VolumeId {
        VolumeId((self.0 >> u32::BITS) as u32)
    }

    pub fn all_of(volume: VolumeId) -> RangeInclusive<Self> {
        let first = u64::from(volume.0) << u32::BITS;
        Self(first)..=Self(first | u64::from(u32::MAX))
    }
}

impl Map {
    pub fn new(outline: Outline, used: BTreeMap<VolumeId, u64>) -> Self {
        Self { outline, used, ..Self::default() }
    }

    /// Readers of the old layers still count as readers.
    pub fn replace(&mut self, new: Self) {
        (self.outline, self.changes, self.used) = (new.outline, new.changes, new.used);
        self.inherited.outdate(&ALL_BLOCKS);
    }

    pub fn change_count(&self) -> usize {
        self.changes.values().map(LayerChanges::len).sum()
    }

    /// Returns the earlier changes that `span` replaces.
    pub fn change(&mut self, layer: LayerId, span: Span) -> Vec<Span> {
        if self.outline.layers.get(&layer).is_some_and(|it| !it.children.is_empty()) {
            self.inherited.outdate(&span.blocks);
        }
        self.changes.entry(layer).or_default().insert(span)
    }

    pub fn used_by(&self, volume: VolumeId) -> u64 {
        self.used.get(&volume).copied().unwrap_or(0)
    }

    pub fn has_reservations(&self) -> bool {
        self.outline.specs().any(|(_, it)| it.reservation > 0)
    }

    /// The blocks that other volumes have reserved, and do not use yet.
    pub fn reserved_against(&self, volume: VolumeId) -> u64 {
        let others = self.outline.specs().filter(|(id, it)| it.reservation > 0 && *id != volume);
        others.map(|(id, it)| it.reservation.saturating_sub(self.used_by(id))).sum()
    }

    /// Where all that a layer says ends.
    pub fn end_of(&self, layer: &Layer) -> VolumeBlock {
        let changed = self.changes.get(&layer.id()).map(LayerChanges::end);
        layer.tree.root.blocks.end.max(changed.unwrap_or_default())
    }

    /// A view of `blocks` or, if a layer has over `limit` changes there, of a prefix.
    pub fn view<'a>(
        &self,
        layers: impl IntoIterator<Item = &'a Layer>,
        mut blocks: Range<VolumeBlock>,
        limit: usize,
    ) -> MapView {
        let mut seen = Vec::new();
        for layer in layers {
            let mut spans = Vec::new();
            if let Some(changes) = self.changes.get(&layer.id()) {
                let mut changes = changes.within(&blocks);
                spans.extend(changes.by_ref().take(limit));
                let end = changes.next().map_or(blocks.end, |beyond| beyond.blocks.start);
                drop(changes);
                blocks.end = end;
            }
            seen.push((layer.tree.clone(), spans));
        }
        MapView { blocks, layers: seen, _reader: self.readers.clone() }
    }

    /// The same of one layer, or of none if that has left.
    pub fn view_of(&self, layer: LayerId, blocks: Range<VolumeBlock>, limit: usize) -> MapView {
        self.view(self.outline.layers.get(&layer), blocks, limit)
    }

    /// It is none unless the chain is long.
    pub fn chain_view(&self, top: LayerId, blocks: &Range<VolumeBlock>) -> Option<ChainView> {
        self.outline.chain(Some(top)).nth(SHORT_CHAIN)?;
        let parent = self.outline.layers[&top].parent?;
        let look_up = |chunk: Chunk| {
            let view = || self.view(self.outline.chain(Some(parent)), chunk.blocks(), usize::MAX);
            self.inherited.get(&chunk).ok_or_else(|| (chunk, view()))
        };
        Some(ChainView {
            own: self.view_of(top, blocks.clone(), usize::MAX),
            chunks: self.inherited.chunks(parent, blocks).map(look_up).collect(),
            cache: self.inherited.clone(),
        })
    }
}

impl ChainView {
    /// As [`MapView::spans`]. It may need more of the nodes than that does.
    pub fn spans(&self, nodes: &Nodes, wait: Wait) -> Result<Vec<Span>> {
        let (blocks, mut inherited) = (&self.own.blocks, Vec::new());
        for chunk in &self.chunks {
            let spans = match chunk {
                Ok(cached) => cached.clone(),
                Err((chunk, view)) => {
                    let spans: Arc<[Span]> = view.flatten_chunk(nodes, wait)?.into();
                    self.cache.keep(*chunk, spans.clone());
                    spans
                }
            };
            inherited.extend(overlapping(&spans, blocks).iter().filter_map(|it| it.within(blocks)));
        }
        Ok(span::overlay(&inherited, &self.own.spans_of(0, &self.own.blocks, nodes, wait)?))
    }
}

impl MapView {
    /// Shortens the view until no tree has many more than `limit` spans in it.
    pub fn limit(&mut self, nodes: &Nodes, limit: usize) -> Result<()> {
        for (tree, _) in &self.layers {
            if let Some(beyond) = tree.spans(nodes, &self.blocks, limit + 1, Wait::Yes)?.get(limit)
            {
                self.blocks.end = beyond.blocks.start;
            }
        }
        Ok(())
    }

    /// Shortens the view so, and gives the spans of what is left.
    pub fn first_spans(&mut self, nodes: &Nodes, limit: usize) -> Result<Vec<Span>> {
        self.limit(nodes, limit)?;
        self.spans(nodes, Wait::Yes)
    }

    /// What the newest layer that has anything says of each block, in order.
    pub fn spans(&self, nodes: &Nodes, wait: Wait) -> Result<Vec<Span>> {
        let mut found = Vec::new();
        let mut open = vec![self.blocks.clone()];
        for index in 0..self.layers.len() {
            for blocks in std::mem::take(&mut open) {
                let spans = self.spans_of(index, &blocks, nodes, wait)?;
                open.extend(gaps(&blocks, &spans));
                found.extend(spans);
            }
        }
        found.sort_by_key(|span| span.blocks.start);
        Ok(found)
    }

    /// The runs that take no room.
    pub fn unstored(&self, nodes: &Nodes, wait: Wait) -> Result<Vec<Range<VolumeBlock>>> {
        let mut stored = self.spans(nodes, wait)?;
        stored.retain(|span| span.target.stored().is_some());
        Ok(gaps(&self.blocks, &stored))
    }

    /// What one of its layers says of some of its blocks.
    pub fn spans_of(
        &self,
        index: usize,
        blocks: &Range<VolumeBlock>,
        nodes: &Nodes,
        wait: Wait,
    ) -> Result<Vec<Span>> {
        let (tree, changes) = &self.layers[index];
        let changes = overlapping(changes, blocks).iter().filter_map(|span| span.within(blocks));
        let changes = Vec::from_iter(changes);
        let unchanged = gaps(blocks, &changes);
        let stored = match (unchanged.first(), unchanged.last()) {
            (Some(first), Some(last)) => {
                tree.spans(nodes, &(first.start..last.end), usize::MAX, wait)?
            }
            _ => Vec::new(),
        };
        Ok(span::overlay(&stored, &changes))
    }

    /// The same as `spans`, with one search of each layer however many gaps the others leave.
    fn flatten_chunk(&self, nodes: &Nodes, wait: Wait) -> Result<Vec<Span>> {
        let mut targets = [SpanTarget::ABSENT; CHUNK_BLOCKS as usize];
        for index in (0..self.layers.len()).rev() {
            for span in self.spans_of(index, &self.blocks, nodes, wait)? {
                for at in runs::each(&span.blocks) {
                    targets[(at - self.blocks.start) as usize] = span.part(at..at + 1).target;
                }
            }
        }
        let mut spans = Vec::new();
        let said = runs::each(&self.blocks).zip(targets).filter(|it| it.1 != SpanTarget::ABSENT);
        said.for_each(|(at, target)| Span { blocks: at..at + 1, target }.push_onto(&mut spans));
        Ok(spans)
    }
}
