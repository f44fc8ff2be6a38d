//! When the array may fail a request. That follows from the injected faults alone.
//!
//! A disk's fault excuses a failure only until the next poll, and only if nothing could stand in
//! for that disk. So every failed attempt takes a new fault, and the attempt after the last works.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::history::History;
use crate::base::{Error, Libraries, LibraryId, Result};
use crate::store::DiskFailure;

/// What the test has done to the array, and the array is not yet known to have got over.
#[derive(Default)]
pub struct Damage {
    /// Libraries whose directories fail, or hold a library of a copy.
    pub away: Libraries,
    pub foreign: Libraries,
    /// Those that may have something to catch up on.
    pub behind: Libraries,
    /// Those that a fault has been scheduled for, which may not have come.
    pub threatened: Libraries,
    /// Staging's directories that have failed.
    halves: BTreeSet<PathBuf>,
    /// Since the last poll.
    failures: Vec<DiskFailure>,
    /// Whether staging's disk has been full since the last flush, which sends writes to the discs.
    pub staging_was_full: bool,
}

impl Damage {
    /// Every library that the array may be without, now or soon.
    pub fn at_risk(&self) -> Libraries {
        self.away | self.behind | self.threatened
    }

    /// The array has been seen to be healthy, with no fault due.
    pub fn forget_libraries(&mut self) {
        (self.behind, self.threatened) = Default::default();
    }
}

impl History {
    pub fn staging_directories(&self) -> Vec<PathBuf> {
        self.rig.config.staging_shape("/array".as_ref()).map(|it| it.paths).unwrap_or_default()
    }

    fn library_under(&self, path: &Path) -> Option<LibraryId> {
        let mut libraries = self.rig.config.geometry().libraries().iter();
        libraries.find(|library| path.starts_with(self.rig.library(library.0)))
    }

    /// Takes in what the disks have failed at.
    pub fn note_failures(&mut self) {
        for failure in self.rig.power.take_failures() {
            self.count("faults of the disks");
            if let Some(library) = self.library_under(&failure.path) {
                self.damage.behind.insert(library);
            }
            let mut halves = self.staging_directories().into_iter();
            if let Some(half) = halves.find(|half| failure.path.starts_with(half)) {
                self.damage.halves.insert(half);
                self.damage.staging_was_full |= failure.is_full;
            }
            self.damage.failures.push(failure);
        }
    }

    /// A new process, or a poll, begins afresh with every disk.
    pub fn forget_failures(&mut self) {
        self.note_failures();
        self.damage.failures.clear();
    }

    pub fn poll(&mut self) {
        self.forget_failures();
        self.rig.array().poll_now();
        if self.rig.figure("copies").is_some()
            && self.rig.number("copies") == 2
            && !self.rig.power.has_fault_due()
        {
            self.damage.halves.clear();
        }
    }

    /// Whether any disk has failed since the last poll. Work that needs them all may then fail.
    pub fn has_met_failure(&mut self) -> bool {
        self.note_failures();
        !self.damage.failures.is_empty()
    }

    /// Whether a disk has failed that the drive cannot do without.
    pub fn has_lost_a_needed_disk(&mut self) -> bool {
        self.note_failures();
        let (geometry, halves) = (self.rig.config.geometry(), self.staging_directories());
        let Damage { away, behind, halves: failed_halves, failures, .. } = &self.damage;
        let is_needed = |DiskFailure { path, .. }: &DiskFailure| {
            if self.library_under(path).is_some() {
                (*away | *behind).len() > geometry.parity().len()
            } else if self.rig.config.battery.as_ref().is_some_and(|it| path.starts_with(it)) {
                // With both gone, nothing keeps the battery from being replayed over a flush.
                failures.iter().any(|it| it.path.starts_with(self.rig.controller()))
            } else if path.starts_with(self.rig.controller()) {
                // Without the witness and staging's registration, stale copies pass for current.
                !halves.is_empty() || geometry.data().len() <= geometry.parity().len()
            } else {
                failed_halves.len() == halves.len()
            }
        };
        failures.iter().any(is_needed)
    }

    /// Whether the start of the array may have failed.
    pub fn excuses_start(&mut self) -> bool {
        let controller = self.rig.controller();
        // A crash between the halves' writes leaves only one of them current.
        let staging = self.rig.opened().and_then(|stack| stack.staging.as_ref());
        let halves = match staging.map(|it| it.copies().directories_in_use()) {
            // That one may fail even as it is opened.
            Some(in_use) if in_use.is_empty() => self.staging_directories(),
            in_use => in_use.filter(|it| it.len() == 1).unwrap_or_default(),
        };
        let needed = [halves, vec![controller]].concat();
        let is_fatal =
            |it: &DiskFailure| it.is_full || needed.iter().any(|at| it.path.starts_with(at));
        self.has_lost_a_needed_disk() || self.damage.failures.iter().any(is_fatal)
    }

    pub fn excuses(&mut self, error: &Error) -> bool {
        let has_lost = self.has_lost_a_needed_disk();
        match error {
            Error::NoSpace(_) => self.damage.failures.iter().any(|it| it.is_full),
            // A fault that passes gives nothing up.
            Error::Lost { .. } => false,
            _ => has_lost,
        }
    }

    /// Does `work` again for as long as it fails with an excuse.
    pub fn persist<R>(&mut self, mut work: impl FnMut(&mut Self) -> Result<R>) -> Result<R> {
        loop {
            match work(self) {
                Err(error) if self.rig.power.has_power() && self.excuses(&error) => {
                    tracing::info!("excused: {error}");
                    self.count("failures with an excuse");
                    self.poll();
                }
                other => return other,
            }
        }
    }
}
