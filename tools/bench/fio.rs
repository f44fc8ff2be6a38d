//! Workloads, run by fio's nbd engine.

use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::bench::Bench;
use crate::process::output;
use crate::server::Server;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Workload {
    SequentialRead,
    RandomRead,
    SequentialWrite,
    RandomWrite,
    FlushedWrite,
}

impl Workload {
    pub fn title(self) -> &'static str {
        match self {
            Self::SequentialRead => "Read, 1 MiB sequential, depth 8",
            Self::RandomRead => "Read, 4 KiB random, depth 32",
            Self::SequentialWrite => "Write, 1 MiB sequential, depth 8, final flush",
            Self::RandomWrite => "Write, 4 KiB random, depth 32, final flush",
            Self::FlushedWrite => "Write 4 KiB and flush, depth 1",
        }
    }

    /// One pass over the first `bytes` of the drive.
    pub fn over(self, bytes: u64) -> Job {
        let options = match self {
            Self::SequentialRead => "rw=read bs=1m iodepth=8",
            Self::RandomRead => "rw=randread bs=4k iodepth=32",
            Self::SequentialWrite => "rw=write bs=1m iodepth=8 end_fsync=1",
            Self::RandomWrite => "rw=randwrite bs=4k iodepth=32 end_fsync=1",
            Self::FlushedWrite => "rw=randwrite bs=4k iodepth=1 fsync=1",
        };
        Job(Vec::new()).with(options).with(&format!("size={bytes}"))
    }

    /// One turn over the benchmark's data.
    pub fn turn(self, bench: &Bench) -> Job {
        self.over(bench.data_bytes()).lasting(bench.effort.seconds)
    }
}

/// Writes the benchmark's data, and reads it into the page cache.
pub fn prepare(bench: &Bench, server: &Server) -> Result<()> {
    Workload::SequentialWrite.over(bench.data_bytes()).run(server)?;
    Workload::SequentialRead.over(bench.data_bytes()).run(server).map(drop)
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub bytes: f64,
    /// A final flush is included.
    pub seconds: f64,
    pub server_cpu_seconds: f64,
}

impl Sample {
    pub fn megabytes_per_second(&self) -> f64 {
        self.bytes / self.seconds / 1e6
    }
}

#[derive(Clone)]
pub struct Job(Vec<String>);

impl Job {
    /// Adds fio options, separated by spaces. A later one overrides an earlier.
    pub fn with(mut self, options: &str) -> Self {
        self.0.extend(options.split(' ').map(|option| format!("--{option}")));
        self
    }

    pub fn lasting(self, time: Duration) -> Self {
        self.with(&format!("time_based runtime={}ms", time.as_millis()))
    }

    /// Confines the job to the first `used_bytes` of every `stride_bytes`, and has it move on to
    /// the next stride after each `visit_bytes`.
    pub fn strided(self, stride_bytes: u64, used_bytes: u64, visit_bytes: u64) -> Self {
        let skipped_bytes = stride_bytes - used_bytes;
        self.with(&format!(
            "zonemode=strided zonerange={used_bytes} zoneskip={skipped_bytes} zonesize={visit_bytes}"
        ))
    }

    fn command(&self, server: &Server) -> Command {
        // Other offsets in each run, so that no server finds the last run's blocks in its buffer.
        static SEED: AtomicU64 = AtomicU64::new(1);
        let mut fio = Command::new("fio");
        fio.args(["--output-format=json", "--name=bench", "--ioengine=nbd", "--thread"])
            .args(["--group_reporting", "--norandommap", "--randrepeat=0"])
            .arg(format!("--randseed={}", SEED.fetch_add(1, Ordering::Relaxed)))
            .arg(format!("--uri=nbd+unix:///?socket={}", server.socket.display()))
            .args(&self.0);
        fio
    }

    /// The seconds of its slowest write and of its slowest flush together.
    pub fn longest_wait(&self, server: &Server) -> Result<f64> {
        let group = parse(&output(&mut self.command(server))?)?;
        ensure!(group.sync.lat_ns.max > 0.0, "fio has timed no flush");
        Ok((group.write.lat_ns.max + group.sync.lat_ns.max) / 1e9)
    }

    pub fn run(&self, server: &Server) -> Result<Sample> {
        let cpu_before = server.process.cpu_seconds()?;
        let Group { read, write, .. } =
            parse(&output(self.command(server).arg("--gtod_reduce=1"))?)?;
        let bytes = read.io_bytes + write.io_bytes;
        let seconds = read.milliseconds.max(write.milliseconds) / 1000.0;
        ensure!(bytes > 0.0 && seconds > 0.0, "fio did too little to time. Raise --size");
        Ok(Sample {
            bytes,
            seconds,
            server_cpu_seconds: server.process.cpu_seconds()? - cpu_before,
        })
    }
}

#[derive(Deserialize)]
struct Output {
    jobs: [Group; 1],
}

#[derive(Deserialize)]
struct Group {
    error: i32,
    read: Direction,
    write: Direction,
    sync: Direction,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Direction {
    io_bytes: f64,
    #[serde(rename = "runtime")]
    milliseconds: f64,
    lat_ns: Latency,
}

#[derive(Default, Deserialize)]
struct Latency {
    max: f64,
}

fn parse(output: &str) -> Result<Group> {
    // The engine announces its connections before the JSON.
    let json = &output[output.find('{').context("fio printed no JSON")?..];
    let Output { jobs: [group] } = serde_json::from_str(json)?;
    let error = std::io::Error::from_raw_os_error(group.error);
    ensure!(group.error == 0, "fio met an error: {error}");
    Ok(group)
}
