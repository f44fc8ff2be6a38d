//! The log's one writer: appending records, and what each does to the map and the bands.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::bands::{Age, Band, Bands, Stream};
use super::manifest::Manifest;
use super::map::{LayerId, Map, Outline, Span, Target, VolumeState, gaps};
use super::record::{BandRecord, Body, LogSequence, MAX_RECORD_BLOCKS, MAX_RUNS, Point, Position};
use super::shape::BandId;
use super::shared::SharedLog;
use crate::base::{
    ArrayBlock, Block, Error, Result, Row, Shortage, Slot, VolumeBlock, VolumeId, Wait, runs,
};
use crate::store;

/// Bounds what recovery has to read and write again.
const MAX_BATCH_BLOCKS: u64 = 33 << 10;
/// The release of format 1 wipes no more after a crash.
const FORMAT_1_BATCH_BLOCKS: u64 = 8192;
/// Spans that are counted out in one step.
const ACCOUNT_SPANS: usize = 4096;

pub struct Log {
    shared: Arc<SharedLog>,
    bands: Bands,
    /// Where each stream's next record goes. The rest of that band is blank.
    heads: [Position; 4],
    now: Point,
    /// Blocks that have been changed, and whose places in the trees still count as live. Writes
    /// leave the counting for later, so that they need not read the map.
    uncounted: VecDeque<(LayerId, Range<VolumeBlock>)>,
    /// Whether a later record or a checkpoint shows that the last batch was complete.
    sealed: bool,
    last_client_change: Age,
    /// Bands that have been freed since the checkpoint. A replay takes them for used and would not
    /// wipe a torn batch there, so a batch may begin in one but never runs on into one.
    recycled: BTreeSet<BandId>,
}

/// Records that are laid out, but not yet written.
struct RecordBatch {
    records: Vec<(Position, BandRecord)>,
    blocks: usize,
}

