//! Books a library's commands with the physical model, and makes their callers wait.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Element, Environment};
use crate::clock::Clock;
use crate::geometry::address::{DriveId, Row, bytes_in};
use crate::physics::Moment;
use crate::physics::drive::{DriveQueue, Mechanism, Ticket};
use crate::physics::picker::{self, PickerModel};

#[derive(Clone)]
pub struct Timing {
    env: Arc<Environment>,
    state: Arc<Mutex<State>>,
}

struct State {
    picker: PickerModel,
    drives: Vec<DriveQueue>,
}

fn bytes(rows: &Range<Row>) -> Range<u64> {
    bytes_in(rows.start.0)..bytes_in(rows.end.0)
}

impl Timing {
    pub fn new(env: Arc<Environment>) -> Self {
        let drives = (0..env.geometry().drives).map(|_| DriveQueue::default()).collect();
        Self { env, state: Arc::new(State { picker: PickerModel::default(), drives }.into()) }
    }

    pub fn carry(&self, from: Element, to: Element) {
        self.book(Duration::ZERO, |state, mechanism, now| {
            let place = |element| match element {
                Element::Slot(slot) => picker::position_of(slot, self.env.geometry().slots),
                Element::Drive(_) | Element::Picker => picker::DRIVES,
            };
            let mut ready = now;
            if let Element::Drive(drive) = from {
                let drive = state.drives[drive.index()].drained(mechanism);
                drive.free_at = drive.free_at.max(now) + mechanism.physics.unload;
                ready = drive.free_at;
            }
            let placed = state.picker.carry(&mechanism.physics, now, ready, [from, to].map(place));
            match to {
                Element::Drive(drive) => {
                    let drive = state.drives[drive.index()].drained(mechanism);
                    drive.load(mechanism, placed);
                    drive.free_at
                }
                Element::Slot(_) | Element::Picker => placed,
            }
        });
    }

    pub fn write(&self, drive: DriveId, rows: &Range<Row>, verify: bool, delay: Duration) {
        self.book(delay, |state, mechanism, now| {
            let drive = state.drives[drive.index()].drained(mechanism);
            if !delay.is_zero() {
                drive.free_at = drive.free_at.max(now) + delay.as_secs_f64();
            }
            drive.write(mechanism, now, &bytes(rows), verify)
        });
    }

    pub fn synchronize(&self) {
        self.book(Duration::ZERO, |state, _, now| {
            state.drives.iter().fold(now, |done, drive| done.max(drive.recorded_at()))
        });
    }

    pub fn read(&self, drive: DriveId, rows: &Range<Row>, ahead: bool, delay: Duration) {
        let clock = &self.env.clock;
        if !clock.is_on() {
            return self.env.clock.pause(delay);
        }
        let ticket = {
            let queue = &mut self.state.lock().drives[drive.index()];
            queue.submit(clock.now(), bytes(rows), ahead, delay.as_secs_f64())
        };
        let timing = self.clone();
        clock.wait(move |clock| timing.await_read(clock, drive, ticket));
    }

    pub fn prefetch(&self, drive: DriveId, row: Row) {
        self.model(|state, mechanism, now| {
            state.drives[drive.index()].prefetch(mechanism, now, bytes_in(row.0));
        });
    }

    fn await_read(&self, clock: &Clock, drive: DriveId, ticket: Ticket) {
        loop {
            match self.model(|state, mechanism, now| {
                state.drives[drive.index()].poll(mechanism, ticket, now)
            }) {
                Ok(done) => return clock.wait_until(done),
                Err(again) => clock.wait_until(again),
            }
        }
    }

    /// With timing off, only a slow drive's `delay` is waited for.
    fn book(&self, delay: Duration, work: impl FnOnce(&mut State, &Mechanism, Moment) -> Moment) {
        if !self.env.clock.is_on() {
            return self.env.clock.pause(delay);
        }
        let done = self.model(work);
        self.env.clock.wait(move |clock| clock.wait_until(done));
    }

    fn model<R>(&self, work: impl FnOnce(&mut State, &Mechanism, Moment) -> R) -> R {
        let mut state = self.state.lock();
        let result = work(&mut state, &self.env.mechanism.read(), self.env.clock.now());
        self.env.counters.seeks.add(state.drives.iter_mut().map(DriveQueue::take_seeks).sum());
        result
    }
}
