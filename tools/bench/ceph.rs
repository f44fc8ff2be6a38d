//! Railyard with its libraries in Ceph, against Ceph's own block device.

use std::process::Command;

use anyhow::Result;

use crate::array::Array;
use crate::bench::Bench;
use crate::fio::Workload;
use crate::process::output;
use crate::report::{Row, Target};
use crate::server::Server;
use crate::speed::{self, Layout};

/// As many as the default array has.
const LIBRARIES: usize = 6;

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// The pool, in the cluster that Ceph's usual files or CEPH_CONF name
    pool: String,
    #[command(flatten)]
    speed: speed::Arguments,
}

/// What one run keeps in the pool. It is removed when this is dropped.
struct Scratch<'a> {
    pool: &'a str,
    prefix: String,
    namespaces: Vec<String>,
}

impl Scratch<'_> {
    fn image(&self) -> String {
        format!("{}/{}", self.pool, self.prefix)
    }

    /// The setting that puts an array's libraries in new namespaces.
    fn paths(&mut self, array: &str) -> String {
        let names = (0..LIBRARIES).map(|library| format!("{}-{array}-{library}", self.prefix));
        let names: Vec<_> = names.collect();
        let urls: Vec<_> = names.iter().map(|it| format!("rados://{}/{it}", self.pool)).collect();
        self.namespaces.extend(names);
        format!("array.paths={}", urls.join(","))
    }

    fn remove(&self) -> Result<()> {
        for namespace in &self.namespaces {
            let place = ["--pool", self.pool, "--namespace", namespace];
            let objects = output(Command::new("rados").args(place).arg("ls"))?;
            if !objects.is_empty() {
                output(Command::new("rados").args(place).arg("rm").args(objects.lines()))?;
            }
        }
        output(Command::new("rbd").args(["rm", "--no-progress", &self.image()])).map(drop)
    }
}

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.remove() {
            eprintln!("warning: {}* may be left in the pool: {error:#}", self.prefix);
        }
    }
}

fn target(layout: Layout, workload: Workload) -> Option<Target> {
    Some(Target::AtLeast(match (workload, layout) {
        (Workload::SequentialWrite, _) => 0.7,
        (Workload::SequentialRead, _) => 0.9,
        (Workload::FlushedWrite, _) => 0.4,
        (Workload::RandomWrite, Layout::Shingled) => 3.0,
        (Workload::RandomWrite, Layout::Direct) | (Workload::RandomRead, _) => return None,
    }))
}

pub fn run(bench: &Bench, Arguments { pool, speed }: &Arguments) -> Result<Vec<Row>> {
    let prefix = format!("railyard-bench-{:08x}", fastrand::u32(..));
    let mut scratch = Scratch { pool, prefix, namespaces: Vec::new() };
    let (image, size) = (scratch.image(), format!("{}B", bench.data_bytes()));
    output(Command::new("rbd").args(["create", "--size", &size, &image]))?;
    let rbd = Server::qemu_nbd(bench, |_| Ok(format!("rbd:{image}").into()))?;
    let create = |layout: &str| {
        Array::create(bench, layout, &[&format!("array.layout={layout}"), &scratch.paths(layout)])
    };
    speed::compare(bench, speed, create, vec![rbd], target)
}
