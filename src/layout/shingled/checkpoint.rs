//! Checkpoints: folding the changes into the trees, and writing the manifest that names them.

use std::sync::Arc;

use super::bands::{Band, Stream};
use super::error::NoRoom;
use super::log::Log;
use super::manifest::{self, Manifest, NodeSlots};
use super::map::{Layer, Node, NodeStore, Target};
use super::record::Point;
use super::shape::{BandId, RazBlock};
use super::shared::Shared;
use crate::geometry::address::ArrayBlock;
use crate::volume::{Error, Result};

/// These bound the memory that changes take, and the time that a replay takes.
const MAX_CHANGES: usize = 128 << 10;
const MAX_RECORDS: u64 = 2048;
/// The fewest spans that a full leaf holds.
const LEAF_SPANS: u64 = 160;

pub struct Checkpointer {
    /// The last that was written. Recovery starts there.
    manifest: Manifest,
    slots: NodeSlots,
    leaves: u64,
}

/// Puts leaves in the log and inner nodes in the Random Access Zone.
struct NodeWriter<'a> {
    log: &'a mut Log,
    checkpointer: &'a mut Checkpointer,
    /// The last manifest still needs these.
    released: Vec<RazBlock>,
}

impl NodeStore for NodeWriter<'_> {
    fn store(&mut self, nodes: Vec<Node>) -> Result<Vec<ArrayBlock>> {
        let Some(first) = nodes.first() else { return Ok(Vec::new()) };
        let shared = self.log.shared().clone();
        let blocks: Vec<_> = nodes.iter().map(|node| node.encode(&shared.array)).collect();
        let addresses = if first.height == 0 {
            let leaves: Vec<_> = nodes.iter().map(|node| node.fences.start).zip(&blocks).collect();
            let addresses = self.log.append(Stream::Leaves, first.layer, &leaves)?;
            addresses.iter().for_each(|address| self.log.count_leaf(*address, true));
            self.checkpointer.leaves += addresses.len() as u64;
            addresses
        } else {
            let slots: Option<Vec<_>> =
                nodes.iter().map(|_| self.checkpointer.slots.take(&shared)).collect();
            let slots = slots.ok_or(Error::no_space(NoRoom::Raz))?;
            manifest::write(&shared, slots.iter().copied().zip(blocks))?;
            slots.into_iter().map(|slot| shared.shape.raz_address(slot)).collect()
        };
        for (address, node) in addresses.iter().zip(nodes) {
            shared.nodes.keep(*address, Arc::new(node));
        }
        Ok(addresses)
    }

    fn release(&mut self, address: ArrayBlock) {
        let shape = &self.log.shared().shape;
        if shape.band_of(address).is_none() {
            return self.released.push(shape.raz_block(address));
        }
        self.log.count_leaf(address, false);
        self.checkpointer.leaves = self.checkpointer.leaves.saturating_sub(1);
    }
}

impl Checkpointer {
    pub fn new(manifest: Manifest) -> Self {
        Self {
            slots: NodeSlots::from_bytes(manifest.slots.clone()),
            leaves: manifest.leaves,
            manifest,
        }
    }

    /// Where the last checkpoint was taken. No band that has been written since may be freed.
    pub fn point(&self) -> Point {
        self.manifest.point
    }

    pub fn leaves(&self) -> u64 {
        self.leaves
    }

    pub fn inner_nodes(&self) -> u64 {
        self.slots.taken()
    }

    /// Whether the last manifest says all that a new one would.
    pub fn is_current(&self, log: &Log) -> bool {
        log.now() == self.manifest.point
            && log.heads() == self.manifest.heads
            && log.shared().map.read().changes() == 0
    }

    pub fn is_due(&self, log: &Log) -> bool {
        log.shared().map.read().changes() >= MAX_CHANGES
            || log.now().sequence.0 - self.point().sequence.0 >= MAX_RECORDS
    }

    /// The most log blocks that a checkpoint would take now.
    pub fn blocks_needed(&self, shared: &Shared) -> u64 {
        let map = shared.map.read();
        let changes = map.changes() as u64;
        let changed_layers =
            map.layers.iter().filter(|layer| layer.changes.len() > 0).count() as u64;
        let leaves = self.leaves.min(2 * changes);
        let short_rows =
            (changed_layers + self.slots.taken().min(changes)) * (shared.shape.width() + 1);
        leaves + leaves / 2 + changes / LEAF_SPANS + short_rows
    }

    /// Writes the trees anew beside the old ones, and then a manifest that names them.
    pub fn write(&mut self, log: &mut Log) -> Result<()> {
        log.account_all()?;
        let shared = log.shared().clone();
        let mut writer = NodeWriter { log, checkpointer: self, released: Vec::new() };
        let mut layers = Vec::new();
        let count = shared.map.read().layers.len();
        for index in 0..count {
            // Only this thread changes the map, so readers share the lock meanwhile.
            let map = shared.map.read();
            let Layer { tree, changes, snapshot } = &map.layers[index];
            let root = if changes.len() == 0 {
                tree.root.clone()
            } else {
                tree.rewrite(&shared.nodes, changes, &mut writer)?
            };
            if root.target != Target::ABSENT || snapshot.is_some() || index + 1 == count {
                layers.push((tree.layer, root.target, snapshot.clone()));
            }
        }
        // The caller waits for the readers of the old trees before these places are taken again.
        for block in writer.released {
            self.slots.give_back(&shared.shape, block);
        }
        let manifest = Manifest {
            point: log.now(),
            heads: log.heads(),
            layers,
            leaves: self.leaves,
            slots: self.slots.to_bytes(),
            bands: log.bands().used().collect(),
        };
        manifest.write(&shared)?;
        shared.map.write().layers = shared.layers(manifest.layers.clone());
        self.manifest = manifest;
        log.note_checkpoint();
        shared.totals.checkpoints.add(1);
        Ok(())
    }

    /// Writes the last manifest again, with `bands` in use if it had them as free.
    pub fn rewrite_manifest(&mut self, shared: &Shared, bands: &[BandId]) -> Result<()> {
        let garbage = Band { stream: Some(Stream::Leaves), ..Band::default() };
        let used = &mut self.manifest.bands;
        used.extend(bands.iter().map(|band| (*band, garbage)));
        used.sort_by_key(|(band, _)| *band);
        used.dedup_by_key(|(band, _)| *band);
        self.manifest.write(shared)
    }
}
