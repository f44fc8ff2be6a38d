//! Buffered blocks that the discs cannot take for now, set aside so that they hold up no others.
//! Those that a battery has kept through a crash begin here too.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::base::{Block, Error, Result, VolumeBlock, runs};
use crate::volume::{Layout, extents};

/// Bounds the search for the blocks that a commit fails on.
const MAX_COMMITS: usize = 64;

/// They are older than any version in a group.
#[derive(Default)]
pub struct Stranded {
    blocks: BTreeMap<VolumeBlock, Box<Block>>,
    cause: Option<Error>,
}

/// The blocks that a commit has left, and why.
pub type Left<'a> = (Vec<(VolumeBlock, &'a Block)>, Option<Error>);

/// Commits all the blocks that the layout can take. It fails if the cause of a failure is not
/// theirs, as when the array is offline.
pub fn commit_most<'a>(
    layout: &dyn Layout,
    blocks: &[(VolumeBlock, &'a Block)],
) -> Result<Left<'a>> {
    let is_local = |error: &Error| match error {
        Error::SetOffline { .. } | Error::Unavailable { .. } => true,
        Error::NoSpace(_) => layout.overwrites_in_place(),
        _ => false,
    };
    let cause = match if blocks.is_empty() { Ok(()) } else { layout.commit(blocks) } {
        Err(error) if is_local(&error) => error,
        other => return other.map(|()| Left::default()),
    };
    let holes =
        if matches!(cause, Error::NoSpace(_)) { holes_under(layout, blocks) } else { Vec::new() };
    let may_work = |at: VolumeBlock| {
        let hole = holes.get(holes.partition_point(|hole| hole.end <= at));
        hole.is_none_or(|hole| !hole.contains(&at)) && layout.admit(at..at + 1).is_ok()
    };
    let (admitted, mut left): (Vec<_>, Vec<_>) = blocks.iter().partition(|(at, _)| may_work(*at));
    let mut waiting = vec![&admitted[..]];
    let mut commits = 0;
    while let Some(blocks) = waiting.pop() {
        commits += 1;
        match blocks {
            [] => {}
            _ if commits > MAX_COMMITS => left.extend(blocks),
            _ => match layout.commit(blocks) {
                Err(error) if !is_local(&error) => return Err(error),
                Err(_) if blocks.len() == 1 => left.extend(blocks),
                Err(_) => waiting.extend(blocks.chunks(blocks.len().div_ceil(2))),
                Ok(()) => {}
            },
        }
    }
    Ok((left, Some(cause)))
}

/// The runs of `blocks` that the layout does not store yet.
fn holes_under(layout: &dyn Layout, blocks: &[(VolumeBlock, &Block)]) -> Vec<Range<VolumeBlock>> {
    let walk = |run| extents::walk(run, |rest| layout.extents(rest)).map_while(Result::ok);
    let all = runs::of(blocks.iter().map(|(at, _)| *at)).into_iter().flat_map(walk);
    all.filter_map(|(run, stored)| (!stored).then_some(run)).collect()
}

impl Stranded {
    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub fn get(&self, at: VolumeBlock) -> Option<&Block> {
        self.blocks.get(&at).map(|block| &**block)
    }

    pub fn within(&self, blocks: &Range<VolumeBlock>) -> impl Iterator<Item = VolumeBlock> {
        self.blocks.range(blocks.clone()).map(|(at, _)| *at)
    }

    /// Why some of `blocks` are not on the discs, if any is here.
    pub fn failure(&self, blocks: &Range<VolumeBlock>) -> Option<Error> {
        self.within(blocks).next().and(self.cause.clone())
    }

    /// The first `most` among `blocks`.
    pub fn copies(
        &self,
        blocks: &Range<VolumeBlock>,
        most: usize,
    ) -> Vec<(VolumeBlock, Box<Block>)> {
        self.blocks.range(blocks.clone()).take(most).map(|(at, it)| (*at, it.clone())).collect()
    }

    pub fn append(&mut self, mut blocks: BTreeMap<VolumeBlock, Box<Block>>) {
        self.blocks.append(&mut blocks);
    }

    pub fn discard(&mut self, blocks: &Range<VolumeBlock>) {
        self.blocks.extract_if(blocks.clone(), |_, _| true).for_each(drop);
    }

    /// Takes the outcome of a commit of `tried`, which are no older than what is here.
    pub fn update(&mut self, tried: &[(VolumeBlock, &Block)], (left, cause): Left<'_>) {
        if !self.is_empty() {
            tried.iter().for_each(|(at, _)| _ = self.blocks.remove(at));
        }
        self.blocks.extend(left.into_iter().map(|(at, block)| (at, Box::new(*block))));
        self.cause = cause.or(self.cause.take());
    }
}
