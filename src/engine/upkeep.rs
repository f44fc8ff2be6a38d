//! What the server remembers of its own care for the array, from one run to the next.
//!
//! No request depends on it, and one that cannot be read starts afresh.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::retention::now;
use super::stack::Stack;
use crate::array::ScrubCursor;
use crate::base::{Calls, LibraryId};
use crate::store::{Filed, Format, Kind, Plain, SideFile, Watchdog};

/// Calls that went well are saved only so often, since an idle array makes some too.
const SAVE_INTERVAL: Duration = Duration::from_secs(600);
/// Errors after so many seconds without any are a new occasion.
const QUIET_SECONDS: u64 = 60;
/// These bound what is remembered of the backups that have failed.
const MAX_FAILURES: usize = 16;
const MAX_FAILURE_BYTES: usize = 1000;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct UpkeepEntries {
    pub disks: BTreeMap<LibraryId, DiskRecord>,
    /// Since when each library has been out of service, in seconds since 1970.
    pub gone_since: BTreeMap<LibraryId, u64>,
    /// Where the filesystem of each spare, and each half of staging, was last seen to be mounted.
    pub mount_points: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Where each library was before a spare took its place.
    pub former_paths: BTreeMap<LibraryId, Vec<u8>>,
    pub scrub: Option<UnfinishedScrub>,
    /// Why the last backup of each scope has failed.
    pub failed_backups: Vec<(BackupScope, String)>,
    /// If the process dies, the next one counts these as failed.
    pub running_backups: Vec<BackupScope>,
    /// So much damage in snapshots is known to the owner, who keeps them all the same.
    pub accepted_loss_bytes: u64,
}

