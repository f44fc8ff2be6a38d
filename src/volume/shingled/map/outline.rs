//! The layers, how they descend from each other, and the volumes and snapshots that end with them.
//!
//! Invariants:
//!
//! - A layer's parent has a lower id. A volume's layers have a range of ids to themselves, and it
//!   is written in the one with the highest.
//! - A layer is *visible* if a volume or a snapshot ends with it. One that is hidden never becomes
//!   visible again, and no clone is made of it.
//! - A layer leaves only at a checkpoint. Records name it for longer, and [`Outline::holder`] says
//!   which layer has their blocks now.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{LayerId, Span, SpanTarget, Tree};
use crate::base::{Error, Result, VolumeBlock, VolumeId};
use crate::volume::shingled::shape::Shape;
use crate::volume::{Annotation, Era, ResumePoint, Snapshot, SnapshotName, VolumeName, VolumeSpec};

#[derive(Clone)]
pub struct Layer {
    pub tree: Tree,
    /// It decides for the blocks of which this layer says nothing.
    pub parent: Option<LayerId>,
    pub children: Vec<LayerId>,
    /// The snapshot that ends with this layer. Its annotation is kept apart, since that comes first.
    pub snapshot: Option<Snapshot>,
    pub annotation: Annotation,
    /// That snapshot's size, unless it is that with which the drive was made.
    pub blocks: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeState {
    /// The drive has none.
    pub spec: Option<VolumeSpec>,
    pub era: Era,
    /// Whether its last layer is a receive's, and so no part of it until that is frozen.
    pub receiving: bool,
    /// How far the receive had come. Without one, its layer is dropped when it fails.
    pub resume_point: Option<ResumePoint>,
}

/// The layer with which some state of a volume ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Top {
    Snapshot(LayerId),
    /// A deleted snapshot. It is right only in the blocks that its descendants still show.
    Fork(LayerId),
    Volume(VolumeId),
    Incoming(VolumeId),
}

#[derive(Clone, Default)]
pub struct Outline {
    pub layers: BTreeMap<LayerId, Layer>,
    pub volumes: BTreeMap<VolumeId, VolumeState>,
    /// No id is used twice.
    pub last_volume: VolumeId,
    /// Where the blocks of a layer that has been merged away are, unless the next higher id has them.
    pub heirs: BTreeMap<LayerId, LayerId>,
}

impl Top {
    pub fn volume(self) -> VolumeId {
        match self {
            Self::Snapshot(layer) | Self::Fork(layer) => layer.volume(),
            Self::Volume(volume) | Self::Incoming(volume) => volume,
        }
    }
}

impl Layer {
    pub fn id(&self) -> LayerId {
        self.tree.layer
    }

    /// With its annotation.
    pub fn annotated(&self) -> Option<Snapshot> {
        Some(Snapshot { annotation: self.annotation.clone(), ..self.snapshot.clone()? })
    }

    /// Its id stays, by which a backup knows what the clones share.
    pub fn delete_snapshot(&mut self) {
        self.snapshot = None;
        self.annotation = Annotation { guid: self.annotation.guid, ..Annotation::default() };
    }
}

impl Outline {
    pub fn layers_of(&self, volume: VolumeId) -> impl DoubleEndedIterator<Item = &Layer> {
        self.layers.range(LayerId::all_of(volume)).map(|(_, layer)| layer)
    }

    /// That to which a volume, or a receive for it, is written.
    pub fn last_layer(&self, volume: VolumeId) -> Result<&Layer> {
        let last = self.layers_of(volume).next_back();
        last.filter(|_| self.volumes.contains_key(&volume)).ok_or(Error::VolumeDeleted)
    }

    pub fn is_receiving(&self, volume: VolumeId) -> bool {
        self.volumes.get(&volume).is_some_and(|it| it.receiving)
    }

    pub fn spec(&self, volume: VolumeId) -> Option<&VolumeSpec> {
        self.volumes.get(&volume)?.spec.as_ref()
    }

