//! Turning new data blocks into the cells to write, parity included.
//!
//! A whole row's parity comes from its new blocks alone. A partial row's comes from the old parity,
//! less the old blocks, plus the new. Those old blocks are checked first, so that damage is never
//! folded into parity.

use std::ops::Range;

use super::commit::{Cells, Ground};
use super::member::Cell;
use super::repair::{RepairReport, RowCheck};
use super::view::Temperature;
use super::{OpenSet, SetAccess, columns};
use crate::array::parity::parity_tag;
use crate::array::raid::SetError;
use crate::base::{Block, Libraries, LibraryId, Medium, Obstacle, Row, ZERO_BLOCK};
use crate::hardware::disc::{Fetch, Method, State, Tag};

/// Old blocks that are held at a time.
const READ_BLOCKS: usize = 256;

/// Fewer rows than this are not worth waking other threads to sum.
const SHARED_SUM_ROWS: usize = 512;

/// What a data block becomes.
#[derive(Clone, Copy)]
pub enum Content<'a> {
    Data(&'a Block),
    Blank,
    Lost,
}

/// New content for a data block. Slices of these are in row order.
#[derive(Clone, Copy)]
pub struct Change<'a> {
    pub row: Row,
    pub library: LibraryId,
    pub content: Content<'a>,
}

/// A row's changes, and what is left of its parity without the blocks that they replace.
struct RowUpdate<'a, 'c> {
    changes: &'c [Change<'a>],
    parity: &'c mut [Block],
    digest: u64,
    /// Unless this is `Written`, no data block of the row was.
    old_parity: State,
    /// The discs that are known to have space for this row.
    allocated: Libraries,
    method: Method,
}

/// A damaged block beside a change, to be rewritten with it.
struct Repair {
    row: Row,
    library: LibraryId,
    tag: Tag,
    block: Block,
}

impl RowUpdate<'_, '_> {
    fn row(&self) -> Row {
        self.changes[0].row
    }

    fn changed(&self) -> Libraries {
        self.changes.iter().map(|change| change.library).collect()
    }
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
        let mut updates = self.updates(changes, &mut parity);
        self.choose_intents(&mut updates);

        let mut repairs = Vec::new();
        let mut findings = RepairReport::default();
        let data = self.raid.code.data.len();
        let mut partial: Vec<_> =
            updates.iter_mut().filter(|update| update.changes.len() < data).collect();
        let widest = partial.iter().map(|update| update.changes.len()).max().unwrap_or(0);
        for updates in partial.chunks_mut(READ_BLOCKS / (widest + 1)) {
            for update in self.subtract_old(access, updates)? {
                self.subtract_solved(access, update, &mut repairs, &mut findings)?;
            }
        }

