//! Buffered writes to write-once discs: the merge policy, and the space that it consumes.
//!
//! Writes fall evenly at random on the buckets. When staging is full, its largest bucket is flushed
//! as one group. All sizes are in blocks, and what is still in staging has consumed nothing.

mod merge;
mod series;
#[cfg(test)]
mod tests;

use std::num::NonZeroU64;

pub use merge::{Merge, MergePolicy, NewGroup};
use series::GroupSizes;

use super::numeric::{bisect, interpolate};

/// The midpoints of the nine equally likely slices of a normal distribution, at unit variance.
const NORMAL_SLICES: [f64; 9] = [-1.709, -1.038, -0.632, -0.303, 0.0, 0.303, 0.632, 1.038, 1.709];

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub buckets: NonZeroU64,
    /// With none, every write is a new block, as in the paper. With one, a write may replace an
    /// earlier one, which staging or a merge then drops.
    pub bucket_blocks: Option<NonZeroU64>,
    pub written_blocks: u64,
}

impl Workload {
    /// The blocks that a flush is expected to take from staging, once it has settled.
    pub fn flush_blocks(&self, staging_blocks: u64) -> f64 {
        let staged = staging_blocks as f64;
        let buckets = self.buckets.get() as f64;
        let unbounded = if buckets < 2.0 * staged {
            (2.0 * staged + buckets + 1.0) / (buckets + 2.0 - 1.0 / buckets)
        } else {
            buckets / (buckets - staged)
        };
        let Some(bucket) = self.bucket() else { return unbounded };

        // A bucket fills ever more slowly as more of its writes are overwrites, so it reaches the
        // same mean level in staging with a smaller flush.
        let mean_level = |flush: f64| {
            let writes = -bucket * (-flush / (bucket + 0.5)).ln_1p();
            bucket * (1.0 - flush / writes)
        };
        let largest = unbounded.min(bucket);
        bisect(1.0, largest, |flush| mean_level(flush) >= (unbounded - 1.0) / 2.0)
    }

    /// The flushes that one bucket is expected to take.
    pub fn flushes_per_bucket(&self, staging_blocks: u64) -> f64 {
        let staged = staging_blocks as f64;
        let buckets = self.buckets.get() as f64;
        let written = self.written_blocks as f64;
        let overflow = match self.bucket().map(|bucket| bucket * buckets) {
            None => written - staged,
            Some(volume) if staged >= volume => 0.0,
            Some(volume) => {
                let writes_to_fill = -volume * (-staged / volume).ln_1p();
                (written - writes_to_fill) * (1.0 - staged / volume)
            }
        };
        if overflow <= 0.0 {
            return 0.0;
        }
        (1.0 + (overflow - 1.0) / self.flush_blocks(staging_blocks)).max(0.0) / buckets
    }

    /// The blocks of data that the discs are expected to take, merges included.
    pub fn consumed_blocks(&self, staging_blocks: u64, policy: MergePolicy) -> f64 {
        let flush = self.flush_blocks(staging_blocks);
        let sizes = GroupSizes { flush, bucket: self.bucket() };
        let mean = self.flushes_per_bucket(staging_blocks);

        // The paper rounds the mean. But buckets take unequal numbers of writes, and consumption
        // jumps at each merge, so average over the spread.
        let deviation = (mean / flush).sqrt().min(mean / NORMAL_SLICES[8]);
        let consumed = NORMAL_SLICES.map(|slice| {
            let flushes = (mean + slice * deviation).max(0.0);
            interpolate(flushes, |whole| sizes.consumed(whole, policy))
        });
        consumed.iter().sum::<f64>() / consumed.len() as f64 * self.buckets.get() as f64
    }

    /// The least staging with which the discs take at most `goal_blocks`. There always is one,
    /// since staging that holds all the writes flushes nothing.
    pub fn least_staging_blocks(&self, policy: MergePolicy, goal_blocks: u64) -> u64 {
        let enough = |staging| self.consumed_blocks(staging, policy) <= goal_blocks as f64;
        // Consumption ripples as it falls, so bisection alone could pass over the first answer.
        let (mut short, mut ample) = (0, 1);
        while ample < self.written_blocks && !enough(ample) {
            short = ample;
            ample = ample.saturating_add(ample.div_ceil(100));
        }
        bisect(short as f64, ample as f64, |staging| enough(staging.ceil() as u64)).ceil() as u64
    }

    fn bucket(&self) -> Option<f64> {
        self.bucket_blocks.map(|blocks| blocks.get() as f64)
    }
}
