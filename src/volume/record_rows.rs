//! Where the blocks of a log record lie.
//!
//! A record takes whole rows, so that its parity is written once and never read. Its blocks fill
//! them in the array's own order, so that a long record is laid out in ordinary stripe units.

use std::ops::Range;

use crate::base::{ArrayBlock, Geometry, Place, Row, Slot, cut, runs};

/// The first `blocks` data blocks of the rows that they need from `first` on, as ascending runs.
pub fn runs_from(
    geometry: &Geometry,
    slot: Slot,
    first: Row,
    blocks: u64,
) -> Vec<Range<ArrayBlock>> {
    let mut runs = Vec::new();
    let mut left = blocks;
    for rows in cut(first.0..first.0 + rows_for(geometry, blocks), geometry.unit_rows) {
        for library in geometry.data().iter() {
            let start = geometry.block(Place { slot, library, row: Row(rows.start) });
            let count = left.min(rows.end - rows.start);
            if count > 0 {
                runs::push(&mut runs, start..start + count);
            }
            left -= count;
        }
    }
    runs
}

pub fn rows_for(geometry: &Geometry, blocks: u64) -> u64 {
    blocks.div_ceil(geometry.data_libraries.into())
}