        let mut cells = self.cells(updates);
        for Repair { row, library, tag, block } in &repairs {
            cells[library.index()].push(Cell::new(*row, *tag, block));
        }
        cells.iter_mut().for_each(|cells| cells.sort_by_key(|cell| cell.row));
        self.transact(Ground::Kept, cells)?;
        self.report(&findings);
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
        self.transact(Ground::Wiped(wipes), self.fresh_cells(changes, &mut Vec::new()))
    }

    /// The cells of rows that hold nothing but these changes. Their parity goes in `parity`.
    pub(super) fn fresh_cells<'c>(
        &self,
        changes: &'c [Change<'c>],
        parity: &'c mut Vec<Block>,
    ) -> Cells<'c> {
        self.cells(self.updates(changes, parity))
    }

    fn updates<'a, 'c>(
        &self,
        changes: &'c [Change<'a>],
        parity: &'c mut Vec<Block>,
    ) -> Vec<RowUpdate<'a, 'c>> {
        let rows = || changes.chunk_by(|a, b| a.row == b.row);
        let width = self.raid.code.parity.len();
        parity.clear();
        parity.resize(rows().count() * width, ZERO_BLOCK);
        let update = |(changes, parity)| RowUpdate {
            changes,
            parity,
            digest: 0,
            old_parity: State::Blank,
            allocated: Libraries::NONE,
            method: Method::Redo,
        };
        rows().zip(parity.chunks_mut(width)).map(update).collect()
    }

    /// A whole stripe has no old block to keep, so with every disc there to hold its share it need
    /// not pass through the journal.
    fn choose_intents(&self, updates: &mut [RowUpdate<'_, '_>]) {
        let geometry = &self.raid.geometry();
        let stripe = |update: &RowUpdate| update.row().0 / geometry.unit_rows;
        for updates in updates.chunk_by_mut(|a, b| stripe(a) == stripe(b)) {
            let written = updates
                .iter()
                .flat_map(|update| update.changes)
                .filter(|change| matches!(change.content, Content::Data(_)));
            if written.count() as u64 == geometry.stripe_blocks()
                && self.view.current == geometry.libraries()
                && geometry.medium == Medium::Rewritable
                // A block that is recorded wrong has lost its old content, and a cut may come
                // before it is recorded again.
                && !self.raid.modes.read().verify
            {
                updates.iter_mut().for_each(|update| update.method = Method::Intent);
            }
        }
    }

    /// Starts each update from the old parity less the old blocks. Returns those for which one of
    /// these was damaged, doubtful or out of reach.
    fn subtract_old<'d, 'a, 'c>(
        &self,
        access: &mut SetAccess<'_>,
        updates: &'d mut [&mut RowUpdate<'a, 'c>],
    ) -> Result<Vec<&'d mut RowUpdate<'a, 'c>>, SetError> {
        let code = &self.raid.code;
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
            let digests = tags.get(update.changes.len()..).unwrap_or_default();
            if tags.iter().all(Tag::is_known)
                && digests.windows(2).all(|pair| pair[0].digest == pair[1].digest)
                && blank.binary_search(&update.row()).ok().is_none_or(|index| confirmed[index])
            {
                self.subtract(update, sources.iter().zip(tags.iter().zip(blocks)));
                let written = sources.iter().zip(tags).filter(|(_, tag)| tag.is_written());
                update.allocated = written.map(|(library, _)| library).collect();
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
        let raid = self.raid.clone();
        let code = &raid.code;
        let batch = self.solve(access, row..row + 1)?;
        let (tags, blocks, check) = batch.row(row);
        let lost_beside = check.lost - update.changed();
        let only_away = check.obstacle == Some(Obstacle::DiscAway)
            && (lost_beside & self.view.attached()).is_empty();
        if !lost_beside.is_empty() && only_away && self.subtract_tags(access, update)? {
            // Their catch-up then comes by this row, and puts its parity right.
            lost_beside.iter().for_each(|library| _ = self.mark_dirty(library, &(row..row + 1)));
            return Ok(());
        }
        // New parity would be the end of those blocks.
        self.may_give_up(row, RowCheck { lost: lost_beside, ..check })?;
        let old = |at: LibraryId| (at, (&tags[at.index()], &blocks[at.index()]));
        self.subtract(update, (update.changed() | code.parity).iter().map(old));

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

    /// For a row whose parity cannot be worked out while a disc is away: keeps only its digest
    /// right, if the tags allow. That later vouches for the returning disc's block.
    fn subtract_tags(
        &self,
        access: &SetAccess<'_>,
        update: &mut RowUpdate<'_, '_>,
    ) -> Result<bool, SetError> {
        let (code, (tags, _)) =
            (&self.raid.code, self.view.read_row_tags(access, &[update.row()])?);
        let parity = code.parity.iter().map(|at| tags[at.index()]).find(Tag::is_written);
        let parity =
            parity.filter(|_| update.changed().iter().all(|at| tags[at.index()].is_known()));
        let replaced = code.digest(self.view.tag_format(update.row()), &tags, update.changed());
        update.old_parity = State::Written;
        Ok(parity.map(|tag| update.digest = tag.digest.wrapping_sub(replaced)).is_some())
    }

    fn subtract<'b>(
        &self,
        update: &mut RowUpdate<'_, '_>,
        old: impl Iterator<Item = (LibraryId, (&'b Tag, &'b Block))> + Clone,
    ) {
        let code = &self.raid.code;
        for (library, (tag, block)) in old.clone().filter(|(at, _)| code.parity.contains(*at)) {
            (update.digest, update.parity[library.index() - code.data.len()]) =
                (tag.digest, *block);
            if update.old_parity != State::Lost {
                update.old_parity = tag.state;
            }
        }
        for (library, (tag, block)) in old.filter(|(at, _)| code.data.contains(*at)) {
            code.add(library, block, update.parity);
            update.digest =
                update.digest.wrapping_sub(self.view.tag_format(update.row()).share(library, tag));
        }
    }

    /// Adds the new blocks to each update. The disks wait for this, so their threads share it.
    fn cells<'c>(&self, mut updates: Vec<RowUpdate<'c, 'c>>) -> Cells<'c> {
        if updates.len() < SHARED_SUM_ROWS {
            return self.sum(updates);
        }
        let share = updates.len().div_ceil(self.view.current.len());
        let take = |library| (library, updates.drain(..share.min(updates.len())).collect());
        let shares = self.view.current.iter().map(take).collect();
        let mut cells = vec![Vec::new(); self.view.members.len()];
        for (_, share) in self.raid.drivers.each_with(shares, |_, updates| self.sum(updates)) {
            cells.iter_mut().zip(share).for_each(|(cells, share)| cells.extend(share));
        }
        cells
    }

    /// Checksums and parity are made in one pass, while a block is in the processor's cache.
    fn sum<'c>(&self, updates: Vec<RowUpdate<'c, 'c>>) -> Cells<'c> {
        let code = &self.raid.code;
        let mut cells = vec![Vec::new(); self.view.members.len()];
        for RowUpdate { changes, parity, mut digest, old_parity, allocated, method } in updates {
            let row = changes[0].row;
            let format = self.view.tag_format(changes[0].row);
            let mut has_data = old_parity == State::Written;
            let mut push = |library: LibraryId, tag: Tag, block| {
                let stays_lost = code.parity.contains(library)
                    && (old_parity, tag.state) == (State::Lost, State::Lost);
                let fresh = !allocated.contains(library) && !stays_lost;
                cells[library.index()].push(Cell { method, fresh, ..Cell::new(row, tag, block) });
            };
            for Change { library, content, .. } in changes {
                let (tag, block) = match *content {
                    Content::Data(block) => (format.tag(block), block),
                    Content::Blank => (Tag::BLANK, &ZERO_BLOCK),
                    Content::Lost => (Tag::LOST, &ZERO_BLOCK),
                };
                if tag.is_written() {
                    code.add(*library, block, parity);
                    has_data = true;
                }
                digest = digest.wrapping_add(format.share(*library, &tag));
                push(*library, tag, block);
            }
            for (library, block) in code.parity.iter().zip(&*parity) {
                push(library, parity_tag(format, block, digest, has_data), block);
            }
        }
        cells
    }
}
