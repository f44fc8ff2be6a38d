//! Adding records to the log, and finding the newest again.
//!
//! - Data and its record are synced, parity included, before their anchor is begun. So whatever an
//!   anchor leads to is whole, and only anchors are ever read where a crash may have torn them.
//! - A torn append may have reached only a disc that is away. So a session's first append is one
//!   row, which shows that more may follow, and recovery skips all that can have been in flight.
//! - The newest anchor is given up only once a newer one is synced.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;
use tracing::{info, warn};

use super::log::{LogBlock, LogRow, WormLog};
use super::record::{Anchor, MapChange, RecordPlace, Root, WormRecord, WormState};
use super::{is_broken, map};
use crate::base::{BLOCK_BYTES, Block, Error, Result, Shortage, Wait, ZERO_BLOCK, bytes_in};
use crate::store::{Kind, seal};

/// A checkpoint waits until the records since the last take as many blocks as it will, or these.
const MIN_CHECKPOINT_DISTANCE_BLOCKS: u64 = 64;
/// Data leaves room for so many recoveries.
const RESERVED_RECOVERIES: u64 = 4;
/// Trims and snapshots leave room for these, so that a rollback fits even after a crash.
const LAST_RECOVERIES: u64 = 2;
/// The fewest runs of a group that one block of a record can name.
const RUNS_PER_RECORD_BLOCK: u64 = 256;
/// The data of an unanswered record is checked so many blocks at a time.
const CHECK_BLOCKS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum LogEnd {
    /// The log ends with a closing anchor, or is empty.
    Closed,
    /// It was found ending otherwise, and its newest anchor may lack parity.
    Crashed,
    /// Its end is on a set that is offline, and only the replica has told of its newest anchor.
    OutOfReach,
    /// It ends with an anchor that was written in this session.
    Anchored,
    /// An append has failed.
    Torn,
}

pub struct Chain {
    log: WormLog,
    /// What its newest record says. Readers share it, and only the chain's holder changes it.
    state: Arc<RwLock<WormState>>,
    phase: LogEnd,
    /// The newest that leads to a record.
    anchor: Option<Anchor>,
    /// Whether the replica may lack that anchor or its record.
    replica_behind: bool,
    /// Where the rows begin that the next record must declare void.
    void_from: LogRow,
    /// Where those begin that the array has not been told of.
    abandoned_until: LogRow,
    /// The anchor that was found after a crash.
    doubtful: Option<Range<LogRow>>,
    blocks_since_checkpoint: u64,
    /// What that must reach before a checkpoint is weighed.
    checkpoint_due_blocks: u64,
    /// Whether the next record must be a checkpoint, since an earlier one may be lost.
    needs_checkpoint: bool,
}

fn sealed_blocks(log: &WormLog, body: &impl Kind) -> Vec<u8> {
    let mut bytes = seal(log.array.stamp(), body);
    bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
    bytes
}

fn storable(log: &WormLog, mut changes: Vec<MapChange>) -> Vec<MapChange> {
    let format = log.array.stamp().format;
    changes.retain(|change| change.first_format() <= format);
    changes
}

/// Whether an append fits, with its anchors and room for so many recoveries after it.
fn fits(log: &WormLog, data_blocks: u64, record_blocks: u64, recoveries: u64) -> bool {
    let rows = |blocks: u64| 1 + blocks.div_ceil(log.width()) + 2 * log.anchor_rows();
    let copies = |blocks: u64| 2 * blocks.next_multiple_of(log.width());
    let recovery_rows = log.window_rows() + rows(copies(1));
    rows(data_blocks + copies(record_blocks)) + recoveries * recovery_rows <= log.blank_rows()
}

/// Whether a group of so many blocks fits, however scattered they are.
pub fn has_room_for(log: &WormLog, blocks: u64) -> bool {
    fits(log, blocks, 1 + blocks.div_ceil(RUNS_PER_RECORD_BLOCK), RESERVED_RECOVERIES)
}

/// Where the log ends, and its newest anchor. There is no end if only the replica could be asked.
fn find_tail(log: &WormLog) -> Result<(Option<LogRow>, Option<Anchor>)> {
    let replicated = log.replicated_anchor();
    let floor = replicated.flatten().map_or(LogRow(0), |anchor| anchor.at);
    let on_discs = log.find_end().and_then(|end| {
        // One that only the replica has must be written to the discs again.
        let lost = replicated.flatten().map(|anchor| Anchor { closing: false, ..anchor });
        Ok((Some(end), log.last_anchor(floor..end, replicated.is_none())?.or(lost)))
    });
    match (on_discs, replicated) {
        (Err(Error::SetOffline { .. } | Error::Unavailable { .. }), Some(anchor)) => {
            Ok((None, anchor))
        }
        (on_discs, _) => on_discs,
    }
}

