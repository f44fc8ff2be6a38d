//! `worm.dedup`: leaving out of a flush what the discs have already, and keeping the index of that.
//!
//! A block is left out only if its bytes have just been read from the place that it will refer to.
//! So one that is lost is never shared, and one that is damaged has been repaired by then.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::appender::Appender;
use super::log::{LogBlock, WormLog};
use super::record::{MapChange, WormState};
use super::{Worm, map};
use crate::base::{Block, Error, Result, Slot, VolumeBlock, ZERO_BLOCK, bytes_in, runs};
use crate::store::{self, Format, Kind, Plain};
use crate::volume::dedup::Savings;
use crate::volume::dedup::index::{
    DedupIndex, Discs, Fingerprint, HashFile, IndexEntry, Location, Rewritten,
};
use crate::volume::dedup::matching::{NewBlocks, Stored};
use crate::volume::{Figure, StatusSection};

/// A match is followed in reads of so many blocks, which double as long as it goes on.
const READ_BLOCKS: Range<u64> = 8..256;

/// One block. As a slice it takes no room while it is borrowed.
pub type Data<'a> = Cow<'a, [Block]>;

/// What becomes of a bucket's blocks. Each list ascends.
#[derive(Default)]
pub struct Deduplicated {
    /// Their data has been added to the batch.
    pub written: Vec<VolumeBlock>,
    pub shared: Vec<(VolumeBlock, LogBlock)>,
    /// Those that become holes.
    pub zeroed: Vec<VolumeBlock>,
    pub unchanged: Vec<VolumeBlock>,
    /// Those that stay as they were, whether unchanged or not written.
    pub kept: Vec<(VolumeBlock, LogBlock)>,
    pub savings: Savings,
}

/// The block that holds a bucket of the hash file.
#[derive(Serialize, Deserialize)]
struct StoredBucket(Vec<IndexEntry>);

impl Kind for StoredBucket {
    const MAGIC: [u8; 8] = *b"RYWRMIDX";
    type InFormat1 = Plain;
}

pub struct Sharing<'a> {
    log: &'a WormLog,
    index: &'a DedupIndex,
    pub run_blocks: u64,
}

/// The log, for the matching of one bucket.
struct Candidates<'a> {
    sharing: &'a Sharing<'a>,
    file: &'a HashFile,
    /// What was read last, and from where.
    window: (LogBlock, Vec<Option<Vec<Block>>>),
}

fn borrowed(block: &Block) -> Data<'_> {
    Cow::Borrowed(std::slice::from_ref(block))
}

fn place_in(all: &[(VolumeBlock, LogBlock)], block: VolumeBlock) -> Option<LogBlock> {
    Some(all[all.binary_search_by_key(&block, |(block, _)| *block).ok()?].1)
}

impl Deduplicated {
    /// With dedup off.
    pub fn whole<'a>(
        new: &[(VolumeBlock, &'a Block)],
        mut old: Vec<(VolumeBlock, LogBlock)>,
        batch: &mut NewBlocks<Data<'a>>,
    ) -> Self {
        let written: Vec<_> = new.iter().map(|(block, _)| *block).collect();
        batch.blocks.extend(new.iter().map(|(_, data)| borrowed(data)));
        old.retain(|(block, _)| written.binary_search(block).is_err());
        Self { written, kept: old, ..Self::default() }
    }
}

impl Worm {
    /// None while dedup is off. The records of format 1 cannot say that a run is shared.
    pub(super) fn sharing(&self) -> Option<Sharing<'_>> {
        let dedup = self.settings.dedup.filter(|_| self.log.array.stamp().format > Format::V1)?;
        Some(Sharing { log: &self.log, index: &self.index, run_blocks: dedup.run_blocks })
    }

