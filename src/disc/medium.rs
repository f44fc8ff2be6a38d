//! Blocks, under the rules of the medium.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;

use super::alternates::Spot;
use super::{Disc, DiscError, Tag};
use crate::model::address::{BLOCK_BYTES, Block, Row, ZERO_BLOCK, bytes_in};
use crate::model::geometry::Medium;
use crate::store::{self, Advice, Source};

/// What is left of a track that a later write has shingled over.
const RUIN: Block = [0xdb; BLOCK_BYTES];

/// Rows that are contiguous on the medium, and whose tags have one format.
pub(super) struct Stretch {
    pub first: Row,
    /// Their positions among the rows that were asked for.
    pub indexes: Range<usize>,
    pub spots: Range<Spot>,
}

impl Disc {
    pub(super) fn stretches(&self, rows: &Range<Row>) -> impl Iterator<Item = Stretch> {
        let (Range { start, end }, mut done) = (rows.clone(), 0);
        std::iter::from_fn(move || {
            let first = Some(start + done).filter(|first| *first < end)?;
            let end = Some(self.converted()).filter(|at| first < *at).map_or(end, |at| at.min(end));
            let spots = self.alternates.read().first_stretch(&(first..end));
            done += spots.end.0 - spots.start.0;
            Some(Stretch { first, indexes: (first - start) as usize..done as usize, spots })
        })
    }

    pub(super) fn is_alternate(&self, spots: &Range<Spot>) -> bool {
        spots.start.0 >= self.geometry.rows
    }

    /// Reads one block into each buffer, unchecked.
    pub fn read_blocks(
        &self,
        first: Row,
        out: &mut [&mut Block],
        source: Source,
    ) -> io::Result<()> {
        for Stretch { indexes, spots, .. } in self.stretches(&(first..first + out.len() as u64)) {
            let buffers = out[indexes].iter_mut().map(|block| IoSliceMut::new(*block));
            self.file.read(
                self.areas.block(spots.start),
                &mut buffers.collect::<Vec<_>>(),
                source,
            )?;
        }
        self.counters.disc_bytes_read.add(bytes_in(out.len() as u64));
        Ok(())
    }

    pub fn write_blocks(&self, first: Row, blocks: &[&Block]) -> Result<(), DiscError> {
        for stretch in self.stretches(&(first..first + blocks.len() as u64)) {
            if self.geometry.medium == Medium::WriteOnce && self.is_recorded(&stretch)? {
                return Err(self.refuse(first));
            }
            let Stretch { indexes, spots, .. } = stretch;
            let buffers: Vec<_> =
                blocks[indexes].iter().map(|block| IoSlice::new(*block)).collect();
            self.file.write(self.areas.block(spots.start), &buffers)?;
            self.ruin_neighbours(&spots)?;
        }
        self.counters.disc_bytes_written.add(bytes_in(blocks.len() as u64));
        Ok(())
    }

    /// Makes rows blank, and gives their space back.
    pub fn wipe(&self, rows: &Range<Row>) -> Result<(), DiscError> {
        if self.geometry.medium == Medium::WriteOnce {
            return Err(self.refuse(rows.start));
        }
        self.unsynced_tags.forget(rows);
        for Stretch { first, indexes, spots } in self.stretches(rows) {
            if self.is_alternate(&spots) {
                self.write_tags(first, &vec![Tag::BLANK; indexes.len()])?;
            } else {
                self.file.punch(self.tag_area(first).bytes(&spots))?;
            }
            self.file.punch(self.areas.blocks(&spots))?;
        }
        Ok(())
    }

    /// Makes sure that writing `rows` cannot run out of space.
    pub fn reserve(&self, rows: &Range<Row>) -> io::Result<()> {
        let reserved = self.stretches(rows).try_for_each(|Stretch { first, spots, .. }| {
            self.file.reserve(self.tag_area(first).bytes(&spots))?;
            self.file.reserve(self.areas.blocks(&spots))
        });
        // A full XFS refuses even to reserve what is allocated already.
        let mut all_written = reserved.as_ref().is_err_and(store::is_full);
        if all_written {
            self.read_tags(rows, Source::Any, |_, tag| all_written &= tag.is_written())?;
        }
        if all_written { Ok(()) } else { reserved }
    }

    /// Has the host begin writing `rows` out, so that the next sync finds less to do.
    pub fn start_write_back(&self, rows: &Range<Row>) {
        for Stretch { spots, .. } in self.stretches(rows) {
            self.file.advise(Advice::WriteBack(self.areas.blocks(&spots)));
        }
    }

    /// Whether the medium holds nothing but zeros at `rows`, whatever their tags say.
    pub fn is_blank(&self, rows: &Range<Row>) -> io::Result<bool> {
        for Stretch { spots, .. } in self.stretches(rows) {
            if self.has_blocks(&spots)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether a write-once disc would take a write to `rows`.
    pub fn is_unrecorded(&self, rows: &Range<Row>) -> io::Result<bool> {
        for stretch in self.stretches(rows) {
            if self.is_recorded(&stretch)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Spoils a good block, or with `undo` restores one that this spoilt. Says whether it did.
    pub fn scramble(&self, row: Row, undo: bool) -> io::Result<bool> {
        let spots = self.alternates.read().first_stretch(&(row..row + 1));
        let mut tag = Tag::UNKNOWN;
        self.read_tags(&(row..row + 1), Source::Any, |_, found| tag = found)?;
        let mut block = ZERO_BLOCK;
        self.file.read_at(self.areas.block(spots.start), &mut block)?;
        let scrambled = scrambled(&block);
        let applies = tag.is_written()
            && self.tag_format(row).covers(&tag, if undo { &scrambled } else { &block });
        if applies {
            let offset = self.areas.block(spots.start);
            self.synced(self.file.write_synced(offset, &[IoSlice::new(&scrambled)]))?;
        }
        Ok(applies)
    }

    pub(super) fn refuse(&self, row: Row) -> DiscError {
        self.counters.rewrites_refused.add(1);
        DiscError::Recorded(row)
    }

    fn is_recorded(&self, stretch: &Stretch) -> io::Result<bool> {
        Ok(self.has_tags(stretch)? || self.has_blocks(&stretch.spots)?)
    }

    fn has_blocks(&self, spots: &Range<Spot>) -> io::Result<bool> {
        let Range { start: mut from, end } = self.areas.blocks(spots);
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

    /// Does to the next tracks what a shingled write does. Alternates lie on guarded tracks.
    fn ruin_neighbours(&self, written: &Range<Spot>) -> io::Result<()> {
        let Medium::Shingled(shingles) = self.geometry.medium else { return Ok(()) };
        if self.is_alternate(written) {
            return Ok(());
        }
        let ruined = shingles.ruined_by(&(Row(written.start.0)..Row(written.end.0)));
        for spot in self.tagged_spots(&(ruined.start..ruined.end.min(Row(self.geometry.rows))))? {
            self.file.write_at(self.areas.block(spot), &RUIN)?;
            self.counters.blocks_overlapped.add(1);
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
