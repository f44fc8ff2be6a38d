//! Parts of an array that come back from a copy which was made earlier in the same run.

use std::path::PathBuf;

use super::history::History;
use super::recovery::text;
use super::verify::{Allowance, blocks};
use crate::engine::PROGRESS_POLLS;
use crate::simulation::Rig;
use crate::simulation::content::Content;

impl History {
    pub fn put_back_a_part(&mut self) -> Result<(), String> {
        self.heal()?;
        self.flush().and_then(|()| self.flush_volumes()).map_err(text)?;
        if !self.is_whole_and_calm() {
            return Ok(());
        }
        let battery = self.rig.config.battery.clone();
        if battery.is_some() {
            let sectors = self.sectors();
            self.write(sectors).map_err(text)?;
        }
        let earlier = self.rig.fork();
        self.write_and_let_time_pass().map_err(text)?;
        let is_mirrored = self.rig.figure("copies").is_some() && self.rig.number("copies") == 2;
        self.end_process();
        self.count("parts that were put back");

        let (library, halves) = (self.any_library(), self.staging_directories());
        let directory = self.rig.library(library.0);
        let part = match self.random.u8(..7) {
            0 => directory,
            1 => directory.join(format!("disc-000{}", self.random.u8(..2))),
            2 => self.rig.controller(),
            3 if is_mirrored => halves[self.random.usize(..2)].clone(),
            3 | 4 => return self.put_back_for_a_look(&earlier, halves),
            5 => {
                return self
                    .put_back_for_a_look(&earlier, [halves, vec![self.rig.controller()]].concat());
            }
            _ => {
                let mut parts = self.rig.config.library_directories("/array".as_ref());
                // With that too, only staging can know.
                parts.extend(
                    (!halves.is_empty() && self.random.bool()).then(|| self.rig.controller()),
                );
                return self.put_back_for_a_look(&earlier, parts);
            }
        };
        tracing::info!("{} is put back", part.display());
        self.rig.disk.copy_from(&earlier.disk, &part, &part);
        for battery in battery.iter().filter(|_| self.random.bool()) {
            self.rig.disk.copy_from(&earlier.disk, battery, battery);
        }
        self.damage.behind.insert(library);
        self.rig.try_start().map_err(|error| format!("at the start: {error:#}"))?;
        if self.random.bool() {
            self.take_healthy_at_its_word().map_err(text)?;
        }
        self.verify(&Allowance::default()).map(drop)
    }

    /// The window gets new content, and then its sets are idle or busy until that must be on record.
    fn write_and_let_time_pass(&mut self) -> crate::base::Result<()> {
        self.last_version += 1;
        let (content, all) = (Content::Stamped(self.last_version), 0..self.oracle.sectors());
        let (is_busy, migrates) = (self.random.bool(), self.random.bool());
        for poll in 0..=PROGRESS_POLLS {
            if poll == 0 || is_busy {
                self.oracle.write(&self.rig, all.clone(), content)?;
                self.flush()?;
                migrates.then(|| self.rig.migrate()).transpose()?;
            }
            self.rig.stack().poll();
        }
        Ok(())
    }

    /// Nothing else has what those directories have missed. So the array may refuse to start or to
    /// read, but must not give the earlier data. The history goes on without them.
    fn put_back_for_a_look(&mut self, earlier: &Rig, parts: Vec<PathBuf>) -> Result<(), String> {
        let mut rig = self.rig.fork();
        parts.iter().for_each(|part| rig.disk.copy_from(&earlier.disk, part, part));
        if rig.try_start().is_ok() {
            for block in blocks(&self.window) {
                if let Ok(found) = rig.read(block.clone()) {
                    let seen = self.oracle.observe(&block, &found);
                    seen.map_err(|error| format!("with {parts:?} put back: {error}"))?;
                }
            }
        }
        self.rig.try_start().map_err(|error| format!("at the start: {error:#}"))
    }
}
