//! What each disc of a set that is not current has missed.

use std::collections::BTreeMap;
use std::ops::Range;

use super::assemble::Journals;
use crate::base::{Geometry, Libraries, LibraryId, MAX_PARITY_LIBRARIES, Row, runs};
use crate::hardware::disc::{DirtyLog, Generation, Logged, Zoning};

pub struct DirtyLogs {
    zoning: Zoning,
    logs: BTreeMap<LibraryId, DirtyLog>,
    /// Whether a zone has been marked that the headers do not have as dirty yet.
    pub(super) has_news: bool,
}

impl DirtyLogs {
    pub(super) fn new(geometry: &Geometry) -> Self {
        Self { zoning: Zoning::of(geometry), logs: BTreeMap::new(), has_news: false }
    }

    pub(super) fn insert(&mut self, library: LibraryId, log: DirtyLog) {
        self.logs.insert(library, log);
    }

    /// Begins the log of a disc that has missed nothing up to `since`.
    pub(super) fn begin(&mut self, library: LibraryId, since: Generation) {
        self.insert(library, DirtyLog { since, ..DirtyLog::default() });
    }

    pub(super) fn remove(&mut self, library: LibraryId) {
        self.logs.remove(&library);
    }

    /// The oldest generation of a disc that its log describes.
    pub(super) fn since(&self, library: LibraryId) -> Option<Generation> {
        self.logs.get(&library).map(|log| log.since)
    }

    pub(super) fn set_since(&mut self, library: LibraryId, since: Generation) {
        self.logs.entry(library).and_modify(|log| log.since = since);
    }

    pub(super) fn is_dirty(&self, library: LibraryId, row: Row) -> bool {
        self.logs.get(&library).is_some_and(|log| self.zoning.is_dirty(log, row))
    }

    pub(super) fn first_dirty(&self, library: LibraryId) -> Option<Range<Row>> {
        self.zoning.first_dirty(self.logs.get(&library)?)
    }

    /// The share of its rows that are dirty on a disc.
    pub fn share(&self, library: LibraryId) -> f64 {
        self.logs.get(&library).map_or(0.0, |log| self.zoning.dirty_share(log))
    }

    /// Notes that the stale discs among `libraries` have missed `rows`.
    pub(super) fn mark(&mut self, libraries: Libraries, rows: &Range<Row>) {
        let logs = self.logs.iter_mut().filter(|(library, _)| libraries.contains(**library));
        logs.for_each(|(_, log)| self.has_news |= self.zoning.mark_dirty(log, rows));
    }

    /// Stale discs keep no journal, so a crash may have kept them from any write that the others' name.
    pub(super) fn mark_journalled(&mut self, libraries: Libraries, journals: &Journals) {
        for Logged { record, .. } in journals.values().flatten() {
            let written = runs::of(record.entries.iter().map(|entry| entry.row));
            written.iter().chain(&record.wipes).for_each(|rows| self.mark(libraries, rows));
        }
    }

    pub(super) fn mark_all(&mut self, library: LibraryId) {
        self.zoning.mark_all_dirty(self.logs.entry(library).or_default());
    }

    pub(super) fn mark_clean_before(&mut self, library: LibraryId, row: Row) {
        self.logs.entry(library).and_modify(|log| self.zoning.mark_clean_before(log, row));
    }

    /// A header has room for as many logs as there can be parity libraries. Only a set that is being
    /// salvaged has more, and its largest are then recorded as being of every row.
    pub(super) fn for_header(&self) -> BTreeMap<LibraryId, DirtyLog> {
        let mut logs = Vec::from_iter(self.logs.clone());
        logs.sort_by(|a, b| self.share(a.0).total_cmp(&self.share(b.0)));
        for (_, log) in logs.iter_mut().skip(MAX_PARITY_LIBRARIES.into()) {
            *log = DirtyLog { since: Generation(u64::MAX), ..DirtyLog::default() };
        }
        logs.into_iter().collect()
    }
}
