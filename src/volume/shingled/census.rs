//! Who can still see each stored block. That says what a deletion would free, and what a hidden
//! layer keeps in vain.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use parking_lot::RwLock;
use rangemap::RangeMap;

use super::map::{ALL_BLOCKS, Layer, LayerId, Map, Nodes, Outline, Span};
use crate::base::{Progress, Result, VolumeBlock, Wait};

/// The most spans of all layers together that one step looks at, roughly, while writes wait for it.
pub const SHORT_STEP: usize = 64 << 10;
/// The same for a count. Each step visits every layer, so short ones are slow with many volumes.
const LONG_STEP: usize = 1 << 20;

/// Whose a block is. The caller gives each visible layer one of these.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Referrer<T> {
    Only(T),
    /// More than one of those, or anyone else.
    Others,
}

pub struct Census<'a, T> {
    pub map: &'a RwLock<Map>,
    pub nodes: &'a Nodes,
    /// It looks at these, and at the hidden layers that they descend from directly.
    pub layers: &'a [LayerId],
    pub referrer_of: &'a dyn Fn(&Layer) -> Referrer<T>,
}

/// A layer that takes part, its parent if that is looked at, and its own referrer.
type CensusLayer<T> = (LayerId, Option<LayerId>, Option<Referrer<T>>);

impl<T: Copy + Ord> Census<'_, T> {
    /// How many blocks each alone can see.
    pub fn count(&self, progress: Progress<'_>) -> Result<BTreeMap<T, u64>> {
        let (mut counts, mut from) = (BTreeMap::new(), ALL_BLOCKS.start);
        while from < ALL_BLOCKS.end {
            progress.reach(0.0)?;
            from = self.step(from, LONG_STEP, &mut |_, span, referrer| {
                if let (Some(referrer), Some(_)) = (referrer, span.target.stored()) {
                    *counts.entry(referrer).or_default() += span.len();
                }
            })?;
        }
        Ok(counts)
    }

    /// Visits the spans that one alone can see, or nobody, in some blocks. Returns where those end.
    pub fn step(
        &self,
        from: VolumeBlock,
        spans: usize,
        visit: &mut dyn FnMut(LayerId, Span, Option<T>),
    ) -> Result<VolumeBlock> {
        let map = self.map.read();
        let entries = self.entries(&map.outline);
        let limit = (spans / entries.len().max(1)).clamp(64, 4096);
        let layers = entries.iter().map(|(id, ..)| &map.outline.layers[id]);
        let mut view = map.view(layers, from..ALL_BLOCKS.end, limit);
        drop(map);
        view.limit(self.nodes, limit)?;

        // For each layer, who looks through its children at which blocks.
        let mut through = BTreeMap::<LayerId, RangeMap<VolumeBlock, Referrer<T>>>::new();
        for (index, (id, parent, referrer)) in entries.into_iter().enumerate() {
            let mut seen = through.remove(&id).unwrap_or_default();
            referrer.into_iter().for_each(|referrer| add(&mut seen, view.blocks.clone(), referrer));
            for span in view.spans_of(index, &view.blocks, self.nodes, Wait::Yes)? {
                seen.gaps(&span.blocks).for_each(|unseen| visit(id, span.part(unseen), None));
                for (blocks, referrer) in seen.overlapping(&span.blocks) {
                    if let (Referrer::Only(referrer), Some(part)) = (referrer, span.within(blocks))
                    {
                        visit(id, part, Some(*referrer));
                    }
                }
                seen.remove(span.blocks);
            }
            if let Some(parent) = parent {
                let above = through.entry(parent).or_default();
                seen.into_iter().for_each(|(blocks, referrer)| add(above, blocks, referrer));
            }
        }
        Ok(view.blocks.end)
    }

    /// Children come before their parents.
    fn entries(&self, outline: &Outline) -> Vec<CensusLayer<T>> {
        let mut waiting = BTreeSet::new();
        for layer in self.layers.iter().filter_map(|id| outline.layers.get(id)) {
            waiting.insert(layer.id());
            let mut hidden = outline.chain(layer.parent).take_while(|it| outline.is_hidden(it));
            hidden.all(|it| waiting.insert(it.id()));
        }
        let (mut entries, mut open) = (Vec::new(), BTreeSet::new());
        while let Some(layer) = waiting.pop_first().map(|id| &outline.layers[&id]) {
            let referrer = (!outline.is_hidden(layer)).then(|| (self.referrer_of)(layer));
            // What others see whole needs no look at who else does.
            if referrer != Some(Referrer::Others) {
                open.insert(layer.id());
                waiting.extend(&layer.children);
            }
            entries.push((layer.id(), layer.parent.filter(|it| open.contains(it)), referrer));
        }
        entries.reverse();
        entries
    }
}

fn add<T: Copy + Eq>(
    seen: &mut RangeMap<VolumeBlock, Referrer<T>>,
    blocks: Range<VolumeBlock>,
    referrer: Referrer<T>,
) {
    let shared = seen.overlapping(&blocks).filter(|it| *it.1 != referrer);
    let shared = shared.map(|(it, _)| it.start.max(blocks.start)..it.end.min(blocks.end));
    let shared = Vec::from_iter(shared);
    seen.insert(blocks, referrer);
    shared.into_iter().for_each(|blocks| seen.insert(blocks, Referrer::Others));
}
