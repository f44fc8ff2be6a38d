//! The arithmetic of one row: its parity, and the digest that proves a reconstruction right.
//!
//! A block that is reconstructed has no tag to check it against, and any mix of stale and current
//! blocks reconstructs to something. So every parity block's tag also holds the digest: a sum of
//! hashes of the row's data tags.

mod field;
mod solve;
#[cfg(test)]
mod tests;

use reed_solomon_erasure::{Field, ReedSolomon};

use field::Gf256;

use crate::base::{Block, Geometry, Libraries, LibraryId, ZERO_BLOCK};
use crate::hardware::disc::{Tag, TagFormat};

pub struct Code {
    pub data: Libraries,
    pub parity: Libraries,
    /// Absent for single parity, which is plain XOR as RAID-4 defines it.
    reed_solomon: Option<Matrix>,
}

struct Matrix {
    codec: ReedSolomon<Gf256>,
    /// For each data library, its factor in each parity block.
    factors: Vec<Vec<u8>>,
}

impl Matrix {
    fn new(data: usize, parity: usize) -> Self {
        let codec = ReedSolomon::new(data, parity).expect("a sound geometry has 2 to 35 libraries");
        let factors_of = |library: usize| {
            let mut shards = vec![[0]; data + parity];
            shards[library] = [1];
            codec.encode(&mut shards).expect("there is one shard for each library");
            shards[data..].concat()
        };
        Self { factors: (0..data).map(factors_of).collect(), codec }
    }
}

fn xor(sum: &mut Block, block: &Block) {
    sum.iter_mut().zip(block).for_each(|(sum, byte)| *sum ^= byte);
}

/// The tag of a parity block. The parity of a blank row is blank. That of nothing but lost and
/// blank blocks counts as lost, so that it takes no space.
pub fn parity_tag(format: &dyn TagFormat, block: &Block, digest: u64, has_data: bool) -> Tag {
    match digest {
        0 if *block == ZERO_BLOCK => Tag::BLANK,
        _ if !has_data && *block == ZERO_BLOCK => Tag { digest, ..Tag::LOST },
        _ => Tag { digest, ..format.tag(block) },
    }
}

impl Code {
    pub fn new(geometry: &Geometry) -> Self {
        let data = geometry.data();
        let parity = geometry.parity();
        let reed_solomon = (parity.len() > 1).then(|| Matrix::new(data.len(), parity.len()));
        Self { data, parity, reed_solomon }
    }

    /// Adds a data block to its row's parity blocks. Adding it again takes it out.
    pub fn add(&self, library: LibraryId, block: &Block, parity: &mut [Block]) {
        match &self.reed_solomon {
            None => xor(&mut parity[0], block),
            Some(matrix) => {
                for (factor, parity) in matrix.factors[library.index()].iter().zip(parity) {
                    Gf256::mul_slice_add(*factor, block, parity);
                }
            }
        }
    }

    /// The digest of some of a row's data tags.
    pub fn digest(&self, format: &dyn TagFormat, tags: &[Tag], of: Libraries) -> u64 {
        let shares =
            (of & self.data).iter().map(|library| format.share(library, &tags[library.index()]));
        shares.fold(0, u64::wrapping_add)
    }

    /// The tag of a parity block, where all of its row's data tags are at hand.
    pub fn parity_tag_of_row(&self, format: &dyn TagFormat, tags: &[Tag], block: &Block) -> Tag {
        let has_data = self.data.iter().any(|library| tags[library.index()].is_written());
        parity_tag(format, block, self.digest(format, tags, self.data), has_data)
    }

    /// Fills in the data blocks that are not `believed`, and says whether every believed parity
    /// tag vouches for the result. If so it sets their tags, without sector sums.
    pub fn reconstruct(
        &self,
        format: &dyn TagFormat,
        tags: &mut [Tag],
        row: &mut [&mut Block],
        believed: Libraries,
    ) -> bool {
        let missing = self.data - believed;
        let parities = self.parity & believed;
        if missing.len() > parities.len() {
            return false;
        }
        self.decode(row, believed);
        let mut digests = parities.iter().map(|library| tags[library.index()].digest);
        let Some(digest) = digests.next() else { return true };
        let rest = digest.wrapping_sub(self.digest(format, tags, believed));
        digests.all(|other| other == digest) && identify(format, tags, row, missing, rest)
    }

    fn decode(&self, row: &mut [&mut Block], believed: Libraries) {
        let Some(missing) = (self.data - believed).iter().next() else { return };
        if let Some(matrix) = &self.reed_solomon {
            let shards = (0..).map(LibraryId).zip(row);
            let mut shards: Vec<_> = shards
                .map(|(library, block)| (&mut block[..], believed.contains(library)))
                .collect();
            return matrix.codec.reconstruct_data(&mut shards).expect("enough blocks are believed");
        }
        let (before, rest) = row.split_at_mut(missing.index());
        let (sum, after) = rest.split_first_mut().expect("the row has a block for each library");
        sum.fill(0);
        before.iter().chain(&*after).for_each(|block| xor(sum, block));
    }
}

/// Finds the tags of reconstructed blocks whose shares add up to `digest`. A block of zeros may
/// have been blank, written or lost.
fn identify(
    format: &dyn TagFormat,
    tags: &mut [Tag],
    row: &[&mut Block],
    missing: Libraries,
    digest: u64,
) -> bool {
    let Some(library) = missing.iter().next() else { return digest == 0 };
    let block = &*row[library.index()];
    let candidates = [format.brief_tag(block), Tag::BLANK, Tag::LOST];
    let candidates = &candidates[..if *block == ZERO_BLOCK { 3 } else { 1 }];
    let others = missing - Libraries::only(library);
    let found = candidates.iter().find(|tag| {
        identify(format, tags, row, others, digest.wrapping_sub(format.share(library, tag)))
    });
    found.map(|tag| tags[library.index()] = *tag).is_some()
}
