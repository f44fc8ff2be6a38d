//! Moving dirty blocks to the discs, and the lock under which the layout below is changed.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::disc_index::{DiscIndex, HomeSet};
use super::error::StagingError;
use super::mirror::Found;
use super::record::{Staged, TableChange};
use super::staged::StagedBlocks;
use crate::base::index::Index;
use crate::base::{Counter, Error, Progress, Result, VolumeBlock, ZERO_BLOCK, runs};
use crate::store::Source;
use crate::volume::LayoutAdmin;

/// One step takes so many blocks, and then the rest of their stripe or bucket.
const STEP_BLOCKS: usize = 2048;

pub struct Migrator {
    inner: Arc<dyn LayoutAdmin>,
    staged: Arc<StagedBlocks>,
    /// The blocks that are never split between two commits.
    whole_blocks: u64,
    /// Held while the layout below is changed. It holds what is left of the batch that is leaving.
    migrating: Mutex<Range<VolumeBlock>>,
    migrated_blocks: Counter,
}

impl Migrator {
    pub(super) fn new(
        inner: Arc<dyn LayoutAdmin>,
        staged: Arc<StagedBlocks>,
        whole_blocks: u64,
    ) -> Self {
        let (migrating, migrated_blocks) = Default::default();
        Self { inner, staged, whole_blocks, migrating, migrated_blocks }
    }

