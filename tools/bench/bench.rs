//! What every measurement shares: the options, scratch space, and taking turns.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::size::Size;

pub const MIB: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// How many turns each contender gets [default: 7, and 3 for `disks` and `grow`]
    #[arg(long, global = true, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// The length of a turn [default: 1, and 10 for `disks` and `grow`]
    #[arg(long, global = true, value_parser = parse_seconds)]
    seconds: Option<Duration>,
    /// How much data is written beforehand, and worked on [default: 2GiB, and 1000MiB for `disks` and `grow`]
    #[arg(long, global = true, value_parser = parse_data_size)]
    size: Option<Size>,
    /// Where every server keeps its files, in a directory that is removed afterwards
    #[arg(long, global = true, default_value = ".")]
    pub dir: PathBuf,
    /// A setting for every array
    #[arg(long = "set", global = true, value_name = "KEY=VALUE")]
    pub settings: Vec<String>,
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    pub json: bool,
}

fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text.parse()?;
    ensure!((0.01..=3600.0).contains(&seconds), "expected 0.01 to 3600");
    Ok(Duration::from_secs_f64(seconds))
}

fn parse_data_size(text: &str) -> Result<Size> {
    let Size(bytes) = text.parse()?;
    ensure!(bytes >= 16 * MIB, "expected at least 16MiB");
    Ok(Size(bytes / MIB * MIB))
}

/// How long a measurement goes on.
#[derive(Clone, Copy)]
pub struct Effort {
    pub rounds: u16,
    pub seconds: Duration,
    pub size: Size,
}

impl Effort {
    pub const FAST_DISK: Self =
        Self { rounds: 7, seconds: Duration::from_secs(1), size: Size(2048 * MIB) };
    pub const HARD_DISKS: Self =
        Self { rounds: 3, seconds: Duration::from_secs(10), size: Size(1000 * MIB) };
}

pub struct Bench {
    pub options: Options,
    pub effort: Effort,
    scratch: TempDir,
}

impl Bench {
    pub fn new(options: Options, usual: Effort) -> Result<Self> {
        // Only the release profile aborts on a panic.
        if cfg!(panic = "unwind") {
            eprintln!("warning: this is a debug build. Build with --release for real figures");
        }
        let scratch = TempDir::with_prefix_in("railyard-bench-", &options.dir)
            .with_context(|| format!("cannot work in {}", options.dir.display()))?;
        let effort = Effort {
            rounds: options.rounds.unwrap_or(usual.rounds),
            seconds: options.seconds.unwrap_or(usual.seconds),
            size: options.size.unwrap_or(usual.size),
        };
        Ok(Self { options, effort, scratch })
    }

    pub fn data_bytes(&self) -> u64 {
        self.effort.size.0
    }

    /// A new directory on the disk under test.
    pub fn directory(&self) -> Result<TempDir> {
        TempDir::new_in(&self.scratch).context("cannot make a scratch directory")
    }

    /// Gives each of `contenders` a turn in every round, and returns each one's samples.
    ///
    /// A machine's speed drifts, so only samples of one round compare well. The order rotates and
    /// reverses, so that nobody always inherits the same predecessor's leftovers.
    pub fn alternate<C, T>(
        &self,
        contenders: &[C],
        mut turn: impl FnMut(&C) -> Result<T>,
    ) -> Result<Vec<Vec<T>>> {
        let mut samples: Vec<Vec<T>> = contenders.iter().map(|_| Vec::new()).collect();
        for round in 0..usize::from(self.effort.rounds) {
            let count = contenders.len();
            let place = |turn| if round % 2 == 0 { round + turn } else { round + count - turn };
            for index in (0..count).map(|turn| place(turn) % count) {
                samples[index].push(turn(&contenders[index])?);
            }
        }
        Ok(samples)
    }
}

/// The chosen values, or all of them if none was chosen.
pub fn chosen_or_all<T: clap::ValueEnum>(chosen: &[T]) -> &[T] {
    if chosen.is_empty() { T::value_variants() } else { chosen }
}
