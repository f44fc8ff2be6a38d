//! Keeping the catalog in the labels of all libraries.
//!
//! A change to the catalog is acted on only once it is synced on as many libraries as hold data.
//! It goes to the witness first, so the witness is never behind a library.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use tracing::warn;

use super::membership::LibraryFailure;
use super::{FoundLabels, Raid};
use crate::array::election::elect;
use crate::array::history::Revision;
use crate::array::label::{Catalog, Label, LabelError, SetEntry};
use crate::array::replica::LabelVersion;
use crate::base::{Error, Geometry, LibraryId, Result, Slot};
use crate::hardware::library::Sense;
use crate::store::{Format, Sealed, Stamp};

/// The part of the catalog's state that only its writer uses.
pub struct LabelState {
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
    /// Whether a label is so far behind that it must be written now, and not with the next change.
    pub(super) has_outdated_label: bool,
}

impl LabelState {
    pub fn new(found: &FoundLabels, format: Format) -> Self {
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
            has_outdated_label: false,
        }
    }

    /// Whether the witness is lost, or from a copy. The array would then not survive the loss of a
    /// library, since it takes most of them to do without the witness.
    pub(super) fn lacks_witness_of(&self, ours: &Label) -> bool {
        !self.published && self.witness.as_ref().is_none_or(|it| it.body.has_diverged_from(ours))
    }
}

impl Raid {
    /// A set's entry, unless it has never been written.
    pub fn entry(&self, slot: Slot) -> Option<SetEntry> {
        self.catalog.read().get(&slot).copied()
    }

    /// Changes the catalog, and returns once that is synced.
    pub fn amend(&self, change: impl FnOnce(&mut Catalog)) -> Result<()> {
        let mut state = self.state.lock();
        let current = self.catalog.read().clone();
        let mut amended = current.clone();
        change(&mut amended);
        if amended == current && !state.unsettled {
            return Ok(());
        }
        self.commit(&mut state, &current, amended, self.geometry().slots)
    }

    pub fn grow(&self, slots: u16) -> Result<()> {
        let mut state = self.state.lock();
        let catalog = self.catalog.read().clone();
        self.commit(&mut state, &catalog, catalog.clone(), slots.max(self.geometry().slots))
    }

    /// Renews such a witness, and tells the libraries of the slots that were added while they were
    /// away, or that a crash kept from them. If that fails, the next poll finds them behind again.
    pub fn renew_outdated_labels(&self) {
        if std::mem::take(&mut self.state.lock().has_outdated_label) {
            let _ = self.grow(self.geometry().slots);
        }
    }

    /// Writes a witness that has missed a change, since it would disown a minority of the libraries.
    pub fn renew_witness(&self) {
        let mut state = self.state.lock();
        if state.witness_failing && !state.unsettled {
            let witness = self.label(&state, None, &self.catalog.read());
            let _ = self.write_witness(&mut state, &witness);
        }
    }

    fn write_witness(&self, state: &mut LabelState, witness: &Label) -> std::io::Result<()> {
        witness.write(&*self.env.store, &state.controller, self.stamp(state))?;
        state.witness_failing = false;
        self.witnessed.store(true, Ordering::Release);
        Ok(())
    }

    fn commit(
        &self,
        state: &mut LabelState,
        current: &Catalog,
        amended: Catalog,
        slots: u16,
    ) -> Result<()> {
        self.require_quorum()?;
        if !state.published {
            self.history.write().begin(Revision(state.revision.0 + 1), self.env.nonce);
            state.published = true;
        }
        if self.history.read().confirmed != self.history.read().last() {
            // A crash may have left the next revision on a library that is away. Stepping over it
            // keeps two catalogs from sharing a number.
            self.publish(state, current, self.geometry())?;
            self.history.write().confirm();
        }
        state.unsettled = true;
        self.publish(state, &amended, self.geometry().with_slots(slots))?;
        state.unsettled = false;
        *self.catalog.write() = amended;
        self.env.geometry.grow_to(slots);
        Ok(())
    }

