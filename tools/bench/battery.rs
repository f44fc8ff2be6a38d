//! What a battery on tmpfs costs the writes.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::array::Array;
use crate::bench::Bench;
use crate::fio::Workload;
use crate::report::{Row, Series, Target};

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the battery is kept, in a directory that is removed afterwards
    #[arg(long, default_value = "/dev/shm")]
    battery: PathBuf,
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<Vec<Row>> {
    let place = TempDir::with_prefix_in("railyard-bench-", &arguments.battery)
        .with_context(|| format!("cannot work in {}", arguments.battery.display()))?;
    let (battery, mut rows) =
        (format!("controller.battery={}", place.path().display()), Vec::new());
    for layout in ["direct", "shingled"] {
        let setting = format!("array.layout={layout}");
        let with = Array::create(bench, "battery", &[&setting, &battery])?;
        let arrays = [with, Array::create(bench, "none", &[&setting])?];
        for array in &arrays {
            Workload::SequentialWrite.over(bench.data_bytes()).run(&array.server)?;
        }
        for workload in [Workload::SequentialWrite, Workload::RandomWrite, Workload::FlushedWrite] {
            let samples = bench.alternate(&arrays, |it| workload.turn(bench).run(&it.server))?;
            let [with, without] =
                [("battery", 0), ("none", 1)].map(|(name, at)| Series::rates(name, &samples[at]));
            let title = format!("{}, {layout}", workload.title());
            rows.push(Row::ratio(title, with, [without], Target::AtLeast(0.8)));
        }
        ensure!(arrays[0].status()?.battery.file.is_some(), "the battery is not in use");
    }
    Ok(rows)
}
