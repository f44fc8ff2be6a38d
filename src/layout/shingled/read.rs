//! Reading the volume, or the snapshot that ends with some layer. It takes no turn at the log.

use std::ops::Range;

use super::Shingled;
use super::error::LogError;
use super::map::{LayerId, Span, Target, View, gaps};
use crate::geometry::address::{ArrayBlock, Block, VolumeBlock, ZERO_BLOCK, bytes_in};
use crate::geometry::runs;
use crate::volume::{Error, Extent, Result, Wait};

/// The most spans of each layer that are looked at in one piece.
const EXTENT_SPANS: usize = 4096;

impl Shingled {
    /// A view of the volume, or of the snapshot that ends with `layer`.
    pub(super) fn view(
        &self,
        layer: Option<LayerId>,
        blocks: Range<VolumeBlock>,
        limit: usize,
        wait: Wait,
    ) -> Result<View> {
        self.load(wait)?;
        let map = self.shared.map.read();
        let last = match layer {
            None => Some(map.layers.len() - 1),
            Some(id) => {
                map.layers.iter().position(|layer| layer.id() == id && layer.snapshot.is_some())
            }
        };
        Ok(map.view(0..last.ok_or_else(|| Error::failed(LogError::Snapshot))? + 1, blocks, limit))
    }

    pub(super) fn read_from(
        &self,
        layer: Option<LayerId>,
        first: VolumeBlock,
        out: &mut [Block],
        wait: Wait,
    ) -> Result<()> {
        let view = self.view(layer, first..first + out.len() as u64, usize::MAX, wait)?;
        let spans = view.spans(&self.shared.nodes, wait)?;
        let holes = gaps(&view.blocks, &spans)
            .into_iter()
            .map(|blocks| Span { blocks, target: Target::ZERO });
        for Span { blocks, target } in holes.chain(spans) {
            let out = &mut out[(blocks.start - first) as usize..(blocks.end - first) as usize];
            match target.stored() {
                Some(place) => self.shared.array.read_written(place, out, wait)?,
                None if target == Target::LOST => {
                    return Err(Error::failed(LogError::Block(blocks.start)));
                }
                None => out.fill(ZERO_BLOCK),
            }
        }
        Ok(())
    }

    pub(super) fn extents_of(
        &self,
        layer: Option<LayerId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Vec<Extent>> {
        let mut view = self.view(layer, blocks, EXTENT_SPANS, Wait::Yes)?;
        view.limit(&self.shared.nodes, EXTENT_SPANS)?;
        let mut extents = Vec::new();
        let mut at = view.blocks.start;
        for span in view.spans(&self.shared.nodes, Wait::Yes)? {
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
        layer: Option<LayerId>,
        lost: &[Range<ArrayBlock>],
    ) -> Result<Vec<Range<VolumeBlock>>> {
        let mut owners = Vec::new();
        let mut rest = self.shared.root(Target::ABSENT).blocks;
        while !rest.is_empty() {
            let mut view = self.view(layer, rest.clone(), EXTENT_SPANS, Wait::Yes)?;
            view.limit(&self.shared.nodes, EXTENT_SPANS)?;
            for span in view.spans(&self.shared.nodes, Wait::Yes)? {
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
