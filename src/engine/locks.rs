//! All that keeps a second controller out: the array's lock and note, a lock on each library on the
//! host, and a lease on each in Ceph.
//!
//! A write that hangs may land at any time, even after the server has stopped. So a hung library
//! stays locked until the process is gone, and the next server does without it until then.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempPath;

use super::disks::probe;
use super::fence::{self, Intent, Lock, LockError};
use super::remote::RemoteLibraries;
use crate::base::{self, Geometry};
use crate::store::{Watchdog, drop_or_abandon, is_remote};

const RETRY_INTERVAL: Duration = Duration::from_millis(250);

pub struct Locks {
    watchdog: Arc<Watchdog>,
    intent: Intent,
    own: Mutex<Hold>,
    held: Mutex<Vec<(PathBuf, Lock)>>,
    remote: RemoteLibraries,
}

/// The hold on the array's own directory.
enum Hold {
    Held(Option<TempPath>, Lock),
    Released,
    /// The stop has left a thread behind that is still removing the note.
    NoteHangs,
}

impl Locks {
    pub fn new(
        watchdog: Arc<Watchdog>,
        intent: Intent,
        (note, lock): (Option<TempPath>, Lock),
        remote: RemoteLibraries,
    ) -> Self {
        Self {
            watchdog,
            intent,
            own: Hold::Held(note, lock).into(),
            held: Mutex::default(),
            remote,
        }
    }

    pub fn remote(&self) -> &RemoteLibraries {
        &self.remote
    }

    fn lock(&self, directory: &Path) -> Result<Lock, LockError> {
        let intent = self.intent;
        probe(&self.watchdog, directory, move |path| fence::lock_for(path, intent))
            .map_err(|error| LockError::Open(directory.to_owned(), error))?
    }

    /// Fails if another process holds enough of the libraries to be serving from them.
    pub fn acquire(&self, directories: &[PathBuf], geometry: &Geometry) -> Result<(), LockError> {
        let mut taken = Vec::new();
        for directory in directories.iter().filter(|path| !is_remote(path)) {
            match self.lock(directory) {
                Ok(file) => self.held.lock().push((directory.clone(), file)),
                Err(error @ LockError::Unlockable(..)) => return Err(error),
                Err(LockError::InUse(_)) => taken.push(directory.clone()),
                Err(LockError::Open(..)) => {}
            }
        }
        if taken.len() > geometry.parity().len() || taken.len() >= geometry.data().len() {
            return Err(LockError::InUse(taken.swap_remove(0)));
        }
        for directory in taken {
            let path = directory.clone();
            self.watchdog.quarantine(&directory, move || {
                while let Err(LockError::InUse(_)) = fence::lock_for(&path, Intent::Look) {
                    std::thread::sleep(RETRY_INTERVAL);
                }
            });
        }
        Ok(())
    }

    /// Holds locks only on the libraries in service, so that a failed disk can be unmounted.
    pub fn follow(&self, serving: &[PathBuf]) {
        let serving: Vec<_> = serving.iter().filter(|path| !is_remote(path)).collect();
        self.held.lock().retain(|(path, _)| serving.contains(&path) || self.watchdog.is_hung(path));
        for directory in serving {
            let is_held = self.held.lock().iter().any(|(path, _)| path == directory);
            if !is_held && let Ok(file) = self.lock(directory) {
                self.held.lock().push((directory.clone(), file));
            }
        }
    }

    /// Has the array closed, and then lets go of all but the hung libraries. It does so only once.
    pub fn release_after(&self, close: impl FnOnce() -> base::Result<()>) -> base::Result<()> {
        let mut own = self.own.lock();
        let (note, _lock) = match std::mem::replace(&mut *own, Hold::Released) {
            Hold::Held(note, lock) => (note, lock),
            ended => {
                *own = ended;
                return Ok(());
            }
        };
        drop(own);
        let closed = close();
        for (directory, file) in self.held.lock().drain(..) {
            if self.watchdog.is_hung(&directory) {
                std::mem::forget(file);
            }
        }
        self.remote.keep_only(&[]);
        if !drop_or_abandon(note) {
            *self.own.lock() = Hold::NoteHangs;
        }
        closed
    }

    pub fn note_hangs(&self) -> bool {
        matches!(*self.own.lock(), Hold::NoteHangs)
    }
}
