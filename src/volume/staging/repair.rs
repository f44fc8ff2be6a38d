//! Finding damaged blocks in staging, and repairing each copy from the other.

use std::ops::Range;

use parking_lot::MutexGuard;
use tracing::warn;

use super::mirror::Found;
use super::record::Staged;
use super::staged::StagedBlocks;
use crate::base::index::Index;
use crate::base::{Progress, Result, VolumeBlock, ZERO_BLOCK, runs};
use crate::store::Source;

/// The blocks that a scrub checks while it holds writes up.
const SCRUB_BLOCKS: usize = 256;

impl StagedBlocks {
    /// Checks every copy of every staged block. Returns how many
    /// were repaired, and the dirty blocks that no copy has intact.
    pub fn scrub(&self, progress: Progress<'_>) -> Result<(u64, Vec<Range<VolumeBlock>>)> {
        let mut rest = Index::ALL;
        let mut repaired = 0;
        let mut lost = Vec::new();
        loop {
            progress.reach(1.0)?;
            let journal = self.journal();
            let (staged, dirty): (Vec<_>, Vec<_>) =
                self.table().within(rest.clone()).take(SCRUB_BLOCKS).unzip();
            let Some(last) = staged.last() else { return Ok((repaired, runs::of(lost))) };
            rest.start = last.block + 1;
            repaired += self.repair(&staged);
            let found =
                self.mirror().read(&staged, &mut vec![ZERO_BLOCK; staged.len()], Source::Device)?;
            let gone = (0..staged.len()).filter(|at| dirty[*at] && found[*at] == Found::Nowhere);
            lost.extend(gone.map(|at| staged[at].block));
            // The next step asks again at once, and must not keep a writer out.
            MutexGuard::unlock_fair(journal);
        }
    }

    /// Repairs each copy from the other, and counts the blocks. The caller holds the journal.
    pub(super) fn repair(&self, all: &[Staged]) -> u64 {
        let mut repaired = 0;
        for file in self.mirror().files().iter() {
            let synced = |count| if count > 0 { file.sync().map(|()| count) } else { Ok(0) };
            match self.mirror().repair_copy(file, all).and_then(synced) {
                Ok(0) => {}
                Ok(count) => {
                    warn!("{}: repaired {count} damaged blocks", file.path.display());
                    repaired += count;
                }
                Err(error) => warn!("cannot repair {}: {error}", file.path.display()),
            }
        }
        self.array().env().counters.blocks_repaired.add(repaired);
        repaired
    }
}
