//! The drive that clients see, and the layers that make it of an array: the buffer, staging and a
//! layout. The files here are the interfaces that those meet at.
//!
//! [`Volume`] is what clients see: bytes, with a write cache. [`Layout`] is what lies under the
//! controller's buffer: whole blocks, durable by the time that a call returns.

mod annotation;
pub mod backup;
mod cache;
mod cartridge;
pub mod controller;
pub mod dedup;
mod difference;
pub mod direct;
mod exports;
mod extents;
mod figures;
mod gate;
mod layout;
mod reader;
pub mod shingled;
mod snapshot_name;
mod snapshot_path;
mod snapshots;
pub mod staging;
mod volume_spec;
pub mod worm;

use std::ops::Range;

pub use annotation::{Annotation, BackupTarget, Guid, Holder, MAX_HOLDS_OF_SNAPSHOT, TargetId};
pub use cartridge::Cartridge;
pub use difference::{Difference, RunContent};
pub use exports::{Attachment, Denial, Exports, Offer, Peer};
pub use figures::{Figure, Space, StatusSection};
pub use gate::{Gate, Gated};
pub use layout::{Layout, LayoutAdmin, Quota, ReadOnly};
pub use reader::BlockReader;
pub use snapshot_name::{SnapshotId, SnapshotName};
pub use snapshot_path::SnapshotPath;
pub use snapshots::{
    Era, Fill, Incoming, MAX_SNAPSHOTS, ResumePoint, Snapshot, SnapshotError, SnapshotReport,
    Snapshots,
};
pub use volume_spec::{
    Access, MAX_CERTIFICATES, MAX_CLIENT_BYTES, MAX_EVICTED, MAX_VOLUME_BLOCKS, MAX_VOLUMES,
    Schedule, VolumeName, VolumeSpec,
};

use crate::base::{Extent, Result, Wait};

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

    /// What has changed since a snapshot, in a prefix of the blocks that `bytes` touch.
    fn changes(&self, since: &SnapshotId, bytes: Range<u64>) -> Result<Difference>;
}
