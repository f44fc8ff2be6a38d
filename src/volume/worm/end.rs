//! Finding where the log ends, from the discs' tags.

use std::ops::Range;

use super::log::{LogRow, WormLog};
use crate::base::{ArrayBlock, Error, Result, Slot, ZERO_BLOCK, cut};
use crate::volume::extents;

impl WormLog {
    /// The row after the last that an append may have reached on a disc in reach.
    ///
    /// A damaged tag makes a blank row look used. Such rows are passed over if none of their blocks
    /// is sound or lost for good, and they lie further out than a recovery's skip and an append
    /// together reach. That is counted from the start of their set at most, since the log may have
    /// leapt there.
    pub fn find_end(&self) -> Result<LogRow> {
        let mut end = self.end_before(LogRow(self.rows()))?;
        let mut after = end;
        while let Some(row) = after.0.checked_sub(1).map(LogRow)
            && !self.was_written(row)?
        {
            after = self.end_before(row)?;
            if row > after.max(self.first_row_of(self.slot_of(row))) + 2 * self.window_rows() {
                end = after;
            }
        }
        // An append to a new set may have been torn before any of its tags was written.
        let last = self.array.catalog().written().last().map(|slot| self.first_row_of(*slot));
        Ok(end.max(last.unwrap_or_default()))
    }

    /// Where the log can be taken to end, if that is in this set, which has lost too many discs.
    ///
    /// Every anchor is on every disc, so no record that can be found lies beyond what the remaining
    /// discs hold. A window more is kept, for a torn append and to show that something is lost.
    pub fn end_of_damaged_set(&self, slot: Slot) -> Option<LogRow> {
        self.array.catalog().written().last().filter(|last| **last == slot)?;
        let end = self.array.end_on_remaining_discs(slot).ok()?;
        Some(self.first_row_of(slot) + end.0 + self.window_rows())
    }

    fn was_written(&self, row: LogRow) -> Result<bool> {
        for library in 0..self.width() {
            let block = self.start_of(row) + library;
            match self.array.reader().probe_written(self.on_array(block)?, &mut [ZERO_BLOCK]) {
                // A rebuilt disc has nothing in a void, so the gap before lost rows may be long.
                Err(Error::Lost { .. }) if matches!(self.probe(block), Err(Error::Lost { .. })) => {
                    return Ok(true);
                }
                Err(error) if error.is_beyond_parity() && !error.is_read_error() => {}
                other => return other.map(|()| true),
            }
        }
        Ok(false)
    }

    /// The row after the last before `limit` that holds anything. It mounts nothing.
    pub fn end_before(&self, limit: LogRow) -> Result<LogRow> {
        self.end_within(LogRow(0)..limit)
    }

    /// The same, but it looks at no set before `rows`.
    pub fn end_within(&self, rows: Range<LogRow>) -> Result<LogRow> {
        let floor = self.first_row_of(self.slot_of(rows.start));
        let limit = rows.end;
        // Without enough libraries, a set that was written may pass for one that was not.
        self.array.health().admit(Range::default())?;
        let geometry = self.array.geometry();
        let Some(last_row) = limit.0.min(self.rows()).checked_sub(1) else { return Ok(limit) };
        let blocks = |stripes: Range<u64>| {
            let start = |stripe: u64| ArrayBlock(stripe * geometry.stripe_blocks());
            start(stripes.start)..start(stripes.end)
        };
        let end_in = |stripe: u64| -> Result<Option<LogRow>> {
            let stored = self.in_log(&self.stored(blocks(stripe..stripe + 1), usize::MAX)?);
            let rows =
                stored.iter().flat_map(|run| run.start.0..run.end.0).map(|at| at / self.width());
            Ok(rows.filter(|row| *row <= last_row).max().map(|row| LogRow(row + 1)))
        };
        let last_stripe = last_row / geometry.unit_rows;
        if let Some(end) = end_in(last_stripe)? {
            return Ok(end);
        }
        let sets: Vec<_> = cut(
            (floor.0 / geometry.unit_rows).min(last_stripe)..last_stripe,
            geometry.rows / geometry.unit_rows,
        )
        .collect();
        for set in sets.into_iter().rev() {
            if self.stored(blocks(set.clone()), 1)?.is_empty() {
                continue;
            }
            // Torn appends leave holes, but "anything from here on" falls only once.
            let mut used = set.start;
            let mut blank = set.end;
            while used + 1 < blank {
                let middle = used.midpoint(blank);
                if self.stored(blocks(middle..blank), 1)?.is_empty() {
                    blank = middle;
                } else {
                    used = middle;
                }
            }
            return Ok(end_in(used)?.unwrap_or(LogRow(blank * geometry.unit_rows)));
        }
        Ok(floor)
    }

    /// The first runs of `blocks` that hold anything: `enough` of them, if there are so many.
    fn stored(&self, blocks: Range<ArrayBlock>, enough: usize) -> Result<Vec<Range<ArrayBlock>>> {
        let all = extents::walk(blocks, |rest| self.array.reader().extents(rest));
        let stored = all.filter(|run| !matches!(run, Ok((_, false))));
        stored.take(enough).map(|run| Ok(run?.0)).collect()
    }
}
