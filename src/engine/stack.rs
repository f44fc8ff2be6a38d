//! The layers, put together. This needs no threads and no real files, so simulations use it too.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::bail;
use crossbeam::sync::Unparker;
use parking_lot::Mutex;

use super::clients::{Clients, ExportId};
use super::retention::is_own;
use super::volume_stack::VolumeStack;
use crate::array::{Array, ArrayOptions, ArrayReport, ArrayState, FoundLabels};
use crate::base::{self, Counters, Error, LibraryId, Result, VolumeId, bytes_in};
use crate::engine::config::{self, Config, ConfigError, LayoutKind, Mutability};
use crate::hardware::library::Part;
use crate::model::clock::Clock;
use crate::store::{Stamp, Store};
use crate::volume::controller::battery::{Battery, Duty, Host, Opening};
use crate::volume::controller::{BufferMemory, Controller, ControllerOptions, WriteMode};
use crate::volume::direct::Direct;
use crate::volume::shingled::{Expendable, Shingled, Volumes};
use crate::volume::staging::{ArrayPaths, Staging};
use crate::volume::worm::Worm;
use crate::volume::{LayoutAdmin, Snapshot};

/// Progress goes on record in every so many polls. A write is on record after one poll more.
pub const PROGRESS_POLLS: u64 = 3;

pub struct Stack {
    pub array: Arc<Array>,
    pub drive: VolumeStack,
    /// Only on the shingled layout.
    pub volumes: Option<Arc<Volumes>>,
    /// The named ones that are in use, or have buffered writes.
    pub(super) open_volumes: Mutex<BTreeMap<VolumeId, Arc<Controller>>>,
    /// Also when it has been turned off, for the start to empty it.
    pub staging: Option<Arc<Staging>>,
    controller_options: ControllerOptions,
    has_writers: bool,
    /// Whether it has recovered from the last stop.
    started: AtomicBool,
    polls: AtomicU64,
}

/// A command names a part or a range that this array does not have.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct OutOfRange(pub(super) String);

/// How a stack is to be used.
#[derive(Default)]
pub struct StackOptions {
    pub read_only: bool,
    /// Whether clients may write.
    pub has_writers: bool,
    pub host: Host,
    pub writer: Option<Unparker>,
    pub clients: Arc<Clients>,
}

/// Where an array keeps what belongs to no library.
pub fn controller_directory(directory: &Path) -> PathBuf {
    directory.join("controller")
}

/// The oldest automatic snapshot that nobody holds or uses gives way to the drive.
fn expendable(clients: Arc<Clients>) -> Expendable {
    Box::new(move |volume, all| {
        let mut unheld = all.iter().filter(|it| is_own(it) && it.annotation.holds.is_empty());
        unheld.find_map(|Snapshot { name, .. }| {
            Some((
                name.clone(),
                clients.close(ExportId(volume, Some(name.clone())), Duration::ZERO).ok()?,
            ))
        })
    })
}

impl Stack {
    pub fn create(
        store: &dyn Store,
        stamp: Stamp,
        config: &Config,
        directory: &Path,
    ) -> anyhow::Result<()> {
        let fixed = config::edit(None, config.values(|key| key.mutability == Mutability::Fixed))?;
        let controller = controller_directory(directory);
        let libraries = config.library_directories(directory);
        Ok(FoundLabels::create(store, stamp, (config.geometry(), fixed), &controller, &libraries)?)
    }

