//! Books a library's commands with the physical model, and makes their callers wait.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;

use super::{Element, Environment};
use crate::base::{DriveId, LibraryId, Row, bytes_in};
use crate::model::clock::{Clock, TraceTrack};
use crate::model::physics::Moment;
use crate::model::physics::drive::{Activity, DriveQueue, Mechanism, Ticket};
use crate::model::physics::picker::{self, PickerModel};

#[derive(Clone)]
pub struct Timing {
    library: LibraryId,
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
    pub fn new(library: LibraryId, env: Arc<Environment>) -> Self {
        let drives = (0..env.geometry().drives).map(|_| DriveQueue::default()).collect();
        let state = State { picker: PickerModel::default(), drives };
        Self { library, env, state: Arc::new(state.into()) }
    }

    pub fn carry(&self, from: Element, to: Element) {
        let picker = TraceTrack::Picker(self.library);
        let way = || json!({"from": from.to_string(), "to": to.to_string()});
        self.note_untimed(picker, "exchange", way);
        self.book(Duration::ZERO, |state, mechanism, now| {
            let place = |element| match element {
                Element::Slot(slot) => picker::position_of(slot, self.env.geometry().slots),
                Element::Drive(_) | Element::Picker => picker::DRIVES,
            };
            let ready = match from {
                Element::Drive(drive) => {
                    state.drives[drive.index()].drained(mechanism).unload(mechanism, now)
                }
                Element::Slot(_) | Element::Picker => now,
            };
            let start = now.max(state.picker.free_at);
            let placed = state.picker.carry(&mechanism.physics, now, ready, [from, to].map(place));
            self.env.clock.note(picker, "exchange", start..placed, way);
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
        self.note_untimed(TraceTrack::Drive(self.library, drive), "transfer", || json!({}));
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
        self.note_untimed(TraceTrack::Drive(self.library, drive), "transfer", || json!({}));
        let clock = &self.env.clock;
        if !clock.is_on() {
            return clock.pause(delay);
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

    /// With timing off, the hardware's work shows in a trace as taking no time.
    fn note_untimed(
        &self,
        track: TraceTrack,
        name: &str,
        args: impl FnOnce() -> serde_json::Value,
    ) {
        let clock = &self.env.clock;
        if clock.trace().is_some() && !clock.is_on() {
            clock.note(track, name, clock.now()..clock.now(), args);
        }
    }

    fn trace(&self, state: &mut State) {
        let traced = state.drives.iter_mut().filter(|_| self.env.clock.trace().is_some());
        for (drive, queue) in (0..).map(DriveId).zip(traced) {
            for (activity, time) in queue.take_activities() {
                let track =
                    if activity == Activity::Wait { TraceTrack::Queue } else { TraceTrack::Drive };
                let name = format!("{activity:?}").to_lowercase();
                self.env.clock.note(track(self.library, drive), &name, time, || json!({}));
            }
        }
    }

    fn model<R>(&self, work: impl FnOnce(&mut State, &Mechanism, Moment) -> R) -> R {
        let mut state = self.state.lock();
        self.trace(&mut state);
        let result = work(&mut state, &self.env.mechanism.read(), self.env.clock.now());
        self.trace(&mut state);
        self.env.counters.seeks.add(state.drives.iter_mut().map(DriveQueue::take_seeks).sum());
        result
    }
}
