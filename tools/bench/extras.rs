//! Railyard in harder conditions, mostly against itself in easy ones.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::array::Array;
use crate::backup;
use crate::bench::{Bench, MIB, chosen_or_all};
use crate::fio::{self, Job, Workload};
use crate::process::{output, seconds_taken};
use crate::report::{Row, Series, Target};
use crate::server::{Server, disk_bytes, evict};

#[derive(clap::Args)]
pub struct Arguments {
    /// Measure only this item. May be repeated
    #[arg(long = "item", value_name = "ITEM")]
    items: Vec<Item>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Item {
    /// Sequential reads with a dead library
    Degraded,
    /// Sequential writes in the verified mode
    Verified,
    /// A rebuild against cp of the surviving libraries
    Rebuild,
    /// A scrub against cp of all libraries
    Scrub,
    /// Random reads over all disc sets against those in one
    Scattered,
    /// Four connections against one
    Connections,
    /// Reads with a cold page cache against the baseline's
    Cold,
    /// Time and memory for ten times the data
    Growth,
    /// A first backup against the slower side's sequential rate, and an incremental one
    Backup,
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for item in chosen_or_all(&arguments.items) {
        if let Some(help) = item.to_possible_value().as_ref().and_then(|value| value.get_help()) {
            eprintln!("{help}");
        }
        match item {
            Item::Degraded => rows.push(degraded(bench)?),
            Item::Verified => rows.push(verified(bench)?),
            Item::Rebuild => rows.push(rebuild(bench)?),
            Item::Scrub => rows.push(scrub(bench)?),
            Item::Scattered => rows.push(scattered(bench)?),
            Item::Connections => rows.extend(connections(bench)?),
            Item::Cold => rows.extend(cold(bench)?),
            Item::Growth => rows.extend(growth(bench)?),
            Item::Backup => rows.extend([backup::whole(bench)?, backup::incremental(bench)?]),
        }
    }
    Ok(rows)
}

fn filled(bench: &Bench, settings: &[&str]) -> Result<Array> {
    let array = Array::create(bench, "railyard", settings)?;
    fio::prepare(bench, &array.server)?;
    Ok(array)
}

/// The first job's rate as a ratio to the second's.
fn duel(bench: &Bench, name: &str, jobs: [(&str, &Array, Job); 2], least: f64) -> Result<Row> {
    let samples = bench.alternate(&jobs, |(_, array, job)| job.run(&array.server))?;
    let series = |index: usize| Series::rates(jobs[index].0, &samples[index]);
    Ok(Row::ratio(name, series(0), [series(1)], Target::AtLeast(least)))
}

fn degraded(bench: &Bench) -> Result<Row> {
    let (degraded, healthy) = (filled(bench, &[])?, filled(bench, &[])?);
    degraded.fault(&["kill", "library", "0"])?;
    let job = Workload::SequentialRead.turn(bench);
    let jobs = [("degraded", &degraded, job.clone()), ("healthy", &healthy, job)];
    let row = duel(bench, "Sequential read, one library dead", jobs, 0.7)?;
    degraded.ensure_state("degraded").map(|()| row)
}

fn verified(bench: &Bench) -> Result<Row> {
    let verified = filled(bench, &["controller.write_mode=verified"])?;
    let buffered = filled(bench, &["controller.write_mode=buffered"])?;
    let job = Workload::SequentialWrite.turn(bench);
    let jobs = [("verified", &verified, job.clone()), ("buffered", &buffered, job)];
    duel(bench, "Sequential write, verified", jobs, 0.5)
}

fn rebuild(bench: &Bench) -> Result<Row> {
    let array = filled(bench, &[])?;
    let libraries = array.libraries()?;
    let (mut current, mut replacements) = (libraries[0].clone(), 0);
    against_copy(bench, "Rebuild", &libraries[1..], || {
        replacements += 1;
        let empty = array.directory().join(format!("replacement-{replacements}"));
        fs::create_dir(&empty)?;
        array.fault(&["kill", "library", "0"])?;
        let path = empty.to_str().context("--dir must be valid UTF-8")?;
        let seconds = seconds_taken(|| array.command("replace", &["0", "--path", path]))?;
        array.ensure_state("healthy")?;
        fs::remove_dir_all(std::mem::replace(&mut current, empty))?;
        Ok(seconds)
    })
}

fn scrub(bench: &Bench) -> Result<Row> {
    let array = filled(bench, &[])?;
    against_copy(bench, "Scrub", &array.libraries()?, || {
        seconds_taken(|| array.command("scrub", &[]))
    })
}

/// Compares `work`, which reads `sources` and returns its seconds, with a copy of them.
fn against_copy(
    bench: &Bench,
    name: &str,
    sources: &[PathBuf],
    mut work: impl FnMut() -> Result<f64>,
) -> Result<Row> {
    let bytes = sources.iter().map(|source| disk_bytes(source)).sum::<Result<f64>>()?;
    let copy = || {
        let destination = bench.directory()?;
        let mut cp = Command::new("cp");
        cp.args(["--recursive", "--reflink=never"]).args(sources).arg(destination.path());
        seconds_taken(|| output(&mut cp))
    };
    let names = ["railyard", "cp"];
    let seconds = bench.alternate(&names, |name| if *name == "cp" { copy() } else { work() })?;
    let series = |index: usize| {
        Series::new(names[index], "MB/s", seconds[index].iter().map(|time| bytes / time / 1e6))
    };
    Ok(Row::ratio(name, series(0), [series(1)], Target::AtLeast(0.5)))
}

/// Both arrays hold as much data. Each scattered read goes to the next set, at a random place.
fn scattered(bench: &Bench) -> Result<Row> {
    const SETS: u64 = 150;
    let settings = ["array.layout=direct", &format!("library.slots={SETS}")];
    let (wide, narrow) = (Array::create(bench, "railyard", &settings)?, filled(bench, &settings)?);
    let size = wide.status()?.size;
    ensure!(bench.data_bytes() <= size / SETS, "--size must fit in one disc set");
    let share = (bench.data_bytes() / SETS).next_multiple_of(MIB);
    for pass in [Workload::SequentialWrite, Workload::SequentialRead] {
        let job = pass.over(size).strided(size / SETS, share, share);
        job.with(&format!("io_size={}", share * SETS)).run(&wide.server)?;
    }
    let across = Workload::RandomRead.over(size).strided(size / SETS, share, 4096);
    let jobs = [
        ("all sets", &wide, across.lasting(bench.effort.seconds)),
        ("one set", &narrow, Workload::RandomRead.turn(bench)),
    ];
    duel(bench, &format!("Random read over {SETS} disc sets"), jobs, 0.5)
}

/// Each of the four has the workload's depth, and a quarter of the data.
fn connections(bench: &Bench) -> Result<Vec<Row>> {
    let array = filled(bench, &[])?;
    let quarter = bench.data_bytes() / 4;
    let row = |workload: &Workload| {
        let four = workload.over(quarter).lasting(bench.effort.seconds);
        let four = four.with(&format!("numjobs=4 offset_increment={quarter}"));
        let jobs = [("four", &array, four), ("one", &array, workload.turn(bench))];
        duel(bench, &format!("Four connections: {}", workload.title()), jobs, 1.0)
    };
    Workload::value_variants().iter().map(row).collect()
}

fn cold(bench: &Bench) -> Result<Vec<Row>> {
    let mut array = filled(bench, &[])?;
    // So that the controller's buffer holds none of what was written.
    array.restart()?;
    let [nbdkit, qemu] = Server::baselines(bench)?;
    fio::prepare(bench, &nbdkit).and_then(|()| fio::prepare(bench, &qemu))?;
    let servers = [array.server, nbdkit, qemu];
    let bytes = bench.data_bytes();
    // Random reads stop while nearly all of them still miss.
    let amounts = [(Workload::SequentialRead, bytes), (Workload::RandomRead, bytes / 32)];
    let row = |(workload, amount): (Workload, u64)| {
        let job = workload.over(bytes).with(&format!("io_size={amount}"));
        let samples = bench.alternate(&servers, |server| {
            evict(server.files.path()).and_then(|()| job.run(server))
        })?;
        let series = |index: usize| Series::rates(&servers[index].name, &samples[index]);
        let name = format!("Cold cache: {}", workload.title());
        Ok(Row::ratio(name, series(0), [series(1), series(2)], Target::AtLeast(0.9)))
    };
    amounts.into_iter().map(row).collect()
}

/// Writes a new array and reads it back. Memory compares fairly only if a tenth of the data fills
/// the controller's buffer.
fn growth(bench: &Bench) -> Result<[Row; 2]> {
    let tenth = bench.data_bytes() / 10 / MIB * MIB;
    let amounts = [("all", 10 * tenth), ("a tenth", tenth)];
    let samples = bench.alternate(&amounts, |&(_, bytes)| {
        let Array { server } = Array::create(bench, "railyard", &[])?;
        let seconds = Workload::SequentialWrite.over(bytes).run(&server)?.seconds
            + Workload::SequentialRead.over(bytes).run(&server)?.seconds;
        Ok([seconds, server.process.peak_resident_bytes()? / 1e6])
    })?;
    let row = |figure: usize, name, unit, most| {
        let series = |index: usize| {
            Series::new(amounts[index].0, unit, samples[index].iter().map(|sample| sample[figure]))
        };
        Row::ratio(name, series(0), [series(1)], Target::AtMost(most))
    };
    Ok([
        row(0, "Ten times the data: time", "s", 12.0),
        row(1, "Ten times the data: memory", "MB", 1.1),
    ])
}
