//! The records of the log. Each is a header block and then its content, in whole rows of one band.
//!
//! A record takes whole rows, so that its parity is written once and never read. Its blocks fill
//! them in ordinary stripe units, on the data libraries that the array had when it was written.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::bands::{LogAge, Stream};
use super::map::{LayerId, Span, SpanTarget};
use super::shape::{BandId, Shape};
use crate::array::Array;
use crate::base::{
    ArrayBlock, Error, LibraryId, Place, Result, Row, VolumeBlock, VolumeId, ZERO_BLOCK, cut,
};
use crate::store::{self, Format1, Kind};
use crate::volume::{Annotation, ResumePoint, Snapshot, VolumeSpec};

/// So many runs, or holes, fit in a header, however large their numbers.
pub const MAX_RUNS: usize = 350;
pub const MAX_HOLES: usize = 240;
/// Keeps a run's length to three bytes.
pub const MAX_RECORD_BLOCKS: u64 = 1 << 20;

/// Numbers the records of all streams in one order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogSequence(pub u64);

/// A point of the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPoint {
    /// That of the next record.
    pub sequence: LogSequence,
    pub age: LogAge,
}

/// Where a record begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPosition {
    pub band: BandId,
    pub row: Row,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BandRecord {
    pub sequence: LogSequence,
    /// The first record of those that were written and synced together with this one.
    pub batch: LogSequence,
    pub stream: Stream,
    pub layer: LayerId,
    pub body: Body,
    /// Where the stream's next record goes.
    pub next: LogPosition,
    /// How many data libraries it spans beyond those that the array was made with.
    pub added_libraries: u8,
}

impl Kind for BandRecord {
    const MAGIC: [u8; 8] = *b"RYSHLOG\0";
    type InFormat1 = Format1;
    const FIELDS_OF_FORMAT_3: usize = 1;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    /// Runs of blocks follow, each given by its first volume block and its length. In the stream
    /// of leaves the numbers are low fence keys.
    Blocks(Vec<(VolumeBlock, u64)>),
    Zero(Range<VolumeBlock>),
    Lost(Range<VolumeBlock>),
    /// The layer is frozen as this snapshot, and another begins.
    Freeze(Snapshot),
    /// The layer's snapshot is deleted.
    Thaw,
    /// Shows that the batch before was complete.
    Nothing,
    /// The snapshot that the layer is about to become has so many blocks.
    Size(u64),
    /// Many holes at once, which only a receive makes.
    Zeros(Vec<Range<VolumeBlock>>),
    /// That of the layer's snapshot, or of the one that it is about to become.
    Annotation(Annotation),
    ResumePoint(ResumePoint),
    /// The layer's volume is made, as a clone if it has an origin.
    NewVolume {
        spec: Box<VolumeSpec>,
        origin: Option<LayerId>,
    },
    ChangeVolume(Box<VolumeSpec>),
    DeleteVolume,
}

/// What lies where a record may begin.
pub enum HeaderRead {
    Blank,
    /// Torn, or damaged beyond repair. The error is absent if it was read, and is no header.
    Unreadable(Option<Error>),
    Record(BandRecord),
}

impl LogPosition {
    pub fn start_of(shape: &Shape, band: BandId) -> Self {
        Self { band, row: shape.rows_of(band).start }
    }

    pub fn is_sound(&self, shape: &Shape) -> bool {
        u64::from(self.band.0) < shape.bands && shape.rows_of(self.band).contains(&self.row)
    }

    /// The rows from here to the end of the band.
    pub fn remaining_rows(&self, shape: &Shape) -> Range<Row> {
        self.row..shape.rows_of(self.band).end
    }

    pub fn header_block(&self, shape: &Shape) -> ArrayBlock {
        let slot = shape.slot_of(self.band);
        shape.geometry.block(Place { slot, library: LibraryId(0), row: self.row })
    }

    /// Reads at the head of a stream, where the replica can show that no record was answered.
    pub fn read_at_head(&self, array: &Array, shape: &Shape) -> Result<HeaderRead> {
        let at = self.header_block(shape);
        match self.read(array, shape) {
            Ok(HeaderRead::Unreadable(Some(error))) | Err(error)
                if error.is_out_of_reach()
                    && (array.replica().never_held(at)
                        || array.replica().has_torn_copy::<BandRecord>(at)) =>
            {
                Ok(HeaderRead::Blank)
            }
            other => other,
        }
    }