    /// Writes nothing.
    pub fn open(
        options: &ArrayOptions,
        found: FoundLabels,
        config: &Config,
        directory: &Path,
        usage: StackOptions,
    ) -> anyhow::Result<Self> {
        let geometry = config.geometry();
        anyhow::ensure!(
            found.label.geometry == geometry && geometry.slots >= config.first_slots(),
            "the label's settings do not match its geometry"
        );
        let controller = controller_directory(directory);
        let libraries = config.library_directories(directory);
        let opening = Opening {
            revision: found.label.revision.0,
            is_witness_behind: found.is_witness_behind(),
        };
        let array =
            Arc::new(Array::open(options, found, config.mechanism()?, &controller, libraries)?);
        let mut volumes = None;
        let layout: Arc<dyn LayoutAdmin> = match config.layout {
            LayoutKind::Direct => Arc::new(Direct { array: array.clone() }),
            LayoutKind::Shingled => {
                let (shape, expendable) = (config.shingled_shape()?, expendable(usage.clients));
                let all = Arc::new(Volumes::new(array.clone(), shape, &controller, expendable));
                Arc::new(Shingled::new(volumes.insert(all).clone(), VolumeId::DRIVE))
            }
            LayoutKind::Worm => Worm::new(array.clone(), config.worm_settings()),
        };
        let buffer_blocks = (config.buffer.0 / bytes_in(1)) as usize;
        let wanted = config.battery.clone().map(|directory| (directory, buffer_blocks));
        let battery = Arc::new(Battery::open(&array, &controller, (usage.host, opening), wanted)?);
        let places = ArrayPaths { array: directory.to_owned(), controller };
        let shape = config.staging_shape(directory);
        let policy = config.staging_policy();
        let staging = Staging::open(layout.clone(), array.clone(), places, shape.clone(), policy)?;
        let staging = staging.map(Arc::new);
        let layout = staging.clone().filter(|_| shape.is_some()).map_or(layout, |staging| staging);
        let controller_options = ControllerOptions {
            memory: BufferMemory::new(buffer_blocks),
            battery,
            stripe_blocks: config.first_geometry().stripe_blocks(),
            read_only: usage.read_only,
            clock: options.clock.clone(),
            counters: array.env().counters.clone(),
            writer: usage.writer,
        };
        let controller = Arc::new(Controller::new(layout.clone(), controller_options.clone()));
        Ok(Self {
            drive: VolumeStack {
                id: VolumeId::DRIVE,
                spec: None,
                array: array.clone(),
                layout,
                controller,
            },
            array,
            volumes,
            open_volumes: Mutex::default(),
            staging,
            controller_options,
            has_writers: usage.has_writers,
            started: false.into(),
            polls: 0.into(),
        })
    }

    /// Recovers from the last stop, in no modelled time. An array that is offline starts anyway,
    /// and recovers when its libraries return.
    pub fn start(&self, config: &Config) -> anyhow::Result<()> {
        self.array.env().modes.store(config.modes());
        let duty = match config.write_mode {
            _ if !self.has_writers => Duty::None,
            WriteMode::Bufferless => Duty::WriteThrough,
            WriteMode::Buffered | WriteMode::Verified => Duty::Buffering,
        };
        self.battery().start(duty);
        self.drive.controller.restore();
        self.array.recover();
        match self
            .staging
            .as_ref()
            .map_or_else(|| self.drive.layout.start(), |staging| staging.start())
        {
            Ok(())
            | Err(Error::Offline { .. } | Error::SetOffline { .. } | Error::Unavailable { .. }) => {
                self.tend_battery();
                self.configure(config)?;
                self.started.store(true, Ordering::Release);
                Ok(())
            }
            Err(error @ Error::Lost { .. }) => Err(anyhow::Error::new(error)
                .context("the map is damaged. `railyard salvage` shows what can be done")),
            Err(error) => Err(error.into()),
        }
    }

    /// Call it about once a second. Besides watching the hardware, it has each part of the array
    /// record how far the others have come, so that one which is put back from a copy is noticed.
    pub fn poll(&self) {
        self.array.poll();
        self.battery().poll();
        match self.polls.fetch_add(1, Ordering::Relaxed) % PROGRESS_POLLS {
            0 => self.array.request_checkpoints(),
            1 => {
                self.array.record_progress();
                self.staging.iter().for_each(|staging| staging.staged().record_progress());
            }
            _ => {}
        }
    }

