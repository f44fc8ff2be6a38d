//! Snapshots: each is the name of a record, and reads as the drive did when that was the newest.

use std::ops::Range;
use std::sync::Arc;

use super::appender::Appender;
use super::map::{self, BucketMap};
use super::record::{MapChange, Root, SnapshotEntry, WormState, WormTotals};
use super::{OpenLog, Worm, WormSettings};
use crate::base::{
    ArrayBlock, Block, Error, Extent, Geometry, Result, Shortage, VolumeBlock, Wait, bytes_in,
};
use crate::volume::{
    Annotation, BlockReader, Difference, Era, Fill, Incoming, ResumePoint, Snapshot, SnapshotError,
    SnapshotId, SnapshotName, SnapshotReport, Snapshots,
};

/// Hourly for ten years. Each costs only its name and its id, in memory and in every checkpoint.
const MAX_WORM_SNAPSHOTS: usize = 100_000;

/// No name is ever used again, so that is enough.
fn id_of(snapshot: &Snapshot) -> SnapshotId {
    SnapshotId { name: snapshot.name.clone(), serial: 0 }
}

impl Snapshots for Worm {
    fn list(&self) -> Result<Vec<Snapshot>> {
        let state = self.state(Wait::Yes)?.read();
        Ok(state.snapshots.iter().map(|entry| entry.snapshot.clone()).collect())
    }

    fn ids(&self) -> Result<Vec<SnapshotId>> {
        Ok(self.list()?.iter().map(id_of).collect())
    }

    fn history(&self) -> Result<Vec<(SnapshotId, Snapshot)>> {
        Ok(self.list()?.into_iter().map(|it| (id_of(&it), it)).collect())
    }

    fn survey(&self) -> Result<Vec<SnapshotReport>> {
        let report = |entry: &SnapshotEntry| SnapshotReport {
            snapshot: entry.snapshot.clone(),
            size: Some(bytes_in(entry.blocks(&self.settings, &self.log.array.geometry()))),
            changed_bytes: entry.measures.map(|it| bytes_in(it.written_blocks.min(self.blocks()))),
            freed_bytes: Some(0),
        };
        Ok(self.state(Wait::Yes)?.read().snapshots.iter().map(report).collect())
    }

    fn freed_by(&self, _: &SnapshotName, _: &SnapshotName) -> Result<u64> {
        Ok(0)
    }

    fn held(&self) -> Vec<Snapshot> {
        let Ok(state) = self.state(Wait::No) else { return Vec::new() };
        let state = state.read();
        let all = state.snapshots.iter().map(|entry| &entry.snapshot);
        all.filter(|it| !it.annotation.holds.is_empty()).cloned().collect()
    }

    fn resume_point(&self) -> Option<ResumePoint> {
        Some(self.state(Wait::No).ok()?.read().draft.as_ref()?.point.clone())
    }

    fn are_permanent(&self) -> bool {
        true
    }

    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError> {
        let OpenLog { chain, state } = self.loaded(Wait::Yes)?;
        let mut chain = chain.lock();
        check_room_for(&state.read(), &snapshot.name)?;
        let annotation = MapChange::annotating([&snapshot]);
        let mut changes = vec![
            MapChange::Snapshot(snapshot, chain.root()),
            measure(&state.read(), self.blocks()),
        ];
        changes.extend(annotation.into_iter().chain(state.read().savings_change()));
        Ok(chain.append(&[], |_| changes)?)
    }

    fn delete(&self, _: &SnapshotName) -> Result<(), SnapshotError> {
        Err(SnapshotError::Permanent)
    }

