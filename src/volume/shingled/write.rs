//! Writing and trimming the drive, or what a receive is making of it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::Shingled;
use super::error::NoRoom;
use super::map::Top;
use super::record::{Body, MAX_HOLES};
use crate::base::{Block, Error, Extent, Result, VolumeBlock, bytes_in};

/// If there is no room for a batch of this size, no smaller one is tried.
const SMALL_BATCH_BLOCKS: usize = 1024;

impl Shingled {
    pub(super) fn commit_to(&self, top: Top, mut blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        let mut most = blocks.len();
        while !blocks.is_empty() {
            let batch = &blocks[..most.min(blocks.len())];
            let count = match self.commit_batch_or_free(top, batch) {
                // A batch frees nothing until it is written, so smaller ones may fit in turn.
                Err(Error::NoSpace(_)) if batch.len() > SMALL_BATCH_BLOCKS => {
                    most = batch.len() / 4;
                    continue;
                }
                other => other?,
            };
            self.pinned.store(count == 0, Relaxed);
            if count == 0 {
                return Err(Error::no_space(NoRoom::Snapshots));
            }
            blocks = &blocks[count..];
        }
        Ok(())
    }

    pub(super) fn discard_in(&self, top: Top, ranges: &[Range<VolumeBlock>]) -> Result<()> {
        self.idle_steps.store(0, Relaxed);
        if self.array.is_on_reserve() {
            // If there is room again, the cleaner need not hold back.
            let _ = self.array.hold_reserve();
        }
        ranges.chunks(MAX_HOLES).try_for_each(|ranges| {
            self.write_to_free(|writer| {
                writer.enter(top)?;
                let mut stored = Vec::new();
                for blocks in ranges {
                    let hole = Extent { bytes: bytes_in(blocks.end - blocks.start), stored: false };
                    stored.extend(
                        (self.extents_of(top, blocks.clone())? != [hole]).then(|| blocks.clone()),
                    );
                }
                match &stored[..] {
                    [] => Ok(()),
                    [one] => writer.record(Body::Zero(one.clone())),
                    _ => writer.record(Body::Zeros(stored)),
                }
            })
        })
    }

    /// Commits the first of `blocks`, and says how many. It is none if snapshots leave no room.
    fn commit_batch(&self, top: Top, blocks: &[(VolumeBlock, &Block)]) -> Result<usize> {
        self.array.hold_reserve()?;
        self.idle_steps.store(0, Relaxed);
        self.write(|writer| {
            writer.enter(top)?;
            match writer.next_batch(blocks.len() as u64)? as usize {
                0 => Ok(0),
                count => writer.append(&blocks[..count]).map(|()| count),
            }
        })
    }

    /// The same, with the space of the garbage that the cleaner lets lie while clients write.
    fn commit_batch_or_free(&self, top: Top, blocks: &[(VolumeBlock, &Block)]) -> Result<usize> {
        // Moving blocks costs more than making the batch smaller.
        let wanted = if blocks.len() > SMALL_BATCH_BLOCKS { 0 } else { blocks.len() as u64 };
        let free = || self.write_to_free(|writer| writer.free_on_host(wanted)).unwrap_or(false);
        match self.commit_batch(top, blocks) {
            Err(Error::NoSpace(_)) if free() => self.commit_batch(top, blocks),
            other => other,
        }
    }
}
