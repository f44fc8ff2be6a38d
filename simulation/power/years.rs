//! What an operator does over the years: snapshots, holds, rollbacks, sends, receives and growth.

use super::history::{BACKGROUND, Hazard, History, Kept, Replacement, WINDOW_BYTES};
use crate::base::{LibraryId, Result, Role, Wait};
use crate::simulation::content::Content;
use crate::simulation::rig::failed;
use crate::store::Format;
use crate::volume::{Guid, Holder, Snapshot, SnapshotError, SnapshotName};

/// Work that is tried again may find that its failed attempt has taken effect.
fn unless_done(outcome: Result<(), SnapshotError>, is_retry: &mut bool) -> Result<()> {
    match (outcome, std::mem::replace(is_retry, true)) {
        (Err(SnapshotError::Exists(_) | SnapshotError::Unknown(_)), true) => Ok(()),
        (outcome, _) => outcome.map_err(failed),
    }
}

impl History {
    pub fn new_name(&mut self) -> SnapshotName {
        self.random.u64(..).to_string().try_into().unwrap()
    }

    pub fn new_guid(&mut self) -> Option<Guid> {
        Some(Guid(self.random.u64(..))).filter(|_| self.rig.stack().drive.annotates())
    }

    /// Makes a snapshot or deletes one. One that a cut interrupts may or may not be there.
    pub fn toggle_snapshot(&mut self) -> Result<()> {
        let layout = self.rig.stack().drive.layout.clone();
        let Some(snapshots) = layout.snapshots() else { return Ok(()) };
        let most = if snapshots.are_permanent() { 6 } else { 2 };
        let mut is_retry = false;
        if let Some(kept) = self.snapshots.pop_front_if(|_| self.random.bool()) {
            if snapshots.are_permanent() {
                assert!(snapshots.delete(&kept.name).is_err());
            } else {
                self.persist(|_| unless_done(snapshots.delete(&kept.name), &mut is_retry))?;
                self.deleted.push(kept.name);
            }
        } else if self.persist(|_| snapshots.list())?.len() < most
            && self.rig.volume().size() > 8 * WINDOW_BYTES
        {
            self.flush()?;
            let name = self.new_name();
            let (mut snapshot, guid) = (Snapshot::new(name.clone(), 0), self.new_guid());
            snapshot.annotation.guid = guid;
            self.persist(|_| unless_done(snapshots.create(snapshot.clone()), &mut is_retry))?;
            let size = self.rig.volume().size();
            self.snapshots.push_back(Kept {
                name,
                sectors: self.oracle.latest(),
                size,
                guid,
                is_held: false,
            });
        }
        Ok(())
    }

    pub fn live_on(&mut self) -> Result<()> {
        if !self.has(Hazard::Years) || self.rig.array().stamp().format == Format::V1 {
            return Ok(());
        }
        match self.random.u8(..8) {
            0 => self.grow(),
            _ if self.snapshots.is_empty() => self.toggle_snapshot(),
            1 | 2 => self.roll_back().map(drop),
            3 => self.hold().and_then(|()| self.send()),
            4 | 5 if self.rig.stack().drive.annotates() => self.begin_backup(),
            _ => self.roll_back().and_then(|base| self.receive(base)),
        }
    }

    fn hold(&mut self) -> Result<()> {
        let at = self.random.usize(..self.snapshots.len());
        if self.rig.stack().drive.annotates() {
            let name = self.snapshots[at].name.clone();
            self.persist(|it| it.rig.stack().drive.hold(&name, &Holder::Send).map_err(failed))?;
            self.snapshots[at].is_held = true;
            self.count("holds");
        }
        Ok(())
    }

    fn grow(&mut self) -> Result<()> {
        let present = self.rig.array().geometry().slots;
        // Beyond 204 slots the labels need longer files. A crowded drive is filled after a salvage.
        let leap = if self.background.is_empty() && self.random.bool() { 210 } else { 1 };
        if present > if self.background.is_empty() { 500 } else { 2 } {
            return Ok(());
        }
        let grown = self.persist(|it| it.rig.grow(present + leap).map_err(failed));
        self.count(if grown.is_ok() { "growths" } else { "crashes while growing" });
        grown.and_then(|()| self.use_new_room())
    }

    pub fn add_library(&mut self) -> Result<()> {
        let role = if self.rig.is_worm() || self.random.bool() { Role::Parity } else { Role::Data };
        let geometry = self.rig.array().geometry();
        let is_possible = self.rig.stack().format() == Format::NEWEST
            && geometry.additions.count() < 4
            && geometry.with_library(role).is_some();
        if !is_possible {
            return Ok(());
        }
        let added = self.rig.add_library(role);
        if role == Role::Parity
            && (added.is_ok() || self.has_met_failure() || !self.rig.power.has_power())
        {
            self.damage.behind.insert(LibraryId(geometry.libraries().len() as u8));
        }
        let Err(error) = added else {
            if role == Role::Parity {
                self.count("parity libraries added");
                return Ok(());
            }
            self.count("data libraries added");
            return self.use_new_room();
        };
        if !self.rig.power.has_power() {
            self.count("crashes while adding a library");
        }
        // It needs every disc.
        let is_excused = self.has_met_failure() || !self.damage.at_risk().is_empty();
        if is_excused && self.rig.power.has_power() { Ok(()) } else { Err(failed(error)) }
    }

    fn use_new_room(&mut self) -> Result<()> {
        self.least_size = self.rig.volume().size();
        let added = self.least_size - 8192..self.least_size;
        let data = crate::simulation::rig::pattern(added.clone(), BACKGROUND);
        self.persist(|it| it.rig.volume().write(added.start, &data, Wait::Yes))?;
        self.flush()?;
        self.added = Some(added);
        Ok(())
    }

    fn roll_back(&mut self) -> Result<Kept> {
        let at = self.random.usize(..self.snapshots.len());
        let kept = self.snapshots[at].clone();
        let mut snapshots = self.snapshots.clone();
        if !self.rig.stack().drive.snapshots().unwrap().are_permanent() {
            snapshots.truncate(at + 1);
        }
        self.added = None;
        self.expect_replacement(kept.sectors.clone(), snapshots.into())?;
        let outcome =
            self.persist(|it| it.rig.stack().drive.roll_back(&kept.name, true).map_err(failed));
        self.count(if outcome.is_ok() { "rollbacks" } else { "crashes in a rollback" });
        outcome?;
        assert!(self.conclude_replacement()?);
        Ok(kept)
    }

    pub fn expect_replacement(
        &mut self,
        sectors: Vec<Content>,
        snapshots: Vec<Kept>,
    ) -> Result<()> {
        let era = self.persist(|it| it.rig.stack().drive.snapshots().unwrap().era())?;
        self.replacement = Some(Replacement { era, sectors, snapshots });
        Ok(())
    }

    /// Has the oracle expect all of the last rollback or receive, or none of it, as the drive's era
    /// says. Says whether there is one that has taken effect.
    pub fn conclude_replacement(&mut self) -> Result<bool> {
        if self.replacement.is_none() {
            return Ok(false);
        }
        let era = self.persist(|it| it.rig.stack().drive.snapshots().unwrap().settle())?;
        let Some(done) = self.replacement.take().filter(|it| it.era != era) else {
            return Ok(false);
        };
        self.oracle.reset(&done.sectors);
        self.snapshots = done.snapshots.into();
        Ok(true)
    }
}
