//! Looking at the sets after discs have come or gone, and rebuilding the discs that are stale.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::{info, warn};

use super::catalog::Catalog;
use super::health::Health;
use super::logbook::Logbook;
use super::membership::{Epoch, Membership};
use super::set::SetContext;
use super::set_cache::SetCache;
use super::set_error::SetError;
use crate::base::{Error, LibraryId, Slot};

pub struct Rebuilder {
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    logbook: Arc<Logbook>,
    health: Arc<Health>,
    sets: Arc<SetCache>,
    /// The sets still to be looked at since discs last came or went.
    survey: Mutex<(Epoch, Vec<Slot>)>,
    rebuilds: Mutex<Rebuilds>,
}

#[derive(Default)]
struct Rebuilds {
    /// Sets that are left alone until the next poll.
    paused: Vec<Slot>,
    /// Why the last step failed, if it did.
    obstacle: Option<String>,
    progress: BTreeMap<LibraryId, SetsDone>,
}

/// In disc sets.
#[derive(Clone, Copy, Default)]
struct SetsDone {
    done: usize,
    share_of_next: f64,
}

impl Rebuilder {
    pub(super) fn new(context: SetContext, health: Arc<Health>, sets: Arc<SetCache>) -> Self {
        let SetContext { membership, catalog, logbook, .. } = context;
        let (survey, rebuilds) = Default::default();
        Self { membership, catalog, logbook, health, sets, survey, rebuilds }
    }

    /// Takes the paused rebuilds up again.
    pub(super) fn resume(&self) {
        self.rebuilds.lock().paused.clear();
    }

    /// The same, because someone has worked on the hardware.
    pub(super) fn forget_obstacle(&self) {
        let mut rebuilds = self.rebuilds.lock();
        (rebuilds.paused, rebuilds.obstacle) = Default::default();
    }

    /// Why the last step failed, if it did.
    pub(super) fn obstacle(&self) -> Option<String> {
        self.rebuilds.lock().obstacle.clone()
    }

    /// How far a library has come, from 0 to 1, if so many of its discs are still waiting.
    pub(super) fn share_done(&self, library: LibraryId, waiting: usize) -> f64 {
        let SetsDone { done, share_of_next } =
            self.rebuilds.lock().progress.get(&library).copied().unwrap_or_default();
        (done as f64 + share_of_next) / (done + waiting) as f64
    }

    /// Looks at one more set since discs last came or went, and says whether there was one.
    pub fn survey(&self) -> bool {
        let mut survey = self.survey.lock();
        if survey.0 != self.membership.epoch() {
            *survey = (self.membership.epoch(), self.catalog.written().into_iter().rev().collect());
        }
        survey.1.pop().map(|slot| self.sets.probe(slot)).is_some()
    }

    /// Does one bounded step of surveying or rebuilding, and says whether there was any to do.
    pub fn step(&self) -> bool {
        self.membership.require_quorum().is_ok() && (self.survey() || self.rebuild())
    }

    fn rebuild(&self) -> bool {
        let paused = self.rebuilds.lock().paused.clone();
        let waiting = |slot: Slot| Some((slot, self.health.rebuildable(slot).iter().next()?));
        let next = self
            .catalog
            .written()
            .into_iter()
            .filter(|slot| !paused.contains(slot))
            .find_map(waiting);
        let Some((slot, library)) = next else { return false };
        if let std::collections::btree_map::Entry::Vacant(first) =
            self.rebuilds.lock().progress.entry(library)
        {
            info!("library {library} is being rebuilt");
            first.insert(SetsDone::default());
        }

        let mut full: Option<Error> = None;
        let step = self.sets.write(slot, |set, access| {
            // Opening the set again takes the rebuild back to rows that have room, and hides the
            // cause.
            full.clone().map_or(Ok(()), Err)?;
            if !set.view().attached().contains(library) {
                return Err(Error::NoDisc(library, slot).into());
            }
            let findings = set.resync_next(access, library).inspect_err(|error| {
                if let SetError::Error(error @ Error::NoSpace(_)) = error {
                    full = Some(error.clone());
                }
            })?;
            findings.log_losses(set.view(), &self.logbook);
            Ok(set.dirty_logs().share(library))
        });
        let set_done = step.is_ok() && !self.health.rebuildable(slot).contains(library);
        let all_done = set_done
            && !self
                .catalog
                .written()
                .into_iter()
                .any(|slot| self.health.rebuildable(slot).contains(library));

        let mut rebuilds = self.rebuilds.lock();
        let was_paused = rebuilds.obstacle.is_some();
        let progress = rebuilds.progress.entry(library).or_default();
        match step {
            Ok(_) if set_done => {
                *progress = SetsDone { done: progress.done + 1, share_of_next: 0.0 }
            }
            // It is not yet past where it stopped.
            Ok(dirty) if was_paused && 1.0 - dirty <= progress.share_of_next => return true,
            Ok(dirty) => progress.share_of_next = 1.0 - dirty,
            Err(error) => {
                rebuilds.paused.push(slot);
                if rebuilds.obstacle.replace(error.to_string()).is_none() {
                    warn!("the rebuild of library {library} is paused: {error}");
                }
                return true;
            }
        }
        if rebuilds.paused.is_empty() {
            rebuilds.obstacle = None;
        }
        if all_done {
            rebuilds.progress.remove(&library);
            info!("library {library} is rebuilt");
        }
        true
    }
}
