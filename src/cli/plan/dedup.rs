//! `railyard plan dedup`.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::report::{OutputFlags, table};
use super::values;
use crate::base::{ArrayId, BLOCK_BYTES, Block, Size, ZERO_BLOCK, bytes_in};
use crate::cli::control::text::size;
use crate::cli::terminal::bad_usage;
use crate::engine::config::WormConfig;
use crate::store;
use crate::volume::dedup::Savings;
use crate::volume::dedup::estimate::Estimate;
use crate::volume::dedup::index::Fingerprint;

pub const EXAMPLES: &str = "\
Examples:
  railyard plan dedup web.img db.img mail.img
  railyard plan dedup --in-place monday.img tuesday.img --run 32K";

#[derive(Debug, clap::Args)]
pub struct DedupArgs {
    /// Raw images or block devices, in the order that they would be written
    #[arg(required = true, value_name = "IMAGE")]
    images: Vec<PathBuf>,
    /// Write each image over the one before it, instead of beside it
    #[arg(long)]
    in_place: bool,
    /// The shortest run that is shared: worm.dedup_run
    #[arg(long, value_name = "SIZE", value_parser = whole_blocks)]
    #[arg(default_value_t = WormConfig::default().dedup_run)]
    run: Size,
    /// worm.bucket
    #[arg(long, value_name = "SIZE", value_parser = whole_blocks)]
    #[arg(default_value_t = WormConfig::default().bucket)]
    bucket: Size,
    #[command(flatten)]
    pub output: OutputFlags,
}

#[derive(Serialize)]
pub struct DedupPlan {
    images: Vec<ImageRow>,
    total: ImageRow,
}

#[derive(Serialize)]
struct ImageRow {
    name: String,
    bytes: u64,
    zero_bytes: u64,
    unchanged_bytes: u64,
    shared_bytes: u64,
    stored_bytes: u64,
    /// Those of the blocks that had not been seen before.
    distinct_bytes: u64,
}

/// An estimate's blocks, savings and distinct blocks at some moment.
type Counts = (u64, Savings, u64);

fn counts(estimate: &Estimate) -> Counts {
    (estimate.blocks, estimate.savings, estimate.distinct_blocks())
}

fn whole_blocks(text: &str) -> Result<Size, String> {
    values::blocks(text).map(|blocks| Size(bytes_in(blocks.get())))
}

fn check_image(path: &Path) -> anyhow::Result<()> {
    let (found, mut magic) = (path.metadata()?, Vec::new());
    ensure!(!found.is_dir(), "it is a directory");
    // What is read of a pipe is gone.
    found.is_file().then(|| File::open(path)?.take(4).read_to_end(&mut magic)).transpose()?;
    ensure!(magic != b"QFI\xfb", "it is a qcow2 image. `qemu-img convert -O raw` makes a raw one");
    Ok(())
}

impl ImageRow {
    fn between(name: String, before: Counts, after: Counts) -> Self {
        let growth = |of: fn(&Counts) -> u64| bytes_in(of(&after) - of(&before));
        Self {
            name,
            bytes: growth(|it| it.0),
            zero_bytes: growth(|it| it.1.zero_blocks),
            unchanged_bytes: growth(|it| it.1.unchanged_blocks),
            shared_bytes: growth(|it| it.1.shared_blocks),
            stored_bytes: growth(|it| it.0 - it.1.blocks()),
            distinct_bytes: growth(|it| it.2),
        }
    }
}

impl DedupArgs {
    pub fn answer(&self) -> anyhow::Result<DedupPlan> {
        let (run, bucket) = (WormConfig::MAX_DEDUP_RUN, WormConfig::MAX_BUCKET);
        if self.run.0 > self.bucket.0.min(run.0) || self.bucket.0 > bucket.0 {
            let limits = format!("--run can be up to {run}, and --bucket from that up to {bucket}");
            return Err(bad_usage(limits));
        }
        let cannot_read = |path: &Path| format!("cannot read {}", path.display());
        // A name that is mistyped is refused before hours have gone into the others.
        for path in &self.images {
            check_image(path).with_context(|| cannot_read(path))?;
        }
        let mut estimate = Estimate::default();
        let mut images = Vec::new();
        for path in &self.images {
            let before = counts(&estimate);
            self.read(path, &mut estimate).with_context(|| cannot_read(path))?;
            images.push(ImageRow::between(path.display().to_string(), before, counts(&estimate)));
        }
        let total = ImageRow::between("total".to_owned(), Counts::default(), counts(&estimate));
        Ok(DedupPlan { images, total })
    }

    fn read(&self, path: &Path, estimate: &mut Estimate) -> io::Result<()> {
        let style =
            ProgressStyle::with_template("{msg} {bytes} {elapsed}").map_err(io::Error::other)?;
        let bar =
            ProgressBar::no_length().with_style(style).with_message(path.display().to_string());
        let mut image = bar.wrap_read(File::open(path)?);
        let fingerprint = |block: &Block| {
            (*block != ZERO_BLOCK).then(|| Fingerprint(store::hash(ArrayId::default(), block)))
        };
        let mut bucket = Vec::new();
        for first in (0..).step_by(self.bucket.0 as usize / BLOCK_BYTES) {
            bucket.clear();
            if image.by_ref().take(self.bucket.0).read_to_end(&mut bucket)? == 0 {
                break;
            }
            bucket.resize(bucket.len().next_multiple_of(BLOCK_BYTES), 0);
            let blocks: Vec<_> = bucket.as_chunks().0.iter().map(fingerprint).collect();
            let run_blocks = self.run.0 as usize / BLOCK_BYTES;
            estimate.write(&blocks, self.in_place.then_some(first), run_blocks);
        }
        bar.finish_and_clear();
        Ok(())
    }
}

impl fmt::Display for DedupPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.images.iter().chain([&self.total]).map(|row| {
            [
                row.name.clone(),
                size(row.bytes),
                size(row.zero_bytes),
                size(row.unchanged_bytes),
                size(row.shared_bytes),
                size(row.stored_bytes),
                size(row.distinct_bytes),
            ]
        });
        table(f, ["image", "size", "zeros", "unchanged", "shared", "stored", "distinct"], rows)?;
        let ImageRow { bytes, stored_bytes, .. } = self.total;
        let saved = bytes - stored_bytes;
        let share = 100.0 * saved as f64 / bytes.max(1) as f64;
        writeln!(f, "\nworm.dedup would save about {}, or {share:.1}%.", size(saved))
    }
}
