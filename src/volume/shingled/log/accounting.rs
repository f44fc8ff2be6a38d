//! Changing the map, and counting the live blocks of each band and volume to match.

use std::collections::BTreeMap;

use super::Log;
use crate::base::{ArrayBlock, Error, Result, VolumeId, Wait};
use crate::volume::shingled::bands::{Band, Bands};
use crate::volume::shingled::map::{LayerId, Map, Span, SpanTarget, gaps};

/// Spans that are counted out in one step.
const ACCOUNT_SPANS: usize = 4096;

/// Counts the blocks of a layer's span as live, or as live no more.
fn count(
    bands: &mut Bands,
    used: &mut BTreeMap<VolumeId, u64>,
    layer: LayerId,
    span: &Span,
    live: bool,
) {
    bands.count(span, live);
    if layer.volume() != VolumeId::DRIVE && span.target.stored().is_some() {
        let used = used.entry(layer.volume()).or_default();
        *used = if live { *used + span.len() } else { used.saturating_sub(span.len()) };
    }
}

impl Log {
    /// Counts a leaf of the map as live, or as live no more.
    pub fn count_leaf(&mut self, address: ArrayBlock, live: bool) {
        self.bands.count_node(address, live);
        self.leaves = if live { self.leaves + 1 } else { self.leaves.saturating_sub(1) };
    }

    /// Counts the blocks of a layer that is being dropped as live no more.
    pub fn count_out(&mut self, layer: LayerId, span: &Span) {
        count(&mut self.bands, &mut self.shared.map.write().used, layer, span, false);
    }

    pub fn change(&mut self, layer: LayerId, spans: Vec<Span>) {
        let map: &mut Map = &mut self.shared.map.write();
        let Some(root) = map.outline.layers.get(&layer).map(|it| it.tree.root.target) else {
            return;
        };
        for span in spans {
            count(&mut self.bands, &mut map.used, layer, &span, true);
            let blocks = span.blocks.clone();
            let replaced = map.change(layer, span);
            replaced
                .iter()
                .for_each(|old| count(&mut self.bands, &mut map.used, layer, old, false));
            if root != SpanTarget::ABSENT {
                self.uncounted.extend(gaps(&blocks, &replaced).into_iter().map(|it| (layer, it)));
            }
        }
    }

    /// Counts out some of the blocks that changes have replaced, and says whether there were any.
    pub fn account(&mut self) -> Result<bool> {
        let shared = self.shared.clone();
        let any = !self.uncounted.is_empty();
        let mut budget = ACCOUNT_SPANS;
        while let Some((id, blocks)) = self.uncounted.pop_front_if(|_| budget > 0) {
            let tree = shared.map.read().outline.layers[&id].tree.clone();
            let spans = match tree.spans(&shared.nodes, &blocks, budget, Wait::Yes) {
                // The counts are only a guide, so a leaf that is out of reach stops nothing.
                Err(Error::Lost { .. } | Error::Unavailable { .. } | Error::SetOffline { .. }) => {
                    Vec::new()
                }
                other => other?,
            };
            spans.iter().for_each(|span| self.count_out(id, span));
            if let Some(last) =
                spans.last().filter(|last| spans.len() >= budget && last.blocks.end < blocks.end)
            {
                self.uncounted.push_front((id, last.blocks.end..blocks.end));
            }
            budget = budget.saturating_sub(spans.len().max(1));
        }
        Ok(any)
    }

    pub fn account_all(&mut self) -> Result<()> {
        // In order, so that each leaf is read once.
        self.uncounted
            .make_contiguous()
            .sort_unstable_by_key(|(layer, blocks)| (*layer, blocks.start));
        while self.account()? {}
        Ok(())
    }

    /// Counts the live blocks and the leaves anew from the map. Those below a node are never
    /// counted out if it is lost, or out of reach when they are replaced.
    pub fn recount(&mut self) -> Result<()> {
        let emptied = self.bands.used().map(|(id, band)| (id, Band { live_blocks: 0, ..band }));
        let mut bands = Bands::new(self.shared.shape, &emptied.collect::<Vec<_>>());
        let (mut used, mut leaves) = (BTreeMap::new(), 0);
        self.shared.scan(|layer, span, is_node| match is_node {
            true => {
                let before = bands.live_blocks;
                bands.count(span, true);
                leaves += bands.live_blocks - before;
            }
            false => count(&mut bands, &mut used, layer, span, true),
        })?;
        self.leaves = leaves;
        self.shared.map.write().used = used;
        bands.used().for_each(|(id, band)| self.bands.set(id, band));
        self.uncounted.clear();
        Ok(())
    }
}
