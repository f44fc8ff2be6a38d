//! Making a stream's changes, which may begin and end at any byte, in whole blocks.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::Read;
use std::ops::Range;

use super::copy::{Copier, EVERYWHERE, Sink, all_runs};
use super::stream::{StreamReader, StreamRecord};
use crate::base::{
    BLOCK_BYTES, Block, Error, Result, VolumeBlock, ZERO_BLOCK, bytes_in, cut, runs,
};
use crate::volume::{BlockReader, Incoming, ResumePoint, SnapshotId};

/// So many blocks and holes are committed together. A crash costs a backup no more than these, and
/// what is on its way.
const BATCH_BLOCKS: usize = 4096;

/// Each block that `bytes` touch, and which of its bytes.
fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (VolumeBlock, Range<usize>)> {
    cut(bytes, bytes_in(1)).map(|piece| {
        let at = VolumeBlock::containing(piece.start);
        (at, (piece.start - at.offset()) as usize..(piece.end - at.offset()) as usize)
    })
}

pub struct Applier<'a> {
    drive: &'a mut dyn Incoming,
    blocks: BTreeMap<VolumeBlock, Box<Block>>,
    /// They are older than the blocks.
    holes: Vec<Range<VolumeBlock>>,
    /// The end of the last change that was taken whole.
    reached: VolumeBlock,
    /// Gives the point to save after each batch.
    resume_point: Option<&'a dyn Fn(VolumeBlock) -> ResumePoint>,
}

impl<'a> Applier<'a> {
    pub fn new(drive: &'a mut dyn Incoming) -> Self {
        let (blocks, holes, reached) = Default::default();
        Self { drive, blocks, holes, reached, resume_point: None }
    }

    /// Undoes what `drive` has changed since a snapshot, or else since it was empty.
    pub fn revert(
        &mut self,
        drive: &dyn BlockReader,
        base: Option<(&SnapshotId, &dyn BlockReader)>,
    ) -> Result<()> {
        let mut rest = VolumeBlock(0)..VolumeBlock(drive.blocks());
        while !rest.is_empty() {
            let difference = drive.changes(base.map(|it| it.0), rest.clone())?;
            match base {
                Some((_, base)) => self.copy_from(base, difference.runs())?,
                None => difference.runs().into_iter().try_for_each(|it| Sink::zero(self, it))?,
            }
            rest.start = difference.end;
        }
        self.commit()
    }

    /// What the base has lost stays lost.
    fn copy_from(&mut self, base: &dyn BlockReader, ranges: Vec<Range<VolumeBlock>>) -> Result<()> {
        let mut copier = Copier::new(base, &Vec::new, &[EVERYWHERE]);
        for mut rest in ranges {
            while !rest.is_empty() {
                let all = all_runs(base, rest.clone())?;
                all.changed.into_iter().try_for_each(|run| copier.copy(run, self, |_| Ok(())))?;
                rest.start = all.end;
            }
        }
        copier.finish(self).map(drop)
    }

    /// Applies the rest of a stream for a drive of `size` bytes to one that has `blocks`. What lies
    /// beyond `size` becomes a hole, as it would be gone from a drive that had shrunk.
    ///
    /// With `resume_point`, what has arrived is kept before the stream's own checksum has come. So
    /// the stream must be in order, of whole blocks, and checked on its way.
    pub fn apply(
        mut self,
        reader: &mut StreamReader<impl Read>,
        (size, blocks): (u64, u64),
        resume_point: Option<&'a dyn Fn(VolumeBlock) -> ResumePoint>,
    ) -> Result<()> {
        (self.reached, self.resume_point) = (VolumeBlock(0), resume_point);
        let outcome = self.apply_records(reader, size);
        if let (Err(Error::Stream(_)), Some(_)) = (&outcome, resume_point) {
            // The last block may have come in part.
            self.blocks.split_off(&self.reached);
            self.commit()?;
        }
        outcome?;
        self.resume_point = None;
        self.zero_bytes(size..bytes_in(blocks))?;
        self.commit()
    }

    fn apply_records(&mut self, reader: &mut StreamReader<impl Read>, size: u64) -> Result<()> {
        while let Some(record) = reader.next(size)? {
            match record {
                StreamRecord::Write(bytes) => pieces(bytes)
                    .try_for_each(|(at, part)| self.edit(at, part, |out| Ok(reader.read(out)?)))?,
                StreamRecord::Zero(bytes) => self.zero_bytes(bytes)?,
                StreamRecord::Lost(bytes) if bytes.is_empty() => {}
                StreamRecord::Lost(Range { start, end }) => {
                    self.lose(VolumeBlock::containing(start)..VolumeBlock::containing(end - 1) + 1)?
                }
            }
        }
        Ok(())
    }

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
        fill(&mut block[part]).map(|()| self.reached = at + 1)
    }

    fn zero_bytes(&mut self, bytes: Range<u64>) -> Result<()> {
        let start = bytes.start.next_multiple_of(bytes_in(1)).min(bytes.end);
        let end = VolumeBlock::containing(bytes.end).offset().max(start);
        for (at, part) in pieces(bytes.start..start).chain(pieces(end..bytes.end)) {
            self.edit(at, part, |out| {
                out.fill(0);
                Ok(())
            })?;
            if self.blocks.get(&at).is_some_and(|block| **block == ZERO_BLOCK) {
                self.zero(at..at + 1)?;
            }
        }
        self.zero(VolumeBlock::containing(start)..VolumeBlock::containing(end))
    }

    fn commit_if_full(&mut self) -> Result<()> {
        if self.blocks.len() + self.holes.len() < BATCH_BLOCKS { Ok(()) } else { self.commit() }
    }

    fn commit(&mut self) -> Result<()> {
        if self.blocks.is_empty() && self.holes.is_empty() {
            return Ok(());
        }
        self.drive.discard(&runs::merged(std::mem::take(&mut self.holes)))?;
        let blocks = std::mem::take(&mut self.blocks);
        self.drive.commit(&blocks.iter().map(|(at, block)| (*at, &**block)).collect::<Vec<_>>())?;
        self.resume_point.map_or(Ok(()), |point| self.drive.save(point(self.reached)))
    }
}

impl Sink for Applier<'_> {
    fn write(&mut self, first: VolumeBlock, data: &[Block]) -> Result<()> {
        self.blocks.extend((0..).zip(data).map(|(index, block)| (first + index, Box::new(*block))));
        self.commit_if_full()
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.blocks.extract_if(blocks.clone(), |_, _| true).for_each(drop);
        self.reached = blocks.end;
        self.holes.push(blocks);
        self.commit_if_full()
    }

    fn lose(&mut self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.commit()?;
        self.drive.mark_lost(blocks)
    }
}
