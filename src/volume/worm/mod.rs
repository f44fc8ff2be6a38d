//! The volume on write-once discs, as buckets of groups. `docs/internals/worm.md` says why it
//! is safe.
//!
//! Everything is appended to one log that runs through the disc sets, and nothing is ever moved or
//! freed. So a read needs no lock beyond its lookup, and a snapshot is a place in the log.

mod anchor;
mod appender;
mod chain;
mod end;
mod flush;
mod lazy;
mod log;
mod map;
mod map_cache;
mod record;
mod replicate;
mod salvage;
mod seeks;
mod share;
mod snapshots;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

use appender::Appender;
use chain::Chain;
use lazy::Lazy;
use log::{LogRow, WormLog};
use map_cache::MapCache;
use record::{MapChange, WormState};

use crate::array::Array;
use crate::base::{
    ArrayBlock, Block, BrokenLog, Error, Extent, Geometry, Result, Row, Shortage, Slot,
    VolumeBlock, Wait, bytes_in,
};
use crate::model::planning::worm::MergePolicy;
use crate::store::SealError;
use crate::volume::dedup::index::DedupIndex;
use crate::volume::{
    BlockReader, Difference, Figure, Layout, LayoutAdmin, Snapshot, SnapshotId, Snapshots, Space,
    StatusSection,
};

/// So many make a record of about one block.
const TRIMS_PER_RECORD: usize = 256;

/// However large a bucket is, writes are taken while this part of the discs is blank.
const MAX_HEADROOM_DIVISOR: u64 = 16;

fn unusable_record(error: SealError) -> Error {
    match error {
        SealError::Damaged => Error::BrokenLog(BrokenLog::WormRecord),
        other => other.of("a record of the worm layout"),
    }
}

/// Whether a part of the chain is gone for good.
fn is_broken(error: &Error) -> bool {
    matches!(error, Error::Lost { .. } | Error::BrokenLog(_))
}

#[derive(Clone, Copy, Debug)]
pub struct WormSettings {
    /// The share of the discs that is not exported.
    pub spare: f64,
    /// Those that the array was made with.
    pub first_slots: u16,
    pub bucket_blocks: u64,
    pub policy: MergePolicy,
    pub dedup: Option<Dedup>,
}

#[derive(Clone, Copy, Debug)]
pub struct Dedup {
    /// The shortest run that is shared.
    pub run_blocks: u64,
    pub memory_bytes: u64,
}

impl WormSettings {
    /// The drive's size.
    pub fn blocks(&self, geometry: &Geometry) -> u64 {
        (geometry.blocks() as f64 * (1.0 - self.spare)) as u64
    }

    /// The same before the array first grew.
    pub fn first_blocks(&self, geometry: &Geometry) -> u64 {
        self.blocks(&geometry.with_slots(self.first_slots))
    }
}

pub struct Worm {
    this: Weak<Self>,
    log: WormLog,
    settings: WormSettings,
    /// Set once the discs could be read, which an array that starts offline has to wait for.
    loaded: Lazy<OpenLog>,
    /// How many rows the log had when a flush last failed for want of blank ones.
    full_at_rows: AtomicU64,
    maps: MapCache,
    index: DedupIndex,
    uncopied: replicate::Uncopied,
}

struct OpenLog {
    chain: Mutex<Chain>,
    /// The chain's, for readers, who do not wait for its lock.
    state: Arc<RwLock<WormState>>,
}

impl OpenLog {
    fn new(chain: Chain) -> Self {
        Self { state: chain.state().clone(), chain: chain.into() }
    }
}

impl Worm {
    /// Reads and writes nothing.
    pub fn new(array: Arc<Array>, settings: WormSettings) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            log: WormLog::new(array),
            settings,
            loaded: Lazy::default(),
            full_at_rows: 0.into(),
            maps: MapCache::default(),
            index: DedupIndex::new(settings.dedup.map_or(0, |dedup| dedup.memory_bytes)),
            uncopied: replicate::Uncopied::default(),
        })
    }

    fn loaded(&self, wait: Wait) -> Result<&OpenLog> {
        self.loaded.get(wait, || Chain::find(self.log.clone()).map(OpenLog::new))
    }

    /// Whether a flush has not fitted, or a whole bucket's would not.
    fn is_full(&self) -> bool {
        let most = self.log.array.geometry().blocks() / MAX_HEADROOM_DIVISOR;
        self.full_at_rows.load(Ordering::Relaxed) == self.log.rows()
            || !chain::has_room_for(&self.log, self.settings.bucket_blocks.min(most))
    }

    fn recover(&self) -> Result<&OpenLog> {
        let loaded = self.loaded(Wait::Yes)?;
        // A writer that holds the chain does the same, and may be waiting for a robot.
        match loaded.chain.try_lock().map_or(Ok(()), |mut chain| chain.recover()) {
            Ok(()) | Err(Error::NoSpace(_)) => Ok(loaded),
            Err(error) => Err(error),
        }
    }

    fn state(&self, wait: Wait) -> Result<&RwLock<WormState>> {
        Ok(&self.loaded(wait)?.state)
    }
}

impl BlockReader for Worm {
    fn blocks(&self) -> u64 {
        self.settings.blocks(&self.log.array.geometry())
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        let placed = self.state(wait)?.read().map.placed(first..first + out.len() as u64);
        map::read(&self.log, &placed, first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        Ok(self.state(Wait::Yes)?.read().map.extents(blocks))
    }

    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        let state = self.state(Wait::Yes)?;
        let [old] = self.maps_at([self.root_of(since)?], Wait::Yes)?;
        Ok(state.read().map.changes(&old, blocks, &self.log))
    }

