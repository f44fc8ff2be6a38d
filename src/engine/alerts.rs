//! What the owner relies on, and has stopped or soon will. An *alert* is a problem in `status`
//! while it lasts, and an event when it begins.

use super::backup::LastBackup;
use super::config::LayoutKind;
use super::events::{Event, EventKind};
use super::gauges::StagingDisk;
use super::spares::SpareReport;
use super::streams::ReceiveReport;
use super::volume_report::VolumeReport;
use super::{Engine, controller_directory};
use crate::array::{ArrayReport, LibraryReport, LibraryState};
use crate::base::{Libraries, LibraryId, Size};
use crate::hardware::library::Part;
use crate::volume::controller::battery::DRAINED;
use crate::volume::{Figure, StatusSection};

/// A disk keeps erring once it has reached any of these. One accident to a file damages many blocks.
const MANY_ERRORS: u64 = 100;
const MANY_DAMAGED_BLOCKS: u64 = 1000;
const MANY_OCCASIONS: u64 = 3;
/// A receive that has had nothing for so many seconds needs the operator.
const STALL_SECONDS: u64 = 600;
/// With less free than this, staging may be unable to take a write.
const LEAST_STAGING_ROOM: u64 = 4 << 20;

#[derive(Clone, Debug)]
pub struct Alert {
    /// Tells it from others of its kind, while its message changes.
    pub subject: String,
    pub event: Event,
}

fn alert(kind: EventKind, subject: impl ToString, message: String) -> Alert {
    Alert { subject: subject.to_string(), event: Event::new(kind, message) }
}

pub fn gather(
    engine: &Engine,
    array: &ArrayReport,
    backups: &[LastBackup],
    spares: &[SpareReport],
    volumes: &[VolumeReport],
) -> Vec<Alert> {
    let config = engine.config();
    let libraries = (0..).map(LibraryId).zip(&array.libraries);
    let mut all = Vec::from_iter(libraries.filter_map(|(id, it)| erring_disk(engine, id, it)));

    let has_snapshots = engine.gauges.newest_snapshot.get().flatten().is_some();
    let room = engine.gauges.room.get().unwrap_or_default();
    let shortages =
        room.shortages(&engine.stack, &config, (has_snapshots, !volumes.is_empty())).into_iter();
    all.extend(shortages.map(|(subject, message)| alert(EventKind::RoomLow, subject, message)));
    for StagingDisk { directory, disk, is_bare } in
        engine.gauges.staging_disks.get().unwrap_or_default()
    {
        let (half, free) = (directory.display(), Size(disk.free_bytes).rounded());
        if is_bare {
            let message = format!(
                "staging in {half} was on a disk of its own, which is not mounted now. Run `railyard \
                 migrate`, stop the server and mount it, or accept that with `railyard clear`"
            );
            all.push(alert(EventKind::NeedsAttention, &half, message));
        }
        // On `direct`, a write that cannot be staged goes to the discs.
        if disk.free_bytes < LEAST_STAGING_ROOM
            && config.layout != LayoutKind::Direct
            && room.find(&disk).is_none()
        {
            let message =
                format!("staging's disk, under {half}, has only {free} free. Make room there");
            all.push(alert(EventKind::RoomLow, &half, message));
        }
    }
    all.extend(volumes.iter().filter(|it| it.is_near_quota()).map(|it| {
        let (name, used) = (&it.name, Size(it.used_bytes).rounded());
        let message = format!(
            "volume {name} uses {used}, and has little or nothing left of its quota. Trim it, delete one of its snapshots, \
             or raise that with `railyard volume DIR set {name} --quota SIZE`"
        );
        alert(EventKind::RoomLow, name, message)
    }));

    for (schedule, failure) in engine.schedule.failures().into_iter().enumerate() {
        all.extend(failure.map(|message| alert(EventKind::ScheduleFailed, schedule, message)));
    }

    let is_old =
        |it: &&LastBackup| config.max_backup_age.is_some_and(|most| it.age_seconds as f64 > most);
    all.extend(backups.iter().filter(is_old).map(|last| {
        let (target, snapshot) = (&last.target, last.path());
        let message = format!(
            "the backup to {target} is older than backup.max_age. Back up again, or release the \
             hold on snapshot {snapshot} if that target is retired"
        );
        alert(EventKind::BackupFailed, target, message)
    }));

    for SpareReport { path, problem, .. } in spares {
        let message = |why| format!("the spare {} cannot be used: {why}", path.display());
        all.extend(
            problem.iter().map(|why| alert(EventKind::SpareFailed, path.display(), message(why))),
        );
    }
    all
}

