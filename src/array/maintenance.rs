//! The work that no client asks for: watching the hardware, recovering and rebuilding.

use std::collections::BTreeMap;
use std::io;

use parking_lot::Mutex;
use tracing::{info, warn};

use super::Array;
use super::raid::{Epoch, SetError};
use crate::base::{Error, Libraries, LibraryId, Place, Result, Row, Slot, Wait};

#[derive(Default)]
pub struct Maintenance {
    /// The sets still to be looked at since discs last came or went.
    survey: Mutex<(Epoch, Vec<Slot>)>,
    pub rebuilds: Mutex<Rebuilds>,
}

#[derive(Default)]
pub struct Rebuilds {
    /// Sets that are left alone until the next poll.
    paused: Vec<Slot>,
    /// Why the last step failed, if it did.
    pub obstacle: Option<String>,
    pub progress: BTreeMap<LibraryId, Progress>,
}

/// In disc sets.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub done: usize,
    pub share_of_next: f64,
}

impl Array {
    /// The sets that have ever been written.
    pub fn written(&self) -> Vec<Slot> {
        self.raid.catalog.read().keys().copied().collect()
    }

    /// The discs of a set that are in service and have missed nothing, as far as is known.
    pub(super) fn current(&self, slot: Slot) -> Libraries {
        self.in_reach(slot)
            - self.sets.missing_discs(slot)
            - self.raid.entry(slot).unwrap_or_default().stale
    }

    fn in_reach(&self, slot: Slot) -> Libraries {
        let failed = |at| self.raid.driver(at).note(|health| health.failed_discs.contains(&slot));
        self.raid.online().filter(|library| !failed(library))
    }

    /// The discs of a set that are waiting to be rebuilt, and can be.
    pub(super) fn rebuildable(&self, slot: Slot) -> Libraries {
        let stale = self.raid.entry(slot).unwrap_or_default().stale;
        if stale.is_empty() || self.current(slot).len() < self.raid.code.data.len() {
            return Libraries::NONE;
        }
        stale & self.in_reach(slot)
    }

    /// Recovers the sets that were being written when the array last stopped.
    pub fn recover(&self) {
        self.raid.renew_outdated_labels();
        let open = |slot: &Slot| self.raid.entry(*slot).is_some_and(|entry| entry.open);
        self.written().into_iter().filter(open).for_each(|slot| self.probe_set(slot));
    }

    /// Looks at every set without changing any, so that a report of a stopped array is true.
    pub fn inspect(&self) {
        let catalog = self.raid.catalog.read().clone();
        catalog.into_iter().for_each(|(slot, entry)| self.sets.inspect(slot, entry));
    }

    /// Opening a set finds its lost and outdated discs. What goes wrong is kept for `status`.
    pub(super) fn probe_set(&self, slot: Slot) {
        let _ = self.sets.with_retries(slot, Wait::Yes, |access| self.sets.view(access));
    }

    /// Asks the hardware how it is, and finds libraries and discs that have gone or come back.
    pub fn check(&self) {
        self.raid.poll_libraries();
        self.raid.renew_outdated_labels();
        self.sets.check();
        self.sets.incomplete_sets().into_keys().for_each(|slot| self.probe_set(slot));
    }

    /// Checks, checkpoints the idle sets, and takes up paused rebuilds again.
    pub fn poll(&self) {
        self.check();
        if self.raid.require_quorum().is_ok() {
            self.sets.checkpoint_idle_sets();
            self.raid.renew_witness();
        }
        self.maintenance.rebuilds.lock().paused.clear();
        self.raid.replica.poll(false);
        self.receipts.end_turn();
        if let Err(error) = self.env().faults.save(self.env().stamp()) {
            tracing::debug!("cannot save the list of faults: {error}");
        }
        self.save_logbook();
    }

    /// Has every set that has been written end its generation before the next poll does.
    pub fn request_checkpoints(&self) {
        self.sets.request_checkpoints();
    }

