//! Turning new data blocks into the cells to write, parity included.
//!
//! A whole row's parity comes from its new blocks alone. A partial row starts from what is left of
//! its old parity without the blocks that are replaced.

use super::commit::Cells;
use super::member::Cell;
use super::{SetAccess, View};
use crate::array::parity::parity_tag;
use crate::array::set_error::SetError;
use crate::base::{ArrayBlock, Block, Geometry, Libraries, LibraryId, Medium, Row, ZERO_BLOCK};
use crate::hardware::disc::{Method, Tag, TagState};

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

impl<'a> Change<'a> {
    pub fn in_row_order(
        geometry: Geometry,
        blocks: impl Iterator<Item = (ArrayBlock, Content<'a>)>,
    ) -> Vec<Self> {
        let change = |(at, content)| {
            let place = geometry.place(at);
            Self { row: place.row, library: place.library, content }
        };
        let mut changes: Vec<_> = blocks.map(change).collect();
        changes.sort_by_key(|change| (change.row, change.library));
        changes
    }
}

/// A row's changes, and what is left of its parity without the blocks that they replace.
pub struct RowUpdate<'a, 'c> {
    changes: &'c [Change<'a>],
    parity: &'c mut [Block],
    digest: u64,
    /// Unless this is `Written`, no data block of the row was.
    old_parity: TagState,
    /// The discs that are known to have space for this row.
    allocated: Libraries,
    method: Method,
}

impl RowUpdate<'_, '_> {
    pub fn row(&self) -> Row {
        self.changes[0].row
    }

    pub fn changed(&self) -> Libraries {
        self.changes.iter().map(|change| change.library).collect()
    }

    /// For a row whose parity cannot be worked out while a disc is away: keeps only its digest
    /// right, if the tags allow. That later vouches for the returning disc's block.
    pub fn subtract_tags(&mut self, view: &View, access: &SetAccess<'_>) -> Result<bool, SetError> {
        let (code, (tags, _)) = (&view.code, view.read_row_tags(access, &[self.row()])?);
        let parity = code.parity.iter().map(|at| tags[at.index()]).find(Tag::is_written);
        let parity = parity.filter(|_| self.changed().iter().all(|at| tags[at.index()].is_known()));
        let replaced = code.digest(view.tag_format(self.row()), &tags, self.changed());
        self.old_parity = TagState::Written;
        Ok(parity.map(|tag| self.digest = tag.digest.wrapping_sub(replaced)).is_some())
    }

    pub fn subtract<'b>(
        &mut self,
        view: &View,
        old: impl Iterator<Item = (LibraryId, (&'b Tag, &'b Block))> + Clone,
    ) {
        let code = &view.code;
        for (library, (tag, block)) in old.clone().filter(|(at, _)| code.parity.contains(*at)) {
            (self.digest, self.parity[code.parity.rank(library)]) = (tag.digest, *block);
            if self.old_parity != TagState::Lost {
                self.old_parity = tag.state;
            }
        }
        for (library, (tag, block)) in old.filter(|(at, _)| code.data.contains(*at)) {
            code.add(library, block, self.parity);
            self.digest = self.digest.wrapping_sub(view.tag_format(self.row()).share(library, tag));
        }
    }

    /// These discs have space for the row already.
    pub fn note_allocated(&mut self, libraries: Libraries) {
        self.allocated = libraries;
    }
}

/// The changes of one transaction, row by row. Each row starts as if it were blank.
pub struct Plan<'v, 'c> {
    view: &'v View,
    updates: Vec<RowUpdate<'c, 'c>>,
}

impl<'v, 'c> Plan<'v, 'c> {
    /// The rows' parity goes in `parity`.
    pub fn new(view: &'v View, changes: &'c [Change<'c>], parity: &'c mut Vec<Block>) -> Self {
        let rows = || changes.chunk_by(|a, b| a.row == b.row);
        let width = view.code.parity.len();
        parity.clear();
        parity.resize(rows().count() * width, ZERO_BLOCK);
        let update = |(changes, parity)| RowUpdate {
            changes,
            parity,
            digest: 0,
            old_parity: TagState::Blank,
            allocated: Libraries::NONE,
            method: Method::Redo,
        };
        Self { view, updates: rows().zip(parity.chunks_mut(width)).map(update).collect() }
    }

    /// The rows in which some data block stays as it is.
    pub fn partial_rows(&mut self) -> Vec<&mut RowUpdate<'c, 'c>> {
        let data = self.view.code.data.len();
        self.updates.iter_mut().filter(|update| update.changes.len() < data).collect()
    }

    /// A whole stripe has no old block to keep, so with every disc there to hold its share it need
    /// not pass through the journal.
    pub fn choose_intents(&mut self) {
        let geometry = &self.view.geometry;
        let stripe = |update: &RowUpdate| update.row().0 / geometry.unit_rows;
        for updates in self.updates.chunk_by_mut(|a, b| stripe(a) == stripe(b)) {
            let written = updates
                .iter()
                .flat_map(|update| update.changes)
                .filter(|change| matches!(change.content, Content::Data(_)));
            if written.count() as u64 == geometry.stripe_blocks()
                && self.view.current == geometry.libraries()
                && geometry.medium == Medium::Rewritable
                // A block that is recorded wrong has lost its old content, and a cut may come
                // before it is recorded again.
                && !self.view.modes().verify
            {
                updates.iter_mut().for_each(|update| update.method = Method::Intent);
            }
        }
    }

    /// Adds the new blocks to each update. The disks wait for this, so their threads share it.
    pub fn cells(mut self) -> Cells<'c> {
        let mut updates = std::mem::take(&mut self.updates);
        if updates.len() < SHARED_SUM_ROWS {
            return self.sum(updates);
        }
        let share = updates.len().div_ceil(self.view.current.len());
        let take = |library| (library, updates.drain(..share.min(updates.len())).collect());
        let shares = self.view.current.iter().map(take).collect();
        let mut cells = vec![Vec::new(); self.view.members.len()];
        for (_, share) in
            self.view.membership.drivers().each_with(shares, |_, updates| self.sum(updates))
        {
            cells.iter_mut().zip(share).for_each(|(cells, share)| cells.extend(share));
        }
        cells
    }

    /// Checksums and parity are made in one pass, while a block is in the processor's cache.
    fn sum(&self, updates: Vec<RowUpdate<'c, 'c>>) -> Cells<'c> {
        let code = &self.view.code;
        let mut cells = vec![Vec::new(); self.view.members.len()];
        for RowUpdate { changes, parity, mut digest, old_parity, allocated, method } in updates {
            let row = changes[0].row;
            let format = self.view.tag_format(changes[0].row);
            let mut has_data = old_parity == TagState::Written;
            let mut push = |library: LibraryId, tag: Tag, block| {
                let stays_lost = code.parity.contains(library)
                    && (old_parity, tag.state) == (TagState::Lost, TagState::Lost);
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
