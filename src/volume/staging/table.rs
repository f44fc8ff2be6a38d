//! What is staged, in memory. It does no I/O.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;

use super::disc_index::DiscIndex;
use super::file::{FileAreas, ReservedRoom};
use super::order::{BatchCounts, EvictionOrder, Rank};
use super::record::{CellId, Checkpoint, Checksum, RecordId, Staged, TableChange};
use super::{Evict, StagingPolicy};
use crate::base::index::Index;
use crate::base::{VolumeBlock, runs};
use crate::store::Format;
use crate::volume::Era;

#[derive(Clone, Copy)]
struct TableEntry {
    cell: CellId,
    checksum: Checksum,
    serial: u64,
    rank: Rank,
    dirty: bool,
}

pub struct Table {
    pub areas: FileAreas,
    policy: StagingPolicy,
    entries: BTreeMap<VolumeBlock, TableEntry>,
    order: EvictionOrder,
    batch_counts: BatchCounts,
    last_serial: u64,
    /// How many entries have a checksum of format 1.
    unconverted: u64,
    /// Cells from here on are free, and so are those in `freed`.
    unused: CellId,
    freed: BinaryHeap<Reverse<CellId>>,
    pub disc_index: DiscIndex,
    /// The era that all this belongs to, while the layout below may have left it.
    pub doubt: Option<Era>,
    /// The reads of the discs that are under way, and that no change has overtaken.
    pub recalls: Vec<(u64, Range<VolumeBlock>)>,
    pub changing_below: Range<VolumeBlock>,
    /// Whether a recall has had to pass over a dirty block that should have gone first.
    pub crowded: bool,
}

impl TableEntry {
    fn staged(&self, block: VolumeBlock) -> Staged {
        Staged { block, cell: self.cell, checksum: self.checksum, serial: self.serial }
    }
}

impl Table {
    pub fn new(areas: FileAreas, policy: StagingPolicy, disc_index: DiscIndex) -> Self {
        Self {
            areas,
            policy,
            entries: BTreeMap::new(),
            order: EvictionOrder::default(),
            batch_counts: BatchCounts::default(),
            last_serial: 0,
            unconverted: 0,
            unused: CellId(0),
            freed: BinaryHeap::new(),
            disc_index,
            doubt: None,
            recalls: Vec::new(),
            changing_below: Range::default(),
            crowded: false,
        }
    }

    /// The table that a file describes, unless that is impossible on a drive of `blocks`.
    pub fn replay(
        (areas, policy, blocks): (FileAreas, StagingPolicy, u64),
        checkpoint: Checkpoint,
        changes: &[TableChange],
    ) -> Option<Self> {
        let fits =
            |staged: &Staged| staged.block.0 < blocks && u64::from(staged.cell.0) < areas.cells;
        let mut table = Self::new(areas, policy, checkpoint.disc_index);
        table.doubt = checkpoint.doubt;
        for (staged, dirty) in checkpoint.blocks {
            fits(&staged).then(|| table.put(staged, dirty, false))?;
        }
        for change in changes {
            match change {
                TableChange::Staged(all) => all.iter().all(fits).then(|| table.apply(change))?,
                _ => table.apply(change),
            }
        }
        if !changes.is_empty() {
            table.drop_clean(Index::ALL);
        }
        let mut cells: Vec<_> = table.entries.values().map(|entry| entry.cell).collect();
        cells.sort_unstable();
        table.unused = cells.last().map_or(CellId(0), |last| CellId(last.0 + 1));
        let all = (0..table.unused.0).map(CellId);
        table.freed = all.filter(|cell| cells.binary_search(cell).is_err()).map(Reverse).collect();
        (cells.is_sorted_by(|a, b| a < b) && table.blocks() <= areas.blocks).then_some(table)
    }

    pub fn checkpoint(&mut self, sequence: RecordId, nonce: u64, with_clean: bool) -> Checkpoint {
        self.disc_index.shrink_to(self.areas.index_bytes());
        let mut kept: Vec<_> =
            self.entries.iter().filter(|(_, entry)| entry.dirty || with_clean).collect();
        kept.sort_unstable_by_key(|(_, entry)| entry.rank);
        let blocks = kept.iter().map(|(at, entry)| (entry.staged(**at), entry.dirty)).collect();
        Checkpoint {
            sequence,
            nonce,
            blocks,
            disc_index: self.disc_index.clone(),
            doubt: self.doubt,
        }
    }

