//! The indexes of `worm.dedup` alone, in this process, with a file for the log of their buckets.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::base::{LogBlock, Slot, ZERO_BLOCK, bytes_in};
use crate::bench::Bench;
use crate::dedup_index::{
    DedupIndex, Discs, Fingerprint, HashFile, IndexEntry, Location, Rewritten,
};
use crate::process::{check_interrupt, memory_bytes};
use crate::report::{Row, Spread, Target};

/// The blocks of data for each entry, of a flush, and of a default disc set.
const ENTRY_BLOCKS: u64 = 16;
const FLUSH_BLOCKS: u64 = 1024;
const SET_BLOCKS: u64 = 3_173_760;
/// So many of the oldest entries are looked up at the end.
const CHECKED_ENTRIES: u64 = 100_000;

/// A bucket's places differ by multiples of this, so that the file need keep only its last.
const LAP_BLOCKS: u64 = 1 << 32;

struct Buckets(File);

impl Discs for Buckets {
    type Error = anyhow::Error;

    fn read_buckets(&self, places: &[LogBlock]) -> Result<Vec<Vec<IndexEntry>>> {
        let read = |at: &LogBlock| {
            let mut block = ZERO_BLOCK;
            self.0.read_exact_at(&mut block, bytes_in(at.0 % LAP_BLOCKS))?;
            Ok(postcard::from_bytes(&block)?)
        };
        places.iter().map(read).collect()
    }

    fn set_of(&self, place: LogBlock) -> Slot {
        Slot((place.0 / SET_BLOCKS) as u16)
    }

    fn is_offline(&self, _: Slot) -> bool {
        false
    }
}

pub fn measure(bench: &Bench, entries: u64) -> Result<Vec<Row>> {
    let scratch = bench.directory()?;
    let discs = Buckets(tempfile::tempfile_in(&scratch)?);
    let resident = || memory_bytes(std::process::id(), "RssAnon:");
    let before = resident()?;
    let (index, mut file) = (DedupIndex::new(u64::MAX), HashFile::default());
    let (mut random, mut writes) = (Rng::with_seed(1), 0);
    let data_blocks = entries * ENTRY_BLOCKS;
    for start in (0..data_blocks).step_by(FLUSH_BLOCKS as usize).map(LogBlock) {
        check_interrupt()?;
        let data = start..start + FLUSH_BLOCKS;
        for at in (data.start.0..data.end.0).step_by(ENTRY_BLOCKS as usize) {
            let key = Fingerprint(random.u64(..));
            index.find(&file, key, &discs)?;
            file.insert([(key, Location::within(&data, LogBlock(at)))]);
        }
        let due = index.due(&file, &discs)?;
        for written @ (bucket, entries) in &due {
            let (mut block, number) = (ZERO_BLOCK, bucket.index() as u64);
            postcard::to_slice(entries, &mut block)?;
            discs.0.write_all_at(&block, bytes_in(number))?;
            let place = LogBlock(writes * LAP_BLOCKS + number);
            file.note(Rewritten::new(place, std::slice::from_ref(written)));
            writes += 1;
        }
        due.iter().for_each(|(bucket, entries)| index.learn(&file, *bucket, entries, &discs));
    }
    let memory = resident()? - before;
    let touches = index.disc_lookups.load(Relaxed) as f64 / index.lookups.load(Relaxed) as f64;

    let (mut random, checked, mut found) = (Rng::with_seed(1), CHECKED_ENTRIES.min(entries), 0.0);
    for _ in 0..checked {
        found += f64::from(index.find(&file, Fingerprint(random.u64(..)), &discs)?.is_some());
    }
    ensure!(found > 0.0, "the index has forgotten everything");
    let terabytes = bytes_in(data_blocks) as f64 / 1e12;
    let row = |(name, value, most): (&str, f64, Option<f64>)| {
        Row::new(format!("DedupIndex alone: {name}"), Spread::of([value]), most.map(Target::AtMost))
    };
    let figures = [
        ("memory for each entry, bytes", memory / entries as f64, Some(5.0)),
        ("the same as `status` counts it", index.bytes(&file) as f64 / entries as f64, None),
        ("memory for each TB, MB", memory / 1e6 / terabytes, Some(100.0)),
        ("lookups that touch a disc, %", 100.0 * touches, Some(1.0)),
        ("media for buckets, %", 100.0 * writes as f64 / data_blocks as f64, Some(3.0)),
        ("oldest entries that are found, %", 100.0 * found / checked as f64, None),
    ];
    Ok(figures.map(row).into())
}
