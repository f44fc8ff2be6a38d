//! A linear hash file in a log, as in section VI of the paper on shingled disks.
//!
//! - With N buckets and 2^l ≤ N < 2^(l+1), a key c is in bucket c mod 2^(l+1) if there is such a
//!   one, and else in c mod 2^l. The next split is of bucket N − 2^l, and makes bucket N.
//! - c is the fingerprint with its bits reversed, so a bucket holds one range of fingerprints.
//! - A bucket is one block. It has no overflow, and when it is full it forgets its oldest entries.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::{Discs, Fingerprint, IndexEntry, Location};
use crate::base::LogBlock;

/// So many of the largest entries fit in a block.
const BUCKET_ENTRIES: usize = 200;
/// The mean at which a bucket is split. One that is still to be split has up to twice that.
const LOAD_ENTRIES: usize = 88;
/// So many updates may wait for each bucket. The fullest then have about twice as many.
const WAITING_PER_BUCKET: usize = 2;
/// A small file may have as many waiting as one of so many buckets.
const SMALL_FILE_BUCKETS: usize = 2048;
/// The most buckets that are written together, for their updates and for splits each.
const ROUND_BUCKETS: usize = 1024;
/// So many of them are read at a time.
const READ_BUCKETS: usize = 256;
/// What an update takes in a `BTreeMap`, whose nodes are a little over half full.
const WAITING_BYTES: u64 = 36;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct HashBucket(u32);

impl HashBucket {
    fn of(key: Fingerprint, buckets: usize) -> Self {
        let wide = key.0.reverse_bits() % (2 << buckets.ilog2());
        Self(if wide < buckets as u64 { wide } else { wide - (1 << buckets.ilog2()) } as u32)
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// All of the file that is not in its buckets.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HashFile {
    /// Each bucket's place, and how many entries it has. One with none has no place.
    dictionary: Vec<(LogBlock, u8)>,
    /// They stand over what the buckets say.
    waiting: BTreeMap<Fingerprint, Location>,
}

/// Buckets that have been written one after the other, each with its count of entries.
#[derive(Clone, Serialize, Deserialize)]
pub struct Rewritten {
    first: LogBlock,
    buckets: Vec<(HashBucket, u8)>,
}

impl Rewritten {
    pub fn new(first: LogBlock, buckets: &[(HashBucket, Vec<IndexEntry>)]) -> Self {
        let buckets = buckets.iter().map(|(bucket, entries)| (*bucket, entries.len() as u8));
        Self { first, buckets: buckets.collect() }
    }
}

impl HashFile {
    pub fn is_empty(&self) -> bool {
        self.dictionary.is_empty() && self.waiting.is_empty()
    }

    fn count(&self) -> usize {
        self.dictionary.len().max(1)
    }

    pub fn buckets(&self) -> impl ExactSizeIterator<Item = HashBucket> + use<> {
        (0..self.dictionary.len() as u32).map(HashBucket)
    }

    pub fn entries(&self) -> usize {
        self.waiting.len() + self.dictionary.iter().map(|it| usize::from(it.1)).sum::<usize>()
    }

    pub(super) fn bytes(&self) -> u64 {
        size_of_val(&self.dictionary[..]) as u64 + WAITING_BYTES * self.waiting.len() as u64
    }

    pub(super) fn bucket_of(&self, key: Fingerprint) -> HashBucket {
        HashBucket::of(key, self.count())
    }

    /// How many leading bits its fingerprints have in common.
    pub(super) fn level_of(&self, bucket: HashBucket) -> u32 {
        let level = self.count().ilog2();
        let unsplit = self.count() - (1 << level)..1 << level;
        level + u32::from(!unsplit.contains(&bucket.index()))
    }

    pub(super) fn keys_of(&self, bucket: HashBucket) -> RangeInclusive<Fingerprint> {
        let first = u64::from(bucket.0).reverse_bits();
        Fingerprint(first)..=Fingerprint(first | u64::MAX >> self.level_of(bucket))
    }

    pub(super) fn place_of(&self, bucket: HashBucket) -> Option<LogBlock> {
        let (place, entries) = *self.dictionary.get(bucket.index())?;
        (entries > 0).then_some(place)
    }

