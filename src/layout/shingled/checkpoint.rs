//! Folding the changes into the trees, and merging the layers of deleted snapshots.

use std::sync::Arc;

use super::Shortage;
use super::bands::Stream;
use super::log::Log;
use super::map::{Layer, Node, NodeStore, Span, Target, gaps, overlapping};
use super::raz::{self, Manifest};
use super::shape::RazBlock;
use crate::model::address::{ArrayBlock, VolumeBlock};
use crate::volume::{Error, Result, Wait};

/// These bound the memory that changes take, and the time that a replay takes.
const MAX_CHANGES: usize = 128 << 10;
const MAX_RECORDS: u64 = 2048;
/// Spans that a merge moves in one step.
const MERGE_SPANS: usize = 4096;
/// The fewest spans that a full leaf holds.
const LEAF_SPANS: u64 = 160;

/// Puts leaves in the log and inner nodes in the Random Access Zone.
struct Writer<'a> {
    log: &'a mut Log,
    /// The last manifest still needs these.
    released: Vec<RazBlock>,
}

impl NodeStore for Writer<'_> {
    fn store(&mut self, nodes: Vec<Node>) -> Result<Vec<ArrayBlock>> {
        let (log, Some(first)) = (&mut *self.log, nodes.first()) else { return Ok(Vec::new()) };
        let parts = log.parts.clone();
        let blocks: Vec<_> = nodes.iter().map(|node| node.encode(&parts.array)).collect();
        let addresses = if first.height == 0 {
            let leaves: Vec<_> = nodes.iter().map(|node| node.fences.start).zip(&blocks).collect();
            let addresses = log.append(Stream::Leaves, first.layer, &leaves)?;
            addresses.iter().for_each(|address| log.bands.count_blocks(*address, 1, true));
            log.leaves += addresses.len() as u64;
            addresses
        } else {
            let slots: Option<Vec<_>> = nodes.iter().map(|_| log.slots.take(&parts)).collect();
            let slots = slots.ok_or(Error::no_space(Shortage::Raz))?;
            raz::write(&parts, slots.iter().copied().zip(blocks))?;
            slots.into_iter().map(|slot| parts.shape.raz_address(slot)).collect()
        };
        addresses
            .iter()
            .zip(nodes)
            .for_each(|(address, node)| parts.nodes.keep(*address, Arc::new(node)));
        Ok(addresses)
    }

    fn release(&mut self, address: ArrayBlock) {
        let shape = &self.log.parts.shape;
        if shape.band_of(address).is_none() {
            return self.released.push(shape.raz_block(address));
        }
        self.log.bands.count_blocks(address, 1, false);
        self.log.leaves = self.log.leaves.saturating_sub(1);
    }
}

impl Log {
    pub fn checkpoint_is_due(&self) -> bool {
        self.parts.map.read().changes() >= MAX_CHANGES
            || self.now.sequence.0 - self.checkpoint.sequence.0 >= MAX_RECORDS
    }

    /// The most log blocks that a checkpoint would take now.
    pub fn checkpoint_blocks(&self) -> u64 {
        let map = self.parts.map.read();
        let (changes, changed) =
            (map.changes() as u64, map.layers.iter().filter(|layer| layer.changes.len() > 0));
        let leaves = self.leaves.min(2 * changes);
        let short_rows = (changed.count() as u64 + self.slots.taken().min(changes))
            * (self.parts.shape.width() + 1);
        leaves + leaves / 2 + changes / LEAF_SPANS + short_rows
    }

    /// Writes the trees anew beside the old ones, and then a manifest that names them.
    pub fn checkpoint(&mut self) -> Result<()> {
        if self.now == self.checkpoint
            && self.heads == self.manifest.heads
            && self.parts.map.read().changes() == 0
            && !self.has_merged_layer()
        {
            return Ok(());
        }
        self.account_all()?;
        let parts = self.parts.clone();
        let mut writer = Writer { log: self, released: Vec::new() };
        let mut layers = Vec::new();
        let count = parts.map.read().layers.len();
        for index in 0..count {
            // Only this thread changes the map, so readers share the lock meanwhile.
            let map = parts.map.read();
            let Layer { tree, changes, snapshot } = &map.layers[index];
            let root = if changes.len() == 0 {
                tree.root.clone()
            } else {
                tree.rewrite(&parts.nodes, changes, &mut writer)?
            };
            if root.target != Target::ABSENT || snapshot.is_some() || index + 1 == count {
                layers.push((tree.layer, root.target, snapshot.clone()));
            }
        }
        // Nothing takes a place between here and the wait for readers.
        writer.released.into_iter().for_each(|block| self.slots.give_back(&parts.shape, block));
        let Self { now: point, heads, leaves, .. } = *self;
        let manifest = Manifest {
            point,
            heads,
            layers,
            leaves,
            slots: self.slots.to_bytes(),
            bands: self.bands.used().collect(),
        };
        manifest.write(&parts)?;

        parts.map.write().layers = parts.layers(manifest.layers.clone());
        self.manifest = manifest;
        (self.checkpoint, self.unsealed, self.unlogged) = (point, false, None);
        parts.totals.checkpoints.add(1);
        self.recycled.clear();
        self.stuck.retain(|_, was_whole| !*was_whole);
        let emptied = std::mem::take(&mut self.emptied);
        self.free(emptied)
    }

    /// Whether a layer has been merged away, and waits only for a checkpoint to drop it.
    pub fn has_merged_layer(&self) -> bool {
        let map = self.parts.map.read();
        map.merging().is_some_and(|index| {
            self.merged == (map.layers[index].id(), VolumeBlock(self.parts.shape.exported_blocks))
        })
    }

    /// Does a step of merging a layer without a snapshot into the next, and says whether there was
    /// one. No reader can tell the difference, so it is not logged: a crash only repeats it.
    pub fn merge(&mut self) -> Result<bool> {
        let parts = self.parts.clone();
        let Some(index) = parts.map.read().merging() else { return Ok(false) };
        let id = parts.map.read().layers[index].id();
        // A gap that an unlogged step has left in one layer must not be filled from another, since a
        // replay of the cleaner's records would not find it a gap.
        let other = self.unlogged.is_some_and(|layer| layer != id);
        if other || self.has_merged_layer() || self.checkpoint_is_due() {
            return self.checkpoint().map(|()| true);
        }
        let from = if self.merged.0 == id { self.merged.1 } else { VolumeBlock(0) };
        let mut both = parts.map.read().view(
            index..index + 2,
            from..VolumeBlock(parts.shape.exported_blocks),
            MERGE_SPANS,
        );
        both.limit(&parts.nodes, MERGE_SPANS)?;
        let spans = |index: usize| {
            let view = parts.map.read().view(index..index + 1, both.blocks.clone(), usize::MAX);
            view.spans(&parts.nodes, Wait::Yes)
        };
        let (lower, upper) = (spans(index)?, spans(index + 1)?);
        let showing = |gap| {
            overlapping(&lower, &gap)
                .iter()
                .filter_map(move |span| span.within(&gap))
                .collect::<Vec<_>>()
        };
        self.change(index + 1, gaps(&both.blocks, &upper).into_iter().flat_map(showing).collect());
        self.change(index, vec![Span { blocks: both.blocks.clone(), target: Target::ABSENT }]);
        (self.merged, self.unlogged) = ((id, both.blocks.end), Some(id));
        Ok(true)
    }
}
