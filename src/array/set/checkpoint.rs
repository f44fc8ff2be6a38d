//! Beginning and ending a generation.

use std::sync::Arc;

use super::writers::Work;
use super::{OpenSet, SetJournal, View};
use crate::array::label::SetEntry;
use crate::array::set_error::SetError;
use crate::base::{Error, Libraries};
use crate::hardware::disc::{Generation, JournalBlock, KEPT_JOURNAL_BLOCKS, TransactionId};

impl OpenSet {
    /// Checks the discs before a write. Before the first, it also enters the set in the catalog as
    /// open, and starts a new generation.
    pub fn begin(&mut self) -> Result<(), SetError> {
        self.begin_on(self.view.attached())
    }

    /// The same for a write to some discs alone. The others wait for a poll or a checkpoint.
    pub(super) fn begin_on(&mut self, libraries: Libraries) -> Result<(), SetError> {
        let attached = self.view.attached();
        self.view.check(if self.begun { attached & libraries } else { attached })?;
        if !self.begun {
            self.enter_catalog()?;
            self.journal.note_unsynced(attached - self.view.current);
            // A new generation, so that a copy of a disc from before this write shows its age.
            self.checkpoint()?;
            self.view.release_journals()?;
            self.begun = true;
        }
        Ok(())
    }

    /// Syncs the current discs first: a run that was killed may have left their headers and
    /// journals only in the host's cache, and the catalog must not name a generation that a cut
    /// can take back.
    pub(super) fn enter_catalog(&self) -> Result<(), SetError> {
        self.view.sync(self.view.current)?;
        let oldest = self.view.current.iter().map(|library| self.headers[&library]).min();
        Ok(self.context.catalog.amend(|entries| {
            let new =
                SetEntry { additions: self.view.geometry.additions.count(), ..SetEntry::default() };
            let entry = entries.entry(self.view.slot).or_insert(new);
            let stale = self.view.stale_discs(entry);
            entry.additions = entry.additions_after_write(&self.view.geometry, self.view.current);
            if !entry.open || entry.stale != stale {
                entry.generation = oldest.unwrap_or(self.generation);
                entry.stale = stale;
                entry.open = true;
            }
            entry.unconverted = self.view.unconverted;
        })?)
    }

    /// Syncs everything in place, and starts the next generation with an empty journal.
    pub(super) fn checkpoint(&mut self) -> Result<(), SetError> {
        let view = self.view.clone();
        view.check(view.attached())?;
        self.view.sync(self.journal.unsynced())?;
        let stale = view.attached() - view.current;
        for library in stale.iter() {
            let since = self.headers[&library].min(self.generation);
            self.dirty_logs.set_since(library, since);
        }

        // Current discs are never more than one generation apart, however often this is cut short.
        let behind = view.current.filter(|library| self.headers[&library] < self.generation);
        self.write_headers(behind, self.generation)?;
        self.generation = self.generation.next();
        self.write_headers(view.current, self.generation)?;
        // Last, because a stale disc that looks recent must already have its dirty log on record.
        self.write_headers(stale, self.generation)?;

        (self.journal, self.dirty_logs.has_news) = (SetJournal::new(view.geometry), false);
        view.members
            .iter()
            .flatten()
            .for_each(|member| member.disc.tagging().set_converted(self.converted));
        self.view.change(view.current, |writer| {
            writer.mark(JournalBlock(0), self.generation, TransactionId(0))
        })
    }

    fn write_headers(
        &mut self,
        libraries: Libraries,
        generation: Generation,
    ) -> Result<(), SetError> {
        let run = self.context.catalog.history().last();
        let dirty_logs = self.dirty_logs.for_header();
        self.view.write(libraries, Work::Brief, |_, _, writer| {
            Ok(writer.write_header(generation, dirty_logs.clone(), run, self.converted)?)
        })?;
        self.headers.extend(libraries.iter().map(|library| (library, generation)));
        Ok(())
    }

    /// Ends the generation, if anything has been written in it.
    pub fn checkpoint_if_dirty(&mut self) -> Result<(), SetError> {
        if self.journal.is_empty() { Ok(()) } else { self.checkpoint() }
    }

    /// The same, unless only a rebuild has, which makes no current disc newer than a copy of it.
    pub fn checkpoint_if_written(&mut self) -> Result<(), SetError> {
        if self.journal.has_writes() { self.checkpoint() } else { Ok(()) }
    }

    /// Ends it in any case, and gives the journal's space back to the host.
    pub fn checkpoint_and_free_journal(&mut self) -> Result<(), SetError> {
        self.checkpoint_if_dirty()?;
        if self.view.journal_extent() > KEPT_JOURNAL_BLOCKS {
            self.view.release_journals()
        } else {
            Ok(())
        }
    }

    /// Does that, and writes the generation to both copies of each header. Otherwise damage to one
    /// copy would make the disc look like an older copy of itself.
    pub fn checkpoint_for_idle(&mut self) -> Result<(), SetError> {
        self.checkpoint_and_free_journal()?;
        if self.begun && self.idle_in != Some(self.generation) {
            self.view.check(self.view.attached())?;
            self.write_headers(self.view.current, self.generation)?;
            self.idle_in = Some(self.generation);
        }
        Ok(())
    }

    /// Ends the set's use, and returns the entry that the catalog should then have, if another.
    pub fn close(mut self) -> Result<Option<SetEntry>, SetError> {
        let all = self.view.all();
        // A disc that is away may hold the only trace of an unfinished checkpoint.
        let entry = self.context.catalog.entry(self.view.slot).unwrap_or_default();
        if entry.open && self.view.attached() == all {
            self.begin()?;
        }
        if !self.begun {
            return Ok(None);
        }
        self.checkpoint_for_idle()?;
        // The next run trusts the host's cache of a closed set, so no page may be left dirty.
        self.view.sync(self.view.current)?;
        Ok(Some(SetEntry {
            generation: self.generation,
            stale: self.view.stale_discs(&entry),
            open: false,
            unconverted: self.view.unconverted,
            additions: entry.additions_after_write(&self.view.geometry, self.view.current),
            ..entry
        }))
    }

    /// Makes discs stale that were current, because a write that was not journalled missed them.
    pub(super) fn demote(&mut self, libraries: Libraries) -> Result<(), SetError> {
        let current = self.view.current - libraries;
        let needed = self.view.code.data.len();
        if current.len() < needed {
            return Err(
                Error::SetOffline { slot: self.view.slot, current: current.len(), needed }.into()
            );
        }
        for library in (self.view.current & libraries).iter() {
            self.dirty_logs.begin(library, self.headers[&library]);
        }
        self.view = Arc::new(View { current, ..View::clone(&self.view) });
        self.begun = false;
        Ok(())
    }
}
