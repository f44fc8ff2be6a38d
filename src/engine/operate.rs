//! What an operator asks of an array.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};
use tracing::info;

use super::losses::Losses;
use super::status::ByteRange;
use super::task::Pacer;
use super::{Engine, directory, schedule};
use crate::array::{Label, ScrubRecord, ScrubReport};
use crate::base::{self, Slot, bytes_in};
use crate::engine::config::{Config, ConfigError, Mutability, Setting};
use crate::volume::Volume;

/// Is told how far a long command has come, from 0 to 1, and says whether anyone is still waiting.
pub type Progress<'a> = &'a mut dyn FnMut(f64) -> bool;

/// The names here are those of `scrub --json`, so they never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scrubbed {
    pub bytes_checked: u64,
    pub blocks_repaired: u64,
    pub parity_mismatches: u64,
    #[serde(flatten)]
    pub losses: Losses,
    pub degraded_sets: Vec<Slot>,
    pub offline_sets: Vec<Slot>,
    /// Whether the disks are read-only, so that the repairs were not stored.
    #[serde(default)]
    pub read_only: bool,
}

impl Engine {
    /// Changes settings, now and in the settings file.
    pub fn set(&self, settings: &[Setting]) -> anyhow::Result<()> {
        let mut config = self.config.lock();
        let changed = config.changed_by(settings)?;
        let keys = settings.iter().map(Setting::key).collect::<Result<Vec<_>, _>>()?;
        let needs_restart = |name, mutability| {
            mutability == Mutability::Restart && changed.shown(name) != config.shown(name)
        };
        if let Some(key) =
            keys.iter().find(|key| self.serving && needs_restart(key.name, key.mutability))
        {
            bail!(ConfigError::NotLive(key.name));
        }
        if changed.paths != config.paths {
            self.check_moved(&changed)?;
        } else if changed.staging.paths != config.staging.paths {
            directory::check_apart(self.store(), &changed)?;
        }
        let values = changed.values(|key| keys.iter().any(|named| named.name == key.name));
        directory::save(&self.directory, values, &changed.paths)?;
        self.stack.configure(&changed)?;
        self.watchdog.set_timeout(Duration::from_secs_f64(changed.timeout));
        keys.iter().for_each(|key| info!("{} is now {}", key.name, changed.shown(key.name)));
        *config = changed;
        Ok(())
    }

    /// Checks that the libraries are where new settings say, as a slip would take the drive
    /// offline.
    fn check_moved(&self, changed: &Config) -> anyhow::Result<()> {
        directory::check_apart(self.store(), changed)?;
        let id = self.stack.array.id();
        let ours = |path: &&PathBuf| Label::read(self.store(), path).is_ok_and(|at| at.array == id);
        let found = changed.library_directories(&self.directory).iter().filter(ours).count();
        ensure!(
            found >= changed.data_libraries.into(),
            "array.paths would lead to {found} of the array's libraries, and it needs {}. Move their directories first",
            changed.data_libraries
        );
        Ok(())
    }

    pub fn scrub(&self, progress: Progress<'_>) -> anyhow::Result<Scrubbed> {
        ensure!(self.scrubbed.lock().replace(0.0).is_none(), "a scrub is already running");
        let mut pacer = Pacer::new(self);
        let checked = self.check_everything(&mut |done| {
            *self.scrubbed.lock() = Some(done);
            pacer.give_way(self);
            progress(done) && !self.is_stopping()
        });
        *self.scrubbed.lock() = None;
        let (report, losses) = checked?;
        let record = ScrubRecord {
            ended: schedule::now(),
            blocks_repaired: report.repaired_blocks,
            lost_ranges: losses.ranges() as u64,
            parity_checked: report.degraded_sets.is_empty(),
        };
        self.stack.array.logbook().change(|it| it.last_scrub = Some(record));
        self.stack.array.save_logbook();
        info!(
            checked_blocks = report.checked_blocks,
            repaired_blocks = report.repaired_blocks,
            lost_ranges = losses.ranges(),
            "the scrub is done"
        );
        Ok(Scrubbed {
            bytes_checked: bytes_in(report.checked_blocks),
            blocks_repaired: report.repaired_blocks,
            parity_mismatches: report.parity_mismatches,
            losses,
            degraded_sets: report.degraded_sets,
            offline_sets: report.offline_sets,
            read_only: self.frozen,
        })
    }

    fn check_everything(&self, progress: Progress<'_>) -> base::Result<(ScrubReport, Losses)> {
        self.stack.array.check();
        // What a client has written is part of what is checked, if there is room for it.
        let _ = self.stack.controller.flush();
        let mut report = self.stack.array.scrub(progress)?;
        let mut losses = self.stack.record_losses(&report.lost)?;
        if let Some(staging) = &self.stack.staging {
            let (repaired, damaged) = staging.scrub(&mut || progress(1.0))?;
            report.repaired_blocks += repaired;
            losses.lost.extend(damaged.iter().map(ByteRange::of));
        }
        Ok((report, losses))
    }
}
