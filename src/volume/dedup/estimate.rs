//! What a log would save on some images, worked out from their fingerprints alone.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;

use super::Savings;
use super::index::{Fingerprint, Location};
use super::matching::{NewBlocks, Stored};
use crate::base::LogBlock;

/// A log of fingerprints, with an index that forgets nothing.
#[derive(Default)]
struct Model {
    log: Vec<Fingerprint>,
    index: HashMap<Fingerprint, Location>,
}

impl Stored<Fingerprint> for Model {
    type Error = Infallible;

    fn find(&mut self, key: Fingerprint) -> Result<Option<Location>, Infallible> {
        Ok(self.index.get(&key).copied())
    }

    fn holds(&mut self, _: Location, at: LogBlock, key: &Fingerprint) -> Result<bool, Infallible> {
        Ok(self.log[at.0 as usize] == *key)
    }
}

#[derive(Default)]
pub struct Estimate {
    model: Model,
    distinct: HashSet<Fingerprint>,
    /// What the last image has left on the drive. Zeros have no fingerprint.
    drive: Vec<Option<Fingerprint>>,
    pub blocks: u64,
    pub savings: Savings,
}

impl Estimate {
    /// Writes the blocks of one bucket, either to new room or over the drive's from `first` on.
    pub fn write(&mut self, blocks: &[Option<Fingerprint>], first: Option<usize>, shortest: usize) {
        let mut changed = Vec::new();
        for (index, block) in blocks.iter().enumerate() {
            let old = first.and_then(|first| {
                self.drive.resize(self.drive.len().max(first + blocks.len()), None);
                std::mem::replace(&mut self.drive[first + index], *block)
            });
            match block {
                None => self.savings.zero_blocks += 1,
                Some(_) if *block == old => self.savings.unchanged_blocks += 1,
                Some(key) => changed.push(*key),
            }
        }
        self.blocks += blocks.len() as u64;
        self.distinct.extend(&changed);
        let mut batch = NewBlocks::default();
        let Ok(places) = batch.add(&changed, &changed, shortest, &mut self.model);
        self.savings.shared_blocks += places.iter().flatten().count() as u64;
        self.model.index.extend(batch.entries(LogBlock(self.model.log.len() as u64)));
        self.model.log.extend(batch.blocks);
    }

    /// Zeros are not counted.
    pub fn distinct_blocks(&self) -> u64 {
        self.distinct.len() as u64
    }
}
