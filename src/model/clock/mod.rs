//! Modelled time.
//!
//! Hardware books its work on its own timeline and says when that ends. The caller then waits for
//! that moment: by sleeping, or in virtual time by moving the clock there.
//!
//! A speedup hurries only the time that somebody waits for. If it hurried the rest too, the work
//! that this process does between two waits would pass for a long pause in which drives catch up.

mod idle;
mod trace;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use idle::{IdleDetector, Sleeper};
pub use trace::{ClientId, Trace, TraceTrack};

use crate::model::physics::{Moment, Seconds};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimingMode {
    #[default]
    Off,
    /// Counts time, and sleeps only for [`IdleDetector`].
    Virtual,
    Real,
}

type Deferred = Box<dyn FnOnce(&Clock)>;

thread_local! {
    /// The waits put off by the `overlap` that this thread is in.
    static DEFERRED: RefCell<Option<Vec<Deferred>>> = const { RefCell::new(None) };
    /// Whether this thread is serving a client.
    static IN_REQUEST: Cell<bool> = const { Cell::new(false) };
}

pub struct Clock {
    /// A copy of `mode != Off`, so that timing costs one load when it is off.
    on: AtomicBool,
    state: Mutex<ClockState>,
    changed: Condvar,
    trace: OnceLock<Trace>,
}

struct ClockState {
    mode: TimingMode,
    speedup: f64,
    stopped: bool,
    /// The modelled moment at `since`. Only real timing moves on from it by itself.
    base: Moment,
    since: Instant,
    /// The time for which anyone has waited, counting overlaps once, and where that ends.
    waited: Seconds,
    waited_until: Moment,
    /// The time that has passed with timing off, up to `since`. A trace counts that too.
    untimed: Seconds,
    idle: IdleDetector,
}

impl ClockState {
    fn now(&self) -> Moment {
        if self.mode != TimingMode::Real {
            return self.base;
        }
        let elapsed = self.since.elapsed().as_secs_f64();
        let awaited = self.waited_until.max(self.base);
        match elapsed - (awaited - self.base) / self.speedup {
            idle @ 0.0.. => awaited + idle * self.speedup.min(1.0),
            _ => self.base + elapsed * self.speedup,
        }
    }

    fn untimed(&self) -> Seconds {
        self.untimed
            + if self.mode == TimingMode::Off { self.since.elapsed().as_secs_f64() } else { 0.0 }
    }

    /// Comes before any change to what `now` depends on.
    fn rebase(&mut self) {
        (self.base, self.untimed) = (self.now(), self.untimed());
        self.since = Instant::now();
    }
}

impl Default for Clock {
    fn default() -> Self {
        let state = ClockState {
            mode: TimingMode::Off,
            speedup: 1.0,
            stopped: false,
            base: Moment::default(),
            since: Instant::now(),
            waited: 0.0,
            waited_until: Moment::default(),
            untimed: 0.0,
            idle: IdleDetector::new(),
        };
        Self {
            on: false.into(),
            state: state.into(),
            changed: Condvar::new(),
            trace: OnceLock::new(),
        }
    }
}

impl Clock {
    /// Also applies to the waits that are under way.
    pub fn set(&self, mode: TimingMode, speedup: f64) {
        let mut state = self.state.lock();
        state.rebase();
        state.mode = if state.stopped { TimingMode::Off } else { mode };
        state.speedup = speedup;
        self.on.store(state.mode != TimingMode::Off, Ordering::Relaxed);
        state.idle.alert();
        self.changed.notify_all();
    }

