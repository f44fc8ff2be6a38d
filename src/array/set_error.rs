//! Why work on a disc set stops.

use crate::base::{Error, Slot};

/// Why work on a disc set stopped.
#[derive(Debug)]
pub enum SetError {
    /// A disc has dropped out. The set must be opened again, and then the work can go on.
    DiscDropped,
    /// The set must be mounted, which cannot be waited for while holding any of its locks.
    NotMounted,
    Error(Error),
}

impl From<Error> for SetError {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl SetError {
    /// For work on a set that is not tried again.
    pub fn on(self, slot: Slot) -> Error {
        match self {
            Self::Error(error) => error,
            Self::DiscDropped | Self::NotMounted => Error::DiscDropped(slot),
        }
    }
}
