//! Beginning and ending a generation.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::writers::Work;
use super::{JournalState, OpenSet, View};
use crate::array::label::SetEntry;
use crate::array::raid::SetError;
use crate::base::{Error, Libraries, LibraryId, MAX_PARITY_LIBRARIES};
use crate::hardware::disc::{
    DirtyLog, DiscWriter, Generation, JournalBlock, KEPT_JOURNAL_BLOCKS, Sequence,
};

impl OpenSet {
    /// Checks the discs before a write. Before the first, it also enters the set in the catalog as
    /// open, and starts a new generation.
    pub(super) fn begin(&mut self) -> Result<(), SetError> {
        self.begin_on(self.view.attached())
    }

    /// The same for a write to some discs alone. The others wait for a poll or a checkpoint.
    pub(super) fn begin_on(&mut self, libraries: Libraries) -> Result<(), SetError> {
        let attached = self.view.attached();
        self.view.check(&self.raid, if self.begun { attached & libraries } else { attached })?;
        if !self.begun {
            self.enter_catalog()?;
            self.journal.unsynced = self.view.attached() - self.view.current;
            // A new generation, so that a copy of a disc from before this write shows its age.
            self.checkpoint()?;
            self.release_journal()?;
            self.begun = true;
        }
        Ok(())
    }

    /// Syncs the current discs first: a run that was killed may have left their headers and
    /// journals only in the host's cache, and the catalog must not name a generation that a cut
    /// can take back.
    pub(super) fn enter_catalog(&self) -> Result<(), SetError> {
        self.sync(self.view.current)?;
        let stale = self.raid.geometry().libraries() - self.view.current;
        let oldest = self.view.current.iter().map(|library| self.headers[&library]).min();
        Ok(self.raid.amend(|catalog| {
            let entry = catalog.entry(self.view.slot).or_default();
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
        let raid = self.raid.clone();
        let view = self.view.clone();
        view.check(&raid, view.attached())?;
        self.sync(self.journal.unsynced)?;
        let stale = view.attached() - view.current;
        for library in stale.iter() {
            let since = self.headers[&library].min(self.generation);
            self.dirty_logs.entry(library).and_modify(|dirty_log| dirty_log.since = since);
        }

        // Current discs are never more than one generation apart, however often this is cut short.
        let behind = view.current.filter(|library| self.headers[&library] < self.generation);
        self.write_headers(behind, self.generation)?;
        self.generation = self.generation.next();
        self.write_headers(view.current, self.generation)?;
        // Last, because a stale disc that looks recent must already have its dirty log on record.
        self.write_headers(stale, self.generation)?;

        self.journal = JournalState::default();
        view.members.iter().flatten().for_each(|member| member.disc.set_converted(self.converted));
        self.change(view.current, |writer| {
            writer.mark(JournalBlock(0), self.generation, Sequence(0))
        })
    }

    /// Makes the same brief change to some discs.
    fn change(
        &self,
        libraries: Libraries,
        change: impl Fn(&mut DiscWriter<'_>) + Sync,
    ) -> Result<(), SetError> {
        self.view.write(&self.raid, libraries, Work::Brief, |_, _, writer| {
            change(writer);
            Ok(())
        })?;
        Ok(())
    }

    fn sync(&self, libraries: Libraries) -> Result<(), SetError> {
        self.change(libraries, |writer| writer.sync())
    }

    fn write_headers(
        &mut self,
        libraries: Libraries,
        generation: Generation,
    ) -> Result<(), SetError> {
        let run = self.raid.history.read().last();
        let dirty_logs = self.dirty_logs_to_record();
        self.view.write(&self.raid, libraries, Work::Brief, |_, _, writer| {
            Ok(writer.write_header(generation, dirty_logs.clone(), run, self.converted)?)
        })?;
        self.headers.extend(libraries.iter().map(|library| (library, generation)));
        Ok(())
    }

    /// A header has room for as many dirty logs as there can be parity libraries. Only a set that
    /// is being salvaged has more, and its largest are then recorded as being of every row.
    fn dirty_logs_to_record(&self) -> BTreeMap<LibraryId, DirtyLog> {
        let mut dirty_logs = Vec::from_iter(self.dirty_logs.clone());
        dirty_logs.sort_by(|a, b| self.dirty_share(a.0).total_cmp(&self.dirty_share(b.0)));
        for (_, dirty_log) in dirty_logs.iter_mut().skip(MAX_PARITY_LIBRARIES.into()) {
            *dirty_log = DirtyLog { since: Generation(u64::MAX), ..DirtyLog::default() };
        }
        dirty_logs.into_iter().collect()
    }

    fn release_journal(&mut self) -> Result<(), SetError> {
        self.change(self.view.attached(), |writer| writer.release_journal())
    }

    /// The most blocks that the journal of any disc takes on the host.
    pub(super) fn journal_extent(&self) -> u64 {
        let members = self.view.members.iter().flatten();
        members.map(|member| member.disc.journal_extent()).max().unwrap_or(0)
    }

    /// Ends the generation, if anything has been written in it.
    pub fn checkpoint_if_dirty(&mut self) -> Result<(), SetError> {
        let JournalState { unsynced, ends, has_appends, .. } = &self.journal;
        if unsynced.is_empty() && ends.is_empty() && !has_appends {
            Ok(())
        } else {
            self.checkpoint()
        }
    }

    /// Does that, and gives the journal's space back to the host.
    pub fn checkpoint_and_free_journal(&mut self) -> Result<(), SetError> {
        self.checkpoint_if_dirty()?;
        if self.journal_extent() > KEPT_JOURNAL_BLOCKS { self.release_journal() } else { Ok(()) }
    }

    /// Does that, and writes the generation to both copies of each header. Otherwise damage to one
    /// copy would make the disc look like an older copy of itself.
    pub fn checkpoint_for_idle(&mut self) -> Result<(), SetError> {
        self.checkpoint_and_free_journal()?;
        if self.begun && !self.journal.is_idle {
            self.view.check(&self.raid, self.view.attached())?;
            self.write_headers(self.view.current, self.generation)?;
            self.journal.is_idle = true;
        }
        Ok(())
    }

    /// Ends the set's use, and returns the entry that the catalog should then have, if another.
    pub fn close(mut self) -> Result<Option<SetEntry>, SetError> {
        let all = self.raid.geometry().libraries();
        // A disc that is away may hold the only trace of an unfinished checkpoint.
        let entry = self.raid.entry(self.view.slot).unwrap_or_default();
        if entry.open && self.view.attached() == all {
            self.begin()?;
        }
        if !self.begun {
            return Ok(None);
        }
        self.checkpoint_for_idle()?;
        // The next run trusts the host's cache of a closed set, so no page may be left dirty.
        self.sync(self.view.current)?;
        Ok(Some(SetEntry {
            generation: self.generation,
            stale: all - self.view.current,
            open: false,
            unconverted: self.view.unconverted,
            ..entry
        }))
    }

    /// Makes discs stale that were current, because a write that was not journalled missed them.
    pub(super) fn demote(&mut self, libraries: Libraries) -> Result<(), SetError> {
        let current = self.view.current - libraries;
        let needed = self.raid.code.data.len();
        if current.len() < needed {
            return Err(
                Error::SetOffline { slot: self.view.slot, current: current.len(), needed }.into()
            );
        }
        for library in (self.view.current & libraries).iter() {
            self.dirty_logs
                .insert(library, DirtyLog { since: self.headers[&library], ..DirtyLog::default() });
        }
        self.view = Arc::new(View { current, ..View::clone(&self.view) });
        self.begun = false;
        Ok(())
    }
}
