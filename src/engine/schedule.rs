//! Snapshots that take and prune themselves, and scrubs that run themselves.
//!
//! A schedule runs on from the last time that is on record, so restarts do not put it off. The first
//! snapshot is due at once. After that it counts elapsed time, so correcting the clock changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::warn;

use super::config::{LayoutKind, SnapshotConfig};
use super::hook::{self, Hook};
use super::retention::{Taker, now};
use super::volume_stack::VolumeStack;
use super::{Engine, room};
use crate::base::VolumeId;
use crate::volume::shingled::VolumeInfo;
use crate::volume::{self, Attachment, Snapshot};

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// A snapshot that has failed is tried again after so many seconds, unless the next is due sooner.
const RETRY_SECONDS: f64 = 600.0;

const SCRUB_RETRY_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct ScheduledJobs {
    /// Held from the command before a snapshot to the one after it.
    taking: Mutex<()>,
    failures: Mutex<BTreeMap<VolumeId, String>>,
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

/// The array's schedule goes by the drive's id, and a volume's own by that volume's.
pub(super) fn run_snapshot_schedules() -> impl FnMut(&Engine) -> Duration + Send {
    let mut ages = BTreeMap::new();
    move |engine| {
        if !engine.serving || engine.stack.is_read_only() {
            return CHECK_INTERVAL;
        }
        let (stack, failures) = (&engine.stack, &engine.schedule.failures);
        let mut receives = engine.streams.reports();
        for (id, _) in receives.extract_if(.., |_, it| it.has_expired()) {
            let _ = stack.volume(id).map(|it| engine.volumes.snapshots(it).abandon_receive());
        }
        let mut schedules = BTreeMap::from_iter(
            engine
                .config()
                .snapshot_interval()
                .map(|it| (VolumeId::DRIVE, (it, vec![VolumeId::DRIVE]))),
        );
        for VolumeInfo { id, spec, .. } in stack.known_volumes() {
            match (spec.schedule, schedules.get_mut(&VolumeId::DRIVE)) {
                (volume::Schedule::Array, Some((_, members))) => members.push(id),
                (volume::Schedule::EverySeconds(every), _) => {
                    schedules.insert(id, (every as f64, vec![id]));
                }
                _ => {}
            }
        }
        ages.retain(|id, _| schedules.contains_key(id));
        failures.lock().retain(|id, _| schedules.contains_key(id));
        for (id, (every, mut members)) in schedules {
            let every =
                if failures.lock().contains_key(&id) { every.min(RETRY_SECONDS) } else { every };
            let age =
                ages.entry(id).or_insert_with(|| Age::since(last_taken(engine, id).unwrap_or(0)));
            if age.seconds() < every || engine.is_stopping() {
                continue;
            }
            // A snapshot would end a receive that waits to be resumed, and the volume is unchanged meanwhile.
            members.retain(|id| !engine.clients.is_replacing(*id) && !receives.contains_key(id));
            if !members.is_empty() {
                *age = Age::zero();
                keep_schedule(engine, id, &members);
            }
        }
        CHECK_INTERVAL
    }
}

fn keep_schedule(engine: &Engine, schedule: VolumeId, members: &[VolumeId]) {
    let config = engine.config();
    let volumes = Vec::from_iter(members.iter().filter_map(|id| engine.stack.volume(*id).ok()));
    let taken = match config.layout {
        // Each uses up some of the discs for good, and the drive comes first.
        LayoutKind::Worm if room::is_low_on_discs(&engine.stack) => {
            Err(anyhow::anyhow!("the discs are nearly used up"))
        }
        _ => engine.take_snapshot(Taker::Schedule, &volumes).map(drop),
    };
    // Also after a failure, since too many snapshots may be its cause.
    let Err(error) = engine.prune(&volumes).and(taken) else {
        return drop(engine.schedule.failures.lock().remove(&schedule));
    };
    let own = volumes.first().filter(|_| schedule != VolumeId::DRIVE);
    let whose = own.map(|it| format!(" of {}", it.title())).unwrap_or_default();
    let failure = format!("the schedule of snapshots{whose} is not kept: {error:#}");
    warn!("{failure}");
    engine.schedule.failures.lock().insert(schedule, failure);
}

fn last_taken(engine: &Engine, volume: VolumeId) -> Option<u64> {
    let all = engine.stack.volume(volume).ok()?.snapshots().ok()?.list().ok()?;
    let is_own =
        |it: &&Snapshot| Taker::of(it) == Some(Taker::Schedule) && !it.annotation.is_received;
    Some(all.iter().rfind(is_own)?.created)
}

impl ScheduledJobs {
    /// Why a scheduled snapshot or its pruning has last failed, and why the last scrub has.
    pub fn failures(&self) -> [Option<String>; 2] {
        [self.failures.lock().values().next().cloned(), self.scrub_failure.lock().clone()]
    }
}

impl Engine {
    /// Gives some volumes an automatic snapshot, which is not pruned until the result is dropped.
    pub(super) fn take_snapshot(
        &self,
        taker: Taker,
        volumes: &[VolumeStack],
    ) -> anyhow::Result<Vec<Attachment>> {
        let _one_at_a_time = self.schedule.taking.lock();
        let (config, created, mut taken) = (self.config(), now(), BTreeSet::new());
        for volume in volumes {
            taken.extend(volume.snapshots()?.list()?.into_iter().map(|it| it.name));
        }
        let name = taker.name_at(created).or_numbered(|name| taken.contains(name));
        let attach =
            |it: &VolumeStack| self.volumes.snapshots(it.clone()).attach([&name], "a new snapshot");
        let in_use = volumes.iter().map(attach).collect::<anyhow::Result<_>>()?;
        let (directory, timeout) = (&*self.directory, Duration::from_secs_f64(config.hook_timeout));
        let SnapshotConfig { before, after, .. } = &config.snapshot;
        let hooks =
            [("snapshot.before", before), ("snapshot.after", after)].map(|(key, command)| {
                command.as_deref().map(|command| Hook { key, command, directory, timeout })
            });
        let shown = match volumes {
            [only] => only.path(&name).to_string(),
            _ => name.to_string(),
        };
        // One that has been deleted meanwhile costs the others nothing.
        let remaining = || volumes.iter().filter(|it| self.stack.has(it));
        let create = || loop {
            let all = remaining().map(|it| (it.clone(), Snapshot::new(name.clone(), created)));
            let all = Vec::from_iter(all);
            match (all.len(), self.volumes.take_snapshots(all)) {
                (tried, Err(_)) if remaining().count() < tried => {}
                (_, outcome) => return outcome,
            }
        };
        hook::between(hooks, &[("RAILYARD_SNAPSHOT", &shown)], create).map(|()| in_use)
    }

    /// Prunes each, even if one fails.
    pub(super) fn prune(&self, volumes: &[VolumeStack]) -> anyhow::Result<()> {
        let config = self.config().snapshot;
        let prune = |it: &VolumeStack| self.volumes.snapshots(it.clone()).prune(&config);
        volumes.iter().map(prune).fold(Ok(()), anyhow::Result::and)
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
        let failure = is_wanted.then(|| engine.scrub_in_background().err()).flatten();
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
