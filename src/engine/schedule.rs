//! Snapshots that take and prune themselves, and scrubs that run themselves.
//!
//! A schedule runs on from the last time that is on record, so restarts do not put it off. The first
//! snapshot is due at once. After that it counts elapsed time, so correcting the clock changes nothing.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::warn;

use super::config::{LayoutKind, SnapshotConfig};
use super::hook::{self, Hook};
use super::retention::{Taker, now};
use super::{Engine, room};
use crate::volume::{Attachment, Snapshot};

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// A snapshot that has failed is tried again after so many seconds, unless the next is due sooner.
const RETRY_SECONDS: f64 = 600.0;

const SCRUB_RETRY_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Schedule {
    /// Held from the command before a snapshot to the one after it.
    taking: Mutex<()>,
    failure: Mutex<Option<String>>,
    scrub_failure: Mutex<Option<String>>,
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
        if !engine.serving || engine.stack.is_read_only() {
            return CHECK_INTERVAL;
        }
        engine.streams.expire_receive();
        let config = engine.config();
        let Some(mut every) = config.snapshot_interval() else {
            *engine.schedule.failure.lock() = None;
            return CHECK_INTERVAL;
        };
        if engine.schedule.failure.lock().is_some() {
            every = every.min(RETRY_SECONDS);
        }
        let age = age.get_or_insert_with(|| Age::since(last_taken(engine).unwrap_or(0)));
        // A snapshot would end a receive that waits to be resumed, and the drive is unchanged meanwhile.
        let is_receiving = || engine.clients.is_replacing() || engine.streams.report().is_some();
        if age.seconds() >= every && !is_receiving() {
            *age = Age::zero();
            let taken = match config.layout {
                // Each uses up some of the discs for good, and the drive comes first.
                LayoutKind::Worm if room::is_low_on_discs(&engine.stack) => {
                    Err(anyhow::anyhow!("the discs are nearly used up"))
                }
                _ => engine.take_snapshot(Taker::Schedule).map(drop),
            };
            // Also after a failure, since too many snapshots may be its cause.
            let failure = engine.snapshots.prune(&config.snapshot).and(taken).err();
            let failure =
                failure.map(|error| format!("the schedule of snapshots is not kept: {error:#}"));
            failure.iter().for_each(|failure| warn!("{failure}"));
            *engine.schedule.failure.lock() = failure;
        }
        CHECK_INTERVAL
    }
}

fn last_taken(engine: &Engine) -> Option<u64> {
    let all = engine.stack.snapshots().ok()?.list().ok()?;
    let is_own =
        |it: &&Snapshot| Taker::of(it) == Some(Taker::Schedule) && !it.annotation.is_received;
    Some(all.iter().rfind(is_own)?.created)
}

impl Schedule {
    /// Why the last scheduled snapshot or its pruning has failed, and why the last scrub has.
    pub fn failures(&self) -> [Option<String>; 2] {
        [&self.failure, &self.scrub_failure].map(|it| it.lock().clone())
    }
}

impl Engine {
    /// Takes an automatic snapshot, which is not pruned until the result is dropped.
    pub(super) fn take_snapshot(&self, taker: Taker) -> anyhow::Result<Attachment> {
        let _one_at_a_time = self.schedule.taking.lock();
        let (config, all, created) = (self.config(), self.stack.snapshots()?.list()?, now());
        let name = taker.name_at(created).or_numbered(|name| all.iter().any(|it| it.name == *name));
        let in_use = self.snapshots.attach([&name], "a new snapshot")?;
        let (directory, timeout) = (&*self.directory, Duration::from_secs_f64(config.hook_timeout));
        let SnapshotConfig { before, after, .. } = &config.snapshot;
        let hooks =
            [("snapshot.before", before), ("snapshot.after", after)].map(|(key, command)| {
                command.as_deref().map(|command| Hook { key, command, directory, timeout })
            });
        let create = || self.snapshots.create(Snapshot::new(name.clone(), created));
        hook::between(hooks, &[("RAILYARD_SNAPSHOT", &name.to_string())], create).map(|()| in_use)
    }
}

/// Any scrub that ends counts, whoever asked for it, and any that was interrupted goes on.
pub(super) fn run_scrubs() -> impl FnMut(&Engine) -> Duration + Send {
    let mut seen = None;
    let mut age = Age::zero();
    move |engine| {
        if !engine.serving {
            return CHECK_INTERVAL;
        }
        let logbook = engine.stack.array.logbook();
        let is_due = engine.config().scrub_every.is_some_and(|every| {
            let last =
                logbook.read(|it| it.last_scrub.map(|scrub| scrub.ended).or(it.scheduled_since));
            let last =
                last.unwrap_or_else(|| logbook.change(|it| *it.scheduled_since.insert(now())));
            if seen.replace(last) != Some(last) {
                age = Age::since(last);
            }
            age.seconds() >= every
        });
        // A rebuild reads everything too, and is more urgent.
        let is_wanted = (is_due || engine.upkeep.with(|it| it.scrub.is_some()))
            && !engine.rebuild_timer.is_running();
        let failure = is_wanted.then(|| engine.scrub_unasked().err()).flatten();
        let failure = failure.map(|error| format!("the scrub cannot go on: {error}"));
        let last = std::mem::replace(&mut *engine.schedule.scrub_failure.lock(), failure.clone());
        failure.iter().filter(|_| last.is_none()).for_each(|failure| warn!("{failure}"));
        failure.map_or(CHECK_INTERVAL, |_| SCRUB_RETRY_TIME)
    }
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
