//! Writing a snapshot, or what has changed in it, as a stream.

use std::io::Write;
use std::ops::Range;

use super::copy::{Copier, CopySink, EVERYWHERE, all_runs, mount_order};
use super::stream::{Preamble, StreamWriter};
use crate::base::index::join_neighbours;
use crate::base::{Block, Progress, Result, Slot, VolumeBlock, bytes_in, cut};
use crate::volume::{BlockReader, Difference, RunContent, SnapshotId};

/// So many runs are listed before any is sent, to tell the progress by and to be put in order.
const LISTED_RUNS: usize = 1 << 20;
/// `rbd` takes lengths of 31 bits.
const ZERO_BLOCKS: u64 = 1 << 18;

#[derive(Default)]
pub struct SendOptions {
    /// Sends one disc set after another, and not in the order of offset.
    pub by_set: bool,
    pub skip_lost: bool,
    /// The receiver has what lies before this block.
    pub from: VolumeBlock,
    /// Ascending ranges that the receiver has lost of the base. They are sent as if they had changed,
    /// and stay lost where they cannot be read.
    pub missing: Vec<Range<VolumeBlock>>,
}

pub struct Sender<'a> {
    pub snapshot: &'a dyn BlockReader,
    pub since: Option<&'a SnapshotId>,
    /// Gives the sets that are in the drives.
    pub mounted: &'a dyn Fn() -> Vec<Slot>,
    pub options: &'a SendOptions,
}

impl Sender<'_> {
    /// Returns the ranges that it has sent as lost.
    pub fn send(
        &self,
        preamble: &Preamble,
        output: &mut dyn Write,
        progress: Progress<'_>,
    ) -> Result<Vec<Range<VolumeBlock>>> {
        let Self { snapshot, mounted, options, .. } = *self;
        let mut writer = StreamWriter::begin(output, preamble)?;
        let tolerated = if options.skip_lost { &[EVERYWHERE] } else { &options.missing[..] };
        let mut copier = Copier::new(snapshot, mounted, tolerated);
        let mut rest = options.from..VolumeBlock(snapshot.blocks());
        let go_on = |at: f64| {
            let from = options.from.0 as f64;
            progress.reach((at - from) / (snapshot.blocks() as f64 - from))
        };
        while !rest.is_empty() {
            let first = rest.start;
            let mut changed = Vec::new();
            while !rest.is_empty() && changed.len() < LISTED_RUNS {
                go_on(first.0 as f64)?;
                let difference = self.changes(rest.clone())?;
                changed.extend(difference.changed);
                rest.start = difference.end;
            }
            join_neighbours(&mut changed);
            if options.by_set {
                let mounted = mounted();
                changed.sort_by_key(|run| mount_order(run, &mounted));
            }

            let stored = changed.iter().filter(|it| matches!(it.1, RunContent::OnSet(_)));
            let total: u64 = stored.map(|(blocks, _)| blocks.end - blocks.start).sum();
            let mut sent = 0;
            for run in changed {
                copier.copy(run, &mut writer, |blocks| {
                    sent += blocks;
                    go_on(first.0 as f64 + (rest.start - first) as f64 * sent as f64 / total as f64)
                })?;
            }
        }
        let lost = copier.finish(&mut writer)?;
        writer.end()?;
        Ok(lost)
    }

    /// What is to be sent of a prefix of `blocks`.
    fn changes(&self, Range { start, end }: Range<VolumeBlock>) -> Result<Difference> {
        let missing = &self.options.missing;
        match missing.get(missing.partition_point(|it| it.end <= start)) {
            Some(next) if next.start <= start => all_runs(self.snapshot, start..next.end.min(end)),
            next => {
                self.snapshot.changes(self.since, start..next.map_or(end, |it| it.start.min(end)))
            }
        }
    }
}

impl<W: Write> CopySink for StreamWriter<W> {
    fn write(&mut self, first: VolumeBlock, data: &[Block]) -> Result<()> {
        Ok(self.write(first.offset(), data.as_flattened())?)
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> Result<()> {
        let mut pieces = cut(blocks.start.0..blocks.end.0, ZERO_BLOCKS);
        Ok(pieces.try_for_each(|it| self.zero(bytes_in(it.start)..bytes_in(it.end)))?)
    }

    fn lose(&mut self, blocks: Range<VolumeBlock>) -> Result<()> {
        Ok(self.lost(blocks.start.offset()..blocks.end.offset())?)
    }
}
