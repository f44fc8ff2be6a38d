//! The short commands: each makes one request and prints the reply.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::status;
use super::terminal::{
    bad_usage, call, call_with_progress, library_path, say, say_json, say_warning, success_if,
    unexpected,
};
use crate::array::{LibraryReport, LibraryState};
use crate::base::{LibraryId, Size};
use crate::cli::control::text::{counted, named_slots, quoted};
use crate::cli::control::{ControlRequest, Reply};
use crate::engine::config::{Config, Setting};
use crate::engine::{self, ByteRange, Losses, Recovered, Takeover};
use crate::store::{Format, is_remote};

const ABANDONED: &str = "Staging is lost, and the writes that only it held are given up. The drive \
                         now has what is on the discs, so check any filesystem on it";

pub const LOST: &str = "These ranges are lost. They read as errors until they are written again:";
const UNREADABLE: &str =
    "These ranges read as errors. Bring the missing discs back, which may restore them:";

pub fn init(
    directory: &Path,
    settings: Vec<Setting>,
    size: Option<Size>,
) -> anyhow::Result<ExitCode> {
    create(directory, settings, size)?;
    let status = status::fetch(directory)?;
    say(format!("Made {}: {}", directory.display(), status::summary(&status)));
    Ok(ExitCode::SUCCESS)
}

pub fn init_on_disks(
    directory: &Path,
    given: &[Setting],
    disks: &[PathBuf],
    parity: u8,
) -> anyhow::Result<ExitCode> {
    let disks: Vec<_> = disks.iter().map(|it| library_path(it)).collect::<Result<_, _>>()?;
    if disks.iter().any(|path| is_remote(path)) {
        return Err(bad_usage("--disks takes directories on this machine. URLs go in array.paths"));
    }
    if disks.len() <= parity.into() {
        return Err(bad_usage(format!(
            "--disks needs {} paths or more, with a parity of {parity}",
            parity + 1
        )));
    }
    let (settings, room) = engine::fit(&disks, parity, given)?;
    let config = Config::default().with(&settings)?;
    init(directory, settings, None)?;
    let slots = counted(config.slots.into(), "disc");
    let (disc, room) = (config.disc_size.rounded(), room.rounded());
    say(format!(
        "Each library has {slots} of {disc}, to fit the {room} that is free for it on the smallest disk"
    ));
    say(format!("Any {} of the {} disks may be lost", config.parity_libraries, disks.len()));
    if let Some(every) = config.scrub_every.map(|it| status::age(it as u64)) {
        say(format!("A scrub checks all data every {every}, while the array is being served"));
    }
    Ok(ExitCode::SUCCESS)
}

pub fn clear(directory: &Path, library: Option<u8>) -> anyhow::Result<ExitCode> {
    call(directory, ControlRequest::Clear(library.map(LibraryId))).map(|_| ExitCode::SUCCESS)
}

pub fn test_event(directory: &Path) -> anyhow::Result<ExitCode> {
    call(directory, ControlRequest::TestEvent)?;
    say("events.command has run, and succeeded");
    Ok(ExitCode::SUCCESS)
}

pub fn create(
    directory: &Path,
    mut settings: Vec<Setting>,
    size: Option<Size>,
) -> anyhow::Result<()> {
    if let Some(size) = size {
        let slots = Config::default().with(&settings)?.slots_for(size)?;
        if settings.iter().any(|it| it.key == "library.slots" && it.is_argument()) {
            return Err(bad_usage("--size chooses library.slots, so give only one of the two"));
        }
        settings.push(Setting::from_argument(&format!("library.slots={slots}"), directory)?);
    }
    engine::create(directory, &settings)?.iter().for_each(say_warning);
    Ok(())
}

pub fn set(directory: &Path, arguments: Vec<String>) -> anyhow::Result<ExitCode> {
    call(
        directory,
        ControlRequest::Set { arguments, base: std::env::current_dir().unwrap_or_default() },
    )?;
    Ok(ExitCode::SUCCESS)
}

pub fn say_ranges(heading: &str, ranges: &[ByteRange]) {
    say(heading);
    ranges.iter().for_each(|at| say(format!("  offset {} length {}", at.offset, at.length)));
}

pub fn say_losses(losses: &Losses, heading: &str) {
    if !losses.lost.is_empty() {
        say_ranges(heading, &losses.lost);
    }
    for loss in &losses.lost_in_volumes {
        say_ranges(&format!("In volume {}, t{}", loss.volume, &heading[1..]), &loss.lost);
    }
    for loss in &losses.lost_in_snapshots {
        say_ranges(&format!("These ranges of snapshot {} are lost:", loss.snapshot), &loss.lost);
    }
}

