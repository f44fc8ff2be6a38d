//! What `status` reports.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::advice::{complete, quoted};
use super::alerts::{self, Alert};
use super::backup::LastBackup;
use super::changer::LoadedCartridge;
use super::disks::HostDisk;
use super::events::EventKind;
use super::gauges::GaugeReader;
use super::jobs::Job;
use super::losses::{ByteRange, Losses, SnapshotLoss, VolumeLoss};
use super::spares::SpareReport;
use super::streams::ReceiveReport;
use super::volume_report::VolumeReport;
use super::{Engine, controller_directory};
use crate::array::{ArrayReport, ArrayState, ScrubRecord};
use crate::base::{Counters, LibraryId, Slot, bytes_in};
use crate::engine::config::LayoutKind;
use crate::store::Format;
use crate::volume::controller::battery::BatteryReport;
use crate::volume::{Figure, Snapshot, Space, StatusSection, Volume};

const FORMAT_1_LACKS: &str = "its CRC-32C checksums cannot tell apart the versions of a block that \
holds its own CRC, as ext4's superblock does, and a disc file from a copy of the array may pass for its own";

const FORMAT_2_LACKS: &str = "its snapshots have no ids and no holds, so a stream knows its base only by \
name, and a backup cannot be resumed";

/// A server of that format does not say which it has.
fn first_format() -> u32 {
    Format::V1.number()
}

/// The names here are those of `status --json`, so they never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    #[serde(flatten)]
    pub array: ArrayReport,
    pub serving: bool,
    /// The oldest on-disk format that the array still has anything in.
    #[serde(default = "first_format")]
    pub format: u32,
    /// How far the upgrade that is running has come, from 0 to 1.
    pub upgraded: Option<f64>,
    /// What the array lacks until it is upgraded.
    pub format_lacks: Option<String>,
    pub size: u64,
    pub layout: String,
    pub stripe_unit: u64,
    pub disc_size: u64,
    pub write_mode: String,
    pub read_mode: String,
    pub timing_mode: String,
    pub modelled_seconds: f64,
    pub buffer_bytes: u64,
    /// Answered, but not yet on the discs.
    pub buffered_bytes: u64,
    #[serde(default)]
    pub battery: BatteryReport,
    /// How far the scrub that is running has come, from 0 to 1.
    pub scrubbed: Option<f64>,
    pub last_scrub: Option<ScrubRecord>,
    /// The receive that is running, or waits to be resumed.
    pub receive: Option<ReceiveReport>,
    #[serde(default)]
    pub backups: Vec<LastBackup>,
    /// A guess from the pace of the rebuild so far.
    pub rebuild_seconds_left: Option<u64>,
    /// What the server listens on, as URIs.
    #[serde(default)]
    pub addresses: Vec<String>,
    /// The peer of each connection.
    #[serde(default)]
    pub clients: Vec<String>,
    /// How full the drive is.
    pub space: Option<Space>,
    #[serde(default)]
    pub volumes: Vec<VolumeReport>,
    /// What the host has had the changer load.
    #[serde(default)]
    pub loaded_cartridges: Vec<LoadedCartridge>,
    #[serde(default)]
    pub disks: Vec<HostDisk>,
    /// Why this controller is finished, once another has taken its libraries over.
    pub deposed: Option<String>,
    /// The injected faults that clients meet, each as its command.
    #[serde(default)]
    pub front_faults: Vec<String>,
    /// What may come to need the operator.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// What a scrub, a rebuild or a read has found beyond repair.
    pub lost: Vec<ByteRange>,
    #[serde(default)]
    pub lost_in_volumes: Vec<VolumeLoss>,
    /// The same for snapshots, unless the owner has accepted it.
    #[serde(default)]
    pub lost_in_snapshots: Vec<SnapshotLoss>,
    /// How many there are in all.
    #[serde(default)]
    pub lost_ranges: usize,
    #[serde(default)]
    pub room_is_low: bool,
    pub last_snapshot: Option<Snapshot>,
    #[serde(default)]
    pub spares: Vec<SpareReport>,
    /// The libraries whose disks keep erring.
    #[serde(default)]
    pub erring_libraries: Vec<LibraryId>,
    /// They are among the problems too.
    #[serde(skip)]
    pub(super) alerts: Vec<Alert>,
    pub counters: Counters,
    /// Each becomes an object of its own in the JSON.
    pub sections: Vec<StatusSection>,
}

