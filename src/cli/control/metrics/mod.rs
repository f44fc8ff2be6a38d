//! `/metrics`. Requests are recorded as they end. The rest is read from the status at each scrape,
//! and so costs nothing between scrapes. `docs/monitoring.md` lists the names.

mod registry;

use metrics::{Label, counter, describe_counter, describe_gauge, gauge};

use super::text::word;
use crate::array::{ArrayState, LibraryReport, LibraryState, PartState};
use crate::base::Counters;
use crate::engine::{Engine, Status, VolumeReport};
use crate::volume::{Figure, StatusSection};
use registry::Registry;

pub struct Metrics {
    requests: Registry,
}

impl Metrics {
    /// Starts recording. Metrics that were registered earlier stay switched off.
    pub fn install() -> anyhow::Result<Self> {
        let requests = Registry::default();
        metrics::set_global_recorder(requests.clone())
            .map_err(|_| anyhow::anyhow!("metrics are already being recorded"))?;
        Ok(Self { requests })
    }

    pub fn scrape(&self, engine: &Engine) -> String {
        // A new registry, so that a figure that has gone does not linger.
        let status = engine.status();
        let now = Registry::default();
        metrics::with_local_recorder(&now, || {
            record_array(&status);
            record_upkeep(&status);
            record_backups(&status);
            record_counters(&status.counters);
            status.array.libraries.iter().enumerate().for_each(record_library);
            status.volumes.iter().for_each(record_volume);
            status.sections.iter().for_each(record_section);
        });
        format!("{now}{}", self.requests)
    }
}

