//! Having the host set space aside for rows, and giving back what was set aside in vain.

use std::io;
use std::ops::Range;

use super::Disc;
use super::alternates::PhysicalBlock;
use super::medium::Segment;
use super::tags::is_zeros;
use crate::geometry::Medium;
use crate::geometry::address::{Row, bytes_in};
use crate::store::{self, Source};

const PAGE_BYTES: u64 = bytes_in(1);
const MAX_AHEAD_ROWS: u64 = 256;
/// A long run takes the space of its tags in pieces of this size. The host would otherwise scatter
/// them between the blocks, a seek apart.
const TAG_PIECE_BYTES: u64 = 1 << 20;
const LONG_RUN_BYTES: u64 = 4 * TAG_PIECE_BYTES;

impl Disc {
    /// Makes sure that writing `rows` cannot run out of space.
    pub fn reserve(&self, rows: &[Range<Row>]) -> io::Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let segments = rows.iter().flat_map(|rows| self.segments(rows));
        let areas = segments.flat_map(|Segment { first, physical_blocks, .. }| {
            let (area, blocks) = (self.tag_area(first), self.areas.blocks(&physical_blocks));
            let is_long = blocks.end - blocks.start >= LONG_RUN_BYTES;
            let piece_bytes = if is_long { TAG_PIECE_BYTES } else { area.tag_bytes };
            [area.pieces(&physical_blocks, piece_bytes), blocks]
        });
        match (self.file.reserve_scattered(areas.collect()), rows) {
            // A full XFS refuses even to reserve what is allocated already.
            (Err(error), [rows]) if store::is_full(&error) => {
                let mut all_written = true;
                self.read_tags(rows, Source::Any, |_, tag| all_written &= tag.is_written())?;
                if all_written { Ok(()) } else { Err(error) }
            }
            (Err(error), _) if store::is_full(&error) => {
                rows.chunks(1).try_for_each(|one| self.reserve(one))
            }
            (other, _) => other,
        }
    }

    /// The same for a short append. Allocating makes a sync cost twice as much, so once they follow
    /// one another this also takes as many rows ahead as the band has so far.
    pub fn reserve_ahead(&self, rows: &Range<Row>) -> io::Result<()> {
        let band_rows = match self.geometry.medium {
            Medium::Shingled(shingles) if self.has_short_records() => shingles.band_rows,
            _ => return self.reserve(std::slice::from_ref(rows)),
        };
        let mut reserved = self.reserved_ahead.lock();
        if reserved.start <= rows.start && rows.end <= reserved.end {
            return Ok(());
        }
        let band_end = Row(rows.end.0.next_multiple_of(band_rows));
        let ahead =
            rows.start..band_end.min(rows.end + (rows.end.0 % band_rows).min(MAX_AHEAD_ROWS));
        match self.reserve(std::slice::from_ref(&ahead)) {
            Err(error) if store::is_full(&error) => self.reserve(std::slice::from_ref(rows)),
            other => other.map(|()| *reserved = ahead),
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
            let area = self.tag_area(first);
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
