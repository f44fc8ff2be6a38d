//! `railyard-fault`.

use std::path::Path;
use std::process::ExitCode;
use std::str::FromStr;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use super::front_fault::{RequestFilter, one_of, random_seed, stall_time};
use super::terminal::{self, bad_usage, call, say, unexpected};
use super::{ArrayArg, chaos, manual};
use crate::base::{DriveId, LibraryId, Size, Slot};
use crate::cli::control::text::counted;
use crate::cli::control::{self, ControlRequest, Reply};
use crate::engine::{self, ByteRange};
use crate::hardware::library::{Fault, FlawKind, Part};
use crate::nbd::front::{Effect, Errno, Operation};

const MAX_DELAY: Duration = Duration::from_secs(60);

/// Break the drives, pickers and discs of a Railyard array, or its clients' requests, and mend them
#[derive(Parser)]
#[command(
    name = "railyard-fault",
    version,
    after_help = "\
Libraries, drives and slots count from 0. Faults last across a restart.

Examples:
  railyard-fault ./array kill drive 2.0
  railyard-fault ./array kill picker 3
  railyard-fault ./array repair picker 3
  railyard-fault ./array corrupt --offset 1MiB --length 8KiB
  railyard-fault ./array fail write --error ENOSPC --after 100 --times 1
  railyard-fault ./array chaos --for 60s --seed 7"
)]
pub(super) struct RailyardFault {
    #[command(flatten)]
    array: ArrayArg,
    #[command(subcommand)]
    action: FaultAction,
}

#[derive(Subcommand)]
enum FaultAction {
    /// Make a part fail, until it is repaired
    #[command(subcommand)]
    Kill(FaultTarget),
    /// Make a part as good as new. A library is repaired with all its parts
    #[command(subcommand)]
    Repair(FaultTarget),
    /// Make a picker fail in its next move, with the disc in its hand
    #[command(subcommand)]
    Jam(Picker),
    /// Change stored blocks on their discs, without their checksums. More than one stripe unit may
    /// exceed what the parity covers
    Corrupt(RangeArgs),
    /// Make the sectors under these blocks fail to read and to write
    Unreadable(RangeArgs),
    /// Make the next recording of these blocks silently bad
    Miswrite(RangeArgs),
    /// Delay every read and write of a drive
    Slow {
        #[command(subcommand)]
        drive: Drive,
        /// The delay, such as 200ms, up to 60s
        #[arg(long, global = true, value_name = "TIME", value_parser = humantime::parse_duration)]
        by: Option<Duration>,
    },
    /// Empty the battery. The server then flushes each write, until the faults are cleared. One that has
    /// died loses the writes that it had not flushed
    Drain,
    /// Lose a seeded choice of the unsynced writes, and stop the server. It must be running with
    /// faults.power_cut=true
    PowerCut(Seed),
    /// Break and mend parts on a seeded schedule, never more than the parity covers
    Chaos {
        /// How long, such as 60s
        #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
        duration: Duration,
        #[command(flatten)]
        seed: Seed,
    },
    /// Answer clients' requests with an error, and change nothing
    Fail {
        operation: Operation,
        #[arg(long, default_value = "EIO", ignore_case = true)]
        error: Errno,
        #[command(flatten)]
        filter: RequestFilter,
    },
    /// Hold clients' requests back
    Stall {
        #[arg(value_parser = one_of(&["read", "write", "flush"]))]
        operation: Operation,
        /// From the first that is hit, up to a day. With --times or --rate, each waits so long
        /// [default: until the faults are cleared]
        #[arg(long = "for", value_name = "TIME", value_parser = stall_time)]
        time: Option<Duration>,
        #[command(flatten)]
        filter: RequestFilter,
    },
    /// Answer clients' reads with wrong bytes, and no error
    Garble {
        #[arg(value_parser = one_of(&["read"]))]
        operation: Operation,
        #[command(flatten)]
        filter: RequestFilter,
    },
    /// Add a mark to the log of `railyard serve --record`
    Mark { name: String },
    /// Show the faults in force
    List,
    /// End every fault
    Clear,
}

#[derive(Subcommand)]
enum Drive {
    /// Drive D of library L
    Drive {
        #[arg(value_name = "L.D", value_parser = pair::<u8>)]
        drive: (u8, u8),
    },
}

#[derive(Subcommand)]
enum Picker {
    /// The picker of library L
    Picker {
        #[arg(value_name = "L")]
        library: u8,
    },
}

#[derive(Subcommand)]
enum FaultTarget {
    #[command(flatten)]
    Drive(Drive),
    #[command(flatten)]
    Picker(Picker),
    /// All of library L
    Library {
        #[arg(value_name = "L")]
        library: u8,
    },
    /// The disc of slot S in library L
    Disc {
        #[arg(value_name = "L.S", value_parser = pair::<u16>)]
        disc: (u8, u16),
    },
}

