//! The shape of an array, and where each of its blocks lies.

use std::ops::Range;
use std::sync::atomic::{AtomicU16, Ordering};

use serde::{Deserialize, Serialize};

use super::{ArrayBlock, Libraries, LibraryId, Row, Slot, bytes_in};

pub const MAX_DATA_LIBRARIES: u8 = 32;
pub const MAX_PARITY_LIBRARIES: u8 = 3;
pub const MAX_SLOTS: u16 = 10_000;
pub const MAX_DRIVES: u8 = 8;
pub const MAX_UNIT_ROWS: u64 = 64;
/// More than a 32 TB disc has.
const MAX_ROWS: u64 = 1 << 33;

/// The physical rule that a disc puts on writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Medium {
    Rewritable,
    Shingled(Shingles),
    WriteOnce,
}

/// A disc that begins with guarded tracks, and goes on with bands of overlapping ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shingles {
    /// The Random Access Zone, which is a whole number of bands long.
    pub guarded_rows: u64,
    pub band_rows: u64,
    pub track_rows: u64,
    /// How many later tracks of its band a write to one track ruins.
    pub overlap_tracks: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub data_libraries: u8,
    pub parity_libraries: u8,
    pub slots: u16,
    pub drives: u8,
    /// Rows in a stripe unit.
    pub unit_rows: u64,
    /// Rows on a disc: a whole number of stripe units.
    pub rows: u64,
    pub medium: Medium,
}

/// The geometry of an array that is open. Slots may be added to it at any time, and nothing else
/// changes, so what was worked out from an earlier one stays true.
pub struct GrowingGeometry {
    opened: Geometry,
    slots: AtomicU16,
}

impl From<Geometry> for GrowingGeometry {
    fn from(opened: Geometry) -> Self {
        Self { opened, slots: opened.slots.into() }
    }
}

impl GrowingGeometry {
    pub fn now(&self) -> Geometry {
        self.opened.with_slots(self.slots.load(Ordering::Acquire))
    }

    pub fn grow_to(&self, slots: u16) {
        self.slots.fetch_max(slots, Ordering::AcqRel);
    }
}

/// One block of one disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub slot: Slot,
    pub library: LibraryId,
    pub row: Row,
}

impl Medium {
    /// Whether writing `row` again is allowed, and harms nothing else.
    pub fn rewrites(self, row: Row) -> bool {
        match self {
            Self::Rewritable => true,
            Self::Shingled(shingles) => row.0 < shingles.guarded_rows,
            Self::WriteOnce => false,
        }
    }
}

impl Shingles {
    /// The rows that are ruined by a write that ends with `last`. Each earlier track of the write
    /// is followed by tracks that it writes itself, apart from the rest of the last one.
    pub fn ruined_by(self, rows: &Range<Row>) -> Range<Row> {
        let last = rows.end.0 - 1;
        let band = last / self.band_rows * self.band_rows;
        if last < self.guarded_rows {
            return rows.end..rows.end;
        }
        let track = last - (last - band) % self.track_rows;
        let band_end = band + self.band_rows;
        let start =
            if rows.start.0.max(band) < track { rows.end.0 } else { track + self.track_rows };
        let end = track + (self.overlap_tracks + 1) * self.track_rows;
        Row(start.min(band_end))..Row(end.min(band_end))
    }
}

impl Geometry {
    /// Whether arithmetic on this geometry is safe. One read from a file may hold anything.
    pub fn is_sound(&self) -> bool {
        let medium = match self.medium {
            Medium::Shingled(shingles) => {
                (1..=self.rows).contains(&shingles.band_rows)
                    && (1..=shingles.band_rows).contains(&shingles.track_rows)
                    && shingles.guarded_rows <= self.rows
                    && shingles.overlap_tracks <= u8::MAX.into()
            }
            Medium::Rewritable | Medium::WriteOnce => true,
        };
        medium
            && (1..=MAX_DATA_LIBRARIES).contains(&self.data_libraries)
            && (1..=MAX_PARITY_LIBRARIES).contains(&self.parity_libraries)
            && (1..=MAX_SLOTS).contains(&self.slots)
            && (1..=MAX_DRIVES).contains(&self.drives)
            && (1..=MAX_UNIT_ROWS).contains(&self.unit_rows)
            && (1..=MAX_ROWS).contains(&self.rows)
            && self.rows.is_multiple_of(self.unit_rows)
    }

    pub fn with_slots(self, slots: u16) -> Self {
        Self { slots, ..self }
    }

    /// Whether both can be one array's, before and after it grew.
    pub fn differs_only_in_slots(&self, other: &Self) -> bool {
        self.with_slots(other.slots) == *other
    }

    pub fn libraries(&self) -> Libraries {
        Libraries::first(self.data_libraries + self.parity_libraries)
    }

    pub fn data(&self) -> Libraries {
        Libraries::first(self.data_libraries)
    }

    pub fn parity(&self) -> Libraries {
        self.libraries() - self.data()
    }

