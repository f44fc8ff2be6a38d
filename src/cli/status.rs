//! `railyard status`.

use std::fmt::Display;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use super::terminal::{call, date, say, say_json, say_table, success_if, unexpected};
use super::volume::say_volumes;
use crate::array::{ArrayState, LibraryReport, LibraryState, PartState};
use crate::base::{Counters, Size, Slot};
use crate::cli::control::advice::advice;
use crate::cli::control::text::{counted, quoted, ranges, size, word};
use crate::cli::control::{ControlRequest, Reply};
use crate::engine::{ReceiveReport, Status};
use crate::volume::Snapshot;

/// Of the volumes, it shows so many that use the most.
const SHOWN_VOLUMES: usize = 20;

pub fn fetch(directory: &Path) -> anyhow::Result<Status> {
    let reply = call(directory, ControlRequest::Status)?;
    let Reply::Status(status) = reply else { return Err(unexpected(reply)) };
    Ok(*status)
}

pub fn run(directory: &Path, json: bool, check: bool) -> anyhow::Result<ExitCode> {
    let status = fetch(directory)?;
    let advice = advice(directory, &status);
    let well = status.serving && status.array.state == ArrayState::Healthy && advice.is_empty();
    if json {
        let mut json = status.to_json();
        json["advice"] = advice.into();
        say_json(&json)?;
    } else {
        say_status(directory, &status, &advice);
    }
    Ok(success_if(well || !check))
}

/// The array's size and shape, in one line.
pub fn summary(status: &Status) -> String {
    let array = &status.array;
    format!(
        "{} ({} bytes), {} layout, {} data + {} parity libraries of {}",
        size(status.size),
        status.size,
        status.layout,
        array.data_libraries,
        array.parity_libraries,
        counted(array.slots.into(), "slot")
    )
}

fn field(name: &str, value: impl Display) {
    say(format!("{name:>8}: {value}"));
}

fn say_status(directory: &Path, status: &Status, advice: &[String]) {
    say_health(directory, status, advice);
    say_shape(directory, status);
    if status.serving {
        say_clients(status);
    }
    say("");
    say_libraries(status);
    if !status.volumes.is_empty() {
        let mut largest = status.volumes.clone();
        largest.sort_by_key(|it| std::cmp::Reverse(it.used_bytes));
        let more = largest.drain(SHOWN_VOLUMES.min(largest.len())..).len();
        say("");
        say_volumes(&largest);
        if more > 0 {
            say(format!("  `railyard volume {} list` shows {more} more", quoted(directory)));
        }
    }
    if status.serving {
        say("");
        say_counters(&status.counters, status.buffered_bytes);
    }
    for section in &status.sections {
        say("");
        say(format!("{:>8}:", section.name));
        for (key, figure) in &section.figures {
            say(format!("  {:<22} {figure}", key.trim_end_matches("_bytes").replace('_', " ")));
        }
    }
}

fn say_health(directory: &Path, status: &Status, advice: &[String]) {
    let serving = if status.serving { "serving" } else { "stopped" };
    field("array", format!("{} ({serving})", directory.display()));
    field("state", word(status.array.state));
    advice.iter().for_each(|advice| field("action", advice));
    status.warnings.iter().for_each(|warning| field("warning", warning));
    if let Some(library) = status.array.adding_parity {
        let done = status.array.libraries.get(library.index()).and_then(|it| it.rebuilt);
        let done = done.map(|done| format!(", {:.0}% done", done * 100.0)).unwrap_or_default();
        let until =
            format!("Until then the array has a parity of {}", status.array.parity_libraries);
        field("parity", format!("library {library} is being added{done}. {until}"));
    }
    if let Some(left) = status.rebuild_seconds_left.map(Duration::from_secs) {
        field("rebuild", format!("about {} left", humantime::format_duration(left)));
    }
    field("scrub", scrub(status));
    if let Some(Snapshot { name, created, .. }) = &status.last_snapshot {
        field("snapshot", format!("{name}, of {}", date(*created)));
    }
    for it in &status.loaded_cartridges {
        let (drive, element, tag) = (it.drive.0, it.storage_element.0, &it.volume_tag);
        field("changer", format!("drive/{drive} has {tag}, from storage element {element}"));
    }
    for spare in status.spares.iter().filter(|it| it.is_ready()) {
        field("spare", format!("{} is ready", spare.path.display()));
    }
    for backup in &status.backups {
        let (target, snapshot, age) = (&backup.target, backup.path(), age(backup.age_seconds));
        field("backup", format!("{target} has {snapshot}, which is {age} old"));
    }
    status.receive.iter().for_each(|it| field("receive", receive(directory, it)));
    if let Some(done) = status.upgraded {
        field("upgrade", format!("{:.0}% done", done * 100.0));
    }
}

/// To its largest unit.
pub fn age(seconds: u64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (length, unit) = units.into_iter().find(|it| seconds >= it.0).unwrap_or((1, "second"));
    counted(seconds / length, unit)
}

fn receive(directory: &Path, receive: &ReceiveReport) -> String {
    let (snapshot, silence) = (&receive.snapshot, age(receive.silent_seconds));
    if receive.running {
        let arrived = size(receive.received_bytes);
        return format!("receiving {snapshot}: {arrived} so far, the last of it {silence} ago");
    }
    format!(
        "{snapshot} was interrupted {silence} ago. The next backup resumes it, or `railyard snapshot \
         {} receive --abort` frees its room",
        quoted(directory)
    )
}

