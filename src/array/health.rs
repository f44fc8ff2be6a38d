//! Which discs each set can count on, as far as is known without asking them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::{error, info};

use super::catalog::Catalog;
use super::membership::{Epoch, Membership};
use super::set::{Assembly, DiscStatus};
use crate::base::{ArrayBlock, Error, Geometry, Libraries, LibraryId, Result, Slot};

pub struct Health {
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    /// Sets that lack a disc which a library in service should have, and why.
    incomplete_sets: Mutex<BTreeMap<Slot, MissingDiscs>>,
    /// When each piece of work that is under way began, and with which libraries.
    under_way: Mutex<Vec<(Epoch, Libraries)>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MissingDiscs {
    pub libraries: Libraries,
    pub why: String,
}

impl MissingDiscs {
    /// `stuck` means that nothing will be rebuilt, so that every disc but the current is missing.
    pub(super) fn of(slot: Slot, assembly: &Assembly, stuck: bool) -> Self {
        let mut missing_discs = Self::default();
        for (library, status) in &assembly.statuses {
            if !(assembly.current | assembly.unmade()).contains(*library)
                && (stuck || matches!(status, DiscStatus::Unreachable(_)))
            {
                missing_discs.libraries.insert(*library);
                missing_discs.add(format!("disc {library}.{slot}: {status}"));
            }
        }
        missing_discs
    }

    pub(super) fn add(&mut self, reason: String) {
        self.why = if self.why.is_empty() { reason } else { format!("{}; {reason}", self.why) };
    }
}

impl Health {
    pub(super) fn new(membership: Arc<Membership>, catalog: Arc<Catalog>) -> Self {
        Self { membership, catalog, incomplete_sets: Mutex::default(), under_way: Mutex::default() }
    }

    fn geometry(&self) -> Geometry {
        self.membership.env().geometry()
    }

    pub(super) fn incomplete_sets(&self) -> BTreeMap<Slot, MissingDiscs> {
        self.incomplete_sets.lock().clone()
    }

    /// The discs of a set that were missing when it was last looked at.
    pub(super) fn missing_discs(&self, slot: Slot) -> Libraries {
        self.incomplete_sets
            .lock()
            .get(&slot)
            .map(|missing_discs| missing_discs.libraries)
            .unwrap_or_default()
    }

    pub(super) fn note_missing_discs(&self, slot: Slot, missing_discs: MissingDiscs) {
        let mut incomplete_sets = self.incomplete_sets.lock();
        if missing_discs.why.is_empty() {
            incomplete_sets.remove(&slot).inspect(|_| info!("disc set {slot} has its discs again"));
        } else if incomplete_sets.insert(slot, missing_discs.clone()).as_ref()
            != Some(&missing_discs)
        {
            error!("{}", missing_discs.why);
        }
    }

    /// Runs work that may leave a disc stale, and put that in the catalog only at its end.
    pub(super) fn tracked<R>(&self, work: impl FnOnce() -> R) -> R {
        let began = (self.membership.epoch(), self.membership.online());
        self.under_way.lock().push(began);
        let result = work();
        let mut under_way = self.under_way.lock();
        under_way.iter().position(|other| *other == began).map(|at| under_way.swap_remove(at));
        result
    }

    /// Whether work is under way that a library may be missing, though it is back in service.
    pub(super) fn may_leave_stale(&self) -> bool {
        let whole = (self.membership.epoch(), self.geometry().libraries());
        self.under_way.lock().iter().any(|began| *began != whole)
    }

    /// The discs of a set that are in service and have missed nothing, as far as is known.
    pub(super) fn current(&self, slot: Slot) -> Libraries {
        self.in_reach(slot)
            - self.missing_discs(slot)
            - self.catalog.entry(slot).unwrap_or_default().stale
    }

    fn in_reach(&self, slot: Slot) -> Libraries {
        let failed =
            |at| self.membership.driver(at).note(|health| health.failed_discs.contains(&slot));
        self.membership.online().filter(|library| !failed(library))
    }

    /// The discs of a set that are waiting to be rebuilt, and can be.
    pub(super) fn rebuildable(&self, slot: Slot) -> Libraries {
        let stale = self.catalog.entry(slot).unwrap_or_default().stale;
        if stale.is_empty() || self.current(slot).len() < self.geometry().data().len() {
            return Libraries::NONE;
        }
        stale & self.in_reach(slot)
    }

    /// Whether a set has all its discs.
    pub fn is_whole(&self, slot: Slot) -> bool {
        self.current(slot) == self.geometry().libraries()
    }

    pub fn is_all_whole(&self) -> bool {
        self.catalog.written().into_iter().all(|slot| self.is_whole(slot))
    }

    /// The sets with more discs missing than parity covers.
    pub fn offline_sets(&self) -> Vec<Slot> {
        let libraries = self.geometry().libraries().iter();
        let failed = libraries.flat_map(|at| self.membership.driver(at).health().failed_discs);
        let suspects: BTreeSet<_> = self.catalog.written().into_iter().chain(failed).collect();
        suspects.into_iter().filter(|slot| self.is_offline(*slot)).collect()
    }

    pub fn is_offline(&self, slot: Slot) -> bool {
        self.current(slot).len() < self.geometry().data().len()
    }

    /// Whether all that can be served now could be without `library`, given that those in `gone`
    /// are about to drop out too.
    pub fn can_do_without(&self, library: LibraryId, gone: Libraries) -> bool {
        let needed = self.geometry().data().len();
        let depends_on_it = |serving: Libraries, needed: usize| {
            (serving - gone).len() == needed && serving.contains(library)
        };
        !depends_on_it(self.membership.online(), self.membership.quorum())
            && !self
                .catalog
                .written()
                .into_iter()
                .any(|slot| depends_on_it(self.current(slot), needed))
    }

    /// Fails if a write to `blocks` is known to fail.
    pub fn admit(&self, blocks: Range<ArrayBlock>) -> Result<()> {
        self.membership.require_quorum()?;
        let needed = self.geometry().data().len();
        for slot in self.geometry().by_section(blocks).map(|(section, _)| section.slot) {
            let current = self.current(slot).len();
            if current < needed {
                return Err(Error::SetOffline { slot, current, needed });
            }
        }
        Ok(())
    }

    /// Whether the other discs of a set can stand in for that of `library`.
    pub(super) fn can_spare(&self, library: LibraryId, slot: Slot) -> bool {
        (self.current(slot) - Libraries::only(library)).len() >= self.geometry().data().len()
    }
}
