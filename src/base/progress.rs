//! How long work says how far it has come, and learns that it should stop.

use std::cell::{Cell, RefCell};

use super::{Error, Result};

/// A share of some job. Its parts are handed down to the steps that make it up.
#[derive(Clone, Copy)]
pub struct Progress<'a> {
    watcher: &'a dyn Fn(f64) -> bool,
    start: f64,
    length: f64,
}

impl<'a> Progress<'a> {
    pub const UNWATCHED: Self = Self::new(&|_| true);

    /// `watcher` is told how far the job has come, from 0 to 1, and says whether to go on.
    pub const fn new(watcher: &'a dyn Fn(f64) -> bool) -> Self {
        Self { watcher, start: 0.0, length: 1.0 }
    }

    /// Runs `job` with a watcher that has state. Once that has said to stop, it is not asked again.
    pub fn watched<R>(watcher: impl FnMut(f64) -> bool, job: impl FnOnce(Progress<'_>) -> R) -> R {
        let (watcher, goes_on) = (RefCell::new(watcher), Cell::new(true));
        job(Progress::new(&|done| {
            goes_on.set(goes_on.get() && watcher.borrow_mut()(done));
            goes_on.get()
        }))
    }

    /// One of `count` equal parts. One past the last stays at the end, and has no length.
    pub fn part(self, index: usize, count: usize) -> Self {
        let length = self.length / count.max(1) as f64;
        let start = self.start + length * index as f64;
        Self { start, length: if index < count { length } else { 0.0 }, ..self }
    }

    /// Reports the share of this part that is done. It fails if the job is to stop.
    pub fn reach(self, share: f64) -> Result<()> {
        let goes_on = (self.watcher)(self.start + self.length * share.clamp(0.0, 1.0));
        if goes_on { Ok(()) } else { Err(Error::Stopping) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_of_parts_report_their_share_of_the_whole_and_can_be_stopped() {
        let seen = Cell::new(0.0);
        let watcher = |done| seen.replace(done) < 1.0;
        let second_half = Progress::new(&watcher).part(1, 2);
        assert!(second_half.part(1, 4).reach(0.5).is_ok());
        assert_eq!(seen.get(), 0.6875);
        assert!(second_half.part(4, 4).reach(0.5).is_ok());
        assert_eq!(seen.get(), 1.0);
        assert!(matches!(second_half.reach(0.0), Err(Error::Stopping)));
    }

    #[test]
    fn a_job_that_was_told_to_stop_is_never_told_to_go_on() {
        let answers = |progress: Progress<'_>| [0.1, 0.5, 0.9].map(|it| progress.reach(it).is_ok());
        assert_eq!(Progress::watched(|done| done != 0.5, answers), [true, false, false]);
    }
}
