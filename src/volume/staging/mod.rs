//! A tier on magnetic disk in front of a layout. `docs/internals/staging.md` says why it is safe.
//!
//! - A staged block is *dirty* until the discs have it, and then a *clean* copy.
//! - Only dirty blocks are journalled. Clean ones outlast a clean stop and nothing else, so they
//!   come and go without a sync.
//! - No cell that the journal refers to is overwritten.
//! - The layout below is changed only where a dirty block hides the change, by a trim, or by a
//!   write that a full disk keeps from being staged.
//! - Locks are taken in this order: `migrating`, `journal`, `table`. No robot is waited for under
//!   the last two.

mod copies;
mod disc_index;
mod error;
mod file;
mod journal;
mod lifecycle;
mod migrate;
mod mirror;
mod order;
mod read;
mod record;
mod registration;
mod repair;
mod salvage;
mod snapshots;
mod table;
mod upgrade;
mod write;

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

pub use disc_index::{DiscIndex, HomeSet};
use journal::Journal;
use mirror::Mirror;
pub use record::{CellId, Checkpoint, Checksum, RecordId, Staged, StagingRecord, TableChange};
pub use registration::{Directories, Registration, is_in_use};
pub use salvage::LOST_NOTE;
use table::Table;

use crate::array::Array;
use crate::base::{
    ArrayBlock, Block, Counter, Extent, Result, Row, Slot, VolumeBlock, Wait, bytes_in, runs,
};
use crate::volume::{
    BlockReader, Difference, Figure, Layout, LayoutAdmin, Section, SnapshotId, Snapshots, Space,
};

pub const MIN_STAGING_BYTES: u64 = 64 << 10;
pub const MAX_STAGING_BYTES: u64 = 512 << 30;

/// Which dirty blocks make way when staging is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evict {
    /// The batch of the block that was used longest ago.
    Lru,
    /// The batch with the most dirty blocks, and only when no clean copy is left to drop.
    Largest,
}

/// How much staging holds, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StagingShape {
    pub blocks: u64,
    /// One directory, or the two halves of a mirror.
    pub paths: Vec<PathBuf>,
}

/// How blocks leave for the layout below.
#[derive(Clone, Copy, Debug)]
pub struct StagingPolicy {
    pub evict: Evict,
    /// The blocks that migrate together: a disc set, or a bucket.
    pub batch_blocks: u64,
    /// The blocks that are never split between two commits: a stripe, or a bucket.
    pub whole_blocks: u64,
}

pub struct Staging {
    inner: Arc<dyn LayoutAdmin>,
    array: Arc<Array>,
    policy: StagingPolicy,
    /// What the settings ask for. The start gets there from whatever was in use before.
    wanted: Option<StagingShape>,
    mirror: Arc<Mirror>,
    /// Held while the layout below is changed. It holds what is left of the batch that is leaving.
    migrating: Mutex<Range<VolumeBlock>>,
    journal: Mutex<Journal>,
    table: Mutex<Table>,
    lifecycle: Mutex<lifecycle::Lifecycle>,
    /// The calls to `maintain` that are left until the files are looked at again.
    ticks_to_watch: Mutex<u64>,
    recalled_blocks: Counter,
    migrated_blocks: Counter,
}

impl BlockReader for Staging {
    fn blocks(&self) -> u64 {
        self.inner.blocks()
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        if self.is_superseded(wait)? {
            return self.inner.read(first, out, wait);
        }
        self.read_blocks(first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        if self.is_superseded(Wait::Yes)? {
            self.inner.extents(blocks)
        } else {
            self.describe(blocks)
        }
    }

    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        if self.is_superseded(Wait::Yes)? {
            return self.inner.changes(since, blocks);
        }
        self.describe_changes(since, blocks)
    }

    /// Damage under a dirty block costs nothing, and nor does any where the index has a hole.
    fn owners(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        let mut below = self.inner.owners(blocks)?;
        if self.is_superseded(Wait::Yes).unwrap_or(true) {
            return Ok(below);
        }
        let mut owners = Vec::new();
        let table = self.table.lock();
        if table.areas.blocks > 0 {
            below = runs::merged(
                below.into_iter().flat_map(|it| table.disc_index.within(it)).map(|it| it.0),
            );
        }
        for Range { mut start, end } in below {
            for hidden in table.dirty_within(start..end).map(|staged| staged.block).chain([end]) {
                owners.extend((start < hidden).then_some(start..hidden));
                start = hidden + 1;
            }
        }
        Ok(owners)
    }
}

impl Layout for Staging {
    fn commit(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.stage(blocks)
    }

    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.trim(blocks)
    }

    fn admit(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.inner.admit(blocks)
    }

    /// A commit never enters a drive. Migration does its own waiting.
    fn await_recording(&self) {}

    fn overwrites_in_place(&self) -> bool {
        self.inner.overwrites_in_place()
    }
}

impl LayoutAdmin for Staging {
    fn start(&self) -> Result<()> {
        let below = self.inner.start();
        self.begin().and(below)
    }

    /// Moves the block to the discs first, so that a fault there is met by the next read.
    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>> {
        self.move_out(block)?;
        self.inner.locate(block)
    }

    fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        self.inner.unused_rows(slot)
    }

    fn mark_lost(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.give_up(blocks)
    }

    fn salvage(&self) -> Result<Vec<String>> {
        Ok([self.inner.salvage()?, self.give_up_damage()?].concat())
    }

    fn space(&self) -> Option<Space> {
        self.inner.space()
    }

    fn maintain(&self) -> Result<bool> {
        self.watch_files()?;
        // Whoever holds the lock for long has raised the doubt, and will resolve it.
        let resolved =
            self.migrating.try_lock().map_or(Ok(()), |_held| self.resolve_while_migrating());
        let crowded = std::mem::take(&mut self.table.lock().crowded);
        let migrated = crowded && self.migrate_next()?;
        let worked = self.inner.maintain()?;
        resolved.map(|()| worked || migrated)
    }

    fn snapshots(&self) -> Option<&dyn Snapshots> {
        self.inner.snapshots().map(|_| self as _)
    }

    fn report(&self) -> Vec<Section> {
        let files: BTreeSet<_> = self.mirror.files().iter().map(|file| file.id()).collect();
        let copies = files.len() as u64;
        let table = self.table.lock();
        let dirty = bytes_in(table.dirty_blocks());
        let figures = [
            ("size", Figure::Bytes(bytes_in(self.wanted.as_ref().map_or(0, |shape| shape.blocks)))),
            ("copies", Figure::Count(copies)),
            ("staged_bytes", Figure::Bytes(bytes_in(table.blocks()))),
            ("unmigrated_bytes", Figure::Bytes(dirty)),
            ("unprotected_bytes", Figure::Bytes(if copies < 2 { dirty } else { 0 })),
            ("migrated_bytes", Figure::Bytes(bytes_in(self.migrated_blocks.get()))),
            ("recalled_bytes", Figure::Bytes(bytes_in(self.recalled_blocks.get()))),
            ("index_extents", Figure::Count(table.disc_index.index().extents())),
            ("index_bytes", Figure::Bytes(table.disc_index.index().bytes())),
        ];
        drop(table);
        let mut sections = self.inner.report();
        sections.push(Section::new("staging", figures));
        sections
    }

    fn close(&self) -> Result<()> {
        let closed = self.end();
        self.inner.close().and(closed)
    }
}
