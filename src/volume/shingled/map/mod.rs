//! Where each volume block is.
//!
//! The map is a stack of layers. Writes go to the top one, and a snapshot freezes it and starts
//! another, so every stored block belongs to exactly one layer. Each layer is a B+-tree as of the
//! last checkpoint, under the changes since then.

mod node;
mod span;
mod tree;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use node::{Node, Nodes};
pub use span::{LayerChanges, Span, Target, gaps, overlapping};
pub use tree::{NodeStore, Tree};

use crate::base::{Result, VolumeBlock, Wait};
use crate::volume::{Annotation, Era, ResumePoint, Snapshot, SnapshotName};

/// Later layers have higher ids, and none is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayerId(pub u64);

pub struct Layer {
    pub tree: Tree,
    pub changes: LayerChanges,
    /// The snapshot that ends with this layer. Any layer but the top that has none is being merged
    /// into the next.
    pub snapshot: Option<Snapshot>,
}

/// What the map says besides its layers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    pub era: Era,
    /// Whether the top layer is a receive's, and so no part of the drive until it is frozen.
    pub receiving: bool,
    /// The blocks of each snapshot that has another size than the drive was made with.
    pub sizes: BTreeMap<LayerId, u64>,
    /// Where each tree ends that has been written since the drive grew.
    pub tree_ends: BTreeMap<LayerId, VolumeBlock>,
    pub annotations: BTreeMap<LayerId, Annotation>,
    /// How far the receive had come. Without one, its layer is dropped when it fails.
    pub resume_point: Option<ResumePoint>,
}

/// The layer with which some state of the drive ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Top {
    Snapshot(LayerId),
    Drive,
    Incoming,
}

#[derive(Default)]
pub struct Map {
    /// Oldest first.
    pub layers: Vec<Layer>,
    pub marks: Marks,
    /// Each view holds a reference, so that space is reused only when no reader can still know it.
    pub readers: Arc<()>,
}

/// Some layers over some blocks, as they were at one moment.
pub struct MapView {
    pub blocks: Range<VolumeBlock>,
    /// Newest first.
    layers: Vec<(Tree, Vec<Span>)>,
    _reader: Arc<()>,
}

impl Layer {
    pub fn new(id: LayerId, root: Span, snapshot: Option<Snapshot>) -> Self {
        Self { tree: Tree { layer: id, root }, changes: LayerChanges::default(), snapshot }
    }

    pub fn id(&self) -> LayerId {
        self.tree.layer
    }
}

impl Map {
    pub fn top(&self) -> LayerId {
        self.layers.last().map(Layer::id).unwrap_or_default()
    }

    /// Readers of the old layers still count as readers.
    pub fn replace(&mut self, layers: Vec<Layer>, marks: Marks) {
        self.layers = layers;
        self.marks = marks;
    }

    pub fn snapshots(&self) -> impl Iterator<Item = (LayerId, Snapshot)> {
        self.layers.iter().filter_map(|layer| {
            let annotation = self.annotation(layer.id());
            Some((layer.id(), Snapshot { annotation, ..layer.snapshot.clone()? }))
        })
    }

    pub fn annotation(&self, layer: LayerId) -> Annotation {
        self.marks.annotations.get(&layer).cloned().unwrap_or_default()
    }

    pub fn find(&self, name: &SnapshotName) -> Option<LayerId> {
        let is_named = |layer: &&Layer| layer.snapshot.as_ref().is_some_and(|it| it.name == *name);
        self.layers.iter().find(is_named).map(Layer::id)
    }

    /// How many layers a state has, unless it is gone.
    pub fn height(&self, top: Top) -> Option<usize> {
        match top {
            Top::Snapshot(id) => {
                let at = self.layers.iter().position(|it| it.id() == id && it.snapshot.is_some());
                Some(at? + 1)
            }
            Top::Drive => self.layers.len().checked_sub(self.marks.receiving.into()),
            Top::Incoming => self.marks.receiving.then_some(self.layers.len()),
        }
    }

    /// The place in the stack of the layer that holds what was written to layer `id`.
    pub fn layer_holding(&self, id: LayerId) -> usize {
        self.layers
            .partition_point(|layer| layer.id() < id)
            .min(self.layers.len().saturating_sub(1))
    }

    /// The lowest layer that is being merged away.
    pub fn merging(&self) -> Option<usize> {
        self.layers
            .iter()
            .position(|layer| layer.snapshot.is_none())
            .filter(|at| Some(at + 1) < self.height(Top::Drive))
    }

    pub fn changes(&self) -> usize {
        self.layers.iter().map(|layer| layer.changes.len()).sum()
    }

    /// A view of `blocks` or, if a layer has over `limit` changes there, of a prefix.
    pub fn view(
        &self,
        layers: Range<usize>,
        mut blocks: Range<VolumeBlock>,
        limit: usize,
    ) -> MapView {
        let mut seen = Vec::with_capacity(layers.len());
        for layer in self.layers[layers].iter().rev() {
            let mut changes = layer.changes.within(&blocks);
            seen.push((layer.tree.clone(), changes.by_ref().take(limit).collect()));
            let end = changes.next().map_or(blocks.end, |beyond| beyond.blocks.start);
            drop(changes);
            blocks.end = end;
        }
        MapView { blocks, layers: seen, _reader: self.readers.clone() }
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
        for (tree, changes) in &self.layers {
            for blocks in std::mem::take(&mut open) {
                let changes: Vec<_> = overlapping(changes, &blocks)
                    .iter()
                    .filter_map(|span| span.within(&blocks))
                    .collect();
                let unchanged = gaps(&blocks, &changes);
                let stored = match (unchanged.first(), unchanged.last()) {
                    (Some(first), Some(last)) => {
                        tree.spans(nodes, &(first.start..last.end), usize::MAX, wait)?
                    }
                    _ => Vec::new(),
                };
                let spans = span::overlay(&stored, &changes);
                open.extend(gaps(&blocks, &spans));
                found.extend(spans);
            }
        }
        found.sort_by_key(|span| span.blocks.start);
        Ok(found)
    }
}
