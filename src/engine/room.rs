//! How much can still be written, which the layout and the host's disks both limit.

use std::collections::BTreeMap;
use std::path::Path;

use super::config::{Config, LayoutKind};
use super::disks::{self, HostDisk};
use super::stack::Stack;
use crate::base::{Geometry, Size, bytes_in};
use crate::hardware::disc::Areas;
use crate::store::{Watchdog, is_remote};
use crate::volume::{Space, Volume};

/// Room is low below one part in so many.
const LOW_SHARE: u64 = 10;
/// What a library needs beside its discs, and beside the data of a write.
const SLACK_BYTES: u64 = 2 << 20;
/// So much room on a disk is not low, however much others have put there.
const AMPLE_BYTES: u64 = 1 << 30;

/// The most that a library can take on its disk.
pub fn library_bytes(geometry: &Geometry) -> u64 {
    let disc = Areas::of(geometry).blocks_start + bytes_in(geometry.rows);
    disc.saturating_mul(geometry.slots.into()).saturating_add(SLACK_BYTES)
}

pub fn is_low_on_discs(stack: &Stack) -> bool {
    stack
        .drive
        .layout
        .space()
        .is_some_and(|space| space.free_bytes < stack.drive.controller.size() / LOW_SHARE)
}

/// A disk of the host, and the libraries that are on it.
#[derive(Clone)]
pub struct LibraryDisk {
    pub disk: HostDisk,
    libraries: u64,
    /// What they take of it now.
    held_bytes: u64,
    /// Whether it has room for all that they can come to hold.
    pub is_large_enough: bool,
}

impl LibraryDisk {
    fn is_low(&self) -> bool {
        let HostDisk { used_bytes, free_bytes, .. } = self.disk;
        let of_disk = (used_bytes.saturating_add(free_bytes) / LOW_SHARE).min(AMPLE_BYTES);
        free_bytes
            < of_disk.max(self.held_bytes / (LOW_SHARE - 1)).max(2 * SLACK_BYTES * self.libraries)
    }
}

/// What the disks under the libraries were found to have.
#[derive(Clone, Default)]
pub struct Room {
    pub disks: Vec<LibraryDisk>,
    /// About how much data the discs hold.
    stored_bytes: Option<u64>,
    /// What the smallest library takes of its disk.
    pub least_held_bytes: u64,
    /// And the largest, which is a parity library.
    pub most_held_bytes: u64,
}

impl Room {
    pub fn measure(stack: &Stack, watchdog: &Watchdog) -> Self {
        let geometry = stack.array.geometry();
        let (mut by_disk, mut data, mut most_held_bytes) = (BTreeMap::new(), Vec::new(), 0);
        for (library, path) in stack.online_libraries() {
            let look = |path: &Path| HostDisk::of(path).zip(disks::disc_bytes(path));
            let found = (!is_remote(&path)).then(|| disks::probe(watchdog, &path, look).ok()?);
            let Some((disk, bytes)) = found.flatten() else { continue };
            data.extend((!geometry.parity().contains(library)).then_some(bytes));
            most_held_bytes = bytes.max(most_held_bytes);
            let blank = LibraryDisk { disk, libraries: 0, held_bytes: 0, is_large_enough: false };
            let shared = by_disk.entry(blank.disk.mount_point.clone()).or_insert(blank);
            shared.libraries += 1;
            shared.held_bytes += bytes;
            let most = library_bytes(&geometry).saturating_mul(shared.libraries);
            shared.is_large_enough =
                shared.disk.free_bytes.saturating_add(shared.held_bytes) >= most;
        }
        let mean = data.iter().sum::<u64>().checked_div(data.len() as u64);
        Self {
            disks: by_disk.into_values().collect(),
            least_held_bytes: data.iter().copied().min().unwrap_or(0),
            most_held_bytes,
            // Each block of 4,096 bytes has a tag of 128.
            stored_bytes: mean.map(|mean| mean / 33 * 32 * u64::from(geometry.data_libraries)),
        }
    }

    /// With nothing if no library is on that disk.
    pub fn find(&self, disk: &HostDisk) -> Option<&LibraryDisk> {
        self.disks.iter().find(|it| it.disk.mount_point == disk.mount_point)
    }

    /// The disks that would fill before their libraries do.
    fn limits(&self) -> impl Iterator<Item = &LibraryDisk> {
        self.disks.iter().filter(|it| !it.is_large_enough)
    }

