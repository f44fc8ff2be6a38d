//! A whole array in one process: the stack of layers, its locks and its background threads.

mod background;
mod clients;
pub mod config;
mod directory;
mod disks;
mod fence;
mod format1;
mod front;
mod grow;
mod inject;
mod locks;
mod losses;
mod migrate;
mod operate;
mod process;
mod recover;
mod remote;
mod reopen;
mod replace;
mod salvage;
mod schedule;
mod snapshots;
mod stack;
mod status;
mod task;
mod timeout;
mod upgrade;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossbeam::sync::Parker;
use parking_lot::Mutex;
use tempfile::TempPath;

use background::BackgroundThreads;
use clients::Clients;
pub use directory::{check, create, is_vacant};
use fence::Intent;
pub use fence::{InUse, lock};
pub use inject::OutOfRange;
use locks::LibraryLocks;
pub use losses::Losses;
pub use migrate::recover_staging;
pub use operate::{Progress, Scrubbed};
pub use process::{bound_allocator, set_io_flusher};
pub use recover::{Recovered, Takeover, recover};
use remote::RemoteLibraries;
pub use salvage::Salvage;
pub use schedule::by_hand;
#[cfg(test)]
pub use stack::PROGRESS_POLLS;
pub use stack::{Stack, StackOptions, controller_directory};
pub use status::{ByteRange, Status};

use crate::array::{ArrayOptions, LibraryState};
use crate::base;
use crate::engine::config::{Config, Setting};
use crate::model::clock::TimingMode;
use crate::nbd::front::{Front, FrontFaults};
use crate::store::{
    Claim, OverlayStore, Store, VolatileStore, Watchdog, act_for_owner_of, drop_or_abandon,
};
use crate::volume::{Attachment, Exports, SnapshotId, Volume};

/// What an array is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Serve {
        read_only: bool,
    },
    /// One command, with no server running. It takes no modelled time.
    Command,
    /// The same, for one that changes only the settings. A copy of an array needs that to part from
    /// the original's directories.
    Settings,
    /// One that can do without writing, if the disks are read-only.
    Check,
    /// One that must write nothing.
    Look,
}

pub struct Engine {
    pub directory: PathBuf,
    stack: Stack,
    config: Mutex<Config>,
    serving: bool,
    /// Whether changes go only to memory.
    pub frozen: bool,
    /// What the server listens on, as URIs.
    pub addresses: Mutex<Vec<String>>,
    clients: Arc<Clients>,
    pub front: Arc<Front>,
    /// When the rebuild that is running was first seen, and how far it had come.
    rebuild_began: Mutex<Option<(Instant, f64)>>,
    /// Present with `faults.power_cut`.
    volatile: Option<VolatileStore>,
    /// Taken by the writer thread when the engine starts.
    writer: Mutex<Option<Parker>>,
    threads: Mutex<BackgroundThreads>,
    stopping: AtomicBool,
    /// Where libraries are moving to. Locked while one is given a directory, so that no two get the
    /// same.
    destinations: Mutex<Vec<PathBuf>>,
    /// Why this may be a copy of an array, about to write to the original's directories.
    pub doubt: Option<String>,
    scrubbed: Mutex<Option<f64>>,
    upgraded: Mutex<Option<f64>>,
    watchdog: Arc<Watchdog>,
    /// The note and the lock that `fence` makes.
    fence: Mutex<Option<(Option<TempPath>, fence::Lock)>>,
    /// Whether the stop has left a thread behind that is still removing the note.
    note_hangs: AtomicBool,
    library_locks: LibraryLocks,
    remote: RemoteLibraries,
}

