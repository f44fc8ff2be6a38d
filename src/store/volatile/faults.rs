//! What a test can make the disk do, short of losing power.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;
use rustix::io::Errno;

use super::{Call, State, SyncKind, VolatileStore};
use crate::base::runs;
use crate::store::Store;

const PAGE_SECTORS: u64 = 8;

#[derive(Clone, Copy, Debug)]
pub enum DiskFault {
    /// So many reads in a row fail with an I/O error.
    Reads(u64),
    /// So many calls of any kind do.
    Calls(u64),
    /// A call times out, and so many in all are refused. If the first is a write, it lands.
    Hang(u64),
    /// The host tries to write back the dirty pages, and fails for some of each file's. With an
    /// even seed that is all of them. With `evict` they leave the cache at once.
    WriteBack { full: bool, evict: bool, seed: u64 },
}

/// A call or a write-back that has failed on schedule, or the sync that reports the latter.
#[derive(Clone, Debug)]
pub struct DiskFailure {
    pub path: PathBuf,
    pub is_full: bool,
}

#[derive(Default)]
pub struct DiskFaults {
    /// Syncs under this directory fail.
    failing: Option<PathBuf>,
    /// Syncs of this kind succeed and do nothing.
    omitted: Option<SyncKind>,
    /// A fault under a directory, and how many calls there come before it.
    scheduled: Option<(PathBuf, u64, DiskFault)>,
    /// The failed write-backs that no sync has reported yet.
    unreported: BTreeMap<PathBuf, Errno>,
    /// Since they were last taken.
    failures: Vec<DiskFailure>,
    is_hung: bool,
    /// Whether the call that has just timed out is the one that hangs.
    write_lands: bool,
    /// Bytes of a file that cannot be read.
    bad_sector: Option<(PathBuf, Range<u64>)>,
    /// Calls under this path wait. With whether one has come.
    stalled: Option<(PathBuf, bool)>,
}

/// Dropping it lets the calls go on.
pub struct StallGuard<'a>(&'a VolatileStore);

impl StallGuard<'_> {
    pub fn await_call(&self) {
        let is_waiting = || matches!(self.0.0.state.lock().faults.stalled, Some((_, true)));
        let came = (0..60_000).any(|_| {
            is_waiting() || {
                std::thread::sleep(Duration::from_millis(1));
                false
            }
        });
        assert!(came, "no call has come");
    }
}

impl Drop for StallGuard<'_> {
    fn drop(&mut self) {
        self.0.0.state.lock().faults.stalled = None;
    }
}

impl DiskFaults {
    pub fn reboot(&mut self) {
        self.unreported.clear();
    }

    pub fn lands_late(&self, error: &io::Error) -> bool {
        error.kind() == io::ErrorKind::TimedOut && self.write_lands
    }

    pub fn check_readable(&self, path: &Path, bytes: Range<u64>) -> io::Result<()> {
        match &self.bad_sector {
            Some((file, bad)) if file == path && runs::overlap(bad, &bytes).is_some() => {
                Err(Errno::IO.into())
            }
            _ => Ok(()),
        }
    }

    pub fn report_write_back(&mut self, path: &Path) -> io::Result<()> {
        self.unreported.remove(path).map_or(Ok(()), |errno| Err(self.fail(path, errno).into()))
    }

    fn fail(&mut self, path: &Path, errno: Errno) -> Errno {
        self.failures.push(DiskFailure { path: path.to_owned(), is_full: errno == Errno::NOSPC });
        errno
    }
}

impl VolatileStore {
    /// Lets so many more changes succeed and fails all calls after that, or restores the power.
    pub fn set_fuse(&self, changes: Option<u64>) {
        self.0.state.lock().fuse = changes;
    }

    pub fn has_power(&self) -> bool {
        self.0.state.lock().fuse != Some(0)
    }

    /// Counts a change that is made elsewhere.
    pub fn burn_fuse(&self) {
        let fuse = &mut self.0.state.lock().fuse;
        *fuse = fuse.map(|fuse| fuse.saturating_sub(1));
    }

    pub fn fail_syncs_under(&self, directory: Option<PathBuf>) {
        self.0.state.lock().faults.failing = directory;
    }

    pub fn fail_reads_of(&self, bytes: Option<(PathBuf, Range<u64>)>) {
        self.0.state.lock().faults.bad_sector = bytes;
    }

