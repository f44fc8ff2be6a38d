//! Having the host set space aside for rows, and giving back what was set aside in vain.

use std::io;
use std::ops::Range;

use super::alternates::PhysicalBlock;
use super::medium::Segment;
use super::tags::is_zeros;
use super::{Disc, DiscWriter};
use crate::base::{Medium, Row, bytes_in};
use crate::store::{self, Batch};

const PAGE_BYTES: u64 = bytes_in(1);
const MAX_AHEAD_ROWS: u64 = 256;
/// A long run takes the space of its tags in pieces of this size. The host would otherwise scatter
/// them between the blocks, a seek apart.
const TAG_PIECE_BYTES: u64 = 1 << 20;
const LONG_RUN_BYTES: u64 = 4 * TAG_PIECE_BYTES;

impl DiscWriter<'_> {
    /// Makes sure that writing `rows` cannot run out of space.
    pub fn reserve(&mut self, rows: &Range<Row>) {
        self.disc.reserve_in(&mut self.batch, rows);
    }

    /// The same for a short append. Allocating makes a sync cost twice as much, so once they follow
    /// one another this also takes as many rows ahead as the band has so far.
    pub fn reserve_ahead(&mut self, rows: &Range<Row>) -> io::Result<()> {
        let disc = self.disc;
        let mut reserved = disc.reserved_ahead.lock();
        if reserved.start <= rows.start && rows.end <= reserved.end {
            return Ok(());
        }
        if let Medium::Shingled(shingles) = disc.geometry.medium
            && disc.has_short_records()
        {
            let band_end = Row(rows.end.0.next_multiple_of(shingles.band_rows));
            let more = (rows.end.0 % shingles.band_rows).min(MAX_AHEAD_ROWS);
            let ahead = rows.start..band_end.min(rows.end + more);
            self.wait()?;
            match disc.file.submit(Batch::of(|batch| disc.reserve_in(batch, &ahead))).wait() {
                Err(error) if store::is_full(&error) => {}
                other => return other.map(|()| *reserved = ahead),
            }
        }
        self.reserve(rows);
        Ok(())
    }
}

impl Disc {
    fn reserve_in(&self, batch: &mut Batch, rows: &Range<Row>) {
        for Segment { first, physical_blocks, .. } in self.segments(rows) {
            let (area, blocks) = (self.tagging.area(first), self.areas.blocks(&physical_blocks));
            let is_long = blocks.end - blocks.start >= LONG_RUN_BYTES;
            let piece_bytes = if is_long { TAG_PIECE_BYTES } else { area.tag_bytes };
            batch.reserve(area.pieces(&physical_blocks, piece_bytes));
            batch.reserve(blocks);
        }
    }

    /// Frees the pieces of tags at either end of `rows`, if wiping those has left them all blank.
    /// No row may be waiting for its tag.
    pub fn release_tags_around(&self, rows: &Range<Row>) -> io::Result<()> {
        let is_blank = |bytes: &Range<u64>| {
            let mut found = vec![0; (bytes.end - bytes.start) as usize];
            self.file.read_at(bytes.start, &mut found).is_ok() && is_zeros(&found)
        };
        for Segment { first, physical_blocks, .. } in self.segments(rows) {
            let area = self.tagging.area(first);
            let wiped = area.bytes(&physical_blocks);
            if wiped.end - wiped.start < PAGE_BYTES {
                continue;
            }
            let Range { start, end } = physical_blocks;
            for edge in [start..PhysicalBlock(start.0 + 1), PhysicalBlock(end.0 - 1)..end] {
                // The nearest page mostly settles the matter.
                let [page, piece] = [PAGE_BYTES, TAG_PIECE_BYTES].map(|it| area.pieces(&edge, it));
                let near = piece.start.max(page.start.saturating_sub(PAGE_BYTES))
                    ..piece.end.min(page.end + PAGE_BYTES);
                let is_freed = wiped.start <= piece.start && piece.end <= wiped.end;
                if !is_freed && is_blank(&near) && is_blank(&piece) {
                    self.file.punch(piece)?;
                }
            }
        }
        Ok(())
    }
}
