//! The first sector of a log is its superblock. Each entry then takes a sector, which its data
//! follows. All numbers are little-endian.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const MAGIC: u64 = 0x006a_7366_7773_6872;
pub const VERSION: u64 = 1;
/// The count of entries until a log is closed. No file has so many, so no tool takes it for whole.
pub const UNFINISHED: u64 = i64::MAX as u64;
/// It marks Railyard's own fields, which lie where other writers leave zeros.
pub const OWN_MAGIC: [u8; 8] = *b"RYWRLOG1";
/// The kernel adds this mark by itself.
pub const END_MARK: &str = "dm-log-writes-end";

pub const FLUSH: u64 = 1;
pub const FUA: u64 = 2;
pub const DISCARD: u64 = 4;
pub const MARK: u64 = 8;
/// It is only a hint.
pub const METADATA: u64 = 16;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Superblock {
    pub magic: U64,
    pub version: U64,
    pub entries: U64,
    pub sector_bytes: U32,
    pub padding: U32,
    pub own_magic: [u8; 8],
    pub drive_bytes: U64,
    /// 1 if the drive held data when the log began.
    pub had_data: U64,
}

/// A mark's name follows it in the same sector.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    /// In a flush of Railyard's, how many of the entries just before it are not covered by it.
    pub sector: U64,
    pub sectors: U64,
    pub flags: U64,
    pub name_bytes: U64,
}