    /// Enters the sets' generations in the labels, so that a copy of a disc from before is stale.
    pub fn record_progress(&self) {
        if let Err(error) = self.sets.record_generations() {
            tracing::debug!("cannot enter the sets' generations in the catalog: {error}");
        }
    }

    pub fn save_logbook(&self) {
        if let Err(error) = self.logbook().save(self.env()) {
            tracing::debug!("cannot save the logbook: {error}");
        }
    }

    /// Polls at once after someone has worked on the hardware.
    pub fn poll_now(&self) {
        self.raid.reset_backoff();
        self.raid.replica.poll(true);
        self.check();
        let mut rebuilds = self.maintenance.rebuilds.lock();
        rebuilds.paused = Vec::new();
        rebuilds.obstacle = None;
    }

    /// Looks at one more set since discs last came or went, and says whether there was one.
    pub fn survey(&self) -> bool {
        let mut survey = self.maintenance.survey.lock();
        if survey.0 != self.raid.epoch() {
            *survey = (self.raid.epoch(), self.written().into_iter().rev().collect());
        }
        survey.1.pop().map(|slot| self.probe_set(slot)).is_some()
    }

    /// Does one bounded step of surveying or rebuilding, and says whether there was any to do.
    pub fn maintain(&self) -> bool {
        self.raid.require_quorum().is_ok() && (self.survey() || self.rebuild())
    }

    fn rebuild(&self) -> bool {
        let paused = self.maintenance.rebuilds.lock().paused.clone();
        let waiting = |slot: Slot| Some((slot, self.rebuildable(slot).iter().next()?));
        let next =
            self.written().into_iter().filter(|slot| !paused.contains(slot)).find_map(waiting);
        let Some((slot, library)) = next else { return false };
        if let std::collections::btree_map::Entry::Vacant(first) =
            self.maintenance.rebuilds.lock().progress.entry(library)
        {
            info!("library {library} is being rebuilt");
            first.insert(Progress::default());
        }

        let mut full: Option<Error> = None;
        let step = self.sets.write(slot, |set, access| {
            // Opening the set again takes the rebuild back to rows that have room, and hides the
            // cause.
            full.clone().map_or(Ok(()), Err)?;
            if !set.view.attached().contains(library) {
                return Err(SetError::Error(Error::failed(io::Error::other(format!(
                    "disc {library}.{slot} cannot be opened or made"
                )))));
            }
            let findings =
                set.resync_next(access, library, &self.voids_of(slot)).inspect_err(|error| {
                    if let SetError::Error(error @ Error::NoSpace(_)) = error {
                        full = Some(error.clone());
                    }
                })?;
            self.log_losses(slot, &findings);
            Ok(set.dirty_share(library))
        });
        let set_done = step.is_ok() && !self.rebuildable(slot).contains(library);
        let all_done = set_done
            && !self.written().into_iter().any(|slot| self.rebuildable(slot).contains(library));

        let mut rebuilds = self.maintenance.rebuilds.lock();
        let was_paused = rebuilds.obstacle.is_some();
        let progress = rebuilds.progress.entry(library).or_default();
        match step {
            Ok(_) if set_done => {
                *progress = Progress { done: progress.done + 1, share_of_next: 0.0 }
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

    /// Spoils a stored block on its disc, or restores one that was. Says whether it did.
    pub fn scramble(&self, Place { slot, library, row }: Place, undo: bool) -> Result<bool> {
        if self.raid.entry(slot).is_none() || row >= Row(self.geometry().rows) {
            return Ok(false);
        }
        self.sets.write(slot, |set, _| {
            // Or a replay of the journal would repair the block.
            set.checkpoint_if_dirty()?;
            let only = Libraries::only(library) & set.view.attached();
            let done = set
                .view
                .each(&self.raid, only, |_, member| Ok(member.reach()?.scramble(row, undo)?))?;
            Ok(done.iter().any(|(_, done)| *done))
        })
    }

    /// Leaves the discs so that the next start has nothing to recover.
    pub fn close(&self) -> Result<()> {
        self.poll();
        self.sets.close()
    }
}
