//! Opening a set whose discs have been found, and making one that has none.

use std::collections::BTreeMap;
use std::sync::Arc;

use tracing::warn;

use super::member::Member;
use super::{Assembly, DirtyLogs, DiscStatus, OpenSet, SetAccess, SetContext, SetJournal, View};
use crate::array::membership::Epoch;
use crate::array::parity::Code;
use crate::array::set_error::SetError;
use crate::base::{Error, Libraries, LibraryId, Row, Slot};
use crate::hardware::disc::{DirtyLog, Disc, DiscHeader, Generation};
use crate::hardware::library::Sense;
use crate::store::Format;

impl Assembly {
    /// Replaces the lost discs by blank ones, recovers from the journal, and opens the set.
    pub fn open(self, access: &mut SetAccess<'_>) -> Result<OpenSet, SetError> {
        let slot = self.slot;
        let current = self.current.len();
        let needed = self.geometry.data().len();
        if self.is_offline() {
            return Err(Error::SetOffline { slot, current, needed }.into());
        }
        self.open_regardless(access)
    }

    pub fn is_offline(&self) -> bool {
        (self.current | self.unmade()).len() < self.geometry.data().len()
    }

    /// The set as it is on the discs, with nothing replaced or recovered. It must only be read.
    pub(super) fn into_unrecovered(self) -> OpenSet {
        let dirty_logs = self.dirty_logs();
        let converted = self.converted();
        let discs = self.discs.into_iter().map(|(library, (disc, _))| (library, disc));
        let view = self.context.view(self.slot, self.epoch, discs, self.current, converted);
        OpenSet::new(self.context, view, self.generation, BTreeMap::new(), dirty_logs)
    }

    pub(super) fn open_regardless(
        mut self,
        access: &mut SetAccess<'_>,
    ) -> Result<OpenSet, SetError> {
        let slot = self.slot;
        let blanks = self.replace_lost()?;
        if blanks.is_empty() && self.discs.is_empty() {
            return Err(
                Error::SetOffline { slot, current: 0, needed: self.geometry.data().len() }.into()
            );
        }
        let dirty_logs = self.dirty_logs();
        let converted = self.converted();
        let late = if self.is_offline() { Vec::new() } else { self.late_records(&dirty_logs)? };
        let mut headers: BTreeMap<_, _> =
            self.discs.iter().map(|(library, (_, header))| (*library, header.generation)).collect();
        headers.extend(blanks.iter().map(|(library, _)| (*library, Generation::default())));
        let discs =
            self.discs.into_iter().map(|(library, (disc, _))| (library, disc)).chain(blanks);
        let mut view = self.context.view(slot, self.epoch, discs, self.current, converted);

        let newly_stale = view.attached() - self.current - self.entry.stale;
        let late: Vec<_> = late
            .into_iter()
            .filter_map(|(library, record)| Some((view.members[library.index()].take()?, record)))
            .collect();
        let mut set = OpenSet::new(self.context, view, self.generation, headers, dirty_logs);
        self.journals.retain(|library, _| self.current.contains(*library));
        // A checkpoint that was cut short is finished, or losing a disc could bring its journal
        // back.
        let unfinished = self.current.iter().any(|library| set.headers[&library] < self.generation);
        if !set.recover(&self.journals)? && (unfinished || !newly_stale.is_empty()) {
            set.begin()?;
        }
        late.into_iter().try_for_each(|(member, record)| set.readmit(access, member, &record))?;
        Ok(set)
    }

    /// They are current at once, since the rows' parity is that with a blank disc. One for which there
    /// is no room is a disc that is away.
    pub fn make_added_discs(&mut self) -> Result<(), SetError> {
        let SetContext { membership, catalog, .. } = &*self.context.clone();
        for library in self.unmade().iter() {
            let Some(header) = self.header_for(library) else { break };
            // A crash may have left the library in only some of the labels.
            catalog.amend(|_| ())?;
            let status = match membership.driver(library).library.create_disc(&header) {
                Ok((disc, _)) => {
                    self.current.insert(library);
                    let status = DiscStatus::Disc(header.generation);
                    self.discs.insert(library, (disc, header));
                    status
                }
                Err(sense) if sense.is_full() => {
                    self.discs.remove(&library);
                    DiscStatus::Unreachable(sense.to_string())
                }
                Err(sense) => return Err(membership.handle_failure(library, self.slot, sense)),
            };
            self.statuses.insert(library, status);
        }
        Ok(())
    }

    fn replace_lost(&self) -> Result<Vec<(LibraryId, Disc)>, SetError> {
        let SetContext { membership, catalog, .. } = &*self.context;
        let slot = self.slot;
        let mut blanks = Vec::new();
        for (&library, status) in &self.statuses {
            if matches!(status, DiscStatus::Disc(_) | DiscStatus::Unreachable(_)) {
                continue;
            }
            let expected = self.entry.stale.contains(library);
            // First, so that a blank disc is never taken for a current one.
            catalog.amend(|entries| entries.entry(slot).or_default().stale.insert(library))?;
            let driver = membership.driver(library);
            let header = DiscHeader::blank(
                library,
                slot,
                membership.env().geometry(),
                Generation::default(),
                self.converted(),
            );
            match driver.library.create_disc(&header) {
                Ok((disc, aside)) => {
                    let kept =
                        aside.map(|path| format!(" The old file is kept as {}", path.display()));
                    if !expected || kept.is_some() {
                        warn!(
                            "disc {library}.{slot} is lost, and will be rebuilt: {status}.{}",
                            kept.unwrap_or_default()
                        );
                    }
                    driver.note(|health| health.worn_discs.remove(&slot));
                    blanks.push((library, disc));
                }
                // The set can do without it until there is room.
                Err(sense) if sense.is_full() => {}
                Err(sense) => return Err(membership.handle_failure(library, slot, sense)),
            }
        }
        Ok(blanks)
    }

