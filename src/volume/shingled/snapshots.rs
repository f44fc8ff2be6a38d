//! Snapshots. Making or deleting one takes a few records at most, whatever the volume holds.

use std::ops::Range;
use std::sync::Arc;

use super::Shingled;
use super::census::Referrer;
use super::map::{ALL_BLOCKS, Layer, LayerId, Top};
use super::read::MapReader;
use super::record::Body;
use super::write::SMALL_BATCH_BLOCKS;
use super::writer::{LogWriter, ManifestEntry};
use crate::base::{
    Block, Error, Progress, Result, Shortage, VolumeBlock, VolumeId, Wait, bytes_in,
};
use crate::volume::{
    Annotation, BlockReader, Era, Fill, Holder, Incoming, Quota, ResumePoint, RunContent, Snapshot,
    SnapshotError, SnapshotId, SnapshotName, SnapshotPath, SnapshotReport, Snapshots,
};

fn id_of((layer, snapshot): &(LayerId, Snapshot)) -> SnapshotId {
    SnapshotId { name: snapshot.name.clone(), serial: layer.0 }
}

impl Snapshots for Shingled {
    fn list(&self) -> Result<Vec<Snapshot>> {
        Ok(self.own()?.into_iter().map(|(_, snapshot)| snapshot).collect())
    }

    fn ids(&self) -> Result<Vec<SnapshotId>> {
        Ok(self.own()?.iter().map(id_of).collect())
    }

    fn history(&self) -> Result<Vec<(SnapshotId, Snapshot)>> {
        self.log().load(Wait::Yes)?;
        let outline = &self.log().map().outline;
        let describe = |layer: &Layer| match layer.annotated() {
            Some(own) if layer.id().volume() == self.id => Some((layer.id(), own)),
            other => {
                let guid = layer.annotation.guid.filter(|_| layer.children.len() > 1)?;
                Some((layer.id(), Snapshot::origin(guid, other.is_none())))
            }
        };
        let chain = outline.chain(outline.layer_at(self.drive.top())?);
        let mut all = Vec::from_iter(chain.filter_map(describe).map(|it| (id_of(&it), it.1)));
        all.reverse();
        Ok(all)
    }

    fn survey(&self) -> Result<Vec<SnapshotReport>> {
        let all = self.own()?;
        let layers = Vec::from_iter(all.iter().map(|it| it.0));
        let referrer_of = |it: &Layer| match layers.binary_search(&it.id()) {
            Ok(_) => Referrer::Only(it.id()),
            Err(_) => Referrer::Others,
        };
        let freed = self.log().count_by_referrer(&layers, &referrer_of, Progress::UNWATCHED).ok();
        let report = |(layer, snapshot)| SnapshotReport {
            snapshot,
            size: Some(bytes_in(self.blocks_of(layer))),
            changed_bytes: self.written_in(layer).ok().map(bytes_in),
            freed_bytes: freed.as_ref().map(|it| bytes_in(it.get(&layer).copied().unwrap_or(0))),
        };
        Ok(all.into_iter().map(report).collect())
    }

    fn freed_by(&self, first: &SnapshotName, last: &SnapshotName) -> Result<u64> {
        let all = self.own()?;
        let place = |name: &SnapshotName| {
            all.iter().position(|it| it.1.name == *name).ok_or(Error::SnapshotDeleted)
        };
        let some = all.get(place(first)?..=place(last)?).unwrap_or_default();
        self.volumes.freed_by(&Vec::from_iter(some.iter().map(|it| it.0)), Progress::UNWATCHED)
    }

    fn held(&self) -> Vec<Snapshot> {
        let map = self.log().map();
        let all = map.outline.snapshots(self.id).map(|it| it.1);
        all.filter(|it| !it.annotation.holds.is_empty()).collect()
    }

    fn resume_point(&self) -> Option<ResumePoint> {
        self.log().map().outline.volumes.get(&self.id)?.resume_point.clone()
    }

    fn are_permanent(&self) -> bool {
        false
    }

    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError> {
        self.with_room_for(&snapshot.name.clone(), |writer| {
            let layer = writer.enter(self.drive.top())?;
            let shape = writer.log().shared().shape;
            let blocks = self.log().map().outline.blocks_of(self.id, &shape);
            writer.freeze(layer, snapshot, blocks)
        })
    }

    fn delete(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        self.change_snapshot(name, |writer, it| writer.record_deletion(it, Body::Thaw).map(Ok))?;
        self.volumes.note_freeing();
        Ok(())
    }

