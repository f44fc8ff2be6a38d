//! Changing several discs of a set at once.

use super::View;
use super::member::{BATCH_BLOCKS, Member};
use crate::array::set_error::SetError;
use crate::base::{Libraries, LibraryId};
use crate::hardware::disc::DiscWriter;
use crate::hardware::library::Sense;

/// How long it takes to give one disc its changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    /// They only fill a batch, so one thread serves all discs in turn.
    Brief,
    /// They wait for the disk along the way, so each disc has a thread.
    Waiting,
}

impl Work {
    /// That of putting up to so many blocks on each disc.
    pub fn of(view: &View, blocks: usize) -> Self {
        if blocks > BATCH_BLOCKS || view.modes().verify { Self::Waiting } else { Self::Brief }
    }
}

/// A writer for each of some members. One that fails is left out from then on.
pub struct Writers<'a> {
    view: &'a View,
    writers: Vec<(LibraryId, DiscWriter<'a>)>,
    failures: Vec<(LibraryId, Sense)>,
}

impl View {
    pub fn writers(&self, libraries: Libraries) -> Writers<'_> {
        let mut writers = Writers { view: self, writers: Vec::new(), failures: Vec::new() };
        for library in libraries.iter() {
            match self.member(library).reach() {
                Ok(disc) => writers.writers.push((library, disc.writer())),
                Err(sense) => writers.failures.push((library, sense)),
            }
        }
        writers
    }

    /// Makes the changes that `change` gives to each of some members, and waits for them all.
    pub fn write<R: Send>(
        &self,
        libraries: Libraries,
        work: Work,
        change: impl Fn(LibraryId, &Member, &mut DiscWriter<'_>) -> Result<R, Sense> + Sync,
    ) -> Result<Vec<(LibraryId, R)>, SetError> {
        let mut writers = self.writers(libraries);
        let results = writers.send(work, change);
        writers.wait().map(|()| results).map_err(|(_, error)| error)
    }

    /// Makes the same brief change to some discs.
    pub(super) fn change(
        &self,
        libraries: Libraries,
        change: impl Fn(&mut DiscWriter<'_>) + Sync,
    ) -> Result<(), SetError> {
        self.write(libraries, Work::Brief, |_, _, writer| {
            change(writer);
            Ok(())
        })?;
        Ok(())
    }

    pub(super) fn sync(&self, libraries: Libraries) -> Result<(), SetError> {
        self.change(libraries, |writer| writer.sync())
    }

    /// The most blocks that the journal of any disc takes on the host.
    pub(super) fn journal_extent(&self) -> u64 {
        let members = self.members.iter().flatten();
        members.map(|member| member.disc.journal_extent()).max().unwrap_or(0)
    }

    pub(super) fn release_journals(&self) -> Result<(), SetError> {
        self.change(self.attached(), |writer| writer.release_journal())
    }
}

impl Writers<'_> {
    /// Starts the changes that `change` gives to each member. Returns its results for those that
    /// have not failed.
    pub fn send<R: Send>(
        &mut self,
        work: Work,
        change: impl Fn(LibraryId, &Member, &mut DiscWriter<'_>) -> Result<R, Sense> + Sync,
    ) -> Vec<(LibraryId, R)> {
        let (view, writers) = (self.view, std::mem::take(&mut self.writers));
        let send = |library, mut writer| {
            let result = change(library, view.member(library), &mut writer)?;
            writer.send()?;
            Ok((writer, result))
        };
        let sent = match work {
            Work::Waiting => view.membership.drivers().each_with(writers, send),
            Work::Brief => view.membership.env().clock.overlap(|| {
                writers.into_iter().map(|(library, it)| (library, send(library, it))).collect()
            }),
        };
        let mut results = Vec::new();
        for (library, outcome) in sent {
            match outcome {
                Ok((writer, result)) => {
                    self.writers.push((library, writer));
                    results.push((library, result));
                }
                Err(sense) => self.failures.push((library, sense)),
            }
        }
        results
    }

    /// Waits for every member. An error comes with those that have failed.
    pub fn wait(mut self) -> Result<(), (Libraries, SetError)> {
        for (library, mut writer) in self.writers {
            self.failures.extend(writer.wait().err().map(|error| (library, error.into())));
        }
        let failed = self.failures.iter().map(|(library, _)| *library).collect();
        let results = self.failures.into_iter().map(|(library, sense)| (library, Err(sense)));
        let handled = self.view.membership.handle_results::<()>(self.view.slot, results.collect());
        handled.map(drop).map_err(|error| (failed, error))
    }
}
