//! One emulated library: a picker, its drives and its slots, over one directory.
//!
//! This is the hardware. It obeys SCSI-like commands, answers failures with sense data, and decides
//! nothing: choosing drives, retrying and failing over are the controller's work.

mod changer;
mod drive;
mod fault;
mod faults;
mod relocation;
mod sense;
mod shelf;
#[cfg(test)]
mod tests;
mod timing;

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use crossbeam::atomic::AtomicCell;
use parking_lot::{Mutex, RwLock};

pub use changer::{Element, ElementStatus};
pub use drive::Loaded;
pub use fault::{Fault, Flaw, FlawKind, Part};
pub use faults::{Faults, FaultsError, MAX_FAULTS};
pub use relocation::Relocation;
pub use sense::Sense;
pub use shelf::disc_path;
use timing::Timing;

use crate::base::{ArrayId, Calls, Counters, Geometry, GrowingGeometry, LibraryId, Row, Slot};
use crate::model::clock::Clock;
use crate::model::physics::drive::Mechanism;
use crate::store::{Format, Stamp, Store};

/// How the drives read and write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Modes {
    /// Read back what was recorded, and compare.
    pub verify: bool,
    /// Sync each write in its place at once, rather than leave that to the journal.
    pub sync_in_place: bool,
    pub read_ahead: bool,
}

impl Default for Modes {
    fn default() -> Self {
        Self { verify: false, sync_in_place: false, read_ahead: true }
    }
}

/// What all the libraries of an array share.
pub struct Environment {
    pub store: Arc<dyn Store>,
    pub array: ArrayId,
    /// What structures are written in. An upgrade raises it as its first step.
    pub format: RwLock<Format>,
    /// Tells this run from those of any copy of the array.
    pub nonce: u64,
    pub geometry: GrowingGeometry,
    pub mechanism: RwLock<Mechanism>,
    pub modes: AtomicCell<Modes>,
    /// Whether a seed must replay the run, so that nothing may depend on threads or on real time.
    pub replayable: bool,
    pub faults: Faults,
    pub clock: Arc<Clock>,
    pub counters: Arc<Counters>,
}

impl Environment {
    pub fn geometry(&self) -> Geometry {
        self.geometry.now()
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { array: self.array, format: *self.format.read() }
    }
}

pub struct Library {
    pub id: LibraryId,
    env: Arc<Environment>,
    directory: RwLock<PathBuf>,
    positions: Mutex<changer::Positions>,
    timing: Timing,
    /// The discs of which the host's cache is known to hold nothing that the disk has refused.
    reconciled: Mutex<BTreeSet<Slot>>,
    relocation: relocation::ActiveRelocation,
    /// The errors and delays that injected faults have caused, which the host's disk never sees.
    injected: Mutex<Calls>,
}

impl Library {
    /// A library starts with every disc in its slot.
    pub fn new(id: LibraryId, env: Arc<Environment>, directory: PathBuf) -> Self {
        let drives = vec![None; env.geometry().drives.into()];
        let positions = changer::Positions { drives, picker: None }.into();
        Self {
            id,
            timing: Timing::new(id, env.clone()),
            env,
            directory: directory.into(),
            positions,
            reconciled: Mutex::default(),
            relocation: Default::default(),
            injected: Mutex::default(),
        }
    }

    pub fn env(&self) -> &Environment {
        &self.env
    }

    pub fn directory(&self) -> PathBuf {
        self.directory.read().clone()
    }

    pub fn set_directory(&self, directory: PathBuf) {
        *self.directory.write() = directory;
        self.reconciled.lock().clear();
    }

    /// LOG SENSE, which also resets the counts.
    pub fn take_calls(&self) -> Calls {
        std::mem::take(&mut self.injected.lock())
    }

    /// TEST UNIT READY.
    pub fn answers(&self) -> Result<(), Sense> {
        let failure = |fault: &Fault| match *fault {
            Fault::Dead(Part::Library(id)) if id == self.id => Some(Sense::NoAnswer),
            Fault::Dead(Part::Picker(id)) if id == self.id => Some(Sense::PickerFailed),
            _ => None,
        };
        self.faults().find(failure).map_or(Ok(()), Err)
    }

    /// Checks that the cartridge memory of the disc from `slot` can be reached, wherever it is.
    pub fn reaches(&self, slot: Slot) -> Result<(), Sense> {
        self.answers()?;
        let dead = self.faults().has(&Fault::Dead(Part::Disc(self.id, slot)));
        if dead { Err(Sense::DiscFailed) } else { Ok(()) }
    }

    /// Ends the flaws of this kind in `rows`, and returns the rows that had them.
    fn clear_flaws(&self, kind: FlawKind, slot: Slot, rows: &Range<Row>) -> Vec<Range<Row>> {
        let cleared = self.faults().clear_flaws(kind, (self.id, slot), rows);
        if !cleared.is_empty() {
            // Or a crash would bring them back, under new data. If this fails, a poll tries again.
            let _ = self.faults().save(self.env.stamp());
        }
        cleared
    }

    fn faults(&self) -> &Faults {
        &self.env.faults
    }
}
