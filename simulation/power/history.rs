//! One seeded life of an array: rounds of work that each end in a crash, and a check after each.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use fastrand::Rng;

use super::excuses::Damage;
use super::verify::Allowance;
use super::volumes::{KeptVolumes, Outcome};
use crate::array::{ArrayState, Scrub};
use crate::base::{Place, Progress, Wait, bytes_in, runs};
use crate::simulation::content::Content;
use crate::simulation::oracle::Oracle;
use crate::simulation::rig::{ON_DISK, ON_TMPFS, pattern};
use crate::simulation::{LAYOUTS, Rig};
use crate::store::Format;
use crate::volume::{Era, Guid, SnapshotName};

pub const CUTS_PER_HISTORY: u64 = 10;
/// The version of the data around the window.
pub const BACKGROUND: u64 = u64::MAX;
pub const WINDOW_BYTES: u64 = 384 << 10;

const SHAPES: [&str; 6] = [
    "",
    "array.data_libraries=5 array.stripe_unit=8K",
    "array.data_libraries=2 array.stripe_unit=12K controller.buffer=64K",
    "array.parity_libraries=2",
    "array.data_libraries=1 library.drives=1",
    "array.data_libraries=2 array.parity_libraries=3 array.stripe_unit=4K",
];
const MODES: [&str; 4] = ["buffered", "buffered", "verified", "bufferless"];

/// What a history may meet besides cuts, lost libraries and bad sectors. Each has a random few.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hazard {
    /// Data that holds its own CRC.
    Sums,
    /// I/O errors that pass.
    Hiccups,
    /// Write-back that fails.
    WriteBack,
    /// Libraries that come late after a crash, also beside a bad sector.
    Late,
    /// A library or a disc from a copy of the array that was written too.
    Copies,
    /// The array begins in format 1.
    Upgrade,
    /// Libraries that work move to other directories.
    Moves,
    /// Calls that time out, and writes that land all the same.
    Hangs,
    /// Damage beyond parity, and a salvage.
    Ruin,
    /// Rollbacks, sends, receives, backups that are resumed, holds and growth.
    Years,
    /// A part is put back from a copy that was made earlier in the same run.
    Rewinds,
    /// Volumes and clones, on the shingled layout.
    Volumes,
    /// Data and parity libraries are added.
    Additions,
    /// The buffer has a battery, which fails and is put back like any other part.
    Battery,
}

/// A snapshot that must exist.
#[derive(Clone)]
pub struct Kept {
    pub name: SnapshotName,
    /// Those of the window.
    pub sectors: Vec<Content>,
    pub size: u64,
    pub guid: Option<Guid>,
    /// Whether it is known to be held.
    pub is_held: bool,
}

/// A stream that is to be received.
#[derive(Clone)]
pub struct Delivery {
    pub base: SnapshotName,
    pub made: Kept,
    pub changes: Vec<(Range<usize>, Content)>,
}

/// What a rollback or a receive leaves, if it takes the drive out of `era`.
pub struct Replacement {
    pub era: Era,
    pub sectors: Vec<Content>,
    pub snapshots: Vec<Kept>,
}

/// How often each thing of note has happened.
pub type Tally = BTreeMap<&'static str, u64>;

pub struct History {
    pub setup: String,
    pub rig: Rig,
    pub oracle: Oracle,
    pub random: Rng,
    hazards: Vec<Hazard>,
    pub window: Range<u64>,
    pub last_version: u64,
    pub damage: Damage,
    /// A sector that the test has damaged, and whose repair has not been seen through.
    pub spoiled: Option<Place>,
    pub snapshots: VecDeque<Kept>,
    pub deleted: Vec<SnapshotName>,
    pub replacement: Option<Replacement>,
    pub volumes: KeptVolumes,
    pub outcome: Option<Outcome>,
    /// A backup that may have been interrupted.
    pub backup: Option<Delivery>,
    /// What the drive has grown to, and a stretch at that end that holds the background.
    pub least_size: u64,
    pub added: Option<Range<u64>>,
    pub background: Vec<Range<u64>>,
    pub tally: Tally,
}

