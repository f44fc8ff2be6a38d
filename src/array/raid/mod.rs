//! What all the sets of an array share: its libraries, its catalog, and what a failure means.

mod catalog;
mod membership;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use tracing::warn;

use catalog::LabelState;
use membership::Backoff;

use super::history::History;
use super::label::{Catalog, Label};
use super::logbook::Logbook;
use super::parity::Code;
use super::replica::{LabelVersion, Replica};
use super::{Modes, receipts};
use crate::base::{Error, Geometry, LibraryId, Medium, Slot, Wait};
use crate::hardware::disc::{DiscError, Zoning};
use crate::hardware::driver::{Drivers, LibraryDriver, Mount};
use crate::hardware::library::{Environment, Sense};
use crate::store::{self, Sealed};

/// Why work on a disc set stopped.
#[derive(Debug)]
pub enum SetError {
    /// A disc has dropped out. The set must be opened again, and then the work can go on.
    DiscDropped,
    /// The set must be mounted, which cannot be waited for while holding any of its locks.
    NotMounted,
    Error(Error),
}

impl From<Error> for SetError {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// Counts the times that a disc or a library has come or gone. A set that was opened in an earlier
/// epoch must be opened again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(u64);

#[derive(Debug, thiserror::Error)]
#[error("{path}: {sense}")]
struct DiscFailure {
    path: PathBuf,
    sense: Sense,
}

pub struct Raid {
    pub env: Arc<Environment>,
    pub zoning: Zoning,
    pub code: Code,
    pub modes: RwLock<Modes>,
    pub catalog: RwLock<Catalog>,
    pub history: RwLock<History>,
    pub logbook: Logbook,
    pub replica: Replica,
    /// Whether the operator has given up whatever cannot be read now.
    pub salvaging: AtomicBool,
    /// Whether the end of a shingled log may be torn. The log tells that from damage by what the
    /// rows hold, so none is given up until it has looked.
    pub tail_in_doubt: AtomicBool,
    pub drivers: Drivers,
    state: Mutex<LabelState>,
    /// Whether the witness has been read or written in this run.
    witnessed: AtomicBool,
    /// By library.
    backoff: Mutex<Vec<Backoff>>,
    epoch: AtomicU64,
}

/// The label that was elected, and the controller's own.
pub struct FoundLabels {
    pub controller: PathBuf,

    pub label: Label,
    pub witness: Option<Sealed<Label>>,
}

impl Raid {
    pub fn new(env: Arc<Environment>, code: Code, drivers: Drivers, found: FoundLabels) -> Self {
        let geometry = env.geometry();
        let read_receipt =
            |driver: &LibraryDriver| receipts::read(&env, &driver.library.directory());
        let receipts: Vec<_> = drivers.iter().filter_map(read_receipt).collect();

        Self {
            zoning: Zoning::of(&geometry),
            logbook: Logbook::load(&env, found.controller.join("logbook")),
            replica: Replica::open(
                env.clone(),
                found.controller.clone(),
                LabelVersion(found.label.revision, found.label.history.last()),
                &receipts,
            ),
            salvaging: false.into(),
            witnessed: found.witness.is_some().into(),
            code,
            modes: RwLock::default(),
            state: LabelState::new(&found, env.stamp().format).into(),
            drivers,
            catalog: found.label.catalog.into(),
            history: found.label.history.into(),
            tail_in_doubt: matches!(geometry.medium, Medium::Shingled(_)).into(),
            backoff: vec![Backoff::default(); geometry.libraries().len()].into(),
            epoch: 1.into(),
            env,
        }
    }

    pub fn geometry(&self) -> Geometry {
        self.env.geometry()
    }

    pub fn driver(&self, library: LibraryId) -> &Arc<LibraryDriver> {
        self.drivers.get(library)
    }

    /// Mounts a set, and takes out of service any library that fails to.
    pub fn mount(&self, slot: Slot, turn: Wait) -> Option<Mount<'_>> {
        self.drivers.mount(slot, turn, |library, sense| self.disable(library, &sense.into()))
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Ordering::Acquire))
    }

    pub fn is_salvaging(&self) -> bool {
        self.salvaging.load(Ordering::Acquire)
    }

    pub fn note_change(&self) {
        self.epoch.fetch_add(1, Ordering::AcqRel);
    }

    /// Decides what a failed command means, and takes out of service whatever caused it.
    pub fn handle_failure(&self, library: LibraryId, slot: Slot, sense: Sense) -> SetError {
        let driver = self.driver(library);
        let failure = |sense| DiscFailure { path: driver.library.disc_path(slot), sense };
        let host = sense.host_error();
        match sense {
            Sense::Busy => return Error::WouldWait.into(),
            _ if sense.is_full() => return Error::no_space(failure(sense)).into(),
            _ if host.is_some_and(store::is_exhausted) => {
                return Error::failed(failure(sense)).into();
            }
            Sense::Disc(DiscError::Recorded(_)) => return Error::failed(failure(sense)).into(),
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
    pub fn handle_results<R>(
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
