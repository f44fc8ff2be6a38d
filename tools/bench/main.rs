//! `railyard-bench`: measures Railyard from outside, through its commands and fio.

mod array;
mod backup;
#[expect(dead_code, reason = "the server uses the rest")]
#[path = "../../src/base/address.rs"]
mod base;
mod battery;
mod bench;
mod ceph;
#[expect(dead_code, reason = "the server uses the rest")]
#[path = "../../src/volume/dedup/index/mod.rs"]
mod dedup_index;
mod disk;
mod disks;
mod extras;
mod fio;
mod grow;
mod images;
mod index;
#[path = "../../src/cli/manual.rs"]
mod manual;
mod order;
mod paper;
mod plot;
mod process;
mod report;
mod savings;
mod scale;
mod server;
mod shingled;
#[path = "../../src/base/size.rs"]
mod size;
mod speed;
mod spindle;
mod staging;
mod volumes;
mod worm;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use bench::{Bench, Effort, Options};

/// Measures Railyard beside nbdkit and qemu-nbd.
///
/// Needs fio, nbdkit and qemu-nbd on the PATH, and railyard and railyard-fault beside this program.
/// A missed target is marked in the table, and does not change the exit status.
#[derive(Parser)]
#[command(name = "railyard-bench", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

const EXAMPLES: &str = "\
Examples:
  railyard-bench disks
  railyard-bench speed --layout direct --layout shingled
  railyard-bench speed --workload random-write --rounds 3 --size 256MiB
  railyard-bench extras --item scrub --dir /mnt/disk --json
  railyard-bench paper --set timing.drive_rate=2.77MB --plots /tmp/faster";

#[derive(Subcommand)]
enum Command {
    /// Each library on a disk of its own, as ratios to nbdkit on one of them
    Disks(disks::Arguments),
    /// Adding a sixth disk to five, for data and for parity
    Grow(grow::Arguments),
    /// Five workloads on one disk, as ratios to the faster of nbdkit and qemu-nbd on a raw file
    Speed(speed::Arguments),
    /// Libraries in a Ceph pool, as ratios to qemu-nbd on an RBD image in the same pool
    Ceph(ceph::Arguments),
    /// Degraded, verified, scattered, parallel and cold I/O, rebuild, scrub, growth and backup
    Extras(extras::Arguments),
    /// Disk, start-up time and memory, at 150 and 1,500 slots
    Scale(scale::Arguments),
    /// The shingled layout's write amplification, memory, and start after a crash
    Shingled,
    /// The cost of many volumes, of a long chain of clones, and of volumes that are busy at once
    Volumes(volumes::Arguments),
    /// Writes with a battery on tmpfs, as ratios to those without
    Battery(battery::Arguments),
    /// Table 1 and figures 4 to 11 of the RAIL paper, in virtual time
    Paper(paper::Arguments),
    /// The drives' and the robot's scheduling, against first-come order
    Order(order::Arguments),
    /// The mounts and time that staging saves, and its recalls against a true LRU's
    Staging(staging::Arguments),
    /// The consumption of write-once discs, against `railyard plan worm`
    Worm(worm::Arguments),
    /// What worm.dedup saves, and its cost in media, memory and speed
    Dedup(savings::Arguments),
}

fn run(Cli { command, options }: Cli) -> anyhow::Result<()> {
    process::catch_interrupts()?;
    let on_disks = matches!(command, Command::Disks(_) | Command::Grow(_));
    let bench = Bench::new(options, if on_disks { Effort::HARD_DISKS } else { Effort::FAST_DISK })?;
    let report = match command {
        Command::Disks(arguments) => disks::run(&bench, &arguments),
        Command::Grow(arguments) => grow::run(&bench, &arguments),
        Command::Speed(arguments) => speed::run(&bench, &arguments),
        Command::Ceph(arguments) => ceph::run(&bench, &arguments),
        Command::Extras(arguments) => extras::run(&bench, &arguments),
        Command::Scale(arguments) => scale::run(&bench, &arguments),
        Command::Shingled => shingled::run(&bench),
        Command::Volumes(arguments) => volumes::run(&bench, &arguments),
        Command::Battery(arguments) => battery::run(&bench, &arguments),
        Command::Dedup(arguments) => savings::run(&bench, &arguments),
        Command::Paper(arguments) => return paper::run(&bench, &arguments),
        Command::Order(arguments) => return order::run(&bench, &arguments),
        Command::Staging(arguments) => return staging::run(&bench, &arguments),
        Command::Worm(arguments) => return worm::run(&bench, &arguments),
    }?;
    report::print(&bench, &report)
}

fn main() -> ExitCode {
    match run(manual::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("railyard-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}
