//! Staging writes, and trimming.

use std::ops::Range;

use super::Staging;
use super::record::TableChange;
use crate::base::index::Index;
use crate::base::{Block, Error, OrIfFull, Progress, Result, VolumeBlock, runs};
use crate::volume::Layout;

/// A write fails once so many batches in a row have failed to make room for it.
const MAX_FAILED_BATCHES: usize = 3;
/// If a full disk has no room for so many blocks, no fewer are tried.
const SMALL_BATCH_BLOCKS: usize = 32;

impl Layout for Staging {
    fn commit(&self, mut blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.migrator.resolve_doubt()?;
        let mut failures = 0;
        while !blocks.is_empty() {
            // If the blocks that are due cannot go, clean ones go out of turn.
            let count = self.stage(blocks, failures == 0)?;
            blocks = &blocks[count..];
            if count == 0 {
                match self.migrator.migrate_next() {
                    Ok(_) => failures = 0,
                    // An offline set says nothing of the batches that are still to be tried.
                    Err(Error::SetOffline { .. }) if failures < self.staged.table().batches() => {
                        failures += 1;
                    }
                    Err(_) if failures < MAX_FAILED_BATCHES => failures += 1,
                    Err(Error::NoSpace(_)) if self.inner.overwrites_in_place() => {
                        self.write_through(std::mem::take(&mut blocks))?
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        self.lifecycle.drain_if_orphaned()
    }

    /// A trim is written to the discs first. If a dirty block were dropped before that, a crash
    /// could bring back the older version that it was hiding.
    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.migrator.resolve_doubt()?;
        // Before `migrating`, whose holder may be waiting for a robot.
        self.staged.journal().prepare()?;
        if !self.staged.table().may_exist(blocks.clone()) {
            return Ok(());
        }
        self.change_below(blocks.clone(), || {
            self.inner.discard(blocks.clone())?;
            let mut journal = self.staged.journal();
            let dirty: Vec<_> =
                self.staged.table().dirty_within(blocks.clone()).map(|it| it.cell).collect();
            journal.record(TableChange::Trimmed(blocks))?;
            journal.punch(&dirty)
        })
    }

    fn admit(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.inner.admit(blocks)
    }

    fn overwrites_in_place(&self) -> bool {
        self.inner.overwrites_in_place()
    }
}

impl Staging {
    /// Takes as many of the first blocks as there is room for, and counts them.
    fn stage(&self, blocks: &[(VolumeBlock, &Block)], in_turn: bool) -> Result<usize> {
        let stage =
            |count| self.staged.stage_some(&mut self.staged.journal(), &blocks[..count], in_turn);
        let mut count = blocks.len();
        if self.inner.overwrites_in_place() {
            return stage(count).or_if_full(|_| self.write_through(blocks).map(|()| count));
        }
        // Staging may have filled its disk itself.
        let migrate = || self.migrator.migrate_all(Progress::UNWATCHED);
        let mut staged = stage(count)
            .or_if_full(|refusal| {
                self.staged.drop_clean(Index::ALL).map_or(refusal, |()| stage(count))
            })
            .or_if_full(|refusal| migrate().map_or(refusal, |_| stage(count)));
        while count > SMALL_BATCH_BLOCKS {
            count /= 4;
            staged = staged.or_if_full(|_| stage(count));
        }
        staged
    }

    /// On a full disk, writes to the layout below, which may have the space already.
    fn write_through(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        let written = runs::of(blocks.iter().map(|(block, _)| *block));
        let span = written[0].start..written[written.len() - 1].end;
        // A dirty block would hide the write. None is staged meanwhile, since this is the one
        // change.
        for (block, _) in blocks {
            if self.staged.table().dirty_within(*block..*block + 1).next().is_some() {
                self.migrator.move_out(*block)?;
            }
        }
        self.change_below(span, || {
            // First, since the index must never leave out a block that the discs have.
            let may_exist = written.iter().map(|blocks| (blocks.clone(), None)).collect();
            self.staged.journal().record(TableChange::Migrated(may_exist))?;
            self.inner.commit(blocks)
        })
    }

    /// Runs a change to `blocks` in the layout below, while staging keeps no clean copy of them.
    fn change_below(
        &self,
        blocks: Range<VolumeBlock>,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let _migrating = self.migrator.lock();
        // No checkpoint may vouch for a clean copy of what the discs are about to lose.
        self.staged.journal().prepare()?;
        let mut table = self.staged.table();
        table.overtake_recalls(&blocks);
        table.changing_below = blocks.clone();
        drop(table);
        let changed = self.staged.drop_clean(blocks).and_then(|()| change());
        self.staged.table().changing_below = Range::default();
        changed
    }
}