/// Fails if `state` has lost data that was appended after an anchor. A salvage that went by that
/// anchor has taken those rows for unused, and has neither kept nor listed what they held.
fn check_data_after(log: &WormLog, anchor: Option<Anchor>, state: &WormState) -> Result<()> {
    let start = log.start_of(anchor.map_or(LogRow(0), |it| log.rows_of(&it).end));
    let later = start..log.start_of(LogRow(log.rows()));
    let owners = state.map.owners(std::slice::from_ref(&later));
    let placed: Vec<_> = owners.into_iter().flat_map(|blocks| state.map.placed(blocks)).collect();
    let mut places =
        map::each(&placed).map(|(_, at)| at).filter(|at| !map::is_lost(*at)).peekable();
    let mut out = vec![ZERO_BLOCK; CHECK_BLOCKS];
    while places.peek().is_some() {
        match log.read(places.by_ref().take(CHECK_BLOCKS).zip(&mut out), Wait::Yes) {
            Err(error) if is_broken(&error) => return Err(error),
            // Whatever else is in the way may pass.
            Err(_) => break,
            Ok(()) => {}
        }
    }
    Ok(())
}

impl Chain {
    /// Reads the newest state. It writes nothing.
    pub fn find(log: WormLog) -> Result<Self> {
        let (end, newest) = find_tail(&log)?;
        let read = |anchor: Option<Anchor>| {
            Ok((anchor, WormState::at(&log, anchor.and_then(|it| it.root))?))
        };
        let answered = log.replicated_anchor();
        let found = read(newest).and_then(|found| match answered {
            Some(answered) if answered.map(|it| it.root) != newest.map(|it| it.root) => {
                check_data_after(&log, answered, &found.1.0).map(|()| found)
            }
            _ => Ok(found),
        });
        let (anchor, (state, blocks_since_checkpoint)) = match (found, answered) {
            // A record that the replica lacks was never answered for, so it can be done without.
            (Err(error), Some(answered)) if is_broken(&error) => {
                warn!("the log's last record was never answered for, and is dropped: {error}");
                read(answered)?
            }
            (other, _) => other?,
        };
        Ok(Self { blocks_since_checkpoint, ..Self::resume(log, end, anchor, state)? })
    }

    /// A chain whose `state` no record leads to, so that its next must be a checkpoint.
    pub fn resume_after_loss(
        log: WormLog,
        end: LogRow,
        anchor: Option<Anchor>,
        state: WormState,
    ) -> Result<Self> {
        let mut chain = Self::resume(log.clone(), None, anchor, state)?;
        // The rows before the end may hold what is still wanted, so they are not void.
        log.skip_to(end);
        chain.void_from = log.head();
        chain.abandoned_until = log.head();
        chain.needs_checkpoint = true;
        chain.pass(end).map(|()| chain)
    }

    fn resume(
        log: WormLog,
        end: Option<LogRow>,
        anchor: Option<Anchor>,
        state: WormState,
    ) -> Result<Self> {
        let rows = anchor.map(|anchor| log.rows_of(&anchor));
        let Range { start, end: after } = rows.clone().unwrap_or_default();
        let (phase, void_from, head) = match end {
            None => (LogEnd::OutOfReach, after, after),
            Some(end) if end <= after && anchor.is_none_or(|anchor| anchor.closing) => {
                (LogEnd::Closed, start, after)
            }
            Some(end) => (LogEnd::Crashed, after, end.max(after) + log.window_rows()),
        };
        let closed = phase == LogEnd::Closed;
        log.skip_to(head);
        // The row after a closed log is the next session's first, and one may have torn it.
        let abandoned_until = log.head() + closed.into();
        state
            .voids
            .iter()
            .chain([&(void_from..abandoned_until)])
            .try_for_each(|rows| log.abandon(rows))?;
        let doubtful = rows.filter(|_| !closed);
        Ok(Self {
            log,
            state: Arc::new(state.into()),
            phase,
            anchor,
            replica_behind: !closed,
            void_from,
            abandoned_until,
            doubtful,
            blocks_since_checkpoint: 0,
            checkpoint_due_blocks: MIN_CHECKPOINT_DISTANCE_BLOCKS,
            needs_checkpoint: false,
        })
    }

    /// After a crash, anchors the newest record again. After a failed append, gives up its rows.
    pub fn recover(&mut self) -> Result<()> {
        // Only a write is worth giving up the rest of a set that may return.
        if self.log.next_online(self.log.head()).ok() != Some(self.log.head()) {
            return Ok(());
        }
        if self.phase == LogEnd::OutOfReach {
            match self.log.find_end() {
                Ok(end) => self.pass(end)?,
                Err(_) => return Ok(()),
            }
        }
        if self.is_torn() {
            self.find_blank_rows()?;
        }
        if self.phase == LogEnd::Crashed || self.doubtful.is_some() {
            let skipped = bytes_in((self.log.head().0 - self.void_from.0) * self.log.width());
            self.append_empty()?;
            info!("the log was not closed: {skipped} bytes of the discs are passed over");
            // Or a server that crashes again and again would use up the discs.
            self.close()?;
        }
        Ok(())
    }

