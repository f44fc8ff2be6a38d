//! Reading: from staging what is there, and the rest by recalling it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Evict;
use super::error::StagingError;
use super::mirror::Found;
use super::record::Staged;
use super::staged::StagedBlocks;
use crate::base::{Block, Counter, Error, Extent, Result, VolumeBlock, Wait, ZERO_BLOCK, runs};
use crate::volume::{Difference, LayoutAdmin, SnapshotId, extents};

/// The most staged blocks, and the most extents of the index, that one description looks at.
const DESCRIBED: usize = 1 << 14;

/// Tells recalls apart.
static TICKETS: AtomicU64 = AtomicU64::new(0);

fn part<'a>(out: &'a mut [Block], first: VolumeBlock, of: &Range<VolumeBlock>) -> &'a mut [Block] {
    &mut out[(of.start - first) as usize..(of.end - first) as usize]
}

pub struct StagingReader {
    inner: Arc<dyn LayoutAdmin>,
    staged: Arc<StagedBlocks>,
    evict: Evict,
    recalled_blocks: Counter,
}

impl StagingReader {
    pub fn new(inner: Arc<dyn LayoutAdmin>, staged: Arc<StagedBlocks>, evict: Evict) -> Self {
        Self { inner, staged, evict, recalled_blocks: Counter::default() }
    }

    pub fn recalled_blocks(&self) -> u64 {
        self.recalled_blocks.get()
    }

    /// Whether what is staged belongs to an era that has ended, so that reads must pass it by.
    pub fn is_superseded(&self, wait: Wait) -> Result<bool> {
        let doubt = self.staged.table().doubt;
        match (doubt, wait) {
            (None, _) => Ok(false),
            (Some(_), Wait::No) => Err(Error::WouldWait),
            (Some(era), Wait::Yes) => {
                Ok(self.inner.snapshots().ok_or(Error::NoSnapshots)?.era()? != era)
            }
        }
    }

    pub fn read_blocks(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        let blocks = first..first + out.len() as u64;
        let table = self.staged.table();
        let staged: Vec<_> = table.within(blocks.clone()).map(|(staged, _)| staged).collect();
        let mut holes = Vec::new();
        let mut off_line = Vec::new();
        let mut at = first;
        for next in staged.iter().map(|staged| staged.block).chain([blocks.end]) {
            if at < next {
                holes.push(at..next);
                off_line.extend(table.disc_index.within(at..next));
            }
            at = next + 1;
        }
        drop(table);
        if wait == Wait::No && !off_line.is_empty() {
            return Err(Error::WouldWait);
        }
        for run in staged.chunk_by(|a, b| a.block + 1 == b.block) {
            let blocks = run[0].block..run[0].block + run.len() as u64;
            self.read_staged(run, part(out, first, &blocks), wait)?;
        }
        holes.iter().for_each(|hole| part(out, first, hole).fill(ZERO_BLOCK));
        // The sets that are in drives first, before another takes their place.
        if off_line.len() > 1 {
            let mounted = self.staged.array().membership().mounted();
            off_line
                .sort_by_key(|(_, home)| (!home.is_some_and(|at| mounted.contains(&at)), *home));
        }
        off_line.iter().try_for_each(|(blocks, _)| self.recall(blocks, part(out, first, blocks)))
    }

    fn read_staged(&self, all: &[Staged], out: &mut [Block], wait: Wait) -> Result<()> {
        let found = self.staged.mirror().read(all, out, wait.into())?;
        let mut again = Vec::new();
        let mut flawed = Vec::new();
        let mut table = self.staged.table();
        for (at, (staged, found)) in all.iter().zip(found).enumerate() {
            match (table.holds(staged), found) {
                // Its cell may have gone to another block meanwhile.
                (None, _) => again.push(at),
                (Some(true), Found::Nowhere) => {
                    return Err(StagingError::Damaged(staged.block.offset()).into());
                }
                (Some(false), Found::Nowhere) => {
                    table.remove(staged.block);
                    again.push(at);
                }
                (Some(_), found) => {
                    table.touch(staged.block);
                    flawed.extend((found == Found::Flawed).then_some(*staged));
                }
            }
        }
        drop(table);

        if !flawed.is_empty() {
            let _journal = self.staged.journal();
            flawed.retain(|staged| self.staged.table().holds(staged).is_some());
            self.staged.repair(&flawed);
        }
        again
            .into_iter()
            .try_for_each(|at| self.read_blocks(all[at].block, &mut out[at..=at], wait))
    }

