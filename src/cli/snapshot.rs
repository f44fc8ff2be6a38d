//! `railyard snapshot`.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::ExitCode;

use super::terminal::{
    bad_usage, call, call_with_progress, date, say, say_json, say_warning, unexpected,
};
use super::volume::name_or_drive;
use crate::cli::control::text::{counted, size};
use crate::cli::control::{ControlRequest, Reply};
use crate::engine::{Deletion, ListedSnapshot, StreamForm};
use crate::volume::{SnapshotName, SnapshotPath, SnapshotReport};

const USUAL_HOLDER: &str = "keep";

pub const EXAMPLES: &str = "\
A snapshot of the drive is NAME, and one of another volume is VOLUME@NAME.

Examples:
  railyard snapshot ./array create monday
  nbd-client localhost -N monday /dev/nbd1
  railyard snapshot ./array rollback monday
  railyard snapshot ./array create db@monday logs@monday
  railyard snapshot ./array hold monday audit
  railyard snapshot ./array delete monday --through friday
  railyard snapshot ./array send tuesday --since monday | ssh backup railyard snapshot ./array receive";

#[derive(clap::Subcommand)]
pub enum SnapshotAction {
    /// Keep the drive or other volumes as they are now, all at one instant
    Create {
        #[arg(value_name = "NAME", required = true)]
        names: Vec<String>,
        /// The drive and every other volume, under this one name
        #[arg(long)]
        all: bool,
    },
    /// Show the snapshots, oldest first, with what each changed, what deleting it would free, and
    /// who holds it
    List {
        /// Those of this volume [default: the drive's]
        volume: Option<String>,
        /// Those of the drive and of every other volume
        #[arg(long, conflicts_with = "volume")]
        all: bool,
        #[arg(long, help = "Print JSON")]
        json: bool,
    },
    /// Remove a snapshot, or a range of them, and free its space
    Delete {
        name: String,
        /// Also the later ones up to this. It shows what that frees, and deletes only with --yes
        #[arg(long, value_name = "LAST")]
        through: Option<String>,
        /// Delete the range
        #[arg(long, requires = "through")]
        yes: bool,
        /// Even one that is held or in use
        #[arg(long)]
        force: bool,
    },
    /// Keep a snapshot from being pruned, and from being deleted without --force
    Hold {
        name: String,
        /// What to call the hold. A snapshot can have several
        #[arg(default_value = USUAL_HOLDER)]
        holder: String,
    },
    /// End a hold
    Release {
        name: String,
        /// The hold, as the list shows it
        #[arg(default_value = USUAL_HOLDER)]
        holder: String,
    },
    /// Give a volume a snapshot's content again. No client may have it open
    Rollback {
        name: String,
        /// The drive and every other volume that has a snapshot of this name, all or none
        #[arg(long)]
        all: bool,
        /// Allow the shingled layout to delete the later snapshots. Worm always keeps them
        #[arg(long)]
        delete_later: bool,
        /// Even those that are held or in use
        #[arg(long, requires = "delete_later")]
        force: bool,
    },
    /// Write a snapshot to standard output, in the format of `rbd export-diff`
    Send {
        name: String,
        /// Only what has changed since this earlier snapshot
        #[arg(long, value_name = "OLD")]
        since: Option<String>,
        /// Leave out the snapshot's id and the checksum, which the release of format 2 cannot receive
        #[arg(long)]
        plain: bool,
        /// Send one disc set after another, for the fewest mounts. `rbd merge-diff` refuses that
        #[arg(long)]
        by_set: bool,
    },
    /// Apply a stream from standard input, all or nothing, and make its snapshot
    Receive {
        /// What to call the snapshot, as VOLUME@NAME for a volume [default: its name in the stream]
        name: Option<String>,
        /// Instead give up what an interrupted `railyard backup` has brought, and free its room
        #[arg(long, conflicts_with = "name")]
        abort: bool,
    },
}

fn checked<T: TryFrom<String, Error: std::fmt::Display>>(name: String) -> anyhow::Result<T> {
    name.try_into().map_err(bad_usage)
}

