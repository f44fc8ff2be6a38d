//! Looking for the first state that fails, with several checks at once.
//!
//! Each job walks the whole log by itself, and checks the states whose numbers it draws. So the result
//! is the same for any number of jobs.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use indicatif::ProgressBar;

use super::server::{Check, FailedCheck, ReplayServer};
use crate::nbd::write_log::{CrashState, Position, Sampling, Walk, WriteLog};

pub struct Search<'a> {
    pub log: &'a WriteLog,
    pub range: Range<Position>,
    pub sampling: Sampling,
    pub check: Check<'a>,
    pub limit: u64,
    pub bar: &'a ProgressBar,
}

pub enum SearchEnd {
    Complete,
    Limit(Position),
    Failed(CrashState, FailedCheck),
}

impl Search<'_> {
    /// Returns how many states passed before the end.
    pub fn run(
        &self,
        jobs: Vec<(Walk<'_>, &mut ReplayServer)>,
    ) -> anyhow::Result<(u64, SearchEnd)> {
        let (next, end) = (&AtomicU64::new(0), &AtomicU64::new(u64::MAX));
        let ends = std::thread::scope(|scope| {
            let start = |(walk, server)| {
                scope.spawn(move || {
                    let outcome = self.job(walk, server, next, end);
                    end.fetch_min(
                        outcome.as_ref().map_or(0, |it| it.as_ref().map_or(u64::MAX, |it| it.0)),
                        SeqCst,
                    );
                    outcome
                })
            };
            let threads = Vec::from_iter(jobs.into_iter().map(start));
            let join = |thread: std::thread::ScopedJoinHandle<'_, _>| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            threads.into_iter().map(join).collect::<anyhow::Result<Vec<_>>>()
        })?;
        Ok(ends.into_iter().flatten().min_by_key(|it| it.0).unwrap_or((0, SearchEnd::Complete)))
    }

    /// Returns none once another job has come to an `end` before the `next` state.
    fn job(
        &self,
        mut walk: Walk<'_>,
        server: &mut ReplayServer,
        next: &AtomicU64,
        end: &AtomicU64,
    ) -> anyhow::Result<Option<(u64, SearchEnd)>> {
        let (mut count, mut drawn) = (0, next.fetch_add(1, SeqCst));
        for at in Walk::points(self.log, self.range.clone()) {
            let point = walk.advance(at, at == self.range.end);
            for kept in point.choices(self.sampling) {
                if count == self.limit {
                    return Ok(Some((count, SearchEnd::Limit(at))));
                } else if count >= end.load(SeqCst) {
                    return Ok(None);
                } else if count == drawn {
                    self.bar.set_position(at.0 as u64);
                    self.bar.set_message(format!("Checking state {}", count + 1));
                    let (image, state) =
                        (walk.image(&point, &kept)?, CrashState { point: at, kept });
                    if let Some(failure) = server.check(self.check, (&state, point.mark), image)? {
                        return Ok(Some((count, SearchEnd::Failed(state, failure))));
                    }
                    drawn = next.fetch_add(1, SeqCst);
                }
                count += 1;
            }
        }
        Ok(Some((count, SearchEnd::Complete)))
    }
}
