//! What a background thread runs, and how long work makes way for clients.

use std::thread;
use std::time::{Duration, Instant};

use super::Engine;

/// A client counts as active for so long after its last request.
const ACTIVE_TIME: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// One thread's work: it does a step, and says how long to sleep before the next.
pub type Task = Box<dyn FnMut(&Engine) -> Duration + Send>;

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
        if self.last_traffic.is_some_and(|at| at.elapsed() < ACTIVE_TIME) {
            thread::sleep(self.since.elapsed().min(MAX_PAUSE));
        }
        self.since = Instant::now();
    }
}
