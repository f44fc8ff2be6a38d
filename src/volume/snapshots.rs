//! Read-only pictures of a layout's past.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BlockReader, Error};

pub const MAX_SNAPSHOTS: usize = 256;
const MAX_NAME_BYTES: usize = 64;

/// A name that is safe as an export's name, in a URI and on a terminal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct SnapshotName(String);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: SnapshotName,
    /// Seconds since 1970.
    pub created: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error(
        "a snapshot's name is 1 to {MAX_NAME_BYTES} letters, digits and . _ - : @ +, not {0:?}"
    )]
    BadName(String),
    #[error("there is already a snapshot named {0}")]
    Exists(SnapshotName),
    #[error("there is no snapshot named {0}")]
    Unknown(SnapshotName),
    #[error("there are already {0} snapshots, which is the most")]
    TooMany(usize),
    #[error(transparent)]
    Volume(#[from] Error),
}

/// The caller makes no change to the layout while it creates one.
pub trait Snapshots {
    /// Oldest first.
    fn list(&self) -> Result<Vec<Snapshot>, Error>;

    /// Keeps all that has been committed, and returns once that is synced.
    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError>;

    fn delete(&self, name: &SnapshotName) -> Result<(), SnapshotError>;

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn BlockReader>>;
}

impl TryFrom<String> for SnapshotName {
    type Error = SnapshotError;

    fn try_from(name: String) -> Result<Self, SnapshotError> {
        let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-:@+".contains(c));
        if plain && (1..=MAX_NAME_BYTES).contains(&name.len()) {
            Ok(Self(name))
        } else {
            Err(SnapshotError::BadName(name))
        }
    }
}

impl Snapshot {
    /// The one in which a salvage keeps the last state of the drive that it could read.
    pub fn salvaged(earlier: &[Self]) -> Self {
        let names = (1..).map(|number| SnapshotName(format!("salvaged-{number}")));
        let mut unused = names.filter(|name| earlier.iter().all(|other| other.name != *name));
        let created = earlier.last().map_or(0, |last| last.created);
        Self { name: unused.next().expect("there are more numbers than snapshots"), created }
    }

    /// What the operator is told when part of a map was lost, and that snapshot could or could not
    /// be made.
    pub fn salvage_note(kept: Option<&Self>) -> String {
        match kept {
            Some(Self { name, .. }) => format!(
                "Part of the map is lost, so nobody can tell which blocks it changed. The snapshot \
                 {name} holds the drive as it was before that. Snapshots that were taken later may be gone"
            ),
            None => "The map is lost, and with it any snapshots".to_owned(),
        }
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
