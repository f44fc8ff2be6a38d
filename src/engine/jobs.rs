//! Work that no client has asked for: its threads, how far it has come, making way for clients, and
//! ending it when the server stops.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::sync::{Parker, Unparker};
use parking_lot::Mutex;

use crate::base::{Counters, Error, Progress};

/// A client counts as active for so long after its last request.
const ACTIVE_TIME: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    Scrub,
    Upgrade,
    Rebuild,
    Move,
    Migration,
    Salvage,
    Backup,
}

impl Job {
    /// The name of one that runs once at a time, and that `status` shows.
    fn exclusive_name(self) -> Option<&'static str> {
        match self {
            Self::Scrub => Some("a scrub"),
            Self::Upgrade => Some("an upgrade"),
            _ => None,
        }
    }

    /// Whether it takes at most half the time while clients are active.
    fn gives_way(self) -> bool {
        matches!(self, Self::Scrub | Self::Upgrade | Self::Rebuild | Self::Move)
    }
}

pub struct Jobs {
    counters: Arc<Counters>,
    stopping: AtomicBool,
    /// How far each exclusive job that is running has come.
    running: Mutex<BTreeMap<Job, f64>>,
    threads: Mutex<Vec<(Unparker, JoinHandle<()>)>>,
}

impl Jobs {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self {
            counters,
            stopping: false.into(),
            running: Mutex::default(),
            threads: Mutex::default(),
        }
    }

    /// Runs `work` on this thread. It is ended by a stop, or by the `watcher`.
    pub fn run<R>(
        &self,
        job: Job,
        watcher: Progress<'_>,
        work: impl FnOnce(Progress<'_>) -> anyhow::Result<R>,
    ) -> anyhow::Result<R> {
        if let Some(name) = job.exclusive_name() {
            let mut running = self.running.lock();
            anyhow::ensure!(!running.contains_key(&job), Error::AlreadyRunning(name));
            running.insert(job, 0.0);
        }
        let (mut traffic, mut last_traffic, mut step_began) =
            (self.traffic(), None, Instant::now());
        let between_steps = |done| {
            self.running.lock().entry(job).and_modify(|share| *share = done);
            if std::mem::replace(&mut traffic, self.traffic()) != traffic {
                last_traffic = Some(Instant::now());
            }
            // A client that the step held up shows no traffic, so the last of it counts for a while.
            if job.gives_way() && last_traffic.is_some_and(|at| at.elapsed() < ACTIVE_TIME) {
                thread::sleep(step_began.elapsed().min(MAX_PAUSE));
            }
            step_began = Instant::now();
            watcher.reach(done).is_ok() && !self.is_stopping()
        };
        let outcome = Progress::watched(between_steps, work);
        self.running.lock().remove(&job);
        outcome
    }

    /// From 0 to 1, while an exclusive job runs.
    pub fn share_done(&self, job: Job) -> Option<f64> {
        self.running.lock().get(&job).copied()
    }

    /// The bytes that clients have moved.
    pub fn traffic(&self) -> u64 {
        self.counters.host_bytes_read.get() + self.counters.host_bytes_written.get()
    }

    /// Has a thread repeat `step`, which says how long to sleep before the next, until the stop.
    pub fn repeat(
        self: &Arc<Self>,
        name: &str,
        parker: Parker,
        mut step: impl FnMut() -> Duration + Send + 'static,
    ) -> io::Result<()> {
        let (jobs, unparker) = (self.clone(), parker.unparker().clone());
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
            while !jobs.is_stopping() {
                parker.park_timeout(step());
            }
        })?;
        self.threads.lock().push((unparker, thread));
        Ok(())
    }

    pub fn wake(&self) {
        self.threads.lock().iter().for_each(|(unparker, _)| unparker.unpark());
    }

    pub fn begin_stopping(&self) {
        self.stopping.store(true, Ordering::Release);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }

    /// Waits for the threads, once the stop has begun.
    pub fn join(&self) {
        self.wake();
        let threads = std::mem::take(&mut *self.threads.lock());
        threads.into_iter().for_each(|(_, thread)| _ = thread.join());
    }
}
