//! What is done about a disk that hangs: the array goes on without it if it can, and else waits.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError};

use super::{Engine, controller_directory};
use crate::base::{Libraries, LibraryId};
use crate::hardware::library::{Fault, Part};
use crate::store::{Stall, spawn_detached};

/// A command that only looks does not wait for a call of this age.
const SLOW_CALL: Duration = Duration::from_secs(1);

impl Engine {
    pub(super) fn set_timeout_policy(self: &Arc<Self>) {
        let engine = Arc::downgrade(self);
        self.watchdog.set_policy(Box::new(move |stall, hung| {
            engine.upgrade().is_none_or(|engine| engine.gives_up(stall, hung))
        }));
    }

    fn gives_up(&self, stall: &Stall, hung: &[PathBuf]) -> bool {
        let faults = self.stack.array.faults().list();
        let is_killed = |library| faults.contains(&Fault::Dead(Part::Library(library)));
        if self.library_in(&stall.directory).is_some_and(is_killed) {
            return true;
        }
        stall.age >= self.watchdog.timeout()
            && (self.is_stopping() || self.can_do_without(&stall.directory, hung))
    }

    fn library_in(&self, directory: &Path) -> Option<LibraryId> {
        let array = &self.stack.array;
        let mut libraries = array.geometry().libraries().iter().zip(array.directories());
        libraries.find(|(_, path)| path == directory).map(|(library, _)| library)
    }

    fn can_do_without(&self, directory: &Path, hung: &[PathBuf]) -> bool {
        let array = &self.stack.array;
        let staging = self.stack.staging.as_ref();
        let gone: Libraries = hung.iter().filter_map(|other| self.library_in(other)).collect();
        let is_needed_library =
            self.library_in(directory).is_some_and(|library| !array.can_do_without(library, gone));

        let mut halves = staging.map(|staging| staging.directories_in_use()).unwrap_or_default();
        halves.retain(|half| !hung.contains(half));
        let is_last_half = halves == [directory];

        // Staging cannot do without its witness, nor a mirror without the array's.
        let geometry = array.geometry();
        let is_needed_witness = directory == controller_directory(&self.directory)
            && (staging.is_some_and(|staging| staging.is_on())
                || geometry.data_libraries <= geometry.parity_libraries);
        !(is_needed_library || is_last_half || is_needed_witness)
    }

    /// A sentence for each directory that is waited for, and whether it is overdue.
    pub(super) fn slow_disks(&self) -> Vec<(String, bool)> {
        let describe = |Stall { directory, age, hung }: Stall| {
            let fact = format!(
                "the disk under {} has not answered for {} s",
                directory.display(),
                age.as_secs()
            );
            if age < self.watchdog.timeout() || hung {
                return (age >= SLOW_CALL && !hung).then_some((fact, false));
            }
            Some((
                format!(
                    "{fact}. The drive cannot do without it, so requests wait. Check that disk"
                ),
                true,
            ))
        };
        self.watchdog.review_all().into_iter().filter_map(describe).collect()
    }

    /// Runs `work` on a thread of its own, and gives up waiting for it once any disk is slow. The
    /// thread may then be behind a lock whose holder waits for that disk.
    pub(super) fn unless_slow<R: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> R + Send + 'static,
    ) -> Option<R> {
        if !self.slow_disks().is_empty() {
            return None;
        }
        let (engine, (reply, outcome)) = (self.clone(), channel::bounded(1));
        let run = move || {
            let result = work(&engine);
            drop(engine);
            let _ = reply.send(result);
        };
        spawn_detached("impatient", run).ok()?;
        loop {
            match outcome.recv_timeout(SLOW_CALL / 10) {
                Err(RecvTimeoutError::Timeout) if self.slow_disks().is_empty() => {}
                outcome => return outcome.ok(),
            }
        }
    }
}
