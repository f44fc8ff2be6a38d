//! What `status` tells the operator to do: one action for each fault, and the mildest that mends
//! it.

use std::path::Path;

use super::text::{counted, named_slots, quoted};
use crate::array::{ArrayState, LibraryReport, PartState};
use crate::engine::Status;
use crate::hardware::library::Sense;

pub fn advice(directory: &Path, status: &Status) -> Vec<String> {
    if let Some(deposed) = &status.deposed {
        return vec![deposed.clone()];
    }
    let mut advice = remedies(directory, status);
    let array = &status.array;
    let name = quoted(directory);
    let waits_for_disk =
        array.libraries.iter().all(|it| it.reason.is_none()) && array.offline_sets.is_empty();
    if (array.state == ArrayState::Offline && !waits_for_disk) || array.rebuild_paused.is_some() {
        advice.push(format!(
            "if nothing brings the discs back, `railyard salvage {name}` lists what is beyond repair"
        ));
    }
    if !status.lost.is_empty() {
        advice.push(format!(
            "data is lost in {}: `railyard scrub {name}` shows where",
            counted(status.lost.len() as u64, "range")
        ));
    }
    if let Some(first) = status.lost_in_volumes.first() {
        advice.push(format!(
            "data is lost in {}, of which {} is the first: `railyard scrub {name}` shows where",
            counted(status.lost_in_volumes.len() as u64, "volume"),
            first.volume
        ));
    }
    if let Some(first) = status.lost_in_snapshots.first() {
        advice.push(format!(
            "data is lost in {}, of which {} is the first: `railyard scrub {name}` shows where. If \
             you keep what is damaged, `railyard clear {name}` accepts it",
            counted(status.lost_in_snapshots.len() as u64, "snapshot"),
            first.snapshot
        ));
    }
    advice
}

/// What may bring libraries and discs back.
pub fn remedies(directory: &Path, status: &Status) -> Vec<String> {
    let array = &status.array;
    let name = quoted(directory);
    let libraries = || array.libraries.iter().enumerate();
    let mut advice: Vec<_> = libraries().flat_map(|(at, it)| repairs(&name, at, it)).collect();
    for (number, library) in libraries() {
        let Some(reason) = library.reason.as_ref().filter(|_| !library.is_stopped_by_fault())
        else {
            continue;
        };
        // An offline array has too few libraries to rebuild from.
        let spare =
            status.spares.iter().find(|it| it.library.is_some_and(|it| it.index() == number));
        let otherwise = match array.state {
            ArrayState::Offline => String::new(),
            _ if spare.is_some_and(|it| it.problem.is_none()) => {
                ", or wait until it has been rebuilt on its spare".to_owned()
            }
            _ if !status.lost.is_empty()
                || !status.lost_in_volumes.is_empty()
                || spare.is_some() =>
            {
                format!(
                    ", since it may hold data that is lost without it. `railyard replace {name} {number}` would give that up"
                )
            }
            _ => format!(", or else rebuild it with `railyard replace {name} {number}`"),
        };
        advice.push(format!(
            "library {number} is out of service: {reason}. Bring it back{otherwise}"
        ));
    }
    let any_out = array.libraries.iter().any(|library| library.reason.is_some());
    if array.state == ArrayState::Offline && array.offline_sets.is_empty() && any_out {
        advice.push("bring the libraries back, and the drive returns by itself".to_owned());
    }
    if !array.offline_sets.is_empty() {
        advice.push(format!(
            "the disc sets in {} are offline until more of their discs return",
            named_slots(&array.offline_sets)
        ));
    }
    advice.extend(array.rebuild_paused.iter().map(|why| format!("the rebuild is paused: {why}")));
    let failed_discs = libraries().flat_map(|(number, library)| {
        let clause = move |slot| format!("disc {number}.{slot}: {}", Sense::DiscFailed);
        library.failed_discs.iter().map(clause)
    });
    let advised: Vec<_> = failed_discs.collect();
    // A set's problem has a clause for each of its discs.
    let is_news =
        |problem: &&String| problem.split("; ").any(|it| !advised.iter().any(|known| known == it));
    advice.extend(array.problems.iter().filter(is_news).cloned());
    advice
}

fn repairs(name: &str, number: usize, library: &LibraryReport) -> Vec<String> {
    let repair = |part: String| format!("{part} has failed: `railyard-fault {name} repair {part}`");
    if library.killed {
        return vec![repair(format!("library {number}"))];
    }
    let picker = (library.picker == PartState::Failed).then(|| format!("picker {number}"));
    let drives = library.drives.iter().enumerate().filter(|(_, it)| it.state == PartState::Failed);
    let parts =
        picker.into_iter().chain(drives.map(|(drive, _)| format!("drive {number}.{drive}")));
    let discs = library.failed_discs.first().map(|first| {
        format!(
            "library {number} has failed discs in {}: `railyard-fault {name} repair disc {number}.{first}`",
            named_slots(&library.failed_discs)
        )
    });
    parts.map(repair).chain(discs).collect()
}
