//! The shingled layout's write amplification, memory, and start after a crash.

use anyhow::Result;

use crate::array::Array;
use crate::bench::{Bench, MIB};
use crate::fio::{Job, Workload};
use crate::process::seconds_taken;
use crate::report::{Row, Spread, Target};
use crate::server::evict;

/// So small that it absorbs few overwrites, which would flatter the log.
const BUFFER: &str = "controller.buffer=8MiB";
const FLUSHED_WRITES: u64 = 5000;

/// A volume of about `bytes`, with the default spare of 20%.
fn create(bench: &Bench, bytes: u64) -> Result<(Array, u64)> {
    let disc = format!("disc.size={}", (bytes / 8).max(4 * MIB));
    let array = Array::create(
        bench,
        "railyard",
        &["array.layout=shingled", "library.slots=2", &disc, BUFFER],
    )?;
    let size = array.status()?.size / MIB * MIB;
    Ok((array, size))
}

/// The bytes on the discs for each byte that `job` writes, parity included.
fn disc_bytes_per_byte(array: &Array, job: &Job) -> Result<f64> {
    let before = array.status()?.counters.disc_bytes_written;
    let bytes = job.run(&array.server)?.bytes;
    Ok((array.status()?.counters.disc_bytes_written - before) / bytes)
}

fn row(name: &str, figure: f64, most: f64) -> Row {
    Row::new(name, Spread::of([figure]), Target::AtMost(most))
}

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let mut rows = amplification(bench)?;
    for bytes in [bench.data_bytes(), 10 * bench.data_bytes()] {
        rows.extend(memory_and_start(bench, bytes)?);
    }
    Ok(rows)
}

fn amplification(bench: &Bench) -> Result<Vec<Row>> {
    let (array, size) = create(bench, bench.data_bytes())?;
    let status = array.status()?;
    let data_share = status.data_libraries / status.libraries.len() as f64;
    let amplification = |job: &Job| anyhow::Ok(disc_bytes_per_byte(&array, job)? * data_share);
    let mut rows = vec![row(
        "Sequential writes: amplification",
        amplification(&Workload::SequentialWrite.over(size))?,
        1.05,
    )];

    let uniform = Workload::RandomWrite.over(size);
    let skewed = uniform.clone().with("random_distribution=zoned:90/10:10/90");
    for (name, job, most) in [("Uniform", uniform, 3.2), ("90% on 10%", skewed, 2.4)] {
        eprintln!("{name} overwrites");
        job.clone().with(&format!("io_size={}", 2 * size)).run(&array.server)?;
        rows.push(row(
            &format!("{name} 4 KiB overwrites, full: amplification"),
            amplification(&job)?,
            most,
        ));
    }

    let flushed =
        Workload::FlushedWrite.over(size).with(&format!("io_size={}", FLUSHED_WRITES * 4096));
    let (empty, _) = create(bench, bench.data_bytes())?;
    for (state, array) in [("empty", &empty), ("full", &array)] {
        let name = format!("4 KiB write and flush, {state}: KiB on the discs");
        rows.push(row(&name, disc_bytes_per_byte(array, &flushed)? * 4.0, 64.0));
    }
    Ok(rows)
}

/// Writes a volume at random, and kills the server with a long log behind it.
fn memory_and_start(bench: &Bench, bytes: u64) -> Result<[Row; 2]> {
    let (mut array, size) = create(bench, bytes)?;
    let volume = crate::size::Size(size).rounded();
    eprintln!("Random writes to {volume}");
    Workload::RandomWrite.over(size).run(&array.server)?;
    Workload::FlushedWrite.over(size).with("io_size=4m").run(&array.server)?;
    let peak_bytes = array.server.process.peak_resident_bytes()?;

    array.server.process.kill();
    evict(array.directory())?;
    let seconds = seconds_taken(|| array.start())?;
    Ok([
        row(
            &format!("{volume} written at random: peak memory, MB"),
            peak_bytes / 1e6,
            (8 * MIB) as f64 / 1e6 + 64.0,
        ),
        row(&format!("{volume} written at random: cold start after a kill, s"), seconds, 2.0),
    ])
}
