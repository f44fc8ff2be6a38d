//! The rows that have moved to alternate sectors.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::{Row, runs};
use crate::store::{Kind, Plain};

/// So many fit in their place on the disc.
const MAX_MOVES: usize = 1000;

/// A place on the medium. A row lies at the physical block of its own number until it is moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PhysicalBlock(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Move {
    rows: Range<Row>,
    to: PhysicalBlock,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alternates {
    /// In order, and without overlaps.
    moves: Vec<Move>,
    /// No alternate is used twice.
    unused: Range<PhysicalBlock>,
}

impl Kind for Alternates {
    const MAGIC: [u8; 8] = *b"RYALTERN";
    type InFormat1 = Plain;
}

impl PhysicalBlock {
    /// Where `rows` lie until they are moved.
    pub fn home_of(rows: &Range<Row>) -> Range<Self> {
        Self(rows.start.0)..Self(rows.end.0)
    }
}

impl Move {
    fn physical_blocks(&self, rows: &Range<Row>) -> Range<PhysicalBlock> {
        let physical = |row: Row| PhysicalBlock(self.to.0 + (row - self.rows.start));
        physical(rows.start)..physical(rows.end)
    }
}

impl Alternates {
    pub fn new(rows: u64, physical_blocks: u64) -> Self {
        Self { moves: Vec::new(), unused: PhysicalBlock(rows)..PhysicalBlock(physical_blocks) }
    }

    /// Whether this list, read from a file, stays within a disc of this size.
    pub fn fits(&self, rows: u64, physical_blocks: u64) -> bool {
        let fits = |moved: &Move| {
            !moved.rows.is_empty()
                && moved.rows.end.0 <= rows
                && (rows..physical_blocks).contains(&moved.to.0)
                && moved.physical_blocks(&moved.rows).end <= self.unused.start
        };
        self.unused.end.0 == physical_blocks
            && (rows..=physical_blocks).contains(&self.unused.start.0)
            && self.moves.iter().all(fits)
            && self.moves.is_sorted_by(|a, b| a.rows.end <= b.rows.start)
    }

    /// The first part of `rows` that is contiguous on the medium.
    pub fn first_segment(&self, rows: &Range<Row>) -> Range<PhysicalBlock> {
        match self.next_move(rows.start) {
            Some(moved) if moved.rows.start <= rows.start => {
                moved.physical_blocks(&(rows.start..rows.end.min(moved.rows.end)))
            }
            Some(moved) => PhysicalBlock::home_of(&(rows.start..rows.end.min(moved.rows.start))),
            None => PhysicalBlock::home_of(rows),
        }
    }

    /// The first row from here on that has moved.
    pub fn next_moved(&self, row: Row) -> Option<Row> {
        self.next_move(row).map(|moved| moved.rows.start.max(row))
    }

    fn next_move(&self, row: Row) -> Option<&Move> {
        self.moves.get(self.moves.partition_point(|moved| moved.rows.end <= row))
    }

    /// This list with every row at home, and the same alternates used up.
    pub fn without_moves(self) -> Self {
        Self { moves: Vec::new(), ..self }
    }

    /// This list with `rows` on fresh alternates, unless the disc has run out.
    pub fn with_moved(&self, rows: &Range<Row>) -> Option<Self> {
        let added = Move { rows: rows.clone(), to: self.unused.start };
        let unused = added.physical_blocks(rows).end..self.unused.end;
        let remains = |moved: &Move| {
            let part = |rows| Move { to: moved.physical_blocks(&rows).start, rows };
            runs::around(&moved.rows, rows).map(part).collect::<Vec<_>>()
        };
        let mut moves: Vec<_> = self.moves.iter().flat_map(remains).chain([added]).collect();
        moves.sort_by_key(|moved| moved.rows.start);
        moves.dedup_by(|next, last| {
            let joins =
                last.rows.end == next.rows.start && last.physical_blocks(&last.rows).end == next.to;
            if joins {
                last.rows.end = next.rows.end;
            }
            joins
        });
        (unused.start <= unused.end && moves.len() <= MAX_MOVES).then_some(Self { moves, unused })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_can_move_again_until_the_alternates_run_out() {
        let mut list = Alternates::new(100, 105);
        for rows in [10..12, 12..13, 11..12] {
            list = list.with_moved(&(Row(rows.start)..Row(rows.end))).unwrap();
        }
        assert!(list.fits(100, 105));
        let physical = |row| list.first_segment(&(Row(row)..Row(20))).start.0;
        assert_eq!([9, 10, 11, 12, 13].map(physical), [9, 100, 103, 102, 13]);
        assert_eq!(list.first_segment(&(Row(5)..Row(20))), PhysicalBlock(5)..PhysicalBlock(10));
        assert_eq!(list.with_moved(&(Row(0)..Row(2))), None);
    }
}
