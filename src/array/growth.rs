//! Adding a library while the array serves.
//!
//! - One change of the labels adds it, while no set is being written. No disc is written for that.
//! - A blank data disc leaves every parity right. Each set makes its own when it is next opened, and
//!   that disc is current at once.
//! - A parity disc begins stale in every set, and is built as a lost one is rebuilt.

use std::path::{Path, PathBuf};

use super::Array;
use super::replace::{ReplaceError, Replacement};
use crate::base::{
    Error, Geometry, Libraries, MAX_DATA_LIBRARIES, MAX_PARITY_LIBRARIES, Medium, Role,
};
use crate::store;

#[derive(Debug, thiserror::Error)]
pub enum GrowthError {
    #[error(
        "an array can have {MAX_DATA_LIBRARIES} data libraries and {MAX_PARITY_LIBRARIES} parity libraries at most"
    )]
    TooMany,
    #[error(
        "a write-once log finds its records by their rows, so all its sets must have as many data \
         libraries. --slots adds room to it"
    )]
    WriteOnce,
    #[error(
        "a library is added only to a healthy array, and this one lacks a disc or is being rebuilt. \
         `railyard status` shows what to do"
    )]
    NotWhole,
    #[error("{0} is not empty. Name an empty directory")]
    Occupied(PathBuf),
    #[error(transparent)]
    Directory(#[from] ReplaceError),
    #[error(transparent)]
    Array(#[from] Error),
}

/// A library that an array is about to get.
pub struct NewLibrary<'a> {
    array: &'a Array,
    directory: &'a Path,
    /// With that library.
    pub geometry: Geometry,
}

impl<'a> NewLibrary<'a> {
    /// Changes nothing. The caller keeps the array from growing otherwise meanwhile.
    pub fn plan(array: &'a Array, role: Role, directory: &'a Path) -> Result<Self, GrowthError> {
        let before = array.geometry();
        if (before.medium, role) == (Medium::WriteOnce, Role::Data) {
            return Err(GrowthError::WriteOnce);
        }
        let geometry = before.with_library(role).ok_or(GrowthError::TooMany)?;
        let new = Self { array, directory, geometry };
        new.check_whole()?;
        new.check_directory().map(|()| new)
    }

    fn place(&self) -> Replacement<'_> {
        Replacement::new(self.array, self.geometry.newest_library(), self.directory)
    }

    fn check_whole(&self) -> Result<(), GrowthError> {
        let Array { membership, health, .. } = self.array;
        let is_whole = membership.online() == self.array.geometry().libraries()
            && health.is_all_whole()
            && health.incomplete_sets().is_empty();
        if is_whole { Ok(()) } else { Err(GrowthError::NotWhole) }
    }

    fn marker_name(&self) -> String {
        format!("unfinished-addition-{:032x}", self.array.id().0)
    }

    /// Whether the directory has nothing but what an earlier attempt has left. A marker may outlive
    /// the addition, so it never vouches for a disc.
    fn is_left_over(&self) -> Result<bool, GrowthError> {
        let names = store::if_present(self.array.env.store.list(self.directory));
        let (names, marker) = (names.map_err(|it| self.place().unusable(it))?, self.marker_name());
        let is_harmless = |it: &String| *it == marker || it == "label" || store::is_ignorable(it);
        Ok(names.is_some_and(|names| names.contains(&marker) && names.iter().all(is_harmless)))
    }

    fn check_directory(&self) -> Result<(), GrowthError> {
        let is_vacant = store::is_vacant(&*self.array.env.store, self.directory);
        let is_vacant = is_vacant.map_err(|it| self.place().unusable(it))?;
        match is_vacant || self.is_left_over()? || self.place().is_unfinished() {
            true => Ok(()),
            false => Err(GrowthError::Occupied(self.directory.to_owned())),
        }
    }

    /// Returns once the labels have it. After a failure the next start may find either shape.
    pub fn add(&self) -> Result<(), GrowthError> {
        let (Array { catalog, sets, env, .. }, place) = (self.array, self.place());
        if self.is_left_over()? {
            for name in ["label".to_owned(), self.marker_name()] {
                let removed = store::if_present(env.store.remove(&self.directory.join(name)));
                removed.map_err(|it| place.unusable(it))?;
            }
        }
        // Before any client has to wait, since its disk is unproven.
        let marker = place.begin_unfinished(self.marker_name())?;
        catalog
            .label_new_library(self.geometry, self.directory)
            .map_err(|it| place.unusable(it))?;
        sets.holding_all_writers(|| {
            self.check_whole()?;
            Ok::<_, GrowthError>(catalog.add_library(self.geometry, self.directory)?)
        })?;
        let _ = env.store.remove(&marker);
        Ok(())
    }
}

impl Array {
    /// The parity libraries that have been added, and that some set has yet to be given.
    pub fn unfinished_parity(&self) -> Libraries {
        let geometry = self.geometry();
        let least = self.catalog.entries().values().map(|entry| entry.additions).min();
        least.map_or(Libraries::NONE, |count| geometry.added_after(count) & geometry.parity())
    }
}
