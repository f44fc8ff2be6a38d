//! `railyard snapshot`.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::ExitCode;

use super::terminal::{bad_usage, call, call_with_progress, date, say, say_json, unexpected};
use crate::base::Size;
use crate::cli::control::{Reply, Request};
use crate::volume::{SnapshotName, SnapshotReport};

pub const EXAMPLES: &str = "\
Examples:
  railyard snapshot ./array create monday
  nbd-client localhost -N monday /dev/nbd1
  railyard snapshot ./array rollback monday
  railyard snapshot ./array send tuesday --since monday | ssh backup railyard snapshot ./array receive";

#[derive(clap::Subcommand)]
pub enum Action {
    /// Keep the drive as it is now
    Create { name: String },
    /// Show the snapshots, oldest first, with what each changed and what deleting it would free
    List {
        #[arg(long, help = "Print JSON")]
        json: bool,
    },
    /// Remove a snapshot and free its space
    Delete { name: String },
    /// Give the drive a snapshot's content again. No client may have the drive open
    Rollback {
        name: String,
        /// Allow the shingled layout to delete the later snapshots. Worm always keeps them
        #[arg(long)]
        delete_later: bool,
    },
    /// Write a snapshot to standard output, in the format of `rbd export-diff`
    Send {
        name: String,
        /// Only what has changed since this earlier snapshot
        #[arg(long, value_name = "OLD")]
        since: Option<String>,
    },
    /// Apply a stream from standard input, all or nothing, and make its snapshot
    Receive {
        /// What to call the snapshot [default: its name in the stream]
        name: Option<String>,
    },
}

fn checked(name: String) -> anyhow::Result<SnapshotName> {
    name.try_into().map_err(bad_usage)
}

pub fn run(directory: &Path, action: Action) -> anyhow::Result<ExitCode> {
    match action {
        Action::Create { name } => _ = call(directory, Request::CreateSnapshot(checked(name)?))?,
        Action::Delete { name } => _ = call(directory, Request::DeleteSnapshot(checked(name)?))?,
        Action::List { json } => match call(directory, Request::ListSnapshots)? {
            Reply::Snapshots(list) if json => say_json(&list)?,
            Reply::Snapshots(list) => list.iter().map(line).for_each(say),
            other => return Err(unexpected(other)),
        },
        Action::Rollback { name, delete_later } => {
            let name = checked(name)?;
            call(directory, Request::RollBack { name: name.clone(), delete_later })?;
            say(format!("The drive is as it was in snapshot {name}"));
        }
        Action::Send { .. } if io::stdout().is_terminal() => {
            return Err(bad_usage("the stream is not for a terminal. Send it to a file or a pipe"));
        }
        Action::Send { name, since } => {
            let (name, since) = (checked(name)?, since.map(checked).transpose()?);
            call_with_progress(directory, Request::Send { name, since }, "Sending")?;
        }
        Action::Receive { .. } if io::stdin().is_terminal() => {
            return Err(bad_usage("the stream must come from a file or a pipe"));
        }
        Action::Receive { name } => {
            let reply = call(directory, Request::Receive(name.map(checked).transpose()?))?;
            let Reply::Received(name) = reply else { return Err(unexpected(reply)) };
            say(format!("Received snapshot {name}"));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn line(SnapshotReport { snapshot, changed_bytes, freed_bytes, .. }: &SnapshotReport) -> String {
    let [changed, freed] = [changed_bytes, freed_bytes]
        .map(|bytes| bytes.map_or("unknown".to_owned(), |bytes| Size(bytes).rounded()));
    let created = date(snapshot.created);
    format!("{:<25} {created}  changed {changed:<9}  deleting frees {freed}", snapshot.name)
}
