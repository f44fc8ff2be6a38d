//! `railyard upgrade`.

use anyhow::ensure;
use tracing::info;

use super::jobs::Job;
use super::{Engine, Losses, Stack};
use crate::array::ArrayState;
use crate::base::{Progress, Result};
use crate::store::Format;

impl Stack {
    /// The oldest format that anything is still stored in.
    pub fn format(&self) -> Format {
        let staged = self.staging.as_ref().map_or(0, |staging| staging.unconverted_blocks());
        let converted = staged == 0 && self.array.catalog().unconverted().is_empty();
        if converted { self.array.stamp().format } else { Format::V1 }
    }

    /// Converts whatever is left in an older format. Each step is kept, so it goes on from where it was.
    pub fn upgrade(&self, progress: Progress<'_>) -> Result<()> {
        // A write-once log must first have said which of its rows are torn.
        self.drive.layout.start()?;
        self.array.begin_upgrade()?;
        let sets = self.array.catalog().unconverted();
        let earlier = self.array.catalog().written().len() - sets.len();
        let parts = self.array.catalog().written().len() + 1;
        for (index, slot) in (earlier..).zip(sets) {
            self.array.convert(slot, progress.part(index, parts))?;
        }
        self.staging
            .as_ref()
            .map_or(Ok(()), |staging| staging.convert(progress.part(parts - 1, parts)))
    }
}

impl Engine {
    /// Returns the ranges that turned out lost, or nothing if the array needed no upgrade.
    pub fn upgrade(&self, progress: Progress<'_>) -> anyhow::Result<Option<Losses>> {
        if self.stack.format() == Format::NEWEST {
            return Ok(None);
        }
        ensure!(!self.stack.is_read_only(), "the server is read-only. Stop it, and upgrade then");
        self.jobs.run(Job::Upgrade, progress, |progress| self.upgrade_while_whole(progress))?;
        info!("the array is in format {}", Format::NEWEST.number());
        Ok(Some(self.stack.known_losses()?))
    }

    fn upgrade_while_whole(&self, progress: Progress<'_>) -> anyhow::Result<()> {
        let done = || self.jobs.share_done(Job::Upgrade).unwrap_or_default();
        loop {
            ensure!(
                self.stack.await_rebuild(|| progress.reach(done()))? == ArrayState::Healthy,
                "an upgrade needs every disc, and the array is not healthy. `railyard status` shows \
                 what to do. Then run this again, and it goes on from where it was"
            );
            match self.stack.upgrade(progress) {
                // A library has dropped out, and may be back already.
                Err(_) if self.stack.refreshed_report().state != ArrayState::Healthy => {}
                other => return Ok(other?),
            }
        }
    }
}
