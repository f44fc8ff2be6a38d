//! Runs of volume blocks, and where they are.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::{ArrayBlock, VolumeBlock, runs};

/// What a run's first block maps to, in one word because there are so many.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpanTarget(u64);

impl SpanTarget {
    /// This layer says nothing, so the one below decides.
    pub const ABSENT: Self = Self(0);
    pub const ZERO: Self = Self(1);
    /// Reads as an error.
    pub const LOST: Self = Self(2);

    pub fn at(block: ArrayBlock) -> Self {
        Self(block.0 + 3)
    }

    pub fn stored(self) -> Option<ArrayBlock> {
        self.0.checked_sub(3).map(ArrayBlock)
    }

    fn advanced(self, blocks: u64) -> Self {
        self.stored().map_or(self, |block| Self::at(block + blocks))
    }

    pub(super) fn word(self) -> u64 {
        self.0
    }
}

/// An extent of the map. In an inner node it is a child instead: its fence keys and its address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub blocks: Range<VolumeBlock>,
    pub target: SpanTarget,
}

impl Span {
    pub fn len(&self) -> u64 {
        self.blocks.end - self.blocks.start
    }

    /// The part that maps `blocks`, which lie within it.
    pub fn part(&self, blocks: Range<VolumeBlock>) -> Self {
        Self { target: self.target.advanced(blocks.start - self.blocks.start), blocks }
    }

    pub fn within(&self, blocks: &Range<VolumeBlock>) -> Option<Self> {
        runs::overlap(&self.blocks, blocks).map(|shared| self.part(shared))
    }

    /// Appends to ascending spans, as part of the last if it goes on from there.
    pub fn push_onto(self, spans: &mut Vec<Self>) {
        match spans.last_mut() {
            Some(last)
                if last.blocks.end == self.blocks.start
                    && last.target.advanced(last.len()) == self.target =>
            {
                last.blocks.end = self.blocks.end;
            }
            _ => spans.push(self),
        }
    }
}

/// The parts of `blocks` that ascending spans within it leave out.
pub fn gaps(blocks: &Range<VolumeBlock>, spans: &[Span]) -> Vec<Range<VolumeBlock>> {
    let starts = [blocks.start].into_iter().chain(spans.iter().map(|span| span.blocks.end));
    let ends = spans.iter().map(|span| span.blocks.start).chain([blocks.end]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty()).collect()
}

/// The ascending spans that overlap `blocks`.
pub fn overlapping<'a>(spans: &'a [Span], blocks: &Range<VolumeBlock>) -> &'a [Span] {
    let spans = &spans[spans.partition_point(|span| span.blocks.end <= blocks.start)..];
    &spans[..spans.partition_point(|span| span.blocks.start < blocks.end)]
}

/// Lays `upper` over `lower`, both ascending. An absent span takes away what is under it.
pub fn overlay(lower: &[Span], upper: &[Span]) -> Vec<Span> {
    let mut spans = Vec::with_capacity(lower.len() + upper.len());
    let mut lower = lower;
    let mut from = VolumeBlock(0);
    for top in upper.iter().map(Some).chain([None]) {
        let gap = from..top.map_or(VolumeBlock(u64::MAX), |top| top.blocks.start);
        while let Some(span) = lower.first().filter(|span| span.blocks.start < gap.end) {
            span.within(&gap).into_iter().for_each(|part| part.push_onto(&mut spans));
            if span.blocks.end > gap.end {
                break;
            }
            lower = &lower[1..];
        }
        if let Some(top) = top {
            from = top.blocks.end;
            if top.target != SpanTarget::ABSENT {
                top.clone().push_onto(&mut spans);
            }
        }
    }
    spans
}

/// What has changed in a layer since its tree was written.
#[derive(Default)]
pub struct LayerChanges(BTreeMap<VolumeBlock, (VolumeBlock, SpanTarget)>);

impl LayerChanges {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn end(&self) -> VolumeBlock {
        self.0.last_key_value().map(|(_, (end, _))| *end).unwrap_or_default()
    }

    /// The changes to `blocks`, cut to fit.
    pub fn within(&self, blocks: &Range<VolumeBlock>) -> impl Iterator<Item = Span> {
        let blocks = blocks.clone();
        let before = self.0.range(..blocks.start).next_back();
        let all = before.into_iter().chain(self.0.range(blocks.clone()));
        all.filter_map(move |(start, (end, target))| {
            Span { blocks: *start..*end, target: *target }.within(&blocks)
        })
    }

    /// Returns the earlier changes that `span` replaces.
    pub fn insert(&mut self, span: Span) -> Vec<Span> {
        let mut replaced = Vec::new();
        while let Some((&start, &(end, target))) = self
            .0
            .range(..span.blocks.end)
            .next_back()
            .filter(|(_, (end, _))| *end > span.blocks.start)
        {
            let old = Span { blocks: start..end, target };
            self.0.remove(&start);
            for rest in runs::around(&old.blocks, &span.blocks).map(|rest| old.part(rest)) {
                self.0.insert(rest.blocks.start, (rest.blocks.end, rest.target));
            }
            replaced.extend(old.within(&span.blocks));
        }
        self.0.insert(span.blocks.start, (span.blocks.end, span.target));
        replaced.reverse();
        replaced
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flat(spans: &[Span]) -> Vec<SpanTarget> {
        let target =
            |at| spans.iter().find_map(|span| span.within(&(at..at + 1))).map(|part| part.target);
        (0..64).map(|at| target(VolumeBlock(at)).unwrap_or(SpanTarget::ABSENT)).collect()
    }

    #[test]
    fn changes_and_overlays_agree_with_a_flat_map() {
        let all = VolumeBlock(0)..VolumeBlock(64);
        let mut random = fastrand::Rng::with_seed(1);
        let (mut tree, mut model) = (Vec::new(), vec![SpanTarget::ABSENT; 64]);
        for _ in 0..500 {
            let mut changes = LayerChanges::default();
            for _ in 0..random.u8(..6) {
                let start = random.u64(..64);
                let blocks =
                    VolumeBlock(start)..VolumeBlock(random.u64(start + 1..=64.min(start + 20)));
                let stored = SpanTarget::at(ArrayBlock(start + random.u64(..3)));
                let span = Span {
                    blocks,
                    target: [SpanTarget::ABSENT, SpanTarget::ZERO, stored, stored]
                        [random.usize(..4)],
                };
                runs::each(&span.blocks)
                    .for_each(|at| model[at.0 as usize] = span.part(at..at + 1).target);
                let before: Vec<_> = changes.within(&span.blocks).collect();
                assert_eq!(changes.insert(span), before);
            }
            tree = overlay(&tree, &changes.within(&all).collect::<Vec<_>>());
            assert_eq!(flat(&tree), model);
        }
    }
}
