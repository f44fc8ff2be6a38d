//! From the fingerprint of a block to its place in the log.
//!
//! The index only gives hints. One that is missing costs a chance to share, and one that is wrong
//! costs a read. But every location lies in data that was synced before the index heard of it.

mod hash_file;
mod prefixes;

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use hash_file::{HashBucket, HashFile, Rewritten};
use prefixes::Prefixes;

use crate::base::{LogBlock, Slot};

/// The most memory that one bucket takes: its prefixes, its place and its share of the updates.
const BUCKET_MEMORY_BYTES: u64 = 1200;
/// What an allocation takes beyond its bytes.
const ALLOCATION_BYTES: u64 = 16;
/// The buckets that one call of `load_some` reads.
const LOADED_BUCKETS: usize = 4096;

/// A hash of a block's bytes. Equal ones prove nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Fingerprint(#[serde(with = "postcard::fixint::le")] pub u64);

/// A block's place, and how many blocks of data lie on either side of it. Beyond those are records
/// and rows that may be void, which must never be shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[repr(Rust, packed(4))]
pub struct Location {
    pub at: LogBlock,
    before: u16,
    after: u16,
}

pub type IndexEntry = (Fingerprint, Location);

impl Location {
    /// The most that is stored in two bytes.
    const MAX_REACH: u64 = (1 << 14) - 1;

    pub fn within(data: &Range<LogBlock>, at: LogBlock) -> Self {
        let reach = |blocks: u64| blocks.min(Self::MAX_REACH) as u16;
        Self { at, before: reach(at.0 - data.start.0), after: reach(data.end.0 - at.0 - 1) }
    }

    pub fn data(self) -> Range<LogBlock> {
        LogBlock(self.at.0.saturating_sub(self.before.into()))
            ..self.at + (u64::from(self.after) + 1)
    }

    /// Whether it takes no more room in a bucket than a true one can.
    fn is_sound(self) -> bool {
        self.at.0 < 1 << 56 && u64::from(self.before.max(self.after)) <= Self::MAX_REACH
    }
}

/// Where the buckets and the data are.
pub trait Discs {
    type Error;

    /// The entries of the buckets at these ascending places. One that is beyond reach has none.
    fn read_buckets(&self, places: &[LogBlock]) -> Result<Vec<Vec<IndexEntry>>, Self::Error>;

    fn set_of(&self, place: LogBlock) -> Slot;

    fn is_offline(&self, set: Slot) -> bool;
}

/// What memory knows of a hash file's buckets. Its locks are never held while a disc is read.
pub struct DedupIndex {
    most_buckets: usize,
    /// By bucket, each with the place that it was made from.
    prefixes: Mutex<Vec<Option<(LogBlock, Prefixes)>>>,
    /// The buckets from before this process that are still to be read, the first place last.
    unloaded: Mutex<Option<Vec<HashBucket>>>,
    pub lookups: AtomicU64,
    /// Those that read a bucket.
    pub disc_lookups: AtomicU64,
}

impl DedupIndex {
    pub fn new(memory_bytes: u64) -> Self {
        Self {
            most_buckets: (memory_bytes / BUCKET_MEMORY_BYTES).clamp(1, u32::MAX.into()) as usize,
            prefixes: Mutex::default(),
            unloaded: Mutex::default(),
            lookups: 0.into(),
            disc_lookups: 0.into(),
        }
    }

    /// False for some, if the file has grown under a higher limit on memory than the present one.
    pub fn covers(&self, file: &HashFile, key: Fingerprint) -> bool {
        file.bucket_of(key).index() < self.most_buckets
    }

    /// It reads one bucket at most, and for nearly every new fingerprint none.
    pub fn find<D: Discs>(
        &self,
        file: &HashFile,
        key: Fingerprint,
        discs: &D,
    ) -> Result<Option<Location>, D::Error> {
        self.lookups.fetch_add(1, Relaxed);
        let (bucket, waiting) = (file.bucket_of(key), file.waiting(key));
        let place = file.place_of(bucket).filter(|_| waiting.is_none() && self.covers(file, key));
        let Some(place) = place else { return Ok(waiting) };
        let set = self.with_prefixes(bucket, place, |prefixes| prefixes.find(key));
        if set.is_some_and(|set| set.is_none_or(|set| discs.is_offline(set))) {
            return Ok(None);
        }
        self.disc_lookups.fetch_add(1, Relaxed);
        let entries = discs.read_buckets(&[place])?.pop().unwrap_or_default();
        if set.is_none() {
            self.learn(file, bucket, &entries, discs);
        }
        Ok(entries.into_iter().find(|entry| entry.0 == key).map(|(_, location)| location))
    }

    fn with_prefixes<R>(
        &self,
        bucket: HashBucket,
        place: LogBlock,
        work: impl FnOnce(&Prefixes) -> R,
    ) -> Option<R> {
        let all = self.prefixes.lock();
        let (known_place, prefixes) = all.get(bucket.index())?.as_ref()?;
        (*known_place == place).then(|| work(prefixes))
    }

    /// Takes the prefixes of what `file` now has in a bucket.
    pub fn learn(
        &self,
        file: &HashFile,
        bucket: HashBucket,
        entries: &[IndexEntry],
        discs: &impl Discs,
    ) {
        let keys = file.keys_of(bucket);
        let own = entries.iter().filter(|(key, _)| keys.contains(key));
        let own = own.map(|(key, location)| (*key, discs.set_of(location.at)));
        let prefixes = Prefixes::new(file.level_of(bucket), own);
        let mut all = self.prefixes.lock();
        if all.len() <= bucket.index() {
            all.resize_with(bucket.index() + 1, || None);
        }
        all[bucket.index()] = file.place_of(bucket).map(|place| (place, prefixes));
    }

    /// Reads some of the buckets that earlier runs wrote, in the order of the log. That takes far
    /// fewer mounts than to leave each to its first lookup.
    pub fn load_some<D: Discs>(&self, file: &HashFile, discs: &D) -> Result<(), D::Error> {
        let mut unloaded = self.unloaded.lock();
        let rest = unloaded.get_or_insert_with(|| {
            let mut all: Vec<_> = file.buckets().take(self.most_buckets).collect();
            all.sort_by_key(|bucket| std::cmp::Reverse(file.place_of(*bucket)));
            all
        });
        let some = rest.split_off(rest.len().saturating_sub(LOADED_BUCKETS));
        rest.shrink_to_fit();
        drop(unloaded);
        let mut some: Vec<_> =
            some.into_iter().filter_map(|bucket| Some((file.place_of(bucket)?, bucket))).collect();
        some.retain(|(place, bucket)| self.with_prefixes(*bucket, *place, |_| ()).is_none());
        some.sort_unstable();
        let (places, buckets): (Vec<_>, Vec<_>) = some.into_iter().unzip();
        for (bucket, entries) in buckets.into_iter().zip(discs.read_buckets(&places)?) {
            self.learn(file, bucket, &entries, discs);
        }
        Ok(())
    }

    /// The buckets that are due to be written, with all that they should then hold.
    pub fn due<D: Discs>(
        &self,
        file: &HashFile,
        discs: &D,
    ) -> Result<Vec<(HashBucket, Vec<IndexEntry>)>, D::Error> {
        file.due(self.most_buckets, discs)
    }

    /// The memory that it and the file take.
    pub fn bytes(&self, file: &HashFile) -> u64 {
        let all = self.prefixes.lock();
        let prefixes = all.iter().flatten().map(|(_, it)| it.bytes() + ALLOCATION_BYTES);
        prefixes.sum::<u64>() + size_of_val(&all[..]) as u64 + file.bytes()
    }
}
