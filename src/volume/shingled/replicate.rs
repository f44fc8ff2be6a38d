//! Filling a new replica with the trees. From then on each write of metadata keeps it current.

use super::map::{LayerId, Tree};
use super::shared::SharedLog;
use crate::base::{ArrayBlock, Error, Result, VolumeBlock, Wait, ZERO_BLOCK};

/// The leaves that one step copies.
const STEP_LEAVES: usize = 1024;

/// How far the trees have been copied. Nodes that are written meanwhile are copied as ever.
#[derive(Default)]
pub struct ReplicaFill {
    layer: LayerId,
    from: VolumeBlock,
}

impl ReplicaFill {
    /// Copies some more nodes, and returns what is left to do.
    pub fn step(mut self, shared: &SharedLog) -> Result<Option<Self>> {
        let mut nodes = Vec::new();
        let mut leaves = 0;
        while let Some(tree) = self.next_tree(shared).filter(|_| leaves < STEP_LEAVES) {
            let end = tree.root.blocks.end;
            tree.walk(&shared.nodes, &(self.from..end), Wait::Yes, &mut |pointer, node| {
                nodes.extend(pointer.target.stored());
                if node.height == 0 {
                    leaves += 1;
                    self.from = pointer.blocks.end;
                }
                leaves < STEP_LEAVES
            })?;
            if leaves < STEP_LEAVES || self.from == end {
                self = Self { layer: LayerId(self.layer.0 + 1), from: VolumeBlock(0) };
            }
        }
        copy(shared, nodes)?;
        if self.next_tree(shared).is_some() {
            return Ok(Some(self));
        }
        shared.array.replica().finish_filling();
        Ok(None)
    }

    fn next_tree(&mut self, shared: &SharedLog) -> Option<Tree> {
        let tree = shared.map.read().outline.layers.range(self.layer..).next()?.1.tree.clone();
        if tree.layer != self.layer {
            *self = Self { layer: tree.layer, from: VolumeBlock(0) };
        }
        Some(tree)
    }
}

fn copy(shared: &SharedLog, mut nodes: Vec<ArrayBlock>) -> Result<()> {
    nodes.sort_unstable();
    let mut copies = Vec::new();
    for at in nodes {
        let mut block = [ZERO_BLOCK];
        match shared.array.reader().read_written(at, &mut block, Wait::Yes) {
            Ok(()) => copies.push((at, block[0])),
            Err(Error::Lost { .. }) => {}
            Err(error) => return Err(error),
        }
    }
    shared.array.replica().put(&copies.iter().map(|(at, block)| (*at, block)).collect::<Vec<_>>())
}
