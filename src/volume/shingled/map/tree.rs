//! One layer's B+-tree: looking blocks up, and writing it anew with a batch of changes.

use std::ops::Range;

use super::node::{Node, Nodes, SPAN_ROOM_BYTES, span_bytes};
use super::span::{LayerChanges, overlapping, overlay};
use super::{LayerId, Span, SpanTarget};
use crate::base::{ArrayBlock, Result, VolumeBlock, Wait};

/// New nodes are handed over so many at a time.
const STORE_NODES: usize = 128;

#[derive(Clone)]
pub struct Tree {
    pub layer: LayerId,
    /// It is absent while the tree is empty. Its fences are the volume's when it was written, so
    /// that losing a node costs nothing of what has been added since.
    pub root: Span,
}

/// Where a rewrite puts its nodes.
pub trait NodeStore {
    /// Writes nodes of one height, and returns their addresses.
    fn store(&mut self, nodes: Vec<Node>) -> Result<Vec<ArrayBlock>>;

    /// The node here is no part of the new tree.
    fn release(&mut self, address: ArrayBlock);
}

impl Tree {
    /// Calls `visit` for each node over `blocks`, parents first, for as long as it says to go on.
    pub fn walk(
        &self,
        nodes: &Nodes,
        blocks: &Range<VolumeBlock>,
        wait: Wait,
        visit: &mut dyn FnMut(&Span, &Node) -> bool,
    ) -> Result<()> {
        self.descend(nodes, (&self.root, u8::MAX), blocks, wait, visit).map(drop)
    }

    fn descend(
        &self,
        nodes: &Nodes,
        (pointer, above): (&Span, u8),
        blocks: &Range<VolumeBlock>,
        wait: Wait,
        visit: &mut dyn FnMut(&Span, &Node) -> bool,
    ) -> Result<bool> {
        if pointer.target == SpanTarget::ABSENT {
            return Ok(true);
        }
        let node = nodes.get(self.layer, pointer, above, wait)?;
        let mut go_on = visit(pointer, &node);
        for child in if node.height == 0 { &[] } else { overlapping(&node.spans, blocks) } {
            go_on = go_on && self.descend(nodes, (child, node.height), blocks, wait, visit)?;
        }
        Ok(go_on)
    }

    /// The spans over `blocks`, cut to fit. It stops at the leaf that brings them to `limit`.
    pub fn spans(
        &self,
        nodes: &Nodes,
        blocks: &Range<VolumeBlock>,
        limit: usize,
        wait: Wait,
    ) -> Result<Vec<Span>> {
        let mut spans = Vec::new();
        self.walk(nodes, blocks, wait, &mut |_, node| {
            if node.height == 0 {
                spans.extend(
                    overlapping(&node.spans, blocks).iter().filter_map(|span| span.within(blocks)),
                );
            }
            spans.len() < limit
        })?;
        Ok(spans)
    }

    /// Writes anew the nodes that `changes` touch, and returns the root of a tree that reaches to
    /// `end`. The old tree stays whole.
    pub fn rewrite(
        &self,
        nodes: &Nodes,
        changes: &LayerChanges,
        end: VolumeBlock,
        store: &mut dyn NodeStore,
    ) -> Result<Span> {
        let mut rewrite = Rewrite { layer: self.layer, nodes, changes, store };
        let mut height = nodes.get(self.layer, &self.root, u8::MAX, Wait::Yes)?.height;
        let mut level = rewrite.level(std::slice::from_ref(&self.root), height, end)?;
        while level.len() > 1 {
            height += 1;
            let mut packer = Packer::new(self.layer, height, self.root.blocks.start);
            packer.extend(level, rewrite.store)?;
            level = packer.finish(end, rewrite.store)?;
        }
        let mut root = level.swap_remove(0);
        loop {
            let node = nodes.get(self.layer, &root, u8::MAX, Wait::Yes)?;
            let below = match &node.spans[..] {
                [] => Span { target: SpanTarget::ABSENT, ..root.clone() },
                [only] if node.height > 0 => only.clone(),
                _ => return Ok(root),
            };
            match std::mem::replace(&mut root, below).target.stored() {
                Some(address) => store.release(address),
                None => return Ok(root),
            }
        }
    }
}

struct Rewrite<'a> {
    layer: LayerId,
    nodes: &'a Nodes,
    changes: &'a LayerChanges,
    store: &'a mut dyn NodeStore,
}