    /// What each disc that is not current has missed.
    fn dirty_logs(&self) -> DirtyLogs {
        let leader =
            self.current.iter().map(|at| &self.discs[&at].1).max_by_key(|header| header.generation);
        let mut dirty_logs = DirtyLogs::new(&self.geometry);
        for library in (self.geometry.libraries() - self.current).iter() {
            let recorded = leader.and_then(|header| header.dirty_logs.get(&library)).cloned();
            let is_unrecorded = recorded.is_none() && self.is_offline();
            let dirty_log =
                recorded.unwrap_or(DirtyLog { since: self.oldest_current, ..DirtyLog::default() });
            let explained = match self.statuses.get(&library) {
                None | Some(DiscStatus::Unreachable(_)) => true,
                Some(DiscStatus::Lost(_) | DiscStatus::Misplaced(..)) => false,
                Some(DiscStatus::Disc(_)) if !self.entry.stale.contains(library) => {
                    warn!("disc {library}.{} is from another time, and will be rebuilt", self.slot);
                    false
                }
                Some(DiscStatus::Disc(found)) => {
                    (dirty_log.since..=self.generation.next()).contains(found)
                }
            };
            dirty_logs.insert(library, dirty_log);
            if !explained || leader.is_none() {
                dirty_logs.mark_all(library);
            } else if let Some((disc, header)) = self.discs.get(&library).filter(|_| is_unrecorded)
            {
                // A recovery has left the disc out, and has stopped before it put that on record. The
                // other journals may be lost, but its own shows what it has not had in place.
                match disc.read_journal(header.generation) {
                    Ok(own) => dirty_logs
                        .mark_journalled(Libraries::only(library), &[(library, own)].into()),
                    Err(_) => dirty_logs.mark_all(library),
                }
            }
        }
        dirty_logs
    }
}

impl SetContext {
    fn view(
        &self,
        slot: Slot,
        epoch: Epoch,
        discs: impl IntoIterator<Item = (LibraryId, Disc)>,
        current: Libraries,
        converted: Option<Row>,
    ) -> View {
        let (membership, geometry) = (self.membership.clone(), self.membership.env().geometry());
        let code = Code::new(&geometry).into();
        let mut members = vec![None; geometry.libraries().len()];
        for (library, disc) in discs {
            disc.tagging().set_converted(converted.unwrap_or(Row(geometry.rows)));
            let driver = membership.driver(library).clone();
            members[library.index()] =
                Some(Arc::new(Member { driver, disc, medium: geometry.medium }));
        }
        let unconverted = converted.is_some();
        View { membership, code, geometry, slot, epoch, members, current, unconverted }
    }
}

impl OpenSet {
    fn new(
        context: Arc<SetContext>,
        view: View,
        generation: Generation,
        headers: BTreeMap<LibraryId, Generation>,
        dirty_logs: DirtyLogs,
    ) -> Self {
        let (converted, journal) = (view.converted(), SetJournal::new(view.geometry));
        let (view, begun, idle_in) = (Arc::new(view), false, None);
        Self { context, view, generation, headers, dirty_logs, begun, converted, journal, idle_in }
    }

    /// Makes the discs of a set that has never been written. It enters the catalog when it is
    /// begun, so files that a crash leaves before that are of no account.
    pub fn create(context: &Arc<SetContext>, slot: Slot) -> Result<Self, SetError> {
        let SetContext { membership, catalog, .. } = &**context;
        // An attempt that failed may have left the set in some labels, and its files are replaced
        // here.
        catalog.amend(|_| ())?;
        let epoch = membership.epoch();
        let generation = Generation(1);
        let converted = (membership.env().stamp().format == Format::V1).then_some(Row(0));
        let made = membership.drivers().each(membership.online(), |at| {
            membership.confirm(at)?;
            let header =
                DiscHeader::blank(at, slot, membership.env().geometry(), generation, converted);
            match membership.driver(at).library.create_disc(&header) {
                Err(Sense::DiscFailed) => Ok(None),
                other => other.map(|(disc, _)| Some((at, disc))),
            }
        });
        let discs: Vec<_> = membership
            .handle_results(slot, made)?
            .into_iter()
            .filter_map(|(_, disc)| disc)
            .collect();
        let current: Libraries = discs.iter().map(|(library, _)| *library).collect();
        let needed = membership.env().geometry().data().len();
        if current.len() < needed {
            return Err(Error::SetOffline { slot, current: current.len(), needed }.into());
        }
        let headers = current.iter().map(|library| (library, generation)).collect();
        let view = context.view(slot, epoch, discs, current, converted);
        let mut dirty_logs = DirtyLogs::new(&view.geometry);
        (view.all() - current).iter().for_each(|library| dirty_logs.begin(library, generation));
        let mut set = Self::new(context.clone(), view, generation, headers, dirty_logs);
        set.begin()?;
        Ok(set)
    }
}
