//! What can be done to the hardware.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::{DriveId, LibraryId, Place, Row, Slot, VolumeBlock, bytes_in};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    Drive(LibraryId, DriveId),
    Picker(LibraryId),
    Library(LibraryId),
    Disc(LibraryId, Slot),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FlawKind {
    /// The content has been changed under its checksum.
    Corrupt,
    /// Reads and writes fail, until the rows move to alternate sectors.
    Unreadable,
    /// The next recording is silently bad.
    Miswrite,
}

/// Rows of one disc with something wrong.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flaw {
    pub kind: FlawKind,
    pub library: LibraryId,
    pub slot: Slot,
    pub rows: Range<Row>,
    /// The volume block that the first row held when the flaw was made.
    pub aimed_at: VolumeBlock,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    Dead(Part),
    /// The picker dies in its next move, with the disc in its hand.
    Jam(LibraryId),
    Slow(LibraryId, DriveId, Duration),
    Flaw(Flaw),
    /// Becomes a flaw wherever these blocks are next recorded.
    Miswrite(Range<VolumeBlock>),
}

impl Part {
    pub fn library(self) -> LibraryId {
        let (Self::Drive(id, _) | Self::Picker(id) | Self::Library(id) | Self::Disc(id, _)) = self;
        id
    }
}

impl Fault {
    /// The part that has the fault, and whose repair ends it.
    pub fn part(&self) -> Option<Part> {
        match *self {
            Self::Dead(part) => Some(part),
            Self::Jam(library) => Some(Part::Picker(library)),
            Self::Slow(library, drive, _) => Some(Part::Drive(library, drive)),
            Self::Flaw(_) | Self::Miswrite(_) => None,
        }
    }

    /// Whether a fault from a file has ranges that arithmetic is safe on.
    pub(super) fn is_sound(&self) -> bool {
        const LIMIT: u64 = 1 << 51;
        match self {
            Self::Flaw(flaw) => {
                !flaw.rows.is_empty() && flaw.rows.end.0.max(flaw.aimed_at.0) < LIMIT
            }
            Self::Miswrite(blocks) => !blocks.is_empty() && blocks.end.0 < LIMIT,
            Self::Dead(_) | Self::Jam(_) | Self::Slow(..) => true,
        }
    }
}

impl Flaw {
    pub fn at(kind: FlawKind, Place { slot, library, row }: Place, aimed_at: VolumeBlock) -> Self {
        Self { kind, library, slot, rows: row..row + 1, aimed_at }
    }

    /// Adds this flaw to a list, as part of the last one if it goes on where that ends.
    pub fn push_onto(self, list: &mut Vec<Fault>) {
        match list.last_mut() {
            Some(Fault::Flaw(last))
                if (last.kind, last.library, last.slot) == (self.kind, self.library, self.slot)
                    && last.rows.end == self.rows.start
                    && last.aimed_at + (last.rows.end - last.rows.start) == self.aimed_at =>
            {
                last.rows.end = self.rows.end;
            }
            _ => list.push(Fault::Flaw(self)),
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Drive(library, drive) => write!(f, "drive {library}.{drive}"),
            Self::Picker(library) => write!(f, "picker {library}"),
            Self::Library(library) => write!(f, "library {library}"),
            Self::Disc(library, slot) => write!(f, "disc {library}.{slot}"),
        }
    }
}

/// The command that injects the fault.
impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let range = |first: VolumeBlock, count: u64| {
            format!("--offset {} --length {}", first.offset(), bytes_in(count))
        };
        match self {
            Self::Dead(part) => write!(f, "kill {part}"),
            Self::Jam(library) => write!(f, "jam picker {library}"),
            Self::Slow(library, drive, by) => {
                write!(f, "slow drive {library}.{drive} --by {}", humantime::format_duration(*by))
            }
            Self::Flaw(Flaw { kind, library, slot, rows, aimed_at }) => {
                let verb = format!("{kind:?}").to_lowercase();
                let range = range(*aimed_at, rows.end - rows.start);
                write!(f, "{verb} {range} (disc {library}.{slot})")
            }
            Self::Miswrite(blocks) => {
                write!(f, "miswrite {}", range(blocks.start, blocks.end - blocks.start))
            }
        }
    }
}