impl Rewrite<'_> {
    /// The nodes that take the place of some siblings. Neighbours that both change are packed
    /// together, and one that would be left nearly empty takes in the next. The last reaches to
    /// `end`, which growth may have moved.
    fn level(&mut self, siblings: &[Span], height: u8, end: VolumeBlock) -> Result<Vec<Span>> {
        let mut packer = Packer::new(self.layer, height, siblings[0].blocks.start);
        for (index, child) in siblings.iter().enumerate() {
            let next = siblings.get(index + 1);
            let fences = child.blocks.start..next.map_or(end, |next| next.blocks.start);
            let changed = fences != child.blocks || self.changes.within(&fences).next().is_some();
            if !changed && !packer.is_underfull() {
                packer.keep(child.clone());
                continue;
            }
            let node = self.nodes.get(self.layer, child, height + 1, Wait::Yes)?;
            child.target.stored().into_iter().for_each(|address| self.store.release(address));
            let spans = if node.height == 0 {
                let changes: Vec<_> = self.changes.within(&fences).collect();
                self.raise(overlay(&node.spans, &changes), &fences, height)?
            } else {
                self.level(&node.spans, height - 1, fences.end)?
            };
            packer.extend(spans, self.store)?;
        }
        packer.finish(end, self.store)
    }

    /// A leaf stands in for a lost node of any height, and needs that many levels over it.
    fn raise(
        &mut self,
        mut spans: Vec<Span>,
        fences: &Range<VolumeBlock>,
        height: u8,
    ) -> Result<Vec<Span>> {
        for height in 0..height {
            let mut packer = Packer::new(self.layer, height, fences.start);
            packer.extend(spans, self.store)?;
            spans = packer.finish(fences.end, self.store)?;
        }
        Ok(spans)
    }
}

/// Fills the nodes of one level from left to right.
struct Packer {
    layer: LayerId,
    height: u8,
    /// The low fence of the next node.
    low: VolumeBlock,
    /// The spans not yet in a node, if a node is being filled.
    pending: Option<Vec<Span>>,
    /// Nodes that have no address yet, each with its place in `level`.
    unstored: Vec<(usize, Node)>,
    level: Vec<Span>,
}

/// The running total of what spans take in a node with this low fence.
fn totals(low: VolumeBlock, spans: &[Span]) -> impl Iterator<Item = usize> {
    spans.iter().scan((low, 0), |(end, total), span| {
        *total += span_bytes(std::mem::replace(end, span.blocks.end), span);
        Some(*total)
    })
}

impl Packer {
    fn new(layer: LayerId, height: u8, low: VolumeBlock) -> Self {
        Self { layer, height, low, pending: None, unstored: Vec::new(), level: Vec::new() }
    }

    fn pending_bytes(&self, at_most: usize) -> usize {
        let totals = totals(self.low, self.pending.as_deref().unwrap_or_default());
        totals.take(at_most).last().unwrap_or(0)
    }

    fn is_underfull(&self) -> bool {
        self.pending.is_some() && self.pending_bytes(SPAN_ROOM_BYTES) < SPAN_ROOM_BYTES / 4
    }

    fn extend(&mut self, spans: Vec<Span>, store: &mut dyn NodeStore) -> Result<()> {
        self.pending.get_or_insert_default().extend(spans);
        while self.pending_bytes(SPAN_ROOM_BYTES) > 2 * SPAN_ROOM_BYTES {
            self.cut(SPAN_ROOM_BYTES, self.low);
            if self.unstored.len() >= STORE_NODES {
                self.store(store)?;
            }
        }
        Ok(())
    }

    /// Makes a node of as many pending spans as fit in `bytes`. It ends at `end` if that is all.
    fn cut(&mut self, bytes: usize, end: VolumeBlock) {
        let mut rest = self.pending.take().unwrap_or_default();
        let count = totals(self.low, &rest).take_while(|total| *total <= bytes).count();
        let spans = rest.drain(..count).collect();
        let fences = self.low..rest.first().map_or(end, |next| next.blocks.start);
        self.low = fences.end;
        self.pending = Some(rest).filter(|rest| !rest.is_empty());
        self.unstored.push((
            self.level.len(),
            Node { layer: self.layer, height: self.height, fences: fences.clone(), spans },
        ));
        self.level.push(Span { blocks: fences, target: SpanTarget::ABSENT });
    }

    /// Shares the pending spans evenly among as few nodes as hold them.
    fn close(&mut self, end: VolumeBlock) {
        while self.pending.is_some() {
            let bytes = self.pending_bytes(usize::MAX);
            let share = if bytes > SPAN_ROOM_BYTES { bytes / 2 + 32 } else { bytes };
            self.cut(share.min(SPAN_ROOM_BYTES), end);
        }
    }

    fn keep(&mut self, node: Span) {
        self.close(node.blocks.start);
        self.low = node.blocks.end;
        self.level.push(node);
    }

    fn store(&mut self, store: &mut dyn NodeStore) -> Result<()> {
        let (places, nodes): (Vec<_>, Vec<_>) = self.unstored.drain(..).unzip();
        for (place, address) in places.into_iter().zip(store.store(nodes)?) {
            self.level[place].target = SpanTarget::at(address);
        }
        Ok(())
    }

    fn finish(mut self, end: VolumeBlock, store: &mut dyn NodeStore) -> Result<Vec<Span>> {
        self.close(end);
        self.store(store)?;
        Ok(self.level)
    }
}
