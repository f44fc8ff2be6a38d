//! Making a stream's changes, which may begin and end at any byte, in whole blocks.

use std::collections::BTreeMap;
use std::io::Read;
use std::ops::Range;

use super::copy::{Copier, CopySink, EVERYWHERE, all_runs};
use super::stream::{StreamReader, StreamRecord};
use crate::base::{Block, Error, Result, VolumeBlock, ZERO_BLOCK, bytes_in, cut, runs, split};
use crate::volume::{BlockReader, Incoming, ResumePoint, SnapshotId};

/// So many blocks and holes are committed together. A crash costs a backup no more than these, and
/// what is on its way.
const BATCH_BLOCKS: usize = 4096;
/// Whole blocks are read so many at a time.
const READ_BLOCKS: u64 = 32;

pub struct Applier<'a> {
    drive: &'a mut dyn Incoming,
    /// Each block of the batch, with its place in `data`.
    blocks: BTreeMap<VolumeBlock, usize>,
    /// It is used again for each batch, which fills so much of it.
    data: Vec<Block>,
    filled: usize,
    /// They are older than the blocks.
    holes: Vec<Range<VolumeBlock>>,
    /// The end of the last change that was taken whole.
    reached: VolumeBlock,
    /// Gives the point to save after each batch.
    resume_point: Option<&'a dyn Fn(VolumeBlock) -> ResumePoint>,
}

impl<'a> Applier<'a> {
    pub fn new(drive: &'a mut dyn Incoming) -> Self {
        let (blocks, data, filled, holes, reached) = Default::default();
        Self { drive, blocks, data, filled, holes, reached, resume_point: None }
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
                None => {
                    difference.runs().into_iter().try_for_each(|it| CopySink::zero(self, it))?
                }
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
                StreamRecord::Write(bytes) => {
                    let [head, whole, tail] = split(&bytes);
                    self.edit(head, |out| Ok(reader.read(out)?))?;
                    for Range { start, end } in cut(whole, bytes_in(READ_BLOCKS)) {
                        let blocks = VolumeBlock::containing(start)..VolumeBlock::containing(end);
                        self.add(blocks, |out| Ok(reader.read(out.as_flattened_mut())?))?;
                    }
                    self.edit(tail, |out| Ok(reader.read(out)?))?;
                }
                StreamRecord::Zero(bytes) => self.zero_bytes(bytes)?,
                StreamRecord::Lost(bytes) if bytes.is_empty() => {}
                StreamRecord::Lost(Range { start, end }) => {
                    self.lose(VolumeBlock::containing(start)..VolumeBlock::containing(end - 1) + 1)?
                }
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        blocks: Range<VolumeBlock>,
        fill: impl FnOnce(&mut [Block]) -> Result<()>,
    ) -> Result<()> {
        let place = self.filled..self.filled + (blocks.end - blocks.start) as usize;
        self.data.resize(place.end.max(self.data.len()), ZERO_BLOCK);
        fill(&mut self.data[place.clone()])?;
        (self.filled, self.reached) = (place.end, blocks.end);
        self.blocks.extend(runs::each(&blocks).zip(place));
        self.commit_if_full()
    }

    /// Changes part of a block. One that is left with only zeros becomes a hole.
    fn edit(
        &mut self,
        bytes: Range<u64>,
        fill: impl FnOnce(&mut [u8]) -> Result<()>,
    ) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let (at, mut block) = (VolumeBlock::containing(bytes.start), ZERO_BLOCK);
        match self.blocks.get(&at) {
            Some(place) => block = self.data[*place],
            None if self.holes.iter().any(|hole| hole.contains(&at)) => {}
            None => self.drive.read(at, &mut block)?,
        }
        fill(&mut block[(bytes.start - at.offset()) as usize..(bytes.end - at.offset()) as usize])?;
        if block == ZERO_BLOCK { self.zero(at..at + 1) } else { self.write(at, &[block]) }
    }

    fn zero_bytes(&mut self, bytes: Range<u64>) -> Result<()> {
        let [head, whole, tail] = split(&bytes);
        for edge in [head, tail] {
            self.edit(edge, |out| {
                out.fill(0);
                Ok(())
            })?;
        }
        self.zero(VolumeBlock::containing(whole.start)..VolumeBlock::containing(whole.end))
    }

    fn commit_if_full(&mut self) -> Result<()> {
        if self.filled + self.holes.len() < BATCH_BLOCKS { Ok(()) } else { self.commit() }
    }

    fn commit(&mut self) -> Result<()> {
        if self.blocks.is_empty() && self.holes.is_empty() {
            return Ok(());
        }
        self.drive.discard(&runs::merged(std::mem::take(&mut self.holes)))?;
        let blocks = std::mem::take(&mut self.blocks).into_iter();
        self.filled = 0;
        self.drive.commit(&Vec::from_iter(blocks.map(|(at, place)| (at, &self.data[place]))))?;
        self.resume_point.map_or(Ok(()), |point| self.drive.save(point(self.reached)))
    }
}

impl CopySink for Applier<'_> {
    fn write(&mut self, first: VolumeBlock, data: &[Block]) -> Result<()> {
        self.add(first..first + data.len() as u64, |out| {
            out.copy_from_slice(data);
            Ok(())
        })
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
