//! The one writer of the volume. It owns the log, and decides when the checkpointer, the cleaner
//! and the merger get to work on it.

mod space;

use super::bands::Stream;
use super::checkpoint::{Branch, Checkpointer};
use super::clean::Cleaner;
use super::log::Log;
use super::manifest::Manifest;
use super::map::{LayerId, Marks, Top};
use super::merge::Merger;
use super::record::Body;
use super::replicate::ReplicaFill;
use crate::base::{Block, Error, Result, VolumeBlock};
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

    pub fn usage(&self) -> Usage {
        Usage {
            free_bands: self.log.bands().free,
            live_blocks: self.log.bands().live_blocks,
            leaves: self.checkpointer.leaves(),
            inner_nodes: self.checkpointer.inner_nodes(),
        }
    }

    fn top_layer(&self) -> LayerId {
        self.log.shared().map.read().top()
    }

    /// Appends a client's blocks, and returns once they are synced.
    pub fn append(&mut self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.make_room(blocks.len() as u64)?;
        self.log.append(Stream::Hot, self.top_layer(), blocks).map(drop)
    }

    /// Appends a record that changes the top layer, and has no content.
    pub fn record(&mut self, body: Body) -> Result<()> {
        self.make_room(1)?;
        self.log.note(Stream::Hot, self.top_layer(), body, false)
    }

    /// Makes sure that the top layer is the one that is meant. That of a receive is given up for
    /// the drive's.
    pub fn enter(&mut self, top: Top) -> Result<()> {
        let receiving = self.log.shared().map.read().marks.receiving;
        match (top, receiving) {
            (Top::Drive, true) => {
                self.branch(Top::Drive, Marks { receiving: false, ..self.marks() })
            }
            (Top::Drive, false) | (Top::Incoming, true) => Ok(()),
            _ => Err(Error::ReceiveInterrupted),
        }
    }

    pub fn begin_receive(&mut self) -> Result<()> {
        self.make_room(1)?;
        self.branch(Top::Drive, Marks { receiving: true, ..self.marks() })
    }

    pub fn roll_back(&mut self, layer: LayerId) -> Result<()> {
        let marks = self.marks();
        self.branch(
            Top::Snapshot(layer),
            Marks { era: marks.era.next(), receiving: false, ..marks },
        )
    }

    fn marks(&self) -> Marks {
        self.log.shared().map.read().marks.clone()
    }

    /// Drops the layers over `top`, and begins a new one. It asks only for a checkpoint's room,
    /// which clients never take.
    fn branch(&mut self, top: Top, marks: Marks) -> Result<()> {
        if self.log.bands().free <= self.reserve() {
            self.make_room(0)?;
        }
        let height = self.log.shared().map.read().height(top);
        let height = height.ok_or(Error::SnapshotDeleted)?;
        let marks = Marks { resume_point: None, ..marks };
        self.write_checkpoint(Some(Branch { height, marks }))
    }

    /// Keeps the top layer as a snapshot of so many `blocks`.
    pub fn freeze(&mut self, mut snapshot: Snapshot, blocks: u64) -> Result<()> {
        if blocks != self.log.shared().shape.first_blocks {
            self.record(Body::Size(blocks))?;
        }
        let annotation = std::mem::take(&mut snapshot.annotation);
        if self.log.shared().array.stamp().format >= Format::V3 {
            self.annotate(self.top_layer(), annotation)?;
        }
        self.record(Body::Freeze(snapshot))
    }

    pub fn annotate(&mut self, layer: LayerId, annotation: Annotation) -> Result<()> {
        if self.log.shared().map.read().annotation(layer) == annotation {
            return Ok(());
        }
        self.make_room(1)?;
        self.log.note(Stream::Hot, layer, Body::Annotation(annotation), false)
    }

    /// Drops the layer of a receive that has ended, unless another can go on with it.
    pub fn drop_failed_receive(&mut self) -> Result<()> {
        let can_resume = self.log.shared().map.read().marks.resume_point.is_some();
        if can_resume { Ok(()) } else { self.enter(Top::Drive) }
    }

    /// It asks for no room, since it may be what makes some.
    pub fn delete_snapshot(&mut self, layer: LayerId) -> Result<()> {
        self.free_dead_bands()?;
        self.log.note(Stream::Hot, layer, Body::Thaw, false)
    }

    /// Takes a checkpoint, unless the last one says all there is to say.
    pub fn checkpoint(&mut self) -> Result<()> {
        if self.checkpointer.is_current(&self.log)
            && !self.merger.has_finished_layer(self.log.shared())
        {
            return Ok(());
        }
        self.write_checkpoint(None)
    }

    fn write_checkpoint(&mut self, branch: Option<Branch>) -> Result<()> {
        self.checkpointer.write(&mut self.log, branch)?;
        self.recounted = false;
        self.merger.note_checkpoint();
        self.cleaner.note_checkpoint(&mut self.log)
    }

    /// Does a step of merging a deleted snapshot's layer away, and says whether there was one.
    pub fn merge(&mut self) -> Result<bool> {
        if self.log.shared().map.read().merging().is_none() {
            return Ok(false);
        }
        if self.merger.needs_checkpoint(self.log.shared()) || self.checkpointer.is_due(&self.log) {
            self.checkpoint()?;
        } else {
            self.merger.step(&mut self.log)?;
        }
        Ok(true)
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

    fn note_returned_sets(&mut self) {
        if self.log.bands().has_offline_sets() {
            self.log.note_offline_sets();
        }
    }

    /// Whether the array has grown since the recovery, or a stream or the manifest is on a set that
    /// has gone offline.
    pub fn is_outdated(&self) -> bool {
        let shared = self.log.shared();
        let heads = self.log.heads().map(|head| shared.shape.slot_of(head.band));
        let mut sets = heads.into_iter().chain([shared.array.catalog().root_set()]);
        shared.array.geometry() != shared.shape.geometry
            || shared.array.replica().is_current()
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
        self.note_returned_sets();
        let shared = self.log.shared().clone();
        for slot in shared.array.catalog().written() {
            shared.array.wipe(slot, &self.log.unused_rows(slot))?;
        }
        self.log.recount()?;
        self.write_checkpoint(None)?;
        self.free_dead_bands()
    }
}
