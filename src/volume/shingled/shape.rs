//! How an array is divided into zones and bands, and how much of it is exported.
//!
//! All of this follows from the settings, so the arithmetic here is part of the format. An array
//! that grows keeps its zones, the rows of a band and the place of its manifest. A data library that is
//! added widens the bands, but not the Random Access Zone.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::{
    ArrayBlock, BLOCK_BYTES, Geometry, LibraryId, Medium, Place, Role, Row, Shingles, Size, Slot,
    VolumeId, bytes_in,
};
use crate::volume::{MAX_SNAPSHOTS, MAX_VOLUME_BLOCKS};

/// These bound the table of bands, in memory and in the manifest: at first, and after growing.
const MAX_BANDS: u64 = 1 << 18;
const MAX_GROWN_BANDS: u64 = 1 << 20;
const MIN_BANDS: u64 = 32;
/// With this many, the few bands that are open or held back cost the cleaner little.
const WANTED_BANDS: u64 = 1024;
/// 4 MiB on each disc.
const WANTED_BAND_ROWS: u64 = 1024;
/// The open bands, and the least that the cleaner and a checkpoint need to work in.
const HELD_BANDS: u64 = 10;
const MAX_NODES: u64 = 1 << 22;
/// How much denser shingled tracks are than guarded ones were, as the paper projects it.
const DENSITY: f64 = 2.3;

/// A band across all the discs of a set. They count set by set, from the hub.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BandId(pub u32);

/// A block of the Random Access Zone. They count set by set, and row by row within a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RazBlock(pub u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tuning {
    pub spare: f64,
    /// On each disc.
    pub band: Option<Size>,
    pub track: Option<Size>,
    pub overlap: u8,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { spare: 0.2, band: None, track: None, overlap: 2 }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BadShape {
    #[error(
        "shingled.band gives this array {0} bands, and it needs {MIN_BANDS} to {MAX_BANDS}. \
         Change it, or leave it at auto"
    )]
    Bands(u64),
    #[error(
        "this array can grow to {0} slots at most, since its log can have {MAX_GROWN_BANDS} bands. \
         For more, send a snapshot to a larger array"
    )]
    Growth(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub geometry: Geometry,
    pub shingles: Shingles,
    bands_per_set: u64,
    pub bands: u64,
    /// Room for one of the manifest's two copies, which begin the Random Access Zone.
    pub manifest_blocks: u64,
    /// How many inner nodes fit after them.
    pub nodes: u64,
    /// The most live blocks with which cleaning is sure to make progress.
    pub capacity_blocks: u64,
    pub exported_blocks: u64,
    /// What was exported before the array first grew.
    pub first_blocks: u64,
    spare: f64,
}

/// What a manifest takes beside its layers.
fn table_bytes(bands: u64, nodes: u64) -> u64 {
    1024 + 24 * bands + nodes / 8
}

/// The room for one manifest, and the number of inner nodes, with bands of `band_rows`.
fn raz_needs(geometry: &Geometry, band_rows: u64) -> (u64, u64) {
    let geometry = geometry.without_additions();
    let blocks = geometry.blocks();
    // Twice the most that the trees can have, since a checkpoint writes beside the old ones.
    let nodes = (blocks / 4000 + 2 * (blocks / 256).min(MAX_SNAPSHOTS as u64) + 8).min(MAX_NODES);
    let bands = geometry.rows / band_rows * u64::from(geometry.slots);
    let bytes = table_bytes(bands, nodes) + 128 * MAX_SNAPSHOTS as u64;
    (bytes.div_ceil(BLOCK_BYTES as u64).next_multiple_of(geometry.data_libraries.into()), nodes)
}

impl Tuning {
    pub fn shingles(&self, geometry: &Geometry) -> Shingles {
        let rows_of = |size: Size| size.0 / BLOCK_BYTES as u64;
        let slots = u64::from(geometry.slots);
        let width = u64::from(geometry.data_libraries);
        let all_rows = geometry.rows * slots;
        let band_rows = self.band.map(rows_of).unwrap_or_else(|| {
            // Each band spends a block on a header, so small arrays have fewer and fuller ones.
            let least = 128u64.div_ceil(width).max(4).min(all_rows / 64);
            let rows = (all_rows / WANTED_BANDS).min(WANTED_BAND_ROWS).max(least);
            let rows = rows.min(geometry.rows / 16).max(all_rows.div_ceil(MAX_BANDS));
            if rows > geometry.unit_rows { rows.next_multiple_of(geometry.unit_rows) } else { rows }
        });
        let band_rows = band_rows.clamp(1, geometry.rows);
        let (manifest_blocks, nodes) = raz_needs(geometry, band_rows);
        let guarded_rows =
            (2 * manifest_blocks + nodes).div_ceil(slots * width).next_multiple_of(band_rows);
        Shingles {
            guarded_rows: guarded_rows.min(geometry.rows),
            band_rows,
            track_rows: self.track.map_or((band_rows / 32).min(256), rows_of).clamp(1, band_rows),
            overlap_tracks: self.overlap.into(),
        }
    }
}

