//! Reading the volume, or the snapshot that ends with some layer. It takes no turn at the log.

use std::ops::Range;

use super::Shingled;
use super::map::{LayerId, Map, MapView, Span, Target, Top, gaps};
use crate::base::{
    ArrayBlock, Block, Error, Extent, Result, VolumeBlock, Wait, ZERO_BLOCK, bytes_in, runs,
};
use crate::volume::{BlockReader, Difference, RunContent, SnapshotId};

/// The most spans of each layer that are looked at in one piece.
const EXTENT_SPANS: usize = 4096;

fn height(map: &Map, top: Top) -> Result<usize> {
    let gone =
        if top == Top::Incoming { Error::ReceiveInterrupted } else { Error::SnapshotDeleted };
    map.height(top).ok_or(gone)
}

impl Shingled {
    pub(super) fn view(
        &self,
        top: Top,
        blocks: Range<VolumeBlock>,
        limit: usize,
        wait: Wait,
    ) -> Result<MapView> {
        self.load(wait)?;
        let map = self.map.read();
        Ok(map.view(0..height(&map, top)?, blocks, limit))
    }

    /// The layers between the two states say it, since a block never leaves its layer but for the
    /// next, and only when no snapshot lies between.
    pub(super) fn changes_in(
        &self,
        top: Top,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        self.load(Wait::Yes)?;
        let map = self.map.read();
        let end = height(&map, top)?;
        let start = since.map_or(Some(0), |id| map.height(Top::Snapshot(LayerId(id.serial))));
        let start = start.filter(|start| *start <= end);
        let mut view = map.view(start.ok_or(Error::SnapshotDeleted)?..end, blocks, EXTENT_SPANS);
        drop(map);
        view.limit(&self.nodes, EXTENT_SPANS)?;
        let geometry = self.array.geometry();
        let change = |Span { blocks, target }| match target.stored() {
            Some(place) => Some((blocks, RunContent::OnSet(geometry.slot_of(place)))),
            None if target == Target::LOST => Some((blocks, RunContent::Elsewhere)),
            None => since.map(|_| (blocks, RunContent::Hole)),
        };
        let spans = view.spans(&self.nodes, Wait::Yes)?;
        Ok(Difference {
            changed: spans.into_iter().filter_map(change).collect(),
            end: view.blocks.end,
        })
    }

    pub(super) fn read_from(
        &self,
        top: Top,
        first: VolumeBlock,
        out: &mut [Block],
        wait: Wait,
    ) -> Result<()> {
        let view = self.view(top, first..first + out.len() as u64, usize::MAX, wait)?;
        let spans = view.spans(&self.nodes, wait)?;
        let holes = gaps(&view.blocks, &spans)
            .into_iter()
            .map(|blocks| Span { blocks, target: Target::ZERO });
        for Span { blocks, target } in holes.chain(spans) {
            let out = &mut out[(blocks.start - first) as usize..(blocks.end - first) as usize];
            match target.stored() {
                Some(place) => self.array.reader().read_written(place, out, wait)?,
                None if target == Target::LOST => {
                    return Err(Error::LostInMap(blocks.start));
                }
                None => out.fill(ZERO_BLOCK),
            }
        }
        Ok(())
    }

    pub(super) fn extents_of(&self, top: Top, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        let mut view = self.view(top, blocks, EXTENT_SPANS, Wait::Yes)?;
        view.limit(&self.nodes, EXTENT_SPANS)?;
        let mut extents = Vec::new();
        let mut at = view.blocks.start;
        for span in view.spans(&self.nodes, Wait::Yes)? {
            Extent { bytes: bytes_in(span.blocks.start - at), stored: false }
                .push_onto(&mut extents);
            Extent { bytes: bytes_in(span.len()), stored: span.target != Target::ZERO }
                .push_onto(&mut extents);
            at = span.blocks.end;
        }
        Extent { bytes: bytes_in(view.blocks.end - at), stored: false }.push_onto(&mut extents);
        Ok(extents)
    }

    /// The blocks that are stored in the ascending `lost`, or that the map already gives as lost.
    pub(super) fn owners_in(
        &self,
        top: Top,
        lost: &[Range<ArrayBlock>],
    ) -> Result<Vec<Range<VolumeBlock>>> {
        let mut owners = Vec::new();
        let mut rest = VolumeBlock(0)..VolumeBlock(self.blocks());
        while !rest.is_empty() {
            let mut view = self.view(top, rest.clone(), EXTENT_SPANS, Wait::Yes)?;
            view.limit(&self.nodes, EXTENT_SPANS)?;
            for span in view.spans(&self.nodes, Wait::Yes)? {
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
