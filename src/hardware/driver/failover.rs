//! The controller's side of one library: which drive to use, and what to do when one fails.
//!
//! A drive is claimed for the length of one command, and a claimed drive is never unloaded. Moves
//! are made under the driver's lock, so a disc that is asked for while it is being unloaded is
//! simply loaded again afterwards.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tracing::{info, warn};

use crate::base::{DriveId, Slot, Wait};
use crate::hardware::disc::Disc;
use crate::hardware::library::{Element, ElementStatus, Library, Loaded, Sense};

pub struct LibraryDriver {
    pub library: Library,
    online: AtomicBool,
    working_drives: AtomicUsize,
    state: Mutex<State>,
    released: Condvar,
}

struct State {
    drives: Vec<DriveState>,
    uses: u64,
    health: LibraryHealth,
}

#[derive(Clone, Copy, Default)]
struct DriveState {
    slot: Option<Slot>,
    claims: usize,
    last_use: u64,
}

/// What the controller has found out about a library.
#[derive(Clone, Debug, Default)]
pub struct LibraryHealth {
    /// Why the library is out of service, if it is.
    pub failure: Option<String>,
    pub picker_failed: bool,
    pub in_picker: Option<Slot>,
    pub failed_drives: BTreeSet<DriveId>,
    pub failed_discs: BTreeSet<Slot>,
    /// Discs with no alternate sectors left, which are to be replaced by blank ones.
    pub worn_discs: BTreeSet<Slot>,
}

impl State {
    fn working(&self) -> impl Iterator<Item = (DriveId, &DriveState)> {
        let drives = (0..).map(DriveId).zip(&self.drives);
        drives.filter(|(id, _)| !self.health.failed_drives.contains(id))
    }

    fn holding(&self, slot: Slot) -> Option<DriveId> {
        self.drives.iter().position(|drive| drive.slot == Some(slot)).map(|at| DriveId(at as u8))
    }
}

impl LibraryDriver {
    /// A library starts out of service, until its label has been read.
    pub fn new(library: Library) -> Self {
        let drives = vec![DriveState::default(); library.env().geometry().drives.into()];
        Self {
            library,
            online: false.into(),
            working_drives: drives.len().into(),
            state: State { drives, uses: 0, health: LibraryHealth::default() }.into(),
            released: Condvar::new(),
        }
    }

    pub fn is_online(&self) -> bool {
        self.online.load(Ordering::Acquire)
    }

    pub fn working_drives(&self) -> usize {
        self.working_drives.load(Ordering::Relaxed)
    }

    pub fn health(&self) -> LibraryHealth {
        self.state.lock().health.clone()
    }

    pub fn note<R>(&self, change: impl FnOnce(&mut LibraryHealth) -> R) -> R {
        change(&mut self.state.lock().health)
    }

    /// The slot of the disc in each drive.
    pub fn loaded(&self) -> Vec<Option<Slot>> {
        self.state.lock().drives.iter().map(|drive| drive.slot).collect()
    }

    /// Puts the library in service, or takes it out for a reason. Says whether that is a change.
    pub fn set_failure(&self, failure: Option<String>) -> bool {
        let mut state = self.state.lock();
        let online = failure.is_none();
        state.health.failure = failure;
        self.online.swap(online, Ordering::AcqRel) != online
    }

    /// Asks the library how it is. Fails if it cannot serve, and otherwise says whether a disc has
    /// failed or been repaired.
    pub fn inquire(&self) -> Result<bool, Sense> {
        let id = self.library.id;
        let mut state = self.state.lock();
        let ElementStatus { positions, picker_failed, failed_drives, failed_discs } =
            self.library.read_element_status()?;
        for drive in (0..state.drives.len() as u8).map(DriveId) {
            state.drives[drive.index()].slot = positions.drives[drive.index()];
            if failed_drives.contains(&drive) {
                self.mark_failed(&mut state, drive);
            } else if state.health.failed_drives.remove(&drive) {
                info!("drive {id}.{drive} is repaired");
            }
        }
        self.working_drives.store(state.working().count(), Ordering::Relaxed);
        state.health.picker_failed = picker_failed;
        state.health.in_picker = positions.picker;
        if picker_failed {
            return Err(Sense::PickerFailed);
        }
        if self.working_drives() == 0 {
            return Err(Sense::DriveFailed);
        }

        let failed_discs = BTreeSet::from_iter(failed_discs);
        let known = std::mem::replace(&mut state.health.failed_discs, failed_discs.clone());
        for slot in failed_discs.difference(&known) {
            warn!(sense = %Sense::DiscFailed.codes(), "disc {id}.{slot} has failed");
        }
        known.difference(&failed_discs).for_each(|slot| info!("disc {id}.{slot} is repaired"));
        if let Some(slot) = state.health.in_picker.take() {
            self.library.env().clock.overlap(move || {
                let _state = state;
                self.library.move_medium(Element::Picker, Element::Slot(slot))
            })?;
        }
        Ok(known != failed_discs)
    }

