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

mod log;
mod manifest;
mod map;
mod merge;
mod raz;
mod read;
mod receipt;
mod record;
mod recover;
mod replicate;
mod salvage;
mod shape;
mod shared;
mod snapshots;
mod write;
mod writer;

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use crossbeam::atomic::AtomicCell;
use parking_lot::{Mutex, MutexGuard, RwLock};

use log::Log;
pub use manifest::Manifest;
pub use map::Marks;
use map::{Map, Nodes, Top};
use receipt::LogReceipt;
use record::Body;
use recover::LogReplay;
pub use shape::{Shape, Tuning};
use shared::{Shared, Totals};
use writer::{Usage, Writer};

use crate::array::Array;
use crate::base::{
    ArrayBlock, Block, Error, Extent, Result, Row, Shortage, Slot, VolumeBlock, Wait, bytes_in,
};
use crate::volume::{
    BlockReader, Difference, Figure, Layout, LayoutAdmin, Section, Snapshot, SnapshotId, Snapshots,
    Space,
};

/// The volume is idle once `maintain` has found nothing to do so many times since the last change.
const IDLE_STEPS: u32 = 10;

pub struct Shingled {
    this: Weak<Self>,
    array: Arc<Array>,
    /// That with which the array was made.
    first_shape: Shape,
    nodes: Arc<Nodes>,
    map: Arc<RwLock<Map>>,
    receipt: Arc<LogReceipt>,
    totals: Arc<Totals>,
    /// Locked by the log's one writer.
    log: Mutex<LogState>,
    /// For readers, who take no turn at the log.
    map_state: AtomicCell<MapState>,
    /// Whom the top layer is being written for. One that a crash has left of a receive is nobody's.
    owner: AtomicCell<Owner>,
    /// As the writer last left it.
    usage: Mutex<Option<Usage>>,
    /// What refused the last write, if only the operator can end that.
    shortage: Mutex<Option<Shortage>>,
    idle_steps: AtomicU32,
}

#[derive(Default)]
enum LogState {
    /// It has not been read since the start, or since the last failure.
    #[default]
    Unread,
    /// Readers have been shown this replay, which is still to be made good on the discs. Reading the
    /// log again could end it elsewhere.
    Unrepaired(Box<LogReplay>),
    Writable(Box<Writer>),
}

#[derive(Clone, Copy, PartialEq)]
enum MapState {
    /// Only a recovery can tell what the drive holds.
    Unknown,
    Current,
}

#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Drive,
    Receive,
}

impl Shingled {
    /// Reads nothing yet, since the array may be offline.
    pub fn new(array: Arc<Array>, shape: Shape, controller: &Path) -> Arc<Self> {
        let receipt = Arc::new(LogReceipt::new(array.clone(), controller));
        Self::with_receipt(array, shape, receipt)
    }

    fn with_receipt(array: Arc<Array>, shape: Shape, receipt: Arc<LogReceipt>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            nodes: Nodes::new(array.clone()).into(),
            array,
            first_shape: shape,
            map: Arc::default(),
            receipt,
            totals: Arc::default(),
            log: Mutex::default(),
            map_state: MapState::Unknown.into(),
            owner: Owner::Drive.into(),
            usage: Mutex::default(),
            shortage: Mutex::default(),
            idle_steps: 0.into(),
        })
    }

    fn shape(&self) -> Shape {
        self.first_shape.with_slots(self.array.geometry().slots)
    }

    /// What a new writer works on.
    fn share(&self) -> Arc<Shared> {
        Arc::new(Shared {
            array: self.array.clone(),
            shape: self.shape(),
            nodes: self.nodes.clone(),
            map: self.map.clone(),
            receipt: self.receipt.clone(),
            totals: self.totals.clone(),
        })
    }

    /// Makes sure that there is a map to read from.
    fn load(&self, wait: Wait) -> Result<()> {
        let loaded = || self.map_state.load() == MapState::Current;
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
        let mut guard = self.log.lock();
        let mut writer = match std::mem::take(&mut *guard) {
            LogState::Writable(writer) if !writer.is_outdated() => writer,
            LogState::Writable(_) | LogState::Unread => self.recover(&mut guard)?,
            unrepaired => {
                *guard = unrepaired;
                self.recover(&mut guard)?
            }
        };
        let result = work(&mut writer);
        self.publish(&writer);
        if result.is_ok() {
            *guard = LogState::Writable(writer);
        }
        // The cleaner asks again at once, and must not keep a writer out.
        MutexGuard::unlock_fair(guard);
        result
    }

    /// The same for work that leads to free space, and so must go on when the host's disk is full.
    fn write_to_free<R>(&self, work: impl Fn(&mut Writer) -> Result<R>) -> Result<R> {
        self.array.reserve().lend(|| self.write(&work))
    }

    fn recover(&self, state: &mut LogState) -> Result<Box<Writer>> {
        // With too few libraries, the labels cannot say whether the replica is current.
        self.array.health().admit(Range::default())?;
        let shared = self.share();
        let (mut replay, was_shown) = match std::mem::take(state) {
            LogState::Unrepaired(replay) => (replay, true),
            _ => (LogReplay::read(&shared)?.into(), false),
        };
        let mut log = replay.apply(&shared);
        let mut repaired = replay.repair(&mut log);
        if matches!(repaired, Err(Error::NoSpace(_)))
            && !was_shown
            && replay.drop_torn_records(&shared).unwrap_or(false)
        {
            log = replay.apply(&shared);
            repaired = replay.repair(&mut log);
        }
        self.map_state.store(MapState::Current);
        let mut writer = Writer::new(log, replay.manifest());
        self.publish(&writer);
        if let Err(error) = repaired {
            *state = LogState::Unrepaired(replay);
            return Err(error);
        }
        self.array.loss_policy().end_recovery();
        writer.reclaim_if_short()?;
        writer.leave_offline_sets().map(|()| writer.into())
    }

    /// The log as it can be read now, apart from the one that serves. It must not be written.
    fn preview(&self) -> Result<(Arc<Self>, Log)> {
        let apart = Self::with_receipt(self.array.clone(), self.first_shape, self.receipt.clone());
        let shared = apart.share();
        let log = LogReplay::read(&shared)?.apply(&shared);
        apart.map_state.store(MapState::Current);
        Ok((apart, log))
    }

    fn publish(&self, writer: &Writer) {
        *self.usage.lock() = Some(writer.usage());
    }
}

