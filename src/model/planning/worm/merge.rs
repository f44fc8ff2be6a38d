//! Which of a bucket's groups to write again, so that it never has too many.

use std::fmt;
use std::num::NonZeroU8;
use std::str::FromStr;

use serde::Serialize;

/// What a flush does to a bucket that already has all the groups it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Merge {
    /// Joins every group, for fewer seeks on average.
    Full,
    /// Joins the two smallest if they are equal, else the smallest, for less space.
    Partial,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MergePolicy {
    pub merge: Merge,
    pub max_groups: NonZeroU8,
}

/// The one group that a flush writes.
#[derive(Debug, PartialEq, Eq)]
pub struct NewGroup {
    /// The indexes, ascending, of the groups that it takes in and replaces.
    pub absorbs: Vec<usize>,
    /// Its size, to pass to later decisions.
    pub flushes: u64,
}

impl MergePolicy {
    /// Decides a flush of size `flushes` to a bucket whose `groups` are given oldest first.
    ///
    /// Sizes count the flushes merged into a group, so a plain flush is 1: in blocks, two groups
    /// would hardly ever be equal. Of equal groups the newest are taken.
    ///
    /// With three groups or more, a partial merge may absorb an old group and leave a newer one.
    /// So a merge must copy only the blocks that are still current, or stale ones would win.
    pub fn decide(self, groups: &[u64], flushes: u64) -> NewGroup {
        let excess = (groups.len() + 1).saturating_sub(self.max_groups.get().into());
        let mut absorbs: Vec<usize> = (0..groups.len()).rev().collect();
        absorbs.sort_by_key(|&index| groups[index]);
        let smallest_are_equal = matches!(absorbs[..], [a, b, ..] if groups[a] == groups[b]);
        absorbs.truncate(match self.merge {
            _ if excess == 0 => 0,
            Merge::Full => groups.len(),
            Merge::Partial if smallest_are_equal => excess.max(2),
            Merge::Partial => excess,
        });
        absorbs.sort_unstable();
        let flushes = absorbs.iter().fold(flushes, |sum, &index| sum.saturating_add(groups[index]));
        NewGroup { absorbs, flushes }
    }
}

impl FromStr for Merge {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "full" => Ok(Self::Full),
            "partial" => Ok(Self::Partial),
            _ => Err("expected full or partial"),
        }
    }
}

impl fmt::Display for Merge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Full => "full",
            Self::Partial => "partial",
        })
    }
}