impl Engine {
    /// Locks and opens an array, and changes nothing in it. `directory` is absolute.
    pub fn open(
        directory: &Path,
        given: &[Setting],
        purpose: Purpose,
    ) -> anyhow::Result<Arc<Self>> {
        let intent = if purpose == Purpose::Look { Intent::Look } else { Intent::Write };
        let lock = directory.is_dir().then(|| fence::lock_for(directory, intent)).transpose()?;
        let note = match purpose {
            Purpose::Look => None,
            _ => {
                act_for_owner_of(&directory::settings_path(directory));
                fence::leave_note(directory)?
            }
        };
        let unchecked = directory::read_settings(directory, given)?.1;
        let watchdog = Arc::new(Watchdog::new(Duration::from_secs_f64(unchecked.timeout)));
        let frozen = match purpose {
            Purpose::Look => true,
            Purpose::Check | Purpose::Serve { read_only: true } => {
                disks::is_frozen(&watchdog, directory, &unchecked)
            }
            Purpose::Serve { read_only: false } | Purpose::Command | Purpose::Settings => {
                anyhow::ensure!(
                    !disks::is_read_only(&controller_directory(directory)),
                    "{} is on a read-only filesystem. `railyard serve --read-only`, `status` and `scrub` work without writing",
                    directory.display()
                );
                false
            }
        };
        let claim = match purpose {
            Purpose::Settings => Claim::Inspect,
            _ if frozen => Claim::Look,
            _ => Claim::Own,
        };
        let remote = RemoteLibraries::new(directory, claim, watchdog.clone());
        remote.take(&unchecked.paths)?;
        let host = remote.store.clone();
        let store: Arc<dyn Store> = if frozen { Arc::new(OverlayStore::new(host)) } else { host };
        let (found, config) = directory::find(&*store, directory, given)?;
        let lock = lock.map_or_else(|| fence::lock_for(directory, intent), Ok)?;
        let open_files = process::disc_file_allowance(config.geometry().libraries().len())?;
        if purpose != Purpose::Settings {
            directory::check_claims(&*store, directory, found.id, &config)?;
        }
        let doubt = directory::suspect_copy(&*store, &watchdog, directory, found.id, &config);
        let library_locks = LibraryLocks::none(watchdog.clone(), intent);
        if purpose != Purpose::Settings {
            library_locks.acquire(&config.library_directories(directory), &config.geometry())?;
        }

        let serving = matches!(purpose, Purpose::Serve { .. });
        let volatile = (config.power_cut && serving).then(|| VolatileStore::new(store.clone()));
        let options = ArrayOptions {
            store: volatile.clone().map_or(store, |store| Arc::new(store)),
            clock: Arc::default(),
            threads: true,
            open_files,
            nonce: directory::random()? as u64 | 1,
        };
        let writer = Parker::new();
        let usage = StackOptions {
            read_only: purpose == Purpose::Serve { read_only: true },
            writer: Some(writer.unparker().clone()),
        };
        let faults = FrontFaults::load(&*options.store, &front::faults_path(directory), found.id);
        let engine = Arc::new(Self {
            front: Front::new(faults, options.clock.clone()).into(),
            directory: directory.to_owned(),
            stack: Stack::open(&options, found, &config, directory, usage)?,
            config: config.into(),
            serving,
            frozen,
            addresses: Mutex::default(),
            clients: Arc::default(),
            rebuild_began: Mutex::default(),
            volatile,
            writer: Some(writer).into(),
            threads: Mutex::default(),
            stopping: false.into(),
            destinations: Mutex::default(),
            doubt,
            scrubbed: Mutex::default(),
            upgraded: Mutex::default(),
            watchdog,
            fence: Some((note, lock)).into(),
            note_hangs: false.into(),
            library_locks,
            remote,
        });
        engine.set_timeout_policy();
        Ok(engine)
    }

    /// Recovers from the last stop, and starts the background work.
    pub fn start(self: &Arc<Self>) -> anyhow::Result<()> {
        let config = self.config();
        let timing = if self.serving { config.timing } else { TimingMode::Off };

        self.store().create_directory(&controller_directory(&self.directory))?;
        self.stack.start(&Config { timing, ..config })?;
        if !self.frozen {
            self.claim_directories();
        }
        let writer = self.writer.lock().take();
        if let Some(writer) = writer {
            *self.threads.lock() = BackgroundThreads::start(self, writer)?;
        }
        Ok(())
    }