impl BlockReader for Shingled {
    fn blocks(&self) -> u64 {
        self.shape().exported_blocks
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.read_from(Top::Drive, first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        self.extents_of(Top::Drive, blocks)
    }

    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        self.changes_in(Top::Drive, since, blocks)
    }

    fn owners(&self, lost: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        match self.owners_in(Top::Drive, lost) {
            Err(Error::Offline { .. }) => self.preview()?.0.owners_in(Top::Drive, lost),
            other => other,
        }
    }
}

impl Layout for Shingled {
    fn commit(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.commit_to(Top::Drive, blocks)
    }

    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.discard_in(Top::Drive, &[blocks])
    }

    fn admit(&self, _: Range<VolumeBlock>) -> Result<()> {
        let Self { array, first_shape: shape, .. } = self;
        if array.replica().is_current()
            && array.catalog().can_move_root()
            && array.geometry().slots > 1
        {
            return array.health().admit(Range::default());
        }
        let manifest = shape.raz_address(shape.manifest_area(array.catalog().root_set()).start);
        array.health().admit(manifest..manifest + 1)
    }

    fn await_recording(&self) {
        self.array.membership().synchronize_caches();
    }
}

impl LayoutAdmin for Shingled {
    fn start(&self) -> Result<()> {
        self.load(Wait::Yes)?;
        if !self.array.replica().is_current() {
            // `maintain` goes on with it, and reports a failure.
            let _ = self.write(Writer::fill_replica);
        }
        Ok(())
    }

    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>> {
        let spans =
            self.view(Top::Drive, block..block + 1, 1, Wait::Yes)?.spans(&self.nodes, Wait::Yes)?;
        Ok(spans.first().and_then(|span| span.target.stored()))
    }

    fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        if let LogState::Writable(writer) = &*self.log.lock() {
            return writer.log().unused_rows(slot);
        }
        self.preview().map(|(_, log)| log.unused_rows(slot)).unwrap_or_default()
    }

    fn mark_lost(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.write(|writer| {
            writer.enter(Top::Drive)?;
            writer.record(Body::Lost(blocks))
        })
    }

    fn salvage(&self) -> Result<Vec<String>> {
        // What is listed as lost must not depend on the cache.
        self.nodes.forget_all();
        let note = match self.write(|_| Ok(())) {
            Err(Error::BrokenLog(_)) => {
                let _writer = self.log.lock();
                let kept = salvage::restart(&self.share())?;
                self.nodes.forget_all();
                Some(Snapshot::salvage_note(kept.as_ref()))
            }
            other => other.map(|()| None)?,
        };
        self.write(Writer::finish_salvage)?;
        Ok(Vec::from_iter(note))
    }

    fn space(&self) -> Option<Space> {
        let usage = (*self.usage.lock())?;
        let shape = self.shape();
        let used = usage.live_blocks.saturating_sub(usage.leaves);
        let most = match self.map.read().layers.len() {
            1 => shape.exported_blocks,
            _ => shape.capacity_blocks.saturating_sub(usage.leaves),
        };
        let free = most.saturating_sub(used).min(shape.exported_blocks);
        Some(Space { used_bytes: bytes_in(used), free_bytes: bytes_in(free) })
    }

    fn maintain(&self) -> Result<bool> {
        let array = &self.array;
        if !array.reserve().is_in_use() && !array.catalog().written().is_empty() {
            // A library that is new has none yet.
            let _ = array.reserve().hold();
        }
        let idle = self.idle_steps.load(Relaxed) >= IDLE_STEPS;
        let worked = self.write_to_free(|writer| {
            if self.owner.load() == Owner::Drive {
                writer.enter(Top::Drive)?;
            }
            writer.maintain(idle)
        })?;
        self.idle_steps.fetch_add((!worked && !idle).into(), Relaxed);
        Ok(worked)
    }

    fn snapshots(&self) -> Option<&dyn Snapshots> {
        Some(self)
    }

    fn report(&self) -> Vec<Section> {
        let Self { array, totals, map, .. } = self;
        let shape = self.shape();
        let blocks = |count| Figure::Bytes(bytes_in(count));
        let counters = &array.env().counters;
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
        let shortage = self.shortage.lock().clone();
        figures.extend(shortage.map(|shortage| ("full", Figure::Note(shortage.to_string()))));
        vec![Section::new("shingled", figures)]
    }

    fn close(&self) -> Result<()> {
        self.write(Writer::checkpoint)
    }
}
