//! The shape of an array.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use serde::{Deserialize, Serialize};

use super::{Addition, Additions, Libraries, LibraryId, MAX_ADDITIONS, Role, Row, Slot, bytes_in};

pub const MAX_DATA_LIBRARIES: u8 = 32;
pub const MAX_PARITY_LIBRARIES: u8 = 3;
pub const MAX_LIBRARIES: u8 = MAX_DATA_LIBRARIES + MAX_PARITY_LIBRARIES;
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
    /// The numbers of libraries include these. Only the labels store them, since no disc needs them.
    #[serde(skip)]
    pub additions: Additions,
}

/// The geometry of an array that is open. It may grow at any time, but no block changes its address,
/// so what was worked out from an earlier one stays true.
pub struct GrowingGeometry {
    /// By their number of additions.
    shapes: [OnceLock<Geometry>; MAX_ADDITIONS + 1],
    /// That number and the slots, in one word so that they are read together.
    now: AtomicU32,
}

impl From<Geometry> for GrowingGeometry {
    fn from(opened: Geometry) -> Self {
        let growing = Self { shapes: [const { OnceLock::new() }; _], now: 0.into() };
        growing.grow_to(opened);
        growing
    }
}

impl GrowingGeometry {
    pub fn now(&self) -> Geometry {
        let now = self.now.load(Ordering::Acquire);
        let shape = self.shapes[(now >> u16::BITS) as usize].get();
        shape.expect("a shape is set before it is counted").with_slots(now as u16)
    }

    /// One with fewer slots changes nothing.
    pub fn grow_to(&self, grown: Geometry) {
        let additions = grown.additions.count();
        self.shapes[usize::from(additions)].get_or_init(|| grown);
        let now = u32::from(additions) << u16::BITS | u32::from(grown.slots);
        self.now.fetch_max(now, Ordering::AcqRel);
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
        let slots = || self.additions.iter().map(|it| it.slots);
        medium
            && [1].into_iter().chain(slots()).chain([self.slots]).is_sorted()
            && self.additions.count_of(Role::Data) < self.data_libraries
            && self.additions.count_of(Role::Parity) < self.parity_libraries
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

    /// With one more library, unless that would be too many.
    pub fn with_library(mut self, role: Role) -> Option<Self> {
        self.additions = self.additions.and(Addition { role, slots: self.slots })?;
        match role {
            Role::Data => self.data_libraries += 1,
            Role::Parity => self.parity_libraries += 1,
        }
        Some(self).filter(Self::is_sound)
    }

    /// With only the libraries that the array was made with.
    pub fn without_additions(self) -> Self {
        let without = |count: u8, role| count.saturating_sub(self.additions.count_of(role));
        Self {
            data_libraries: without(self.data_libraries, Role::Data),
            parity_libraries: without(self.parity_libraries, Role::Parity),
            additions: Additions::default(),
            ..self
        }
    }

    /// Whether both can be one array's, before and after it grew.
    pub fn has_discs_like(&self, other: &Self) -> bool {
        let discs = |it: &Self| (it.drives, it.unit_rows, it.rows, it.medium);
        discs(self) == discs(other)
    }

    pub fn libraries(&self) -> Libraries {
        Libraries::first(self.data_libraries + self.parity_libraries)
    }

    pub fn newest_library(&self) -> LibraryId {
        LibraryId(self.data_libraries + self.parity_libraries - 1)
    }

    /// The libraries that have come after the first so many additions.
    pub fn added_after(&self, additions: u8) -> Libraries {
        let later = self.additions.count().saturating_sub(additions);
        self.libraries() - Libraries::first(self.libraries().len() as u8 - later)
    }

    pub fn data(&self) -> Libraries {
        self.libraries() - self.parity()
    }

    pub fn parity(&self) -> Libraries {
        let first = self.without_additions();
        let added = self.additions.parity_after(first.data_libraries + first.parity_libraries);
        (first.libraries() - Libraries::first(first.data_libraries)) | added
    }

    /// Whether the libraries that parity can do without would be enough to serve on their own.
    pub fn is_mirror(&self) -> bool {
        self.data_libraries <= self.parity_libraries
    }

    pub fn all_slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.slots).map(Slot)
    }

    /// Data blocks in the rows of one stripe unit.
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

    /// With one disc of one row in each library.
    #[cfg(test)]
    pub fn tiny(data_libraries: u8, parity_libraries: u8) -> Self {
        let (slots, drives, unit_rows, rows, medium) = (1, 1, 1, 1, Medium::Rewritable);
        let additions = Additions::default();
        Self { data_libraries, parity_libraries, slots, drives, unit_rows, rows, medium, additions }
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
