//! Emptying bands: finding what is live in them, and moving that on in logical order.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::bands::Stream;
use super::log::Log;
use super::map::{LayerId, Span, SpanTarget};
use super::record::{HeaderRead, LogPosition};
use super::shape::BandId;
use crate::base::{Block, Error, Result, VolumeBlock, Wait, ZERO_BLOCK, runs};

/// A writer waits for no more than one step.
pub const STEP_BLOCKS: u64 = 1024;
/// Spans that are put in order together, and that one step examines.
const SORTED_SPANS: usize = 64 << 10;
const STEP_SPANS: usize = 8192;
/// Going through so many changes in memory takes no longer than a seek.
const CHANGES_PER_SEEK: u64 = 256;

/// The cleaning of some bands, whose survivors go to one stream.
struct CleaningRound {
    stream: Stream,
    victims: Vec<BandId>,
    /// If the host has room for only so many of the one victim's survivors at a time.
    piece_blocks: Option<u64>,
    /// Where the records that have not been read yet begin.
    unread: Vec<LogPosition>,
    /// What was written to the victims, in logical order.
    written: VecDeque<(LayerId, Span)>,
    /// Whether the map has been told of lost blocks. A record for each run of them could take more
    /// room than the victims give back, so only a checkpoint stores that.
    found_losses: bool,
}

#[derive(Default)]
pub struct Cleaner {
    round: Option<CleaningRound>,
    /// Bands that the next checkpoint leaves empty.
    emptied: Vec<BandId>,
    /// Whether room has been spent on the survivors of some of those.
    needs_checkpoint: bool,
    /// Bands that could not be cleaned, each with whether the array was whole at the time. They are
    /// tried again when it has become so, or else after the next checkpoint.
    stuck: BTreeMap<BandId, bool>,
}

impl Cleaner {
    pub fn is_in_round(&self) -> bool {
        self.round.is_some()
    }

    /// The bands that wait only for a checkpoint to be free.
    pub fn emptied(&self) -> &[BandId] {
        &self.emptied
    }

    /// Whether a checkpoint must come before the next round.
    pub fn needs_checkpoint(&self) -> bool {
        self.needs_checkpoint
    }

    /// The bands that are not worth trying now.
    pub fn stuck(&self, log: &Log) -> Vec<BandId> {
        let whole = !self.stuck.is_empty() && log.shared().array.health().is_all_whole();
        self.stuck
            .iter()
            .filter(|(_, was_whole)| **was_whole || !whole)
            .map(|(band, _)| *band)
            .collect()
    }

    /// Frees the bands that were waiting for it.
    pub fn note_checkpoint(&mut self, log: &mut Log) -> Result<()> {
        self.stuck.retain(|_, was_whole| !*was_whole);
        self.needs_checkpoint = false;
        log.free(std::mem::take(&mut self.emptied))
    }

    /// The map has about so many `leaves`, and the host has room to move `most_moved` blocks.
    pub fn begin_round(
        &mut self,
        log: &Log,
        stream: Stream,
        victims: Vec<BandId>,
        most_moved: u64,
    ) {
        let shape = &log.shared().shape;
        let unread = match are_proven_empty(log, &victims) {
            true => Vec::new(),
            false => victims.iter().map(|band| LogPosition::start_of(shape, *band)).collect(),
        };
        let piece_blocks = match victims[..] {
            [band] if log.bands().get(band).live_blocks > most_moved => Some(most_moved),
            _ => None,
        };
        let written = VecDeque::new();
        self.round = Some(CleaningRound {
            stream,
            victims,
            piece_blocks,
            unread,
            written,
            found_losses: false,
        });
    }

    /// Does a step of the round that is under way, and says whether there was one.
    pub fn step(&mut self, log: &mut Log) -> Result<bool> {
        let Some(mut round) = self.round.take() else { return Ok(false) };
        match examine(log, &mut round) {
            // A bad sector beside a missing disc. The block may yet come back.
            Err(Error::Lost { block, .. } | Error::Unavailable { block, .. }) => {
                let band =
                    log.shared().shape.band_of(block).filter(|band| round.victims.contains(band));
                let whole = log.shared().array.health().is_all_whole();
                let stuck = band.map_or(round.victims, |band| vec![band]);
                self.stuck.extend(stuck.into_iter().map(|band| (band, whole)));
                return Ok(true);
            }
            other => other?,
        }
        if !round.written.is_empty() || !round.unread.is_empty() {
            self.round = Some(round);
        } else if (round.stream == Stream::Leaves || round.found_losses)
            && !log.shared().map.read().changes.is_empty()
        {
            self.needs_checkpoint |= round.found_losses;
            self.emptied.append(&mut round.victims);
        } else {
            log.free(round.victims)?;
        }
        Ok(true)
    }
}

