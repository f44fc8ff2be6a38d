use std::collections::BTreeSet;

use super::*;
use crate::model::planning::numeric::assert_near;

const SEED: u64 = 6;
const SECTOR_BYTES: u64 = 2048;

/// A file, and what it takes to find its objects without the formulas' help.
#[derive(Clone, Copy, Debug)]
struct Case {
    file: ObjectFile,
    object_bytes: u64,
    packing: Packing,
}

fn medium(sectors: u64, inner: u64, outer: u64, span_tracks: u32) -> DiscModel {
    DiscModel {
        spiral: Spiral::new(sectors, inner, outer).unwrap(),
        sector_bytes: NonZeroU16::new(SECTOR_BYTES as u16).unwrap(),
        span_tracks: span_tracks.try_into().unwrap(),
    }
}

fn file(
    medium: DiscModel,
    start: u64,
    sectors: u64,
    bytes: u64,
    packing: Packing,
) -> Result<ObjectFile, BadFile> {
    ObjectFile::new(medium, DiscSector(start), sectors, bytes.try_into().unwrap(), packing)
}

impl Case {
    fn new(
        medium: DiscModel,
        start: u64,
        sectors: u64,
        object_bytes: u64,
        packing: Packing,
    ) -> Self {
        let file = file(medium, start, sectors, object_bytes, packing).unwrap();
        Self { file, object_bytes, packing }
    }

    /// Sweeps over the objects, which are in ascending order.
    fn spans_to_fetch(&self, objects: impl IntoIterator<Item = u64>) -> f64 {
        let (mut spans, mut uncovered) = (0.0, 0);
        for object in objects {
            let offset = match self.packing {
                Packing::EndToEnd => object * self.object_bytes,
                Packing::WithinSectors => {
                    object / (SECTOR_BYTES / self.object_bytes) * SECTOR_BYTES
                }
            };
            let [first, last] = [offset, offset + self.object_bytes - 1].map(|byte| {
                self.file
                    .medium
                    .spiral
                    .track_of(DiscSector(self.file.start.0 + byte / SECTOR_BYTES))
            });
            while uncovered <= last.0 {
                uncovered = uncovered.max(first.0) + self.file.span_tracks();
                spans += 1.0;
            }
        }
        spans
    }

    fn brute_force(&self, fetched: u64) -> f64 {
        let objects = self.file.objects();
        let costs: Vec<f64> = (0..1u64 << objects)
            .filter(|set| u64::from(set.count_ones()) == fetched)
            .map(|set| self.spans_to_fetch((0..objects).filter(|object| set >> object & 1 == 1)))
            .collect();
        costs.iter().sum::<f64>() / costs.len() as f64
    }

    fn simulate(&self, fetched: u64) -> f64 {
        let mut random = fastrand::Rng::with_seed(SEED);
        let (objects, trials) = (self.file.objects(), 5_000u64.div_ceil(fetched));
        let trial = |_| {
            // Floyd's sampling without replacement.
            let mut drawn = BTreeSet::new();
            for highest in objects - fetched..objects {
                if !drawn.insert(random.u64(..=highest)) {
                    drawn.insert(highest);
                }
            }
            self.spans_to_fetch(drawn)
        };
        (0..trials).map(trial).sum::<f64>() / trials as f64
    }
}

#[test]
fn exact_results_equal_brute_force() {
    for (sectors, object_bytes, packing, kind) in [
        (12, 2048, Packing::EndToEnd, ObjectKind::NonCrossing),
        (6, 900, Packing::WithinSectors, ObjectKind::NonCrossing),
        (9, 1500, Packing::EndToEnd, ObjectKind::Crossing),
        (24, 4096, Packing::EndToEnd, ObjectKind::Crossing),
        (150, 30_000, Packing::EndToEnd, ObjectKind::Large),
    ] {
        for (span_tracks, start) in [(1, 0), (1, 7), (2, 0), (3, 7), (50, 0)] {
            let disc = medium(sectors + 7, 1, 4, span_tracks);
            let case = Case::new(disc, start, sectors, object_bytes, packing);
            assert!(span_tracks != 2 || case.file.object_kind() == kind, "{case:?}");
            for fetched in 0..=case.file.objects() {
                let expected = case.brute_force(fetched);
                let one_track = case.file.exact_for_one_track(fetched);
                assert_eq!(one_track.is_some(), span_tracks == 1);
                for exact in
                    one_track.into_iter().chain([case.file.exact_by_recursion(fetched).unwrap()])
                {
                    assert_near(exact, expected, 1e-9, (case, fetched));
                }
            }
        }
    }
}

