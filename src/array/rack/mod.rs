//! The libraries as one machine: who is in service, who moves what, and who is to blame.

mod crew;
mod robot;
mod roster;
mod station;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use tracing::warn;

pub use crew::Crew;
pub use robot::Mount;
use robot::{Moves, Robot, Terms};
use roster::Roster;
pub use station::Station;

use super::Modes;
use super::history::History;
use super::label::{Catalog, Label};
use super::logbook::Logbook;
use super::parity::Code;
use super::replica::{LabelVersion, Replica};
use crate::disc::{DiscError, Zoning};
use crate::library::{Library, Sense, Site};
use crate::model::address::{LibraryId, Slot};
use crate::model::geometry::{Geometry, Medium};
use crate::model::libraries::Libraries;
use crate::store::{self, Sealed};
use crate::volume::{Error, Wait};

/// Why work on a disc set stopped.
#[derive(Debug)]
pub enum Halt {
    /// A disc has dropped out. The set must be opened again, and then the work can go on.
    Dropped,
    /// The set must be mounted, which cannot be waited for while holding any of its locks.
    Unmounted,
    Error(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// Counts the changes in which discs are in reach. What was found in an earlier one is void.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(u64);

#[derive(Debug, thiserror::Error)]
#[error("{path}: {sense}")]
struct DiscFailure {
    path: PathBuf,
    sense: Sense,
}

pub struct Rack {
    pub site: Arc<Site>,
    pub geometry: Geometry,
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
    stations: Vec<Arc<Station>>,
    /// Absent in simulations, where everything runs on one thread.
    crew: Option<Crew>,
    robot: Robot,
    roster: Mutex<Roster>,
    /// Whether the witness has been read or written in this run.
    witnessed: AtomicBool,
    /// Libraries whose directories have failed since the last poll.
    struck: Mutex<Libraries>,
    epoch: AtomicU64,
}

/// Where an array's labels are, and the best of them.
pub struct Whereabouts {
    pub controller: PathBuf,
    pub directories: Vec<PathBuf>,
    pub label: Label,
    pub witness: Option<Sealed<Label>>,
}

impl Rack {
    pub fn new(site: Arc<Site>, code: Code, crew: Option<Crew>, found: Whereabouts) -> Self {
        let geometry = site.geometry;
        let station = |(id, directory)| {
            let library = Library::new(id, site.clone(), directory);
            Arc::new(Station::new(library, geometry.drives, site.clock.clone()))
        };

        Self {
            geometry,
            zoning: Zoning::of(&geometry),
            logbook: Logbook::load(&site, found.controller.join("logbook")),
            replica: Replica::open(
                site.clone(),
                found.controller.clone(),
                LabelVersion(found.label.revision, found.label.history.last()),
            ),
            salvaging: false.into(),
            witnessed: found.witness.is_some().into(),
            code,
            modes: RwLock::default(),
            roster: Roster::new(&found, site.stamp().format).into(),
            stations: geometry.libraries().iter().zip(found.directories).map(station).collect(),
            crew,
            robot: Robot::default(),
            catalog: found.label.catalog.into(),
            history: found.label.history.into(),
            tail_in_doubt: matches!(geometry.medium, Medium::Shingled(_)).into(),
            struck: Mutex::default(),
            epoch: 1.into(),
            site,
        }
    }

    pub fn station(&self, library: LibraryId) -> &Arc<Station> {
        &self.stations[library.index()]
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

    /// Runs `work` for each library at once.
    pub fn each<R: Send>(
        &self,
        libraries: Libraries,
        work: impl Fn(LibraryId) -> R + Sync,
    ) -> Vec<(LibraryId, R)> {
        let inputs = libraries.iter().map(|library| (library, ())).collect();
        self.each_with(inputs, |library, ()| work(library))
    }

    pub fn each_with<T: Send, R: Send>(
        &self,
        inputs: Vec<(LibraryId, T)>,
        work: impl Fn(LibraryId, T) -> R + Sync,
    ) -> Vec<(LibraryId, R)> {
        match &self.crew {
            Some(crew) if inputs.len() > 1 && !self.site.clock.is_on() => crew.each(inputs, &work),
            // In modelled time the libraries overlap without threads.
            _ => self.site.clock.overlap(|| {
                inputs.into_iter().map(|(library, input)| (library, work(library, input))).collect()
            }),
        }
    }

    /// Has the pickers of all libraries bring a set into drives together, if its turn has come or
    /// `turn` allows waiting for it.
    pub fn mount(&self, slot: Slot, turn: Wait) -> Option<Mount<'_>> {
        let serving = || self.stations.iter().filter(|station| station.is_online());
        let clock = &self.site.clock;
        let (mount, moves) = self.robot.mount(slot, turn, || Terms {
            drives: serving().map(|station| station.working_drives()).min().unwrap_or(1).max(1),
            order: self.site.mechanism.read().physics.mount_order,
            now: if clock.is_on() { clock.now() } else { Default::default() },
        })?;
        if let Moves::Load { evict } = moves {
            clock.overlap(|| {
                for station in serving() {
                    match station.load(slot, evict, Wait::No) {
                        // A library that is still busy loads the disc when a command needs it.
                        Ok(()) | Err(Sense::Busy) => {}
                        Err(sense) => self.disable(station.library.id, &sense.into()),
                    }
                }
            });
        }
        Some(mount)
    }

    /// Decides what a failed command means, and takes out of service whatever is to blame.
    pub fn blame(&self, library: LibraryId, slot: Slot, sense: Sense) -> Halt {
        let station = self.station(library);
        let failure = |sense| DiscFailure { path: station.library.disc_path(slot), sense };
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
                station.note(|condition| condition.worn_discs.insert(slot));
            }
            // Opening the set again finds what is wrong with this one disc.
            Sense::DiscFailed | Sense::DiscGone => {}
            _ if !station.is_online() => {}
            _ if host.is_some_and(|error| error.kind() == io::ErrorKind::UnexpectedEof) => {}
            _ => self.disable(library, &sense.into()),
        }
        self.logbook.count(library, |errors| {
            errors.failed_commands = errors.failed_commands.saturating_add(1)
        });
        self.note_change();
        Halt::Dropped
    }

    /// Blames every failure among `results`. A lost disc outranks any other failure, since the
    /// others may not happen again without it.
    pub fn judge<R>(
        &self,
        slot: Slot,
        results: Vec<(LibraryId, Result<R, Sense>)>,
    ) -> Result<Vec<(LibraryId, R)>, Halt> {
        let (mut good, mut worst) = (Vec::new(), None);
        for (library, result) in results {
            match result.map_err(|sense| self.blame(library, slot, sense)) {
                Ok(value) => good.push((library, value)),
                Err(_) if matches!(worst, Some(Halt::Dropped)) => {}
                Err(halt) => worst = Some(halt),
            }
        }
        worst.map_or(Ok(good), Err)
    }
}
