//! A whole array in one process: the stack of layers, its locks and its background threads.

mod added_path;
mod advice;
mod alerts;
mod background;
pub mod backup;
mod changer;
mod clients;
pub mod config;
mod directory;
mod disks;
mod events;
mod exports;
mod fence;
mod format1;
mod gauges;
mod grow;
mod hangs;
mod holds;
mod hook;
mod inject;
mod jobs;
mod locks;
mod losses;
mod migrate;
mod process;
mod receive;
mod record;
mod recover;
mod remote;
mod reopen;
mod replace;
mod retention;
mod room;
mod salvage;
mod schedule;
mod scrub;
mod settings;
mod site;
mod sizing;
mod snapshot_admin;
mod snapshots;
mod spares;
mod stack;
mod status;
mod stored_settings;
mod streams;
mod upgrade;
mod upkeep;
mod volume_admin;
mod volume_report;
mod volume_stack;
mod volumes;
mod watch;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::sync::Parker;
use parking_lot::Mutex;

pub use advice::quoted;
use backup::Backups;
pub use changer::{Changer, ChangerRequest, HostDrive, Inventory, LoadedCartridge, StorageElement};
pub use clients::Clients;
pub use directory::{check, create, is_vacant};
use events::Events;
pub use exports::ExportIdentity;
use fence::Intent;
pub use fence::{is_in_use, lock};
use gauges::Gauges;
pub use grow::{Growth, GrowthReport};
use hangs::HangPolicy;
pub use hook::wait_for;
use inject::Injector;
use jobs::Jobs;
use locks::Locks;
pub use losses::{ByteRange, Losses};
pub use migrate::recover_staging;
pub use process::{bound_allocator, set_io_flusher};
pub use recover::{Recovered, Takeover, recover};
use remote::RemoteLibraries;
use replace::Replacer;
pub use retention::{by_hand, now};
pub use salvage::Salvage;
use schedule::ScheduledJobs;
use scrub::ScrubTurns;
pub use scrub::Scrubbed;
use settings::Settings;
pub use sizing::fit;
pub use snapshot_admin::{Deletion, ListedSnapshot};
use spares::Spares;
#[cfg(test)]
pub use stack::PROGRESS_POLLS;
pub use stack::{OutOfRange, Stack, StackOptions, controller_directory};
use status::RebuildTimer;
pub use status::Status;
pub use streams::{ReceiveReport, StreamForm, Streams};
use upkeep::Upkeep;
pub use volume_admin::{VolumeAdmin, VolumeSettings};
pub use volume_report::VolumeReport;
pub use volume_stack::VolumeStack;
#[cfg(test)]
pub use {
    receive::{BackupTerms, IncomingStream},
    retention::Taker,
    snapshot_admin::SnapshotAdmin,
};

use crate::array::ArrayOptions;
use crate::base;
use crate::engine::config::{Config, Setting};
use crate::model::clock::TimingMode;
use crate::nbd::front::Front;
use crate::store::{LeaseMode, OverlayStore, Store, VolatileStore, Watchdog, act_for_owner_of};
use crate::volume::Volume;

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

/// It puts its parts together, and does what takes several of them.
pub struct Engine {
    pub directory: PathBuf,
    serving: bool,
    /// Whether changes go only to memory.
    pub frozen: bool,
    /// Why this may be a copy of an array, about to write to the original's directories.
    pub doubt: Option<String>,
    /// What the server listens on, as URIs.
    pub addresses: Mutex<Vec<String>>,
    /// Taken by the write-back thread when the engine starts.
    writer: Mutex<Option<Parker>>,
    pub stack: Arc<Stack>,
    watchdog: Arc<Watchdog>,
    jobs: Arc<Jobs>,
    pub hangs: Arc<HangPolicy>,
    clients: Arc<Clients>,
    pub files: Arc<base::FileBudget>,
    rebuild_timer: RebuildTimer,
    pub front: Arc<Front>,
    pub settings: Arc<Settings>,
    pub injector: Arc<Injector>,
    pub replacer: Replacer,
    pub volumes: VolumeAdmin,
    pub streams: Streams,
    pub changer: Changer,
    schedule: ScheduledJobs,
    backups: Backups,
    scrub_turns: ScrubTurns,
    spares: Spares,
    gauges: Gauges,
    upkeep: Arc<Upkeep>,
    pub events: Events,
    /// Last, so that they are let go only when all files are closed.
    locks: Arc<Locks>,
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
        let (settings, unchecked) = directory::read_settings(directory, given)?;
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
        let lease_mode = match purpose {
            Purpose::Settings => LeaseMode::Inspect,
            _ if frozen => LeaseMode::Look,
            _ => LeaseMode::Own,
        };
        let remote = RemoteLibraries::new(directory, lease_mode, watchdog.clone());
        remote.take(&unchecked.paths)?;
        let host = remote.store.clone();
        let store: Arc<dyn Store> = if frozen { Arc::new(OverlayStore::new(host)) } else { host };
        let (found, config) = directory::find(&*store, directory, &settings, &unchecked)?;
        let lock = lock.map_or_else(|| fence::lock_for(directory, intent), Ok)?;
        let files = process::file_budget();
        process::check_files(&files, config.geometry().libraries().len())?;
        if purpose != Purpose::Settings {
            directory::check_claims(&*store, directory, found.id, &config)?;
        }
        let doubt = directory::suspect_copy(&*store, &watchdog, directory, found.id, &config);
        let locks = Arc::new(Locks::new(watchdog.clone(), intent, (note, lock), remote));
        if purpose != Purpose::Settings {
            locks.acquire(&config.library_directories(directory), &config.geometry())?;
        }

