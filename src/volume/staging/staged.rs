//! The staged blocks: the files that hold them, their table, and the journal that keeps the two in
//! step.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::StagingPolicy;
use super::disc_index::DiscIndex;
use super::file::{FileAreas, MAX_RECORD_BLOCKS};
use super::journal::Journal;
use super::mirror::{Found, Mirror};
use super::record::{Staged, TableChange};
use super::registration::{Registrar, Update};
use super::table::Table;
use crate::array::Array;
use crate::base::{Block, OrIfFull, Result, VolumeBlock, ZERO_BLOCK};
use crate::store::Source;

/// Longer than a write holds the journal, unless its disk hangs.
const JOURNAL_PATIENCE: Duration = Duration::from_secs(1);

pub struct StagedBlocks {
    array: Arc<Array>,
    mirror: Arc<Mirror>,
    journal: Mutex<Journal>,
    table: Arc<Mutex<Table>>,
}

impl StagedBlocks {
    /// It has no files, and no room, until they are found or made.
    pub(super) fn new(array: Arc<Array>, registrar: Registrar, policy: StagingPolicy) -> Self {
        let mirror = Arc::new(Mirror::default());
        let table =
            Arc::new(Mutex::new(Table::new(FileAreas::new(0), policy, DiscIndex::default())));
        let journal = Journal::new(array.env().clone(), mirror.clone(), table.clone(), registrar);
        Self { array, mirror, journal: journal.into(), table }
    }

    pub(super) fn array(&self) -> &Array {
        &self.array
    }

    pub(super) fn mirror(&self) -> &Mirror {
        &self.mirror
    }

    pub(super) fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock()
    }

    pub(super) fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
    }

    /// Stages as many of the first blocks as there is room for, and counts them.
    pub(super) fn stage_some(
        &self,
        journal: &mut Journal,
        blocks: &[(VolumeBlock, &Block)],
        in_turn: bool,
    ) -> Result<usize> {
        // The most that one record stages. What it does not use lets trims grow the index.
        journal.prepare_to_empty(MAX_RECORD_BLOCKS)?;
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
        // Nothing refers to the cells yet, and a full disk needs their space back.
        let is_filled =
            journal.fill(&filled, true).or_if_full(|refusal| journal.punch(&places).and(refusal));
        let kept = is_filled.and_then(|()| journal.record(change));
        if kept.is_err() {
            places.iter().for_each(|cell| self.table.lock().release(*cell));
        }
        kept.map(|()| places.len())
    }

    /// Drops the clean copies of blocks, and gives their space back.
    pub(super) fn drop_clean(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        let mut journal = self.journal.lock();
        journal.prepare()?;
        let cells = self.table.lock().drop_clean(blocks);
        journal.punch(&cells)
    }

    /// Has the clean copies of blocks that the discs have lost migrate again.
    pub fn rescue(&self, lost: &[Range<VolumeBlock>]) -> Result<()> {
        for blocks in lost {
            let clean: Vec<_> =
                self.table.lock().within(blocks.clone()).filter(|it| !it.1).collect();
            for (staged, _) in clean {
                let mut journal = self.journal.lock();
                let mut data = [ZERO_BLOCK];
                let found = self.mirror.read(&[staged], &mut data, Source::Any)?;
                if found[0] != Found::Nowhere && self.table.lock().holds(&staged) == Some(false) {
                    self.stage_some(&mut journal, &[(staged.block, &data[0])], false)?;
                }
            }
        }
        Ok(())
    }

    /// Writes the registration again, for a library that has a new directory.
    pub fn spread_registration(&self) -> Result<()> {
        let registrar = &mut self.journal.lock().registrar;
        Ok(registrar.write(registrar.record.clone())?)
    }

    /// Raises the registration's floor to what the files have now, and tells them of its turn. So whichever
    /// is put back from an earlier copy, the other refuses it. Writes go on meanwhile.
    pub fn record_progress(&self) {
        let journal = || self.journal.try_lock_for(JOURNAL_PATIENCE);
        let update = journal().and_then(|mut journal| journal.progress());
        if let Some(Ok(written)) = update.map(Update::write)
            && let Some(mut journal) = journal()
        {
            journal.note_progress(&written);
        }
    }
}
