//! How often staging misses, when the record of rank `i` is asked for in proportion to `i^-skew`.
//!
//! Accesses are independent and staging has warmed up, so a record's first recall is not counted.

use std::num::NonZeroU64;

use super::numeric::bisect;

/// Past this nearly every access is to one record, and the rarest weights would underflow.
const MAX_SKEW: f64 = 10.0;
/// A run of ranks is at most this fraction of its first rank wide, and shares one weight.
const RUN_WIDTH_DIVISOR: u64 = 256;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the skew must be from 0 (uniform) to {MAX_SKEW}, not {0}")]
pub struct BadSkew(f64);

/// Each method gives the share of accesses that are recalls, with `staged` records on line.
#[derive(Clone, Copy, Debug)]
pub struct Zipf {
    records: u64,
    skew: f64,
}

/// Neighbouring ranks, which are about equally popular.
struct RankRun {
    records: f64,
    weight: f64,
}

impl Zipf {
    pub fn new(records: NonZeroU64, skew: f64) -> Result<Self, BadSkew> {
        if !(0.0..=MAX_SKEW).contains(&skew) {
            return Err(BadSkew(skew));
        }
        Ok(Self { records: records.get(), skew })
    }

    /// A true LRU, by Che's approximation: a record is on line if it was asked for within a
    /// window of time, the same for all, that is just long enough to fill staging.
    pub fn lru(&self, staged: u64) -> f64 {
        if staged >= self.records {
            return 0.0;
        }
        let runs = self.runs_after(0);
        let on_line = |window: f64| -> f64 {
            runs.iter().map(|run| -run.records * (-run.weight * window).exp_m1()).sum()
        };
        let window = bisect(-100.0, 700.0, |log| on_line(log.exp()) >= staged as f64).exp();
        let missed = runs.iter().map(|run| run.records * run.weight * (-run.weight * window).exp());
        missed.sum::<f64>() / total_weight(&runs)
    }

    /// The most popular records are the ones on line. No policy does better.
    pub fn ideal(&self, staged: u64) -> f64 {
        total_weight(&self.runs_after(staged)) / total_weight(&self.runs_after(0))
    }

    /// The ideal as the paper works it out, with integrals for sums: H(n) = ln n at a skew of 1.
    pub fn paper(&self, staged: u64) -> f64 {
        if staged >= self.records {
            return 0.0;
        }
        let power = 1.0 - self.skew;
        let integral = |ranks: u64| {
            let log = (ranks.max(1) as f64).ln();
            if power == 0.0 { log } else { (power * log).exp_m1() / power }
        };
        1.0 - integral(staged) / integral(self.records.max(2))
    }

    /// All but the `skipped` most popular records, in a few thousand runs at most.
    fn runs_after(&self, mut skipped: u64) -> Vec<RankRun> {
        let mut runs = Vec::new();
        while skipped < self.records {
            let width = (skipped / RUN_WIDTH_DIVISOR).clamp(1, self.records - skipped);
            let middle_rank = skipped as f64 + (width as f64 + 1.0) / 2.0;
            runs.push(RankRun { records: width as f64, weight: middle_rank.powf(-self.skew) });
            skipped += width;
        }
        runs
    }
}

fn total_weight(runs: &[RankRun]) -> f64 {
    runs.iter().fold(0.0, |sum, run| sum + run.records * run.weight)
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::model::planning::numeric::assert_near;

    const SEED: u64 = 8;

    fn zipf(records: u64, skew: f64) -> Zipf {
        Zipf::new(records.try_into().unwrap(), skew).unwrap()
    }

    /// The weight of the ranks up to each, summed one by one.
    fn running_weights(records: u64, skew: f64) -> Vec<f64> {
        let add = |sum: &mut f64, rank: u64| {
            *sum += (rank as f64).powf(-skew);
            Some(*sum)
        };
        (1..=records).scan(0.0, add).collect()
    }

    fn simulate_lru(weights: &[f64], staged: u64) -> f64 {
        let (warm_up, measured) = (50_000, 200_000);
        let mut random = fastrand::Rng::with_seed(SEED);
        let mut last_use = vec![None; weights.len()];
        let mut uses = VecDeque::new();
        let (mut on_line, mut recalls) = (0, 0);
        for now in 0..warm_up + measured {
            let drawn = random.f64() * weights[weights.len() - 1];
            let record = weights.partition_point(|&weight| weight < drawn);
            uses.push_back((record, now));
            if last_use[record].replace(now).is_none() {
                on_line += 1;
                recalls += u32::from(now >= warm_up);
            }
            while on_line > staged {
                let (oldest, then) = uses.pop_front().unwrap();
                on_line -= u64::from(last_use[oldest].take_if(|last| *last == then).is_some());
            }
        }
        f64::from(recalls) / f64::from(measured)
    }

    #[test]
    fn the_medical_practice_needs_the_known_recalls() {
        for (records, table, lru) in
            [(10240, 772.5, 1030.0), (20480, 2115.0, 2847.0), (30720, 2816.8, 3755.0)]
        {
            assert_near(zipf(records, 1.0).paper(7168) * 20_000.0, table, 0.0002, records);
            assert_near(zipf(records, 1.0).lru(7168) * 20_000.0, lru, 0.02, records);
        }
    }

    #[test]
    fn predictions_match_a_simulated_lru_and_plain_sums() {
        for (records, staged, skew) in
            [(5000, 1000, 0.0), (5000, 50, 0.7), (20_000, 4000, 1.0), (5000, 200, 1.4)]
        {
            let (zipf, weights) = (zipf(records, skew), running_weights(records, skew));
            assert_near(zipf.lru(staged), simulate_lru(&weights, staged), 0.02, (SEED, zipf));
            let ideal = 1.0 - weights[staged as usize - 1] / weights[records as usize - 1];
            assert_near(zipf.ideal(staged), ideal, 1e-5, zipf);
        }
    }

    #[test]
    fn extremes_give_shares_and_nonsense_is_refused() {
        for (records, staged) in [(1, 0), (1, 1), (2, 1), (u64::MAX, 1), (u64::MAX, u64::MAX - 1)] {
            for zipf in [0.0, 1.0, MAX_SKEW].map(|skew| zipf(records, skew)) {
                for share in [zipf.lru(staged), zipf.ideal(staged), zipf.paper(staged)] {
                    assert!((0.0..=1.0).contains(&share), "{zipf:?} {staged}: {share}");
                }
            }
        }
        for skew in [-0.1, 11.0, f64::NAN, f64::INFINITY] {
            assert!(Zipf::new(NonZeroU64::MIN, skew).is_err());
        }
    }
}
