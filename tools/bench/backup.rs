//! `railyard backup` between two served arrays on one disk.

use anyhow::{Context, Result};

use crate::array::Array;
use crate::bench::Bench;
use crate::fio::{self, Sample, Workload};
use crate::process::seconds_taken;
use crate::report::{Row, Series, Target};

const SHINGLED: &str = "array.layout=shingled";

/// Returns the seconds that it takes.
fn back_up(source: &Array, target: &Array) -> Result<f64> {
    let target = target.directory().to_str().context("--dir must be valid UTF-8")?;
    seconds_taken(|| source.command("backup", &[target]))
}

/// A first backup, against a client that reads the source and one that writes to a new target.
pub fn whole(bench: &Bench) -> Result<Row> {
    let (source, bytes) = (Array::create(bench, "source", &[SHINGLED])?, bench.data_bytes());
    fio::prepare(bench, &source.server)?;
    let rate = |sample: Sample| sample.megabytes_per_second();
    let rates = bench.alternate(&[true, false], |is_backup| {
        let target = Array::create(bench, "target", &[SHINGLED])?;
        if *is_backup {
            let seconds = back_up(&source, &target)?;
            // Or the next target would be sent this snapshot too.
            let list: serde_json::Value =
                serde_json::from_str(&source.command("snapshot", &["list", "--json"])?)?;
            source.command(
                "snapshot",
                &["delete", list[0]["name"].as_str().context("no snapshot")?, "--force"],
            )?;
            return Ok(bytes as f64 / seconds / 1e6);
        }
        let read = Workload::SequentialRead.over(bytes).run(&source.server)?;
        Ok(rate(read).min(rate(Workload::SequentialWrite.over(bytes).run(&target.server)?)))
    })?;
    let series = |name, index: usize| Series::new(name, "MB/s", rates[index].iter().copied());
    Ok(Row::ratio(
        "A first backup",
        series("backup", 0),
        [series("the slower side", 1)],
        Target::AtLeast(0.8),
    ))
}

/// The same change, on a drive that is ten times as large and holds ten times as much.
pub fn incremental(bench: &Bench) -> Result<Row> {
    let tenth = bench.data_bytes() / 10;
    let pair = |(slots, bytes): (u32, u64)| {
        let settings = [SHINGLED, &format!("library.slots={slots}")];
        let (source, target) = (
            Array::create(bench, "source", &settings)?,
            Array::create(bench, "target", &settings)?,
        );
        Workload::SequentialWrite.over(bytes).run(&source.server)?;
        back_up(&source, &target).map(|_| (source, target, bytes))
    };
    let pairs = [pair((1500, 10 * tenth))?, pair((150, tenth))?];
    let seconds = bench.alternate(&pairs, |(source, target, bytes)| {
        Workload::RandomWrite
            .over(*bytes)
            .with(&format!("io_size={}", tenth / 10))
            .run(&source.server)?;
        back_up(source, target)
    })?;
    let series = |name, index: usize| Series::new(name, "s", seconds[index].iter().copied());
    let name = "An incremental backup of ten times the drive";
    Ok(Row::ratio(name, series("large", 0), [series("small", 1)], Target::AtMost(1.5)))
}
