//! How the array is, for people and for programs. The names here are those of `status --json`.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Array;
use super::logbook::ErrorCounts;
use crate::base::{Calls, DriveId, Libraries, LibraryId, Slot};
use crate::hardware::library::{Fault, Part};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ArrayState {
    Healthy,
    Degraded,
    Rebuilding,
    Offline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LibraryState {
    Online,
    Failed,
    Rebuilding,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PartState {
    Ok,
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ArrayReport {
    pub state: ArrayState,
    pub data_libraries: u8,
    /// One that has been added counts once it has all its parity.
    pub parity_libraries: u8,
    /// That library, until then.
    #[serde(default)]
    pub adding_parity: Option<LibraryId>,
    pub slots: u16,
    /// The slots whose discs have been written, as inclusive ranges.
    pub written_slots: Vec<[Slot; 2]>,
    /// Sets with more discs missing than parity covers, while the array as a whole is in service.
    pub offline_sets: Vec<Slot>,
    /// What is wrong that no library's state shows.
    pub problems: Vec<String>,
    /// Why the rebuild is not going on for now.
    pub rebuild_paused: Option<String>,
    pub libraries: Vec<LibraryReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LibraryReport {
    pub state: LibraryState,
    pub parity: bool,
    pub path: PathBuf,
    /// Why the library has failed.
    pub reason: Option<String>,
    pub picker: PartState,
    /// The slot of a disc that is stuck in the picker.
    pub picker_holds: Option<Slot>,
    pub drives: Vec<DriveReport>,
    pub failed_discs: Vec<Slot>,
    /// How many of its discs have missed writes.
    pub stale_discs: usize,
    /// From 0 to 1, while rebuilding.
    pub rebuilt: Option<f64>,
    /// Whether `railyard-fault` has killed it.
    #[serde(default)]
    pub killed: bool,
    #[serde(default)]
    pub errors: ErrorCounts,
    /// Filled in by whoever watches the disks.
    #[serde(default)]
    pub calls: Calls,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DriveReport {
    pub state: PartState,
    pub slot: Option<Slot>,
}

impl LibraryReport {
    /// Whether repairing a part is all that it needs to serve again.
    pub fn is_stopped_by_fault(&self) -> bool {
        self.killed
            || self.picker == PartState::Failed
            || self.drives.iter().all(|drive| drive.state == PartState::Failed)
    }
}

fn inclusive_ranges(slots: &[Slot]) -> Vec<[Slot; 2]> {
    slots.chunk_by(|a, b| a.0 + 1 == b.0).map(|run| [run[0], run[run.len() - 1]]).collect()
}

fn part_state(failed: bool) -> PartState {
    if failed { PartState::Failed } else { PartState::Ok }
}

impl Array {
    /// What is known now. It waits for nothing.
    pub fn report(&self) -> ArrayReport {
        let geometry = self.geometry();
        let written = self.catalog.written();
        let all = geometry.libraries();
        // Before and after the rest, since work may end or begin meanwhile.
        let mut unsettled = self.health.may_leave_stale();
        let rebuildable: Vec<_> =
            written.iter().map(|slot| self.health.rebuildable(*slot)).collect();
        let libraries: Vec<_> =
            all.iter().map(|library| self.report_on(library, &rebuildable)).collect();

        let incomplete_sets = self.health.incomplete_sets();
        let in_service = self.membership.require_quorum().is_ok();
        let offline_sets = if in_service { self.health.offline_sets() } else { Vec::new() };

        unsettled |= self.health.may_leave_stale();
        let whole = |library: &LibraryReport| {
            library.state == LibraryState::Online
                && library.failed_discs.is_empty()
                && library.stale_discs == 0
        };
        let state = if !in_service || !offline_sets.is_empty() {
            ArrayState::Offline
        } else if libraries.iter().any(|library| library.state == LibraryState::Rebuilding) {
            ArrayState::Rebuilding
        } else if libraries.iter().all(whole) && incomplete_sets.is_empty() {
            if unsettled { ArrayState::Rebuilding } else { ArrayState::Healthy }
        } else {
            ArrayState::Degraded
        };

        let unfinished = self.unfinished_parity() & all;
        let obstacle = self.rebuilder.obstacle().filter(|_| state == ArrayState::Rebuilding);

        ArrayReport {
            state,
            data_libraries: geometry.data_libraries,
            parity_libraries: (geometry.parity() - unfinished).len() as u8,
            adding_parity: unfinished.iter().next(),
            slots: geometry.slots,
            written_slots: inclusive_ranges(&written),
            offline_sets,
            problems: incomplete_sets
                .into_values()
                .map(|missing_discs| missing_discs.why)
                .take(20)
                .collect(),
            rebuild_paused: obstacle,
            libraries,
        }
    }

    /// For each library, the slots whose discs have missed writes, as inclusive ranges.
    pub fn stale_slots(&self) -> Vec<Vec<[Slot; 2]>> {
        let of = |library| inclusive_ranges(&self.catalog.sets(|set| set.stale.contains(library)));
        self.geometry().libraries().iter().map(of).collect()
    }

    fn report_on(&self, library: LibraryId, rebuildable: &[Libraries]) -> LibraryReport {
        let driver = self.membership.driver(library);
        let health = driver.health();
        let waiting = rebuildable.iter().filter(|set| set.contains(library)).count();
        let drive = |(id, slot)| DriveReport {
            state: part_state(health.failed_drives.contains(&DriveId(id))),
            slot,
        };
        LibraryReport {
            state: match (driver.is_online(), waiting) {
                (false, _) => LibraryState::Failed,
                (true, 0) => LibraryState::Online,
                (true, _) => LibraryState::Rebuilding,
            },
            parity: self.geometry().parity().contains(library),
            path: driver.library.directory(),
            picker: part_state(health.picker_failed),
            picker_holds: health.in_picker,
            drives: (0..).zip(driver.loaded()).map(drive).collect(),
            failed_discs: health.failed_discs.iter().copied().collect(),
            stale_discs: self.catalog.sets(|set| set.stale.contains(library)).len(),
            rebuilt: (waiting > 0).then(|| self.rebuilder.share_done(library, waiting)),
            calls: Calls::default(),
            reason: health.failure,
            killed: self.env().faults.list().contains(&Fault::Dead(Part::Library(library))),
            errors: self.logbook.read(|it| it.errors.get(&library).copied().unwrap_or_default()),
        }
    }
}