impl Shape {
    pub fn new(geometry: Geometry, tuning: &Tuning) -> Result<Self, BadShape> {
        let Medium::Shingled(shingles) = geometry.medium else { return Err(BadShape::Bands(0)) };
        let bands_per_set = (geometry.rows - shingles.guarded_rows) / shingles.band_rows;
        let bands = bands_per_set * u64::from(geometry.slots);
        let band_blocks = shingles.band_rows * u64::from(geometry.data_libraries);
        if !(MIN_BANDS..=MAX_BANDS).contains(&bands) || band_blocks < 8 {
            return Err(BadShape::Bands(bands));
        }
        let shape = Self {
            geometry,
            shingles,
            bands_per_set,
            bands,
            manifest_blocks: raz_needs(&geometry, shingles.band_rows).0,
            nodes: 0,
            capacity_blocks: 0,
            exported_blocks: 0,
            first_blocks: 0,
            spare: tuning.spare,
        };
        let shape = shape.grown_to(geometry);
        Ok(Self { first_blocks: shape.exported_blocks, ..shape })
    }

    pub fn check_growth(&self, slots: u16) -> Result<(), BadShape> {
        let most = MAX_GROWN_BANDS / self.bands_per_set;
        if u64::from(slots) <= most { Ok(()) } else { Err(BadShape::Growth(most)) }
    }

    pub fn grown_to(mut self, geometry: Geometry) -> Self {
        self.geometry = geometry;
        self.bands = self.bands_per_set * u64::from(geometry.slots);
        self.nodes = raz_needs(&self.geometry, self.shingles.band_rows).1;
        self.capacity_blocks =
            (self.bands - HELD_BANDS - self.bands / 64) * self.worth_cleaning_blocks();
        let wanted = (self.log_blocks() as f64 * (1.0 - self.spare)) as u64;
        self.exported_blocks = wanted.min(self.capacity_blocks - self.leaf_allowance());
        self
    }

    /// The part of the capacity that is left for the map's leaves.
    pub fn leaf_allowance(&self) -> u64 {
        self.capacity_blocks / 64 + 2
    }

    /// How large a volume can be. Only the drive is sure to fit the array.
    pub fn most_blocks(&self, volume: VolumeId) -> u64 {
        if volume == VolumeId::DRIVE { self.exported_blocks } else { MAX_VOLUME_BLOCKS }
    }

    pub fn table_bytes(&self) -> u64 {
        table_bytes(self.bands, self.nodes)
    }

    /// How large the manifest may grow. Two copies of it and of the one before must fit beside the
    /// inner nodes, which from format 3 on keep to half of their places.
    pub fn most_manifest_bytes(&self) -> u64 {
        let free = self.raz_blocks().saturating_sub(4 * self.manifest_blocks + self.nodes / 2);
        bytes_in(self.manifest_blocks.max((free / 4).saturating_sub(self.first_width())))
    }

    pub fn width(&self) -> u64 {
        self.geometry.data_libraries.into()
    }

    /// The data libraries that the array was made with.
    pub fn first_width(&self) -> u64 {
        self.width() - u64::from(self.added_libraries())
    }

    pub fn added_libraries(&self) -> u8 {
        self.geometry.additions.count_of(Role::Data)
    }

    pub fn band_blocks(&self) -> u64 {
        self.shingles.band_rows * self.width()
    }

    pub fn log_blocks(&self) -> u64 {
        self.bands * self.band_blocks()
    }

    /// The most live blocks that take less than a band to move, headers and a short row included.
    pub fn worth_cleaning_blocks(&self) -> u64 {
        let blocks = self.band_blocks();
        blocks.saturating_sub(self.width() + 2 + blocks / 64).max(blocks / 4)
    }

