//! What staging stores besides the blocks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::disc_index::{DiscIndex, HomeSet};
use crate::base::{ArrayId, Block, VolumeBlock};
use crate::hardware::disc::TagFormat;
use crate::store::{Format, Format1, Kind, Plain, Stamp, hash};
use crate::volume::Era;

/// A place for one block in a staging file. The halves of a mirror use the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CellId(pub u32);

/// Where a block is staged, and what must be found there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Staged {
    pub block: VolumeBlock,
    pub cell: CellId,
    pub checksum: Checksum,
    /// Tells this staging of the block from any other, even of the same bytes in the same cell.
    /// The table gives it, and it means nothing in a file.
    #[serde(skip)]
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Checksum {
    /// That of a block which was staged before the upgrade.
    Format1(u32),
    Hash(#[serde(with = "postcard::fixint::le")] u64),
}

/// Orders the states of a file. An epoch is handed out once, and ends when the halves change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordId {
    pub epoch: u32,
    pub records: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TableChange {
    Staged(Vec<Staged>),
    /// The discs have what was dirty in these blocks.
    Migrated(Vec<(Range<VolumeBlock>, HomeSet)>),
    Trimmed(Range<VolumeBlock>),
    /// The layout below may be about to leave this era, or with none it has not.
    Doubt(Option<Era>),
    /// It has, so nothing that is staged or in the index counts any more.
    Superseded,
}

#[derive(Serialize, Deserialize)]
pub struct StagingRecord {
    pub sequence: RecordId,
    pub change: TableChange,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Checkpoint {
    pub sequence: RecordId,
    /// That of the run that began the epoch, or 0 in format 1. Copies of an array count alike.
    pub nonce: u64,
    /// Least recently used first, each with whether it is dirty.
    pub blocks: Vec<(Staged, bool)>,
    pub disc_index: DiscIndex,
    pub doubt: Option<Era>,
}

impl Kind for RecordId {
    const MAGIC: [u8; 8] = *b"RYSTGMRK";
    type InFormat1 = Plain;
}

/// The turn of a registration that the controller and the libraries are known to have had.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct KnownTurn(pub u64);

impl Kind for KnownTurn {
    const MAGIC: [u8; 8] = *b"RYSTGTRN";
    type InFormat1 = Plain;
}

impl Kind for StagingRecord {
    const MAGIC: [u8; 8] = *b"RYSTGREC";
    type InFormat1 = Format1;
}

impl Kind for Checkpoint {
    const MAGIC: [u8; 8] = *b"RYSTGCKP";
    type InFormat1 = Format1;
}

impl RecordId {
    pub fn next(self) -> Self {
        Self { records: self.records.wrapping_add(1), ..self }
    }
}

impl Staged {
    pub fn new(block: VolumeBlock, cell: CellId, stamp: Stamp, data: &Block) -> Self {
        Self { block, cell, checksum: Checksum::of(stamp, data), serial: 0 }
    }

    pub fn covers(&self, array: ArrayId, data: &Block) -> bool {
        Checksum::of(Stamp { array, format: self.checksum.format() }, data) == self.checksum
    }
}

impl Checksum {
    fn of(stamp: Stamp, data: &Block) -> Self {
        match stamp.format {
            Format::V1 => Self::Format1(Format1.checksum(data) as u32),
            Format::V2 | Format::V3 => Self::Hash(hash(stamp.array, data)),
        }
    }

    pub fn format(self) -> Format {
        if matches!(self, Self::Format1(_)) { Format::V1 } else { Format::V2 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::expect_schema;
    use crate::volume::staging::Registration;

    #[test]
    fn the_stored_fields_keep_their_order() {
        expect_schema::<Checkpoint>("staging-checkpoint");
        expect_schema::<StagingRecord>("staging-record");
        expect_schema::<Registration>("staging-witness");
    }
}
