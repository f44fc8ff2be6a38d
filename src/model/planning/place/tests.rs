use std::collections::BTreeSet;

use super::*;
use crate::model::physics::spiral::Spiral;
use crate::model::planning::numeric::assert_near;

const SEED: u64 = 6;
const UNIT: u64 = 64 << 10;
const STRIPE: u64 = 5 * UNIT;
/// The discs have a few sectors more than 1,500 units.
const SET: u64 = 1500 * STRIPE;

fn discs() -> DataDiscs {
    let medium = DiscModel {
        spiral: Spiral::new(1500 * 32 + 5, 17, 40).unwrap(),
        sector_bytes: 2048.try_into().unwrap(),
        span_tracks: 10.try_into().unwrap(),
    };
    DataDiscs::new(medium, 5.try_into().unwrap(), UNIT, 4).unwrap()
}

fn random(selectivity: f64, object_bytes: u64) -> Query {
    Query::Random { selectivity, object_bytes: object_bytes.try_into().unwrap() }
}

fn extent(bytes: u64, query_rate: f64, query: Query) -> QueriedExtent {
    QueriedExtent { bytes: bytes.try_into().unwrap(), query_rate, query }
}

fn total(placement: &Placement) -> f64 {
    placement.partitions.iter().map(|partition| partition.seek_rate).sum()
}

/// The least cost of all the orders of `left`, tried one by one.
fn brute_force(left: &[QueriedExtent], offset: u64) -> f64 {
    let starting_with = |index| {
        let mut rest = left.to_vec();
        let QueriedExtent { bytes, query_rate, query } = rest.remove(index);
        query_rate * discs().seeks(query, offset, bytes.get())
            + brute_force(&rest, offset + bytes.get())
    };
    (0..left.len()).map(starting_with).reduce(f64::min).unwrap_or(0.0)
}

#[test]
fn busy_extents_go_to_the_rim_and_scans_to_the_hub() {
    let query = random(0.02, 4096);
    let extents = [
        extent(300 * STRIPE, 9.0, query),
        extent(300 * STRIPE - 1, 1.0, query),
        extent(900 * STRIPE, 50.0, Query::Scan),
    ];
    let placement = discs().place(&extents).unwrap();
    let offsets: Vec<_> = placement.partitions.iter().map(|at| (at.extent, at.offset)).collect();
    assert_eq!(offsets, [(2, 0), (1, 900 * STRIPE), (0, 1200 * STRIPE)]);
    assert!(total(&placement) < 0.8 * placement.given_seek_rate);

    let alone = discs().place(&extents[..1]).unwrap();
    assert_eq!(alone.partitions[0].offset, SET - 300 * STRIPE);
}

#[test]
fn no_order_is_cheaper_on_one_disc_set_or_several() {
    let mut draw = fastrand::Rng::with_seed(SEED);
    for most_stripes in [300, 300, 700, 1200, 1200] {
        let any = |_| {
            let query = random(draw.f64().powi(4), 512 << draw.u32(..12));
            extent(draw.u64(1..most_stripes) * STRIPE, draw.f64(), query)
        };
        let mut extents: Vec<QueriedExtent> = (0..5).map(any).collect();
        let placement = discs().place(&extents).unwrap();
        let used: u64 = extents.iter().map(|extent| extent.bytes.get()).sum();
        extents.push(extent(used.next_multiple_of(SET) - used, 0.0, Query::Scan));
        assert_near(total(&placement), brute_force(&extents, 0), 1e-9, (SEED, &extents));
    }
}

#[test]
fn many_equal_extents_are_sorted_by_rate() {
    let rate = |index: usize| (index * 7 % 20) as f64;
    let extents: Vec<_> =
        (0..20).map(|i| extent(75 * STRIPE, rate(i), random(0.05, 4096))).collect();
    let placement = discs().place(&extents).unwrap();
    assert!(!placement.optimal);
    assert!(placement.partitions.iter().map(|at| rate(at.extent)).is_sorted());
}

#[test]
fn moving_items_comes_close_to_trying_every_order() {
    let mut draw = fastrand::Rng::with_seed(SEED);
    for most_stripes in [150, 300, 600, 1000] {
        let sizes: Vec<u64> = (0..9).map(|_| draw.u64(1..most_stripes) * STRIPE).collect();
        let rates: Vec<f64> = (0..9).map(|_| draw.f64().powi(3)).collect();
        let cost = |item: usize, offset| {
            rates[item] * discs().seeks(random(0.02, 4096), offset, sizes[item])
        };
        let sum =
            |order: &[usize]| order::offsets(order, &sizes).map(|(item, at)| cost(item, at)).sum();
        let (found, best) = (order::improved(&sizes, cost), order::cheapest(&sizes, cost));
        assert_near(sum(&found), sum(&best), 0.03, (SEED, most_stripes));
    }
}

#[test]
fn seeks_match_a_simulated_array() {
    let mut draw = fastrand::Rng::with_seed(SEED);
    let (offset, bytes) = (1000 * STRIPE, 2400 * STRIPE);
    for (selectivity, object_bytes) in [(0.01, 4096), (0.2, UNIT), (0.3, 4 * STRIPE)] {
        let mut needed = BTreeSet::new();
        let (objects, trials) = (bytes / object_bytes, 4);
        for trial in 0..trials {
            for object in draw.choose_multiple(0..objects, (selectivity * objects as f64) as usize)
            {
                let start = offset + object * object_bytes;
                for byte in (start..start + object_bytes).step_by(2048) {
                    let sector = DiscSector((byte % SET / STRIPE * UNIT + byte % UNIT) / 2048);
                    let disc = (trial, byte / SET, byte / UNIT % 5);
                    needed.insert((disc, discs().medium.spiral.track_of(sector).0));
                }
            }
        }
        let (mut seeks, mut covered) = (0.0, None);
        for (disc, track) in needed {
            if covered < Some((disc, track)) {
                (seeks, covered) = (seeks + 1.0, Some((disc, track + 9)));
            }
        }
        let predicted = discs().seeks(random(selectivity, object_bytes), offset, bytes);
        assert_near(predicted, seeks / f64::from(trials), 0.05, (SEED, object_bytes));
    }
}

#[test]
fn what_cannot_be_placed_is_refused() {
    let refusal = |sizes: &[u64]| {
        let extents: Vec<_> = sizes.iter().map(|&bytes| extent(bytes, 1.0, Query::Scan)).collect();
        discs().place(&extents).err()
    };
    assert_eq!(refusal(&[4 * SET]), None);
    assert_eq!(refusal(&[4 * SET, 1]), Some(BadPlacement::TooLarge(Size(4 * SET))));
    assert_eq!(refusal(&[u64::MAX]), Some(BadPlacement::TooLarge(Size(4 * SET))));
    assert_eq!(refusal(&[1; 129]), Some(BadPlacement::TooMany(129)));
    for unit in [0, 1000, 1 << 40] {
        let discs = DataDiscs::new(discs().medium, NonZeroU8::MIN, unit, 1);
        assert_eq!(discs.unwrap_err(), BadPlacement::StripeUnit(Size(unit)));
    }
}
