//! Where the parts of a disc lie in its file.

use std::ops::Range;

use super::alternates::PhysicalBlock;
use super::{TagFormat, hashed};
use crate::base::{Geometry, bytes_in};
use crate::store::Format1;

pub const HEADER: Range<u64> = 0..8 << 10;
pub const ALTERNATES: Range<u64> = 8 << 10..40 << 10;
pub const JOURNAL_START: u64 = 40 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Areas {
    pub journal_blocks: u64,
    /// Blocks on the medium: the rows, and then the alternates.
    pub physical_blocks: u64,
    pub tags: TagArea,
    /// Those of the rows that an upgrade has not reached yet.
    pub inherited_tags: Option<TagArea>,
    pub blocks_start: u64,
}

/// One tag for each physical block.
#[derive(Clone, Copy, Debug)]
pub struct TagArea {
    pub start: u64,
    pub tag_bytes: u64,
    pub tags: u64,
}

impl TagArea {
    pub fn bytes(&self, physical_blocks: &Range<PhysicalBlock>) -> Range<u64> {
        self.start + physical_blocks.start.0 * self.tag_bytes
            ..self.start + physical_blocks.end.0 * self.tag_bytes
    }

    /// The whole pieces of this size that hold some tags.
    pub fn pieces(&self, physical_blocks: &Range<PhysicalBlock>, piece_bytes: u64) -> Range<u64> {
        let piece = piece_bytes / self.tag_bytes;
        let start = physical_blocks.start.0 / piece * piece;
        let end = physical_blocks.end.0.next_multiple_of(piece).min(self.tags);
        self.bytes(&(PhysicalBlock(start)..PhysicalBlock(end)))
    }

    /// The physical block whose tag lies at `offset`, which is not before the area.
    pub fn physical_at(&self, offset: u64) -> PhysicalBlock {
        PhysicalBlock((offset - self.start) / self.tag_bytes)
    }
}

impl Areas {
    /// Those of a disc that was made in format 2.
    pub fn of(geometry: &Geometry) -> Self {
        Self::with_tags_of(geometry, hashed::tag_bytes(geometry.medium))
    }

    /// Those of a disc that was made in format 1. Its new tags follow the blocks, so nothing moves.
    pub fn inherited(geometry: &Geometry) -> Self {
        let old = Self::with_tags_of(geometry, Format1.tag_bytes());
        let tags = TagArea { start: old.blocks_end(), ..Self::of(geometry).tags };
        Self { tags, inherited_tags: Some(old.tags), ..old }
    }

    fn with_tags_of(geometry: &Geometry, tag_bytes: usize) -> Self {
        let journal_blocks = (geometry.rows / 4).clamp(256, 32768);
        let physical_blocks = geometry.rows + (geometry.rows / 4).clamp(256, 16384);
        let tags = TagArea {
            start: JOURNAL_START + bytes_in(journal_blocks),
            tag_bytes: tag_bytes as u64,
            tags: physical_blocks,
        };
        // Aligned, so that the host can cache a stripe unit in one piece.
        let blocks_start =
            (tags.start + physical_blocks * tags.tag_bytes).next_multiple_of(1 << 18);
        Self { journal_blocks, physical_blocks, tags, inherited_tags: None, blocks_start }
    }

    pub fn tag_areas(&self) -> impl Iterator<Item = TagArea> {
        std::iter::once(self.tags).chain(self.inherited_tags)
    }

    pub fn all_physical(&self) -> Range<PhysicalBlock> {
        PhysicalBlock(0)..PhysicalBlock(self.physical_blocks)
    }

    /// Where the file of a disc in format 1 ends.
    pub fn blocks_end(&self) -> u64 {
        self.block(PhysicalBlock(self.physical_blocks))
    }

    pub fn file_bytes(&self) -> u64 {
        self.blocks_end()
            .max(self.tags.bytes(&self.all_physical()).end.next_multiple_of(bytes_in(1)))
    }

    pub fn block(&self, physical: PhysicalBlock) -> u64 {
        self.blocks_start + bytes_in(physical.0)
    }

    pub fn blocks(&self, physical_blocks: &Range<PhysicalBlock>) -> Range<u64> {
        self.block(physical_blocks.start)..self.block(physical_blocks.end)
    }
}
