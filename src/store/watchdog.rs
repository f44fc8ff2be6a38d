//! Calls to disks that may hang.
//!
//! A thread cannot be taken out of a system call. So each call runs on a worker of its directory,
//! with memory of its own, and the caller may stop waiting for it.
//!
//! - Once a caller has given up, the directory is *hung*, and refuses every call until all that are
//!   under way have returned. So a late write never overtakes a later one.
//! - A directory has at most [`MAX_WORKERS`] threads, however long it hangs.
//!
//! Callers and workers sleep as soon as they have to wait. Crossbeam's channels first yield the
//! processor, which on a busy host costs a time slice for every call.

use std::any::Any;
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};

const MAX_WORKERS: usize = 16;
/// A worker ends when it has had nothing to do for so long.
const WORKER_IDLE_TIME: Duration = Duration::from_secs(10);
const REMOVAL_TIME: Duration = Duration::from_secs(2);
/// How often a caller that waits asks whether it should go on.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
#[error("the disk under {0} hangs")]
struct Hung(PathBuf);

/// A directory with calls under way.
#[derive(Clone, Debug)]
pub struct Stall {
    pub directory: PathBuf,
    /// The age of the oldest call.
    pub age: Duration,
    /// Whether it has been given up.
    pub hung: bool,
}

/// Says whether to give a directory up. It is also told which others are hung. The thread that
/// asks may hold any lock under which I/O is done.
pub type Policy = Box<dyn Fn(&Stall, &[PathBuf]) -> bool + Send + Sync>;

pub struct Watchdog {
    disks: RwLock<BTreeMap<PathBuf, Arc<Disk>>>,
    timeout: RwLock<Duration>,
    /// Locked for a decision, so that two directories are not each given up for the other's sake.
    policy: Mutex<Option<Policy>>,
}

type Job = Box<dyn FnOnce() + Send>;

/// One directory's workers.
pub(super) struct Disk {
    directory: PathBuf,
    job_queued: Condvar,
    /// It changes only under the lock.
    hung: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When each call began that is queued or running, by its number.
    calls: BTreeMap<u64, Instant>,
    queue: VecDeque<(u64, Job)>,
    last_call: u64,
    workers: usize,
    /// Whether the log has been told of this stall.
    overdue: bool,
    /// Files that are closed when the disk wakes, since closing may hang too.
    orphans: Vec<Arc<dyn Any + Send + Sync>>,
}

impl Watchdog {
    /// Until it has a policy, it gives up any directory at the timeout.
    pub fn new(timeout: Duration) -> Self {
        Self { disks: RwLock::default(), timeout: timeout.into(), policy: Mutex::default() }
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
        let disks: Vec<_> = self.disks.read().values().cloned().collect();
        let is_slow = |disk: &&Arc<Disk>| disk.stall().is_some_and(|it| it.age >= CHECK_INTERVAL);
        disks.iter().filter(is_slow).for_each(|disk| self.review(disk));
        self.stalls()
    }

    fn stalls(&self) -> Vec<Stall> {
        self.disks.read().values().filter_map(|disk| disk.stall()).collect()
    }

    pub fn is_hung(&self, directory: &Path) -> bool {
        self.disks.read().get(directory).is_some_and(|disk| disk.check().is_err())
    }

    /// Treats a directory as hung until `wait` returns, because of another process's calls.
    pub fn quarantine(&self, directory: &Path, wait: impl FnOnce() + Send + 'static) {
        let (disk, (started, running)) = (self.disk(directory), mpsc::sync_channel(1));
        let job = Box::new(move || {
            let _ = started.send(());
            wait();
        });
        if disk.submit(job).is_ok() && running.recv().is_ok() {
            disk.give_up();
        }
    }

    /// Runs a call that touches `directory`. It fails if the directory is hung, or comes to be.
    pub fn run<R: Send + 'static>(
        &self,
        directory: &Path,
        call: impl FnOnce() -> R + Send + 'static,
    ) -> io::Result<R> {
        self.run_on(&self.disk(directory), call)
    }

    pub(super) fn run_on<R: Send + 'static>(
        &self,
        disk: &Arc<Disk>,
        call: impl FnOnce() -> R + Send + 'static,
    ) -> io::Result<R> {
        let (reply, outcome) = mpsc::sync_channel(1);
        disk.submit(Box::new(move || _ = reply.send(call())))?;
        loop {
            match outcome.recv_timeout(CHECK_INTERVAL) {
                Ok(result) => return Ok(result),
                Err(RecvTimeoutError::Disconnected) => return Err(disk.error()),
                Err(RecvTimeoutError::Timeout) => {
                    self.review(disk);
                    disk.check()?;
                }
            }
        }
    }

    pub(super) fn disk(&self, directory: &Path) -> Arc<Disk> {
        let known = self.disks.read().get(directory).cloned();
        known.unwrap_or_else(|| {
            let disk = Disk {
                directory: directory.to_owned(),
                job_queued: Condvar::new(),
                hung: false.into(),
                state: Mutex::default(),
            };
            self.disks.write().entry(directory.to_owned()).or_insert(disk.into()).clone()
        })
    }

    fn review(&self, disk: &Disk) {
        let policy = self.policy.lock();
        let Some(stall) = disk.stall().filter(|stall| !stall.hung) else { return };
        let hung = self.stalls().into_iter().filter(|other| other.hung);
        let hung: Vec<_> = hung.map(|other| other.directory).collect();
        if policy.as_ref().map_or(stall.age >= self.timeout(), |policy| policy(&stall, &hung)) {
            disk.give_up();
        } else if stall.age >= self.timeout()
            && !std::mem::replace(&mut disk.state.lock().overdue, true)
        {
            tracing::warn!("{}, and is needed, so requests wait for it", disk.error());
        }
    }
}

