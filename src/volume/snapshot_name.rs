//! What a snapshot may be called.

use std::fmt;

use serde::{Deserialize, Serialize};

const MAX_NAME_BYTES: usize = 64;

/// A name that is safe as an export's name, in a URI and on a terminal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct SnapshotName(String);

/// Tells a snapshot from any that has its name after it has been deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotId {
    pub name: SnapshotName,
    pub serial: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("a snapshot's name is 1 to {MAX_NAME_BYTES} letters, digits and . _ - : @ +, not {0:?}")]
pub struct BadName(String);

impl TryFrom<String> for SnapshotName {
    type Error = BadName;

    fn try_from(name: String) -> Result<Self, BadName> {
        let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-:@+".contains(c));
        if plain && (1..=MAX_NAME_BYTES).contains(&name.len()) {
            Ok(Self(name))
        } else {
            Err(BadName(name))
        }
    }
}

impl SnapshotName {
    /// This name with `.NUMBER` at its end, for which it is cut short if need be.
    fn numbered(&self, number: u32) -> Self {
        let suffix = format!(".{number}");
        Self(format!("{:.1$}{suffix}", self.0, MAX_NAME_BYTES - suffix.len()))
    }

    /// This name, or else the first numbered one that is free.
    pub fn or_numbered(&self, is_taken: impl Fn(&Self) -> bool) -> Self {
        let mut names = [self.clone()].into_iter().chain((2..).map(|number| self.numbered(number)));
        names.find(|name| !is_taken(name)).expect("there are more numbers than snapshots")
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
