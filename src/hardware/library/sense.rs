//! How a library says that a command failed.

use std::ops::Range;
use std::{fmt, io};

use crate::base::Row;
use crate::hardware::disc::DiscError;
use crate::store;

/// A failure's cause, which [`Sense::codes`] gives in SCSI's terms.
#[derive(Debug, thiserror::Error)]
pub enum Sense {
    #[error("the command would have to wait")]
    Busy,
    #[error("the library does not answer")]
    NoAnswer,
    #[error("the picker has failed")]
    PickerFailed,
    #[error("the drive has failed")]
    DriveFailed,
    #[error("the disc is not in that drive")]
    NotLoaded,
    #[error("there is no disc to move")]
    SourceEmpty,
    #[error("there is no room for the disc")]
    DestinationFull,
    #[error("the disc has failed")]
    DiscFailed,
    #[error("the disc's file has been removed, overwritten, cut short or not written back")]
    DiscGone,
    #[error("a sector is unreadable")]
    Unreadable,
    /// Unlike a bad sector of the medium, this may pass.
    #[error("the host cannot read the disc's file: {0}")]
    ReadFailed(io::Error),
    #[error("rows {} to {} could not be recorded", .0.start, .0.end.0 - 1)]
    WriteFailed(Range<Row>),
    #[error("rows {} to {} read back differently", .0.start, .0.end.0 - 1)]
    Miscompare(Range<Row>),
    /// What the disc or the file under it said.
    #[error(transparent)]
    Disc(#[from] DiscError),
}

/// A sense key, with the additional sense code and its qualifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Codes(&'static str, u8, u8);

impl fmt::Display for Codes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:02X}/{:02X}", self.0, self.1, self.2)
    }
}

impl From<io::Error> for Sense {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::WouldBlock {
            Self::Busy
        } else {
            Self::Disc(error.into())
        }
    }
}

impl Sense {
    pub fn codes(&self) -> Codes {
        match self {
            Self::Busy => Codes("NOT READY", 0x04, 0x07),
            Self::NoAnswer => Codes("HARDWARE ERROR", 0x08, 0x00),
            Self::PickerFailed => Codes("HARDWARE ERROR", 0x15, 0x01),
            Self::DriveFailed => Codes("HARDWARE ERROR", 0x44, 0x00),
            Self::NotLoaded => Codes("NOT READY", 0x3a, 0x00),
            Self::SourceEmpty => Codes("ILLEGAL REQUEST", 0x3b, 0x0e),
            Self::DestinationFull => Codes("ILLEGAL REQUEST", 0x3b, 0x0d),
            Self::DiscFailed => Codes("MEDIUM ERROR", 0x30, 0x00),
            Self::DiscGone => Codes("UNIT ATTENTION", 0x28, 0x00),
            Self::Unreadable | Self::ReadFailed(_) => Codes("MEDIUM ERROR", 0x11, 0x00),
            Self::WriteFailed(_) => Codes("MEDIUM ERROR", 0x0c, 0x00),
            Self::Miscompare(_) => Codes("MISCOMPARE", 0x1d, 0x00),
            Self::Disc(_) if self.is_full() => Codes("DATA PROTECT", 0x27, 0x07),
            Self::Disc(DiscError::Io(_)) => Codes("HARDWARE ERROR", 0x3e, 0x01),
            Self::Disc(DiscError::WornOut) => Codes("MEDIUM ERROR", 0x32, 0x00),
            Self::Disc(DiscError::Recorded(_)) => Codes("DATA PROTECT", 0x30, 0x0c),
            Self::Disc(_) => Codes("MEDIUM ERROR", 0x31, 0x00),
        }
    }

    /// The host's own error, if that is the cause.
    pub fn host_error(&self) -> Option<&io::Error> {
        match self {
            Self::Disc(DiscError::Io(error)) => Some(error),
            _ => None,
        }
    }

    pub fn is_full(&self) -> bool {
        self.host_error().is_some_and(store::is_full)
    }

    /// Blames the host's failure to read a range on that range, which is usually right.
    pub fn of_read(error: io::Error) -> Self {
        if store::is_io_error(&error) { Self::ReadFailed(error) } else { error.into() }
    }
}
