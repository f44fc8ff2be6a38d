//! Railyard with each library on a disk of its own, against nbdkit on one of those disks.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::array::Array;
use crate::bench::{Bench, chosen_or_all};
use crate::disk::{Counts, Disk};
use crate::fio::Workload;
use crate::process::{poll, seconds_taken};
use crate::report::{Row, Series, Target};
use crate::server::{Server, evict};
use crate::speed::Layout;

const DISKS: usize = 6;
const DATA_DISKS: f64 = 5.0;
/// Longer than an idle server puts any work off.
const QUIET: Duration = Duration::from_millis(2500);

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory on a real disk. Give six, or none for six emulated hard disks, which need root
    #[arg(long = "disk", value_name = "DIR")]
    disks: Vec<PathBuf>,
    /// Measure only this layout. May be repeated
    #[arg(long = "layout", value_name = "LAYOUT")]
    layouts: Vec<Layout>,
    /// After the first write, measure only this step. May be repeated
    #[arg(long = "step", value_name = "STEP")]
    steps: Vec<Step>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Step {
    Write,
    Rewrite,
    Read,
    RandomRead,
    Scrub,
    Rebuild,
    Flush,
    LargeFlush,
}

type Count = fn(&Counts) -> f64;

/// What one contender made of one step.
struct Sample {
    megabytes_per_second: f64,
    /// Over all the disks, for each request or for each GiB.
    counts: Counts,
}

impl Step {
    fn title(self) -> &'static str {
        match self {
            Self::Write => "Sequential write",
            Self::Rewrite => "The same again, over it",
            Self::Read => "Sequential read",
            Self::RandomRead => "Random 4 KiB read, depth 32",
            Self::Scrub => "Scrub, for each disk",
            Self::Rebuild => "Rebuild, for each disk",
            Self::Flush => "4 KiB write and flush",
            Self::LargeFlush => "64 KiB write and flush",
        }
    }

    fn target(self, layout: Layout) -> Target {
        let [direct, shingled] = match self {
            Self::Write | Self::Rewrite => [3.3, 4.0],
            Self::Read => [4.0, 4.0],
            Self::RandomRead => [3.5, 3.5],
            Self::Scrub | Self::Rebuild => [0.7, 0.7],
            Self::Flush => [0.3, 0.85],
            Self::LargeFlush => [0.25, 0.8],
        };
        Target::AtLeast(match layout {
            Layout::Direct => direct,
            Layout::Shingled => shingled,
        })
    }

    /// The bytes that its counts are given for.
    fn unit_bytes(self) -> f64 {
        match self {
            Self::RandomRead | Self::Flush => 4096.0,
            Self::LargeFlush => 65536.0,
            _ => f64::from(1 << 30),
        }
    }

    /// The counts that show where its time goes.
    fn counted(self) -> &'static [(&'static str, Count)] {
        match self {
            Self::Write => &[("cache flushes per GiB", |it| it.flushes)],
            Self::RandomRead => &[("device reads", |it| it.reads)],
            Self::Flush => &[("device writes", |it| it.writes), ("cache flushes", |it| it.flushes)],
            Self::LargeFlush => &[("cache flushes", |it| it.flushes)],
            _ => &[],
        }
    }
}

/// The disks of these directories, or else emulated ones.
pub fn six_disks(bench: &Bench, directories: &[PathBuf]) -> Result<Vec<Disk>> {
    let disks = match directories {
        [] => (0..DISKS).map(|_| Disk::emulated(2 * bench.data_bytes() + (64 << 20))).collect(),
        given => given.iter().map(|directory| Disk::under(directory)).collect::<Result<Vec<_>>>(),
    }?;
    ensure!(disks.len() == DISKS, "give --disk six times, or not at all");
    Ok(disks)
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<Vec<Row>> {
    let disks = six_disks(bench, &arguments.disks)?;
    let wanted =
        |step: &Step| *step == Step::Write || chosen_or_all(&arguments.steps).contains(step);
    let steps: Vec<_> = chosen_or_all::<Step>(&[]).iter().copied().filter(wanted).collect();
    let layouts = chosen_or_all(&arguments.layouts);
    let contenders: Vec<_> = layouts.iter().copied().map(Some).chain([None]).collect();
    let samples = bench.alternate(&contenders, |layout| {
        let trial = Trial::begin(bench, &disks, *layout)?;
        steps.iter().map(|step| trial.measure(*step)).collect::<Result<Vec<_>>>()
    })?;

    let series = |contender: usize, step: usize, unit, figure: &dyn Fn(&Sample) -> f64| {
        let name = contenders[contender].map_or("nbdkit", Layout::name);
        Series::new(name, unit, samples[contender].iter().map(|round| figure(&round[step])))
    };
    let (mut ratios, mut counts) = (Vec::new(), Vec::new());
    for (index, step) in steps.iter().enumerate() {
        // One disk's rate is that of the baseline's first write.
        let base = if matches!(step, Step::Scrub | Step::Rebuild) { 0 } else { index };
        let rates =
            |contender, step| series(contender, step, "MB/s", &|it| it.megabytes_per_second);
        for (contender, layout) in layouts.iter().enumerate() {
            let (subject, baseline) = (rates(contender, index), rates(layouts.len(), base));
            ratios.push(Row::ratio(step.title(), subject, [baseline], Some(step.target(*layout))));
        }
        let seeks: (_, Count) = match step {
            Step::RandomRead | Step::Flush | Step::LargeFlush => ("seeks", |it| it.seeks),
            _ => ("seeks per GiB", |it| it.seeks),
        };
        for (name, count) in
            step.counted().iter().chain(arguments.disks.is_empty().then_some(&seeks))
        {
            counts.extend((0..layouts.len() + usize::from(base == index)).map(|contender| {
                let counted = series(contender, index, "", &|it| count(&it.counts));
                Row::figure(format!("{}: {name}", step.title()), counted)
            }));
        }
    }
    Ok(ratios.into_iter().chain(counts).collect())
}

pub fn homes_on(disks: &[Disk]) -> Result<Vec<TempDir>> {
    let home = |disk: &Disk| TempDir::with_prefix_in("railyard-bench-", &disk.directory);
    Ok(disks.iter().map(home).collect::<Result<_, _>>()?)
}

/// With a library in each, of which the last has the parity.
pub fn array_in(bench: &Bench, homes: &[TempDir], layout: Layout) -> Result<Array> {
    let paths: Vec<_> = homes.iter().map(|home| home.path().join("library")).collect();
    let settings = [
        format!("array.paths={}", serde_json::to_string(&paths)?),
        format!("array.layout={}", layout.name()),
        format!("array.data_libraries={}", homes.len() - 1),
    ];
    Array::create(bench, layout.name(), &settings.each_ref().map(String::as_str))
}

enum Contender {
    Railyard(Array),
    Nbdkit(Server),
}

/// One contender's turn, from an empty drive on.
struct Trial<'a> {
    bench: &'a Bench,
    disks: &'a [Disk],
    contender: Contender,
    /// One on each disk.
    homes: Vec<TempDir>,
}