    fn annotate(
        &self,
        name: &SnapshotName,
        change: &dyn Fn(&mut Annotation),
    ) -> Result<(), SnapshotError> {
        self.change_snapshot(name, |writer, layer| {
            let mut annotation = self.log().map().outline.layers[&layer].annotation.clone();
            let bytes = |it: &Annotation| it.holds.iter().map(Holder::bytes).sum::<usize>();
            let before = bytes(&annotation);
            change(&mut annotation);
            if !writer.can_list(ManifestEntry::Bytes(bytes(&annotation).saturating_sub(before)))? {
                return Ok(Err(SnapshotError::MapFull));
            }
            writer.annotate(layer, annotation).map(Ok)
        })
    }

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn BlockReader>> {
        let (id, found) = self.history().ok()?.into_iter().rfind(|it| it.0.name == *name)?;
        let layer = LayerId(id.serial);
        let top = found.part_of().map_or(Top::Snapshot(layer), |_| Top::Fork(layer));
        Some(Arc::new(MapReader::new(self.log().clone(), top).with_blocks(self.blocks_of(layer))))
    }

    fn roll_back(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        self.volumes.roll_back(&[self.id], name)
    }

    fn receive(
        &self,
        snapshot: Snapshot,
        blocks: u64,
        resume: Option<&ResumePoint>,
        fill: Fill<'_>,
    ) -> Result<(), SnapshotError> {
        let running = &self.volumes.receiving;
        running.lock().insert(self.id);
        let outcome = self.receive_in_own_layer(snapshot, blocks, resume, fill);
        running.lock().remove(&self.id);
        if outcome.is_err() {
            self.volumes.note_freeing();
            // If this fails too, `maintain` drops the layer.
            let _ =
                self.log().write_to_free(|writer| writer.drop_failed_receives(|it| it != self.id));
        }
        outcome
    }

    fn abandon_receive(&self) -> Result<()> {
        self.volumes.note_freeing();
        self.log().write_to_free(|writer| writer.enter(self.drive.top()).map(drop))
    }

    fn era(&self) -> Result<Era> {
        self.log().load(Wait::Yes)?;
        Ok(self.log().map().outline.volumes.get(&self.id).ok_or(Error::VolumeDeleted)?.era)
    }

    fn settle(&self) -> Result<Era> {
        self.log().write_to_free(|_| self.era())
    }
}

impl Shingled {
    /// Deletes a snapshot for the sake of a write, and says whether there was one to delete. Only
    /// the volume's own help with its quota.
    pub(super) fn give_way(&self, shortage: &Shortage) -> bool {
        let map = self.log().map();
        let oldest = |id: &VolumeId| Some((map.outline.snapshots(*id).next()?.1.created, *id));
        let mut volumes = Vec::from_iter(map.outline.volumes.keys().filter_map(oldest));
        drop(map);
        volumes.retain(|(_, id)| *id == self.id || !matches!(shortage, Shortage::Quota));
        volumes.sort_unstable();
        volumes.iter().any(|(_, id)| Self::new(self.volumes.clone(), *id).give_up_one(shortage))
    }

    fn give_up_one(&self, shortage: &Shortage) -> bool {
        let all = self.list().unwrap_or_default();
        let Some((name, _closed)) = (self.volumes.expendable)(self.id, &all) else { return false };
        // The host gets room back in bands. Another program may have filled its disk, and history is
        // not given up for less than would help.
        let least = match shortage {
            Shortage::Host(_) | Shortage::Reserve(_) | Shortage::BlankDisc(_) => {
                self.log().first_shape().band_blocks().max(SMALL_BATCH_BLOCKS as u64)
            }
            _ => 0,
        };
        let last = all.last().filter(|_| least > 0);
        if last.is_some_and(|last| self.freed_by(&name, &last.name).is_ok_and(|it| it < least)) {
            return false;
        }
        // It may have got a hold before it was closed.
        if self.held().iter().any(|it| it.name == name) {
            return true;
        }
        if self.delete(&name).is_err() {
            return false;
        }
        self.log().array().env().counters.snapshots_given_up.add(1);
        let name = SnapshotPath::new(self.volumes.spec(self.id).map(|it| it.name).as_ref(), &name);
        tracing::warn!("snapshot {name} is deleted, since the drive needs its room");
        let merge = |writer: &mut LogWriter| writer.make_room(0).and_then(|()| writer.merge());
        while self.log().write_to_free(merge).unwrap_or(false) {}
        true
    }

