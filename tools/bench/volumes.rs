//! What many volumes and a long chain of clones cost.

use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, anyhow};

use crate::array::Array;
use crate::bench::Bench;
use crate::fio::{Job, Sample, Workload};
use crate::process::seconds_taken;
use crate::report::{Row, Series, Spread, Target};

const SETTINGS: [&str; 2] = ["array.layout=shingled", "controller.buffer=128MiB"];
const BUFFER_MEGABYTES: f64 = (128 << 20) as f64 / 1e6;
const BUSY_VOLUMES: u64 = 8;
const CLONES_TIMED: u32 = 10;

#[derive(clap::Args)]
pub struct Arguments {
    /// The volumes that the array has in all
    #[arg(long, default_value_t = 1000)]
    volumes: u16,
    /// The clones in the chain, of which each is made from the one before
    #[arg(long, default_value_t = 100)]
    chain: u16,
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<Vec<Row>> {
    let (few, mut many) = (with_image(bench)?, with_image(bench)?);
    let tip = make_chain(bench, &many, arguments.chain)?;
    for number in arguments.chain + 1..arguments.volumes {
        many.command("volume", &["clone", "image@base", &format!("idle{number}")])?;
    }

    let mut rows = vec![cloning(bench, [(&many, &format!("{tip}@base")), (&few, "image@base")])?];
    for workload in [Workload::SequentialRead, Workload::RandomRead] {
        let turn = |name: &&str| on(&many, name, workload.turn(bench)).run(&many.server);
        let samples = bench.alternate(&[tip.as_str(), "image"], turn)?;
        let name = format!("{}, through the chain", workload.title());
        rows.push(compare(name, ["chain", "plain"], &samples, Some(0.9)));
    }
    rows.extend(side_by_side(bench, &many)?);
    rows.extend(flushes(bench, &many, &few)?);
    let peak = many.server.process.peak_resident_bytes()? / 1e6;

    // The first restart has the load's leftovers to put away.
    many.restart()?;
    let restarts = (0..bench.effort.rounds).map(|_| seconds_taken(|| many.restart()));
    let restarts = Spread::of(restarts.collect::<Result<Vec<_>>>()?);
    let idle = many.server.process.resident_bytes()? / 1e6;
    rows.extend([
        Row::new("Time to restart, s", restarts, Target::AtMost(0.5)),
        Row::new("Idle memory, MB", Spread::of([idle]), Target::AtMost(32.0)),
        Row::new("Peak memory, MB", Spread::of([peak]), Target::AtMost(BUFFER_MEGABYTES + 64.0)),
    ]);
    Ok(rows)
}

fn on(array: &Array, volume: &str, job: Job) -> Job {
    job.with(&format!("uri=nbd+unix:///{volume}?socket={}", array.server.socket.display()))
}

fn compare(name: String, names: [&str; 2], samples: &[Vec<Sample>], least: Option<f64>) -> Row {
    let [subject, baseline] = [0, 1].map(|at| Series::rates(names[at], &samples[at]));
    Row::ratio(name, subject, [baseline], least.map(Target::AtLeast))
}

fn create(bench: &Bench, array: &Array, name: &str) -> Result<()> {
    array.command("volume", &["create", name, "--size", &bench.data_bytes().to_string()]).map(drop)
}

fn with_image(bench: &Bench) -> Result<Array> {
    let array = Array::create(bench, "railyard", &SETTINGS)?;
    create(bench, &array, "image")?;
    on(&array, "image", Workload::SequentialWrite.over(bench.data_bytes())).run(&array.server)?;
    array.command("snapshot", &["create", "image@base"])?;
    Ok(array)
}

/// Each clone overwrites some blocks, so that a read can skip no layer. Returns the last one's name.
fn make_chain(bench: &Bench, array: &Array, length: u16) -> Result<String> {
    let mut tip = "image".to_owned();
    for number in 0..length {
        let name = format!("link{number}");
        array.command("volume", &["clone", &format!("{tip}@base"), &name])?;
        let job = Workload::RandomWrite.over(bench.data_bytes()).with("io_size=256k");
        on(array, &name, job).run(&array.server)?;
        array.command("snapshot", &["create", &format!("{name}@base")])?;
        tip = name;
    }
    Ok(tip)
}

fn cloning(bench: &Bench, origins: [(&Array, &str); 2]) -> Result<Row> {
    let serial = AtomicU32::new(0);
    let samples = bench.alternate(&origins, |(array, origin)| {
        let mut seconds = 0.0;
        for _ in 0..CLONES_TIMED {
            let name = format!("timed{}", serial.fetch_add(1, Ordering::Relaxed));
            seconds += seconds_taken(|| array.command("volume", &["clone", origin, &name]))?;
            array.command("volume", &["delete", &name])?;
        }
        Ok(seconds * 1000.0 / f64::from(CLONES_TIMED))
    })?;
    let series = |name, at: usize| Series::new(name, "ms", samples[at].iter().copied());
    Ok(Row::ratio("Time to clone", series("many", 0), [series("one", 1)], Target::AtMost(1.1)))
}

/// Runs the jobs at once, and returns each one's sample.
fn together(jobs: &[(&Array, Job)]) -> Result<Vec<Sample>> {
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            jobs.iter().map(|(array, job)| scope.spawn(|| job.run(&array.server))).collect();
        threads.into_iter().map(|it| it.join().map_err(|_| anyhow!("a job has failed"))?).collect()
    })
}

