//! What an array finds when it starts again.

use super::history::{Hazard, History};
use super::verify::Allowance;
use crate::base::{Error, Place, VolumeBlock, Wait};
use crate::simulation::content::Content;
use crate::store::Format;

pub fn text(error: Error) -> String {
    error.to_string()
}

impl History {
    /// Starts the array, through more cuts and without some libraries, and checks every sector.
    pub fn recover(&mut self) -> Result<(), String> {
        let mut lost = false;
        loop {
            lost |= self.random.u8(..4) == 0 && self.lose_library(false);
            let again = self.random.u8(..3) == 0;
            if self.random.u8(..4) == 0 {
                self.schedule_disk_fault();
            }
            self.rig.power.set_fuse(again.then(|| self.random.u64(1..60)));
            let started = self.rig.try_start();
            match started {
                Err(error) if self.rig.power.has_power() && !self.excuses_start() => {
                    return Err(format!("at the start: {error:#}"));
                }
                _ if again => self.end_process(),
                Err(_) => {
                    self.rig.crash();
                    self.forget_failures();
                }
                Ok(()) => break,
            }
        }
        self.rig.power.cancel_scheduled();
        // What the server's threads do as it starts, and a client would wait for.
        let was_disturbed = self.has_met_failure();
        if was_disturbed {
            self.poll();
            self.persist(|it| it.rig.stack().drive.layout.start()).map_err(text)?;
        }
        self.conclude_replacement().map_err(text)?;
        self.conclude_change_of_volumes().map_err(text)?;
        let in_place = self.rig.config.shown("array.layout") == "direct"
            && (self.staging_directories().is_empty() || self.damage.staging_was_full);
        let torn = if lost && in_place { self.oracle.unflushed() } else { Vec::new() };
        self.keep_answered();
        let failed = self.verify(&Allowance::on_drive(torn))?;
        if !failed.is_empty() && self.has(Hazard::Late) && self.random.bool() {
            // Only a library that is lost for good may cost those blocks.
            self.count("late libraries that had torn blocks");
            self.heal()?;
            self.verify(&Allowance::default())?;
        } else {
            failed.into_iter().try_for_each(|block| self.write(block)).map_err(text)?;
        }
        // A log that could not be repaired at the start is read all the same, and the layout's
        // thread repairs it. Until then another crash may bring out a write that was never answered.
        if was_disturbed {
            self.persist(|it| it.rig.stack().drive.layout.maintain()).map_err(text)?;
        }
        // What has been read may have come from the battery, and not be flushed yet.
        self.flush().and_then(|()| self.flush_volumes()).map_err(text)
    }

    /// That is more than parity covers, so reads of that row may fail until the libraries are there. But the
    /// last flush is never undone, and in the end nothing is lost.
    pub fn crash_with_a_bad_sector_and_a_late_library(&mut self) -> Result<(), String> {
        self.heal()?;
        let sectors = self.sectors();
        let block = VolumeBlock::containing(self.window.start + sectors.start as u64 * 512);
        self.write(sectors).and_then(|()| self.flush()).map_err(text)?;
        let Some(at) =
            self.persist(|it| it.rig.stack().drive.layout.locate(block)).map_err(text)?
        else {
            return Ok(());
        };
        if !self.is_whole_and_calm() {
            return Ok(());
        }
        let place = Place { library: self.any_library(), ..self.rig.array().geometry().place(at) };
        let geometry = self.rig.array().geometry();
        let in_row =
            geometry.data().iter().map(|library| geometry.block(Place { library, ..place }));
        let in_row: Vec<_> = in_row.map(|block| block..block + 1).collect();
        let exposed = Allowance::of(&self.rig.stack().losses(&in_row).map_err(text)?);
        if !self.rig.array().scramble(place, false).map_err(text)? {
            return Ok(());
        }
        self.count("bad sectors beside a late library");
        self.end_process();
        (0..8).for_each(|_| _ = self.lose_library(false));
        self.rig.try_start().map_err(|error| format!("at the start: {error:#}"))?;
        self.verify(&exposed)?;
        self.spoiled = Some(place);
        self.heal()?;
        self.verify(&Allowance::default()).map(drop)
    }

    /// Puts a library or a disc of a copy in the place of the array's own.
    pub fn take_part_of_a_copy(&mut self) -> Result<(), String> {
        self.heal()?;
        self.flush().map_err(text)?;
        if !self.is_whole_and_calm() {
            return Ok(());
        }
        let knows_its_discs = self.rig.stack().format() == Format::NEWEST;
        self.rig.stop();
        let mut copy = self.rig.fork();
        for _ in 0..self.random.u8(1..3) {
            copy.start();
            self.last_version += 1;
            let data = Content::Stamped(self.last_version).bytes(self.window.clone());
            copy.volume().write(self.window.start, &data, Wait::Yes).map_err(text)?;
            copy.volume().flush().and_then(|()| copy.migrate()).map_err(text)?;
            copy.stop();
        }
        for _ in 0..self.random.u8(..3) {
            self.rig.start();
            self.write(0..self.oracle.sectors()).and_then(|()| self.flush()).map_err(text)?;
            self.rig.migrate().map_err(text)?;
            if self.random.bool() { self.rig.stop() } else { self.end_process() }
        }

        let library = self.any_library();
        let mut path = self.rig.library(library.0);
        if knows_its_discs && self.random.bool() {
            path.push(format!("disc-000{}", self.random.u8(..2)));
            self.damage.behind.insert(library);
        } else {
            self.damage.away.insert(library);
            self.damage.foreign.insert(library);
        }
        self.count("parts of a copy");
        self.rig.disk.copy_from(&copy.disk, &path, &path);
        self.rig.try_start().map_err(|error| format!("at the start: {error:#}"))?;
        self.verify(&Allowance::default()).map(drop)
    }

    pub fn is_whole_and_calm(&self) -> bool {
        self.rig.state() == crate::array::ArrayState::Healthy && !self.rig.power.has_fault_due()
    }
}
