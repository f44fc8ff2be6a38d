//! What `worm.dedup` saves, and what it costs.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::array::Array;
use crate::bench::{Bench, MIB, chosen_or_all};
use crate::fio::{Job, Workload};
use crate::images::{self, Tree};
use crate::index;
use crate::process::{output, seconds_taken, sibling};
use crate::report::{Row, Series, Spread, Target};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Item {
    /// The two indexes alone, with random fingerprints
    Index,
    /// Data with no duplicates, and then copies of it
    Copies,
    /// ext4 images of a file tree
    Images,
    /// Writing data with no duplicates, against dedup off
    Speed,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// What to measure. May be repeated [default: all]
    #[arg(long)]
    item: Vec<Item>,
    /// The files that the images hold
    #[arg(long, value_name = "DIRECTORY", default_value = "/usr/share")]
    tree: PathBuf,
    /// How many fingerprints the indexes get
    #[arg(long, default_value_t = 15_000_000, value_parser = clap::value_parser!(u64).range(1..))]
    entries: u64,
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for item in chosen_or_all(&arguments.item) {
        rows.extend(match item {
            Item::Index => index::measure(bench, arguments.entries),
            Item::Copies => copies(bench),
            Item::Images => images(bench, &Tree::copy(bench, &arguments.tree)?),
            Item::Speed => speed(bench),
        }?);
    }
    Ok(rows)
}

fn archive(bench: &Bench, dedup: bool) -> Result<Array> {
    Array::create(bench, "railyard", &["array.layout=worm", &format!("worm.dedup={dedup}")])
}

/// The bytes of the discs that `work` takes, with all overhead but parity.
fn media(array: &Array, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let before = array.figure("worm", "blank_bytes")?;
    work()?;
    array.command("migrate", &[])?;
    Ok((before - array.figure("worm", "blank_bytes")?) as f64)
}

fn percent(name: &str, share: f64, target: impl Into<Option<Target>>) -> Row {
    Row::new(format!("{name}, %"), Spread::of([100.0 * share]), target)
}

fn copies(bench: &Bench) -> Result<Vec<Row>> {
    let size = bench.data_bytes();
    let write = |array: &Array, offset: u64| {
        let same_data = format!("offset={offset} randseed=1 refill_buffers scramble_buffers=0");
        let job = Workload::SequentialWrite.over(size).with(&same_data);
        Ok::<_, anyhow::Error>(media(array, || job.run(&array.server).map(drop))? / size as f64)
    };
    let plain = write(&archive(bench, false)?, 0)?;
    let mut array = archive(bench, true)?;
    let first = write(&array, 0)?;
    let figure = |name| array.figure("dedup", name).map(|number| number as f64);
    ensure!(figure("saved_bytes")? == 0.0, "fio's data has duplicates");
    let touches = figure("disc_lookups")? / figure("lookups")?;
    let mut rows = vec![
        percent("Extra media with no duplicates", first / plain - 1.0, Target::AtMost(3.0)),
        percent("Lookups of new data that touch a disc", touches, Target::AtMost(1.0)),
    ];
    array.restart()?;
    for (place, offset) in [("in place", 0), ("elsewhere", size + 777 * 4096), ("4 KiB on", 4096)] {
        let name = format!("Media for a copy {place}");
        rows.push(percent(&name, write(&array, offset)?, Target::AtMost(5.0)));
    }
    Ok(rows)
}

/// The bytes in some images that are not zeros, those of distinct blocks, and those planned.
fn plan(images: &[PathBuf], in_place: bool) -> Result<[f64; 3]> {
    let mut command = sibling("railyard")?;
    command.args(["plan", "dedup", "--json"]).args(in_place.then_some("--in-place")).args(images);
    let answer: serde_json::Value = serde_json::from_str(&output(&mut command)?)?;
    let total = |name: &str| answer["total"][name].as_f64().context("the plan has no total");
    Ok([total("bytes")? - total("zero_bytes")?, total("distinct_bytes")?, total("stored_bytes")?])
}

fn images(bench: &Bench, tree: &Tree) -> Result<Vec<Row>> {
    let twice = vec![tree.image_of_two_copies()?];
    let nights = tree.nightly_images(7)?;
    let mut rows = Vec::new();
    for (name, images, in_place) in [
        ("Seven nights, in place", &nights, true),
        ("Seven nights, side by side", &nights, false),
        ("One tree twice", &twice, false),
    ] {
        eprintln!("{name}");
        let array = archive(bench, true)?;
        let stride = if in_place { 0 } else { images[0].metadata()?.len() };
        let each = || (0..).zip(images);
        let taken = media(&array, || {
            each().try_for_each(|(night, image)| {
                let mut copy = Command::new("qemu-img");
                copy.args(["convert", "-n", "-f", "raw", "--target-image-opts"]).arg(image);
                output(copy.arg(images::on_drive(&array.server, "", night * stride, image)?))?;
                array.command("snapshot", &["create", &night.to_string()]).map(drop)
            })
        })?;
        array.fault(&["kill", "library", "0"])?;
        for (night, image) in each() {
            let stored =
                images::on_drive(&array.server, &night.to_string(), night * stride, image)?;
            let mut compare = Command::new("qemu-img");
            output(compare.args(["compare", "--image-opts", &images::in_file(image), &stored]))?;
        }
        let [data, distinct, planned] = plan(images, in_place)?;
        let saving = (data - taken) / (data - distinct);
        rows.extend([
            Row::new(format!("{name}: data, MiB"), Spread::of([data / MIB as f64]), None),
            percent(&format!("{name}: media"), taken / data, None),
            percent(&format!("{name}: as planned"), planned / data, None),
            percent(&format!("{name}: of the exact saving"), saving, Target::AtLeast(80.0)),
        ]);
    }
    Ok(rows)
}

fn speed(bench: &Bench) -> Result<Vec<Row>> {
    let job = Workload::SequentialWrite.over(bench.data_bytes());
    let rate = |array: &Array, job: &Job| {
        let seconds = seconds_taken(|| media(array, || job.run(&array.server).map(drop)))?;
        Ok::<_, anyhow::Error>(bench.data_bytes() as f64 / seconds / 1e6)
    };
    let rates = bench.alternate(&[true, false], |dedup| {
        let array = archive(bench, *dedup)?;
        let rates = [rate(&array, &job)?, rate(&array, &job)?];
        ensure!(!dedup || array.figure("dedup", "saved_bytes")? == 0, "fio's data has duplicates");
        Ok(rates)
    })?;
    let row = |(pass, name)| {
        let series = |at: usize, name| {
            Series::new(name, "MB/s", rates[at].iter().map(|rates: &[f64; 2]| rates[pass]))
        };
        Row::ratio(name, series(0, "on"), [series(1, "off")], Target::AtLeast(0.7))
    };
    Ok([(0, "Writing new data"), (1, "Writing new data over old")].map(row).into())
}
