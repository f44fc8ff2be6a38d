//! Where each disc of a library is, and the picker that moves them.
//!
//! Only the discs that are out of their slots are recorded, each in one drive or in the picker, so
//! that no state can show a disc in two places or in none.

use std::fmt;

use super::{Fault, Library, Part, Sense};
use crate::base::{DriveId, Slot};

/// A place for one disc. A disc only ever returns to its own slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    Slot(Slot),
    Drive(DriveId),
    Picker,
}

impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Slot(slot) => write!(f, "slot {slot}"),
            Self::Drive(drive) => write!(f, "drive {drive}"),
            Self::Picker => f.write_str("picker"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Positions {
    pub drives: Vec<Option<Slot>>,
    pub picker: Option<Slot>,
}

/// The answer to READ ELEMENT STATUS.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ElementStatus {
    pub positions: Positions,
    pub picker_failed: bool,
    pub failed_drives: Vec<DriveId>,
    pub failed_discs: Vec<Slot>,
}

impl Positions {
    fn disc_in(&self, element: Element) -> Option<Slot> {
        match element {
            Element::Drive(drive) => *self.drives.get(drive.index())?,
            Element::Picker => self.picker,
            Element::Slot(slot) => Some(slot)
                .filter(|_| !self.drives.contains(&Some(slot)) && self.picker != Some(slot)),
        }
    }

    fn takes(&self, element: Element, disc: Slot) -> bool {
        match element {
            Element::Drive(drive) => self.drives.get(drive.index()) == Some(&None),
            Element::Picker => false,
            Element::Slot(slot) => slot == disc,
        }
    }

    fn set(&mut self, element: Element, disc: Option<Slot>) {
        match element {
            Element::Drive(drive) => self.drives[drive.index()] = disc,
            Element::Picker => self.picker = disc,
            Element::Slot(_) => {}
        }
    }
}

impl Library {
    /// MOVE MEDIUM. A disc can be taken out of a failed drive, but not put into one.
    pub fn move_medium(&self, from: Element, to: Element) -> Result<(), Sense> {
        self.answers()?;
        if let Element::Drive(drive) = to {
            self.drive_works(drive)?;
        }
        let mut positions = self.positions.lock();
        let disc = positions.disc_in(from).ok_or(Sense::SourceEmpty)?;
        if !positions.takes(to, disc) || positions.picker.is_some_and(|held| held != disc) {
            return Err(Sense::DestinationFull);
        }
        positions.set(from, None);
        if self.faults().has(&Fault::Jam(self.id)) {
            positions.picker = Some(disc);
            self.faults().change(|list| {
                list.retain(|fault| *fault != Fault::Jam(self.id));
                list.push(Fault::Dead(Part::Picker(self.id)));
            });
            return Err(Sense::PickerFailed);
        }
        positions.set(to, Some(disc));
        drop(positions);
        if let Element::Drive(_) = to {
            self.env.counters.mounts.add(1);
        }
        self.timing.carry(from, to);
        Ok(())
    }

    /// READ ELEMENT STATUS. It is the one command that a library with a failed picker answers.
    pub fn read_element_status(&self) -> Result<ElementStatus, Sense> {
        let positions = self.positions.lock().clone();
        let mut status = ElementStatus { positions, ..ElementStatus::default() };
        for fault in self.faults().list() {
            match fault {
                Fault::Dead(part) if part.library() != self.id => {}
                Fault::Dead(Part::Library(_)) => return Err(Sense::NoAnswer),
                Fault::Dead(Part::Picker(_)) => status.picker_failed = true,
                Fault::Dead(Part::Drive(_, drive)) => status.failed_drives.push(drive),
                Fault::Dead(Part::Disc(_, slot)) => status.failed_discs.push(slot),
                _ => {}
            }
        }
        Ok(status)
    }
}
