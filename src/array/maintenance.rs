//! The work that no client asks for: watching the hardware, recovering, upgrading and closing.

use super::Array;
use super::set::walk;
use crate::base::{Libraries, Place, Progress, Result, Row, Slot};
use crate::store::Format;

impl Array {
    /// Recovers the sets that were being written when the array last stopped.
    pub fn recover(&self) {
        self.catalog.renew_outdated_labels();
        self.catalog.sets(|entry| entry.open).into_iter().for_each(|slot| self.sets.probe(slot));
    }

    /// Looks at every set without changing any, so that a report of a stopped array is true.
    pub fn inspect(&self) {
        self.catalog.written().into_iter().for_each(|slot| self.sets.inspect(slot));
    }

    /// Asks the hardware how it is, and finds libraries and discs that have gone or come back.
    pub fn check(&self) {
        self.catalog.poll_libraries();
        self.catalog.renew_outdated_labels();
        self.sets.check();
        self.health.incomplete_sets().into_keys().for_each(|slot| self.sets.probe(slot));
    }

    /// Checks, checkpoints the idle sets, and takes up paused rebuilds again.
    pub fn poll(&self) {
        self.check();
        if self.membership.require_quorum().is_ok() {
            self.sets.keep_to_budget();
            self.sets.checkpoint_idle_sets();
            self.catalog.renew_witness();
        }
        self.rebuilder.resume();
        self.replica.poll();
        if let Err(error) = self.env().faults.save(self.env().stamp()) {
            tracing::debug!("cannot save the list of faults: {error}");
        }
        self.logbook.save();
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

    /// Polls at once after someone has worked on the hardware.
    pub fn poll_now(&self) {
        self.membership.reset_backoff();
        self.replica.retry_now();
        self.check();
        self.rebuilder.forget_obstacle();
    }

    /// Puts the labels in the newest format. An older Railyard refuses the array from then on.
    pub fn begin_upgrade(&self) -> Result<()> {
        // Open discs would go on sealing in the old one.
        self.sets.quiesce(|| self.catalog.republish(Format::NEWEST))
    }

    /// Gives a set the tags of format 2.
    pub fn convert(&self, slot: Slot, progress: Progress<'_>) -> Result<()> {
        let rows = Row(0)..Row(self.geometry().rows);
        walk(rows, progress, |_| self.sets.write(slot, |set, access| set.convert(access)))
    }

    /// Spoils a stored block on its disc, or restores one that was. Says whether it did.
    pub fn scramble(&self, Place { slot, library, row }: Place, undo: bool) -> Result<bool> {
        if self.catalog.entry(slot).is_none() || row >= Row(self.geometry().rows) {
            return Ok(false);
        }
        self.sets.write(slot, |set, _| {
            // Or a replay of the journal would repair the block.
            set.checkpoint_if_dirty()?;
            let only = Libraries::only(library) & set.view().attached();
            let done =
                set.view().each(only, |_, member| Ok(member.reach()?.scramble(row, undo)?))?;
            Ok(done.iter().any(|(_, done)| *done))
        })
    }

    /// Leaves the discs so that the next start has nothing to recover.
    pub fn close(&self) -> Result<()> {
        self.poll();
        self.sets.close()
    }
}
