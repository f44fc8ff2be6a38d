//! Merging the layer of a deleted snapshot into the next one.
//!
//! No reader can tell the difference, so the steps are not logged: a crash only repeats them.

use super::log::Log;
use super::map::{LayerId, Span, Target, gaps, overlapping};
use super::shared::SharedLog;
use crate::base::{Result, VolumeBlock, Wait};

/// Spans that a merge moves in one step.
const STEP_SPANS: usize = 4096;

#[derive(Default)]
pub struct Merger {
    /// How far the lowest layer without a snapshot has been merged into the next.
    merged: (LayerId, VolumeBlock),
    /// The layer that steps have taken from since the checkpoint.
    unlogged: Option<LayerId>,
}

/// The lowest layer that is to be merged away: its place in the stack, and its id.
fn next_layer(shared: &SharedLog) -> Option<(usize, LayerId)> {
    let map = shared.map.read();
    map.merging().map(|index| (index, map.layers[index].id()))
}

impl Merger {
    /// Whether a layer has been merged away, and waits only for a checkpoint to drop it.
    pub fn has_finished_layer(&self, shared: &SharedLog) -> bool {
        let end = VolumeBlock(shared.shape.exported_blocks);
        next_layer(shared).is_some_and(|(_, id)| self.merged == (id, end))
    }

    /// Whether a checkpoint must come before the next step.
    pub fn needs_checkpoint(&self, shared: &SharedLog) -> bool {
        // A gap that an unlogged step has left in one layer must not be filled from another, since
        // a replay of the cleaner's records would not find it a gap.
        let next = next_layer(shared).map(|(_, id)| id);
        self.unlogged.is_some_and(|layer| Some(layer) != next) || self.has_finished_layer(shared)
    }

    pub fn note_checkpoint(&mut self) {
        self.unlogged = None;
    }

    pub fn step(&mut self, log: &mut Log) -> Result<()> {
        let shared = log.shared().clone();
        let Some((index, id)) = next_layer(&shared) else { return Ok(()) };
        let from = if self.merged.0 == id { self.merged.1 } else { VolumeBlock(0) };
        let remaining = from..VolumeBlock(shared.shape.exported_blocks);
        let mut both = shared.map.read().view(index..index + 2, remaining, STEP_SPANS);
        both.limit(&shared.nodes, STEP_SPANS)?;
        let spans = |index: usize| {
            let view = shared.map.read().view(index..index + 1, both.blocks.clone(), usize::MAX);
            view.spans(&shared.nodes, Wait::Yes)
        };
        let lower = spans(index)?;
        let upper = spans(index + 1)?;

        // What the upper layer does not hide moves up into it.
        let mut showing = Vec::new();
        for gap in gaps(&both.blocks, &upper) {
            showing.extend(overlapping(&lower, &gap).iter().filter_map(|span| span.within(&gap)));
        }
        log.change(index + 1, showing);
        log.change(index, vec![Span { blocks: both.blocks.clone(), target: Target::ABSENT }]);
        self.merged = (id, both.blocks.end);
        self.unlogged = Some(id);
        Ok(())
    }
}
