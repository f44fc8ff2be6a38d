//! The faults in force. Only the hardware obeys this list: the controller has to find each fault
//! from the commands that fail.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;

use super::{Fault, Flaw, FlawKind, Part};
use crate::base::{ArrayId, LibraryId, Place, Row, Slot, VolumeBlock, runs};
use crate::store::{DualCopyError, Filed, Kind, Plain, SideFile, Stamp};

/// The most faults that can be injected. The file has room for repairs to split them further.
pub const MAX_FAULTS: usize = 10_000;
impl Kind for Vec<Fault> {
    const MAGIC: [u8; 8] = *b"RYFAULTS";
    type InFormat1 = Plain;
}

impl Filed for Vec<Fault> {
    const NAME: &str = "faults";
    const FILE_BYTES: u64 = 2 << 20;
}

#[derive(Debug, thiserror::Error)]
#[error("cannot use {path}: {cause}. Delete it to forget the injected faults")]
pub struct FaultsError {
    path: PathBuf,
    cause: DualCopyError,
}

pub struct Faults {
    file: SideFile<Vec<Fault>>,
    list: RwLock<Vec<Fault>>,
    /// Lets a healthy array skip the lock.
    any: AtomicBool,
}

impl Faults {
    /// Faults are no part of the data, so damage to their list only ends them.
    pub fn load(file: SideFile<Vec<Fault>>, array: ArrayId) -> Result<Self, FaultsError> {
        let found =
            file.load(array).map_err(|cause| FaultsError { path: file.path().into(), cause });
        let mut list = found?.unwrap_or_default();
        list.retain(Fault::is_sound);
        Ok(Self { file, any: (!list.is_empty()).into(), list: list.into() })
    }

    pub fn save(&self, stamp: Stamp) -> io::Result<()> {
        self.file.save(stamp, || self.list())
    }

    pub fn list(&self) -> Vec<Fault> {
        self.list.read().clone()
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut Vec<Fault>) -> R) -> R {
        let mut list = self.list.write();
        let result = change(&mut list);
        self.any.store(!list.is_empty(), Ordering::Release);
        result
    }

    /// Makes a part as good as new. A library is repaired with all its parts.
    pub fn repair(&self, part: Part) {
        let covers = |faulty: Part| part == faulty || part == Part::Library(faulty.library());
        self.change(|list| list.retain(|fault| !fault.part().is_some_and(covers)));
    }

    /// Ends every fault of a library, because another takes its place.
    pub fn clear_library(&self, library: LibraryId) {
        self.repair(Part::Library(library));
        let on_its_discs =
            |fault: &Fault| matches!(fault, Fault::Flaw(flaw) if flaw.library == library);
        self.change(|list| list.retain(|fault| !on_its_discs(fault)));
    }

    /// Tells the hardware that `block` is about to be recorded at `place`.
    pub fn note_placement(&self, block: VolumeBlock, place: impl FnOnce() -> Place) {
        let waiting = |fault: &Fault| match fault {
            Fault::Miswrite(blocks) if blocks.contains(&block) => Some(blocks.clone()),
            _ => None,
        };
        let Some(blocks) = self.find(waiting) else { return };
        self.change(|list| {
            list.retain(|fault| *fault != Fault::Miswrite(blocks.clone()));
            list.splice(0..0, runs::around(&blocks, &(block..block + 1)).map(Fault::Miswrite));
            Flaw::at(FlawKind::Miswrite, place(), block).push_onto(list);
        });
    }

    pub(super) fn find<R>(&self, matches: impl FnMut(&Fault) -> Option<R>) -> Option<R> {
        if !self.any.load(Ordering::Acquire) {
            return None;
        }
        self.list.read().iter().find_map(matches)
    }

    pub(super) fn has(&self, fault: &Fault) -> bool {
        self.find(|found| (found == fault).then_some(())).is_some()
    }

    /// Some of `rows` that have a flaw of this kind.
    pub(super) fn flawed(
        &self,
        kind: FlawKind,
        disc: (LibraryId, Slot),
        rows: &Range<Row>,
    ) -> Option<Range<Row>> {
        self.find(|fault| match fault {
            Fault::Flaw(flaw) if flaw.kind == kind && (flaw.library, flaw.slot) == disc => {
                runs::overlap(&flaw.rows, rows)
            }
            _ => None,
        })
    }

    /// Ends the flaws of this kind in `rows`, and returns the rows that had them.
    pub(super) fn clear_flaws(
        &self,
        kind: FlawKind,
        disc: (LibraryId, Slot),
        rows: &Range<Row>,
    ) -> Vec<Range<Row>> {
        if self.flawed(kind, disc, rows).is_none() {
            return Vec::new();
        }
        let mut cleared = Vec::new();
        self.change(|list| {
            for fault in std::mem::take(list) {
                match fault {
                    Fault::Flaw(flaw) if flaw.kind == kind && (flaw.library, flaw.slot) == disc => {
                        cleared.extend(runs::overlap(&flaw.rows, rows));
                        list.extend(runs::around(&flaw.rows, rows).map(|rows| {
                            let aimed_at = flaw.aimed_at + (rows.start - flaw.rows.start);
                            Fault::Flaw(Flaw { rows, aimed_at, ..flaw })
                        }));
                    }
                    other => list.push(other),
                }
            }
        });
        runs::merged(cleared)
    }
}