fn scrub(status: &Status) -> String {
    match (status.scrubbed, status.last_scrub) {
        (Some(done), _) => format!("{:.0}% done", done * 100.0),
        (None, None) => "none on record".to_owned(),
        (None, Some(last)) => {
            let repaired = counted(last.blocks_repaired, "block");
            let lost = counted(last.lost_ranges, "range");
            let caveat = match last.parity_checked {
                true => "",
                false => ". Discs were missing, so parity was not all checked",
            };
            format!("{}: {repaired} repaired, {lost} lost{caveat}", date(last.ended))
        }
    }
}

fn say_shape(directory: &Path, status: &Status) {
    let lacks = |what| format!(": {what}. `railyard upgrade {}` converts it", quoted(directory));
    let lacks = status.format_lacks.as_ref().map(lacks).unwrap_or_default();
    field("format", format!("{}{lacks}", status.format));
    field("size", summary(status));
    let written = match &status.array.written_slots[..] {
        [] => "none is written".to_owned(),
        [[first, last]] if first == last => format!("written in slot {first}"),
        runs => format!("written in slots {}", ranges(runs.iter().copied())),
    };
    let (disc, unit) = (size(status.disc_size), Size(status.stripe_unit));
    field("discs", format!("{disc} each in {unit} units; {written}"));
    let timing = match status.timing_mode.as_str() {
        "off" => "timing off".to_owned(),
        mode => format!("timing {mode} ({:.1} s modelled)", status.modelled_seconds),
    };
    field("modes", format!("write {}, read {}, {timing}", status.write_mode, status.read_mode));
    if let Some(file) = &status.battery.file {
        field(
            "battery",
            if status.serving {
                file.clone()
            } else {
                format!("{file} is to be replayed, if the next start finds it sound")
            },
        );
    }
    if let Some(space) = status.space {
        let (used, free) = (size(space.used_bytes), size(space.free_bytes));
        let held = space.snapshot_bytes.filter(|bytes| *bytes > 0).map(size);
        let held =
            held.map(|held| format!(", of which snapshots alone hold {held}")).unwrap_or_default();
        let whose = if status.volumes.is_empty() { "drive" } else { "drive and the volumes" };
        field("space", format!("{used} used in the {whose}{held}, and room to write {free} more"));
    }
    for disk in &status.disks {
        let (used, free) = (size(disk.used_bytes), size(disk.free_bytes));
        field("disk", format!("{used} used and {free} free at {}", disk.mount_point));
    }
}

fn say_clients(status: &Status) {
    let mut peers = status.clients.clone();
    peers.sort();
    peers.dedup();
    let connections = counted(status.clients.len() as u64, "connection");
    let from = if peers.is_empty() { "" } else { ", from " };
    field("address", status.addresses.join(", "));
    field("clients", format!("{connections}{from}{}", peers.join(", ")));
}

fn say_counters(counters: &Counters, buffered_bytes: u64) {
    let written = size(counters.host_bytes_written.get());
    let read = size(counters.host_bytes_read.get());
    let buffered = size(buffered_bytes);
    field("host", format!("{written} written, {read} read, {buffered} in the buffer"));

    let written = size(counters.disc_bytes_written.get());
    let read = size(counters.disc_bytes_read.get());
    let mounts = counted(counters.mounts.get(), "mount");
    let seeks = counted(counters.seeks.get(), "seek");
    field("drives", format!("{written} written, {read} read, {mounts}, {seeks}"));

    let repaired = counted(counters.blocks_repaired.get(), "block");
    let rebuilt = counters.blocks_rebuilt.get();
    let reallocated = counters.sectors_reallocated.get();
    field("repairs", format!("{repaired} repaired, {rebuilt} rebuilt, {reallocated} reallocated"));
}

fn say_libraries(status: &Status) {
    let (libraries, slots) = (&status.array.libraries, status.array.slots);
    let drives = libraries.first().map_or(0, |library| library.drives.len());
    let mut heading = Vec::from(["LIBRARY", "ROLE", "STATE", "PICKER"].map(str::to_owned));
    heading.extend((0..drives).map(|drive| format!("DRIVE {drive}")));
    heading.extend(
        ["SLOTS", "ERRORS", "READ", "WRITE", "DAMAGED", "SLOW", "LATENCY", "PATH"]
            .map(str::to_owned),
    );
    say_table(&heading, libraries.iter().enumerate().map(|(number, it)| row(number, it, slots)));
}

fn row(number: usize, library: &LibraryReport, slots: u16) -> Vec<String> {
    let part = |state, disc: Option<Slot>, idle: &str| match (state, disc) {
        (PartState::Ok, None) => idle.to_owned(),
        (PartState::Ok, Some(slot)) => format!("disc {slot}"),
        (PartState::Failed, None) => "FAILED".to_owned(),
        (PartState::Failed, Some(slot)) => format!("FAILED (disc {slot})"),
    };
    let state = match (library.state, library.rebuilt) {
        (LibraryState::Failed, _) => "FAILED".to_owned(),
        (state, Some(done)) => format!("{} {:.0}%", word(state), done * 100.0),
        (state, None) => word(state),
    };
    let out =
        library.drives.iter().filter_map(|drive| drive.slot).chain(library.picker_holds).count();
    let role = if library.parity { "parity" } else { "data" };
    let picker = part(library.picker, library.picker_holds, "ok");
    let mut row = vec![number.to_string(), role.to_owned(), state, picker];
    row.extend(library.drives.iter().map(|drive| part(drive.state, drive.slot, "empty")));
    row.extend([
        format!("{}/{slots} shelved", usize::from(slots).saturating_sub(out)),
        library.errors.failed_commands.to_string(),
        library.calls.read_errors.to_string(),
        library.calls.write_errors.to_string(),
        library.errors.damaged_blocks.to_string(),
        library.calls.slow.to_string(),
        library.calls.mean_seconds().map_or("-".to_owned(), |it| format!("{:.1} ms", it * 1e3)),
        library.path.display().to_string(),
    ]);
    row
}
