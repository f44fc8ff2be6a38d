//! The host's disks under an array: which they are, how full, and whether they can be written.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::controller_directory;
use crate::base::Size;
use crate::engine::config::Config;
use crate::store::{HostStore, Store, Watchdog, is_remote};

/// A disk with less than this share free is nearly full.
const LOW_SHARE: u64 = 20;

/// Looks at a directory from its own queue, so that a disk that hangs can be given up.
pub fn probe<R: Send + 'static>(
    watchdog: &Watchdog,
    directory: &Path,
    look: impl FnOnce(&Path) -> R + Send + 'static,
) -> std::io::Result<R> {
    let path = directory.to_owned();
    watchdog.run(directory, move || look(&path))
}

/// A filesystem. The names here are those of `status --json`, so they never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HostDisk {
    pub mount_point: String,
    pub used_bytes: u64,
    pub free_bytes: u64,
}

impl HostDisk {
    /// The disks that hold those of `directories` that exist.
    pub fn under(watchdog: &Watchdog, mut directories: Vec<PathBuf>) -> Vec<Self> {
        directories.retain(|path| !is_remote(path));
        let measure = |path: PathBuf| probe(watchdog, &path, Self::of).ok()?;
        let mut disks: Vec<_> = directories.into_iter().filter_map(measure).collect();
        disks.sort_by(|a, b| a.mount_point.cmp(&b.mount_point));
        disks.dedup_by(|a, b| a.mount_point == b.mount_point);
        disks
    }

    pub fn of(path: &Path) -> Option<Self> {
        let found = rustix::fs::statvfs(path).ok()?;
        Some(Self {
            mount_point: mount_point(path).display().to_string(),
            used_bytes: found.f_blocks.saturating_sub(found.f_bfree).saturating_mul(found.f_frsize),
            free_bytes: found.f_bavail.saturating_mul(found.f_frsize),
        })
    }

    /// The disk that a directory is on or would be made on, and whether that is read-only. With
    /// nothing if not even its parent exists.
    pub fn for_new_directory(path: &Path) -> Option<(Self, bool)> {
        let there = path.ancestors().take(2).find(|path| path.is_dir())?;
        Some((Self::of(there)?, is_read_only(there)))
    }

    pub fn warning(&self) -> Option<String> {
        (self.free_bytes < self.used_bytes.saturating_add(self.free_bytes) / LOW_SHARE).then(|| {
            format!(
                "the disk at {} has only {} free",
                self.mount_point,
                Size(self.free_bytes).rounded()
            )
        })
    }
}

/// The top of the filesystem that holds `path`, or that would hold it.
pub fn mount_point(path: &Path) -> PathBuf {
    let path = HostStore.resolve(path);
    let existing: Vec<_> =
        path.ancestors().filter_map(|at| Some((at, at.metadata().ok()?.dev()))).collect();
    let top = existing.iter().take_while(|(_, device)| *device == existing[0].1).last();
    top.map_or(Path::new("/"), |(at, _)| at).to_owned()
}

/// About how much the disc files of a library have grown.
pub fn disc_bytes(directory: &Path) -> Option<u64> {
    /// A disc's header and the start of its journal.
    const FIXED_BYTES: u64 = 48 << 10;
    let is_disc = |name: &str| name.starts_with("disc-") && !name.contains("rejected");
    let files = std::fs::read_dir(directory).ok()?.flatten();
    let discs = files.filter(|file| file.file_name().to_str().is_some_and(is_disc));
    let allocated = discs.filter_map(|file| Some(file.metadata().ok()?.blocks() * 512));
    Some(allocated.map(|bytes| bytes.saturating_sub(FIXED_BYTES)).sum())
}

/// Whether a lock on a file there is sure to reach every machine that shares the filesystem.
pub fn shares_locks(path: &Path) -> bool {
    let Ok(device) = path.metadata().map(|found| found.dev()) else { return true };
    let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let mounts = std::fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    let own = mounts.lines().find(|mount| mount.split(' ').nth(2) == Some(&device));
    own.and_then(|mount| mount.split_once(" - ")).is_none_or(|(_, it)| passes_locks_on(it))
}

/// Takes a filesystem's type, source and options.
fn passes_locks_on(filesystem: &str) -> bool {
    const KEEPS_LOCKS: [&str; 4] = ["nolock", "local_lock=all", "local_lock=flock", "nobrl"];
    let kind = filesystem.split([' ', '.']).next().unwrap_or_default();
    let mut options = filesystem.rsplit(' ').next().unwrap_or_default().split(',');
    !["fuse", "9p", "virtiofs"].contains(&kind) && !options.any(|it| KEEPS_LOCKS.contains(&it))
}

/// Whether a directory that was under the mount point `before` now lies on a filesystem beneath that.
pub fn was_unmounted(before: &[u8], now: &Path) -> bool {
    let before = Path::new(OsStr::from_bytes(before));
    before != now && before.starts_with(now)
}

pub fn is_read_only(path: &Path) -> bool {
    rustix::fs::access(path, Access::WRITE_OK) == Err(Errno::ROFS)
}

