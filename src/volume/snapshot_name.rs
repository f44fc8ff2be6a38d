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

/// `name`, or else the first with `.NUMBER` at its end that is free. It is cut short if need be.
pub(super) fn or_numbered(name: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let numbered = |number: u32| {
        let suffix = format!(".{number}");
        format!("{name:.0$}{suffix}", MAX_NAME_BYTES - suffix.len())
    };
    let mut names = [name.to_owned()].into_iter().chain((2..).map(numbered));
    names.find(|name| !is_taken(name)).expect("there are more numbers than names")
}

impl SnapshotName {
    /// What comes before any `@`. The drive can have no snapshot whose stem is a volume's name.
    pub fn stem(&self) -> &str {
        self.0.split_once('@').map_or(&self.0, |it| it.0)
    }

    /// This name, or else the first numbered one that is free.
    pub fn or_numbered(&self, is_taken: impl Fn(&Self) -> bool) -> Self {
        Self(or_numbered(&self.0, |name| is_taken(&Self(name.to_owned()))))
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