/// Whether the map refers to nothing in `bands`. It is asked only where that is likely, and takes
/// fewer seeks than reading their records.
fn are_proven_empty(log: &Log, bands: &[BandId]) -> bool {
    let shared = log.shared();
    // Each has a header to read at least, and that has a tag.
    let seeks = 2 * bands.len() as u64;
    let size = log.leaves() + shared.map.read().change_count() as u64 / CHANGES_PER_SEEK;
    if size > seeks || bands.iter().any(|band| log.bands().get(*band).live_blocks > 0) {
        return false;
    }
    let mut is_empty = true;
    let scanned = shared.scan(|_, span, _| {
        let Some(first) = span.target.stored() else { return };
        is_empty &=
            !shared.shape.bands_of(first..first + span.len()).any(|(it, _)| bands.contains(&it));
    });
    scanned.is_ok() && is_empty
}

fn examine(log: &mut Log, round: &mut CleaningRound) -> Result<()> {
    if round.written.is_empty() {
        read_records(log, round)?;
    }
    match (round.stream, round.piece_blocks) {
        (Stream::Leaves, _) => touch_leaves(log, round),
        (_, Some(piece_blocks)) => move_in_pieces(log, round, piece_blocks),
        (_, None) => move_survivors(log, round),
    }
}

fn read_records(log: &Log, round: &mut CleaningRound) -> Result<()> {
    let array = &log.shared().array;
    let shape = &log.shared().shape;
    while let Some(position) = round.unread.pop_if(|_| round.written.len() < SORTED_SPANS) {
        match position.read(array, shape)? {
            HeaderRead::Blank => {}
            HeaderRead::Record(record) => {
                // A band that a crash left in the wrong stream holds nothing that is live.
                if (record.stream == Stream::Leaves) == (round.stream == Stream::Leaves) {
                    round.written.extend(
                        record.spans(shape, position).into_iter().map(|span| (record.layer, span)),
                    );
                }
                round.unread.extend(Some(record.next).filter(|next| next.band == position.band));
            }
            HeaderRead::Unreadable(_) => round.written.extend(search_map(log, position.band)?),
        }
    }
    round
        .written
        .make_contiguous()
        .sort_unstable_by_key(|(layer, span)| (*layer, span.blocks.start));
    Ok(())
}

/// What the map has in a band whose records cannot tell.
fn search_map(log: &Log, band: BandId) -> Result<Vec<(LayerId, Span)>> {
    let mut found = Vec::new();
    let shape = &log.shared().shape;
    log.shared().scan(|layer, span, _| {
        for at in runs::each(&span.blocks) {
            let block = span.part(at..at + 1);
            if block.target.stored().and_then(|place| shape.band_of(place)) == Some(band) {
                found.push((layer, block));
            }
        }
    })?;
    Ok(found)
}

/// The parts of `written` that the map still refers to, each with the layer that has it now.
fn survivors(log: &Log, layer: LayerId, written: &Span) -> Result<Vec<(LayerId, Span)>> {
    let shared = log.shared();
    let mut next = shared.map.read().outline.holder(layer).map(|it| it.id());
    let mut found = Vec::new();
    while let Some(id) = next {
        let map = shared.map.read();
        let layer = &map.outline.layers[&id];
        // A layer that is being merged may have passed the blocks on.
        next = match layer.children[..] {
            [child] if layer.snapshot.is_none() => Some(child),
            _ => None,
        };
        let view = map.view([layer], written.blocks.clone(), usize::MAX);
        drop(map);
        let spans = view.spans(&shared.nodes, Wait::Yes)?.into_iter();
        let same = spans.filter(|span| *span == written.part(span.blocks.clone()));
        found.extend(same.map(|span| (id, span)));
    }
    Ok(found)
}

