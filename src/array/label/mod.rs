//! The label: which array and library a directory is, and the catalog of the disc sets.
//!
//! Every library has one, and the controller keeps one more as a witness. The witness matters when
//! stale libraries alone would be enough to serve, as one half of a mirror is.

mod claim;
mod election;
mod found;
mod history;
mod stored;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use claim::Claimant;
pub use election::elect;
pub use found::{FoundLabels, OpenError};
pub use history::{History, Revision};
use stored::StoredLabel;

use crate::base::{BLOCK_BYTES, Geometry, Libraries, LibraryId, Slot};
use crate::hardware::disc::Generation;
use crate::store::{self, DualCopyError, Format1, Kind, SealError, Sealed, Stamp, Store};

/// Room for all but the catalog, and for one set's entry in it.
const FIXED_BYTES: u64 = 4096;
const ENTRY_BYTES: u64 = 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "StoredLabel", into = "StoredLabel")]
pub struct Label {
    /// Absent in the witness.
    pub library: Option<LibraryId>,
    pub geometry: Geometry,
    /// The settings that were fixed when the array was made, as TOML.
    pub settings: String,
    pub revision: Revision,
    pub catalog: SetEntries,
    pub history: History,
}

impl Kind for Label {
    const MAGIC: [u8; 8] = *b"RYLABEL\0";
    type InFormat1 = Format1;
    const FIELDS_OF_FORMAT_3: usize = 2;
}

/// The sets that have been written. It is what tells a lost disc from an unwritten one.
pub type SetEntries = BTreeMap<Slot, SetEntry>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetEntry {
    /// No current disc of the set is older than this.
    pub generation: Generation,
    /// The discs that have missed writes.
    pub stale: Libraries,
    /// Whether the set's journal may hold anything.
    pub open: bool,
    /// Whether any of the set's tags may still be in format 1.
    pub unconverted: bool,
    /// Whether the layout's metadata begins here. If no set says so, it begins on the first.
    pub holds_root: bool,
    /// How many of the array's added libraries the set has taken in. A later one's data disc is blank,
    /// or not yet made, and a later one's parity disc has never been current.
    #[serde(skip)]
    pub additions: u8,
}

impl SetEntry {
    /// A parity library is taken in only once its disc is current. No other is added until then.
    pub fn additions_after_write(&self, geometry: &Geometry, current: Libraries) -> u8 {
        let unfinished = (geometry.added_after(self.additions) & geometry.parity()) - current;
        geometry.additions.count() - u8::from(unfinished.contains(geometry.newest_library()))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum LabelError {
    #[error("{0} does not exist")]
    NoDirectory(PathBuf),
    #[error("{0} is empty: is its disk mounted?")]
    Empty(PathBuf),
    #[error("{0} has no label")]
    Unlabelled(PathBuf),
    #[error("cannot read {0}: {1}")]
    Io(PathBuf, io::Error),
    #[error("cannot use {0}: {1}")]
    Seal(PathBuf, SealError),
    #[error("{0} belongs to another array")]
    Foreign(PathBuf),
    #[error("{0} does not hold this library")]
    Misplaced(PathBuf),
    #[error(
        "{0} comes from a copy of the array that was written too, so it is not believed. If the \
         others have been put back from an older copy instead, it holds later writes than they do"
    )]
    Diverged(PathBuf),
    #[error("{0} shows an added library that a crash has kept from the other labels")]
    OtherShape(PathBuf),
}

impl LabelError {
    /// Whether a later Railyard wrote the label.
    pub fn is_newer_format(&self) -> bool {
        matches!(self, Self::Seal(_, error) if error.is_newer_format())
    }
}

impl Label {
    /// The witness of a new array.
    pub fn new(geometry: Geometry, settings: String) -> Self {
        let (revision, catalog, history) = Default::default();
        Self { library: None, geometry, settings, revision, catalog, history }
    }

    pub fn read(store: &dyn Store, directory: &Path) -> Result<Sealed<Self>, LabelError> {
        let path = directory.join("label");
        match store::load::<Self>(store, &path) {
            Ok(sealed) if sealed.body.is_sound() => Ok(sealed),
            Ok(_) => Err(LabelError::Seal(path, SealError::Damaged)),
            Err(DualCopyError::Seal(error)) => Err(LabelError::Seal(path, error)),
            Err(DualCopyError::Io(error)) if error.kind() != io::ErrorKind::NotFound => {
                Err(LabelError::Io(path, error))
            }
            Err(DualCopyError::Io(_)) if store.list(directory).is_err() => {
                Err(LabelError::NoDirectory(directory.to_owned()))
            }
            Err(DualCopyError::Io(_)) if store::is_vacant(store, directory).unwrap_or(false) => {
                Err(LabelError::Empty(directory.to_owned()))
            }
            Err(DualCopyError::Io(_)) => Err(LabelError::Unlabelled(directory.to_owned())),
        }
    }

    /// Returns the bytes written, once they are synced.
    pub fn write(&self, store: &dyn Store, directory: &Path, stamp: Stamp) -> io::Result<usize> {
        let half = FIXED_BYTES + ENTRY_BYTES * u64::from(self.geometry.slots);
        let file_bytes = 2 * half.next_multiple_of(BLOCK_BYTES as u64);
        store::replace(store, &directory.join("label"), file_bytes, stamp, self)
    }

    /// Labels a directory, which is made if need be.
    pub fn install(&self, store: &dyn Store, directory: &Path, stamp: Stamp) -> io::Result<()> {
        store.create_directory(directory)?;
        // Both copies, so that the next one has its space even on a full disk.
        (0..2).try_for_each(|_| self.write(store, directory, stamp).map(drop))
    }

    fn is_sound(&self) -> bool {
        let geometry = &self.geometry;
        let fits = |(slot, entry): (&Slot, &SetEntry)| {
            slot.0 < geometry.slots
                && (entry.stale - geometry.libraries()).is_empty()
                && entry.additions <= geometry.additions.count()
        };
        geometry.is_sound()
            && self.history.is_sound()
            && self.revision.0 < 1 << 63
            && self.library.is_none_or(|library| geometry.libraries().contains(library))
            && self.catalog.iter().all(fits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_fields_keep_their_order() {
        store::expect_schema::<Label>("label");
    }
}
