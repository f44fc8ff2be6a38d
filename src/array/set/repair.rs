//! Reading whole rows under the set's lock, and repairing what is found wrong in them.

use std::collections::BTreeMap;
use std::ops::Range;

use tracing::{error, warn};

use super::commit::{Cells, RowMode};
use super::member::{Cell, WriteOrder};
use super::writers::Work;
use super::{OpenSet, SetAccess, columns};
use crate::array::replica_files::Lookup;
use crate::array::set_error::SetError;
use crate::base::{
    Block, Error, Geometry, Libraries, LibraryId, Obstacle, Place, Row, ZERO_BLOCK, runs,
};
use crate::hardware::disc::{Disc, Fetch, Tag, TagState};
use crate::hardware::library::Sense;

/// Rows of all libraries, made whole.
pub struct RowBatch {
    pub rows: Range<Row>,
    /// Row by row.
    tags: Vec<Tag>,
    blocks: Vec<Block>,
    checks: Vec<RowCheck>,
}

#[derive(Clone, Copy, Default)]
pub struct RowCheck {
    /// The usable discs that hold something else than they should.
    pub damaged: Libraries,
    /// Those among them whose block passed its own checksum, and only disagreed with the row.
    pub inconsistent: Libraries,
    /// The data blocks that have only now turned out to be beyond repair.
    pub lost: Libraries,
    /// Why those may yet come back, and so must not be given up.
    pub obstacle: Option<Obstacle>,
    /// The stale discs that hold what they should all the same.
    pub unchanged: Libraries,
}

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
}

impl RowBatch {
    pub fn row(&self, row: Row) -> (&[Tag], &[Block], RowCheck) {
        let index = (row - self.rows.start) as usize;
        let width = self.tags.len() / self.checks.len();
        let cells = index * width..(index + 1) * width;
        (&self.tags[cells.clone()], &self.blocks[cells], self.checks[index])
    }

    pub(super) fn cell(&self, library: LibraryId, row: Row) -> Cell<'_> {
        let (tags, blocks, _) = self.row(row);
        Cell::new(row, tags[library.index()], &blocks[library.index()])
    }

    /// The cells of the libraries that `choose` picks from each row's verdict.
    pub(super) fn cells(&self, choose: impl Fn(Row, RowCheck) -> Libraries) -> Cells<'_> {
        let mut cells = vec![Vec::new(); self.tags.len() / self.checks.len()];
        for (row, check) in runs::each(&self.rows).zip(&self.checks) {
            choose(row, *check).iter().for_each(|at| cells[at.index()].push(self.cell(at, row)));
        }
        cells
    }
}

/// The most rows to solve at a time: a few megabytes, and a part of the smallest journal.
pub fn batch_rows(geometry: &Geometry) -> u64 {
    (768 / geometry.libraries().len() as u64).min(128)
}

impl OpenSet {
    /// Reads `rows` from every disc in reach, and works out what each should hold.
    pub fn solve(
        &mut self,
        access: &mut SetAccess<'_>,
        rows: Range<Row>,
    ) -> Result<RowBatch, SetError> {
        let all = self.view.all();
        let count = (rows.end - rows.start) as usize * all.len();
        let mut tags = vec![Tag::UNKNOWN; count];
        let mut blocks = vec![ZERO_BLOCK; count];
        let places =
            runs::each(&rows).flat_map(|row| all.iter().map(move |library| (library, row)));
        let mut reads = columns(self.view.attached(), places, &mut tags, &mut blocks);
        self.view.read_tags(access, &mut reads)?;
        self.view.verify_blanks(access, &mut reads)?;
        self.view.read_blocks(access, &mut reads)?;
        if self.view.attached() != self.view.current {
            // A stale disc counts only where the others show what it should hold.
            reads.retain(|(library, _)| self.view.current.contains(*library));
            self.view.spread(access, &mut reads, |member, reads, from| {
                member.sum_untagged(reads, from)
            })?;
        }

        let cells = tags.chunks_mut(all.len()).zip(blocks.chunks_mut(all.len()));
        let solve = |(row, (tags, blocks))| self.solve_row(row, tags, blocks);
        let checks: Vec<_> = runs::each(&rows).zip(cells).map(solve).collect();
        if checks.iter().any(|check| !check.lost.is_empty()) {
            // The cause may be a failed write-back. A sync reports it, and the journal then repairs
            // it.
            self.checkpoint_if_dirty()?;
        }
        Ok(RowBatch { rows, tags, blocks, checks })
    }

