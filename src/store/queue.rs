//! The queue of calls to one directory's disk, which may hang.
//!
//! A thread cannot be taken out of a system call. So each call runs on a worker of the queue, with
//! memory of its own, and the caller may stop waiting for it.
//!
//! - Once a caller has given up, the queue is *hung*, and refuses every call until all that are
//!   under way have returned. So a late write never overtakes a later one.
//! - No call begins while a *barrier* is running, which is a change that nobody waits for.
//! - A queue has at most [`MAX_WORKERS`] threads, however long it hangs.
//!
//! Callers and workers sleep as soon as they have to wait. Crossbeam's channels first yield the
//! processor, which on a busy host costs a time slice for every call.

use std::any::Any;
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::base::Calls;

const MAX_WORKERS: usize = 16;
/// A burst of cold reads fills the workers, and is just when reading their tags ahead saves seeks.
const MAX_CALLS_FOR_ADVICE: usize = 2 * MAX_WORKERS;
/// A worker ends when it has had nothing to do for so long.
const WORKER_IDLE_TIME: Duration = Duration::from_secs(10);
const REMOVAL_TIME: Duration = Duration::from_secs(2);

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

#[derive(Clone, Copy, PartialEq)]
enum CallKind {
    Awaited,
    Barrier,
    /// It may stand for a hundred reads, so its time says nothing of the disk.
    Advice,
}

struct QueuedCall {
    number: u64,
    call: Box<dyn FnOnce() + Send>,
    kind: CallKind,
}

pub(super) struct Queue {
    directory: PathBuf,
    /// It changes only under the lock.
    hung: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When each call began that is queued or running, by its number.
    calls: BTreeMap<u64, Instant>,
    jobs: VecDeque<QueuedCall>,
    in_barrier: bool,
    last_call: u64,
    workers: usize,
    /// Those that sleep. The last is woken first, since its processor may still have it cached.
    idle: Vec<Thread>,
    /// Those that have ended since they were last taken.
    ended: Calls,
    /// Whether the log has been told of this stall.
    overdue: bool,
    /// Files that are closed when the disk wakes, since closing may hang too.
    orphans: Vec<Arc<dyn Any + Send + Sync>>,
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

impl Queue {
    pub fn new(directory: &Path) -> Self {
        let directory = directory.to_owned();
        Self { directory, hung: false.into(), state: Mutex::default() }
    }

    pub fn error(&self) -> io::Error {
        io::Error::new(io::ErrorKind::TimedOut, Hung(self.directory.clone()))
    }

    /// Fails if the directory is hung.
    pub fn check(&self) -> io::Result<()> {
        if self.hung.load(Ordering::Acquire) { Err(self.error()) } else { Ok(()) }
    }

    pub fn stall(&self) -> Option<Stall> {
        let age = self.state.lock().calls.values().next()?.elapsed();
        Some(Stall { directory: self.directory.clone(), age, hung: self.check().is_err() })
    }

    pub fn tally<R>(&self, change: impl FnOnce(&mut Calls) -> R) -> R {
        change(&mut self.state.lock().ended)
    }

    pub fn give_up(&self) {
        let state = self.state.lock();
        self.hung.store(!state.calls.is_empty(), Ordering::Release);
    }

    /// Says whether this is the first time that the present stall has been noted.
    pub fn note_overdue(&self) -> bool {
        !std::mem::replace(&mut self.state.lock().overdue, true)
    }

    /// Starts a call. Its result never comes if the queue is given up before it has begun.
    pub fn start<R: Send + 'static>(
        self: &Arc<Self>,
        call: impl FnOnce() -> R + Send + 'static,
    ) -> io::Result<Receiver<R>> {
        let (reply, outcome) = mpsc::sync_channel(1);
        self.submit(Box::new(move || _ = reply.send(call())), CallKind::Awaited).map(|()| outcome)
    }

    /// Starts a call that every later one waits for. It is made even if the queue is given up.
    pub fn start_barrier(self: &Arc<Self>, call: impl FnOnce() + Send + 'static) -> io::Result<()> {
        self.submit(Box::new(call), CallKind::Barrier)
    }

    /// Starts a call that nobody waits for, unless the queue is long.
    pub fn try_detach(self: &Arc<Self>, call: impl FnOnce() + Send + 'static) {
        if self.state.lock().calls.len() < MAX_CALLS_FOR_ADVICE {
            let _ = self.submit(Box::new(call), CallKind::Advice);
        }
    }

    /// Keeps a file open for as long as the directory is hung.
    pub fn keep_while_hung(&self, file: Arc<dyn Any + Send + Sync>) {
        let mut state = self.state.lock();
        if self.check().is_err() {
            state.orphans.push(file);
        }
    }

    #[cfg(test)]
    pub fn workers(&self) -> usize {
        self.state.lock().workers
    }

    fn submit(self: &Arc<Self>, call: Box<dyn FnOnce() + Send>, kind: CallKind) -> io::Result<()> {
        let mut state = self.state.lock();
        self.check()?;
        if state.workers <= state.calls.len() && state.workers < MAX_WORKERS {
            let queue = self.clone();
            match spawn_detached("disk-io", move || queue.work()) {
                Ok(()) => state.workers += 1,
                Err(_) if state.workers > 0 => {}
                Err(_) => return Err(rustix::io::Errno::NOMEM.into()),
            }
        }
        state.last_call += 1;
        let number = state.last_call;
        state.calls.insert(number, Instant::now());
        state.jobs.push_back(QueuedCall { number, call, kind });
        let worker = if state.in_barrier { None } else { state.idle.pop() };
        drop(state);
        worker.inspect(|worker| worker.unpark());
        Ok(())
    }

    /// Gives None when the worker should end.
    fn next_job(&self) -> Option<QueuedCall> {
        let mut state = self.state.lock();
        while state.jobs.is_empty() || state.in_barrier {
            let (own, since) = (thread::current(), Instant::now());
            state.idle.push(own.clone());
            MutexGuard::unlocked(&mut state, || thread::park_timeout(WORKER_IDLE_TIME));
            state.idle.retain(|worker| worker.id() != own.id());
            let is_idle = since.elapsed() >= WORKER_IDLE_TIME;
            if is_idle && state.workers > state.calls.len() && state.jobs.is_empty() {
                state.workers -= 1;
                return None;
            }
        }
        state.jobs.pop_front().inspect(|job| state.in_barrier = job.kind == CallKind::Barrier)
    }

    fn work(&self) {
        while let Some(QueuedCall { number, call, kind }) = self.next_job() {
            let is_barrier = kind == CallKind::Barrier;
            if is_barrier || self.check().is_ok() {
                call();
            }
            let mut state = self.state.lock();
            state.in_barrier &= !is_barrier;
            // This worker takes the first of the calls that have waited.
            if is_barrier && state.jobs.len() > 1 {
                state.idle.drain(..).for_each(|worker| worker.unpark());
            }
            let began = state.calls.remove(&number).filter(|_| kind != CallKind::Advice);
            began.inspect(|began| state.ended.note(began.elapsed()));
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

#[test]
fn advice_is_left_out_of_the_disks_record() {
    let queue = Arc::new(Queue::new(Path::new("/disk")));
    queue.try_detach(|| ());
    queue.start(|| ()).unwrap().recv().unwrap();
    while queue.stall().is_some() {
        thread::yield_now();
    }
    assert_eq!(queue.tally(|calls| calls.count), 1);
}
