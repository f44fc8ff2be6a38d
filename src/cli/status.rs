//! `railyard status`.

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use serde::Serialize;

use super::terminal::{call, date, say, say_json, unexpected};
use crate::array::{ArrayState, LibraryReport, LibraryState, PartState};
use crate::base::{Size, Slot};
use crate::cli::control::advice::advice;
use crate::cli::control::text::{counted, quoted, ranges};
use crate::cli::control::{Reply, Request};
use crate::engine::Status;

pub fn fetch(directory: &Path) -> anyhow::Result<Status> {
    match call(directory, Request::Status)? {
        Reply::Status(status) => Ok(*status),
        other => Err(unexpected(other)),
    }
}

pub fn run(directory: &Path, json: bool, check: bool) -> anyhow::Result<ExitCode> {
    let status = fetch(directory)?;
    if json {
        say_json(&status.to_json())?;
    } else {
        render(directory, &status).into_iter().for_each(say);
    }
    let well = status.serving
        && status.array.state == ArrayState::Healthy
        && advice(directory, &status).is_empty();
    Ok(if check && !well { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// The array's size and shape, in one line.
pub fn summary(status: &Status) -> String {
    let array = &status.array;
    format!(
        "{} ({} bytes), {} layout, {} data + {} parity libraries of {}",
        Size(status.size).rounded(),
        status.size,
        status.layout,
        array.data_libraries,
        array.parity_libraries,
        counted(array.slots.into(), "slot")
    )
}

/// A state as the JSON spells it.
fn word(state: impl Serialize) -> String {
    serde_json::json!(state).as_str().unwrap_or_default().to_owned()
}

fn render(directory: &Path, status: &Status) -> Vec<String> {
    let array = &status.array;
    let counters = &status.counters;
    let size = |bytes: u64| Size(bytes).rounded();
    let field = |name: &str, value: String| format!("{name:>8}: {value}");
    let timing = match status.timing_mode.as_str() {
        "off" => "timing off".to_owned(),
        mode => format!("timing {mode} ({:.1} s modelled)", status.modelled_seconds),
    };
    let written = match array.written_slots[..] {
        [] => "none is written".to_owned(),
        [[first, last]] if first == last => format!("written in slot {first}"),
        _ => format!("written in slots {}", ranges(array.written_slots.iter().copied())),
    };
    let mut lines = vec![
        field(
            "array",
            format!(
                "{} ({})",
                directory.display(),
                if status.serving { "serving" } else { "stopped" }
            ),
        ),
        field("state", word(array.state)),
    ];
    lines.extend(advice(directory, status).into_iter().map(|advice| field("action", advice)));
    lines.extend(status.warnings.iter().map(|warning| field("warning", warning.clone())));
    let left = |seconds| humantime::format_duration(Duration::from_secs(seconds));
    lines.extend(
        status.rebuild_seconds_left.map(|it| field("rebuild", format!("about {} left", left(it)))),
    );
    lines.push(field("scrub", scrub(status)));
    lines
        .extend(status.upgraded.map(|done| field("upgrade", format!("{:.0}% done", done * 100.0))));
    let lacks = |what| format!(": {what}. `railyard upgrade {}` converts it", quoted(directory));
    let lacks = status.format_lacks.as_ref().map(lacks).unwrap_or_default();
    lines.extend([
        field("format", format!("{}{lacks}", status.format)),
        field("size", summary(status)),
        field(
            "discs",
            format!(
                "{} each in {} units; {written}",
                size(status.disc_size),
                Size(status.stripe_unit)
            ),
        ),
        field("modes", format!("write {}, read {}, {timing}", status.write_mode, status.read_mode)),
    ]);
    lines.extend(status.space.map(|space| {
        field(
            "space",
            format!(
                "{} used in the drive, and room to write {} more",
                size(space.used_bytes),
                size(space.free_bytes)
            ),
        )
    }));
    lines.extend(status.disks.iter().map(|disk| {
        let used = size(disk.used_bytes);
        let free = size(disk.free_bytes);
        field("disk", format!("{used} used and {free} free at {}", disk.mount_point))
    }));
    if status.serving {
        let mut peers = status.clients.clone();
        peers.sort();
        peers.dedup();
        let connections = counted(status.clients.len() as u64, "connection");
        let from = if peers.is_empty() { "" } else { ", from " };
        lines.push(field("address", status.addresses.join(", ")));
        lines.push(field("clients", format!("{connections}{from}{}", peers.join(", "))));
    }
    lines.push(String::new());
    lines.extend(table(status));
    if status.serving {
        lines.extend([
            String::new(),
            field(
                "host",
                format!(
                    "{} written, {} read, {} in the buffer",
                    size(counters.host_bytes_written.get()),
                    size(counters.host_bytes_read.get()),
                    size(status.buffered_bytes)
                ),
            ),
            field(
                "drives",
                format!(
                    "{} written, {} read, {}, {}",
                    size(counters.disc_bytes_written.get()),
                    size(counters.disc_bytes_read.get()),
                    counted(counters.mounts.get(), "mount"),
                    counted(counters.seeks.get(), "seek")
                ),
            ),
            field(
                "repairs",
                format!(
                    "{} repaired, {} rebuilt, {} reallocated",
                    counted(counters.blocks_repaired.get(), "block"),
                    counters.blocks_rebuilt.get(),
                    counters.sectors_reallocated.get()
                ),
            ),
        ]);
    }
    for section in &status.sections {
        lines.extend([String::new(), format!("{:>8}:", section.name)]);
        let name = |name: &str| name.trim_end_matches("_bytes").replace('_', " ");
        lines.extend(
            section.figures.iter().map(|(key, figure)| format!("  {:<22} {figure}", name(key))),
        );
    }
    lines
}

fn scrub(status: &Status) -> String {
    match (status.scrubbed, status.last_scrub) {
        (Some(done), _) => format!("{:.0}% done", done * 100.0),
        (None, None) => "none on record".to_owned(),
        (None, Some(last)) => format!(
            "{}: {} repaired, {} lost{}",
            date(last.ended),
            counted(last.blocks_repaired, "block"),
            counted(last.lost_ranges, "range"),
            if last.parity_checked {
                ""
            } else {
                ". Discs were missing, so parity was not all checked"
            }
        ),
    }
}

fn table(status: &Status) -> Vec<String> {
    let libraries = &status.array.libraries;
    let drives = (0..libraries.first().map_or(0, |library| library.drives.len()))
        .map(|drive| format!("DRIVE {drive}"));
    let heading =
        ["LIBRARY", "ROLE", "STATE", "PICKER"].map(str::to_owned).into_iter().chain(drives);
    let mut rows = vec![
        heading
            .chain(["SLOTS", "ERRORS", "DAMAGED", "PATH"].map(str::to_owned))
            .collect::<Vec<_>>(),
    ];
    rows.extend(
        libraries
            .iter()
            .enumerate()
            .map(|(number, library)| row(number, library, status.array.slots)),
    );

    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let line = |row: &Vec<String>| {
        let cells: String =
            row.iter().enumerate().map(|(at, cell)| format!("  {cell:<0$}", width(at))).collect();
        cells.trim_end().to_owned()
    };
    rows.iter().map(line).collect()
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
    let mut row = vec![
        number.to_string(),
        role.to_owned(),
        state,
        part(library.picker, library.picker_holds, "ok"),
    ];
    row.extend(library.drives.iter().map(|drive| part(drive.state, drive.slot, "empty")));
    row.extend([
        format!("{}/{slots} shelved", usize::from(slots).saturating_sub(out)),
        library.errors.failed_commands.to_string(),
        library.errors.damaged_blocks.to_string(),
        library.path.display().to_string(),
    ]);
    row
}
