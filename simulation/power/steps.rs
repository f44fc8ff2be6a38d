//! What clients, operators and disks do between two crashes.

use std::ops::Range;
use std::path::PathBuf;

use super::excuses::Damage;
use super::history::{Hazard, History};
use crate::array::{ArrayState, Label, Replacement, Scrub};
use crate::base::{Error, Libraries, LibraryId, Progress, Result, VolumeBlock};
use crate::hardware::library::FlawKind;
use crate::simulation::content::Content;
use crate::store::{DiskFault, Format};

impl History {
    pub fn step(&mut self) -> Result<()> {
        if self.backup.is_some() && self.random.u8(..4) > 0 {
            return self.resume_backup();
        }
        if self.has_volumes() && self.random.u8(..5) < 2 {
            return self.use_volumes();
        }
        if self.has(Hazard::Additions) && self.random.u8(..25) == 0 {
            return self.add_library();
        }
        let (sectors, written) = (self.sectors(), self.rig.counters().disc_bytes_written.get());
        let choice = self.random.u8(..55);
        tracing::info!(choice, ?sectors, away = %self.damage.away, behind = %self.damage.behind, "step");
        let outcome = match choice {
            0..20 => self.write(sectors),
            20..27 => self.flush(),
            27..30 => self.persist(|it| it.oracle.trim(&it.rig, sectors.clone())),
            30..34 => (0..self.random.u8(1..12)).try_for_each(|_| self.maintain()),
            34 if sectors.start.is_multiple_of(3) => self.persist(|it| it.rig.migrate()),
            34 => {
                self.rig.stack().poll();
                self.rig.stack().tend_battery();
                Ok(())
            }
            35 => Ok(_ = self.lose_library(sectors.start.is_multiple_of(3))),
            36 | 37 => {
                self.return_libraries();
                Ok(())
            }
            38 => self.repair_a_bad_sector(sectors.start),
            39 => self.run_until_idle(),
            40 => self.toggle_snapshot(),
            41..45 => self.persist(|it| it.oracle.read(&it.rig, sectors.clone())),
            45 => self.take_healthy_at_its_word(),
            46..49 => {
                self.schedule_disk_fault();
                Ok(())
            }
            49 | 50 => self.upgrade_a_little(),
            51 => self.move_library(),
            _ => self.live_on(),
        };
        let began = self.rig.counters().disc_bytes_written.get() > written;
        if outcome.is_err() && began && self.rig.stack().staging.is_some() {
            self.count("crashes while staging wrote to the discs");
        }
        outcome
    }

    pub fn sectors(&mut self) -> Range<usize> {
        let (grain, longest) = [(1, 20), (8, 8), (8, 64), (8, 500)][self.random.usize(..4)];
        let start = self.random.usize(..self.oracle.sectors()) / grain * grain;
        start
            ..(start + self.random.usize(1..=longest).next_multiple_of(grain))
                .min(self.oracle.sectors())
    }

    pub fn content(&mut self) -> Content {
        // That is what format 1 lacks: it cannot tell such data from a torn or older version.
        let self_summed = self.has(Hazard::Sums) && self.rig.stack().format() > Format::V1;
        self.last_version += 1;
        Content::choose(&mut self.random, self.last_version, self_summed)
    }

    pub fn write(&mut self, sectors: Range<usize>) -> Result<()> {
        let content = self.content();
        self.persist(|it| it.oracle.write(&it.rig, sectors.clone(), content))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.persist(|it| it.oracle.flush(&it.rig))?;
        self.note_failures();
        self.damage.staging_was_full = false;
        Ok(())
    }

    fn maintain(&mut self) -> Result<()> {
        self.rig.array().rebuilder().step();
        self.persist(|it| it.rig.stack().drive.layout.maintain()).map(drop)
    }

    pub fn any_library(&mut self) -> LibraryId {
        LibraryId(self.random.u8(..self.rig.config.geometry().libraries().len() as u8))
    }

    fn covers(&self, library: LibraryId) -> bool {
        let impaired = self.damage.at_risk() | Libraries::only(library);
        impaired.len() <= self.rig.config.geometry().parity().len()
    }

