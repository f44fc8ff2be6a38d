//! Opening a set whose discs have been found, and making one that has none.

use std::collections::BTreeMap;
use std::sync::Arc;

use tracing::warn;

use super::member::Member;
use super::{Gathered, Lap, OpenSet, Sighting, View, Visit};
use crate::array::rack::{Epoch, Halt, Rack};
use crate::disc::{Debt, Disc, Generation, Header};
use crate::library::Sense;
use crate::model::address::{LibraryId, Row, Slot};
use crate::model::libraries::Libraries;
use crate::store::Format;
use crate::volume::Error;

impl Gathered {
    /// Replaces the lost discs by blank ones, recovers from the journal, and opens the set.
    pub fn open(self, visit: &mut Visit<'_>) -> Result<OpenSet, Halt> {
        let (slot, current, needed) = (self.slot, self.current.len(), self.rack.code.data.len());
        if self.is_offline() {
            return Err(Error::SetOffline { slot, current, needed }.into());
        }
        self.open_regardless(visit)
    }

    pub fn is_offline(&self) -> bool {
        self.current.len() < self.rack.code.data.len()
    }

    /// The set as it is on the discs, with nothing replaced or recovered. It must only be read.
    pub(super) fn into_unrecovered(self) -> OpenSet {
        let (debts, converted) = (self.debts(), self.converted());
        let discs = self.discs.into_iter().map(|(library, (disc, _))| (library, disc));
        let view = view_of(&self.rack, self.slot, self.epoch, discs, self.current, converted);
        OpenSet::new(self.rack, view, self.generation, BTreeMap::new(), debts)
    }

    pub(super) fn open_regardless(mut self, visit: &mut Visit<'_>) -> Result<OpenSet, Halt> {
        let (rack, slot) = (self.rack.clone(), self.slot);
        let blanks = self.replace_lost()?;
        if blanks.is_empty() && self.discs.is_empty() {
            return Err(Error::SetOffline { slot, current: 0, needed: rack.code.data.len() }.into());
        }
        let (debts, converted) = (self.debts(), self.converted());
        let late = if self.is_offline() { Vec::new() } else { self.late_records(&debts)? };
        let mut headers: BTreeMap<_, _> =
            self.discs.iter().map(|(library, (_, header))| (*library, header.generation)).collect();
        headers.extend(blanks.iter().map(|(library, _)| (*library, Generation::default())));
        let discs =
            self.discs.into_iter().map(|(library, (disc, _))| (library, disc)).chain(blanks);
        let mut view = view_of(&rack, slot, self.epoch, discs, self.current, converted);

        let newly_stale = view.attached() - self.current - self.entry.stale;
        let late: Vec<_> = late
            .into_iter()
            .filter_map(|(library, record)| Some((view.members[library.index()].take()?, record)))
            .collect();
        let mut set = OpenSet::new(rack, view, self.generation, headers, debts);
        self.journals.retain(|library, _| self.current.contains(*library));
        // A checkpoint that was cut short is finished, or losing a disc could bring its journal back.
        let unfinished = self.current.iter().any(|library| set.headers[&library] < self.generation);
        if !set.recover(&self.journals)? && (unfinished || !newly_stale.is_empty()) {
            set.begin()?;
        }
        late.into_iter().try_for_each(|(member, record)| set.readmit(visit, member, &record))?;
        Ok(set)
    }

    fn replace_lost(&self) -> Result<Vec<(LibraryId, Disc)>, Halt> {
        let (rack, slot) = (&self.rack, self.slot);
        let mut blanks = Vec::new();
        for (&library, sighting) in &self.sightings {
            if matches!(sighting, Sighting::Disc(_) | Sighting::OutOfReach(_)) {
                continue;
            }
            let expected = self.entry.stale.contains(library);
            // First, so that a blank disc is never taken for a current one.
            rack.amend(|catalog| catalog.entry(slot).or_default().stale.insert(library))?;
            let station = rack.station(library);
            let header = Header::blank(
                library,
                slot,
                rack.geometry,
                Generation::default(),
                self.converted(),
            );
            match station.library.create_disc(&header) {
                Ok((disc, aside)) => {
                    let kept =
                        aside.map(|path| format!(" The old file is kept as {}", path.display()));
                    if !expected || kept.is_some() {
                        warn!(
                            "disc {library}.{slot} is lost, and will be rebuilt: {sighting}.{}",
                            kept.unwrap_or_default()
                        );
                    }
                    station.note(|condition| condition.worn_discs.remove(&slot));
                    blanks.push((library, disc));
                }
                // The set can do without it until there is room.
                Err(sense) if sense.is_full() => {}
                Err(sense) => return Err(rack.blame(library, slot, sense)),
            }
        }
        Ok(blanks)
    }

