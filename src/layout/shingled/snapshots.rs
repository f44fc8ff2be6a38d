//! Snapshots. Making or deleting one is a single record, whatever the volume holds.

use std::ops::Range;
use std::sync::Arc;

use super::Shingled;

use super::map::{LayerId, Map};
use super::record::Body;
use crate::geometry::address::{ArrayBlock, Block, VolumeBlock};
use crate::volume::{
    BlockReader, Extent, MAX_SNAPSHOTS, Result, Snapshot, SnapshotError, SnapshotName, Snapshots,
    Wait,
};

fn find(map: &Map, name: &SnapshotName) -> Option<LayerId> {
    let named = |snapshot: &Snapshot| snapshot.name == *name;
    map.layers
        .iter()
        .find(|layer| layer.snapshot.as_ref().is_some_and(named))
        .map(|layer| layer.id())
}

impl Snapshots for Shingled {
    fn list(&self) -> Result<Vec<Snapshot>> {
        self.load(Wait::Yes)?;
        Ok(self
            .shared
            .map
            .read()
            .layers
            .iter()
            .filter_map(|layer| layer.snapshot.clone())
            .collect())
    }

    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError> {
        self.write(|writer| {
            let map = &self.shared.map;
            if find(&map.read(), &snapshot.name).is_some() {
                return Ok(Err(SnapshotError::Exists(snapshot.name)));
            }
            while map.read().layers.len() > MAX_SNAPSHOTS {
                writer.make_room(0)?;
                if !writer.merge()? {
                    return Ok(Err(SnapshotError::TooMany(MAX_SNAPSHOTS)));
                }
            }
            writer.record(Body::Freeze(snapshot)).map(Ok)
        })?
    }

    fn delete(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        self.write_to_free(|writer| {
            let Some(layer) = find(&self.shared.map.read(), name) else {
                return Ok(Err(SnapshotError::Unknown(name.clone())));
            };
            writer.delete_snapshot(layer)?;
            self.pinned.store(false, std::sync::atomic::Ordering::Relaxed);
            Ok(Ok(()))
        })?
    }

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn BlockReader>> {
        self.load(Wait::Yes).ok()?;
        let layer = find(&self.shared.map.read(), name)?;
        Some(Arc::new(SnapshotReader { volume: self.this.upgrade()?, layer }))
    }
}

/// The layers up to a snapshot's.
struct SnapshotReader {
    volume: Arc<Shingled>,
    layer: LayerId,
}

impl BlockReader for SnapshotReader {
    fn blocks(&self) -> u64 {
        self.volume.blocks()
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.volume.read_from(Some(self.layer), first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        self.volume.extents_of(Some(self.layer), blocks)
    }

    fn owners(&self, lost: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        self.volume.owners_in(Some(self.layer), lost)
    }
}
