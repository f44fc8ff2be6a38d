//! How a manifest stores the map's outline. Each format has added to its end, and an array that has
//! only the drive needs none of what volumes have added.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::map::{LayerId, Map, Outline, Span, SpanTarget, Tree, VolumeState};
use super::shape::Shape;
use crate::base::{VolumeBlock, VolumeId};
use crate::volume::{Annotation, Era, ResumePoint, Snapshot};

/// Each layer's root and snapshot, in the order of their ids.
pub type Roots = Vec<(LayerId, SpanTarget, Option<Snapshot>)>;

/// All the rest. The first two and the resume point are the drive's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    era: Era,
    receiving: bool,
    /// The blocks of each snapshot that has another size than the drive was made with.
    sizes: BTreeMap<LayerId, u64>,
    /// The same for where each tree ends.
    tree_ends: BTreeMap<LayerId, VolumeBlock>,
    annotations: BTreeMap<LayerId, Annotation>,
    resume_point: Option<ResumePoint>,
    /// None until the first volume is made.
    volumes: Option<VolumeMarks>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct VolumeMarks {
    last: VolumeId,
    states: BTreeMap<VolumeId, VolumeState>,
    used: BTreeMap<VolumeId, u64>,
    /// For each layer whose parent is not its volume's layer before it.
    parents: BTreeMap<LayerId, Option<LayerId>>,
    heirs: BTreeMap<LayerId, LayerId>,
}

fn usual_parent(before: Option<LayerId>, layer: LayerId) -> Option<LayerId> {
    before.filter(|it| it.volume() == layer.volume())
}

pub fn encode(outline: &Outline, used: &BTreeMap<VolumeId, u64>, shape: &Shape) -> (Roots, Marks) {
    let mut states = outline.volumes.clone();
    let VolumeState { era, receiving, resume_point, .. } =
        states.remove(&VolumeId::DRIVE).unwrap_or_default();
    let mut marks = Marks { era, receiving, resume_point, ..Marks::default() };
    let (mut roots, mut parents) = (Roots::new(), BTreeMap::new());
    for (&id, layer) in &outline.layers {
        let Span { blocks, target } = &layer.tree.root;
        if layer.parent != usual_parent(roots.last().map(|it| it.0), id) {
            parents.insert(id, layer.parent);
        }
        if *target != SpanTarget::ABSENT && blocks.end.0 != shape.first_blocks {
            marks.tree_ends.insert(id, blocks.end);
        }
        if layer.annotation != Annotation::default() {
            marks.annotations.insert(id, layer.annotation.clone());
        }
        marks.sizes.extend(layer.blocks.map(|blocks| (id, blocks)));
        roots.push((id, *target, layer.snapshot.clone()));
    }
    let (last, used, heirs) = (outline.last_volume, used.clone(), outline.heirs.clone());
    marks.volumes =
        (last != VolumeId::DRIVE).then_some(VolumeMarks { last, states, used, parents, heirs });
    (roots, marks)
}

pub fn decode(roots: &Roots, marks: &Marks, shape: &Shape) -> Map {
    let VolumeMarks { last, mut states, used, parents, heirs } =
        marks.volumes.clone().unwrap_or_default();
    let Marks { era, receiving, .. } = *marks;
    let resume_point = marks.resume_point.clone();
    states.insert(VolumeId::DRIVE, VolumeState { spec: None, era, receiving, resume_point });
    let mut outline = Outline { volumes: states, last_volume: last, heirs, ..Outline::default() };
    let mut before = None;
    for (id, target, snapshot) in roots.iter().cloned() {
        let end = marks.tree_ends.get(&id).copied().unwrap_or(VolumeBlock(shape.first_blocks));
        let tree = Tree { layer: id, root: Span { blocks: VolumeBlock(0)..end, target } };
        let parent = parents.get(&id).copied().unwrap_or(usual_parent(before, id));
        let layer = outline.insert(tree, parent);
        (layer.snapshot, layer.blocks) = (snapshot, marks.sizes.get(&id).copied());
        layer.annotation = marks.annotations.get(&id).cloned().unwrap_or_default();
        before = Some(id);
    }
    Map::new(outline, used)
}

/// Whether they make an outline that keeps its invariants.
pub fn are_sound(roots: &Roots, marks: &Marks, shape: &Shape) -> bool {
    let none = VolumeMarks::default();
    let VolumeMarks { last, states, used, parents, .. } = marks.volumes.as_ref().unwrap_or(&none);
    let has = |id: &LayerId| roots.binary_search_by_key(id, |it| it.0).is_ok();
    let has_layer = |volume: &VolumeId| {
        let first = roots.partition_point(|it| it.0.volume() < *volume);
        roots.get(first).is_some_and(|it| it.0.volume() == *volume)
    };
    let is_within = |id: &LayerId, blocks| blocks <= shape.most_blocks(id.volume());
    *last <= VolumeId::LAST
        && roots.is_sorted_by(|a, b| a.0 < b.0)
        && roots.iter().all(|(id, ..)| id.volume() <= *last && id.0 as u32 <= u32::MAX - (1 << 16))
        && marks.tree_ends.iter().all(|(id, end)| end.0 > 0 && is_within(id, end.0))
        && parents.iter().all(|(id, parent)| parent.is_none_or(|it| it < *id && has(&it)))
        && used.values().all(|blocks| *blocks < 1 << 62)
        && states.iter().all(|(volume, state)| {
            has_layer(volume) && state.spec.as_ref().is_some_and(|it| it.is_within_limits())
        })
}
