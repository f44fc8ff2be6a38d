//! Laying records out in batches, and writing those.

use super::Log;
use crate::base::{ArrayBlock, Block, Error, Result, Shortage, VolumeBlock, VolumeId, Wait, runs};
use crate::store;
use crate::volume::shingled::bands::Stream;
use crate::volume::shingled::map::LayerId;
use crate::volume::shingled::record::{
    BandRecord, Body, LogPosition, LogSequence, MAX_RECORD_BLOCKS, MAX_RUNS,
};
use crate::volume::shingled::shape::BandId;
use crate::volume::shingled::shared::SharedLog;

/// Bounds what recovery has to read and write again.
const MAX_BATCH_BLOCKS: u64 = 33 << 10;
/// The release of format 1 wipes no more after a crash.
const FORMAT_1_BATCH_BLOCKS: u64 = 8192;

/// Only runs this long are looked up, to have the host's cache let go of what they replace.
const LONG_RUN_BLOCKS: u64 = 256;

/// Records that are laid out, but not yet written.
struct RecordBatch {
    records: Vec<(LogPosition, BandRecord)>,
    blocks: usize,
}

impl Log {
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

    /// A log writes each version to a new place. So a stream would keep taking new memory of the host,
    /// and push out what clients read, unless the versions that it is about to replace left the cache.
    pub fn evict_replaced(&self, layer: LayerId, blocks: &[(VolumeBlock, &Block)]) {
        let SharedLog { array, map, nodes, .. } = &*self.shared;
        let mut replaced = Vec::new();
        for run in runs::of(blocks.iter().map(|(at, _)| *at)) {
            if run.end - run.start >= LONG_RUN_BLOCKS {
                let view = map.read().view_of(layer, run, usize::MAX);
                for span in view.spans(nodes, Wait::No).unwrap_or_default() {
                    replaced.extend(span.target.stored().map(|first| first..first + span.len()));
                }
            }
        }
        array.reader().evict(replaced);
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
        position: LogPosition,
        rows: u64,
        free: &mut impl Iterator<Item = BandId>,
    ) -> Result<LogPosition> {
        let shape = &self.shared.shape;
        let rest = position.remaining_rows(&self.shared.shape);
        // A row that has room for a header alone is left out.
        if (rest.end - rest.start).saturating_sub(rows) * shape.width() > 1 {
            return Ok(LogPosition { row: position.row + rows, ..position });
        }
        Ok(LogPosition::start_of(shape, free.next().ok_or(Error::NoSpace(Shortage::Log))?))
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
}