    /// The named volumes, oldest first.
    pub fn specs(&self) -> impl Iterator<Item = (VolumeId, &VolumeSpec)> {
        self.volumes.iter().filter_map(|(id, it)| Some((*id, it.spec.as_ref()?)))
    }

    /// It is none for an empty drive that an earlier release was receiving into.
    pub fn layer_at(&self, top: Top) -> Result<Option<LayerId>> {
        match top {
            Top::Snapshot(id) | Top::Fork(id) => match self.layers.get(&id) {
                Some(layer) if layer.snapshot.is_some() || top == Top::Fork(id) => Ok(Some(id)),
                _ => Err(Error::SnapshotDeleted),
            },
            Top::Volume(volume) if self.is_receiving(volume) => Ok(self.last_layer(volume)?.parent),
            Top::Incoming(volume) if !self.is_receiving(volume) => Err(Error::ReceiveInterrupted),
            Top::Volume(volume) | Top::Incoming(volume) => Ok(Some(self.last_layer(volume)?.id())),
        }
    }

    /// A layer and its ancestors, newest first.
    pub fn chain(&self, from: Option<LayerId>) -> impl Iterator<Item = &Layer> {
        let layer = |id: Option<LayerId>| self.layers.get(&id?);
        std::iter::successors(layer(from), move |it| layer(it.parent))
    }

    /// Oldest first.
    pub fn snapshots(&self, volume: VolumeId) -> impl Iterator<Item = (LayerId, Snapshot)> {
        self.layers_of(volume).filter_map(|layer| Some((layer.id(), layer.annotated()?)))
    }

    pub fn find(&self, volume: VolumeId, name: &SnapshotName) -> Option<LayerId> {
        let is_named = |layer: &&Layer| layer.snapshot.as_ref().is_some_and(|it| it.name == *name);
        self.layers_of(volume).find(is_named).map(Layer::id)
    }

    /// The volume for whose exports a snapshot of this name could be mistaken.
    pub fn rival_of(&self, volume: VolumeId, name: &SnapshotName) -> Option<&VolumeName> {
        let names = self.specs().map(|it| &it.1.name).take_while(|_| volume == VolumeId::DRIVE);
        names.into_iter().find(|it| it.as_str() == name.stem())
    }

    pub fn is_hidden(&self, layer: &Layer) -> bool {
        let volume = layer.id().volume();
        let ends = |top| self.layer_at(top).is_ok_and(|it| it == Some(layer.id()));
        layer.snapshot.is_none() && !ends(Top::Volume(volume)) && !ends(Top::Incoming(volume))
    }

    pub fn hidden(&self) -> impl Iterator<Item = &Layer> {
        self.layers.values().filter(|layer| self.is_hidden(layer))
    }

    /// The layer that has what is left of the blocks that were written to layer `id`. If nothing is
    /// left, it may be any.
    pub fn holder(&self, id: LayerId) -> Option<&Layer> {
        let layer = self.layers.range(id..).next();
        match self.heirs.range(id..).next() {
            Some((gone, heir)) if layer.is_none_or(|it| gone < it.0) => self.layers.get(heir),
            _ => layer.map(|it| it.1),
        }
    }

    pub fn insert(&mut self, tree: Tree, parent: Option<LayerId>) -> &mut Layer {
        let id = tree.layer;
        if let Some(parent) = parent.and_then(|it| self.layers.get_mut(&it)) {
            parent.children.push(id);
        }
        let (children, snapshot, annotation, blocks) = Default::default();
        let layer = Layer { tree, parent, children, snapshot, annotation, blocks };
        self.layers.entry(id).insert_entry(layer).into_mut()
    }

    /// Gives a volume a new last layer, which is empty.
    pub fn begin_layer(&mut self, volume: VolumeId, parent: Option<LayerId>) -> LayerId {
        let last = self.layers_of(volume).next_back();
        let layer = last.map_or(*LayerId::all_of(volume).start(), |it| LayerId(it.id().0 + 1));
        let root = Span { blocks: VolumeBlock(0)..VolumeBlock(1), target: SpanTarget::ABSENT };
        self.insert(Tree { layer, root }, parent).id()
    }

