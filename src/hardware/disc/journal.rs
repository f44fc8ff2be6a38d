//! A disc's share of its set's journal.
//!
//! Records follow one another from the start of the journal, each a descriptor padded to whole
//! blocks and then the content of its `Redo` entries. The first that is damaged, belongs to another
//! generation or is out of sequence ends the journal. One that is whole but cannot be used does
//! not.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::areas::JOURNAL_START;
use super::signature::Landmark;
use super::{Disc, DiscError, DiscWriter, Generation, Tag};
use crate::base::{BLOCK_BYTES, Block, Libraries, Row, ZERO_BLOCK, bytes_in};
use crate::store::{self, Advice, Format1, Kind, SEAL_BYTES, SealError};

/// The most that postcard makes of a [`JournalEntry`] or a wipe, and of the rest of a [`JournalRecord`].
const MAX_ENTRY_BYTES: usize = 112;
const MAX_FIXED_BYTES: usize = SEAL_BYTES + 64;
/// The start of the journal keeps its space, so that trims and overwrites work on a full disk.
pub const KEPT_JOURNAL_BLOCKS: u64 = 4;
/// A record is short if it holds some content, and no more than this.
const SHORT_RECORD_BLOCKS: u64 = 16;
/// A record is written in pieces of this size. Each is synced by itself, unless the record is long
/// and its rows lie in runs of this length or more.
const PIECE_BLOCKS: usize = 512;
const STREAM_RUN_BLOCKS: usize = 8;
const MIN_SHORT_RECORDS: u64 = 3;
const AHEAD_BLOCKS_PER_RECORD: u64 = 12;
const MAX_AHEAD_BLOCKS: u64 = 256;

/// A block of the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct JournalBlock(pub u64);

/// What has been written since the journal last gave its space back.
#[derive(Default)]
pub struct JournalSpace {
    allocated: JournalBlock,
    /// How many of the latest records were short.
    short_records: u64,
}

/// Numbers the transactions of one generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TransactionId(pub u64);

/// One disc's part of a transaction. A record without participants is only a mark, which shows
/// that every earlier transaction was committed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalRecord {
    pub generation: Generation,
    pub sequence: TransactionId,
    pub participants: Libraries,
    /// Rows that become blank on every disc, before the entries are written.
    pub wipes: Vec<Range<Row>>,
    /// In row order.
    pub entries: Vec<JournalEntry>,
}

impl JournalRecord {
    pub fn intents(&self) -> impl Iterator<Item = &JournalEntry> {
        self.entries.iter().filter(|entry| entry.method == Method::Intent)
    }
}

impl Kind for JournalRecord {
    const MAGIC: [u8; 8] = *b"RYRECORD";
    type InFormat1 = Format1;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalEntry {
    pub row: Row,
    pub tag: Tag,
    pub method: Method,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    /// The journal holds the new content.
    Redo,
    /// The journal holds only the new tag, and the content is written once, in place.
    Intent,
}

impl JournalEntry {
    pub fn has_content(&self) -> bool {
        self.method == Method::Redo && self.tag.is_written()
    }
}

/// A record as it lies in a journal.
#[derive(Clone, Debug)]
pub struct Logged {
    pub record: JournalRecord,
    content: Range<JournalBlock>,
}

/// The most journal blocks that a record takes, with the mark after it.
pub fn blocks_needed(entries: usize, with_content: usize) -> u64 {
    ((MAX_FIXED_BYTES + entries * MAX_ENTRY_BYTES).div_ceil(BLOCK_BYTES) + with_content + 1) as u64
}

fn offset(block: JournalBlock) -> u64 {
    JOURNAL_START + bytes_in(block.0)
}

impl DiscWriter<'_> {
    /// Writes and syncs a record, and returns where the next one goes.
    pub fn log(
        &mut self,
        start: JournalBlock,
        record: &JournalRecord,
        content: &[&Block],
    ) -> io::Result<JournalBlock> {
        let mut descriptor = store::seal(self.disc.stamp, record);
        descriptor.resize(descriptor.len().next_multiple_of(BLOCK_BYTES), 0);
        let end = JournalBlock(start.0 + (descriptor.len() / BLOCK_BYTES + content.len()) as u64);
        let is_short = (1..=SHORT_RECORD_BLOCKS).contains(&(content.len() as u64));
        let ahead = self.allocate_journal(end, is_short)?;
        // A sync of the whole file would also write out what earlier transactions have scattered.
        let runs = record.entries.chunk_by(|a, b| a.row + 1 == b.row).count();
        let is_stream = content.len() > PIECE_BLOCKS && runs * STREAM_RUN_BLOCKS <= content.len();
        let blocks =
            content.iter().copied().chain(std::iter::repeat_n(&ZERO_BLOCK, ahead as usize));
        let parts: Vec<_> =
            descriptor.chunks(BLOCK_BYTES).chain(blocks.map(|block| &block[..])).collect();
        for (at, piece) in (start.0..).step_by(PIECE_BLOCKS).zip(parts.chunks(PIECE_BLOCKS)) {
            match (offset(JournalBlock(at)), piece.iter().copied()) {
                (offset, piece) if is_stream => self.batch.write(offset, piece),
                (offset, piece) => self.batch.write_synced(offset, piece),
            }
            self.send_if_long()?;
        }
        if is_stream {
            self.sync();
        }
        self.unwaited.landmark = Some(Landmark::of(offset(start), &descriptor));
        self.count_journal_bytes(bytes_in(end.0 - start.0 + ahead));
        Ok(end)
    }

