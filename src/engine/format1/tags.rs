//! Tags of 32 bytes, whose sums are CRC-32C.

use crc_fast::crc32_iscsi as crc32c;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::base::{ArrayId, Block, LibraryId, Place, SECTOR_BYTES};
use crate::hardware::disc::{SECTORS, Tag, TagFormat, TagState};
use crate::store::{Format, Format1};

/// A digest has 32 bits. Kept in the high half of a word, it wraps as it should.
pub const DIGEST_SHIFT: u32 = 32;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct StoredTagV1 {
    magic: [u8; 2],
    version: u8,
    state: u8,
    checksum: U32,
    sectors: [U16; SECTORS],
    digest: U32,
    /// CRC-32C of the fields above, the array's id and the block's address.
    check: U32,
}

impl StoredTagV1 {
    fn check(&self, array: ArrayId, place: Place) -> u32 {
        let mut bytes = [0; 56];
        bytes[..28].copy_from_slice(&self.as_bytes()[..28]);
        bytes[28..44].copy_from_slice(&array.0.to_le_bytes());
        bytes[44..52].copy_from_slice(&place.row.0.to_le_bytes());
        bytes[52..54].copy_from_slice(&place.slot.0.to_le_bytes());
        bytes[54] = place.library.0;
        crc32c(&bytes)
    }
}

impl TagFormat for Format1 {
    fn tag_bytes(&self) -> usize {
        size_of::<StoredTagV1>()
    }

    fn tells_versions_apart(&self) -> bool {
        false
    }

    fn checksum(&self, block: &Block) -> u64 {
        crc32c(block).into()
    }

    /// The low half of each sector's CRC-32C.
    fn sector_sums(&self, block: &Block) -> [u64; SECTORS] {
        let sectors = block.as_chunks::<SECTOR_BYTES>().0;
        std::array::from_fn(|index| u64::from(crc32c(&sectors[index]) as u16))
    }

    fn share(&self, library: LibraryId, tag: &Tag) -> u64 {
        let content = match tag.state {
            TagState::Blank => return 0,
            TagState::Written => tag.checksum,
            TagState::Lost | TagState::Unknown | TagState::Unread => 1 << 32,
        };
        // SplitMix64's finaliser.
        let mut hash = content | (u64::from(library.0) + 1) << 40;
        hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (hash ^ hash >> 31) << DIGEST_SHIFT
    }

    fn encode(&self, tag: &Tag, array: ArrayId, place: Place, out: &mut [u8]) {
        let mut stored = StoredTagV1 {
            magic: *b"RT",
            version: Format::V1 as u8,
            state: tag.state as u8,
            checksum: (tag.checksum as u32).into(),
            sectors: tag.sectors.map(|sum| U16::new(sum as u16)),
            digest: ((tag.digest >> DIGEST_SHIFT) as u32).into(),
            check: 0.into(),
        };
        stored.check = stored.check(array, place).into();
        out.copy_from_slice(stored.as_bytes());
    }

    fn decode(&self, bytes: &[u8], array: ArrayId, place: Place) -> Option<Tag> {
        let stored = StoredTagV1::ref_from_bytes(bytes).ok()?;
        let intact =
            stored.version == Format::V1 as u8 && stored.check.get() == stored.check(array, place);
        Some(Tag {
            state: TagState::stored_as(stored.state).filter(|_| intact)?,
            checksum: stored.checksum.get().into(),
            sectors: stored.sectors.map(|sum| sum.get().into()),
            digest: u64::from(stored.digest.get()) << DIGEST_SHIFT,
        })
    }
}