fn choose_hazards(random: &mut Rng) -> Vec<Hazard> {
    use Hazard::*;

    let all = [
        Sums, Hiccups, WriteBack, Late, Copies, Upgrade, Moves, Hangs, Ruin, Years, Rewinds,
        Volumes, Additions, Battery,
    ];
    let all = all.into_iter();
    match std::env::var("RAILYARD_HAZARDS") {
        Ok(wanted) => {
            all.filter(|hazard| wanted.contains(&format!("{hazard:?}").to_lowercase())).collect()
        }
        Err(_) => all
            .filter(|hazard| {
                random.u8(..6) < if matches!(hazard, Upgrade | Battery) { 2 } else { 4 }
            })
            .collect(),
    }
}

impl History {
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let word = std::env::var("RAILYARD_LAYOUT").unwrap_or_default();
        let layouts: Vec<_> = LAYOUTS.iter().copied().filter(|at| at.contains(&word)).collect();
        let mut pick = |options: &[&'static str]| options[random.usize(..options.len())];
        let (layout, shape, mode) = (pick(&layouts), pick(&SHAPES), pick(&MODES));
        let crowded = layout.contains("shingled") && random.bool();
        let slots = if crowded { "library.slots=1 shingled.spare=0.45" } else { "" };
        let hazards = choose_hazards(&mut random);
        let battery = [ON_TMPFS, ON_DISK][random.usize(..2)];
        let battery = if hazards.contains(&Hazard::Battery) { battery } else { "" };
        let settings = format!("{layout} {shape} {slots} controller.write_mode={mode} {battery}");
        let format = if hazards.contains(&Hazard::Upgrade) { Format::V1 } else { Format::NEWEST };
        let mut rig = Rig::in_format(&settings, format);
        // Sometimes so few that sets are closed and opened all the time.
        rig.open_files = [1, 1000, 1000][random.usize(..3)];
        let boundary =
            bytes_in(rig.array().geometry().set_blocks()).min(rig.volume().size() - WINDOW_BYTES);
        let start = boundary - WINDOW_BYTES / 3;
        let window = start..start + WINDOW_BYTES;
        let mut history = Self {
            setup: format!("{settings} {hazards:?}"),
            rig,
            oracle: Oracle::new(window.clone()),
            random,
            hazards,
            window,
            last_version: 0,
            damage: Damage::default(),
            spoiled: None,
            snapshots: VecDeque::new(),
            deleted: Vec::new(),
            replacement: None,
            volumes: KeptVolumes::new(),
            outcome: None,
            backup: None,
            least_size: 0,
            added: None,
            background: Vec::new(),
            tally: Tally::new(),
        };
        if crowded {
            history.crowd();
        }
        history
    }

    pub fn has(&self, hazard: Hazard) -> bool {
        self.hazards.contains(&hazard)
    }

    pub fn count(&mut self, what: &'static str) {
        tracing::info!("one more of the {what}");
        *self.tally.entry(what).or_default() += 1;
    }

    /// Fills the drive around the window until the log is short of room, so that every write makes
    /// the cleaner work.
    fn crowd(&mut self) {
        let size = self.rig.volume().size();
        self.rig.put(0..size, BACKGROUND);
        for _ in 0..size / 4096 / 3 {
            let start = self.random.u64(..size / 4096) * 4096;
            self.rig
                .volume()
                .write(start, &pattern(start..start + 4096, BACKGROUND), Wait::Yes)
                .unwrap();
        }
        self.rig.volume().trim(self.window.clone()).unwrap();
        self.rig.volume().flush().unwrap();
        self.background = runs::around(&(0..size), &self.window).collect();
    }

    pub fn end_process(&mut self) {
        if self.random.u8(..if self.has(Hazard::Battery) { 2 } else { 8 }) == 0 {
            self.rig.crash();
            self.count("kills");
        } else {
            self.rig.cut(self.random.u64(..));
            self.count("cuts");
        }
        self.forget_failures();
    }