    /// Goes on beyond all that can have been in flight, if the log ends at `end`.
    fn pass(&mut self, end: LogRow) -> Result<()> {
        self.phase = LogEnd::Crashed;
        self.skip_to(end.max(self.log.head()) + self.log.window_rows())
    }

    fn skip_to(&mut self, row: LogRow) -> Result<()> {
        self.log.skip_to(row);
        let passed = self.abandoned_until..self.log.head();
        self.abandoned_until = passed.end.max(passed.start);
        self.log.abandon(&passed)
    }

    /// Appends a record that needs no earlier one.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.needs_checkpoint = true;
        self.append_empty()
    }

    pub fn state(&self) -> &Arc<RwLock<WormState>> {
        &self.state
    }

    pub fn anchor(&self) -> Option<Anchor> {
        self.anchor
    }

    pub fn root(&self) -> Root {
        self.anchor?.root
    }

    pub fn is_torn(&self) -> bool {
        matches!(self.phase, LogEnd::Torn | LogEnd::OutOfReach)
    }

    /// Appends data, and the record of the changes that it makes once it is known where it goes.
    /// Returns once that is synced and in the state.
    pub fn append(
        &mut self,
        data: &[&Block],
        changes: impl FnOnce(LogBlock) -> Vec<MapChange>,
    ) -> Result<()> {
        let recoveries = if data.is_empty() { LAST_RECOVERIES } else { RESERVED_RECOVERIES };
        self.append_after(self.root(), recoveries, &self.state.clone(), data, changes)
    }

    /// Appends a record that goes on from an earlier `root`, with the changes that are wanted of the
    /// state there. It may take the last rows, since it is a way out of a full log.
    pub fn fork(
        &mut self,
        root: Root,
        changes: impl FnOnce(&WormState) -> Vec<MapChange>,
    ) -> Result<()> {
        let (then, distance) = WormState::at(&self.log, root)?;
        let changes = changes(&then);
        let (then, before) = (RwLock::new(then), self.root());
        self.blocks_since_checkpoint = self.blocks_since_checkpoint.max(distance);
        let appended = self.append_after(root, 0, &then, &[], |_| changes);
        if self.root() != before {
            *self.state.write() = then.into_inner();
        }
        appended
    }

    /// Makes sure that no crash can bring an append to light that failed, or undo the newest.
    pub fn settle(&mut self) -> Result<()> {
        if matches!(self.phase, LogEnd::Closed | LogEnd::Anchored) {
            return Ok(());
        }
        self.append_empty()
    }

    /// Appends a record that changes nothing. It may take the last rows.
    fn append_empty(&mut self) -> Result<()> {
        self.append_after(self.root(), 0, &self.state.clone(), &[], |_| Vec::new())
    }

    /// `state` is that of `previous`.
    fn append_after(
        &mut self,
        previous: Root,
        recoveries: u64,
        state: &RwLock<WormState>,
        data: &[&Block],
        changes: impl FnOnce(LogBlock) -> Vec<MapChange>,
    ) -> Result<()> {
        let log = self.log.clone();
        let fits = |record_blocks| fits(&log, data.len() as u64, record_blocks, recoveries);
        if !fits(1) {
            return Err(Error::NoSpace(Shortage::WriteOnce));
        }
        self.catch_up_replica()?;
        self.leave_offline_sets()?;
        self.find_blank_rows()?;

        let start = log.start_of(log.head());
        let voids = self.doubtful.iter().cloned().chain([self.void_from..log.head()]);
        let mut changes = changes(start);
        changes.extend(voids.filter(|rows| !rows.is_empty()).map(MapChange::Void));
        let record = WormRecord { previous, changes: storable(&log, changes) };
        let checkpoint = self.checkpoint_if_due(state, &record, fits);
        let checkpoints = checkpoint.is_some();
        if self.needs_checkpoint && !checkpoints {
            return Err(Error::NoSpace(Shortage::WriteOnce));
        }
        let bytes = sealed_blocks(&log, checkpoint.as_ref().unwrap_or(&record));
        let copy = bytes.as_chunks().0;
        let place = RecordPlace { first: start + data.len() as u64, blocks: copy.len() as u32 };
        if !fits(place.blocks.into()) {
            return Err(Error::NoSpace(Shortage::WriteOnce));
        }
        let padded = copy.iter().chain(std::iter::repeat(&ZERO_BLOCK));
        let copies = padded.take(place.stride(&log) as usize).chain(copy);
        let written = log.append(&data.iter().copied().chain(copies).collect::<Vec<_>>());
        let anchored = written.and_then(|()| {
            let anchor = self.write_anchor(Some(place), false)?;
            place.replicate_blocks(&log, copy)?;
            log.replicate_anchor(&anchor).map(|()| anchor)
        });
        // Now if possible, so that no scrub or rebuild takes the torn rows for damage.
        let anchor = anchored.inspect_err(|_| _ = self.find_blank_rows())?;

        self.phase = LogEnd::Anchored;
        self.anchor = Some(anchor);
        self.needs_checkpoint = false;
        self.void_from = log.head();
        self.abandoned_until = log.head();
        self.blocks_since_checkpoint =
            if checkpoints { 0 } else { self.blocks_since_checkpoint + u64::from(place.blocks) };
        let mut state = state.write();
        state.apply(record.placed_at(place).changes);
        self.doubtful.take().map_or(Ok(()), |rows| log.abandon(&rows))
    }

    /// A crash may have come between the newest anchor and its copy.
    fn catch_up_replica(&mut self) -> Result<()> {
        if let Some(anchor) = self.anchor.filter(|_| self.replica_behind && !self.needs_checkpoint)
        {
            anchor.root.map(|root| root.replicate(&self.log)).transpose()?;
            self.log.replicate_anchor(&anchor)?;
        }
        self.replica_behind = false;
        Ok(())
    }

    /// Gives up the blank rows of sets that are offline, and goes on in the next.
    fn leave_offline_sets(&mut self) -> Result<()> {
        let log = self.log.clone();
        log.array.health().admit(Range::default())?;
        if self.phase == LogEnd::OutOfReach {
            let last = log.array.catalog().written().last().copied().unwrap_or_default();
            let end = match log.find_end() {
                Err(Error::SetOffline { .. }) if log.array.health().is_offline(last) => {
                    log.first_row_of(last)
                }
                Err(Error::SetOffline { .. }) => {
                    log.end_within(log.first_row_of(last)..LogRow(log.rows()))?
                }
                other => other?,
            };
            log.next_online(end.max(log.head()))?;
            self.pass(end)?;
        }
        let row = log.next_online(log.head())?;
        if row > log.head() { self.skip_to(row) } else { Ok(()) }
    }

    /// The same record as a checkpoint, if the records since the last have paid for one.
    fn checkpoint_if_due(
        &mut self,
        state: &RwLock<WormState>,
        record: &WormRecord,
        fits: impl Fn(u64) -> bool,
    ) -> Option<WormRecord> {
        if self.blocks_since_checkpoint < self.checkpoint_due_blocks && !self.needs_checkpoint {
            return None;
        }
        let mut changes = storable(&self.log, state.read().as_changes());
        changes.extend(record.changes.iter().cloned());
        let checkpoint = WormRecord { previous: None, changes };
        let blocks = (sealed_blocks(&self.log, &checkpoint).len() / BLOCK_BYTES) as u64;
        self.checkpoint_due_blocks = blocks.max(MIN_CHECKPOINT_DISTANCE_BLOCKS);
        let is_paid_for = blocks <= self.blocks_since_checkpoint || self.needs_checkpoint;
        (is_paid_for && fits(blocks)).then_some(checkpoint)
    }

    /// Moves the head to where a record can go. The chain is torn from then until it is anchored.
    fn find_blank_rows(&mut self) -> Result<()> {
        match std::mem::replace(&mut self.phase, LogEnd::Torn) {
            LogEnd::Closed => {
                let after = self.log.head() + 1;
                let opened = self.log.append(&[&ZERO_BLOCK]);
                self.log.skip_to(after);
                opened
            }
            LogEnd::Torn => {
                let reach = self.log.head() + self.log.window_rows();
                self.skip_to(self.log.end_within(self.log.head()..reach)?)
            }
            LogEnd::Crashed | LogEnd::OutOfReach | LogEnd::Anchored => Ok(()),
        }
    }

    fn write_anchor(&self, root: Root, closing: bool) -> Result<Anchor> {
        let anchor = Anchor { at: self.log.head(), root, closing };
        let bytes = sealed_blocks(&self.log, &anchor);
        let copies = self.log.anchor_rows() * self.log.width();
        self.log.append(&vec![&bytes.as_chunks().0[0]; copies as usize]).map(|()| anchor)
    }

    /// Spares the next start its recovery. It writes nothing in a session that wrote nothing.
    pub fn close(&mut self) -> Result<()> {
        if self.phase == LogEnd::Anchored {
            self.phase = LogEnd::Torn;
            self.write_anchor(self.root(), true)?;
            self.phase = LogEnd::Closed;
            self.abandoned_until = self.log.head();
        }
        Ok(())
    }
}
