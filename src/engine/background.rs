//! The threads that drive the stack when no client does.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam::sync::{Parker, Unparker};
use tracing::warn;

use super::Engine;
use super::task::{Pacer, Task};
use crate::volume::controller::WriteBack;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const LAYOUT_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct BackgroundThreads(Vec<(Unparker, JoinHandle<()>)>);

impl BackgroundThreads {
    pub fn start(engine: &Arc<Engine>, writer: Parker) -> io::Result<Self> {
        let changing: [(_, _, Task); _] = [
            ("write-back", writer, write_back()),
            ("rebuild", Parker::new(), Box::new(rebuild)),
            ("layout", Parker::new(), maintain_layout()),
            ("migration", Parker::new(), super::migrate::migrate_when_idle()),
            ("snapshots", Parker::new(), super::schedule::take_snapshots()),
            ("scrub", Parker::new(), super::schedule::run_scrubs()),
        ];
        let watcher: (_, _, Task) = ("monitor", Parker::new(), Box::new(monitor));
        let threads = changing.into_iter().filter(|_| !engine.frozen).chain([watcher]);
        let spawn = |(name, parker, mut task): (&str, Parker, Task)| {
            let engine = engine.clone();
            let unparker = parker.unparker().clone();
            let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
                while !engine.is_stopping() {
                    parker.park_timeout(task(&engine));
                }
            })?;
            Ok((unparker, thread))
        };
        threads.map(spawn).collect::<io::Result<_>>().map(Self)
    }

    pub fn wake(&self) {
        self.0.iter().for_each(|(unparker, _)| unparker.unpark());
    }

    pub fn join(self) {
        self.wake();
        self.0.into_iter().for_each(|(_, thread)| _ = thread.join());
    }
}

fn write_back() -> Task {
    let mut write_back = WriteBack::new();
    Box::new(move |engine| {
        let more = write_back.step(&engine.stack.controller);
        if more { Duration::ZERO } else { POLL_INTERVAL }
    })
}

fn monitor(engine: &Engine) -> Duration {
    engine.stack.poll();
    engine.relock_libraries();
    engine.time_rebuild();
    engine.remote.age_cache();
    let _ = engine.save_front_faults();
    engine.stack.clock().trace().inspect(|trace| trace.flush());
    super::process::release_memory();
    POLL_INTERVAL
}

fn rebuild(engine: &Engine) -> Duration {
    let mut pacer = Pacer::new(engine);
    while !engine.is_stopping() && engine.stack.array.maintain() {
        pacer.give_way(engine);
    }
    POLL_INTERVAL / 4
}

fn maintain_layout() -> Task {
    let mut failing = false;
    Box::new(move |engine| {
        let result = engine.stack.layout.maintain();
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
