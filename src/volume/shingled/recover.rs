//! Replaying the log from the last checkpoint, and making its end fit to append to.
//!
//! A batch is synced before the next begins, so only the last can be torn. If it is, its records
//! count as far as they can be read whole. They may still lack parity, and on a shingled band they
//! cannot simply be written again, so the array's journal does that atomically.
//!
//! A last batch that cannot be read and is not torn may have been flushed. It counts in full, and
//! its damaged blocks read as errors.

use std::sync::Arc;

use tracing::info;

use super::bands::Stream;
use super::log::Log;
use super::manifest::Manifest;
use super::record::{BandRecord, HeaderRead, LogPosition, LogSequence};
use super::shared::SharedLog;
use crate::array::AppendState;
use crate::base::{ArrayBlock, Block, BrokenLog, Error, Result, ZERO_BLOCK, runs};
use crate::store;

/// Bounds the search for a record that shows an unreadable one not to be the last.
const SEARCHED_BANDS: usize = 4096;

/// The log as it is on the discs, read but not yet acted on.
pub struct LogReplay {
    manifest: Manifest,
    /// The copy that the manifest was read from.
    source: u64,
    records: Vec<(LogPosition, BandRecord)>,
    /// The blocks of the last batch's records, unless it is damaged or known to be synced.
    tail: Option<Vec<(ArrayBlock, Block)>>,
}

