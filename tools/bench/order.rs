//! What the drives and the robot gain by choosing among waiting requests.
//!
//! Each trial runs in real timing, and again in virtual time, which should agree.

use std::io::Write;

use anyhow::Result;
use serde::Serialize;

use crate::array::Array;
use crate::bench::{Bench, MIB};
use crate::fio::Workload;
use crate::report::{digits, table};

#[derive(clap::Args)]
pub struct Arguments {
    /// Requests in flight
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=128))]
    depth: u16,
}

/// Random 4 KiB reads over the first `bytes` of an array.
struct Trial {
    key: &'static str,
    settings: &'static [&'static str],
    bytes: u64,
    reads: u64,
    speedup: u32,
    /// In place of the one that is asked for.
    depth: Option<u16>,
    /// Whether the client waits for all its answers before it sends more.
    in_batches: bool,
}

/// Five drives, and a short burst.
const BURST: Trial = Trial {
    key: "timing.read_order",
    settings: &[],
    bytes: 16 * MIB,
    reads: 100,
    speedup: 1,
    depth: Some(16),
    in_batches: false,
};

const TRIALS: [Trial; 4] = [
    // One drive.
    Trial {
        key: "timing.read_order",
        settings: &["array.data_libraries=1", "controller.read_mode=bufferless"],
        bytes: 16 * MIB,
        reads: 1000,
        speedup: 20,
        depth: None,
        in_batches: false,
    },
    // Eight sets for two drives.
    Trial {
        key: "timing.mount_order",
        settings: &["disc.size=4MiB"],
        bytes: 160 * MIB,
        reads: 400,
        speedup: 100,
        depth: None,
        in_batches: false,
    },
    BURST,
    Trial { depth: Some(4), in_batches: true, ..BURST },
];

#[derive(Serialize)]
struct Outcome {
    setting: String,
    reads: u64,
    modelled_seconds: f64,
    seeks: f64,
    exchanges: f64,
    virtual_seconds: f64,
}

fn measure(bench: &Bench, trial: &Trial, order: &str, depth: u16) -> Result<Outcome> {
    let setting = format!("{}={order}", trial.key);
    eprintln!("{setting}");
    let run = |mode: &str| {
        let array = Array::create(bench, "railyard", trial.settings)?;
        Workload::SequentialWrite.over(trial.bytes).run(&array.server)?;
        let speedup = format!("timing.speedup={}", trial.speedup);
        array.command("set", &[&setting, &format!("timing.mode={mode}"), &speedup])?;

        let (before, depth) = (array.status()?, trial.depth.unwrap_or(depth));
        let (batch, bytes) = (if trial.in_batches { depth } else { 1 }, trial.reads * 4096);
        let options = format!(
            "iodepth={depth} iodepth_batch_complete_min={batch} io_size={bytes} randseed=1"
        );
        Workload::RandomRead.over(trial.bytes).with(&options).run(&array.server)?;
        anyhow::Ok([before, array.status()?])
    };
    let ([before, after], [start, end]) = (run("real")?, run("virtual")?);
    Ok(Outcome {
        setting,
        virtual_seconds: end.modelled_seconds - start.modelled_seconds,
        reads: trial.reads,
        modelled_seconds: after.modelled_seconds - before.modelled_seconds,
        seeks: after.counters.seeks - before.counters.seeks,
        exchanges: (after.counters.mounts - before.counters.mounts) / after.libraries.len() as f64,
    })
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<()> {
    let mut outcomes = Vec::new();
    for trial in &TRIALS {
        for order in ["first-come", "nearest"] {
            outcomes.push(measure(bench, trial, order, arguments.depth)?);
        }
    }
    let cells = |Outcome {
                     setting,
                     reads,
                     modelled_seconds,
                     seeks,
                     exchanges,
                     virtual_seconds,
                 }: &Outcome| {
        let (seconds, exchanges) = (digits(*modelled_seconds), format!("{exchanges:.0}"));
        vec![
            setting.clone(),
            reads.to_string(),
            seconds,
            seeks.to_string(),
            exchanges,
            digits(*virtual_seconds),
        ]
    };
    let report = if bench.options.json {
        format!("{:#}\n", serde_json::json!({ "depth": arguments.depth, "rows": outcomes }))
    } else {
        let header = ["", "Reads", "Modelled seconds", "Seeks", "Exchanges", "In virtual time"];
        table(&header, &outcomes.iter().map(cells).collect::<Vec<_>>())
    };
    Ok(std::io::stdout().write_all(report.as_bytes())?)
}
