//! The tags of format 2, whose sums are all the array's own hash.

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::tag::{SECTORS, Tag, TagFormat, TagState};
use crate::base::{ArrayId, Block, LibraryId, Medium, Place, SECTOR_BYTES};
use crate::store::{Format, Hasher, hash};

const MAGIC: [u8; 2] = *b"RT";
/// Tag sizes divide a sector, so that no tag is ever torn.
const SHORT_TAG_BYTES: usize = 32;
const LONG_TAG_BYTES: usize = 128;

pub struct HashedTags {
    hasher: Hasher,
    /// Only a disc that is overwritten in place needs a hash of each sector. On the others, a
    /// sector's sum only says whether it holds anything but zeros.
    long: bool,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct StoredTag {
    /// The hash of the rest of the tag, and of its place.
    check: U64,
    magic: [u8; 2],
    version: u8,
    state: u8,
    /// In a short tag, the sector sums: one bit each.
    sector_bits: u8,
    unused: [u8; 3],
    checksum: U64,
    digest: U64,
}

pub fn tag_bytes(medium: Medium) -> usize {
    if medium == Medium::Rewritable { LONG_TAG_BYTES } else { SHORT_TAG_BYTES }
}

fn check(stored: &[u8], array: ArrayId, Place { slot, library, row }: Place) -> u64 {
    let mut bytes = [0; LONG_TAG_BYTES];
    bytes[..stored.len()].copy_from_slice(stored);
    // The place stands where the check will. A row has 33 bits at most.
    let place = row.0 << 24 | u64::from(slot.0) << 8 | u64::from(library.0);
    bytes[..8].copy_from_slice(&place.to_le_bytes());
    hash(array, &bytes[..stored.len()])
}

impl HashedTags {
    pub fn new(array: ArrayId, medium: Medium) -> Self {
        Self { hasher: Hasher::new(array), long: tag_bytes(medium) == LONG_TAG_BYTES }
    }
}

impl TagFormat for HashedTags {
    fn tag_bytes(&self) -> usize {
        if self.long { LONG_TAG_BYTES } else { SHORT_TAG_BYTES }
    }

    fn tells_versions_apart(&self) -> bool {
        true
    }

    fn checksum(&self, block: &Block) -> u64 {
        self.hasher.hash(block)
    }

    fn sector_sums(&self, block: &Block) -> [u64; SECTORS] {
        let sectors = block.as_chunks::<SECTOR_BYTES>().0;
        std::array::from_fn(|at| match self.long {
            true => self.hasher.hash(&sectors[at]),
            false => u64::from(sectors[at] != [0; SECTOR_BYTES]),
        })
    }

    fn share(&self, library: LibraryId, tag: &Tag) -> u64 {
        let mut bytes = [0; 10];
        bytes[..8].copy_from_slice(&tag.checksum.to_le_bytes());
        (bytes[8], bytes[9]) = (tag.is_written().into(), library.0);
        if tag.is_blank() { 0 } else { self.hasher.hash(&bytes) }
    }

    fn encode(&self, tag: &Tag, array: ArrayId, place: Place, out: &mut [u8]) {
        let (stored, rest) =
            StoredTag::mut_from_prefix(out).expect("a tag has room for its fields");
        stored.magic = MAGIC;
        stored.version = Format::V2 as u8;
        stored.state = tag.state as u8;
        stored.checksum = tag.checksum.into();
        stored.digest = tag.digest.into();
        if self.long {
            tag.sectors.map(U64::new).write_to_prefix(rest).expect("a long tag has room");
        } else {
            stored.sector_bits = (0..SECTORS).map(|at| u8::from(tag.sectors[at] != 0) << at).sum();
        }
        let check = check(out, array, place);
        out[..8].copy_from_slice(&check.to_le_bytes());
    }

    fn decode(&self, bytes: &[u8], array: ArrayId, place: Place) -> Option<Tag> {
        let (stored, rest) = StoredTag::ref_from_prefix(bytes).ok()?;
        let intact = (stored.magic, stored.version) == (MAGIC, Format::V2 as u8)
            && stored.check.get() == check(bytes, array, place);
        let state = TagState::stored_as(stored.state).filter(|_| intact)?;
        let sectors = match <[U64; SECTORS]>::ref_from_prefix(rest) {
            Ok((sums, _)) => sums.map(U64::get),
            Err(_) => std::array::from_fn(|at| u64::from(stored.sector_bits >> at & 1)),
        };
        Some(Tag { state, checksum: stored.checksum.get(), sectors, digest: stored.digest.get() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::{BLOCK_BYTES, Row, Slot};

    const ARRAY: ArrayId = ArrayId(1);
    const PLACE: Place = Place { slot: Slot(3), library: LibraryId(1), row: Row(70) };

    #[test]
    fn a_tag_holds_only_at_its_own_address() {
        for medium in [Medium::Rewritable, Medium::WriteOnce] {
            let format: &dyn TagFormat = &HashedTags::new(ARRAY, medium);
            let mut block = [5; BLOCK_BYTES];
            block[512..1024].fill(0);
            let (tag, mut stored) =
                (Tag { digest: 9, ..format.tag(&block) }, vec![0; tag_bytes(medium)]);
            format.encode(&tag, ARRAY, PLACE, &mut stored);
            assert_eq!(format.decode(&stored, ARRAY, PLACE), Some(tag));
            assert_eq!(format.decode(&stored, ArrayId(2), PLACE), None);
            for elsewhere in [
                Place { slot: Slot(4), ..PLACE },
                Place { library: LibraryId(0), ..PLACE },
                Place { row: Row(71), ..PLACE },
            ] {
                assert_eq!(format.decode(&stored, ARRAY, elsewhere), None);
            }
        }
    }

    #[test]
    fn a_torn_block_is_told_from_a_damaged_one() {
        let format: &dyn TagFormat = &HashedTags::new(ARRAY, Medium::Rewritable);
        let versions = [format.tag(&[1; BLOCK_BYTES]), format.tag(&[2; BLOCK_BYTES])];
        let mut block = [1; BLOCK_BYTES];
        block[1024..2048].fill(2);
        assert_eq!(format.tag_of_mix(versions, &block), Some(format.tag(&block)));
        block[3000] = 0;
        assert_eq!(format.tag_of_mix(versions, &block), None);
    }

    #[test]
    fn a_sector_that_was_never_written_is_told_from_one_of_zeros() {
        let format: &dyn TagFormat = &HashedTags::new(ARRAY, Medium::WriteOnce);
        let mut block = [1; BLOCK_BYTES];
        block[..512].fill(0);
        let tag = format.tag(&block);
        block[3000] = 0;
        assert!(!format.lacks_a_sector(&tag, &block));
        block[512..1024].fill(0);
        assert!(format.lacks_a_sector(&tag, &block));
    }
}
