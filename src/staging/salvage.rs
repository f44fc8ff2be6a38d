//! Staging's part in a salvage.

use std::ops::Range;

use super::Staging;
use super::mirror::Found;
use super::record::Change;
use crate::geometry::address::{ArrayBlock, VolumeBlock, ZERO_BLOCK};
use crate::geometry::runs;
use crate::store::Source;
use crate::volume::Result;

pub const LOST_NOTE: &str = "Staging is lost, and nobody can tell which writes only it held. Without \
    them the drive has what is on the discs, so check any filesystem on it";

impl Staging {
    /// Gives up a staging that is lost, and the dirty blocks that no copy has intact.
    pub(super) fn give_up_damage(&self) -> Result<Vec<String>> {
        let was_lost = self.is_lost();
        if was_lost {
            self.abandon()?;
        }
        // First, since a change of size must empty it.
        for blocks in self.scrub()?.1 {
            self.give_up(blocks)?;
        }
        self.begin()?;
        Ok(Vec::from_iter(was_lost.then(|| LOST_NOTE.to_owned())))
    }

    /// Marks blocks as lost below, and drops those that no copy here has intact.
    pub(super) fn give_up(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        let _migrating = self.migrating.lock();
        self.inner.mark_lost(blocks.clone())?;
        let mut journal = self.journal.lock();
        let dirty: Vec<_> = self.table.lock().dirty_within(blocks).collect();
        let found = self.mirror.read(&dirty, &mut vec![ZERO_BLOCK; dirty.len()], Source::Any)?;
        // A client may have written some of them again meanwhile.
        let gone = dirty.iter().zip(found).filter(|(_, found)| *found == Found::Nowhere);
        let gone: Vec<_> = gone.map(|(staged, _)| (staged.block..staged.block + 1, None)).collect();
        journal.record(&self.table, Change::Migrated(gone.clone()))?;
        gone.into_iter().for_each(|(blocks, _)| _ = self.table.lock().drop_clean(blocks));
        journal.note_if_clean(&self.table)
    }

    /// Trims below what was never written, where a layout could not tell and counts it as `lost`.
    /// The index hides that, but only for as long as this staging lasts. What can be read is left
    /// alone, since an index from a backup does not know of it.
    pub fn clear_unwritten(&self, lost: &[Range<ArrayBlock>]) -> Result<()> {
        let _migrating = self.migrating.lock();
        let lost = self.inner.owners(lost)?;
        let unwritten = |blocks: &Range<VolumeBlock>| {
            let table = self.table.lock();
            let written: Vec<_> = table.disc_index.within(blocks.clone()).map(|it| it.0).collect();
            runs::without(blocks, &written)
        };
        let unwritten: Vec<_> = lost.iter().flat_map(unwritten).collect();
        self.inner.discard_all(&unwritten)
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
}
