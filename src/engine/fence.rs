//! Keeping a second Railyard out of an array.
//!
//! A lock on each directory does that, unless a view such as FUSE shows the same files with locks
//! of its own. So whoever writes also leaves a note of the path by which it holds the array.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use tempfile::{Builder, TempPath};

use super::controller_directory;
use crate::store::keep_owner;

const NOTE_PREFIX: &str = "holder-";

#[derive(Debug, thiserror::Error)]
#[error("{0} is in use by another railyard process")]
pub struct InUse(pub PathBuf);

#[derive(Debug, thiserror::Error)]
#[error("cannot lock {0}, so a second server could not be kept out: {1}")]
pub struct Unlockable(PathBuf, std::io::Error);

/// Keeps other Railyards out of a directory for as long as it is held.
pub fn lock(directory: &Path) -> anyhow::Result<File> {
    let file =
        File::open(directory).with_context(|| format!("cannot open {}", directory.display()))?;
    // NFS locks only files that are open for writing.
    let labels = [directory.to_owned(), controller_directory(directory)].map(|at| at.join("label"));
    let (locked, file) = match file.try_lock() {
        Err(TryLockError::Error(_)) => {
            match labels.iter().find_map(|at| File::options().write(true).open(at).ok()) {
                Some(label) => (label.try_lock(), label),
                // There is no array to harm yet, or it cannot be written.
                None => (Ok(()), file),
            }
        }
        other => (other, file),
    };
    match locked {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(InUse(directory.to_owned()).into()),
        Err(TryLockError::Error(cause)) => Err(Unlockable(directory.to_owned(), cause).into()),
    }
}

/// Leaves a note that lasts until it is dropped, and fails if the array is held by another path.
/// The caller has the lock. A full disk takes no note, and then only the lock guards the array.
pub fn leave_note(directory: &Path) -> Result<Option<TempPath>, InUse> {
    let write = || {
        let mut note =
            Builder::new().prefix(NOTE_PREFIX).tempfile_in(controller_directory(directory))?;
        note.write_all(directory.as_os_str().as_bytes())?;
        keep_owner(note.path()).map(|()| note.into_temp_path())
    };
    let Ok(own) = write() else { return Ok(None) };
    // A copy of the array has the original's note, but the original does not show ours.
    let shows_ours = |other: &Path| {
        own.file_name().is_some_and(|name| controller_directory(other).join(name).exists())
    };
    for (note, holder) in notes(directory).filter(|(note, _)| *note != *own) {
        if is_held_elsewhere(directory, &holder) && shows_ours(&holder) {
            return Err(InUse(holder));
        }
        let _ = fs::remove_file(note);
    }
    Ok(Some(own))
}

/// Each note, and the path in it.
fn notes(directory: &Path) -> impl Iterator<Item = (PathBuf, PathBuf)> {
    let entries = fs::read_dir(controller_directory(directory)).into_iter().flatten().flatten();
    let is_note =
        |entry: &fs::DirEntry| entry.file_name().as_bytes().starts_with(NOTE_PREFIX.as_bytes());
    entries.filter(is_note).filter_map(|entry| {
        // An empty one is being written, and its writer will see ours.
        let holder = fs::read(entry.path()).ok().filter(|holder| !holder.is_empty())?;
        Some((entry.path(), OsStr::from_bytes(&holder).into()))
    })
}

fn is_held_elsewhere(directory: &Path, holder: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    identity(holder) != identity(directory) && lock(holder).is_err_and(|error| error.is::<InUse>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_view_with_locks_of_its_own_is_kept_out_and_a_copy_is_not() {
        let scratch = tempfile::tempdir().unwrap();
        let [original, view, copy] = ["original", "view", "copy"].map(|at| scratch.path().join(at));
        for directory in [&original, &copy] {
            fs::create_dir_all(controller_directory(directory)).unwrap();
        }
        fs::create_dir(&view).unwrap();
        std::os::unix::fs::symlink(controller_directory(&original), controller_directory(&view))
            .unwrap();
        let held = lock(&original).unwrap();
        let note = leave_note(&original).unwrap().unwrap();
        fs::copy(&note, controller_directory(&copy).join(note.file_name().unwrap())).unwrap();

        let _locks = [&view, &copy].map(|at| lock(at).unwrap());
        assert_eq!(leave_note(&view).unwrap_err().0, original);
        assert!(leave_note(&copy).is_ok());
        drop(held);
        assert!(leave_note(&view).is_ok(), "the note of a dead server keeps nobody out");
    }
}
