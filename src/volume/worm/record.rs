//! What the log holds besides data, and reading it back.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::log::{LogBlock, LogRow, WormLog};
use super::map::{BucketMap, Flush, MapMoves, Placed};
use super::unusable_record;
use crate::base::index::Index;
use crate::base::{Block, Result, VolumeBlock, Wait, ZERO_BLOCK};
use crate::store::{Format, Kind, Plain, SealError, unseal};
use crate::volume::dedup::Savings;
use crate::volume::dedup::index::{HashFile, IndexEntry, Rewritten};
use crate::volume::{Annotation, Era, ResumePoint, Snapshot, SnapshotName};

/// Where a record is. A second copy follows in other rows, so that no bad row costs the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RecordPlace {
    pub first: LogBlock,
    pub blocks: u32,
}

/// The newest record of some moment. There is none while the drive has never been written.
pub type Root = Option<RecordPlace>;

/// A checkpoint stores the fields that format 1 had. Changes of their own follow it with the rest.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct WormState {
    pub map: BucketMap,
    pub snapshots: Vec<SnapshotEntry>,
    /// Rows that may be torn, and that nothing refers to.
    pub voids: Vec<Range<LogRow>>,
    pub data_blocks: u64,
    pub flushes: u64,
    pub merges: u64,
    #[serde(skip)]
    pub era: Era,
    #[serde(skip)]
    pub hash_file: HashFile,
    #[serde(skip)]
    pub savings: Savings,
    /// It was made from the present map, so any change of that ends it.
    #[serde(skip)]
    pub draft: Option<SavedDraft>,
}

/// What an unfinished receive has made.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedDraft {
    pub point: ResumePoint,
    /// The log's head when it was begun.
    pub start: LogBlock,
    pub changes: Vec<MapChange>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct SnapshotEntry {
    pub snapshot: Snapshot,
    pub root: Root,
    /// Format 1 took none.
    #[serde(skip)]
    pub measures: Option<Measures>,
}

impl SnapshotEntry {
    /// Whether they differ in their annotations at most.
    fn is(&self, other: &Self) -> bool {
        (&self.snapshot.name, self.root, self.measures)
            == (&other.snapshot.name, other.root, other.measures)
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Measures {
    /// The drive's size.
    pub blocks: u64,
    /// Since the snapshot before.
    pub written_blocks: u64,
}

/// What a rollback does not take back.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct WormTotals {
    pub data_blocks: u64,
    pub flushes: u64,
    pub merges: u64,
    pub era: Era,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum MapChange {
    /// All that came before, so that the chain can end here.
    Checkpoint(Box<WormState>),
    Flush(Flush),
    Trim(Range<VolumeBlock>),
    Snapshot(Snapshot, Root),
    Void(Range<LogRow>),
    /// These blocks read as errors.
    Lost(Range<VolumeBlock>),
    /// More of the map's origins.
    Origins(Index),
    /// Those of the last so many snapshots.
    Measures(Vec<Option<Measures>>),
    Totals(WormTotals),
    /// A snapshot of the very record that holds this.
    Received(Snapshot),
    /// Runs that refer to data which is in the log, and where the log's head was.
    Share {
        time: LogBlock,
        runs: Vec<Placed>,
    },
    HashFile(HashFile),
    /// Updates of the hash file, which wait for their buckets to be written.
    Fingerprints(Vec<IndexEntry>),
    Buckets(Rewritten),
    /// Those of all time.
    Savings(Savings),
    /// In the order of the snapshots.
    Annotations(Vec<(SnapshotName, Annotation)>),
    /// A draft begins, in place of any other.
    Draft(SavedDraft),
    /// It goes on with these changes.
    MoreDraft(SavedDraft),
}

impl MapChange {
    /// An array in an older format goes without it, and allows nothing that depends on it.
    pub fn first_format(&self) -> Format {
        match self {
            Self::Checkpoint(_) | Self::Snapshot(..) | Self::Void(_) => Format::V1,
            Self::Flush(_) | Self::Trim(_) | Self::Lost(_) => Format::V1,
            Self::Annotations(_) | Self::Draft(_) | Self::MoreDraft(_) => Format::V3,
            _ => Format::V2,
        }
    }

    /// The annotations of these snapshots, unless there are none.
    pub fn annotating<'a>(snapshots: impl IntoIterator<Item = &'a Snapshot>) -> Option<Self> {
        let all = Vec::from_iter(
            snapshots.into_iter().map(|it| (it.name.clone(), it.annotation.clone())),
        );
        (!all.is_empty()).then_some(Self::Annotations(all))
    }

    /// Whether a draft that was made before it no longer fits the drive. Totals come with a new era.
    fn ends_draft(&self) -> bool {
        use MapChange::{Flush, Lost, Share, Snapshot, Totals, Trim};
        matches!(self, Flush(_) | Trim(_) | Lost(_) | Share { .. } | Snapshot(..) | Totals(_))
    }

    /// Whether it is about the log alone, and so holds whatever becomes of a draft.
    pub fn is_of_the_log(&self) -> bool {
        matches!(
            self,
            Self::HashFile(_) | Self::Fingerprints(_) | Self::Buckets(_) | Self::Savings(_)
        )
    }
}

#[derive(Serialize, Deserialize)]
pub struct WormRecord {
    pub previous: Root,
    pub changes: Vec<MapChange>,
}

impl WormRecord {
    /// Fills in what it could not say before its own place was known.
    pub fn placed_at(mut self, place: RecordPlace) -> Self {
        for change in &mut self.changes {
            if let MapChange::Received(snapshot) = change {
                *change = MapChange::Snapshot(snapshot.clone(), Some(place));
            }
        }
        self
    }
}

/// Says that a record, and all before it, is whole and has its parity. It fills rows of its own.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Anchor {
    /// Its first row, which tells it from a copy among a client's data.
    pub at: LogRow,
    pub root: Root,
    /// Whether it only repeats the one before it, to show that that one is whole too.
    pub closing: bool,
}

