//! Which array directory a library or a staging directory belongs to.
//!
//! `cp -a` of an array's directory copies its settings, and those may name directories elsewhere.
//! Each of them holds a claim, so that the copy notices before it writes to the original's data.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Label;
use crate::base::ArrayId;
use crate::store::{self, Filed, Format, Kind, Plain, Stamp, Store, read_side_file};

/// Both are resolved paths.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Claim {
    controller: Vec<u8>,
    /// A claim that is found elsewhere has been copied or moved with its directory, and is void.
    directory: Vec<u8>,
}

impl Kind for Claim {
    const MAGIC: [u8; 8] = *b"RYCLAIM\0";
    const SINCE: Format = Format::V2;
    type InFormat1 = Plain;
}

impl Filed for Claim {
    const NAME: &str = "claim";
    /// Each copy has room for two of the longest paths.
    const FILE_BYTES: u64 = 24 << 10;
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{directory} belongs to the array in {owner}, of which this is a copy. Copy that directory too, \
     and name it with `railyard set`. If {owner} no longer uses it, delete {claim}"
)]
pub struct Claimed {
    directory: PathBuf,
    owner: PathBuf,
    claim: PathBuf,
}

/// An array's directory, known by its controller.
pub struct Claimant<'a> {
    pub store: &'a dyn Store,
    pub array: ArrayId,
    pub controller: &'a Path,
}

impl Claimant<'_> {
    fn path_in(&self, directory: &Path) -> PathBuf {
        directory.join(format!("{}-{:032x}", Claim::NAME, self.array.0))
    }

    fn own_claim(&self, directory: &Path) -> Claim {
        let resolved = |path| self.store.resolve(path).as_os_str().as_bytes().to_vec();
        Claim { controller: resolved(self.controller), directory: resolved(directory) }
    }

    fn read(&self, directory: &Path) -> Option<Claim> {
        read_side_file(self.store, self.array, &self.path_in(directory)).ok()?
    }

    fn is_inside(&self, directory: &Path) -> bool {
        let home = self.store.resolve(self.controller.parent().unwrap_or(self.controller));
        self.store.resolve(directory).starts_with(home)
    }

    /// The path by which `directory` was claimed.
    pub fn claimed_as(&self, directory: &Path) -> Option<PathBuf> {
        self.read(directory).map(|claim| OsStr::from_bytes(&claim.directory).into())
    }

    pub fn lacks_claim(&self, directory: &Path) -> bool {
        !self.is_inside(directory) && self.read(directory).is_none()
    }

    /// Fails if another directory of the same array has claimed `directory`, and still exists.
    pub fn check(&self, directory: &Path) -> Result<(), Claimed> {
        let Some(claim) = self.read(directory) else { return Ok(()) };
        let other = Path::new(OsStr::from_bytes(&claim.controller));
        let witness_of = |controller: &Path| self.store.stat(&controller.join("label")).ok();
        if self.is_inside(directory)
            || claim.directory != self.own_claim(directory).directory
            || witness_of(other) == witness_of(self.controller)
            || !Label::read(self.store, other).is_ok_and(|witness| witness.array == self.array)
        {
            return Ok(());
        }
        let owner = other.parent().unwrap_or(other).to_owned();
        Err(Claimed { directory: directory.to_owned(), owner, claim: self.path_in(directory) })
    }

    /// Takes `directory` from whoever had it.
    pub fn claim(&self, directory: &Path) -> io::Result<()> {
        let claim = self.own_claim(directory);
        if self.is_inside(directory) || self.read(directory).as_ref() == Some(&claim) {
            return Ok(());
        }

        let stamp = Stamp { array: self.array, format: Format::V2 };
        store::replace(self.store, &self.path_in(directory), Claim::FILE_BYTES, stamp, &claim)
            .map(drop)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_stored_fields_keep_their_order() {
        crate::store::expect_schema::<super::Claim>("claim");
    }
}