    /// What each disc that is not current has missed.
    fn debts(&self) -> BTreeMap<LibraryId, Debt> {
        let leader =
            self.current.iter().map(|at| &self.discs[&at].1).max_by_key(|header| header.generation);
        let debt_of = |library: LibraryId| {
            let recorded = leader.and_then(|header| header.debts.get(&library)).cloned();
            let mut debt =
                recorded.unwrap_or(Debt { since: self.oldest_current, ..Debt::default() });
            let explained = match self.sightings.get(&library) {
                None | Some(Sighting::OutOfReach(_)) => true,
                Some(Sighting::Lost(_) | Sighting::Stray(..)) => false,
                Some(Sighting::Disc(_)) if !self.entry.stale.contains(library) => {
                    warn!("disc {library}.{} is from another time, and will be rebuilt", self.slot);
                    false
                }
                Some(Sighting::Disc(found)) => {
                    (debt.since..=self.generation.next()).contains(found)
                }
            };
            if !explained || leader.is_none() {
                self.rack.zoning.owe_all(&mut debt);
            }
            (library, debt)
        };
        (self.rack.geometry.libraries() - self.current).iter().map(debt_of).collect()
    }
}

fn view_of(
    rack: &Rack,
    slot: Slot,
    epoch: Epoch,
    discs: impl IntoIterator<Item = (LibraryId, Disc)>,
    current: Libraries,
    converted: Option<Row>,
) -> View {
    let mut members = vec![None; rack.geometry.libraries().len()];
    for (library, disc) in discs {
        disc.set_converted(converted.unwrap_or(Row(rack.geometry.rows)));
        let (station, medium) = (rack.station(library).clone(), rack.geometry.medium);
        members[library.index()] = Some(Arc::new(Member { station, disc, medium }));
    }
    View { slot, epoch, members, current, unconverted: converted.is_some() }
}

impl OpenSet {
    fn new(
        rack: Arc<Rack>,
        view: View,
        generation: Generation,
        headers: BTreeMap<LibraryId, Generation>,
        debts: BTreeMap<LibraryId, Debt>,
    ) -> Self {
        let (converted, view, lap) = (view.converted(), Arc::new(view), Lap::default());
        Self {
            rack,
            view,
            generation,
            headers,
            debts,
            begun: false,
            converted,
            lap,
            journal_extent: 0,
        }
    }

    /// Makes the discs of a set that has never been written. It enters the catalog when it is
    /// begun, so files that a crash leaves before that are of no account.
    pub fn create(rack: &Arc<Rack>, slot: Slot) -> Result<Self, Halt> {
        // An attempt that failed may have left the set in some labels, and its files are replaced here.
        rack.amend(|_| ())?;
        let (epoch, generation) = (rack.epoch(), Generation(1));
        let converted = (rack.site.stamp().format == Format::V1).then_some(Row(0));
        let made = rack.each(rack.online(), |at| {
            rack.confirm(at)?;
            let header = Header::blank(at, slot, rack.geometry, generation, converted);
            match rack.station(at).library.create_disc(&header) {
                Err(Sense::DiscFailed) => Ok(None),
                other => other.map(|(disc, _)| Some((at, disc))),
            }
        });
        let discs: Vec<_> =
            rack.judge(slot, made)?.into_iter().filter_map(|(_, disc)| disc).collect();
        let current: Libraries = discs.iter().map(|(library, _)| *library).collect();
        let needed = rack.code.data.len();
        if current.len() < needed {
            return Err(Error::SetOffline { slot, current: current.len(), needed }.into());
        }
        let headers = current.iter().map(|library| (library, generation)).collect();
        let absent = (rack.geometry.libraries() - current).iter();
        let debts = absent.map(|library| (library, Debt { since: generation, ..Debt::default() }));
        let view = view_of(rack, slot, epoch, discs, current, converted);
        let mut set = Self::new(rack.clone(), view, generation, headers, debts.collect());
        set.begin()?;
        Ok(set)
    }
}
