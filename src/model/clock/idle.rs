//! When virtual time may move on.
//!
//! It must not while a request could still begin at the present moment, or requests that a client
//! has in flight together would follow one another. Nobody can know what a client is about to send.
//! So one that has kept some number in flight is expected to go on, and is given a few milliseconds
//! of real time to do so. One that sends a request at a time is waited for less and less often.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Condvar;

use crate::model::physics::Moment;

/// For the rest of a burst to come, after its first request or any that makes it larger.
const GATHERING_TIME: Duration = Duration::from_millis(5);
/// For a client to send the next request after an answer.
const REFILL_TIME: Duration = Duration::from_millis(20);
/// The same for one that has just let that pass, and so waits for its answers.
const DRAINING_TIME: Duration = Duration::from_millis(2);
/// Of requests that keep coming alone, at least one in so many is given time to gather a burst.
const LONE_REQUESTS: u64 = 64;
/// A request that is not heard of for so long is taken to wait for another, or for a disk.
const QUIET_TIME: Duration = Duration::from_millis(1);
/// No stream of requests holds the clock for longer.
const LONGEST_TIME: Duration = Duration::from_millis(100);

pub struct Sleeper {
    pub moment: Moment,
    pub is_request: bool,
    pub alarm: Condvar,
}

pub struct IdleDetector {
    requests: usize,
    /// How many the clients keep in flight.
    expected: usize,
    /// When the last burst began or grew.
    burst_at: Instant,
    /// How long they are given to make up that number.
    patience: Duration,
    /// How many requests in a row have found no other.
    lone: u64,
    sleepers: Vec<Arc<Sleeper>>,
    /// When anyone last came, left, slept or was woken.
    active_at: Instant,
    moved_at: Instant,
}

impl IdleDetector {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            requests: 0,
            expected: 0,
            burst_at: now,
            patience: REFILL_TIME,
            lone: 0,
            sleepers: Vec::new(),
            active_at: now,
            moved_at: now,
        }
    }

    pub fn enter(&mut self) {
        let now = Instant::now();
        if self.requests == 0 && now > self.active_at + REFILL_TIME {
            (self.expected, self.lone) = (0, 0);
        }
        self.lone = if self.requests == 0 { self.lone + 1 } else { 0 };
        self.requests += 1;
        let may_be_burst = self.lone.is_power_of_two() || self.lone % LONE_REQUESTS == 1;
        if self.requests > self.expected || may_be_burst {
            (self.expected, self.burst_at) = (self.requests.max(self.expected), now);
        }
        (self.active_at, self.patience) = (now, REFILL_TIME);
    }

    pub fn leave(&mut self) {
        self.requests -= 1;
        self.active_at = Instant::now();
        self.alert();
    }

    pub fn sleep(&mut self, sleeper: Arc<Sleeper>) {
        self.active_at = Instant::now();
        if self.sleepers.is_empty() {
            self.moved_at = self.active_at;
        }
        let at = self.sleepers.partition_point(|it| it.moment <= sleeper.moment);
        self.sleepers.insert(at, sleeper);
        self.alert();
    }

    pub fn wake(&mut self, sleeper: &Arc<Sleeper>) {
        self.sleepers.retain(|it| !Arc::ptr_eq(it, sleeper));
        self.active_at = Instant::now();
        self.moved_at = self.active_at;
        self.alert();
    }

    /// Has the first sleeper look again. Only it can move the clock, and it alerts the next.
    pub fn alert(&self) {
        self.sleepers.first().map(|first| first.alarm.notify_one());
    }

    pub fn is_first(&self, sleeper: &Arc<Sleeper>) -> bool {
        self.sleepers.first().is_some_and(|first| Arc::ptr_eq(first, sleeper))
    }

    /// Until when the first sleeper must hold back, if at all.
    pub fn hold(&mut self) -> Option<Instant> {
        let (now, expected) = (Instant::now(), self.expected);
        if self.requests < expected && now >= self.active_at + self.patience {
            (self.expected, self.patience) = (self.requests, DRAINING_TIME);
            return None;
        }
        let asleep = self.sleepers.iter().filter(|it| it.is_request).count();
        let reasons = [
            (expected > 0).then_some(self.burst_at + GATHERING_TIME),
            (self.requests < expected).then_some(self.active_at + self.patience),
            (asleep < self.requests).then_some(self.active_at + QUIET_TIME),
        ];
        let until = reasons.into_iter().flatten().max()?.min(self.moved_at + LONGEST_TIME);
        (until > now).then_some(until)
    }
}