impl<'a> Trial<'a> {
    fn begin(bench: &'a Bench, disks: &'a [Disk], layout: Option<Layout>) -> Result<Self> {
        let homes = homes_on(disks)?;
        let contender = match layout {
            None => Contender::Nbdkit(Server::nbdkit(bench, Some(homes[0].path()))?),
            Some(layout) => Contender::Railyard(array_in(bench, &homes, layout)?),
        };
        let trial = Self { bench, disks, contender, homes };
        settle(disks).map(|_| trial)
    }

    fn server(&self) -> &Server {
        match &self.contender {
            Contender::Railyard(Array { server }) | Contender::Nbdkit(server) => server,
        }
    }

    fn measure(&self, step: Step) -> Result<Sample> {
        eprintln!("{}: {}", self.server().name, step.title());
        if step == Step::Rebuild {
            self.lose_library()?;
        }
        self.homes.iter().try_for_each(|home| evict(home.path()))?;
        let before = counts(self.disks)?;
        let (bytes, seconds) = self.perform(step)?;
        let seconds = seconds + settle(self.disks)?.as_secs_f64();
        let after = counts(self.disks)?;
        let each = |count: Count| {
            let total = |counts: &[Counts]| counts.iter().map(count).sum::<f64>();
            (total(&after) - total(&before)) * step.unit_bytes() / bytes
        };
        let counts = Counts {
            reads: each(|it| it.reads),
            writes: each(|it| it.writes),
            flushes: each(|it| it.flushes),
            in_flight: 0.0,
            seeks: each(|it| it.seeks),
        };
        Ok(Sample { megabytes_per_second: bytes / seconds / 1e6, counts })
    }

    /// Returns the bytes done and the seconds taken.
    fn perform(&self, step: Step) -> Result<(f64, f64)> {
        let (bench, bytes) = (self.bench, self.bench.data_bytes());
        let command = |name, arguments: &[&str]| match &self.contender {
            Contender::Railyard(array) => {
                let seconds = seconds_taken(|| array.command(name, arguments))?;
                array.ensure_state("healthy").map(|()| (bytes as f64 / DATA_DISKS, seconds))
            }
            Contender::Nbdkit(_) => Ok((f64::NAN, f64::NAN)),
        };
        let job = match step {
            Step::Write | Step::Rewrite => Workload::SequentialWrite.over(bytes),
            Step::Read => Workload::SequentialRead.over(bytes),
            Step::RandomRead => Workload::RandomRead.turn(bench),
            Step::Flush => Workload::FlushedWrite.turn(bench),
            Step::LargeFlush => Workload::FlushedWrite.turn(bench).with("bs=64k"),
            Step::Scrub => return command("scrub", &[]),
            Step::Rebuild => {
                let blank = self.homes[0].path().join("replacement");
                let blank = blank.to_str().context("a disk's path must be valid UTF-8")?;
                return command("replace", &["0", "--path", blank]);
            }
        };
        job.run(self.server()).map(|sample| (sample.bytes, sample.seconds))
    }

    fn lose_library(&self) -> Result<()> {
        let Contender::Railyard(array) = &self.contender else { return Ok(()) };
        array.fault(&["kill", "library", "0"])?;
        settle(self.disks).map(drop)
    }
}

fn counts(disks: &[Disk]) -> Result<Vec<Counts>> {
    disks.iter().map(Disk::counts).collect()
}

/// Waits until the disks have done all that was put off, and returns how long any was busy.
pub fn settle(disks: &[Disk]) -> Result<Duration> {
    let mut busy = Duration::ZERO;
    let (mut last_counts, mut last_look) = (counts(disks)?, Instant::now());
    let mut last_work = last_look;
    poll(|| {
        let (counts, now) = (counts(disks)?, Instant::now());
        if counts != last_counts || counts.iter().any(|it| it.in_flight > 0.0) {
            busy += now - last_look;
            last_work = now;
        }
        (last_counts, last_look) = (counts, now);
        Ok((now - last_work >= QUIET).then_some(()))
    })?;
    // What is left is the filesystems' own, and must not fall into the next step.
    disks.iter().try_for_each(Disk::sync).map(|()| busy)
}