    pub(super) fn waiting(&self, key: Fingerprint) -> Option<Location> {
        self.waiting.get(&key).copied()
    }

    pub fn insert(&mut self, entries: impl IntoIterator<Item = IndexEntry>) {
        self.waiting.extend(entries);
    }

    pub fn note(&mut self, Rewritten { first, buckets }: Rewritten) {
        // Any other comes after a record that was lost.
        let limit = self.count() + buckets.len();
        let known = || (0..).zip(&buckets).filter(|(_, (bucket, _))| bucket.index() < limit);
        for (index, (bucket, entries)) in known() {
            let count = self.dictionary.len().max(bucket.index() + 1);
            self.dictionary.resize(count, (LogBlock(0), 0));
            self.dictionary[bucket.index()] = (first + index, *entries);
        }
        for (_, (bucket, _)) in known() {
            let keys = self.keys_of(*bucket);
            self.waiting.extract_if(keys, |_, _| true).for_each(drop);
        }
    }

    /// The buckets with the most updates, which take a quarter of them. None while there is room.
    fn fullest(&self, most_buckets: usize) -> BTreeSet<HashBucket> {
        let room = WAITING_PER_BUCKET * self.count().max(SMALL_FILE_BUCKETS).min(most_buckets);
        if self.waiting.len() <= room {
            return BTreeSet::new();
        }
        let mut counts: Vec<(usize, HashBucket)> = Vec::new();
        for bucket in self.waiting.keys().map(|key| self.bucket_of(*key)) {
            match counts.last_mut() {
                Some((count, last)) if *last == bucket => *count += 1,
                _ => counts.push((1, bucket)),
            }
        }
        counts.sort_unstable_by(|a, b| b.cmp(a));
        let mut left = self.waiting.len();
        let wanted = counts.into_iter().take(ROUND_BUCKETS).take_while(|(count, _)| {
            left -= count;
            left + count > room - room / 4
        });
        wanted.map(|(_, bucket)| bucket).collect()
    }

    pub(super) fn due<D: Discs>(
        &self,
        most_buckets: usize,
        discs: &D,
    ) -> Result<Vec<(HashBucket, Vec<IndexEntry>)>, D::Error> {
        let mut chosen = self.fullest(most_buckets);
        if chosen.is_empty() {
            return Ok(Vec::new());
        }
        let count = (self.entries().div_ceil(LOAD_ENTRIES).min(most_buckets))
            .clamp(self.count(), self.count() + ROUND_BUCKETS);
        for new in self.count() as u32..count as u32 {
            chosen.extend([new - (1 << new.ilog2()), new].map(HashBucket));
        }

        let old = || chosen.iter().copied().filter(|bucket| bucket.index() < self.count());
        let mut places: Vec<_> = old().filter_map(|bucket| self.place_of(bucket)).collect();
        places.sort_unstable();
        let waiting = old().flat_map(|bucket| self.waiting.range(self.keys_of(bucket)));
        let mut all: Vec<IndexEntry> = waiting.map(|(key, location)| (*key, *location)).collect();
        for some in places.chunks(READ_BUCKETS) {
            all.extend(discs.read_buckets(some)?.into_iter().flatten());
        }
        // The sort is stable, so an update stands over the entry that it replaces.
        all.sort_by_key(|(key, _)| *key);
        all.dedup_by_key(|(key, _)| *key);
        let mut buckets: BTreeMap<_, _> = chosen.iter().map(|it| (*it, Vec::new())).collect();
        all.retain(|(_, location)| location.is_sound());
        let bucket_of = |(key, _): &IndexEntry| HashBucket::of(*key, count);
        for same in all.chunk_by(|a, b| bucket_of(a) == bucket_of(b)) {
            buckets.entry(bucket_of(&same[0])).and_modify(|entries| *entries = same.to_vec());
        }
        for entries in buckets.values_mut().filter(|entries| entries.len() > BUCKET_ENTRIES) {
            entries.sort_unstable_by_key(|(_, location)| std::cmp::Reverse(location.at));
            entries.truncate(BUCKET_ENTRIES);
        }
        Ok(buckets.into_iter().collect())
    }
}
