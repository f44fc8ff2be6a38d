//! The commands of `railyard` and `railyard-fault`.

mod attach;
mod backup;
mod changer;
mod chaos;
mod commands;
mod control;
mod device;
mod fault;
mod front_fault;
mod grow;
mod manual;
mod plan;
mod replay;
mod salvage;
mod serve;
mod snapshot;
mod status;
mod terminal;
mod volume;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser};

pub use fault::main as fault_main;

use crate::base::Size;
use crate::engine::Takeover;
use crate::engine::config::{self, ConfigError, Setting};
use crate::store::is_remote;

/// An NBD server that runs checksummed RAID-4 over emulated robotic disc libraries
#[derive(Parser)]
#[command(
    name = "railyard",
    version,
    after_help = "\
Examples:
  railyard serve ./array                          make and serve a 1.95 TB drive
  railyard serve ./array --run 'nbdinfo \"$uri\"'   serve it to one command
  railyard status ./array"
)]
enum Railyard {
    /// Serve an array over NBD, making it first if DIR is absent or empty
    #[command(after_help = serve::EXAMPLES)]
    Serve(serve::Serve),
    /// Make an array without serving it
    #[command(after_help = "\
Examples:
  railyard init ./array --disks /mnt/disk{0..3}
  railyard init ./array --set array.parity_libraries=2
  railyard init ./array --size 10TB
  railyard init ./array --config configs/rail.toml")]
    Init {
        #[command(flatten)]
        array: ArrayArg,
        #[command(flatten)]
        settings: SettingArgs,
        /// Choose library.slots so that the drive has at least this size
        #[arg(long)]
        size: Option<Size>,
        /// Put one library in each of these empty directories, as large as the smallest disk allows.
        /// The array gets the shingled layout, and a monthly scrub
        #[arg(long, value_name = "PATH", num_args = 1.., conflicts_with = "size")]
        disks: Vec<PathBuf>,
        /// How many of those disks may be lost [default: 1]
        #[arg(long, value_name = "N", requires = "disks", value_parser = clap::value_parser!(u8).range(1..=3))]
        parity: Option<u8>,
    },
    /// Make the drive a block device of this machine, which outlasts restarts of the server
    #[command(after_help = attach::EXAMPLES)]
    Attach(attach::AttachArgs),
    /// Flush and disconnect the devices that are attached to an array
    #[command(
        after_help = "Examples:\n  sudo railyard detach ./array\n  sudo railyard detach /dev/nbd3"
    )]
    Detach(attach::DetachArgs),
    /// Show the libraries, their pickers, drives and slots, and the counters
    #[command(after_help = "\
Examples:
  railyard status ./array
  railyard status ./array --json | jq .state
  railyard status ./array --check >/dev/null || echo 'the array needs attention'")]
    Status {
        #[command(flatten)]
        array: ArrayArg,
        #[arg(long, help = "Print JSON")]
        json: bool,
        /// Exit with 1 unless the array is being served and healthy, and nothing needs attention
        #[arg(long)]
        check: bool,
    },
    /// Change settings for good. Modes and timing change at once while serving
    #[command(after_help = "\
Examples:
  railyard set ./array controller.write_mode=verified
  railyard set ./array timing.mode=real timing.speedup=10")]
    Set {
        #[command(flatten)]
        array: ArrayArg,
        /// The settings and their new values
        #[arg(value_name = "KEY=VALUE", required = true)]
        settings: Vec<String>,
    },
    /// Check every checksum and all parity, and repair what is damaged
    #[command(
        after_help = "Exits with 1 if anything is lost, or if a disc set is offline.\n\nExample:\n  railyard scrub ./array"
    )]
    Scrub {
        #[command(flatten)]
        array: ArrayArg,
        #[arg(long, help = "Print JSON")]
        json: bool,
    },
    /// Start the record of errors afresh, once their cause is mended
    #[command(after_help = "\
Without LIBRARY it does so for all. It then also forgets the backups and hooks that have failed,
and accepts the damage that snapshots have now.

