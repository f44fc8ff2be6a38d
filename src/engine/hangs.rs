//! What is done about a disk that hangs: the array goes on without it if it can, and else waits.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use crossbeam::channel::{self, RecvTimeoutError};

use super::jobs::Jobs;
use super::stack::Stack;
use crate::base::{Libraries, LibraryId};
use crate::hardware::library::{Fault, Part};
use crate::store::{Stall, Watchdog, spawn_detached};

/// A command that only looks does not wait for a call of this age.
const SLOW_CALL: Duration = Duration::from_secs(1);

pub struct HangPolicy {
    controller: PathBuf,
    stack: Arc<Stack>,
    jobs: Arc<Jobs>,
    watchdog: Arc<Watchdog>,
}

impl HangPolicy {
    /// The watchdog goes by it for as long as it lasts.
    pub(super) fn install(
        controller: PathBuf,
        stack: Arc<Stack>,
        jobs: Arc<Jobs>,
        watchdog: Arc<Watchdog>,
    ) -> Arc<Self> {
        let policy = Arc::new(Self { controller, stack, jobs, watchdog });
        let weak = Arc::downgrade(&policy);
        policy.watchdog.set_policy(Box::new(move |stall, hung| {
            weak.upgrade().is_none_or(|policy| policy.gives_up(stall, hung))
        }));
        policy
    }

    /// Fails if a call is overdue, also on a disk that is needed and so is never given up.
    pub fn check_disks(&self) -> anyhow::Result<()> {
        let mut stalls = self.watchdog.review_all().into_iter();
        match stalls.find(|stall| stall.hung || stall.age >= self.watchdog.timeout()) {
            Some(stall) => bail!("a call in {} hangs", stall.directory.display()),
            None => Ok(()),
        }
    }

    fn gives_up(&self, stall: &Stall, hung: &[PathBuf]) -> bool {
        let faults = self.stack.array.faults().list();
        let is_killed = |library| faults.contains(&Fault::Dead(Part::Library(library)));
        if self.library_in(&stall.directory).is_some_and(is_killed) {
            return true;
        }
        stall.age >= self.watchdog.timeout()
            && (self.jobs.is_stopping() || self.can_do_without(&stall.directory, hung))
    }

    fn library_in(&self, directory: &Path) -> Option<LibraryId> {
        let array = &self.stack.array;
        let mut libraries =
            array.geometry().libraries().iter().zip(array.membership().directories());
        libraries.find(|(_, path)| path == directory).map(|(library, _)| library)
    }

    fn can_do_without(&self, directory: &Path, hung: &[PathBuf]) -> bool {
        let array = &self.stack.array;
        let staging = self.stack.staging.as_ref();
        let gone: Libraries = hung.iter().filter_map(|other| self.library_in(other)).collect();
        let is_needed_library = self
            .library_in(directory)
            .is_some_and(|library| !array.health().can_do_without(library, gone));

        let mut halves =
            staging.map(|staging| staging.copies().directories_in_use()).unwrap_or_default();
        halves.retain(|half| !hung.contains(half));
        let is_last_half = halves == [directory];

        let is_needed_controller = directory == self.controller && self.stack.needs_controller();
        !(is_needed_library || is_last_half || is_needed_controller)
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
        &self,
        work: impl FnOnce() -> R + Send + 'static,
    ) -> Option<R> {
        if !self.slow_disks().is_empty() {
            return None;
        }
        let (reply, outcome) = channel::bounded(1);
        spawn_detached("status", move || _ = reply.send(work())).ok()?;
        loop {
            match outcome.recv_timeout(SLOW_CALL / 10) {
                Err(RecvTimeoutError::Timeout) if self.slow_disks().is_empty() => {}
                outcome => return outcome.ok(),
            }
        }
    }
}