pub fn run(directory: &Path, action: SnapshotAction) -> anyhow::Result<ExitCode> {
    match action {
        SnapshotAction::Create { mut names, all } => {
            let request = match (names.len(), all) {
                (1, false) => ControlRequest::CreateSnapshot(checked(names.remove(0))?),
                (1, true) => ControlRequest::SnapshotAll(checked(names.remove(0))?),
                (_, false) => ControlRequest::CreateSnapshots(
                    names.into_iter().map(checked).collect::<Result<_, _>>()?,
                ),
                (_, true) => return Err(bad_usage("--all takes one name")),
            };
            if let Reply::Warning(warning) = call(directory, request)? {
                say_warning(warning);
            }
        }
        SnapshotAction::Delete { name, through: None, force: false, .. } => {
            call(directory, ControlRequest::DeleteSnapshot(checked(name)?))?;
        }
        SnapshotAction::Delete { name, through: None, force, .. } => {
            call(
                directory,
                ControlRequest::DeleteSnapshots { names: vec![checked(name)?], force },
            )?;
        }
        SnapshotAction::Delete { name, through: Some(last), yes, force } => {
            let names = say_deletion(directory, checked(name)?, checked(last)?)?;
            if !yes {
                say("Nothing is deleted yet. To delete them, add --yes");
                return Ok(ExitCode::FAILURE);
            }
            call(directory, ControlRequest::DeleteSnapshots { names, force })?;
        }
        SnapshotAction::Hold { name, holder } => {
            call(
                directory,
                ControlRequest::Hold { name: checked(name)?, holder: checked(holder)? },
            )?;
        }
        SnapshotAction::Release { name, holder } => {
            call(directory, ControlRequest::Release { name: checked(name)?, holder })?;
        }
        SnapshotAction::List { volume, all, json } => {
            let request = match name_or_drive(&volume.unwrap_or_default())? {
                None if !all => ControlRequest::ListSnapshots,
                volume => ControlRequest::ListSnapshotsOf(volume),
            };
            match call(directory, request)? {
                Reply::Snapshots(list) if json => say_json(&list)?,
                Reply::Snapshots(list) => list.iter().map(line).for_each(say),
                other => return Err(unexpected(other)),
            }
        }
        SnapshotAction::Rollback { name, all: true, delete_later, force } => {
            let name: SnapshotName = checked(name)?;
            let reply = call(
                directory,
                ControlRequest::RollBackAll { name: name.clone(), delete_later, force },
            )?;
            let Reply::RolledBack(count, others) = reply else { return Err(unexpected(reply)) };
            say(format!("Rolled {} back to snapshot {name}", counted(count as u64, "volume")));
            others
                .iter()
                .for_each(|it| say_warning(format!("{it} has no such snapshot, and is as it was")));
        }
        SnapshotAction::Rollback { name, delete_later, force, .. } => {
            let name: SnapshotPath = checked(name)?;
            call(directory, ControlRequest::RollBack { name: name.clone(), delete_later, force })?;
            say(match name.in_volume() {
                Some(_) => format!("Rolled back to snapshot {name}"),
                None => format!("The drive is as it was in snapshot {name}"),
            });
        }
        SnapshotAction::Send { .. } if io::stdout().is_terminal() => {
            return Err(bad_usage("the stream is not for a terminal. Send it to a file or a pipe"));
        }
        SnapshotAction::Send { name, since, plain, by_set } => {
            let (name, since) = (checked(name)?, since.map(checked).transpose()?);
            let form = StreamForm { plain, by_set };
            call_with_progress(directory, ControlRequest::Send { name, since, form }, "Sending")?;
        }
        SnapshotAction::Receive { abort: true, .. } => {
            match call(directory, ControlRequest::AbandonReceive)? {
                Reply::Count(0) => say("No receive waits to be resumed"),
                _ => say("What had arrived is given up"),
            }
        }
        SnapshotAction::Receive { .. } if io::stdin().is_terminal() => {
            return Err(bad_usage("the stream must come from a file or a pipe"));
        }
        SnapshotAction::Receive { name, .. } => {
            let (name, doubts) =
                match call(directory, ControlRequest::Receive(name.map(checked).transpose()?))? {
                    Reply::Received(name) => (name, Vec::new()),
                    Reply::ReceivedInDoubt(name, doubts) => (name, doubts),
                    other => return Err(unexpected(other)),
                };
            doubts.iter().for_each(say_warning);
            say(format!("Received snapshot {name}"));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn amount(bytes: Option<u64>) -> String {
    bytes.map_or("unknown".to_owned(), size)
}

/// Shows what deleting a range would do, and returns its snapshots.
fn say_deletion(
    directory: &Path,
    first: SnapshotPath,
    last: SnapshotPath,
) -> anyhow::Result<Vec<SnapshotPath>> {
    let reply = call(directory, ControlRequest::WeighSnapshots(first, last))?;
    let Reply::Deletion(Deletion { names, freed_bytes }) = reply else {
        return Err(unexpected(reply));
    };
    say(format!(
        "Deleting {} frees {}:",
        counted(names.len() as u64, "snapshot"),
        amount(freed_bytes)
    ));
    names.iter().for_each(|name| say(format!("  {name}")));
    Ok(names)
}

fn line(ListedSnapshot { report, volume, holds, used_by, .. }: &ListedSnapshot) -> String {
    let SnapshotReport { snapshot, changed_bytes, freed_bytes, .. } = report;
    let (created, changed, freed) =
        (date(snapshot.created), amount(*changed_bytes), amount(*freed_bytes));
    let name = SnapshotPath::new(volume.as_ref(), &snapshot.name);
    let mut line = format!("{name:<27} {created}  changed {changed:<9}  deleting frees {freed:<9}");
    for (heading, all) in [("held by", holds), ("in use by", used_by)] {
        if !all.is_empty() {
            line += &format!("  {heading} {}", all.join(", "));
        }
    }
    line.trim_end().to_owned()
}
