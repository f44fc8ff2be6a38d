//! Adding a sixth disk to an array of five, for data and for parity.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use crate::array::Array;
use crate::bench::{Bench, chosen_or_all};
use crate::disk::Disk;
use crate::disks::{array_in, homes_on, settle, six_disks};
use crate::fio::Workload;
use crate::process::seconds_taken;
use crate::report::{Row, Series, Spread, Target};
use crate::server::{Server, evict};
use crate::speed::Layout;
use crate::spindle::SLOWDOWN;

const DATA_DISKS: f64 = 4.0;
/// How long a client's flushes are timed before the next look at whether the command has ended.
const PROBE_TIME: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory on a real disk. Give six, or none for six emulated hard disks, which need root
    #[arg(long = "disk", value_name = "DIR")]
    disks: Vec<PathBuf>,
    /// Measure only this layout. May be repeated
    #[arg(long = "layout", value_name = "LAYOUT")]
    layouts: Vec<Layout>,
}

#[derive(Clone, Copy)]
enum Contender {
    Nbdkit,
    Data(Layout),
    Parity(Layout),
}

/// Rates are in MB/s.
#[derive(Default)]
struct Sample {
    /// Of the first write.
    before: f64,
    /// Of a write after a data library is added, or of one disk while a parity is.
    after: f64,
    seconds: f64,
    longest_wait: f64,
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<Vec<Row>> {
    let (disks, layouts) = (six_disks(bench, &arguments.disks)?, chosen_or_all(&arguments.layouts));
    let each = layouts.iter().flat_map(|it| [Contender::Data(*it), Contender::Parity(*it)]);
    let contenders = Vec::from_iter([Contender::Nbdkit].into_iter().chain(each));
    let samples = bench.alternate(&contenders, |it| measure(bench, &disks, *it))?;

    let slowdown = if arguments.disks.is_empty() { SLOWDOWN } else { 1.0 };
    let rates = |name, samples: &[Sample], rate: fn(&Sample) -> f64| {
        Series::new(name, "MB/s", samples.iter().map(rate))
    };
    let mut rows = Vec::new();
    for (layout, [data, parity]) in layouts.iter().zip(samples[1..].as_chunks().0) {
        let name = layout.name();
        let time = |what, seconds: fn(&Sample) -> f64, most| {
            let spread = Spread::of(data.iter().map(|it| seconds(it) / slowdown));
            Row::new(format!("{name}: {what}, s"), spread, Target::AtMost(most))
        };
        let gain = matches!(layout, Layout::Shingled).then_some(Target::AtLeast(1.05));
        rows.extend([
            time("adding a data library", |it| it.seconds, 5.0),
            time("a client's longest flushed write meanwhile", |it| it.longest_wait, 1.0),
            Row::ratio(
                format!("{name}: sequential write afterwards"),
                rates("after", data, |it| it.after),
                [rates("before", data, |it| it.before)],
                gain,
            ),
            Row::ratio(
                format!("{name}: adding a parity, for each disk"),
                rates(name, parity, |it| it.after),
                [rates("nbdkit", &samples[0], |it| it.before)],
                Target::AtLeast(0.7),
            ),
        ]);
    }
    Ok(rows)
}

fn measure(bench: &Bench, disks: &[Disk], contender: Contender) -> Result<Sample> {
    let (homes, bytes) = (homes_on(disks)?, bench.data_bytes());
    let write = |server: &Server, offset: u64| -> Result<f64> {
        settle(disks)?;
        let job = Workload::SequentialWrite.over(bytes).with(&format!("offset={offset}"));
        let seconds = job.run(server)?.seconds + settle(disks)?.as_secs_f64();
        Ok(bytes as f64 / seconds / 1e6)
    };
    let (Contender::Data(layout) | Contender::Parity(layout)) = contender else {
        let before = write(&Server::nbdkit(bench, Some(homes[0].path()))?, 0)?;
        return Ok(Sample { before, ..Sample::default() });
    };
    let (sixth, five) = homes.split_last().context("there are no disks")?;
    let (array, path) = (array_in(bench, five, layout)?, sixth.path().join("library"));
    let path = path.to_str().context("a disk's path must be valid UTF-8")?;
    let before = write(&array.server, 0)?;
    homes.iter().try_for_each(|home| evict(home.path()))?;
    if matches!(contender, Contender::Parity(_)) {
        let seconds = seconds_taken(|| array.command("grow", &["--add-parity", path]))?;
        let after = bytes as f64 / DATA_DISKS / (seconds + settle(disks)?.as_secs_f64()) / 1e6;
        return array.ensure_state("healthy").map(|()| Sample { after, ..Sample::default() });
    }
    let (seconds, longest_wait) = beside_a_client(&array, bytes, || {
        seconds_taken(|| array.command("grow", &["--add-library", path]))
    })?;
    Ok(Sample { before, after: write(&array.server, bytes)?, seconds, longest_wait })
}

/// Also returns the longest that a flushed write took, during `work` and right after it.
fn beside_a_client<R>(
    array: &Array,
    bytes: u64,
    work: impl FnOnce() -> Result<R>,
) -> Result<(R, f64)> {
    let (is_done, job) =
        (AtomicBool::new(false), Workload::FlushedWrite.over(bytes).lasting(PROBE_TIME));
    let probe = || {
        let mut longest = 0.0_f64;
        loop {
            let is_last = is_done.load(Relaxed);
            longest = longest.max(job.longest_wait(&array.server)?);
            if is_last {
                return anyhow::Ok(longest);
            }
        }
    };
    std::thread::scope(|scope| {
        let client = scope.spawn(probe);
        std::thread::sleep(PROBE_TIME / 2);
        let outcome = work();
        is_done.store(true, Relaxed);
        let longest = client.join().map_err(|_| anyhow!("the client has failed"))??;
        Ok((outcome?, longest))
    })
}
