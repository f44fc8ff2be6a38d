//! What the log's writer shares with the readers.

use std::sync::Arc;

use parking_lot::RwLock;

use super::map::{Layer, LayerId, Map, Marks, Nodes, Span, Target};
use super::receipt::LogReceipt;
use super::shape::Shape;
use crate::array::Array;
use crate::base::{Counter, Result, VolumeBlock, Wait};
use crate::volume::Snapshot;

/// Spans that a scan holds at a time.
const SCAN_SPANS: usize = 4096;

/// The layers as a manifest has them, oldest first.
pub type Roots = Vec<(LayerId, Target, Option<Snapshot>)>;

#[derive(Clone)]
pub struct SharedLog {
    pub array: Arc<Array>,
    /// A writer keeps its shape. Once the array has grown, another takes its place.
    pub shape: Shape,
    pub nodes: Arc<Nodes>,
    /// It has no layers until the log has been read.
    pub map: Arc<RwLock<Map>>,
    pub receipt: Arc<LogReceipt>,
    pub totals: Arc<Totals>,
}

/// Since the server started.
#[derive(Default)]
pub struct Totals {
    pub cleaned_bands: Counter,
    pub moved_blocks: Counter,
    pub checkpoints: Counter,
}

impl SharedLog {
    pub fn new(array: Arc<Array>, shape: Shape, receipt: Arc<LogReceipt>) -> Self {
        let nodes = Nodes::new(array.clone()).into();
        Self { array, shape, nodes, map: Arc::default(), receipt, totals: Arc::default() }
    }

    /// The same log, of which nothing has been read.
    pub fn unread(&self) -> Self {
        Self::new(self.array.clone(), self.shape, self.receipt.clone())
    }

    /// The same with a map of its own, which no reader sees.
    pub fn apart(&self, roots: Roots, marks: Marks) -> Arc<Self> {
        let map = Map { layers: self.layers(roots, &marks), marks, ..Map::default() };
        Arc::new(Self { map: Arc::new(map.into()), ..self.unread() })
    }

    pub fn root(&self, target: Target) -> Span {
        Span { blocks: VolumeBlock(0)..VolumeBlock(self.shape.exported_blocks), target }
    }

    pub fn layers(&self, roots: Roots, marks: &Marks) -> Vec<Layer> {
        let layer = |(id, target, snapshot)| {
            let end = marks.tree_ends.get(&id).copied();
            let blocks = VolumeBlock(0)..end.unwrap_or(VolumeBlock(self.shape.first_blocks));
            Layer::new(id, Span { blocks, target }, snapshot)
        };
        roots.into_iter().map(layer).collect()
    }

    /// Visits every extent of every layer, and then with `true` every node, as one block at its low
    /// fence. The caller keeps the log from changing meanwhile.
    pub fn scan(&self, visit: impl FnMut(LayerId, &Span, bool)) -> Result<()> {
        self.scan_from(0, visit)
    }

    /// The same for the layers from a place in the stack on.
    pub fn scan_from(
        &self,
        first: usize,
        mut visit: impl FnMut(LayerId, &Span, bool),
    ) -> Result<()> {
        let all = self.root(Target::ABSENT).blocks;
        let trees: Vec<_> = self.map.read().layers.iter().map(|layer| layer.tree.clone()).collect();
        for (index, tree) in trees.into_iter().enumerate().skip(first) {
            let mut from = all.start;
            while from < all.end {
                let mut view = self.map.read().view(index..index + 1, from..all.end, SCAN_SPANS);
                view.first_spans(&self.nodes, SCAN_SPANS)?
                    .iter()
                    .for_each(|span| visit(tree.layer, span, false));
                from = view.blocks.end;
            }
            tree.walk(&self.nodes, &all, Wait::Yes, &mut |pointer, _| {
                let low = pointer.blocks.start;
                visit(tree.layer, &pointer.part(low..low + 1), true);
                true
            })?;
        }
        Ok(())
    }
}
