//! The registration: a record of staging that is kept outside it, so that its loss is noticed and an
//! old copy refused.
//!
//! The controller keeps it, and every library in service a copy. The highest turn wins.
//! The copies outlast the controller, and tell it if another was recovered from the same libraries.
//! One library alone outvotes nobody, since it may come from a copy of the array.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::error::StagingError;
use super::file::FileContents;
use super::record::RecordId;
use super::{MAX_STAGING_BYTES, MIN_STAGING_BYTES, StagingShape};
use crate::array::{Array, Label, LibraryState};
use crate::base::{ArrayId, BLOCK_BYTES};
use crate::store::{self, Filed, Format1, Kind, Store, read_side_file};

/// Where an array keeps what belongs to no library.
pub struct ArrayPaths {
    pub array: PathBuf,
    pub controller: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    pub turn: u64,
    /// The last epoch that was handed out.
    pub epoch: u32,
    /// A file that has not reached this has missed writes.
    pub floor: RecordId,
    /// That of the checkpoints of the floor's epoch, or 0 in format 1.
    pub nonce: u64,
    /// Whether staging may hold anything that the discs lack.
    pub dirty: bool,
    /// With no staging, none.
    pub blocks: u64,
    /// Those inside the array's directory are named from there, so that it can be moved or copied.
    pub paths: Vec<PathBuf>,
}

impl Kind for Registration {
    const MAGIC: [u8; 8] = *b"RYSTGWIT";
    type InFormat1 = Format1;
}

impl Filed for Registration {
    const NAME: &str = "staging-witness";
    const FILE_BYTES: u64 = 24 << 10;
}

/// Whether the copies of the registration in some libraries say that the array has staging.
pub fn is_in_use(store: &dyn Store, array: ArrayId, libraries: &[PathBuf]) -> bool {
    let read = |at: &PathBuf| read_copy(store, array, at).ok()?;
    libraries
        .iter()
        .filter_map(read)
        .max_by_key(|copy| copy.turn)
        .is_some_and(|copy| copy.blocks > 0)
}

fn read_copy(
    store: &dyn Store,
    array: ArrayId,
    directory: &Path,
) -> Result<Option<Registration>, StagingError> {
    let path = directory.join(Registration::NAME);
    read_side_file(store, array, &path).map_err(|error| StagingError::reading(&path, error))
}

pub struct Registrar {
    array: Arc<Array>,
    pub places: ArrayPaths,
    pub record: Registration,
    /// That of the last record that went to the files, and locked while one does.
    last_turn: Arc<Mutex<u64>>,
}

impl Registrar {
    pub fn read(array: Arc<Array>, places: ArrayPaths) -> Result<Self, StagingError> {
        let read = |directory: &Path| read_copy(&*array.env().store, array.id(), directory);
        // The copies may all be behind it, so nothing is decided without reading the controller's.
        let own = read(&places.controller)?;
        let mut copies = Vec::new();
        for directory in array.membership().directories() {
            match read(&directory) {
                Err(error) if error.is_newer_format() => return Err(error),
                copy => copies.extend(copy.ok().flatten()),
            }
        }
        let is_most = |count: usize, of: usize| 2 * count > of;
        let holders = |copy: &Registration| copies.iter().filter(|other| *other == copy).count();
        let best =
            copies.iter().max_by_key(|copy| (is_most(holders(copy), copies.len()), copy.turn));
        let stands = |own: &Registration| {
            let ahead = copies.iter().filter(|copy| copy.turn > own.turn).count();
            !is_most(ahead, array.geometry().libraries().len())
        };
        let mut record = own.filter(stands).or(best.cloned()).unwrap_or_default();
        if record.blocks > 0 {
            let block = BLOCK_BYTES as u64;
            record.blocks =
                record.blocks.clamp(MIN_STAGING_BYTES / block, MAX_STAGING_BYTES / block);
        }
        Ok(Self { array, places, record, last_turn: Arc::default() })
    }

    /// Whether a file was written by a copy of the array, or after the copy that this is.
    pub fn has_diverged_from(&self, file: &FileContents) -> bool {
        let (sequence, nonce) = (file.sequence, file.checkpoint.nonce);
        let differs = nonce != self.record.nonce && nonce != 0 && self.record.nonce != 0;
        file.turn.0 > self.record.turn
            || sequence.epoch > self.record.epoch
            || (sequence.epoch == self.record.floor.epoch && differs)
    }

    /// The staging that was last in use.
    pub fn shape(&self) -> Option<StagingShape> {
        let paths = self.record.paths.iter().map(|path| self.places.array.join(path)).collect();
        Some(StagingShape { blocks: self.record.blocks, paths }).filter(|shape| shape.blocks > 0)
    }

    /// The record as it would be with another staging, or none.
    pub fn with_shape(&self, shape: Option<&StagingShape>) -> Registration {
        let relative =
            |path: &PathBuf| path.strip_prefix(&self.places.array).unwrap_or(path).to_owned();
        Registration {
            blocks: shape.map_or(0, |shape| shape.blocks),
            paths: shape.iter().flat_map(|shape| &shape.paths).map(relative).collect(),
            ..self.record.clone()
        }
    }

    /// Returns once the controller has it synced.
    pub fn write(&mut self, record: Registration) -> Result<(), StagingError> {
        self.record = self.next(record).write()?.record;
        Ok(())
    }

    /// Gives a record its turn. That is used up even by a write that fails, which may have reached
    /// the disk.
    pub fn next(&mut self, mut record: Registration) -> Update {
        record.turn = record.turn.max(self.record.turn).saturating_add(1);
        self.record.turn = record.turn;
        let (array, controller) = (self.array.clone(), self.places.controller.clone());
        Update { array, controller, last_turn: self.last_turn.clone(), record }
    }
}

/// A record that can be written without holding the registration.
pub struct Update {
    array: Arc<Array>,
    controller: PathBuf,
    last_turn: Arc<Mutex<u64>>,
    record: Registration,
}

pub struct Written {
    pub record: Registration,
    /// Whether most libraries have it, and all that are in service.
    pub is_spread: bool,
}

impl Update {
    /// Returns once the controller has the record synced.
    pub fn write(self) -> Result<Written, StagingError> {
        let mut last_turn = self.last_turn.lock();
        if self.record.turn < *last_turn {
            return Err(StagingError::Overtaken);
        }
        *last_turn = self.record.turn;
        let env = self.array.env();
        let write = |path: &Path| {
            store::replace(&*env.store, path, Registration::FILE_BYTES, env.stamp(), &self.record)
        };
        let path = self.controller.join(Registration::NAME);
        write(&path).map_err(|error| StagingError::Io(path, error))?;
        let libraries = self.array.report().libraries;
        let ours = |label: store::Sealed<Label>| label.array == env.array;
        let serving = || libraries.iter().filter(|library| library.state != LibraryState::Failed);
        // A library that fails is the array's to find.
        let holders = serving()
            .filter(|library| Label::read(&*env.store, &library.path).is_ok_and(ours))
            .filter(|library| write(&library.path.join(Registration::NAME)).is_ok())
            .count();
        let is_spread = holders == serving().count() && 2 * holders > libraries.len();
        Ok(Written { record: self.record, is_spread })
    }
}
