//! Staging's structures, whose checksums are CRC-32C and which have no nonce.

use std::ops::Range;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::stored_as;
use crate::base::VolumeBlock;
use crate::volume::staging::{self, CellId, Checksum, DiscIndex, HomeSet, RecordId};

#[derive(Serialize, Deserialize)]
pub struct StagedV1 {
    block: VolumeBlock,
    cell: CellId,
    checksum: u32,
}

#[derive(Serialize, Deserialize)]
pub enum ChangeV1 {
    Staged(Vec<StagedV1>),
    Migrated(Vec<(Range<VolumeBlock>, HomeSet)>),
    Trimmed(Range<VolumeBlock>),
}

#[derive(Serialize, Deserialize)]
pub struct StagingRecordV1 {
    sequence: RecordId,
    change: ChangeV1,
}

#[derive(Serialize, Deserialize)]
pub struct CheckpointV1 {
    sequence: RecordId,
    blocks: Vec<(StagedV1, bool)>,
    disc_index: DiscIndex,
}

#[derive(Serialize, Deserialize)]
pub struct RegistrationV1 {
    turn: u64,
    epoch: u32,
    floor: RecordId,
    dirty: bool,
    blocks: u64,
    paths: Vec<PathBuf>,
}

stored_as!(staging::StagingRecord, StagingRecordV1);
stored_as!(staging::Checkpoint, CheckpointV1);
stored_as!(staging::Registration, RegistrationV1);

impl From<&staging::Staged> for StagedV1 {
    fn from(&staging::Staged { block, cell, checksum, .. }: &staging::Staged) -> Self {
        let checksum = match checksum {
            Checksum::Format1(crc) => crc,
            // Only a file that is ahead of all the labels has one. The block then reads as damaged.
            Checksum::Hash(_) => 0,
        };
        Self { block, cell, checksum }
    }
}

impl From<StagedV1> for staging::Staged {
    fn from(StagedV1 { block, cell, checksum }: StagedV1) -> Self {
        Self { block, cell, checksum: Checksum::Format1(checksum), serial: 0 }
    }
}

impl From<&staging::StagingRecord> for StagingRecordV1 {
    fn from(record: &staging::StagingRecord) -> Self {
        let change = match &record.change {
            staging::TableChange::Staged(all) => {
                ChangeV1::Staged(all.iter().map(Into::into).collect())
            }
            staging::TableChange::Migrated(all) => ChangeV1::Migrated(all.clone()),
            staging::TableChange::Trimmed(blocks) => ChangeV1::Trimmed(blocks.clone()),
            // Nothing that leads to these is allowed in this format.
            staging::TableChange::Doubt(_) | staging::TableChange::Superseded => {
                ChangeV1::Staged(Vec::new())
            }
        };
        Self { sequence: record.sequence, change }
    }
}

impl From<StagingRecordV1> for staging::StagingRecord {
    fn from(StagingRecordV1 { sequence, change }: StagingRecordV1) -> Self {
        let change = match change {
            ChangeV1::Staged(all) => {
                staging::TableChange::Staged(all.into_iter().map(Into::into).collect())
            }
            ChangeV1::Migrated(all) => staging::TableChange::Migrated(all),
            ChangeV1::Trimmed(blocks) => staging::TableChange::Trimmed(blocks),
        };
        Self { sequence, change }
    }
}

impl From<&staging::Checkpoint> for CheckpointV1 {
    fn from(checkpoint: &staging::Checkpoint) -> Self {
        let blocks =
            checkpoint.blocks.iter().map(|(staged, dirty)| (staged.into(), *dirty)).collect();
        Self { sequence: checkpoint.sequence, blocks, disc_index: checkpoint.disc_index.clone() }
    }
}

impl From<CheckpointV1> for staging::Checkpoint {
    fn from(CheckpointV1 { sequence, blocks, disc_index }: CheckpointV1) -> Self {
        let blocks = blocks.into_iter().map(|(staged, dirty)| (staged.into(), dirty)).collect();
        Self { sequence, nonce: 0, blocks, disc_index, doubt: None }
    }
}

impl From<&staging::Registration> for RegistrationV1 {
    fn from(record: &staging::Registration) -> Self {
        let staging::Registration { turn, epoch, floor, dirty, blocks, ref paths, .. } = *record;
        Self { turn, epoch, floor, dirty, blocks, paths: paths.clone() }
    }
}

impl From<RegistrationV1> for staging::Registration {
    fn from(RegistrationV1 { turn, epoch, floor, dirty, blocks, paths }: RegistrationV1) -> Self {
        Self { turn, epoch, floor, nonce: 0, dirty, blocks, paths }
    }
}
