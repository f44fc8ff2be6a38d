//! Keeping the catalog in the labels of all libraries.
//!
//! A change to the catalog is acted on only once it is synced on as many libraries as hold data.
//! It goes to the witness first, so the witness is never behind a library.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tracing::warn;

use super::label::{
    FoundLabels, History, Label, LabelError, Revision, SetEntries, SetEntry, elect,
};
use super::membership::{LibraryFailure, Membership};
use super::replica_files::{LabelVersion, ReplicaFiles};
use crate::base::{Error, Geometry, Libraries, LibraryId, Result, Slot};
use crate::hardware::library::{Environment, Sense};
use crate::store::{Format, Sealed, Stamp};

pub struct Catalog {
    membership: Arc<Membership>,
    replica: Arc<ReplicaFiles>,
    controller: PathBuf,
    settings: String,
    /// These two are read without waiting for the labels to be written.
    entries: RwLock<SetEntries>,
    history: RwLock<History>,
    state: Mutex<LabelState>,
}

/// What only the labels' writer uses.
struct LabelState {
    phase: Phase,
    format: Format,
    revision: Revision,
    witness: WitnessState,
    /// Whether a label is so far behind that it must be written now, and not with the next change.
    has_outdated_label: bool,
}

/// How the labels on the disks stand to the catalog in memory.
#[derive(PartialEq)]
enum Phase {
    /// This run has written none, so a library that comes late may bring a better one. A run that
    /// was killed may also have left the elected one unsynced, and nowhere else.
    Electing {
        witness: Option<Box<Sealed<Label>>>,
    },
    /// Some may hold a change that failed.
    Unsettled,
    Settled,
}

#[derive(PartialEq)]
enum WitnessState {
    InStep,
    /// Its last write failed.
    Behind,
}

impl Catalog {
    pub(super) fn new(
        membership: Arc<Membership>,
        replica: Arc<ReplicaFiles>,
        controller: &Path,
        found: FoundLabels,
    ) -> Self {
        let FoundLabels { format, label, witness, .. } = found;
        let Label { settings, revision, catalog, history, .. } = label;
        membership.note_witness(witness.is_some());
        let state = LabelState {
            phase: Phase::Electing { witness: witness.map(Box::new) },
            format,
            revision,
            witness: WitnessState::InStep,
            has_outdated_label: false,
        };
        Self {
            membership,
            replica,
            controller: controller.to_owned(),
            settings,
            entries: catalog.into(),
            history: history.into(),
            state: state.into(),
        }
    }

    fn env(&self) -> &Environment {
        self.membership.env()
    }

