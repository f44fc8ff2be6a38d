//! The only code that touches the array's files.
//!
//! The layers above assume no more of a disk than this:
//!
//! - A 512-byte sector is written whole or not at all.
//! - Until a sync returns, any write, hole or length may be lost, in any order.
//! - Until its directory is synced, a new name may be lost.
//! - A read may fail and then work. Any call may hang, and take effect much later.
//! - Writing back may fail at any time. The file's next sync, of whatever bytes, reports that once.
//!   The pages stay readable until they are evicted, and writing them again need not reach the
//!   disk.

mod batch;
mod dual_copy;
mod hash;
mod host;
#[cfg(test)]
mod memory;
mod overlay;
mod queue;
mod rados;
mod routed;
#[cfg(test)]
mod schema;
mod seal;
mod side_file;
#[cfg(test)]
mod tests;
mod volatile;
mod watchdog;
mod watched;

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::{Path, PathBuf};

pub use batch::{BATCH_BYTES, Batch, Pending};
pub use dual_copy::{DualCopy, DualCopyError, load, replace};
pub use hash::{Hasher, hash};
pub use host::{HostStore, act_for_owner_of, keep_owner};
#[cfg(test)]
pub use memory::MemoryStore;
pub use overlay::OverlayStore;
pub use queue::{Stall, drop_or_abandon, spawn_detached};
#[cfg(test)]
pub use rados::MemoryCluster;
pub use rados::{
    ControllerId, Held, LEASE_TIME, LeaseMode, RadosStore, is_remote, parse_url, sibling_url,
};
pub use routed::RoutedStore;
#[cfg(test)]
pub use schema::expect_schema;
#[cfg(test)]
pub use seal::reseal;
pub use seal::{
    Encoding, Format, Format1, Kind, Plain, SEAL_BYTES, SealError, Sealed, Stamp, seal, seal_block,
    sealed_bytes, unseal, unseal_next,
};
pub use side_file::{Filed, Hint, SideFile, read_side_file};
pub use volatile::VolatileStore;
#[cfg(test)]
pub use volatile::{DiskFailure, DiskFault, SyncKind};
pub use watchdog::Watchdog;
pub use watched::WatchedStore;

use crate::base::Wait;

/// How often a read or a sync is tried before its failure is believed.
const ATTEMPTS: usize = 3;

/// Where a read may take its bytes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// Fail with `WouldBlock` unless the host has them cached.
    CacheOnly,
    /// The host's cache, or else the device.
    Any,
    /// The device, to check what it holds. The cache is left as it is.
    Device,
}

impl From<Wait> for Source {
    fn from(wait: Wait) -> Self {
        if wait == Wait::No { Self::CacheOnly } else { Self::Any }
    }
}

impl Source {
    pub fn wait(self) -> Wait {
        if self == Self::CacheOnly { Wait::No } else { Wait::Yes }
    }
}

/// Tells a file from one that later took its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId(u64, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub id: FileId,
    pub bytes: u64,
}

pub trait Store: Send + Sync {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>>;

    /// The caller will not write, so this works on a read-only disk too.
    fn open_read_only(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open(path)
    }

    /// Makes a sparse file that only its owner can use. Fails if the name is taken.
    fn create(&self, path: &Path, bytes: u64) -> io::Result<Box<dyn File>>;

    /// Makes a file longer, and returns once that is synced. It must then be opened again.
    fn extend(&self, path: &Path, bytes: u64) -> io::Result<()>;

    fn stat(&self, path: &Path) -> io::Result<Stat>;

    /// The same, if that can be told without waiting for a disk.
    fn cached_stat(&self, _path: &Path) -> Option<Stat> {
        None
    }

    /// Fails if the new name is taken.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Makes a directory and its missing parents, and syncs their names.
    fn create_directory(&self, path: &Path) -> io::Result<()>;

    fn list(&self, directory: &Path) -> io::Result<Vec<String>>;

    fn sync_directory(&self, path: &Path) -> io::Result<()>;

    /// Where an absolute path leads, through links and `..`. It need not exist yet.
    fn resolve(&self, path: &Path) -> PathBuf {
        path.to_owned()
    }
}

/// A sparse file of a fixed length.
///
/// The methods that end in `_once` are for stores to implement. Callers use `read`, `write_synced`
/// and `sync`, which deal with their failures.
pub trait File: Send + Sync {
    /// What the file was when it was opened.
    fn stat(&self) -> Stat;

    /// Fills every buffer.
    fn read_once(
        &self,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        source: Source,
    ) -> io::Result<()>;

