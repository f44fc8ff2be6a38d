//! The hash that stands for content: XXH3 of 64 bits, seeded by the array's id.
//!
//! A CRC cannot do that job. It is linear, so a block that ends with its own CRC, as an ext4
//! superblock does, has the same CRC in every version.

use twox_hash::XxHash3_64;

use crate::base::ArrayId;

fn seed(array: ArrayId) -> u64 {
    array.0 as u64 ^ (array.0 >> 64) as u64
}

pub fn hash(array: ArrayId, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed(array), bytes)
}

/// The same hash, with the secret that XXH3 derives from its seed. Deriving that anew takes as long as
/// hashing a sector.
pub struct Hasher {
    seed: u64,
    secret: Box<[u8]>,
}

impl Hasher {
    pub fn new(array: ArrayId) -> Self {
        Self { seed: seed(array), secret: XxHash3_64::with_seed(seed(array)).into_secret() }
    }

    pub fn hash(&self, bytes: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed_and_secret(self.seed, &self.secret, bytes)
            .expect("a derived secret is long enough")
    }
}

#[test]
fn both_ways_give_the_same_hash_at_every_length() {
    let (array, bytes) =
        (ArrayId(7 << 64 | 9), Vec::from_iter((0..4096).map(|at| (at % 251) as u8)));
    for length in 0..=bytes.len() {
        assert_eq!(Hasher::new(array).hash(&bytes[..length]), hash(array, &bytes[..length]));
    }
}
