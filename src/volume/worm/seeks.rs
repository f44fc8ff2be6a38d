//! Bounding the seeks that sharing adds to the read of a bucket.
//!
//! A *piece* is some of a bucket's blocks that are read in one pass, since no two that follow one
//! another in the log are more than a run apart. Apart from those that touch its groups, a bucket
//! has at most as many pieces as runs fit in it. A piece that holds a run's worth of blocks is not
//! moved here, and there cannot be too many of those.

use super::log::LogBlock;
use super::map::{self, Group};
use crate::base::VolumeBlock;

pub struct Limits {
    pub run_blocks: u64,
    pub bucket_blocks: u64,
}

impl Limits {
    /// Which of a bucket's `blocks` must go into its next group, which `absorbs` some of its groups.
    pub fn to_move(
        &self,
        mut blocks: Vec<(VolumeBlock, LogBlock)>,
        groups: &[Group],
        absorbs: &[usize],
    ) -> Vec<(VolumeBlock, LogBlock)> {
        blocks.retain(|(_, at)| !map::is_lost(*at));
        blocks.sort_unstable_by_key(|(_, at)| *at);
        let touches = |piece: &[(VolumeBlock, LogBlock)], absorbed: bool| {
            let chosen =
                groups.iter().enumerate().filter(|(at, _)| absorbs.contains(at) == absorbed);
            let mut places = chosen.map(|(_, group)| &group.place);
            places.any(|place| piece.iter().any(|(_, at)| place.contains(at)))
        };
        let pieces = blocks.chunk_by(|a, b| b.1 <= a.1 + self.run_blocks);
        let (mut moved, mut loose): (Vec<_>, Vec<_>) = pieces
            .filter(|piece| !touches(piece, false))
            .partition(|piece| (piece.len() as u64) < self.run_blocks && touches(piece, true));
        let excess = loose.len().saturating_sub((self.bucket_blocks / self.run_blocks) as usize);
        loose.sort_by_key(|piece| piece.len());
        moved.extend(&loose[..excess]);
        moved.concat()
    }
}
