//! A disc's header, which names no run, and its journal's records, whose sums are shorter.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::stored_as;
use super::tags::DIGEST_SHIFT;
use crate::base::{Geometry, Libraries, LibraryId, Row, Slot};
use crate::hardware::disc::{self, DirtyLog, Generation, Method, SECTORS, Sequence, State};

#[derive(Serialize, Deserialize)]
pub struct Header {
    library: LibraryId,
    slot: Slot,
    geometry: Geometry,
    generation: Generation,
    dirty_logs: BTreeMap<LibraryId, DirtyLog>,
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    generation: Generation,
    sequence: Sequence,
    participants: Libraries,
    wipes: Vec<Range<Row>>,
    entries: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    row: Row,
    state: State,
    checksum: u32,
    sectors: [u16; SECTORS],
    digest: u32,
    method: Method,
}

stored_as!(disc::Header, Header);
stored_as!(disc::Record, Record);

impl From<&disc::Header> for Header {
    fn from(header: &disc::Header) -> Self {
        let disc::Header { library, slot, geometry, generation, ref dirty_logs, .. } = *header;
        Self { library, slot, geometry, generation, dirty_logs: dirty_logs.clone() }
    }
}

impl From<Header> for disc::Header {
    fn from(Header { library, slot, geometry, generation, dirty_logs }: Header) -> Self {
        Self { dirty_logs, ..Self::blank(library, slot, geometry, generation, Some(Row(0))) }
    }
}

impl From<&disc::Record> for Record {
    fn from(record: &disc::Record) -> Self {
        let entry = |&disc::Entry { row, tag, method }| Entry {
            row,
            state: tag.state,
            checksum: tag.checksum as u32,
            sectors: tag.sectors.map(|sum| sum as u16),
            digest: (tag.digest >> DIGEST_SHIFT) as u32,
            method,
        };
        let disc::Record { generation, sequence, participants, ref wipes, ref entries } = *record;
        let wipes = wipes.clone();
        let entries = entries.iter().map(entry).collect();
        Self { generation, sequence, participants, wipes, entries }
    }
}

impl From<Record> for disc::Record {
    fn from(Record { generation, sequence, participants, wipes, entries }: Record) -> Self {
        let entry = |Entry { row, state, checksum, sectors, digest, method }| {
            let checksum = checksum.into();
            let sectors = sectors.map(u64::from);
            let digest = u64::from(digest) << DIGEST_SHIFT;
            disc::Entry { row, tag: disc::Tag { state, checksum, sectors, digest }, method }
        };
        let entries = entries.into_iter().map(entry).collect();
        Self { generation, sequence, participants, wipes, entries }
    }
}
