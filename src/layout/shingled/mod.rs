//! The shingled translation layer: every write is appended to a log, and a map says where it went.
//!
//! Invariants, on which `docs/internals/shingled.md` builds its argument:
//!
//! - A band is written only at its end, and only after it has been wiped.
//! - The last manifest and the records since then give the whole map.
//! - A band is wiped only when neither of those, nor any reader, refers to it.
//! - The map changes only after the record that says so is synced.
//! - After any failure the writer's state is dropped, and making it again is crash recovery.
//!   Readers go on meanwhile, since a failed change has freed nothing.

mod bands;
mod checkpoint;
mod clean;
mod error;
mod log;
mod manifest;
mod map;
mod merge;
mod read;
mod receipt;
mod record;
mod recover;
mod replicate;
mod salvage;
mod shape;
mod shared;
mod snapshots;
mod writer;

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use error::{NoRoom, is_beyond_replay};
use log::Log;
use map::Map;
use receipt::Receipt;
use record::Body;
use recover::Replay;
pub use shape::{Shape, Tuning};
use shared::Shared;
use writer::{Usage, Writer};

use crate::array::Array;
use crate::geometry::address::{ArrayBlock, Block, Row, Slot, VolumeBlock, bytes_in};
use crate::volume::{
    BlockReader, Error, Extent, Figure, Layout, LayoutAdmin, Result, Section, Snapshot, Snapshots,
    Space, Wait,
};

/// The volume is idle once `maintain` has found nothing to do so many times since the last change.
const IDLE_STEPS: u32 = 10;
/// If there is no room for a batch of this size, no smaller one is tried.
const SMALL_BATCH_BLOCKS: usize = 1024;

pub struct Shingled {
    this: Weak<Self>,
    shared: Arc<Shared>,
    /// Whether readers may use the map.
    loaded: AtomicBool,
    writer: Mutex<Option<Writer>>,
    /// A replay that readers have been shown, and that is still to be made good on the discs.
    /// Reading the log again could end it elsewhere.
    unrepaired: Mutex<Option<Replay>>,
    /// As the writer last left it.
    usage: Mutex<Option<Usage>>,
    idle_steps: AtomicU32,
    /// Whether the last write failed because of snapshots.
    pinned: AtomicBool,
}

impl Shingled {
    /// Reads nothing yet, since the array may be offline.
    pub fn new(array: Arc<Array>, shape: Shape, controller: &Path) -> Arc<Self> {
        let receipt = Arc::new(Receipt::new(array.store().clone(), controller));
        Self::with_receipt(array, shape, receipt)
    }