/// Counts the blocks of a layer's span as live, or as live no more.
fn count(
    bands: &mut Bands,
    used: &mut BTreeMap<VolumeId, u64>,
    layer: LayerId,
    span: &Span,
    live: bool,
) {
    bands.count(span, live);
    if layer.volume() != VolumeId::DRIVE && span.target.stored().is_some() {
        let used = used.entry(layer.volume()).or_default();
        *used = if live { *used + span.len() } else { used.saturating_sub(span.len()) };
    }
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

    pub fn heads(&self) -> [Position; 4] {
        self.heads
    }

    pub fn now(&self) -> Point {
        self.now
    }

    pub fn is_sealed(&self) -> bool {
        self.sealed
    }

    pub fn last_client_change(&self) -> Age {
        self.last_client_change
    }

    /// A manifest now holds all that has been appended.
    pub fn note_checkpoint(&mut self) {
        self.sealed = true;
        self.recycled.clear();
    }

    /// Counts a leaf of the map as live, or as live no more.
    pub fn count_leaf(&mut self, address: ArrayBlock, live: bool) {
        self.bands.count_node(address, live);
    }

    /// Counts the blocks of a layer that is being dropped as live no more.
    pub fn count_out(&mut self, layer: LayerId, span: &Span) {
        count(&mut self.bands, &mut self.shared.map.write().used, layer, span, false);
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
        self.heads[stream as usize] = Position::start_of(&self.shared.shape, new);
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
        let free = self.bands.unused().map(|band| Position::start_of(shape, band));
        let on_set = free.chain(self.heads).filter(|at| shape.slot_of(at.band) == slot);
        runs::merged(on_set.map(|at| at.remaining_rows(shape)))
    }

    pub fn head(&self, stream: Stream) -> Position {
        self.heads[stream as usize]
    }

    /// The most rows that are written between two syncs. Recovery goes by it too, so adding a library
    /// does not change it.
    pub fn batch_rows(&self) -> u64 {
        let is_old = self.shared.array.stamp().format == store::Format::V1;
        let blocks = if is_old { FORMAT_1_BATCH_BLOCKS } else { MAX_BATCH_BLOCKS };
        self.shared.array.transaction_rows().min(blocks / self.shared.shape.first_width())
    }

    /// Appends ascending blocks, and returns where they went once that is synced.
    pub fn append(
        &mut self,
        stream: Stream,
        layer: LayerId,
        mut blocks: &[(VolumeBlock, &Block)],
    ) -> Result<Vec<ArrayBlock>> {
        let mut places = Vec::with_capacity(blocks.len());
        while !blocks.is_empty() {
            let batch = self.lay_out(stream, layer, blocks)?;
            let content = blocks.split_off(..batch.blocks).unwrap_or_default();
            places.extend(self.write(batch, content)?);
        }
        Ok(places)
    }

    /// Appends a record without content. With `close` the stream then leaves its band.
    pub fn note(&mut self, stream: Stream, layer: LayerId, body: Body, close: bool) -> Result<()> {
        let position = self.head(stream);
        let sequence = self.now.sequence;
        let next = self.position_after(
            position,
            if close { u64::MAX } else { 1 },
            &mut self.bands.free_after(position.band),
        )?;
        let added_libraries = self.shared.shape.added_libraries();
        let record =
            BandRecord { sequence, batch: sequence, stream, layer, body, next, added_libraries };
        self.write(RecordBatch { records: vec![(position, record)], blocks: 0 }, &[]).map(drop)
    }

    fn position_after(
        &self,
        position: Position,
        rows: u64,
        free: &mut impl Iterator<Item = BandId>,
    ) -> Result<Position> {
        let shape = &self.shared.shape;
        let rest = position.remaining_rows(&self.shared.shape);
        // A row that has room for a header alone is left out.
        if (rest.end - rest.start).saturating_sub(rows) * shape.width() > 1 {
            return Ok(Position { row: position.row + rows, ..position });
        }
        Ok(Position::start_of(shape, free.next().ok_or(Error::NoSpace(Shortage::Log))?))
    }

    /// Lays out as many of `blocks` as make one batch, all in one disc set.
    fn lay_out(
        &self,
        stream: Stream,
        layer: LayerId,
        blocks: &[(VolumeBlock, &Block)],
    ) -> Result<RecordBatch> {
        let shape = &self.shared.shape;
        let first = self.head(stream);
        let mut position = first;
        let mut rows_left = self.batch_rows();
        let mut batch = RecordBatch { records: Vec::new(), blocks: 0 };
        let mut free = self.bands.free_after(first.band);
        while batch.blocks < blocks.len()
            && rows_left * shape.width() > 1
            && shape.slot_of(position.band) == shape.slot_of(first.band)
            && (position.band == first.band || !self.recycled.contains(&position.band))
        {
            let rest = position.remaining_rows(shape);
            let waiting = &blocks[batch.blocks..];
            let room =
                (rows_left.min(rest.end - rest.start) * shape.width()).min(MAX_RECORD_BLOCKS) - 1;
            // Each leaf is a run of its own, since its number is a key.
            let runs = || {
                waiting[..waiting.len().min(room as usize)]
                    .chunk_by(|a, b| stream != Stream::Leaves && a.0 + 1 == b.0)
            };
            let mut count: usize = runs().take(MAX_RUNS).map(<[_]>::len).sum();
            if count < waiting.len() {
                // More follows, so no row is left short.
                count -= (count + 1) % shape.width() as usize;
            }
            let mut left = count;
            let run = |run: &[(VolumeBlock, _)]| {
                let length = run.len().min(left);
                left -= length;
                (length > 0).then_some((run[0].0, length as u64))
            };
            let sequence = LogSequence(self.now.sequence.0 + batch.records.len() as u64);
            let body = Body::Blocks(runs().map_while(run).collect());
            let mut record = BandRecord {
                sequence,
                batch: self.now.sequence,
                stream,
                layer,
                body,
                next: position,
                added_libraries: shape.added_libraries(),
            };
            record.next = self.position_after(position, record.rows(shape), &mut free)?;
            batch.blocks += count;
            rows_left -= record.rows(shape);
            batch.records.push((std::mem::replace(&mut position, record.next), record));
        }
        Ok(batch)
    }

    fn write(
        &mut self,
        batch: RecordBatch,
        content: &[(VolumeBlock, &Block)],
    ) -> Result<Vec<ArrayBlock>> {
        let SharedLog { array, shape, .. } = &*self.shared;
        let headers: Vec<_> = batch
            .records
            .iter()
            .map(|(_, record)| store::seal_block(array.stamp(), record))
            .collect();
        let mut metadata = Vec::new();
        let mut blocks = Vec::new();
        let mut places = Vec::new();
        let mut content = content.iter();
        for ((position, record), header) in batch.records.iter().zip(&headers) {
            let runs = record.runs(shape, *position);
            let mut cells = runs.iter().flat_map(runs::each);
            let first = blocks.len();
            blocks.extend(cells.next().map(|place| (place, header)));
            for (place, (at, block)) in cells.zip(&mut content) {
                if record.stream == Stream::Hot && record.layer.volume() == VolumeId::DRIVE {
                    array.faults().note_placement(*at, || shape.geometry.place(place));
                }
                blocks.push((place, *block));
                places.push(place);
            }
            let end = if record.stream == Stream::Leaves { blocks.len() } else { first + 1 };
            metadata.extend_from_slice(&blocks[first..end]);
        }
        array.append(&blocks)?;
        array.replica().put(&metadata)?;
        batch.records.iter().for_each(|(position, record)| self.apply(*position, record));
        self.shared.receipt.note(self.now.sequence);
        Ok(places)
    }

    /// Does what a record says. Recovery comes here too.
    pub fn apply(&mut self, position: Position, record: &BandRecord) {
        let shape = self.shared.shape;
        self.now = Point {
            sequence: LogSequence(record.sequence.0 + 1),
            age: Age(self.now.age.0 + record.rows(&shape)),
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
        let zero = if parent.is_none() { Target::ABSENT } else { Target::ZERO };
        match &record.body {
            Body::Blocks(_) => self.change(layer, record.spans(&shape, position)),
            Body::Zero(blocks) => self.change(layer, hole(blocks, zero)),
            Body::Zeros(ranges) => ranges.iter().for_each(|it| self.change(layer, hole(it, zero))),
            Body::Lost(blocks) => {
                self.shared.array.logbook().note_loss_in_map();
                self.change(layer, hole(blocks, Target::LOST));
            }
            _ => change_outline(&mut self.shared.map.write().outline, record),
        }
    }

    pub fn change(&mut self, layer: LayerId, spans: Vec<Span>) {
        let map: &mut Map = &mut self.shared.map.write();
        let Some(root) = map.outline.layers.get(&layer).map(|it| it.tree.root.target) else {
            return;
        };
        for span in spans {
            count(&mut self.bands, &mut map.used, layer, &span, true);
            let blocks = span.blocks.clone();
            let replaced = map.change(layer, span);
            replaced
                .iter()
                .for_each(|old| count(&mut self.bands, &mut map.used, layer, old, false));
            if root != Target::ABSENT {
                self.uncounted.extend(gaps(&blocks, &replaced).into_iter().map(|it| (layer, it)));
            }
        }
    }

    /// Counts out some of the blocks that changes have replaced, and says whether there were any.
    pub fn account(&mut self) -> Result<bool> {
        let shared = self.shared.clone();
        let any = !self.uncounted.is_empty();
        let mut budget = ACCOUNT_SPANS;
        while let Some((id, blocks)) = self.uncounted.pop_front_if(|_| budget > 0) {
            let tree = shared.map.read().outline.layers[&id].tree.clone();
            let spans = match tree.spans(&shared.nodes, &blocks, budget, Wait::Yes) {
                // The counts are only a guide, so a leaf that is out of reach stops nothing.
                Err(Error::Lost { .. } | Error::Unavailable { .. } | Error::SetOffline { .. }) => {
                    Vec::new()
                }
                other => other?,
            };
            spans.iter().for_each(|span| self.count_out(id, span));
            if let Some(last) =
                spans.last().filter(|last| spans.len() >= budget && last.blocks.end < blocks.end)
            {
                self.uncounted.push_front((id, last.blocks.end..blocks.end));
            }
            budget = budget.saturating_sub(spans.len().max(1));
        }
        Ok(any)
    }

    pub fn account_all(&mut self) -> Result<()> {
        // In order, so that each leaf is read once.
        self.uncounted
            .make_contiguous()
            .sort_unstable_by_key(|(layer, blocks)| (*layer, blocks.start));
        while self.account()? {}
        Ok(())
    }

    /// Counts the live blocks of every band anew from the map. Those that a leaf described are
    /// never counted out if it is lost, or out of reach when they are replaced.
    pub fn recount(&mut self) -> Result<()> {
        let emptied = self.bands.used().map(|(id, band)| (id, Band { live_blocks: 0, ..band }));
        let mut bands = Bands::new(self.shared.shape, &emptied.collect::<Vec<_>>());
        let mut used = BTreeMap::new();
        self.shared.scan(|layer, span, is_node| match is_node {
            true => bands.count(span, true),
            false => count(&mut bands, &mut used, layer, span, true),
        })?;
        self.shared.map.write().used = used;
        bands.used().for_each(|(id, band)| self.bands.set(id, band));
        self.uncounted.clear();
        Ok(())
    }

    /// Lets the host use the memory of dead bands for new ones, long before they are freed.
    pub fn forget_dead_bands(&mut self) {
        let SharedLog { array, shape, .. } = &*self.shared;
        for band in self.bands.take_dead() {
            if self.bands.get(band).live_blocks == 0 {
                array.reader().forget_cached(shape.slot_of(band), &shape.rows_of(band));
            }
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
