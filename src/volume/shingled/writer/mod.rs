//! The one writer of all volumes. It owns the log, and decides when the checkpointer, the cleaner
//! and the merger get to work on it.

mod room;
mod space;

pub use room::ManifestEntry;

use std::sync::Arc;

use super::bands::Stream;
use super::checkpoint::Checkpointer;
use super::clean::Cleaner;
use super::log::Log;
use super::manifest::Manifest;
use super::map::{LayerId, Outline, Top};
use super::merge::{Merger, Pruned};
use super::record::Body;
use super::replicate::ReplicaFill;
use super::shared::SharedLog;
use crate::base::{Block, Error, Result, VolumeBlock, VolumeId};
use crate::store::Format;
use crate::volume::{Annotation, Snapshot};

pub struct LogWriter {
    log: Log,
    checkpointer: Checkpointer,
    cleaner: Cleaner,
    merger: Merger,
    replica_fill: Option<ReplicaFill>,
    /// Whether the bands are still as a replay left them.
    replayed: bool,
    /// Whether the live blocks have been counted anew since the checkpoint.
    recounted: bool,
}

/// What `status` shows.
#[derive(Clone, Copy)]
pub struct Usage {
    pub free_bands: u64,
    pub live_blocks: u64,
    pub leaves: u64,
    pub inner_nodes: u64,
}

