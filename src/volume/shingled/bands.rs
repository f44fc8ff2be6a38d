//! What is known of each band, and which to clean.
//!
//! The counts of live blocks only guide that choice. The cleaner asks the map about every block of
//! a band before it frees it, so a wrong count never costs data. The blocks are counted anew
//! before a write is refused for want of room.

use serde::{Deserialize, Serialize};

use super::map::Span;
use super::shape::{BandId, Shape};
use crate::base::{ArrayBlock, Slot};

/// Counts the rows appended to the log, as a measure of age.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogAge(pub u64);

/// Each stream fills bands of its own, so that blocks of like lifetime lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stream {
    /// What clients write.
    Hot,
    /// What has survived one cleaning.
    Warm,
    /// What has survived more.
    Cold,
    Leaves,
}

impl Stream {
    pub const ALL: [Self; 4] = [Self::Hot, Self::Warm, Self::Cold, Self::Leaves];

    /// Where the survivors of this stream's bands go.
    pub fn for_survivors(self) -> Self {
        match self {
            Self::Hot => Self::Warm,
            Self::Warm | Self::Cold => Self::Cold,
            Self::Leaves => Self::Leaves,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Band {
    /// Absent while the band is free, and then it is blank.
    pub stream: Option<Stream>,
    pub live_blocks: u64,
    pub written: LogAge,
}

pub struct Bands {
    shape: Shape,
    table: Vec<Band>,
    /// The sets whose bands are not taken, and do not count as free.
    offline: Vec<Slot>,
    pub free: u64,
    pub live_blocks: u64,
}

/// A band that could be cleaned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    /// The share of it that is live.
    pub live: f64,
    pub age: u64,
    /// What cleaning it costs beyond one that is in the drives, as a factor.
    pub mount_cost: f64,
}

impl Candidate {
    /// The space that cleaning gains, and how long it is likely to stay free, for what it costs.
    /// Blocks that have lain long will lie longer, so an old band is worth cleaning when fuller.
    pub fn worth(self) -> f64 {
        (1.0 - self.live) * (self.age as f64 + 1.0) / ((self.live + 0.001) * self.mount_cost)
    }
}

impl Bands {
    pub fn new(shape: Shape, used: &[(BandId, Band)]) -> Self {
        let mut bands = Self {
            shape,
            table: vec![Band::default(); shape.bands as usize],
            offline: Vec::new(),
            free: shape.bands,
            live_blocks: 0,
        };
        used.iter().for_each(|(id, band)| bands.set(*id, *band));
        bands
    }

    pub fn grow_to(&mut self, shape: Shape) {
        self.free += shape.bands - self.shape.bands;
        self.table.resize(shape.bands as usize, Band::default());
        self.shape = shape;
    }

    pub fn get(&self, id: BandId) -> Band {
        self.table[id.0 as usize]
    }

    pub fn set(&mut self, id: BandId, band: Band) {
        let old = std::mem::replace(&mut self.table[id.0 as usize], band);
        if !self.is_offline(id) {
            self.free =
                self.free + u64::from(band.stream.is_none()) - u64::from(old.stream.is_none());
        }
        self.live_blocks = self.live_blocks + band.live_blocks - old.live_blocks;
    }

    pub fn used(&self) -> impl Iterator<Item = (BandId, Band)> {
        (0..).map(BandId).zip(self.table.iter().copied()).filter(|(_, band)| band.stream.is_some())
    }

    pub fn is_offline(&self, id: BandId) -> bool {
        self.offline.contains(&self.shape.slot_of(id))
    }

    pub fn has_offline_sets(&self) -> bool {
        !self.offline.is_empty()
    }

    pub fn set_offline(&mut self, sets: Vec<Slot>) {
        if self.offline != sets {
            self.offline = sets;
            self.free = self.unused().filter(|id| !self.is_offline(*id)).count() as u64;
        }
    }

    /// The free bands, offline or not.
    pub fn unused(&self) -> impl Iterator<Item = BandId> {
        (0..self.shape.bands as u32).map(BandId).filter(|id| self.get(*id).stream.is_none())
    }

    /// The free bands in the order that a stream takes them, which keeps it on one set for as long
    /// as possible.
    pub fn free_after(&self, band: BandId) -> impl Iterator<Item = BandId> {
        let is_free = |id: &BandId| self.get(*id).stream.is_none() && !self.is_offline(*id);
        self.shape.bands_after(band).filter(is_free)
    }

    /// The free bands that a batch of `rows` can have run on into from `band`. It stays on one set.
    pub fn reach_of_batch(&self, band: BandId, rows: u64) -> Vec<BandId> {
        let count = rows.div_ceil(self.shape.shingles.band_rows.saturating_sub(1).max(1)) + 1;
        let on_its_set = |id: &BandId| self.shape.slot_of(*id) == self.shape.slot_of(band);
        let free = self.shape.bands_after(band).filter(|id| self.get(*id).stream.is_none());
        free.filter(on_its_set).take(count as usize).collect()
    }

    /// Counts the blocks that a span refers to as live, or as live no more.
    pub fn count(&mut self, span: &Span, live: bool) {
        let (Some(first), shape) = (span.target.stored(), self.shape) else { return };
        for (id, blocks) in shape.bands_of(first..first + span.len()) {
            self.count_in(id, blocks, live);
        }
    }

    pub fn count_node(&mut self, at: ArrayBlock, live: bool) {
        self.shape.band_of(at).into_iter().for_each(|id| self.count_in(id, 1, live));
    }

    fn count_in(&mut self, id: BandId, blocks: u64, live: bool) {
        let band = self.get(id);
        if band.stream.is_some() {
            let live_blocks = if live {
                band.live_blocks + blocks
            } else {
                band.live_blocks.saturating_sub(blocks)
            };
            self.set(id, Band { live_blocks, ..band });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_emptier_the_older_and_the_mounted_band_is_cleaned_first() {
        let worth = |(live, age, mount_cost)| Candidate { live, age, mount_cost }.worth();
        for (better, worse) in [
            ((0.2, 100, 1.0), (0.6, 100, 1.0)),
            ((0.8, 100_000, 1.0), (0.5, 100, 1.0)),
            ((0.0, 100, 1.0), (0.8, 100_000, 1.0)),
            ((0.6, 100, 1.0), (0.5, 100, 4.0)),
        ] {
            assert!(worth(better) > worth(worse), "{better:?} against {worse:?}");
        }
    }
}
