use std::collections::BTreeSet;
use std::num::NonZeroU8;

use super::*;
use crate::model::planning::numeric::assert_near;

const SEED: u64 = 8;

fn policy(merge: Merge, max_groups: u8) -> MergePolicy {
    MergePolicy { merge, max_groups: NonZeroU8::new(max_groups).unwrap() }
}

fn policies() -> impl Iterator<Item = MergePolicy> {
    [Merge::Full, Merge::Partial]
        .into_iter()
        .flat_map(|merge| (1..=4).map(move |y| policy(merge, y)))
}

fn workload(buckets: u64, bucket_blocks: u64, written_blocks: u64) -> Workload {
    let (buckets, bucket_blocks) = (buckets.try_into().unwrap(), NonZeroU64::new(bucket_blocks));
    Workload { buckets, bucket_blocks, written_blocks }
}

/// Applies a flush to the sizes of a bucket's groups, and gives the indexes of those it replaced.
fn flush(policy: MergePolicy, groups: &mut Vec<u64>) -> Vec<usize> {
    let new = policy.decide(groups, 1);
    for &index in new.absorbs.iter().rev() {
        groups.remove(index);
    }
    groups.push(new.flushes);
    assert!(groups.len() <= policy.max_groups.get().into());
    new.absorbs
}

/// For each of `flushes` to one bucket, the size of the group written.
fn groups_written(policy: MergePolicy, flushes: usize) -> Vec<u64> {
    let mut groups = Vec::new();
    let written = |_| {
        flush(policy, &mut groups);
        groups[groups.len() - 1]
    };
    (0..flushes).map(written).collect()
}

/// Runs the buffer, and gives the blocks of each flush of each bucket.
fn simulate(workload: Workload, staging_blocks: u64) -> Vec<Vec<BTreeSet<u64>>> {
    let mut random = fastrand::Rng::with_seed(SEED);
    let buckets = workload.buckets.get() as usize;
    let mut staged = vec![BTreeSet::new(); buckets];
    let mut flushes = vec![Vec::new(); buckets];
    let mut held = 0;
    for write in 0..workload.written_blocks {
        let block = workload.bucket_blocks.map_or(write, |blocks| random.u64(..blocks.get()));
        held += u64::from(staged[random.usize(..buckets)].insert(block));
        if held > staging_blocks {
            let largest = (0..buckets).max_by_key(|&bucket| staged[bucket].len()).unwrap();
            held -= staged[largest].len() as u64;
            flushes[largest].push(std::mem::take(&mut staged[largest]));
        }
    }
    flushes
}

/// Writes one bucket's flushes. Each group keeps only the blocks that nothing has overwritten.
fn blocks_consumed(flushes: &[BTreeSet<u64>], policy: MergePolicy) -> usize {
    let (mut sizes, mut groups, mut consumed) = (Vec::new(), Vec::<Vec<u64>>::new(), 0);
    for blocks in flushes {
        groups.iter_mut().for_each(|group| group.retain(|block| !blocks.contains(block)));
        let absorbed = flush(policy, &mut sizes).into_iter().rev().flat_map(|at| groups.remove(at));
        let group: Vec<u64> = absorbed.chain(blocks.iter().copied()).collect();
        consumed += group.len();
        groups.push(group);
    }
    consumed
}

#[test]
fn sixty_four_equal_flushes_take_the_known_space() {
    let space: Vec<u64> =
        policies().map(|policy| groups_written(policy, 64).iter().sum()).collect();
    assert_eq!(space, [2080, 1056, 757, 544, 2080, 772, 427, 340]);
}

