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

    fn target(self, workload: Workload) -> Target {
        let [direct, shingled] = match workload {
            Workload::SequentialRead => [1.1, 1.1],
            Workload::SequentialWrite => [0.8, 0.8],
            Workload::RandomRead => [1.2, 1.1],
            Workload::RandomWrite => [1.2, 3.5],
            Workload::FlushedWrite => [0.6, 0.6],
        };
        Target::AtLeast(match self {
            Self::Direct => direct,
            Self::Shingled => shingled,
        })
    }
}

pub fn run(bench: &Bench, arguments: &Arguments) -> Result<Vec<Row>> {
    let create = |name: &str| Array::create(bench, name, &[&format!("array.layout={name}")]);
    let target = |layout: Layout, workload| Some(layout.target(workload));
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