    fn owners(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        let places = self.log.in_log(blocks);
        match (self.state(Wait::Yes), self.log.replicated_anchor()) {
            (Err(Error::Offline { .. }), Some(anchor)) => {
                Ok(WormState::at(&self.log, anchor.and_then(|it| it.root))?.0.map.owners(&places))
            }
            (state, _) => Ok(state?.read().map.owners(&places)),
        }
    }
}

impl Layout for Worm {
    fn commit(&self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.flush(&mut Appender::new(self.loaded(Wait::Yes)?.chain.lock()), blocks)
    }

    fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.discard_all(&[blocks])
    }

    fn admit(&self, _: Range<VolumeBlock>) -> Result<()> {
        if self.is_full() {
            return Err(Error::NoSpace(Shortage::WriteOnce));
        }
        self.log.array.health().admit(Range::default())?;
        self.log.next_online(self.log.head()).map(drop)
    }

    fn await_recording(&self) {
        self.log.array.membership().synchronize_caches();
    }
}

impl LayoutAdmin for Worm {
    fn start(&self) -> Result<()> {
        let loaded = self.recover()?;
        // `maintain` goes on with it, and reports a failure.
        let _ = self.uncopied.fill_replica(&self.log, loaded);
        Ok(())
    }

    fn locate(&self, block: VolumeBlock) -> Result<Option<ArrayBlock>> {
        let placed = self.state(Wait::Yes)?.read().map.placed(block..block + 1);
        let place = placed.first().map(|(_, at)| *at).filter(|at| !map::is_lost(*at));
        place.map(|at| self.log.on_array(at)).transpose()
    }

    fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        let end = match (self.loaded(Wait::Yes), self.log.replicated_anchor()) {
            (Ok(_), _) => self.log.head(),
            (Err(_), Some(anchor)) => anchor.map_or(LogRow(0), |it| self.log.rows_of(&it).end),
            (Err(_), None) => match self.log.end_of_damaged_set(slot) {
                Some(end) => end,
                None => return Vec::new(),
            },
        };
        let first = self.log.first_row_of(slot);
        let rows = self.log.array.geometry().rows;
        Vec::from_iter(
            Some(Row(end.0.saturating_sub(first.0))..Row(rows)).filter(|it| !it.is_empty()),
        )
    }

    fn mark_lost(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.loaded(Wait::Yes)?.chain.lock().append(&[], |_| vec![MapChange::Lost(blocks)])?;
        self.log.array.logbook().note_loss_in_map();
        Ok(())
    }

    fn discard_all(&self, ranges: &[Range<VolumeBlock>]) -> Result<()> {
        let OpenLog { chain, state } = self.loaded(Wait::Yes)?;
        let mut chain = chain.lock();
        for ranges in ranges.chunks(TRIMS_PER_RECORD) {
            // A commit that failed may still be found after a crash, until another record follows it.
            if ranges.iter().any(|it| state.read().map.holds_any(it.clone())) || chain.is_torn() {
                chain.append(&[], |_| ranges.iter().cloned().map(MapChange::Trim).collect())?;
            }
        }
        Ok(())
    }

    fn salvage(&self) -> Result<Vec<String>> {
        let mut note = None;
        let loaded = self.loaded.get(Wait::Yes, || match Chain::find(self.log.clone()) {
            Err(error) if is_broken(&error) => {
                let (chain, kept) = salvage::find(&self.log, self.blocks())?;
                note = Some(Snapshot::salvage_note(kept.as_ref()));
                Ok(OpenLog::new(chain))
            }
            other => other.map(OpenLog::new),
        })?;
        let mut chain = loaded.chain.lock();
        if note.is_some()
            || WormState::at(&self.log, chain.root()).is_err()
            || !self.log.array.replica().is_current()
        {
            chain.checkpoint()?;
        }
        chain.recover()?;
        Ok(Vec::from_iter(note))
    }

    fn space(&self) -> Option<Space> {
        let used_bytes = bytes_in(self.state(Wait::No).ok()?.read().map.blocks());
        let free = if self.is_full() { 0 } else { self.log.blank_rows() * self.log.width() };
        Some(Space { used_bytes, free_bytes: bytes_in(free), snapshot_bytes: None })
    }

    fn maintain(&self) -> Result<bool> {
        self.maps.age();
        self.uncopied.fill_replica(&self.log, self.recover()?)
    }

    fn snapshots(&self) -> Option<&dyn Snapshots> {
        Some(self)
    }

    fn report(&self) -> Vec<StatusSection> {
        let Ok(state) = self.state(Wait::No) else { return Vec::new() };
        let state = state.read();
        let used = self.log.head().0 * self.log.width();
        let full = self.is_full().then(|| Shortage::WriteOnce.to_string());
        let figures = [
            ("blank_bytes", Figure::Bytes(bytes_in(self.log.blank_rows() * self.log.width()))),
            ("data_bytes", Figure::Bytes(bytes_in(state.data_blocks))),
            ("overhead_bytes", Figure::Bytes(bytes_in(used.saturating_sub(state.data_blocks)))),
            ("flushes", Figure::Count(state.flushes)),
            ("merges", Figure::Count(state.merges)),
            ("most_groups", Figure::Count(state.map.most_groups())),
            ("map_bytes", Figure::Bytes(state.map.bytes())),
            ("snapshots", Figure::Count(state.snapshots.len() as u64)),
        ];
        let full = full.map(|full| ("full", Figure::Note(full)));
        let worm = StatusSection::new("worm", figures.into_iter().chain(full));
        [worm].into_iter().chain(self.report_dedup(&state)).collect()
    }

    fn close(&self) -> Result<()> {
        self.loaded(Wait::No).map_or(Ok(()), |loaded| loaded.chain.lock().close())
    }
}