    pub fn blocks(&self) -> u64 {
        self.entries.len() as u64
    }

    pub fn unconverted_blocks(&self) -> u64 {
        self.unconverted
    }

    pub fn dirty_blocks(&self) -> u64 {
        self.order.dirty_blocks()
    }

    /// What is staged among `blocks`, each with whether it is dirty.
    pub fn within(&self, blocks: Range<VolumeBlock>) -> impl Iterator<Item = (Staged, bool)> {
        let entries = self.entries.range(blocks.start..blocks.end.max(blocks.start));
        entries.map(|(at, entry)| (entry.staged(*at), entry.dirty))
    }

    pub fn dirty_within(&self, blocks: Range<VolumeBlock>) -> impl Iterator<Item = Staged> {
        self.within(blocks).filter_map(|(staged, dirty)| dirty.then_some(staged))
    }

    /// Whether any of `blocks` is dirty, or may be on the discs.
    pub fn may_exist(&self, blocks: Range<VolumeBlock>) -> bool {
        self.disc_index.within(blocks.clone()).next().is_some()
            || self.dirty_within(blocks).next().is_some()
    }

    /// The disk space that emptying staging takes, after `more` blocks have become dirty.
    pub fn needs(&self, more: u64) -> ReservedRoom {
        let dirty_blocks = (self.dirty_blocks() + more).min(self.areas.cells);
        ReservedRoom::to_empty(dirty_blocks, self.disc_index.index().bytes())
    }

    /// Whether a block is dirty, if it has not been staged again since the table gave `staged`.
    pub fn holds(&self, staged: &Staged) -> Option<bool> {
        let entry = self.entries.get(&staged.block)?;
        (entry.serial == staged.serial).then_some(entry.dirty)
    }

    /// Does what the journal has recorded.
    pub fn apply(&mut self, change: &TableChange) {
        match change {
            TableChange::Staged(all) => {
                for staged in all {
                    let protected = self.entries.get(&staged.block).is_some_and(|entry| {
                        entry.rank.is_protected() || !self.order.is_recent(staged.block)
                    });
                    self.put(*staged, true, protected);
                    self.recalls.retain(|(_, blocks)| !blocks.contains(&staged.block));
                }
            }
            TableChange::Migrated(all) => {
                for (blocks, home) in all {
                    for staged in self.dirty_within(blocks.clone()).collect::<Vec<_>>() {
                        self.update(staged.block, |entry, _| entry.dirty = false);
                    }
                    self.disc_index.note(blocks.clone(), *home);
                }
            }
            TableChange::Trimmed(blocks) => {
                let trimmed: Vec<_> = self.within(blocks.clone()).collect();
                trimmed.iter().for_each(|(staged, _)| _ = self.remove(staged.block));
                self.disc_index.remove(blocks.clone());
            }
            TableChange::Doubt(era) => self.doubt = *era,
            TableChange::Superseded => {
                self.apply(&TableChange::Trimmed(Index::ALL));
                self.disc_index.note(Index::ALL, None);
                self.recalls.clear();
                self.doubt = None;
            }
        }
    }

    /// Stages a block in a cell that was allocated for it.
    pub fn put(
        &mut self,
        Staged { block, cell, checksum, .. }: Staged,
        dirty: bool,
        protected: bool,
    ) {
        self.remove(block);
        self.last_serial += 1;
        self.unconverted += u64::from(checksum.format() == Format::V1);
        let entry = TableEntry {
            cell,
            checksum,
            serial: self.last_serial,
            rank: self.order.next_rank(protected),
            dirty,
        };
        self.entries.insert(block, entry);
        self.order.note_use(block);
        self.order.insert(entry.rank, block, dirty);
        if dirty {
            self.batch_counts.add(block.0 / self.policy.batch_blocks, 1);
        }
        self.limit_protection();
    }