/// The same for the directory of an array that is open. A filesystem that ext4 has given up on shows it
/// only when a file is opened.
pub fn has_turned_read_only(store: &dyn Store, directory: &Path) -> bool {
    let label = store.open(&controller_directory(directory).join("label"));
    label.is_err_and(|error| error.kind() == std::io::ErrorKind::ReadOnlyFilesystem)
}

/// Whether read-only filesystems leave too little of an array to run on.
pub fn is_frozen(watchdog: &Watchdog, directory: &Path, config: &Config) -> bool {
    let is_read_only = |directory: &Path| probe(watchdog, directory, is_read_only).unwrap_or(false);
    let is_there = |library: &Path| is_remote(library) || library.join("label").exists();
    let mut libraries = config.library_directories(directory);
    libraries.retain(|library| probe(watchdog, library, is_there).unwrap_or(false));
    let writable = libraries.iter().filter(|library| !is_read_only(library)).count();
    let staging = config.staging_directories(directory);
    is_read_only(&controller_directory(directory))
        || (writable < libraries.len() && writable < config.data_libraries.into())
        || (!staging.is_empty() && staging.iter().all(|half| is_read_only(half)))
}

/// What the owner of a new array should know about its disks.
pub fn cautions(directory: &Path, config: &Config) -> Vec<String> {
    let mut disks = BTreeMap::<_, Vec<_>>::new();
    for library in config.library_directories(directory).into_iter().filter(|it| !is_remote(it)) {
        disks.entry(mount_point(&library)).or_default().push(library);
    }
    let (mut cautions, mut devices) = (Vec::new(), BTreeMap::<_, PathBuf>::new());
    for (point, libraries) in disks {
        let found =
            point.metadata().map(|it| (rustix::fs::major(it.dev()), rustix::fs::minor(it.dev())));
        let home = found.and_then(|(major, minor)| {
            std::fs::canonicalize(format!("/sys/dev/block/{major}:{minor}"))
        });
        for device in home.iter().flat_map(|home| whole_devices(home)) {
            if let Some(other) =
                devices.insert(device.clone(), point.clone()).filter(|it| *it != point)
            {
                let (other, point, device) = (other.display(), point.display(), device.display());
                cautions.push(format!(
                    "{other} and {point} share the device {device}, and would fail together"
                ));
            }
        }
        let point = point.display();
        let count = libraries.len();
        if count > 1 && !config.paths.is_empty() {
            cautions.push(format!(
                "{count} of array.paths are on the disk at {point}, so they share a device and would fail together. Check that their own disks are mounted"
            ));
        }
        if has_sparse_files(&libraries[0]).is_ok_and(|sparse| !sparse) {
            cautions.push(format!(
                "the filesystem at {point} has no sparse files, so each disc will take its full size from its first write"
            ));
        }
    }
    cautions
}

/// The names of the whole devices beneath a block device, given by its directory in sysfs.
fn whole_devices(home: &Path) -> Vec<OsString> {
    let home = home.parent().filter(|_| home.join("partition").exists()).unwrap_or(home);
    let beneath = std::fs::read_dir(home.join("slaves")).into_iter().flatten().flatten();
    let beneath = beneath.flat_map(|entry| entry.path().canonicalize());
    let found = Vec::from_iter(beneath.flat_map(|home| whole_devices(&home)));
    if found.is_empty() { Vec::from_iter(home.file_name().map(OsString::from)) } else { found }
}

#[test]
fn a_volume_is_traced_through_its_partitions_to_their_disks() {
    let sysfs = tempfile::tempdir().unwrap();
    let at = |path: &str| sysfs.path().join(path);
    for path in ["sda/sda1/partition", "sdb", "dm-0/slaves"] {
        std::fs::create_dir_all(at(path)).unwrap();
    }
    std::os::unix::fs::symlink(at("sda/sda1"), at("dm-0/slaves/sda1")).unwrap();
    assert_eq!(
        ["dm-0", "sda/sda1", "sdb"].map(|it| whole_devices(&at(it))),
        [["sda"], ["sda"], ["sdb"]]
    );
}

fn has_sparse_files(directory: &Path) -> std::io::Result<bool> {
    const BYTES: u64 = 4 << 20;
    let file = tempfile::tempfile_in(directory)?;
    file.set_len(BYTES)?;
    Ok(file.metadata()?.blocks() * 512 < BYTES)
}

#[test]
fn filesystems_that_may_keep_locks_to_themselves_are_known() {
    for (filesystem, passes) in [
        ("ext4 /dev/sda1 rw", true),
        ("fuseblk /dev/sda1 rw,user_id=0", true),
        ("nfs4 host:/ rw,vers=4.2,local_lock=none", true),
        ("nfs host:/ rw,vers=3,nolock,local_lock=all", false),
        ("fuse.sshfs host: rw,user_id=0", false),
    ] {
        assert_eq!(passes_locks_on(filesystem), passes, "{filesystem}");
    }
}

#[test]
fn only_a_mount_point_further_up_shows_an_unmounted_disk() {
    let found = ["/", "/mnt", "/mnt/d1", "/mnt/d10", "/mnt/d10/a"];
    let unmounted = found.map(|now| was_unmounted(b"/mnt/d10", now.as_ref()));
    assert_eq!(unmounted, [true, true, false, false, false]);
}