    fn with_receipt(array: Arc<Array>, shape: Shape, receipt: Arc<Receipt>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            shared: Arc::new(Shared::new(array, shape, receipt, Map::default())),
            loaded: false.into(),
            writer: Mutex::default(),
            unrepaired: Mutex::default(),
            usage: Mutex::default(),
            idle_steps: 0.into(),
            pinned: false.into(),
        })
    }

    /// Makes sure that there is a map to read from.
    fn load(&self, wait: Wait) -> Result<()> {
        let loaded = || self.loaded.load(Acquire);
        match wait {
            _ if loaded() => Ok(()),
            Wait::No => Err(Error::WouldWait),
            // A full disk keeps the log from being healed, but not from being read.
            Wait::Yes => {
                self.write(|_| Ok(())).or_else(|error| if loaded() { Ok(()) } else { Err(error) })
            }
        }
    }

    /// Runs `work` as the log's writer.
    fn write<R>(&self, work: impl FnOnce(&mut Writer) -> Result<R>) -> Result<R> {
        let mut guard = self.writer.lock();
        let in_place = guard.take().filter(|writer| !writer.needs_to_move());
        let mut writer = in_place.map_or_else(|| self.recover(), Ok)?;
        let result = work(&mut writer);
        self.publish(&writer);
        *guard = result.is_ok().then_some(writer);
        // The cleaner asks again at once, and must not keep a writer out.
        MutexGuard::unlock_fair(guard);
        result
    }

    /// The same for work that leads to free space, and so must go on when the host's disk is full.
    fn write_to_free<R>(&self, work: impl Fn(&mut Writer) -> Result<R>) -> Result<R> {
        self.shared.array.with_reserve(|| self.write(&work))
    }

    /// Commits the first of `blocks`, and says how many. It is none if snapshots leave no room.
    fn commit_batch(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<usize> {
        self.shared.array.hold_reserve()?;
        self.idle_steps.store(0, Relaxed);
        self.write(|writer| match writer.next_batch(blocks.len() as u64)? as usize {
            0 => Ok(0),
            count => writer.append(&blocks[..count]).map(|()| count),
        })
    }

    /// The same, with the space of the garbage that the cleaner lets lie while clients write.
    fn commit_batch_or_free(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<usize> {
        // Moving blocks costs more than making the batch smaller.
        let wanted = if blocks.len() > SMALL_BATCH_BLOCKS { 0 } else { blocks.len() as u64 };
        let free = || self.write_to_free(|writer| writer.free_on_host(wanted)).unwrap_or(false);
        match self.commit_batch(blocks) {
            Err(Error::NoSpace(_)) if free() => self.commit_batch(blocks),
            other => other,
        }
    }

    fn recover(&self) -> Result<Writer> {
        // With too few libraries, the labels cannot say whether the replica is current.
        self.shared.array.admit(Range::default())?;
        let mut unrepaired = self.unrepaired.lock();
        let was_shown = unrepaired.is_some();
        let mut replay = unrepaired.take().map_or_else(|| Replay::read(&self.shared), Ok)?;
        let mut log = replay.apply(&self.shared);
        let mut repaired = replay.repair(&mut log);
        if matches!(repaired, Err(Error::NoSpace(_)))
            && !was_shown
            && replay.drop_torn_records(&self.shared).unwrap_or(false)
        {
            log = replay.apply(&self.shared);
            repaired = replay.repair(&mut log);
        }
        self.loaded.store(true, Release);
        let mut writer = Writer::new(log, replay.manifest());
        self.publish(&writer);
        if let Err(error) = repaired {
            *unrepaired = Some(replay);
            return Err(error);
        }
        self.shared.array.end_recovery();
        writer.leave_offline_sets().map(|()| writer)
    }

    /// The log as it can be read now, apart from the one that serves. It must not be written.
    fn preview(&self) -> Result<(Arc<Self>, Log)> {
        let Shared { array, shape, receipt, .. } = &*self.shared;
        let apart = Self::with_receipt(array.clone(), *shape, receipt.clone());
        let log = Replay::read(&apart.shared)?.apply(&apart.shared);
        apart.loaded.store(true, Release);
        Ok((apart, log))
    }

    fn publish(&self, writer: &Writer) {
        *self.usage.lock() = Some(writer.usage());
    }
}

impl BlockReader for Shingled {
    fn blocks(&self) -> u64 {
        self.shared.shape.exported_blocks
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.read_from(None, first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        self.extents_of(None, blocks)
    }

    fn owners(&self, lost: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        match self.owners_in(None, lost) {
            Err(Error::Offline { .. }) => self.preview()?.0.owners_in(None, lost),
            other => other,
        }
    }
}

impl Layout for Shingled {
    fn commit(&self, mut blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        let mut most = blocks.len();
        while !blocks.is_empty() {
            let batch = &blocks[..most.min(blocks.len())];
            let count = match self.commit_batch_or_free(batch) {
                // A batch frees nothing until it is written, so smaller ones may fit in turn.
                Err(Error::NoSpace(_)) if batch.len() > SMALL_BATCH_BLOCKS => {
                    most = batch.len() / 4;
                    continue;
                }
                other => other?,
            };
            self.pinned.store(count == 0, Relaxed);
            if count == 0 {
                return Err(Error::no_space(NoRoom::Snapshots));
            }
            blocks = &blocks[count..];
        }
        Ok(())
    }

    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.idle_steps.store(0, Relaxed);
        if self.shared.array.is_on_reserve() {
            // If there is room again, the cleaner need not hold back.
            let _ = self.shared.array.hold_reserve();
        }
        self.write_to_free(|writer| {
            if self.extents(blocks.clone())?
                == [Extent { bytes: bytes_in(blocks.end - blocks.start), stored: false }]
            {
                return Ok(());
            }
            writer.record(Body::Zero(blocks.clone()))
        })
    }

    fn admit(&self, _: Range<VolumeBlock>) -> Result<()> {
        let Shared { array, shape, .. } = &*self.shared;
        if array.has_replica() && array.can_move_root() && shape.geometry.slots > 1 {
            return array.admit(Range::default());
        }
        let manifest = shape.raz_address(shape.manifest_area(array.root_set()).start);
        array.admit(manifest..manifest + 1)
    }

    fn await_recording(&self) {
        self.shared.array.synchronize_caches();
    }
}

impl LayoutAdmin for Shingled {
    fn start(&self) -> Result<()> {
        self.load(Wait::Yes)?;
        if !self.shared.array.has_replica() {
            // `maintain` goes on with it, and reports a failure.
            let _ = self.write(Writer::fill_replica);
        }
        Ok(())
    }

    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>> {
        let spans = self
            .view(None, block..block + 1, 1, Wait::Yes)?
            .spans(&self.shared.nodes, Wait::Yes)?;
        Ok(spans.first().and_then(|span| span.target.stored()))
    }

    fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        if let Some(writer) = &*self.writer.lock() {
            return writer.log().unused_rows(slot);
        }
        self.preview().map(|(_, log)| log.unused_rows(slot)).unwrap_or_default()
    }

    fn mark_lost(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.write(|writer| writer.record(Body::Lost(blocks)))
    }

    fn salvage(&self) -> Result<Vec<String>> {
        // What is listed as lost must not depend on the cache.
        self.shared.nodes.forget_all();
        let note = match self.write(|_| Ok(())) {
            Err(error) if is_beyond_replay(&error) => {
                let _writer = self.writer.lock();
                let kept = salvage::restart(&self.shared)?;
                self.shared.nodes.forget_all();
                Some(Snapshot::salvage_note(kept.as_ref()))
            }
            other => other.map(|()| None)?,
        };
        self.write(Writer::finish_salvage)?;
        Ok(Vec::from_iter(note))
    }

    fn space(&self) -> Option<Space> {
        let usage = (*self.usage.lock())?;
        let shape = &self.shared.shape;
        let used = usage.live_blocks.saturating_sub(usage.leaves);
        let most = match self.shared.map.read().layers.len() {
            1 => shape.exported_blocks,
            _ => shape.capacity_blocks.saturating_sub(usage.leaves),
        };
        let free = most.saturating_sub(used).min(shape.exported_blocks);
        Some(Space { used_bytes: bytes_in(used), free_bytes: bytes_in(free) })
    }

    fn maintain(&self) -> Result<bool> {
        let array = &self.shared.array;
        if !array.is_on_reserve() && !array.written().is_empty() {
            // A library that is new has none yet.
            let _ = array.hold_reserve();
        }
        let idle = self.idle_steps.load(Relaxed) >= IDLE_STEPS;
        let worked = self.write_to_free(|writer| writer.maintain(idle))?;
        self.idle_steps.fetch_add((!worked && !idle).into(), Relaxed);
        Ok(worked)
    }

    fn snapshots(&self) -> Option<&dyn Snapshots> {
        Some(self)
    }

    fn report(&self) -> Vec<Section> {
        let Shared { array, shape, totals, map, .. } = &*self.shared;
        let blocks = |count| Figure::Bytes(bytes_in(count));
        let counters = array.counters();
        let mut figures = vec![
            ("raz_bytes", blocks(shape.raz_blocks())),
            ("log_bytes", blocks(shape.log_blocks())),
            ("bands", Figure::Count(shape.bands)),
            ("band_bytes", blocks(shape.band_blocks())),
            ("capacity_gain", Figure::Ratio(shape.capacity_gain())),
        ];
        if let Some(usage) = *self.usage.lock() {
            let snapshots =
                map.read().layers.iter().filter(|layer| layer.snapshot.is_some()).count();
            let data_share = shape.width() as f64 / shape.geometry.libraries().len() as f64;
            let host_bytes = counters.host_bytes_written.get();
            let amplification = if host_bytes == 0 {
                0.0
            } else {
                counters.disc_bytes_written.get() as f64 * data_share / host_bytes as f64
            };
            figures.extend([
                ("raz_used_bytes", blocks(2 * shape.manifest_blocks + usage.inner_nodes)),
                ("log_used_bytes", blocks((shape.bands - usage.free_bands) * shape.band_blocks())),
                ("log_live_bytes", blocks(usage.live_blocks)),
                ("free_bands", Figure::Count(usage.free_bands)),
                ("leaves", Figure::Count(usage.leaves)),
                ("snapshots", Figure::Count(snapshots as u64)),
                ("write_amplification", Figure::Ratio(amplification)),
                ("cleaned_bands", Figure::Count(totals.cleaned_bands.get())),
                ("moved_bytes", blocks(totals.moved_blocks.get())),
                ("checkpoints", Figure::Count(totals.checkpoints.get())),
            ]);
        }
        figures.extend(
            self.pinned
                .load(Relaxed)
                .then(|| ("full", Figure::Note(NoRoom::Snapshots.to_string()))),
        );
        vec![Section::new("shingled", figures)]
    }

    fn close(&self) -> Result<()> {
        self.write(Writer::checkpoint)
    }
}
