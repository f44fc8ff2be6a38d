//! The paper's layout: each volume block lies at the array block of the same number.

use std::ops::Range;
use std::sync::Arc;

use crate::array::Array;
use crate::base::{ArrayBlock, Block, Error, Extent, Result, VolumeBlock, Wait};
use crate::volume::{BlockReader, Difference, Layout, LayoutAdmin, SnapshotId};

pub struct Direct {
    pub array: Arc<Array>,
}

fn on_array(blocks: Range<VolumeBlock>) -> Range<ArrayBlock> {
    ArrayBlock(blocks.start.0)..ArrayBlock(blocks.end.0)
}

impl BlockReader for Direct {
    fn blocks(&self) -> u64 {
        self.array.geometry().blocks()
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.array.reader().read(ArrayBlock(first.0), out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        self.array.reader().extents(on_array(blocks))
    }

    fn changes(&self, _: Option<&SnapshotId>, _: Range<VolumeBlock>) -> Result<Difference> {
        Err(Error::NoSnapshots)
    }

    fn owners(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        Ok(blocks
            .iter()
            .map(|range| VolumeBlock(range.start.0)..VolumeBlock(range.end.0))
            .collect())
    }
}

impl Layout for Direct {
    fn commit(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        let place = |&(at, block): &(VolumeBlock, _)| {
            self.array
                .faults()
                .note_placement(at, || self.array.geometry().place(ArrayBlock(at.0)));
            (ArrayBlock(at.0), block)
        };
        self.array.write(&blocks.iter().map(place).collect::<Vec<_>>())
    }

    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.array.blank(on_array(blocks))
    }

    fn admit(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.array.health().admit(on_array(blocks))
    }

    fn overwrites_in_place(&self) -> bool {
        true
    }

    fn await_recording(&self) {
        self.array.membership().synchronize_caches();
    }
}

impl LayoutAdmin for Direct {
    fn mark_lost(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.array.mark_lost(on_array(blocks))
    }

    fn has_written(&self, ranges: &[Range<VolumeBlock>]) -> Result<bool> {
        let geometry = self.array.geometry();
        let mut found = false;
        for (section, blocks) in
            ranges.iter().flat_map(|it| geometry.by_section(on_array(it.clone())))
        {
            self.array.reader().visit_written(
                section.slot,
                section.rows_of(&blocks),
                &mut |at| {
                    found |= section.libraries.contains(at.library)
                        && blocks.contains(&geometry.block(at));
                },
            )?;
        }
        Ok(found)
    }

    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>> {
        Ok(Some(ArrayBlock(block.0)))
    }
}
