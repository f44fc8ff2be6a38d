//! The array as one long log: row by row through each disc set, and across each row's data discs.

use std::ops::{Add, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use super::is_broken;
use crate::array::Array;
pub use crate::base::LogBlock;
use crate::base::{
    ArrayBlock, Block, BrokenLog, Error, LibraryId, Place, Result, Row, Shortage, Slot, Wait,
    ZERO_BLOCK, cut, runs,
};

/// A row, counted on from one disc set into the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogRow(pub u64);

// It saturates, since a record may hold anything. The log refuses what lies beyond it.
impl Add<u64> for LogRow {
    type Output = Self;
    fn add(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }
}

#[derive(Clone)]
pub struct WormLog {
    pub array: Arc<Array>,
    /// The first row that is still to be written.
    head: Arc<AtomicU64>,
}

impl WormLog {
    pub fn new(array: Arc<Array>) -> Self {
        Self { array, head: Arc::default() }
    }

    /// Data blocks in a row.
    pub fn width(&self) -> u64 {
        self.array.geometry().data_libraries.into()
    }

    pub fn rows(&self) -> u64 {
        self.array.geometry().blocks() / self.width()
    }

    /// The most rows that are ever in flight.
    pub fn window_rows(&self) -> u64 {
        (self.array.geometry().rows / 64).min(256)
    }

    pub fn head(&self) -> LogRow {
        LogRow(self.head.load(Ordering::Relaxed))
    }

    pub fn skip_to(&self, row: LogRow) {
        self.head.fetch_max(row.0.min(self.rows()), Ordering::Relaxed);
    }

    pub fn blank_rows(&self) -> u64 {
        self.rows() - self.head().0
    }

    pub fn start_of(&self, row: LogRow) -> LogBlock {
        LogBlock(row.0 * self.width())
    }

    pub fn place(&self, block: LogBlock) -> Place {
        let row = block.0 / self.width();
        let rows = self.array.geometry().rows;
        let library = LibraryId((block.0 % self.width()) as u8);
        Place { slot: Slot((row / rows) as u16), library, row: Row(row % rows) }
    }

    pub fn on_array(&self, block: LogBlock) -> Result<ArrayBlock> {
        let geometry = self.array.geometry();
        if block.0 >= geometry.blocks() {
            return Err(Error::BrokenLog(BrokenLog::WormRecord));
        }
        Ok(geometry.block(self.place(block)))
    }

    /// The same blocks in the log, as ascending runs.
    pub fn in_log(&self, blocks: &[Range<ArrayBlock>]) -> Vec<Range<LogBlock>> {
        let geometry = self.array.geometry();
        runs::of(blocks.iter().flat_map(runs::each).map(|block| {
            let Place { slot, library, row } = geometry.place(block);
            self.start_of(LogRow(u64::from(slot.0) * geometry.rows + row.0)) + library.0.into()
        }))
    }

    pub fn slot_of(&self, row: LogRow) -> Slot {
        self.place(self.start_of(row)).slot
    }

    pub fn first_row_of(&self, slot: Slot) -> LogRow {
        LogRow(u64::from(slot.0) * self.array.geometry().rows)
    }

    /// The first row from `row` on where an append and its recovery touch no set that is offline.
    pub fn next_online(&self, mut row: LogRow) -> Result<LogRow> {
        let mut first_error = None;
        let end = LogRow(self.rows());
        while row < end {
            let slots =
                [row, (row + self.window_rows()).min(LogRow(end.0 - 1))].map(|at| self.slot_of(at));
            let Some(offline) =
                slots.into_iter().rfind(|slot| self.array.health().is_offline(*slot))
            else {
                return Ok(row);
            };
            let block = self.on_array(self.start_of(self.first_row_of(offline)))?;
            first_error = first_error.or(self.array.health().admit(block..block + 1).err());
            row = self.first_row_of(offline) + self.array.geometry().rows;
        }
        first_error.map_or(Ok(row), Err)
    }

    /// Reads each appended block into its buffer, in the array's order and its longest runs.
    pub fn read<'a>(
        &self,
        wanted: impl Iterator<Item = (LogBlock, &'a mut Block)>,
        wait: Wait,
    ) -> Result<()> {
        let on_array = wanted.map(|(block, out)| Ok((self.on_array(block)?, out)));
        let mut wanted = on_array.collect::<Result<Vec<_>>>()?;
        wanted.sort_unstable_by_key(|(at, _)| *at);
        let mut data = Vec::new();
        // A block that is shared may be wanted more than once.
        for run in wanted.chunk_by_mut(|a, b| b.0 - a.0 <= 1) {
            let first = run[0].0;
            data.resize((run[run.len() - 1].0 - first) as usize + 1, ZERO_BLOCK);
            self.array.reader().read_written(first, &mut data, wait)?;
            run.iter_mut().for_each(|(at, out)| **out = data[(*at - first) as usize]);
        }
        Ok(())
    }

    /// Reads each block into a vector of its own, with none for one that the discs cannot deliver.
    pub fn read_surviving(&self, places: &[LogBlock]) -> Result<Vec<Option<Vec<Block>>>> {
        let mut blocks: Vec<_> = places.iter().map(|_| Some(vec![ZERO_BLOCK])).collect();
        let buffers = blocks.iter_mut().flatten().flatten();
        let is_local = |error: &Error| {
            is_broken(error)
                || error.is_beyond_parity()
                || matches!(error, Error::SetOffline { .. })
        };
        match self.read(places.iter().copied().zip(buffers), Wait::Yes) {
            Err(error) if is_local(&error) && places.len() == 1 => Ok(vec![None]),
            Err(Error::SetOffline { slot, .. })
                if places.iter().all(|at| self.place(*at).slot == slot) =>
            {
                Ok(vec![None; places.len()])
            }
            Err(error) if is_local(&error) => {
                drop(blocks);
                let (first, second) = places.split_at(places.len() / 2);
                let mut blocks = self.read_surviving(first)?;
                blocks.extend(self.read_surviving(second)?);
                Ok(blocks)
            }
            other => other.map(|()| blocks),
        }
    }

    /// Reads a block that a crash may have torn.
    pub fn probe(&self, block: LogBlock) -> Result<Block> {
        let mut out = [ZERO_BLOCK];
        self.array.reader().probe(self.on_array(block)?, &mut out).map(|()| out[0])
    }

    /// Appends blocks, and zeros to the end of their last row, and returns once that is synced.
    ///
    /// Rows are always full, so that whatever an absent disc kept of a torn append is replaced,
    /// through an alternate sector, and never mixed with the row's new parity.
    pub fn append(&self, blocks: &[&Block]) -> Result<()> {
        let first = self.head();
        let rows = (blocks.len() as u64).div_ceil(self.width());
        if rows > self.blank_rows() {
            return Err(Error::NoSpace(Shortage::WriteOnce));
        }
        let mut blocks = blocks.iter().copied().chain(std::iter::repeat(&ZERO_BLOCK));
        let sets = cut(first.0..first.0 + rows, self.array.geometry().rows);
        for rows in sets.flat_map(|rows| cut(rows, self.window_rows())) {
            let places = self.start_of(LogRow(rows.start))..self.start_of(LogRow(rows.end));
            let places = runs::each(&places).map(|at| self.array.geometry().block(self.place(at)));
            self.array.append(&places.zip(&mut blocks).collect::<Vec<_>>())?;
            self.skip_to(LogRow(rows.end));
        }
        Ok(())
    }

    /// Tells the array that nothing in these rows is wanted.
    pub fn abandon(&self, rows: &Range<LogRow>) -> Result<()> {
        let set_rows = self.array.geometry().rows;
        cut(rows.start.0..rows.end.0.min(self.rows()), set_rows).try_for_each(|rows| {
            let Place { slot, row, .. } = self.place(self.start_of(LogRow(rows.start)));
            self.array.abandon(slot, row..row + (rows.end - rows.start))
        })
    }
}