    /// Takes a library away, if the parity covers one more. Says whether it did.
    pub fn lose_library(&mut self, forever: bool) -> bool {
        let library = self.any_library();
        let covered = self.covers(library);
        if covered {
            tracing::info!(forever, "library {library} goes away");
            self.damage.away.insert(library);
            self.rig.disk.set_broken(&self.rig.library(library.0), true);
            if forever {
                self.rig.disk.erase(&self.rig.library(library.0));
            }
        }
        covered
    }

    pub fn return_libraries(&mut self) {
        let Self { rig, damage: Damage { away, foreign, behind, .. }, .. } = self;
        for library in away.iter() {
            let directory = rig.library(library.0);
            rig.disk.set_broken(&directory, false);
            behind.insert(library);
            let labelled = || Label::read(&rig.disk, &directory).is_ok();
            if !labelled() || foreign.contains(library) {
                rig.disk.erase(&directory);
                let array = rig.array();
                let replaced =
                    Replacement::new(array, library, &directory).check().and_then(|()| {
                        Replacement::new(array, library, &directory).begin_rebuild(|| Ok(()))
                    });
                foreign.remove(library);
                if replaced.is_err() {
                    // Its label may not be synced, so the operator starts again.
                    rig.disk.erase(&directory);
                }
            }
            if labelled() && rig.power.has_power() {
                away.remove(library);
            }
        }
        self.poll();
    }

    /// Has one disk fail for a moment, whether or not parity covers it. That may fail requests, but
    /// must cost no data.
    pub fn schedule_disk_fault(&mut self) {
        let fault = match self.random.u8(..4) {
            0 if self.has(Hazard::Hiccups) => {
                DiskFault::Reads([1, 3, 7, 60][self.random.usize(..4)])
            }
            1 if self.has(Hazard::Hangs) && self.random.bool() => {
                DiskFault::Hang(self.random.u64(1..8))
            }
            1 if self.has(Hazard::Hiccups) => DiskFault::Calls(self.random.u64(1..4)),
            2 | 3 if self.has(Hazard::WriteBack) => DiskFault::WriteBack {
                full: self.random.bool(),
                evict: self.random.bool(),
                seed: self.random.u64(..),
            },
            _ => return,
        };
        let (library, mut others) = (self.any_library(), self.staging_directories());
        others.push(self.rig.controller());
        others.extend(self.rig.config.battery.clone());
        let directory = if self.random.u8(..4) == 0 {
            others.swap_remove(self.random.usize(..others.len()))
        } else if self.spoiled.is_none() {
            self.damage.threatened.insert(library);
            self.rig.library(library.0)
        } else {
            return;
        };
        tracing::info!("{fault:?} is due in {}", directory.display());
        let longest = [3, 20, 200][self.random.usize(..3)];
        self.rig.power.schedule(directory, self.random.u64(..longest), fault);
    }

    fn run_until_idle(&mut self) -> Result<()> {
        self.rig.power.cancel_scheduled();
        if self.damage.away.is_empty()
            && self.rig.run_until_idle() == ArrayState::Healthy
            && self.is_calm()
        {
            self.persist(Self::repair_spoiled)?;
            if self.rig.state() == ArrayState::Healthy && self.is_calm() {
                self.forget_failures();
                self.damage.forget_libraries();
            }
        }
        Ok(())
    }

    fn is_calm(&self) -> bool {
        self.rig.power.has_power() && !self.rig.power.has_fault_due()
    }

    /// `healthy` means that any one library may be lost now, however little has been done about it.
    pub fn take_healthy_at_its_word(&mut self) -> Result<()> {
        let healthy = self.damage.away.is_empty() && self.rig.state() == ArrayState::Healthy;
        if healthy && self.spoiled.is_none() && self.is_calm() {
            self.forget_failures();
            self.damage.forget_libraries();
            assert!(self.lose_library(true));
            self.count("libraries erased as soon as the array was healthy");
            self.oracle.read(&self.rig, 0..self.oracle.sectors())?;
        }
        Ok(())
    }

    /// Has a write go to an alternate sector, or a read repair a block.
    fn repair_a_bad_sector(&mut self, sector: usize) -> Result<()> {
        let block = VolumeBlock::containing(self.window.start + sector as u64 * 512);
        let stored = self.persist(|it| it.rig.stack().drive.layout.locate(block))?;
        if let Some(at) = stored.filter(|_| self.damage.at_risk().is_empty()) {
            // A cut may leave the block damaged, which uses up one library's worth of parity.
            let place = self.rig.array().geometry().place(at);
            self.damage.behind.insert(place.library);
            self.spoiled = Some(place);
            self.rig.spoil(FlawKind::Unreadable, place);
            self.persist(Self::repair_spoiled)?;
            self.damage.behind.remove(place.library);
        }
        Ok(())
    }

