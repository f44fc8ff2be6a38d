//! `railyard upgrade`.

use std::time::Duration;

use anyhow::{bail, ensure};
use tracing::info;

use super::task::Pacer;
use super::{Engine, Losses, Progress, Stack};
use crate::array::ArrayState;
use crate::base::{Error, Result};
use crate::store::Format;

impl Stack {
    /// The oldest format that anything is still stored in.
    pub fn format(&self) -> Format {
        let staged = self.staging.as_ref().map_or(0, |staging| staging.unconverted_blocks());
        let converted = staged == 0 && self.array.unconverted().is_empty();
        if converted { self.array.stamp().format } else { Format::V1 }
    }

    /// Converts whatever is left in format 1. Each step is kept, so it goes on from where it was.
    pub fn upgrade(&self, progress: Progress<'_>) -> Result<()> {
        // A write-once log must first have said which of its rows are torn.
        self.layout.start()?;
        self.array.begin_upgrade()?;
        let sets = self.array.unconverted();
        let earlier = self.array.written().len() - sets.len();
        let parts = self.array.written().len() + 1;
        for (index, slot) in (earlier..).zip(sets) {
            let mut done = 0.0;
            while done < 1.0 {
                done = self.array.convert(slot)?;
                if !progress((index as f64 + done) / parts as f64) {
                    return Err(Error::Stopping);
                }
            }
        }
        let mut progress = |done| progress((parts as f64 - 1.0 + done) / parts as f64);
        self.staging.as_ref().map_or(Ok(()), |staging| staging.convert(&mut progress))
    }
}

impl Engine {
    /// Returns the ranges that turned out lost, or nothing if the array needed no upgrade.
    pub fn upgrade(&self, progress: Progress<'_>) -> anyhow::Result<Option<Losses>> {
        if self.stack.format() == Format::NEWEST {
            return Ok(None);
        }
        ensure!(!self.stack.is_read_only(), "the server is read-only. Stop it, and upgrade then");
        ensure!(self.upgraded.lock().replace(0.0).is_none(), "an upgrade is already running");
        let mut pacer = Pacer::new(self);
        let outcome = self.upgrade_while_whole(&mut |done| {
            *self.upgraded.lock() = Some(done);
            pacer.give_way(self);
            progress(done) && !self.is_stopping()
        });
        *self.upgraded.lock() = None;
        outcome?;
        info!("the array is in format {}", Format::NEWEST.number());
        Ok(Some(self.stack.losses(&self.stack.array.logbook().lost())?))
    }

    fn upgrade_while_whole(&self, progress: Progress<'_>) -> anyhow::Result<()> {
        loop {
            let array = self.refreshed_report();
            match array.state {
                ArrayState::Healthy => match self.stack.upgrade(progress) {
                    // A library has dropped out, and may be back already.
                    Err(_) if self.refreshed_report().state != ArrayState::Healthy => {}
                    other => return Ok(other?),
                },
                ArrayState::Rebuilding if array.rebuild_paused.is_none() => {
                    let done = self.upgraded.lock().unwrap_or_default();
                    ensure!(progress(done), Error::Stopping);
                    std::thread::sleep(Duration::from_millis(50));
                }
                _ => bail!(
                    "an upgrade needs every disc, and the array is not healthy. `railyard status` \
                     shows what to do. Then run this again, and it goes on from where it was"
                ),
            }
        }
    }
}