    /// Whether the controller's directory must take writes. Staging cannot do without its registration,
    /// nor a mirror without the witness.
    pub fn needs_controller(&self) -> bool {
        self.staging.as_ref().is_some_and(|it| it.is_on()) || self.array.geometry().is_mirror()
    }

    pub fn clock(&self) -> &Clock {
        &self.controller_options.clock
    }

    pub fn battery(&self) -> &Battery {
        &self.controller_options.battery
    }

    pub fn counters(&self) -> &Counters {
        &self.controller_options.counters
    }

    pub fn is_read_only(&self) -> bool {
        self.controller_options.read_only
    }

    /// Applies the settings that can change while serving.
    pub fn configure(&self, config: &Config) -> Result<(), ConfigError> {
        *self.array.env().mechanism.write() = config.mechanism()?;
        self.array.env().modes.store(config.modes());
        if config.write_mode != WriteMode::Bufferless {
            self.battery().begin_buffering();
        }
        // The drive first, since a volume that is opened takes its settings from that.
        self.drive.controller.configure(config.write_mode, config.physics);
        let open = self.open_volumes.lock();
        open.values().for_each(|it| it.configure(config.write_mode, config.physics));
        self.controller_options.clock.set(config.timing, config.speedup);
        Ok(())
    }

    /// Puts everything on the discs. It fails only if answered writes could not be kept: whatever
    /// else is left undone, the next start recovers.
    pub fn close(&self) -> base::Result<()> {
        let flushed = self.controllers().iter().map(|(_, it)| it.close()).fold(Ok(()), Result::and);
        if flushed.is_ok() {
            self.tend_battery();
            self.battery().close();
        }
        if let Err(error) = self.drive.layout.close().and(self.array.close()) {
            tracing::warn!("the next start will recover the array, which was not closed: {error}");
        }
        flushed
    }

    pub fn is_started(&self) -> bool {
        self.started.load(Ordering::Acquire)
    }

    /// The array's report after asking the hardware, and looking at every set that may have
    /// changed.
    pub(super) fn refreshed_report(&self) -> ArrayReport {
        let array = &self.array;
        if self.is_started() {
            array.check();
            while array.rebuilder().survey() {}
        } else {
            array.inspect();
        }
        array.report()
    }

    pub(super) fn store(&self) -> &dyn Store {
        &*self.array.env().store
    }

    /// Each with its directory.
    pub(super) fn online_libraries(&self) -> Vec<(LibraryId, PathBuf)> {
        let membership = self.array.membership();
        let (directories, online) = (membership.directories(), membership.online());
        (0..).map(LibraryId).zip(directories).filter(|(id, _)| online.contains(*id)).collect()
    }

    pub fn libraries_in_service(&self) -> Vec<PathBuf> {
        self.online_libraries().into_iter().map(|(_, path)| path).collect()
    }

    pub(super) fn check_part(&self, part: Part) -> anyhow::Result<()> {
        let geometry = self.array.geometry();
        let (what, count) = match part {
            _ if !geometry.libraries().contains(part.library()) => {
                ("the libraries", geometry.libraries().len())
            }
            Part::Drive(_, drive) if drive.0 >= geometry.drives => {
                ("a library's drives", geometry.drives.into())
            }
            Part::Disc(_, slot) if slot.0 >= geometry.slots => {
                ("a library's slots", geometry.slots.into())
            }
            _ => return Ok(()),
        };
        bail!(OutOfRange(format!("there is no {part}: {what} are 0 to {}", count - 1)))
    }

    /// Waits until no disc is being rebuilt, or that is paused. Returns the state that the array is in.
    pub(super) fn await_rebuild(
        &self,
        still_waiting: impl Fn() -> Result<()>,
    ) -> Result<ArrayState> {
        loop {
            let report = self.refreshed_report();
            if report.state != ArrayState::Rebuilding || report.rebuild_paused.is_some() {
                return Ok(report.state);
            }
            still_waiting()?;
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
