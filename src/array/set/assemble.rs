//! Finding a set's discs, and deciding which of them are current.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{fmt, io};

use tracing::warn;

use super::SetContext;
use crate::array::label::SetEntry;
use crate::array::membership::Epoch;
use crate::array::set_error::SetError;
use crate::base::{Geometry, Libraries, LibraryId, Row, Slot};
use crate::hardware::disc::{Disc, DiscError, DiscHeader, Generation, Logged, ServerRun};
use crate::hardware::library::Sense;
use crate::store::{self, SealError};

/// What a library has in a set's slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DiscStatus {
    Disc(Generation),
    /// A disc of this array that belongs in another slot.
    Misplaced(LibraryId, Slot),
    /// Nothing, or nothing of use. A blank disc may take its place.
    Lost(String),
    /// The disc may be fine, but cannot be used now.
    Unreachable(String),
}

pub(super) type Journals = BTreeMap<LibraryId, Vec<Logged>>;
type UselessDisc = (LibraryId, DiscStatus);

/// A set as it was found, before anything is changed.
pub struct Assembly {
    pub(super) context: Arc<SetContext>,
    pub(super) geometry: Geometry,
    pub(super) slot: Slot,
    pub(super) epoch: Epoch,
    pub(super) entry: SetEntry,
    pub statuses: BTreeMap<LibraryId, DiscStatus>,
    pub(super) discs: BTreeMap<LibraryId, (Disc, DiscHeader)>,
    pub(super) generation: Generation,
    /// The oldest generation that a disc can have without having missed anything.
    pub(super) oldest_current: Generation,
    pub current: Libraries,
    pub(super) journals: Journals,
}

impl fmt::Display for DiscStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disc(_) => f.write_str("it has missed writes"),
            Self::Misplaced(library, slot) => write!(f, "its place holds disc {library}.{slot}"),
            Self::Lost(why) | Self::Unreachable(why) => f.write_str(why),
        }
    }
}

impl DiscStatus {
    /// Looks in one slot. Fails if it is the library that is at fault, or this process.
    pub fn take(
        SetContext { membership, catalog, .. }: &SetContext,
        library: LibraryId,
        slot: Slot,
    ) -> Result<(Self, Option<(Disc, DiscHeader)>), Sense> {
        let driver = membership.driver(library);
        let unsettled =
            catalog.entry(slot).is_some_and(|entry| entry.open || entry.stale.contains(library));
        let status = match driver.library.open_disc(slot, unsettled) {
            _ if driver.note(|health| health.worn_discs.contains(&slot)) => {
                Self::Lost(DiscError::WornOut.to_string())
            }
            Ok((_, header))
                if header.array != membership.env().array
                    || !header.body.geometry.has_discs_like(&membership.env().geometry()) =>
            {
                Self::Lost("it belongs to another array".to_owned())
            }
            Ok((_, header)) if catalog.history().excludes(header.body.run) => {
                Self::Lost("it comes from a copy of the array that was written too".to_owned())
            }
            Ok((disc, header)) => match header.body {
                header if (header.library, header.slot) == (library, slot) => {
                    return Ok((Self::Disc(header.generation), Some((disc, header))));
                }
                header => Self::Misplaced(header.library, header.slot),
            },
            Err(Sense::Disc(DiscError::Io(error))) if error.kind() == io::ErrorKind::NotFound => {
                Self::Lost("its file is missing".to_owned())
            }
            Err(Sense::Disc(
                error @ (DiscError::Length { .. } | DiscError::Header(SealError::Damaged)),
            )) => Self::Lost(error.to_string()),
            Err(sense) if sense.host_error().is_some_and(store::is_exhausted) => return Err(sense),
            Err(sense @ (Sense::Disc(_) | Sense::DiscFailed)) => {
                Self::Unreachable(sense.to_string())
            }
            Err(sense) => return Err(sense),
        };
        membership.confirm(library)?;
        Ok((status, None))
    }
}

impl Assembly {
    /// Reads the headers and journals of a set that has been written.
    pub fn read(context: &Arc<SetContext>, slot: Slot, entry: SetEntry) -> Result<Self, SetError> {
        let membership = &context.membership;
        let epoch = membership.epoch();
        let seen = membership.handle_results(
            slot,
            membership
                .drivers()
                .each(membership.online(), |at| DiscStatus::take(context, at, slot)),
        )?;
        let mut statuses = BTreeMap::new();
        let mut discs = BTreeMap::new();
        for (library, (status, disc)) in seen {
            statuses.insert(library, status);
            discs.extend(disc.map(|disc| (library, disc)));
        }
        let mut assembly = Self {
            context: context.clone(),
            geometry: membership.env().geometry(),
            slot,
            epoch,
            entry,
            statuses,
            discs,
            generation: entry.generation,
            oldest_current: entry.generation,
            current: Libraries::NONE,
            journals: BTreeMap::new(),
        };
        while let Some((library, status)) = assembly.find_current()? {
            assembly.discs.remove(&library);
            assembly.statuses.insert(library, status);
        }
        Ok(assembly)
    }

