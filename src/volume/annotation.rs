//! What format 3 keeps of a snapshot beside its name and its time: its identity, and who holds it.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::SnapshotName;

/// With these limits an annotation fits in one block.
pub const MAX_HOLDS_OF_SNAPSHOT: usize = 16;
const MAX_LABEL_BYTES: usize = 200;

/// Drawn at random when a snapshot is taken. Every copy that is received has the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Guid(pub u64);

impl fmt::Display for Guid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Annotation {
    /// None if the snapshot is from before format 3, or came in a stream that named none.
    pub guid: Option<Guid>,
    pub is_received: bool,
    pub holds: BTreeSet<Holder>,
}

/// Who keeps a snapshot from being deleted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Holder {
    /// `snapshot hold`, under a name of the user's choice.
    User(SnapshotName),
    /// The last `snapshot send`, for the next. It was never asked for, so it only stops pruning.
    Send,
    /// The target has this snapshot, and the next backup goes on from it.
    Backup(BackupTarget),
    /// The target may have part of this snapshot, or all of it.
    UnfinishedBackup(BackupTarget),
    /// On a target: the next backup goes on from this snapshot.
    Source,
}

/// Tells apart the disks that take turns at one path, and the copies of one array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TargetId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BackupTarget {
    pub id: TargetId,
    /// As the user last gave it.
    pub label: String,
}

impl BackupTarget {
    pub fn new(id: TargetId, label: &str) -> Self {
        Self { id, label: label[..label.floor_char_boundary(MAX_LABEL_BYTES)].to_owned() }
    }
}

impl Holder {
    /// The most that it takes to store.
    pub fn bytes(&self) -> usize {
        12 + self.to_string().len()
    }

    /// Whether they are the same, however a target was spelt.
    pub fn is(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Backup(one), Self::Backup(other))
            | (Self::UnfinishedBackup(one), Self::UnfinishedBackup(other)) => one.id == other.id,
            _ => self == other,
        }
    }
}

/// Only a user's has no space in it, so none can be taken for another.
impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(name) => name.fmt(f),
            Self::Send => f.write_str("the last send"),
            Self::Backup(target) => write!(f, "backup to {}", target.label),
            Self::UnfinishedBackup(target) => write!(f, "unfinished backup to {}", target.label),
            Self::Source => f.write_str("the next backup"),
        }
    }
}
