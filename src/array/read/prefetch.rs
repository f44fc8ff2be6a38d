//! Noticing a sequential reader, so that all the drives of its set start reading ahead at once.
//!
//! Left alone, each drive would begin to seek only when the one before it had delivered.

use std::ops::Range;

use super::Reader;
use crate::base::ArrayBlock;

/// The latest run of consecutive reads.
#[derive(Default)]
pub struct ReadRun {
    blocks: Range<u64>,
    noticed: bool,
}

impl ReadRun {
    /// Notes a read, and says whether it is the one that takes a run past `least` blocks.
    fn notice(&mut self, read: Range<u64>, least: u64) -> bool {
        if self.blocks.is_empty() || self.blocks.end != read.start {
            *self = Self { blocks: read, noticed: false };
            return false;
        }
        self.blocks.end = read.end;
        read.end - self.blocks.start > least && !std::mem::replace(&mut self.noticed, true)
    }
}

impl Reader {
    /// This matters to modelled time alone.
    pub(super) fn follow_stream(&self, first: ArrayBlock, count: usize) {
        let geometry = self.geometry();
        let read = first.0..first.0 + count as u64;
        if !self.env.clock.is_on()
            || !self.env.modes.load().read_ahead
            || !self.last_run.lock().notice(read, geometry.unit_rows)
        {
            return;
        }
        let units = (first.0 / geometry.unit_rows + 1..).take(geometry.data_libraries as usize - 1);
        let starts = units.map(|unit| unit * geometry.unit_rows);
        for start in starts.filter(|start| *start < geometry.blocks()) {
            let place = geometry.place(ArrayBlock(start));
            let driver = self.membership.driver(place.library);
            if driver.is_online() {
                driver.library.prefetch(place.slot, place.row);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_noticed_once_when_it_has_grown_long() {
        let mut stream = ReadRun::default();
        let reads = [0..9, 20..22, 22..24, 24..26, 26..28, 40..48, 48..56];
        let noticed = reads.map(|read| stream.notice(read, 4));
        assert_eq!(noticed, [false, false, false, true, false, false, true]);
    }
}
