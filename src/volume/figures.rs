//! What a layer reports of itself, in one form for `status`, its JSON and the metrics.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::Size;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Figure {
    Bytes(u64),
    Count(u64),
    Ratio(f64),
    /// A problem that needs the operator.
    Note(String),
}

/// Names are in snake case. They are keys of `status --json`, so they never change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StatusSection {
    pub name: String,
    pub figures: Vec<(String, Figure)>,
}

/// How full a drive is. The names here are those of `status --json`, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Space {
    pub used_bytes: u64,
    /// How much more can be stored.
    pub free_bytes: u64,
    /// What deleting all snapshots would free, if that is known.
    pub snapshot_bytes: Option<u64>,
}

impl StatusSection {
    pub fn new<'a>(name: &str, figures: impl IntoIterator<Item = (&'a str, Figure)>) -> Self {
        let figures = figures.into_iter().map(|(name, figure)| (name.to_owned(), figure));
        Self { name: name.to_owned(), figures: figures.collect() }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => f.write_str(&Size(*bytes).rounded()),
            Self::Count(count) => count.fmt(f),
            Self::Ratio(ratio) => write!(f, "{ratio:.2}"),
            Self::Note(note) => f.write_str(note),
        }
    }
}