    pub fn read(&self, array: &Array, shape: &Shape) -> Result<HeaderRead> {
        let mut block = [ZERO_BLOCK];
        match array.reader().probe(self.header_block(shape), &mut block) {
            Err(error) if error.is_beyond_parity() => {
                return Ok(HeaderRead::Unreadable(Some(error)));
            }
            other => other?,
        }
        let record = store::unseal_next::<BandRecord>(array.id(), &block[0]);
        Ok(match record.map_err(|error| error.of("a record of the shingled log"))? {
            Some(record) if record.fits(shape, self) => HeaderRead::Record(record),
            _ if block[0] == ZERO_BLOCK => HeaderRead::Blank,
            _ => HeaderRead::Unreadable(None),
        })
    }
}

impl BandRecord {
    /// Header included.
    pub fn blocks(&self) -> u64 {
        let Body::Blocks(runs) = &self.body else { return 1 };
        runs.iter().fold(1, |sum: u64, (_, length)| sum.saturating_add(*length))
    }

    fn width(&self, shape: &Shape) -> u64 {
        shape.first_width() + u64::from(self.added_libraries)
    }

    pub fn rows(&self, shape: &Shape) -> u64 {
        self.blocks().div_ceil(self.width(shape))
    }

    /// Where the blocks of a record at `position` lie, in their order, header included.
    pub fn runs(&self, shape: &Shape, position: LogPosition) -> Vec<Range<ArrayBlock>> {
        let (geometry, slot) = (&shape.geometry, shape.slot_of(position.band));
        let (mut runs, mut left) = (Vec::<Range<ArrayBlock>>::new(), self.blocks());
        for rows in cut(position.row.0..position.row.0 + self.rows(shape), geometry.unit_rows) {
            for library in geometry.data().iter().take(self.width(shape) as usize) {
                let start = geometry.block(Place { slot, library, row: Row(rows.start) });
                let count = left.min(rows.end - rows.start);
                match runs.last_mut() {
                    Some(last) if last.end == start => last.end += count,
                    _ => runs.extend((count > 0).then(|| start..start + count)),
                }
                left -= count;
            }
        }
        runs
    }

    /// Where the content of a record at `position` lies.
    pub fn spans(&self, shape: &Shape, position: LogPosition) -> Vec<Span> {
        let Body::Blocks(runs) = &self.body else { return Vec::new() };
        let mut places = self.runs(shape, position);
        places[0].start += 1;
        let mut places = places.into_iter().filter(|place| !place.is_empty()).peekable();
        let mut spans = Vec::with_capacity(runs.len());
        for (mut at, length) in runs.iter().copied() {
            let end = at + length;
            while let Some(place) = places.peek_mut().filter(|_| at < end) {
                let count = (end - at).min(place.end - place.start);
                spans.push(Span { blocks: at..at + count, target: SpanTarget::at(place.start) });
                at += count;
                place.start += count;
                places.next_if(Range::is_empty);
            }
        }
        spans
    }

    /// Whether a record read from `position` stays within its band and the volume.
    fn fits(&self, shape: &Shape, position: &LogPosition) -> bool {
        let (volume, most) = (self.layer.volume(), shape.most_blocks(self.layer.volume()));
        let within =
            |start: VolumeBlock, length: u64| length > 0 && start.0.saturating_add(length) <= most;
        let holds = |blocks: &Range<VolumeBlock>| {
            within(blocks.start, blocks.end.0.saturating_sub(blocks.start.0))
        };
        let body = match &self.body {
            Body::Blocks(runs) => runs.iter().all(|(start, length)| within(*start, *length)),
            Body::Zero(blocks) | Body::Lost(blocks) => holds(blocks),
            Body::Zeros(ranges) => ranges.iter().all(holds),
            Body::Size(blocks) => *blocks <= most,
            Body::ResumePoint(point) => point.next.0 <= most,
            Body::NewVolume { spec, .. } | Body::ChangeVolume(spec) => {
                volume != VolumeId::DRIVE && spec.is_within_limits()
            }
            Body::DeleteVolume => volume != VolumeId::DRIVE,
            Body::Freeze(_) | Body::Annotation(_) | Body::Thaw | Body::Nothing => true,
        };
        let rows = self.rows(shape);
        let rest = position.remaining_rows(shape);
        body && self.blocks() <= MAX_RECORD_BLOCKS
            && self.added_libraries <= shape.added_libraries()
            && self.sequence.0 < 1 << 63
            && volume <= VolumeId::LAST
            && rows <= rest.end - rest.start
            && self.next.is_sound(shape)
            && (self.next.band != position.band || self.next.row == position.row + rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_fields_keep_their_order() {
        store::expect_schema::<BandRecord>("shingled-record");
    }
}