    /// What the disk of one more library needs. An array that fits its disks is to go on fitting them.
    pub fn for_library(&self, geometry: &Geometry, disk: &HostDisk) -> u64 {
        if self.limits().next().is_some() || self.disks.is_empty() {
            return self.most_held_bytes + 2 * SLACK_BYTES;
        }
        let (others, held_bytes) =
            self.find(disk).map_or((0, 0), |it| (it.libraries, it.held_bytes));
        library_bytes(geometry).saturating_mul(others + 1).saturating_sub(held_bytes)
    }

    /// The most that each library can come to hold, if a disk limits that.
    pub fn least_for_each(&self) -> Option<u64> {
        self.limits()
            .map(|it| it.disk.free_bytes.saturating_add(it.held_bytes) / it.libraries)
            .min()
    }

    /// The direct layout keeps no count, so its files' sizes stand in for one.
    pub fn space(&self, stack: &Stack, config: &Config) -> Option<Space> {
        let size = stack.drive.controller.size();
        let space = match config.layout {
            LayoutKind::Direct => {
                let used_bytes = self.stored_bytes?.min(size);
                Space { used_bytes, free_bytes: size - used_bytes, snapshot_bytes: None }
            }
            _ => stack.drive.layout.space()?,
        };
        // Tags, records and the host's own bookkeeping take a sixteenth at most.
        let on_disk = |it: &LibraryDisk| {
            let each = (it.disk.free_bytes / it.libraries).saturating_sub(SLACK_BYTES) / 16 * 15;
            each.saturating_mul(config.data_libraries.into())
        };
        let free_bytes = self.limits().map(on_disk).fold(space.free_bytes, u64::min);
        Some(Space { free_bytes, ..space })
    }

    /// What is nearly used up: a disk, by its mount point, or else the discs. Each comes with a
    /// sentence that says what helps in this layout.
    pub fn shortages(
        &self,
        stack: &Stack,
        config: &Config,
        (has_snapshots, has_volumes): (bool, bool),
    ) -> Vec<(&str, String)> {
        let remedy = match (config.layout, has_snapshots) {
            (LayoutKind::Worm, _) => "Make room there, or move its libraries to a larger disk",
            _ if has_volumes => {
                "Make room there, or trim or delete a volume that `railyard volume` lists"
            }
            (_, true) => "Make room there, or delete a snapshot that `railyard snapshot` lists",
            (_, false) => "Make room there, or run fstrim on the drive's filesystem",
        };
        let low = self.low_disks(remedy);
        // A drive that is merely full can still be written, unless what it overwrites is kept.
        let remedy = match config.layout {
            LayoutKind::Worm => Some("`railyard grow` adds blank discs"),
            _ if has_volumes => {
                Some("Trim or delete a volume that `railyard volume` lists, or grow the array")
            }
            _ => has_snapshots
                .then_some("Delete a snapshot that `railyard snapshot` lists, or set a retention"),
        };
        let discs = stack.drive.layout.space().filter(|_| is_low_on_discs(stack)).zip(remedy).map(
            |(space, remedy)| {
                format!(
                    "the discs have room for only {} more. {remedy}",
                    Size(space.free_bytes).rounded()
                )
            },
        );
        low.chain(discs.map(|message| ("", message))).collect()
    }

    fn low_disks(&self, remedy: &str) -> impl Iterator<Item = (&str, String)> {
        self.limits().filter(|it| it.is_low()).map(move |LibraryDisk { disk, .. }| {
            let (point, free) = (&*disk.mount_point, Size(disk.free_bytes).rounded());
            (point, format!("the disk at {point} has only {free} free. {remedy}"))
        })
    }
}

#[test]
fn each_disk_that_is_low_is_a_shortage_of_its_own() {
    let disks = [("/a", 0), ("/b", AMPLE_BYTES), ("/c", 1)].map(|(point, free_bytes)| {
        let disk = HostDisk { mount_point: point.to_owned(), used_bytes: AMPLE_BYTES, free_bytes };
        LibraryDisk { disk, libraries: 1, held_bytes: 0, is_large_enough: false }
    });
    let room = Room { disks: disks.into(), ..Room::default() };
    assert_eq!(Vec::from_iter(room.low_disks("").map(|it| it.0)), ["/a", "/c"]);
}
