//! The space that equal flushes to one bucket consume, summed in closed form.

use super::{Merge, MergePolicy};

/// How large a group is, in blocks, given the flushes merged into it.
pub struct GroupSizes {
    pub flush: f64,
    /// Where a bucket is finite, each flush overwrites its share of the ones before.
    pub bucket: Option<f64>,
}

impl GroupSizes {
    /// The blocks written by a whole number of `flushes`.
    pub fn consumed(&self, flushes: f64, policy: MergePolicy) -> f64 {
        let max_groups = f64::from(policy.max_groups.get());
        if flushes <= max_groups {
            flushes * self.flush
        } else if policy.merge == Merge::Full || max_groups == 1.0 {
            let merges = ((flushes - 1.0) / max_groups).floor();
            (flushes - merges) * self.flush + self.sum(1.0 + max_groups, max_groups, merges)
        } else {
            self.partial_merges(flushes, max_groups)
        }
    }

    /// A cycle turns Y groups of one size into Y of twice that plus one. Y - 2 times it merges a
    /// pair and builds a group of the old size. Then it merges the last pair, and builds a group
    /// of the new size.
    fn partial_merges(&self, flushes: f64, max_groups: f64) -> f64 {
        let mut consumed = max_groups * self.flush;
        let mut left = flushes - max_groups;
        let mut size = 1.0;
        while left > 0.0 {
            let doubled = 2.0 * size + 1.0;
            let pair = self.sum(doubled, 1.0, 1.0);
            let rounds = (left / (size + 1.0)).floor().min(max_groups - 2.0);
            consumed += rounds * (pair + self.sum(1.0, 1.0, size));
            left -= rounds * (size + 1.0);
            if left > 0.0 {
                let built = (left - 1.0).min(doubled);
                consumed += pair + self.sum(1.0, 1.0, built);
                left -= 1.0 + built;
            }
            size = doubled;
        }
        consumed
    }

    /// The blocks in `count` groups: one of `first` flushes, and each next one of `step` more.
    fn sum(&self, first: f64, step: f64, count: f64) -> f64 {
        let without_overwrites = self.flush * count * (first + step * (count - 1.0) / 2.0);
        let Some(bucket) = self.bucket else { return without_overwrites };
        // The geometric series cancels to noise where next to nothing is overwritten.
        if count == 0.0 || self.flush * (first + step * count) < bucket * 1e-6 {
            return without_overwrites;
        }
        let log_missed = (-self.flush / bucket).ln_1p();
        let missed = (first * log_missed).exp() * (count * step * log_missed).exp_m1()
            / (step * log_missed).exp_m1();
        bucket * (count - missed)
    }
}