/// Starts a thread that nobody joins. It waits until it is detached, since glibc's `pthread_detach`
/// can read the freed stack of a thread that ends meanwhile.
pub fn spawn_detached(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let (detached, gate) = mpsc::sync_channel::<()>(0);
    let thread = std::thread::Builder::new().name(name.to_owned()).spawn(move || {
        let _ = gate.recv();
        work();
    })?;
    drop(thread);
    drop(detached);
    Ok(())
}

/// Drops something that removes a file as it goes. If that hangs, it is left to finish by itself,
/// and the answer is false.
pub fn drop_or_abandon(value: impl Send + 'static) -> bool {
    let (done, dropped) = mpsc::sync_channel::<()>(0);
    let _ = spawn_detached("removal", move || drop((value, done)));
    dropped.recv_timeout(REMOVAL_TIME) != Err(RecvTimeoutError::Timeout)
}

impl Disk {
    fn error(&self) -> io::Error {
        io::Error::new(io::ErrorKind::TimedOut, Hung(self.directory.clone()))
    }

    /// Fails if the directory is hung.
    pub fn check(&self) -> io::Result<()> {
        if self.hung.load(Ordering::Acquire) { Err(self.error()) } else { Ok(()) }
    }

    fn stall(&self) -> Option<Stall> {
        let age = self.state.lock().calls.values().next()?.elapsed();
        Some(Stall { directory: self.directory.clone(), age, hung: self.check().is_err() })
    }

    fn give_up(&self) {
        let state = self.state.lock();
        self.hung.store(!state.calls.is_empty(), Ordering::Release);
    }

    /// Starts a call that nobody waits for, if a worker is to spare for it.
    pub fn try_detach(self: &Arc<Self>, call: impl FnOnce() + Send + 'static) {
        if self.state.lock().calls.len() < MAX_WORKERS / 2 {
            let _ = self.submit(Box::new(call));
        }
    }

    /// Keeps a file open for as long as the directory is hung.
    pub fn keep_while_hung(&self, file: Arc<dyn Any + Send + Sync>) {
        let mut state = self.state.lock();
        if self.check().is_err() {
            state.orphans.push(file);
        }
    }

    fn submit(self: &Arc<Self>, job: Job) -> io::Result<()> {
        let mut state = self.state.lock();
        self.check()?;
        if state.workers <= state.calls.len() && state.workers < MAX_WORKERS {
            let disk = self.clone();
            match spawn_detached("disk-io", move || disk.work()) {
                Ok(()) => state.workers += 1,
                Err(_) if state.workers > 0 => {}
                Err(_) => return Err(rustix::io::Errno::NOMEM.into()),
            }
        }
        state.last_call += 1;
        let number = state.last_call;
        state.calls.insert(number, Instant::now());
        state.queue.push_back((number, job));
        drop(state);
        self.job_queued.notify_one();
        Ok(())
    }

    /// Gives None when the worker should end.
    fn next_job(&self) -> Option<(u64, Job)> {
        let mut state = self.state.lock();
        while state.queue.is_empty() {
            let is_idle = self.job_queued.wait_for(&mut state, WORKER_IDLE_TIME).timed_out();
            if is_idle && state.workers > state.calls.len() && state.queue.is_empty() {
                state.workers -= 1;
                return None;
            }
        }
        state.queue.pop_front()
    }

    fn work(&self) {
        while let Some((number, job)) = self.next_job() {
            if self.check().is_ok() {
                job();
            }
            let mut state = self.state.lock();
            state.calls.remove(&number);
            if state.calls.is_empty() {
                self.hung.store(false, Ordering::Release);
                state.overdue = false;
                let orphans = std::mem::take(&mut state.orphans);
                drop(state);
                drop(orphans);
            }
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
        assert_eq!(watchdog.disk(directory).state.lock().workers, 1);

        watchdog.set_timeout(Duration::MAX);
        assert_eq!(watchdog.run(Path::new("/other"), || 1).unwrap(), 1);
        drop(wake);
        while watchdog.is_hung(directory) {
            std::thread::yield_now();
        }
        assert_eq!(watchdog.run(directory, || 2).unwrap(), 2);
    }
}
