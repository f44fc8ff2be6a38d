//! What an array finds when it starts again.

use super::history::{Hazard, History};
use crate::geometry::Place;
use crate::geometry::address::VolumeBlock;
use crate::simulation::content::Content;
use crate::simulation::oracle::MayFail;
use crate::store::Format;
use crate::volume::{Error, Wait};

pub fn text(error: Error) -> String {
    error.to_string()
}

impl History {
    /// Starts the array, through more cuts and without some libraries, and checks every sector.
    pub fn recover(&mut self) -> Result<(), String> {
        let mut lost = false;
        loop {
            lost |= self.random.u8(..4) == 0 && self.lose_library(false);
            let (again, met) = (self.random.u8(..3) == 0, self.rig.power.faults_met());
            if self.random.u8(..4) == 0 {
                self.schedule_disk_fault();
            }
            self.rig.power.set_fuse(again.then(|| self.random.u64(1..60)));
            let troubled = self.rig.power.has_fault_due();
            match self.rig.try_start() {
                _ if again => self.end_process(),
                Err(_) if troubled || self.rig.power.faults_met() > met => self.rig.crash(),
                started => break started.map_err(|error| format!("at the start: {error:#}"))?,
            }
        }
        self.rig.power.cancel_scheduled();
        self.rig.array().poll_now();
        self.persist(|it| {
            it.rig.stack().layout.start().and_then(|()| it.rig.stack().layout.maintain())
        })
        .map_err(text)?;
        self.conclude_replacement().map_err(text)?;
        if !self.behind.is_empty() && self.away.is_empty() {
            self.persist(|it| it.rig.array().scrub(&mut |_| true)).map_err(text)?;
        }
        self.rig.array().poll_now();
        let past_staging =
            self.staging_was_full && self.rig.config.shown("array.layout") == "direct";
        let may_fail = if lost && (self.rig.is_direct() || past_staging) {
            MayFail::Unflushed
        } else {
            MayFail::None
        };
        let failed = self.verify(may_fail)?;
        if !failed.is_empty() && self.has(Hazard::Late) && self.random.bool() {
            // Only a library that is lost for good may cost those blocks.
            self.count("late libraries that had torn blocks");
            self.heal()?;
            self.verify(MayFail::None)?;
        } else {
            failed.into_iter().try_for_each(|block| self.write(block)).map_err(text)?;
        }
        self.flush().map_err(text)
    }

    /// That is more than parity covers, so reads may fail until the libraries are there. But the
    /// last flush is never undone, and in the end nothing is lost.
    pub fn crash_with_a_bad_sector_and_a_late_library(&mut self) -> Result<(), String> {
        self.heal()?;
        let sectors = self.sectors();
        let block = VolumeBlock::containing(self.window.start + sectors.start as u64 * 512);
        self.write(sectors).and_then(|()| self.flush()).map_err(text)?;
        let Some(at) = self.persist(|it| it.rig.stack().layout.locate(block)).map_err(text)? else {
            return Ok(());
        };
        if !self.is_whole_and_calm() {
            return Ok(());
        }
        let place = Place { library: self.any_library(), ..self.rig.array().geometry().place(at) };
        if !self.rig.array().scramble(place, false).map_err(text)? {
            return Ok(());
        }
        self.count("bad sectors beside a late library");
        self.end_process();
        (0..8).for_each(|_| _ = self.lose_library(false));
        self.rig.try_start().map_err(|error| format!("at the start: {error:#}"))?;
        self.verify(MayFail::Any)?;
        self.spoiled = Some(place);
        self.heal()?;
        self.verify(MayFail::None).map(drop)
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
            self.behind.insert(library);
        } else {
            self.away.insert(library);
            self.foreign.insert(library);
        }
        self.count("parts of a copy");
        self.rig.disk.copy_from(&copy.disk, &path, &path);
        self.rig.try_start().map_err(|error| format!("at the start: {error:#}"))?;
        self.verify(MayFail::None).map(drop)
    }

    pub fn is_whole_and_calm(&self) -> bool {
        self.rig.state() == crate::array::ArrayState::Healthy && !self.rig.power.has_fault_due()
    }
}
