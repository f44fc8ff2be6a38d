//! Emptying bands: finding what is live in them, and moving that on in logical order.

use std::collections::VecDeque;
use std::ops::Range;

use super::bands::Stream;
use super::log::Log;
use super::map::{LayerId, Span, Target};
use super::record::{Body, Header, Position};
use super::shape::BandId;
use crate::model::address::{Block, VolumeBlock, ZERO_BLOCK};
use crate::model::runs;
use crate::volume::{Error, Result, Wait};

/// A writer waits for no more than one step.
pub const STEP_BLOCKS: u64 = 1024;
/// Spans that are put in order together, and that one step examines.
const SORTED_SPANS: usize = 64 << 10;
const STEP_SPANS: usize = 8192;

/// The cleaning of some bands, whose survivors go to one stream.
pub struct Round {
    stream: Stream,
    victims: Vec<BandId>,
    /// Where the records that have not been read yet begin.
    unread: Vec<Position>,
    /// What was written to the victims, in logical order.
    written: VecDeque<(LayerId, Span)>,
}

impl Log {
    pub fn begin_round(&mut self, stream: Stream, victims: Vec<BandId>) {
        let unread =
            victims.iter().map(|band| Position::start_of(&self.parts.shape, *band)).collect();
        self.round = Some(Round { stream, victims, unread, written: VecDeque::new() });
    }

    /// Does a step of the round that is under way, and says whether there was one.
    pub fn clean(&mut self) -> Result<bool> {
        let Some(mut round) = self.round.take() else { return Ok(false) };
        match self.examine(&mut round) {
            // A bad sector beside a missing disc. The block may yet come back.
            Err(Error::Lost { block, .. } | Error::Unavailable { block, .. }) => {
                let band =
                    self.parts.shape.band_of(block).filter(|band| round.victims.contains(band));
                let whole = self.parts.array.is_all_whole();
                let stuck = band.map_or(round.victims, |band| vec![band]);
                self.stuck.extend(stuck.into_iter().map(|band| (band, whole)));
                return Ok(true);
            }
            other => other?,
        }
        if !round.written.is_empty() || !round.unread.is_empty() {
            self.round = Some(round);
        } else if round.stream == Stream::Leaves && self.parts.map.read().changes() > 0 {
            self.emptied.append(&mut round.victims);
        } else {
            self.free(round.victims)?;
        }
        Ok(true)
    }

    fn examine(&mut self, round: &mut Round) -> Result<()> {
        if round.written.is_empty() {
            self.read_records(round)?;
        }
        if round.stream == Stream::Leaves {
            self.touch_leaves(round)
        } else {
            self.move_survivors(round)
        }
    }

    fn read_records(&self, round: &mut Round) -> Result<()> {
        let (array, shape) = (&self.parts.array, &self.parts.shape);
        while let Some(position) = round.unread.pop_if(|_| round.written.len() < SORTED_SPANS) {
            match position.read(array, shape)? {
                Header::Blank => {}
                Header::Record(record) => {
                    // A band that a crash left in the wrong stream holds nothing that is live.
                    if (record.stream == Stream::Leaves) == (round.stream == Stream::Leaves) {
                        round.written.extend(
                            record
                                .spans(shape, position)
                                .into_iter()
                                .map(|span| (record.layer, span)),
                        );
                    }
                    round
                        .unread
                        .extend(Some(record.next).filter(|next| next.band == position.band));
                }
                Header::Unreadable(_) => round.written.extend(self.search_map(position.band)?),
            }
        }
        round
            .written
            .make_contiguous()
            .sort_unstable_by_key(|(layer, span)| (*layer, span.blocks.start));
        Ok(())
    }

    /// What the map has in a band whose records cannot tell.
    fn search_map(&self, band: BandId) -> Result<Vec<(LayerId, Span)>> {
        let (mut found, shape) = (Vec::new(), &self.parts.shape);
        self.parts.scan(|layer, span, is_leaf| {
            let length = if is_leaf { 1 } else { span.len() };
            for at in runs::each(&(span.blocks.start..span.blocks.start + length)) {
                let block = span.part(at..at + 1);
                if block.target.stored().and_then(|place| shape.band_of(place)) == Some(band) {
                    found.push((layer, block));
                }
            }
        })?;
        Ok(found)
    }

