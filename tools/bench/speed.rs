//! Railyard against servers with no redundancy.

use anyhow::Result;

use crate::array::Array;
use crate::bench::{Bench, chosen_or_all};
use crate::fio::{self, Workload};
use crate::report::{Row, Series, Target};
use crate::server::Server;

#[derive(clap::Args)]
pub struct Arguments {
    /// A layout to measure. May be repeated
    #[arg(long = "layout", value_name = "LAYOUT", default_value = "direct")]
    layouts: Vec<Layout>,
    /// Run only this workload. May be repeated
    #[arg(long = "workload", value_name = "WORKLOAD")]
    workloads: Vec<Workload>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Layout {
    Direct,
    Shingled,
}

impl Layout {
    pub fn name(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::Shingled => "shingled",
        }
    }
}

/// Writes have none, since a baseline that protects nothing does other work for them.
fn target(_: Layout, workload: Workload) -> Option<Target> {
    match workload {
        Workload::SequentialRead => Some(Target::AtLeast(1.0)),
        Workload::RandomRead => Some(Target::AtLeast(1.1)),
        Workload::SequentialWrite | Workload::RandomWrite | Workload::FlushedWrite => None,
    }
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<Vec<Row>> {
    let create = |name: &str| Array::create(bench, name, &[&format!("array.layout={name}")]);
    compare(bench, arguments, create, Server::baselines(bench)?.into(), target)
}

/// Measures an array of each layout, which `create` makes from the layout's name.
pub fn compare(
    bench: &Bench,
    arguments: &Arguments,
    mut create: impl FnMut(&str) -> Result<Array>,
    baselines: Vec<Server>,
    target: impl Fn(Layout, Workload) -> Option<Target>,
) -> Result<Vec<Row>> {
    let mut servers = Vec::new();
    for layout in &arguments.layouts {
        servers.push(create(layout.name())?.server);
    }
    servers.extend(baselines);
    for server in &servers {
        eprintln!("Writing {} to {}", bench.effort.size, server.name);
        fio::prepare(bench, server)?;
    }

    let mut rows = Vec::new();
    for &workload in chosen_or_all(&arguments.workloads) {
        eprintln!("{}", workload.title());
        let samples = bench.alternate(&servers, |server| workload.turn(bench).run(server))?;
        let series = |index: usize| Series::rates(&servers[index].name, &samples[index]);
        for (index, layout) in arguments.layouts.iter().enumerate() {
            let baselines = (arguments.layouts.len()..servers.len()).map(series);
            rows.push(Row::ratio(
                workload.title(),
                series(index),
                baselines,
                target(*layout, workload),
            ));
        }
    }
    Ok(rows)
}
