//! Turning new data blocks into the cells to write, parity included.
//!
//! A whole row's parity comes from its new blocks alone. A partial row's comes from the old parity,
//! less the old blocks, plus the new. Those old blocks are checked first, so that damage is never
//! folded into parity.

use std::ops::Range;

use super::commit::Cells;
use super::member::Cell;
use super::mend::{Findings, Verdict};
use super::{OpenSet, Visit, columns};
use crate::array::parity::parity_tag;
use crate::array::rack::Halt;
use crate::disc::{Method, Tag};
use crate::model::address::{Block, LibraryId, Row, ZERO_BLOCK};
use crate::model::geometry::Medium;
use crate::model::libraries::Libraries;
use crate::volume::Obstacle;

/// Old blocks that are held at a time.
const READ_BLOCKS: usize = 256;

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
struct Draft<'a, 'c> {
    changes: &'c [Change<'a>],
    parity: &'c mut [Block],
    digest: u64,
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

impl Draft<'_, '_> {
    fn row(&self) -> Row {
        self.changes[0].row
    }

    fn changed(&self) -> Libraries {
        self.changes.iter().map(|change| change.library).collect()
    }
}

impl OpenSet {
    /// Changes blocks atomically, and returns once that is kept.
    pub fn write(&mut self, visit: &mut Visit<'_>, changes: &[Change<'_>]) -> Result<(), Halt> {
        visit.mount()?;
        let mut parity = Vec::new();
        let mut drafts = self.drafts(changes, &mut parity);
        self.choose_intents(&mut drafts);

        let (mut repairs, mut findings) = (Vec::new(), Findings::default());
        let data = self.rack.code.data.len();
        let mut partial: Vec<_> =
            drafts.iter_mut().filter(|draft| draft.changes.len() < data).collect();
        let widest = partial.iter().map(|draft| draft.changes.len()).max().unwrap_or(0);
        for drafts in partial.chunks_mut(READ_BLOCKS / (widest + 1)) {
            for draft in self.subtract_old(visit, drafts)? {
                self.subtract_solved(visit, draft, &mut repairs, &mut findings)?;
            }
        }

        let mut cells = self.cells(drafts);
        for Repair { row, library, tag, block } in &repairs {
            cells[library.index()].push(Cell::new(*row, *tag, block));
        }
        cells.iter_mut().for_each(|cells| cells.sort_by_key(|cell| cell.row));
        self.transact(&[], cells)?;
        self.report(&findings);
        Ok(())
    }

    /// Makes whole rows blank and then writes some of their blocks, atomically.
    pub fn renew(
        &mut self,
        visit: &mut Visit<'_>,
        wipes: &[Range<Row>],
        changes: &[Change<'_>],
    ) -> Result<(), Halt> {
        visit.mount()?;
        let mut parity = Vec::new();
        self.transact(wipes, self.cells(self.drafts(changes, &mut parity)))?;
        self.tidy_journal()
    }

    /// Writes rows that are blank on every disc, without reading and without the journal. Returns
    /// the discs that dropped out meanwhile, which the caller must report as having `missed` it.
    pub fn append(
        &mut self,
        visit: &mut Visit<'_>,
        changes: &[Change<'_>],
    ) -> Result<Libraries, Halt> {
        visit.mount()?;
        let mut parity = Vec::new();
        let mut cells = self.cells(self.drafts(changes, &mut parity));
        self.prepare_append(&mut cells)?;
        self.append_cells(&cells)
    }

    fn drafts<'a, 'c>(
        &self,
        changes: &'c [Change<'a>],
        parity: &'c mut Vec<Block>,
    ) -> Vec<Draft<'a, 'c>> {
        let rows = || changes.chunk_by(|a, b| a.row == b.row);
        let width = self.rack.code.parity.len();
        parity.resize(rows().count() * width, ZERO_BLOCK);
        let draft = |(changes, parity)| Draft {
            changes,
            parity,
            digest: 0,
            allocated: Libraries::NONE,
            method: Method::Redo,
        };
        rows().zip(parity.chunks_mut(width)).map(draft).collect()
    }

    /// A whole stripe has no old block to keep, so with every disc there to hold its share it need
    /// not pass through the journal.
    fn choose_intents(&self, drafts: &mut [Draft<'_, '_>]) {
        let geometry = &self.rack.geometry;
        let stripe = |draft: &Draft| draft.row().0 / geometry.unit_rows;
        for drafts in drafts.chunk_by_mut(|a, b| stripe(a) == stripe(b)) {
            let written = drafts
                .iter()
                .flat_map(|draft| draft.changes)
                .filter(|change| matches!(change.content, Content::Data(_)));
            if written.count() as u64 == geometry.stripe_blocks()
                && self.view.current == geometry.libraries()
                && geometry.medium == Medium::Rewritable
            {
                drafts.iter_mut().for_each(|draft| draft.method = Method::Intent);
            }
        }
    }

    /// Starts each draft from the old parity less the old blocks. Returns those for which one of
    /// these was damaged, doubtful or out of reach.
    fn subtract_old<'d, 'a, 'c>(
        &self,
        visit: &mut Visit<'_>,
        drafts: &'d mut [&mut Draft<'a, 'c>],
    ) -> Result<Vec<&'d mut Draft<'a, 'c>>, Halt> {
        let code = &self.rack.code;
        // The discs to read. With no parity in reach there is none to keep up.
        let sources = |draft: &Draft| match code.parity.filter(|at| self.usable(at, draft.row())) {
            Libraries::NONE => Libraries::NONE,
            parity => parity | draft.changed(),
        };
        let places: Vec<_> = drafts
            .iter()
            .flat_map(|draft| sources(draft).iter().map(|at| (at, draft.row())))
            .collect();
        let (mut tags, mut blocks) =
            (vec![Tag::UNKNOWN; places.len()], vec![ZERO_BLOCK; places.len()]);
        let mut wants =
            columns(self.view.attached(), places.iter().copied(), &mut tags, &mut blocks);
        wants.iter_mut().for_each(|(at, wants)| wants.retain(|want| self.usable(*at, want.row)));
        self.view.read_tags(visit, &mut wants)?;
        self.view.read_blocks(visit, &mut wants)?;

        let blank = places.iter().zip(&tags).filter(|(_, tag)| tag.is_blank());
        let mut blank: Vec<_> = blank.map(|((_, row), _)| *row).collect();
        blank.dedup();
        let believable =
            if blank.is_empty() { Vec::new() } else { self.view.survey_tags(visit, &blank)?.1 };

        let (mut at, mut hard) = (0, Vec::new());
        for draft in drafts {
            let sources = sources(draft);
            let (tags, blocks) = (&tags[at..at + sources.len()], &blocks[at..at + sources.len()]);
            at += sources.len();
            let digests = tags.get(draft.changes.len()..).unwrap_or_default();
            if tags.iter().all(Tag::is_known)
                && digests.windows(2).all(|pair| pair[0].digest == pair[1].digest)
                && blank.binary_search(&draft.row()).ok().is_none_or(|index| believable[index])
            {
                self.subtract(draft, sources.iter().zip(tags.iter().zip(blocks)));
                let written = sources.iter().zip(tags).filter(|(_, tag)| tag.is_written());
                draft.allocated = written.map(|(library, _)| library).collect();
            } else {
                hard.push(&mut **draft);
            }
        }
        Ok(hard)
    }

    /// Does the same from the whole row, made whole.
    fn subtract_solved(
        &mut self,
        visit: &mut Visit<'_>,
        draft: &mut Draft<'_, '_>,
        repairs: &mut Vec<Repair>,
        findings: &mut Findings,
    ) -> Result<(), Halt> {
        let (row, rack) = (draft.row(), self.rack.clone());
        let code = &rack.code;
        let sheet = self.solve(visit, row..row + 1)?;
        let (tags, blocks, verdict) = sheet.row(row);
        let lost_beside = verdict.lost - draft.changed();
        let only_away = verdict.obstacle == Some(Obstacle::DiscAway)
            && (lost_beside & self.view.attached()).is_empty();
        if !lost_beside.is_empty() && only_away && self.subtract_tags(visit, draft)? {
            // Their catch-up then comes by this row, and puts its parity right.
            lost_beside.iter().for_each(|library| _ = self.owe(library, &(row..row + 1)));
            return Ok(());
        }
        // New parity would be the end of those blocks.
        self.may_give_up(row, Verdict { lost: lost_beside, ..verdict })?;
        let old = |at: LibraryId| (at, (&tags[at.index()], &blocks[at.index()]));
        self.subtract(draft, (draft.changed() | code.parity).iter().map(old));

        let beside = code.data - draft.changed();
        for library in ((verdict.damaged | verdict.lost) & beside).iter() {
            repairs.push(Repair {
                row,
                library,
                tag: tags[library.index()],
                block: blocks[library.index()],
            });
        }
        findings.note(
            row,
            (verdict.damaged - verdict.lost) - draft.changed(),
            verdict.lost & beside,
        );
        Ok(())
    }

    /// For a row whose parity cannot be worked out while a disc is away: keeps only its digest
    /// right, if the tags allow. That later vouches for the returning disc's block.
    fn subtract_tags(&self, visit: &Visit<'_>, draft: &mut Draft<'_, '_>) -> Result<bool, Halt> {
        let (code, (tags, _)) = (&self.rack.code, self.view.survey_tags(visit, &[draft.row()])?);
        let parity = code.parity.iter().map(|at| tags[at.index()]).find(Tag::is_written);
        let parity =
            parity.filter(|_| draft.changed().iter().all(|at| tags[at.index()].is_known()));
        let replaced = code.digest(self.view.tag_format(draft.row()), &tags, draft.changed());
        Ok(parity.map(|tag| draft.digest = tag.digest.wrapping_sub(replaced)).is_some())
    }

    fn subtract<'b>(
        &self,
        draft: &mut Draft<'_, '_>,
        old: impl Iterator<Item = (LibraryId, (&'b Tag, &'b Block))> + Clone,
    ) {
        let code = &self.rack.code;
        for (library, (tag, block)) in old.clone().filter(|(at, _)| code.parity.contains(*at)) {
            (draft.digest, draft.parity[library.index() - code.data.len()]) = (tag.digest, *block);
        }
        for (library, (tag, block)) in old.filter(|(at, _)| code.data.contains(*at)) {
            code.add(library, block, draft.parity);
            draft.digest =
                draft.digest.wrapping_sub(self.view.tag_format(draft.row()).share(library, tag));
        }
    }

    /// Adds the new blocks to each draft. Checksums and parity are made in one pass, while a block
    /// is in the processor's cache.
    fn cells<'c>(&self, drafts: Vec<Draft<'c, 'c>>) -> Cells<'c> {
        let code = &self.rack.code;
        let mut cells = vec![Vec::new(); self.view.members.len()];
        for Draft { changes, parity, mut digest, allocated, method } in drafts {
            let (row, format) = (changes[0].row, self.view.tag_format(changes[0].row));
            let mut push = |library: LibraryId, tag, block| {
                let fresh = !allocated.contains(library);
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
                }
                digest = digest.wrapping_add(format.share(*library, &tag));
                push(*library, tag, block);
            }
            for (library, block) in code.parity.iter().zip(&*parity) {
                push(library, parity_tag(format, block, digest), block);
            }
        }
        cells
    }
}
