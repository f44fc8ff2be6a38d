//! Finding runs: a few blocks are looked up, and each match is extended both ways.
//!
//! A block is shared only once it has been compared with the one that it is to refer to.

use std::collections::BTreeMap;
use std::ops::Range;

use super::index::{Entry, Fingerprint, Location};
use crate::geometry::address::LogBlock;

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
pub struct Batch<B> {
    pub blocks: Vec<B>,
    /// Where each is first found.
    samples: BTreeMap<Fingerprint, usize>,
}

/// A match: so many blocks before the sample, and so many from it on.
struct Run {
    sample: LogBlock,
    before: usize,
    onward: usize,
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

/// Counts the leading pairs that are the same.
fn count_same<T, E>(
    pairs: impl Iterator<Item = T>,
    mut is_same: impl FnMut(T) -> Result<bool, E>,
) -> Result<usize, E> {
    let mut count = 0;
    for pair in pairs {
        if !is_same(pair)? {
            break;
        }
        count += 1;
    }
    Ok(count)
}

/// Where a place that a batch has given out lies, once the batch is written from `start` on.
pub fn resolve(place: LogBlock, start: LogBlock) -> LogBlock {
    place.0.checked_sub(UNWRITTEN.0).map_or(place, |index| start + index)
}

impl<B> Default for Batch<B> {
    fn default() -> Self {
        Self { blocks: Vec::new(), samples: BTreeMap::new() }
    }
}

impl<B: PartialEq + Clone> Batch<B> {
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
            let is_long = |run: &Run| run.before + run.onward >= shortest;
            let mut run = None;
            if samples[at] && taken.len() + rest.len() >= shortest {
                run = self.find_own(keys[at], taken, rest).filter(is_long);
                if run.is_none() {
                    run = find_stored(keys[at], taken, rest, stored)?.filter(is_long);
                }
            }
            let Some(Run { sample, before, onward }) = run else {
                if samples[at] {
                    self.samples.entry(keys[at]).or_insert(self.blocks.len());
                }
                self.blocks.push(blocks[at].clone());
                places.push(None);
                continue;
            };
            let kept = self.blocks.len() - before;
            self.blocks.truncate(kept);
            for key in &keys[at - before..at] {
                self.samples.extract_if(key..=key, |_, index| *index >= kept).for_each(drop);
            }
            places.truncate(at - before);
            places
                .extend((sample.0 - before as u64..).take(before + onward).map(LogBlock).map(Some));
            taken_from = places.len();
        }
        Ok(places)
    }

    /// The run lies wholly before those of the `taken` blocks that it would replace.
    fn find_own(&self, key: Fingerprint, taken: &[B], rest: &[B]) -> Option<Run> {
        let index = *self.samples.get(&key)?;
        let (earlier, later) = self.blocks.split_at(index);
        let pairs = earlier.iter().rev().zip(taken.iter().rev()).take(later.len() - 1);
        let before = pairs.take_while(|(a, b)| a == b).count();
        let pairs = later[..later.len() - before].iter().zip(rest);
        let onward = pairs.take_while(|(a, b)| a == b).count();
        (onward > 0).then_some(Run { sample: UNWRITTEN + index as u64, before, onward })
    }

    /// What the index should learn, once the batch is written from `start` on.
    pub fn entries(&self, start: LogBlock) -> impl Iterator<Item = Entry> {
        let data = start..start + self.blocks.len() as u64;
        let entry = move |(key, index): (&Fingerprint, &usize)| {
            (*key, Location::within(&data, start + *index as u64))
        };
        self.samples.iter().map(entry)
    }
}

fn find_stored<B, S: Stored<B>>(
    key: Fingerprint,
    taken: &[B],
    rest: &[B],
    stored: &mut S,
) -> Result<Option<Run>, S::Error> {
    let Some(location) = stored.find(key)? else { return Ok(None) };
    let (Range { start, end }, sample) = (location.data(), location.at);
    let mut holds = |(at, block)| stored.holds(location, LogBlock(at), block);
    let onward = count_same((sample.0..end.0).zip(rest), &mut holds)?;
    if onward == 0 {
        return Ok(None);
    }
    let before = count_same((start.0..sample.0).rev().zip(taken.iter().rev()), &mut holds)?;
    Ok(Some(Run { sample, before, onward }))
}