    pub fn repair_spoiled(&mut self) -> Result<()> {
        if let Some(place) = self.spoiled {
            Scrub::new(self.rig.array()).rows(
                place.slot,
                place.row..place.row + 1,
                Progress::UNWATCHED,
            )?;
            self.rig.array().faults().change(Vec::clear);
            self.spoiled = None;
        }
        Ok(())
    }

    fn upgrade_a_little(&mut self) -> Result<()> {
        if self.rig.stack().format() == Format::NEWEST {
            return Ok(());
        }
        let mut steps = self.random.u8(..3);
        let goes_on = |_| steps.checked_sub(1).map(|left| steps = left).is_some();
        let outcome = Progress::watched(goes_on, |progress| self.rig.stack().upgrade(progress));
        match outcome {
            Err(error) if !self.rig.power.has_power() => {
                self.count("crashes in an upgrade");
                Err(error)
            }
            // It needs every disc.
            Err(_)
                if self.has_met_failure()
                    || !(self.damage.away | self.damage.behind).is_empty() =>
            {
                Ok(())
            }
            Err(Error::Stopping) => Ok(()),
            other => other,
        }
    }

    /// Rebuilds a library that is away on a spare, while a client goes on writing.
    fn use_spare(&mut self, library: LibraryId) -> Result<()> {
        self.last_version += 1;
        let (array, old) = (self.rig.stack().array.clone(), self.rig.library(library.0));
        let spare = PathBuf::from(format!("/disk-{}", self.last_version));
        let (mut written, mut committed) = (Ok(()), false);
        self.poll();
        let write = |_| {
            if self.random.bool() {
                let sectors = self.sectors();
                written = self.write(sectors).and_then(|()| self.flush());
            }
            written.is_ok()
        };
        let commit = || {
            committed = true;
            Ok(())
        };
        // It waits for the library whenever that might restore something.
        let _ = Progress::watched(write, |progress| {
            Replacement::new(&array, library, &spare).rebuild_on_spare(progress, commit)
        });
        self.note_failures();
        if committed {
            self.rig.config.paths = array.membership().directories();
            self.rig.disk.erase(&old);
            self.damage.away.remove(library);
            self.damage.foreign.remove(library);
            self.damage.behind.insert(library);
            self.count("libraries rebuilt on a spare");
            self.poll();
        }
        written
    }

    /// Moves a library to another directory, while a client goes on writing.
    fn move_library(&mut self) -> Result<()> {
        let library = self.any_library();
        if let Some(away) = self.damage.away.iter().next().filter(|_| self.has(Hazard::Moves)) {
            return self.use_spare(away);
        }
        if !self.has(Hazard::Moves) || self.random.u8(..3) > 0 {
            return Ok(());
        }
        self.last_version += 1;
        let (array, old) = (self.rig.stack().array.clone(), self.rig.library(library.0));
        let new = PathBuf::from(format!("/disk-{}", self.last_version));
        let (mut written, mut committed) = (Ok(()), false);
        let faults = |it: &Self| it.tally.get("faults of the disks").copied();
        let was_disturbed = self.has_met_failure();
        let faults_before = faults(self);
        let write = |_| {
            let sectors = self.sectors();
            written = self.write(sectors).and_then(|()| self.flush());
            written.is_ok()
        };
        let commit = || {
            committed = true;
            Ok(())
        };
        let moved = Progress::watched(write, |progress| {
            Replacement::new(&array, library, &new).relocate(progress, commit)
        });
        self.note_failures();
        let is_disturbed = was_disturbed || faults(self) > faults_before;
        if committed {
            self.rig.config.paths = array.membership().directories();
            self.rig.disk.erase(&old);
            self.count("libraries moved");
            self.poll();
            // As `replace` does, since what could not be read has been left out.
            if self.damage.behind.contains(library) {
                self.persist(|_| Scrub::new(&array).all(Progress::UNWATCHED))?;
            }
        }
        written?;
        match moved {
            Err(error) if !is_disturbed => Err(Error::host(error)),
            _ => Ok(()),
        }
    }
}
