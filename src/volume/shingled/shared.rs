//! What the log's writer shares with the readers.

use std::sync::Arc;

use parking_lot::RwLock;

use super::map::{ALL_BLOCKS, LayerId, Map, Nodes, Span};
use super::receipt::LogReceipt;
use super::shape::Shape;
use crate::array::Array;
use crate::base::{Counter, Result, Wait};

/// Spans that a scan holds at a time.
const SCAN_SPANS: usize = 4096;

#[derive(Clone)]
pub struct SharedLog {
    pub array: Arc<Array>,
    /// Once the array has grown, the writer is given another of these before its next step.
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
    pub fn apart(&self, map: Map) -> Arc<Self> {
        Arc::new(Self { map: Arc::new(map.into()), ..self.unread() })
    }

    /// Visits every extent of every layer, and with `true` every node, as one block at its low
    /// fence. The caller keeps the log from changing meanwhile.
    pub fn scan(&self, mut visit: impl FnMut(LayerId, &Span, bool)) -> Result<()> {
        let layers = Vec::from_iter(self.map.read().outline.layers.keys().copied());
        layers.into_iter().try_for_each(|id| self.scan_layer(id, |it, node| visit(id, it, node)))
    }

    pub fn scan_layer(&self, id: LayerId, mut visit: impl FnMut(&Span, bool)) -> Result<()> {
        let mut rest = ALL_BLOCKS;
        while !rest.is_empty() {
            let mut view = self.map.read().view_of(id, rest.clone(), SCAN_SPANS);
            view.first_spans(&self.nodes, SCAN_SPANS)?.iter().for_each(|span| visit(span, false));
            rest.start = view.blocks.end;
        }
        let tree = self.map.read().outline.layers[&id].tree.clone();
        tree.walk(&self.nodes, &ALL_BLOCKS, Wait::Yes, &mut |pointer, _| {
            let low = pointer.blocks.start;
            visit(&pointer.part(low..low + 1), true);
            true
        })
    }
}
