//! Adding records to the log, and finding the newest again.
//!
//! - Data and its record are synced, parity included, before their anchor is begun. So whatever an
//!   anchor leads to is whole, and only anchors are ever read where a crash may have torn them.
//! - A torn append may have reached only a disc that is away. So a session's first append is one
//!   row, which shows that more may follow, and recovery skips all that can have been in flight.
//! - The newest anchor is given up only once a newer one is synced.

use std::ops::Range;

use parking_lot::RwLock;
use tracing::info;

use super::WormError;
use super::log::{Log, LogBlock, LogRow};
use super::record::{Anchor, Change, Record, Root, Span, State};
use crate::model::address::{BLOCK_BYTES, Block, ZERO_BLOCK, bytes_in};
use crate::store::{Kind, seal, unseal_next};
use crate::volume::{Error, Result};

/// A checkpoint waits until the records since the last take as many blocks as it will, or these.
const MIN_CHECKPOINT_DISTANCE_BLOCKS: u64 = 64;
/// Data leaves room for so many recoveries. Trims and snapshots may use all but one.
const RESERVED_RECOVERIES: u64 = 4;
/// The fewest runs of a group that one block of a record can name.
const RUNS_PER_RECORD_BLOCK: u64 = 256;
/// An anchor outlasts a lost library and a bad sector.
const MIN_ANCHOR_COPIES: u64 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The log ends with a closing anchor, or is empty.
    Closed,
    /// It was found ending otherwise, and its newest anchor may lack parity.
    Crashed,
    /// It ends with an anchor that was written in this session.
    Anchored,
    /// An append has failed.
    Torn,
}

pub struct Chain {
    log: Log,
    phase: Phase,
    root: Root,
    /// Where the rows begin that the next record must declare void.
    void_from: LogRow,
    /// Where those begin that the array has not been told of.
    abandoned_until: LogRow,
    /// The anchor that was found after a crash.
    doubtful: Option<Range<LogRow>>,
    blocks_since_checkpoint: u64,
    /// What that must reach before a checkpoint is weighed.
    checkpoint_due_blocks: u64,
}

fn anchor_rows(log: &Log) -> u64 {
    MIN_ANCHOR_COPIES.div_ceil(log.width())
}

fn sealed_blocks(log: &Log, body: &impl Kind) -> Vec<u8> {
    let mut bytes = seal(log.array.site().stamp(), body);
    bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
    bytes
}

/// Whether an append fits, with its anchors and room for so many recoveries after it.
fn fits(log: &Log, data_blocks: u64, record_blocks: u64, recoveries: u64) -> bool {
    let rows = |blocks: u64| 1 + blocks.div_ceil(log.width()) + 2 * anchor_rows(log);
    let copies = |blocks: u64| 2 * blocks.next_multiple_of(log.width());
    let recovery_rows = log.window_rows() + rows(copies(1));
    rows(data_blocks + copies(record_blocks)) + recoveries * recovery_rows <= log.blank_rows()
}

/// Whether a group of so many blocks fits, however scattered they are.
pub fn has_room_for(log: &Log, blocks: u64) -> bool {
    fits(log, blocks, 1 + blocks.div_ceil(RUNS_PER_RECORD_BLOCK), RESERVED_RECOVERIES)
}

/// The newest anchor before `end`.
fn last_anchor(log: &Log, mut end: LogRow) -> Result<Option<Anchor>> {
    let mut read_errors = 0;
    while let Some(row) = end.0.checked_sub(1).map(LogRow) {
        for library in (0..log.width()).rev() {
            let data = match log.probe(log.start_of(row) + library) {
                // So many may hide every copy of an anchor, and an older one would bring old data back.
                Err(error)
                    if error.is_read_error()
                        && read_errors + 1 >= MIN_ANCHOR_COPIES.max(log.width()) =>
                {
                    return Err(error);
                }
                Err(error) if error.is_beyond_parity() => {
                    read_errors += u64::from(error.is_read_error());
                    continue;
                }
                other => other?,
            };
            let anchor = unseal_next::<Anchor>(log.array.site().array, &data);
            let anchor = anchor.map_err(|error| Error::failed(WormError::Record(error)))?;
            if anchor.is_some_and(|anchor| (anchor.at..anchor.at + anchor_rows(log)).contains(&row))
            {
                return Ok(anchor);
            }
        }
        end = log.end_before(row)?;
    }
    Ok(None)
}