    /// The parts of `written` that the map still refers to, each with its layer's place in the stack.
    fn survivors(&self, layer: LayerId, written: &Span) -> Result<Vec<(usize, Span)>> {
        let (mut index, mut found) = (self.parts.map.read().heir(layer), Vec::new());
        loop {
            let (view, last) = {
                let map = self.parts.map.read();
                let last = map.layers[index].snapshot.is_some() || index + 1 == map.layers.len();
                (map.view(index..index + 1, written.blocks.clone(), usize::MAX), last)
            };
            let spans = view.spans(&self.parts.nodes, Wait::Yes)?.into_iter();
            found.extend(
                spans
                    .filter(|span| *span == written.part(span.blocks.clone()))
                    .map(|span| (index, span)),
            );
            // A layer that is being merged may have passed the blocks on.
            if last {
                return Ok(found);
            }
            index += 1;
        }
    }

    fn move_survivors(&mut self, round: &mut Round) -> Result<()> {
        let (mut moving, mut blocks) = (Vec::new(), 0);
        for _ in 0..STEP_SPANS {
            let Some((layer, mut written)) = round.written.pop_front_if(|_| blocks < STEP_BLOCKS)
            else {
                break;
            };
            if written.len() > STEP_BLOCKS {
                let cut = written.blocks.start + STEP_BLOCKS;
                round.written.push_front((layer, written.part(cut..written.blocks.end)));
                written.blocks.end = cut;
            }
            for (index, span) in self.survivors(layer, &written)? {
                blocks += span.len();
                moving.push((index, span));
            }
        }
        moving.sort_by_key(|(index, span)| (*index, span.blocks.start));
        moving.dedup();
        for spans in moving.chunk_by(|a, b| a.0 == b.0) {
            let layer = self.parts.map.read().layers[spans[0].0].id();
            let (content, lost) = self.fetch(spans.iter().map(|(_, span)| span))?;
            let places = spans.iter().flat_map(|(_, span)| runs::each(&span.blocks));
            let kept: Vec<_> = places
                .zip(&content)
                .filter(|(at, _)| !lost.iter().any(|run| run.contains(at)))
                .collect();
            self.append(round.stream, layer, &kept)?;
            self.parts.totals.moved_blocks.add(kept.len() as u64);
            lost.into_iter()
                .try_for_each(|blocks| self.note(round.stream, layer, Body::Lost(blocks), false))?;
        }
        Ok(())
    }

    /// The content of stored spans, and the blocks among them that are gone for good.
    fn fetch<'a>(
        &self,
        spans: impl Iterator<Item = &'a Span> + Clone,
    ) -> Result<(Vec<Block>, Vec<Range<VolumeBlock>>)> {
        let array = &self.parts.array;
        let mut content = vec![ZERO_BLOCK; spans.clone().map(Span::len).sum::<u64>() as usize];
        let (mut rest, mut lost, mut reads) = (&mut content[..], Vec::new(), Vec::new());
        for span in spans {
            let out = rest.split_off_mut(..span.len() as usize).unwrap_or_default();
            reads.extend(span.target.stored().map(|first| (first, span.blocks.start, out)));
        }
        // In the order of the discs, which is not the logical one.
        reads.sort_unstable_by_key(|(first, ..)| *first);
        for (first, at, out) in reads {
            if array.probe_written(first, out).is_ok() {
                continue;
            }
            for (index, block) in (0..).zip(out.chunks_mut(1)) {
                match array.probe_written(first + index, block) {
                    Err(Error::Lost { .. }) => lost.push(at + index),
                    other => other?,
                }
            }
        }
        Ok((content, runs::of(lost)))
    }

    /// Changes each live leaf to what it is already, so that the next checkpoint writes it anew.
    fn touch_leaves(&mut self, round: &mut Round) -> Result<()> {
        let parts = self.parts.clone();
        for (layer, leaf) in round.written.drain(..round.written.len().min(STEP_SPANS)) {
            let (index, blocks) = (parts.map.read().heir(layer), leaf.blocks);
            let tree = parts.map.read().layers[index].tree.clone();
            let mut live = tree.root.target == leaf.target;
            tree.walk(&parts.nodes, &blocks, Wait::Yes, &mut |_, node| {
                live |=
                    node.height > 0 && node.spans.iter().any(|child| child.target == leaf.target);
                node.height > 1
            })?;
            if live {
                let view = parts.map.read().view(index..index + 1, blocks.clone(), usize::MAX);
                let same = view.spans(&parts.nodes, Wait::Yes)?.pop();
                self.change(index, vec![same.unwrap_or(Span { blocks, target: Target::ABSENT })]);
            }
        }
        Ok(())
    }
}
