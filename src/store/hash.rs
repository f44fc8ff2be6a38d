//! The hash that stands for content: XXH3 of 64 bits, seeded by the array's id.
//!
//! A CRC cannot do that job. It is linear, so a block that ends with its own CRC, as an ext4
//! superblock does, has the same CRC in every version.

use twox_hash::XxHash3_64;

use crate::base::ArrayId;

pub fn hash(array: ArrayId, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(array.0 as u64 ^ (array.0 >> 64) as u64, bytes)
}
