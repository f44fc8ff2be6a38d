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
mod handle;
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
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;

use handle::LogHandle;
pub use manifest::Manifest;
pub use map::Marks;
use map::Top;
use read::MapReader;
use receipt::LogReceipt;
use record::Body;
pub use shape::{Shape, Tuning};
use shared::SharedLog;
use writer::LogWriter;

use crate::array::Array;
use crate::base::{
    ArrayBlock, Block, Error, Extent, Result, Row, Shortage, Slot, VolumeBlock, Wait, bytes_in,
};
use crate::volume::{
    Attachment, BlockReader, Difference, Figure, Layout, LayoutAdmin, Section, Snapshot,
    SnapshotId, SnapshotName, Snapshots, Space,
};

/// The volume is idle once `maintain` has found nothing to do so many times since the last change.
const IDLE_STEPS: u32 = 10;

/// Chooses a snapshot that may be deleted to make room, and keeps everyone from it meanwhile.
pub type Expendable = Box<dyn Fn(&[Snapshot]) -> Option<(SnapshotName, Attachment)> + Send + Sync>;

pub struct Shingled {
    array: Arc<Array>,
    /// That with which the array was made.
    first_shape: Shape,
    log: Arc<LogHandle>,
    drive: MapReader,
    /// Whom the top layer is being written for. One that a crash has left of a receive is nobody's.
    owner: AtomicCell<Owner>,
    /// What refused the last write, if only the operator can end that.
    shortage: Mutex<Option<Shortage>>,
    idle_steps: AtomicU32,
    expendable: Expendable,
}

#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Drive,
    Receive,
}

impl Shingled {
    /// Reads nothing yet, since the array may be offline.
    pub fn new(
        array: Arc<Array>,
        shape: Shape,
        controller: &Path,
        expendable: Expendable,
    ) -> Arc<Self> {
        let receipt = Arc::new(LogReceipt::new(array.clone(), controller));
        let log = LogHandle::new(SharedLog::new(array.clone(), shape, receipt));
        Arc::new(Self {
            array,
            first_shape: shape,
            drive: MapReader::new(log.clone(), Top::Drive),
            log,
            owner: Owner::Drive.into(),
            shortage: Mutex::default(),
            idle_steps: 0.into(),
            expendable,
        })
    }
}

impl BlockReader for Shingled {
    fn blocks(&self) -> u64 {
        self.drive.blocks()
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.drive.read(first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        self.drive.extents(blocks)
    }

    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        self.drive.changes(since, blocks)
    }

    fn owners(&self, lost: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        match self.drive.owners(lost) {
            Err(Error::Offline { .. }) => {
                MapReader::new(self.log.preview()?.0, Top::Drive).owners(lost)
            }
            other => other,
        }
    }
}

impl Layout for Shingled {
    fn commit(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        loop {
            match self.commit_to(Top::Drive, blocks) {
                Err(Error::NoSpace(shortage)) if self.give_way(&shortage) => {}
                other => return other,
            }
        }
    }

    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.discard_in(&self.drive, &[blocks])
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
        self.log.load(Wait::Yes)?;
        if !self.array.replica().is_current() {
            // `maintain` goes on with it, and reports a failure.
            let _ = self.log.write(LogWriter::fill_replica);
        }
        Ok(())
    }

    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>> {
        let spans =
            self.drive.view(block..block + 1, 1, Wait::Yes)?.spans(self.log.nodes(), Wait::Yes)?;
        Ok(spans.first().and_then(|span| span.target.stored()))
    }

    fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        self.log.unused_rows(slot)
    }

    fn mark_lost(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.record_in(Top::Drive, Body::Lost(blocks))
    }

    fn salvage(&self) -> Result<Vec<String>> {
        // What is listed as lost must not depend on the cache.
        self.log.nodes().forget_all();
        let note = match self.log.write(|_| Ok(())) {
            Err(Error::BrokenLog(_)) => Some(Snapshot::salvage_note(self.log.restart()?.as_ref())),
            other => other.map(|()| None)?,
        };
        self.log.write(LogWriter::finish_salvage)?;
        Ok(Vec::from_iter(note))
    }

    fn space(&self) -> Option<Space> {
        let usage = self.log.usage()?;
        let shape = self.log.shape();
        let used = usage.live_blocks.saturating_sub(usage.leaves);
        let most = match self.log.map().layers.len() {
            1 => shape.exported_blocks,
            _ => shape.capacity_blocks.saturating_sub(usage.leaves),
        };
        let free = most.saturating_sub(used).min(shape.exported_blocks);
        Some(Space { used_bytes: bytes_in(used), free_bytes: bytes_in(free), snapshot_bytes: None })
    }

    fn maintain(&self) -> Result<bool> {
        let array = &self.array;
        if !array.reserve().is_in_use() && !array.catalog().written().is_empty() {
            // A library that is new has none yet.
            let _ = array.reserve().hold();
        }
        let idle = self.idle_steps.load(Relaxed) >= IDLE_STEPS;
        let worked = self.log.write_to_free(|writer| {
            if self.owner.load() == Owner::Drive {
                writer.drop_failed_receive()?;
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
        let (array, totals) = (&self.array, self.log.totals());
        let shape = self.log.shape();
        let blocks = |count| Figure::Bytes(bytes_in(count));
        let counters = &array.env().counters;
        let mut figures = vec![
            ("raz_bytes", blocks(shape.raz_blocks())),
            ("log_bytes", blocks(shape.log_blocks())),
            ("bands", Figure::Count(shape.bands)),
            ("band_bytes", blocks(shape.band_blocks())),
            ("capacity_gain", Figure::Ratio(shape.capacity_gain())),
        ];
        if let Some(usage) = self.log.usage() {
            let snapshots = self.log.map().snapshots().count();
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
        self.log.write(LogWriter::checkpoint)
    }
}
