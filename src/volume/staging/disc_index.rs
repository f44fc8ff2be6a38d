//! The index of the discs: which blocks exist on the discs, and on which set.
//!
//! It may name blocks that the discs lack, but never leaves out one that they have, unless a dirty
//! block hides it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::index::Index;
use crate::base::{Slot, VolumeBlock};
use crate::volume::{Layout, extents};

/// Bounds the time that a new staging spends on learning what the discs hold.
const SURVEY_STEPS: usize = 64;
/// So many extents become one when the index outgrows its place.
const FORGOTTEN_EXTENTS: usize = 4096;

/// The set that blocks migrated to. None means that only the layout below knows.
pub type HomeSet = Option<Slot>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DiscIndex(Index);

impl DiscIndex {
    /// Learns the holes of a layout that may have been used without staging. It mounts nothing
    /// that the layout's `extents` would not.
    pub fn survey(layout: &dyn Layout) -> Self {
        let mut disc_index = Self::default();
        let mut at = VolumeBlock(0);
        let end = VolumeBlock(layout.blocks());
        disc_index.note(at..end, None);
        for _ in 0..SURVEY_STEPS {
            let Some(Ok(extents)) = (at < end).then(|| layout.extents(at..end)) else { break };
            for (blocks, stored) in extents::located(at, extents) {
                at = blocks.end;
                if !stored {
                    disc_index.remove(blocks);
                }
            }
        }
        disc_index
    }

    pub fn index(&self) -> &Index {
        &self.0
    }

    pub fn note(&mut self, blocks: Range<VolumeBlock>, home: HomeSet) {
        self.0.assign(blocks, Some(home.map_or(0, |slot| u64::from(slot.0) + 1)));
    }

    pub fn remove(&mut self, blocks: Range<VolumeBlock>) {
        self.0.assign(blocks, None);
    }

    /// The parts of `blocks` that may be on the discs.
    pub fn within(
        &self,
        blocks: Range<VolumeBlock>,
    ) -> impl Iterator<Item = (Range<VolumeBlock>, HomeSet)> {
        let home = |number: u64| number.checked_sub(1).map(|slot| Slot(slot as u16));
        self.0.within(blocks).map(move |(blocks, number)| (blocks, home(number)))
    }

    /// Leaves the first extents to the layout below, until the rest fit in `bytes`.
    pub fn shrink_to(&mut self, bytes: u64) {
        while self.0.bytes() > bytes {
            let Some((last, _)) = self.within(Index::ALL).take(FORGOTTEN_EXTENTS).last() else {
                return;
            };
            self.note(VolumeBlock(0)..last.end, None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_that_outgrows_its_place_forgets_no_block() {
        let (mut disc_index, block) =
            (DiscIndex::default(), |at| VolumeBlock(at)..VolumeBlock(at + 1));
        (0..20_000).for_each(|at| disc_index.note(block(3 * at), Some(Slot(2))));
        disc_index.shrink_to(20_000);
        assert!((10_000..=20_000).contains(&disc_index.index().bytes()));
        assert!((0..20_000).all(|at| disc_index.within(block(3 * at)).count() == 1));
        assert_eq!(disc_index.within(block(59_997)).next(), Some((block(59_997), Some(Slot(2)))));
    }
}
