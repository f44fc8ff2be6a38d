//! A request's header, and the checks that let the layers below trust it.

use std::io;
use std::ops::Range;
use std::time::Instant;

use zerocopy::network_endian::{U16, U32, U64};
use zerocopy::{FromBytes, transmute};

use super::export::Export;
use super::failure::Failure;
use super::wire::command_flag::{DF, FAST_ZERO, FUA, NO_HOLE, REQ_ONE};
use super::wire::{MAX_PAYLOAD_BYTES, magic, violation};
use crate::base;
use crate::model::physics::Seconds;
use crate::nbd::front::{Operation, Verdict};

pub const HEADER_BYTES: usize = size_of::<RequestHeader>();

#[derive(FromBytes)]
#[repr(C)]
struct RequestHeader {
    magic: U32,
    flags: U16,
    command: U16,
    cookie: U64,
    offset: U64,
    length: U32,
}

/// The values are those on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read = 0,
    Write = 1,
    Disconnect = 2,
    Flush = 3,
    Trim = 4,
    Cache = 5,
    WriteZeroes = 6,
    BlockStatus = 7,
    Unknown,
}

impl Command {
    /// Each with its name, indexed by value.
    pub const ALL: [(Self, &str); 9] = [
        (Self::Read, "read"),
        (Self::Write, "write"),
        (Self::Disconnect, "disconnect"),
        (Self::Flush, "flush"),
        (Self::Trim, "trim"),
        (Self::Cache, "cache"),
        (Self::WriteZeroes, "write_zeroes"),
        (Self::BlockStatus, "block_status"),
        (Self::Unknown, "unknown"),
    ];

    pub fn operation(self) -> Option<Operation> {
        match self {
            Self::Read => Some(Operation::Read),
            Self::Write | Self::WriteZeroes => Some(Operation::Write),
            Self::Flush => Some(Operation::Flush),
            Self::Trim => Some(Operation::Trim),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub command: Command,
    flags: u16,
    pub cookie: u64,
    pub offset: u64,
    pub length: u32,
    /// Whether its connection has agreed on structured replies.
    pub structured: bool,
    pub arrived: Instant,
    /// When that was in the trace, if there is one.
    pub traced: Option<Seconds>,
    /// None while the front has nothing to do.
    pub verdict: Option<Verdict>,
}

impl Request {
    pub fn parse(
        header: [u8; HEADER_BYTES],
        structured: bool,
        arrived: Instant,
    ) -> io::Result<Self> {
        let header: RequestHeader = transmute!(header);
        if header.magic != magic::REQUEST {
            return Err(violation("a request has the wrong magic number"));
        }
        let command = Command::ALL.get(usize::from(header.command.get()));
        let command = command.map_or(Command::Unknown, |(command, _)| *command);
        let length = header.length.get();
        if command == Command::Write && length > MAX_PAYLOAD_BYTES {
            return Err(violation(format!(
                "a write of {length} bytes is over the limit of {MAX_PAYLOAD_BYTES}"
            )));
        }
        let (flags, cookie, offset) =
            (header.flags.get(), header.cookie.get(), header.offset.get());
        let (traced, verdict) = (None, None);
        Ok(Self { command, flags, cookie, offset, length, structured, arrived, traced, verdict })
    }

    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    pub fn is_change(&self) -> bool {
        matches!(self.command, Command::Write | Command::WriteZeroes | Command::Trim)
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.length.into())
    }

    pub fn check(&self, export: &Export) -> Result<(), Failure> {
        use Command::*;
        let allowed_flags = match self.command {
            Unknown => return Err(Failure::UnknownCommand),
            Read if self.structured => FUA | DF,
            WriteZeroes => FUA | NO_HOLE | FAST_ZERO,
            BlockStatus => FUA | REQ_ONE,
            _ => FUA,
        };
        let end = self.offset.checked_add(self.length.into());
        let past_end = end.is_none_or(|end| end > export.size && end > export.volume.size());
        Err(match self.command {
            _ if self.has(!allowed_flags) => Failure::BadFlags,
            Flush => return Ok(()),
            Write | WriteZeroes | Trim if export.read_only => base::Error::ReadOnly.into(),
            Write | WriteZeroes if past_end => Failure::WritePastEnd,
            _ if past_end => Failure::PastEnd,
            _ if self.length == 0 => Failure::Empty,
            Read if self.length > MAX_PAYLOAD_BYTES => Failure::TooLong,
            BlockStatus if export.terms.contexts.is_empty() => Failure::NoContext,
            WriteZeroes if self.has(NO_HOLE) && self.has(FAST_ZERO) => Failure::SlowZero,
            _ => return Ok(()),
        })
    }
}
