//! Why a request failed.

use std::sync::Arc;

use super::VolumeBlock;
use crate::base::{ArrayBlock, LibraryId, Slot};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What the host, or a layer with errors of its own, has said. It is only ever shown. It is shared
/// because one failure may answer many requests.
pub type Cause = Arc<dyn std::error::Error + Send + Sync>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Only for a call made with [`Wait::No`](super::Wait::No).
    #[error("the request has to wait")]
    WouldWait,

    #[error("the drive is read-only")]
    ReadOnly,

    #[error("the server is stopping")]
    Stopping,

    #[error("no space left: {0}")]
    NoSpace(Shortage),

    #[error(
        "the array is offline: {online} libraries are in service and it needs {needed}. \
         `railyard status` shows which to bring back"
    )]
    Offline { online: usize, needed: usize },

    #[error(
        "disc set {slot} is offline: {current} of its discs are usable and it needs {needed}. \
         `railyard status` shows which to bring back"
    )]
    SetOffline { slot: Slot, current: usize, needed: usize },

    #[error(
        "array block {block} in disc set {slot} is damaged beyond what parity covers. \
         `railyard scrub` lists the lost ranges, and writing them again makes them readable"
    )]
    Lost { slot: Slot, block: ArrayBlock },

    /// Nothing has been given up, so the block may be readable later.
    #[error("array block {block} in disc set {slot} cannot be read for now: {obstacle}")]
    Unavailable { slot: Slot, block: ArrayBlock, obstacle: Obstacle },

    #[error(
        "volume block {0} is lost. `railyard scrub` lists the lost ranges, and writing them again makes them readable"
    )]
    LostInMap(VolumeBlock),

    #[error("{0}. `railyard salvage` shows what can be done")]
    BrokenLog(BrokenLog),

    /// A structure passes its checksum, but this release cannot read it.
    #[error("{0} cannot be used: {1}")]
    Unusable(&'static str, Cause),

    #[error("the discs of set {0} keep dropping out: see the log for why")]
    Flapping(Slot),

    #[error("a disc of set {0} has dropped out. Run the command again")]
    DiscDropped(Slot),

    #[error("disc {0}.{1} cannot be opened or made")]
    NoDisc(LibraryId, Slot),

    #[error(
        "disc set {0} lacks a disc, and an upgrade needs them all. `railyard status` shows what to do"
    )]
    CannotUpgrade(Slot),

    #[error("{0} is already running")]
    AlreadyRunning(&'static str),

    #[error(
        "the direct layout has no snapshots. They need array.layout = shingled or worm, which is \
         fixed when an array is made. To move, stop the server, make an array that is at least as \
         large, and copy the drive to it:\n  \
         railyard init NEW --set array.layout=shingled --size SIZE\n  \
         railyard serve NEW --run 'nbdcopy --flush -- [ railyard serve DIR --read-only ] \"$uri\"'"
    )]
    NoSnapshots,

    #[error("the snapshot has been deleted")]
    SnapshotDeleted,

    #[error("the volume has been deleted")]
    VolumeDeleted,

    #[error("this client has been evicted from the volume")]
    Evicted,

    #[error("the cartridge has been unloaded. Connect again for the one that is loaded now")]
    Unloaded,

    #[error("another change of the drive has come between")]
    ReceiveInterrupted,

    #[error("railyard-fault has injected this failure")]
    Injected,

    #[error("{0}")]
    Staging(Cause),

    /// A snapshot's stream cannot be read or written.
    #[error("{0}")]
    Stream(Cause),

    /// The host or Ceph has refused a call, and no other disc can stand in.
    #[error("{0}")]
    Host(Cause),
}

/// What there is no room in.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Shortage {
    #[error("{0}")]
    Host(Cause),
    #[error("the disk of library {0} is full. Trimming the drive or deleting snapshots makes room")]
    Reserve(LibraryId),
    #[error("no blank disc could be made in library {0}. Is its disk full?")]
    BlankDisc(LibraryId),
    #[error(
        "snapshots hold all the room that the drive leaves. Delete one that `railyard snapshot` lists, or grow the array"
    )]
    Snapshots,
    #[error(
        "volumes, their snapshots and their reservations hold all the room. Delete one that `railyard volume` lists, or grow the array"
    )]
    Volumes,
    #[error(
        "the volume has reached its quota. Trim it, delete one of its snapshots, or raise the quota"
    )]
    Quota,
    #[error("the log has no band left that is worth cleaning. Trim, or delete a snapshot")]
    Log,
    #[error("the Random Access Zone is full. Delete a snapshot")]
    Raz,
    #[error(
        "the write-once discs are used up. All that was written stays readable: `railyard grow` adds \
         blank discs"
    )]
    WriteOnce,
}

/// Why a layout's log can never be replayed.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum BrokenLog {
    #[error("both copies of the shingled map's manifest are damaged beyond what parity covers")]
    Manifest,
    #[error(
        "record {0} of the shingled log is damaged beyond what parity covers, and without it the drive would show old data"
    )]
    ShingledRecord(u64),
    #[error("a record of the worm layout is blank or damaged")]
    WormRecord,
    #[error("the end of the worm layout's log is lost")]
    WormEnd,
}

/// What keeps a damaged row from being either repaired or given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error(
        "its row is damaged, and a disc that may restore it is away. `railyard status` shows which \
         to bring back"
    )]
    DiscAway,
    #[error("the host keeps failing to read its row on library {0}. Check that library's disk")]
    ReadError(LibraryId),
    #[error("its row may be part of a write that the shingled log has yet to recover")]
    LogNotRecovered,
}

impl Error {
    /// Whether a block is beyond what parity covers, for now or for good.
    pub fn is_beyond_parity(&self) -> bool {
        matches!(self, Self::Lost { .. } | Self::Unavailable { .. })
    }

    /// Whether the discs cannot deliver a block, for that reason or because too few are there.
    pub fn is_out_of_reach(&self) -> bool {
        self.is_beyond_parity() || matches!(self, Self::Offline { .. } | Self::SetOffline { .. })
    }

    /// Whether it is some blocks that cannot be read, and not the drive as a whole.
    pub fn is_unreadable(&self) -> bool {
        self.is_beyond_parity() || matches!(self, Self::LostInMap(_))
    }

    pub fn is_read_error(&self) -> bool {
        matches!(self, Self::Unavailable { obstacle: Obstacle::ReadError(_), .. })
    }

    pub fn host(cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Host(Arc::new(cause))
    }

    pub fn host_full(cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::NoSpace(Shortage::Host(Arc::new(cause)))
    }
}

/// How every layer answers a full disk: it tries again with more room, or in a way that needs less.
pub trait OrIfFull: Sized {
    /// `remedy` is given the refusal.
    fn or_if_full(self, remedy: impl FnOnce(Self) -> Self) -> Self;
}

impl<T> OrIfFull for Result<T> {
    fn or_if_full(self, remedy: impl FnOnce(Self) -> Self) -> Self {
        if matches!(self, Err(Error::NoSpace(_))) { remedy(self) } else { self }
    }
}
