//! Filling a new replica with the map. From then on each write of metadata keeps it current.

use super::log::Log;
use super::map::LayerId;
use crate::model::address::{VolumeBlock, ZERO_BLOCK};
use crate::volume::{Error, Result, Wait};

/// The leaves that one step copies.
const STEP_LEAVES: usize = 1024;

impl Log {
    /// Does a step of that if a replica is due, and says whether there was one.
    pub fn fill_replica(&mut self) -> Result<bool> {
        let parts = self.parts.clone();
        let array = &parts.array;
        if self.replicated.is_none() {
            let can_checkpoint = self.bands.free > self.reserve() && !self.bands.has_offline_sets();
            if !can_checkpoint || !array.begin_replica()? {
                return Ok(false);
            }
            // After a checkpoint no earlier record is needed.
            self.checkpoint()?;
            if !array.written().is_empty() {
                self.manifest.write(&parts)?;
            }
        }
        let (mut layer, mut from) = self.replicated.unwrap_or_default();
        let mut nodes = Vec::new();
        let mut leaves = 0;
        self.replicated = loop {
            let next = parts
                .map
                .read()
                .layers
                .iter()
                .find(|it| it.id() >= layer)
                .map(|it| it.tree.clone());
            let Some(tree) = next else { break None };
            if tree.layer != layer {
                (layer, from) = (tree.layer, VolumeBlock(0));
            }
            let end = tree.root.blocks.end;
            tree.walk(&parts.nodes, &(from..end), Wait::Yes, &mut |pointer, node| {
                nodes.extend(pointer.target.stored());
                if node.height == 0 {
                    (leaves, from) = (leaves + 1, pointer.blocks.end);
                }
                leaves < STEP_LEAVES
            })?;
            if leaves >= STEP_LEAVES && from < end {
                break Some((layer, from));
            }
            (layer, from) = (LayerId(layer.0 + 1), VolumeBlock(0));
        };

        nodes.sort_unstable();
        let mut copies = Vec::new();
        for at in nodes {
            let mut block = [ZERO_BLOCK];
            match array.read_written(at, &mut block, Wait::Yes) {
                Err(Error::Lost { .. }) => {}
                other => other.map(|()| copies.push((at, block[0])))?,
            }
        }
        array.replicate(&copies.iter().map(|(at, block)| (*at, block)).collect::<Vec<_>>())?;
        if self.replicated.is_none() {
            array.finish_replica();
        }
        Ok(true)
    }
}