    /// Writes the labels again in `format`, which everything else is written in from then on.
    pub fn republish(&self, format: Format) -> Result<()> {
        // Twice, for both copies of each label.
        for _ in 0..2 {
            let mut state = self.state.lock();
            state.format = format.max(state.format);
            state.unsettled = true;
            drop(state);
            self.amend(|_| ())?;
        }
        *self.env.format.write() = self.state.lock().format;
        Ok(())
    }

    fn stamp(&self, state: &LabelState) -> Stamp {
        Stamp { array: self.env.array, format: state.format }
    }

    fn label(&self, state: &LabelState, library: Option<LibraryId>, catalog: &Catalog) -> Label {
        let LabelState { settings, revision, .. } = state;
        let settings = settings.clone();
        let catalog = catalog.clone();
        Label {
            library,
            geometry: self.geometry(),
            settings,
            revision: *revision,
            catalog,
            history: self.history.read().clone(),
        }
    }

    fn publish(&self, state: &mut LabelState, catalog: &Catalog, geometry: Geometry) -> Result<()> {
        self.require_quorum()?;
        let store = &*self.env.store;
        let stamp = self.stamp(state);
        let last = self.label(state, None, &Catalog::new());
        state.revision.0 += 1;
        self.replica.follow_labels(LabelVersion(state.revision, last.history.last()));
        let witness = Label { geometry, ..self.label(state, None, catalog) };
        match self.write_witness(state, &witness) {
            Ok(()) => {}
            // Without a witness, a stale minority could later pass for the whole array.
            Err(error) if self.code.data.len() <= self.code.parity.len() => {
                return Err(Error::failed(LabelError::Io(state.controller.clone(), error)));
            }
            Err(error) if !std::mem::replace(&mut state.witness_failing, true) => {
                warn!("cannot keep the label in {}: {error}", state.controller.display());
            }
            Err(_) => {}
        }

        let written = self.drivers.each(self.online(), |library| {
            let driver = self.driver(library);
            driver.library.answers()?;
            self.check_descent(&last, driver)?;
            let label = Label { library: Some(library), ..witness.clone() };
            let bytes =
                label.write(store, &driver.library.directory(), stamp).map_err(Sense::from)?;
            self.env.counters.disc_bytes_written.add(bytes as u64);
            Ok(())
        });
        for (library, result) in written {
            match result {
                Ok(()) => {}
                Err(LibraryFailure::Hardware(sense)) if sense.is_full() => {
                    return Err(Error::no_space(sense));
                }
                Err(failure) if failure.is_passing() => return Err(Error::failed(failure)),
                Err(failure) => self.disable(library, &failure),
            }
        }
        self.require_quorum()
    }

    /// Takes the catalog from the best label. Until this run has written any, a library that comes
    /// late may bring a better one.
    fn elect_label(&self, state: &mut LabelState) {
        if state.witness.is_none() {
            state.witness = self
                .read_label(&state.controller)
                .ok()
                .filter(|label| label.body.library.is_none());
        }
        let labels = self
            .drivers
            .iter()
            .filter_map(|driver| self.read_label(&driver.library.directory()).ok());
        let labels: Vec<_> = labels.chain(state.witness.clone()).collect();
        let Some(Sealed { format, body, .. }) = elect(&labels).cloned() else { return };
        if (body.revision, &body.history) != (state.revision, &*self.history.read()) {
            (state.revision, state.format, *self.env.format.write()) =
                (body.revision, format, format);
            self.replica.note_labels(LabelVersion(body.revision, body.history.last()));
            self.env.geometry.grow_to(body.geometry.slots);
            (*self.catalog.write(), *self.history.write()) = (body.catalog, body.history);
            self.note_change();
        }
        self.witnessed.store(state.witness.is_some(), Ordering::Release);
    }

    /// Gives `directory` the label of `library`.
    pub fn label_as(&self, library: LibraryId, directory: &Path) -> std::io::Result<()> {
        let state = self.state.lock();
        let label = self.label(&state, Some(library), &self.catalog.read());
        label.install(&*self.env.store, directory, self.stamp(&state))
    }

    /// The label that those of the libraries must descend from. Until this run has written any, it
    /// is elected again first.
    pub(super) fn reference_label(&self, state: &mut LabelState) -> Label {
        if !state.published {
            self.elect_label(state);
        }
        self.label(state, None, &Catalog::new())
    }
}