    pub(super) fn report_dedup(
        &self,
        WormState { savings, hash_file, .. }: &WormState,
    ) -> Option<StatusSection> {
        let size = |blocks: u64| Figure::Bytes(blocks.saturating_mul(bytes_in(1)));
        let figures = [
            ("saved_bytes", size(savings.blocks())),
            ("zero_bytes", size(savings.zero_blocks)),
            ("unchanged_bytes", size(savings.unchanged_blocks)),
            ("shared_bytes", size(savings.shared_blocks)),
            ("index_entries", Figure::Count(hash_file.entries() as u64)),
            ("index_buckets", Figure::Count(hash_file.buckets().len() as u64)),
            ("index_bytes", Figure::Bytes(self.index.bytes(hash_file))),
            ("lookups", Figure::Count(self.index.lookups.load(Relaxed))),
            ("disc_lookups", Figure::Count(self.index.disc_lookups.load(Relaxed))),
        ];
        let is_wanted = self.settings.dedup.is_some();
        let waiting = (is_wanted && self.sharing().is_none()).then(|| {
            ("waiting", Figure::Note("worm.dedup does nothing until `railyard upgrade`".to_owned()))
        });
        let section = StatusSection::new("dedup", figures.into_iter().chain(waiting));
        (is_wanted || savings.blocks() > 0).then_some(section)
    }
}

impl Sharing<'_> {
    /// Adds to `batch` those of a bucket's `new` blocks that must be written. `old` is what it has.
    pub fn deduplicate<'a>(
        &self,
        appender: &Appender<'_>,
        new: &[(VolumeBlock, &'a Block)],
        mut old: Vec<(VolumeBlock, LogBlock)>,
        batch: &mut NewBlocks<Data<'a>>,
    ) -> Result<Deduplicated> {
        let mut outcome = Deduplicated::default();
        let (zeros, mut rest): (Vec<_>, Vec<_>) = new.iter().partition(|it| *it.1 == ZERO_BLOCK);
        outcome.savings.zero_blocks = zeros.len() as u64;
        outcome.zeroed = zeros.iter().map(|it: &(VolumeBlock, &Block)| it.0).collect();
        outcome.zeroed.retain(|block| place_in(&old, *block).is_some());

        let stored = |(block, data): &(VolumeBlock, &'a Block)| {
            Some((*block, place_in(&old, *block).filter(|at| !map::is_lost(*at))?, *data))
        };
        outcome.unchanged = self.find_unchanged(rest.iter().filter_map(stored).collect())?;
        outcome.savings.unchanged_blocks = outcome.unchanged.len() as u64;
        rest.retain(|(block, _)| outcome.unchanged.binary_search(block).is_err());

        let array = self.log.array.id();
        let keys: Vec<_> = rest.iter().map(|it| Fingerprint(store::hash(array, it.1))).collect();
        let blocks: Vec<_> = rest.iter().map(|(_, data)| borrowed(data)).collect();
        let file = &appender.live().read().hash_file;
        self.index.load_some(file, self.log)?;
        let mut candidates = Candidates { sharing: self, file, window: (LogBlock(0), Vec::new()) };
        let places = batch.add(&blocks, &keys, self.run_blocks as usize, &mut candidates)?;
        for ((block, _), place) in rest.iter().zip(places) {
            match place {
                Some(place) => outcome.shared.push((*block, place)),
                None => outcome.written.push(*block),
            }
        }
        outcome.savings.shared_blocks = outcome.shared.len() as u64;
        old.retain(|(block, _)| {
            rest.binary_search_by_key(block, |(block, _)| *block).is_err()
                && outcome.zeroed.binary_search(block).is_err()
        });
        Ok(Deduplicated { kept: old, ..outcome })
    }

    /// Those blocks whose places hold their data already. Only what fits its checksum is read.
    fn find_unchanged(
        &self,
        all: Vec<(VolumeBlock, LogBlock, &Block)>,
    ) -> Result<Vec<VolumeBlock>> {
        let guesses = Vec::from_iter(all.iter().map(|(_, at, data)| (self.log.place(*at), *data)));
        let likely =
            all.iter().zip(self.log.array.reader().may_hold(&guesses)).filter(|(_, is)| *is);
        let likely: Vec<_> = likely.map(|(block, _)| *block).collect();
        let found = self.log.read_surviving(&Vec::from_iter(likely.iter().map(|it| it.1)))?;
        let pairs = likely.into_iter().zip(found);
        Ok(pairs
            .filter_map(|((block, _, data), found)| (found?[0] == *data).then_some(block))
            .collect())
    }

    /// The changes to the index and the savings, for a batch that is written from some place on.
    pub fn index_changes(
        &self,
        appender: &Appender<'_>,
        batch: &NewBlocks<Data<'_>>,
        mut savings: Savings,
    ) -> impl FnOnce(LogBlock) -> Vec<MapChange> + use<> {
        let live = appender.live().read();
        savings += live.savings;
        let has_a_run = batch.blocks.len() as u64 >= self.run_blocks;
        let is_wanted =
            |(key, _): &IndexEntry| has_a_run && self.index.covers(&live.hash_file, *key);
        let mut entries: Vec<_> = batch.entries(LogBlock(0)).filter(is_wanted).collect();
        move |start| {
            entries.iter_mut().for_each(|(_, location)| location.at = start + location.at.0);
            vec![MapChange::Fingerprints(entries), MapChange::Savings(savings)]
        }
    }

    /// Writes the buckets of the hash file that are due, if any.
    pub fn write_buckets(&self, appender: &mut Appender<'_>) -> Result<()> {
        let due = self.index.due(&appender.live().read().hash_file, self.log)?;
        if due.is_empty() {
            return Ok(());
        }
        let seal = |(_, entries): &(_, Vec<IndexEntry>)| {
            store::seal_block(self.log.array.stamp(), &StoredBucket(entries.clone()))
        };
        let blocks: Vec<_> = due.iter().map(seal).collect();
        appender.append(&Vec::from_iter(&blocks), |at| {
            vec![MapChange::Buckets(Rewritten::new(at, &due))]
        })?;
        let file = &appender.live().read().hash_file;
        due.iter().for_each(|(bucket, entries)| self.index.learn(file, *bucket, entries, self.log));
        Ok(())
    }
}