impl Chain {
    /// Reads the newest state. It writes nothing.
    pub fn find(log: Log) -> Result<(Self, State)> {
        let end = log.find_end()?;
        let anchor = last_anchor(&log, end)?;
        let root = anchor.and_then(|anchor| anchor.root);
        let (state, blocks_since_checkpoint) = State::at(&log, root)?;
        let rows = anchor.map(|anchor| anchor.at..anchor.at + anchor_rows(&log));
        let Range { start, end: after } = rows.clone().unwrap_or_default();
        let closed = end <= after && anchor.is_none_or(|anchor| anchor.closing);
        let (phase, void_from, head) = if closed {
            (Phase::Closed, start, after)
        } else {
            (Phase::Crashed, after, end.max(after) + log.window_rows())
        };
        log.skip_to(head);
        // The row after a closed log is the next session's first, and one may have torn it.
        let abandoned_until = log.head() + closed.into();
        state
            .voids
            .iter()
            .chain([&(void_from..abandoned_until)])
            .try_for_each(|rows| log.abandon(rows))?;
        let doubtful = rows.filter(|_| !closed);
        let chain = Self {
            log,
            phase,
            root,
            void_from,
            abandoned_until,
            doubtful,
            blocks_since_checkpoint,
            checkpoint_due_blocks: MIN_CHECKPOINT_DISTANCE_BLOCKS,
        };
        Ok((chain, state))
    }

    /// After a crash, anchors the newest record again. After a failed append, gives up its rows.
    pub fn recover(&mut self, state: &RwLock<State>) -> Result<()> {
        if self.is_torn() {
            self.find_blank_rows()?;
        }
        if self.phase == Phase::Crashed || self.doubtful.is_some() {
            let skipped = bytes_in((self.log.head().0 - self.void_from.0) * self.log.width());
            self.append_leaving(0, state, &[], |_| Vec::new())?;
            info!("the log was not closed: {skipped} bytes of the discs are passed over");
        }
        Ok(())
    }

    pub fn root(&self) -> Root {
        self.root
    }

    pub fn is_torn(&self) -> bool {
        self.phase == Phase::Torn
    }

    /// Appends data, and the record of the changes that it makes once it is known where it goes.
    /// Returns once that is synced and in `state`.
    pub fn append(
        &mut self,
        state: &RwLock<State>,
        data: &[&Block],
        changes: impl FnOnce(LogBlock) -> Vec<Change>,
    ) -> Result<()> {
        let recoveries = if data.is_empty() { 1 } else { RESERVED_RECOVERIES };
        self.append_leaving(recoveries, state, data, changes)
    }