/// What needs attention too, and has no kind of event to itself.
pub fn others(
    engine: &Engine,
    sections: &[StatusSection],
    receive: Option<&ReceiveReport>,
) -> Vec<Alert> {
    let Engine { stack, front, directory, .. } = engine;
    let mut all = Vec::new();
    let mut add = |subject: &str, message: Option<String>| {
        all.extend(message.map(|it| alert(EventKind::NeedsAttention, subject, it)));
    };

    let stuck = stack.controllers().iter().find_map(|(_, it)| it.failure());
    add("buffer", stuck.map(|why| format!("buffered writes cannot be put on the discs: {why}")));

    let battery = stack.battery().report();
    let failure = if battery.drained { Some(DRAINED) } else { battery.failure.as_deref() };
    let message = |why| format!("the battery cannot be used, so each write is flushed: {why}");
    add("battery", failure.map(message));

    for (name, figure) in sections.iter().flat_map(|section| &section.figures) {
        if let Figure::Note(note) = figure {
            add(name, Some(note.clone()));
        }
    }
    add("staging", stack.staging.as_ref().and_then(|staging| staging.lifecycle().problem()));

    let hangs = engine.watchdog.is_hung(&controller_directory(directory));
    let is_read_only = engine.gauges.has_turned_read_only.get() == Some(true);
    let trouble = hangs.then_some("hangs").or(is_read_only.then_some("has turned read-only"));
    let message = |it| format!("the disk under {} {it}. Check that disk", directory.display());
    add("controller", trouble.map(message));

    for fault in front.faults.list() {
        let message = format!(
            "clients meet an injected fault, `{fault}`. `railyard-fault DIR clear` ends it"
        );
        // A fault's words change as it counts down.
        add("injected", Some(message));
    }
    front.failures().for_each(|failure| add(&failure, Some(failure.clone())));

    let config = engine.config();
    let unnamed =
        config.library_directories(directory).into_iter().enumerate().skip(config.paths.len());
    let mut unnamed = unnamed.filter(|_| !config.paths.is_empty());
    let away = unnamed.find(|(_, path)| !stack.libraries_in_service().contains(path));
    let message = |(library, _)| {
        format!(
            "array.paths is from before library {library} was added. Name every library with \
             `railyard set DIR array.paths=...`"
        )
    };
    add("paths", away.map(message));

    let stalled = receive.filter(|it| it.running && it.silent_seconds > STALL_SECONDS);
    let message = |ReceiveReport { snapshot, silent_seconds, .. }: &_| {
        format!(
            "the receive of snapshot {snapshot} has had nothing for {silent_seconds} s, and keeps \
             clients out. Check its sender, or end it"
        )
    };
    add("receive", stalled.map(message));
    all
}

/// These are no alerts. A backup sends an event each time that it fails, and an event about
/// `events.command` would run that again, which could hide its failure.
pub fn failed_commands(engine: &Engine) -> impl Iterator<Item = String> {
    let backups =
        engine.upkeep.with(|it| it.failed_backups.clone()).into_iter().map(|(_, why)| why);
    let advise = |why| format!("{why}. Run it again, or forget it with `railyard clear`");
    backups.map(advise).chain(engine.events.problem())
}

/// What may come to need attention.
pub fn warnings(engine: &Engine, spares: &[SpareReport]) -> Vec<String> {
    let frozen = "the array is on a read-only filesystem, so nothing is repaired or rebuilt";
    let mut all = Vec::from_iter((engine.frozen && engine.serving).then(|| frozen.to_owned()));
    all.extend(engine.events.warning());
    all.extend(engine.stack.battery().report().loss.as_deref().map(battery_loss));
    for path in spares.iter().filter(|it| it.shares_disk).map(|it| it.path.display()) {
        all.push(format!(
            "the spare {path} is on a library's disk, so the two would fail together"
        ));
    }
    let count = engine.stack.counters().snapshots_given_up.get();
    if count > 0 {
        all.push(format!(
            "automatic snapshots have been deleted to make room: {count} since the start"
        ));
    }
    all
}

pub fn battery_loss(why: &str) -> String {
    format!(
        "writes that were answered and not flushed may have been lost: {why}. `railyard clear` forgets this"
    )
}

fn erring_disk(engine: &Engine, library: LibraryId, report: &LibraryReport) -> Option<Alert> {
    let LibraryReport { calls, errors, path, state, .. } = report;
    let keeps_erring = calls.errors() >= MANY_ERRORS
        || errors.damaged_blocks >= MANY_DAMAGED_BLOCKS
        || engine.upkeep.record_of(library).occasions >= MANY_OCCASIONS;
    let message = (keeps_erring && *state != LibraryState::Failed).then(|| {
        format!(
            "library {library}, in {}, keeps erring: {} read errors, {} write errors and {} damaged \
             blocks. Move it to another disk, or if the cause is mended, `railyard clear DIR {library}`",
            path.display(),
            calls.read_errors,
            calls.write_errors,
            errors.damaged_blocks
        )
    })?;
    let event =
        Event { kind: EventKind::DiskErring, library: Some((library, path.clone())), message };
    Some(Alert { subject: library.to_string(), event })
}

impl Engine {
    /// Starts a library's record afresh. With none it does so for all, and also forgets the backups
    /// and hooks that have failed and what a battery has lost, and accepts what snapshots have lost so far
    /// and where staging lies.
    pub fn clear(&self, library: Option<LibraryId>) -> anyhow::Result<()> {
        library.iter().try_for_each(|it| self.stack.check_part(Part::Library(*it)))?;
        let all = self.stack.array.geometry().libraries();
        library.map_or(all, Libraries::only).iter().for_each(|it| self.upkeep.clear(it));
        if library.is_none() {
            self.events.clear();
            self.stack.battery().clear_loss()?;
            let losses = self.stack.known_losses().unwrap_or_default();
            let spares = self.config().spares;
            self.upkeep.with(|it| {
                it.keep_mount_points_of(&spares);
                it.failed_backups.clear();
                it.accepted_loss_bytes = losses.bytes_in_snapshots();
            });
        }
        self.stack.array.logbook().save();
        Ok(self.upkeep.save()?)
    }
}
