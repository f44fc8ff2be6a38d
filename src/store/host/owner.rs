//! Keeps an array its owner's when root works on it.

use std::io;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;

use parking_lot::Mutex;

/// A user and a group. A process works on one array.
static OWNER: Mutex<Option<(u32, u32)>> = Mutex::new(None);

/// From now on, if this process is root's, what it makes goes to whoever owns `path`.
pub fn act_for_owner_of(path: &Path) {
    let found = path.metadata().ok().filter(|_| rustix::process::geteuid().is_root());
    *OWNER.lock() = found.filter(|found| found.uid() != 0).map(|found| (found.uid(), found.gid()));
}

/// Call it on whatever has just been made.
pub fn keep_owner(path: &Path) -> io::Result<()> {
    let Some((user, group)) = *OWNER.lock() else { return Ok(()) };
    match lchown(path, Some(user), Some(group)) {
        // Some filesystems have one owner for all files, and NFS may not know root.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        other => other,
    }
}