    /// Brings a disc into a drive, in place of `evict` if that is needed and possible.
    pub fn load(&self, slot: Slot, evict: Option<Slot>, wait: Wait) -> Result<(), Sense> {
        self.library
            .env()
            .clock
            .overlap(|| self.find_drive(&mut self.state.lock(), slot, evict, wait).map(drop))
    }

    /// Puts a disc back in its slot, unless a command is using it.
    pub fn unload(&self, slot: Slot) -> Result<(), Sense> {
        self.library.env().clock.overlap(|| {
            let mut state = self.state.lock();
            let idle = state.holding(slot).filter(|at| state.drives[at.index()].claims == 0);
            idle.map_or(Ok(()), |drive| self.empty(&mut state, drive))
        })
    }

    /// Runs a command on a disc. If the drive fails, the disc moves and the command runs again.
    pub fn command<R>(
        &self,
        disc: &Disc,
        wait: Wait,
        mut command: impl FnMut(Loaded<'_>) -> Result<R, Sense>,
    ) -> Result<R, Sense> {
        self.library.env().clock.overlap(|| {
            let mut state = self.state.lock();
            loop {
                let drive = self.find_drive(&mut state, disc.slot(), None, wait)?;
                state.drives[drive.index()].claims += 1;
                let result = MutexGuard::unlocked(&mut state, || {
                    self.library.drive(drive, disc).and_then(&mut command)
                });
                state.drives[drive.index()].claims -= 1;
                self.released.notify_all();
                match result {
                    Err(Sense::DriveFailed) => self.mark_failed(&mut state, drive),
                    other => return other,
                }
            }
        })
    }

    /// A working drive with the disc in it.
    fn find_drive(
        &self,
        state: &mut MutexGuard<'_, State>,
        slot: Slot,
        evict: Option<Slot>,
        wait: Wait,
    ) -> Result<DriveId, Sense> {
        let drive = loop {
            let holder = state.holding(slot);
            if let Some(drive) = holder.filter(|at| !state.health.failed_drives.contains(at)) {
                break drive;
            }
            if state.working().next().is_none() {
                return Err(Sense::DriveFailed);
            }
            let free = state.working().filter(|(_, drive)| drive.claims == 0);
            let best = free.min_by_key(|(_, drive)| {
                (drive.slot.is_some(), drive.slot != evict, drive.last_use)
            });
            let movable = holder.is_none_or(|at| state.drives[at.index()].claims == 0);
            match best.map(|(id, _)| id).filter(|_| movable) {
                Some(drive) => match self.exchange(state, slot, drive) {
                    Err(Sense::DriveFailed) => self.mark_failed(state, drive),
                    other => other?,
                },
                None if wait == Wait::No => return Err(Sense::Busy),
                None => self.released.wait(state),
            }
        };
        state.uses += 1;
        state.drives[drive.index()].last_use = state.uses;
        Ok(drive)
    }

    fn empty(&self, state: &mut State, drive: DriveId) -> Result<(), Sense> {
        if let Some(old) = state.drives[drive.index()].slot {
            self.library.move_medium(Element::Drive(drive), Element::Slot(old))?;
            state.drives[drive.index()].slot = None;
        }
        Ok(())
    }

    fn exchange(&self, state: &mut State, slot: Slot, drive: DriveId) -> Result<(), Sense> {
        self.empty(state, drive)?;
        let holder = state.holding(slot);
        let from = holder.map_or(Element::Slot(slot), Element::Drive);
        self.library.move_medium(from, Element::Drive(drive))?;
        if let Some(failed) = holder {
            let id = self.library.id;
            info!(
                "failover: disc {id}.{slot} moved from drive {id}.{failed} to drive {id}.{drive}"
            );
            state.drives[failed.index()].slot = None;
        }
        state.drives[drive.index()].slot = Some(slot);
        Ok(())
    }

    fn mark_failed(&self, state: &mut State, drive: DriveId) {
        if state.health.failed_drives.insert(drive) {
            let id = self.library.id;
            warn!(sense = %Sense::DriveFailed.codes(), "drive {id}.{drive} has failed");
            self.working_drives.store(state.working().count(), Ordering::Relaxed);
        }
    }
}
