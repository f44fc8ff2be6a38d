//! A disc's header, which names no run, and its journal's records, whose sums are shorter.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::stored_as;
use super::tags::DIGEST_SHIFT;
use crate::base::{Geometry, Libraries, LibraryId, Row, Slot};
use crate::hardware::disc::{self, DirtyLog, Generation, Method, SECTORS, TagState, TransactionId};

#[derive(Serialize, Deserialize)]
pub struct HeaderV1 {
    library: LibraryId,
    slot: Slot,
    geometry: Geometry,
    generation: Generation,
    dirty_logs: BTreeMap<LibraryId, DirtyLog>,
}

#[derive(Serialize, Deserialize)]
pub struct JournalRecordV1 {
    generation: Generation,
    sequence: TransactionId,
    participants: Libraries,
    wipes: Vec<Range<Row>>,
    entries: Vec<EntryV1>,
}

#[derive(Serialize, Deserialize)]
struct EntryV1 {
    row: Row,
    state: TagState,
    checksum: u32,
    sectors: [u16; SECTORS],
    digest: u32,
    method: Method,
}

stored_as!(disc::DiscHeader, HeaderV1);
stored_as!(disc::JournalRecord, JournalRecordV1);

impl From<&disc::DiscHeader> for HeaderV1 {
    fn from(header: &disc::DiscHeader) -> Self {
        let disc::DiscHeader { library, slot, geometry, generation, ref dirty_logs, .. } = *header;
        Self { library, slot, geometry, generation, dirty_logs: dirty_logs.clone() }
    }
}

impl From<HeaderV1> for disc::DiscHeader {
    fn from(HeaderV1 { library, slot, geometry, generation, dirty_logs }: HeaderV1) -> Self {
        Self { dirty_logs, ..Self::blank(library, slot, geometry, generation, Some(Row(0))) }
    }
}

impl From<&disc::JournalRecord> for JournalRecordV1 {
    fn from(record: &disc::JournalRecord) -> Self {
        let entry = |&disc::JournalEntry { row, tag, method }| EntryV1 {
            row,
            state: tag.state,
            checksum: tag.checksum as u32,
            sectors: tag.sectors.map(|sum| sum as u16),
            digest: (tag.digest >> DIGEST_SHIFT) as u32,
            method,
        };
        let disc::JournalRecord { generation, sequence, participants, ref wipes, ref entries } =
            *record;
        let wipes = wipes.clone();
        let entries = entries.iter().map(entry).collect();
        Self { generation, sequence, participants, wipes, entries }
    }
}

impl From<JournalRecordV1> for disc::JournalRecord {
    fn from(
        JournalRecordV1 { generation, sequence, participants, wipes, entries }: JournalRecordV1,
    ) -> Self {
        let entry = |EntryV1 { row, state, checksum, sectors, digest, method }| {
            let checksum = checksum.into();
            let sectors = sectors.map(u64::from);
            let digest = u64::from(digest) << DIGEST_SHIFT;
            disc::JournalEntry { row, tag: disc::Tag { state, checksum, sectors, digest }, method }
        };
        let entries = entries.into_iter().map(entry).collect();
        Self { generation, sequence, participants, wipes, entries }
    }
}
