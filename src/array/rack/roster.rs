//! Which libraries are in service, and keeping the catalog on all of them.
//!
//! A change to the catalog is acted on only once it is synced on as many libraries as hold data.
//! It goes to the witness first, so the witness is never behind a library.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use tracing::{info, warn};

use super::{Rack, Station, Whereabouts};
use crate::array::history::elect;
use crate::array::label::{Catalog, Label, LabelError, Revision, SetEntry};
use crate::array::replica::LabelVersion;
use crate::library::Sense;
use crate::model::address::{LibraryId, Slot};
use crate::model::libraries::Libraries;
use crate::store::{self, Format, Sealed, Stamp};
use crate::volume::{Error, Result};

/// The most polls that a library sits out after its directory has failed again and again.
const MAX_PENALTY_POLLS: u32 = 32;

/// The part of the catalog's state that only its writer uses.
pub struct Roster {
    controller: PathBuf,
    /// As it was before this run wrote it.
    witness: Option<Sealed<Label>>,
    format: Format,
    settings: String,
    revision: Revision,
    /// Whether this run has written the catalog. From then on it takes no other.
    published: bool,
    /// Whether some labels may hold a change that failed, and so say something else than memory.
    unsettled: bool,
    witness_failing: bool,
    /// For each library: the polls that it sits out now, and that it would next time.
    penalties: Vec<(u32, u32)>,
}

impl Roster {
    pub fn new(found: &Whereabouts, format: Format) -> Self {
        let label = &found.label;
        Self {
            controller: found.controller.clone(),
            witness: found.witness.clone(),
            format,
            settings: label.settings.clone(),
            revision: label.revision,
            published: false,
            // A run that was killed may have left this label unsynced, and nowhere else.
            unsettled: true,
            witness_failing: false,
            penalties: vec![(0, 0); label.geometry.libraries().len()],
        }
    }
}

/// Why a library cannot serve.
#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    #[error("all its drives have failed (sense {})", Sense::DriveFailed.codes())]
    NoDrives,
    #[error("{0} (sense {codes})", codes = .0.codes())]
    Hardware(Sense),
    #[error(transparent)]
    Label(#[from] LabelError),
}

impl From<Sense> for Trouble {
    fn from(sense: Sense) -> Self {
        if matches!(sense, Sense::DriveFailed) { Self::NoDrives } else { Self::Hardware(sense) }
    }
}

impl Rack {
    pub fn online(&self) -> Libraries {
        self.geometry.libraries().filter(|library| self.station(library).is_online())
    }

    /// How many libraries must be in service to serve, and to be sure of the catalog.
    pub fn quorum(&self) -> usize {
        // Without the witness, any quorum must include a library that took part in the last one.
        let overlapping =
            if self.witnessed.load(Ordering::Acquire) { 0 } else { self.code.parity.len() + 1 };
        self.code.data.len().max(overlapping)
    }

    pub fn require_quorum(&self) -> Result<()> {
        let (online, needed) = (self.online().len(), self.quorum());
        if online < needed { Err(Error::Offline { online, needed }) } else { Ok(()) }
    }

    /// A set's entry, unless it has never been written.
    pub fn entry(&self, slot: Slot) -> Option<SetEntry> {
        self.catalog.read().get(&slot).copied()
    }

    /// Changes the catalog, and returns once that is synced.
    pub fn amend(&self, change: impl FnOnce(&mut Catalog)) -> Result<()> {
        let mut roster = self.roster.lock();
        let current = self.catalog.read().clone();
        let mut amended = current.clone();
        change(&mut amended);
        if amended == current && !roster.unsettled {
            return Ok(());
        }
        self.require_quorum()?;
        if !roster.published {
            self.history.write().begin(Revision(roster.revision.0 + 1), self.site.nonce);
            roster.published = true;
        }
        if self.history.read().confirmed != self.history.read().last() {
            // A crash may have left the next revision on a library that is away. Stepping over it
            // keeps two catalogs from sharing a number.
            self.publish(&mut roster, &current)?;
            self.history.write().confirm();
        }
        roster.unsettled = true;
        self.publish(&mut roster, &amended)?;
        roster.unsettled = false;
        *self.catalog.write() = amended;
        Ok(())
    }

    /// Writes the labels again in `format`, which everything else is written in from then on.
    pub fn republish(&self, format: Format) -> Result<()> {
        // Twice, for both copies of each label.
        for _ in 0..2 {
            let mut roster = self.roster.lock();
            (roster.format, roster.unsettled) = (format.max(roster.format), true);
            drop(roster);
            self.amend(|_| ())?;
        }
        *self.site.format.write() = self.roster.lock().format;
        Ok(())
    }