    /// Says whether the block was staged.
    pub fn remove(&mut self, block: VolumeBlock) -> bool {
        let Some(entry) = self.entries.remove(&block) else { return false };
        self.order.remove(entry.rank, entry.dirty);
        if entry.dirty {
            self.batch_counts.add(block.0 / self.policy.batch_blocks, -1);
        }
        self.unconverted -= u64::from(entry.checksum.format() == Format::V1);
        self.release(entry.cell);
        true
    }

    /// Returns the cells that are freed.
    pub fn drop_clean(&mut self, blocks: Range<VolumeBlock>) -> Vec<CellId> {
        let clean: Vec<_> = self.within(blocks).filter(|(_, dirty)| !dirty).collect();
        clean.iter().for_each(|(staged, _)| _ = self.remove(staged.block));
        clean.iter().map(|(staged, _)| staged.cell).collect()
    }

    /// Counts another use of a staged block.
    pub fn touch(&mut self, block: VolumeBlock) {
        if self.order.note_use(block) {
            self.protect(block);
        }
    }

    /// Makes a block the last to go.
    pub fn protect(&mut self, block: VolumeBlock) {
        self.update(block, |entry, order| entry.rank = order.next_rank(true));
        self.limit_protection();
    }

    fn limit_protection(&mut self) {
        if let Some(block) = self.order.overprotected(self.areas.blocks) {
            self.update(block, |entry, order| entry.rank = order.next_rank(false));
        }
    }

    /// Changes a block's rank, or makes it clean.
    fn update(
        &mut self,
        block: VolumeBlock,
        change: impl FnOnce(&mut TableEntry, &mut EvictionOrder),
    ) {
        let Some(entry) = self.entries.get_mut(&block) else { return };
        let was_dirty = entry.dirty;
        self.order.remove(entry.rank, was_dirty);
        change(entry, &mut self.order);
        self.order.insert(entry.rank, block, entry.dirty);
        if was_dirty && !entry.dirty {
            self.batch_counts.add(block.0 / self.policy.batch_blocks, -1);
        }
    }

    /// The lowest free cell, so that a run of blocks gets a run of cells.
    pub fn allocate(&mut self) -> CellId {
        self.freed.pop().map(|Reverse(cell)| cell).unwrap_or_else(|| {
            let next = CellId(self.unused.0 + 1);
            std::mem::replace(&mut self.unused, next)
        })
    }

    pub fn release(&mut self, cell: CellId) {
        self.freed.push(Reverse(cell));
    }

    /// Whether a dirty block is next in line to make way.
    pub fn dirty_is_due(&self) -> bool {
        match (self.order.first_clean(), self.order.first_dirty()) {
            (Some(clean), Some(dirty)) => self.policy.evict == Evict::Lru && dirty < clean,
            (clean, dirty) => clean.is_none() && dirty.is_some(),
        }
    }

    /// Makes room for one block beyond `promised` others by dropping a clean one, and says whether
    /// there is room. `in_turn` forbids passing over a dirty block that is due.
    pub fn make_room(&mut self, promised: u64, in_turn: bool) -> bool {
        if self.blocks() + promised < self.areas.blocks {
            return true;
        }
        let victim = self.order.first_clean().filter(|_| !(in_turn && self.dirty_is_due()));
        victim.is_some_and(|(_, block)| self.remove(block))
    }

    /// The batch that should migrate next.
    pub fn next_batch(&mut self) -> Option<Range<VolumeBlock>> {
        let size = self.policy.batch_blocks;
        let batch = match self.policy.evict {
            Evict::Lru => self.order.first_dirty()?.1.0 / size,
            Evict::Largest => self.batch_counts.largest()?,
        };
        Some(VolumeBlock(batch * size)..VolumeBlock((batch + 1) * size))
    }

    /// How many batches have dirty blocks.
    pub fn batches(&self) -> usize {
        self.batch_counts.batches()
    }

    /// Notes whether the batch of `block` could migrate.
    pub fn note_migration(&mut self, block: VolumeBlock, worked: bool) {
        self.batch_counts.note_migration(block.0 / self.policy.batch_blocks, worked);
    }

    /// Keeps the recalls of `blocks` that are under way from staging what they read.
    pub fn overtake_recalls(&mut self, blocks: &Range<VolumeBlock>) {
        self.recalls.retain(|(_, recalled)| runs::overlap(recalled, blocks).is_none());
    }
}
