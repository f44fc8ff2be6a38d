//! What goes with every block, as a real sector has its header and check bytes.

use serde::{Deserialize, Serialize};

use crate::base::{ArrayId, BLOCK_BYTES, Block, LibraryId, Place, SECTOR_BYTES, ZERO_BLOCK};

pub const SECTORS: usize = BLOCK_BYTES / SECTOR_BYTES;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum TagState {
    /// Never written, or trimmed. A tag of all zeros means this too.
    #[default]
    Blank,
    Written,
    /// The content is gone. It counts as zeros in parity, and reads as an error.
    Lost,
    /// The tag or its block is damaged or out of reach, so only parity can tell the content.
    Unknown,
    /// The host failed to read the tag or its block, which may yet be intact. It is never stored.
    Unread,
}

/// A block's state, and the sums that a [`TagFormat`] has made of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    pub state: TagState,
    #[serde(with = "postcard::fixint::le")]
    pub checksum: u64,
    /// A sum of each sector, which tells a torn block from a damaged one.
    pub sectors: [u64; SECTORS],
    /// In a parity block, a summary of the tags of its row's data blocks.
    #[serde(with = "postcard::fixint::le")]
    pub digest: u64,
}

/// How tags are made and stored. While a disc is being upgraded, that depends on the row.
pub trait TagFormat: Sync {
    fn tag_bytes(&self) -> usize;

    /// Whether two versions of a block are sure to have different checksums.
    fn tells_versions_apart(&self) -> bool;

    fn checksum(&self, block: &Block) -> u64;

    fn sector_sums(&self, block: &Block) -> [u64; SECTORS];

    /// What a data block adds to its row's digest. It is 0 for a blank one.
    fn share(&self, library: LibraryId, tag: &Tag) -> u64;

    /// `out` is zeros.
    fn encode(&self, tag: &Tag, array: ArrayId, place: Place, out: &mut [u8]);

    /// Fails unless the tag is intact and belongs at this place.
    fn decode(&self, stored: &[u8], array: ArrayId, place: Place) -> Option<Tag>;
}

impl Tag {
    pub const BLANK: Self = Self::bare(TagState::Blank);
    pub const LOST: Self = Self::bare(TagState::Lost);
    pub const UNKNOWN: Self = Self::bare(TagState::Unknown);
    pub const UNREAD: Self = Self::bare(TagState::Unread);

    const fn bare(state: TagState) -> Self {
        Self { state, checksum: 0, sectors: [0; SECTORS], digest: 0 }
    }

    pub fn is_blank(&self) -> bool {
        self.state == TagState::Blank
    }

    pub fn is_written(&self) -> bool {
        self.state == TagState::Written
    }

    pub fn is_known(&self) -> bool {
        !matches!(self.state, TagState::Unknown | TagState::Unread)
    }
}

impl TagState {
    /// The state that a stored tag gives by its number.
    pub fn stored_as(number: u8) -> Option<Self> {
        [Self::Blank, Self::Written, Self::Lost].into_iter().find(|state| *state as u8 == number)
    }
}

impl dyn TagFormat + '_ {
    pub fn tag(&self, block: &Block) -> Tag {
        // The checksum first, since its straight pass brings the block into the cache fastest.
        let tag = self.brief_tag(block);
        Tag { sectors: self.sector_sums(block), ..tag }
    }

    /// A tag that is good for checks but not for storing, since it has no sector sums.
    pub fn brief_tag(&self, block: &Block) -> Tag {
        Tag { checksum: self.checksum(block), ..Tag::bare(TagState::Written) }
    }

    /// Whether `block` is the content that `tag` describes.
    pub fn covers(&self, tag: &Tag, block: &Block) -> bool {
        match tag.state {
            TagState::Written => tag.checksum == self.checksum(block),
            TagState::Blank | TagState::Lost => *block == ZERO_BLOCK,
            TagState::Unknown | TagState::Unread => false,
        }
    }

    /// The tag for a block that was being overwritten, if each of its sectors is that of one of
    /// two versions. Only a rewritable disc has the sector sums for this.
    pub fn tag_of_mix(&self, versions: [Tag; 2], block: &Block) -> Option<Tag> {
        if let Some(whole) = versions.into_iter().find(|version| self.covers(version, block)) {
            // Its sector sums are made anew, in case the checksum cannot tell the versions apart.
            return Some(if whole.is_written() {
                Tag { digest: whole.digest, ..self.tag(block) }
            } else {
                whole
            });
        }
        let sums = versions.map(|version| match version.state {
            TagState::Written => Some(version.sectors),
            TagState::Blank => Some(self.sector_sums(&ZERO_BLOCK)),
            TagState::Lost | TagState::Unknown | TagState::Unread => None,
        });
        let tag = self.tag(block);
        let is_legal =
            |at: usize| sums.iter().flatten().any(|version| version[at] == tag.sectors[at]);
        (0..SECTORS).all(is_legal).then_some(tag)
    }

    /// Whether a sector of `block` is zeros that `tag` says is not, as an unfinished write to blank
    /// space leaves it.
    pub fn lacks_a_sector(&self, tag: &Tag, block: &Block) -> bool {
        let zeros = self.sector_sums(&ZERO_BLOCK);
        let sectors = block.as_chunks::<SECTOR_BYTES>().0;
        (0..SECTORS).any(|at| sectors[at] == [0; SECTOR_BYTES] && tag.sectors[at] != zeros[at])
    }
}
