//! Exact expectations. Each declines, with `None`, a case that would take more than about a second.

use rustc_hash::FxHashMap;

use super::{ObjectFile, hit_chance};
use crate::model::physics::spiral::Track;

const MAX_TRACKS: u64 = 20_000_000;
const MAX_STEPS: u64 = 100_000_000;
/// With more factors than this, `hit_chance` is good to six digits.
const MAX_FACTORS: u64 = 512;

impl ObjectFile {
    /// Where a span is one track: the sum, over the tracks, of the chance that each is needed.
    pub fn exact_for_one_track(&self, fetched: u64) -> Option<f64> {
        if self.span_tracks() != 1 || self.track_count() > MAX_TRACKS {
            return None;
        }
        let (first, last) = self.tracks();
        let mut tracks_by_objects = FxHashMap::<u64, f64>::default();
        let mut from = 0;
        for track in (first.0..=last.0).map(Track) {
            let sectors_to_end =
                self.medium.spiral.first_sector(Track(track.0 + 1)).0 - self.start.0;
            let to = (sectors_to_end * self.sector_length).min(self.length());
            let objects = to.div_ceil(self.object_length) - from / self.object_length;
            *tracks_by_objects.entry(objects).or_default() += 1.0;
            from = to;
        }
        let needed = |(&objects, tracks)| tracks * self.exact_hit_chance(fetched, objects);
        Some(tracks_by_objects.iter().map(needed).sum())
    }

    /// For any span and any objects. It weighs the same arrangements as the paper's recursion, but
    /// steps by object and keeps chances, so that objects may cross and no count overflows.
    pub fn exact_by_recursion(&self, fetched: u64) -> Option<f64> {
        let fetched = fetched.min(self.objects);
        let span = self.span_tracks().min(self.track_count());
        // An object costs about as much to locate as ten states do to update.
        let states = (fetched + 1).checked_mul(span + 1)?;
        if states.checked_add(10)?.checked_mul(self.objects)? > MAX_STEPS {
            return None;
        }

        // Row c, column n: the chance that n objects are still to be drawn, and that spans so far
        // cover c tracks from the one where the next object starts.
        let columns = fetched as usize + 1;
        let mut chances = vec![0.0; states as usize];
        let mut next = chances.clone();
        chances[columns - 1] = 1.0;
        let mut expected = 0.0;
        for object in 0..self.objects {
            let from = object * self.object_length;
            let to = (object + 1) * self.object_length;
            let first = self.track_at(from).0;
            let tracks = self.track_at(to - 1).0 - first + 1;
            let advance = self.track_at(to).0 - first;
            let row_after = |covered: u64| covered.saturating_sub(advance) as usize * columns;
            let undecided = (self.objects - object) as f64;
            for (covered, row) in (0..).zip(chances.chunks(columns)) {
                let spans = tracks.saturating_sub(covered).div_ceil(span);
                let if_passed = row_after(covered);
                let if_drawn = row_after(covered + spans * span);
                // Chances this small add nothing, and would become slow subnormal numbers.
                for (left, chance) in row.iter().enumerate().skip(1).filter(|(_, c)| **c > 1e-30) {
                    let drawn = chance * (left as f64 / undecided).min(1.0);
                    expected += drawn * spans as f64;
                    next[if_drawn + left - 1] += drawn;
                    next[if_passed + left] += chance - drawn;
                }
            }
            std::mem::swap(&mut chances, &mut next);
            next.fill(0.0);
        }
        Some(expected)
    }

    fn exact_hit_chance(&self, fetched: u64, given: u64) -> f64 {
        let factors = fetched.min(given);
        let larger = fetched.max(given) as f64;
        if factors > MAX_FACTORS {
            return hit_chance(self.objects as f64, fetched as f64, given as f64);
        }
        let draw =
            |hit: f64, drawn| hit + (1.0 - hit) * (larger / (self.objects - drawn) as f64).min(1.0);
        (0..factors).fold(0.0, draw)
    }
}