    fn stamp(&self, roster: &Roster) -> Stamp {
        Stamp { array: self.site.array, format: roster.format }
    }

    fn label(&self, roster: &Roster, library: Option<LibraryId>, catalog: &Catalog) -> Label {
        let Roster { settings, revision, .. } = roster;
        let (settings, catalog) = (settings.clone(), catalog.clone());
        Label {
            library,
            geometry: self.geometry,
            settings,
            revision: *revision,
            catalog,
            history: self.history.read().clone(),
        }
    }

    fn publish(&self, roster: &mut Roster, catalog: &Catalog) -> Result<()> {
        self.require_quorum()?;
        let (store, stamp) = (&*self.site.store, self.stamp(roster));
        let last = self.label(roster, None, &Catalog::new());
        roster.revision.0 += 1;
        self.replica.follow_labels(LabelVersion(roster.revision, last.history.last()));
        match self.label(roster, None, catalog).write(store, &roster.controller, stamp) {
            Ok(_) => {
                roster.witness_failing = false;
                self.witnessed.store(true, Ordering::Release);
            }
            // Without a witness, a stale minority could later pass for the whole array.
            Err(error) if self.code.data.len() <= self.code.parity.len() => {
                return Err(Error::failed(LabelError::Io(roster.controller.clone(), error)));
            }
            Err(error) if !std::mem::replace(&mut roster.witness_failing, true) => {
                warn!("cannot keep the label in {}: {error}", roster.controller.display());
            }
            Err(_) => {}
        }

        let roster = &*roster;
        let written = self.each(self.online(), |library| {
            let station = self.station(library);
            station.library.answers()?;
            self.check_descent(&last, station)?;
            let label = self.label(roster, Some(library), catalog);
            let bytes =
                label.write(store, &station.library.directory(), stamp).map_err(Sense::from)?;
            self.site.counters.disc_bytes_written.add(bytes as u64);
            Ok(())
        });
        for (library, result) in written {
            match result {
                Ok(()) => {}
                Err(Trouble::Hardware(sense)) if sense.is_full() => {
                    return Err(Error::no_space(sense));
                }
                Err(trouble) if trouble.is_passing() => return Err(Error::failed(trouble)),
                Err(trouble) => self.disable(library, &trouble),
            }
        }
        self.require_quorum()
    }

    fn read_label(&self, directory: &Path) -> Result<Sealed<Label>, LabelError> {
        let sealed = Label::read(&*self.site.store, directory)?;
        let ours = sealed.array == self.site.array && sealed.body.geometry == self.geometry;
        if ours { Ok(sealed) } else { Err(LabelError::Foreign(directory.to_owned())) }
    }

    fn check_label(&self, station: &Station) -> Result<Label, LabelError> {
        let directory = station.library.directory();
        let label = self.read_label(&directory)?.body;
        let right = label.library == Some(station.library.id);
        if right { Ok(label) } else { Err(LabelError::Misplaced(directory)) }
    }

    /// Also checks that the library has not been written apart from `ours`.
    fn check_descent(&self, ours: &Label, station: &Station) -> Result<(), LabelError> {
        let diverged = ours.disowns(&self.check_label(station)?);
        if diverged { Err(LabelError::Diverged(station.library.directory())) } else { Ok(()) }
    }

    /// Checks that a library's directory is still the library, before a file's absence is believed
    /// or one is made. An empty mount point must be neither read nor written.
    pub fn confirm(&self, library: LibraryId) -> Result<(), Sense> {
        match self.check_label(self.station(library)) {
            Ok(_) => Ok(()),
            Err(LabelError::Io(_, error)) => Err(error.into()),
            Err(error) => {
                self.disable(library, &error.into());
                Err(Sense::NoAnswer)
            }
        }
    }

    /// Takes a library out of service.
    pub fn disable(&self, library: LibraryId, trouble: &Trouble) {
        let station = self.station(library);
        let first = station.condition().trouble.is_none();
        if station.set_trouble(Some(trouble.to_string())) {
            self.note_change();
        }
        if first {
            warn!("library {library} is out of service: {trouble}");
            if let Trouble::Hardware(Sense::Disc(_)) = trouble {
                self.struck.lock().insert(library);
            }
        }
    }

