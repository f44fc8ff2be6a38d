//! Which libraries are in service, whether they are enough, and what a failed command means.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use tracing::{info, warn};

use parking_lot::Mutex;

use super::label::{Label, LabelError};
use super::logbook::Logbook;
use super::set_error::SetError;
use crate::base::{
    Calls, Error, Geometry, Libraries, LibraryId, MAX_LIBRARIES, Result, Slot, Wait,
};
use crate::hardware::disc::DiscError;
use crate::hardware::driver::{Drivers, LibraryDriver, Mount};
use crate::hardware::library::{Environment, Sense};
use crate::store::{self, Sealed};

/// The most polls that a library sits out after its directory has failed again and again.
const MAX_BACKOFF_POLLS: u32 = 32;

/// Keeps a library whose directory fails again and again out of service for longer each time.
#[derive(Clone, Default)]
struct Backoff {
    failed_since_poll: bool,
    polls_left: u32,
    next_polls: u32,
}

impl Backoff {
    /// Counts a poll, and says whether the library sits it out.
    fn skips_poll(&mut self) -> bool {
        if std::mem::take(&mut self.failed_since_poll) {
            self.polls_left = self.next_polls;
            self.next_polls = (self.next_polls * 2).clamp(1, MAX_BACKOFF_POLLS);
        }
        let skips = self.polls_left > 0;
        self.polls_left = self.polls_left.saturating_sub(1);
        skips
    }
}

/// Why a library cannot serve.
#[derive(Debug, thiserror::Error)]
pub enum LibraryFailure {
    #[error("all its drives have failed (sense {})", Sense::DriveFailed.codes())]
    NoDrives,
    #[error("{0} (sense {codes})", codes = .0.codes())]
    Hardware(Sense),
    #[error(transparent)]
    Label(#[from] LabelError),
}

impl From<Sense> for LibraryFailure {
    fn from(sense: Sense) -> Self {
        if matches!(sense, Sense::DriveFailed) { Self::NoDrives } else { Self::Hardware(sense) }
    }
}

/// Counts the times that a disc or a library has come or gone. A set that was opened in an earlier
/// epoch must be opened again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(u64);

impl Epoch {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{path}: {sense}")]
struct DiscFailure {
    path: PathBuf,
    sense: Sense,
}

pub struct Membership {
    env: Arc<Environment>,
    drivers: Drivers,
    logbook: Arc<Logbook>,
    /// Whether the witness has been read or written in this run.
    has_witness: AtomicBool,
    /// By library.
    backoff: Mutex<Vec<Backoff>>,
    epoch: AtomicU64,
}

impl Membership {
    /// With a library in each of `directories`. All begin out of service.
    pub(super) fn new(
        env: Arc<Environment>,
        directories: Vec<PathBuf>,
        logbook: Arc<Logbook>,
    ) -> Self {
        let backoff = vec![Backoff::default(); MAX_LIBRARIES.into()].into();
        let drivers = Drivers::new(env.clone(), directories);
        Self { env, drivers, logbook, has_witness: false.into(), backoff, epoch: 1.into() }
    }

    pub(super) fn env(&self) -> &Environment {
        &self.env
    }

    pub(super) fn drivers(&self) -> &Drivers {
        &self.drivers
    }

    pub(super) fn note_witness(&self, is_known: bool) {
        self.has_witness.store(is_known, Ordering::Release);
    }

    fn geometry(&self) -> Geometry {
        self.env.geometry()
    }

    pub(super) fn driver(&self, library: LibraryId) -> &Arc<LibraryDriver> {
        self.drivers.get(library)
    }

    /// Mounts a set, and takes out of service any library that fails to.
    pub fn mount(&self, slot: Slot, turn: Wait) -> Option<Mount<'_>> {
        self.drivers.mount(slot, turn, |library, sense| self.disable(library, &sense.into()))
    }

    pub fn unmount(&self, slot: Slot) {
        self.drivers.unmount(slot, |library, sense| self.disable(library, &sense.into()));
    }

