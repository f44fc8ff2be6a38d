//! What a layout implements beside reading: writing, and administration.

use std::ops::Range;
use std::sync::Arc;

use super::{BlockReader, Difference, SnapshotId, Snapshots, Space, StatusSection, extents};
use crate::base::{ArrayBlock, Block, Error, Extent, Result, Row, Slot, VolumeBlock, Wait};

/// The data path of a layout, which places the drive's blocks on the array.
///
/// The caller makes one change at a time, and does not rely on reads of the blocks that it is
/// changing. A change that fails, or is cut short by a crash, leaves each of its sectors old or
/// new, and may be made again.
pub trait Layout: BlockReader {
    /// Stores blocks, given in ascending order without repeats, and returns once they are synced.
    fn commit(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()>;

    /// Turns blocks into a hole, and returns once that is synced.
    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()>;

    /// Refuses at once a write that `commit` is known to fail, before the buffer accepts it.
    fn admit(&self, blocks: Range<VolumeBlock>) -> Result<()>;

    /// Waits, in modelled time, until what has been committed has left the drives' buffers.
    fn await_recording(&self) {}

    /// Whether a block that is stored can be written again without taking more of the host's disk.
    fn overwrites_in_place(&self) -> bool {
        false
    }

    fn quota(&self) -> Option<&dyn Quota> {
        None
    }
}

/// A limit on what a volume stores. The caller keeps to it, before it buffers a write.
pub trait Quota {
    /// How many more blocks may be stored, if there is a limit now. It errs on the low side.
    fn headroom(&self) -> Option<u64>;

    /// How many of these would take more room if they were written.
    fn growth(&self, blocks: Range<VolumeBlock>, wait: Wait) -> Result<u64>;

    /// Frees and counts anew until there is headroom for the blocks that are `needed` by then, and says
    /// whether there is.
    fn make_headroom(&self, needed: &dyn Fn() -> u64) -> Result<bool>;
}

/// What the engine and the operator ask of a layout. No client's request comes here.
pub trait LayoutAdmin: Layout {
    /// Where on the discs a block is now, if anywhere.
    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>>;

    /// Makes blocks read as errors until they are written again.
    fn mark_lost(&self, blocks: Range<VolumeBlock>) -> Result<()>;

    /// Whether any of these blocks has been written, and is not marked as lost.
    fn has_written(&self, ranges: &[Range<VolumeBlock>]) -> Result<bool> {
        let marked = self.owners(&[])?;
        for run in ranges.iter().flat_map(|it| extents::walk(it.clone(), |it| self.extents(it))) {
            let (blocks, stored) = run?;
            let mark = marked.get(marked.partition_point(|it| it.end < blocks.end));
            if stored && mark.is_none_or(|it| it.start > blocks.start) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Discards many ranges, which a layout may do with less writing than one by one.
    fn discard_all(&self, ranges: &[Range<VolumeBlock>]) -> Result<()> {
        ranges.iter().try_for_each(|blocks| self.discard(blocks.clone()))
    }

    /// Recovers from the last stop. Nothing is written before this or the first request.
    fn start(&self) -> Result<()> {
        Ok(())
    }

    /// Does one bounded step of background work, and says whether more is waiting. It runs beside
    /// reads and changes. Layouts start no threads, so that a seed replays a run.
    fn maintain(&self) -> Result<bool> {
        Ok(false)
    }

    fn snapshots(&self) -> Option<&dyn Snapshots> {
        None
    }

    /// What `status` shows of this layout. It waits for no disc.
    fn report(&self) -> Vec<StatusSection> {
        Vec::new()
    }

    /// How full the drive is, if the layout keeps count. It waits for no disc.
    fn space(&self) -> Option<Space> {
        None
    }

    /// The rows of a set that hold nothing which it refers to, as far as it can tell.
    fn unused_rows(&self, _slot: Slot) -> Vec<Range<Row>> {
        Vec::new()
    }

    /// Gives up whatever of its own is beyond repair, once every set is on line again. Returns what
    /// the operator should be told, beyond the ranges that are lost.
    fn salvage(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Prepares for a clean stop.
    fn close(&self) -> Result<()> {
        Ok(())
    }
}

/// A reader as a layout that refuses every change.
pub struct ReadOnly(pub Arc<dyn BlockReader>);

impl BlockReader for ReadOnly {
    fn blocks(&self) -> u64 {
        self.0.blocks()
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.0.read(first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        self.0.extents(blocks)
    }

    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        self.0.changes(since, blocks)
    }

    fn owners(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        self.0.owners(blocks)
    }
}

impl Layout for ReadOnly {
    fn commit(&self, _: &[(VolumeBlock, &Block)]) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn discard(&self, _: Range<VolumeBlock>) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn admit(&self, _: Range<VolumeBlock>) -> Result<()> {
        Err(Error::ReadOnly)
    }
}
