//! Reading a volume, or the snapshot that ends with some layer. It takes no turn at the log.

use std::ops::Range;
use std::sync::Arc;

use super::handle::LogHandle;
use super::map::{ChainView, Layer, LayerId, MapView, Span, SpanTarget, Top, gaps};
use crate::base::{
    ArrayBlock, Block, Error, Extent, Result, VolumeBlock, VolumeId, Wait, ZERO_BLOCK, runs,
};
use crate::volume::{BlockReader, Difference, RunContent, SnapshotId, extents};

/// The most spans of each layer that are looked at in one piece.
const EXTENT_SPANS: usize = 4096;

pub struct MapReader {
    log: Arc<LogHandle>,
    top: Top,
    /// The size of a snapshot, which does not grow with the drive.
    blocks: Option<u64>,
}

impl MapReader {
    pub fn new(log: Arc<LogHandle>, top: Top) -> Self {
        Self { log, top, blocks: None }
    }

    pub fn with_blocks(self, blocks: u64) -> Self {
        Self { blocks: Some(blocks), ..self }
    }

    pub fn top(&self) -> Top {
        self.top
    }

    pub fn view(&self, blocks: Range<VolumeBlock>, limit: usize, wait: Wait) -> Result<MapView> {
        self.log.load(wait)?;
        let map = self.log.map();
        Ok(map.view(map.outline.chain(map.outline.layer_at(self.top)?), blocks, limit))
    }

    /// The layers between the two states say it, since a block never leaves its layer but for a
    /// child, and only when no snapshot lies between.
    pub fn changes_since(
        &self,
        base: Option<LayerId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        self.log.load(Wait::Yes)?;
        let map = self.log.map();
        let chain = || map.outline.layer_at(self.top).map(|top| map.outline.chain(top));
        let is_base =
            |it: &Layer| Some(it.id()) == base && (it.snapshot.is_some() || it.children.len() > 1);
        if base.is_some() && !chain()?.any(is_base) {
            return Err(Error::SnapshotDeleted);
        }
        let mut view = map.view(chain()?.take_while(|it| !is_base(it)), blocks, EXTENT_SPANS);
        drop(map);
        let spans = view.first_spans(self.log.nodes(), EXTENT_SPANS)?;
        let geometry = self.log.array().geometry();
        let change = |Span { blocks, target }| match target.stored() {
            Some(place) => Some((blocks, RunContent::OnSet(geometry.slot_of(place)))),
            None if target == SpanTarget::LOST => Some((blocks, RunContent::Elsewhere)),
            None => base.map(|_| (blocks, RunContent::Hole)),
        };
        Ok(Difference {
            changed: spans.into_iter().filter_map(change).collect(),
            end: view.blocks.end,
        })
    }

    fn chain_view(&self, blocks: &Range<VolumeBlock>, wait: Wait) -> Result<Option<ChainView>> {
        self.log.load(wait)?;
        let map = self.log.map();
        Ok(map.outline.layer_at(self.top)?.and_then(|top| map.chain_view(top, blocks)))
    }

    /// The caller holds the view that `spans` come from.
    fn read_spans(
        &self,
        (blocks, spans): (&Range<VolumeBlock>, Vec<Span>),
        out: &mut [Block],
        wait: Wait,
    ) -> Result<()> {
        let (first, holes) = (blocks.start, gaps(blocks, &spans).into_iter());
        let holes = holes.map(|blocks| Span { blocks, target: SpanTarget::ZERO });
        for Span { blocks, target } in holes.chain(spans) {
            let out = &mut out[(blocks.start - first) as usize..(blocks.end - first) as usize];
            match target.stored() {
                Some(place) => self.log.array().reader().read_written(place, out, wait)?,
                None if target == SpanTarget::LOST => return Err(Error::LostInMap(blocks.start)),
                None => out.fill(ZERO_BLOCK),
            }
        }
        Ok(())
    }
}

impl BlockReader for MapReader {
    fn blocks(&self) -> u64 {
        match (self.blocks, self.top.volume()) {
            (Some(blocks), _) => blocks,
            // It has its size without its map.
            (None, VolumeId::DRIVE) => self.log.shape().exported_blocks,
            (None, volume) => self.log.map().outline.spec(volume).map_or(0, |it| it.blocks),
        }
    }

    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        self.changes_since(since.map(|id| LayerId(id.serial)), blocks)
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        let (blocks, nodes) = (first..first + out.len() as u64, self.log.nodes());
        if let Some(view) = self.chain_view(&blocks, wait)? {
            match view.spans(nodes, wait) {
                // These blocks may not need the node that is missing.
                Err(error) if error.is_out_of_reach() => {}
                spans => return self.read_spans((&blocks, spans?), out, wait),
            }
        }
        let view = self.view(blocks.clone(), usize::MAX, wait)?;
        self.read_spans((&blocks, view.spans(nodes, wait)?), out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        let mut view = self.view(blocks, EXTENT_SPANS, Wait::Yes)?;
        let spans = view.first_spans(self.log.nodes(), EXTENT_SPANS)?.into_iter();
        let runs = spans.map(|span| (span.blocks, span.target != SpanTarget::ZERO));
        Ok(extents::describe(&view.blocks, runs, usize::MAX))
    }

    /// The blocks that are stored in the ascending `lost`, or that the map already gives as lost.
    fn owners(&self, lost: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        let mut owners = Vec::new();
        let mut rest = VolumeBlock(0)..VolumeBlock(self.blocks());
        while !rest.is_empty() {
            let mut view = self.view(rest.clone(), EXTENT_SPANS, Wait::Yes)?;
            for span in view.first_spans(self.log.nodes(), EXTENT_SPANS)? {
                let Some(first) = span.target.stored() else {
                    owners.extend((span.target == SpanTarget::LOST).then_some(span.blocks));
                    continue;
                };
                let stored = first..first + span.len();
                let at = |place| span.blocks.start + (place - first);
                let from = lost[lost.partition_point(|lost| lost.end <= first)..].iter();
                owners.extend(
                    from.map_while(|lost| runs::overlap(lost, &stored))
                        .map(|run| at(run.start)..at(run.end)),
                );
            }
            rest.start = view.blocks.end;
        }
        Ok(runs::merged(owners))
    }
}
