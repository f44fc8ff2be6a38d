//! This process's share of the machine.

use std::path::Path;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::disks::probe;
use crate::array::FILES_BESIDE_DISCS;
use crate::base::FileBudget;
use crate::store::{HostStore, Store, Watchdog};
use crate::volume::controller::battery::{Boot, Host};

/// For the runtime, the listeners and the control socket.
const FIXED_FILES: usize = 20;

/// Raises the limit on open files as far as allowed, and returns it.
fn raise_file_limit() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(1 << 16, |maximum| maximum.min(1 << 16)).max(current.unwrap_or(0));
    let raised = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok();
    (if raised { wanted } else { current.unwrap_or(wanted) }) as usize
}

pub fn file_budget() -> Arc<FileBudget> {
    FileBudget::new(raise_file_limit().saturating_sub(FIXED_FILES))
}

/// Fails if there are too few files for so many libraries, beside the clients that are connected.
pub fn check_files(files: &FileBudget, libraries: usize) -> anyhow::Result<()> {
    // With less than one set of discs, writes would be answered that could never be recorded.
    let least = FIXED_FILES + (1 + FILES_BESIDE_DISCS) * libraries + files.of_clients();
    let limit = raise_file_limit();
    anyhow::ensure!(
        limit >= least,
        "{libraries} libraries need {least} open files, and the limit is {limit}. Raise it with `ulimit -n`"
    );
    Ok(())
}

/// Without a watchdog, no directory is reached past the array's own store.
pub fn host(watchdog: Option<Arc<Watchdog>>) -> Host {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let boot = Boot(u128::from_str_radix(&id.trim().replace('-', ""), 16).unwrap_or_default());
    let volatile = move |directory: &Path| {
        let found = probe(watchdog.as_ref()?, directory, |it| rustix::fs::statfs(it)).ok()?.ok()?;
        (found.f_type == libc::TMPFS_MAGIC).then(|| Arc::new(HostStore) as Arc<dyn Store>)
    };
    Host { boot, volatile: Some(Arc::new(volatile)) }
}

/// Keeps the allocator from holding a batch's worth of freed memory for each thread, and from
/// returning to the kernel what the next batch will need again. A thread that has started by now
/// keeps an arena of its own, so this must come first.
pub fn bound_allocator() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code, reason = "the allocator has no safe interface")]
    // SAFETY: the calls take only integers, and are safe from any thread.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 6 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 12 << 20);
    }
}

/// Returns freed memory to the kernel, also what lies between allocations that last, such as the
/// nodes of the shingled map's cache.
pub fn release_memory() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code, reason = "the allocator has no safe interface")]
    // SAFETY: the call takes only an integer, and is safe from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Keeps the kernel from making the server wait for dirty pages that only the server can clean, as
/// those of a filesystem on its own drive. Threads and processes that start later inherit this.
pub fn set_io_flusher(on: bool) {
    if let Err(error) = rustix::process::configure_io_flusher_behavior(on) {
        tracing::debug!("PR_SET_IO_FLUSHER is refused, for want of CAP_SYS_RESOURCE: {error}");
    }
}
