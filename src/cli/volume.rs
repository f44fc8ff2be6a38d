//! `railyard volume`.

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::ensure;
use clap::builder::BoolishValueParser;

use super::terminal::{bad_usage, call, say, say_json, say_table, unexpected};
use crate::base::Size;
use crate::cli::control::text::size;
use crate::cli::control::{ControlRequest, Reply, VolumeRequest};
use crate::engine::config::MAX_KEPT;
use crate::engine::{VolumeReport, VolumeSettings};
use crate::volume::{Schedule, SnapshotPath, VolumeName};

pub const EXAMPLES: &str = "\
Examples:
  railyard volume ./array create image --size 20GiB
  nbd-client localhost -N image /dev/nbd1
  railyard snapshot ./array create image@ready
  railyard volume ./array clone image@ready vm1 --quota 5GiB --one-writer on
  railyard volume ./array list";

#[derive(clap::Subcommand)]
pub enum VolumeAction {
    /// Make an empty volume. It takes room only as it is written
    Create {
        #[arg(value_parser = name)]
        name: VolumeName,
        /// It is rounded up to 4 KiB, and may be larger than the array
        #[arg(long)]
        size: Size,
        #[command(flatten)]
        settings: VolumeSettingArgs,
    },
    /// Make a volume that begins as a snapshot is, and shares its blocks
    Clone {
        /// VOLUME@SNAPSHOT, or just the name for a snapshot of the drive
        #[arg(value_parser = origin)]
        snapshot: SnapshotPath,
        #[arg(value_parser = name)]
        name: VolumeName,
        #[command(flatten)]
        settings: VolumeSettingArgs,
    },
    /// Show the volumes, with what each uses and what deleting it would free
    List {
        #[arg(long, help = "Print JSON")]
        json: bool,
    },
    /// Change a volume's settings
    Set {
        #[arg(value_parser = name)]
        name: VolumeName,
        #[command(flatten)]
        settings: VolumeSettingArgs,
    },
    /// Give a volume another size. Clients see it when they next connect
    Resize {
        #[arg(value_parser = name)]
        name: VolumeName,
        #[arg(long)]
        size: Size,
        /// Allow a smaller size, and give up what lies beyond it
        #[arg(long)]
        shrink: bool,
    },
    /// Give a volume that is not open another name
    Rename {
        #[arg(value_parser = name)]
        name: VolumeName,
        #[arg(value_parser = name)]
        new_name: VolumeName,
    },
    /// Remove a volume and its snapshots. Its clones stay as they are
    Delete {
        #[arg(value_parser = name)]
        name: VolumeName,
        /// Even one that is open, or has a snapshot that is held
        #[arg(long)]
        force: bool,
    },
    /// Disconnect a client, and keep it out. None of its writes lands afterwards
    Evict {
        #[arg(value_parser = name)]
        name: VolumeName,
        /// As the list shows it, or a host's address [default: all that have the volume open]
        client: Option<String>,
    },
    /// Let an evicted client in again
    Admit {
        #[arg(value_parser = name)]
        name: VolumeName,
        /// As the list shows it [default: all]
        client: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct VolumeSettingArgs {
    /// The most that it and its snapshots may store, or none
    #[arg(long, value_name = "SIZE", value_parser = size_or_none)]
    quota: Option<u64>,
    /// Keep so much of the array's room for it and its snapshots, or none
    #[arg(long, value_name = "SIZE", value_parser = size_or_none)]
    reservation: Option<u64>,
    /// Admit one client at a time, with any number of connections
    #[arg(long, value_name = "on|off", num_args = 0..=1, default_missing_value = "on")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    one_writer: Option<bool>,
    /// Admit only TLS clients whose certificate has one of these names, or any
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    certificates: Option<Vec<String>>,
    /// Its own schedule of snapshots, or off, or array to go by snapshot.every
    #[arg(long, value_name = "TIME", value_parser = schedule)]
    snapshot_every: Option<Schedule>,
    /// How many automatic snapshots it keeps, or array to go by the array's tiers
    #[arg(long, value_name = "N", value_parser = kept)]
    snapshot_keep: Option<u8>,
}

pub fn name(text: &str) -> anyhow::Result<VolumeName> {
    Ok(text.to_owned().try_into()?)
}

/// The drive's name is the empty one.
pub fn name_or_drive(text: &str) -> anyhow::Result<Option<VolumeName>> {
    (!text.is_empty()).then(|| name(text)).transpose().map_err(bad_usage)
}

fn origin(text: &str) -> anyhow::Result<SnapshotPath> {
    Ok(text.to_owned().try_into()?)
}

fn size_or_none(text: &str) -> anyhow::Result<u64> {
    if ["none", "off"].contains(&text) {
        return Ok(0);
    }
    let Size(bytes) = text.parse()?;
    ensure!(bytes > 0, "it must be more than 0, or none");
    Ok(bytes)
}

fn schedule(text: &str) -> anyhow::Result<Schedule> {
    let seconds = match text {
        "array" => return Ok(Schedule::Array),
        "off" | "none" => return Ok(Schedule::Off),
        time => humantime::parse_duration(time)?.as_secs(),
    };
    ensure!(seconds > 0, "it must be at least 1s");
    Ok(Schedule::EverySeconds(seconds))
}

fn kept(text: &str) -> anyhow::Result<u8> {
    let count = text.parse().ok().filter(|it| (1..=MAX_KEPT).contains(it));
    let count = count.or((text == "array").then_some(0));
    count.ok_or_else(|| anyhow::anyhow!("it must be from 1 to {MAX_KEPT}, or array"))
}

impl From<VolumeSettingArgs> for VolumeSettings {
    fn from(given: VolumeSettingArgs) -> Self {
        let VolumeSettingArgs { quota, reservation, one_writer, certificates, .. } = given;
        let certificates =
            certificates.map(|names| if names == ["any"] { Vec::new() } else { names });
        let (schedule, keep) = (given.snapshot_every, given.snapshot_keep);
        Self { quota, reservation, one_writer, certificates, schedule, keep }
    }
}

pub fn run(directory: &Path, action: VolumeAction) -> anyhow::Result<ExitCode> {
    let (is_json, is_evicting) = (
        matches!(action, VolumeAction::List { json: true }),
        matches!(action, VolumeAction::Evict { .. }),
    );
    let request = match action {
        VolumeAction::Create { name, size, settings } => {
            VolumeRequest::Create { name, bytes: size.0, settings: settings.into() }
        }
        VolumeAction::Clone { snapshot, name, settings } => {
            VolumeRequest::Clone { origin: snapshot, name, settings: settings.into() }
        }
        VolumeAction::List { .. } => VolumeRequest::List,
        VolumeAction::Set { name, settings } => match settings.into() {
            none if none == VolumeSettings::default() => {
                return Err(bad_usage("give a setting. --help lists them"));
            }
            settings => VolumeRequest::Set { name, settings },
        },
        VolumeAction::Resize { name, size, shrink } => {
            VolumeRequest::Resize { name, bytes: size.0, shrink }
        }
        VolumeAction::Rename { name, new_name } => VolumeRequest::Rename { name, new_name },
        VolumeAction::Delete { name, force } => VolumeRequest::Delete { name, force },
        VolumeAction::Evict { name, client } => VolumeRequest::Evict { name, client },
        VolumeAction::Admit { name, client } => VolumeRequest::Admit { name, client },
    };
    let resized = match &request {
        VolumeRequest::Resize { name, .. } => name.to_string(),
        _ => String::new(),
    };
    match call(directory, ControlRequest::Volume(request))? {
        Reply::Done => {}
        Reply::Volumes(all) if is_json => say_json(&all)?,
        Reply::Volumes(all) => say_volumes(&all),
        Reply::Count(bytes) => {
            say(format!("The volume has {}", size(bytes)));
            super::attach::await_size(directory, &resized, bytes);
        }
        Reply::Clients(all) if is_evicting => {
            all.iter().for_each(|it| say(format!("Evicted {it}. `admit` lets it in again")));
        }
        Reply::Clients(all) => all.iter().for_each(|it| say(format!("Admitted {it}"))),
        other => return Err(unexpected(other)),
    }
    Ok(ExitCode::SUCCESS)
}

pub fn say_volumes(all: &[VolumeReport]) {
    let heading =
        ["VOLUME", "SIZE", "USED", "DELETING FREES", "QUOTA", "RESERVED", "SNAPSHOTS", "NOTES"];
    if !all.is_empty() {
        say_table(&heading.map(str::to_owned), all.iter().map(row));
    }
}

fn row(volume: &VolumeReport) -> Vec<String> {
    let size_or = |bytes: Option<u64>, otherwise: &str| bytes.map_or(otherwise.to_owned(), size);
    let mut notes = Vec::from_iter(volume.origin.iter().map(|it| format!("clone of {it}")));
    notes.extend(volume.one_writer.then(|| "one writer".to_owned()));
    notes.extend(volume.snapshot_every_seconds.map(|seconds| match seconds {
        0 => "no schedule".to_owned(),
        _ => {
            format!("a snapshot every {}", humantime::format_duration(Duration::from_secs(seconds)))
        }
    }));
    notes.extend(volume.snapshot_keep.map(|count| format!("keeps {count}")));
    let lists = [
        ("only for", &volume.certificates),
        ("open from", &volume.clients),
        ("evicted", &volume.evicted),
    ];
    let lists = lists.into_iter().filter(|(_, names)| !names.is_empty());
    notes.extend(lists.map(|(words, names)| format!("{words} {}", names.join(", "))));
    vec![
        volume.name.to_string(),
        size(volume.size),
        size(volume.used_bytes),
        size_or(volume.freed_bytes, "unknown"),
        size_or(volume.quota_bytes, "-"),
        size_or(Some(volume.reservation_bytes).filter(|it| *it > 0), "-"),
        volume.snapshots.to_string(),
        notes.join("; "),
    ]
}
