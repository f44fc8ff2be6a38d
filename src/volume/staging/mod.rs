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
mod staged;
mod table;
mod upgrade;
mod write;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use copies::CopyKeeper;
pub use disc_index::{DiscIndex, HomeSet};
use lifecycle::Lifecycle;
use migrate::Migrator;
use read::StagingReader;
pub use record::{CellId, Checkpoint, Checksum, RecordId, Staged, StagingRecord, TableChange};
use registration::Registrar;
pub use registration::{ArrayPaths, Registration, is_in_use};
pub use salvage::LOST_NOTE;
pub use snapshots::StagedSnapshots;
use staged::StagedBlocks;

use crate::array::Array;
use crate::base::{
    ArrayBlock, Block, Extent, Result, Row, Slot, VolumeBlock, Wait, bytes_in, runs,
};
use crate::volume::{
    BlockReader, Difference, Figure, LayoutAdmin, SnapshotId, Snapshots, Space, StatusSection,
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

/// Its parts, each of which uses only those before it. It has no state of its own, and does what
/// takes several of them.
pub struct Staging {
    inner: Arc<dyn LayoutAdmin>,
    staged: Arc<StagedBlocks>,
    reader: StagingReader,
    copies: Arc<CopyKeeper>,
    migrator: Arc<Migrator>,
    lifecycle: Lifecycle,
    snapshots: StagedSnapshots,
}

impl Staging {
    /// Writes nothing. Returns none if no staging is wanted, and none is left from before.
    pub fn open(
        inner: Arc<dyn LayoutAdmin>,
        array: Arc<Array>,
        places: ArrayPaths,
        wanted: Option<StagingShape>,
        policy: StagingPolicy,
    ) -> Result<Option<Self>> {
        let registrar = Registrar::read(array.clone(), places)?;
        if wanted.is_none() && registrar.shape().is_none() {
            return Ok(None);
        }
        let staged = Arc::new(StagedBlocks::new(array, registrar, policy));
        let reader = StagingReader::new(inner.clone(), staged.clone(), policy.evict);
        let copies = Arc::new(CopyKeeper::new(staged.clone(), wanted));
        let migrator = Arc::new(Migrator::new(inner.clone(), staged.clone(), policy.whole_blocks));
        let lifecycle = Lifecycle::open(
            inner.clone(),
            policy,
            staged.clone(),
            copies.clone(),
            migrator.clone(),
        )?;
        let snapshots = StagedSnapshots::new(inner.clone(), staged.clone(), migrator.clone());
        Ok(Some(Self { inner, staged, reader, copies, migrator, lifecycle, snapshots }))
    }

    pub fn is_on(&self) -> bool {
        self.copies.wanted().is_some()
    }

    pub fn staged(&self) -> &StagedBlocks {
        &self.staged
    }

    pub fn copies(&self) -> &CopyKeeper {
        &self.copies
    }

    pub fn migrator(&self) -> &Migrator {
        &self.migrator
    }

    pub fn staged_snapshots(&self) -> &StagedSnapshots {
        &self.snapshots
    }

    pub fn lifecycle(&self) -> &Lifecycle {
        &self.lifecycle
    }
}

impl BlockReader for Staging {
    fn blocks(&self) -> u64 {
        self.inner.blocks()
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        if self.reader.is_superseded(wait)? {
            return self.inner.read(first, out, wait);
        }
        self.reader.read_blocks(first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        if self.reader.is_superseded(Wait::Yes)? {
            self.inner.extents(blocks)
        } else {
            self.reader.describe(blocks)
        }
    }

    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        if self.reader.is_superseded(Wait::Yes)? {
            return self.inner.changes(since, blocks);
        }
        self.reader.describe_changes(since, blocks)
    }

    /// Damage under a dirty block costs nothing, and nor does any where the index has a hole.
    fn owners(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        let mut below = self.inner.owners(blocks)?;
        if self.reader.is_superseded(Wait::Yes).unwrap_or(true) {
            return Ok(below);
        }
        let table = self.staged.table();
        if table.areas.blocks > 0 {
            below = runs::merged(
                below.into_iter().flat_map(|it| table.disc_index.within(it)).map(|it| it.0),
            );
        }
        let dirty = |blocks| runs::of(table.dirty_within(blocks).map(|staged| staged.block));
        Ok(below.iter().flat_map(|blocks| runs::without(blocks, &dirty(blocks.clone()))).collect())
    }
}

impl LayoutAdmin for Staging {
    fn start(&self) -> Result<()> {
        let below = self.inner.start();
        self.lifecycle.begin().and(below)
    }

    /// Moves the block to the discs first, so that a fault there is met by the next read.
    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>> {
        self.migrator.move_out(block)?;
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
        // Which of them only replace others cannot be told without the discs.
        let waiting = bytes_in(self.staged.table().dirty_blocks());
        let space = self.inner.space()?;
        Some(Space { free_bytes: space.free_bytes.saturating_sub(waiting), ..space })
    }

    fn maintain(&self) -> Result<bool> {
        self.copies.watch()?;
        let resolved = self.migrator.try_resolve_doubt();
        let crowded = std::mem::take(&mut self.staged.table().crowded);
        let migrated = (crowded || self.copies.is_orphaned()) && self.migrator.migrate_next()?;
        let worked = self.inner.maintain()?;
        resolved.map(|()| worked || migrated)
    }

    fn snapshots(&self) -> Option<&dyn Snapshots> {
        self.inner.snapshots().map(|_| &self.snapshots as _)
    }

    fn report(&self) -> Vec<StatusSection> {
        let copies = self.staged.mirror().copies();
        let table = self.staged.table();
        let dirty = bytes_in(table.dirty_blocks());
        let figures = [
            ("size", Figure::Bytes(bytes_in(self.copies.wanted().map_or(0, |shape| shape.blocks)))),
            ("copies", Figure::Count(copies)),
            ("staged_bytes", Figure::Bytes(bytes_in(table.blocks()))),
            ("unmigrated_bytes", Figure::Bytes(dirty)),
            ("unprotected_bytes", Figure::Bytes(if copies < 2 { dirty } else { 0 })),
            ("migrated_bytes", Figure::Bytes(bytes_in(self.migrator.migrated_blocks()))),
            ("recalled_bytes", Figure::Bytes(bytes_in(self.reader.recalled_blocks()))),
            ("index_extents", Figure::Count(table.disc_index.index().extents())),
            ("index_bytes", Figure::Bytes(table.disc_index.index().bytes())),
        ];
        drop(table);
        let mut sections = self.inner.report();
        sections.push(StatusSection::new("staging", figures));
        sections
    }

    fn close(&self) -> Result<()> {
        let closed = self.lifecycle.end();
        self.inner.close().and(closed)
    }
}
