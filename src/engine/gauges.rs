//! The figures of `status` that take a look at the disks. The last readings are kept, so that the
//! page and the metrics wait for none.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Engine;
use super::disks::{HostDisk, has_turned_read_only, probe};
use super::losses::Losses;
use super::room::Room;
use super::stack::Stack;
use crate::base::{Progress, Result, VolumeId, bytes_in};
use crate::volume::Snapshot;

/// Unasked readings take at most one part in so many of the time.
const REST_FACTOR: u32 = 100;
/// But a disk that was slow once must not leave the room or the losses unread for longer.
const MAX_REST: Duration = Duration::from_secs(30);
/// A command has the snapshots weighed again only if that was as quick as this.
const QUICK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub enum GaugeReader {
    Command,
    Background,
}

/// The last reading, when it began, and how long it took.
#[derive(Default)]
pub struct Gauge<T>(Mutex<Option<(T, Instant, Duration)>>);

impl<T: Clone> Gauge<T> {
    pub fn get(&self) -> Option<T> {
        self.0.lock().as_ref().map(|it| it.0.clone())
    }

    /// `rest` says how long a reading stands, given how long it took.
    fn refresh(
        &self,
        rest: impl Fn(Duration) -> Duration,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<()> {
        if self.0.lock().as_ref().is_none_or(|(_, began, cost)| began.elapsed() >= rest(*cost)) {
            let (began, value) = (Instant::now(), read()?);
            let mut last = self.0.lock();
            if last.as_ref().is_none_or(|it| it.1 <= began) {
                *last = Some((value, began, began.elapsed()));
            }
        }
        Ok(())
    }
}

/// The disk under a half of staging.
#[derive(Clone)]
pub struct StagingDisk {
    pub directory: PathBuf,
    pub disk: HostDisk,
    /// Whether the directory was on another before, which has since been unmounted.
    pub is_bare: bool,
}

impl StagingDisk {
    fn measure(engine: &Engine) -> Vec<Self> {
        let measure = |directory: PathBuf| {
            let disk = probe(&engine.watchdog, &directory, HostDisk::of).ok()??;
            let is_mounted =
                engine.upkeep.with(|it| it.is_still_mounted(&directory, &disk.mount_point));
            Some(Self { directory, disk, is_bare: !is_mounted })
        };
        let halves = engine.config().staging_directories(&engine.directory);
        halves.into_iter().filter_map(measure).collect()
    }
}

#[derive(Default)]
pub struct Gauges {
    pub room: Gauge<Room>,
    pub newest_snapshot: Gauge<Option<Snapshot>>,
    pub snapshot_bytes: Gauge<Option<u64>>,
    /// The blocks that deleting each volume would free.
    pub freed_by_volume: Gauge<Option<BTreeMap<VolumeId, u64>>>,
    pub losses: Gauge<Losses>,
    pub staging_disks: Gauge<Vec<StagingDisk>>,
    /// Of the array's directory.
    pub has_turned_read_only: Gauge<bool>,
    weighing: Mutex<()>,
}

impl Gauges {
    /// It fails if blocks are lost, and what they held cannot be told.
    pub fn refresh(&self, engine: &Engine, reader: GaugeReader) -> Result<()> {
        let Engine { stack, watchdog, .. } = engine;
        let rest = |cost| match reader {
            GaugeReader::Command => Duration::ZERO,
            GaugeReader::Background => MAX_REST.min(cost * REST_FACTOR),
        };
        self.room.refresh(rest, || Ok(Room::measure(stack, watchdog)))?;
        self.staging_disks.refresh(rest, || Ok(StagingDisk::measure(engine)))?;
        // Not for a command, which must answer even if that disk hangs.
        if reader == GaugeReader::Background {
            let look = || Ok(has_turned_read_only(stack.store(), &engine.directory));
            self.has_turned_read_only.refresh(rest, look)?;
        }
        // A map that cannot be read is told of elsewhere.
        let _ = self.refresh_snapshots(stack, reader, Progress::new(&|_| !engine.is_stopping()));
        let has_any_loss = stack.array.logbook().has_any_loss();
        let outcome = has_any_loss.then(|| self.losses.refresh(rest, || stack.known_losses()));
        if !matches!(outcome, Some(Ok(()))) {
            *self.losses.0.lock() = None;
        }
        outcome.unwrap_or(Ok(()))
    }

    fn refresh_snapshots(
        &self,
        stack: &Stack,
        reader: GaugeReader,
        progress: Progress<'_>,
    ) -> Result<()> {
        let Some(snapshots) = stack.drive.layout.snapshots() else { return Ok(()) };
        self.newest_snapshot.refresh(|_| Duration::ZERO, || Ok(snapshots.list()?.pop()))?;
        let Some(_alone) = self.weighing.try_lock_for(QUICK) else { return Ok(()) };
        let rest = |cost| match reader {
            GaugeReader::Command if cost < QUICK => Duration::ZERO,
            _ => cost * REST_FACTOR,
        };
        // It reads their maps, for which no modelled robot should have to move.
        let (volumes, is_timed) = (stack.volumes.as_deref(), stack.clock().is_on());
        let has_others = || stack.known_volumes().iter().any(|it| it.snapshots > 0);
        self.snapshot_bytes.refresh(rest, || match (volumes, &snapshots.list()?[..]) {
            (_, []) if !has_others() => Ok(Some(0)),
            _ if is_timed => Ok(None),
            (Some(volumes), _) => Ok(Some(bytes_in(volumes.freed_by_all_snapshots(progress)?))),
            (None, all) => {
                Ok(Some(bytes_in(snapshots.freed_by(&all[0].name, &all[all.len() - 1].name)?)))
            }
        })?;
        let freed =
            || volumes.filter(|_| !is_timed).map(|it| it.freed_by_each(progress)).transpose();
        self.freed_by_volume.refresh(rest, freed)
    }
}
