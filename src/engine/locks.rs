//! The locks on the libraries, which keep out a second controller that was recovered from them.
//!
//! A write that hangs may land at any time, even after the server has stopped. So a hung library
//! stays locked until the process is gone, and the next server does without it until then.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::fence::{self, InUse, Intent, Lock, Unlockable};
use crate::array::{LibraryReport, LibraryState};
use crate::base::Geometry;
use crate::store::{Watchdog, is_remote};

const RETRY_INTERVAL: Duration = Duration::from_millis(250);

pub struct LibraryLocks {
    watchdog: Arc<Watchdog>,
    intent: Intent,
    held: Mutex<Vec<(PathBuf, Lock)>>,
}

impl LibraryLocks {
    pub fn none(watchdog: Arc<Watchdog>, intent: Intent) -> Self {
        Self { watchdog, intent, held: Mutex::default() }
    }

    fn lock(&self, directory: &Path) -> anyhow::Result<Lock> {
        let (path, intent) = (directory.to_owned(), self.intent);
        self.watchdog.run(directory, move || fence::lock_for(&path, intent))?
    }

    /// Fails if another process holds enough of the libraries to be serving from them.
    pub fn acquire(&self, directories: &[PathBuf], geometry: &Geometry) -> anyhow::Result<()> {
        let mut taken = Vec::new();
        for directory in directories.iter().filter(|path| !is_remote(path)) {
            match self.lock(directory) {
                Ok(file) => self.held.lock().push((directory.clone(), file)),
                Err(error) if error.is::<Unlockable>() => return Err(error),
                Err(error) if error.is::<InUse>() => taken.push(directory.clone()),
                Err(_) => {}
            }
        }
        if taken.len() > geometry.parity().len() || taken.len() >= geometry.data().len() {
            return Err(InUse(taken.swap_remove(0)).into());
        }
        for directory in taken {
            let path = directory.clone();
            self.watchdog.quarantine(&directory, move || {
                while fence::lock_for(&path, Intent::Look).is_err_and(|error| error.is::<InUse>()) {
                    std::thread::sleep(RETRY_INTERVAL);
                }
            });
        }
        Ok(())
    }

    /// Holds locks only on the libraries in service, so that a failed disk can be unmounted.
    pub fn follow(&self, libraries: &[LibraryReport]) {
        let serving = libraries.iter().filter(|library| library.state != LibraryState::Failed);
        let serving: Vec<_> =
            serving.map(|library| &library.path).filter(|it| !is_remote(it)).collect();
        self.held.lock().retain(|(path, _)| serving.contains(&path) || self.watchdog.is_hung(path));
        for directory in serving {
            let is_held = self.held.lock().iter().any(|(path, _)| path == directory);
            if !is_held && let Ok(file) = self.lock(directory) {
                self.held.lock().push((directory.clone(), file));
            }
        }
    }

    /// Lets go of all but the hung libraries.
    pub fn release(&self) {
        for (directory, file) in self.held.lock().drain(..) {
            if self.watchdog.is_hung(&directory) {
                std::mem::forget(file);
            }
        }
    }
}
