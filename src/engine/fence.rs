//! Keeping a second Railyard out of an array.
//!
//! Each directory is locked twice. NFS passes only a file's lock on to its server. The
//! directory's own lock is there before any file is, and it is all that the earlier releases take.
//!
//! FUSE may pass on no lock at all. So whoever writes also leaves a note, with its machine, its
//! process and the path by which it holds the array.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use tempfile::{Builder, TempPath};
use twox_hash::XxHash3_64;

use super::controller_directory;
use super::disks::shares_locks;
use crate::store::{LOCK_FILE, Watchdog, keep_owner};

const NOTE_PREFIX: &str = "holder-";
/// A mount that hangs for so long is taken for dead, which is a common reason to recover.
const VIEW_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error("{0} is in use by another railyard process")]
    InUse(PathBuf),
    #[error("cannot lock {0}, so a second server could not be kept out: {1}")]
    Unlockable(PathBuf, std::io::Error),
    #[error("cannot open {0}: {1}")]
    Open(PathBuf, std::io::Error),
}

/// Whether opening an array has failed only because another process has it.
pub fn is_in_use(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(LockError::InUse(_)))
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the array is in use on another machine, or was when that crashed. Its filesystem may not share \
     locks, so nobody can tell which. If no railyard runs there, delete {0}"
)]
struct HeldAbroad(PathBuf);

/// Keeps other Railyards out of a directory for as long as it is held.
pub struct Lock {
    _files: Vec<File>,
}

pub fn lock(directory: &Path) -> Result<Lock, LockError> {
    lock_for(directory, Intent::Write)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    Write,
    /// Not even the lock's file is made, since nobody holds one that is absent.
    Look,
}

pub fn lock_for(directory: &Path, intent: Intent) -> Result<Lock, LockError> {
    let own =
        File::open(directory).map_err(|error| LockError::Open(directory.to_owned(), error))?;
    let mut files = Vec::new();
    let mut keep = |file: File, locked| match locked {
        Ok(()) => {
            files.push(file);
            Ok(None)
        }
        Err(TryLockError::WouldBlock) => Err(LockError::InUse(directory.to_owned())),
        Err(TryLockError::Error(cause)) => Ok(Some(cause)),
    };
    let locked = own.try_lock();
    // It may fail for a filesystem that locks only files.
    let refusal = keep(own, locked)?;
    if let Some((file, locked)) = lock_file_in(directory, intent)
        && let Some(cause) = keep(file, locked)?.filter(|_| refusal.is_some())
    {
        return Err(LockError::Unlockable(directory.to_owned(), cause));
    }
    Ok(Lock { _files: files })
}

/// The file lies beside the label. Without a label there is nothing to harm, and nothing is made.
fn lock_file_in(directory: &Path, intent: Intent) -> Option<(File, Result<(), TryLockError>)> {
    let homes = [directory.to_owned(), controller_directory(directory)];
    let path = homes.iter().find(|home| home.join("label").exists())?.join(LOCK_FILE);
    let is_new = !path.exists();
    let mut options = File::options();
    options.write(true).create(intent == Intent::Write).mode(0o600);
    let (locked, file) = match options.open(&path) {
        Ok(file) => (file.try_lock(), file),
        // NFS gives a file that cannot be written only this kind.
        Err(_) => File::open(&path).ok().map(|file| (file.try_lock_shared(), file))?,
    };
    if is_new && let Ok(label) = path.with_file_name("label").metadata() {
        let _ = fchown(&file, Some(label.uid()), Some(label.gid()));
    }
    Some((file, locked))
}

/// Where a note was written, as its name says.
struct Origin {
    machine: u64,
    process: u64,
    /// Whether a lock that is taken there reaches other machines.
    shares_locks: bool,
}

impl Origin {
    fn of(directory: &Path) -> Self {
        let host = rustix::system::uname().nodename().to_bytes().to_vec();
        let id = fs::read("/etc/machine-id").unwrap_or_default();
        Self {
            machine: XxHash3_64::oneshot(&[host, id].concat()),
            process: std::process::id().into(),
            shares_locks: shares_locks(&controller_directory(directory)),
        }
    }

    fn prefix(&self) -> String {
        format!("{NOTE_PREFIX}{:x}-{:x}-{}-", self.machine, self.process, self.shares_locks)
    }

    /// The notes of earlier releases have none.
    fn in_name_of(note: &Path) -> Option<Self> {
        let mut parts = note.file_name()?.to_str()?.strip_prefix(NOTE_PREFIX)?.split('-');
        let mut number = || u64::from_str_radix(parts.next()?, 16).ok();
        let (machine, process) = (number()?, number()?);
        Some(Self { machine, process, shares_locks: parts.next()?.parse().ok()? })
    }

    fn may_miss_the_lock_of(&self, other: &Self) -> bool {
        self.machine != other.machine && !(self.shares_locks && other.shares_locks)
    }