    fn claim_directories(&self) {
        let Stack { array, staging, .. } = &self.stack;
        let mut paths = Vec::new();
        for (id, library) in array.geometry().libraries().iter().zip(array.report().libraries) {
            if library.state != LibraryState::Failed {
                self.note_mount_point(id, &library.path);
                paths.push(library.path);
            }
        }
        if let Some(staging) = staging {
            let halves = staging.last_shape().into_iter().flat_map(|shape| shape.paths);
            paths.extend(halves.filter(|path| staging.has_file_in(path)));
        }
        directory::claim(&**array.store(), &self.directory, array.id(), &paths);
    }

    fn is_started(&self) -> bool {
        self.writer.lock().is_none()
    }

    /// The drive that clients see.
    pub fn drive(&self) -> &dyn Volume {
        &*self.stack.controller
    }

    fn store(&self) -> &dyn Store {
        &**self.stack.array.store()
    }

    pub fn config(&self) -> Config {
        self.config.lock().clone()
    }

    /// Ends long commands, and all waiting for modelled hardware.
    pub fn begin_stopping(&self) {
        self.stopping.store(true, Ordering::Release);
        self.stack.clock().stop();
        self.front.faults.stop();
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }

    pub fn libraries_in_service(&self) -> Vec<PathBuf> {
        let libraries = self.stack.array.report().libraries;
        libraries
            .into_iter()
            .filter(|it| it.state != LibraryState::Failed)
            .map(|it| it.path)
            .collect()
    }

    /// Flushes and closes, unless that has been done. It fails if answered writes could not be kept.
    pub fn stop(&self) -> base::Result<()> {
        let Some((note, _lock)) = self.fence.lock().take() else { return Ok(()) };
        self.begin_stopping();
        let threads = std::mem::take(&mut *self.threads.lock());
        threads.join();
        let _ = self.save_front_faults();
        let closed = if self.is_started() { self.stack.close() } else { Ok(()) };
        self.front.close();
        // A thread that hangs keeps the process's files open, and with them its locks.
        self.library_locks.release();
        self.remote.keep_only(&[]);
        self.note_hangs.store(!drop_or_abandon(note), Ordering::Release);
        closed
    }

    /// The bytes that clients have moved.
    fn traffic(&self) -> u64 {
        let counters = self.stack.counters();
        counters.host_bytes_read.get() + counters.host_bytes_written.get()
    }

    fn relock_libraries(&self) {
        self.library_locks.follow(&self.stack.array.report().libraries);
        if let Some(_no_moves) = self.destinations.try_lock().filter(|moving| moving.is_empty()) {
            self.remote.keep_only(&self.stack.array.directories());
        }
    }
}

impl Exports for Engine {
    fn names(&self) -> Vec<String> {
        let snapshots = Exports::snapshots(self).into_iter().map(|id| id.name.to_string());
        [String::new()].into_iter().chain(snapshots).collect()
    }

    fn snapshots(&self) -> Vec<SnapshotId> {
        self.stack.layout.snapshots().and_then(|snapshots| snapshots.ids().ok()).unwrap_or_default()
    }

    fn attach(&self, name: &str, peer: &str) -> Result<Attachment, &'static str> {
        self.clients.attach(self.canonical_name(name), peer)
    }

    fn canonical_name<'a>(&self, name: &'a str) -> &'a str {
        // /etc/nbdtab cannot hold an empty name, and nbd-client sends the quotes as they stand.
        if name == r#""""# { "" } else { name }
    }

    fn open(&self, name: &str) -> Option<Arc<dyn Volume>> {
        let drive = if self.canonical_name(name).is_empty() {
            self.stack.controller.clone()
        } else {
            Arc::new(self.stack.open_snapshot(&name.to_owned().try_into().ok()?, &self.config())?)
        };
        Some(self.remote.guard(drive, self.stack.array.clone()))
    }
}
