//! Why a request failed.

use std::sync::Arc;

use crate::base::{ArrayBlock, LibraryId, Slot};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A lower layer's own error, shared because one failure may answer many requests.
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
    NoSpace(Cause),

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

    /// Any other failure to read or keep data.
    #[error("{0}")]
    Failed(Cause),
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

    /// Whether the cause is a lower layer's error of this type, and `matches`.
    pub fn is_caused_by<E: std::error::Error + 'static>(
        &self,
        matches: impl Fn(&E) -> bool,
    ) -> bool {
        matches!(self, Self::Failed(cause) if cause.downcast_ref().is_some_and(matches))
    }

    pub fn is_read_error(&self) -> bool {
        matches!(self, Self::Unavailable { obstacle: Obstacle::ReadError(_), .. })
    }

    pub fn failed(cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Failed(Arc::new(cause))
    }

    pub fn no_space(cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::NoSpace(Arc::new(cause))
    }
}