fn set(name: &str, labels: &[(&'static str, &str)], value: impl Into<f64>, help: &str) {
    let name = format!("railyard_{name}");
    let labels = labels.iter().map(|(key, value)| Label::new(*key, (*value).to_owned()));
    describe_gauge!(name.clone(), help.to_owned());
    gauge!(name, labels.collect::<Vec<_>>()).set(value.into());
}

fn record_array(status: &Status) {
    let array = &status.array;
    let labels = [("version", env!("CARGO_PKG_VERSION")), ("layout", status.layout.as_str())];
    set("info", &labels, 1, "The server's version and the array's layout.");
    for state in
        [ArrayState::Healthy, ArrayState::Degraded, ArrayState::Rebuilding, ArrayState::Offline]
    {
        let labels = [("state", &*word(state))];
        set("array_state", &labels, array.state == state, "1 for the array's state.");
    }
    for (name, value, help) in [
        ("size_bytes", status.size as f64, "The size of the drive."),
        ("parity_libraries", array.parity_libraries.into(), "How many libraries may be lost."),
        ("offline_sets", array.offline_sets.len() as f64, "Disc sets that parity cannot cover."),
        ("problems", array.problems.len() as f64, "Troubles that no library's state shows."),
        ("front_faults", status.front_faults.len() as f64, "Injected faults that clients meet."),
        ("lost_ranges", status.lost_ranges as f64, "What the drive and its snapshots have lost."),
        ("rebuild_paused", array.rebuild_paused.is_some().into(), "1 if a rebuild cannot go on."),
        ("buffer_size_bytes", status.buffer_bytes as f64, "The size of the controller's buffer."),
        ("buffer_used_bytes", status.buffered_bytes as f64, "Writes not yet on the discs."),
        ("modelled_seconds", status.modelled_seconds, "Time waited for the modelled hardware."),
    ] {
        set(name, &[], value, help);
    }
    if let Some(done) = status.scrubbed {
        set("scrub_progress_ratio", &[], done, "How far the running scrub has come.");
    }
}

fn record_upkeep(status: &Status) {
    let (space, spares) = (status.space, status.spares.iter());
    let ready = spares.filter(|it| it.is_ready()).count();
    for (name, value, help) in [
        ("used_bytes", space.map(|it| it.used_bytes), "What the drive and its snapshots hold."),
        ("free_bytes", space.map(|it| it.free_bytes), "What can still be written."),
        ("snapshot_bytes", space.and_then(|it| it.snapshot_bytes), "What snapshots alone hold."),
        ("room_low", Some(status.room_is_low.into()), "1 if the discs or a disk are nearly full."),
        ("spares", Some(ready as u64), "Spares that are ready."),
        (
            "scrub_timestamp_seconds",
            status.last_scrub.map(|it| it.ended),
            "When the last scrub ended.",
        ),
        (
            "snapshot_timestamp_seconds",
            status.last_snapshot.as_ref().map(|it| it.created),
            "When the newest snapshot was taken.",
        ),
    ] {
        value.into_iter().for_each(|value| set(name, &[], value as f64, help));
    }
}

fn record_backups(status: &Status) {
    let running = status.receive.as_ref().filter(|it| it.running);
    let is_waiting = status.receive.is_some() && running.is_none();
    set("receiving", &[], running.is_some(), "1 while a snapshot is being received.");
    set("receive_interrupted", &[], is_waiting, "1 while a receive waits to be resumed.");
    if let Some(receive) = running {
        set(
            "receive_bytes",
            &[],
            receive.received_bytes as f64,
            "What the running receive has read.",
        );
        set(
            "receive_silent_seconds",
            &[],
            receive.silent_seconds as f64,
            "Since it last read any.",
        );
    }
    // Disks that take turns at one path share a label, and the newest counts.
    for backup in status.backups.iter().rev() {
        let volume = backup.volume.as_ref().map(|it| ("volume", it.as_str()));
        let target = Vec::from_iter([("target", &*backup.target)].into_iter().chain(volume));
        set(
            "backup_timestamp_seconds",
            &target,
            backup.created as f64,
            "When the target's newest snapshot was taken.",
        );
        set("backup_age_seconds", &target, backup.age_seconds as f64, "How long ago that was.");
    }
}

fn record_volume(volume: &VolumeReport) {
    for (name, value, help) in [
        ("size_bytes", Some(volume.size), "The size of the volume."),
        ("used_bytes", Some(volume.used_bytes), "What it and its snapshots store."),
        ("freed_bytes", volume.freed_bytes, "What deleting it would free."),
        ("quota_bytes", volume.quota_bytes, "The most that it may store."),
        ("reservation_bytes", Some(volume.reservation_bytes), "The room that is kept for it."),
        ("clients", Some(volume.clients.len() as u64), "The clients that have it open."),
    ] {
        let (name, labels) = (format!("volume_{name}"), [("volume", volume.name.as_str())]);
        value.into_iter().for_each(|value| set(&name, &labels, value as f64, help));
    }
}

fn record_counters(counters: &Counters) {
    for (name, count, help) in [
        ("host_written_bytes", &counters.host_bytes_written, "Bytes that clients wrote."),
        ("host_read_bytes", &counters.host_bytes_read, "Bytes that clients read."),
        ("disc_written_bytes", &counters.disc_bytes_written, "Bytes written to all discs."),
        ("disc_read_bytes", &counters.disc_bytes_read, "Bytes read from all discs."),
        (
            "journal_written_bytes",
            &counters.journal_bytes_written,
            "The journals' part of all writes.",
        ),
        ("mounts", &counters.mounts, "Discs put into drives."),
        ("seeks", &counters.seeks, "Seeks of the modelled drives."),
        ("blocks_repaired", &counters.blocks_repaired, "Damaged blocks that were rewritten."),
        ("blocks_rebuilt", &counters.blocks_rebuilt, "Blocks that a rebuild or catch-up wrote."),
        ("blocks_reconstructed", &counters.blocks_reconstructed, "Blocks read through parity."),
        ("sectors_reallocated", &counters.sectors_reallocated, "Blocks moved to alternates."),
        ("blocks_overlapped", &counters.blocks_overlapped, "Blocks that shingled writes ruined."),
        ("rewrites_refused", &counters.rewrites_refused, "Second writes to write-once discs."),
    ] {
        let name = format!("railyard_{name}_total");
        describe_counter!(name.clone(), help);
        counter!(name).absolute(count.get());
    }
}

fn record_library((number, library): (usize, &LibraryReport)) {
    let number = number.to_string();
    let own = ("library", number.as_str());
    for state in [LibraryState::Online, LibraryState::Failed, LibraryState::Rebuilding] {
        let labels = [own, ("state", &*word(state))];
        set("library_state", &labels, library.state == state, "1 for the library's state.");
    }
    set("picker_failed", &[own], library.picker == PartState::Failed, "1 for a failed picker.");
    set("failed_discs", &[own], library.failed_discs.len() as f64, "Discs that have failed.");
    set("stale_discs", &[own], library.stale_discs as f64, "Discs that have missed writes.");
    let calls = &library.calls;
    if let Some(mean) = calls.mean_seconds() {
        set("library_latency_seconds", &[own], mean, "The mean time of a call to its disk.");
    }
    for (name, count, help) in [
        ("calls", calls.count, "Calls to the library's disk."),
        ("slow_calls", calls.slow, "Those that took a second or more."),
        ("read_errors", calls.read_errors, "Reads that failed."),
        ("write_errors", calls.write_errors, "Writes and syncs that failed."),
        ("damaged_blocks", library.errors.damaged_blocks, "Blocks that were wrong or unreadable."),
    ] {
        let name = format!("railyard_library_{name}_total");
        describe_counter!(name.clone(), help);
        counter!(name, "library" => number.clone()).absolute(count);
    }
    if let Some(done) = library.rebuilt {
        set("rebuild_progress_ratio", &[own], done, "How far the running rebuild has come.");
    }
    for (number, drive) in library.drives.iter().enumerate() {
        let number = number.to_string();
        let labels = [own, ("drive", number.as_str())];
        set("drive_failed", &labels, drive.state == PartState::Failed, "1 for a failed drive.");
        set("drive_loaded", &labels, drive.slot.is_some(), "1 for a drive that holds a disc.");
    }
}

fn record_section(StatusSection { name: section, figures }: &StatusSection) {
    for (key, figure) in figures {
        let (unit, value) = match figure {
            Figure::Bytes(bytes) => ("_bytes", *bytes as f64),
            Figure::Count(count) => ("", *count as f64),
            Figure::Ratio(ratio) => ("_ratio", *ratio),
            Figure::Note(_) => ("_note", 1.0),
        };
        let name = format!("{section}_{}{unit}", key.strip_suffix(unit).unwrap_or(key));
        set(&name, &[], value, &format!("{section}.{key} of `railyard status --json`."));
    }
}
