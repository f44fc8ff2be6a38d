//! The order of extents, from hub to rim, that takes the fewest seeks in the direct layout.
//!
//! Each disc set holds a run of consecutive volume bytes, from hub to rim. A mount costs far more
//! than a seek, so the extents take as few sets as hold them. The room left over in those sets is
//! one more item to place: it costs nothing, and so tends to the hub.

mod order;
#[cfg(test)]
mod tests;

use std::num::{NonZeroU8, NonZeroU64};

use super::spans::{DiscModel, ObjectFile, Packing};
use crate::base::Size;
use crate::model::physics::spiral::DiscSector;

/// As many as a GUID partition table usually holds.
const MAX_EXTENTS: usize = 128;

/// The discs of an array's data libraries.
#[derive(Clone, Copy, Debug)]
pub struct DataDiscs {
    medium: DiscModel,
    libraries: u64,
    unit_bytes: u64,
    /// What each disc holds in whole stripe units.
    disc_bytes: u64,
    slots: u16,
}

#[derive(Clone, Copy, Debug)]
pub struct QueriedExtent {
    pub bytes: NonZeroU64,
    /// In any unit of time, which the seeks then share.
    pub query_rate: f64,
    pub query: Query,
}

#[derive(Clone, Copy, Debug)]
pub enum Query {
    /// Follows the spiral through the whole extent, with one seek on each disc.
    Scan,
    /// Fetches a share of the extent's objects, drawn at random.
    Random { selectivity: f64, object_bytes: NonZeroU64 },
}

/// Where one extent goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Partition {
    /// Its index among the extents given.
    pub extent: usize,
    pub offset: u64,
    /// The extent's size, rounded up to whole stripes.
    pub bytes: u64,
    /// Summed over the data libraries' drives.
    pub seek_rate: f64,
}

#[derive(Debug)]
pub struct Placement {
    /// By offset.
    pub partitions: Vec<Partition>,
    /// The seek rate with the extents in the order given, from offset 0.
    pub given_seek_rate: f64,
    /// Whether every order was weighed. If not, this one is at least as good as the one given.
    pub optimal: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPlacement {
    #[error("a stripe unit of {0} must be whole sectors and fit on the disc: change one of them")]
    StripeUnit(Size),
    #[error("{0} extents are too many: give at most {MAX_EXTENTS}")]
    TooMany(usize),
    #[error(
        "in whole stripes the extents exceed the drive's {}: shrink them or add slots",
        .0.rounded()
    )]
    TooLarge(Size),
}

impl DataDiscs {
    pub fn new(
        medium: DiscModel,
        libraries: NonZeroU8,
        unit_bytes: u64,
        slots: u16,
    ) -> Result<Self, BadPlacement> {
        let sector_bytes = u64::from(medium.sector_bytes.get());
        let raw_bytes = medium.spiral.sectors() * sector_bytes;
        if !(1..=raw_bytes).contains(&unit_bytes) || !unit_bytes.is_multiple_of(sector_bytes) {
            return Err(BadPlacement::StripeUnit(Size(unit_bytes)));
        }
        let disc_bytes = raw_bytes - raw_bytes % unit_bytes;
        Ok(Self { medium, libraries: libraries.get().into(), unit_bytes, disc_bytes, slots })
    }

    pub fn set_bytes(&self) -> u64 {
        self.libraries * self.disc_bytes
    }

    pub fn place(&self, extents: &[QueriedExtent]) -> Result<Placement, BadPlacement> {
        if extents.len() > MAX_EXTENTS {
            return Err(BadPlacement::TooMany(extents.len()));
        }
        let stripe_bytes = self.libraries * self.unit_bytes;
        let sets = (u64::MAX / self.set_bytes()).min(self.slots.into());
        let drive_bytes = sets * self.set_bytes();
        let mut room = drive_bytes;
        let mut sizes = Vec::new();
        for extent in extents {
            let bytes = extent.bytes.get().checked_next_multiple_of(stripe_bytes);
            let bytes = bytes.filter(|&bytes| bytes <= room);
            sizes.push(bytes.ok_or(BadPlacement::TooLarge(Size(drive_bytes)))?);
            room -= sizes[sizes.len() - 1];
        }
        sizes.push(room % self.set_bytes());

        let seek_rate = |item: usize, offset| {
            let Some(extent) = extents.get(item) else { return 0.0 };
            extent.query_rate * self.seeks(extent.query, offset, sizes[item])
        };
        let lay_out = |order: Vec<usize>| -> Vec<Partition> {
            order::offsets(&order, &sizes)
                .filter(|&(item, _)| item < extents.len())
                .map(|(extent, offset)| {
                    let seek_rate = seek_rate(extent, offset);
                    Partition { extent, offset, bytes: sizes[extent], seek_rate }
                })
                .collect()
        };
        let given = lay_out((0..sizes.len()).collect());
        let optimal = sizes.len() <= order::MAX_EXHAUSTIVE;
        let best = if optimal {
            order::cheapest(&sizes, seek_rate)
        } else {
            order::improved(&sizes, seek_rate)
        };
        let given_seek_rate = given.iter().map(|partition| partition.seek_rate).sum();
        Ok(Placement { partitions: lay_out(best), given_seek_rate, optimal })
    }

    /// The seeks of one query on whole stripes of the volume.
    fn seeks(&self, query: Query, offset: u64, bytes: u64) -> f64 {
        let start = offset % self.set_bytes() / self.libraries;
        let bytes = bytes / self.libraries;
        let head = bytes.min(self.disc_bytes - start);
        let whole_discs = (bytes - head) / self.disc_bytes;
        let tail = (bytes - head) % self.disc_bytes;
        let pieces = [(1, start, head), (whole_discs, 0, self.disc_bytes), (1, 0, tail)];
        let seeks = pieces.into_iter().filter(|&(count, _, bytes)| count > 0 && bytes > 0).map(
            |(count, start, bytes)| count as f64 * self.seeks_on_one_disc(query, start, bytes),
        );
        seeks.sum::<f64>() * self.libraries as f64
    }

    fn seeks_on_one_disc(&self, query: Query, start: u64, bytes: u64) -> f64 {
        let Query::Random { selectivity, object_bytes } = query else { return 1.0 };
        // Striping cuts an object into units, and those on one disc lie together.
        let object_bytes = object_bytes.get();
        let share = object_bytes.min(self.unit_bytes).max(object_bytes / self.libraries).min(bytes);
        let sector_bytes = u64::from(self.medium.sector_bytes.get());
        let start = DiscSector(start / sector_bytes);
        let sectors = bytes / sector_bytes;
        let share = NonZeroU64::new(share).expect("a piece holds a stripe unit");
        let file = ObjectFile::new(self.medium, start, sectors, share, Packing::EndToEnd)
            .expect("a piece lies on its disc and holds an object");
        file.multiple_cav(selectivity * file.objects() as f64)
    }
}