    /// Ends every wait and pause, now and for good.
    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.set(TimingMode::Off, 1.0);
    }

    pub fn is_stopped(&self) -> bool {
        self.state.lock().stopped
    }

    /// Sleeps outside modelled time.
    pub fn pause(&self, time: Duration) {
        if !time.is_zero() {
            self.changed.wait_while_for(&mut self.state.lock(), |state| !state.stopped, time);
        }
    }

    pub fn is_on(&self) -> bool {
        self.on.load(Ordering::Relaxed)
    }

    pub fn now(&self) -> Moment {
        self.state.lock().now()
    }

    /// How long the hardware has kept anyone waiting. Idle time does not count.
    pub fn modelled_seconds(&self) -> Seconds {
        self.state.lock().waited
    }

    pub fn wait_until(&self, moment: Moment) {
        let mut state = self.state.lock();
        state.rebase();
        let from = state.base.max(state.waited_until);
        if moment > from {
            state.waited += moment - from;
            state.waited_until = moment;
        }
        while state.mode == TimingMode::Real {
            let left = (moment - state.now()) / state.speedup;
            if left <= 0.0 {
                return;
            }
            self.changed.wait_for(&mut state, Duration::from_secs_f64(left.min(60.0)));
        }
        if state.mode == TimingMode::Virtual && moment > state.base {
            self.await_turn(&mut state, moment);
        }
        state.base = state.base.max(moment);
    }

    /// Returns once virtual time has come to `moment`, or may be moved there.
    fn await_turn(&self, state: &mut MutexGuard<'_, ClockState>, moment: Moment) {
        let sleeper =
            Arc::new(Sleeper { moment, is_request: IN_REQUEST.get(), alarm: Condvar::new() });
        state.idle.sleep(sleeper.clone());
        while state.mode == TimingMode::Virtual && moment > state.base {
            if !state.idle.is_first(&sleeper) {
                sleeper.alarm.wait(state);
                continue;
            }
            let Some(until) = state.idle.hold() else { break };
            sleeper.alarm.wait_until(state, until);
        }
        state.idle.wake(&sleeper);
    }

    /// Runs a client's request, so that virtual time lets it overlap with others.
    pub fn in_request<R>(&self, work: impl FnOnce() -> R) -> R {
        if !self.is_on() {
            return work();
        }
        self.state.lock().idle.enter();
        IN_REQUEST.set(true);
        let result = work();
        IN_REQUEST.set(false);
        self.state.lock().idle.leave();
        result
    }

    pub fn trace_to(&self, trace: Trace) {
        let _ = self.trace.set(trace);
    }

    pub fn trace(&self) -> Option<&Trace> {
        self.trace.get()
    }

    /// The time in a trace: modelled while timing is on, and real otherwise.
    pub fn trace_now(&self) -> Seconds {
        let state = self.state.lock();
        state.now() - Moment::default() + state.untimed()
    }

    /// Adds an event to the trace, if there is one.
    pub fn note(
        &self,
        track: TraceTrack,
        name: &str,
        time: Range<Moment>,
        args: impl FnOnce() -> serde_json::Value,
    ) {
        if let Some(trace) = self.trace() {
            let untimed = self.state.lock().untimed();
            let [start, end] = [time.start, time.end].map(|at| at - Moment::default() + untimed);
            trace.span(track, name, start..end, args());
        }
    }

    /// Waits now or, inside an `overlap`, at its end.
    pub fn wait(&self, wait: impl FnOnce(&Clock) + 'static) {
        let now = DEFERRED.with_borrow_mut(|deferred| match deferred {
            Some(deferred) => {
                deferred.push(Box::new(wait));
                None
            }
            None => Some(wait),
        });
        if let Some(wait) = now {
            wait(self);
        }
    }

    /// Starts all the commands in `work` at the same moment, and waits for the last to end.
    pub fn overlap<R>(&self, work: impl FnOnce() -> R) -> R {
        if !self.is_on() {
            return work();
        }
        let outer = DEFERRED.replace(Some(Vec::new()));
        let result = work();
        DEFERRED.replace(outer).into_iter().flatten().for_each(|wait| self.wait(wait));
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_add_up_unless_they_overlap() {
        let clock = Clock::default();
        clock.set(TimingMode::Virtual, 1.0);
        let take = |seconds: f64| {
            let end = clock.now() + seconds;
            clock.wait(move |clock| clock.wait_until(end));
        };
        take(2.0);
        take(3.0);
        assert_eq!(clock.modelled_seconds(), 5.0);
        clock.overlap(|| [2.0, 4.0, 3.0].map(take));
        assert_eq!(clock.modelled_seconds(), 9.0);
    }
}