    fn annotate(
        &self,
        name: &SnapshotName,
        change: &dyn Fn(&mut Annotation),
    ) -> Result<(), SnapshotError> {
        let mut chain = self.loaded(Wait::Yes)?.chain.lock();
        let before = self.find(name)?.snapshot;
        let mut after = before.clone();
        change(&mut after.annotation);
        if after != before {
            chain.append(&[], |_| Vec::from_iter(MapChange::annotating([&after])))?;
        }
        Ok(())
    }

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn BlockReader>> {
        let entry = self.find(name).ok()?;
        Some(Arc::new(WormSnapshot {
            worm: self.this.upgrade()?,
            blocks: entry.blocks(&self.settings, &self.log.array.geometry()),
            root: entry.root,
            _user: self.maps.users.clone(),
        }))
    }

    fn roll_back(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        let OpenLog { chain, state } = self.loaded(Wait::Yes)?;
        let root = self.find(name)?.root;
        let mut chain = chain.lock();
        let mut fork = |keeps_hash_file: bool| {
            chain.fork(root, |then| {
                let now = state.read();
                let mut changes = now.all_but_the_map_since(then);
                changes.push(MapChange::Totals(WormTotals { era: now.era.next(), ..now.totals() }));
                changes.extend(now.savings_change());
                changes.extend(keeps_hash_file.then(|| now.hash_file_change()).flatten());
                changes
            })
        };
        // With no room for the present hash file, the snapshot's will do.
        match fork(true) {
            Err(Error::NoSpace(Shortage::WriteOnce)) => Ok(fork(false)?),
            other => Ok(other?),
        }
    }

    fn receive(
        &self,
        snapshot: Snapshot,
        blocks: u64,
        resume: Option<&ResumePoint>,
        fill: Fill<'_>,
    ) -> Result<(), SnapshotError> {
        let mut appender = Appender::new(self.loaded(Wait::Yes)?.chain.lock());
        check_room_for(&appender.state().read(), &snapshot.name)?;
        match resume {
            Some(point) => appender.resume_draft(point)?,
            None => appender.begin_draft(self.log.start_of(self.log.head())),
        }
        fill(&mut IncomingDraft { worm: self, appender: &mut appender })?;
        let draft = appender.state().read();
        let totals = WormTotals { era: draft.era.next(), ..draft.totals() };
        let annotation = MapChange::annotating([&snapshot]);
        let last =
            [MapChange::Received(snapshot), measure(&draft, blocks), MapChange::Totals(totals)];
        drop(draft);
        let savings = appender.live().read().savings_change();
        Ok(appender.publish_draft(last.into_iter().chain(annotation).chain(savings))?)
    }

    fn abandon_receive(&self) -> Result<()> {
        let mut chain = self.loaded(Wait::Yes)?.chain.lock();
        let totals = chain.state().read().totals();
        chain.append(&[], |_| vec![MapChange::Totals(totals)])
    }

    fn era(&self) -> Result<Era> {
        Ok(self.state(Wait::Yes)?.read().era)
    }

    fn settle(&self) -> Result<Era> {
        self.loaded(Wait::Yes)?.chain.lock().settle()?;
        self.era()
    }
}

/// The measures of a snapshot of so many `blocks` that is taken of `state`.
fn measure(state: &WormState, blocks: u64) -> MapChange {
    MapChange::Measures(vec![Some(state.measures(blocks))])
}

fn check_room_for(state: &WormState, name: &SnapshotName) -> Result<(), SnapshotError> {
    if state.snapshots.iter().any(|entry| entry.snapshot.name == *name) {
        return Err(SnapshotError::Exists(name.clone()));
    }
    if state.snapshots.len() >= MAX_WORM_SNAPSHOTS {
        return Err(SnapshotError::TooMany(state.snapshots.len()));
    }
    Ok(())
}

impl SnapshotEntry {
    /// One without measures is from format 1, in which no array grew.
    fn blocks(&self, settings: &WormSettings, geometry: &Geometry) -> u64 {
        let first_blocks = settings.first_blocks(geometry);
        self.measures.map_or(first_blocks, |it| it.blocks.min(settings.blocks(geometry)))
    }
}