impl Kind for WormRecord {
    const MAGIC: [u8; 8] = *b"RYWRMREC";
    type InFormat1 = Plain;
}

impl Kind for Anchor {
    const MAGIC: [u8; 8] = *b"RYWRMANC";
    type InFormat1 = Plain;
}

impl RecordPlace {
    /// How far the second copy lies from the first.
    pub fn stride(&self, log: &WormLog) -> u64 {
        u64::from(self.blocks).next_multiple_of(log.width())
    }

    /// Copies the record to the replica, and returns the one before it.
    pub fn replicate(&self, log: &WormLog) -> Result<Root> {
        let blocks = self.read_blocks(log)?;
        let record = self.decode(&blocks)?;
        self.replicate_blocks(log, &blocks).map(|()| record.previous)
    }

    pub fn replicate_blocks(&self, log: &WormLog, blocks: &[Block]) -> Result<()> {
        let place = |(index, block)| Ok((log.on_array(self.first + index)?, block));
        log.array.replica().put(&(0..).zip(blocks).map(place).collect::<Result<Vec<_>>>()?)
    }

    pub fn read(&self, log: &WormLog) -> Result<WormRecord> {
        self.decode(&self.read_blocks(log)?)
    }

    fn read_blocks(&self, log: &WormLog) -> Result<Vec<Block>> {
        log.on_array(self.first + self.blocks.into())?;
        let mut blocks = vec![ZERO_BLOCK; self.blocks as usize];
        let places = || (0..).map(|index| self.first + index);
        if log.read(places().zip(&mut blocks), Wait::Yes).is_err() {
            for (at, block) in places().zip(&mut blocks) {
                let mut read = |at| log.read([(at, &mut *block)].into_iter(), Wait::Yes);
                read(at).or_else(|_| read(at + self.stride(log)))?;
            }
        }
        Ok(blocks)
    }

    fn decode(&self, blocks: &[Block]) -> Result<WormRecord> {
        let record = unseal::<WormRecord>(blocks.as_flattened()).and_then(|record| {
            let earlier = record.body.previous.is_none_or(|previous| previous.first < self.first);
            earlier.then(|| record.body.placed_at(*self)).ok_or(SealError::Damaged)
        });
        record.map_err(unusable_record)
    }
}

impl WormState {
    /// The state at `root`, and how many blocks of records have come since its checkpoint.
    pub fn at(log: &WormLog, mut root: Root) -> Result<(Self, u64)> {
        let (mut records, mut blocks) = (Vec::new(), 0);
        while let Some(place) = root {
            let record = place.read(log)?;
            root = record.previous;
            blocks += root.map_or(0, |_| u64::from(place.blocks));
            records.push(record);
        }
        let mut state = Self::default();
        state.apply(records.into_iter().rev().flat_map(|record| record.changes));
        Ok((state, blocks))
    }

    pub fn totals(&self) -> WormTotals {
        let Self { data_blocks, flushes, merges, era, .. } = *self;
        WormTotals { data_blocks, flushes, merges, era }
    }

    /// The changes that make this state from any other.
    pub fn as_changes(&self) -> Vec<MapChange> {
        let mut changes = vec![
            MapChange::Checkpoint(Box::new(self.without_hash_file())),
            MapChange::Origins(self.map.origins.clone()),
            MapChange::Measures(self.snapshots.iter().map(|entry| entry.measures).collect()),
            MapChange::Totals(self.totals()),
        ];
        changes.extend(self.hash_file_change().into_iter().chain(self.savings_change()));
        let snapshots = self.snapshots.iter().map(|entry| &entry.snapshot);
        changes.extend(MapChange::annotating(
            snapshots.filter(|it| it.annotation != Annotation::default()),
        ));
        changes.extend(self.draft.clone().map(MapChange::Draft));
        changes
    }

    /// It has no draft either.
    pub fn without_hash_file(&self) -> Self {
        Self {
            map: self.map.clone(),
            snapshots: self.snapshots.clone(),
            voids: self.voids.clone(),
            hash_file: HashFile::default(),
            draft: None,
            ..*self
        }
    }

    pub fn hash_file_change(&self) -> Option<MapChange> {
        (!self.hash_file.is_empty()).then(|| MapChange::HashFile(self.hash_file.clone()))
    }

