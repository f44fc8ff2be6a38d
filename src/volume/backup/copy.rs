//! Copying runs of a snapshot in the order that they are given, with as few mounts as that allows.

use std::ops::Range;

use crate::base::{Block, Error, Result, Slot, VolumeBlock, Wait, ZERO_BLOCK, cut, runs};
use crate::volume::{BlockReader, Difference, RunContent};

/// `rbd` holds a whole record of data in memory.
const PIECE_BLOCKS: u64 = 256;
/// So many blocks are read before any is passed on, if they lie on several sets.
const WINDOW_BLOCKS: usize = 4096;

pub const EVERYWHERE: Range<VolumeBlock> = VolumeBlock(0)..VolumeBlock(u64::MAX);

pub type Run = (Range<VolumeBlock>, RunContent);

/// Where a copy goes.
pub trait CopySink {
    fn write(&mut self, first: VolumeBlock, data: &[Block]) -> Result<()>;

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> Result<()>;

    fn lose(&mut self, blocks: Range<VolumeBlock>) -> Result<()>;
}

/// Every run of a prefix of `blocks`, holes included.
pub fn all_runs(snapshot: &dyn BlockReader, blocks: Range<VolumeBlock>) -> Result<Difference> {
    let mut stored = snapshot.changes(None, blocks.clone())?;
    let holes = runs::without(&(blocks.start..stored.end), &stored.runs());
    stored.changed.extend(holes.into_iter().map(|hole| (hole, RunContent::Hole)));
    stored.changed.sort_by_key(|(blocks, _)| blocks.start);
    Ok(stored)
}

/// Returns the ranges that cannot be read. It fails unless they all lie in the `tolerated` ones.
pub fn read_around_losses(
    snapshot: &dyn BlockReader,
    first: VolumeBlock,
    out: &mut [Block],
    tolerated: &[Range<VolumeBlock>],
) -> Result<Vec<Range<VolumeBlock>>> {
    match snapshot.read(first, out, Wait::Yes) {
        Err(error) if error.is_unreadable() => {}
        other => return other.map(|()| Vec::new()),
    }
    let mut lost = Vec::new();
    for (at, block) in runs::each(&(first..first + out.len() as u64)).zip(out.chunks_mut(1)) {
        match snapshot.read(at, block, Wait::Yes) {
            Err(error) if error.is_unreadable() && tolerated.iter().any(|it| it.contains(&at)) => {
                block.fill(ZERO_BLOCK);
                runs::push(&mut lost, at..at + 1);
            }
            other => other?,
        }
    }
    Ok(lost)
}

pub struct Copier<'a> {
    snapshot: &'a dyn BlockReader,
    /// Gives the sets that are in the drives.
    mounted: &'a dyn Fn() -> Vec<Slot>,
    /// What may be passed on as lost.
    tolerated: &'a [Range<VolumeBlock>],
    /// Each run that waits, with its place in `data`.
    window: Vec<(Run, Range<usize>)>,
    spans_sets: bool,
    data: Vec<Block>,
    lost: Vec<Range<VolumeBlock>>,
}

impl<'a> Copier<'a> {
    pub fn new(
        snapshot: &'a dyn BlockReader,
        mounted: &'a dyn Fn() -> Vec<Slot>,
        tolerated: &'a [Range<VolumeBlock>],
    ) -> Self {
        let (window, spans_sets, data, lost) = Default::default();
        Self { snapshot, mounted, tolerated, window, spans_sets, data, lost }
    }

    /// `on_piece` is told the length of each stored piece before it is taken on.
    pub fn copy(
        &mut self,
        (blocks, content): Run,
        sink: &mut dyn CopySink,
        mut on_piece: impl FnMut(u64) -> Result<()>,
    ) -> Result<()> {
        if !matches!(content, RunContent::OnSet(_)) {
            return self.push((blocks, content), 0, sink);
        }
        for Range { start, end } in cut(blocks.start.0..blocks.end.0, PIECE_BLOCKS) {
            on_piece(end - start)?;
            self.push(
                (VolumeBlock(start)..VolumeBlock(end), content),
                (end - start) as usize,
                sink,
            )?;
        }
        Ok(())
    }

    /// Returns what was passed on as lost.
    pub fn finish(mut self, sink: &mut dyn CopySink) -> Result<Vec<Range<VolumeBlock>>> {
        self.empty_window(sink).map(|()| runs::merged(self.lost))
    }

    fn push(&mut self, run: Run, stored: usize, sink: &mut dyn CopySink) -> Result<()> {
        let last_stored = self.window.iter().rfind(|(_, place)| !place.is_empty());
        self.spans_sets |= stored > 0 && last_stored.is_some_and(|((_, set), _)| *set != run.1);
        let start = self.window.last().map_or(0, |(_, place)| place.end);
        self.window.push((run, start..start + stored));
        let most = if self.spans_sets { WINDOW_BLOCKS } else { PIECE_BLOCKS as usize };
        if (start + stored).max(self.window.len()) < most {
            Ok(())
        } else {
            self.empty_window(sink)
        }
    }

    fn empty_window(&mut self, sink: &mut dyn CopySink) -> Result<()> {
        let window = std::mem::take(&mut self.window);
        let length = window.last().map_or(0, |(_, place)| place.end);
        self.data.resize(length.max(self.data.len()), ZERO_BLOCK);
        let mut stored = Vec::from_iter(window.iter().filter(|(_, place)| !place.is_empty()));
        if std::mem::take(&mut self.spans_sets) {
            let mounted = (self.mounted)();
            stored.sort_by_key(|(run, _)| mount_order(run, &mounted));
        }
        let mut lost = Vec::new();
        for ((blocks, _), place) in stored {
            let out = &mut self.data[place.clone()];
            lost.extend(read_around_losses(self.snapshot, blocks.start, out, self.tolerated)?);
        }
        for ((blocks, content), place) in window {
            match content {
                RunContent::Hole => sink.zero(blocks)?,
                RunContent::OnSet(_) => self.pass_on(blocks, place, &lost, sink)?,
                // No part of a snapshot is staged or buffered, so the map gives these as lost.
                RunContent::Elsewhere => match runs::without(&blocks, self.tolerated).first() {
                    Some(refused) => return Err(Error::LostInMap(refused.start)),
                    None => self.lose(blocks, sink)?,
                },
            }
        }
        Ok(())
    }

    fn pass_on(
        &mut self,
        blocks: Range<VolumeBlock>,
        place: Range<usize>,
        lost: &[Range<VolumeBlock>],
        sink: &mut dyn CopySink,
    ) -> Result<()> {
        let mut next = blocks.start;
        for read in runs::without(&blocks, lost) {
            self.lose(next..read.start, sink)?;
            let data = &self.data[place.start + (read.start - blocks.start) as usize..];
            sink.write(read.start, &data[..(read.end - read.start) as usize])?;
            next = read.end;
        }
        self.lose(next..blocks.end, sink)
    }

    fn lose(&mut self, blocks: Range<VolumeBlock>, sink: &mut dyn CopySink) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.lost.push(blocks.clone());
        sink.lose(blocks)
    }
}

/// A key that puts each set's runs together, and those of the mounted sets first.
pub fn mount_order((_, content): &Run, mounted: &[Slot]) -> impl Ord + use<> {
    match content {
        RunContent::OnSet(slot) => Some((!mounted.contains(slot), *slot)),
        RunContent::Hole | RunContent::Elsewhere => None,
    }
}