impl Worm {
    fn find(&self, name: &SnapshotName) -> Result<SnapshotEntry, SnapshotError> {
        let state = self.state(Wait::Yes)?.read();
        let entry = state.snapshots.iter().find(|entry| entry.snapshot.name == *name);
        entry.cloned().ok_or_else(|| SnapshotError::Unknown(name.clone()))
    }

    pub(super) fn maps_at<const N: usize>(
        &self,
        roots: [Root; N],
        wait: Wait,
    ) -> Result<[Arc<BucketMap>; N]> {
        self.maps.get(roots, wait, |root| Ok(WormState::at(&self.log, root)?.0.map))
    }

    /// That of a snapshot, or else of an empty drive.
    pub(super) fn root_of(&self, snapshot: Option<&SnapshotId>) -> Result<Root> {
        let entry = snapshot
            .map(|id| self.find(&id.name))
            .transpose()
            .map_err(|_| Error::SnapshotDeleted)?;
        Ok(entry.and_then(|entry| entry.root))
    }
}

/// Its map is read by the first request, since opening an export must not wait for a robot.
struct WormSnapshot {
    worm: Arc<Worm>,
    blocks: u64,
    root: Root,
    _user: Arc<()>,
}

impl WormSnapshot {
    fn map(&self, wait: Wait) -> Result<Arc<BucketMap>> {
        self.worm.maps_at([self.root], wait).map(|[map]| map)
    }
}

impl BlockReader for WormSnapshot {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        let placed = self.map(wait)?.placed(first..first + out.len() as u64);
        map::read(&self.worm.log, &placed, first, out, wait)
    }

    fn extents(&self, blocks: Range<VolumeBlock>) -> Result<Vec<Extent>> {
        Ok(self.map(Wait::Yes)?.extents(blocks))
    }

    fn changes(
        &self,
        since: Option<&SnapshotId>,
        blocks: Range<VolumeBlock>,
    ) -> Result<Difference> {
        let [old, own] = self.worm.maps_at([self.worm.root_of(since)?, self.root], Wait::Yes)?;
        Ok(own.changes(&old, blocks, &self.worm.log))
    }

    fn owners(&self, blocks: &[Range<ArrayBlock>]) -> Result<Vec<Range<VolumeBlock>>> {
        let log = &self.worm.log;
        let places = log.in_log(blocks);
        // What was appended after the snapshot is no reason to load its map.
        let end = self.root.map(|root| root.first + root.stride(log));
        let has_losses = log.array.logbook().read(|it| it.lost_in_map);
        if !has_losses && places.first().is_none_or(|first| Some(first.start) >= end) {
            return Ok(Vec::new());
        }
        Ok(self.map(Wait::Yes)?.owners(&places))
    }
}

struct IncomingDraft<'a, 'b> {
    worm: &'a Worm,
    appender: &'a mut Appender<'b>,
}

impl Incoming for IncomingDraft<'_, '_> {
    fn read(&mut self, at: VolumeBlock, out: &mut Block) -> Result<()> {
        let placed = self.appender.state().read().map.placed(at..at + 1);
        map::read(&self.worm.log, &placed, at, std::slice::from_mut(out), Wait::Yes)
    }

    fn commit(&mut self, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        self.worm.flush(self.appender, blocks)
    }

    fn discard(&mut self, ranges: &[Range<VolumeBlock>]) -> Result<()> {
        let state = self.appender.state().read();
        let stored = ranges.iter().filter(|blocks| state.map.holds_any((*blocks).clone()));
        let trims = stored.cloned().map(MapChange::Trim).collect();
        drop(state);
        self.appender.append(&[], |_| trims)
    }

    fn mark_lost(&mut self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.worm.log.array.logbook().note_loss_in_map();
        self.appender.append(&[], |_| vec![MapChange::Lost(blocks)])
    }

    fn save(&mut self, point: ResumePoint) -> Result<()> {
        self.appender.save_draft(point)
    }
}
