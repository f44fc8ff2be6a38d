//! Which libraries are in service, and whether they are enough.

use std::path::Path;
use std::sync::atomic::Ordering;

use tracing::{info, warn};

use super::Raid;
use crate::array::label::{Label, LabelError};
use crate::base::{Error, Libraries, LibraryId, Result};
use crate::hardware::driver::LibraryDriver;
use crate::hardware::library::Sense;
use crate::store::{self, Sealed};

/// The most polls that a library sits out after its directory has failed again and again.
const MAX_BACKOFF_POLLS: u32 = 32;

/// Keeps a library whose directory fails again and again out of service for longer each time.
#[derive(Clone, Default)]
pub struct Backoff {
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

impl Raid {
    pub fn online(&self) -> Libraries {
        self.geometry().libraries().filter(|library| self.driver(library).is_online())
    }

    /// How many libraries must be in service to serve, and to be sure of the catalog.
    pub fn quorum(&self) -> usize {
        // Without the witness, any quorum must include a library that took part in the last one.
        let overlapping =
            if self.witnessed.load(Ordering::Acquire) { 0 } else { self.code.parity.len() + 1 };
        self.code.data.len().max(overlapping)
    }

    pub fn require_quorum(&self) -> Result<()> {
        let online = self.online().len();
        let needed = self.quorum();
        if online < needed { Err(Error::Offline { online, needed }) } else { Ok(()) }
    }

    pub(super) fn read_label(&self, directory: &Path) -> Result<Sealed<Label>, LabelError> {
        let sealed = Label::read(&*self.env.store, directory)?;
        let ours = sealed.array == self.env.array
            && sealed.body.geometry.differs_only_in_slots(&self.geometry());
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
        let diverged = ours.has_diverged_from(&theirs);
        if diverged { Err(LabelError::Diverged(driver.library.directory())) } else { Ok(theirs) }
    }

    /// Checks that a library's directory is still the library, before a file's absence is believed
    /// or one is made. An empty mount point must be neither read nor written.
    pub fn confirm(&self, library: LibraryId) -> Result<(), Sense> {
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
    pub fn disable(&self, library: LibraryId, failure: &LibraryFailure) {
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

    /// Asks every library how it is, and takes it out of service or back in.
    pub fn poll_libraries(&self) {
        let mut state = self.state.lock();
        self.sort_directories();
        let ours = self.reference_label(&mut state);
        for library in self.geometry().libraries().iter() {
            let driver = self.driver(library);
            if self.backoff.lock()[library.index()].skips_poll() {
                continue;
            }
            match self.examine(&ours, driver) {
                Err(failure) if failure.is_passing() => {}
                Err(failure) => self.disable(library, &failure),
                Ok(theirs) => {
                    state.has_outdated_label |= theirs.geometry.slots < ours.geometry.slots;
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
        // A library that is away might bring a better label.
        let is_whole = self.online() == self.geometry().libraries();
        state.has_outdated_label |= is_whole && state.lacks_witness_of(&ours);
    }

    /// Lets every library and worn disc be tried again, because someone has worked on the hardware.
    pub fn reset_backoff(&self) {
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
    fn sort_directories(&self) {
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

    /// Makes `directory` a blank `library`, which is out of service until the next poll.
    pub fn install(&self, library: LibraryId, directory: &Path) -> std::io::Result<()> {
        self.label_as(library, directory)?;
        let _roster = self.state.lock();
        let driver = self.driver(library);
        driver.set_failure(Some("it is being replaced".to_owned()));
        self.note_change();
        driver.library.set_directory(directory.to_owned());
        Ok(())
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
