//! Snapshots. Making or deleting one is a single record, whatever the volume holds.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::map::{LayerId, Top};
use super::writer::Writer;
use super::{MapState, Owner, Shingled};
use crate::base::{ArrayBlock, Block, Extent, Result, VolumeBlock, Wait, bytes_in, runs};
use crate::volume::{
    BlockReader, Difference, Era, Fill, Incoming, MAX_SNAPSHOTS, RunContent, Snapshot,
    SnapshotError, SnapshotId, SnapshotName, SnapshotReport, Snapshots,
};

fn id_of((layer, snapshot): &(LayerId, Snapshot)) -> SnapshotId {
    SnapshotId { name: snapshot.name.clone(), serial: layer.0 }
}

impl Snapshots for Shingled {
    fn list(&self) -> Result<Vec<Snapshot>> {
        self.load(Wait::Yes)?;
        Ok(self.map.read().layers.iter().filter_map(|layer| layer.snapshot.clone()).collect())
    }

    fn ids(&self) -> Result<Vec<SnapshotId>> {
        self.load(Wait::Yes)?;
        Ok(self.map.read().snapshots().map(|it| id_of(&it)).collect())
    }

    fn survey(&self) -> Result<Vec<SnapshotReport>> {
        self.load(Wait::Yes)?;
        let all: Vec<_> = self.map.read().snapshots().collect();
        let report = |(index, own @ (layer, snapshot)): (usize, &(LayerId, Snapshot))| {
            let before = index.checked_sub(1).map(|before| id_of(&all[before]));
            let after = all.get(index + 1).map_or(Top::Drive, |(next, _)| Top::Snapshot(*next));
            let counts = self.weigh(before.as_ref(), &id_of(own), after).ok();
            SnapshotReport {
                snapshot: snapshot.clone(),
                size: Some(bytes_in(self.blocks_of(*layer))),
                changed_bytes: counts.map(|(written, _)| bytes_in(written)),
                freed_bytes: counts.map(|(_, hidden)| bytes_in(hidden)),
            }
        };
        Ok(all.iter().enumerate().map(report).collect())
    }

    fn are_permanent(&self) -> bool {
        false
    }

    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError> {
        self.write(|writer| {
            writer.enter(Top::Drive)?;
            let blocks = writer.log().shared().shape.exported_blocks;
            match self.make_way_for(writer, &snapshot.name)? {
                Ok(()) => writer.freeze(snapshot, blocks).map(Ok),
                refusal => Ok(refusal),
            }
        })?
    }

    fn delete(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        self.write_to_free(|writer| {
            let Some(layer) = self.map.read().find(name) else {
                return Ok(Err(SnapshotError::Unknown(name.clone())));
            };
            writer.delete_snapshot(layer)?;
            *self.shortage.lock() = None;
            Ok(Ok(()))
        })?
    }

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn BlockReader>> {
        self.load(Wait::Yes).ok()?;
        let layer = self.map.read().find(name)?;
        let blocks = self.blocks_of(layer);
        Some(Arc::new(SnapshotReader { volume: self.this.upgrade()?, layer, blocks }))
    }

    fn roll_back(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        let outcome = self.write_to_free(|writer| {
            let Some(layer) = self.map.read().find(name) else {
                return Ok(Err(SnapshotError::Unknown(name.clone())));
            };
            writer.roll_back(layer).inspect_err(|_| self.doubt_map())?;
            *self.shortage.lock() = None;
            Ok(Ok(()))
        });
        self.idle_steps.store(0, Relaxed);
        outcome?
    }

    fn receive(
        &self,
        snapshot: Snapshot,
        blocks: u64,
        fill: Fill<'_>,
    ) -> Result<(), SnapshotError> {
        self.owner.store(Owner::Receive);
        let outcome = self.receive_in_own_layer(snapshot, blocks, fill);
        self.owner.store(Owner::Drive);
        if outcome.is_err() {
            *self.shortage.lock() = None;
            // If this fails too, `maintain` drops the layer.
            let _ = self.write_to_free(|writer| writer.enter(Top::Drive));
        }
        outcome
    }

