//! Snapshots. Making or deleting one takes a few records at most, whatever the volume holds.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::map::{LayerId, Top};
use super::read::MapReader;
use super::record::Body;
use super::write::SMALL_BATCH_BLOCKS;
use super::writer::LogWriter;
use super::{Owner, Shingled};
use crate::base::{Block, Error, Result, Shortage, VolumeBlock, Wait, bytes_in, runs};
use crate::volume::{
    Annotation, BlockReader, Era, Fill, Incoming, MAX_SNAPSHOTS, ResumePoint, RunContent, Snapshot,
    SnapshotError, SnapshotId, SnapshotName, SnapshotReport, Snapshots,
};

fn id_of((layer, snapshot): &(LayerId, Snapshot)) -> SnapshotId {
    SnapshotId { name: snapshot.name.clone(), serial: layer.0 }
}

impl Snapshots for Shingled {
    fn list(&self) -> Result<Vec<Snapshot>> {
        self.log.load(Wait::Yes)?;
        Ok(self.log.map().snapshots().map(|(_, snapshot)| snapshot).collect())
    }

    fn ids(&self) -> Result<Vec<SnapshotId>> {
        self.log.load(Wait::Yes)?;
        Ok(self.log.map().snapshots().map(|it| id_of(&it)).collect())
    }

    fn survey(&self) -> Result<Vec<SnapshotReport>> {
        self.log.load(Wait::Yes)?;
        let all: Vec<_> = self.log.map().snapshots().collect();
        let report = |(index, (layer, snapshot)): (usize, &(LayerId, Snapshot))| {
            let counts = self.weigh(&all, index..index + 1).ok();
            SnapshotReport {
                snapshot: snapshot.clone(),
                size: Some(bytes_in(self.blocks_of(*layer))),
                changed_bytes: counts.map(|(written, _)| bytes_in(written)),
                freed_bytes: counts.map(|(_, hidden)| bytes_in(hidden)),
            }
        };
        Ok(all.iter().enumerate().map(report).collect())
    }

    fn freed_by(&self, first: &SnapshotName, last: &SnapshotName) -> Result<u64> {
        self.log.load(Wait::Yes)?;
        let all: Vec<_> = self.log.map().snapshots().collect();
        let place = |name: &SnapshotName| {
            all.iter().position(|it| it.1.name == *name).ok_or(Error::SnapshotDeleted)
        };
        let range = place(first)?..place(last)? + 1;
        let mut stored = 0;
        for index in range.clone() {
            stored += self.weigh(&all, index..index + 1)?.0;
        }
        let (showing, hidden) = self.weigh(&all, range)?;
        Ok(stored.saturating_sub(showing - hidden))
    }

    fn held(&self) -> Vec<Snapshot> {
        let map = self.log.map();
        map.snapshots().map(|it| it.1).filter(|it| !it.annotation.holds.is_empty()).collect()
    }

    fn resume_point(&self) -> Option<ResumePoint> {
        self.log.map().marks.resume_point.clone()
    }

    fn are_permanent(&self) -> bool {
        false
    }

    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError> {
        self.with_room_for(&snapshot.name.clone(), |writer| {
            writer.freeze(snapshot, writer.log().shared().shape.exported_blocks)
        })
    }

    fn delete(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        self.change_snapshot(name, LogWriter::delete_snapshot)?;
        *self.shortage.lock() = None;
        Ok(())
    }

    fn annotate(
        &self,
        name: &SnapshotName,
        change: &dyn Fn(&mut Annotation),
    ) -> Result<(), SnapshotError> {
        self.change_snapshot(name, |writer, layer| {
            let mut annotation = self.log.map().annotation(layer);
            change(&mut annotation);
            writer.annotate(layer, annotation)
        })
    }

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn BlockReader>> {
        self.log.load(Wait::Yes).ok()?;
        let layer = self.log.map().find(name)?;
        Some(Arc::new(self.reader(Top::Snapshot(layer)).with_blocks(self.blocks_of(layer))))
    }

    fn roll_back(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        let outcome = self.change_snapshot(name, |writer, layer| {
            writer.roll_back(layer).inspect_err(|_| self.log.doubt_map())
        });
        self.idle_steps.store(0, Relaxed);
        outcome.inspect(|()| *self.shortage.lock() = None)
    }

    fn receive(
        &self,
        snapshot: Snapshot,
        blocks: u64,
        resume: Option<&ResumePoint>,
        fill: Fill<'_>,
    ) -> Result<(), SnapshotError> {
        self.owner.store(Owner::Receive);
        let outcome = self.receive_in_own_layer(snapshot, blocks, resume, fill);
        self.owner.store(Owner::Drive);
        if outcome.is_err() {
            *self.shortage.lock() = None;
            // If this fails too, `maintain` drops the layer.
            let _ = self.log.write_to_free(LogWriter::drop_failed_receive);
        }
        outcome
    }

    fn abandon_receive(&self) -> Result<()> {
        self.idle_steps.store(0, Relaxed);
        self.log.write_to_free(|writer| writer.enter(Top::Drive))
    }

    fn era(&self) -> Result<Era> {
        self.log.load(Wait::Yes)?;
        Ok(self.log.map().marks.era)
    }

