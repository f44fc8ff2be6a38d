//! Changing several discs of a set at once.

use super::View;
use super::member::Member;
use crate::array::raid::{Raid, SetError};
use crate::base::{Libraries, LibraryId};
use crate::hardware::disc::DiscWriter;
use crate::hardware::library::Sense;

/// So many blocks go into a disc's batches without waiting for one.
pub const BRIEF_BLOCKS: usize = 256;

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
    pub fn of(raid: &Raid, blocks: usize) -> Self {
        if blocks > BRIEF_BLOCKS || raid.modes.read().verify { Self::Waiting } else { Self::Brief }
    }
}

/// A writer for each of some members. One that fails is left out from then on.
pub struct Writers<'a> {
    raid: &'a Raid,
    view: &'a View,
    writers: Vec<(LibraryId, DiscWriter<'a>)>,
    failures: Vec<(LibraryId, Sense)>,
}

impl View {
    pub fn writers<'a>(&'a self, raid: &'a Raid, libraries: Libraries) -> Writers<'a> {
        let mut writers = Writers { raid, view: self, writers: Vec::new(), failures: Vec::new() };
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
        raid: &Raid,
        libraries: Libraries,
        work: Work,
        change: impl Fn(LibraryId, &Member, &mut DiscWriter<'_>) -> Result<R, Sense> + Sync,
    ) -> Result<Vec<(LibraryId, R)>, SetError> {
        let mut writers = self.writers(raid, libraries);
        let results = writers.send(work, change);
        writers.wait().map(|()| results).map_err(|(_, error)| error)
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
        let (raid, view, writers) = (self.raid, self.view, std::mem::take(&mut self.writers));
        let send = |library, mut writer| {
            let result = change(library, view.member(library), &mut writer)?;
            writer.send()?;
            Ok((writer, result))
        };
        let sent = match work {
            Work::Waiting => raid.drivers.each_with(writers, send),
            Work::Brief => raid.env.clock.overlap(|| {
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
        let handled = self.raid.handle_results::<()>(self.view.slot, results.collect());
        handled.map(drop).map_err(|error| (failed, error))
    }
}