    pub(super) fn entries(&self) -> RwLockReadGuard<'_, SetEntries> {
        self.entries.read()
    }

    pub(super) fn history(&self) -> RwLockReadGuard<'_, History> {
        self.history.read()
    }

    /// The sets whose entries pass a test.
    pub(super) fn sets(&self, wanted: impl Fn(&SetEntry) -> bool) -> Vec<Slot> {
        self.entries().iter().filter(|(_, entry)| wanted(entry)).map(|(slot, _)| *slot).collect()
    }

    /// The sets that have ever been written.
    pub fn written(&self) -> Vec<Slot> {
        self.sets(|_| true)
    }

    /// The sets that have tags in format 1.
    pub fn unconverted(&self) -> Vec<Slot> {
        self.sets(|entry| entry.unconverted)
    }

    /// The set on which the layout's metadata begins. It is the first, until that has been offline.
    pub fn root_set(&self) -> Slot {
        let catalog = self.entries.read();
        catalog.iter().find(|(_, entry)| entry.holds_root).map_or(Slot(0), |(slot, _)| *slot)
    }

    /// The labels of format 1 cannot name another set.
    pub fn can_move_root(&self) -> bool {
        self.env().stamp().format > Format::V1
    }

    /// `slot` has been written.
    pub fn move_root(&self, slot: Slot) -> Result<()> {
        self.amend(|catalog| {
            catalog.iter_mut().for_each(|(other, entry)| entry.holds_root = *other == slot);
        })
    }

    /// A set's entry, unless it has never been written.
    pub(super) fn entry(&self, slot: Slot) -> Option<SetEntry> {
        self.entries.read().get(&slot).copied()
    }

    /// Changes the catalog, and returns once that is synced.
    pub(super) fn amend(&self, change: impl FnOnce(&mut SetEntries)) -> Result<()> {
        let mut state = self.state.lock();
        let current = self.entries.read().clone();
        let mut amended = current.clone();
        change(&mut amended);
        if amended == current && state.phase == Phase::Settled {
            return Ok(());
        }
        self.commit(&mut state, &current, amended, self.env().geometry())
    }

    /// Adds slots to every library, and returns once that is synced.
    pub fn grow(&self, slots: u16) -> Result<()> {
        let mut state = self.state.lock();
        let catalog = self.entries.read().clone();
        let geometry = self.env().geometry();
        let grown = geometry.with_slots(slots.max(geometry.slots));
        self.commit(&mut state, &catalog, catalog.clone(), grown)
    }

    /// The catalog once the array has the newest library of `grown`.
    fn entries_with_library(&self, grown: &Geometry) -> SetEntries {
        let (mut entries, stale) =
            (self.entries.read().clone(), Libraries::only(grown.newest_library()));
        entries.values_mut().for_each(|entry| entry.stale = entry.stale | (stale & grown.parity()));
        entries
    }

    /// Gives `directory` the label of the newest library of `grown`, which the array has yet to add.
    pub(super) fn label_new_library(
        &self,
        grown: Geometry,
        directory: &Path,
    ) -> std::io::Result<()> {
        let state = self.state.lock();
        let label =
            self.label(&state, Some(grown.newest_library()), &self.entries_with_library(&grown));
        let stamp = self.stamp(&state);
        drop(state);
        Label { geometry: grown, ..label }.install(&*self.env().store, directory, stamp)
    }

    /// Adds that library, and returns once it is synced on the others. No set is being written.
    pub(super) fn add_library(&self, grown: Geometry, directory: &Path) -> Result<()> {
        let mut state = self.state.lock();
        // In service from its first moment, or a set would go on without it.
        self.membership.prepare(grown.newest_library(), directory);
        let current = self.entries.read().clone();
        let added = self.commit(&mut state, &current, self.entries_with_library(&grown), grown);
        // After a failure too: each set then settles the labels before it is written again.
        self.membership.note_change();
        added
    }

    /// Renews a witness that is lost, and tells the libraries of growth that came while they were
    /// away, or that a crash kept from them. If that fails, the next poll finds them behind again.
    pub(super) fn renew_outdated_labels(&self) {
        if std::mem::take(&mut self.state.lock().has_outdated_label) {
            let _ = self.grow(self.env().geometry().slots);
        }
    }

    /// Writes a witness that has missed a change, since it would disown a minority of the libraries.
    pub(super) fn renew_witness(&self) {
        let mut state = self.state.lock();
        if state.witness == WitnessState::Behind && state.phase == Phase::Settled {
            let witness = self.label(&state, None, &self.entries.read());
            let _ = self.write_witness(&mut state, &witness);
        }
    }

    fn write_witness(&self, state: &mut LabelState, witness: &Label) -> std::io::Result<()> {
        witness.write(&*self.env().store, &self.controller, self.stamp(state))?;
        state.witness = WitnessState::InStep;
        self.membership.note_witness(true);
        Ok(())
    }

    fn commit(
        &self,
        state: &mut LabelState,
        current: &SetEntries,
        amended: SetEntries,
        geometry: Geometry,
    ) -> Result<()> {
        self.membership.require_quorum()?;
        if matches!(state.phase, Phase::Electing { .. }) {
            self.history.write().begin(Revision(state.revision.0 + 1), self.env().nonce);
            state.phase = Phase::Unsettled;
        }
        if self.history.read().confirmed != self.history.read().last() {
            // A crash may have left the next revision on a library that is away. Stepping over it
            // keeps two catalogs from sharing a number.
            self.publish(state, current, self.env().geometry())?;
            self.history.write().confirm();
        }
        state.phase = Phase::Unsettled;
        self.publish(state, &amended, geometry)?;
        state.phase = Phase::Settled;
        *self.entries.write() = amended;
        self.env().geometry.grow_to(geometry);
        Ok(())
    }

    /// Writes the labels again in `format`, which everything else is written in from then on.
    pub(super) fn republish(&self, format: Format) -> Result<()> {
        // Twice, for both copies of each label.
        for _ in 0..2 {
            let mut state = self.state.lock();
            state.format = format.max(state.format);
            if state.phase == Phase::Settled {
                state.phase = Phase::Unsettled;
            }
            drop(state);
            self.amend(|_| ())?;
        }
        *self.env().format.write() = self.state.lock().format;
        Ok(())
    }

    fn stamp(&self, state: &LabelState) -> Stamp {
        Stamp { array: self.env().array, format: state.format }
    }

    fn label(&self, state: &LabelState, library: Option<LibraryId>, catalog: &SetEntries) -> Label {
        Label {
            library,
            geometry: self.env().geometry(),
            settings: self.settings.clone(),
            revision: state.revision,
            catalog: catalog.clone(),
            history: self.history.read().clone(),
        }
    }

    fn publish(
        &self,
        state: &mut LabelState,
        catalog: &SetEntries,
        geometry: Geometry,
    ) -> Result<()> {
        self.membership.require_quorum()?;
        let store = &*self.env().store;
        let stamp = self.stamp(state);
        let last = self.label(state, None, &SetEntries::new());
        state.revision.0 += 1;
        self.replica.follow_labels(LabelVersion(state.revision, last.history.last()));
        let witness = Label { geometry, ..self.label(state, None, catalog) };
        match self.write_witness(state, &witness) {
            Ok(()) => {}
            // Without a witness, a stale minority could later pass for the whole array.
            Err(error) if geometry.is_mirror() => {
                return Err(Error::host(LabelError::Io(self.controller.clone(), error)));
            }
            Err(error) if state.witness == WitnessState::InStep => {
                state.witness = WitnessState::Behind;
                warn!("cannot keep the label in {}: {error}", self.controller.display());
            }
            Err(_) => {}
        }

        let written = self.membership.drivers().each(self.membership.online(), |library| {
            let driver = self.membership.driver(library);
            driver.library.answers()?;
            self.membership.check_descent(&last, driver)?;
            let label = Label { library: Some(library), ..witness.clone() };
            let bytes =
                label.write(store, &driver.library.directory(), stamp).map_err(Sense::from)?;
            self.env().counters.disc_bytes_written.add(bytes as u64);
            Ok(())
        });
        for (library, result) in written {
            match result {
                Ok(()) => {}
                Err(LibraryFailure::Hardware(sense)) if sense.is_full() => {
                    return Err(Error::host_full(sense));
                }
                Err(failure) if failure.is_passing() => return Err(Error::host(failure)),
                Err(failure) => self.membership.disable(library, &failure),
            }
        }
        self.membership.require_quorum()
    }

    /// Takes the catalog from the best label. Until this run has written any, a library that comes
    /// late may bring a better one.
    fn elect_label(&self, state: &mut LabelState) {
        let Phase::Electing { witness } = &mut state.phase else { return };
        if witness.is_none() {
            let found = self.membership.read_label(&self.controller).ok();
            *witness = found.filter(|label| label.body.library.is_none()).map(Box::new);
        }
        let witness = witness.as_deref().cloned();
        let labels = self
            .membership
            .drivers()
            .iter()
            .filter_map(|driver| self.membership.read_label(&driver.library.directory()).ok());
        let mut labels: Vec<_> = labels.chain(witness.clone()).collect();
        // The layers above have been built for these libraries. See `LabelError::OtherShape`.
        labels.retain(|label| label.body.geometry.additions == self.env().geometry().additions);
        let Some(Sealed { format, body, .. }) = elect(&labels).cloned() else { return };
        if (body.revision, &body.history) != (state.revision, &*self.history.read()) {
            (state.revision, state.format, *self.env().format.write()) =
                (body.revision, format, format);
            self.replica.note_labels(LabelVersion(body.revision, body.history.last()));
            self.env().geometry.grow_to(body.geometry);
            (*self.entries.write(), *self.history.write()) = (body.catalog, body.history);
            self.membership.note_change();
        }
        self.membership.note_witness(witness.is_some());
    }

    /// Gives `directory` the label of `library`.
    pub(super) fn label_as(&self, library: LibraryId, directory: &Path) -> std::io::Result<()> {
        let state = self.state.lock();
        let label = self.label(&state, Some(library), &self.entries.read());
        label.install(&*self.env().store, directory, self.stamp(&state))
    }

    /// Has `library` be in a directory that has its label. It is out of service until the next poll.
    pub(super) fn begin_replacing(&self, library: LibraryId, directory: &Path) {
        let _no_poll = self.state.lock();
        self.membership.begin_replacing(library, directory);
    }

    /// Takes each library out of service or back in, by its hardware and its label.
    pub(super) fn poll_libraries(&self) {
        let mut state = self.state.lock();
        self.membership.sort_directories();
        self.elect_label(&mut state);
        let ours = self.label(&state, None, &SetEntries::new());
        state.has_outdated_label |= self.membership.poll(&ours);
        // Without a witness of its own the array would not survive the loss of a library, since it
        // takes most of them to do without one. But a library that is away might bring a better label.
        if let Phase::Electing { witness } = &state.phase
            && witness.as_ref().is_none_or(|it| it.body.has_diverged_from(&ours))
        {
            state.has_outdated_label |= self.membership.online() == ours.geometry.libraries();
        }
    }
}
