//! Going on from a log that has lost a record, or its newest anchor.
//!
//! Nobody can tell which blocks the lost part changed. So every block is lost that no later record
//! has written, and the last state that can be read becomes a snapshot.

use super::chain::Chain;
use super::is_broken;
use super::log::{LogRow, WormLog};
use super::record::{MapChange, RecordPlace, Root, SnapshotEntry, WormRecord, WormState};
use crate::base::{Result, VolumeBlock};
use crate::volume::Snapshot;

/// The records from `root` back, and the one that is lost, if they end at such a one.
fn follow(log: &WormLog, mut root: Root) -> Result<(Vec<WormRecord>, Option<RecordPlace>)> {
    let mut records = Vec::new();
    while let Some(place) = root {
        match place.read(log) {
            Err(error) if is_broken(&error) => return Ok((records, Some(place))),
            other => records.push(other?),
        }
        root = records.last().and_then(|record| record.previous);
    }
    Ok((records, None))
}

/// The newest root before `end` whose chain is whole.
fn last_whole_root(log: &WormLog, mut end: LogRow) -> Result<Root> {
    loop {
        let root = log.last_anchor(LogRow(0)..end, false)?.and_then(|anchor| anchor.root);
        match follow(log, root)?.1 {
            Some(lost) => {
                end = LogRow(lost.first.0 / log.width()).min(LogRow(end.0.saturating_sub(1)))
            }
            None => return Ok(root),
        }
    }
}

/// The chain of a drive of `blocks`, and the snapshot that keeps an older one. It writes nothing,
/// and the chain's next record must be a checkpoint.
pub fn find(log: &WormLog, blocks: u64) -> Result<(Chain, Option<Snapshot>)> {
    let end = log.find_end()?;
    let (anchor, later) = match log.last_anchor(LogRow(0)..end, true) {
        Err(error) if is_broken(&error) => (None, Vec::new()),
        other => {
            let anchor = other?;
            (anchor, follow(log, anchor.and_then(|anchor| anchor.root))?.0)
        }
    };
    let whole = last_whole_root(log, end)?;
    let mut state = WormState::at(log, whole)?.0;
    let earlier: Vec<_> = state.snapshots.iter().map(|kept| kept.snapshot.clone()).collect();
    let kept = whole.map(|_| Snapshot::salvaged(&earlier, |_| false));
    let measures = Some(state.measures(blocks));
    state.snapshots.extend(kept.clone().map(|snapshot| SnapshotEntry {
        snapshot,
        root: whole,
        measures,
    }));
    state.apply([MapChange::Lost(VolumeBlock(0)..VolumeBlock(blocks))]);
    state.apply(later.into_iter().rev().flat_map(|record| record.changes));
    state.draft = None;
    let chain = Chain::resume_after_loss(log.clone(), end, anchor, state)?;
    log.array.logbook().note_loss_in_map();
    log.array.logbook().save();
    Ok((chain, kept))
}
