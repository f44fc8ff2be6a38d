//! Finding runs: a few blocks are looked up, and each match is extended both ways.
//!
//! A match may go on past a few blocks that differ, since a reader skips those without a seek.
//! A block is shared only once it has been compared with the one that it is to refer to.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;

use super::index::{Fingerprint, IndexEntry, Location};
use crate::base::LogBlock;

/// One fingerprint in so many is a *sample*, by its value. Only those are indexed and looked up.
const SAMPLING: u64 = 16;
/// A stretch so long without a sample may be a few blocks over and over, so it is given one.
const LONGEST_GAP: usize = 64;
/// A batch's blocks count as lying from here on, which is beyond any log, until it is written.
const UNWRITTEN: LogBlock = LogBlock(1 << 60);

/// The blocks that the log has.
pub trait Stored<B> {
    type Error;

    fn find(&mut self, key: Fingerprint) -> Result<Option<Location>, Self::Error>;

    /// Whether `block` lies whole `at` a place in the data around `sample`.
    fn holds(&mut self, sample: Location, at: LogBlock, block: &B) -> Result<bool, Self::Error>;
}

/// The blocks that the next append will write. They can be shared already.
pub struct NewBlocks<B> {
    pub blocks: Vec<B>,
    /// Where each is first found.
    samples: BTreeMap<Fingerprint, usize>,
}

/// Which blocks match, going outward from the sample in each direction.
struct Match {
    sample: LogBlock,
    before: Vec<bool>,
    /// It begins with the sample.
    onward: Vec<bool>,
}

impl Match {
    fn matches(&self) -> impl Iterator<Item = bool> {
        self.before.iter().rev().chain(&self.onward).copied()
    }

    fn has_unbroken(&self, count: usize) -> bool {
        Vec::from_iter(self.matches()).split(|is_same| !is_same).any(|run| run.len() >= count)
    }
}

fn choose_samples(keys: &[Fingerprint]) -> Vec<bool> {
    let is_sample = |key: &Fingerprint| key.0.is_multiple_of(SAMPLING);
    let mut chosen = Vec::with_capacity(keys.len());
    for stretch in keys.chunk_by(|a, b| is_sample(a) == is_sample(b)) {
        let least = stretch.iter().min().filter(|_| stretch.len() >= LONGEST_GAP.min(keys.len()));
        chosen.extend(stretch.iter().map(|key| is_sample(key) || Some(key) == least));
    }
    chosen
}

/// Takes comparisons until `patience` in a row have failed, and returns those up to the last match.
fn follow<E>(all: impl Iterator<Item = Result<bool, E>>, patience: usize) -> Result<Vec<bool>, E> {
    let (mut seen, mut kept) = (Vec::new(), 0);
    for is_same in all {
        seen.push(is_same?);
        kept = if seen[seen.len() - 1] { seen.len() } else { kept };
        if seen.len() - kept >= patience {
            break;
        }
    }
    seen.truncate(kept);
    Ok(seen)
}

/// Where a place that a batch has given out lies, once the batch is written from `start` on.
pub fn resolve(place: LogBlock, start: LogBlock) -> LogBlock {
    place.0.checked_sub(UNWRITTEN.0).map_or(place, |index| start + index)
}

impl<B> Default for NewBlocks<B> {
    fn default() -> Self {
        Self { blocks: Vec::new(), samples: BTreeMap::new() }
    }
}

impl<B: PartialEq + Clone> NewBlocks<B> {
    /// The place that its next block will have.
    pub fn end(&self) -> LogBlock {
        UNWRITTEN + self.blocks.len() as u64
    }

    /// Takes those of `blocks` that are in no known run of at least `shortest`. Returns for each
    /// of the others the place that it shares.
    pub fn add<S: Stored<B>>(
        &mut self,
        blocks: &[B],
        keys: &[Fingerprint],
        shortest: usize,
        stored: &mut S,
    ) -> Result<Vec<Option<LogBlock>>, S::Error> {
        let samples = choose_samples(keys);
        let mut places = Vec::with_capacity(blocks.len());
        // The blocks from here to the one in hand are the batch's last.
        let mut taken_from = 0;
        while places.len() < blocks.len() {
            let at = places.len();
            let (taken, rest) = blocks[taken_from..].split_at(at - taken_from);
            let is_long = |run: &Match| run.has_unbroken(shortest);
            let mut run = None;
            if samples[at] && taken.len() + rest.len() >= shortest {
                run = self.find_own(keys[at], (taken, rest), shortest).filter(is_long);
                if run.is_none() {
                    run = find_stored(keys[at], (taken, rest), shortest, stored)?.filter(is_long);
                }
            }
            let found: Vec<_> = match &run {
                None => vec![None],
                Some(run) => {
                    let (first, kept) =
                        (at - run.before.len(), self.blocks.len() - run.before.len());
                    self.blocks.truncate(kept);
                    for key in &keys[first..at] {
                        self.samples
                            .extract_if(key..=key, |_, index| *index >= kept)
                            .for_each(drop);
                    }
                    places.truncate(first);
                    let sources = (run.sample.0 - run.before.len() as u64..).map(LogBlock);
                    run.matches().zip(sources).map(|(is_same, at)| is_same.then_some(at)).collect()
                }
            };
            for place in found {
                let at = places.len();
                if place.is_some() {
                    taken_from = at + 1;
                } else {
                    if samples[at] {
                        self.samples.entry(keys[at]).or_insert(self.blocks.len());
                    }
                    self.blocks.push(blocks[at].clone());
                }
                places.push(place);
            }
        }
        Ok(places)
    }

    /// The run lies wholly before those of the `taken` blocks that it would replace.
    fn find_own(
        &self,
        key: Fingerprint,
        (taken, rest): (&[B], &[B]),
        patience: usize,
    ) -> Option<Match> {
        let index = *self.samples.get(&key).filter(|index| self.blocks[**index] == rest[0])?;
        let (earlier, later) = self.blocks.split_at(index);
        let compare = |(a, b): (&B, &B)| Ok::<_, Infallible>(a == b);
        let pairs = earlier.iter().rev().zip(taken.iter().rev()).take(later.len() - 1);
        let Ok(before) = follow(pairs.map(compare), patience);
        let Ok(onward) =
            follow(later[..later.len() - before.len()].iter().zip(rest).map(compare), patience);
        Some(Match { sample: UNWRITTEN + index as u64, before, onward })
    }

    /// What the index should learn, once the batch is written from `start` on.
    pub fn entries(&self, start: LogBlock) -> impl Iterator<Item = IndexEntry> {
        let data = start..start + self.blocks.len() as u64;
        let entry = move |(key, index): (&Fingerprint, &usize)| {
            (*key, Location::within(&data, start + *index as u64))
        };
        self.samples.iter().map(entry)
    }
}

fn find_stored<B, S: Stored<B>>(
    key: Fingerprint,
    (taken, rest): (&[B], &[B]),
    patience: usize,
    stored: &mut S,
) -> Result<Option<Match>, S::Error> {
    let Some(location) = stored.find(key)? else { return Ok(None) };
    let (Range { start, end }, sample) = (location.data(), location.at);
    let mut holds = |(at, block)| stored.holds(location, LogBlock(at), block);
    if !holds((sample.0, &rest[0]))? {
        return Ok(None);
    }
    let onward = follow((sample.0..end.0).zip(rest).map(&mut holds), patience)?;
    let before = follow((start.0..sample.0).rev().zip(taken.iter().rev()).map(holds), patience)?;
    Ok(Some(Match { sample, before, onward }))
}
