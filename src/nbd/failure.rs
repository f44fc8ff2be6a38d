//! Why a request is answered with an error, and the one place where that becomes an NBD code.

use super::wire::{MAX_PAYLOAD_BYTES, errno};
use crate::base;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the command is unknown")]
    UnknownCommand,
    #[error("it has a flag that the command does not take")]
    BadFlags,
    #[error("its length is zero")]
    Empty,
    #[error("it is longer than the limit of {} MiB", MAX_PAYLOAD_BYTES >> 20)]
    TooLong,
    #[error("it reaches past the end of the drive")]
    PastEnd,
    #[error("it writes past the end of the drive")]
    WritePastEnd,
    #[error("the client has selected no metadata context, such as base:allocation")]
    NoContext,
    #[error("zeros that take up space are no faster than a write")]
    SlowZero,
    #[error(transparent)]
    Volume(#[from] base::Error),
}

impl Failure {
    pub fn code(&self) -> u32 {
        use base::Error;
        match self {
            Self::UnknownCommand
            | Self::BadFlags
            | Self::Empty
            | Self::TooLong
            | Self::PastEnd
            | Self::NoContext => errno::EINVAL,
            Self::WritePastEnd | Self::Volume(Error::NoSpace(_)) => errno::ENOSPC,
            Self::SlowZero => errno::ENOTSUP,
            Self::Volume(Error::ReadOnly | Error::Evicted | Error::Unloaded) => errno::EPERM,
            Self::Volume(Error::Stopping) => errno::ESHUTDOWN,
            Self::Volume(_) => errno::EIO,
        }
    }

    /// What the client is told. The volume's causes name the host's files, so only the log has
    /// them.
    pub fn message(&self) -> String {
        match (self, self.code()) {
            (Self::Volume(_), errno::EIO | errno::ENOSPC) => {
                "the server's log has the cause".into()
            }
            _ => self.to_string(),
        }
    }
}
