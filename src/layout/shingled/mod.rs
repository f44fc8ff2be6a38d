//! The shingled translation layer: every write is appended to a log, and a map says where it went.
//!
//! Invariants, on which `docs/shingled.md` builds its argument:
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
mod damage;
mod log;
mod map;
mod parts;
mod raz;
mod read;
mod receipt;
mod record;
mod recover;
mod replicate;
mod shape;
mod snapshots;
mod space;

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use bands::Stream;
use log::Log;
use map::Map;
use parts::Parts;
use receipt::Receipt;
use record::Body;
use recover::Replay;
pub use shape::{Shape, Tuning};

use crate::array::Array;
use crate::model::address::{ArrayBlock, Block, Row, Slot, VolumeBlock, bytes_in};
use crate::volume::{
    Error, Extent, Figure, Layout, Result, Section, Snapshot, Snapshots, Space, Wait,
};

/// The volume is idle once `tend` has found nothing to do so many times since the last change.
const IDLE_TENDS: u32 = 10;

#[derive(Debug, thiserror::Error)]
enum Shortage {
    #[error("snapshots hold all the log's spare room. Delete one with `railyard snapshot`")]
    Snapshots,
    #[error("the log has no band left that is worth cleaning. Trim, or delete a snapshot")]
    Log,
    #[error("the Random Access Zone is full. Delete a snapshot")]
    Raz,
}

#[derive(Debug, thiserror::Error)]
enum Wreck {
    #[error(
        "both copies of the shingled map's manifest are damaged beyond what parity covers. `railyard salvage` shows what can be done"
    )]
    Manifest,
    #[error(
        "record {0} of the shingled log is damaged beyond what parity covers, and without it the drive would show old data. `railyard salvage` shows what can be done"
    )]
    Chain(u64),
    #[error("a record of the shingled log cannot be used: {0}")]
    Record(crate::store::SealError),
    #[error(
        "volume block {0} is lost. `railyard scrub` lists the lost ranges, and writing them again makes them readable"
    )]
    Block(VolumeBlock),
    #[error("the snapshot has been deleted")]
    Snapshot,
}

/// Whether the log cannot be replayed, for good.
fn is_wreck(error: &Error) -> bool {
    error.is_caused_by(|wreck| matches!(wreck, Wreck::Manifest | Wreck::Chain(_)))
}

pub struct Shingled {
    this: Weak<Self>,
    parts: Arc<Parts>,
    log: Mutex<Option<Log>>,
    /// A replay that readers have been shown, and that is still to be made good on the discs. Reading
    /// the log again could end it elsewhere.
    unhealed: Mutex<Option<Replay>>,
    usage: Mutex<Option<Usage>>,
    idle_tends: AtomicU32,
    /// Whether the last write failed because of snapshots.
    pinned: AtomicBool,
}

/// What `status` shows, as the writer last left it.
#[derive(Clone, Copy)]
struct Usage {
    free_bands: u64,
    live_blocks: u64,
    leaves: u64,
    inner_nodes: u64,
}

impl Shingled {
    /// Reads nothing yet, since the array may be offline.
    pub fn new(array: Arc<Array>, shape: Shape, controller: &Path) -> Arc<Self> {
        let receipt = Arc::new(Receipt::new(array.site().store.clone(), controller));
        Self::with_receipt(array, shape, receipt)
    }

    fn with_receipt(array: Arc<Array>, shape: Shape, receipt: Arc<Receipt>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            parts: Arc::new(Parts::new(array, shape, receipt, Map::default())),
            log: Mutex::default(),
            unhealed: Mutex::default(),
            usage: Mutex::default(),
            idle_tends: 0.into(),
            pinned: false.into(),
        })
    }

    /// Makes sure that there is a map to read from.
    fn load(&self, wait: Wait) -> Result<()> {
        let loaded = || !self.parts.map.read().layers.is_empty();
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
    fn write<R>(&self, work: impl FnOnce(&mut Log) -> Result<R>) -> Result<R> {
        let mut guard = self.log.lock();
        let in_place = guard.take().filter(|log| !log.needs_to_move());
        let mut log = in_place.map_or_else(|| self.recover(), Ok)?;
        let result = work(&mut log);
        self.publish(&log);
        *guard = result.is_ok().then_some(log);
        // The cleaner asks again at once, and must not keep a writer out.
        MutexGuard::unlock_fair(guard);
        result
    }

    /// The same for work that leads to free space, and so must go on when the host's disk is full.
    fn write_to_free<R>(&self, work: impl Fn(&mut Log) -> Result<R>) -> Result<R> {
        self.parts.array.with_reserve(|| self.write(&work))
    }

    fn recover(&self) -> Result<Log> {
        // With too few libraries, the labels cannot say whether the replica is current.
        self.parts.array.admit(Range::default())?;
        let mut unhealed = self.unhealed.lock();
        let replay = unhealed.take().map_or_else(|| Replay::read(&self.parts), Ok)?;
        let mut log = replay.apply(&self.parts);
        self.publish(&log);
        if let Err(error) = replay.heal(&mut log) {
            *unhealed = Some(replay);
            return Err(error);
        }
        self.parts.array.settle_appends();
        log.leave_offline_sets().map(|()| log)
    }

    /// The log as it can be read now, apart from the one that serves. It must not be written.
    fn preview(&self) -> Result<(Arc<Self>, Log)> {
        let Parts { array, shape, receipt, .. } = &*self.parts;
        let apart = Self::with_receipt(array.clone(), *shape, receipt.clone());
        let log = Replay::read(&apart.parts)?.apply(&apart.parts);
        Ok((apart, log))
    }

    fn publish(&self, log: &Log) {
        let (free_bands, live_blocks) = (log.bands.free, log.bands.live_blocks);
        *self.usage.lock() = Some(Usage {
            free_bands,
            live_blocks,
            leaves: log.leaves,
            inner_nodes: log.slots.taken(),
        });
    }
}

