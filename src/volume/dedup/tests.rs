use std::cell::Cell;
use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;

use super::index::{DedupIndex, Discs, Fingerprint, HashFile, IndexEntry, Location, Rewritten};
use super::matching::{NewBlocks, Stored, resolve};
use crate::base::{LogBlock, Slot};

/// A log of buckets, which counts those that are read.
#[derive(Default)]
struct Buckets(Vec<Vec<IndexEntry>>, Cell<usize>);

impl Discs for Buckets {
    type Error = Infallible;

    fn read_buckets(&self, places: &[LogBlock]) -> Result<Vec<Vec<IndexEntry>>, Infallible> {
        self.1.update(|reads| reads + places.len());
        Ok(places.iter().map(|at| self.0[at.0 as usize].clone()).collect())
    }

    fn set_of(&self, place: LogBlock) -> Slot {
        Slot((place.0 / 1000) as u16)
    }

    fn is_offline(&self, set: Slot) -> bool {
        set == Slot(7)
    }
}

fn filled(index: &DedupIndex, keys: &[u64]) -> (HashFile, Buckets) {
    let (mut file, mut discs) = (HashFile::default(), Buckets::default());
    for (at, key) in (0..).map(LogBlock).zip(keys) {
        file.insert([(Fingerprint(*key), Location::within(&(at..at + 1), at))]);
        let Ok(due) = index.due(&file, &discs);
        file.note(Rewritten::new(LogBlock(discs.0.len() as u64), &due));
        for (bucket, entries) in due {
            index.learn(&file, bucket, &entries, &discs);
            discs.0.push(entries);
        }
    }
    (file, discs)
}

fn random_keys(seed: u64, count: usize) -> Vec<u64> {
    let mut random = Rng::with_seed(seed);
    (0..count).map(|_| random.u64(..)).collect()
}

#[test]
fn a_lookup_reads_one_bucket_and_that_of_a_new_key_hardly_ever() {
    let mut keys = random_keys(1, 30_000);
    // These collide in all but their last bits.
    (0..20).for_each(|at| keys[2 * at] = keys[2 * at + 1] ^ 1 << at);
    let (writer, reader) = (DedupIndex::new(1 << 30), DedupIndex::new(1 << 30));
    let (file, discs) = filled(&writer, &keys);
    assert!(file.buckets().len() > 300);
    reader.load_some(&file, &discs).unwrap();
    for index in [writer, reader] {
        for (at, key) in (0..).zip(&keys) {
            discs.1.set(0);
            let Ok(found) = index.find(&file, Fingerprint(*key), &discs);
            match found {
                Some(location) => assert!({ location.at } == LogBlock(at) && discs.1.get() <= 1),
                // Its prefix names a set that is offline.
                None => assert_eq!((at / 1000, discs.1.get()), (7, 0)),
            }
        }
        index.disc_lookups.store(0, Relaxed);
        for key in random_keys(2, 20_000) {
            assert_eq!(index.find(&file, Fingerprint(key), &discs), Ok(None));
        }
        assert!((1..100).contains(&index.disc_lookups.load(Relaxed)));
    }
}

#[test]
fn at_its_limit_the_index_forgets_the_oldest() {
    let (keys, index) = (random_keys(1, 40_000), DedupIndex::new(40_000));
    let (file, discs) = filled(&index, &keys);
    assert!((20_000..=40_000).contains(&index.bytes(&file)), "{}", index.bytes(&file));
    let is_found = |key: &u64| index.find(&file, Fingerprint(*key), &discs).unwrap().is_some();
    assert!(!keys[..5000].iter().any(is_found) && keys[35_000..].iter().all(is_found));

    let smaller = DedupIndex::new(10_000);
    smaller.load_some(&file, &discs).unwrap();
    keys.iter().for_each(|key| _ = smaller.find(&file, Fingerprint(*key), &discs));
    assert!(smaller.bytes(&file) <= 10_000, "{}", smaller.bytes(&file));
}

/// A log of small numbers, whose fingerprints collide all the time.
#[derive(Default)]
struct Numbers(Vec<u32>, Vec<IndexEntry>);

impl Stored<u32> for Numbers {
    type Error = Infallible;

    fn find(&mut self, key: Fingerprint) -> Result<Option<Location>, Infallible> {
        Ok(self.1.iter().rfind(|entry| entry.0 == key).map(|entry| entry.1))
    }

    fn holds(&mut self, _: Location, at: LogBlock, block: &u32) -> Result<bool, Infallible> {
        assert_ne!(self.0[at.0 as usize], u32::MAX, "a record lies there");
        Ok(self.0[at.0 as usize] == *block)
    }
}

#[test]
fn whatever_is_shared_has_the_same_content_in_a_run_that_is_long_enough() {
    let mut shared = 0;
    for seed in 0..2000 {
        let (mut random, mut log) = (Rng::with_seed(seed), Numbers::default());
        let (shortest, values) = (random.usize(1..6), random.u32(1..6));
        for _ in 0..4 {
            let (mut batch, start) = (NewBlocks::default(), LogBlock(log.0.len() as u64));
            let mut all = Vec::new();
            for _ in 0..3 {
                let blocks: Vec<_> = (0..random.u8(..40)).map(|_| random.u32(..values)).collect();
                let keys: Vec<_> =
                    blocks.iter().map(|it| Fingerprint(u64::from(it / 2) * 8)).collect();
                let mut own = (batch.end().0..).map(LogBlock);
                let Ok(places) = batch.add(&blocks, &keys, shortest, &mut log);
                let longest = places.split(Option::is_none).map(<[_]>::len).max();
                assert!(longest == Some(0) || longest >= Some(shortest));
                shared += places.iter().flatten().count();
                all.extend(places.iter().map(|it| it.or_else(|| own.next()).unwrap()).zip(blocks));
            }
            log.1.extend(batch.entries(start));
            log.0.extend(batch.blocks.into_iter().chain([u32::MAX]));
            for (place, block) in all {
                assert_eq!(log.0[resolve(place, start).0 as usize], block, "seed {seed}");
            }
        }
    }
    assert!(shared > 50_000, "{shared}");
}