#[test]
fn one_track_stays_exact_when_its_products_are_long() {
    let case = Case::new(medium(400, 2, 3, 1), 0, 400, 8, Packing::EndToEnd);
    let objects = case.file.objects() as f64;
    let spiral = case.file.medium.spiral;
    let needed = |track| {
        let held = (spiral.capacity(Track(track)) * 256) as f64;
        1.0 - (0..600).map(|drawn| 1.0 - held / (objects - f64::from(drawn))).product::<f64>()
    };
    let expected = (0..case.file.track_count()).map(needed).sum();
    assert_near(case.file.exact_for_one_track(600).unwrap(), expected, 1e-6, case);
}

#[test]
fn the_edges_of_a_cd_rom_need_the_known_spans() {
    for (capacity, spans) in [(9, [84.0, 258.0, 346.0, 475.0]), (23, [67.0, 146.0, 171.0, 195.0])] {
        let disc = medium(45_000, capacity, capacity, 10);
        let file = file(disc, 0, 45_000, 2048, Packing::WithinSectors).unwrap();
        for (fetched, spans) in [100.0, 500.0, 1000.0, 5000.0].into_iter().zip(spans) {
            assert_near(file.average_cav(fetched), spans, 0.01, (capacity, fetched));
            assert_near(file.multiple_cav(fetched), spans, 0.01, (capacity, fetched));
        }
    }
}

#[test]
fn approximations_match_simulation() {
    let disc = 270_000;
    for span_tracks in [1, 2, 10] {
        for (start, sectors) in [(0, 45_000), (disc - 45_000, 45_000), (0, disc)] {
            for object_bytes in [700, 2048, 4096, 30_000, 65_536, 200_000, 400_000, 1_000_000] {
                let medium = medium(disc, 9, 23, span_tracks);
                let case = Case::new(medium, start, sectors, object_bytes, Packing::EndToEnd);
                let objects = case.file.objects();
                for fetched in [1, 30, objects / 4, objects].map(|count| count.min(3000)) {
                    let (simulated, mean) = (case.simulate(fetched), fetched as f64);
                    let context = (SEED, case, fetched);
                    let tolerance = if object_bytes <= 65_536 { 0.04 } else { 0.08 };
                    assert_near(case.file.multiple_cav(mean), simulated, tolerance, context);
                    if object_bytes <= 4096 {
                        assert_near(case.file.average_cav(mean), simulated, 0.02, context);
                    }
                }
            }
        }
    }
}

#[test]
fn segments_beat_the_average_where_capacity_varies() {
    let case = Case::new(medium(20_000, 2, 60, 4), 0, 20_000, 2048, Packing::EndToEnd);
    let exact = case.file.exact_by_recursion(200).unwrap();
    let error = |approximation: f64| (approximation - exact).abs();
    assert!(error(case.file.multiple_cav(200.0)) < error(case.file.average_cav(200.0)) / 4.0);
}

#[test]
fn extreme_files_get_a_possible_answer_or_none() {
    let most = 1 << 40;
    for (inner, outer, span_tracks) in [(1, 1, 1), (1, 1 << 24, 2), (17, 40, u32::MAX)] {
        let disc = medium(most, inner, outer, span_tracks);
        for (start, sectors, bytes) in [(0, 1, 1), (most - 1, 1, 1), (0, most, 1), (0, most, most)]
        {
            let file = file(disc, start, sectors, bytes, Packing::EndToEnd).unwrap();
            for fetched in [1, file.objects()] {
                let possible = 0.999..=file.track_count() as f64 + 0.001;
                let exact = file.exact_by_recursion(fetched).unwrap_or(1.0);
                for spans in
                    [exact, file.average_cav(fetched as f64), file.multiple_cav(fetched as f64)]
                {
                    assert!(possible.contains(&spans), "{file:?} {fetched}: {spans}");
                }
            }
        }
    }
}

#[test]
fn impossible_files_are_refused() {
    let refusal = |start, sectors, bytes, packing| {
        file(medium(100, 9, 23, 10), start, sectors, bytes, packing).unwrap_err()
    };
    let off_the_disc = BadFile::OffTheDisc { start: u64::MAX, sectors: 2, disc: 100 };
    assert_eq!(refusal(u64::MAX, 2, 1, Packing::EndToEnd), off_the_disc);
    assert_eq!(refusal(0, 0, 1, Packing::EndToEnd), BadFile::NoObjects(1));
    assert_eq!(refusal(0, 9, 2049, Packing::WithinSectors), BadFile::MustCross(2049));
}
