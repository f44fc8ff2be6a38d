//! What each sector may hold, when several clients write and flush at once.

use std::ops::Range;

use fastrand::Rng;

use crate::harness::MIB;
use crate::ledger::{SECTOR_BYTES, ZEROS};

const WINDOWS: usize = 3;
const WINDOW_SECTORS: usize = (MIB / SECTOR_BYTES) as usize;
pub const SECTORS: usize = WINDOWS * WINDOW_SECTORS;

/// Orders the answers among the flushes.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Tick(u64);

#[derive(Clone, Copy, Debug)]
struct Change {
    version: u64,
    /// None while it is under way. One that has failed may have happened, or may yet.
    answered: Option<Tick>,
}

/// The model numbers the sectors of a few windows, which lie far apart on the drive.
pub struct Model {
    window_spacing: u64,
    /// For each sector, its last flushed change and those since.
    changes: Vec<Vec<Change>>,
    /// The sectors that requests are under way for. No two of those overlap.
    claims: Vec<Range<usize>>,
    /// While a snapshot is being taken, the versions that it may have of each sector.
    in_snapshot: Option<Vec<Vec<u64>>>,
    now: Tick,
}

pub fn windows() -> impl Iterator<Item = Range<usize>> {
    (0..WINDOWS).map(|at| at * WINDOW_SECTORS..(at + 1) * WINDOW_SECTORS)
}

fn settled(version: u64) -> Vec<Change> {
    vec![Change { version, answered: Some(Tick::default()) }]
}

impl Model {
    pub fn new(drive_bytes: u64) -> Self {
        Self {
            window_spacing: (drive_bytes / WINDOWS as u64 - MIB / 2).next_multiple_of(4096),
            changes: vec![settled(ZEROS); SECTORS],
            claims: Vec::new(),
            in_snapshot: None,
            now: Tick::default(),
        }
    }

    /// The offset and length of sectors of one window.
    pub fn place(&self, sectors: &Range<usize>) -> (u64, u64) {
        let window = (sectors.start / WINDOW_SECTORS) as u64 * self.window_spacing;
        let within = (sectors.start % WINDOW_SECTORS) as u64 * SECTOR_BYTES;
        (window + within, sectors.len() as u64 * SECTOR_BYTES)
    }

    pub fn tick(&mut self) -> Tick {
        self.now.0 += 1;
        self.now
    }

    /// Takes some sectors at random, unless a request is under way for one of them.
    pub fn claim(&mut self, random: &mut Rng) -> Option<Range<usize>> {
        let (grain, longest) = [(1, 24), (8, 8), (8, 64), (96, 400)][random.usize(..4)];
        let window = random.usize(..WINDOWS) * WINDOW_SECTORS;
        let start = random.usize(..WINDOW_SECTORS) / grain * grain;
        let end = WINDOW_SECTORS.min(start + random.usize(1..=longest).next_multiple_of(grain));
        let sectors = window + start..window + end;
        let is_free =
            self.claims.iter().all(|it| it.end <= sectors.start || sectors.end <= it.start);
        self.claims.extend(is_free.then(|| sectors.clone()));
        is_free.then_some(sectors)
    }

    pub fn release(&mut self, sectors: &Range<usize>) {
        self.claims.retain(|claim| claim != sectors);
    }

    pub fn send(&mut self, sectors: &Range<usize>, version: u64) {
        let change = Change { version, answered: None };
        self.changes[sectors.clone()].iter_mut().for_each(|changes| changes.push(change));
        if let Some(in_snapshot) = &mut self.in_snapshot {
            in_snapshot[sectors.clone()].iter_mut().for_each(|versions| versions.push(version));
        }
    }

    pub fn answer(&mut self, sectors: &Range<usize>) {
        let answered = Some(self.tick());
        let last = self.changes[sectors.clone()].iter_mut().filter_map(|it| it.last_mut());
        last.for_each(|change| change.answered = answered);
    }

    /// A flush of `sectors` that was sent at that tick has succeeded.
    pub fn flush(&mut self, sectors: Range<usize>, sent: Tick) {
        for changes in self.changes[sectors].iter_mut().filter(|it| it.len() > 1) {
            let is_covered = |it: &Change| it.answered.is_some_and(|answered| answered < sent);
            changes.drain(..changes.iter().rposition(is_covered).unwrap_or(0));
        }
    }

    /// From now on, only what was flushed is certain.
    pub fn crash(&mut self) {
        self.changes.iter_mut().flat_map(|it| &mut it[1..]).for_each(|it| it.answered = None);
    }

    fn readable(&self, sector: usize) -> impl Iterator<Item = u64> {
        let changes = &self.changes[sector];
        let last_answered = changes.iter().rposition(|it| it.answered.is_some()).unwrap();
        changes[last_answered..].iter().map(|it| it.version)
    }

    #[track_caller]
    pub fn check(&self, sectors: Range<usize>, found: &[u64]) {
        for (sector, version) in sectors.zip(found) {
            let changes = &self.changes[sector];
            let is_legal = self.readable(sector).any(|it| it == *version);
            assert!(is_legal, "sector {sector} holds version {version}, after {changes:?}");
        }
    }

    /// Takes these for the only versions of all sectors. No request is under way.
    pub fn settle(&mut self, versions: &[u64]) {
        self.changes = versions.iter().copied().map(settled).collect();
        self.claims.clear();
    }

    pub fn begin_snapshot(&mut self) {
        self.in_snapshot = Some((0..SECTORS).map(|at| self.readable(at).collect()).collect());
    }

    /// The versions that each sector may have in it.
    pub fn end_snapshot(&mut self) -> Vec<Vec<u64>> {
        self.in_snapshot.take().unwrap()
    }
}
