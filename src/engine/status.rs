//! What `status` reports.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use parking_lot::Mutex;

use super::backup::LastBackup;
use super::disks::{self, HostDisk, LOW_SHARE};
use super::jobs::Job;
use super::streams::ReceiveReport;
use super::{Engine, controller_directory};
use crate::array::{ArrayReport, ArrayState, ScrubRecord};
use crate::base::{ArrayBlock, Counters, Result, Size, Slot, VolumeBlock, bytes_in};
use crate::engine::config::LayoutKind;
use crate::store::Format;
use crate::volume::{Figure, Section, Space, Volume};

const FORMAT_1_LACKS: &str = "its CRC-32C checksums cannot tell apart the versions of a block that \
holds its own CRC, as ext4's superblock does, and a disc file from a copy of the array may pass for its own";

const FORMAT_2_LACKS: &str = "its snapshots have no ids and no holds, so a stream knows its base only by \
name, and a backup cannot be resumed";
/// A receive that has had nothing for so many seconds needs the operator.
const STALL_SECONDS: u64 = 600;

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
    pub counters: Counters,
    /// Each becomes an object of its own in the JSON.
    pub sections: Vec<Section>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByteRange {
    pub offset: u64,
    pub length: u64,
}

impl ByteRange {
    pub(super) fn of(blocks: &Range<VolumeBlock>) -> Self {
        Self { offset: blocks.start.offset(), length: bytes_in(blocks.end - blocks.start) }
    }
}

impl Status {
    pub fn to_json(&self) -> Value {
        let Value::Object(mut status) = json!(self) else { return Value::Null };
        status.remove("sections");
        for Section { name, figures } in &self.sections {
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
        let stuck = stack.controller.failure();
        array.problems.extend(
            stuck.map(|error| format!("buffered writes cannot be put on the discs: {error}")),
        );
        let sections = stack.layout.report();
        for (_, figure) in sections.iter().flat_map(|section| &section.figures) {
            if let Figure::Note(note) = figure {
                array.problems.push(note.clone());
            }
        }
        array
            .problems
            .extend(stack.staging.as_ref().and_then(|staging| staging.lifecycle().problem()));
        if self.watchdog.is_hung(&controller_directory(&self.directory)) {
            let directory = self.directory.display();
            array.problems.push(format!("the disk under {directory} hangs. Check that disk"));
        }
        let front_faults: Vec<_> =
            self.front.faults.list().iter().map(ToString::to_string).collect();
        let injected = front_faults.iter().map(|fault| {
            format!("clients meet an injected fault, `{fault}`. `railyard-fault DIR clear` ends it")
        });
        array.problems.extend(injected.chain(self.front.failures()));
        array.problems.extend(self.schedule.failure());
        let receive = self.streams.report();
        array.problems.extend(receive.iter().filter(|it| it.running && it.silent_seconds > STALL_SECONDS).map(|it| {
            format!(
                "the receive of snapshot {} has had nothing for {} s, and keeps clients out. Check its sender, or end it",
                it.snapshot, it.silent_seconds
            )
        }));
        let format = stack.format();
        let format_lacks = match format {
            Format::V1 => Some(FORMAT_1_LACKS),
            Format::V2 if config.layout != LayoutKind::Direct => Some(FORMAT_2_LACKS),
            _ => None,
        };
        let frozen = "the array is on a read-only filesystem, so nothing is repaired or rebuilt";
        let mut warnings = Vec::from_iter((self.frozen && self.serving).then(|| frozen.to_owned()));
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
        Status {
            deposed,
            front_faults,
            last_scrub: stack.array.logbook().read(|it| it.last_scrub),
            rebuild_seconds_left: self.rebuild_timer.seconds_left(&array),
            addresses: self.addresses.lock().clone(),
            clients: self.clients.peers(),
            disks: Vec::new(),
            space: None,
            warnings,
            array,
            serving: self.serving,
            format: format.number(),
            upgraded: self.jobs.share_done(Job::Upgrade),
            format_lacks: format_lacks.map(str::to_owned),
            receive,
            backups: self.last_backups(),
            size: stack.controller.size(),
            layout: config.shown("array.layout"),
            stripe_unit: config.stripe_unit.0,
            disc_size: config.disc_size.0,
            write_mode: config.shown("controller.write_mode"),
            read_mode: config.shown("controller.read_mode"),
            timing_mode: config.shown("timing.mode"),
            modelled_seconds: stack.clock().modelled_seconds(),
            buffer_bytes: config.buffer.0,
            buffered_bytes: bytes_in(stack.controller.buffered_blocks()),
            scrubbed: self.jobs.share_done(Job::Scrub),
            lost: Vec::new(),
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
        let array = &self.stack.array;
        self.stack.refreshed_report();
        if !self.stack.is_started() && self.config().layout != LayoutKind::Direct {
            // Has it read its log, for the figures. Nothing reaches the disks.
            let _ = self.stack.layout.snapshots().map(|snapshots| snapshots.list());
        }
        let lost = self.volume_ranges(&array.logbook().lost());
        let mut status = self.status();
        match lost {
            Ok(lost) => status.lost = lost,
            Err(error) => status.array.problems.push(format!(
                "blocks are lost, and what they held cannot be told for now: {error}"
            )),
        }
        let mut paths = self.config().data_directories(&self.directory);
        paths.push(controller_directory(&self.directory));
        status.disks = HostDisk::under(&self.watchdog, paths);
        status.space = self.space();
        let is_scarce = |space: &Space| {
            space.free_bytes < status.size / LOW_SHARE
                && space.used_bytes + space.free_bytes != status.size
        };
        status.warnings.extend(status.space.filter(is_scarce).map(|space| {
            format!("the discs have room for only {} more", Size(space.free_bytes).rounded())
        }));
        status.warnings.extend(status.disks.iter().filter_map(HostDisk::warning));
        status
    }

    /// The direct layout keeps no count, so its files' sizes stand in for one.
    fn space(&self) -> Option<Space> {
        if self.config().layout != LayoutKind::Direct {
            return self.stack.layout.space();
        }
        let array = &self.stack.array;
        let size = self.stack.controller.size();
        let data_libraries = array.geometry().data().len();
        let measure = |path: PathBuf| {
            self.watchdog.run(&path.clone(), move || disks::disc_bytes(&path)).ok()?
        };
        let measured: Vec<_> = array
            .membership()
            .directories()
            .into_iter()
            .take(data_libraries)
            .filter_map(measure)
            .collect();
        let mean = measured.iter().sum::<u64>().checked_div(measured.len() as u64)?;
        let used_bytes = (mean * data_libraries as u64).min(size);
        Some(Space { used_bytes, free_bytes: size - used_bytes })
    }

    /// For each library, the slots whose discs have missed writes, as inclusive ranges.
    pub fn stale_slots(&self) -> Vec<Vec<[Slot; 2]>> {
        self.stack.array.stale_slots()
    }

    /// How many ranges of the array are on record as lost. It waits for no disc.
    pub fn lost_ranges(&self) -> usize {
        self.stack.array.logbook().lost().len()
    }

    pub(super) fn volume_ranges(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<ByteRange>> {
        let logbook = self.stack.array.logbook();
        if blocks.is_empty() && !logbook.read(|it| it.lost_in_map) {
            return Ok(Vec::new());
        }
        let owners = self.stack.layout.owners(blocks)?;
        Ok(owners.iter().map(ByteRange::of).collect())
    }
}
