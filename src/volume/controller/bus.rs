//! The modelled bus between the host and the controller.
//!
//! A real controller feeds the drives while the host is still sending. This one commits in batches,
//! so to let the two overlap it answers writes ahead of the bus, and a flush waits for the rest.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::model::clock::Clock;
use crate::model::physics::{Moment, Physics, Seconds, transfer};

pub struct HostBus {
    clock: Arc<Clock>,
    state: Mutex<BusState>,
}

#[derive(Default)]
struct BusState {
    physics: Physics,
    /// When every request so far is over.
    free_at: Moment,
    /// When the reads are over. They go before the writes that were answered early.
    reads_over: Moment,
}

impl BusState {
    /// Adds a request to the bus's work, and returns the time that it takes.
    fn book(&mut self, now: Moment, bytes: usize) -> Seconds {
        let time = self.physics.command_time + transfer(bytes as u64, self.physics.host_bus_rate);
        self.free_at = self.free_at.max(now) + time;
        time
    }
}

impl HostBus {
    pub fn new(clock: Arc<Clock>) -> Self {
        Self { clock, state: Mutex::default() }
    }

    pub fn set_physics(&self, physics: Physics) {
        self.state.lock().physics = physics;
    }

    pub fn physics(&self) -> Physics {
        self.state.lock().physics
    }

    /// Bytes go on to the host as they come from the drives, so the two transfers overlap.
    pub fn read<R>(&self, bytes: usize, read: impl FnOnce() -> R) -> R {
        let now = self.clock.now();
        let mut state = self.state.lock();
        let start = now.max(state.reads_over);
        let heard = start + state.physics.command_time;
        let over = start + state.book(now, bytes);
        state.reads_over = over;
        drop(state);
        self.clock.wait_until(heard);
        let result = read();
        self.clock.wait_until(over);
        result
    }

    /// Returns once no more than `lead_bytes`, in requests like this one, are still on their way.
    pub fn write(&self, bytes: usize, lead_bytes: u64) {
        let now = self.clock.now();
        let mut state = self.state.lock();
        let lead = state.book(now, bytes) * lead_bytes as f64 / bytes.max(1) as f64;
        let answered = state.free_at + -lead;
        drop(state);
        self.clock.wait_until(answered);
    }

    pub fn drain(&self) {
        let free_at = self.state.lock().free_at;
        self.clock.wait_until(free_at);
    }
}