    /// Asks every library how it is, and takes it out of service or back in.
    pub fn poll_libraries(&self) {
        let mut roster = self.roster.lock();
        for library in std::mem::take(&mut *self.struck.lock()).iter() {
            let (now, next) = &mut roster.penalties[library.index()];
            (*now, *next) = (*next, (*next * 2).clamp(1, MAX_PENALTY_POLLS));
        }
        self.sort_directories();
        if !roster.published {
            self.elect_label(&mut roster);
        }
        let ours = self.label(&roster, None, &Catalog::new());
        for library in self.geometry.libraries().iter() {
            let station = self.station(library);
            let penalty = &mut roster.penalties[library.index()].0;
            if *penalty > 0 {
                *penalty -= 1;
                continue;
            }
            match self.examine(&ours, station) {
                Err(trouble) if trouble.is_passing() => {}
                Err(trouble) => self.disable(library, &trouble),
                Ok(()) => {
                    let was_out = station.condition().trouble.is_some();
                    if station.set_trouble(None) {
                        self.note_change();
                    }
                    if was_out {
                        info!("library {library} is back in service");
                    }
                }
            }
        }
    }

    /// Lets every library and worn disc be tried again, because someone has worked on the hardware.
    pub fn forgive(&self) {
        self.roster.lock().penalties.fill((0, 0));
        self.stations
            .iter()
            .for_each(|station| station.note(|condition| condition.worn_discs.clear()));
    }

    fn examine(&self, ours: &Label, station: &Station) -> Result<(), Trouble> {
        if station.inquire()? {
            self.note_change();
        }
        Ok(self.check_descent(ours, station)?)
    }

    /// Takes the catalog from the best label. Until this run has written any, a library that comes
    /// late may bring a better one.
    fn elect_label(&self, roster: &mut Roster) {
        if roster.witness.is_none() {
            roster.witness = self
                .read_label(&roster.controller)
                .ok()
                .filter(|label| label.body.library.is_none());
        }
        let labels = self
            .stations
            .iter()
            .filter_map(|station| self.read_label(&station.library.directory()).ok());
        let labels: Vec<_> = labels.chain(roster.witness.clone()).collect();
        let Some(Sealed { format, body, .. }) = elect(&labels).cloned() else { return };
        if (body.revision, &body.history) != (roster.revision, &*self.history.read()) {
            (roster.revision, roster.format, *self.site.format.write()) =
                (body.revision, format, format);
            self.replica.note_labels(LabelVersion(body.revision, body.history.last()));
            (*self.catalog.write(), *self.history.write()) = (body.catalog, body.history);
            self.note_change();
        }
        self.witnessed.store(roster.witness.is_some(), Ordering::Release);
    }

    /// Gives each library that is out of service the directory that bears its newest label.
    fn sort_directories(&self) {
        let out = self.geometry.libraries() - self.online();
        let mut claims: Vec<_> = out
            .iter()
            .map(|library| self.station(library).library.directory())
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
            (*revision, self.station(*owner).library.directory() == *directory)
        });
        for (_, owner, directory) in claims {
            let libraries = out.iter().map(|library| &self.station(library).library);
            if let Some(holder) = libraries.into_iter().find(|at| at.directory() == directory) {
                holder.set_directory(self.station(owner).library.directory());
                self.station(owner).library.set_directory(directory);
            }
        }
    }

    /// Gives `directory` the label of `library`.
    pub fn label_as(&self, library: LibraryId, directory: &Path) -> std::io::Result<()> {
        let roster = self.roster.lock();
        let label = self.label(&roster, Some(library), &self.catalog.read());
        label.install(&*self.site.store, directory, self.stamp(&roster))
    }

    /// Makes `directory` a blank `library`, which is out of service until the next poll.
    pub fn install(&self, library: LibraryId, directory: &Path) -> std::io::Result<()> {
        self.label_as(library, directory)?;
        let (_roster, station) = (self.roster.lock(), self.station(library));
        station.set_trouble(Some("it is being replaced".to_owned()));
        self.note_change();
        station.library.set_directory(directory.to_owned());
        Ok(())
    }
}

impl Trouble {
    /// Whether the fault lies with this process rather than with the library.
    fn is_passing(&self) -> bool {
        match self {
            Self::Hardware(sense) => sense.host_error().is_some_and(store::is_exhausted),
            Self::Label(LabelError::Io(_, error)) => store::is_exhausted(error),
            Self::NoDrives | Self::Label(_) => false,
        }
    }
}
