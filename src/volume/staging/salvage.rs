//! Staging's part in a salvage.

use std::ops::Range;

use super::Staging;
use super::mirror::Found;
use super::record::TableChange;
use crate::base::{ArrayBlock, Progress, Result, VolumeBlock, ZERO_BLOCK, runs};
use crate::store::Source;

/// So many are trimmed between two looks at whether the server is stopping.
const GAPS_AT_A_TIME: usize = 256;

pub const LOST_NOTE: &str = "Staging is lost, and nobody can tell which writes only it held. Without \
    them the drive has what is on the discs, so check any filesystem on it";

impl Staging {
    /// Gives up a staging that is lost, and the dirty blocks that no copy has intact.
    pub(super) fn give_up_damage(&self) -> Result<Vec<String>> {
        let was_lost = self.lifecycle.is_lost();
        if was_lost {
            self.lifecycle.abandon()?;
        }
        // First, since a change of size must empty it.
        let is_running = |_| !self.staged.array().env().clock.is_stopped();
        for blocks in self.staged.scrub(Progress::new(&is_running))?.1 {
            self.give_up(blocks)?;
        }
        self.lifecycle.begin()?;
        Ok(Vec::from_iter(was_lost.then(|| LOST_NOTE.to_owned())))
    }

    /// Marks blocks as lost below, and drops those that no copy here has intact.
    pub(super) fn give_up(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        let _migrating = self.migrator.lock();
        self.inner.mark_lost(blocks.clone())?;
        let mut journal = self.staged.journal();
        let dirty: Vec<_> = self.staged.table().dirty_within(blocks).collect();
        let found =
            self.staged.mirror().read(&dirty, &mut vec![ZERO_BLOCK; dirty.len()], Source::Any)?;
        // A client may have written some of them again meanwhile.
        let gone = dirty.iter().zip(found).filter(|(_, found)| *found == Found::Nowhere);
        let gone: Vec<_> = gone.map(|(staged, _)| (staged.block..staged.block + 1, None)).collect();
        journal.record(TableChange::Migrated(gone.clone()))?;
        gone.into_iter().for_each(|(blocks, _)| _ = self.staged.table().drop_clean(blocks));
        journal.note_if_clean()
    }

    /// Trims below what was never written, where a layout could not tell and counts it as `lost`.
    /// The index hides that, but only for as long as this staging lasts.
    pub fn clear_unwritten(
        &self,
        lost: &[Range<ArrayBlock>],
        progress: Progress<'_>,
    ) -> Result<()> {
        let _migrating = self.migrator.lock();
        self.migrator.resolve_while_migrating()?;
        let lost = self.inner.owners(lost)?;
        let all = VolumeBlock(0)..VolumeBlock(self.inner.blocks());
        let table = self.staged.table();
        let mut written = runs::of(table.dirty_within(all.clone()).map(|staged| staged.block));
        written.extend(table.disc_index.within(all.clone()).map(|it| it.0));
        drop(table);
        let mut gaps = runs::without(&all, &written);
        if !lost.is_empty() && self.inner.has_written(&gaps)? {
            // The index is out of date, as one from a backup is.
            let mut journal = self.staged.journal();
            self.staged.table().disc_index.note(all, None);
            journal.in_step = false;
            return journal.prepare();
        }
        gaps.retain(|blocks| {
            let next = lost.partition_point(|it| it.end <= blocks.start);
            lost.get(next).is_some_and(|it| it.start < blocks.end)
        });
        gaps.chunks(GAPS_AT_A_TIME)
            .try_for_each(|gaps| progress.reach(1.0).and_then(|()| self.inner.discard_all(gaps)))
    }
}
