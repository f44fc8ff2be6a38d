//! Working out what a damaged or torn row holds.
//!
//! A row comes in as one tag and one block for each library, and leaves whole: right data, or
//! zeros tagged as lost, and parity to match. Nothing is ever guessed. A block is kept because its
//! own tag covers it, or taken from parity because the digest vouches for it.

use super::Code;
use crate::base::{Block, Libraries, LibraryId, ZERO_BLOCK};
use crate::hardware::disc::{Tag, TagFormat};

/// One explanation of a row.
#[derive(Clone, Copy)]
struct Hypothesis {
    believed: Libraries,
    /// Blocks that are out of reach, supposed never to have been written.
    blank: Libraries,
}

impl Code {
    /// Makes a row whole, and returns the data blocks that turned out to be beyond repair.
    ///
    /// A block that fails its checksum comes with an unknown tag. The discs outside `trusted` may
    /// be stale, so their blocks count only if the digest vouches for them.
    pub fn solve(
        &self,
        format: &dyn TagFormat,
        tags: &mut [Tag],
        row: &mut [Block],
        trusted: Libraries,
    ) -> Libraries {
        let readable = (self.data | self.parity).filter(|at| tags[at.index()].is_known());
        let known = readable & trusted;
        let blanks = (known & self.data).filter(|at| tags[at.index()].is_blank());
        let candidates = (readable - trusted) & self.data;
        let kept: Vec<_> = candidates.iter().map(|at| (at, row[at.index()])).collect();
        let restore_stale =
            |row: &mut [Block]| kept.iter().for_each(|(at, block)| row[at.index()] = *block);

        for hypothesis in self.hypotheses(tags, known, blanks, candidates) {
            if self.holds(format, hypothesis, tags, row) {
                self.complete(format, tags, row, known);
                return Libraries::NONE;
            }
            blanks.iter().for_each(|at| row[at.index()] = ZERO_BLOCK);
            restore_stale(row);
        }

        let stale = readable - trusted;
        let choices = stale
            .iter()
            .map(Libraries::only)
            .chain([stale])
            .filter(|some| !some.is_empty() && !(self.data - known).is_empty());
        for some in choices {
            if self.restores(format, tags, row, trusted, some) {
                self.complete(format, tags, row, known);
                return Libraries::NONE;
            }
            restore_stale(row);
        }

        // If parity should have sufficed, some tag is lying, and a blank one is the likeliest:
        // damage that zeroes a stretch of a file leaves exactly that.
        let missing = self.data - known;
        let contradicted = missing.len() <= (known & self.parity).len();
        let lost = if contradicted { missing | blanks } else { missing };
        lost.iter().for_each(|at| (tags[at.index()], row[at.index()]) = (Tag::LOST, ZERO_BLOCK));
        self.complete(format, tags, row, known - lost);
        lost
    }

    /// Whether the row can be made whole with the blocks of `stale` discs, and shown to be current.
    /// Those may agree on an older version, so the proof must come from the `trusted` discs. A
    /// block of theirs that is damaged still has its sums on record.
    fn restores(
        &self,
        format: &dyn TagFormat,
        tags: &mut [Tag],
        row: &mut [Block],
        trusted: Libraries,
        stale: Libraries,
    ) -> bool {
        let known = trusted.filter(|at| tags[at.index()].is_known());
        let mut found = tags.to_vec();
        if !self.holds(
            format,
            Hypothesis { believed: known | stale, blank: Libraries::NONE },
            &mut found,
            row,
        ) {
            return false;
        }
        let on_record = |at: LibraryId| tags[at.index()];
        let unproven = self.data - known;
        let has_its_checksum = |at: LibraryId| {
            let found = found[at.index()];
            trusted.contains(at) && found.is_written() && found.checksum == on_record(at).checksum
        };
        let mut parity = vec![ZERO_BLOCK; self.parity.len()];
        self.data.iter().for_each(|at| self.add(at, &row[at.index()], &mut parity));
        let digest = self.digest(format, &found, self.data);
        let vouches = |(at, block): (LibraryId, &Block)| {
            let Tag { checksum, digest: its_digest, .. } = on_record(at);
            // A parity block's checksum pins down one unknown block, and a digest any number.
            let by_checksum =
                its_digest == 0 && unproven.len() == 1 && checksum == format.checksum(block);
            trusted.contains(at) && ((its_digest == digest && digest != 0) || by_checksum)
        };
        let proven =
            unproven.iter().all(has_its_checksum) || self.parity.iter().zip(&parity).any(vouches);
        if proven {
            tags.copy_from_slice(&found);
        }
        proven
    }