Example:
  railyard clear ./array 2")]
    Clear {
        #[command(flatten)]
        array: ArrayArg,
        /// The library's number, from 0
        library: Option<u8>,
    },
    /// Run events.command for a test event, and wait for it
    #[command(after_help = "Example:\n  railyard test-event ./array")]
    TestEvent {
        #[command(flatten)]
        array: ArrayArg,
    },
    /// Rebuild a failed library in an empty directory, or move one that works
    #[command(after_help = "\
Exits with 1 if anything turns out to be lost.

Examples:
  railyard replace ./array 2                      onto its own directory, now empty
  railyard replace ./array 2 --path /mnt/new/library")]
    Replace {
        #[command(flatten)]
        array: ArrayArg,
        /// The library's number, from 0
        library: u8,
        /// The new directory, or a rados:// URL [default: the library's present one]
        #[arg(long)]
        path: Option<PathBuf>,
    },
    /// List what is beyond repair, or give it up so that the array is healthy again
    #[command(after_help = "\
Without --yes nothing is given up, and it exits with 1 if anything would be.

Examples:
  railyard salvage ./array
  railyard salvage ./array --yes --path 1=/mnt/new/library --path 2=/mnt/other/library")]
    Salvage(salvage::SalvageArgs),
    /// Make DIR again from the libraries alone
    #[command(after_help = "\
Examples:
  railyard recover ./array /mnt/disk*/library
  railyard recover ./array rados://pool/library-{0..5} --take-over")]
    Recover {
        #[command(flatten)]
        array: ArrayArg,
        /// The libraries' directories or rados:// URLs, in any order
        #[arg(value_name = "LIBRARY_PATH", required = true)]
        libraries: Vec<PathBuf>,
        /// Take libraries in Ceph from a controller that has not stopped, and shut that one out
        #[arg(long)]
        take_over: bool,
        /// Take over although staging is left behind, and give up the writes that only it holds
        #[arg(long, requires = "take_over")]
        abandon_staging: bool,
        /// Go on though more libraries are missing than parity covers, for `railyard salvage`
        #[arg(long, conflicts_with = "take_over")]
        beyond_parity: bool,
    },
    /// Create, clone, list, resize, rename and delete volumes. Each is an export of its own
    #[command(after_help = volume::EXAMPLES)]
    Volume {
        #[command(flatten)]
        array: ArrayArg,
        #[command(subcommand)]
        action: volume::VolumeAction,
    },
    /// Create, list, hold, delete, roll back, send and receive snapshots. Each is a read-only export
    #[command(after_help = snapshot::EXAMPLES)]
    Snapshot {
        #[command(flatten)]
        array: ArrayArg,
        #[command(subcommand)]
        action: snapshot::SnapshotAction,
    },
    /// Load and unload disc sets as the cartridges of one library, as mtx does
    #[command(after_help = changer::EXAMPLES)]
    Changer(changer::ChangerArgs),
    /// Take a snapshot, and send another array what it lacks
    #[command(after_help = backup::EXAMPLES)]
    Backup(backup::BackupArgs),
    /// Answer `railyard backup` on standard input and output
    #[command(hide = true)]
    BackupTarget(backup::TargetArgs),
    /// Add slots, a data library or a parity library, also while the drive is being served
    #[command(after_help = grow::EXAMPLES)]
    Grow(grow::GrowArgs),
    /// Have the server become the program that is now at its path, and read its settings again
    #[command(after_help = "\
Clients stay connected. If the new program cannot start, the old one goes on.

Example:
  railyard reload ./array")]
    Reload {
        #[command(flatten)]
        array: ArrayArg,
        /// Drop the clients that cannot be handed over, such as those with TLS, and end the
        /// commands that are running
        #[arg(long)]
        force: bool,
    },
    /// Move everything staged to the discs
    #[command(after_help = "\
If it is interrupted, running it again goes on from where it was.

Example:
  railyard migrate ./array")]
    Migrate {
        #[command(flatten)]
        array: ArrayArg,
        /// Instead give up the writes in a staging that is lost, and go on from the discs alone
        #[arg(long)]
        abandon_staging: bool,
    },
    /// Convert an array to the newest on-disk format, also while it is being served
    #[command(after_help = "\
No data moves. If it is interrupted, running it again goes on from where it was.
Once it has begun, a Railyard that knows only the old format refuses the array.
Exits with 1 if anything turns out to be lost.