fn move_survivors(log: &mut Log, round: &mut CleaningRound) -> Result<()> {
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
        for (holder, span) in survivors(log, layer, &written)? {
            blocks += span.len();
            moving.push((holder, span));
        }
    }
    moving.sort_by_key(|(layer, span)| (*layer, span.blocks.start));
    moving.dedup();
    for spans in moving.chunk_by(|a, b| a.0 == b.0) {
        let layer = spans[0].0;
        let (content, lost) = fetch(log, spans.iter().map(|(_, span)| span))?;
        let places = spans.iter().flat_map(|(_, span)| runs::each(&span.blocks));
        let kept: Vec<_> = places
            .zip(&content)
            .filter(|(at, _)| !lost.iter().any(|run| run.contains(at)))
            .collect();
        log.append(round.stream, layer, &kept)?;
        log.shared().totals.moved_blocks.add(kept.len() as u64);
        if !lost.is_empty() {
            round.found_losses = true;
            log.shared().array.logbook().note_loss_in_map();
            let gone = lost.into_iter().map(|blocks| Span { blocks, target: SpanTarget::LOST });
            log.change(layer, gone.collect());
        }
    }
    Ok(())
}

/// Empties a band from its end, and wipes as it goes, so that each piece makes room for the next.
fn move_in_pieces(log: &mut Log, round: &mut CleaningRound, piece_blocks: u64) -> Result<()> {
    let shape = log.shared().shape;
    let mut live = Vec::new();
    while !round.written.is_empty() {
        for (layer, written) in std::mem::take(&mut round.written) {
            for (_, span) in survivors(log, layer, &written)? {
                let blocks = runs::each(&span.blocks).map(|at| span.part(at..at + 1));
                live.extend(blocks.filter_map(|block| {
                    Some((shape.geometry.place(block.target.stored()?).row, layer, block))
                }));
            }
        }
        read_records(log, round)?;
    }
    live.sort_unstable_by_key(|(row, ..)| *row);
    for piece in live.rchunks(piece_blocks.max(1) as usize) {
        log.wipe_from(round.victims[0], piece[piece.len() - 1].0 + 1)?;
        round.written.extend(piece.iter().map(|(_, layer, block)| (*layer, block.clone())));
        while !round.written.is_empty() {
            move_survivors(log, round)?;
        }
        // Nothing more may be wiped until a checkpoint has stored those.
        if round.found_losses {
            round.victims.clear();
            break;
        }
    }
    Ok(())
}

/// The content of stored spans, and the blocks among them that are gone for good.
fn fetch<'a>(
    log: &Log,
    spans: impl Iterator<Item = &'a Span> + Clone,
) -> Result<(Vec<Block>, Vec<Range<VolumeBlock>>)> {
    let array = &log.shared().array;
    let mut content = vec![ZERO_BLOCK; spans.clone().map(Span::len).sum::<u64>() as usize];
    let mut rest = &mut content[..];
    let mut lost = Vec::new();
    let mut reads = Vec::new();
    for span in spans {
        let out = rest.split_off_mut(..span.len() as usize).unwrap_or_default();
        reads.extend(span.target.stored().map(|first| (first, span.blocks.start, out)));
    }
    // In the order of the discs, which is not the logical one.
    reads.sort_unstable_by_key(|(first, ..)| *first);
    for (first, at, out) in reads {
        if array.reader().probe_written(first, out).is_ok() {
            continue;
        }
        for (index, block) in (0..).zip(out.chunks_mut(1)) {
            match array.reader().probe_written(first + index, block) {
                Err(Error::Lost { .. }) => lost.push(at + index),
                other => other?,
            }
        }
    }
    Ok((content, runs::of(lost)))
}

/// Changes the first block of each live node to what it is already, so that the next checkpoint writes it anew.
fn touch_leaves(log: &mut Log, round: &mut CleaningRound) -> Result<()> {
    let shared = log.shared().clone();
    for (layer, leaf) in round.written.drain(..round.written.len().min(STEP_SPANS)) {
        let tree = shared.map.read().outline.layers.get(&layer).map(|it| it.tree.clone());
        let (Some(tree), blocks) = (tree, leaf.blocks) else { continue };
        let mut live = tree.root.target == leaf.target;
        tree.walk(&shared.nodes, &blocks, Wait::Yes, &mut |_, node| {
            live |= node.height > 0 && node.spans.iter().any(|child| child.target == leaf.target);
            node.height > 1
        })?;
        if live {
            let view = shared.map.read().view_of(layer, blocks.clone(), usize::MAX);
            let same = view.spans(&shared.nodes, Wait::Yes)?.pop();
            log.change(layer, vec![same.unwrap_or(Span { blocks, target: SpanTarget::ABSENT })]);
        }
    }
    Ok(())
}