impl Layout for Shingled {
    fn blocks(&self) -> u64 {
        self.parts.shape.exported_blocks
    }

    fn start(&self) -> Result<()> {
        self.load(Wait::Yes)?;
        if !self.parts.array.has_replica() {
            // `tend` goes on with it, and reports a failure.
            let _ = self.write(Log::fill_replica);
        }
        Ok(())
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.read_from(None, first, out, wait)
    }

    fn commit(&self, mut blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        while !blocks.is_empty() {
            self.parts.array.hold_reserve()?;
            self.idle_tends.store(0, Relaxed);
            let fits = self.write(|log| {
                let helping = &blocks[..log.helping(blocks.len() as u64)? as usize];
                if helping.is_empty() {
                    return Ok(false);
                }
                log.make_room(helping.len() as u64)?;
                let top = self.parts.map.read().top();
                log.append(Stream::Hot, top, helping)?;
                blocks = &blocks[helping.len()..];
                Ok(true)
            })?;
            self.pinned.store(!fits, Relaxed);
            if !fits {
                return Err(Error::no_space(Shortage::Snapshots));
            }
        }
        Ok(())
    }

    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.idle_tends.store(0, Relaxed);
        if self.parts.array.is_on_reserve() {
            // If there is room again, the cleaner need not hold back.
            let _ = self.parts.array.hold_reserve();
        }
        self.write_to_free(|log| {
            if self.extents(blocks.clone())?
                == [Extent { bytes: bytes_in(blocks.end - blocks.start), stored: false }]
            {
                return Ok(());
            }
            log.make_room(1)?;
            let top = self.parts.map.read().top();
            log.note(Stream::Hot, top, Body::Zero(blocks.clone()), false)
        })
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        self.extents_of(None, blocks)
    }

    fn admit(&self, _: Range<VolumeBlock>) -> Result<()> {
        let Parts { array, shape, .. } = &*self.parts;
        if array.has_replica() && array.can_move_root() && shape.geometry.slots > 1 {
            return array.admit(Range::default());
        }
        let manifest = shape.raz_address(shape.manifest_area(array.root_set()).start);
        array.admit(manifest..manifest + 1)
    }

    fn await_recording(&self) {
        self.parts.array.synchronize_caches();
    }

    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>> {
        let spans =
            self.view(None, block..block + 1, 1, Wait::Yes)?.spans(&self.parts.nodes, Wait::Yes)?;
        Ok(spans.first().and_then(|span| span.target.stored()))
    }

    fn owners(&self, lost: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        match self.owners_in(None, lost) {
            Err(Error::Offline { .. }) => self.preview()?.0.owners_in(None, lost),
            other => other,
        }
    }

    fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        if let Some(log) = &*self.log.lock() {
            return log.unused_rows(slot);
        }
        self.preview().map(|(_, log)| log.unused_rows(slot)).unwrap_or_default()
    }

    fn mark_lost(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.write(|log| {
            log.make_room(1)?;
            let top = self.parts.map.read().top();
            log.note(Stream::Hot, top, Body::Lost(blocks), false)
        })
    }

    fn salvage(&self) -> Result<Vec<String>> {
        // What is listed as lost must not depend on the cache.
        self.parts.nodes.forget_all();
        let kept = match self.write(|_| Ok(())) {
            Err(error) if is_wreck(&error) => {
                let _turn = self.log.lock();
                let kept = damage::restart(&self.parts)?;
                self.parts.nodes.forget_all();
                kept
            }
            other => other.map(|()| None)?,
        };
        self.write(|log| {
            log.notice_returned_sets();
            log.wipe_unused_rows()?;
            log.checkpoint()?;
            log.manifest.write(&self.parts)
        })?;
        Ok(kept.iter().map(Snapshot::salvage_note).collect())
    }

    fn space(&self) -> Option<Space> {
        let (usage, shape) = ((*self.usage.lock())?, &self.parts.shape);
        let used = usage.live_blocks.saturating_sub(usage.leaves);
        let most = match self.parts.map.read().layers.len() {
            1 => shape.exported_blocks,
            _ => shape.capacity_blocks.saturating_sub(usage.leaves),
        };
        let free = most.saturating_sub(used).min(shape.exported_blocks);
        Some(Space { used_bytes: bytes_in(used), free_bytes: bytes_in(free) })
    }

    fn tend(&self) -> Result<bool> {
        let idle = self.idle_tends.load(Relaxed) >= IDLE_TENDS;
        let worked = self.write_to_free(|log| log.tend(idle))?;
        self.idle_tends.fetch_add((!worked && !idle).into(), Relaxed);
        Ok(worked)
    }

    fn snapshots(&self) -> Option<&dyn Snapshots> {
        Some(self)
    }

    fn report(&self) -> Vec<Section> {
        let Parts { array, shape, totals, map, .. } = &*self.parts;
        let (blocks, counters) = (|count| Figure::Bytes(bytes_in(count)), &array.site().counters);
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
                .then(|| ("full", Figure::Note(Shortage::Snapshots.to_string()))),
        );
        vec![Section::new("shingled", figures)]
    }

    fn close(&self) -> Result<()> {
        self.write(Log::checkpoint)
    }
}
