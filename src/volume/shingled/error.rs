//! What can go wrong with the log.

use crate::base::{Error, VolumeBlock};

#[derive(Debug, thiserror::Error)]
pub enum NoRoom {
    #[error(
        "snapshots hold all the log's spare room. Delete one with `railyard snapshot`, roll back, or grow the array"
    )]
    Snapshots,
    #[error("the log has no band left that is worth cleaning. Trim, or delete a snapshot")]
    Log,
    #[error("the Random Access Zone is full. Delete a snapshot")]
    Raz,
}

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error(
        "both copies of the shingled map's manifest are damaged beyond what parity covers. `railyard salvage` shows what can be done"
    )]
    Manifest,
    #[error(
        "record {0} of the shingled log is damaged beyond what parity covers, and without it the drive would show old data. `railyard salvage` shows what can be done"
    )]
    Chain(u64),
    #[error("a record of the shingled log cannot be used: {0}")]
    Record(crate::store::SealError),
    #[error(
        "volume block {0} is lost. `railyard scrub` lists the lost ranges, and writing them again makes them readable"
    )]
    Block(VolumeBlock),
    #[error("the snapshot has been deleted")]
    Snapshot,
    #[error("another change of the drive has come between")]
    Interrupted,
}

/// Whether the log cannot be replayed, for good.
pub fn is_beyond_replay(error: &Error) -> bool {
    error.is_caused_by(|broken_chain| {
        matches!(broken_chain, LogError::Manifest | LogError::Chain(_))
    })
}
