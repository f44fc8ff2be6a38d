//! Telling the array's own labels and discs from those of a copy that has been written too.
//!
//! Both copies count revisions and generations alike, so those cannot tell. Instead each run that
//! writes draws a nonce. The labels list the latest runs, and each disc's header names its last.

use serde::{Deserialize, Serialize};

use crate::hardware::disc::ServerRun;

/// So many fit in a label. Whatever is older is taken to be the array's own.
const MAX_RUNS: usize = 100;

/// Counts the changes to the catalog. The highest wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Revision(pub u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// Oldest first. A run's number is the first revision that it published.
    pub runs: Vec<ServerRun>,
    /// The last run that is known to be on a quorum of labels. A later one has written nothing
    /// else, so it does no harm if it is forgotten.
    pub confirmed: ServerRun,
}

impl History {
    pub fn last(&self) -> ServerRun {
        self.runs.last().copied().unwrap_or_default()
    }

    pub fn begin(&mut self, revision: Revision, nonce: u64) {
        self.runs.drain(..self.runs.len().saturating_sub(MAX_RUNS - 1));
        self.runs.push(ServerRun { number: revision.0, nonce });
    }

    pub fn confirm(&mut self) {
        self.confirmed = self.last();
    }

    /// Whether `run` is known to be no part of this history.
    pub fn excludes(&self, run: ServerRun) -> bool {
        let forgotten = self.runs.len() >= MAX_RUNS && run.number < self.runs[0].number;
        run != ServerRun::default() && !forgotten && !self.runs.contains(&run)
    }

    pub(super) fn is_sound(&self) -> bool {
        self.runs.len() <= MAX_RUNS
    }
}
