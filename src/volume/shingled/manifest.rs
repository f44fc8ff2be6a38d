//! The manifest, which names all that a checkpoint has written.
//!
//! Its two copies have the room that the array needed when it was made. One that has outgrown that
//! lies in free places of inner nodes, its *annex*, and its own room holds only the list of those.

use serde::{Deserialize, Serialize};

use super::bands::{Band, Stream};
use super::map::{LayerId, Map, SpanTarget};
use super::marks::{self, Marks, Roots};
use super::raz::{self, NodeSlots};
use super::record::{LogPoint, LogPosition};
use super::shape::{BandId, RazBlock, Shape};
use super::shared::SharedLog;
use crate::base::{
    BLOCK_BYTES, Block, BrokenLog, Error, Result, Shortage, Slot, VolumeId, Wait, ZERO_BLOCK, runs,
};
use crate::store::{self, Format1, Kind, Plain, SealError};

/// All that the log had come to at a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub point: LogPoint,
    pub heads: [LogPosition; 4],
    pub layers: Roots,
    pub leaves: u64,
    /// One bit for each inner node's place that is taken.
    pub slots: Vec<u8>,
    /// The bands that are not free.
    pub bands: Vec<(BandId, Band)>,
    pub marks: Marks,
    /// The ascending places that the copies on the discs have for their annexes.
    #[serde(skip)]
    pub annexes: Vec<RazBlock>,
}

impl Kind for Manifest {
    const MAGIC: [u8; 8] = *b"RYSHMAN\0";
    type InFormat1 = Format1;
    const FIELDS_OF_FORMAT_3: usize = 3;
}

#[derive(Serialize, Deserialize)]
struct Annex(Vec<RazBlock>);

impl Kind for Annex {
    const MAGIC: [u8; 8] = *b"RYSHANX\0";
    type InFormat1 = Plain;
}

/// Whole rows, since those need nothing read.
fn sealed_rows(shared: &SharedLog, body: &impl Kind) -> Vec<Block> {
    let mut bytes = store::seal(shared.array.stamp(), body);
    bytes
        .resize(bytes.len().next_multiple_of(BLOCK_BYTES * shared.shape.first_width() as usize), 0);
    bytes.as_chunks().0.to_vec()
}

fn read_block(SharedLog { array, shape, .. }: &SharedLog, place: RazBlock) -> Result<Block> {
    let mut block = [ZERO_BLOCK];
    let at = shape.raz_address(place);
    match array.reader().read(at, &mut block, Wait::Yes) {
        Err(error) if error.is_out_of_reach() && array.replica().never_held(at) => Ok(ZERO_BLOCK),
        other => other.map(|()| block[0]),
    }
}

/// None if it is torn, or another array's.
fn unseal<T: Kind>(shared: &SharedLog, blocks: &[Block]) -> Result<Option<T>> {
    match store::unseal::<T>(blocks.as_flattened()) {
        Ok(sealed) => Ok((sealed.array == shared.array.id()).then_some(sealed.body)),
        Err(SealError::Damaged) => Ok(None),
        Err(newer) => Err(newer.of("the shingled map's manifest")),
    }
}

impl Manifest {
    /// That of a log to which nothing has been written.
    pub fn first(shape: &Shape) -> Self {
        let band = |stream: Stream| BandId(stream as u32);
        Self {
            point: LogPoint::default(),
            heads: Stream::ALL.map(|stream| LogPosition::start_of(shape, band(stream))),
            layers: vec![(LayerId(0), SpanTarget::ABSENT, None)],
            leaves: 0,
            slots: Vec::new(),
            bands: Stream::ALL
                .map(|stream| (band(stream), Band { stream: Some(stream), ..Band::default() }))
                .into(),
            marks: Marks::default(),
            annexes: Vec::new(),
        }
    }

    /// Writes one copy and then the other, so that either is enough at any time. Until then, the
    /// manifest that it replaces needs the places that are `taken`.
    pub fn write(&mut self, shared: &SharedLog, taken: &NodeSlots) -> Result<()> {
        self.write_copies(shared, shared.array.catalog().root_set(), [0, 1], taken)
    }

    /// Writes again a manifest that was read from `source`, which may have come from the replica.
    /// If its set is offline, it moves to another.
    pub fn restore(&mut self, shared: &SharedLog, source: u64) -> Result<()> {
        let home = shared.array.catalog().root_set();
        let nodes = NodeSlots::from_bytes(self.slots.clone());
        let SharedLog { array, shape, .. } = shared;
        let is_online = |slot| {
            !shape.sets_of(&shape.manifest_area(slot)).any(|at| array.health().is_offline(at))
        };
        let has_room = |slot: &Slot| {
            let area = shape.manifest_area(*slot);
            area.end.0 <= shape.raz_blocks()
                && runs::overlap(&area, &shape.manifest_area(home)).is_none()
                && is_online(*slot)
                && !nodes.has_any_in(shape, &area)
                && !self.annexes.iter().any(|place| area.contains(place))
        };
        let must_move = !is_online(home) && array.catalog().can_move_root();
        let other = must_move.then(|| shape.geometry.all_slots().find(has_room)).flatten();
        // The manifest at home counts until the move, so it keeps its annex if that fails.
        let mut written = self.clone();
        written.write_copies(shared, other.unwrap_or(home), [1 - source, source], &nodes)?;
        other.map_or(Ok(()), |slot| array.catalog().move_root(slot))?;
        self.annexes = written.annexes;
        Ok(())
    }

