//! One type for each address space and id, so that they cannot be mixed up.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};

use serde::{Deserialize, Serialize};

/// The unit of checksums and maps.
pub const BLOCK_BYTES: usize = 4096;
/// The most that a host disk writes atomically.
pub const SECTOR_BYTES: usize = 512;
/// No client takes a larger drive.
pub const MAX_DRIVE_BYTES: u64 = i64::MAX as u64;

pub type Block = [u8; BLOCK_BYTES];
pub static ZERO_BLOCK: Block = [0; BLOCK_BYTES];

/// Declares a number that names a thing, and supports no arithmetic.
macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

/// Declares a position. Adding a count gives a position, and two positions differ by a count.
macro_rules! position {
    ($(#[$doc:meta])* $name:ident) => {
        id!($(#[$doc])* $name(u64));

        impl Add<u64> for $name {
            type Output = Self;
            fn add(self, count: u64) -> Self {
                Self(self.0 + count)
            }
        }

        impl AddAssign<u64> for $name {
            fn add_assign(&mut self, count: u64) {
                self.0 += count;
            }
        }

        impl Sub for $name {
            type Output = u64;
            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }
    };
}

position! {
    /// A block of the drive that clients see, or of another volume.
    VolumeBlock
}
position! {
    /// A data block of the array. `section.rs` says where each lies.
    ArrayBlock
}
position! {
    /// A block of one disc. The blocks at one row of a disc set share their parity.
    Row
}

id! {
    /// A data block's place in a write-once log. Consecutive ones are read with one seek.
    LogBlock(u64)
}
id! {
    /// A library, and so one member of every disc set. Of those that an array is made with, the parity
    /// libraries come last.
    LibraryId(u8)
}
id! {
    /// A drive within its library.
    DriveId(u8)
}
id! {
    /// A slot within a library, and so a disc set.
    Slot(u16)
}
id! {
    /// One of the volumes that share an array.
    VolumeId(u32)
}
id! {
    /// Drawn at random when an array is made, and stamped on all that it stores.
    ArrayId(u128)
}

// It saturates, since a record may hold anything. The log refuses what lies beyond it.
impl Add<u64> for LogBlock {
    type Output = Self;
    fn add(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }
}

impl VolumeId {
    /// The one that every array has, and that has no name.
    pub const DRIVE: Self = Self(0);
    pub const LAST: Self = Self((1 << 30) - 1);
}

impl LibraryId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl DriveId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl Slot {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl VolumeBlock {
    /// The block that holds the byte at `offset`.
    pub fn containing(offset: u64) -> Self {
        Self(offset / BLOCK_BYTES as u64)
    }

    /// The offset of the block's first byte.
    pub fn offset(self) -> u64 {
        self.0 * BLOCK_BYTES as u64
    }
}

/// The bytes in `count` blocks.
pub const fn bytes_in(count: u64) -> u64 {
    count * BLOCK_BYTES as u64
}