pub fn scrub(directory: &Path, json: bool) -> anyhow::Result<ExitCode> {
    let reply = call_with_progress(directory, ControlRequest::Scrub, "Scrubbing")?;
    let Reply::Scrubbed(report) = reply else { return Err(unexpected(reply)) };
    if json {
        say_json(&report)?;
    } else {
        say(format!(
            "Checked {}: {} repaired, {}, {} lost",
            Size(report.bytes_checked).rounded(),
            counted(report.blocks_repaired, "block"),
            counted(report.parity_mismatches, "parity mismatch"),
            counted(report.losses.ranges() as u64, "range")
        ));
        for (sets, what) in [
            (&report.degraded_sets, "lack a disc, so their parity could not be checked"),
            (&report.offline_sets, "are offline, and were not checked"),
        ] {
            if !sets.is_empty() {
                say(format!("The disc sets in {} {what}", named_slots(sets)));
            }
        }
        if report.read_only && report.blocks_repaired > 0 {
            say("The array is on a read-only filesystem, so the repairs were not stored");
        }
        say_losses(&report.losses, if report.degraded_sets.is_empty() { LOST } else { UNREADABLE });
    }
    Ok(success_if(report.losses.ranges() == 0 && report.offline_sets.is_empty()))
}

pub fn replace(directory: &Path, library: u8, path: Option<PathBuf>) -> anyhow::Result<ExitCode> {
    let path = path.as_deref().map(library_path).transpose()?;
    let before = status::fetch(directory)?.array.libraries.into_iter().nth(library.into());
    let moves = |old: &LibraryReport| {
        old.state != LibraryState::Failed && path.as_ref().is_some_and(|new| *new != old.path)
    };
    let moved_from = before.filter(moves).map(|old| old.path);
    let request = ControlRequest::Replace { library: LibraryId(library), path };
    let reply = call_with_progress(directory, request, &format!("Rebuilding library {library}"))?;
    let Reply::Rebuilt(lost) = reply else { return Err(unexpected(reply)) };
    say(format!("Library {library} is rebuilt"));
    if let Some(old) = moved_from {
        say(format!("It has moved, and {} is no longer used", old.display()));
    }
    Ok(end_with_losses(&lost))
}

pub fn upgrade(directory: &Path) -> anyhow::Result<ExitCode> {
    let before = status::fetch(directory)?;
    // Only a server of the first release leaves that out.
    anyhow::ensure!(
        before.format > Format::V1.number() || before.format_lacks.is_some(),
        "the server is of an older version. Restart it with this one, and upgrade then"
    );
    let reply = call_with_progress(directory, ControlRequest::Upgrade, "Upgrading")?;
    let Reply::Upgraded(lost) = reply else { return Err(unexpected(reply)) };
    let when = if lost.is_some() { "now" } else { "already" };
    say(format!("{} is {when} in format {}", directory.display(), Format::NEWEST.number()));
    Ok(end_with_losses(&lost.unwrap_or_default()))
}

pub(super) fn end_with_losses(lost: &Losses) -> ExitCode {
    say_losses(lost, LOST);
    success_if(lost.ranges() == 0)
}

pub fn recover(
    directory: &Path,
    libraries: &[PathBuf],
    takeover: Option<Takeover>,
    beyond_parity: bool,
) -> anyhow::Result<ExitCode> {
    let libraries: Vec<_> =
        libraries.iter().map(|it| library_path(it)).collect::<Result<_, _>>()?;
    let Recovered { libraries: found, of: all, needed, left_out, mut unrestored } =
        engine::recover(directory, &libraries, takeover, beyond_parity)?;
    let name = quoted(directory);
    left_out.iter().for_each(|why| say(format!("Left out: {why}")));
    say(format!("Recovered {} from {found} of its {all} libraries", directory.display()));
    // With libraries in Ceph, staging is more likely on another machine than lost.
    let may_abandon =
        takeover.is_some_and(|it| it.abandon_staging) || !libraries.iter().any(|it| is_remote(it));
    if engine::recover_staging(directory, may_abandon)? {
        anyhow::ensure!(
            may_abandon,
            "its staging is not here, and may hold flushed writes. To keep them, run `railyard \
             recover` and `railyard migrate` on the old directory, and then recover here again. \
             `railyard migrate {name} --abandon-staging` gives them up"
        );
        say(ABANDONED);
    } else {
        unrestored.retain(|it| !it.starts_with("staging."));
    }
    if !unrestored.is_empty() {
        let words = Vec::from_iter(unrestored.iter().map(|it| quoted(it.as_ref())));
        say(
            "Its settings are restored, except those that name this host's paths or commands. To have those too:",
        );
        say(format!("  railyard set {name} {}", words.join(" ")));
    }
    if found < needed {
        say(format!(
            "The array is offline until more return. `railyard salvage {name}` lists what is lost without them"
        ));
    } else if found < all {
        say(format!(
            "`railyard status {name}` shows which is missing, and `railyard replace` rebuilds it"
        ));
    }
    Ok(ExitCode::SUCCESS)
}

pub fn migrate(directory: &Path, abandon_staging: bool) -> anyhow::Result<ExitCode> {
    if abandon_staging {
        call(directory, ControlRequest::AbandonStaging)?;
        say(ABANDONED);
        return Ok(ExitCode::SUCCESS);
    }
    let reply = call_with_progress(directory, ControlRequest::Migrate, "Migrating")?;
    let Reply::Count(bytes) = reply else { return Err(unexpected(reply)) };
    say(format!("Moved {} to the discs", Size(bytes).rounded()));
    Ok(ExitCode::SUCCESS)
}

pub fn reload(directory: &Path, force: bool) -> anyhow::Result<ExitCode> {
    call(directory, ControlRequest::Reload { force })?;
    say("The server has reloaded");
    Ok(ExitCode::SUCCESS)
}
