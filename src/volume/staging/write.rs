//! Staging writes, and trimming.

use std::ops::Range;

use super::Staging;
use super::file::MAX_RECORD_BLOCKS;
use super::journal::Journal;
use super::record::{Staged, TableChange};
use crate::base::{Block, Error, OrIfFull, Result, VolumeBlock, runs};

/// A write fails once so many batches in a row have failed to make room for it.
const MAX_FAILED_BATCHES: usize = 3;

impl Staging {
    pub(super) fn stage(&self, mut blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.resolve_doubt()?;
        let mut failures = 0;
        while !blocks.is_empty() {
            // If the blocks that are due cannot go, clean ones go out of turn.
            let staged = self.stage_some(&mut self.journal.lock(), blocks, failures == 0);
            let count = staged.or_if_full(|refusal| match self.inner.overwrites_in_place() {
                true => self.write_through(blocks).map(|()| blocks.len()),
                false => refusal,
            })?;
            blocks = &blocks[count..];
            if count == 0 {
                match self.migrate_next() {
                    Ok(_) => failures = 0,
                    // An offline set says nothing of the batches that are still to be tried.
                    Err(Error::SetOffline { .. }) if failures < self.table.lock().batches() => {
                        failures += 1;
                    }
                    Err(error) if failures >= MAX_FAILED_BATCHES => return Err(error),
                    Err(_) => failures += 1,
                }
            }
        }
        Ok(())
    }

    /// On a full disk, writes to the layout below, which may have the space already.
    fn write_through(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        let written = runs::of(blocks.iter().map(|(block, _)| *block));
        let span = written[0].start..written[written.len() - 1].end;
        // A dirty block would hide the write. None is staged meanwhile, since this is the one
        // change.
        for (block, _) in blocks {
            if self.table.lock().dirty_within(*block..*block + 1).next().is_some() {
                self.move_out(*block)?;
            }
        }
        self.change_below(span, || {
            // First, since the index must never leave out a block that the discs have.
            let may_exist = written.iter().map(|blocks| (blocks.clone(), None)).collect();
            self.journal.lock().record(&self.table, TableChange::Migrated(may_exist))?;
            self.inner.commit(blocks)
        })
    }

    /// Runs a change to `blocks` in the layout below, while staging keeps no clean copy of them.
    fn change_below(
        &self,
        blocks: Range<VolumeBlock>,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let _migrating = self.migrating.lock();
        // No checkpoint may vouch for a clean copy of what the discs are about to lose.
        self.journal.lock().prepare(&self.table)?;
        let mut table = self.table.lock();
        table.overtake_recalls(&blocks);
        table.changing_below = blocks.clone();
        drop(table);
        let changed = self.drop_clean(blocks).and_then(|()| change());
        self.table.lock().changing_below = Range::default();
        changed
    }

    /// Stages as many of the first blocks as there is room for, and counts them.
    pub(super) fn stage_some(
        &self,
        journal: &mut Journal,
        blocks: &[(VolumeBlock, &Block)],
        in_turn: bool,
    ) -> Result<usize> {
        // The most that one record stages. What it does not use lets trims grow the index.
        journal.prepare_to_empty(&self.table, MAX_RECORD_BLOCKS)?;
        let mut table = self.table.lock();
        let (mut places, mut new_blocks) = (Vec::new(), 0);
        for (block, _) in blocks.iter().take((table.areas.cells - table.areas.blocks) as usize) {
            // A clean copy counts for nothing, since it may make way before this is recorded.
            if table.dirty_within(*block..*block + 1).next().is_none() {
                if !table.make_room(new_blocks, in_turn) {
                    break;
                }
                new_blocks += 1;
            }
            places.push(table.allocate());
        }
        drop(table);
        if places.is_empty() {
            return Ok(0);
        }
        let stamp = self.array.stamp();
        let filled: Vec<_> = (blocks.iter().zip(&places))
            .map(|(&(block, data), &cell)| (Staged::new(block, cell, stamp, data), data))
            .collect();
        let change = TableChange::Staged(filled.iter().map(|(staged, _)| *staged).collect());
        let kept = journal.fill(&filled, true).and_then(|()| journal.record(&self.table, change));
        if kept.is_err() {
            places.iter().for_each(|cell| self.table.lock().release(*cell));
        }
        kept.map(|()| places.len())
    }

    /// A trim is written to the discs first. If a dirty block were dropped before that, a crash
    /// could bring back the older version that it was hiding.
    pub(super) fn trim(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.resolve_doubt()?;
        // Before `migrating`, whose holder may be waiting for a robot.
        self.journal.lock().prepare(&self.table)?;
        if !self.table.lock().may_exist(blocks.clone()) {
            return Ok(());
        }
        self.change_below(blocks.clone(), || {
            self.inner.discard(blocks.clone())?;
            let mut journal = self.journal.lock();
            let dirty: Vec<_> =
                self.table.lock().dirty_within(blocks.clone()).map(|it| it.cell).collect();
            journal.record(&self.table, TableChange::Trimmed(blocks))?;
            journal.in_step &= self.mirror.each(|file| file.punch(&dirty))?;
            Ok(())
        })
    }

    /// Drops the clean copies of blocks, and gives their space back.
    pub(super) fn drop_clean(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        let mut journal = self.journal.lock();
        journal.prepare(&self.table)?;
        let cells = self.table.lock().drop_clean(blocks);
        journal.in_step &= self.mirror.each(|file| file.punch(&cells))?;
        Ok(())
    }
}
