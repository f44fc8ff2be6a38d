//! Overwriting blocks.
//!
//! A partial row's parity comes from the old parity, less the old blocks, plus the new. Those old
//! blocks are checked first, so that damage is never folded into parity.

use std::ops::Range;

use super::commit::RowMode;
use super::member::Cell;
use super::plan::{Plan, RowUpdate};
use super::repair::RepairReport;
use super::solve::RowCheck;
use super::view::Temperature;
use super::{Change, OpenSet, SetAccess, columns};
use crate::array::set_error::SetError;
use crate::base::{Block, Libraries, LibraryId, Obstacle, Row, ZERO_BLOCK};
use crate::hardware::disc::{Fetch, Tag};

/// Old blocks that are held at a time.
const READ_BLOCKS: usize = 256;

/// A damaged block beside a change, to be rewritten with it.
struct Repair {
    row: Row,
    library: LibraryId,
    tag: Tag,
    block: Block,
}

impl OpenSet {
    /// Changes blocks atomically, and returns once that is durable.
    pub fn write(
        &mut self,
        access: &mut SetAccess<'_>,
        changes: &[Change<'_>],
    ) -> Result<(), SetError> {
        access.mount()?;
        let mut parity = Vec::new();
        let view = self.view.clone();
        let mut plan = Plan::new(&view, changes, &mut parity);
        // Recovery has the new shape, in which these rows are not whole.
        if !view.has_old_shape() {
            plan.choose_intents();
        }

        let mut repairs = Vec::new();
        let mut findings = RepairReport::default();
        let mut partial = plan.partial_rows();
        let widest = partial.iter().map(|update| update.changed().len()).max().unwrap_or(0);
        for updates in partial.chunks_mut(READ_BLOCKS / (widest + 1)) {
            for update in self.subtract_old(access, updates)? {
                self.subtract_solved(access, update, &mut repairs, &mut findings)?;
            }
        }

        let mut cells = plan.cells();
        for Repair { row, library, tag, block } in &repairs {
            cells[library.index()].push(Cell::new(*row, *tag, block));
        }
        cells.iter_mut().for_each(|cells| cells.sort_by_key(|cell| cell.row));
        self.transact(RowMode::Overwrite, cells)?;
        findings.announce(&self.view, &self.context.logbook);
        Ok(())
    }

    /// Makes whole rows blank and then writes some of their blocks, atomically.
    pub fn wipe_and_append(
        &mut self,
        access: &mut SetAccess<'_>,
        wipes: &[Range<Row>],
        changes: &[Change<'_>],
    ) -> Result<(), SetError> {
        access.mount()?;
        let view = self.view.clone();
        self.transact(RowMode::Wipe(wipes), Plan::new(&view, changes, &mut Vec::new()).cells())
    }

    /// Starts each update from the old parity less the old blocks. Returns those for which one of
    /// these was damaged, doubtful or out of reach.
    fn subtract_old<'d, 'a, 'c>(
        &self,
        access: &mut SetAccess<'_>,
        updates: &'d mut [&mut RowUpdate<'a, 'c>],
    ) -> Result<Vec<&'d mut RowUpdate<'a, 'c>>, SetError> {
        let code = &self.view.code;
        // The discs to read. With no parity in reach there is none to keep up.
        let sources =
            |update: &RowUpdate| match code.parity.filter(|at| self.usable(at, update.row())) {
                Libraries::NONE => Libraries::NONE,
                parity => parity | update.changed(),
            };
        let places: Vec<_> = updates
            .iter()
            .flat_map(|update| sources(update).iter().map(|at| (at, update.row())))
            .collect();
        let mut tags = vec![Tag::UNKNOWN; places.len()];
        let mut blocks = vec![ZERO_BLOCK; places.len()];
        let mut reads =
            columns(self.view.attached(), places.iter().copied(), &mut tags, &mut blocks);
        reads.iter_mut().for_each(|(at, reads)| reads.retain(|cell| self.usable(*at, cell.row)));
        if let (Temperature::Cold, Some((_, row))) =
            (self.view.read_tags(access, &mut reads)?, places.first())
        {
            // The other disks are idle meanwhile, and the next write nearby may go to any of them.
            let idle = self.view.current - places.iter().map(|(at, _)| *at).collect();
            self.view.fetch(idle, &(*row..*row + 1), Fetch::NeighbourTags);
        }
        self.view.read_blocks(access, &mut reads)?;

        let blank = places.iter().zip(&tags).filter(|(_, tag)| tag.is_blank());
        let mut blank: Vec<_> = blank.map(|((_, row), _)| *row).collect();
        blank.dedup();
        let confirmed =
            if blank.is_empty() { Vec::new() } else { self.view.read_row_tags(access, &blank)?.1 };

        let (mut at, mut hard) = (0, Vec::new());
        for update in updates {
            let sources = sources(update);
            let tags = &tags[at..at + sources.len()];
            let blocks = &blocks[at..at + sources.len()];
            at += sources.len();
            let parity = sources.iter().zip(tags).filter(|(at, _)| code.parity.contains(*at));
            let mut digests = parity.map(|(_, tag)| tag.digest);
            if tags.iter().all(Tag::is_known)
                && digests.next().is_none_or(|first| digests.all(|other| other == first))
                && blank.binary_search(&update.row()).ok().is_none_or(|index| confirmed[index])
            {
                update.subtract(&self.view, sources.iter().zip(tags.iter().zip(blocks)));
                let written = sources.iter().zip(tags).filter(|(_, tag)| tag.is_written());
                update.note_allocated(written.map(|(library, _)| library).collect());
            } else {
                hard.push(&mut **update);
            }
        }
        Ok(hard)
    }

    /// Does the same from the whole row, made whole.
    fn subtract_solved(
        &mut self,
        access: &mut SetAccess<'_>,
        update: &mut RowUpdate<'_, '_>,
        repairs: &mut Vec<Repair>,
        findings: &mut RepairReport,
    ) -> Result<(), SetError> {
        let row = update.row();
        let code = self.view.code.clone();
        let batch = self.solve(access, row..row + 1)?;
        let (tags, blocks, check) = batch.row(row);
        let lost_beside = check.lost - update.changed();
        let only_away = check.obstacle == Some(Obstacle::DiscAway)
            && (lost_beside & self.view.attached()).is_empty();
        if !lost_beside.is_empty() && only_away && update.subtract_tags(&self.view, access)? {
            // Their catch-up then comes by this row, and puts its parity right.
            self.dirty_logs.mark(lost_beside, &(row..row + 1));
            return Ok(());
        }
        // New parity would be the end of those blocks.
        self.may_give_up(row, RowCheck { lost: lost_beside, ..check })?;
        let old = |at: LibraryId| (at, (&tags[at.index()], &blocks[at.index()]));
        update.subtract(&self.view, (update.changed() | code.parity).iter().map(old));

        let beside = code.data - update.changed();
        for library in ((check.damaged | check.lost) & beside).iter() {
            repairs.push(Repair {
                row,
                library,
                tag: tags[library.index()],
                block: blocks[library.index()],
            });
        }
        findings.note(row, (check.damaged - check.lost) - update.changed(), check.lost & beside);
        Ok(())
    }
}