/// What a backup was asked to cover. It says nothing of the volumes that it leaves out.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct BackupScope {
    pub target: String,
    /// A hash of the names that were chosen.
    pub volumes: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskRecord {
    pub calls: Calls,
    /// How many times errors have come after a quiet while.
    pub occasions: u64,
    /// How many there were of all kinds at the last look, and when that number last grew.
    errors: u64,
    last_error: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct UnfinishedScrub {
    pub cursor: ScrubCursor,
    pub repaired_blocks: u64,
    pub lacked_discs: bool,
}

impl UpkeepEntries {
    /// Notes where a directory's filesystem is mounted, unless it now lies on one beneath that.
    pub fn is_still_mounted(&mut self, directory: &Path, mount_point: &str) -> bool {
        let known = self.mount_points.entry(directory.as_os_str().as_bytes().to_vec()).or_default();
        let is_mounted = !super::disks::was_unmounted(known, mount_point.as_ref());
        if is_mounted {
            mount_point.as_bytes().clone_into(known);
        }
        is_mounted
    }

    /// Forgets that of the other directories.
    pub fn keep_mount_points_of(&mut self, directories: &[PathBuf]) {
        self.mount_points
            .retain(|key, _| directories.iter().any(|it| it.as_os_str().as_bytes() == key));
    }

    /// Returns the sentence that `status` will have.
    pub fn note_failed_backup(&mut self, scope: BackupScope, why: &str) -> String {
        let mut message = format!("the backup to {} has failed: {why}", scope.target);
        message.truncate(message.floor_char_boundary(MAX_FAILURE_BYTES));
        self.failed_backups.retain(|(failed, _)| *failed != scope);
        if self.failed_backups.len() < MAX_FAILURES {
            self.failed_backups.push((scope, message.clone()));
        }
        message
    }
}

impl Kind for UpkeepEntries {
    const MAGIC: [u8; 8] = *b"RYUPKEP\0";
    const SINCE: Format = Format::V3;
    type InFormat1 = Plain;
}

impl Filed for UpkeepEntries {
    const NAME: &str = "upkeep";
    const FILE_BYTES: u64 = 256 << 10;
}

pub struct Upkeep {
    stack: Arc<Stack>,
    watchdog: Arc<Watchdog>,
    file: SideFile<UpkeepEntries>,
    entries: Mutex<UpkeepEntries>,
    /// The calls that are not yet in the entries, and when they last were put there.
    recent: Mutex<(BTreeMap<LibraryId, Calls>, Instant)>,
}

impl Upkeep {
    pub fn load(stack: Arc<Stack>, watchdog: Arc<Watchdog>, controller: &Path) -> Self {
        let file = SideFile::new(stack.array.env().store.clone(), controller);
        let mut entries: UpkeepEntries =
            file.load(stack.array.id()).ok().flatten().unwrap_or_default();
        for scope in std::mem::take(&mut entries.running_backups) {
            entries.note_failed_backup(scope, "Railyard was ended before it was done");
        }
        let entries = Mutex::new(entries);
        Self { stack, watchdog, file, entries, recent: (BTreeMap::new(), Instant::now()).into() }
    }

    /// A change is saved at the next poll.
    pub fn with<R>(&self, work: impl FnOnce(&mut UpkeepEntries) -> R) -> R {
        work(&mut self.entries.lock())
    }

    pub fn former_path(&self, library: LibraryId) -> Option<PathBuf> {
        self.with(|it| it.former_paths.get(&library).map(|path| OsStr::from_bytes(path).into()))
    }

    pub fn note_former_path(&self, library: LibraryId, path: &Path) {
        self.with(|it| it.former_paths.insert(library, path.as_os_str().as_bytes().to_vec()));
    }

    pub fn record_of(&self, library: LibraryId) -> DiskRecord {
        let mut record = self.with(|it| it.disks.get(&library).copied().unwrap_or_default());
        record.calls += self.recent.lock().0.get(&library).copied().unwrap_or_default();
        record
    }

    /// Takes in what has happened to the libraries since the last call.
    pub fn collect(&self) {
        let (membership, logbook) = (self.stack.array.membership(), self.stack.array.logbook());
        for (library, path) in (0..).map(LibraryId).zip(membership.directories()) {
            let is_online = membership.online().contains(library);
            let damaged =
                logbook.read(|it| it.errors.get(&library).map_or(0, |it| it.damaged_blocks));
            let mut calls = self.watchdog.take_calls(&path);
            calls += membership.take_calls(library);
            let (mut recent, mut entries) = (self.recent.lock(), self.entries.lock());
            if is_online {
                entries.gone_since.remove(&library);
            } else if let Entry::Vacant(first) = entries.gone_since.entry(library) {
                first.insert(now());
            } else {
                // Asking after a disk that is gone tells nothing new.
                continue;
            }
            let record = entries.disks.entry(library).or_default();
            let is_news = calls.errors() > 0 || calls.slow > 0;
            *(if is_news { &mut record.calls } else { recent.0.entry(library).or_default() }) +=
                calls;
            let errors = record.calls.errors().saturating_add(damaged);
            if std::mem::replace(&mut record.errors, errors) < errors {
                let was_quiet = std::mem::replace(&mut record.last_error, now()).abs_diff(now());
                record.occasions =
                    record.occasions.saturating_add((was_quiet > QUIET_SECONDS).into());
            }
        }
    }

    /// Call it about once a second, and at the end.
    pub fn poll(&self, is_last: bool) {
        self.collect();
        let mut recent = self.recent.lock();
        if is_last || recent.1.elapsed() >= SAVE_INTERVAL {
            for (library, calls) in
                std::mem::replace(&mut *recent, (BTreeMap::new(), Instant::now())).0
            {
                self.with(|it| it.disks.entry(library).or_default().calls += calls);
            }
        }
        drop(recent);
        self.save_if_possible();
    }

    pub fn save_if_possible(&self) {
        if let Err(error) = self.save() {
            tracing::debug!("cannot save the record of upkeep: {error}");
        }
    }

    pub fn save(&self) -> std::io::Result<()> {
        self.file.save(self.stack.array.stamp(), || self.entries.lock().clone())
    }

    /// Starts a library's record afresh.
    pub fn clear(&self, library: LibraryId) {
        self.collect();
        self.stack.array.logbook().change(|it| it.errors.remove(&library));
        self.recent.lock().0.remove(&library);
        self.with(|it| it.disks.remove(&library));
    }
}

#[test]
fn the_stored_fields_keep_their_order() {
    crate::store::expect_schema::<UpkeepEntries>("upkeep");
}