    fn era(&self) -> Result<Era> {
        self.load(Wait::Yes)?;
        Ok(self.map.read().marks.era)
    }

    fn settle(&self) -> Result<Era> {
        self.write_to_free(|_| self.era())
    }
}

impl Shingled {
    fn blocks_of(&self, layer: LayerId) -> u64 {
        let size = self.map.read().marks.sizes.get(&layer).copied();
        size.unwrap_or(self.first_shape.exported_blocks).min(self.blocks())
    }

    /// A change of the whole drive has failed, and only a recovery can tell whether it took effect.
    fn doubt_map(&self) {
        self.map_state.store(MapState::Unknown);
    }

    /// Makes sure that there can be one more snapshot, with this name.
    fn make_way_for(
        &self,
        writer: &mut Writer,
        name: &SnapshotName,
    ) -> Result<Result<(), SnapshotError>> {
        if self.map.read().find(name).is_some() {
            return Ok(Err(SnapshotError::Exists(name.clone())));
        }
        while self.map.read().layers.len() > MAX_SNAPSHOTS {
            writer.make_room(0)?;
            if !writer.merge()? {
                return Ok(Err(SnapshotError::TooMany(MAX_SNAPSHOTS)));
            }
        }
        Ok(Ok(()))
    }

    fn receive_in_own_layer(
        &self,
        snapshot: Snapshot,
        blocks: u64,
        fill: Fill<'_>,
    ) -> Result<(), SnapshotError> {
        self.write(|writer| {
            writer.enter(Top::Drive)?;
            match self.make_way_for(writer, &snapshot.name)? {
                Ok(()) => writer.begin_receive().map(Ok),
                refusal => Ok(refusal),
            }
        })??;
        fill(&mut IncomingLayer(self))?;
        Ok(self.write(|writer| {
            writer.enter(Top::Incoming)?;
            writer.freeze(snapshot, blocks).inspect_err(|_| self.doubt_map())
        })?)
    }

    /// The blocks that a snapshot stores beyond the one `before`, and how many of those the state
    /// `after` it has no use for.
    fn weigh(
        &self,
        before: Option<&SnapshotId>,
        own: &SnapshotId,
        after: Top,
    ) -> Result<(u64, u64)> {
        let (mut written, mut hidden) = (0, 0);
        let mut rest = VolumeBlock(0)..VolumeBlock(self.blocks());
        while !rest.is_empty() {
            let later = self.changes_in(after, Some(own), rest.clone())?;
            let own =
                self.changes_in(Top::Snapshot(LayerId(own.serial)), before, rest.start..later.end)?;
            let later = later.runs();
            for (blocks, _) in own.changed.iter().filter(|it| matches!(it.1, RunContent::OnSet(_)))
            {
                written += blocks.end - blocks.start;
                let from = later[later.partition_point(|it| it.end <= blocks.start)..].iter();
                let shared = from.map_while(|it| runs::overlap(it, blocks));
                hidden += shared.map(|it| it.end - it.start).sum::<u64>();
            }
            rest.start = own.end;
        }
        Ok((written, hidden))
    }
}

/// The layers up to a snapshot's.
struct SnapshotReader {
    volume: Arc<Shingled>,
    layer: LayerId,
    blocks: u64,
}

impl BlockReader for SnapshotReader {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.volume.read_from(Top::Snapshot(self.layer), first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        self.volume.extents_of(Top::Snapshot(self.layer), blocks)
    }

    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        self.volume.changes_in(Top::Snapshot(self.layer), since, blocks)
    }

    fn owners(&self, lost: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        self.volume.owners_in(Top::Snapshot(self.layer), lost)
    }
}

struct IncomingLayer<'a>(&'a Shingled);

impl Incoming for IncomingLayer<'_> {
    fn read(&mut self, at: VolumeBlock, out: &mut Block) -> Result<()> {
        self.0.read_from(Top::Incoming, at, std::slice::from_mut(out), Wait::Yes)
    }

    fn commit(&mut self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.0.commit_to(Top::Incoming, blocks)
    }

    fn discard(&mut self, ranges: &[Range<VolumeBlock>]) -> Result<()> {
        self.0.discard_in(Top::Incoming, ranges)
    }
}
