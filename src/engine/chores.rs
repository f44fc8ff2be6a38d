//! The threads that drive the stack when no client does.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::sync::{Parker, Unparker};
use tracing::{info, warn};

use super::Engine;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const LAYOUT_INTERVAL: Duration = Duration::from_millis(100);
/// Unflushed writes go to the discs once none has come for so long, or at this age.
const IDLE: Duration = Duration::from_secs(2);
const MAX_AGE: Duration = Duration::from_secs(30);

/// One thread's work: it does a step, and says how long to rest.
pub type Chore = Box<dyn FnMut(&Engine) -> Duration + Send>;

#[derive(Default)]
pub struct Chores(Vec<(Unparker, JoinHandle<()>)>);

impl Chores {
    pub fn start(engine: &Arc<Engine>, writer: Parker) -> io::Result<Self> {
        let changing: [(_, _, Chore); _] = [
            ("writer", writer, write_back()),
            ("rebuilder", Parker::new(), Box::new(rebuild)),
            ("tender", Parker::new(), tend_layout()),
            ("migrator", Parker::new(), super::migrate::migrate_when_idle()),
            ("scheduler", Parker::new(), super::schedule::take_snapshots()),
            ("scrubber", Parker::new(), super::schedule::run_scrubs()),
        ];
        let watcher: (_, _, Chore) = ("watcher", Parker::new(), Box::new(watch));
        let chores = changing.into_iter().filter(|_| !engine.frozen).chain([watcher]);
        let spawn = |(name, parker, mut chore): (&str, Parker, Chore)| {
            let (engine, unparker) = (engine.clone(), parker.unparker().clone());
            let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
                while !engine.stopping.load(Ordering::Acquire) {
                    parker.park_timeout(chore(&engine));
                }
            })?;
            Ok((unparker, thread))
        };
        chores.map(spawn).collect::<io::Result<_>>().map(Self)
    }

    pub fn wake(&self) {
        self.0.iter().for_each(|(unparker, _)| unparker.unpark());
    }

    pub fn join(self) {
        self.wake();
        self.0.into_iter().for_each(|(_, thread)| _ = thread.join());
    }
}

fn write_back() -> Chore {
    let (mut writes, mut last_write, mut last_empty) = (0, Instant::now(), Instant::now());
    let (mut failing, mut shrunk) = (false, true);
    Box::new(move |engine| {
        let buffer = &engine.stack.controller.buffer;
        let (blocks, writes_now) = buffer.load();
        if std::mem::replace(&mut writes, writes_now) != writes_now {
            (last_write, shrunk) = (Instant::now(), false);
        }
        let idle = last_write.elapsed() >= IDLE;
        let due = blocks > 0 && (idle || last_empty.elapsed() >= MAX_AGE);
        let result = if due { buffer.flush().map(|()| false) } else { buffer.commit_sealed() };
        if due || blocks == 0 {
            last_empty = Instant::now();
        }
        if idle && blocks == 0 && !std::mem::replace(&mut shrunk, true) {
            buffer.shrink();
            super::process::release_memory();
        }
        match (&result, std::mem::replace(&mut failing, result.is_err())) {
            (Err(error), false) => {
                warn!("buffered writes cannot be put on the discs, and are kept: {error}")
            }
            (Ok(_), true) => info!("buffered writes are going to the discs again"),
            _ => {}
        }
        if matches!(result, Ok(true)) { Duration::ZERO } else { POLL_INTERVAL }
    })
}

fn watch(engine: &Engine) -> Duration {
    engine.stack.array.poll();
    engine.relock_libraries();
    engine.time_rebuild();
    POLL_INTERVAL
}

fn rebuild(engine: &Engine) -> Duration {
    let mut pacer = Pacer::new(engine);
    while !engine.stopping.load(Ordering::Acquire) && engine.stack.array.tend() {
        pacer.give_way(engine);
    }
    POLL_INTERVAL / 4
}

fn tend_layout() -> Chore {
    let mut failing = false;
    Box::new(move |engine| {
        let result = engine.stack.layout.tend();
        if let (Err(error), false) = (&result, std::mem::replace(&mut failing, result.is_err())) {
            warn!("the layout's background work is paused: {error}");
        }
        match result {
            Ok(true) => Duration::ZERO,
            Ok(false) => LAYOUT_INTERVAL,
            Err(_) => POLL_INTERVAL,
        }
    })
}

/// Paces background work so that it takes at most half the time while clients are active.
pub struct Pacer {
    traffic: u64,
    since: Instant,
    last_traffic: Option<Instant>,
}

impl Pacer {
    pub fn new(engine: &Engine) -> Self {
        Self { traffic: engine.traffic(), since: Instant::now(), last_traffic: None }
    }

    /// Call between steps.
    pub fn give_way(&mut self, engine: &Engine) {
        let traffic = engine.traffic();
        if std::mem::replace(&mut self.traffic, traffic) != traffic {
            self.last_traffic = Some(Instant::now());
        }
        // A client that the step held up shows no traffic, so the last of it counts for a while.
        if self.last_traffic.is_some_and(|at| at.elapsed() < LAYOUT_INTERVAL) {
            thread::sleep(self.since.elapsed().min(POLL_INTERVAL));
        }
        self.since = Instant::now();
    }
}