        let serving = matches!(purpose, Purpose::Serve { .. });
        let volatile = (config.power_cut && serving).then(|| VolatileStore::new(store.clone()));
        let options = ArrayOptions {
            store: volatile.clone().map_or(store, |store| Arc::new(store)),
            clock: Arc::default(),
            replayable: false,
            files: files.clone(),
            nonce: directory::random()? as u64 | 1,
        };
        let (writer, clients) = (Parker::new(), Arc::<Clients>::default());
        let usage = StackOptions {
            read_only: purpose == Purpose::Serve { read_only: true },
            has_writers: purpose == Purpose::Serve { read_only: false },
            host: process::host((!frozen).then(|| watchdog.clone())),
            writer: Some(writer.unparker().clone()),
            clients: clients.clone(),
        };
        let stack = Arc::new(Stack::open(&options, found, &config, directory, usage)?);
        let controller = controller_directory(directory);
        let jobs = Arc::new(Jobs::new(stack.array.env().counters.clone()));
        let changer = Changer::open(stack.clone(), &controller, config.layout);
        let settings =
            Arc::new(Settings::new(directory, stack.clone(), watchdog.clone(), serving, config));
        let injector =
            Arc::new(Injector::new(controller.clone(), stack.clone(), jobs.clone(), volatile));
        let front = injector.front().clone();
        let upkeep = Arc::new(Upkeep::load(stack.clone(), watchdog.clone(), &controller));
        Ok(Arc::new(Self {
            hangs: HangPolicy::install(controller, stack.clone(), jobs.clone(), watchdog.clone()),
            streams: Streams::new(stack.clone()),
            schedule: ScheduledJobs::default(),
            backups: Backups::default(),
            scrub_turns: ScrubTurns::default(),
            spares: Spares::default(),
            gauges: Gauges::default(),
            events: Events::new(settings.clone()),
            volumes: VolumeAdmin::new(stack.clone(), clients.clone(), front.clone()),
            replacer: Replacer::new(
                stack.clone(),
                settings.clone(),
                jobs.clone(),
                watchdog.clone(),
                locks.clone(),
                injector.clone(),
                upkeep.clone(),
            ),
            upkeep,
            changer,
            directory: directory.to_owned(),
            addresses: Mutex::default(),
            writer: Some(writer).into(),
            rebuild_timer: RebuildTimer::default(),
            serving,
            frozen,
            doubt,
            stack,
            watchdog,
            locks,
            jobs,
            clients,
            files,
            front,
            settings,
            injector,
        }))
    }

    /// Recovers from the last stop, and starts the background work.
    pub fn start(self: &Arc<Self>) -> anyhow::Result<()> {
        let config = self.config();
        let timing = if self.serving { config.timing } else { TimingMode::Off };

        self.stack.store().create_directory(&controller_directory(&self.directory))?;
        self.stack.start(&Config { timing, ..config })?;
        if !self.frozen {
            self.replacer.claim_directories();
            self.settings.finish_addition();
        }
        let writer = self.writer.lock().take();
        Ok(writer.map_or(Ok(()), |writer| background::start(self, writer))?)
    }

    /// The drive that clients see.
    pub fn drive(&self) -> &dyn Volume {
        &*self.stack.drive.controller
    }

    /// Flushes the drive and every other volume.
    pub fn flush(&self) -> base::Result<()> {
        self.stack.flush()
    }

    pub fn config(&self) -> Config {
        self.settings.get()
    }

    /// Ends long commands, and all waiting for modelled hardware.
    pub fn begin_stopping(&self) {
        self.jobs.begin_stopping();
        self.stack.clock().stop();
        self.front.faults.stop();
    }

    pub fn is_stopping(&self) -> bool {
        self.jobs.is_stopping()
    }

    /// Flushes and closes, unless that has been done. It fails if answered writes could not be kept.
    pub fn stop(&self) -> base::Result<()> {
        self.locks.release_after(|| {
            self.begin_stopping();
            self.jobs.join();
            let _ = self.injector.save_front_faults();
            self.events.poll();
            let close = || {
                let closed = self.stack.close();
                self.upkeep.poll(true);
                closed
            };
            let closed = if self.stack.is_started() { close() } else { Ok(()) };
            self.front.close();
            closed
        })
    }
}