    pub fn omit_syncs(&self, kind: Option<SyncKind>) {
        self.0.state.lock().faults.omitted = kind;
    }

    /// Has a fault come under `directory` after so many calls there, in place of any that is due.
    pub fn schedule(&self, directory: PathBuf, after_calls: u64, fault: DiskFault) {
        let faults = &mut self.0.state.lock().faults;
        faults.scheduled = Some((directory, after_calls, fault));
        faults.is_hung = false;
    }

    /// Makes every call under `path` hang.
    pub fn stall(&self, path: PathBuf) -> StallGuard<'_> {
        self.0.state.lock().faults.stalled = Some((path, false));
        StallGuard(self)
    }

    pub(super) fn wait_while_stalled(&self, path: &Path) {
        loop {
            match &mut self.0.state.lock().faults.stalled {
                Some((under, came)) if path.starts_with(&under) => *came = true,
                _ => return,
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn cancel_scheduled(&self) {
        self.0.state.lock().faults.scheduled = None;
    }

    /// What has failed on schedule since the last call.
    pub fn take_failures(&self) -> Vec<DiskFailure> {
        std::mem::take(&mut self.0.state.lock().faults.failures)
    }

    /// Whether a fault is still to come, or to be reported.
    pub fn has_fault_due(&self) -> bool {
        let faults = &self.0.state.lock().faults;
        faults.scheduled.is_some() || !faults.unreported.is_empty()
    }
}

impl State {
    /// Says whether the call takes effect.
    pub(super) fn meet_faults(
        &mut self,
        disk: &dyn Store,
        path: &Path,
        call: Call,
    ) -> io::Result<bool> {
        let faults = &mut self.faults;
        let fails = faults.failing.as_ref().is_some_and(|directory| path.starts_with(directory));
        if fails && matches!(call, Call::Sync(_)) {
            return Err(Errno::IO.into());
        }
        let effective = faults.omitted.is_none_or(|kind| call != Call::Sync(kind));
        match faults.scheduled.as_mut().filter(|(directory, ..)| path.starts_with(directory)) {
            None => {}
            Some((_, _, DiskFault::Reads(_))) if call != Call::Read => {}
            Some((_, before @ 1.., _)) => *before -= 1,
            Some((_, _, DiskFault::Reads(left) | DiskFault::Calls(left))) => {
                *left -= 1;
                if *left == 0 {
                    faults.scheduled = None;
                }
                return Err(faults.fail(path, Errno::IO).into());
            }
            Some((_, _, DiskFault::Hang(left))) => {
                *left -= 1;
                faults.write_lands = !std::mem::replace(&mut faults.is_hung, *left > 0);
                if *left == 0 {
                    faults.scheduled = None;
                }
                faults.fail(path, Errno::TIMEDOUT);
                return Err(io::ErrorKind::TimedOut.into());
            }
            Some(&mut (ref directory, _, DiskFault::WriteBack { full, evict, seed })) => {
                let directory = directory.clone();
                let errno = if full { Errno::NOSPC } else { Errno::IO };
                self.fail_write_back(disk, &directory, errno, evict, seed);
            }
        }
        Ok(effective)
    }

    /// The fault stays due until there is a dirty page for it to hit.
    fn fail_write_back(
        &mut self,
        disk: &dyn Store,
        directory: &Path,
        errno: Errno,
        evict: bool,
        seed: u64,
    ) {
        for (id, unsynced) in self.files.iter_mut().filter(|it| it.1.path.starts_with(directory)) {
            let fails = |sector: u64| {
                seed.is_multiple_of(2) || Rng::with_seed(seed ^ (sector / PAGE_SECTORS)).bool()
            };
            let mut hit = false;
            for (_, kept) in
                unsynced.sectors.iter_mut().filter(|(at, kept)| kept.dirty && fails(**at))
            {
                kept.dirty = false;
                kept.abandoned = true;
                hit = true;
            }
            if hit {
                self.faults.unreported.insert(unsynced.path.clone(), errno);
                self.faults.scheduled = None;
                self.faults.fail(&unsynced.path, errno);
                // A test may have put another file in its place.
                if evict
                    && let Ok(file) = disk.open(&unsynced.path)
                    && file.stat().id == *id
                {
                    unsynced.evict(&*file);
                }
            }
        }
    }
}