Example:
  railyard upgrade ./array")]
    Upgrade {
        #[command(flatten)]
        array: ArrayArg,
    },
    /// Check each state that a crash could have left, from a log of writes
    #[command(after_help = replay::EXAMPLES)]
    Replay(replay::Replay),
    /// Answer sizing questions from the papers' formulas
    #[command(subcommand)]
    Plan(plan::PlanCommand),
}

#[derive(Args)]
struct ArrayArg {
    /// The array's directory
    #[arg(value_name = "DIR", value_parser = array_directory)]
    directory: PathBuf,
}

fn array_directory(text: &str) -> anyhow::Result<PathBuf> {
    let path = terminal::library_path(text.as_ref())?;
    anyhow::ensure!(!is_remote(&path), "it must be on this machine. URLs go in array.paths");
    Ok(path)
}

#[derive(Args)]
struct SettingArgs {
    /// Read settings from a TOML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Give one setting, over any in the file
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl SettingArgs {
    fn read(&self) -> Result<Vec<Setting>, ConfigError> {
        let mut settings =
            self.config.as_deref().map(config::read_file).transpose()?.unwrap_or_default();
        if let Some(path) = self.config.as_ref().filter(|_| settings.is_empty()) {
            // It is more likely a failed copy than a wish for the defaults, which would be fixed.
            let message = "it holds no settings. For the defaults, leave out --config";
            return Err(ConfigError::Syntax(path.display().to_string(), message.to_owned()));
        }
        let here = std::env::current_dir().unwrap_or_default();
        settings.extend(Setting::from_arguments(&self.set, &here)?);
        Ok(settings)
    }
}

/// Runs `railyard` on this process's arguments.
pub fn main() -> ExitCode {
    crate::engine::bound_allocator();
    let command = changer::ChangerArgs::of_mtx().map_or_else(manual::parse, Railyard::Changer);
    control::start_log(matches!(command, Railyard::Serve(_) | Railyard::Attach(_)));
    terminal::exit_code("railyard", run(command))
}

fn run(command: Railyard) -> anyhow::Result<ExitCode> {
    match command {
        Railyard::Serve(serve) => serve.run(),
        Railyard::Init { array, settings, size, disks, .. } if disks.is_empty() => {
            commands::init(&array.directory, settings.read()?, size)
        }
        Railyard::Init { array, settings, disks, parity, .. } => commands::init_on_disks(
            &array.directory,
            &settings.read()?,
            &disks,
            parity.unwrap_or(1),
        ),
        Railyard::Attach(attach) => attach.run(),
        Railyard::Detach(detach) => detach.run(),
        Railyard::Clear { array, library } => commands::clear(&array.directory, library),
        Railyard::TestEvent { array } => commands::test_event(&array.directory),
        Railyard::Status { array, json, check } => status::run(&array.directory, json, check),
        Railyard::Set { array, settings } => commands::set(&array.directory, settings),
        Railyard::Scrub { array, json } => commands::scrub(&array.directory, json),
        Railyard::Replace { array, library, path } => {
            commands::replace(&array.directory, library, path)
        }
        Railyard::Salvage(salvage) => salvage.run(),
        Railyard::Recover { array, libraries, take_over, abandon_staging, beyond_parity } => {
            let takeover = take_over.then_some(Takeover { abandon_staging });
            commands::recover(&array.directory, &libraries, takeover, beyond_parity)
        }
        Railyard::Volume { array, action } => volume::run(&array.directory, action),
        Railyard::Snapshot { array, action } => snapshot::run(&array.directory, action),
        Railyard::Changer(changer) => Ok(changer.run()),
        Railyard::Backup(backup) => backup.run(),
        Railyard::BackupTarget(target) => target.run(),
        Railyard::Grow(grow) => grow.run(),
        Railyard::Reload { array, force } => commands::reload(&array.directory, force),
        Railyard::Migrate { array, abandon_staging } => {
            commands::migrate(&array.directory, abandon_staging)
        }
        Railyard::Upgrade { array } => commands::upgrade(&array.directory),
        Railyard::Replay(replay) => replay.run(),
        Railyard::Plan(plan) => plan::run(plan).map(|()| ExitCode::SUCCESS),
    }
}
