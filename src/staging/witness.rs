//! What is known of staging from outside it, so that its loss is noticed and an old copy refused.
//!
//! The controller keeps the witness, and every library in service a copy. The highest turn wins.
//! The copies outlast the controller, and tell it if another was recovered from the same libraries.
//! One library alone outvotes nobody, since it may come from a copy of the array.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::error::StagingError;
use super::record::Sequence;
use super::{MAX_STAGING_BYTES, MIN_STAGING_BYTES, Shape};
use crate::array::{Array, Label, LibraryState};
use crate::model::address::BLOCK_BYTES;
use crate::store::{self, Format1, Kind, TwinError};

const FILE: &str = "staging-witness";
/// Two copies, each with room for two of the longest paths.
const FILE_BYTES: u64 = 24 << 10;

/// Where an array keeps what belongs to no library.
pub struct Places {
    pub array: PathBuf,
    pub controller: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Testimony {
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

impl Kind for Testimony {
    const MAGIC: [u8; 8] = *b"RYSTGWIT";
    type InFormat1 = Format1;
}

pub struct Witness {
    array: Arc<Array>,
    pub places: Places,
    pub says: Testimony,
}

impl Witness {
    pub fn read(array: Arc<Array>, places: Places) -> Result<Self, StagingError> {
        let site = array.site();
        let read = |directory: &Path| {
            let path = directory.join(FILE);
            match store::load::<Testimony>(&*site.store, &path) {
                Ok(found) => Ok((found.array == site.array).then_some(found.body)),
                Err(TwinError::Seal(store::SealError::Damaged)) => Ok(None),
                Err(TwinError::Seal(error)) => Err(StagingError::Seal(path, error)),
                Err(TwinError::Io(error)) => store::if_present(Err::<Testimony, _>(error))
                    .map_err(|error| StagingError::Io(path, error)),
            }
        };
        // The copies may all be behind it, so nothing is decided without reading the controller's.
        let (own, mut copies) = (read(&places.controller)?, Vec::new());
        for directory in array.directories() {
            match read(&directory) {
                Err(error) if error.is_newer_format() => return Err(error),
                copy => copies.extend(copy.ok().flatten()),
            }
        }
        let is_most = |count: usize, of: usize| 2 * count > of;
        let holders = |copy: &Testimony| copies.iter().filter(|other| *other == copy).count();
        let best =
            copies.iter().max_by_key(|copy| (is_most(holders(copy), copies.len()), copy.turn));
        let stands = |own: &Testimony| {
            let ahead = copies.iter().filter(|copy| copy.turn > own.turn).count();
            !is_most(ahead, array.geometry().libraries().len())
        };
        let mut says = own.filter(stands).or(best.cloned()).unwrap_or_default();
        if says.blocks > 0 {
            let block = BLOCK_BYTES as u64;
            says.blocks = says.blocks.clamp(MIN_STAGING_BYTES / block, MAX_STAGING_BYTES / block);
        }
        Ok(Self { array, places, says })
    }

    /// Whether a file whose checkpoint has `sequence` and `nonce` was written by a copy of the array.
    pub fn disowns(&self, sequence: Sequence, nonce: u64) -> bool {
        let differs = nonce != self.says.nonce && nonce != 0 && self.says.nonce != 0;
        sequence.epoch > self.says.epoch || (sequence.epoch == self.says.floor.epoch && differs)
    }

    /// The staging that was last in use.
    pub fn shape(&self) -> Option<Shape> {
        let paths = self.says.paths.iter().map(|path| self.places.array.join(path)).collect();
        Some(Shape { blocks: self.says.blocks, paths }).filter(|shape| shape.blocks > 0)
    }

    /// What it would say with another staging, or none.
    pub fn with_shape(&self, shape: Option<&Shape>) -> Testimony {
        let relative =
            |path: &PathBuf| path.strip_prefix(&self.places.array).unwrap_or(path).to_owned();
        Testimony {
            blocks: shape.map_or(0, |shape| shape.blocks),
            paths: shape.iter().flat_map(|shape| &shape.paths).map(relative).collect(),
            ..self.says.clone()
        }
    }

    /// Returns once the controller has it synced.
    pub fn write(&mut self, mut testimony: Testimony) -> Result<(), StagingError> {
        // A turn is used up even by a write that fails, since that may have reached the disk.
        testimony.turn = testimony.turn.max(self.says.turn).saturating_add(1);
        self.says.turn = testimony.turn;
        let site = self.array.site();
        let write = |path: &PathBuf| {
            store::replace(&*site.store, path, FILE_BYTES, site.stamp(), &testimony)
        };
        let path = self.places.controller.join(FILE);
        write(&path).map_err(|error| StagingError::Io(path, error))?;
        for library in self.array.report().libraries {
            let ours = |label: store::Sealed<Label>| label.array == site.array;
            if library.state != LibraryState::Failed
                && Label::read(&*site.store, &library.path).is_ok_and(ours)
            {
                // A library that fails is the array's to find.
                let _ = write(&library.path.join(FILE));
            }
        }
        self.says = testimony;
        Ok(())
    }
}
