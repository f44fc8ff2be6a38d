//! Approximations that treat the file, or each segment of it, as lying on a disc of constant
//! angular velocity (CAV), whose tracks are all equal.
//!
//! The paper leaves the CAV solution itself to other work. Here it comes from renewal theory: the
//! sweep alternates between bursts of back-to-back spans and gaps of tracks that nothing needs.

use super::{ObjectFile, hit_chance};
use crate::model::physics::spiral::Track;
use crate::model::planning::numeric::{greatest_common_divisor, interpolate};

/// More segments change the answer by less than its error.
const MAX_SEGMENTS: u64 = 32;
/// Runs of up to this many large objects are rounded to spans one by one, and the rest on average.
const EXACT_RUNS: u32 = 64;

impl ObjectFile {
    /// Takes every track to have the file's average capacity. `fetched` may be a mean.
    pub fn average_cav(&self, fetched: f64) -> f64 {
        self.sum_over_segments(fetched, 1)
    }

    /// Splits the file into segments of about one capacity, each with its share of `fetched`.
    pub fn multiple_cav(&self, fetched: f64) -> f64 {
        let (first, last) = self.tracks();
        let capacity = |track| self.medium.spiral.capacity(track);
        // The disc's last track may be cut short.
        let before_last = Track(last.0.saturating_sub(1));
        let capacities = capacity(before_last).abs_diff(capacity(first)) + 1;
        self.sum_over_segments(fetched, capacities.min(self.track_count()).min(MAX_SEGMENTS))
    }

    fn sum_over_segments(&self, fetched: f64, segments: u64) -> f64 {
        if fetched < 1.0 {
            return fetched * self.sum_over_segments(1.0, segments);
        }
        let objects = self.objects as f64;
        let parts = segments as f64;
        // Objects start on a grid, and one that ends on a boundary does not cross it.
        let grid = greatest_common_divisor(self.object_length, self.sector_length);
        let straddle = 1.0 - grid as f64 / self.object_length as f64;
        let spans = (0..segments).map(|segment| {
            let tracks = self.turns(segment as f64 / parts, (segment + 1) as f64 / parts);
            let cav = Cav {
                objects,
                fetched: fetched.min(objects),
                span: self.span_tracks() as f64,
                object_tracks: (tracks * parts / objects).max(f64::EPSILON.powi(2)),
                straddle,
            };
            cav.spans() / parts
        });
        spans.sum::<f64>().clamp(1.0, self.track_count().div_ceil(self.span_tracks()) as f64)
    }
}

/// A whole file on equal tracks.
struct Cav {
    objects: f64,
    fetched: f64,
    span: f64,
    /// An object's length, in tracks.
    object_tracks: f64,
    /// The chance that an object lies across a given track boundary.
    straddle: f64,
}

impl Cav {
    fn spans(&self) -> f64 {
        if self.boundaries_crossed(1.0) >= self.span { self.large() } else { self.small() }
    }

    /// Non-crossing and crossing objects, several of which may share a span.
    fn small(&self) -> f64 {
        let tracks = self.objects * self.object_tracks;
        let starting = 1.0 / self.object_tracks;
        let touching = starting + self.straddle;
        let any_of =
            |given, objects, fetched| interpolate(given, |n| hit_chance(objects, fetched, n));
        if self.span == 1.0 {
            return tracks * any_of(touching, self.objects, self.fetched);
        }

        // Given the object that opens a span, only the others decide what follows.
        let others = |given| any_of(given, self.objects - 1.0, self.fetched - 1.0);
        let idle = 1.0 - others(touching);
        let overrun = (self.boundaries_crossed(1.0) - (self.span - 1.0)).max(0.0);
        // Objects longer than a track start at even intervals, which ends a gap sooner than chance.
        let sooner = (1.0 - others(1.0)) * (self.object_tracks - 1.0).max(0.0) / 2.0;
        let gap = (idle - sooner * others(starting)) / (1.0 + overrun * idle);
        // The tracks from one span to the next, in units of the mean wait for an object to start.
        let cycle = gap + self.span * others(starting);
        let steady = tracks * any_of(starting, self.objects, self.fetched) / cycle;
        // No span from before the file covers its first tracks.
        let head_start = self.span * (self.span - 1.0) / 2.0 * (others(starting) / cycle).powi(2);
        steady + head_start
    }

    /// An object left out is a gap of a span or more, so each run of fetched ones stands alone.
    fn large(&self) -> f64 {
        let runs = self.fetched * (self.objects - self.fetched + 1.0) / self.objects;
        let (mut spans, mut lasting) = (0.0, 1.0);
        let mut longer_runs = runs;
        let mut their_objects = self.fetched;
        for length in (1..=EXACT_RUNS).map(f64::from).take_while(|&length| length <= self.fetched) {
            lasting *= (self.fetched - length) / (self.objects - length).max(1.0);
            let ending = longer_runs - runs * lasting;
            let crossed = self.boundaries_crossed(length);
            spans += ending * interpolate(crossed, |whole| (whole / self.span).floor() + 1.0);
            longer_runs -= ending;
            their_objects -= ending * length;
        }
        let rounding = (self.span + 1.0) / (2.0 * self.span);
        spans + their_objects * self.object_tracks / self.span + longer_runs * rounding
    }

    /// The track boundaries that a run of neighbouring objects crosses, on average.
    fn boundaries_crossed(&self, objects: f64) -> f64 {
        (objects - 1.0 + self.straddle) * self.object_tracks
    }
}
