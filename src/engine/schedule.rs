//! Snapshots that take themselves, and scrubs that run themselves.
//!
//! A schedule runs on from the last time that is on record, so restarts do not put it off. After
//! that it counts elapsed time, so correcting the clock changes nothing.

use std::time::{Duration, Instant, SystemTime};

use tracing::warn;

use super::Engine;
use super::task::Task;

const PREFIX: &str = "auto-";
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Seconds since 1970.
pub(super) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// How long ago the work was last done.
struct Age {
    was: Duration,
    at: Instant,
}

impl Age {
    fn zero() -> Self {
        Self { was: Duration::ZERO, at: Instant::now() }
    }

    /// A time in the future comes from a clock that was wrong, so the work may be long overdue.
    fn since(last: u64) -> Self {
        Self {
            was: now().checked_sub(last).map_or(Duration::MAX, Duration::from_secs),
            ..Self::zero()
        }
    }

    fn seconds(&self) -> f64 {
        self.was.saturating_add(self.at.elapsed()).as_secs_f64()
    }
}

pub(super) fn take_snapshots() -> Task {
    let mut age = None;
    Box::new(move |engine| {
        let every = engine.config().worm.snapshot_every;
        let Some(every) = every.filter(|_| engine.serving && !engine.stack.is_read_only()) else {
            return CHECK_INTERVAL;
        };
        let age = age.get_or_insert_with(|| last_taken(engine).map_or_else(Age::zero, Age::since));
        if age.seconds() >= every {
            *age = Age::zero();
            if let Err(error) = take(engine) {
                warn!("the scheduled snapshot was not made: {error}");
            }
        }
        CHECK_INTERVAL
    })
}

fn last_taken(engine: &Engine) -> Option<u64> {
    let all = engine.snapshots().ok()?.list().ok()?;
    Some(all.iter().rfind(|snapshot| snapshot.name.to_string().starts_with(PREFIX))?.created)
}

fn take(engine: &Engine) -> anyhow::Result<()> {
    let time = humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH));
    engine.create_snapshot(format!("{PREFIX}{time}").try_into()?)
}

/// Any scrub that ends counts, whoever asked for it.
pub(super) fn run_scrubs() -> Task {
    let mut seen = None;
    let mut age = Age::zero();
    Box::new(move |engine| {
        let Some(every) = engine.config().scrub_every.filter(|_| engine.serving) else {
            return CHECK_INTERVAL;
        };
        let logbook = engine.stack.array.logbook();
        let last = logbook.read(|it| it.last_scrub.map(|scrub| scrub.ended).or(it.scheduled_since));
        let last = last.unwrap_or_else(|| logbook.change(|it| *it.scheduled_since.insert(now())));
        if seen.replace(last) != Some(last) {
            age = Age::since(last);
        }
        // A rebuild reads everything too, and is more urgent.
        if age.seconds() >= every && !engine.is_rebuilding() {
            if let Err(error) = engine.scrub(&mut |_| true) {
                warn!("the scheduled scrub did not finish: {error}");
            }
            age = Age::zero();
        }
        CHECK_INTERVAL
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_from_the_future_puts_nothing_off() {
        assert!(Age::since(now() + 1000).seconds() > 1e9);
        assert!((1000.0..2000.0).contains(&Age::since(now() - 1000).seconds()));
    }
}
