//! What the array remembers for its operator: losses, errors and the last scrub.
//!
//! No request depends on it. It is saved at each poll, so a crash may lose its last second, and one
//! that cannot be read starts afresh.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::{ArrayBlock, LibraryId, runs};
use crate::hardware::library::Environment;
use crate::store::{Filed, Format, Kind, Plain, SideFile};

/// The most lost ranges that are remembered.
pub const MAX_LOST_RANGES: usize = 100_000;
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogbookEntries {
    /// Sorted and apart.
    lost: Vec<Range<ArrayBlock>>,
    pub last_scrub: Option<ScrubRecord>,
    /// When `scrub.every` first applied, in seconds since 1970.
    pub scheduled_since: Option<u64>,
    pub errors: BTreeMap<LibraryId, ErrorCounts>,
    /// Where each library's filesystem was mounted when it was last in service.
    pub mount_points: BTreeMap<LibraryId, Vec<u8>>,
    /// Whether the layout's map may give ranges as lost, which no block of the array then shows.
    pub lost_in_map: bool,
}

impl Kind for LogbookEntries {
    const MAGIC: [u8; 8] = *b"RYLOGBK\0";
    const SINCE: Format = Format::V2;
    type InFormat1 = Plain;
}

impl Filed for LogbookEntries {
    const NAME: &str = "logbook";
    const FILE_BYTES: u64 = 4 << 20;
}

/// The names here are those of `status --json`, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScrubRecord {
    /// In seconds since 1970.
    pub ended: u64,
    pub blocks_repaired: u64,
    pub lost_ranges: u64,
    /// False if a disc set lacked a disc.
    pub parity_checked: bool,
}

/// Since the library was made, replaced or cleared. The names here are those of `status --json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ErrorCounts {
    pub failed_commands: u64,
    pub damaged_blocks: u64,
}

pub struct Logbook {
    env: Arc<Environment>,
    file: SideFile<LogbookEntries>,
    entries: Mutex<LogbookEntries>,
    /// Spares reads and writes the lock.
    has_losses: AtomicBool,
}

impl Logbook {
    pub(super) fn load(env: Arc<Environment>, controller: &Path) -> Self {
        let file = SideFile::<LogbookEntries>::new(env.store.clone(), controller);
        let mut entries = file.load(env.array).ok().flatten().unwrap_or_default();
        let all = ArrayBlock(0)..ArrayBlock(env.geometry().blocks());
        entries.lost = runs::merged(entries.lost.iter().filter_map(|it| runs::overlap(it, &all)));
        Self { env, file, has_losses: (!entries.lost.is_empty()).into(), entries: entries.into() }
    }

    pub fn save(&self) {
        if let Err(error) = self.file.save(self.env.stamp(), || self.entries.lock().clone()) {
            tracing::debug!("cannot save the logbook: {error}");
        }
    }

    pub fn read<R>(&self, look: impl FnOnce(&LogbookEntries) -> R) -> R {
        look(&self.entries.lock())
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut LogbookEntries) -> R) -> R {
        let mut entries = self.entries.lock();
        let result = change(&mut entries);
        entries.lost.truncate(MAX_LOST_RANGES);
        self.has_losses.store(!entries.lost.is_empty(), Relaxed);

        result
    }

    pub(super) fn count(&self, library: LibraryId, count: impl FnOnce(&mut ErrorCounts)) {
        self.change(|entries| count(entries.errors.entry(library).or_default()));
    }

    /// The blocks that a scrub, a rebuild or a read has found beyond repair.
    pub fn lost(&self) -> Vec<Range<ArrayBlock>> {
        self.read(|entries| entries.lost.clone())
    }

    /// Whether any block is on record as lost, or the map may give some as lost.
    pub fn has_any_loss(&self) -> bool {
        self.read(|entries| entries.lost_in_map || !entries.lost.is_empty())
    }

    pub fn note_loss_in_map(&self) {
        self.change(|entries| entries.lost_in_map = true);
    }

    pub(super) fn add_losses(&self, lost: Vec<Range<ArrayBlock>>) {
        if !lost.is_empty() {
            self.change(|entries| entries.lost = runs::merged(entries.lost.drain(..).chain(lost)));
        }
    }

    /// These blocks have been written again, or have been read after all.
    pub fn forget_losses(&self, well: impl IntoIterator<Item = Range<ArrayBlock>>) {
        if !self.has_losses.load(Relaxed) {
            return;
        }
        for well in runs::merged(well) {
            let touched = |lost: &[Range<ArrayBlock>]| {
                lost.partition_point(|it| it.end <= well.start)
                    ..lost.partition_point(|it| it.start < well.end)
            };
            if !self.read(|entries| touched(&entries.lost).is_empty()) {
                self.change(|LogbookEntries { lost, .. }| {
                    let at = touched(lost);
                    let rest = lost[at.clone()].iter().flat_map(|it| runs::around(it, &well));
                    lost.splice(at, rest.collect::<Vec<_>>());
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_stored_fields_keep_their_order() {
        crate::store::expect_schema::<super::LogbookEntries>("logbook");
    }
}