    /// Keeps a volume's last layer as a snapshot, which also ends a receive.
    pub fn freeze(&mut self, volume: VolumeId, snapshot: Snapshot) {
        let Ok(last) = self.last_layer(volume).map(Layer::id) else { return };
        self.layers.entry(last).and_modify(|layer| layer.snapshot = Some(snapshot));
        self.begin_layer(volume, Some(last));
        self.volumes.entry(volume).and_modify(|state| {
            state.resume_point = None;
            if std::mem::take(&mut state.receiving) {
                state.era = state.era.next();
            }
        });
    }

    /// Has a volume go on from one of its layers. Those after it leave, unless clones need them.
    pub fn branch(&mut self, volume: VolumeId, from: Option<LayerId>) {
        let chain = self.chain(self.last_layer(volume).ok().map(Layer::id)).map(Layer::id);
        let later = Vec::from_iter(chain.take_while(|id| Some(*id) != from));
        self.begin_layer(volume, from);
        for id in later {
            match self.layers.get_mut(&id) {
                Some(layer) if !layer.children.is_empty() => layer.delete_snapshot(),
                _ => self.remove(id),
            }
        }
        self.volumes.entry(volume).and_modify(|it| (it.receiving, it.resume_point) = (false, None));
    }

    pub fn abandon_receive(&mut self, volume: VolumeId) {
        if let (true, Ok(own)) = (self.is_receiving(volume), self.layer_at(Top::Volume(volume))) {
            self.branch(volume, own);
        }
    }

    pub fn blocks_of(&self, volume: VolumeId, shape: &Shape) -> u64 {
        match volume {
            VolumeId::DRIVE => shape.exported_blocks,
            _ => self.spec(volume).map_or(0, |it| it.blocks),
        }
    }

    /// Gives a layer that is about to be frozen its annotation, and the size that its volume has.
    pub fn describe_last_layer(&mut self, volume: VolumeId, annotation: Annotation, shape: &Shape) {
        let blocks = Some(self.blocks_of(volume, shape)).filter(|it| *it != shape.first_blocks);
        if let Some((_, layer)) = self.layers.range_mut(LayerId::all_of(volume)).next_back() {
            (layer.annotation, layer.blocks) = (annotation, blocks);
        }
    }

    /// Its layers stay, hidden, until they have been emptied.
    pub fn delete_volume(&mut self, volume: VolumeId) {
        self.volumes.remove(&volume);
        self.layers.range_mut(LayerId::all_of(volume)).for_each(|(_, it)| it.delete_snapshot());
    }

    /// Removes the hidden layers whose trees are empty. No layer may have changes.
    pub fn remove_emptied(&mut self) {
        let emptied = self.hidden().filter(|it| it.tree.root.target == SpanTarget::ABSENT);
        for id in Vec::from_iter(emptied.map(Layer::id)) {
            self.remove(id);
        }
        for (gone, heir) in std::mem::take(&mut self.heirs).into_iter().rev() {
            if self.holder(gone).map(Layer::id) != Some(heir) {
                self.heirs.insert(gone, heir);
            }
        }
    }

    /// Its children pass to its parent. Only an only child can have been given its blocks.
    fn remove(&mut self, id: LayerId) {
        let Some(Layer { parent, children, .. }) = self.layers.remove(&id) else { return };
        for child in &children {
            self.layers.entry(*child).and_modify(|child| child.parent = parent);
        }
        if let Some(parent) = parent.and_then(|it| self.layers.get_mut(&it)) {
            parent.children.retain(|child| *child != id);
            parent.children.extend(&children);
        }
        match children[..] {
            [heir] => {
                self.heirs.values_mut().filter(|it| **it == id).for_each(|it| *it = heir);
                self.heirs.insert(id, heir);
            }
            _ => self.heirs.retain(|_, heir| *heir != id),
        }
    }
}
