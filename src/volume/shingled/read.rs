//! Reading the volume, or the snapshot that ends with some layer. It takes no turn at the log.

use std::ops::Range;
use std::sync::Arc;

use super::handle::LogHandle;
use super::map::{LayerId, Map, MapView, Span, Target, Top, gaps};
use crate::base::{ArrayBlock, Block, Error, Extent, Result, VolumeBlock, Wait, ZERO_BLOCK, runs};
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

    fn height(&self, map: &Map) -> Result<usize> {
        let gone = if self.top == Top::Incoming {
            Error::ReceiveInterrupted
        } else {
            Error::SnapshotDeleted
        };
        map.height(self.top).ok_or(gone)
    }

    pub fn view(&self, blocks: Range<VolumeBlock>, limit: usize, wait: Wait) -> Result<MapView> {
        self.log.load(wait)?;
        let map = self.log.map();
        Ok(map.view(0..self.height(&map)?, blocks, limit))
    }
}

impl BlockReader for MapReader {
    fn blocks(&self) -> u64 {
        self.blocks.unwrap_or_else(|| self.log.shape().exported_blocks)
    }

    /// The layers between the two states say it, since a block never leaves its layer but for the
    /// next, and only when no snapshot lies between.
    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        self.log.load(Wait::Yes)?;
        let map = self.log.map();
        let end = self.height(&map)?;
        let start = since.map_or(Some(0), |id| map.height(Top::Snapshot(LayerId(id.serial))));
        let start = start.filter(|start| *start <= end);
        let mut view = map.view(start.ok_or(Error::SnapshotDeleted)?..end, blocks, EXTENT_SPANS);
        drop(map);
        let spans = view.first_spans(self.log.nodes(), EXTENT_SPANS)?;
        let geometry = self.log.array().geometry();
        let change = |Span { blocks, target }| match target.stored() {
            Some(place) => Some((blocks, RunContent::OnSet(geometry.slot_of(place)))),
            None if target == Target::LOST => Some((blocks, RunContent::Elsewhere)),
            None => since.map(|_| (blocks, RunContent::Hole)),
        };
        Ok(Difference {
            changed: spans.into_iter().filter_map(change).collect(),
            end: view.blocks.end,
        })
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        let view = self.view(first..first + out.len() as u64, usize::MAX, wait)?;
        let spans = view.spans(self.log.nodes(), wait)?;
        let holes = gaps(&view.blocks, &spans)
            .into_iter()
            .map(|blocks| Span { blocks, target: Target::ZERO });
        for Span { blocks, target } in holes.chain(spans) {
            let out = &mut out[(blocks.start - first) as usize..(blocks.end - first) as usize];
            match target.stored() {
                Some(place) => self.log.array().reader().read_written(place, out, wait)?,
                None if target == Target::LOST => {
                    return Err(Error::LostInMap(blocks.start));
                }
                None => out.fill(ZERO_BLOCK),
            }
        }
        Ok(())
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        let mut view = self.view(blocks, EXTENT_SPANS, Wait::Yes)?;
        let spans = view.first_spans(self.log.nodes(), EXTENT_SPANS)?.into_iter();
        let runs = spans.map(|span| (span.blocks, span.target != Target::ZERO));
        Ok(extents::describe(&view.blocks, runs, usize::MAX))
    }

    /// The blocks that are stored in the ascending `lost`, or that the map already gives as lost.
    fn owners(&self, lost: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        let mut owners = Vec::new();
        let mut rest = VolumeBlock(0)..VolumeBlock(self.log.shape().exported_blocks);
        while !rest.is_empty() {
            let mut view = self.view(rest.clone(), EXTENT_SPANS, Wait::Yes)?;
            for span in view.first_spans(self.log.nodes(), EXTENT_SPANS)? {
                let Some(first) = span.target.stored() else {
                    owners.extend((span.target == Target::LOST).then_some(span.blocks));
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
