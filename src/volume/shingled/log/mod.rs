//! The log as its one writer knows it, and what each record does to the map and the bands.

mod accounting;
mod append;

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::bands::{Band, Bands, LogAge, Stream};
use super::manifest::Manifest;
use super::map::{LayerId, Outline, Span, SpanTarget, VolumeState};
use super::record::{BandRecord, Body, LogPoint, LogPosition, LogSequence};
use super::shape::BandId;
use super::shared::SharedLog;
use crate::base::{Error, Result, Row, Shortage, Slot, VolumeBlock, runs};

pub struct Log {
    shared: Arc<SharedLog>,
    bands: Bands,
    /// How many of the live blocks are nodes of the map.
    leaves: u64,
    /// Where each stream's next record goes. The rest of that band is blank.
    heads: [LogPosition; 4],
    now: LogPoint,
    /// Blocks that have been changed, and whose places in the trees still count as live. Writes
    /// leave the counting for later, so that they need not read the map.
    uncounted: VecDeque<(LayerId, Range<VolumeBlock>)>,
    /// Whether a later record or a checkpoint shows that the last batch was complete.
    sealed: bool,
    last_client_change: LogAge,
    /// Bands that have been freed since the checkpoint. A replay takes them for used and would not
    /// wipe a torn batch there, so a batch may begin in one but never runs on into one.
    recycled: BTreeSet<BandId>,
}

/// Does what a record says of volumes and snapshots.
fn change_outline(outline: &mut Outline, BandRecord { layer, body, .. }: &BandRecord) {
    let volume = layer.volume();
    match (body, outline.layers.get_mut(layer), outline.volumes.get_mut(&volume)) {
        (Body::Size(blocks), Some(layer), _) => layer.blocks = Some(*blocks),
        (Body::Annotation(annotation), Some(layer), _) => layer.annotation = annotation.clone(),
        (Body::Thaw, Some(layer), _) => layer.delete_snapshot(),
        (Body::Freeze(snapshot), ..) => outline.freeze(volume, snapshot.clone()),
        (Body::ResumePoint(point), _, Some(state)) => state.resume_point = Some(point.clone()),
        (Body::ChangeVolume(spec), _, Some(state)) => state.spec = Some(*spec.clone()),
        (Body::DeleteVolume, ..) => outline.delete_volume(volume),
        (Body::NewVolume { spec, origin }, ..) if volume > outline.last_volume => {
            let state = VolumeState { spec: Some(*spec.clone()), ..VolumeState::default() };
            outline.last_volume = volume;
            outline.volumes.insert(volume, state);
            outline.begin_layer(volume, origin.filter(|it| outline.layers.contains_key(it)));
        }
        _ => {}
    }
}

impl Log {
    /// The log as it was at a checkpoint.
    pub fn new(shared: Arc<SharedLog>, manifest: &Manifest) -> Self {
        Self {
            bands: Bands::new(shared.shape, &manifest.bands),
            leaves: manifest.leaves,
            shared,
            heads: manifest.heads,
            now: manifest.point,
            uncounted: VecDeque::new(),
            sealed: true,
            last_client_change: manifest.point.age,
            recycled: BTreeSet::new(),
        }
    }

    /// Shows the readers of `shared` the map that this log has built in private.
    pub fn publish_to(&mut self, shared: &Arc<SharedLog>) {
        let built = std::mem::take(&mut *self.shared.map.write());
        shared.map.write().replace(built);
        self.shared = shared.clone();
    }

    pub fn shared(&self) -> &Arc<SharedLog> {
        &self.shared
    }

    pub fn bands(&self) -> &Bands {
        &self.bands
    }

    pub fn leaves(&self) -> u64 {
        self.leaves
    }

    pub fn heads(&self) -> [LogPosition; 4] {
        self.heads
    }

    pub fn now(&self) -> LogPoint {
        self.now
    }

    pub fn is_sealed(&self) -> bool {
        self.sealed
    }

    pub fn last_client_change(&self) -> LogAge {
        self.last_client_change
    }

    /// A manifest now holds all that has been appended.
    pub fn note_checkpoint(&mut self) {
        self.sealed = true;
        self.recycled.clear();
    }

    /// Takes no bands on the sets that are offline now.
    pub fn note_offline_sets(&mut self) {
        self.bands.set_offline(self.shared.array.health().offline_sets());
    }

    pub fn note_returned_sets(&mut self) {
        if self.bands.has_offline_sets() {
            self.note_offline_sets();
        }
    }

    /// The next records use all that the array has in the shape of `shared`.
    pub fn follow_growth(&mut self, shared: Arc<SharedLog>) {
        self.bands.grow_to(shared.shape);
        self.shared = shared;
        self.note_offline_sets();
    }

