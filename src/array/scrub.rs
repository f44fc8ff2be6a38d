//! Checking every stored block against its checksum and its parity.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Array;
use super::logbook::MAX_LOST_RANGES;
use super::set::walk;
use crate::base::{ArrayBlock, Error, Place, Progress, Result, Row, Slot, runs};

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

/// The first row that a scrub has yet to check.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScrubCursor {
    pub slot: Slot,
    pub row: Row,
}

pub type OnStep<'a> = &'a dyn Fn(ScrubCursor, &ScrubReport);

/// One pass over some rows, and what it has found so far.
pub struct Scrub<'a> {
    array: &'a Array,
    report: ScrubReport,
    /// How many damaged blocks it could neither repair nor give up.
    withheld_blocks: usize,
    start: ScrubCursor,
    on_step: OnStep<'a>,
}

impl<'a> Scrub<'a> {
    pub fn new(array: &'a Array) -> Self {
        Self::resuming(array, ScrubCursor::default(), &|_, _| ())
    }

    /// `on_step` is told where it could be resumed, with what it has found up to there.
    pub fn resuming(array: &'a Array, start: ScrubCursor, on_step: OnStep<'a>) -> Self {
        Self { array, report: ScrubReport::default(), withheld_blocks: 0, start, on_step }
    }

    /// Checks every set, and repairs what it can.
    pub fn all(mut self, progress: Progress<'_>) -> Result<ScrubReport> {
        let Array { membership, catalog, replica, health, .. } = self.array;
        membership.require_quorum()?;
        let written = catalog.written();
        let (start, end) = (self.start, Row(self.array.geometry().rows));
        for (index, slot) in written.iter().copied().enumerate().filter(|it| it.1 >= start.slot) {
            let first = if slot == start.slot { start.row } else { Row(0) };
            let (whole, skipped) =
                (progress.part(index, written.len()), first.0 as f64 / end.0 as f64);
            let rest = |share: f64| whole.reach(skipped + share * (1.0 - skipped)).is_ok();
            match self.rows(slot, first..end, Progress::new(&rest)) {
                Err(Error::SetOffline { .. }) => self.report.offline_sets.push(slot),
                other => other?,
            }
            replica.verify(slot);
            self.report.degraded_sets.extend((!health.is_whole(slot)).then_some(slot));
        }
        Ok(self.into_report())
    }

    pub(super) fn set(&mut self, slot: Slot, progress: Progress<'_>) -> Result<()> {
        self.rows(slot, Row(0)..Row(self.array.geometry().rows), progress)
    }

    pub fn rows(&mut self, slot: Slot, rows: Range<Row>, progress: Progress<'_>) -> Result<()> {
        let Array { catalog, sets, logbook, .. } = self.array;
        if catalog.entry(slot).is_none() {
            return Ok(());
        }
        sets.write(slot, |set, _| set.forget_cached_tags())?;
        walk(rows.start..rows.end.min(Row(self.array.geometry().rows)), progress, |rest| {
            let (end, findings) = sets.write(slot, |set, access| {
                let (end, findings) = set.scrub_next(access, rest.clone())?;
                logbook.forget_losses(set.view().geometry.blocks_in(slot, &(rest.start..end)));
                findings.log_losses(set.view(), logbook);
                Ok((end, findings))
            })?;
            self.report.checked_blocks += findings.checked_blocks;
            self.report.repaired_blocks += findings.repaired_blocks();
            self.report.parity_mismatches += findings.inconsistent_rows;
            self.withheld_blocks += findings.withheld.len();
            let geometry = self.array.geometry();
            let block = |&(library, row)| geometry.block(Place { slot, library, row });
            self.add_losses(runs::of(findings.lost.iter().map(block)));
            (self.on_step)(ScrubCursor { slot, row: end }, &self.report);
            Ok(end)
        })
    }

    pub(super) fn add_losses(&mut self, blocks: impl IntoIterator<Item = Range<ArrayBlock>>) {
        let lost = &mut self.report.lost;
        for blocks in blocks {
            lost.push(blocks);
            if lost.len() > 2 * MAX_LOST_RANGES {
                *lost = runs::coarsened(lost.drain(..), MAX_LOST_RANGES);
            }
        }
    }

    /// Whether every row that it has seen is now either sound or given up.
    pub(super) fn has_settled_all(&self) -> bool {
        self.withheld_blocks == 0
    }

    pub(super) fn into_report(self) -> ScrubReport {
        ScrubReport { lost: runs::coarsened(self.report.lost, MAX_LOST_RANGES), ..self.report }
    }
}
