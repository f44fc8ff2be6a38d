//! `railyard scrub`.

use serde::{Deserialize, Serialize};
use tracing::info;

use super::jobs::Job;
use super::losses::Losses;
use super::status::ByteRange;
use super::{Engine, retention};
use crate::array::{Scrub, ScrubRecord, ScrubReport};
use crate::base::{self, Progress, Slot, bytes_in};
use crate::volume::Volume;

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
    pub fn scrub(&self, progress: Progress<'_>) -> anyhow::Result<Scrubbed> {
        let (report, losses) =
            self.jobs.run(Job::Scrub, progress, |progress| Ok(self.check_everything(progress)?))?;
        let record = ScrubRecord {
            ended: retention::now(),
            blocks_repaired: report.repaired_blocks,
            lost_ranges: losses.ranges() as u64,
            parity_checked: report.degraded_sets.is_empty(),
        };
        self.stack.array.logbook().change(|it| it.last_scrub = Some(record));
        self.stack.array.logbook().save();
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
        let mut report = Scrub::new(&self.stack.array).all(progress)?;
        let mut losses = self.stack.record_losses(&report.lost)?;
        if let Some(staging) = &self.stack.staging {
            let (repaired, damaged) = staging.staged().scrub(progress)?;
            report.repaired_blocks += repaired;
            losses.lost.extend(damaged.iter().map(ByteRange::of));
        }
        Ok((report, losses))
    }
}
