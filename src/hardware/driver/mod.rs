//! Driving the libraries: which sets are mounted, which drive takes a disc, and the threads that
//! let libraries work in parallel. It knows nothing of parity.

mod failover;
mod mount_queue;
mod parallel;

use std::path::PathBuf;
use std::sync::Arc;

pub use failover::LibraryDriver;
pub use mount_queue::Mount;
use mount_queue::{MountConditions, MountQueue, PickerMoves};
use parallel::Threads;

use crate::base::{Libraries, LibraryId, MAX_LIBRARIES, Slot, Wait};
use crate::hardware::library::{Environment, Library, Sense};
use crate::model::clock::TraceTrack;
use crate::model::physics::Seconds;

/// In real time, even a request that does not wait takes a moment.
const SHORTEST_TRACED_WAIT: Seconds = 1e-3;

/// The drivers of all the libraries of an array.
pub struct Drivers {
    env: Arc<Environment>,
    /// For every library that the array can come to have.
    libraries: Vec<Arc<LibraryDriver>>,
    /// Absent in simulations, where everything runs on one thread.
    threads: Option<Threads>,
    mounts: MountQueue,
}

impl Drivers {
    /// With a library in each of `directories`. All begin out of service.
    pub fn new(env: Arc<Environment>, directories: Vec<PathBuf>) -> Self {
        let directories = directories.into_iter().chain(std::iter::repeat(PathBuf::new()));
        let driver = |(id, path)| Arc::new(LibraryDriver::new(Library::new(id, env.clone(), path)));
        Self {
            libraries: Libraries::first(MAX_LIBRARIES)
                .iter()
                .zip(directories)
                .map(driver)
                .collect(),
            threads: (!env.replayable).then(Threads::default),
            mounts: MountQueue::default(),
            env,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &LibraryDriver> {
        self.env.geometry().libraries().iter().map(|library| &**self.get(library))
    }

    pub fn get(&self, library: LibraryId) -> &Arc<LibraryDriver> {
        &self.libraries[library.index()]
    }

    /// Runs `work` for each library at once.
    pub fn each<R: Send>(
        &self,
        libraries: Libraries,
        work: impl Fn(LibraryId) -> R + Sync,
    ) -> Vec<(LibraryId, R)> {
        let inputs = libraries.iter().map(|library| (library, ())).collect();
        self.each_with(inputs, |library, ()| work(library))
    }

    pub fn each_with<T: Send, R: Send>(
        &self,
        inputs: Vec<(LibraryId, T)>,
        work: impl Fn(LibraryId, T) -> R + Sync,
    ) -> Vec<(LibraryId, R)> {
        let work = |(library, input)| (library, work(library, input));
        match &self.threads {
            Some(threads) if inputs.len() > 1 && !self.env.clock.is_on() => {
                threads.map(inputs, work)
            }
            // In modelled time the libraries overlap without threads.
            _ => self.env.clock.overlap(|| inputs.into_iter().map(work).collect()),
        }
    }

    /// Has the pickers of all libraries bring a set into drives together, if its turn has come or
    /// `turn` allows waiting for it. `on_failure` is told of each library that fails to.
    pub fn mount(
        &self,
        slot: Slot,
        turn: Wait,
        on_failure: impl Fn(LibraryId, Sense),
    ) -> Option<Mount<'_>> {
        let serving = || self.iter().filter(|driver| driver.is_online());
        let clock = &self.env.clock;
        let asked = clock.trace().map(|_| clock.trace_now());
        let (mount, moves) = self.mounts.mount(slot, turn, || MountConditions {
            drives: serving().map(|driver| driver.working_drives()).min().unwrap_or(1).max(1),
            order: self.env.mechanism.read().physics.mount_order,
            now: if clock.is_on() { clock.now() } else { Default::default() },
        })?;
        if let PickerMoves::Load { evict } = moves {
            clock.overlap(|| {
                for driver in serving() {
                    match driver.load(slot, evict, Wait::No) {
                        // A library that is still busy loads the disc when a command needs it.
                        Ok(()) | Err(Sense::Busy) => {}
                        Err(sense) => on_failure(driver.library.id, sense),
                    }
                }
            });
        }
        if let Some((trace, asked)) = clock.trace().zip(asked) {
            let time = asked..clock.trace_now();
            if moves != PickerMoves::None || time.end - time.start > SHORTEST_TRACED_WAIT {
                trace.span(TraceTrack::Mounts, "wait", time, serde_json::json!({"set": slot}));
            }
        }
        Some(mount)
    }

    /// Has the pickers put a set back in its slots, unless a request wants it.
    pub fn unmount(&self, slot: Slot, on_failure: impl Fn(LibraryId, Sense)) {
        if self.mounts.unmount(slot) {
            self.env.clock.overlap(|| {
                for driver in self.iter().filter(|driver| driver.is_online()) {
                    driver
                        .unload(slot)
                        .unwrap_or_else(|sense| on_failure(driver.library.id, sense));
                }
            });
        }
    }
}
