//! Giving the blocks that were staged in format 1 the checksums of format 2.

use super::Staging;
use super::error::StagingError;
use super::mirror::Found;
use crate::base::index::Index;
use crate::base::{Progress, Result, ZERO_BLOCK};
use crate::store::{Format, Source};

/// The blocks that one step holds writes up for.
const STEP_BLOCKS: usize = 1024;

impl Staging {
    pub fn unconverted_blocks(&self) -> u64 {
        self.staged.table().unconverted_blocks()
    }

    /// Stages those blocks again, rather than migrate them, which could use up write-once media.
    pub fn convert(&self, progress: Progress<'_>) -> Result<()> {
        if self.unconverted_blocks() == 0 {
            return Ok(());
        }
        self.staged.drop_clean(Index::ALL)?;
        let total = self.unconverted_blocks();
        let mut rest = Index::ALL;
        let mut outcome = Ok(());
        loop {
            progress.reach(1.0 - self.unconverted_blocks() as f64 / total.max(1) as f64)?;
            let _migrating = self.migrator.lock();
            let mut journal = self.staged.journal();
            let mut table = self.staged.table();
            let mut old: Vec<_> = table.within(rest.clone()).take(STEP_BLOCKS).collect();
            let Some((last, _)) = old.last() else { return outcome };
            rest.start = last.block + 1;
            old.retain(|(staged, _)| staged.checksum.format() == Format::V1);
            // Any that has migrated meanwhile is clean, and need not be kept.
            old.extract_if(.., |(_, dirty)| !*dirty)
                .for_each(|(staged, _)| _ = table.remove(staged.block));
            drop(table);

            let old: Vec<_> = old.into_iter().map(|(staged, _)| staged).collect();
            let mut data = vec![ZERO_BLOCK; old.len()];
            let found = self.staged.mirror().read(&old, &mut data, Source::Any)?;
            let mut intact = Vec::new();
            for ((staged, data), found) in old.iter().zip(&data).zip(found) {
                match found {
                    Found::Nowhere => {
                        outcome = Err(StagingError::Damaged(staged.block.offset()).into())
                    }
                    Found::Intact | Found::Flawed => intact.push((staged.block, data)),
                }
            }
            // A dirty block needs no room of its own to be staged again.
            let mut waiting = &intact[..];
            while !waiting.is_empty() {
                waiting = &waiting[self.staged.stage_some(&mut journal, waiting, false)?..];
            }
        }
    }
}
