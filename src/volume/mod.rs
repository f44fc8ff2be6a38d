//! The two interfaces that the layers meet at.
//!
//! [`Volume`] is what clients see: bytes, with a write cache. [`Layout`] is what lies under the
//! controller's buffer: whole blocks, kept by the time that a call returns.

mod error;
mod figures;
mod snapshots;

use std::ops::Range;
use std::sync::Arc;

pub use error::{Error, Obstacle, Result};
pub use figures::{Figure, Section, Space};
pub use snapshots::{MAX_SNAPSHOTS, Snapshot, SnapshotError, SnapshotName, Snapshots};

use crate::model::address::{ArrayBlock, Block, Row, Slot, VolumeBlock};

/// Whether a call may wait for a disk, a robot or another request.
///
/// A thread hop costs more than a cached read, so sockets first try with `No` on their own thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Yes,
    /// Fail with [`Error::WouldWait`] instead. Repeating the whole call is then harmless.
    No,
}

/// A run of the drive that is all stored, or all a hole that reads as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub bytes: u64,
    pub stored: bool,
}

impl Extent {
    /// Appends to `extents`, joining the last one if it is of the same kind.
    pub fn push_onto(self, extents: &mut Vec<Extent>) {
        match extents.last_mut() {
            Some(last) if last.stored == self.stored => last.bytes += self.bytes,
            _ if self.bytes > 0 => extents.push(self),
            _ => {}
        }
    }
}

/// A drive, addressed in bytes. The caller keeps every range within `size`.
pub trait Volume: Send + Sync {
    fn size(&self) -> u64;

    fn read_only(&self) -> bool;

    fn read(&self, offset: u64, out: &mut [u8], wait: Wait) -> Result<()>;

    fn write(&self, offset: u64, data: &[u8], wait: Wait) -> Result<()>;

    /// Writes zeros that take up space, at the cost of any other write.
    fn zero(&self, bytes: Range<u64>) -> Result<()>;

    /// Gives the space back, quickly. Every byte of the range then reads as zero.
    fn trim(&self, bytes: Range<u64>) -> Result<()>;

    /// Keeps every change that returned before this call, whichever client made it.
    fn flush(&self) -> Result<()>;

    /// The same for the changes to `bytes` alone, as FUA asks. Other changes may fail to be kept.
    fn flush_range(&self, _bytes: Range<u64>) -> Result<()> {
        self.flush()
    }

    /// Whether changes must be flushed before they are answered, as if each carried FUA.
    fn writes_through(&self) -> bool;

    /// Describes a prefix of `bytes`, which is not empty: at least one byte and at most all.
    fn extents(&self, bytes: Range<u64>) -> Result<Vec<Extent>>;
}

/// The drives that a server offers. The main one has the empty name.
pub trait Exports: Send + Sync {
    fn names(&self) -> Vec<String>;

    fn open(&self, name: &str) -> Option<Arc<dyn Volume>>;

    /// The name that `names` gives for a drive that may have others too.
    fn canonical_name<'a>(&self, name: &'a str) -> &'a str {
        name
    }

    /// Is told when a client begins to send requests, and with `false` when it has gone.
    fn note_client(&self, _peer: &str, _connected: bool) {}
}

/// A placement of the drive's blocks. The caller keeps every block below `blocks`.
///
/// Reads come from many threads at any time. The caller makes one change at a time, and does not
/// rely on reads of the blocks that it is changing. A change that fails, or is cut short by a
/// crash, leaves each of its sectors old or new, and may be made again.
pub trait Layout: Send + Sync {
    fn blocks(&self) -> u64;

    /// Recovers from the last stop. Nothing is written before this or the first request.
    fn start(&self) -> Result<()> {
        Ok(())
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()>;

    /// Stores blocks, given in ascending order without repeats, and returns once they are synced.
    fn commit(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()>;

    /// Turns blocks into a hole, and returns once that is synced.
    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()>;

    /// Describes a prefix of `blocks`, which is not empty, in bounded time.
    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>>;

    /// Refuses at once a write that `commit` is known to fail, before the buffer accepts it.
    fn admit(&self, blocks: Range<VolumeBlock>) -> Result<()>;

    /// Waits, in modelled time, until what has been committed has left the drives' buffers.
    fn await_recording(&self);

    /// Where on the discs a block is now, if anywhere.
    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>>;

    /// The volume blocks that are stored in the given array blocks, to report what damage cost.
    fn owners(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>>;

    /// Does one bounded step of background work, and says whether more is waiting. It runs beside
    /// reads and changes. Layouts start no threads, so that a seed replays a run.
    fn tend(&self) -> Result<bool> {
        Ok(false)
    }

    fn snapshots(&self) -> Option<&dyn Snapshots> {
        None
    }

    /// Whether a block that is stored can be written again without taking more of the host's disk.
    fn overwrites_in_place(&self) -> bool {
        false
    }

    /// The rows of a set that hold nothing which it refers to, as far as it can tell.
    fn unused_rows(&self, _slot: Slot) -> Vec<Range<Row>> {
        Vec::new()
    }

    /// Makes blocks read as errors until they are written again.
    fn mark_lost(&self, _blocks: Range<VolumeBlock>) -> Result<()> {
        Err(Error::ReadOnly)
    }

    /// Gives up whatever of its own is beyond repair, once every set is on line again. Returns what
    /// the operator should be told, beyond the ranges that are lost.
    fn salvage(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// How full the drive is, if the layout keeps count. It waits for no disc.
    fn space(&self) -> Option<Space> {
        None
    }

    /// What `status` shows of this layout. It waits for no disc.
    fn report(&self) -> Vec<Section> {
        Vec::new()
    }

    /// Prepares for a clean stop.
    fn close(&self) -> Result<()> {
        Ok(())
    }
}