impl Status {
    pub fn to_json(&self) -> Value {
        let Value::Object(mut status) = json!(self) else { return Value::Null };
        status.remove("sections");
        for StatusSection { name, figures } in &self.sections {
            let figures = figures.iter().map(|(name, figure)| match figure {
                Figure::Bytes(number) | Figure::Count(number) => (name.clone(), json!(number)),
                Figure::Ratio(ratio) => (name.clone(), json!(ratio)),
                Figure::Note(note) => (name.clone(), json!(note)),
            });
            status.insert(name.clone(), Value::Object(figures.collect()));
        }
        status.into()
    }
}

/// How far the rebuilds that are going on have come, from 0 to 1.
fn share_rebuilt(array: &ArrayReport) -> Option<f64> {
    let shares = array.libraries.iter().filter_map(|library| library.rebuilt);
    shares.reduce(f64::min).filter(|_| array.rebuild_paused.is_none())
}

/// When the rebuild that is running was first seen, and how far it had come.
#[derive(Default)]
pub struct RebuildTimer(Mutex<Option<(Instant, f64)>>);

impl RebuildTimer {
    /// Call it regularly, to notice when a rebuild begins and ends.
    pub fn note(&self, array: &ArrayReport) {
        let mut began = self.0.lock();
        let since =
            |done| began.filter(|(_, then)| *then <= done).unwrap_or((Instant::now(), done));
        *began = share_rebuilt(array).map(since);
    }

    pub fn is_running(&self) -> bool {
        self.0.lock().is_some()
    }

    fn seconds_left(&self, array: &ArrayReport) -> Option<u64> {
        let ((began, then), done) = ((*self.0.lock())?, share_rebuilt(array)?);
        (done > then).then(|| (began.elapsed().as_secs_f64() * (1.0 - done) / (done - then)) as u64)
    }
}

impl Engine {
    /// What is known now. It waits for no disc and no robot.
    pub fn status(&self) -> Status {
        let stack = &self.stack;
        let config = self.config();
        let mut array = stack.array.report();
        for (library, report) in (0..).map(LibraryId).zip(&mut array.libraries) {
            report.calls = self.upkeep.record_of(library).calls;
        }
        let (spares, backups) = (self.spares.describe(&mut array), self.last_backups());
        let (sections, receive) = (stack.drive.layout.report(), self.streams.report());
        let volumes = self.volumes.reports(self.gauges.freed_by_volume.get().flatten().as_ref());
        let mut alerts = alerts::others(self, &sections, receive.as_ref());
        alerts.extend(alerts::gather(self, &array, &backups, &spares, &volumes));
        array.problems.extend(alerts.iter().map(|it| it.event.message.clone()));
        array.problems.extend(alerts::failed_commands(self));
        let format = stack.format();
        let format_lacks = match format {
            Format::V1 => Some(FORMAT_1_LACKS),
            Format::V2 if config.layout != LayoutKind::Direct => Some(FORMAT_2_LACKS),
            _ => None,
        };
        let mut warnings = alerts::warnings(self, &spares);
        for (sentence, overdue) in self.hangs.slow_disks() {
            if overdue {
                array.state = ArrayState::Offline;
                array.problems.push(sentence);
            } else {
                warnings.push(sentence);
            }
        }
        let deposed = self.locks.remote().deposed();
        if let Some(why) = &deposed {
            (array.state, array.problems) = (ArrayState::Offline, vec![why.clone()]);
        }
        let problems = array.problems.iter_mut().chain(&mut array.rebuild_paused);
        for sentence in problems.chain(&mut warnings) {
            *sentence = complete(sentence, &self.directory, &config);
        }
        let (lost_ranges, Losses { lost, lost_in_volumes, lost_in_snapshots }) = self.losses();
        let room = self.gauges.room.get().unwrap_or_default();
        let snapshot_bytes = self.gauges.snapshot_bytes.get().flatten();
        let of_kind = |kind| alerts.iter().map(|it| &it.event).filter(move |it| it.kind == kind);
        Status {
            room_is_low: of_kind(EventKind::RoomLow).count() > 0,
            erring_libraries: of_kind(EventKind::DiskErring)
                .flat_map(|it| &it.library)
                .map(|it| it.0)
                .collect(),
            last_snapshot: self.gauges.newest_snapshot.get().flatten(),
            alerts,
            spares,
            deposed,
            front_faults: self.front.faults.list().iter().map(ToString::to_string).collect(),
            last_scrub: stack.array.logbook().read(|it| it.last_scrub),
            rebuild_seconds_left: self.rebuild_timer.seconds_left(&array),
            addresses: self.addresses.lock().clone(),
            clients: self.clients.peers(),
            disks: room.disks.iter().map(|it| it.disk.clone()).collect(),
            space: room.space(stack, &config).map(|space| Space { snapshot_bytes, ..space }),
            warnings,
            array,
            serving: self.serving,
            format: format.number(),
            upgraded: self.jobs.share_done(Job::Upgrade),
            format_lacks: format_lacks.map(str::to_owned),
            receive,
            backups,
            size: stack.drive.controller.size(),
            layout: config.shown("array.layout"),
            stripe_unit: config.stripe_unit.0,
            disc_size: config.disc_size.0,
            write_mode: config.shown("controller.write_mode"),
            read_mode: config.shown("controller.read_mode"),
            timing_mode: config.shown("timing.mode"),
            modelled_seconds: stack.clock().modelled_seconds(),
            battery: stack.battery().report(),
            buffer_bytes: config.buffer.0,
            buffered_bytes: bytes_in(
                stack.controllers().iter().map(|(_, it)| it.buffered_blocks()).sum(),
            ),
            scrubbed: self.jobs.share_done(Job::Scrub),
            lost,
            lost_in_volumes,
            lost_in_snapshots,
            volumes,
            loaded_cartridges: self.changer.loaded(),
            lost_ranges,
            counters: Counters::clone(stack.counters()),
            sections,
        }
    }