    /// Reads blocks from the discs, and stages them unless a change comes between.
    fn recall(&self, blocks: &Range<VolumeBlock>, out: &mut [Block]) -> Result<()> {
        let ticket = (TICKETS.fetch_add(1, Ordering::Relaxed), blocks.clone());
        let mut table = self.staged.table();
        if runs::overlap(&table.changing_below, blocks).is_none()
            && table.dirty_within(blocks.clone()).next().is_none()
        {
            table.recalls.push(ticket.clone());
        }
        drop(table);
        let read = self.inner.read(blocks.start, out, Wait::Yes);
        if read.is_ok() {
            self.recalled_blocks.add(out.len() as u64);
            // The reader has its blocks, whether or not staging can take them.
            let _ = self.keep(&ticket, out);
        }
        self.staged.table().recalls.retain(|other| *other != ticket);
        read
    }

    fn keep(&self, ticket: &(u64, Range<VolumeBlock>), data: &[Block]) -> Result<()> {
        let mut journal = self.staged.journal();
        journal.prepare()?;
        let mut table = self.staged.table();
        let mut kept = Vec::new();
        for (block, data) in runs::each(&ticket.1).zip(data) {
            if table.within(block..block + 1).next().is_some() {
                continue;
            }
            let full = table.blocks() + kept.len() as u64 >= table.areas.blocks;
            table.crowded |= full && self.evict == Evict::Lru && table.dirty_is_due();
            if !table.make_room(kept.len() as u64, false) {
                break;
            }
            kept.push((
                Staged::new(block, table.allocate(), self.staged.array().stamp(), data),
                data,
            ));
        }
        drop(table);
        let filled = journal.fill(&kept, false);
        let mut table = self.staged.table();
        let current = filled.is_ok() && table.recalls.contains(ticket);
        for (staged, _) in kept {
            if current { table.put(staged, false, false) } else { table.release(staged.cell) }
        }
        filled
    }

    pub fn describe_changes(
        &self,
        since: Option<&SnapshotId>,
        mut blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        // The dirty blocks first: one that migrates meanwhile is then found below.
        let table = self.staged.table();
        let dirty: Vec<_> = table.dirty_within(blocks.clone()).take(DESCRIBED).collect();
        drop(table);
        blocks.end = dirty.get(DESCRIBED - 1).map_or(blocks.end, |last| last.block + 1);
        Ok(self.inner.changes(since, blocks)?.with(runs::of(dirty.iter().map(|it| it.block))))
    }

    /// Describes a prefix of `blocks`. The layout below is asked only where the index is unsure.
    pub fn describe(&self, mut blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        let table = self.staged.table();
        let staged: Vec<_> = table.within(blocks.clone()).take(DESCRIBED).collect();
        let disc_index: Vec<_> = table.disc_index.within(blocks.clone()).take(DESCRIBED).collect();
        drop(table);
        let ends = [
            staged.get(DESCRIBED - 1).map(|(last, _)| last.block + 1),
            disc_index.get(DESCRIBED - 1).map(|(last, _)| last.end),
        ];
        blocks.end = ends.into_iter().flatten().fold(blocks.end, Ord::min);

        // A clean block may be a hole that was recalled.
        let dirty = staged.iter().filter(|(_, dirty)| *dirty);
        let mut stored = runs::of(dirty.map(|(staged, _)| staged.block));
        for (extent, home) in disc_index {
            if home.is_some() {
                stored.push(extent);
                continue;
            }
            let mut at = extent.start;
            for (run, is_stored) in extents::located(at, self.inner.extents(extent)?) {
                at = run.end;
                stored.extend(is_stored.then_some(run));
            }
            blocks.end = blocks.end.min(at);
            break;
        }
        let stored = runs::merged(stored);
        let stored = stored.iter().filter_map(|run| Some((runs::overlap(run, &blocks)?, true)));
        Ok(extents::describe(&blocks, stored, usize::MAX))
    }
}
