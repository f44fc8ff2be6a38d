//! Starting again when the map is beyond repair.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::log::Log;
use super::manifest::Manifest;
use super::map::{Outline, Span, SpanTarget};
use super::marks;
use super::raz::NodeSlots;
use super::record::{HeaderRead, LogPosition, LogSequence};
use super::shape::{BandId, Shape};
use super::shared::SharedLog;
use super::writer::LogWriter;
use crate::base::{Error, Result, Row, VolumeBlock, VolumeId, runs};
use crate::volume::{Annotation, Snapshot};

/// Puts the records of a log that starts again beyond any that are left of the old one.
const SEQUENCE_LEAP: u64 = 1 << 32;

/// Starts a log that cannot be replayed again, with every block of every volume lost. Each gets a
/// snapshot of how it was at the last checkpoint, if that can be read. Returns the drive's.
pub fn restart(shared: &Arc<SharedLog>) -> Result<Option<Snapshot>> {
    let mut manifest = match Manifest::read(shared) {
        Ok((manifest, _)) => manifest,
        Err(Error::BrokenLog(_)) => {
            Manifest { layers: Vec::new(), ..Manifest::first(&shared.shape) }
        }
        Err(error) => return Err(error),
    };
    let (shape, mut map) = (&shared.shape, manifest.map(&shared.shape));
    let outline = &mut map.outline;
    // A client may still have a volume open that only the lost records knew of.
    outline.last_volume = outline.last_volume.max(shared.map.read().outline.last_volume);
    let volumes = Vec::from_iter(outline.volumes.keys().copied());
    let kept = volumes.iter().map(|volume| keep_last_layer(outline, *volume, shape));
    let kept = Vec::from_iter(kept).swap_remove(0);
    // With no layer open, no recovery takes what is left of the log for all of it.
    (manifest.layers, manifest.marks) = marks::encode(outline, &map.used, shape);
    manifest.write(shared, &NodeSlots::default())?;

    let reused_from = manifest.point.sequence;
    let begin = |volume| {
        let last = outline.last_layer(volume).ok().map(|it| it.id());
        let layer = outline.begin_layer(volume, last);
        (layer, VolumeBlock(0)..VolumeBlock(outline.blocks_of(volume, shape)))
    };
    let tops = Vec::from_iter(volumes.into_iter().map(begin));
    (manifest.layers, manifest.marks) = marks::encode(outline, &map.used, shape);
    let apart = shared.apart(map);
    manifest.point.sequence.0 += SEQUENCE_LEAP;
    let mut log = Log::new(apart.clone(), &manifest);

    let intact = intact_rows(&log, reused_from)?;
    let is_gone = |block| {
        let row = shared.shape.geometry.place(block).row;
        let rows = shared.shape.band_of(block).and_then(|band| intact.get(&band));
        rows.is_some_and(|rows| !rows.contains(&row))
    };
    let mut gone = Vec::new();
    apart.scan(|layer, span, is_node| {
        let blocks = runs::each(&span.blocks)
            .filter(|at| span.part(*at..*at + 1).target.stored().is_some_and(is_gone));
        if !is_node && span.target.stored().is_some() {
            gone.extend(runs::of(blocks).into_iter().map(|blocks| (layer, blocks)));
        }
    })?;
    for (layer, blocks) in gone.into_iter().chain(tops) {
        log.change(layer, vec![Span { blocks, target: SpanTarget::LOST }]);
    }
    shared.array.logbook().note_loss_in_map();
    shared.array.logbook().save();
    LogWriter::new(log, manifest).finish_salvage().map(|()| kept)
}

/// Makes a snapshot of a volume's last layer, unless an earlier attempt has. It gives up a receive.
fn keep_last_layer(outline: &mut Outline, volume: VolumeId, shape: &Shape) -> Option<Snapshot> {
    outline.abandon_receive(volume);
    let last = outline.last_layer(volume).ok()?;
    if last.snapshot.is_some() {
        return last.snapshot.clone();
    }
    let (last, earlier) = (last.id(), Vec::from_iter(outline.snapshots(volume).map(|it| it.1)));
    let kept = Snapshot::salvaged(&earlier, |name| outline.rival_of(volume, name).is_some());
    outline.describe_last_layer(volume, Annotation::default(), shape);
    Some(outline.layers.get_mut(&last)?.snapshot.insert(kept).clone())
}

/// For each band in use, the rows that still hold what they did before `sequence`. The cleaner may
/// have wiped its end since then, or all of it, and the log may have filled it again.
fn intact_rows(log: &Log, sequence: LogSequence) -> Result<BTreeMap<BandId, Range<Row>>> {
    let SharedLog { array, shape, .. } = &**log.shared();
    let mut intact = BTreeMap::new();
    for (band, _) in log.bands().used() {
        let rows = shape.rows_of(band);
        let mut end = rows.start;
        let first = LogPosition::start_of(shape, band).read(array, shape)?;
        if matches!(first, HeaderRead::Record(record) if record.sequence < sequence) {
            array
                .reader()
                .visit_written(shape.slot_of(band), rows.clone(), &mut |at| end = at.row + 1)?;
        }
        intact.insert(band, rows.start..end);
    }
    Ok(intact)
}
