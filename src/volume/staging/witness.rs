//! The witness: a record of staging that is kept outside it, so that its loss is noticed and an old
//! copy refused.
//!
//! The controller keeps the witness, and every library in service a copy. The highest turn wins.
//! The copies outlast the controller, and tell it if another was recovered from the same libraries.
//! One library alone outvotes nobody, since it may come from a copy of the array.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::error::StagingError;
use super::file::Contents;
use super::record::Sequence;
use super::{MAX_STAGING_BYTES, MIN_STAGING_BYTES, Shape};
use crate::array::{Array, Label, LibraryState};
use crate::base::{ArrayId, BLOCK_BYTES};
use crate::store::{self, DualCopyError, Format1, Kind, Store};

const FILE: &str = "staging-witness";
/// Two copies, each with room for two of the longest paths.
const FILE_BYTES: u64 = 24 << 10;

/// Where an array keeps what belongs to no library.
pub struct Directories {
    pub array: PathBuf,
    pub controller: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WitnessRecord {
    pub turn: u64,
    /// The last epoch that was handed out.
    pub epoch: u32,
    /// A file that has not reached this has missed writes.
    pub floor: Sequence,
    /// That of the checkpoints of the floor's epoch, or 0 in format 1.
    pub nonce: u64,
    /// Whether staging may hold anything that the discs lack.
    pub dirty: bool,
    /// With no staging, none.
    pub blocks: u64,
    /// Those inside the array's directory are named from there, so that it can be moved or copied.
    pub paths: Vec<PathBuf>,
}

impl Kind for WitnessRecord {
    const MAGIC: [u8; 8] = *b"RYSTGWIT";
    type InFormat1 = Format1;
}

/// Whether the copies of the witness in some libraries say that the array has staging.
pub fn is_in_use(store: &dyn Store, array: ArrayId, libraries: &[PathBuf]) -> bool {
    let read = |library: &PathBuf| store::load::<WitnessRecord>(store, &library.join(FILE)).ok();
    let copies = libraries.iter().filter_map(read).filter(|copy| copy.array == array);
    copies.max_by_key(|copy| copy.body.turn).is_some_and(|copy| copy.body.blocks > 0)
}

pub struct Witness {
    array: Arc<Array>,
    pub places: Directories,
    pub record: WitnessRecord,
    /// That of the last record that went to the files, and locked while one does.
    last_turn: Arc<Mutex<u64>>,
}

impl Witness {
    pub fn read(array: Arc<Array>, places: Directories) -> Result<Self, StagingError> {
        let env = array.env();
        let read = |directory: &Path| {
            let path = directory.join(FILE);
            match store::load::<WitnessRecord>(&*env.store, &path) {
                Ok(found) => Ok((found.array == env.array).then_some(found.body)),
                Err(DualCopyError::Seal(store::SealError::Damaged)) => Ok(None),
                Err(DualCopyError::Seal(error)) => Err(StagingError::Seal(path, error)),
                Err(DualCopyError::Io(error)) => store::if_present(Err::<WitnessRecord, _>(error))
                    .map_err(|error| StagingError::Io(path, error)),
            }
        };
        // The copies may all be behind it, so nothing is decided without reading the controller's.
        let own = read(&places.controller)?;
        let mut copies = Vec::new();
        for directory in array.directories() {
            match read(&directory) {
                Err(error) if error.is_newer_format() => return Err(error),
                copy => copies.extend(copy.ok().flatten()),
            }
        }
        let is_most = |count: usize, of: usize| 2 * count > of;
        let holders = |copy: &WitnessRecord| copies.iter().filter(|other| *other == copy).count();
        let best =
            copies.iter().max_by_key(|copy| (is_most(holders(copy), copies.len()), copy.turn));
        let stands = |own: &WitnessRecord| {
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
    pub fn has_diverged_from(&self, file: &Contents) -> bool {
        let (sequence, nonce) = (file.sequence, file.checkpoint.nonce);
        let differs = nonce != self.record.nonce && nonce != 0 && self.record.nonce != 0;
        file.turn.0 > self.record.turn
            || sequence.epoch > self.record.epoch
            || (sequence.epoch == self.record.floor.epoch && differs)
    }

    /// The staging that was last in use.
    pub fn shape(&self) -> Option<Shape> {
        let paths = self.record.paths.iter().map(|path| self.places.array.join(path)).collect();
        Some(Shape { blocks: self.record.blocks, paths }).filter(|shape| shape.blocks > 0)
    }

    /// The record as it would be with another staging, or none.
    pub fn with_shape(&self, shape: Option<&Shape>) -> WitnessRecord {
        let relative =
            |path: &PathBuf| path.strip_prefix(&self.places.array).unwrap_or(path).to_owned();
        WitnessRecord {
            blocks: shape.map_or(0, |shape| shape.blocks),
            paths: shape.iter().flat_map(|shape| &shape.paths).map(relative).collect(),
            ..self.record.clone()
        }
    }

    /// Returns once the controller has it synced.
    pub fn write(&mut self, record: WitnessRecord) -> Result<(), StagingError> {
        self.record = self.next(record).write()?.record;
        Ok(())
    }

    /// Gives a record its turn. That is used up even by a write that fails, which may have reached
    /// the disk.
    pub fn next(&mut self, mut record: WitnessRecord) -> Update {
        record.turn = record.turn.max(self.record.turn).saturating_add(1);
        self.record.turn = record.turn;
        let (array, controller) = (self.array.clone(), self.places.controller.clone());
        Update { array, controller, last_turn: self.last_turn.clone(), record }
    }
}

/// A record that can be written without holding the witness.
pub struct Update {
    array: Arc<Array>,
    controller: PathBuf,
    last_turn: Arc<Mutex<u64>>,
    record: WitnessRecord,
}

pub struct Written {
    pub record: WitnessRecord,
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
        let write =
            |path: &Path| store::replace(&*env.store, path, FILE_BYTES, env.stamp(), &self.record);
        let path = self.controller.join(FILE);
        write(&path).map_err(|error| StagingError::Io(path, error))?;
        let libraries = self.array.report().libraries;
        let ours = |label: store::Sealed<Label>| label.array == env.array;
        let serving = || libraries.iter().filter(|library| library.state != LibraryState::Failed);
        // A library that fails is the array's to find.
        let holders = serving()
            .filter(|library| Label::read(&*env.store, &library.path).is_ok_and(ours))
            .filter(|library| write(&library.path.join(FILE)).is_ok())
            .count();
        let is_spread = holders == serving().count() && 2 * holders > libraries.len();
        Ok(Written { record: self.record, is_spread })
    }
}
