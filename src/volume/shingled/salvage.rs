//! Starting again when the map is beyond repair.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::log::Log;
use super::manifest::Manifest;
use super::map::{LayerId, Span, Target};
use super::raz::NodeSlots;
use super::record::{HeaderRead, LogSequence, Position};
use super::shape::BandId;
use super::shared::SharedLog;
use super::writer::LogWriter;
use crate::base::{Error, Result, Row, runs};
use crate::volume::Snapshot;

/// Puts the records of a log that starts again beyond any that are left of the old one.
const SEQUENCE_LEAP: u64 = 1 << 32;

/// Starts a log that cannot be replayed again, with every block lost. Returns the snapshot that
/// keeps the drive as it was at the last checkpoint, if that can be read.
pub fn restart(shared: &Arc<SharedLog>) -> Result<Option<Snapshot>> {
    let mut manifest = match Manifest::read(shared) {
        Ok((manifest, _)) => manifest,
        Err(Error::BrokenLog(_)) => {
            Manifest { layers: Vec::new(), ..Manifest::first(&shared.shape) }
        }
        Err(error) => return Err(error),
    };
    if std::mem::take(&mut manifest.marks.receiving) {
        manifest.layers.pop();
        manifest.marks.resume_point = None;
    }
    if let Some((id, _, None)) = manifest.layers.last() {
        manifest.marks.annotations.remove(id);
        if shared.shape.exported_blocks > shared.shape.first_blocks {
            manifest.marks.sizes.insert(*id, shared.shape.exported_blocks);
        }
    }
    let earlier: Vec<_> = manifest.layers.iter().filter_map(|layer| layer.2.clone()).collect();
    let last = manifest.layers.last_mut();
    let kept =
        last.map(|(.., name)| name.get_or_insert_with(|| Snapshot::salvaged(&earlier)).clone());
    // With no layer open, no recovery takes what is left of the log for all of it.
    manifest.write(shared, &NodeSlots::default())?;

    let reused_from = manifest.point.sequence;
    let top = manifest.layers.len();
    let id = manifest.layers.last().map_or(0, |(id, ..)| id.0 + 1);
    manifest.layers.push((LayerId(id), Target::ABSENT, None));
    let apart = shared.apart(manifest.layers.clone(), manifest.marks.clone());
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
    for (layer, blocks) in gone {
        let index = apart.map.read().layer_holding(layer);
        log.change(index, vec![Span { blocks, target: Target::LOST }]);
    }
    log.change(top, vec![apart.root(Target::LOST)]);
    shared.array.logbook().note_loss_in_map();
    shared.array.logbook().save();
    LogWriter::new(log, manifest).finish_salvage().map(|()| kept)
}

/// For each band in use, the rows that still hold what they did before `sequence`. The cleaner may
/// have wiped its end since then, or all of it, and the log may have filled it again.
fn intact_rows(log: &Log, sequence: LogSequence) -> Result<BTreeMap<BandId, Range<Row>>> {
    let SharedLog { array, shape, .. } = &**log.shared();
    let mut intact = BTreeMap::new();
    for (band, _) in log.bands().used() {
        let rows = shape.rows_of(band);
        let mut end = rows.start;
        let first = Position::start_of(shape, band).read(array, shape)?;
        if matches!(first, HeaderRead::Record(record) if record.sequence < sequence) {
            array
                .reader()
                .visit_written(shape.slot_of(band), rows.clone(), &mut |at| end = at.row + 1)?;
        }
        intact.insert(band, rows.start..end);
    }
    Ok(intact)
}
