//! Blocks, under the rules of the medium.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;

use super::alternates::PhysicalBlock;
use super::{Disc, DiscError, DiscWriter, Tag};
use crate::base::{BLOCK_BYTES, Block, Medium, Row, Shingles, ZERO_BLOCK, bytes_in, runs};
use crate::store::{Advice, Source};

/// What is left of a track that a later write has shingled over.
const RUIN: Block = [0xdb; BLOCK_BYTES];
/// Runs this long go to the disk at once. Shorter ones wait, in case their neighbours follow.
const LONG_RUN_BLOCKS: usize = 64;

/// Rows that are contiguous on the medium, and whose tags have one format.
pub(super) struct Segment {
    pub first: Row,
    /// Their positions among the rows that were asked for.
    pub indexes: Range<usize>,
    pub physical_blocks: Range<PhysicalBlock>,
}

impl Disc {
    /// Sorts something for each of some ascending rows into segments.
    pub(super) fn scattered_segments<'a, T>(
        &self,
        items: &'a [(Row, T)],
    ) -> impl Iterator<Item = (Segment, &'a [(Row, T)])> {
        items.chunk_by(|a, b| a.0 + 1 == b.0).flat_map(move |run| {
            self.segments(&(run[0].0..run[0].0 + run.len() as u64)).map(move |segment| {
                let items = &run[segment.indexes.clone()];
                (segment, items)
            })
        })
    }

    pub(super) fn segments(&self, rows: &Range<Row>) -> impl Iterator<Item = Segment> + use<'_> {
        let (Range { start, end }, mut done) = (rows.clone(), 0);
        std::iter::from_fn(move || {
            let first = Some(start + done).filter(|first| *first < end)?;
            let end = Some(self.tagging.converted())
                .filter(|at| first < *at)
                .map_or(end, |at| at.min(end));
            let physical_blocks = self.alternates.read().first_segment(&(first..end));
            done += physical_blocks.end.0 - physical_blocks.start.0;
            let indexes = (first - start) as usize..done as usize;
            Some(Segment { first, indexes, physical_blocks })
        })
    }

    pub(super) fn is_alternate(&self, physical_blocks: &Range<PhysicalBlock>) -> bool {
        physical_blocks.start.0 >= self.geometry.rows
    }

    /// Reads one block into each buffer, unchecked.
    pub fn read_blocks(
        &self,
        first: Row,
        out: &mut [&mut Block],
        source: Source,
    ) -> io::Result<()> {
        for segment in self.segments(&(first..first + out.len() as u64)) {
            let offset = self.areas.block(segment.physical_blocks.start);
            let buffers = out[segment.indexes].iter_mut().map(|block| IoSliceMut::new(*block));
            self.file.read(offset, &mut buffers.collect::<Vec<_>>(), source)?;
        }
        self.counters.disc_bytes_read.add(bytes_in(out.len() as u64));
        Ok(())
    }

    /// Whether the medium holds nothing but zeros at `rows`, whatever their tags say.
    pub fn is_blank(&self, rows: &Range<Row>) -> io::Result<bool> {
        for Segment { physical_blocks, .. } in self.segments(rows) {
            if self.has_blocks(&physical_blocks)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether a write-once disc would take a write to `rows`.
    pub fn is_unrecorded(&self, rows: &Range<Row>) -> io::Result<bool> {
        for segment in self.segments(rows) {
            if self.is_recorded(&segment)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Spoils a good block, or with `undo` restores one that this spoilt. Says whether it did.
    pub fn scramble(&self, row: Row, undo: bool) -> io::Result<bool> {
        let physical_blocks = self.alternates.read().first_segment(&(row..row + 1));
        let offset = self.areas.block(physical_blocks.start);
        let mut tag = Tag::UNKNOWN;
        self.read_tags(&(row..row + 1), Source::Any, |_, found| tag = found)?;
        let mut block = ZERO_BLOCK;
        self.file.read_at(offset, &mut block)?;
        let scrambled = scrambled(&block);
        let applies = tag.is_written()
            && self.tagging.format(row).covers(&tag, if undo { &scrambled } else { &block });
        if applies {
            self.checked(self.file.write_synced(offset, &[IoSlice::new(&scrambled)]))?;
        }
        Ok(applies)
    }

    pub(super) fn refuse(&self, row: Row) -> DiscError {
        self.counters.rewrites_refused.add(1);
        DiscError::Recorded(row)
    }

    fn is_recorded(&self, segment: &Segment) -> io::Result<bool> {
        Ok(self.has_tags(segment)? || self.has_blocks(&segment.physical_blocks)?)
    }

    fn has_blocks(&self, physical_blocks: &Range<PhysicalBlock>) -> io::Result<bool> {
        let Range { start: mut from, end } = self.areas.blocks(physical_blocks);
        let mut block = ZERO_BLOCK;
        while let Some(found) = self.file.next_data(from)?.filter(|found| *found < end) {
            from = found - found % bytes_in(1);
            self.file.read_at(from, &mut block)?;
            if block != ZERO_BLOCK {
                return Ok(true);
            }
            from += bytes_in(1);
        }
        Ok(false)
    }
}

impl DiscWriter<'_> {
    /// Writes blocks to ascending rows.
    pub fn write_blocks(&mut self, blocks: &[(Row, &Block)]) -> Result<(), DiscError> {
        // Not afterwards, or the tags of these blocks would have to wait for them to be written.
        self.send_if_long()?;
        let disc = self.disc;
        for (segment, blocks) in disc.scattered_segments(blocks) {
            if disc.geometry.medium == Medium::WriteOnce && disc.is_recorded(&segment)? {
                return Err(disc.refuse(segment.first));
            }
            let bytes = disc.areas.blocks(&segment.physical_blocks);
            self.batch.write(bytes.start, blocks.iter().map(|(_, block)| &block[..]));
            if blocks.len() >= LONG_RUN_BLOCKS {
                self.batch.advise(Advice::WriteBack(bytes));
            }
            // What a segment ruins may be written again by the next.
            if let Medium::Shingled(shingles) = disc.geometry.medium {
                self.ruin_neighbours(shingles, &segment.physical_blocks)?;
            }
        }
        disc.counters.disc_bytes_written.add(bytes_in(blocks.len() as u64));
        Ok(())
    }

    /// Makes rows blank, and gives their space back.
    pub fn wipe(&mut self, rows: &Range<Row>) -> Result<(), DiscError> {
        let disc = self.disc;
        if disc.geometry.medium == Medium::WriteOnce {
            return Err(disc.refuse(rows.start));
        }
        disc.unsynced_tags.forget(rows);
        self.unwaited.clears_tags = true;
        for Segment { first, indexes, physical_blocks } in disc.segments(rows) {
            if disc.is_alternate(&physical_blocks) {
                let rows = runs::each(&(first..first + indexes.len() as u64));
                self.write_tags(&rows.map(|row| (row, Tag::BLANK)).collect::<Vec<_>>())?;
            } else {
                self.batch.punch(disc.tagging.area(first).bytes(&physical_blocks));
            }
        }
        self.release_blocks(rows);
        Ok(())
    }

    /// Gives back the space of the blocks of `rows`, and leaves their tags.
    pub fn release_blocks(&mut self, rows: &Range<Row>) {
        let disc = self.disc;
        *disc.reserved_ahead.lock() = Range::default();
        disc.segments(rows).for_each(|it| self.batch.punch(disc.areas.blocks(&it.physical_blocks)));
    }

    /// Does to the next tracks what a shingled write does. Alternates lie on guarded tracks.
    fn ruin_neighbours(
        &mut self,
        shingles: Shingles,
        written: &Range<PhysicalBlock>,
    ) -> io::Result<()> {
        let disc = self.disc;
        if disc.is_alternate(written) {
            return Ok(());
        }
        if self.unwaited.clears_tags {
            self.wait()?;
        }
        let ruined = shingles.ruined_by(&(Row(written.start.0)..Row(written.end.0)));
        for physical in
            disc.tagged_blocks(&(ruined.start..ruined.end.min(Row(disc.geometry.rows))))?
        {
            self.batch.write(disc.areas.block(physical), [&RUIN[..]]);
            disc.counters.blocks_overlapped.add(1);
        }
        Ok(())
    }
}

/// A block with a few bits of every sector flipped. Doing it again restores the block.
pub fn scrambled(block: &Block) -> Block {
    let mut block = *block;
    block.iter_mut().step_by(61).for_each(|byte| *byte ^= 0x5a);
    block
}