    fn append_leaving(
        &mut self,
        recoveries: u64,
        state: &RwLock<State>,
        data: &[&Block],
        changes: impl FnOnce(LogBlock) -> Vec<Change>,
    ) -> Result<()> {
        let log = self.log.clone();
        let fits = |record_blocks| fits(&log, data.len() as u64, record_blocks, recoveries);
        if !fits(1) {
            return Err(Error::no_space(WormError::Full));
        }
        log.admit()?;
        self.find_blank_rows()?;

        let start = log.start_of(log.head());
        let voids = self.doubtful.iter().cloned().chain([self.void_from..log.head()]);
        let mut changes = changes(start);
        changes.extend(voids.filter(|rows| !rows.is_empty()).map(Change::Void));
        let mut record = Record { previous: self.root, changes };
        let checkpoint = self.checkpoint_if_due(state, &record, fits);
        let checkpoints = checkpoint.is_some();
        record = checkpoint.unwrap_or(record);
        let bytes = sealed_blocks(&log, &record);
        let copy = bytes.as_chunks().0;
        let span = Span { first: start + data.len() as u64, blocks: copy.len() as u32 };
        if !fits(span.blocks.into()) {
            return Err(Error::no_space(WormError::Full));
        }
        let padded = copy.iter().chain(std::iter::repeat(&ZERO_BLOCK));
        let copies = padded.take(span.stride(&log) as usize).chain(copy);
        let written = log.append(&data.iter().copied().chain(copies).collect::<Vec<_>>());
        if let Err(error) = written.and_then(|()| self.anchor(Some(span), false)) {
            // Now if possible, so that no scrub or rebuild takes the torn rows for damage.
            let _ = self.find_blank_rows();
            return Err(error);
        }

        (self.phase, self.root) = (Phase::Anchored, Some(span));
        (self.void_from, self.abandoned_until) = (log.head(), log.head());
        self.blocks_since_checkpoint =
            if checkpoints { 0 } else { self.blocks_since_checkpoint + u64::from(span.blocks) };
        let mut state = state.write();
        record.changes.into_iter().skip(checkpoints.into()).for_each(|change| state.apply(change));
        self.doubtful.take().map_or(Ok(()), |rows| log.abandon(&rows))
    }

    /// The same record as a checkpoint, if the records since the last have paid for one.
    fn checkpoint_if_due(
        &mut self,
        state: &RwLock<State>,
        record: &Record,
        fits: impl Fn(u64) -> bool,
    ) -> Option<Record> {
        if self.blocks_since_checkpoint < self.checkpoint_due_blocks {
            return None;
        }
        let whole = Change::Checkpoint(Box::new(state.read().clone()));
        let changes = [whole].into_iter().chain(record.changes.iter().cloned()).collect();
        let checkpoint = Record { previous: None, changes };
        let blocks = (sealed_blocks(&self.log, &checkpoint).len() / BLOCK_BYTES) as u64;
        self.checkpoint_due_blocks = blocks.max(MIN_CHECKPOINT_DISTANCE_BLOCKS);
        (blocks <= self.blocks_since_checkpoint && fits(blocks)).then_some(checkpoint)
    }

    /// Moves the head to where a record can go. The chain is torn from then until it is anchored.
    fn find_blank_rows(&mut self) -> Result<()> {
        match std::mem::replace(&mut self.phase, Phase::Torn) {
            Phase::Closed => {
                let after = self.log.head() + 1;
                let opened = self.log.append(&[&ZERO_BLOCK]);
                self.log.skip_to(after);
                opened
            }
            Phase::Torn => {
                let reach = self.log.head() + self.log.window_rows();
                self.log.skip_to(self.log.end_before(reach)?);
                let torn = self.abandoned_until..self.log.head();
                self.abandoned_until = torn.end;
                self.log.abandon(&torn)
            }
            Phase::Crashed | Phase::Anchored => Ok(()),
        }
    }

    fn anchor(&self, root: Root, closing: bool) -> Result<()> {
        let bytes = sealed_blocks(&self.log, &Anchor { at: self.log.head(), root, closing });
        let copies = anchor_rows(&self.log) * self.log.width();
        self.log.append(&vec![&bytes.as_chunks().0[0]; copies as usize])
    }

    /// Spares the next start its recovery. It writes nothing in a session that wrote nothing.
    pub fn close(&mut self) -> Result<()> {
        if self.phase == Phase::Anchored {
            self.phase = Phase::Torn;
            self.anchor(self.root, true)?;
            (self.phase, self.abandoned_until) = (Phase::Closed, self.log.head());
        }
        Ok(())
    }
}