#[test]
fn a_merge_absorbs_what_its_rule_says() {
    for (merge, max_groups, groups, absorbs, flushes) in [
        (Merge::Full, 1, &[][..], &[][..], 2),
        (Merge::Full, 3, &[4, 1], &[], 2),
        (Merge::Full, 3, &[4, 1, 1], &[0, 1, 2], 8),
        (Merge::Partial, 3, &[3, 3, 3], &[1, 2], 8),
        (Merge::Partial, 3, &[3, 1, 3], &[1], 3),
        (Merge::Partial, 2, &[9, 4, 2, 1], &[1, 2, 3], 9),
        (Merge::Partial, 1, &[u64::MAX], &[0], u64::MAX),
    ] {
        let new = policy(merge, max_groups).decide(groups, 2);
        assert_eq!((&new.absorbs[..], new.flushes), (absorbs, flushes), "{merge} {groups:?}");
    }
}

#[test]
fn the_closed_forms_sum_what_the_policy_writes() {
    for policy in policies().chain([policy(Merge::Partial, 9)]) {
        for bucket in [None, Some(5.0), Some(300.0), Some(1e15)] {
            let mut consumed = 0.0;
            for (before, merged) in groups_written(policy, 200).into_iter().enumerate() {
                consumed += (0..merged)
                    .fold(0.0, |held, _| held + 5.0 * bucket.map_or(1.0, |all| 1.0 - held / all));
                let sum = GroupSizes { flush: 5.0, bucket }.consumed(before as f64 + 1.0, policy);
                assert_near(sum, consumed, 1e-6, (policy, bucket, before));
            }
        }
    }
}

#[test]
fn flush_sizes_match_the_paper() {
    for (staging, buckets, flush) in [
        (1000, 10, 169.0),
        (1000, 100, 20.6),
        (4096, 256, 32.8),
        (1000, 500, 4.98),
        (1000, 2000, 2.00),
        (1000, 4000, 1.33),
    ] {
        assert_near(workload(buckets, 0, 0).flush_blocks(staging), flush, 0.003, buckets);
    }
}

#[test]
fn consumption_matches_a_simulated_buffer() {
    for (buckets, bucket_blocks, staging, written) in [
        (100, 0, 1000, 60_000),
        (100, 0, 1000, 12_000),
        (256, 0, 4096, 100_000),
        (400, 0, 200, 10_000),
        (400, 0, 100, 3_000),
        (100, 256, 1000, 60_000),
        (128, 64, 2048, 60_000),
        (100, 64, 4800, 100_000),
        (200, 16, 200, 20_000),
    ] {
        let workload = workload(buckets, bucket_blocks, written);
        let flushes = simulate(workload, staging);
        let count = flushes.iter().map(Vec::len).sum::<usize>() as f64 / buckets as f64;
        assert_near(workload.flushes_per_bucket(staging), count, 0.1, (SEED, workload));
        for policy in policies() {
            let simulated: usize =
                flushes.iter().map(|bucket| blocks_consumed(bucket, policy)).sum();
            let predicted = workload.consumed_blocks(staging, policy);
            assert_near(predicted, simulated as f64, 0.1, (SEED, workload, policy));
        }
    }
}

#[test]
fn the_least_staging_is_the_first_that_meets_the_goal() {
    for workload in [workload(100, 0, 20_000), workload(100, 128, 20_000)] {
        for policy in policies() {
            let first = (1..).find(|&size| workload.consumed_blocks(size, policy) <= 50_000.0);
            assert_eq!(Some(workload.least_staging_blocks(policy, 50_000)), first, "{policy:?}");
        }
    }
}

#[test]
fn extreme_workloads_get_finite_answers() {
    let extremes = [1, 2, 1 << 26, 1 << 52];
    for (buckets, written) in extremes.into_iter().flat_map(|a| extremes.map(|b| (a, b))) {
        for workload in [0, 1, 1 << 52].map(|bucket| workload(buckets, bucket, written)) {
            for (staging, policy) in policies().flat_map(|p| extremes.map(|size| (size, p))) {
                let consumed = workload.consumed_blocks(staging, policy);
                assert!(consumed.is_finite() && consumed >= 0.0, "{workload:?} {staging}");
                assert!(staging < written || consumed == 0.0, "{workload:?} {staging}");
            }
        }
    }
}