    fn round(&mut self) -> Result<(), String> {
        let longest = [20, 100, 600][self.random.usize(..3)];
        self.rig.power.set_fuse(Some(self.random.u64(1..longest)));
        while self.rig.power.has_power() {
            match self.step() {
                Err(error) if self.rig.power.has_power() => {
                    return Err(format!("before the cut: {error}"));
                }
                _ => {}
            }
        }
        self.end_process();
        self.recover()?;
        match self.random.u8(..6) {
            0 if self.has(Hazard::Late) => self.crash_with_a_bad_sector_and_a_late_library(),
            1 if self.has(Hazard::Copies) => self.take_part_of_a_copy(),
            2 if self.has(Hazard::Ruin) => self.ruin_and_salvage(None),
            3 if self.has(Hazard::Rewinds) => self.put_back_a_part(),
            4 if self.has(Hazard::Ruin) && self.has(Hazard::Moves) => {
                let stale = self.any_library();
                self.ruin_and_salvage(Some(stale))
            }
            _ => Ok(()),
        }
    }

    /// Brings everything back, and lets the array repair all that it can.
    pub fn heal(&mut self) -> Result<(), String> {
        self.rig.power.cancel_scheduled();
        // A sync that reports an earlier failure takes its library out once more.
        for _ in 0..3 {
            self.return_libraries();
            self.rig.run_until_idle();
            self.rig.stack().poll();
            self.rig.stack().poll();
        }
        if self.rig.run_until_idle() != ArrayState::Healthy {
            return Err(format!("it does not become healthy: {:#?}", self.rig.array().report()));
        }
        self.repair_spoiled().map_err(|error| error.to_string())?;
        // A failed write-back that is still to be reported will take its library out.
        self.forget_failures();
        if !self.rig.power.has_fault_due() {
            self.damage.forget_libraries();
        }
        Ok(())
    }

    pub fn run(&mut self) -> Result<(), String> {
        while self.tally.get("cuts").is_none_or(|cuts| *cuts < CUTS_PER_HISTORY) {
            self.round()?;
        }
        self.heal()?;
        if self.has(Hazard::Upgrade) {
            while let Err(error) = self.rig.stack().upgrade(Progress::UNWATCHED) {
                if !self.has_met_failure() {
                    return Err(format!("the upgrade: {error}"));
                }
                self.heal()?;
            }
            assert_eq!(self.rig.stack().format(), Format::NEWEST);
        }
        // What a cut cost the discs may lie under a staged block.
        self.persist(|history| history.rig.migrate()).map_err(|error| error.to_string())?;
        self.heal()?;
        self.verify(&Allowance::default())?;
        self.background.iter().for_each(|bytes| self.rig.expect(bytes.clone(), BACKGROUND));
        let scrub = Scrub::new(self.rig.array())
            .all(Progress::UNWATCHED)
            .map_err(|error| error.to_string())?;
        let refused = self.rig.counters().rewrites_refused.get();
        // A salvage leaves marks in rows that nothing refers to, and so may a log that had to leave
        // a set with a torn batch on it.
        let lost = match self.tally.contains_key("salvages") || !self.rig.is_direct() {
            true => {
                let losses = self.rig.stack().losses(&scrub.lost).map_err(|it| it.to_string())?;
                losses.lost.len() + losses.lost_in_volumes.len()
            }
            false => scrub.lost.len(),
        };
        if scrub.repaired_blocks > 0 || lost > 0 || refused > 0 {
            return Err(format!(
                "{refused} second writes, {lost} losses, and at the end {scrub:?}"
            ));
        }
        if self.rig.figure("shared_bytes").is_some() {
            self.tally.insert("shared blocks", self.rig.number("shared_bytes") / bytes_in(1));
            self.tally.insert("buckets of hash files", self.rig.number("index_buckets"));
        }
        if self.has_volumes() { self.check_that_no_room_leaks() } else { Ok(()) }
    }
}
