//! The part of a layout that a snapshot has too.

use std::ops::Range;

use super::{Difference, SnapshotId};
use crate::base::{ArrayBlock, Block, Extent, Result, VolumeBlock, Wait};

/// Blocks that can be read, from many threads at any time. This is all that a snapshot is.
///
/// The caller keeps every block below `blocks`.
pub trait BlockReader: Send + Sync {
    fn blocks(&self) -> u64;

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()>;

    /// Describes a prefix of `blocks`, which is not empty, in bounded time.
    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>>;

    /// How a prefix of `blocks` differs from an earlier snapshot, or else from an empty drive. A
    /// block that was only moved has not changed.
    fn changes(&self, since: Option<&SnapshotId>, blocks: Range<VolumeBlock>)
    -> Result<Difference>;

    /// The volume blocks that are stored in the given array blocks, to report what damage cost.
    fn owners(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>>;
}