    /// The explanations worth trying, likeliest first.
    fn hypotheses(
        &self,
        tags: &[Tag],
        known: Libraries,
        blanks: Libraries,
        stale: Libraries,
    ) -> impl Iterator<Item = Hypothesis> + use<> {
        let each_and_all = |set: Libraries| set.iter().map(Libraries::only).chain([set]);
        let parity = self.parity;
        let missing = self.data - known;
        let blank_parity = (known & parity).filter(|at| tags[at.index()].is_blank());
        let has_parity = move |believed: &Libraries| !(*believed & parity).is_empty();

        let stale_is_current = each_and_all(stale).map(move |some| known | some).filter(has_parity);
        let blank_is_damage = each_and_all(blanks).map(move |some| known - some).filter(has_parity);
        // With no parity left this trusts the data alone, which must not excuse a false blank.
        let parity_is_wrong = each_and_all(known & parity)
            .filter(move |some| {
                has_parity(&(known - *some))
                    || blanks.is_empty()
                    || (*some - blank_parity).is_empty()
            })
            .map(move |some| known - some);
        let never_written = each_and_all(missing)
            .map(move |some| Hypothesis { believed: known | some, blank: some })
            .filter(move |hypothesis| has_parity(&hypothesis.believed));

        let plain = [known].into_iter().chain(stale_is_current).chain(blank_is_damage);
        plain
            .chain(parity_is_wrong)
            .map(|believed| Hypothesis { believed, blank: Libraries::NONE })
            .chain(never_written)
    }

    fn holds(
        &self,
        format: &dyn TagFormat,
        hypothesis: Hypothesis,
        tags: &mut [Tag],
        row: &mut [Block],
    ) -> bool {
        let mut supposed = tags.to_vec();
        for at in hypothesis.blank.iter() {
            (supposed[at.index()], row[at.index()]) = (Tag::BLANK, ZERO_BLOCK);
        }
        let mut blocks: Vec<_> = row.iter_mut().collect();
        let holds = self.reconstruct(format, &mut supposed, &mut blocks, hypothesis.believed);
        if holds {
            tags.copy_from_slice(&supposed);
        }
        holds
    }

    /// Makes whole a row that a crash caught being overwritten in place, and returns the blocks
    /// that are lost. `tags` are the stored ones, `new` those of the write, and `row` is unchecked.
    ///
    /// If a block is damaged while a disc is away, the row is not made whole, since the old parity
    /// may yet restore it. Each block then gets the tag that fits it as it is, or an unknown one.
    /// `committed` says that every disc is known to have the write in its journal.
    pub fn repair_torn(
        &self,
        format: &dyn TagFormat,
        tags: &mut [Tag],
        new: &[Tag],
        row: &mut [Block],
        present: Libraries,
        committed: bool,
    ) -> Libraries {
        let old = tags.to_vec();
        let found = row.to_vec();
        let all = self.data | self.parity;
        let mix = |at: LibraryId| {
            let versions = [new[at.index()], old[at.index()]];
            let block = &found[at.index()];
            format
                .tag_of_mix(versions, block)
                .filter(|_| present.contains(at))
                .unwrap_or(Tag::UNKNOWN)
        };
        let mixes: Vec<_> = all.iter().map(mix).collect();
        let lost = self.data.filter(|at| !mixes[at.index()].is_known());
        let is_damaged = !(lost & present).is_empty();

        // In format 1 a block may pass for another version, so parity is used only where it must
        // be: against damage, and for a missing disc that may have no record to settle its block
        // by.
        let checksum =
            |tag: &Tag| if tag.is_written() { tag.checksum } else { format.checksum(&ZERO_BLOCK) };
        let is_ambiguous = |at: usize| {
            !format.tells_versions_apart() && committed && checksum(&old[at]) == checksum(&new[at])
        };
        let versions: &[&[Tag]] = match format.tells_versions_apart() || is_damaged {
            true => &[new, &old],
            false if !committed && !lost.is_empty() => &[&old],
            false => &[],
        };
        for version in versions {
            let holds = |at: usize| format.covers(&version[at], &found[at]) && !is_ambiguous(at);
            let believed = present.filter(|at| holds(at.index()));
            tags.copy_from_slice(version);
            if self.holds(format, Hypothesis { believed, blank: Libraries::NONE }, tags, row) {
                self.complete(format, tags, row, believed);
                return Libraries::NONE;
            }
            row.copy_from_slice(&found);
        }

        // The write got part of the way. Any mix of its sectors and the old ones is legal.
        tags.copy_from_slice(&mixes);
        if is_damaged && present != all {
            return Libraries::NONE;
        }
        lost.iter().for_each(|at| (tags[at.index()], row[at.index()]) = (Tag::LOST, ZERO_BLOCK));
        self.complete(format, tags, row, self.data);
        lost
    }

    /// Recomputes the parity, and finishes the tags of the data blocks outside `intact`.
    fn complete(
        &self,
        format: &dyn TagFormat,
        tags: &mut [Tag],
        row: &mut [Block],
        intact: Libraries,
    ) {
        let mut sums = [ZERO_BLOCK; 3];
        let sums = &mut sums[..self.parity.len()];
        for library in self.data.iter() {
            let (tag, block) = (&mut tags[library.index()], &row[library.index()]);
            if tag.is_written() {
                self.add(library, block, sums);
                if !intact.contains(library) || tag.sectors == Tag::BLANK.sectors {
                    *tag = format.tag(block);
                }
            }
        }
        let digest = self.digest(format, tags, self.data);
        for (library, sum) in self.parity.iter().zip(sums) {
            let block = &mut row[library.index()];
            if !(intact.contains(library) && tags[library.index()].digest == digest && block == sum)
            {
                tags[library.index()] = self.parity_tag_of_row(format, tags, sum);
                *block = *sum;
            }
        }
    }
}