impl LogReplay {
    /// Changes from `end` on are left out, and a repair wipes them.
    pub fn read(shared: &SharedLog, end: Option<LogSequence>) -> Result<Self> {
        let (manifest, source) = Manifest::read(shared)?;
        if !manifest.is_open() {
            return Err(Error::BrokenLog(BrokenLog::Manifest));
        }
        let synced = shared.receipt.read();
        let mut records = read_chain(shared, &manifest, synced)?;
        let is_late = |(_, record): &(_, BandRecord)| {
            end.is_some_and(|end| record.sequence >= end) && record.stream != Stream::Leaves
        };
        records.truncate(records.iter().position(is_late).unwrap_or(records.len()));
        let first = start_of_last_batch(&records);
        records.truncate(first + plausible_records(shared, &records[first..]));
        let is_synced = |(position, record): &(LogPosition, BandRecord)| {
            record.sequence < synced
                || shared.array.replica().holds(position.header_block(&shared.shape))
        };
        if records.last().is_some_and(is_synced) {
            // Writing it again would take room that a full disk does not have.
            return Ok(Self { manifest, source, records, tail: None });
        }
        let mut tail = Some(Vec::new());
        for (index, (position, record)) in records.iter().enumerate().skip(first) {
            match read_whole(shared, *position, record) {
                Ok(blocks) => tail.get_or_insert_default().extend(blocks),
                Err(error) if error.is_beyond_parity() => {
                    if record.sequence >= synced && is_torn(shared, &records[first..], error)? {
                        records.truncate(index);
                    } else {
                        tail = None;
                    }
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Self { manifest, source, records, tail })
    }

    /// For a host with no room to write the last batch again: keeps only those of its records that
    /// need no writing. Says whether there was such a batch.
    pub fn drop_torn_records(&mut self, shared: &SharedLog) -> Result<bool> {
        if self.tail.as_ref().is_none_or(Vec::is_empty) {
            return Ok(false);
        }
        let mut kept = start_of_last_batch(&self.records);
        while let Some(record) = self.records.get(kept) {
            match examine(shared, std::slice::from_ref(record))? {
                AppendState::Whole | AppendState::Damaged => kept += 1,
                AppendState::Torn => break,
                AppendState::Unread => return Ok(false),
            }
        }
        self.records.truncate(kept);
        self.tail = None;
        Ok(true)
    }

    /// Builds the map and the log. Readers have the new map from here on.
    pub fn apply(&self, shared: &Arc<SharedLog>) -> Log {
        // Replayed apart, so that no reader sees the map as it was at the checkpoint.
        let apart = shared.apart(self.manifest.map(&shared.shape));
        let mut log = Log::new(apart, &self.manifest);
        self.records.iter().for_each(|(position, record)| log.apply(*position, record));
        log.publish_to(shared);
        log
    }

    pub fn manifest(&self) -> Manifest {
        self.manifest.clone()
    }

    /// Protects the last batch, and wipes whatever a torn one may have left.
    pub fn repair(&mut self, log: &mut Log) -> Result<()> {
        let shared = log.shared().clone();
        let SharedLog { array, shape, .. } = &*shared;
        log.await_readers();
        log.note_offline_sets();
        if !array.catalog().written().is_empty() {
            self.manifest.restore(&shared, self.source)?;
        }
        self.protect_last_batch(log)?;

        let mut torn = Vec::new();
        for head in log.heads().into_iter().filter(|head| !log.bands().is_offline(head.band)) {
            let next = log.bands().reach_of_batch(head.band, log.batch_rows());
            let rows = next
                .into_iter()
                .map(|band| shape.rows_of(band))
                .chain([head.remaining_rows(shape)]);
            torn.extend(rows.map(|rows| (shape.slot_of(head.band), rows)));
        }
        torn.sort_by_key(|(slot, _)| *slot);
        for set in torn.chunk_by(|a, b| a.0 == b.0) {
            array.wipe(set[0].0, &set.iter().map(|(_, rows)| rows.clone()).collect::<Vec<_>>())?;
        }
        shared.receipt.end_at(log.now().sequence);
        if !self.records.is_empty() {
            info!("replayed {} records of the log", self.records.len());
        }
        Ok(())
    }

    fn protect_last_batch(&self, log: &Log) -> Result<()> {
        let SharedLog { array, shape, .. } = &**log.shared();
        let Some((last, record)) = self.records.last() else { return Ok(()) };
        let batch = self.records.iter().filter(|(_, earlier)| earlier.batch == record.batch);
        let rows = runs::merged(batch.clone().map(|(position, _)| position.remaining_rows(shape)));
        let slot = shape.slot_of(last.band);
        match self.tail.as_deref() {
            // The replica has it only if its append returned, and so left nothing to do.
            None if log.bands().is_offline(last.band)
                && array.replica().holds(last.header_block(shape)) => {}
            None => array.keep_append(slot, &rows)?,
            Some([]) => {}
            Some(tail) => {
                let blocks: Vec<_> = tail.iter().map(|(at, block)| (*at, block)).collect();
                array.wipe_and_append(slot, &rows, &blocks)?;
            }
        }
        // A crash may have come before the replica had it. Its leaves, if any, are in no tree.
        let stamp = array.stamp();
        let header = |(position, record): &(LogPosition, BandRecord)| {
            (position.header_block(shape), store::seal_block(stamp, record))
        };
        let headers: Vec<_> = batch.map(header).collect();
        array.replica().put(&headers.iter().map(|(at, block)| (*at, block)).collect::<Vec<_>>())
    }
}

fn start_of_last_batch(records: &[(LogPosition, BandRecord)]) -> usize {
    let last_batch = records.last().map(|(_, record)| record.batch);
    records.partition_point(|(_, record)| Some(record.batch) < last_batch)
}

/// How many records make a batch that the log can have written: in one set, and one transaction.
fn plausible_records(shared: &SharedLog, batch: &[(LogPosition, BandRecord)]) -> usize {
    let shape = &shared.shape;
    let mut rows = 0;
    let fits = |(position, record): &&(LogPosition, BandRecord)| {
        rows += record.rows(shape);
        shape.slot_of(position.band) == shape.slot_of(batch[0].0.band)
            && rows <= shared.array.transaction_rows()
    };
    batch.iter().take_while(fits).count()
}

fn examine(shared: &SharedLog, records: &[(LogPosition, BandRecord)]) -> Result<AppendState> {
    let runs = records.iter().flat_map(|(position, record)| record.runs(&shared.shape, *position));
    shared.array.examine_append(&runs.flat_map(|run| runs::each(&run)).collect::<Vec<_>>())
}

/// Whether a crash cut a batch short, of which some block has failed to be read with `error`.
fn is_torn(shared: &SharedLog, batch: &[(LogPosition, BandRecord)], error: Error) -> Result<bool> {
    match examine(shared, batch)? {
        AppendState::Torn => Ok(true),
        AppendState::Whole | AppendState::Damaged => Ok(false),
        AppendState::Unread => Err(error),
    }
}

/// The same for a header that cannot be read. Which other blocks of its row should have been
/// written is not known, so it is also torn if nothing else is wrong.
fn is_header_torn(shared: &SharedLog, head: LogPosition, error: &Error) -> Result<bool> {
    Ok(match shared.array.examine_append(&[head.header_block(&shared.shape)])? {
        AppendState::Torn => true,
        AppendState::Whole => !error.is_read_error(),
        AppendState::Damaged | AppendState::Unread => false,
    })
}

/// The records since the manifest. Each lies at the head of its stream. Those before `synced` are
/// known to have been written whole.
fn read_chain(
    shared: &SharedLog,
    manifest: &Manifest,
    synced: LogSequence,
) -> Result<Vec<(LogPosition, BandRecord)>> {
    let SharedLog { array, shape, .. } = shared;
    let mut heads = manifest.heads;
    let mut sequence = manifest.point.sequence;
    let mut headers =
        heads.iter().map(|head| head.read_at_head(array, shape)).collect::<Result<Vec<_>>>()?;
    let mut records = Vec::new();
    let is_next = |header: &HeaderRead, stream, sequence| matches!(header, HeaderRead::Record(record) if (record.stream, record.sequence) == (stream, sequence));
    while let Some(stream) = Stream::ALL
        .into_iter()
        .find(|stream| is_next(&headers[*stream as usize], *stream, sequence))
    {
        let at = stream as usize;
        let HeaderRead::Record(record) = std::mem::replace(&mut headers[at], HeaderRead::Blank)
        else {
            break;
        };
        headers[at] = record.next.read_at_head(array, shape)?;
        sequence.0 += 1;
        records.push((std::mem::replace(&mut heads[at], record.next), record));
    }

    // The chain may be broken rather than at its end. Going on without the rest would serve old
    // data.
    let mut broken_chain = None;
    for (head, header) in heads.into_iter().zip(headers) {
        let is_answered = sequence < synced
            || (matches!(header, HeaderRead::Blank) && goes_on_in_replica(shared, head, sequence));
        let (starts, error) = match header {
            // Only the replica says that it is blank, and the receipt or a later batch knows better.
            HeaderRead::Blank if is_answered => match head.read(array, shape)? {
                HeaderRead::Unreadable(error @ Some(_)) => (Vec::new(), error),
                _ => continue,
            },
            HeaderRead::Blank => continue,
            HeaderRead::Record(_) => (vec![head], None),
            HeaderRead::Unreadable(error) => (places_after(shared, manifest, head)?, error),
        };
        let mut broken = match &error {
            Some(error) => is_answered || !is_header_torn(shared, head, error)?,
            None => false,
        };
        for start in starts {
            broken = broken || leads_to_later_batch(shared, start, sequence)?;
        }
        match error {
            Some(error @ Error::Unavailable { .. }) if broken => return Err(error),
            _ if broken => broken_chain = Some(BrokenLog::ShingledRecord(sequence.0)),
            _ => {}
        }
    }
    broken_chain.map_or(Ok(records), |broken_chain| Err(Error::BrokenLog(broken_chain)))
}

/// Where the record after an unreadable one can be: further on in its band, or at the start of a
/// band up to the first that has been free all along.
fn places_after(
    shared: &SharedLog,
    manifest: &Manifest,
    head: LogPosition,
) -> Result<Vec<LogPosition>> {
    let SharedLog { array, shape, .. } = shared;
    let mut places: Vec<_> = places_in_band(shared, head).collect();
    for band in shape.bands_after(head.band).take(SEARCHED_BANDS) {
        let start = LogPosition::start_of(shape, band);
        let was_free = manifest.bands.binary_search_by_key(&band, |(id, _)| *id).is_err();
        if was_free && matches!(start.read(array, shape)?, HeaderRead::Blank) {
            break;
        }
        places.push(start);
    }
    Ok(places)
}

fn places_in_band(shared: &SharedLog, head: LogPosition) -> impl Iterator<Item = LogPosition> {
    let rows = runs::each(&head.remaining_rows(&shared.shape));
    rows.take(2 * shared.array.transaction_rows() as usize)
        .map(move |row| LogPosition { row, ..head })
}

/// Whether the discs cannot show what is at `head`, and the replica has a later batch beyond it.
fn goes_on_in_replica(shared: &SharedLog, head: LogPosition, sequence: LogSequence) -> bool {
    let SharedLog { array, shape, .. } = shared;
    let bands = shape.bands_after(head.band).take(SEARCHED_BANDS);
    !matches!(head.read(array, shape), Ok(HeaderRead::Blank))
        && places_in_band(shared, head)
            .chain(bands.map(|band| LogPosition::start_of(shape, band)))
            .filter(|start| array.replica().holds(start.header_block(shape)))
            .any(|start| leads_to_later_batch(shared, start, sequence).unwrap_or(false))
}

fn leads_to_later_batch(
    shared: &SharedLog,
    mut position: LogPosition,
    sequence: LogSequence,
) -> Result<bool> {
    let mut last = sequence;
    while let HeaderRead::Record(record) = position.read(&shared.array, &shared.shape)? {
        if record.batch > sequence || record.sequence <= last {
            return Ok(record.batch > sequence);
        }
        position = record.next;
        last = record.sequence;
    }
    Ok(false)
}

fn read_whole(
    shared: &SharedLog,
    position: LogPosition,
    record: &BandRecord,
) -> Result<Vec<(ArrayBlock, Block)>> {
    let mut blocks = Vec::new();
    for run in record.runs(&shared.shape, position) {
        let mut content = vec![ZERO_BLOCK; (run.end - run.start) as usize];
        shared.array.reader().probe_written(run.start, &mut content)?;
        blocks.extend(runs::each(&run).zip(content));
    }
    Ok(blocks)
}
