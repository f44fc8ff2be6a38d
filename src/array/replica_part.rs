//! What lies where in the replica's file for one set.
//!
//! It has a part for the data libraries that the array was made with, and then one for each that has
//! been added. A part has a sum for each of its blocks, row by row, then room for the count of writes,
//! and then the blocks.

use std::ops::Range;

use crate::base::{Geometry, Libraries, LibraryId, Row, bytes_in};
use crate::store::File;

pub const SUM_BYTES: u64 = 8;

#[derive(Clone, Copy)]
pub struct ReplicaPart {
    start: u64,
    libraries: Libraries,
    rows: u64,
}

impl ReplicaPart {
    pub fn all(geometry: &Geometry) -> impl Iterator<Item = Self> + use<> {
        let (first, rows, mut start) = (geometry.without_additions().data(), geometry.rows, 0);
        let added = (geometry.data() - first).iter().map(Libraries::only);
        [first].into_iter().chain(added).map(move |libraries| {
            let part = Self { start, libraries, rows };
            start = part.block_offset(part.blocks());
            part
        })
    }

    pub fn of(geometry: &Geometry, library: LibraryId) -> Self {
        let own = Self::all(geometry).find(|part| part.libraries.contains(library));
        own.expect("only data libraries hold metadata")
    }

    pub fn file_bytes(geometry: &Geometry) -> u64 {
        Self::all(geometry).last().map_or(0, |part| part.block_offset(part.blocks()))
    }

    /// A file gets the part of an added library when it is next written.
    pub fn is_in(&self, file: &dyn File) -> bool {
        self.start == 0 || file.stat().bytes >= self.block_offset(self.blocks())
    }

    fn width(&self) -> u64 {
        self.libraries.len() as u64
    }

    fn blocks(&self) -> u64 {
        self.rows * self.width()
    }

    pub fn sums(&self) -> Range<u64> {
        self.start..self.sum_offset(self.blocks())
    }

    fn sum_offset(&self, index: u64) -> u64 {
        self.start + index * SUM_BYTES
    }

    fn block_offset(&self, index: u64) -> u64 {
        (self.sums().end + SUM_BYTES).next_multiple_of(bytes_in(1)) + bytes_in(index)
    }

    /// Those of a block's sum, and of the block.
    pub fn offsets(&self, library: LibraryId, row: Row) -> (u64, u64) {
        let index = row.0 * self.width() + self.libraries.rank(library) as u64;
        (self.sum_offset(index), self.block_offset(index))
    }

    /// The sums and the blocks of some rows.
    pub fn bytes_of(&self, rows: &Range<Row>) -> [Range<u64>; 2] {
        let [start, end] = [rows.start, rows.end].map(|row| row.0 * self.width());
        [
            self.sum_offset(start)..self.sum_offset(end),
            self.block_offset(start)..self.block_offset(end),
        ]
    }

    /// The blocks whose sums lie from `offset` on.
    pub fn cells_from(self, offset: u64) -> impl Iterator<Item = (LibraryId, Row)> {
        ((offset - self.start) / SUM_BYTES..self.blocks()).filter_map(move |index| {
            let library = self.libraries.iter().nth((index % self.width()) as usize)?;
            Some((library, Row(index / self.width())))
        })
    }
}
