//! Going on when a disc set is offline, and starting again when the map is beyond repair.

use std::ops::Range;
use std::sync::Arc;

use super::Parts;
use super::bands::{Band, Stream};
use super::log::Log;
use super::map::{LayerId, Map, Span, Target};
use super::raz::Manifest;
use super::record::{Header, Position, Sequence};
use super::shape::BandId;
use crate::model::address::{Row, Slot};
use crate::model::runs;
use crate::volume::{Error, Result, Snapshot};

/// Puts the records of a log that starts again beyond any that are left of the old one.
const SEQUENCE_LEAP: u64 = 1 << 32;

impl Log {
    /// Whether a stream or the manifest is on a set that has gone offline since the recovery.
    pub fn needs_to_move(&self) -> bool {
        let Parts { array, shape, .. } = &*self.parts;
        let heads = self.heads.iter().map(|head| shape.slot_of(head.band));
        array.has_replica() && heads.chain([array.root_set()]).any(|slot| array.is_offline(slot))
    }

    /// Gives the streams that are on offline sets new bands, by a checkpoint.
    pub fn leave_offline_sets(&mut self) -> Result<()> {
        let (parts, rows) = (self.parts.clone(), self.batch_rows());
        let is_stuck = |stream: &Stream| self.bands.is_offline(self.head(*stream).band);
        let stuck: Vec<_> = Stream::ALL.into_iter().filter(is_stuck).collect();
        if stuck.is_empty() {
            return Ok(());
        }
        let mut taken = Vec::new();
        for stream in stuck {
            let old = self.head(stream).band;
            let Some(new) = self.bands.free_after(old).next() else {
                let block = self.head(stream).header_block(&parts.shape);
                return parts
                    .array
                    .admit(block..block + 1)
                    .and(Err(Error::no_space(super::Shortage::Log)));
            };
            // A torn batch there cannot be wiped now, so that is left to the cleaner.
            for band in self.bands.reach_of_batch(old, rows).into_iter().chain([new]) {
                self.bands.set(
                    band,
                    Band { stream: Some(stream), live_blocks: 0, written: self.now.age },
                );
            }
            self.heads[stream as usize] = Position::start_of(&parts.shape, new);
            taken.push(new);
        }

        // If the checkpoint is cut short, no recovery finds its leaves. So the bands that they can
        // reach must not pass for blank ones.
        let reachable = self.bands.free_after(self.head(Stream::Leaves).band);
        taken.extend(reachable.take(2 * self.reserve() as usize));
        let garbage = Band { stream: Some(Stream::Leaves), ..Band::default() };
        let bands = &mut self.manifest.bands;
        bands.extend(taken.into_iter().map(|band| (band, garbage)));
        bands.sort_by_key(|(band, _)| *band);
        bands.dedup_by_key(|(band, _)| *band);
        self.manifest.write(&parts)?;
        self.checkpoint()
    }

    /// The rows of a set that no record lies in.
    pub fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        let shape = &self.parts.shape;
        let free = self.bands.unused().map(|band| Position::start_of(shape, band));
        let on_set = free.chain(self.heads).filter(|at| shape.slot_of(at.band) == slot);
        runs::merged(on_set.map(|at| at.rest(shape)))
    }

    /// Makes those rows blank, whatever a salvage or a lost part of the log has left in them.
    pub fn wipe_unused_rows(&self) -> Result<()> {
        let array = &self.parts.array;
        array.written().into_iter().try_for_each(|slot| array.wipe(slot, &self.unused_rows(slot)))
    }
}

/// Starts a log that cannot be replayed again, with every block lost. Returns the snapshot that
/// keeps the drive as it was at the last checkpoint, if that can be read.
pub fn restart(parts: &Arc<Parts>) -> Result<Option<Snapshot>> {
    let mut manifest = match Manifest::read(parts) {
        Ok((manifest, _)) => manifest,
        Err(error) if super::is_wreck(&error) => {
            Manifest { layers: Vec::new(), ..Manifest::first(&parts.shape) }
        }
        Err(error) => return Err(error),
    };
    let earlier: Vec<_> = manifest.layers.iter().filter_map(|layer| layer.2.clone()).collect();
    let last = manifest.layers.last_mut();
    let kept =
        last.map(|(.., name)| name.get_or_insert_with(|| Snapshot::salvaged(&earlier)).clone());
    // With no layer open, no recovery takes what is left of the log for all of it.
    manifest.write(parts)?;

    let (reused_from, top) = (manifest.point.sequence, manifest.layers.len());
    let id = manifest.layers.last().map_or(0, |(id, ..)| id.0 + 1);
    manifest.layers.push((LayerId(id), Target::ABSENT, None));
    let map = Map { layers: parts.layers(manifest.layers.clone()), ..Map::default() };
    let apart = Arc::new(Parts::new(parts.array.clone(), parts.shape, parts.receipt.clone(), map));
    let mut log = Log::new(apart.clone(), manifest);
    log.now.sequence.0 += SEQUENCE_LEAP;

    // The cleaner may have emptied bands since the checkpoint, and the log filled them again.
    let reused = cleaned_since(&log, reused_from)?;
    let mut gone = Vec::new();
    apart.scan(|layer, span, is_node| {
        let blocks = runs::each(&span.blocks).filter(|at| {
            let place = span.part(*at..*at + 1).target.stored();
            place
                .and_then(|at| parts.shape.band_of(at))
                .is_some_and(|at| reused.binary_search(&at).is_ok())
        });
        if !is_node && span.target.stored().is_some() {
            gone.extend(runs::of(blocks).into_iter().map(|blocks| (layer, blocks)));
        }
    })?;
    for (layer, blocks) in gone {
        let index = apart.map.read().heir(layer);
        log.change(index, vec![Span { blocks, target: Target::LOST }]);
    }
    log.change(top, vec![apart.root(Target::LOST)]);
    parts.array.logbook().note_loss_in_map();
    parts.array.save_logbook();
    log.wipe_unused_rows()?;
    log.checkpoint().map(|()| kept)
}

/// The bands in use that do not begin with a record from before `sequence`, in order.
fn cleaned_since(log: &Log, sequence: Sequence) -> Result<Vec<BandId>> {
    let Parts { array, shape, .. } = &*log.parts;
    let mut cleaned = Vec::new();
    for (band, _) in log.bands.used() {
        match Position::start_of(shape, band).read(array, shape)? {
            Header::Record(record) if record.sequence < sequence => {}
            _ => cleaned.push(band),
        }
    }
    Ok(cleaned)
}