    /// A flush that changes nothing has no record, so any other takes its savings along.
    pub fn savings_change(&self) -> Option<MapChange> {
        (self.savings.blocks() > 0).then_some(MapChange::Savings(self.savings))
    }

    /// The changes that give an earlier state the snapshots and voids of this one.
    pub fn all_but_the_map_since(&self, then: &Self) -> Vec<MapChange> {
        let pairs = || self.snapshots.iter().zip(&then.snapshots);
        let snapshots = self.snapshots.get(then.snapshots.len()..);
        let snapshots = snapshots.filter(|_| pairs().all(|(now, then)| now.is(then)));
        let Some((snapshots, voids)) = snapshots.zip(self.voids.strip_prefix(&then.voids[..]))
        else {
            // A salvage has come between.
            return Self { map: then.map.clone(), ..self.without_hash_file() }.as_changes();
        };
        let measures = MapChange::Measures(snapshots.iter().map(|entry| entry.measures).collect());
        let changed = pairs().filter(|(now, then)| now.snapshot != then.snapshot).map(|it| it.0);
        let annotations =
            MapChange::annotating(changed.chain(snapshots).map(|entry| &entry.snapshot));
        let snapshots =
            snapshots.iter().map(|it| MapChange::Snapshot(it.snapshot.clone(), it.root));
        snapshots
            .chain([measures])
            .chain(annotations)
            .chain(voids.iter().cloned().map(MapChange::Void))
            .collect()
    }

    /// No snapshot has a block that lies beyond this.
    pub fn snapshots_end(&self) -> LogBlock {
        self.snapshots.last().and_then(|entry| entry.root).map_or(LogBlock(0), |root| root.first)
    }

    /// Those of a snapshot of so many `blocks` that is taken now.
    pub fn measures(&self, blocks: u64) -> Measures {
        Measures { blocks, written_blocks: self.map.written_from(self.snapshots_end()) }
    }

    pub fn apply(&mut self, changes: impl IntoIterator<Item = MapChange>) {
        let mut moves = MapMoves::default();
        changes.into_iter().for_each(|change| self.apply_one(change, &mut moves));
        self.map.finish(moves);
    }

    fn apply_one(&mut self, change: MapChange, moves: &mut MapMoves) {
        if change.ends_draft() {
            self.draft = None;
        }
        match change {
            MapChange::Checkpoint(state) => (*self, *moves) = (*state, MapMoves::default()),
            MapChange::Flush(flush) => {
                let Range { start, end } = flush.group.place;
                self.data_blocks = self.data_blocks.saturating_add(end.0.saturating_sub(start.0));
                self.flushes = self.flushes.saturating_add(1);
                self.merges = self.merges.saturating_add((!flush.absorbs.is_empty()).into());
                self.map.add(flush, moves);
            }
            MapChange::Trim(blocks) => self.map.trim(blocks, moves),
            MapChange::Snapshot(snapshot, root) => {
                // As it is stored, whether or not this is a replay.
                let snapshot = Snapshot::new(snapshot.name, snapshot.created);
                self.snapshots.push(SnapshotEntry { snapshot, root, measures: None })
            }
            MapChange::Void(rows) => self.voids.push(rows),
            MapChange::Lost(blocks) => self.map.mark_lost(blocks, moves),
            MapChange::Origins(all) if self.map.origins.extents() == 0 => self.map.origins = all,
            MapChange::Origins(more) => self.map.origins.extend(more.within(Index::ALL)),
            MapChange::Measures(all) => {
                let last = self.snapshots.iter_mut().rev().zip(all.into_iter().rev());
                last.for_each(|(entry, measures)| entry.measures = measures);
            }
            MapChange::Totals(WormTotals { data_blocks, flushes, merges, era }) => {
                *self = Self { data_blocks, flushes, merges, era, ..std::mem::take(self) }
            }
            // It has become a `Snapshot` by now.
            MapChange::Received(_) => {}
            MapChange::Share { time, runs } => {
                runs.into_iter().for_each(|run| self.map.share(run, time, moves))
            }
            MapChange::HashFile(file) => self.hash_file = file,
            MapChange::Fingerprints(entries) => self.hash_file.insert(entries),
            MapChange::Buckets(rewritten) => self.hash_file.note(rewritten),
            MapChange::Savings(savings) => self.savings = savings,
            MapChange::Annotations(all) => {
                let mut earlier = self.snapshots.iter_mut().rev().map(|entry| &mut entry.snapshot);
                for (name, annotation) in all.into_iter().rev() {
                    if let Some(snapshot) = earlier.find(|it| it.name == name) {
                        snapshot.annotation = annotation;
                    }
                }
            }
            MapChange::Draft(draft) => self.draft = Some(draft),
            MapChange::MoreDraft(more) => {
                if let Some(draft) = &mut self.draft {
                    draft.point = more.point;
                    draft.changes.extend(more.changes);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::expect_schema;

    #[test]
    fn the_stored_fields_keep_their_order() {
        expect_schema::<Anchor>("worm-anchor");
        expect_schema::<WormRecord>("worm-record");
    }
}