    fn settle(&self) -> Result<Era> {
        self.log.write_to_free(|_| self.era())
    }
}

impl Shingled {
    /// Deletes a snapshot for the sake of a write, and says whether there was one to delete.
    pub(super) fn give_way(&self, shortage: &Shortage) -> bool {
        let all = self.list().unwrap_or_default();
        let Some((name, _closed)) = (self.expendable)(&all) else { return false };
        // The host gets room back in bands. Another program may have filled its disk, and history is
        // not given up for less than would help.
        let least = match shortage {
            Shortage::Snapshots | Shortage::Log | Shortage::Raz => 0,
            _ => self.first_shape.band_blocks().max(SMALL_BATCH_BLOCKS as u64),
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
        self.array.env().counters.snapshots_given_up.add(1);
        tracing::warn!("snapshot {name} is deleted, since the drive needs its room");
        while self
            .log
            .write_to_free(|it| it.make_room(0).and_then(|()| it.merge()))
            .unwrap_or(false)
        {}
        true
    }

    fn blocks_of(&self, layer: LayerId) -> u64 {
        let size = self.log.map().marks.sizes.get(&layer).copied();
        size.unwrap_or(self.first_shape.exported_blocks).min(self.blocks())
    }

    fn reader(&self, top: Top) -> MapReader {
        MapReader::new(self.log.clone(), top)
    }

    /// Makes a change that may lead to free space, to the layer of a snapshot.
    fn change_snapshot(
        &self,
        name: &SnapshotName,
        change: impl Fn(&mut LogWriter, LayerId) -> Result<()>,
    ) -> Result<(), SnapshotError> {
        self.log.write_to_free(|writer| {
            let Some(layer) = self.log.map().find(name) else {
                return Ok(Err(SnapshotError::Unknown(name.clone())));
            };
            change(writer, layer).map(Ok)
        })?
    }

    /// Runs `work` once it is sure that there can be one more snapshot, with this name.
    fn with_room_for(
        &self,
        name: &SnapshotName,
        work: impl FnOnce(&mut LogWriter) -> Result<()>,
    ) -> Result<(), SnapshotError> {
        self.log.write(|writer| {
            writer.enter(Top::Drive)?;
            if self.log.map().find(name).is_some() {
                return Ok(Err(SnapshotError::Exists(name.clone())));
            }
            while self.log.map().layers.len() > MAX_SNAPSHOTS {
                writer.make_room(0)?;
                if !writer.merge()? {
                    return Ok(Err(SnapshotError::TooMany(MAX_SNAPSHOTS)));
                }
            }
            work(writer).map(Ok)
        })?
    }

    fn receive_in_own_layer(
        &self,
        snapshot: Snapshot,
        blocks: u64,
        resume: Option<&ResumePoint>,
        fill: Fill<'_>,
    ) -> Result<(), SnapshotError> {
        if resume.is_none() {
            self.with_room_for(&snapshot.name, LogWriter::begin_receive)?;
        } else if self.log.write(|_| Ok(self.resume_point()))?.as_ref() != resume {
            return Err(Error::ReceiveInterrupted.into());
        }
        fill(&mut IncomingLayer { volume: self, reader: self.reader(Top::Incoming) })?;
        Ok(self.log.write(|writer| {
            writer.enter(Top::Incoming)?;
            writer.freeze(snapshot, blocks).inspect_err(|_| self.log.doubt_map())
        })?)
    }

    /// The blocks that the last of some snapshots stores beyond the one before them, and how many of
    /// those the state after them has no use for.
    fn weigh(&self, all: &[(LayerId, Snapshot)], some: Range<usize>) -> Result<(u64, u64)> {
        let before = some.start.checked_sub(1).map(|before| id_of(&all[before]));
        let own = &id_of(&all[some.end - 1]);
        let after = all.get(some.end).map_or(Top::Drive, |(next, _)| Top::Snapshot(*next));
        let (mut written, mut hidden) = (0, 0);
        let mut rest = VolumeBlock(0)..VolumeBlock(self.blocks());
        while !rest.is_empty() {
            let later = self.reader(after).changes(Some(own), rest.clone())?;
            let own = self
                .reader(Top::Snapshot(LayerId(own.serial)))
                .changes(before.as_ref(), rest.start..later.end)?;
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

struct IncomingLayer<'a> {
    volume: &'a Shingled,
    reader: MapReader,
}

impl Incoming for IncomingLayer<'_> {
    fn read(&mut self, at: VolumeBlock, out: &mut Block) -> Result<()> {
        self.reader.read(at, std::slice::from_mut(out), Wait::Yes)
    }

    fn commit(&mut self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.volume.commit_to(Top::Incoming, blocks)
    }

    fn discard(&mut self, ranges: &[Range<VolumeBlock>]) -> Result<()> {
        self.volume.discard_in(&self.reader, ranges)
    }

    fn mark_lost(&mut self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.volume.record_in(Top::Incoming, Body::Lost(blocks))
    }

    fn save(&mut self, point: ResumePoint) -> Result<()> {
        self.volume.record_in(Top::Incoming, Body::ResumePoint(point))
    }
}
