//! `railyard plan worm`.

use std::fmt;
use std::num::{NonZeroU8, NonZeroU64};

use serde::Serialize;

use super::report::{OutputFlags, figure, table};
use super::values;
use crate::base::{BLOCK_BYTES, bytes_in};
use crate::cli::control::text::size;
use crate::cli::terminal::bad_usage;
use crate::model::planning::worm::{Merge, MergePolicy, Workload};

pub const EXAMPLES: &str = "\
Examples:
  railyard plan worm --buckets 100 --staging 4000K --written 500M
  railyard plan worm --buckets 1000 --bucket 64M --staging 1G --written 50G
  railyard plan worm --buckets 1000 --bucket 64M --written 50G --max-seeks 2 --max-space 200G";

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("given").required(true))]
pub struct WormArgs {
    /// How many buckets the writes fall on, evenly at random
    #[arg(long, value_name = "X")]
    buckets: NonZeroU64,
    /// The size of a bucket, as worm.bucket. Without it no write replaces another, as in the paper
    #[arg(long, value_name = "SIZE", value_parser = values::blocks)]
    bucket: Option<NonZeroU64>,
    /// How much the clients write in all
    #[arg(long, value_name = "SIZE", value_parser = values::blocks)]
    written: NonZeroU64,
    /// The data that staging holds
    #[arg(long, value_name = "SIZE", value_parser = values::blocks, group = "given")]
    staging: Option<NonZeroU64>,
    /// Instead find the least staging with which the discs take no more data than this
    #[arg(long, value_name = "SIZE", value_parser = values::blocks, group = "given")]
    max_space: Option<NonZeroU64>,
    /// The most groups in a bucket, and so seeks to read it, as worm.max_groups
    #[arg(long, visible_alias = "max-seeks", value_name = "Y")]
    #[arg(value_delimiter = ',', default_value = "1,2,3,4")]
    max_groups: Vec<NonZeroU8>,
    /// As worm.merge
    #[arg(long, value_delimiter = ',', default_value = "full,partial")]
    merge: Vec<Merge>,
    #[command(flatten)]
    pub output: OutputFlags,
}

#[derive(Serialize)]
pub struct WormPlan {
    written_bytes: u64,
    buckets: u64,
    max_space_bytes: Option<u64>,
    policies: Vec<PolicyRow>,
}

#[derive(Serialize)]
struct PolicyRow {
    merge: Merge,
    max_groups: NonZeroU8,
    staging_bytes: u64,
    flush_blocks: f64,
    flushes_per_bucket: f64,
    consumed_bytes: u64,
    amplification: f64,
}

impl WormArgs {
    pub fn answer(&self) -> anyhow::Result<WormPlan> {
        let policies = self.merge.iter().flat_map(|&merge| {
            self.max_groups.iter().map(move |&max_groups| MergePolicy { merge, max_groups })
        });
        Ok(WormPlan {
            written_bytes: bytes_in(self.written.get()),
            buckets: self.buckets.get(),
            max_space_bytes: self.max_space.map(|blocks| bytes_in(blocks.get())),
            policies: policies.map(|policy| self.row(policy)).collect::<Result<_, _>>()?,
        })
    }

    fn row(&self, policy: MergePolicy) -> anyhow::Result<PolicyRow> {
        let written_blocks = self.written.get();
        let workload =
            Workload { buckets: self.buckets, bucket_blocks: self.bucket, written_blocks };
        let staging = match (self.staging, self.max_space) {
            (Some(staging), _) => staging.get(),
            (None, goal) => workload.least_staging_blocks(policy, goal.map_or(0, NonZeroU64::get)),
        };
        let consumed = workload.consumed_blocks(staging, policy);
        let MergePolicy { merge, max_groups } = policy;
        let Some(consumed_bytes) = (consumed.round() as u64).checked_mul(BLOCK_BYTES as u64) else {
            return Err(bad_usage(format!(
                "a {merge} merge with Y = {max_groups} would take more than 18 million TB: \
                 raise --staging or --max-groups, or give --bucket"
            )));
        };
        let flushes = workload.flushes_per_bucket(staging);
        Ok(PolicyRow {
            merge,
            max_groups,
            staging_bytes: bytes_in(staging),
            flush_blocks: if flushes > 0.0 { workload.flush_blocks(staging) } else { 0.0 },
            flushes_per_bucket: flushes,
            consumed_bytes,
            amplification: consumed / written_blocks as f64,
        })
    }
}

impl fmt::Display for WormPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Writing {} at random to {} buckets", size(self.written_bytes), self.buckets)?;
        if let Some(goal) = self.max_space_bytes {
            write!(f, ", with the least staging that consumes at most {}", size(goal))?;
        }
        writeln!(f, ":\n")?;
        let rows = self.policies.iter().map(|row| {
            [
                row.merge.to_string(),
                row.max_groups.to_string(),
                size(row.staging_bytes),
                figure(row.flush_blocks),
                figure(row.flushes_per_bucket),
                size(row.consumed_bytes),
                figure(row.amplification),
            ]
        });
        let headings =
            ["merge", "Y", "staging", "blocks/flush", "flushes/bucket", "consumed", "x written"];
        table(f, headings, rows)
    }
}
