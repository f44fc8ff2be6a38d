//! Staging's structures, whose checksums are CRC-32C and which have no nonce.

use std::ops::Range;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::stored_as;
use crate::base::VolumeBlock;
use crate::volume::staging::{self, Cell, Checksum, DiscIndex, Location, Sequence};

#[derive(Serialize, Deserialize)]
pub struct Staged {
    block: VolumeBlock,
    cell: Cell,
    checksum: u32,
}

#[derive(Serialize, Deserialize)]
pub enum Change {
    Staged(Vec<Staged>),
    Migrated(Vec<(Range<VolumeBlock>, Location)>),
    Trimmed(Range<VolumeBlock>),
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    sequence: Sequence,
    change: Change,
}

#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    sequence: Sequence,
    blocks: Vec<(Staged, bool)>,
    disc_index: DiscIndex,
}

#[derive(Serialize, Deserialize)]
pub struct WitnessRecord {
    turn: u64,
    epoch: u32,
    floor: Sequence,
    dirty: bool,
    blocks: u64,
    paths: Vec<PathBuf>,
}

stored_as!(staging::Record, Record);
stored_as!(staging::Checkpoint, Checkpoint);
stored_as!(staging::WitnessRecord, WitnessRecord);

impl From<&staging::Staged> for Staged {
    fn from(&staging::Staged { block, cell, checksum, .. }: &staging::Staged) -> Self {
        let checksum = match checksum {
            Checksum::Format1(crc) => crc,
            // Only a file that is ahead of all the labels has one. The block then reads as damaged.
            Checksum::Hash(_) => 0,
        };
        Self { block, cell, checksum }
    }
}

impl From<Staged> for staging::Staged {
    fn from(Staged { block, cell, checksum }: Staged) -> Self {
        Self { block, cell, checksum: Checksum::Format1(checksum), serial: 0 }
    }
}

impl From<&staging::Record> for Record {
    fn from(record: &staging::Record) -> Self {
        let change = match &record.change {
            staging::Change::Staged(all) => Change::Staged(all.iter().map(Into::into).collect()),
            staging::Change::Migrated(all) => Change::Migrated(all.clone()),
            staging::Change::Trimmed(blocks) => Change::Trimmed(blocks.clone()),
            // Nothing that leads to these is allowed in this format.
            staging::Change::Doubt(_) | staging::Change::Superseded => Change::Staged(Vec::new()),
        };
        Self { sequence: record.sequence, change }
    }
}

impl From<Record> for staging::Record {
    fn from(Record { sequence, change }: Record) -> Self {
        let change = match change {
            Change::Staged(all) => {
                staging::Change::Staged(all.into_iter().map(Into::into).collect())
            }
            Change::Migrated(all) => staging::Change::Migrated(all),
            Change::Trimmed(blocks) => staging::Change::Trimmed(blocks),
        };
        Self { sequence, change }
    }
}

impl From<&staging::Checkpoint> for Checkpoint {
    fn from(checkpoint: &staging::Checkpoint) -> Self {
        let blocks =
            checkpoint.blocks.iter().map(|(staged, dirty)| (staged.into(), *dirty)).collect();
        Self { sequence: checkpoint.sequence, blocks, disc_index: checkpoint.disc_index.clone() }
    }
}

impl From<Checkpoint> for staging::Checkpoint {
    fn from(Checkpoint { sequence, blocks, disc_index }: Checkpoint) -> Self {
        let blocks = blocks.into_iter().map(|(staged, dirty)| (staged.into(), dirty)).collect();
        Self { sequence, nonce: 0, blocks, disc_index, doubt: None }
    }
}

impl From<&staging::WitnessRecord> for WitnessRecord {
    fn from(record: &staging::WitnessRecord) -> Self {
        let staging::WitnessRecord { turn, epoch, floor, dirty, blocks, ref paths, .. } = *record;
        Self { turn, epoch, floor, dirty, blocks, paths: paths.clone() }
    }
}

impl From<WitnessRecord> for staging::WitnessRecord {
    fn from(WitnessRecord { turn, epoch, floor, dirty, blocks, paths }: WitnessRecord) -> Self {
        Self { turn, epoch, floor, nonce: 0, dirty, blocks, paths }
    }
}
