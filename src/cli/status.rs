//! `railyard status`.

use std::path::Path;
use std::process::ExitCode;

use serde::Serialize;

use super::terminal::{call, counted, say, unexpected};
use crate::array::{ArrayState, LibraryReport, LibraryState, PartState};
use crate::control::{Reply, Request};
use crate::engine::Status;
use crate::model::address::Slot;
use crate::model::size::Size;

pub fn fetch(directory: &Path) -> anyhow::Result<Status> {
    match call(directory, Request::Status)? {
        Reply::Status(status) => Ok(*status),
        other => Err(unexpected(other)),
    }
}

pub fn run(directory: &Path, json: bool, check: bool) -> anyhow::Result<ExitCode> {
    let status = fetch(directory)?;
    if json {
        say(serde_json::to_string_pretty(&status.to_json())?);
    } else {
        say(render(directory, &status).join("\n"));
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

pub fn slots(slots: &[Slot]) -> String {
    ranges(slots.chunk_by(|a, b| a.0 + 1 == b.0).map(|run| [run[0], run[run.len() - 1]]))
}

fn ranges(ranges: impl Iterator<Item = [Slot; 2]>) -> String {
    let show = |[first, last]: [Slot; 2]| {
        if first == last { first.to_string() } else { format!("{first}-{last}") }
    };
    let mut shown: Vec<_> = ranges.map(show).take(13).collect();
    if let Some(last) = shown.get_mut(12) {
        "...".clone_into(last);
    }
    if shown.is_empty() { "none".to_owned() } else { shown.join(", ") }
}

/// A state as the JSON spells it.
fn word(state: impl Serialize) -> String {
    serde_json::json!(state).as_str().unwrap_or_default().to_owned()
}

fn render(directory: &Path, status: &Status) -> Vec<String> {
    let (array, counters) = (&status.array, &status.counters);
    let size = |bytes: u64| Size(bytes).rounded();
    let field = |name: &str, value: String| format!("{name:>8}: {value}");
    let timing = match status.timing_mode.as_str() {
        "off" => "timing off".to_owned(),
        mode => format!("timing {mode} ({:.1} s modelled)", status.modelled_seconds),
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
    lines.extend(status.scrubbed.map(|done| field("scrub", format!("{:.0}% done", done * 100.0))));
    lines
        .extend(status.upgraded.map(|done| field("upgrade", format!("{:.0}% done", done * 100.0))));
    let lacks = |what| format!(": {what}. `railyard upgrade {}` converts it", directory.display());
    let lacks = status.format_lacks.as_ref().map(lacks).unwrap_or_default();
    lines.extend([
        field("format", format!("{}{lacks}", status.format)),
        field("size", summary(status)),
        field(
            "discs",
            format!(
                "{} each in {} units; slots written: {}",
                size(status.disc_size),
                Size(status.stripe_unit),
                ranges(array.written_slots.iter().copied())
            ),
        ),
        field("modes", format!("write {}, read {}, {timing}", status.write_mode, status.read_mode)),
        String::new(),
    ]);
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

fn table(status: &Status) -> Vec<String> {
    let libraries = &status.array.libraries;
    let drives = (0..libraries.first().map_or(0, |library| library.drives.len()))
        .map(|drive| format!("DRIVE {drive}"));
    let heading =
        ["LIBRARY", "ROLE", "STATE", "PICKER"].map(str::to_owned).into_iter().chain(drives);
    let mut rows = vec![heading.chain(["SLOTS".to_owned(), "PATH".to_owned()]).collect::<Vec<_>>()];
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
        library.path.display().to_string(),
    ]);
    row
}

/// Everything that needs the operator, each with what to do.
fn advice(directory: &Path, status: &Status) -> Vec<String> {
    let (array, name) = (&status.array, directory.display());
    let mut advice = Vec::new();
    for (number, library) in array.libraries.iter().enumerate() {
        if let Some(reason) = &library.reason {
            advice.push(format!("library {number} is out of service: {reason}"));
            // An offline array has too few libraries to rebuild from.
            if array.state != ArrayState::Offline {
                advice.push(format!(
                    "bring it back, or rebuild it with `railyard replace {name} {number}`"
                ));
            }
        }
        if library.picker == PartState::Failed {
            advice.push(format!(
                "picker {number} has failed: `railyard-fault {name} repair picker {number}`"
            ));
        }
        for (drive, _) in
            library.drives.iter().enumerate().filter(|(_, drive)| drive.state == PartState::Failed)
        {
            advice.push(format!("drive {number}.{drive} has failed: `railyard-fault {name} repair drive {number}.{drive}`"));
        }
        if let Some(first) = library.failed_discs.first() {
            advice.push(format!(
                "library {number} has failed discs ({}): `railyard-fault {name} repair disc {number}.{first}`",
                slots(&library.failed_discs)
            ));
        }
    }
    if array.state == ArrayState::Offline && array.offline_sets.is_empty() {
        advice.push("bring the libraries back, and the drive returns by itself".to_owned());
    }
    if !array.offline_sets.is_empty() {
        advice.push(format!(
            "these disc sets are offline until more of their discs return: {}",
            slots(&array.offline_sets)
        ));
    }
    advice.extend(array.rebuild_paused.iter().map(|why| format!("the rebuild is paused: {why}")));
    advice.extend(array.problems.iter().cloned());
    if !status.lost.is_empty() {
        advice.push(format!(
            "data is lost in {}: `railyard scrub {name}` shows where",
            counted(status.lost.len() as u64, "range")
        ));
    }
    advice
}
