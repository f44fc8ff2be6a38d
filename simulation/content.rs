//! What the simulated clients write. Real data is not random, and a sum that is weak shows only on
//! data that is not.

use fastrand::Rng;

use super::rig::pattern;
use crate::base::{BLOCK_BYTES, SECTOR_BYTES, bytes_in};

/// One version of any sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Zeros,
    /// Differs from that of any other place or version.
    Stamped(u64),
    /// The same, but each sector ends with its own CRC-32C, as ext4's superblock does. All such
    /// sectors have one CRC, and so do all blocks of them.
    SelfSummed(u64),
    /// Stamped in one sector of each block, and zeros in the rest.
    Sparse(u64),
    /// One of a few blocks that are the same everywhere.
    Repeated(u8),
    /// One long text, moved by so many blocks.
    Moved(u8),
}

impl Content {
    /// Some content that no earlier `version` had, unless it is zeros, repeated or moved.
    pub fn choose(random: &mut Rng, version: u64, self_summed: bool) -> Self {
        match random.u8(..16) {
            0 => Self::Zeros,
            1 => Self::Sparse(version),
            2 | 3 => Self::Repeated(random.u8(..3)),
            4..10 if self_summed => Self::SelfSummed(version),
            12.. => Self::Moved(random.u8(..40)),
            _ => Self::Stamped(version),
        }
    }

    /// The bytes of the sector at `offset`.
    pub fn sector(self, offset: u64) -> Vec<u8> {
        let stamped = |offset, version| pattern(offset..offset + SECTOR_BYTES as u64, version);
        let within_block = offset % BLOCK_BYTES as u64;
        match self {
            Self::Stamped(version) => stamped(offset, version),
            Self::Sparse(version) if within_block / SECTOR_BYTES as u64 == version % 8 => {
                stamped(offset, version)
            }
            Self::Zeros | Self::Sparse(_) => vec![0; SECTOR_BYTES],
            Self::Repeated(which) => stamped(within_block, u64::MAX - 1 - u64::from(which)),
            Self::Moved(blocks) => stamped(offset + bytes_in(blocks.into()), u64::MAX - 9),
            Self::SelfSummed(version) => {
                let mut sector = stamped(offset, version);
                let (body, sum) = sector.split_at_mut(SECTOR_BYTES - 4);
                sum.copy_from_slice(&crc_fast::crc32_iscsi(body).to_le_bytes());
                sector
            }
        }
    }

    /// The bytes of whole sectors.
    pub fn bytes(self, bytes: std::ops::Range<u64>) -> Vec<u8> {
        bytes.step_by(SECTOR_BYTES).map(|offset| self.sector(offset)).collect::<Vec<_>>().concat()
    }
}

#[test]
fn self_summed_blocks_differ_but_share_a_crc() {
    let [first, second] = [1, 2].map(|version| Content::SelfSummed(version).bytes(0..4096));
    assert_ne!(first, second);
    assert_eq!(crc_fast::crc32_iscsi(&first), crc_fast::crc32_iscsi(&second));
}
