//! The work that no client asks for: watching the hardware, recovering and rebuilding.

use std::collections::BTreeMap;
use std::io;

use parking_lot::Mutex;
use tracing::{info, warn};

use super::Array;
use super::rack::{Epoch, Halt};
use crate::model::address::{LibraryId, Row, Slot};
use crate::model::geometry::Place;
use crate::model::libraries::Libraries;

use crate::volume::{Error, Result, Wait};

#[derive(Default)]
pub struct Upkeep {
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
        self.rack.catalog.read().keys().copied().collect()
    }

    /// The discs of a set that are in service and have missed nothing, as far as is known.
    pub(super) fn current(&self, slot: Slot) -> Libraries {
        self.in_reach(slot)
            - self.cabinet.gap(slot)
            - self.rack.entry(slot).unwrap_or_default().stale
    }

    fn in_reach(&self, slot: Slot) -> Libraries {
        let failed =
            |at| self.rack.station(at).note(|condition| condition.failed_discs.contains(&slot));
        self.rack.online().filter(|library| !failed(library))
    }

    /// The discs of a set that are waiting to be rebuilt, and can be.
    pub(super) fn rebuildable(&self, slot: Slot) -> Libraries {
        let stale = self.rack.entry(slot).unwrap_or_default().stale;
        if stale.is_empty() || self.current(slot).len() < self.rack.code.data.len() {
            return Libraries::NONE;
        }
        stale & self.in_reach(slot)
    }

    /// Recovers the sets that were being written when the array last stopped.
    pub fn recover(&self) {
        let open = |slot: &Slot| self.rack.entry(*slot).is_some_and(|entry| entry.open);
        self.written().into_iter().filter(open).for_each(|slot| self.look_at(slot));
    }

    /// Looks at every set without changing any, so that a report of a stopped array is true.
    pub fn inspect(&self) {
        let catalog = self.rack.catalog.read().clone();
        catalog.into_iter().for_each(|(slot, entry)| self.cabinet.inspect(slot, entry));
    }

    /// Opening a set finds its lost and outdated discs. What goes wrong is kept as its gap.
    pub(super) fn look_at(&self, slot: Slot) {
        let _ = self.cabinet.visit(slot, Wait::Yes, |visit| self.cabinet.view(visit));
    }

    /// Asks the hardware how it is, and finds libraries and discs that have gone or come back.
    pub fn check(&self) {
        self.rack.poll_libraries();
        self.cabinet.check();
        self.cabinet.gaps().into_keys().for_each(|slot| self.look_at(slot));
    }

    /// Checks, lets idle sets rest, and takes up paused rebuilds again.
    pub fn poll(&self) {
        self.check();
        if self.rack.require_quorum().is_ok() {
            self.cabinet.rest_idle();
        }
        self.upkeep.rebuilds.lock().paused.clear();
        self.rack.replica.poll(false);
        if let Err(error) = self.site().faults.save(self.site().stamp()) {
            tracing::debug!("cannot save the list of faults: {error}");
        }
        self.save_logbook();
    }

    pub fn save_logbook(&self) {
        if let Err(error) = self.logbook().save(self.site()) {
            tracing::debug!("cannot save the logbook: {error}");
        }
    }

    /// Polls at once after someone has worked on the hardware.
    pub fn poll_now(&self) {
        self.rack.forgive();
        self.rack.replica.poll(true);
        self.check();
        let mut rebuilds = self.upkeep.rebuilds.lock();
        (rebuilds.paused, rebuilds.obstacle) = (Vec::new(), None);
    }

    /// Looks at one more set since discs last came or went, and says whether there was one.
    pub fn survey(&self) -> bool {
        let mut survey = self.upkeep.survey.lock();
        if survey.0 != self.rack.epoch() {
            *survey = (self.rack.epoch(), self.written().into_iter().rev().collect());
        }
        survey.1.pop().map(|slot| self.look_at(slot)).is_some()
    }

    /// Does one bounded step of surveying or rebuilding, and says whether there was any to do.
    pub fn tend(&self) -> bool {
        self.rack.require_quorum().is_ok() && (self.survey() || self.rebuild())
    }

    fn rebuild(&self) -> bool {
        let paused = self.upkeep.rebuilds.lock().paused.clone();
        let waiting = |slot: Slot| Some((slot, self.rebuildable(slot).iter().next()?));
        let next =
            self.written().into_iter().filter(|slot| !paused.contains(slot)).find_map(waiting);
        let Some((slot, library)) = next else { return false };
        if let std::collections::btree_map::Entry::Vacant(first) =
            self.upkeep.rebuilds.lock().progress.entry(library)
        {
            info!("library {library} is being rebuilt");
            first.insert(Progress::default());
        }

        let mut full: Option<Error> = None;
        let step = self.cabinet.write(slot, |set, visit| {
            // Opening the set again takes the rebuild back to rows that have room, and hides the cause.
            full.clone().map_or(Ok(()), Err)?;
            if !set.view.attached().contains(library) {
                return Err(Halt::Error(Error::failed(io::Error::other(format!(
                    "disc {library}.{slot} cannot be opened or made"
                )))));
            }
            let findings = set.repay(visit, library, &self.voids_of(slot)).inspect_err(|halt| {
                if let Halt::Error(error @ Error::NoSpace(_)) = halt {
                    full = Some(error.clone());
                }
            })?;
            self.log_losses(slot, &findings);
            Ok(set.share_owed(library))
        });
        let set_done = step.is_ok() && !self.rebuildable(slot).contains(library);
        let all_done = set_done
            && !self.written().into_iter().any(|slot| self.rebuildable(slot).contains(library));

        let mut rebuilds = self.upkeep.rebuilds.lock();
        let was_paused = rebuilds.obstacle.is_some();
        let progress = rebuilds.progress.entry(library).or_default();
        match step {
            Ok(_) if set_done => {
                *progress = Progress { done: progress.done + 1, share_of_next: 0.0 }
            }
            // It is not yet past where it stopped.
            Ok(owed) if was_paused && 1.0 - owed <= progress.share_of_next => return true,
            Ok(owed) => progress.share_of_next = 1.0 - owed,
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
        if self.rack.entry(slot).is_none() || row >= Row(self.geometry().rows) {
            return Ok(false);
        }
        self.cabinet.write(slot, |set, _| {
            // Or a replay of the journal would repair the block.
            set.settle()?;
            let only = Libraries::only(library) & set.view.attached();
            let done = set
                .view
                .each(&self.rack, only, |_, member| Ok(member.reach()?.scramble(row, undo)?))?;
            Ok(done.iter().any(|(_, done)| *done))
        })
    }

    /// Leaves the discs so that the next start has nothing to recover.
    pub fn close(&self) -> Result<()> {
        self.poll();
        self.cabinet.close()
    }
}