    pub(super) fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Ordering::Acquire))
    }

    pub(super) fn note_change(&self) {
        self.epoch.fetch_add(1, Ordering::AcqRel);
    }

    /// Each library's directory. Labels decide, so the order may differ from the one given.
    pub fn directories(&self) -> Vec<PathBuf> {
        let libraries = self.geometry().libraries().iter();
        libraries.map(|library| self.driver(library).library.directory()).collect()
    }

    /// What a library's own hardware has counted since this was last asked.
    pub fn take_calls(&self, library: LibraryId) -> Calls {
        self.driver(library).library.take_calls()
    }

    /// The sets whose discs are in drives now.
    pub fn mounted(&self) -> Vec<Slot> {
        let first = self.online().iter().take(1);
        first.flat_map(|library| self.driver(library).loaded()).flatten().collect()
    }

    /// Waits, in modelled time, until the drives have recorded all that their buffers have taken.
    pub fn synchronize_caches(&self) {
        if self.env().clock.is_on() {
            self.drivers.each(self.online(), |at| self.driver(at).library.synchronize_cache());
        }
    }

    /// Whether a library's directory still holds it.
    pub fn has_label(&self, library: LibraryId) -> bool {
        self.confirm(library).is_ok()
    }

    pub fn online(&self) -> Libraries {
        self.geometry().libraries().filter(|library| self.driver(library).is_online())
    }

    /// How many libraries must be in service to serve, and to be sure of the catalog.
    pub(super) fn quorum(&self) -> usize {
        // Without the witness, any quorum must include a library that took part in the last one.
        let overlapping = if self.has_witness.load(Ordering::Acquire) {
            0
        } else {
            self.geometry().parity().len() + 1
        };
        self.geometry().data().len().max(overlapping)
    }

    pub fn require_quorum(&self) -> Result<()> {
        let online = self.online().len();
        let needed = self.quorum();
        if online < needed { Err(Error::Offline { online, needed }) } else { Ok(()) }
    }

    pub(super) fn read_label(&self, directory: &Path) -> Result<Sealed<Label>, LabelError> {
        let sealed = Label::read(&*self.env.store, directory)?;
        let ours =
            sealed.array == self.env.array && sealed.body.geometry.has_discs_like(&self.geometry());
        if ours { Ok(sealed) } else { Err(LabelError::Foreign(directory.to_owned())) }
    }

    fn check_label(&self, driver: &LibraryDriver) -> Result<Label, LabelError> {
        let directory = driver.library.directory();
        let label = self.read_label(&directory)?.body;
        let right = label.library == Some(driver.library.id);
        if right { Ok(label) } else { Err(LabelError::Misplaced(directory)) }
    }

    /// Also checks that the library has not been written apart from `ours`.
    pub(super) fn check_descent(
        &self,
        ours: &Label,
        driver: &LibraryDriver,
    ) -> Result<Label, LabelError> {
        let theirs = self.check_label(driver)?;
        if ours.has_diverged_from(&theirs) {
            return Err(LabelError::Diverged(driver.library.directory()));
        }
        let is_ahead =
            theirs.geometry.additions != ours.geometry.additions && theirs.revision > ours.revision;
        if is_ahead { Err(LabelError::OtherShape(driver.library.directory())) } else { Ok(theirs) }
    }

    /// Checks that a library's directory is still the library, before a file's absence is believed
    /// or one is made. An empty mount point must be neither read nor written.
    pub(super) fn confirm(&self, library: LibraryId) -> Result<(), Sense> {
        match self.check_label(self.driver(library)) {
            Ok(_) => Ok(()),
            Err(LabelError::Io(_, error)) => Err(error.into()),
            Err(error) => {
                self.disable(library, &error.into());
                Err(Sense::NoAnswer)
            }
        }
    }

    /// Takes a library out of service.
    pub(super) fn disable(&self, library: LibraryId, failure: &LibraryFailure) {
        let driver = self.driver(library);
        let first = driver.health().failure.is_none();
        if driver.set_failure(Some(failure.to_string())) {
            self.note_change();
        }
        if first {
            warn!("library {library} is out of service: {failure}");
            if let LibraryFailure::Hardware(Sense::Disc(_)) = failure {
                self.backoff.lock()[library.index()].failed_since_poll = true;
            }
        }
    }

    /// Asks every library how it is, and takes it out of service or back in. Their labels must
    /// descend from `ours`. Says whether any has another geometry.
    pub(super) fn poll(&self, ours: &Label) -> bool {
        let mut is_outdated = false;
        for library in self.geometry().libraries().iter() {
            let driver = self.driver(library);
            if self.backoff.lock()[library.index()].skips_poll() {
                continue;
            }
            match self.examine(ours, driver) {
                Err(failure) if failure.is_passing() => {}
                Err(failure) => {
                    is_outdated |=
                        matches!(failure, LibraryFailure::Label(LabelError::OtherShape(_)));
                    self.disable(library, &failure);
                }
                Ok(theirs) => {
                    is_outdated |= theirs.geometry.slots < ours.geometry.slots
                        || theirs.geometry.additions != ours.geometry.additions;
                    let was_out = driver.health().failure.is_some();
                    if driver.set_failure(None) {
                        self.note_change();
                    }
                    if was_out {
                        info!("library {library} is back in service");
                    }
                }
            }
        }
        is_outdated
    }

    /// Lets every library and worn disc be tried again, because someone has worked on the hardware.
    pub(super) fn reset_backoff(&self) {
        for backoff in self.backoff.lock().iter_mut() {
            backoff.polls_left = 0;
            backoff.next_polls = 0;
        }
        self.drivers.iter().for_each(|driver| driver.note(|health| health.worn_discs.clear()));
    }

    fn examine(&self, ours: &Label, driver: &LibraryDriver) -> Result<Label, LibraryFailure> {
        if driver.inquire()? {
            self.note_change();
        }
        Ok(self.check_descent(ours, driver)?)
    }

    /// Gives each library that is out of service the directory that bears its newest label.
    pub(super) fn sort_directories(&self) {
        let out = self.geometry().libraries() - self.online();
        let mut claims: Vec<_> = out
            .iter()
            .map(|library| self.driver(library).library.directory())
            .filter_map(|directory| {
                let label = self.read_label(&directory).ok()?.body;
                Some((
                    label.revision,
                    label.library.filter(|owner| out.contains(*owner))?,
                    directory,
                ))
            })
            .collect();
        // Among equal copies, the one that is already in its place is kept.
        claims.sort_by_cached_key(|(revision, owner, directory)| {
            (*revision, self.driver(*owner).library.directory() == *directory)
        });
        for (_, owner, directory) in claims {
            let libraries = out.iter().map(|library| &self.driver(library).library);
            if let Some(holder) = libraries.into_iter().find(|at| at.directory() == directory) {
                holder.set_directory(self.driver(owner).library.directory());
                self.driver(owner).library.set_directory(directory);
            }
        }
    }

    /// Makes a library ready that is about to be added.
    pub(super) fn prepare(&self, library: LibraryId, directory: &Path) {
        self.driver(library).library.set_directory(directory.to_owned());
        self.driver(library).set_failure(None);
    }

    /// Gives a library another directory. It is out of service until the next poll.
    pub(super) fn begin_replacing(&self, library: LibraryId, directory: &Path) {
        let driver = self.driver(library);
        driver.set_failure(Some("it is being replaced".to_owned()));
        self.note_change();
        driver.library.set_directory(directory.to_owned());
    }

    /// Decides what a failed command means, and takes out of service whatever caused it.
    pub(super) fn handle_failure(&self, library: LibraryId, slot: Slot, sense: Sense) -> SetError {
        let driver = self.driver(library);
        let failure = |sense| DiscFailure { path: driver.library.disc_path(slot), sense };
        let host = sense.host_error();
        match sense {
            Sense::Busy => return Error::WouldWait.into(),
            _ if sense.is_full() => return Error::host_full(failure(sense)).into(),
            _ if host.is_some_and(store::is_exhausted) => {
                return Error::host(failure(sense)).into();
            }
            Sense::Disc(DiscError::Recorded(_)) => return Error::host(failure(sense)).into(),
            Sense::Disc(DiscError::WornOut) => {
                warn!(sense = %sense.codes(), "disc {library}.{slot} is to be replaced: {sense}");
                driver.note(|health| health.worn_discs.insert(slot));
            }
            // Opening the set again finds what is wrong with this one disc.
            Sense::DiscFailed | Sense::DiscGone => {}
            _ if !driver.is_online() || host.is_some_and(store::is_spent) => {}
            _ if host.is_some_and(|error| error.kind() == io::ErrorKind::UnexpectedEof) => {}
            _ => self.disable(library, &sense.into()),
        }
        self.logbook.count(library, |errors| {
            errors.failed_commands = errors.failed_commands.saturating_add(1)
        });
        self.note_change();
        SetError::DiscDropped
    }

    /// Handles every failure among `results`. A lost disc outranks any other failure, since the
    /// others may not happen again without it.
    pub(super) fn handle_results<R>(
        &self,
        slot: Slot,
        results: Vec<(LibraryId, Result<R, Sense>)>,
    ) -> Result<Vec<(LibraryId, R)>, SetError> {
        let mut good = Vec::new();
        let mut worst = None;
        for (library, result) in results {
            match result.map_err(|sense| self.handle_failure(library, slot, sense)) {
                Ok(value) => good.push((library, value)),
                Err(_) if matches!(worst, Some(SetError::DiscDropped)) => {}
                Err(error) => worst = Some(error),
            }
        }
        worst.map_or(Ok(good), Err)
    }
}

impl LibraryFailure {
    /// Whether the fault lies with this process rather than with the library.
    pub(super) fn is_passing(&self) -> bool {
        match self {
            Self::Hardware(sense) => sense.host_error().is_some_and(store::is_exhausted),
            Self::Label(LabelError::Io(_, error)) => store::is_exhausted(error),
            Self::NoDrives | Self::Label(_) => false,
        }
    }
}
