//! Deciding when a disk hangs. Each directory has a [`Queue`], and one that is late may be given up.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::queue::{Queue, Stall};
use crate::base::Calls;

/// How often a caller that waits asks whether it should go on.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Says whether to give a directory up. It is also told which others are hung. The thread that
/// asks may hold any lock under which I/O is done.
pub type Policy = Box<dyn Fn(&Stall, &[PathBuf]) -> bool + Send + Sync>;

pub struct Watchdog {
    queues: RwLock<BTreeMap<PathBuf, Arc<Queue>>>,
    timeout: RwLock<Duration>,
    /// Locked for a decision, so that two directories are not each given up for the other's sake.
    policy: Mutex<Option<Policy>>,
}

impl Watchdog {
    /// Until it has a policy, it gives up any directory at the timeout.
    pub fn new(timeout: Duration) -> Self {
        Self { queues: RwLock::default(), timeout: timeout.into(), policy: Mutex::default() }
    }

    pub fn timeout(&self) -> Duration {
        *self.timeout.read()
    }

    pub fn set_timeout(&self, timeout: Duration) {
        *self.timeout.write() = timeout;
    }

    pub fn set_policy(&self, policy: Policy) {
        *self.policy.lock() = Some(policy);
    }

    /// The directories with calls under way, after giving up those that are due.
    pub fn review_all(&self) -> Vec<Stall> {
        let queues: Vec<_> = self.queues.read().values().cloned().collect();
        let is_slow =
            |queue: &&Arc<Queue>| queue.stall().is_some_and(|it| it.age >= CHECK_INTERVAL);
        queues.iter().filter(is_slow).for_each(|queue| self.review(queue));
        self.stalls()
    }

    fn stalls(&self) -> Vec<Stall> {
        self.queues.read().values().filter_map(|queue| queue.stall()).collect()
    }

    pub fn is_hung(&self, directory: &Path) -> bool {
        self.queues.read().get(directory).is_some_and(|queue| queue.check().is_err())
    }

    /// The calls in a directory that have ended since this was last asked.
    pub fn take_calls(&self, directory: &Path) -> Calls {
        self.queue(directory).tally(std::mem::take)
    }

    /// Treats a directory as hung until `wait` returns, because of another process's calls.
    pub fn quarantine(&self, directory: &Path, wait: impl FnOnce() + Send + 'static) {
        let (queue, (started, running)) = (self.queue(directory), mpsc::sync_channel(1));
        let call = move || {
            let _ = started.send(());
            wait();
        };
        if queue.start(call).is_ok() && running.recv().is_ok() {
            queue.give_up();
        }
    }

    /// Runs a call that touches `directory`. It fails if the directory is hung, or comes to be.
    pub fn run<R: Send + 'static>(
        &self,
        directory: &Path,
        call: impl FnOnce() -> R + Send + 'static,
    ) -> io::Result<R> {
        let queue = self.queue(directory);
        self.wait(&queue, queue.start(call))
    }

    /// Waits for a call, if it could be started, until its queue is given up.
    pub(super) fn wait<R>(&self, queue: &Queue, started: io::Result<Receiver<R>>) -> io::Result<R> {
        let outcome = started?;
        loop {
            match outcome.recv_timeout(CHECK_INTERVAL) {
                Ok(result) => return Ok(result),
                Err(RecvTimeoutError::Disconnected) => return Err(queue.error()),
                Err(RecvTimeoutError::Timeout) => {
                    self.review(queue);
                    queue.check()?;
                }
            }
        }
    }

    pub(super) fn queue(&self, directory: &Path) -> Arc<Queue> {
        let known = self.queues.read().get(directory).cloned();
        known.unwrap_or_else(|| {
            let fresh = Queue::new(directory).into();
            self.queues.write().entry(directory.to_owned()).or_insert(fresh).clone()
        })
    }

    fn review(&self, queue: &Queue) {
        let policy = self.policy.lock();
        let Some(stall) = queue.stall().filter(|stall| !stall.hung) else { return };
        let hung = self.stalls().into_iter().filter(|other| other.hung);
        let hung: Vec<_> = hung.map(|other| other.directory).collect();
        if policy.as_ref().map_or(stall.age >= self.timeout(), |policy| policy(&stall, &hung)) {
            queue.give_up();
        } else if stall.age >= self.timeout() && queue.note_overdue() {
            tracing::warn!("{}, and is needed, so requests wait for it", queue.error());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hung_directory_takes_no_call_until_the_late_one_has_returned() {
        let (watchdog, directory) = (Watchdog::new(Duration::ZERO), Path::new("/disk"));
        let (wake, asleep) = mpsc::sync_channel::<()>(0);
        let error = watchdog.run(directory, move || _ = asleep.recv()).unwrap_err();
        assert_eq!(error.to_string(), "the disk under /disk hangs");
        assert!((0..100).all(|_| watchdog.run(directory, || ()).is_err()));
        assert_eq!(watchdog.queue(directory).workers(), 1);

        watchdog.set_timeout(Duration::MAX);
        assert_eq!(watchdog.run(Path::new("/other"), || 1).unwrap(), 1);
        drop(wake);
        while watchdog.is_hung(directory) {
            std::thread::yield_now();
        }
        assert_eq!(watchdog.run(directory, || 2).unwrap(), 2);
    }
}
