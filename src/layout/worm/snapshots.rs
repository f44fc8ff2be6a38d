//! Snapshots: each is the name of a record, and reads as the drive did when that was the newest.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::lazy::Lazy;
use super::log::Log;
use super::map::{self, Map};
use super::record::{Change, Root, State};
use super::{Loaded, Worm, WormError};
use crate::geometry::address::{ArrayBlock, Block, VolumeBlock};
use crate::volume::{
    BlockReader, Error, Extent, Result, Snapshot, SnapshotError, SnapshotName, Snapshots, Wait,
};

/// Hourly for ten years. Each costs only its name, in memory and in every checkpoint.
const MAX_WORM_SNAPSHOTS: usize = 100_000;

/// The snapshots that are open, so that their clients share one map.
pub type Views = Mutex<BTreeMap<SnapshotName, Weak<View>>>;

pub struct View {
    log: Log,
    blocks: u64,
    root: Root,
    /// Read by the first request, since opening an export must not wait for a robot.
    map: Lazy<Map>,
}

impl Snapshots for Worm {
    fn list(&self) -> Result<Vec<Snapshot>> {
        let state = self.state(Wait::Yes)?.read();
        Ok(state.snapshots.iter().map(|(snapshot, _)| snapshot.clone()).collect())
    }

    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError> {
        let Loaded { chain, state } = self.loaded(Wait::Yes)?;
        let mut chain = chain.lock();
        let existing = self.list()?;
        if existing.iter().any(|other| other.name == snapshot.name) {
            return Err(SnapshotError::Exists(snapshot.name));
        }
        if existing.len() >= MAX_WORM_SNAPSHOTS {
            return Err(SnapshotError::TooMany(existing.len()));
        }
        let root = chain.root();
        Ok(chain.append(state, &[], |_| vec![Change::Snapshot(snapshot, root)])?)
    }

    fn delete(&self, _: &SnapshotName) -> Result<(), SnapshotError> {
        Err(Error::failed(WormError::Permanent).into())
    }

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn BlockReader>> {
        let state = self.state(Wait::Yes).ok()?.read();
        let (_, root) = *state.snapshots.iter().find(|(snapshot, _)| snapshot.name == *name)?;
        let mut views = self.views.lock();
        views.retain(|_, view| view.strong_count() > 0);
        let view = views.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let log = self.log.clone();
            let blocks = self.settings.blocks;
            Arc::new(View { log, blocks, root, map: Lazy::default() })
        });
        views.insert(name.clone(), Arc::downgrade(&view));
        Some(view)
    }
}

impl View {
    fn map(&self, wait: Wait) -> Result<&Map> {
        self.map.get(wait, || Ok(State::at(&self.log, self.root)?.0.map))
    }
}

impl BlockReader for View {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        let placed = self.map(wait)?.placed(first..first + out.len() as u64);
        map::read(&self.log, &placed, first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        Ok(self.map(Wait::Yes)?.extents(blocks))
    }

    fn owners(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        let places = self.log.in_log(blocks);
        // What was appended after the snapshot is no reason to load its map.
        let end = self.root.map(|root| root.first + root.stride(&self.log));
        let has_losses = self.log.array.logbook().read(|it| it.lost_in_map);
        if !has_losses && places.first().is_none_or(|first| Some(first.start) >= end) {
            return Ok(Vec::new());
        }
        Ok(self.map(Wait::Yes)?.owners(&places))
    }
}
