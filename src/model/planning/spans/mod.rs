//! The seeks needed to fetch objects, drawn at random, from a file on a spiral.
//!
//! A drive reads a span of neighbouring tracks without a seek. It sweeps from hub to rim and starts
//! each span at the first track that it still needs, which takes the fewest. A span costs one seek.

mod cav;
mod exact;
#[cfg(test)]
mod tests;

use std::num::{NonZeroU16, NonZeroU32, NonZeroU64};

use serde::Serialize;

use crate::model::physics::spiral::{DiscSector, Spiral, Track};

/// A disc, and the drive that reads it.
#[derive(Clone, Copy, Debug)]
pub struct DiscModel {
    pub spiral: Spiral,
    pub sector_bytes: NonZeroU16,
    pub span_tracks: NonZeroU32,
}

/// How objects lie in a file's sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    /// As many whole objects in each sector as fit.
    WithinSectors,
    EndToEnd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ObjectKind {
    /// Never leaves its sector.
    NonCrossing,
    /// May run into the next sector, and so into the next span.
    Crossing,
    /// Fills a span or more.
    Large,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadFile {
    #[error(
        "a file of {sectors} sectors from sector {start} runs off a disc of {disc}: \
         shrink it or move it toward the hub"
    )]
    OffTheDisc { start: u64, sectors: u64, disc: u64 },
    #[error("an object of {0} bytes does not fit in the file: shrink it or enlarge the file")]
    NoObjects(u64),
    #[error("an object of {0} bytes does not fit in one sector, so it must cross sectors")]
    MustCross(u64),
}

/// Equal objects in consecutive sectors. There is at least one.
#[derive(Clone, Copy, Debug)]
pub struct ObjectFile {
    medium: DiscModel,
    start: DiscSector,
    objects: u64,
    // In one unit: bytes end to end, but whole objects within sectors, which drops the padding.
    object_length: u64,
    sector_length: u64,
}

impl ObjectFile {
    pub fn new(
        medium: DiscModel,
        start: DiscSector,
        sectors: u64,
        object_bytes: NonZeroU64,
        packing: Packing,
    ) -> Result<Self, BadFile> {
        let disc = medium.spiral.sectors();
        if start.0.saturating_add(sectors) > disc {
            return Err(BadFile::OffTheDisc { start: start.0, sectors, disc });
        }
        let object_bytes = object_bytes.get();
        let sector_bytes = medium.sector_bytes.get().into();
        let (object_length, sector_length) = match packing {
            Packing::EndToEnd => (object_bytes, sector_bytes),
            Packing::WithinSectors if object_bytes <= sector_bytes => {
                (1, sector_bytes / object_bytes)
            }
            Packing::WithinSectors => return Err(BadFile::MustCross(object_bytes)),
        };
        match sectors * sector_length / object_length {
            0 => Err(BadFile::NoObjects(object_bytes)),
            objects => Ok(Self { medium, start, objects, object_length, sector_length }),
        }
    }

    pub fn objects(&self) -> u64 {
        self.objects
    }

    /// The first and the last track that hold any object.
    pub fn tracks(&self) -> (Track, Track) {
        (self.track_at(0), self.track_at(self.length() - 1))
    }

    pub fn track_count(&self) -> u64 {
        let (first, last) = self.tracks();
        last.0 - first.0 + 1
    }

    pub fn object_kind(&self) -> ObjectKind {
        if self.sector_length.is_multiple_of(self.object_length) {
            ObjectKind::NonCrossing
        } else if self.turns(0.0, 1.0) / (self.objects as f64) < self.span_tracks() as f64 {
            ObjectKind::Crossing
        } else {
            ObjectKind::Large
        }
    }

    fn length(&self) -> u64 {
        self.objects * self.object_length
    }

    fn span_tracks(&self) -> u64 {
        self.medium.span_tracks.get().into()
    }

    fn track_at(&self, offset: u64) -> Track {
        self.medium.spiral.track_of(DiscSector(self.start.0 + offset / self.sector_length))
    }

    /// The turns of the spiral between two fractions of the file's length.
    fn turns(&self, from: f64, to: f64) -> f64 {
        let sectors = self.length() as f64 / self.sector_length as f64;
        let turns_to =
            |share: f64| self.medium.spiral.turns_to(self.start.0 as f64 + share * sectors);
        turns_to(to) - turns_to(from)
    }
}

/// The chance that `fetched` of `objects` include any of `given` ones, in constant time.
///
/// The chance of none is a product of slowly changing factors. The middle one stands for all.
fn hit_chance(objects: f64, fetched: f64, given: f64) -> f64 {
    let factors = fetched.min(given);
    let larger = fetched.max(given);
    if factors <= 0.0 {
        0.0
    } else if fetched + given > objects {
        1.0
    } else {
        let middle = (larger / (objects - (factors - 1.0) / 2.0)).min(1.0);
        -(factors * (-middle).ln_1p()).exp_m1()
    }
}
