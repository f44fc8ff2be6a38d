//! Checkpoints: folding the changes into the trees, and writing the manifest that names them.

use std::sync::Arc;

use super::bands::{Band, Stream};
use super::log::Log;
use super::manifest::Manifest;
use super::map::{LayerId, Map, Node, NodeStore, Outline};
use super::marks;
use super::raz::{self, NodeSlots};
use super::record::LogPoint;
use super::shape::{BandId, RazBlock};
use super::shared::SharedLog;
use crate::base::{ArrayBlock, Error, Result, Shortage, VolumeBlock};
use crate::store::Format;

/// These bound the memory that changes take, and the time that a replay takes.
const MAX_CHANGES: usize = 128 << 10;
const MAX_RECORDS: u64 = 2048;
/// Each layer that has changed costs a checkpoint a sync, and some rows of the log.
const MAX_CHANGED_LAYERS: u64 = 128;
/// The fewest spans that a full leaf holds.
const LEAF_SPANS: u64 = 160;

pub struct Checkpointer {
    /// The last that was written. Recovery starts there.
    manifest: Manifest,
    slots: NodeSlots,
}

/// Puts leaves in the log, and inner nodes in the Random Access Zone. That was sized for the drive
/// alone, so from format 3 on the log also takes the inner nodes that would crowd it.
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
        let is_crowded = shared.array.stamp().format >= Format::V3
            && self.checkpointer.slots.taken() + nodes.len() as u64 > shared.shape.nodes / 2;
        let addresses = if first.height == 0 || is_crowded {
            let leaves: Vec<_> = nodes.iter().map(|node| node.fences.start).zip(&blocks).collect();
            let addresses = self.log.append(Stream::Leaves, first.layer, &leaves)?;
            addresses.iter().for_each(|address| self.log.count_leaf(*address, true));
            addresses
        } else {
            let Checkpointer { slots, manifest, .. } = self.checkpointer;
            let slots: Option<Vec<_>> =
                nodes.iter().map(|_| slots.take(&shared, &manifest.annexes)).collect();
            let slots = slots.ok_or(Error::NoSpace(Shortage::Raz))?;
            raz::write(&shared, slots.iter().copied().zip(blocks))?;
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
    }
}

impl NodeWriter<'_> {
    /// Gives up all that a layer refers to.
    fn release_layer(&mut self, layer: LayerId) -> Result<()> {
        let shared = self.log.shared().clone();
        let scanned = shared.scan_layer(layer, |span, is_node| match span.target.stored() {
            Some(node) if is_node => self.release(node),
            _ => self.log.count_out(layer, span),
        });
        // What is out of reach only goes on counting as live.
        scanned.or_else(|error| if error.is_out_of_reach() { Ok(()) } else { Err(error) })
    }
}

impl Checkpointer {
    pub fn new(manifest: Manifest) -> Self {
        Self { slots: NodeSlots::from_bytes(manifest.slots.clone()), manifest }
    }

    /// Where the last checkpoint was taken. No band that has been written since may be freed.
    pub fn point(&self) -> LogPoint {
        self.manifest.point
    }

    pub fn inner_nodes(&self) -> u64 {
        self.slots.taken()
    }

    /// Whether the last manifest says all that a new one would.
    pub fn is_current(&self, log: &Log) -> bool {
        log.now() == self.manifest.point
            && log.heads() == self.manifest.heads
            && log.shared().map.read().changes.is_empty()
    }

    pub fn is_due(&self, log: &Log) -> bool {
        let (map, shape) = (log.shared().map.read(), &log.shared().shape);
        let most_layers = (shape.band_blocks() / (shape.width() + 1)).clamp(8, MAX_CHANGED_LAYERS);
        map.change_count() >= MAX_CHANGES
            || map.changes.len() as u64 > most_layers
            || log.now().sequence.0 - self.point().sequence.0 >= MAX_RECORDS
    }

    /// The most log blocks that a checkpoint would take now.
    pub fn blocks_needed(&self, log: &Log) -> u64 {
        let (map, shape) = (log.shared().map.read(), &log.shared().shape);
        let (changes, changed_layers) = (map.change_count() as u64, map.changes.len() as u64);
        // After a growth, the last leaf of a tree is written anew too.
        let leaves = log.leaves().min(2 * changes + changed_layers);
        let short_rows = (changed_layers + self.slots.taken().min(changes)) * (shape.width() + 1);
        leaves + leaves / 2 + changes / LEAF_SPANS + short_rows
    }

    /// Writes the trees anew beside the old ones, and then a manifest that names them. `outline`
    /// takes the place of the map's, and the layers that it lacks are given up.
    pub fn write(&mut self, log: &mut Log, mut outline: Outline) -> Result<()> {
        log.account_all()?;
        let shared = log.shared().clone();
        let mut writer = NodeWriter { log, checkpointer: self, released: Vec::new() };
        let mut dropped = Vec::from_iter(shared.map.read().outline.layers.keys().copied());
        dropped.retain(|id| !outline.layers.contains_key(id));
        dropped.into_iter().try_for_each(|id| writer.release_layer(id))?;
        // Only this thread changes the map, so readers share the lock meanwhile.
        let map = shared.map.read();
        for (id, changes) in &map.changes {
            let Some(layer) = outline.layers.get_mut(id) else { continue };
            let end = map.end_of(layer).max(VolumeBlock(shared.shape.exported_blocks));
            layer.tree.root = layer.tree.rewrite(&shared.nodes, changes, end, &mut writer)?;
        }
        let mut used = map.used.clone();
        drop(map);
        outline.remove_emptied();
        used.retain(|volume, _| outline.volumes.contains_key(volume));
        let (layers, marks) = marks::encode(&outline, &used, &shared.shape);
        // The caller waits for the readers of the old trees before these places are taken again.
        for block in writer.released {
            self.slots.give_back(&shared.shape, block);
        }
        let mut manifest = Manifest {
            point: log.now(),
            heads: log.heads(),
            layers,
            leaves: log.leaves(),
            slots: self.slots.to_bytes(),
            bands: log.bands().used().collect(),
            marks,
            annexes: self.manifest.annexes.clone(),
        };
        manifest.write(&shared, &NodeSlots::from_bytes(self.manifest.slots.clone()))?;
        shared.map.write().replace(Map::new(outline, used));
        self.manifest = manifest;
        log.note_checkpoint();
        shared.totals.checkpoints.add(1);
        Ok(())
    }

    /// Writes the last manifest again, with `bands` in use if it had them as free.
    pub fn rewrite_manifest(&mut self, shared: &SharedLog, bands: &[BandId]) -> Result<()> {
        let garbage = Band { stream: Some(Stream::Leaves), ..Band::default() };
        let used = &mut self.manifest.bands;
        used.extend(bands.iter().map(|band| (*band, garbage)));
        used.sort_by_key(|(band, _)| *band);
        used.dedup_by_key(|(band, _)| *band);
        self.manifest.write(shared, &self.slots)
    }
}
