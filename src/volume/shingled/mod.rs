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
mod census;
mod checkpoint;
mod clean;
mod handle;
mod log;
mod manifest;
mod map;
mod marks;
mod merge;
mod quota;
mod raz;
mod read;
mod receipt;
mod record;
mod recover;
mod replicate;
mod salvage;
mod scheduler;
mod shape;
mod shared;
mod snapshots;
mod volumes;
mod write;
mod writer;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use handle::LogHandle;
pub use manifest::Manifest;
use map::Top;
pub use marks::Marks;
use read::MapReader;
pub use record::BandRecord;
use record::Body;
pub use shape::{Shape, Tuning};
#[cfg(test)]
pub use volumes::VolumeError;
pub use volumes::{Expendable, VolumeInfo, Volumes};
use writer::LogWriter;

use crate::base::{
    ArrayBlock, Block, Error, Extent, Result, Row, Slot, VolumeBlock, VolumeId, Wait, bytes_in,
};
use crate::volume::{
    BlockReader, Difference, Figure, Layout, LayoutAdmin, Quota, Snapshot, SnapshotId, Snapshots,
    Space, StatusSection,
};

/// The log is idle once `maintain` has found nothing to do so many times since the last change.
const IDLE_STEPS: u32 = 10;

/// One of the volumes. What its [`LayoutAdmin`] does for the whole log is asked only of the drive.
pub struct Shingled {
    volumes: Arc<Volumes>,
    id: VolumeId,
    drive: MapReader,
}

impl Shingled {
    pub fn new(volumes: Arc<Volumes>, id: VolumeId) -> Self {
        Self { drive: MapReader::new(volumes.log.clone(), Top::Volume(id)), volumes, id }
    }

    fn log(&self) -> &Arc<LogHandle> {
        &self.volumes.log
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
                MapReader::new(self.log().preview()?.0, self.drive.top()).owners(lost)
            }
            other => other,
        }
    }
}

impl Layout for Shingled {
    fn commit(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        loop {
            match self.volumes.commit_to(self.drive.top(), blocks) {
                Err(Error::NoSpace(shortage)) if self.give_way(&shortage) => {}
                other => return other,
            }
        }
    }

    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.volumes.discard_in(&self.drive, &[blocks])
    }

    fn admit(&self, _: Range<VolumeBlock>) -> Result<()> {
        let (array, shape) = (self.log().array(), self.log().first_shape());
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
        self.log().array().membership().synchronize_caches();
    }

    fn quota(&self) -> Option<&dyn Quota> {
        (self.id != VolumeId::DRIVE).then_some(self)
    }
}

impl LayoutAdmin for Shingled {
    fn start(&self) -> Result<()> {
        self.log().load(Wait::Yes)?;
        if !self.log().array().replica().is_current() {
            // `maintain` goes on with it, and reports a failure.
            let _ = self.log().write(LogWriter::fill_replica);
        }
        Ok(())
    }

    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>> {
        let spans = self
            .drive
            .view(block..block + 1, 1, Wait::Yes)?
            .spans(self.log().nodes(), Wait::Yes)?;
        Ok(spans.first().and_then(|span| span.target.stored()))
    }

    fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        self.log().unused_rows(slot)
    }

    fn mark_lost(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.volumes.record_in(self.drive.top(), Body::Lost(blocks))
    }

    fn salvage(&self) -> Result<Vec<String>> {
        // What is listed as lost must not depend on the cache.
        self.log().nodes().forget_all();
        let note = match self.log().write(|_| Ok(())) {
            Err(Error::BrokenLog(_)) => {
                Some(Snapshot::salvage_note(self.log().restart()?.as_ref()))
            }
            other => other.map(|()| None)?,
        };
        let of_volumes = note.as_ref().filter(|_| !self.volumes.list().is_empty()).map(|_| {
            "Each volume has such a snapshot too. Volumes and their settings are as they were then"
        });
        self.log().write(LogWriter::finish_salvage)?;
        Ok(note.into_iter().chain(of_volumes.map(str::to_owned)).collect())
    }

    fn space(&self) -> Option<Space> {
        let usage = self.log().usage()?;
        let shape = self.log().shape();
        let used = usage.live_blocks.saturating_sub(usage.leaves);
        let map = self.log().map();
        let most = match map.outline.layers.len() {
            1 => shape.exported_blocks,
            _ => {
                let allowance = if map.has_reservations() { shape.leaf_allowance() } else { 0 };
                let kept = usage.leaves + allowance + map.reserved_against(self.id);
                shape.capacity_blocks.saturating_sub(kept)
            }
        };
        let free = most.saturating_sub(used).min(shape.exported_blocks);
        Some(Space { used_bytes: bytes_in(used), free_bytes: bytes_in(free), snapshot_bytes: None })
    }

    fn maintain(&self) -> Result<bool> {
        let array = self.log().array();
        if !array.reserve().is_in_use() && !array.catalog().written().is_empty() {
            // A library that is new has none yet.
            let _ = array.reserve().hold();
        }
        let idle = self.volumes.idle_steps.load(Relaxed) >= IDLE_STEPS;
        let worked = self.log().write_to_free(|writer| {
            writer.drop_failed_receives(|it| self.volumes.receiving.lock().contains(&it))?;
            writer.maintain(idle)
        })?;
        self.volumes.idle_steps.fetch_add((!worked && !idle).into(), Relaxed);
        Ok(worked)
    }

    fn snapshots(&self) -> Option<&dyn Snapshots> {
        Some(self)
    }

    fn report(&self) -> Vec<StatusSection> {
        let (array, totals) = (self.log().array(), self.log().totals());
        let shape = self.log().shape();
        let blocks = |count| Figure::Bytes(bytes_in(count));
        let counters = &array.env().counters;
        let mut figures = vec![
            ("raz_bytes", blocks(shape.raz_blocks())),
            ("log_bytes", blocks(shape.log_blocks())),
            ("bands", Figure::Count(shape.bands)),
            ("band_bytes", blocks(shape.band_blocks())),
            ("capacity_gain", Figure::Ratio(shape.capacity_gain())),
        ];
        if let Some(usage) = self.log().usage() {
            let snapshots = self.log().map().outline.snapshots(self.id).count();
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
        let shortage = self.volumes.shortage.lock().clone();
        figures.extend(shortage.map(|shortage| ("full", Figure::Note(shortage.to_string()))));
        vec![StatusSection::new("shingled", figures)]
    }

    fn close(&self) -> Result<()> {
        self.log().write(LogWriter::checkpoint)
    }
}
