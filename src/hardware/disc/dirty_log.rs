//! Which rows a stale disc has missed. They are kept as a bitmap of zones, which fits in a disc's
//! header whatever the size of the disc.

use std::ops::Range;

use bitvec::prelude::{BitSlice, Lsb0};
use bitvec::view::BitView;
use serde::{Deserialize, Serialize};

use super::Generation;
use crate::base::{Geometry, Medium, Row};

/// Three such bitmaps fit in one block.
const MAX_ZONES: u64 = 8192;

/// The rows that a stale disc must be given before it is current again.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirtyLog {
    /// The log describes a disc of this generation or later. On an older one every row is dirty.
    pub since: Generation,
    pub zones: Zones,
    /// No row before this one is dirty.
    pub resynced: Row,
}

/// One bit for each zone, the lowest first. Trailing zeros may be left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Zones(Vec<u8>);

/// How a disc is cut into zones.
#[derive(Clone, Copy, Debug)]
pub struct Zoning {
    zone_rows: u64,
    rows: u64,
}

impl Zones {
    fn bits(&self) -> &BitSlice<u8, Lsb0> {
        self.0.view_bits()
    }

    fn set(&mut self, zones: Range<usize>, value: bool) {
        self.0.resize(self.0.len().max(zones.end.div_ceil(8)), 0);
        self.0.view_bits_mut::<Lsb0>()[zones].fill(value);
    }

    fn contains(&self, zone: usize) -> bool {
        self.bits().get(zone).is_some_and(|bit| *bit)
    }
}

impl Zoning {
    pub fn of(geometry: &Geometry) -> Self {
        // A band can only be rewritten from some row to its end, so zones end where bands do.
        let grain = match geometry.medium {
            Medium::Shingled(shingles) => shingles.band_rows,
            Medium::Rewritable | Medium::WriteOnce => geometry.unit_rows,
        };
        let zone_rows = geometry.rows.div_ceil(MAX_ZONES).next_multiple_of(grain);
        Self { zone_rows, rows: geometry.rows }
    }

    fn zones_of(self, rows: &Range<Row>) -> Range<usize> {
        (rows.start.0 / self.zone_rows) as usize..rows.end.0.div_ceil(self.zone_rows) as usize
    }

    fn start_of(self, zone: usize) -> Row {
        Row((zone as u64 * self.zone_rows).min(self.rows))
    }

    pub fn insert(self, zones: &mut Zones, rows: &Range<Row>) {
        zones.set(self.zones_of(rows), true);
    }

    pub fn overlaps(self, zones: &Zones, rows: &Range<Row>) -> bool {
        self.zones_of(rows).any(|zone| zones.contains(zone))
    }

    pub fn is_dirty(self, dirty_log: &DirtyLog, row: Row) -> bool {
        row >= dirty_log.resynced && dirty_log.zones.contains((row.0 / self.zone_rows) as usize)
    }

    /// Adds `rows` to a dirty log, and says whether any of them is new to it.
    pub fn mark_dirty(self, dirty_log: &mut DirtyLog, rows: &Range<Row>) -> bool {
        let zones = self.zones_of(rows);
        if rows.start >= dirty_log.resynced
            && zones.clone().all(|zone| dirty_log.zones.contains(zone))
        {
            return false;
        }
        if rows.start < dirty_log.resynced {
            dirty_log.resynced = self.start_of(zones.start);
        }
        dirty_log.zones.set(zones, true);
        true
    }

    pub fn mark_all_dirty(self, dirty_log: &mut DirtyLog) {
        self.mark_dirty(dirty_log, &(Row(0)..Row(self.rows)));
    }

    /// Notes that no row before `row` is dirty any more.
    pub fn mark_clean_before(self, dirty_log: &mut DirtyLog, row: Row) {
        let cleared = if row.0 >= self.rows { MAX_ZONES } else { row.0 / self.zone_rows };
        dirty_log.zones.set(0..cleared as usize, false);
        dirty_log.resynced = row;
    }

    /// The first run of rows that is dirty.
    pub fn first_dirty(self, dirty_log: &DirtyLog) -> Option<Range<Row>> {
        let from = (dirty_log.resynced.0 / self.zone_rows) as usize;
        let first = from + dirty_log.zones.bits().get(from..)?.first_one()?;
        let end = first + dirty_log.zones.bits()[first..].leading_ones();
        Some(self.start_of(first).max(dirty_log.resynced)..self.start_of(end))
            .filter(|run| !run.is_empty())
    }

    /// The share of the disc that is dirty, from 0 to 1.
    pub fn dirty_share(self, dirty_log: &DirtyLog) -> f64 {
        let rows = dirty_log.zones.bits().count_ones() as u64 * self.zone_rows;
        (rows as f64 / self.rows as f64).min(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dirty_rows_are_cleaned_in_order_and_can_become_dirty_again() {
        let zoning = Zoning { zone_rows: 10, rows: 95 };
        let mut dirty_log = DirtyLog::default();
        assert!(zoning.mark_dirty(&mut dirty_log, &(Row(25)..Row(31))));
        assert!(!zoning.mark_dirty(&mut dirty_log, &(Row(20)..Row(21))));
        assert!(zoning.mark_dirty(&mut dirty_log, &(Row(94)..Row(95))));
        assert_eq!(zoning.first_dirty(&dirty_log), Some(Row(20)..Row(40)));

        zoning.mark_clean_before(&mut dirty_log, Row(33));
        assert_eq!(
            [32, 33, 40].map(|row| zoning.is_dirty(&dirty_log, Row(row))),
            [false, true, false]
        );
        assert!(zoning.mark_dirty(&mut dirty_log, &(Row(31)..Row(32))));
        assert_eq!(zoning.first_dirty(&dirty_log), Some(Row(30)..Row(40)));

        zoning.mark_clean_before(&mut dirty_log, Row(40));
        assert_eq!(zoning.first_dirty(&dirty_log), Some(Row(90)..Row(95)));
        zoning.mark_clean_before(&mut dirty_log, Row(95));
        assert_eq!(zoning.first_dirty(&dirty_log), None);
    }
}
