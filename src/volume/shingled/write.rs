//! Writing and trimming a volume, or what a receive is making of it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::map::Top;
use super::read::MapReader;
use super::record::{Body, MAX_HOLES};
use super::volumes::Volumes;
use crate::base::{Block, Error, Extent, OrIfFull, Result, Shortage, VolumeBlock, bytes_in};
use crate::volume::BlockReader;

/// If there is no room for a batch of this size, no smaller one is tried.
pub const SMALL_BATCH_BLOCKS: usize = 1024;

impl Volumes {
    pub(super) fn commit_to(&self, top: Top, mut blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        let (all, mut most) = (blocks.len(), blocks.len());
        let commit = |batch: &[_]| {
            let write = |allowed: usize| self.commit_batch(top, &batch[..allowed.min(batch.len())]);
            self.scheduler.run_batch(top.volume(), all, write)
        };
        while !blocks.is_empty() {
            let batch = &blocks[..most.min(blocks.len())];
            let is_small = batch.len() <= SMALL_BATCH_BLOCKS;
            // The cleaner lets garbage lie while clients write. To free it by moving blocks costs
            // more than making the batch smaller.
            let wanted = if is_small { batch.len() as u64 } else { 0 };
            let free =
                || self.log.write_to_free(|writer| writer.free_on_host(wanted)).unwrap_or(false);
            let count = commit(batch)
                .or_if_full(|refusal| if free() { commit(batch) } else { refusal })
                .map(Some)
                // A batch frees nothing until it is written, so smaller ones may fit in turn.
                .or_if_full(|refusal| if is_small { refusal } else { Ok(None) })?;
            let Some(count) = count else {
                most = batch.len() / 4;
                continue;
            };
            let shortage = (count == 0).then(|| match self.log.map().outline.specs().next() {
                Some(_) => Shortage::Volumes,
                None => Shortage::Snapshots,
            });
            self.shortage.lock().clone_from(&shortage);
            shortage.map_or(Ok(()), |it| Err(Error::NoSpace(it)))?;
            blocks = &blocks[count..];
        }
        Ok(())
    }

    pub(super) fn discard_in(
        &self,
        drive: &MapReader,
        ranges: &[Range<VolumeBlock>],
    ) -> Result<()> {
        self.idle_steps.store(0, Relaxed);
        if self.log.array().reserve().is_in_use() {
            // If there is room again, the cleaner need not hold back.
            let _ = self.log.array().reserve().hold();
        }
        ranges.chunks(MAX_HOLES).try_for_each(|ranges| {
            self.log.write_to_free(|writer| {
                let layer = writer.enter(drive.top())?;
                let mut stored = Vec::new();
                for blocks in ranges {
                    let hole = Extent { bytes: bytes_in(blocks.end - blocks.start), stored: false };
                    stored
                        .extend((drive.extents(blocks.clone())? != [hole]).then(|| blocks.clone()));
                }
                match &stored[..] {
                    [] => Ok(()),
                    [one] => writer.record(layer, Body::Zero(one.clone())),
                    _ => writer.record(layer, Body::Zeros(stored)),
                }
            })
        })
    }

    pub(super) fn record_in(&self, top: Top, body: Body) -> Result<()> {
        self.log.write(|writer| {
            let layer = writer.enter(top)?;
            writer.record(layer, body)
        })
    }

    /// Commits the first of `blocks`, and says how many. It is none if there is no room.
    fn commit_batch(&self, top: Top, blocks: &[(VolumeBlock, &Block)]) -> Result<usize> {
        self.log.array().reserve().hold()?;
        self.idle_steps.store(0, Relaxed);
        self.log.write(|writer| {
            let layer = writer.enter(top)?;
            match writer.next_batch(layer, blocks)? {
                0 => Ok(0),
                count => writer.append(layer, &blocks[..count]).map(|()| count),
            }
        })
    }
}
