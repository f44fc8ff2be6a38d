//! Repairing what has been found wrong in some rows, or giving it up.

use std::collections::BTreeMap;
use std::ops::Range;

use tracing::{error, warn};

use super::commit::RowMode;
use super::member::PutMode;
use super::solve::{RowBatch, RowCheck};
use super::writers::Work;
use super::{OpenSet, SetAccess, View};
use crate::array::logbook::Logbook;
use crate::array::set_error::SetError;
use crate::base::{Error, Libraries, LibraryId, Obstacle, Row, runs};
use crate::hardware::disc::{Disc, Fetch, TagState};
use crate::hardware::library::Sense;

/// What was found and done in some rows.
#[derive(Default)]
pub struct RepairReport {
    pub repaired: BTreeMap<LibraryId, Vec<Row>>,
    pub newly_lost: Vec<(LibraryId, Row)>,
    /// Every data block that reads as an error, whether lost now or earlier.
    pub lost: Vec<(LibraryId, Row)>,
    /// Those among them that may yet come back.
    pub withheld: Vec<(LibraryId, Row)>,
    pub checked_blocks: u64,
    pub inconsistent_rows: u64,
}

impl RepairReport {
    pub(super) fn note(&mut self, row: Row, repaired: Libraries, lost: Libraries) {
        repaired.iter().for_each(|library| self.repaired.entry(library).or_default().push(row));
        self.newly_lost.extend(lost.iter().map(|library| (library, row)));
    }

    pub fn repaired_blocks(&self) -> u64 {
        self.repaired.values().map(|rows| rows.len() as u64).sum()
    }

    /// Counts and logs what was done.
    pub(super) fn announce(&self, view: &View, logbook: &Logbook) {
        let slot = view.slot;
        view.membership.env().counters.blocks_repaired.add(self.repaired_blocks());
        for (library, rows) in &self.repaired {
            let count = rows.len();
            let first = rows[0];
            logbook.count(*library, |errors| {
                errors.damaged_blocks = errors.damaged_blocks.saturating_add(count as u64)
            });
            let sense = Sense::Unreadable.codes();
            warn!(%sense, "disc {library}.{slot}: repaired {count} damaged blocks from row {first} on");
        }
        if let [(_, first), ..] = self.newly_lost[..] {
            let count = self.newly_lost.len();
            error!(
                "disc set {slot}: {count} blocks from row {first} on are lost. `railyard scrub` lists their ranges"
            );
        }
    }

    /// Puts on record the blocks that are lost for good.
    pub fn log_losses(&self, view: &View, logbook: &Logbook) {
        let lost = self.lost.iter().filter(|cell| !self.withheld.contains(cell));
        let blocks = runs::of(lost.map(|&(library, row)| view.block(library, row)));
        logbook.add_losses(blocks);
    }
}

impl OpenSet {
    /// Fails if a row has blocks beyond repair that must not be given up yet.
    pub(super) fn may_give_up(&self, row: Row, check: RowCheck) -> Result<(), Error> {
        let Some(library) = check.lost.iter().next() else { return Ok(()) };
        let in_doubt = self.context.loss_policy.may_be_torn(row);
        let obstacle = check.obstacle.or(in_doubt.then_some(Obstacle::LogNotRecovered));
        obstacle.map_or(Ok(()), |obstacle| Err(self.view.unavailable(library, row, obstacle)))
    }

    /// Rewrites the damaged blocks of a batch.
    ///
    /// With `give_up`, blocks beyond repair are recorded as lost, which protects the rest of their
    /// rows again. That is never done to blocks that may yet come back.
    pub fn repair(
        &mut self,
        access: &mut SetAccess<'_>,
        batch: &RowBatch,
        give_up: bool,
    ) -> Result<RepairReport, SetError> {
        let view = self.view.clone();

        let mut findings = RepairReport::default();
        for row in runs::each(&batch.rows) {
            let (tags, _, check) = batch.row(row);
            if check.lost.is_empty() || (give_up && self.may_give_up(row, check).is_ok()) {
                let repaired = if check.lost.is_empty() { check.damaged } else { Libraries::NONE };
                findings.note(row, repaired, check.lost);
            } else {
                findings.withheld.extend(check.lost.iter().map(|library| (library, row)));
            }
            let lost = self.view.code.data.filter(|at| tags[at.index()].state == TagState::Lost);
            findings.lost.extend(lost.iter().map(|library| (library, row)));
            findings.checked_blocks +=
                view.attached().filter(|at| !tags[at.index()].is_blank()).len() as u64;
            findings.inconsistent_rows +=
                u64::from(check.lost.is_empty() && !check.inconsistent.is_empty());
        }

        if !findings.repaired.is_empty() {
            // The content stays what it was, so a cut can leave it no worse: no journal is needed.
            access.mount()?;
            let cells =
                batch.cells(
                    |_, check| {
                        if check.lost.is_empty() { check.damaged } else { Libraries::NONE }
                    },
                );
            let damaged = findings.repaired.keys().copied().collect();
            view.write(damaged, Work::Waiting, |library, member, writer| {
                member.put(writer, &cells[library.index()], PutMode::InPlace)?;
                writer.sync();
                Ok(())
            })?;
        }
        if !findings.newly_lost.is_empty() {
            access.mount()?;
            let parity = self.view.code.parity;
            let cells = batch.cells(|row, check| {
                let given_up = findings.newly_lost.iter().any(|(_, lost)| *lost == row);
                if given_up { check.lost | parity } else { Libraries::NONE }
            });
            self.transact(RowMode::Overwrite, cells)?;
        }
        findings.announce(&self.view, &self.context.logbook);
        Ok(findings)
    }

    /// The rows that a layout has abandoned.
    pub(super) fn voids(&self) -> Vec<Range<Row>> {
        self.context.loss_policy.voids(self.view.slot)
    }

    /// Blocks are scrubbed past the host's cache, and tags through it once it has been emptied.
    pub fn forget_cached_tags(&mut self) -> Result<(), SetError> {
        self.checkpoint_if_dirty()?;
        self.view.reachable(self.view.attached()).for_each(Disc::forget_cached_tags);
        Ok(())
    }

    /// Checks and repairs the first rows of `rest`, and returns where it has come to.
    pub fn scrub_next(
        &mut self,
        access: &mut SetAccess<'_>,
        rest: Range<Row>,
    ) -> Result<(Row, RepairReport), SetError> {
        let rows = self.view.next_stretch(rest.clone(), &self.voids())?.rows;
        self.view.fetch_for_pass(&rows, rest.end, Fetch::Tags);
        if rows.is_empty() {
            return Ok((rows.end, RepairReport::default()));
        }
        access.from_device = true;
        let batch = self.solve(access, rows.clone())?;
        Ok((rows.end, self.repair(access, &batch, true)?))
    }
}