    fn solve_row(&self, row: Row, tags: &mut [Tag], blocks: &mut [Block]) -> RowCheck {
        let code = &self.view.code;
        let format = self.view.tag_format(row);
        let all = code.data | code.parity;
        let usable = all.filter(|library| self.usable(library, row));
        let found = tags.to_vec();
        // Solving may replace these, and in format 1 leave their tags the same.
        let replaceable =
            all.filter(|at| !format.tells_versions_apart() && found[at.index()].is_written());
        let before: Vec<_> = (replaceable - (usable & code.data))
            .iter()
            .map(|at| (at, blocks[at.index()]))
            .collect();
        let restored = self.restore_metadata(row, tags, blocks, usable);
        let lost = code.solve(format, tags, blocks, usable | restored);

        let replaced = before.iter().filter(|(at, block)| blocks[at.index()] != *block);
        let differing = all.filter(|at| tags[at.index()] != found[at.index()])
            | replaced.map(|(at, _)| *at).collect();
        let unread = all.iter().find(|at| found[at.index()].state == TagState::Unread);
        let away = (self.view.attached() != all).then_some(Obstacle::DiscAway);
        let obstacle = unread.map(Obstacle::ReadError).or(away);
        RowCheck {
            damaged: differing & usable,
            inconsistent: (differing & usable).filter(|at| found[at.index()].is_known()),
            lost,
            obstacle: obstacle
                .filter(|_| !lost.is_empty() && self.context.loss_policy.awaits_absentees()),
            unchanged: self.view.attached() - usable - differing,
        }
    }

    /// In a row that lacks more than parity covers, fills in the blocks that the replica has.
    fn restore_metadata(
        &self,
        row: Row,
        tags: &mut [Tag],
        blocks: &mut [Block],
        usable: Libraries,
    ) -> Libraries {
        let code = &self.view.code;
        let known = usable.filter(|at| tags[at.index()].is_known());
        if known.len() >= code.data.len() {
            return Libraries::NONE;
        }
        (code.data - known).filter(|library| {
            let place = Place { slot: self.view.slot, library, row };
            let Lookup::Found(block) = self.context.replica.get(place) else { return false };
            tags[library.index()] = self.view.tag_format(row).tag(&block);
            blocks[library.index()] = *block;
            true
        })
    }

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
                member.put(writer, &cells[library.index()], WriteOrder::InPlace)?;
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
        self.report(&findings);
        Ok(findings)
    }

    pub(super) fn report(&self, findings: &RepairReport) {
        let slot = self.view.slot;
        self.view.membership.env().counters.blocks_repaired.add(findings.repaired_blocks());
        for (library, rows) in &findings.repaired {
            let count = rows.len();
            let first = rows[0];
            self.context.logbook.count(*library, |errors| {
                errors.damaged_blocks = errors.damaged_blocks.saturating_add(count as u64)
            });
            let sense = Sense::Unreadable.codes();
            warn!(%sense, "disc {library}.{slot}: repaired {count} damaged blocks from row {first} on");
        }
        if let [(_, first), ..] = findings.newly_lost[..] {
            let count = findings.newly_lost.len();
            error!(
                "disc set {slot}: {count} blocks from row {first} on are lost. `railyard scrub` lists their ranges"
            );
        }
    }

    /// Puts on record the blocks that are lost for good.
    pub fn log_losses(&self, findings: &RepairReport) {
        let lost = findings.lost.iter().filter(|cell| !findings.withheld.contains(cell));
        let blocks = runs::of(lost.map(|&(library, row)| self.view.block(library, row)));
        self.context.logbook.add_losses(blocks);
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
