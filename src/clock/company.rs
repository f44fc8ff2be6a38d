//! When virtual time may move on.
//!
//! It must not while a request could still begin at the present moment, or requests that a client
//! has in flight together would follow one another. Nobody can know what a client is about to send.
//! So one that has kept some number in flight is expected to go on, and is given a few milliseconds
//! of real time to do so. With one request at a time, that holds nothing up.

use std::time::{Duration, Instant};

use crate::physics::Moment;

/// For the rest of a burst to come, after its first request or any that makes it larger.
const GATHERING_TIME: Duration = Duration::from_millis(5);
/// For a client to send the next request after an answer.
const REFILL_TIME: Duration = Duration::from_millis(20);
/// A request that is not heard of for so long is taken to wait for another, or for a disk.
const QUIET_TIME: Duration = Duration::from_millis(1);
/// No stream of requests holds the clock for longer.
const LONGEST_TIME: Duration = Duration::from_millis(100);

pub struct Company {
    requests: usize,
    /// How many the clients keep in flight, and since when.
    expected: (usize, Instant),
    /// What each sleeper waits for, and whether it is a request.
    sleepers: Vec<(Moment, bool)>,
    /// When anyone last came, left, slept or was woken.
    stirred: Instant,
    moved: Instant,
}

impl Company {
    pub fn new() -> Self {
        let now = Instant::now();
        Self { requests: 0, expected: (0, now), sleepers: Vec::new(), stirred: now, moved: now }
    }

    pub fn enter(&mut self) {
        let now = Instant::now();
        if self.requests == 0 && now > self.stirred + REFILL_TIME {
            self.expected.0 = 0;
        }
        self.requests += 1;
        if self.requests > self.expected.0 {
            self.expected = (self.requests, now);
        }
        self.stirred = now;
    }

    pub fn leave(&mut self) {
        self.requests -= 1;
        self.stirred = Instant::now();
    }

    pub fn sleep(&mut self, sleeper: (Moment, bool)) {
        self.stirred = Instant::now();
        if self.sleepers.is_empty() {
            self.moved = self.stirred;
        }
        self.sleepers.push(sleeper);
    }

    pub fn wake(&mut self, sleeper: (Moment, bool)) {
        self.sleepers.iter().position(|it| *it == sleeper).map(|at| self.sleepers.swap_remove(at));
        self.stirred = Instant::now();
        self.moved = self.stirred;
    }

    pub fn earliest(&self) -> Option<Moment> {
        self.sleepers.iter().map(|it| it.0).reduce(|a, b| if b < a { b } else { a })
    }

    /// Until when the earliest sleeper must hold back, if at all.
    pub fn hold(&mut self) -> Option<Instant> {
        let (now, (expected, since)) = (Instant::now(), self.expected);
        if self.requests < expected && now >= self.stirred + REFILL_TIME {
            // The clients are waiting for their answers now.
            self.expected.0 = self.requests.min(1);
            return None;
        }
        let asleep = self.sleepers.iter().filter(|it| it.1).count();
        let reasons = [
            (expected > 0).then_some(since + GATHERING_TIME),
            (self.requests < expected).then_some(self.stirred + REFILL_TIME),
            (asleep < self.requests).then_some(self.stirred + QUIET_TIME),
        ];
        let until = reasons.into_iter().flatten().max()?.min(self.moved + LONGEST_TIME);
        (until > now).then_some(until)
    }
}