    /// A path as that process finds it, since it may have mounts of its own.
    fn sees(&self, path: &Path) -> PathBuf {
        let root = PathBuf::from(format!("/proc/{}/root", self.process));
        root.join(path.strip_prefix("/").unwrap_or(path))
    }
}

/// Leaves a note that lasts until it is dropped, and fails if the array is held past its lock.
/// The caller has that lock. A full disk takes no note, and then only the lock guards the array.
pub fn leave_note(directory: &Path) -> anyhow::Result<Option<TempPath>> {
    let origin = Origin::of(directory);
    let write = || {
        let mut note =
            Builder::new().prefix(&origin.prefix()).tempfile_in(controller_directory(directory))?;
        note.write_all(directory.as_os_str().as_bytes())?;
        keep_owner(note.path()).map(|()| note.into_temp_path())
    };
    let Ok(own) = write() else { return Ok(None) };
    // A copy of the array has the original's note, but the original does not show ours.
    let shows_ours = |other: &Path| {
        own.file_name().is_some_and(|name| controller_directory(other).join(name).exists())
    };
    for (note, holder) in notes(directory).filter(|(note, _)| *note != *own) {
        if Origin::in_name_of(&note).is_some_and(|other| origin.may_miss_the_lock_of(&other)) {
            return Err(HeldAbroad(note).into());
        }
        let is_holder = |view: PathBuf| shows_ours(&view) && is_held_elsewhere(directory, &view);
        if views(&note, &holder).any(is_holder) {
            return Err(LockError::InUse(holder).into());
        }
        let _ = fs::remove_file(note);
    }
    Ok(Some(own))
}

/// Fails if a library is held past its lock by a server on this machine. That one has left a note in
/// the directory above, or else knows the library by the path that it has `claimed`.
pub fn check_unheld(library: &Path, claimed: Option<PathBuf>) -> anyhow::Result<()> {
    let library = library.canonicalize()?;
    let Ok(probe) = tempfile::NamedTempFile::new_in(&library) else { return Ok(()) };
    let name_in =
        |directory: &Path, path: &Path| directory.join(path.file_name().unwrap_or_default());
    let notes = library.parent().into_iter().flat_map(notes);
    let noted = notes.flat_map(|(note, holder)| views(&note, &name_in(&holder, &library)));
    let views: Vec<_> = noted.chain(claimed).collect();
    let (own, probe_path) = (library.clone(), probe.path().to_owned());
    let is_held = Watchdog::new(VIEW_TIME).run(&library, move || {
        views
            .iter()
            .any(|view| name_in(view, &probe_path).exists() && is_held_elsewhere(&own, view))
    });
    let hangs = is_held.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut);
    ensure!(hangs || !is_held?, LockError::InUse(library));
    Ok(())
}

/// The ways to what the writer of a note calls `path`.
fn views(note: &Path, path: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    Origin::in_name_of(note).map(|it| it.sees(path)).into_iter().chain([path.to_owned()])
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
    // The directory's lock alone, since a view may share the file's, which the caller has.
    let is_locked = |holder: File| matches!(holder.try_lock(), Err(TryLockError::WouldBlock));
    identity(holder) != identity(directory) && File::open(holder).is_ok_and(is_locked)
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
        let refusal = leave_note(&view).unwrap_err().downcast().unwrap();
        assert!(matches!(refusal, LockError::InUse(holder) if holder == original));
        assert!(leave_note(&copy).is_ok());
        drop(held);
        assert!(leave_note(&view).is_ok(), "the note of a dead server keeps nobody out");
    }

    #[test]
    fn a_machine_that_shares_only_the_files_is_kept_out() {
        let scratch = tempfile::tempdir().unwrap();
        let [here, there] = ["here", "there"].map(|at| scratch.path().join(at));
        fs::create_dir_all(controller_directory(&here)).unwrap();
        fs::write(controller_directory(&here).join("label"), "").unwrap();
        fs::create_dir(&there).unwrap();
        std::os::unix::fs::symlink(controller_directory(&here), controller_directory(&there))
            .unwrap();
        let held = lock(&here).unwrap();
        assert!(matches!(lock(&there), Err(LockError::InUse(_))));
        drop(held);
        assert!(lock(&there).is_ok());
    }

    #[test]
    fn the_note_of_another_machine_counts_where_locks_may_not_reach() {
        let scratch = tempfile::tempdir().unwrap();
        let controller = controller_directory(scratch.path());
        fs::create_dir(&controller).unwrap();
        let own = Origin::of(scratch.path());
        for (other, is_let_in) in [
            (Origin { shares_locks: false, ..own }, true),
            (Origin { machine: 1, shares_locks: true, ..own }, own.shares_locks),
            (Origin { machine: 1, shares_locks: false, ..own }, false),
        ] {
            fs::write(controller.join(other.prefix() + "x"), "/elsewhere").unwrap();
            assert_eq!(leave_note(scratch.path()).is_ok(), is_let_in, "{}", other.prefix());
        }
    }
}
