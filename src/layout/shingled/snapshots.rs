//! Snapshots. Making or deleting one is a single record, whatever the volume holds.

use std::ops::Range;
use std::sync::Arc;

use super::Shingled;
use super::bands::Stream;
use super::map::{LayerId, Map};
use super::record::Body;
use crate::model::address::{ArrayBlock, Block, VolumeBlock};
use crate::volume::{
    Error, Extent, Layout, MAX_SNAPSHOTS, Result, Snapshot, SnapshotError, SnapshotName, Snapshots,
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
        Ok(self.parts.map.read().layers.iter().filter_map(|layer| layer.snapshot.clone()).collect())
    }

    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError> {
        self.write(|log| {
            let map = &self.parts.map;
            if find(&map.read(), &snapshot.name).is_some() {
                return Ok(Err(SnapshotError::Exists(snapshot.name)));
            }
            while map.read().layers.len() > MAX_SNAPSHOTS {
                log.make_room(0)?;
                if !log.merge()? {
                    return Ok(Err(SnapshotError::TooMany(MAX_SNAPSHOTS)));
                }
            }
            log.make_room(1)?;
            let top = map.read().top();
            log.note(Stream::Hot, top, Body::Freeze(snapshot), false).map(Ok)
        })?
    }

    fn delete(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        self.write_to_free(|log| {
            let Some(layer) = find(&self.parts.map.read(), name) else {
                return Ok(Err(SnapshotError::Unknown(name.clone())));
            };
            log.note(Stream::Hot, layer, Body::Thaw, false)?;
            self.pinned.store(false, std::sync::atomic::Ordering::Relaxed);
            Ok(Ok(()))
        })?
    }

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn Layout>> {
        self.load(Wait::Yes).ok()?;
        let layer = find(&self.parts.map.read(), name)?;
        Some(Arc::new(Frozen { volume: self.this.upgrade()?, layer }))
    }
}

/// The layers up to a snapshot's.
struct Frozen {
    volume: Arc<Shingled>,
    layer: LayerId,
}

impl Layout for Frozen {
    fn blocks(&self) -> u64 {
        self.volume.blocks()
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.volume.read_from(Some(self.layer), first, out, wait)
    }

    fn commit(&self, _: &[(VolumeBlock, &Block)]) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn discard(&self, _: Range<VolumeBlock>) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        self.volume.extents_of(Some(self.layer), blocks)
    }

    fn admit(&self, _: Range<VolumeBlock>) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn await_recording(&self) {}

    fn locate(&self, _: VolumeBlock) -> Result<Option<ArrayBlock>> {
        Ok(None)
    }

    fn owners(&self, lost: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        self.volume.owners_in(Some(self.layer), lost)
    }
}
