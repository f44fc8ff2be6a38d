//! What a disc says of itself and of the other discs of its set.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Areas, DirtyLog, Generation};
use crate::base::{Geometry, LibraryId, Row, Slot};
use crate::store::{Format1, Kind};

/// The time from a start of the server to its end, if it wrote. Copies of an array count their runs
/// and generations alike, but draw different nonces. The default comes before every other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ServerRun {
    pub number: u64,
    #[serde(with = "postcard::fixint::le")]
    pub nonce: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiscHeader {
    pub library: LibraryId,
    pub slot: Slot,
    pub geometry: Geometry,
    pub generation: Generation,
    /// The discs of the set that have missed writes.
    pub dirty_logs: BTreeMap<LibraryId, DirtyLog>,
    /// The run that wrote this header.
    pub run: ServerRun,
    /// Whether the disc has the areas of one that was made in format 1.
    pub inherited: bool,
    /// The set's tags are in format 2 before this row, and in format 1 from it on.
    pub converted: Row,
}

impl DiscHeader {
    /// That of a new disc. `converted` is given if its set has tags in format 1.
    pub fn blank(
        library: LibraryId,
        slot: Slot,
        geometry: Geometry,
        generation: Generation,
        converted: Option<Row>,
    ) -> Self {
        let inherited = converted.is_some();
        let converted = converted.unwrap_or(Row(geometry.rows));
        let (dirty_logs, run) = Default::default();
        Self { library, slot, geometry, generation, dirty_logs, run, inherited, converted }
    }

    pub fn areas(&self) -> Areas {
        if self.inherited { Areas::inherited(&self.geometry) } else { Areas::of(&self.geometry) }
    }

    /// The least that the disc's file has. Room for the new tags is added when the first is made.
    pub fn file_bytes(&self) -> u64 {
        if self.converted == Row(0) { self.areas().blocks_end() } else { self.areas().file_bytes() }
    }
}

impl Kind for DiscHeader {
    const MAGIC: [u8; 8] = *b"RYDISC\0\0";
    type InFormat1 = Format1;
}