    /// Takes `migrating`, for another change to the layout below.
    pub(super) fn lock(&self) -> MutexGuard<'_, Range<VolumeBlock>> {
        self.migrating.lock()
    }

    pub(super) fn migrated_blocks(&self) -> u64 {
        self.migrated_blocks.get()
    }

    /// Migrates part of the batch that is leaving, or of the next. Says whether any was dirty.
    pub fn migrate_next(&self) -> Result<bool> {
        let mut leaving = self.migrating.lock();
        let mut table = self.staged.table();
        if table.dirty_within(leaving.clone()).next().is_none() {
            let Some(batch) = table.next_batch() else { return Ok(false) };
            *leaving = batch;
        }
        drop(table);
        let batch = leaving.clone();
        let stepped = self.step(&mut leaving);
        let mut table = self.staged.table();
        table.note_migration(batch.start, stepped.is_ok());
        if stepped.is_err() {
            // Other batches get their turn, which a set that is offline would otherwise keep.
            let stuck: Vec<_> = table.dirty_within(std::mem::take(&mut *leaving)).collect();
            let tried: Vec<_> = table.dirty_within(batch).take(STEP_BLOCKS).collect();
            tried.iter().chain(&stuck).for_each(|staged| table.protect(staged.block));
        }
        stepped.map(|_| true)
    }

    /// Migrates all that was dirty at the call and drops the copies. It goes on past what cannot
    /// move.
    pub fn migrate_all(&self, progress: Progress<'_>) -> Result<u64> {
        let moved = self.drain(progress)?;
        self.staged.drop_clean(Index::ALL)?;
        self.staged.journal().note_if_clean()?;
        Ok(moved)
    }

    /// Migrates all that was dirty at the call, in the drive's order, and counts it.
    pub(super) fn drain(&self, progress: Progress<'_>) -> Result<u64> {
        let total = self.staged.table().dirty_blocks();
        let mut rest = Index::ALL;
        let mut moved = 0;
        let mut outcome = Ok(());
        loop {
            let Some(first) = self.staged.table().dirty_within(rest.clone()).next() else {
                return outcome.map(|()| moved);
            };
            progress.reach(moved as f64 / total.max(1) as f64)?;
            rest.start = first.block;
            let _migrating = self.migrating.lock();
            match self.step(&mut rest) {
                Ok(count) => moved += count,
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
    }

    /// Leaves a block on the discs alone.
    pub(super) fn move_out(&self, block: VolumeBlock) -> Result<()> {
        let Some((_, dirty)) = self.staged.table().within(block..block + 1).next() else {
            return Ok(());
        };
        if dirty {
            let whole = self.whole_blocks;
            let start = VolumeBlock(block.0 / whole * whole);
            let _migrating = self.migrating.lock();
            self.step(&mut (start..start + whole))?;
        }
        self.staged.table().drop_clean(block..block + 1);
        Ok(())
    }

    /// Migrates the first dirty blocks of `rest` and counts them. It moves `rest` past them even if
    /// that fails. The caller holds `migrating`.
    fn step(&self, rest: &mut Range<VolumeBlock>) -> Result<u64> {
        self.resolve_while_migrating().inspect_err(|_| rest.start = rest.end)?;
        let table = self.staged.table();
        let last = table.dirty_within(rest.clone()).take(STEP_BLOCKS).last();
        let whole = |last: Staged| (last.block.0 + 1).next_multiple_of(self.whole_blocks);
        let end = last.map_or(rest.end, |last| VolumeBlock(whole(last)).min(rest.end));
        let staged: Vec<_> = table.dirty_within(rest.start..end).collect();
        drop(table);
        rest.start = end;

        let mut data = vec![ZERO_BLOCK; staged.len()];
        let found = self.staged.mirror().read(&staged, &mut data, Source::Any)?;
        // A block that was written again meanwhile stays dirty, and its old cell may hold anything.
        let is_current = |at: &usize| self.staged.table().holds(&staged[*at]).is_some();
        let (intact, damaged): (Vec<_>, Vec<_>) =
            (0..staged.len()).filter(is_current).partition(|at| found[*at] != Found::Nowhere);
        if !intact.is_empty() {
            let blocks: Vec<_> = intact.iter().map(|at| (staged[*at].block, &data[*at])).collect();
            // What cannot be recorded would be written to the discs again at every try.
            self.staged.journal().prepare_to_empty(0)?;
            self.inner.commit(&blocks)?;
            self.inner.await_recording();
            self.migrated_blocks.add(blocks.len() as u64);
            self.mark_migrated(intact.iter().map(|at| staged[*at]).collect())?;
        }
        match damaged.first() {
            Some(at) => Err(StagingError::Damaged(staged[*at].block.offset()).into()),
            None => Ok(intact.len() as u64),
        }
    }

    fn mark_migrated(&self, mut staged: Vec<Staged>) -> Result<()> {
        let mut disc_index = Vec::new();
        runs::of(staged.iter().map(|at| at.block)).into_iter().for_each(|run| {
            self.find_homes(run, &mut disc_index);
        });
        let mut journal = self.staged.journal();
        let table = self.staged.table();
        staged.retain(|staged| table.holds(staged).is_some());
        drop(table);
        let mut migrated = Vec::new();
        for same in staged.chunk_by(|a, b| a.block + 1 == b.block) {
            let run = same[0].block..same[0].block + same.len() as u64;
            let first = disc_index.partition_point(|(blocks, _)| blocks.end <= run.start);
            let parts = disc_index[first..].iter();
            migrated.extend(parts.map_while(|(at, home)| Some((runs::overlap(at, &run)?, *home))));
        }
        journal.record(TableChange::Migrated(migrated))?;
        journal.note_if_clean()
    }

    /// Cuts blocks that were committed together where they pass from one set to the next.
    fn find_homes(
        &self,
        blocks: Range<VolumeBlock>,
        disc_index: &mut Vec<(Range<VolumeBlock>, HomeSet)>,
    ) {
        let home =
            |block| Some(self.staged.array().geometry().slot_of(self.inner.locate(block).ok()??));
        let first = home(blocks.start);
        let length = blocks.end - blocks.start;
        if length == 1 || first == home(blocks.start + (length - 1)) {
            disc_index.push((blocks, first));
        } else {
            self.find_homes(blocks.start..blocks.start + length / 2, disc_index);
            self.find_homes(blocks.start + length / 2..blocks.end, disc_index);
        }
    }

    /// Finds out whether a rollback or a receive has superseded what is staged. See `snapshots.rs`.
    pub(super) fn resolve_doubt(&self) -> Result<()> {
        if self.staged.table().doubt.is_none() {
            return Ok(());
        }
        let _migrating = self.migrating.lock();
        self.resolve_while_migrating()
    }

    /// The same for a caller that holds `migrating`.
    pub(super) fn resolve_while_migrating(&self) -> Result<()> {
        let Some(era) = self.staged.table().doubt else { return Ok(()) };
        if self.inner.snapshots().ok_or(Error::NoSnapshots)?.settle()? == era {
            return self.staged.journal().record(TableChange::Doubt(None));
        }
        let disc_index = DiscIndex::survey(&*self.inner);
        let mut journal = self.staged.journal();
        let cells: Vec<_> = self.staged.table().within(Index::ALL).map(|(it, _)| it.cell).collect();
        journal.record(TableChange::Superseded)?;
        self.staged.table().disc_index = disc_index;
        journal.punch(&cells)?;
        journal.note_if_clean()
    }

    /// The same, unless `migrating` is held. Whoever holds it for long has raised the doubt, and
    /// will resolve it.
    pub(super) fn try_resolve_doubt(&self) -> Result<()> {
        self.migrating.try_lock().map_or(Ok(()), |_held| self.resolve_while_migrating())
    }
}
