//! What the array remembers for its operator: losses, errors and the last scrub.
//!
//! No request depends on it. It is saved at each poll, so a crash may lose its last second, and one
//! that cannot be read starts afresh.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::{ArrayBlock, LibraryId, runs};
use crate::hardware::library::Environment;
use crate::store::{self, Format, Kind, Plain, Stamp};

/// The most lost ranges that are remembered.
pub const MAX_LOST_RANGES: usize = 100_000;
/// Two copies, each with room for all of those.
const FILE_BYTES: u64 = 4 << 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Entries {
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

impl Kind for Entries {
    const MAGIC: [u8; 8] = *b"RYLOGBK\0";
    type InFormat1 = Plain;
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

/// Since the library was made or replaced. The names here are those of `status --json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ErrorCounts {
    pub failed_commands: u64,
    pub damaged_blocks: u64,
}

pub struct Logbook {
    path: PathBuf,
    entries: Mutex<Entries>,
    /// Spares reads and writes the lock.
    has_losses: AtomicBool,
    unsaved: AtomicBool,
    saving: Mutex<()>,
}

impl Logbook {
    pub(super) fn load(env: &Environment, path: PathBuf) -> Self {
        let found = store::load::<Entries>(&*env.store, &path).ok();
        let mut entries =
            found.filter(|found| found.array == env.array).map(|it| it.body).unwrap_or_default();
        let all = ArrayBlock(0)..ArrayBlock(env.geometry().blocks());
        entries.lost = runs::merged(entries.lost.iter().filter_map(|it| runs::overlap(it, &all)));
        Self {
            path,
            has_losses: (!entries.lost.is_empty()).into(),
            entries: entries.into(),
            unsaved: false.into(),
            saving: Mutex::default(),
        }
    }

    /// Writes it if it has changed.
    pub(super) fn save(&self, env: &Environment) -> io::Result<()> {
        let _turn = self.saving.lock();
        if !self.unsaved.swap(false, Relaxed) {
            return Ok(());
        }
        // No release of format 1 reads this file.
        let stamp = Stamp { array: env.array, format: Format::V2 };
        let entries = self.entries.lock().clone();
        let saved = store::replace(&*env.store, &self.path, FILE_BYTES, stamp, &entries);
        saved.map(drop).inspect_err(|_| self.unsaved.store(true, Relaxed))
    }

    pub fn read<R>(&self, look: impl FnOnce(&Entries) -> R) -> R {
        look(&self.entries.lock())
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut Entries) -> R) -> R {
        let mut entries = self.entries.lock();
        let result = change(&mut entries);
        entries.lost.truncate(MAX_LOST_RANGES);
        self.has_losses.store(!entries.lost.is_empty(), Relaxed);
        self.unsaved.store(true, Relaxed);
        result
    }

    pub(super) fn count(&self, library: LibraryId, count: impl FnOnce(&mut ErrorCounts)) {
        self.change(|entries| count(entries.errors.entry(library).or_default()));
    }

    /// The blocks that a scrub, a rebuild or a read has found beyond repair.
    pub fn lost(&self) -> Vec<Range<ArrayBlock>> {
        self.read(|entries| entries.lost.clone())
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
                self.change(|Entries { lost, .. }| {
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
        crate::store::expect_schema::<super::Entries>("logbook");
    }
}
