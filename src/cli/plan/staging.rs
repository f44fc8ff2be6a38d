//! `railyard plan staging`.

use std::fmt;
use std::num::NonZeroU64;

use serde::Serialize;

use super::report::{OutputFlags, figure, table};
use super::values;
use crate::base::Size;
use crate::cli::terminal::bad_usage;
use crate::model::planning::recalls::Zipf;

pub const EXAMPLES: &str = "\
Examples:
  railyard plan staging --data 500GB --size 1GB,10GB,100GB --skew 0.9
  railyard plan staging --data 40M --size 14M --record 2K --accesses 20000";

#[derive(Debug, clap::Args)]
pub struct StagingArgs {
    /// All the data that is accessed, staged or not
    #[arg(long, value_name = "SIZE", value_parser = values::bytes)]
    data: NonZeroU64,
    /// The data that staging holds; several sizes, with commas, make a row each
    #[arg(long, visible_alias = "staging", required = true)]
    #[arg(value_delimiter = ',', value_parser = values::bytes)]
    size: Vec<NonZeroU64>,
    /// The Zipf exponent: 0 is uniform, and more favours the popular records more
    #[arg(long, default_value = "1", allow_negative_numbers = true)]
    skew: f64,
    /// What is accessed and recalled as one
    #[arg(long, value_name = "SIZE", default_value = "4KiB", value_parser = values::bytes)]
    record: NonZeroU64,
    /// How many accesses to count the recalls of
    #[arg(long, value_name = "COUNT", default_value = "20000")]
    accesses: NonZeroU64,
    #[command(flatten)]
    pub output: OutputFlags,
}

#[derive(Serialize)]
pub struct StagingPlan {
    records: u64,
    skew: f64,
    accesses: u64,
    recalls: Vec<Recalls>,
}

#[derive(Serialize)]
struct Recalls {
    staging_bytes: u64,
    staged_records: u64,
    lru: f64,
    ideal: f64,
    paper: f64,
}

impl StagingArgs {
    pub fn answer(&self) -> anyhow::Result<StagingPlan> {
        let records = self.records_in(self.data)?;
        let zipf = Zipf::new(records, self.skew).map_err(bad_usage)?;
        let accesses = self.accesses.get();
        let recalls = self.size.iter().map(|&size| {
            let staged = self.records_in(size)?.min(records).get();
            Ok(Recalls {
                staging_bytes: size.get(),
                staged_records: staged,
                lru: zipf.lru(staged) * accesses as f64,
                ideal: zipf.ideal(staged) * accesses as f64,
                paper: zipf.paper(staged) * accesses as f64,
            })
        });
        let recalls = recalls.collect::<anyhow::Result<_>>()?;
        Ok(StagingPlan { records: records.get(), skew: self.skew, accesses, recalls })
    }

    fn records_in(&self, bytes: NonZeroU64) -> anyhow::Result<NonZeroU64> {
        NonZeroU64::new(bytes.get() / self.record).ok_or_else(|| {
            let size = Size(bytes.get());
            let record = Size(self.record.get());
            bad_usage(format!("{size} holds no record of {record}: raise it or lower --record"))
        })
    }
}

impl fmt::Display for StagingPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { records, skew, accesses, .. } = self;
        writeln!(f, "Recalls in {accesses} accesses to {records} records, at a skew of {skew}:\n")?;
        let rows = self.recalls.iter().map(|recalls| {
            [
                Size(recalls.staging_bytes).rounded(),
                recalls.staged_records.to_string(),
                format!("{:.1}%", 100.0 * (1.0 - recalls.lru / *accesses as f64)),
                figure(recalls.lru),
                figure(recalls.ideal),
                figure(recalls.paper),
            ]
        });
        table(f, ["staging", "records", "LRU hits", "LRU", "ideal", "paper"], rows)
    }
}