    /// The status after that, or else what is known, since a server must answer while a disk hangs.
    pub fn fresh_status(self: &Arc<Self>) -> Status {
        let engine = self.clone();
        match self.serving {
            true => self
                .hangs
                .unless_slow(move || engine.full_status())
                .unwrap_or_else(|| self.status()),
            false => self.full_status(),
        }
    }

    fn full_status(&self) -> Status {
        self.stack.refreshed_report();
        self.upkeep.collect();
        let measured = self.gauges.refresh(self, GaugeReader::Command);
        self.spares.inspect(self);
        let mut status = self.status();
        for (library, report) in (0..).map(LibraryId).zip(&status.array.libraries) {
            let former =
                report.reason.as_ref().and_then(|_| self.replacer.former_directory(library));
            status.array.problems.extend(former.as_deref().map(quoted).map(|former| {
                let array = quoted(&self.directory);
                format!(
                    "{former} still has library {library} as it was before. If its present disk is \
                     gone for good, `railyard replace {array} {library} --path {former}`"
                )
            }));
        }
        status.array.problems.extend(measured.err().map(|error| {
            let why = complete(&error.to_string(), &self.directory, &self.config());
            format!("blocks are lost, and what they held cannot be told for now: {why}")
        }));
        let mut paths = self.config().data_directories(&self.directory);
        paths.push(controller_directory(&self.directory));
        status.disks = HostDisk::under(&self.watchdog, paths);
        // The libraries' own disks have been judged by what those can come to need.
        let room = self.gauges.room.get().unwrap_or_default();
        let is_unjudged = |disk: &&HostDisk| {
            room.find(disk).is_none_or(|it| !(it.is_large_enough || status.room_is_low))
        };
        let warnings =
            Vec::from_iter(status.disks.iter().filter(is_unjudged).filter_map(HostDisk::warning));
        status.warnings.extend(warnings);
        status
    }

    /// How many ranges are lost, and which. Until that has been looked up, the discs' count stands in.
    fn losses(&self) -> (usize, Losses) {
        let logbook = self.stack.array.logbook();
        let known =
            if logbook.has_any_loss() { self.gauges.losses.get() } else { Some(Losses::default()) };
        let Some(mut losses) = known else { return (logbook.lost().len(), Losses::default()) };
        let bytes = losses.bytes_in_snapshots();
        // Damage that comes after a damaged snapshot was deleted is news.
        let accepted = self.upkeep.with(|it| {
            it.accepted_loss_bytes = it.accepted_loss_bytes.min(bytes);
            it.accepted_loss_bytes
        });
        if accepted == bytes {
            losses.lost_in_snapshots.clear();
        }
        (losses.ranges(), losses)
    }

    /// For each library, the slots whose discs have missed writes, as inclusive ranges.
    pub fn stale_slots(&self) -> Vec<Vec<[Slot; 2]>> {
        self.stack.array.stale_slots()
    }
}