    fn write(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()>;

    /// Writes and syncs these bytes alone, without paying for the file's other unsynced writes.
    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()>;

    fn sync_once(&self) -> io::Result<()>;

    /// Sets disk space aside, where the filesystem can, so that writing there cannot run out.
    fn reserve(&self, bytes: Range<u64>) -> io::Result<()>;

    /// Makes the bytes read as zeros, and frees their space where the filesystem can.
    fn punch(&self, bytes: Range<u64>) -> io::Result<()>;

    /// The first offset from here on that may hold anything but zeros.
    fn next_data(&self, offset: u64) -> io::Result<Option<u64>>;

    fn advise(&self, _advice: Advice) {}

    /// Begins the changes of a batch. Those of different files may be under way together.
    fn submit(&self, batch: Batch) -> Pending<'_> {
        Pending::done(batch.run(0..batch.steps(), self))
    }

    /// Makes the changes of a batch, but may return first. Later calls find them made all the same.
    /// If they could not be, the handle is [spent](is_spent).
    fn write_behind(&self, batch: Batch) -> io::Result<()> {
        self.submit(batch).wait()
    }

    /// Fills every buffer. An I/O error is tried again, since cables and networks have hiccups.
    fn read(&self, offset: u64, buffers: &mut [IoSliceMut<'_>], source: Source) -> io::Result<()> {
        let mut attempts = 1;
        loop {
            match self.read_once(offset, buffers, source) {
                Err(error) if is_io_error(&error) && attempts < ATTEMPTS => attempts += 1,
                other => return other,
            }
        }
    }

    /// After a failure, any write to the file since its last good `sync` may be gone.
    fn write_synced(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.write_synced_once(offset, buffers).inspect_err(|_| self.reconcile())
    }

    /// After a failure, any write to the file since its last good `sync` may be gone.
    fn sync(&self) -> io::Result<()> {
        self.sync_once().inspect_err(|_| self.reconcile())
    }

    /// Makes the host's cache agree with the disk, as a power cut would: each unsynced write is
    /// either synced or forgotten. Reads then show the truth, and later writes reach the disk.
    fn reconcile(&self) {
        // Only clean pages can be dropped. A sync leaves them clean whether or not it fails.
        let _ = (0..ATTEMPTS).any(|_| self.sync_once().is_ok());
        self.advise(Advice::Forget(0..self.stat().bytes));
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.read(offset, &mut [IoSliceMut::new(out)], Source::Any)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write(offset, &[IoSlice::new(data)])
    }
}

/// What the host may do with its cache of a file.
#[derive(Clone, Debug)]
pub enum Advice {
    ReadAhead(bool),
    /// Begin reading these bytes into the cache, without waiting.
    Fetch(Vec<Range<u64>>),
    /// Begin dropping these bytes from the cache, without waiting.
    Evict(Vec<Range<u64>>),
    /// Begin writing these bytes to the disk, without waiting.
    WriteBack(Range<u64>),
    /// Drop what is cached of these bytes and not waiting to be written, so that reads show what
    /// the disk holds.
    Forget(Range<u64>),
}

/// Whether the host's disk, or the owner's share of it, is full.
pub fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// Whether the device failed to do a transfer.
pub fn is_io_error(error: &io::Error) -> bool {
    use rustix::io::Errno;
    // Filesystems with checksums of their own, and network ones, use the others.
    let errors = [Errno::IO, Errno::BADMSG, Errno::NODATA, Errno::ILSEQ, Errno::TIMEDOUT];
    Errno::from_io_error(error).is_some_and(|errno| errors.contains(&errno))
}

#[derive(Debug, thiserror::Error)]
#[error("an earlier write to the file has failed")]
struct Spent;

/// Whether a handle takes no more calls, since it has lost a write. The file can be opened again.
pub fn is_spent(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Spent>())
}

/// Whether this process is short of descriptors or memory, which says nothing about the disk.
pub fn is_exhausted(error: &io::Error) -> bool {
    use rustix::io::Errno;
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

/// An empty file that is there only to be locked.
pub const LOCK_FILE: &str = "lock";

/// Whether a name is that, or what a fresh filesystem comes with.
pub fn is_ignorable(name: &str) -> bool {
    name == "lost+found" || name == LOCK_FILE
}

/// Whether a directory is absent, or holds nothing else.
pub fn is_vacant(store: &dyn Store, directory: &Path) -> io::Result<bool> {
    let names = if_present(store.list(directory))?.unwrap_or_default();
    Ok(names.iter().all(|name| is_ignorable(name)))
}

/// Syncs the directory that holds `path`.
pub fn sync_name(store: &dyn Store, path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    store.sync_directory(parent.unwrap_or(Path::new(".")))
}

/// Turns the absence of a file into `None`.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Opens a file whose content does not matter, and makes it anew unless it has this length.
pub fn open_sized(store: &dyn Store, path: &Path, bytes: u64) -> io::Result<Box<dyn File>> {
    match if_present(store.open(path))? {
        Some(file) if file.stat().bytes == bytes => Ok(file),
        _ => if_present(store.remove(path)).and_then(|_| store.create(path, bytes)),
    }
}
