//! An injected fault: what a power cut leaves of the blocks in a disk's cache.

use super::write_group::{WriteGroup, in_order};
use crate::base::{Result, SECTOR_BYTES, Wait, ZERO_BLOCK};
use crate::volume::Layout;

/// Commits about half of a group's blocks, and of a few of those only some sectors.
pub fn spill(layout: &dyn Layout, group: &WriteGroup, random: &mut fastrand::Rng) -> Result<()> {
    let mut kept = in_order([group]);
    let mut torn = Vec::new();
    kept.retain(|_| random.bool());
    let tearing: Vec<_> = kept.extract_if(.., |_| random.u8(..16) == 0).collect();
    for (at, new) in tearing {
        let mut block = [ZERO_BLOCK];
        layout.read(at, &mut block, Wait::Yes)?;
        let sectors = block[0].chunks_mut(SECTOR_BYTES).zip(new.chunks(SECTOR_BYTES));
        sectors.filter(|_| random.bool()).for_each(|(old, new)| old.copy_from_slice(new));
        torn.push((at, block[0]));
    }
    kept.extend(torn.iter().map(|(at, block)| (*at, block)));
    kept.sort_unstable_by_key(|(at, _)| *at);
    layout.commit(&kept)
}