    /// A sync costs the host twice as much where it must also allocate. So once short records
    /// follow one another, the journal ahead of them is filled with zeros, further each time.
    /// Returns how many blocks of those go with a record that has this `end`.
    fn allocate_journal(&mut self, end: JournalBlock, is_short: bool) -> io::Result<u64> {
        let mut space = self.disc.journal_space.lock();
        space.short_records = if is_short { space.short_records + 1 } else { 0 };
        let has_space = end < space.allocated;
        space.allocated = space.allocated.max(end);
        if has_space || space.short_records < MIN_SHORT_RECORDS {
            return Ok(0);
        }
        let ahead = (AHEAD_BLOCKS_PER_RECORD * space.short_records)
            .min(MAX_AHEAD_BLOCKS)
            .min(self.disc.areas.journal_blocks - end.0);
        space.allocated.0 += ahead;
        drop(space);
        // The zeros can be done without. The write's own failure cannot be passed over, since it
        // may be reporting that an earlier one was not written back.
        match self.wait()?.file.reserve(offset(end)..offset(end) + bytes_in(ahead)) {
            Err(error) if store::is_full(&error) => Ok(0),
            other => other.map(|()| ahead),
        }
    }

    fn count_journal_bytes(&self, bytes: u64) {
        self.disc.counters.disc_bytes_written.add(bytes);
        self.disc.counters.journal_bytes_written.add(bytes);
    }

    /// Writes a mark, unsynced, where the next record will overwrite it. A full disk goes without.
    pub fn mark(&mut self, at: JournalBlock, generation: Generation, next: TransactionId) {
        let mark = JournalRecord { generation, sequence: next, ..JournalRecord::default() };
        let mut bytes = store::seal(self.disc.stamp, &mark);
        self.count_journal_bytes(bytes.len() as u64);
        // A whole block, so that the host need not read the rest of it first.
        bytes.resize(BLOCK_BYTES, 0);
        self.batch.write_if_room(offset(at), &bytes);
    }

    /// Has the host write a mark out now, while the disk's head is at the journal.
    pub fn start_mark_write_back(&mut self, at: JournalBlock) {
        self.batch.advise(Advice::WriteBack(offset(at)..offset(at) + bytes_in(1)));
    }

    /// Frees the journal's space, but for its kept blocks.
    pub fn release_journal(&mut self) {
        *self.disc.journal_space.lock() = JournalSpace::default();
        let kept_end = offset(JournalBlock(KEPT_JOURNAL_BLOCKS));
        self.batch.punch(kept_end..offset(JournalBlock(self.disc.areas.journal_blocks)));
        self.batch.reserve_if_room(JOURNAL_START..kept_end);
    }
}

impl Disc {
    /// The blocks that the journal takes on the host, with the mark after its last record.
    pub fn journal_extent(&self) -> u64 {
        self.journal_space.lock().allocated.0 + 1
    }

    /// Whether short records follow one another, so that more can be expected.
    pub(super) fn has_short_records(&self) -> bool {
        self.journal_space.lock().short_records >= MIN_SHORT_RECORDS
    }

    /// The records of `generation`, in order.
    pub fn read_journal(&self, generation: Generation) -> Result<Vec<Logged>, DiscError> {
        let mut journal: Vec<Logged> = Vec::new();
        loop {
            let last = journal.last();
            let start = last.map_or(JournalBlock(0), |last| last.content.end);
            let next = self.read_record(start)?;
            if last.is_none()
                && next.as_ref().is_some_and(|next| next.record.generation > generation)
            {
                return Err(DiscError::HeaderBehind);
            }
            let next = next.filter(|Logged { record, .. }| {
                record.generation == generation
                    && last.is_none_or(|last| last.record.sequence < record.sequence)
            });
            match next {
                Some(next) => journal.push(next),
                None => return Ok(journal),
            }
        }
    }

    fn read_record(&self, start: JournalBlock) -> Result<Option<Logged>, DiscError> {
        let room = self.areas.journal_blocks - start.0;
        let mut bytes = vec![0; BLOCK_BYTES];
        self.read_counted(offset(start), &mut bytes)?;
        let blocks =
            store::sealed_bytes::<JournalRecord>(&bytes).map(|bytes| bytes.div_ceil(BLOCK_BYTES));
        let Some(blocks) = blocks.filter(|blocks| *blocks as u64 <= room) else { return Ok(None) };
        bytes.resize(blocks * BLOCK_BYTES, 0);
        self.read_counted(offset(start) + bytes_in(1), &mut bytes[BLOCK_BYTES..])?;
        let record = store::unseal_next::<JournalRecord>(self.stamp.array, &bytes)
            .map_err(DiscError::Journal)?;
        let Some(record) = record else { return Ok(None) };

        let first = start.0 + blocks as u64;
        let end = first + record.entries.iter().filter(|entry| entry.has_content()).count() as u64;
        let rows = Row(self.geometry.rows);
        let sound = end <= self.areas.journal_blocks
            && record.wipes.iter().all(|wipe| !wipe.is_empty() && wipe.end <= rows)
            && record.entries.is_sorted_by(|a, b| a.row < b.row)
            && record.entries.last().is_none_or(|last| last.row < rows);
        let content = JournalBlock(first)..JournalBlock(end);
        sound
            .then_some(Some(Logged { record, content }))
            .ok_or(DiscError::Journal(SealError::Malformed))
    }

    /// The blocks that follow a record, unchecked.
    pub fn read_content(&self, logged: &Logged) -> io::Result<Vec<Block>> {
        let count = logged.content.end.0 - logged.content.start.0;
        let mut blocks = vec![[0; BLOCK_BYTES]; count as usize];
        self.read_counted(offset(logged.content.start), blocks.as_flattened_mut())?;
        Ok(blocks)
    }
}