impl LogWriter {
    /// Goes on with a log that has been replayed from `manifest`.
    pub fn new(log: Log, manifest: Manifest) -> Self {
        Self {
            log,
            checkpointer: Checkpointer::new(manifest),
            cleaner: Cleaner::default(),
            merger: Merger::default(),
            replica_fill: None,
            replayed: true,
            recounted: false,
        }
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Goes on with the shape of `shared`.
    pub fn follow_growth(&mut self, shared: Arc<SharedLog>) {
        self.log.follow_growth(shared);
    }

    pub fn usage(&self) -> Usage {
        Usage {
            free_bands: self.log.bands().free,
            live_blocks: self.log.bands().live_blocks,
            leaves: self.log.leaves(),
            inner_nodes: self.checkpointer.inner_nodes(),
        }
    }

    pub fn last_layer(&self, volume: VolumeId) -> Result<LayerId> {
        Ok(self.log.shared().map.read().outline.last_layer(volume)?.id())
    }

    /// Appends a client's blocks, and returns once they are synced.
    pub fn append(&mut self, layer: LayerId, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.make_room(blocks.len() as u64)?;
        self.log.evict_replaced(layer, blocks);
        self.log.append(Stream::Hot, layer, blocks).map(drop)
    }

    /// Appends a record that has no content.
    pub fn record(&mut self, layer: LayerId, body: Body) -> Result<()> {
        self.make_room(1)?;
        self.log.note(Stream::Hot, layer, body, false)
    }

    /// The same for a deletion. It asks for no room, since it may be what makes some.
    pub fn record_deletion(&mut self, layer: LayerId, body: Body) -> Result<()> {
        self.free_dead_bands()?;
        self.log.note(Stream::Hot, layer, body, false)
    }

    /// Returns the layer to write to. That of a receive is given up for the volume's own.
    pub fn enter(&mut self, top: Top) -> Result<LayerId> {
        let map = self.log.shared().map.read();
        let layer = map.outline.layer_at(top)?;
        match top {
            Top::Volume(volume) if map.outline.is_receiving(volume) => {
                drop(map);
                self.edit(|outline| outline.abandon_receive(volume))?;
                self.last_layer(volume)
            }
            _ => layer.ok_or(Error::ReceiveInterrupted),
        }
    }

    pub fn begin_receive(&mut self, volume: VolumeId) -> Result<()> {
        let last = self.enter(Top::Volume(volume))?;
        self.make_room(1)?;
        self.edit(|outline| {
            outline.branch(volume, Some(last));
            outline.volumes.entry(volume).and_modify(|state| state.receiving = true);
        })
    }

    /// Has the volume of each snapshot go on from it. One that has shrunk since gets its size back.
    pub fn roll_back(&mut self, snapshots: &[LayerId]) -> Result<()> {
        let first_blocks = self.log.shared().shape.first_blocks;
        self.edit(|outline| {
            for layer in snapshots {
                let blocks = outline.layers[layer].blocks.unwrap_or(first_blocks);
                outline.branch(layer.volume(), Some(*layer));
                outline.volumes.entry(layer.volume()).and_modify(|state| {
                    state.era = state.era.next();
                    state.spec.iter_mut().for_each(|it| it.blocks = it.blocks.max(blocks));
                });
            }
        })
    }

    /// Changes the outline by a checkpoint, and so all at once. It asks only for a checkpoint's
    /// room, which clients never take.
    pub fn edit(&mut self, edit: impl FnOnce(&mut Outline)) -> Result<()> {
        if self.log.bands().free <= self.reserve() {
            self.make_room(0)?;
        }
        self.merger.note_loss_of_layers();
        self.write_checkpoint(edit)
    }

    /// Keeps a volume's last layer as a snapshot of so many `blocks`.
    pub fn freeze(&mut self, layer: LayerId, mut snapshot: Snapshot, blocks: u64) -> Result<()> {
        let shared = self.log.shared().clone();
        let size = shared.map.read().outline.layers[&layer].blocks;
        if blocks != size.unwrap_or(shared.shape.first_blocks) {
            self.record(layer, Body::Size(blocks))?;
        }
        let annotation = std::mem::take(&mut snapshot.annotation);
        if shared.array.stamp().format >= Format::V3 {
            self.annotate(layer, annotation)?;
        }
        self.record(layer, Body::Freeze(snapshot))
    }

    /// The same for several volumes at once, each at its present size.
    pub fn freeze_all(&mut self, all: &[(VolumeId, Snapshot)]) -> Result<()> {
        let shape = self.log.shared().shape;
        self.edit(|outline| {
            for (volume, snapshot) in all {
                outline.abandon_receive(*volume);
                outline.describe_last_layer(*volume, snapshot.annotation.clone(), &shape);
                outline.freeze(*volume, Snapshot::new(snapshot.name.clone(), snapshot.created));
            }
        })
    }

    pub fn annotate(&mut self, layer: LayerId, annotation: Annotation) -> Result<()> {
        if self.log.shared().map.read().outline.layers[&layer].annotation == annotation {
            return Ok(());
        }
        self.record(layer, Body::Annotation(annotation))
    }

    /// Drops the layers of receives that have ended, unless others can go on with them.
    pub fn drop_failed_receives(&mut self, is_running: impl Fn(VolumeId) -> bool) -> Result<()> {
        let map = self.log.shared().map.read();
        let failed = map.outline.volumes.iter().filter(|(volume, state)| {
            state.receiving && state.resume_point.is_none() && !is_running(**volume)
        });
        let failed = Vec::from_iter(failed.map(|(volume, _)| Top::Volume(*volume)));
        drop(map);
        failed.into_iter().try_for_each(|top| self.enter(top).map(drop))
    }

    /// Takes a checkpoint, unless the last one says all there is to say.
    pub fn checkpoint(&mut self) -> Result<()> {
        if self.checkpointer.is_current(&self.log) && !self.merger.has_finished_layer() {
            return Ok(());
        }
        self.write_checkpoint(|_| ())
    }

    fn write_checkpoint(&mut self, edit: impl FnOnce(&mut Outline)) -> Result<()> {
        let mut outline = self.log.shared().map.read().outline.clone();
        edit(&mut outline);
        self.checkpointer.write(&mut self.log, outline)?;
        self.recounted = false;
        self.merger.note_checkpoint();
        self.cleaner.note_checkpoint(&mut self.log)
    }

    /// Does a step of emptying a layer that a deletion has hidden, and says whether there was one.
    pub fn merge(&mut self) -> Result<bool> {
        if self.merger.next_layer(self.log.shared()).is_none() {
            return Ok(false);
        }
        if self.merger.needs_checkpoint() || self.checkpointer.is_due(&self.log) {
            self.checkpoint()?;
        } else {
            self.merger.step(&mut self.log)?;
        }
        Ok(true)
    }

    /// The same for pruning the forks. A fork stays for long, so a checkpoint follows before the
    /// cleaner can wipe what a replay would give back to it.
    fn prune(&mut self) -> Result<bool> {
        if self.log.bands().free <= self.reserve() + 1 {
            return Ok(false);
        }
        match self.merger.prune(&mut self.log)? {
            Pruned::Some => self.checkpoint().map(|()| true),
            Pruned::Nothing => Ok(true),
            Pruned::Done => Ok(false),
        }
    }

    /// Does a step of filling a new replica if one is due, and says whether there was one.
    pub fn fill_replica(&mut self) -> Result<bool> {
        let shared = self.log.shared().clone();
        let fill = match self.replica_fill.take() {
            Some(fill) => fill,
            None => {
                let bands = self.log.bands();
                let can_checkpoint = bands.free > self.reserve() && !bands.has_offline_sets();
                if !can_checkpoint || !shared.array.replica().begin_filling()? {
                    return Ok(false);
                }
                // After a checkpoint no earlier record is needed.
                self.checkpoint()?;
                if !shared.array.catalog().written().is_empty() {
                    self.checkpointer.rewrite_manifest(&shared, &[])?;
                }
                ReplicaFill::default()
            }
        };
        self.replica_fill = fill.step(&shared)?;
        Ok(true)
    }

    /// Whether a stream or the manifest is on a set that has gone offline.
    pub fn is_outdated(&self) -> bool {
        let shared = self.log.shared();
        let heads = self.log.heads().map(|head| shared.shape.slot_of(head.band));
        let mut sets = heads.into_iter().chain([shared.array.catalog().root_set()]);
        shared.array.replica().is_current()
            && sets.any(|slot| shared.array.health().is_offline(slot))
    }

    /// Gives the streams that are on offline sets new bands, by a checkpoint.
    pub fn leave_offline_sets(&mut self) -> Result<()> {
        let mut taken = Vec::new();
        for stream in Stream::ALL {
            if self.log.bands().is_offline(self.log.head(stream).band) {
                taken.push(self.log.move_head(stream)?);
            }
        }
        if taken.is_empty() {
            return Ok(());
        }
        // If the checkpoint is cut short, no recovery finds its leaves. So the bands that they can
        // reach must not pass for blank ones.
        let reachable = self.log.bands().free_after(self.log.head(Stream::Leaves).band);
        taken.extend(reachable.take(2 * self.reserve() as usize));
        self.checkpointer.rewrite_manifest(self.log.shared(), &taken)?;
        self.checkpoint()
    }

    /// After a salvage: makes the unused rows blank, and the map independent of earlier records.
    pub fn finish_salvage(&mut self) -> Result<()> {
        self.log.note_returned_sets();
        let shared = self.log.shared().clone();
        for slot in shared.array.catalog().written() {
            shared.array.wipe(slot, &self.log.unused_rows(slot))?;
        }
        self.log.recount()?;
        // The checkpoint needs some bands, and then lets the young ones go.
        self.free_dead_bands()?;
        self.write_checkpoint(|_| ())?;
        self.free_dead_bands()
    }
}