    /// Decides which discs are current, unless one turns out to be of no use. That is returned.
    fn find_current(&mut self) -> Result<Option<UselessDisc>, SetError> {
        let entry = self.entry;
        let candidates = self.discs.keys().copied().collect::<Libraries>() - entry.stale;
        let (run, newest) = self.leader(candidates - self.blank());
        let generation = newest.max(entry.generation);

        let leaders = candidates.filter(|at| entry.open && self.age(at) == (run, generation));
        self.journals = match self.read_journals(leaders, generation)? {
            Ok(journals) => journals,
            Err(useless) => return Ok(Some(useless)),
        };
        // A checkpoint may have been cut short, unless the next generation has begun anywhere.
        let unfinished = entry.open && self.journals.values().all(Vec::is_empty);
        let oldest = if unfinished { generation.previous() } else { generation };
        self.generation = generation;
        self.oldest_current = oldest.max(entry.generation);
        let is_current = |library| {
            let (its_run, its_generation) = self.age(library);
            (self.oldest_current..=generation).contains(&its_generation)
                && (unfinished || its_run == run)
        };
        self.current = candidates.filter(is_current) - short_journals(&self.journals);

        // A disc that the checkpoint did not reach must have all of the generation that it was ending.
        let behind = self.current.filter(|at| self.age(at).1 < generation);
        if !behind.is_empty() {
            match self.read_journals(self.current, oldest)? {
                Ok(ended) => self.current = self.current - (short_journals(&ended) & behind),
                Err(useless) => return Ok(Some(useless)),
            }
        }

        let converted = self.converted().unwrap_or(Row(self.geometry.rows));
        let unsuited = self.discs.iter().find(|(_, (disc, _))| !disc.suits(converted));
        Ok(unsuited.map(|(library, _)| {
            (*library, DiscStatus::Lost("it is from before the upgrade".to_owned()))
        }))
    }

    fn read_journals(
        &self,
        libraries: Libraries,
        generation: Generation,
    ) -> Result<Result<Journals, UselessDisc>, SetError> {
        let membership = &self.context.membership;
        let mut journals = Vec::new();
        for (library, journal) in
            membership.drivers().each(libraries, |at| self.discs[&at].0.read_journal(generation))
        {
            match journal {
                Err(error @ DiscError::HeaderBehind) => {
                    return Ok(Err((library, DiscStatus::Lost(error.to_string()))));
                }
                Err(error @ DiscError::Journal(_)) => {
                    return Ok(Err((library, DiscStatus::Unreachable(error.to_string()))));
                }
                other => journals.push((library, other.map_err(Sense::from))),
            }
        }
        Ok(Ok(membership.handle_results(self.slot, journals)?.into_iter().collect()))
    }

    /// The data libraries that have been added since the set was last written.
    fn blank(&self) -> Libraries {
        (self.geometry.added_after(self.entry.additions) & self.geometry.data()) - self.entry.stale
    }

    /// Those among them that are in reach, and are yet to be given their disc.
    pub fn unmade(&self) -> Libraries {
        let is_free =
            |at| matches!(self.statuses.get(&at), Some(DiscStatus::Lost(_) | DiscStatus::Disc(_)));
        (self.blank() - self.current).filter(|at| is_free(at) && !self.current.is_empty())
    }

    fn age(&self, library: LibraryId) -> (ServerRun, Generation) {
        let header = &self.discs[&library].1;
        (header.run, header.generation)
    }

    /// The run and the generation that current discs have reached.
    fn leader(&self, candidates: Libraries) -> (ServerRun, Generation) {
        let ages = || candidates.iter().map(|library| self.age(library));
        // The catalog knows a closed set's generation, so a disc that is further on comes from a
        // copy.
        let closed = ages()
            .filter(|(_, generation)| !self.entry.open && *generation == self.entry.generation);
        let commonest =
            closed.max_by_key(|age| (ages().filter(|other| other == age).count(), *age));
        commonest.or(ages().max()).unwrap_or_default()
    }

    /// The header that a library's disc would have if it had missed nothing so far.
    pub fn header_for(&self, library: LibraryId) -> Option<DiscHeader> {
        let headers = self.current.iter().map(|at| &self.discs[&at].1);
        let DiscHeader { generation, dirty_logs, run, .. } =
            headers.max_by_key(|header| header.generation)?.clone();
        let blank =
            DiscHeader::blank(library, self.slot, self.geometry, generation, self.converted());
        Some(DiscHeader { dirty_logs, run, ..blank })
    }

    /// How far the set's tags are converted, unless all are in format 2.
    pub(super) fn converted(&self) -> Option<Row> {
        let furthest = self.current.iter().map(|at| self.discs[&at].1.converted).max();
        self.entry.unconverted.then(|| furthest.unwrap_or_default())
    }

    /// Sends stray discs to their own slots, and says whether any moved.
    pub fn reshelve(&self) -> bool {
        let membership = &self.context.membership;
        self.statuses.iter().any(|(library, status)| {
            let DiscStatus::Misplaced(home, slot) = *status else { return false };
            let reachable = membership.online().contains(home) && slot.0 < membership.env().geometry().slots;
            let vacant = || matches!(DiscStatus::take(&self.context, home, slot), Ok((DiscStatus::Misplaced(..) | DiscStatus::Lost(_), _)));
            let from = &membership.driver(*library).library;
            let to = home;
            let moved = reachable
                && vacant()
                && from.exchange(self.slot, &membership.driver(to).library, slot).is_ok();
            if moved {
                warn!("disc {home}.{slot} was in the place of disc {library}.{}, and is back in its own", self.slot);
                membership.note_change();
            }
            moved
        })
    }
}

/// The discs that lack a record of a transaction that is known to have been committed.
fn short_journals(journals: &Journals) -> Libraries {
    let records = || journals.values().flatten().map(|logged| &logged.record);
    let Some(latest) = records().map(|record| record.sequence).max() else {
        return Libraries::NONE;
    };
    let last =
        |at| journals.get(&at)?.iter().rfind(|logged| !logged.record.participants.is_empty());
    let lacking = records().filter(|record| record.sequence < latest).flat_map(|record| {
        let has = |at| last(at).is_some_and(|logged| logged.record.sequence >= record.sequence);
        record.participants.filter(|at| !has(at)).iter()
    });
    lacking.collect()
}
