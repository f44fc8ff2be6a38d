//! What can go wrong with staging.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::Error;
use crate::store::{self, DualCopyError, SealError};

#[derive(Debug, thiserror::Error)]
pub enum StagingError {
    #[error(
        "staging held writes that are not on the discs, and no current copy of it is left: {why}. \
         Bring it back, or copy it to a disk that works and name that in staging.paths. Otherwise \
         give those writes up and go on from the discs alone with \
         `railyard migrate {} --abandon-staging`", array.display()
    )]
    Lost { array: PathBuf, why: String },
    #[error("staging is not lost, so nothing was given up. `railyard migrate` empties it")]
    NotLost,
    #[error(
        "staging.size has changed, and what is staged cannot be moved to the discs first: {0}. \
         Set it back to {1} until that is mended"
    )]
    Stranded(Error, String),
    #[error(
        "the staged block at offset {0} is damaged or unreadable in every copy. Writing or trimming it again \
         makes it readable"
    )]
    Damaged(u64),
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
    #[error("cannot use {0}: {1}")]
    Seal(PathBuf, SealError),
    #[error("{0} has missed writes")]
    Behind(PathBuf),
    #[error(
        "{0} has been written by a copy of this array, or is newer than the rest of it. If libraries \
         are away, bring them back. Otherwise move it away, but keep it, since it may hold flushed \
         writes. Give each copy staging.paths of its own"
    )]
    Ahead(PathBuf),
    #[error("{0} was removed or replaced while in use")]
    Replaced(PathBuf),
    #[error("{0} and {1} are one file, which mirrors nothing. Give staging.paths two disks")]
    Same(PathBuf, PathBuf),
    #[error("a later registration of staging has been written first")]
    Overtaken,
    #[error("staging has no directory that works. `railyard status` says why")]
    NoFiles,
}

impl StagingError {
    pub fn reading(path: &Path, error: DualCopyError) -> Self {
        match error {
            DualCopyError::Io(error) => Self::Io(path.to_owned(), error),
            DualCopyError::Seal(error) => Self::Seal(path.to_owned(), error),
        }
    }

    pub fn is_full(&self) -> bool {
        matches!(self, Self::Io(_, error) if store::is_full(error))
    }

    /// Whether a later Railyard wrote the file.
    pub fn is_newer_format(&self) -> bool {
        matches!(self, Self::Seal(_, error) if error.is_newer_format())
    }
}

impl From<StagingError> for Error {
    fn from(error: StagingError) -> Self {
        if error.is_full() { Self::host_full(error) } else { Self::Staging(Arc::new(error)) }
    }
}
