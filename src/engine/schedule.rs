//! Snapshots that take and prune themselves, and scrubs that run themselves.
//!
//! A schedule runs on from the last time that is on record, so restarts do not put it off. After
//! that it counts elapsed time, so correcting the clock changes nothing.

use std::time::{Duration, Instant, SystemTime};

use tracing::warn;

use super::Engine;
use crate::base::Progress;
use crate::volume::{Snapshot, SnapshotName};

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

pub(super) fn take_snapshots() -> impl FnMut(&Engine) -> Duration + Send {
    let mut age = None;
    move |engine| {
        let every = engine.config().snapshot_interval();
        let Some(every) = every.filter(|_| engine.serving && !engine.stack.is_read_only()) else {
            return CHECK_INTERVAL;
        };
        let age = age.get_or_insert_with(|| last_taken(engine).map_or_else(Age::zero, Age::since));
        if age.seconds() >= every && !engine.clients.is_replacing() {
            *age = Age::zero();
            if let Err(error) = take(engine) {
                warn!("the schedule of snapshots was not kept: {error}");
            }
        }
        CHECK_INTERVAL
    }
}

fn last_taken(engine: &Engine) -> Option<u64> {
    let all = engine.stack.snapshots().ok()?.list().ok()?;
    Some(all.iter().rfind(|snapshot| snapshot.name.to_string().starts_with(PREFIX))?.created)
}

fn scheduled_at(created: u64) -> Option<Snapshot> {
    // The last second that RFC 3339 can show.
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(created.min(253_402_300_799));
    let name = format!("{PREFIX}{}", humantime::format_rfc3339_seconds(time)).try_into().ok()?;
    Some(Snapshot { name, created })
}

/// The schedule's own are named for the very second that they record.
fn is_scheduled(snapshot: &Snapshot) -> bool {
    scheduled_at(snapshot.created).as_ref() == Some(snapshot)
}

/// A snapshot of this moment. One that has the name which the schedule would give it now is dated a
/// second later, so that it is never pruned.
pub fn by_hand(name: SnapshotName) -> Snapshot {
    let snapshot = Snapshot { name, created: now() };
    Snapshot { created: snapshot.created + u64::from(is_scheduled(&snapshot)), ..snapshot }
}

fn take(engine: &Engine) -> anyhow::Result<()> {
    let taken = scheduled_at(now()).map_or(Ok(()), |snapshot| engine.snapshots.create(snapshot));
    // Also after a failure, since too many snapshots may be its cause.
    prune(engine).and(taken)
}

/// Deletes the scheduled snapshots before the newest `snapshot.keep`, unless they are being read.
fn prune(engine: &Engine) -> anyhow::Result<()> {
    let snapshots = engine.stack.snapshots()?;
    let keep = engine.config().snapshot.keep.filter(|_| !snapshots.are_permanent());
    let Some(keep) = keep else { return Ok(()) };
    let all = snapshots.list()?;
    let old = all.iter().rev().filter(|it| is_scheduled(it)).skip(keep.into());
    old.filter(|it| !engine.clients.is_in_use(&it.name.to_string()))
        .try_for_each(|it| engine.snapshots.delete(&it.name))
}

/// Any scrub that ends counts, whoever asked for it.
pub(super) fn run_scrubs() -> impl FnMut(&Engine) -> Duration + Send {
    let mut seen = None;
    let mut age = Age::zero();
    move |engine| {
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
        if age.seconds() >= every && !engine.rebuild_timer.is_running() {
            if let Err(error) = engine.scrub(Progress::UNWATCHED) {
                warn!("the scheduled scrub did not finish: {error}");
            }
            age = Age::zero();
        }
        CHECK_INTERVAL
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_schedules_own_snapshots_count_as_scheduled() {
        let own = scheduled_at(now()).unwrap();
        assert!(is_scheduled(&own));
        assert!(!is_scheduled(&by_hand(own.name)));
        assert!(!is_scheduled(&by_hand("auto-mine".to_owned().try_into().unwrap())));
    }

    #[test]
    fn a_record_from_the_future_puts_nothing_off() {
        assert!(Age::since(now() + 1000).seconds() > 1e9);
        assert!((1000.0..2000.0).contains(&Age::since(now() - 1000).seconds()));
    }
}