fn side_by_side(bench: &Bench, array: &Array) -> Result<Vec<Row>> {
    let name = |number| format!("busy{number}");
    (0..BUSY_VOLUMES).try_for_each(|number| create(bench, array, &name(number)))?;
    let mut rows = Vec::new();

    // Both contenders have as many clients and as much data, so only the volumes differ.
    let share = bench.data_bytes() / BUSY_VOLUMES;
    for workload in [Workload::SequentialWrite, Workload::RandomWrite, Workload::RandomRead] {
        let samples = bench.alternate(&[BUSY_VOLUMES, 1], |volumes| {
            let job = |at| {
                let job = workload.over(share).lasting(bench.effort.seconds);
                (array, on(array, &name(at % volumes), job.with(&format!("offset={}", at * share))))
            };
            let samples = together(&(0..BUSY_VOLUMES).map(job).collect::<Vec<_>>())?;
            let longest = samples.iter().max_by(|a, b| a.seconds.total_cmp(&b.seconds));
            let bytes = samples.iter().map(|it| it.bytes).sum();
            Ok(Sample { bytes, ..*longest.context("no job has run")? })
        })?;
        let title = format!("{}, eight volumes", workload.title());
        rows.push(compare(title, ["eight", "one"], &samples, Some(0.9)));
    }
    Ok(rows)
}

/// A stream into another array takes the same disk and processors, and nothing of this one. A stream
/// into the same volume is one that each flush has to wait for.
fn flushes(bench: &Bench, array: &Array, other: &Array) -> Result<Vec<Row>> {
    let streams = [(array, "busy1"), (other, "image"), (array, "busy0")];
    let samples = bench.alternate(&streams, |&(streamed, volume)| {
        let flushes = on(array, "busy0", Workload::FlushedWrite.turn(bench));
        let stream = on(streamed, volume, Workload::SequentialWrite.turn(bench));
        Ok(together(&[(array, flushes), (streamed, stream)])?[0])
    })?;
    let row = |(at, baseline, least): (usize, &str, _)| {
        let title = format!("Flushes beside another volume's stream, to {baseline}");
        compare(title, ["another's", baseline], &[samples[0].clone(), samples[at].clone()], least)
    };
    Ok([(1, "another array's", Some(0.9)), (2, "its own", None)].map(row).into())
}
