//! The spiral of a constant-linear-velocity disc, whose tracks hold more sectors toward the rim.
//!
//! A track is one turn, and the length of a turn grows evenly from the hub to the rim. Turns do not
//! end on sector boundaries, so each track holds its length rounded up or down, and may hold one
//! sector fewer than the track inside it. The disc may end part of the way along its last track.

/// A turn of the spiral, counted from the hub.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Track(pub u64);

/// A sector of one disc, counted from the hub.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DiscSector(pub u64);

// Within these an `f64` finds a sector's track to within one, and no product overflows.
const MAX_SECTORS: u64 = 1 << 40;
const MAX_TRACK_SECTORS: u64 = 1 << 24;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSpiral {
    #[error("a disc must hold 1 to {MAX_SECTORS} sectors, not {0}: change its size")]
    Sectors(u64),
    #[error(
        "tracks cannot go from {inner} sectors at the hub to {outer} at the rim: \
         give 1 to {MAX_TRACK_SECTORS}, and no fewer at the rim"
    )]
    Tracks { inner: u64, outer: u64 },
}

/// Maps sectors to tracks and back in constant time. A position past the end counts as the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spiral {
    sectors: u64,
    tracks: u64,
    inner: u64,
    outer: u64,
}

impl Spiral {
    /// A disc of `sectors`, with `inner` of them in its first track and `outer` in its last.
    pub fn new(sectors: u64, inner: u64, outer: u64) -> Result<Self, BadSpiral> {
        if !(1..=MAX_SECTORS).contains(&sectors) {
            return Err(BadSpiral::Sectors(sectors));
        }
        if inner == 0 || inner > outer || outer > MAX_TRACK_SECTORS {
            return Err(BadSpiral::Tracks { inner, outer });
        }
        let tracks =
            if sectors <= inner { 1 } else { (2 * sectors).div_ceil(inner + outer).max(2) };
        Ok(Self { sectors, tracks, inner, outer })
    }

    pub fn sectors(&self) -> u64 {
        self.sectors
    }

    pub fn track_of(&self, sector: DiscSector) -> Track {
        let sector = DiscSector(sector.0.min(self.sectors - 1));
        let mut track = self.turns_to(sector.0 as f64) as u64;
        while self.first_sector(Track(track)) > sector {
            track -= 1;
        }
        while self.first_sector(Track(track + 1)) <= sector {
            track += 1;
        }
        Track(track)
    }

    pub fn first_sector(&self, track: Track) -> DiscSector {
        let turns = u128::from(track.0.min(self.tracks));
        let growth = u128::from(self.outer - self.inner) * turns * turns.saturating_sub(1)
            / u128::from(2 * self.steps());
        let sector = u128::from(self.inner) * turns + growth;
        DiscSector((sector as u64).min(self.sectors))
    }

    /// The sectors that the disc holds in `track`.
    pub fn capacity(&self, track: Track) -> u64 {
        self.first_sector(Track(track.0.saturating_add(1))).0 - self.first_sector(track).0
    }

    /// The turns, with their fraction, that the first `sectors` of the spiral take.
    pub fn turns_to(&self, sectors: f64) -> f64 {
        let slope = (self.outer - self.inner) as f64 / self.steps() as f64;
        let inner = self.inner as f64;
        if sectors <= inner {
            return sectors / inner;
        }
        // The root of the quadratic in `first_sector`, in a form that allows a slope of zero.
        let linear = inner - slope / 2.0;
        2.0 * sectors / (linear + (linear * linear + 2.0 * slope * sectors).sqrt())
    }

    /// How many times a track is longer than the one before.
    fn steps(&self) -> u64 {
        (self.tracks - 1).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_sector_lies_in_the_track_that_a_walk_finds() {
        for sectors in (1..200).chain([2048, 50_000]) {
            for (inner, outer) in [(1, 1), (1, 2), (9, 23), (17, 40), (1, 900), (600, 1300)] {
                let spiral = Spiral::new(sectors, inner, outer).unwrap();
                let (mut track, mut next) = (Track(0), 0);
                while next < sectors {
                    assert_eq!(spiral.first_sector(track), DiscSector(next), "{spiral:?}");
                    let end = next + spiral.capacity(track);
                    assert!(end - next <= outer && (end - next >= inner || end == sectors));
                    assert!((next..end).all(|at| spiral.track_of(DiscSector(at)) == track));
                    (track, next) = (Track(track.0 + 1), end);
                }
                assert_eq!(next, sectors);
            }
        }
    }

    #[test]
    fn large_discs_grow_evenly_and_map_back() {
        let dvd_ram = (2_600_000_000 / 2048, 17, 40);
        let largest = [(MAX_SECTORS, 1, 2), (MAX_SECTORS, 1, MAX_TRACK_SECTORS)];
        for (sectors, inner, outer) in
            [dvd_ram, (32_000_000_000_000 / 2048, 17, 40)].into_iter().chain(largest)
        {
            let spiral = Spiral::new(sectors, inner, outer).unwrap();
            let last = spiral.track_of(DiscSector(u64::MAX)).0;
            assert_eq!(spiral.capacity(Track(0)), inner);
            assert_eq!(spiral.capacity(Track(u64::MAX)), 0);
            for track in (0..=1000).map(|step| Track((last - 1) * step / 1000)) {
                let even = inner as f64 + ((outer - inner) as f64 * track.0 as f64 / last as f64);
                let (first, capacity) = (spiral.first_sector(track), spiral.capacity(track));
                assert!((capacity as f64 - even).abs() <= 1.0, "{spiral:?} {track:?}");
                assert_eq!(spiral.track_of(first), track);
                assert_eq!(spiral.track_of(DiscSector(first.0 + capacity - 1)), track);
            }
        }
    }

    #[test]
    fn impossible_discs_are_refused() {
        for sectors in [0, u64::MAX] {
            assert_eq!(Spiral::new(sectors, 17, 40), Err(BadSpiral::Sectors(sectors)));
        }
        for (inner, outer) in [(0, 40), (41, 40), (17, u64::MAX)] {
            assert_eq!(Spiral::new(2048, inner, outer), Err(BadSpiral::Tracks { inner, outer }));
        }
    }
}
