//! Making a stream's changes, which may begin and end at any byte, in whole blocks.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::Read;
use std::ops::Range;

use super::stream::{StreamReader, StreamRecord};
use crate::base::{BLOCK_BYTES, Block, Result, VolumeBlock, ZERO_BLOCK, bytes_in, cut, runs};
use crate::volume::Incoming;

/// So many blocks and holes are committed together.
const BATCH_BLOCKS: usize = 8192;

/// Applies the rest of a stream for a drive of `size` bytes to one that has `blocks`. What lies
/// beyond `size` becomes a hole, as it would be gone from a drive that had shrunk.
pub fn apply(
    reader: &mut StreamReader<impl Read>,
    size: u64,
    drive: &mut dyn Incoming,
    blocks: u64,
) -> Result<()> {
    let mut batch = ReceivedBlocks { drive, blocks: BTreeMap::new(), holes: Vec::new() };
    while let Some(record) = reader.next(size)? {
        match record {
            StreamRecord::Write(bytes) => pieces(bytes)
                .try_for_each(|(at, part)| batch.edit(at, part, |out| Ok(reader.read(out)?)))?,
            StreamRecord::Zero(bytes) => batch.zero(bytes)?,
        }
    }
    batch.zero(size..bytes_in(blocks))?;
    batch.commit()
}

/// Each block that `bytes` touch, and which of its bytes.
fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (VolumeBlock, Range<usize>)> {
    cut(bytes, bytes_in(1)).map(|piece| {
        let at = VolumeBlock::containing(piece.start);
        (at, (piece.start - at.offset()) as usize..(piece.end - at.offset()) as usize)
    })
}

struct ReceivedBlocks<'a> {
    drive: &'a mut dyn Incoming,
    blocks: BTreeMap<VolumeBlock, Box<Block>>,
    /// They are older than the blocks.
    holes: Vec<Range<VolumeBlock>>,
}

impl ReceivedBlocks<'_> {
    fn edit(
        &mut self,
        at: VolumeBlock,
        part: Range<usize>,
        fill: impl FnOnce(&mut [u8]) -> Result<()>,
    ) -> Result<()> {
        self.commit_if_full()?;
        let block = match self.blocks.entry(at) {
            Entry::Occupied(block) => block.into_mut(),
            Entry::Vacant(place) => {
                let mut block = Box::new(ZERO_BLOCK);
                if part.len() < BLOCK_BYTES && !self.holes.iter().any(|hole| hole.contains(&at)) {
                    self.drive.read(at, &mut block)?;
                }
                place.insert(block)
            }
        };
        fill(&mut block[part])
    }

    fn zero(&mut self, bytes: Range<u64>) -> Result<()> {
        let start = bytes.start.next_multiple_of(bytes_in(1)).min(bytes.end);
        let end = VolumeBlock::containing(bytes.end).offset().max(start);
        for (at, part) in pieces(bytes.start..start).chain(pieces(end..bytes.end)) {
            self.edit(at, part, |out| {
                out.fill(0);
                Ok(())
            })?;
            if self.blocks.get(&at).is_some_and(|block| **block == ZERO_BLOCK) {
                self.discard(at..at + 1)?;
            }
        }
        self.discard(VolumeBlock::containing(start)..VolumeBlock::containing(end))
    }

    fn discard(&mut self, blocks: Range<VolumeBlock>) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.blocks.extract_if(blocks.clone(), |_, _| true).for_each(drop);
        self.holes.push(blocks);
        self.commit_if_full()
    }

    fn commit_if_full(&mut self) -> Result<()> {
        if self.blocks.len() + self.holes.len() < BATCH_BLOCKS { Ok(()) } else { self.commit() }
    }

    fn commit(&mut self) -> Result<()> {
        self.drive.discard(&runs::merged(std::mem::take(&mut self.holes)))?;
        let blocks = std::mem::take(&mut self.blocks);
        self.drive.commit(&blocks.iter().map(|(at, block)| (*at, &**block)).collect::<Vec<_>>())
    }
}