    /// Every other band, going round from this one.
    pub fn bands_after(&self, band: BandId) -> impl Iterator<Item = BandId> + use<> {
        (band.0 + 1..self.bands as u32).chain(0..band.0).map(BandId)
    }

    pub fn slot_of(&self, band: BandId) -> Slot {
        Slot((u64::from(band.0) / self.bands_per_set) as u16)
    }

    pub fn rows_of(&self, band: BandId) -> Range<Row> {
        let Shingles { guarded_rows, band_rows, .. } = self.shingles;
        let start = Row(guarded_rows + u64::from(band.0) % self.bands_per_set * band_rows);
        start..start + band_rows
    }

    /// The band of a block, unless it lies in none.
    pub fn band_of(&self, block: ArrayBlock) -> Option<BandId> {
        let Place { slot, row, .. } = self.geometry.place(block);
        let within = row.0.checked_sub(self.shingles.guarded_rows)? / self.shingles.band_rows;
        let band = u64::from(slot.0) * self.bands_per_set + within;
        (within < self.bands_per_set && block.0 < self.geometry.blocks())
            .then_some(BandId(band as u32))
    }

    /// Cuts `blocks` into pieces that lie in one band, and gives each one's band and length.
    pub fn bands_of(&self, mut blocks: Range<ArrayBlock>) -> impl Iterator<Item = (BandId, u64)> {
        let (unit, band_rows) = (self.geometry.unit_rows, self.shingles.band_rows);
        let pieces = std::iter::from_fn(move || {
            let first = Some(blocks.start).filter(|first| *first < blocks.end)?;
            // Within a stripe unit, up to the end of the band.
            let row = self.geometry.place(first).row.0;
            let count =
                (blocks.end - first).min(unit - row % unit).min(band_rows - row % band_rows);
            blocks.start += count;
            Some((first, count))
        });
        pieces.filter_map(|(first, count)| Some((self.band_of(first)?, count)))
    }

    pub fn raz_blocks(&self) -> u64 {
        self.shingles.guarded_rows * self.first_width() * u64::from(self.geometry.slots)
    }

    /// Where the two copies of the manifest lie, if they begin on this set.
    pub fn manifest_area(&self, slot: Slot) -> Range<RazBlock> {
        let start = u64::from(slot.0) * self.shingles.guarded_rows * self.first_width();
        RazBlock(start)..RazBlock(start + 2 * self.manifest_blocks)
    }

    /// One of the places for inner nodes, which count from the end of the first manifests.
    pub fn node_place(&self, slot: usize) -> RazBlock {
        RazBlock(2 * self.manifest_blocks + slot as u64)
    }

    pub fn node_slot(&self, place: RazBlock) -> Option<usize> {
        Some(place.0.checked_sub(2 * self.manifest_blocks)? as usize)
    }

    /// The sets that some blocks of the Random Access Zone lie on.
    pub fn sets_of(&self, blocks: &Range<RazBlock>) -> impl Iterator<Item = Slot> + use<> {
        let set_blocks = self.shingles.guarded_rows * self.first_width();
        (blocks.start.0 / set_blocks..blocks.end.0.div_ceil(set_blocks)).map(|set| Slot(set as u16))
    }

    pub fn raz_address(&self, block: RazBlock) -> ArrayBlock {
        let row = block.0 / self.first_width();
        let library = LibraryId((block.0 % self.first_width()) as u8);
        let slot = row / self.shingles.guarded_rows;
        let row = Row(row % self.shingles.guarded_rows);
        self.geometry.block(Place { slot: Slot(slot as u16), library, row })
    }

    pub fn raz_block(&self, address: ArrayBlock) -> RazBlock {
        let Place { slot, library, row } = self.geometry.place(address);
        RazBlock(
            (u64::from(slot.0) * self.shingles.guarded_rows + row.0) * self.first_width()
                + u64::from(library.0),
        )
    }

    /// What these discs hold, over what the same platters would without shingling.
    pub fn capacity_gain(&self) -> f64 {
        let Shingles { guarded_rows, band_rows, track_rows, overlap_tracks } = self.shingles;
        let rows = guarded_rows + self.bands_per_set * band_rows;
        let guards = guarded_rows.div_ceil(track_rows) + self.bands_per_set;
        DENSITY * rows as f64 / (rows + guards * overlap_tracks * track_rows) as f64
    }
}
