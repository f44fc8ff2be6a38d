//! The arithmetic of one row: its parity, and the digest that proves a reconstruction right.
//!
//! A block that is reconstructed has no tag to check it against, and any mix of stale and current
//! blocks reconstructs to something. So every parity block's tag also holds the digest: a sum of
//! hashes of the row's data tags.
//!
//! A parity block is a sum over GF(2⁸) of the row's data blocks, each times a factor. The factors make
//! a Cauchy matrix over the libraries' numbers, so any lost blocks within the parity can be solved for.
//! Its rows and columns are scaled by the shape that the array was made with. So adding a library
//! changes no factor, and an array's only parity is plain XOR.

mod field;
mod solve;
#[cfg(test)]
mod tests;

use field::{add_product, div, mul};

use crate::base::{Block, Geometry, Libraries, LibraryId, MAX_PARITY_LIBRARIES, ZERO_BLOCK};
use crate::hardware::disc::{Tag, TagFormat};

/// One for each parity library.
type Factors = [u8; MAX_PARITY_LIBRARIES as usize];

pub struct Code {
    pub data: Libraries,
    pub parity: Libraries,
    /// By library.
    factors: Vec<Factors>,
}

/// What a data library's block counts for in a parity library's, in an array that was made as `first`.
fn factor(first: &Geometry, LibraryId(data): LibraryId, LibraryId(parity): LibraryId) -> u8 {
    let distances = |from: u8| {
        (0..first.data_libraries).filter(|to| *to != from).fold(1, |all, to| mul(all, from ^ to))
    };
    let scale = match first.parity_libraries {
        1 => data ^ first.data_libraries,
        // The systematic Vandermonde code of reed-solomon-erasure.
        _ => div(distances(parity), distances(data)),
    };
    div(scale, data ^ parity)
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
        let (data, parity, first) =
            (geometry.data(), geometry.parity(), geometry.without_additions());
        let mut factors = vec![Factors::default(); geometry.libraries().len()];
        for library in data.iter() {
            let each = factors[library.index()].iter_mut().zip(parity.iter());
            each.for_each(|(out, parity)| *out = factor(&first, library, parity));
        }
        Self { data, parity, factors }
    }

    /// Adds a data block to its row's parity blocks. Adding it again takes it out.
    pub fn add(&self, library: LibraryId, block: &Block, parity: &mut [Block]) {
        for (factor, parity) in self.factors[library.index()].iter().zip(parity) {
            add_product(*factor, block, parity);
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

    /// Gauss-Jordan elimination. No minor of a Cauchy matrix is zero, so no pivot is.
    fn decode(&self, row: &mut [&mut Block], believed: Libraries) {
        let missing = self.data - believed;
        let equation = |parity: LibraryId| {
            let factor = |at: LibraryId| self.factors[at.index()][self.parity.rank(parity)];
            let mut sum = *row[parity.index()];
            for at in (self.data & believed).iter() {
                add_product(factor(at), row[at.index()], &mut sum);
            }
            (Vec::from_iter(missing.iter().map(factor)), sum)
        };
        let parities = (self.parity & believed).iter().take(missing.len());
        let mut equations = Vec::from_iter(parities.map(equation));
        for pivot in 0..missing.len() {
            for other in 0..missing.len() {
                let Ok([from, to]) = equations.get_disjoint_mut([pivot, other]) else { continue };
                let ratio = div(to.0[pivot], from.0[pivot]);
                add_product(ratio, &from.0, &mut to.0);
                add_product(ratio, &from.1, &mut to.1);
            }
        }
        for (index, (at, (factors, sum))) in missing.iter().zip(&equations).enumerate() {
            row[at.index()].fill(0);
            add_product(div(1, factors[index]), sum, row[at.index()]);
        }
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
