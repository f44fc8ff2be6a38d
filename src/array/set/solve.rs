//! Reading whole rows under the set's lock, and working out what each should hold.

use std::ops::Range;

use super::commit::Cells;
use super::member::Cell;
use super::{OpenSet, SetAccess, SetContext, View, columns};
use crate::array::replica_files::{Lookup, ReplicaFiles};
use crate::array::set_error::SetError;
use crate::base::{Block, Geometry, Libraries, LibraryId, Obstacle, Place, Row, ZERO_BLOCK, runs};
use crate::hardware::disc::{DiscError, DiscWriter, Tag, TagState};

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

    /// Puts a library's part of the rows on a blank disc, and counts the blocks.
    pub fn record(
        &self,
        library: LibraryId,
        writer: &mut DiscWriter<'_>,
    ) -> Result<u64, DiscError> {
        let mut cells = Vec::from_iter(runs::each(&self.rows).map(|row| self.cell(library, row)));
        cells.retain(|cell| !cell.tag.is_blank());
        writer.write_blocks(&Vec::from_iter(cells.iter().map(|it| (it.row, it.block))))?;
        writer.write_tags(&Vec::from_iter(cells.iter().map(|it| (it.row, it.tag))))?;
        writer.send()?;
        Ok(cells.len() as u64)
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
        let solve = |(row, (tags, blocks))| {
            let usable = all.filter(|library| self.usable(library, row));
            Solving { view: &self.view, row, usable, tags, blocks }.solve(&self.context)
        };
        let checks: Vec<_> = runs::each(&rows).zip(cells).map(solve).collect();
        if checks.iter().any(|check| !check.lost.is_empty()) {
            // The cause may be a failed write-back. A sync reports it, and the journal then repairs
            // it.
            self.checkpoint_if_dirty()?;
        }
        Ok(RowBatch { rows, tags, blocks, checks })
    }
}

/// The row that is being worked out.
struct Solving<'a> {
    view: &'a View,
    row: Row,
    /// The discs that hold its current content.
    usable: Libraries,
    tags: &'a mut [Tag],
    blocks: &'a mut [Block],
}

impl Solving<'_> {
    fn solve(mut self, context: &SetContext) -> RowCheck {
        let Self { view, row, usable, .. } = self;
        let (code, format, all) = (&view.code, view.tag_format(row), view.all());
        let found = self.tags.to_vec();
        // Solving may replace these, and in format 1 leave their tags the same.
        let replaceable =
            all.filter(|at| !format.tells_versions_apart() && found[at.index()].is_written());
        let before: Vec<_> = (replaceable - (usable & code.data))
            .iter()
            .map(|at| (at, self.blocks[at.index()]))
            .collect();
        let restored = self.restore_metadata(&context.replica);
        let lost = code.solve(format, self.tags, self.blocks, usable | restored);

        let replaced = before.iter().filter(|(at, block)| self.blocks[at.index()] != *block);
        let differing = all.filter(|at| self.tags[at.index()] != found[at.index()])
            | replaced.map(|(at, _)| *at).collect();
        let unread = all.iter().find(|at| found[at.index()].state == TagState::Unread);
        let away = (view.attached() != all).then_some(Obstacle::DiscAway);
        let obstacle = unread.map(Obstacle::ReadError).or(away);
        RowCheck {
            damaged: differing & usable,
            inconsistent: (differing & usable).filter(|at| found[at.index()].is_known()),
            lost,
            obstacle: obstacle
                .filter(|_| !lost.is_empty() && context.loss_policy.awaits_absentees()),
            unchanged: view.attached() - usable - differing,
        }
    }

    /// In a row that lacks more than parity covers, fills in the blocks that the replica has.
    fn restore_metadata(&mut self, replica: &ReplicaFiles) -> Libraries {
        let Self { view, row, usable, .. } = *self;
        let code = &view.code;
        let known = usable.filter(|at| self.tags[at.index()].is_known());
        if known.len() >= code.data.len() {
            return Libraries::NONE;
        }
        (code.data - known).filter(|library| {
            let place = Place { slot: view.slot, library, row };
            let Lookup::Found(block) = replica.get(place) else { return false };
            self.tags[library.index()] = view.tag_format(row).tag(&block);
            self.blocks[library.index()] = *block;
            true
        })
    }
}
