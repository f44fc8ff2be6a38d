//! Moving dirty blocks to the discs.

use std::ops::Range;

use super::Staging;
use super::disc_index::HomeSet;
use super::error::StagingError;
use super::mirror::Found;
use super::record::{Staged, TableChange};
use crate::base::index::Index;
use crate::base::{Progress, Result, VolumeBlock, ZERO_BLOCK, runs};
use crate::store::Source;

/// One step takes so many blocks, and then the rest of their stripe or bucket.
const STEP_BLOCKS: usize = 2048;

impl Staging {
    /// Migrates part of the batch that is leaving, or of the next. Says whether any was dirty.
    pub fn migrate_next(&self) -> Result<bool> {
        let mut leaving = self.migrating.lock();
        let mut table = self.table.lock();
        if table.dirty_within(leaving.clone()).next().is_none() {
            let Some(batch) = table.next_batch() else { return Ok(false) };
            *leaving = batch;
        }
        drop(table);
        let batch = leaving.clone();
        let stepped = self.step(&mut leaving);
        let mut table = self.table.lock();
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
        self.drop_clean(Index::ALL)?;
        self.journal.lock().note_if_clean(&self.table)?;
        Ok(moved)
    }

    /// Migrates all that was dirty at the call, in the drive's order, and counts it.
    pub(super) fn drain(&self, progress: Progress<'_>) -> Result<u64> {
        let total = self.table.lock().dirty_blocks();
        let mut rest = Index::ALL;
        let mut moved = 0;
        let mut outcome = Ok(());
        loop {
            let Some(first) = self.table.lock().dirty_within(rest.clone()).next() else {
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
        let Some((_, dirty)) = self.table.lock().within(block..block + 1).next() else {
            return Ok(());
        };
        if dirty {
            let whole = self.policy.whole_blocks;
            let start = VolumeBlock(block.0 / whole * whole);
            let _migrating = self.migrating.lock();
            self.step(&mut (start..start + whole))?;
        }
        self.table.lock().drop_clean(block..block + 1);
        Ok(())
    }

    /// Migrates the first dirty blocks of `rest` and counts them. It moves `rest` past them even if
    /// that fails. The caller holds `migrating`.
    fn step(&self, rest: &mut Range<VolumeBlock>) -> Result<u64> {
        self.resolve_while_migrating().inspect_err(|_| rest.start = rest.end)?;
        let table = self.table.lock();
        let last = table.dirty_within(rest.clone()).take(STEP_BLOCKS).last();
        let whole = |last: Staged| (last.block.0 + 1).next_multiple_of(self.policy.whole_blocks);
        let end = last.map_or(rest.end, |last| VolumeBlock(whole(last)).min(rest.end));
        let staged: Vec<_> = table.dirty_within(rest.start..end).collect();
        drop(table);
        rest.start = end;

        let mut data = vec![ZERO_BLOCK; staged.len()];
        let found = self.mirror.read(&staged, &mut data, Source::Any)?;
        // A block that was written again meanwhile stays dirty, and its old cell may hold anything.
        let is_current = |at: &usize| self.table.lock().holds(&staged[*at]).is_some();
        let (intact, damaged): (Vec<_>, Vec<_>) =
            (0..staged.len()).filter(is_current).partition(|at| found[*at] != Found::Nowhere);
        if !intact.is_empty() {
            let blocks: Vec<_> = intact.iter().map(|at| (staged[*at].block, &data[*at])).collect();
            // What cannot be recorded would be written to the discs again at every try.
            self.journal.lock().prepare_to_empty(&self.table, 0)?;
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
            self.find_locations(run, &mut disc_index);
        });
        let mut journal = self.journal.lock();
        let table = self.table.lock();
        staged.retain(|staged| table.holds(staged).is_some());
        drop(table);
        let mut migrated = Vec::new();
        for same in staged.chunk_by(|a, b| a.block + 1 == b.block) {
            let run = same[0].block..same[0].block + same.len() as u64;
            let first = disc_index.partition_point(|(blocks, _)| blocks.end <= run.start);
            let parts = disc_index[first..].iter();
            migrated.extend(
                parts.map_while(|(at, location)| Some((runs::overlap(at, &run)?, *location))),
            );
        }
        journal.record(&self.table, TableChange::Migrated(migrated))?;
        journal.note_if_clean(&self.table)
    }

    /// Cuts blocks that were committed together where they pass from one set to the next.
    fn find_locations(
        &self,
        blocks: Range<VolumeBlock>,
        disc_index: &mut Vec<(Range<VolumeBlock>, HomeSet)>,
    ) {
        let location = |block| Some(self.array.geometry().slot_of(self.inner.locate(block).ok()??));
        let first = location(blocks.start);
        let length = blocks.end - blocks.start;
        if length == 1 || first == location(blocks.start + (length - 1)) {
            disc_index.push((blocks, first));
        } else {
            self.find_locations(blocks.start..blocks.start + length / 2, disc_index);
            self.find_locations(blocks.start + length / 2..blocks.end, disc_index);
        }
    }
}
