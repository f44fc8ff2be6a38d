//! Checking every stored block against its checksum and its parity.

use std::ops::Range;

use super::Array;
use super::logbook::MAX_LOST_RANGES;
use super::set::RepairReport;
use crate::base::{ArrayBlock, Error, LibraryId, Place, Result, Row, Slot, runs};
use crate::hardware::disc::{Disc, Fetch};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ScrubReport {
    /// Parity included.
    pub checked_blocks: u64,
    pub repaired_blocks: u64,
    /// Rows whose blocks each passed their checksums, but disagreed with their parity.
    pub parity_mismatches: u64,
    pub lost: Vec<Range<ArrayBlock>>,
    /// Sets that lacked a disc, so that their parity could not all be checked.
    pub degraded_sets: Vec<Slot>,
    pub offline_sets: Vec<Slot>,
}

impl Array {
    /// Repairs what it can. `progress` is told the share that is done, and says whether to go on.
    pub fn scrub(&self, progress: &mut dyn FnMut(f64) -> bool) -> Result<ScrubReport> {
        self.raid.require_quorum()?;
        let written = self.written();
        let mut report = ScrubReport::default();
        for (index, slot) in written.iter().copied().enumerate() {
            let mut progress = self.row_progress(index, written.len(), progress);
            match self.scrub_set(slot, &mut report, &mut progress) {
                Err(Error::SetOffline { .. }) => report.offline_sets.push(slot),
                other => other?,
            }
            self.raid.replica.verify(slot);
            if !self.is_whole(slot) {
                report.degraded_sets.push(slot);
            }
        }
        report.lost = runs::coarsened(report.lost, MAX_LOST_RANGES);
        Ok(report)
    }

    /// Turns the row that work on one of `count` sets has come to into a share of the whole.
    pub(super) fn row_progress<'a>(
        &self,
        index: usize,
        count: usize,
        progress: &'a mut dyn FnMut(f64) -> bool,
    ) -> impl FnMut(Row) -> Result<()> + use<'a> {
        let rows = self.geometry().rows as f64;
        move |row| {
            let go_on = progress((index as f64 + row.0 as f64 / rows) / count as f64);
            if go_on { Ok(()) } else { Err(Error::Stopping) }
        }
    }

    pub(super) fn scrub_set(
        &self,
        slot: Slot,
        report: &mut ScrubReport,
        progress: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        self.forget_cached_tags(slot)?;
        let mut rest = Row(0)..Row(self.geometry().rows);
        while !rest.is_empty() {
            progress(rest.start)?;
            let (end, findings) = self.scrub_next(slot, rest.clone())?;
            report.checked_blocks += findings.checked_blocks;
            report.repaired_blocks += findings.repaired_blocks();
            report.parity_mismatches += findings.inconsistent_rows;
            self.logbook().forget_losses(self.blocks_in(slot, &(rest.start..end)));
            self.log_losses(slot, &findings);
            report.lost.extend(self.blocks_at(slot, findings.lost.iter()));
            if report.lost.len() > 2 * MAX_LOST_RANGES {
                report.lost = runs::coarsened(report.lost.drain(..), MAX_LOST_RANGES);
            }
            rest.start = end;
        }
        Ok(())
    }

    /// Scrubs some rows of one set.
    pub fn scrub_rows(&self, slot: Slot, mut rows: Range<Row>) -> Result<()> {
        rows.end = rows.end.min(Row(self.geometry().rows));
        if self.raid.entry(slot).is_none() {
            return Ok(());
        }
        self.forget_cached_tags(slot)?;
        while !rows.is_empty() {
            rows.start = self.scrub_next(slot, rows.clone())?.0;
        }
        Ok(())
    }

    /// Blocks are scrubbed past the host's cache, and tags through it once it has been emptied.
    fn forget_cached_tags(&self, slot: Slot) -> Result<()> {
        self.sets.write(slot, |set, _| {
            set.checkpoint_if_dirty()?;
            set.view.reachable(set.view.attached()).for_each(Disc::forget_cached_tags);
            Ok(())
        })
    }

    pub(super) fn scrub_next(&self, slot: Slot, rows: Range<Row>) -> Result<(Row, RepairReport)> {
        self.sets.write(slot, |set, access| {
            let (end, (_, rows)) = (rows.end, set.next_batch(rows.clone(), &self.voids_of(slot))?);
            set.view.fetch_for_pass(&rows, end, Fetch::Tags);
            if rows.is_empty() {
                return Ok((rows.end, RepairReport::default()));
            }
            access.from_device = true;
            let batch = set.solve(access, rows.clone())?;
            Ok((rows.end, set.repair(access, &batch, true)?))
        })
    }

    pub(super) fn voids_of(&self, slot: Slot) -> Vec<Range<Row>> {
        self.voids.lock().get(&slot).cloned().unwrap_or_default()
    }

    /// Puts on record the blocks that are lost for good.
    pub(super) fn log_losses(&self, slot: Slot, findings: &RepairReport) {
        let lost = findings.lost.iter().filter(|cell| !findings.withheld.contains(cell));
        self.logbook().add_losses(self.blocks_at(slot, lost));
    }

    fn blocks_at<'a>(
        &self,
        slot: Slot,
        cells: impl Iterator<Item = &'a (LibraryId, Row)>,
    ) -> Vec<Range<ArrayBlock>> {
        runs::of(cells.map(|&(library, row)| self.geometry().block(Place { slot, library, row })))
    }

    /// The data blocks in some rows of a set.
    pub(super) fn blocks_in(
        &self,
        slot: Slot,
        rows: &Range<Row>,
    ) -> impl Iterator<Item = Range<ArrayBlock>> {
        let geometry = self.geometry();
        let block = move |library, row| geometry.block(Place { slot, library, row: Row(row) });
        let stripe = move |row: u64| row.next_multiple_of(geometry.unit_rows);
        let whole =
            stripe(rows.start.0).min(rows.end.0)..rows.end.0 - rows.end.0 % geometry.unit_rows;
        let edges = [rows.start.0..whole.start, whole.end.max(whole.start)..rows.end.0];
        let units = edges.into_iter().filter(|edge| !edge.is_empty()).flat_map(move |edge| {
            geometry.data().iter().map(move |at| block(at, edge.start)..block(at, edge.end - 1) + 1)
        });
        let first = LibraryId(0);
        let width = u64::from(geometry.data_libraries);
        units.chain((!whole.is_empty()).then(|| {
            block(first, whole.start)..block(first, whole.start) + (whole.end - whole.start) * width
        }))
    }
}
