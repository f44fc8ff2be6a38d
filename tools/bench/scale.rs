//! What an array costs before it holds data, and the most memory that clients can make it use.

use anyhow::Result;

use crate::array::Array;
use crate::bench::{Bench, MIB};
use crate::fio::Workload;
use crate::process::seconds_taken;
use crate::report::{Row, Spread, Target};
use crate::server::disk_bytes;
use crate::size::Size;

#[derive(clap::Args)]
pub struct Arguments {
    /// Slots in each library. May be repeated
    #[arg(long, default_values_t = [150, 1500], value_parser = clap::value_parser!(u16).range(1..))]
    slots: Vec<u16>,
    /// The controller's buffer, which the memory target follows
    #[arg(long, default_value = "128MiB")]
    buffer: Size,
    /// The server's limit on open files while it is under load
    #[arg(long, default_value_t = 256)]
    open_files: u32,
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for slots in &arguments.slots {
        eprintln!("{slots} slots");
        let figures = [
            ("disk of a new array, MB", 1.0),
            ("time to create and serve, s", 0.5),
            ("idle memory, MB", 32.0),
            ("peak memory under load, MB", arguments.buffer.0 as f64 / 1e6 + 64.0),
            ("time to restart with every set written, s", 0.5),
            ("idle memory after that, MB", 32.0),
        ];
        let rounds = (0..bench.effort.rounds).map(|_| measure(bench, arguments, *slots));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        rows.extend(figures.iter().enumerate().map(|(index, (name, most))| {
            let result = Spread::of(rounds.iter().map(|round| round[index]));
            Row::new(format!("{slots} slots: {name}"), result, Target::AtMost(*most))
        }));
    }
    Ok(rows)
}

/// The figures of one array's life, in the table's order.
fn measure(bench: &Bench, arguments: &Arguments, slots: u16) -> Result<[f64; 6]> {
    let settings =
        [format!("library.slots={slots}"), format!("controller.buffer={}", arguments.buffer)];
    let start = std::time::Instant::now();
    let mut array = Array::create(bench, "railyard", &settings.each_ref().map(String::as_str))?;
    let create_seconds = start.elapsed().as_secs_f64();
    let new_bytes = disk_bytes(array.directory())?;
    let idle_bytes = array.server.process.resident_bytes()?;

    array.restart_with_open_files(arguments.open_files)?;
    load(bench, &array, slots.into())?;
    let peak_bytes = array.server.process.peak_resident_bytes()?;
    array.ensure_state("healthy")?;

    // The first restart has the load's leftovers to put away.
    array.restart()?;
    let restart_seconds = seconds_taken(|| array.restart())?;
    let used_idle_bytes = array.server.process.resident_bytes()?;
    Ok([
        new_bytes / 1e6,
        create_seconds,
        idle_bytes / 1e6,
        peak_bytes / 1e6,
        restart_seconds,
        used_idle_bytes / 1e6,
    ])
}

/// Writes to every disc set, then overfills the buffer, then sends the largest and the most
/// requests.
fn load(bench: &Bench, array: &Array, sets: u64) -> Result<()> {
    let size = array.status()?.size;
    let visit_bytes = MIB / 2;
    let every_set =
        Workload::SequentialWrite.over(size).strided(size / sets, visit_bytes, visit_bytes);
    let largest =
        format!("rw=readwrite bs={} iodepth=2 numjobs=8", bench.data_bytes().min(32 * MIB));
    for job in [
        every_set.with(&format!("bs={visit_bytes} io_size={}", sets * visit_bytes)),
        Workload::SequentialWrite.over(bench.data_bytes()),
        Workload::SequentialWrite.turn(bench).with(&largest),
        Workload::RandomWrite.turn(bench).with("rw=randrw iodepth=128 numjobs=4"),
    ] {
        job.run(&array.server)?;
    }
    Ok(())
}