    fn write_copies(
        &mut self,
        shared: &SharedLog,
        slot: Slot,
        order: [u64; 2],
        taken: &NodeSlots,
    ) -> Result<()> {
        let shape = &shared.shape;
        let area = shape.manifest_area(slot);
        let body = sealed_rows(shared, self);
        let nodes = NodeSlots::from_bytes(self.slots.clone());
        let mut free = nodes.free(shared).filter(|place| {
            !area.contains(place)
                && !taken.has(shape, *place)
                && self.annexes.binary_search(place).is_err()
        });
        let mut annexes = Vec::new();
        for copy in order {
            let mut head = body.clone();
            if body.len() as u64 > shape.manifest_blocks {
                let annex = Annex(free.by_ref().take(body.len()).collect());
                head = sealed_rows(shared, &annex);
                if annex.0.len() < body.len() || head.len() as u64 > shape.manifest_blocks {
                    return Err(Error::NoSpace(Shortage::Raz));
                }
                raz::write(shared, annex.0.iter().copied().zip(body.iter().copied()))?;
                annexes.extend(annex.0);
            }
            let start = area.start.0 + copy * shape.manifest_blocks;
            raz::write(shared, (start..).map(RazBlock).zip(head))?;
        }
        drop(free);
        self.annexes = annexes;
        Ok(())
    }

    /// The newest manifest, and the copy that it comes from.
    pub fn read(shared: &SharedLog) -> Result<(Self, u64)> {
        // The first copy is written first, so it is never the older.
        let copies = [0, 1].map(|copy| Self::read_copy(shared, copy));
        let is_fatal = |error: &&Error| !error.is_beyond_parity();
        if let Some(error) = copies.iter().filter_map(|copy| copy.as_ref().err()).find(is_fatal) {
            return Err(error.clone());
        }
        match copies {
            [Ok(Some(first)), _] => Ok((first, 0)),
            [_, Ok(Some(second))] => Ok((second, 1)),
            [Err(error @ Error::Unavailable { .. }), _]
            | [_, Err(error @ Error::Unavailable { .. })] => Err(error),
            _ => Err(Error::BrokenLog(BrokenLog::Manifest)),
        }
    }

    fn read_copy(shared: &SharedLog, copy: u64) -> Result<Option<Self>> {
        let SharedLog { array, shape, .. } = shared;
        let start =
            shape.manifest_area(array.catalog().root_set()).start.0 + copy * shape.manifest_blocks;
        let mut blocks = vec![read_block(shared, RazBlock(start))?];
        if blocks[0] == ZERO_BLOCK {
            return Ok(Some(Self::first(shape)));
        }
        let claimed = store::sealed_bytes::<Self>(&blocks[0])
            .or(store::sealed_bytes::<Annex>(&blocks[0]))
            .map_or(0, |bytes| bytes.div_ceil(BLOCK_BYTES) as u64);
        for index in 1..claimed.min(shape.manifest_blocks) {
            blocks.push(read_block(shared, RazBlock(start + index))?);
        }
        let annex = unseal::<Annex>(shared, &blocks)?.filter(|Annex(places)| {
            places.is_sorted() && places.last().is_some_and(|last| last.0 < shape.raz_blocks())
        });
        let annexes = annex.map_or(Vec::new(), |Annex(places)| places);
        if !annexes.is_empty() {
            blocks = annexes.iter().map(|at| read_block(shared, *at)).collect::<Result<_>>()?;
        }
        let manifest = unseal::<Self>(shared, &blocks)?.filter(|manifest| manifest.fits(shape));
        Ok(manifest.map(|manifest| Self { annexes, ..manifest }))
    }

    pub fn map(&self, shape: &Shape) -> Map {
        marks::decode(&self.layers, &self.marks, shape)
    }

    /// Whether the drive has a layer to write to. Only one that a salvage left half way has none.
    pub fn is_open(&self) -> bool {
        let last = self.layers.iter().rfind(|(id, ..)| id.volume() == VolumeId::DRIVE);
        last.is_some_and(|(.., snapshot)| snapshot.is_none())
    }

    fn fits(&self, shape: &Shape) -> bool {
        const LIMIT: u64 = 1 << 62;
        let band = |(id, band): &(BandId, Band)| {
            u64::from(id.0) < shape.bands
                && band.live_blocks < LIMIT / shape.bands
                && band.written <= self.point.age
        };
        let is_used = |head: &LogPosition| {
            self.bands.iter().any(|(id, band)| *id == head.band && band.stream.is_some())
        };
        self.point.sequence.0.max(self.point.age.0).max(self.leaves) < LIMIT
            && self.heads.iter().all(|head| head.is_sound(shape) && is_used(head))
            && marks::are_sound(&self.layers, &self.marks, shape)
            && self.bands.iter().all(band)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_fields_keep_their_order() {
        store::expect_schema::<Manifest>("shingled-manifest");
        store::expect_schema::<Annex>("shingled-annex");
    }
}