    /// Moves a stream from a set that is offline to a free band, and returns that. No record says
    /// so, so a checkpoint must follow.
    pub fn move_head(&mut self, stream: Stream) -> Result<BandId> {
        let old = self.head(stream);
        let new = self.bands.free_after(old.band).next().ok_or_else(|| self.out_of_room(stream))?;
        // A torn batch on that set cannot be wiped now, so that is left to the cleaner.
        let used = Band { stream: Some(stream), live_blocks: 0, written: self.now.age };
        for band in self.bands.reach_of_batch(old.band, self.batch_rows()).into_iter().chain([new])
        {
            self.bands.set(band, used);
        }
        self.heads[stream as usize] = LogPosition::start_of(&self.shared.shape, new);
        Ok(new)
    }

    /// Why a stream has no band to go on in. Those of a set that is offline may come back.
    pub fn out_of_room(&self, stream: Stream) -> Error {
        let block = self.head(stream).header_block(&self.shared.shape);
        self.shared
            .array
            .health()
            .admit(block..block + 1)
            .err()
            .unwrap_or(Error::NoSpace(Shortage::Log))
    }

    /// The rows of a set that no record lies in.
    pub fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        let shape = &self.shared.shape;
        let free = self.bands.unused().map(|band| LogPosition::start_of(shape, band));
        let on_set = free.chain(self.heads).filter(|at| shape.slot_of(at.band) == slot);
        runs::merged(on_set.map(|at| at.remaining_rows(shape)))
    }

    pub fn head(&self, stream: Stream) -> LogPosition {
        self.heads[stream as usize]
    }

    /// Does what a record says. Recovery comes here too.
    pub fn apply(&mut self, position: LogPosition, record: &BandRecord) {
        let shape = self.shared.shape;
        self.now = LogPoint {
            sequence: LogSequence(record.sequence.0 + 1),
            age: LogAge(self.now.age.0 + record.rows(&shape)),
        };
        self.heads[record.stream as usize] = record.next;
        self.sealed = record.body == Body::Nothing;
        if !self.sealed && record.stream == Stream::Hot {
            self.last_client_change = self.now.age;
        }
        for id in [position.band, record.next.band] {
            // In a replay the band may still count blocks of an earlier use, until they are counted
            // out.
            self.bands.set(
                id,
                Band { stream: Some(record.stream), written: self.now.age, ..self.bands.get(id) },
            );
        }

        let hole =
            |blocks: &Range<VolumeBlock>, target| vec![Span { blocks: blocks.clone(), target }];
        // A checkpoint holds the map's lock while it appends leaves.
        if record.stream == Stream::Leaves {
            return;
        }
        let layer = record.layer;
        let parent = self.shared.map.read().outline.layers.get(&layer).and_then(|it| it.parent);
        // A layer without a parent has nothing to hide.
        let zero = if parent.is_none() { SpanTarget::ABSENT } else { SpanTarget::ZERO };
        match &record.body {
            Body::Blocks(_) => self.change(layer, record.spans(&shape, position)),
            Body::Zero(blocks) => self.change(layer, hole(blocks, zero)),
            Body::Zeros(ranges) => ranges.iter().for_each(|it| self.change(layer, hole(it, zero))),
            Body::Lost(blocks) => {
                self.shared.array.logbook().note_loss_in_map();
                self.change(layer, hole(blocks, SpanTarget::LOST));
            }
            _ => change_outline(&mut self.shared.map.write().outline, record),
        }
    }

    /// Waits until no reader can still hold a place that the map has given up.
    pub fn await_readers(&self) {
        let earlier = std::mem::take(&mut self.shared.map.write().readers);
        while Arc::strong_count(&earlier) > 1 {
            std::thread::sleep(Duration::from_micros(200));
        }
    }

    /// Gives the host back the end of a band, to which nothing refers any more.
    pub fn wipe_from(&self, band: BandId, row: Row) -> Result<()> {
        let SharedLog { array, shape, .. } = &*self.shared;
        self.await_readers();
        array.wipe(shape.slot_of(band), &[row..shape.rows_of(band).end])
    }

    /// Makes bands blank and free. Nothing refers to them any more, on the discs or in memory.
    pub fn free(&mut self, mut bands: Vec<BandId>) -> Result<()> {
        // Or their old blocks would later be counted out of their next use.
        self.account_all()?;
        self.await_readers();
        let SharedLog { array, shape, .. } = &*self.shared;
        bands.sort_unstable();
        for bands in bands.chunk_by(|a, b| shape.slot_of(*a) == shape.slot_of(*b)) {
            array.wipe(
                shape.slot_of(bands[0]),
                &bands.iter().map(|band| shape.rows_of(*band)).collect::<Vec<_>>(),
            )?;
            bands.iter().for_each(|band| self.bands.set(*band, Band::default()));
            self.recycled.extend(bands);
            self.shared.totals.cleaned_bands.add(bands.len() as u64);
        }
        Ok(())
    }
}