#[derive(Args)]
struct RangeArgs {
    /// Where on the drive, in bytes or with a unit
    #[arg(long, value_name = "N")]
    offset: Size,
    /// Every 4 KiB block that the range touches is hit
    #[arg(long, value_name = "N", default_value = "1")]
    length: Size,
}

#[derive(Args)]
struct Seed {
    /// The same seed makes the same choices [default: a random one, which is printed]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl Seed {
    fn get(&self) -> u64 {
        self.seed.unwrap_or_else(random_seed)
    }
}

fn pair<T: FromStr>(text: &str) -> Result<(u8, T), &'static str> {
    text.split_once('.')
        .and_then(|(library, number)| library.parse().ok().zip(number.parse().ok()))
        .ok_or("expected the library, a dot and a number, such as 2.0")
}

impl From<FaultTarget> for Part {
    fn from(target: FaultTarget) -> Self {
        match target {
            FaultTarget::Drive(Drive::Drive { drive: (library, drive) }) => {
                Self::Drive(LibraryId(library), DriveId(drive))
            }
            FaultTarget::Picker(Picker::Picker { library }) => Self::Picker(LibraryId(library)),
            FaultTarget::Library { library } => Self::Library(LibraryId(library)),
            FaultTarget::Disc { disc: (library, slot) } => {
                Self::Disc(LibraryId(library), Slot(slot))
            }
        }
    }
}

/// Runs `railyard-fault` on this process's arguments.
pub fn main() -> ExitCode {
    let RailyardFault { array, action } = manual::parse();
    control::start_log(false);
    terminal::exit_code("railyard-fault", run(&array.directory, action).map(|()| ExitCode::SUCCESS))
}

fn run(directory: &Path, action: FaultAction) -> anyhow::Result<()> {
    let spoil = |kind, RangeArgs { offset, length }| {
        ControlRequest::Spoil(kind, ByteRange { offset: offset.0, length: length.0 })
    };
    let request = match action {
        FaultAction::Kill(target) => ControlRequest::Inject(Fault::Dead(target.into())),
        FaultAction::Repair(target) => ControlRequest::Repair(target.into()),
        FaultAction::Jam(Picker::Picker { library }) => {
            ControlRequest::Inject(Fault::Jam(LibraryId(library)))
        }
        FaultAction::Slow { drive: Drive::Drive { drive: (library, drive) }, by } => {
            let by = by.filter(|by| *by <= MAX_DELAY).ok_or_else(|| {
                bad_usage("expected `slow drive L.D --by TIME`, with a time of up to 60s")
            })?;
            ControlRequest::Inject(Fault::Slow(LibraryId(library), DriveId(drive), by))
        }
        FaultAction::Corrupt(bytes) => spoil(FlawKind::Corrupt, bytes),
        FaultAction::Unreadable(bytes) => spoil(FlawKind::Unreadable, bytes),
        FaultAction::Miswrite(bytes) => spoil(FlawKind::Miswrite, bytes),
        FaultAction::Fail { operation, error, filter } => {
            filter.request(Effect::Fail(error), operation)?
        }
        FaultAction::Stall { operation, time, filter } => {
            filter.request(Effect::Stall(time), operation)?
        }
        FaultAction::Garble { operation, filter } => filter.request(Effect::Garble, operation)?,
        FaultAction::Mark { name } => ControlRequest::Mark(name),
        FaultAction::Drain => ControlRequest::DrainBattery,
        FaultAction::List => ControlRequest::ListFaults,
        FaultAction::Clear => ControlRequest::ClearFaults,
        FaultAction::PowerCut(seed) => return cut_power(directory, seed.get()),
        FaultAction::Chaos { duration, seed } => {
            return chaos::run(directory, duration, seed.get());
        }
    };
    match call(directory, request)? {
        Reply::Done => {}
        Reply::Count(blocks) => say(format!("Hit {}", counted(blocks, "block"))),
        Reply::Faults(faults) => faults.iter().for_each(say),
        Reply::AllFaults(faults, at_front, is_drained) => {
            if is_drained {
                say("drain");
            }
            faults.iter().for_each(say);
            at_front.iter().for_each(say);
        }
        other => return Err(unexpected(other)),
    }
    Ok(())
}

fn cut_power(directory: &Path, seed: u64) -> anyhow::Result<()> {
    call(directory, ControlRequest::PowerCut { seed })?;
    // The next command may start a server, so wait until this one has let go of the array.
    for _ in (0..500).take_while(|_| engine::lock(directory).is_err()) {
        std::thread::sleep(Duration::from_millis(10));
    }
    say(format!("The power is cut, with seed {seed}"));
    Ok(())
}
