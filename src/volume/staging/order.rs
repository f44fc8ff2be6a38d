//! Which staged block goes first: a segmented LRU.
//!
//! A block enters on probation, and a second use protects it. Every block on probation goes before
//! any protected one, so a scan, which uses each block once, pushes out only its own kind. Uses
//! that follow each other closely count as one, since a scan may take a block in several pieces.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::base::VolumeBlock;

const PROTECTED: u64 = 1 << 63;
/// A use counts again once so many other blocks have been used.
const RECENT_BLOCKS: usize = 8;
/// Batches that failed are tried again after so many migrations have worked.
const RETRY_MIGRATIONS: u32 = 64;

/// The lowest goes first. No two blocks share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(u64);

#[derive(Default)]
pub struct EvictionOrder {
    clean: BTreeMap<Rank, VolumeBlock>,
    dirty: BTreeMap<Rank, VolumeBlock>,
    protected: u64,
    uses: u64,
    recent: VecDeque<VolumeBlock>,
}

/// How many dirty blocks each batch has.
#[derive(Default)]
pub struct BatchCounts {
    counts: BTreeMap<u64, u64>,
    by_count: BTreeSet<(u64, u64)>,
    failed: BTreeSet<u64>,
    migrations: u32,
}

impl Rank {
    pub fn is_protected(self) -> bool {
        self.0 >= PROTECTED
    }
}

impl EvictionOrder {
    pub fn is_recent(&self, block: VolumeBlock) -> bool {
        self.recent.contains(&block)
    }

    /// Says whether the use counts as a new one.
    pub fn note_use(&mut self, block: VolumeBlock) -> bool {
        let counts = !self.is_recent(block);
        if counts {
            self.recent.truncate(RECENT_BLOCKS - 1);
            self.recent.push_front(block);
        }
        counts
    }

    /// The rank of a block that is used now.
    pub fn next_rank(&mut self, protected: bool) -> Rank {
        self.uses += 1;
        Rank(if protected { PROTECTED | self.uses } else { self.uses })
    }

    pub fn insert(&mut self, rank: Rank, block: VolumeBlock, dirty: bool) {
        if dirty { &mut self.dirty } else { &mut self.clean }.insert(rank, block);
        self.protected += u64::from(rank.is_protected());
    }

    pub fn remove(&mut self, rank: Rank, dirty: bool) {
        if dirty { &mut self.dirty } else { &mut self.clean }.remove(&rank);
        self.protected -= u64::from(rank.is_protected());
    }

    pub fn dirty_blocks(&self) -> u64 {
        self.dirty.len() as u64
    }

    pub fn first_clean(&self) -> Option<(Rank, VolumeBlock)> {
        self.clean.first_key_value().map(|(rank, block)| (*rank, *block))
    }

    pub fn first_dirty(&self) -> Option<(Rank, VolumeBlock)> {
        self.dirty.first_key_value().map(|(rank, block)| (*rank, *block))
    }

    /// The block to put back on probation, if more than four fifths of `capacity` are protected.
    pub fn overprotected(&self, capacity: u64) -> Option<VolumeBlock> {
        let oldest = || {
            let each = [&self.clean, &self.dirty].map(|all| all.range(Rank(PROTECTED)..).next());
            each.into_iter().flatten().min().map(|(_, block)| *block)
        };
        (self.protected > capacity * 4 / 5).then(oldest)?
    }
}

impl BatchCounts {
    pub fn add(&mut self, batch: u64, change: i64) {
        let before = self.counts.remove(&batch).unwrap_or(0);
        self.by_count.remove(&(before, batch));
        let count = before.saturating_add_signed(change);
        if count > 0 {
            self.counts.insert(batch, count);
            self.by_count.insert((count, batch));
        }
    }

    pub fn batches(&self) -> usize {
        self.counts.len()
    }

    pub fn note_migration(&mut self, batch: u64, worked: bool) {
        if !worked {
            self.failed.insert(batch);
            return;
        }
        self.migrations = (self.migrations + 1) % RETRY_MIGRATIONS;
        if self.migrations == 0 {
            self.failed.clear();
        }
    }

    /// Batches that have failed are passed over until no other is left.
    pub fn largest(&mut self) -> Option<u64> {
        let mut batches = self.by_count.iter().rev().map(|(_, batch)| *batch);
        batches.clone().find(|batch| !self.failed.contains(batch)).or_else(|| {
            self.failed.clear();
            batches.next()
        })
    }
}