impl Discs for WormLog {
    type Error = Error;

    fn read_buckets(&self, places: &[LogBlock]) -> Result<Vec<Vec<IndexEntry>>> {
        let entries = |block: Option<Vec<Block>>| {
            let sealed = store::unseal::<StoredBucket>(&block?[0]).ok()?;
            (sealed.array == self.array.id()).then_some(sealed.body.0)
        };
        Ok(self
            .read_surviving(places)?
            .into_iter()
            .map(|it| entries(it).unwrap_or_default())
            .collect())
    }

    fn set_of(&self, place: LogBlock) -> Slot {
        self.place(place).slot
    }

    fn is_offline(&self, set: Slot) -> bool {
        self.array.health().is_offline(set)
    }
}

impl Stored<Data<'_>> for Candidates<'_> {
    type Error = Error;

    fn find(&mut self, key: Fingerprint) -> Result<Option<Location>> {
        let Sharing { log, index, .. } = self.sharing;
        let end = log.start_of(log.head());
        Ok(index.find(self.file, key, *log)?.filter(|location| location.data().end <= end))
    }

    fn holds(&mut self, sample: Location, at: LogBlock, block: &Data<'_>) -> Result<bool> {
        let (start, blocks) = &mut self.window;
        if !(*start..*start + blocks.len() as u64).contains(&at) {
            let (data, middle) = (sample.data(), sample.at);
            let count = at.0.abs_diff(middle.0).clamp(READ_BLOCKS.start, READ_BLOCKS.end);
            let first = if at > middle { at } else { LogBlock(at.0.saturating_sub(count)) };
            let end = if at < middle { at + 1 } else { at + count };
            *start = first.max(data.start);
            let places = Vec::from_iter(runs::each(&(*start..end.min(data.end))));
            *blocks = self.sharing.log.read_surviving(&places)?;
        }
        Ok(blocks[(at.0 - start.0) as usize].as_deref() == Some(block))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_stored_fields_keep_their_order() {
        crate::store::expect_schema::<super::StoredBucket>("worm-bucket");
    }
}
