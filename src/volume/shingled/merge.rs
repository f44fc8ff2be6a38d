//! Emptying the layers that deletions have hidden.
//!
//! One that has a single child is merged into that, and one with none is only emptied. A *fork*, which
//! has several, stays, and is *pruned* of the blocks that no descendant shows any more. So does an
//! origin whose blocks would come to count against its last clone's quota or reservation.
//!
//! No reader can tell the difference, so the steps are not logged: a crash only repeats them.

use super::bands::LogAge;
use super::census::{Census, Referrer, SHORT_STEP};
use super::log::Log;
use super::map::{ALL_BLOCKS, Layer, LayerId, Outline, Span, SpanTarget, gaps, overlapping};
use super::shared::SharedLog;
use crate::base::{Result, VolumeBlock, Wait};

/// Spans that a merge moves in one step.
const STEP_SPANS: usize = 4096;
/// A checkpoint reads the leaves that the steps have emptied, so it comes after this many.
const MAX_STEPS: u32 = 64;

#[derive(Default)]
pub struct Merger {
    /// How far a layer has been emptied. It is finished before another is begun.
    merged: Option<(LayerId, VolumeBlock)>,
    /// The steps since the checkpoint.
    steps: u32,
    /// The fork that is being pruned, and how far that has come.
    pruning: Option<(LayerId, VolumeBlock)>,
    /// When clients had last changed anything, as the last pass over the forks began.
    pruned: Option<LogAge>,
}

/// What a step of pruning has found.
pub enum Pruned {
    Some,
    Nothing,
    /// No step was left.
    Done,
}

fn stays(outline: &Outline, hidden: &Layer) -> bool {
    match hidden.children[..] {
        [] => false,
        [child] => {
            let clone =
                outline.spec(child.volume()).filter(|_| child.volume() != hidden.id().volume());
            clone.is_some_and(|it| it.quota.is_some() || it.reservation > 0)
        }
        _ => true,
    }
}

impl Merger {
    /// The layer that is to be emptied, and from where on.
    pub fn next_layer(&self, shared: &SharedLog) -> Option<(LayerId, VolumeBlock)> {
        let outline = &shared.map.read().outline;
        // Nothing is merged into a layer that is only to be emptied.
        let first = || {
            let due = outline.hidden().filter(|it| !stays(outline, it));
            Some((due.min_by_key(|it| it.children.len())?.id(), VolumeBlock(0)))
        };
        let is_due = |id: &LayerId| outline.layers.get(id).is_some_and(|it| it.children.len() < 2);
        self.merged.filter(|(id, _)| is_due(id)).or_else(first)
    }

    /// Whether a layer has been emptied, and waits only for a checkpoint to drop it.
    pub fn has_finished_layer(&self) -> bool {
        self.merged.is_some_and(|(_, from)| from == ALL_BLOCKS.end)
    }

    /// Whether a checkpoint must come before the next step.
    pub fn needs_checkpoint(&self) -> bool {
        // A gap that an unlogged step has left in one layer must not be filled from another, since
        // a replay of the cleaner's records would not find it a gap.
        self.has_finished_layer() || self.steps >= MAX_STEPS
    }

    pub fn note_checkpoint(&mut self) {
        self.steps = 0;
        if self.has_finished_layer() {
            self.merged = None;
            self.note_loss_of_layers();
        }
    }

    /// A fork that has lost a descendant may have more to give up.
    pub fn note_loss_of_layers(&mut self) {
        self.pruned = None;
    }

    pub fn step(&mut self, log: &mut Log) -> Result<()> {
        let shared = log.shared().clone();
        let Some((id, from)) = self.next_layer(&shared) else { return Ok(()) };
        let map = shared.map.read();
        let layer = &map.outline.layers[&id];
        let (child, end) = (layer.children.first().copied(), map.end_of(layer));
        let layers = [layer].into_iter().chain(child.map(|it| &map.outline.layers[&it]));
        let mut both = map.view(layers, from..end, STEP_SPANS);
        drop(map);
        both.limit(&shared.nodes, STEP_SPANS)?;
        if let Some(child) = child {
            let lower = both.spans_of(0, &both.blocks, &shared.nodes, Wait::Yes)?;
            let upper = both.spans_of(1, &both.blocks, &shared.nodes, Wait::Yes)?;
            // What the child does not hide moves up into it.
            let mut showing = Vec::new();
            for gap in gaps(&both.blocks, &upper) {
                showing.extend(overlapping(&lower, &gap).iter().filter_map(|it| it.within(&gap)));
            }
            log.change(child, showing);
        }
        log.change(id, vec![Span { blocks: both.blocks.clone(), target: SpanTarget::ABSENT }]);
        self.merged =
            Some((id, if both.blocks.end < end { both.blocks.end } else { ALL_BLOCKS.end }));
        self.steps += 1;
        Ok(())
    }

    /// Does a step of pruning the forks.
    pub fn prune(&mut self, log: &mut Log) -> Result<Pruned> {
        let shared = log.shared().clone();
        let now = Some(log.last_client_change());
        if self.pruning.is_none() && std::mem::replace(&mut self.pruned, now) != now {
            self.pruning = Some(Default::default());
        }
        let Some((first, from)) = self.pruning.take() else { return Ok(Pruned::Done) };
        let map = shared.map.read();
        let mut later = map.outline.layers.range(first..).map(|(_, layer)| layer);
        let fork = later.find(|it| map.outline.is_hidden(it) && stays(&map.outline, it));
        let Some(fork) = fork.map(|it| it.id()) else {
            return Ok(if self.pruned == now { Pruned::Done } else { Pruned::Nothing });
        };
        drop(map);

        let (map, nodes, referrer_of) =
            (&*shared.map, &*shared.nodes, &|_: &_| Referrer::<()>::Others);
        let mut unseen = Vec::new();
        let from = if fork == first { from } else { VolumeBlock(0) };
        let end = Census { map, nodes, layers: &[fork], referrer_of }.step(
            from,
            SHORT_STEP,
            &mut |id, span, _| {
                unseen.extend((id == fork).then_some(Span { target: SpanTarget::ABSENT, ..span }));
            },
        );
        self.pruning = Some(match end {
            Ok(end) if end < ALL_BLOCKS.end => (fork, end),
            Err(error) if !error.is_out_of_reach() => return Err(error),
            // A fork with a leaf out of reach waits for the next pass.
            _ => (LayerId(fork.0 + 1), VolumeBlock(0)),
        });
        let pruned = if unseen.is_empty() { Pruned::Nothing } else { Pruned::Some };
        log.change(fork, unseen);
        Ok(pruned)
    }
}