    /// Its snapshots, oldest first.
    fn own(&self) -> Result<Vec<(LayerId, Snapshot)>> {
        self.log().load(Wait::Yes)?;
        Ok(self.log().map().outline.snapshots(self.id).collect())
    }

    fn blocks_of(&self, layer: LayerId) -> u64 {
        let size = self.log().map().outline.layers.get(&layer).and_then(|it| it.blocks);
        let most = self.log().shape().most_blocks(layer.volume());
        size.unwrap_or(self.log().first_shape().exported_blocks).min(most)
    }

    /// Makes a change that may lead to free space, to the layer of a snapshot.
    fn change_snapshot(
        &self,
        name: &SnapshotName,
        change: impl Fn(&mut LogWriter, LayerId) -> Result<Result<(), SnapshotError>>,
    ) -> Result<(), SnapshotError> {
        self.log().write_to_free(|writer| {
            let Some(layer) = self.log().map().outline.find(self.id, name) else {
                return Ok(Err(SnapshotError::Unknown(name.clone())));
            };
            change(writer, layer)
        })?
    }

    /// Runs `work` once it is sure that there can be one more snapshot, with this name.
    fn with_room_for(
        &self,
        name: &SnapshotName,
        work: impl FnOnce(&mut LogWriter) -> Result<()>,
    ) -> Result<(), SnapshotError> {
        self.log().write(|writer| {
            match self.volumes.snapshot_refusal(writer, &[(self.id, name)])? {
                Some(refusal) => Ok(Err(refusal)),
                None => work(writer).map(Ok),
            }
        })?
    }

    fn receive_in_own_layer(
        &self,
        snapshot: Snapshot,
        blocks: u64,
        resume: Option<&ResumePoint>,
        fill: Fill<'_>,
    ) -> Result<(), SnapshotError> {
        let (name, incoming) = (snapshot.name.clone(), Top::Incoming(self.id));
        if resume.is_none() {
            self.with_room_for(&name, |writer| writer.begin_receive(self.id))?;
        } else if self.log().write(|_| Ok(self.resume_point()))?.as_ref() != resume {
            return Err(Error::ReceiveInterrupted.into());
        }
        let reader = MapReader::new(self.log().clone(), incoming);
        fill(&mut IncomingLayer { volume: self, reader })?;
        // A volume may have taken the name meanwhile.
        self.with_room_for(&name, |writer| {
            let layer = writer.enter(incoming)?;
            writer.freeze(layer, snapshot, blocks).inspect_err(|_| self.log().doubt_map())
        })
    }

    /// The blocks that a snapshot stores beyond the one before it, or beyond its origin.
    fn written_in(&self, layer: LayerId) -> Result<u64> {
        let map = self.log().map();
        let mut earlier = map.outline.chain(Some(layer)).skip(1);
        let is_before = |it: &&Layer| {
            it.snapshot.is_some() || it.children.len() > 1 && it.id().volume() != self.id
        };
        let before = earlier.find(is_before).map(Layer::id);
        drop(earlier);
        drop(map);
        let reader = MapReader::new(self.log().clone(), Top::Snapshot(layer));
        let (mut written, mut rest) = (0, ALL_BLOCKS);
        while !rest.is_empty() {
            let own = reader.changes_since(before, rest.clone())?;
            let stored = own.changed.iter().filter(|it| matches!(it.1, RunContent::OnSet(_)));
            written += stored.map(|(blocks, _)| blocks.end - blocks.start).sum::<u64>();
            rest.start = own.end;
        }
        Ok(written)
    }
}

struct IncomingLayer<'a> {
    volume: &'a Shingled,
    reader: MapReader,
}

impl Incoming for IncomingLayer<'_> {
    fn read(&mut self, at: VolumeBlock, out: &mut Block) -> Result<()> {
        self.reader.read(at, std::slice::from_mut(out), Wait::Yes)
    }

    fn commit(&mut self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        if !self.volume.make_headroom(&|| blocks.len() as u64)? {
            return Err(Error::NoSpace(Shortage::Quota));
        }
        self.volume.volumes.commit_to(self.reader.top(), blocks)
    }

    fn discard(&mut self, ranges: &[Range<VolumeBlock>]) -> Result<()> {
        self.volume.volumes.discard_in(&self.reader, ranges)
    }

    fn mark_lost(&mut self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.volume.volumes.record_in(self.reader.top(), Body::Lost(blocks))
    }

    fn save(&mut self, point: ResumePoint) -> Result<()> {
        self.volume.volumes.record_in(self.reader.top(), Body::ResumePoint(point))
    }
}