    pub fn all_slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.slots).map(Slot)
    }

    /// Data blocks in a stripe.
    pub fn stripe_blocks(&self) -> u64 {
        self.unit_rows * u64::from(self.data_libraries)
    }

    /// Data blocks in a disc set.
    pub fn set_blocks(&self) -> u64 {
        self.rows * u64::from(self.data_libraries)
    }

    pub fn blocks(&self) -> u64 {
        self.set_blocks() * u64::from(self.slots)
    }

    pub fn slot_of(&self, block: ArrayBlock) -> Slot {
        Slot((block.0 / self.set_blocks()) as u16)
    }

    pub fn place(&self, block: ArrayBlock) -> Place {
        let within_set = block.0 % self.set_blocks();
        let stripe = within_set / self.stripe_blocks();
        let within = within_set % self.stripe_blocks();
        Place {
            slot: self.slot_of(block),
            library: LibraryId((within / self.unit_rows) as u8),
            row: Row(stripe * self.unit_rows + within % self.unit_rows),
        }
    }

    /// The inverse of [`place`](Self::place), for a data library.
    pub fn block(&self, Place { slot, library, row }: Place) -> ArrayBlock {
        ArrayBlock(
            u64::from(slot.0) * self.set_blocks()
                + row.0 / self.unit_rows * self.stripe_blocks()
                + u64::from(library.0) * self.unit_rows
                + row.0 % self.unit_rows,
        )
    }

    /// The places of consecutive blocks, without dividing for each.
    pub fn places(self, first: ArrayBlock) -> impl Iterator<Item = Place> {
        let mut block = first;
        let mut next = self.place(first);
        let mut left_in_unit = self.unit_rows - next.row.0 % self.unit_rows;
        std::iter::from_fn(move || {
            if left_in_unit == 0 {
                next = self.place(block);
                left_in_unit = self.unit_rows;
            }
            let place = next;
            block += 1;
            next.row += 1;
            left_in_unit -= 1;
            Some(place)
        })
    }

    /// The rows of the stripes that `blocks` touch. They must lie in one set and not be empty.
    pub fn rows_of(&self, blocks: &Range<ArrayBlock>) -> Range<Row> {
        let stripe = |block: u64| block % self.set_blocks() / self.stripe_blocks();
        let first = stripe(blocks.start.0);
        let last = stripe(blocks.end.0 - 1);
        Row(first * self.unit_rows)..Row((last + 1) * self.unit_rows)
    }

    /// Cuts `blocks` where one disc set ends and the next begins.
    pub fn by_set(self, blocks: Range<ArrayBlock>) -> impl Iterator<Item = Range<ArrayBlock>> {
        cut(blocks.start.0..blocks.end.0, self.set_blocks())
            .map(|piece| ArrayBlock(piece.start)..ArrayBlock(piece.end))
    }

    /// The data blocks in some rows of a set.
    pub fn blocks_in(
        self,
        slot: Slot,
        rows: &Range<Row>,
    ) -> impl Iterator<Item = Range<ArrayBlock>> {
        let block = move |library, row| self.block(Place { slot, library, row: Row(row) });
        let stripe = move |row: u64| row.next_multiple_of(self.unit_rows);
        let whole = stripe(rows.start.0).min(rows.end.0)..rows.end.0 - rows.end.0 % self.unit_rows;
        let edges = [rows.start.0..whole.start, whole.end.max(whole.start)..rows.end.0];
        let units = edges.into_iter().filter(|edge| !edge.is_empty()).flat_map(move |edge| {
            self.data().iter().map(move |at| block(at, edge.start)..block(at, edge.end - 1) + 1)
        });
        let first = LibraryId(0);
        let width = u64::from(self.data_libraries);
        units.chain((!whole.is_empty()).then(|| {
            block(first, whole.start)..block(first, whole.start) + (whole.end - whole.start) * width
        }))
    }
}

/// Cuts `range` at every multiple of `step`.
pub fn cut(mut range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let start = range.start;
        range.start = (start + 1).next_multiple_of(step).min(range.end);
        (start < range.end).then_some(start..range.start)
    })
}

/// A byte range as a partial block, whole blocks, and another partial block. Any may be empty.
pub fn split(bytes: &Range<u64>) -> [Range<u64>; 3] {
    let start = bytes.start.next_multiple_of(bytes_in(1)).min(bytes.end);
    let end = (bytes.end - bytes.end % bytes_in(1)).max(start);
    [bytes.start..start, start..end, end..bytes.end]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_fill_a_unit_then_a_stripe_then_a_set() {
        let geometry = Geometry {
            data_libraries: 3,
            parity_libraries: 1,
            slots: 2,
            drives: 2,
            unit_rows: 2,
            rows: 4,
            medium: Medium::Rewritable,
        };
        let places: Vec<_> = geometry.places(ArrayBlock(1)).take(23).collect();
        let brief: Vec<_> = places.iter().map(|at| (at.slot.0, at.library.0, at.row.0)).collect();
        assert_eq!(brief[..6], [(0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 2, 0), (0, 2, 1), (0, 0, 2)]);
        assert_eq!(brief[11], (1, 0, 0));
        for (block, place) in (1..).map(ArrayBlock).zip(places) {
            assert_eq!((geometry.place(block), geometry.block(place)), (place, block));
        }
    }

    #[test]
    fn a_write_ruins_the_next_tracks_up_to_the_guard() {
        let shingles =
            Shingles { guarded_rows: 20, band_rows: 20, track_rows: 4, overlap_tracks: 2 };
        for (written, ruined) in [
            (3..4, 4..4),
            (20..21, 24..32),
            (23..26, 26..36),
            (32..33, 36..40),
            (39..40, 40..40),
            (38..41, 44..52),
        ] {
            let found = shingles.ruined_by(&(Row(written.start)..Row(written.end)));
            assert_eq!(found.start.0..found.end.0, ruined, "{written:?}");
        }
    }
}
