//! `railyard scrub`.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::info;

use super::events::{Event, EventKind};
use super::gauges::GaugeReader;
use super::jobs::Job;
use super::losses::{ByteRange, Losses};
use super::upkeep::{UnfinishedScrub, Upkeep};
use super::{Engine, Stack, retention};
use crate::array::{Scrub, ScrubRecord, ScrubReport};
use crate::base::{self, Progress, Slot, bytes_in, runs};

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

/// Lets a scrub that someone asks for take over from one that runs by itself.
#[derive(Default)]
pub struct ScrubTurns {
    requests: AtomicUsize,
    /// Held by the one that runs by itself.
    background: Mutex<()>,
}

impl Engine {
    /// Begins afresh. If the server stops first, its next run goes on from there.
    pub fn scrub(&self, progress: Progress<'_>) -> anyhow::Result<Scrubbed> {
        let ScrubTurns { requests, background } = &self.scrub_turns;
        requests.fetch_add(1, SeqCst);
        drop(background.lock());
        let outcome = self.scrub_from(None, progress);
        if progress.reach(1.0).is_err() && !self.is_stopping() {
            self.upkeep.with(|it| it.scrub = None);
        }
        requests.fetch_sub(1, SeqCst);
        outcome
    }

    /// Goes on from where the last scrub was interrupted, if it was. Making way is no failure.
    pub(super) fn scrub_in_background(&self) -> anyhow::Result<()> {
        let ScrubTurns { requests, background } = &self.scrub_turns;
        let (_turn, go_on) =
            (background.lock(), |_| requests.load(SeqCst) == 0 && !self.is_stopping());
        let scrub = || self.scrub_from(self.upkeep.with(|it| it.scrub), Progress::new(&go_on));
        match go_on(0.0).then(scrub) {
            Some(Err(error)) if go_on(0.0) => Err(error),
            _ => Ok(()),
        }
    }

    fn scrub_from(
        &self,
        earlier: Option<UnfinishedScrub>,
        progress: Progress<'_>,
    ) -> anyhow::Result<Scrubbed> {
        let (report, losses) = self.jobs.run(Job::Scrub, progress, |progress| {
            Ok(check_everything(&self.stack, &self.upkeep, earlier, progress)?)
        })?;
        let earlier = earlier.unwrap_or_default();
        let record = ScrubRecord {
            ended: retention::now(),
            blocks_repaired: report.repaired_blocks.saturating_add(earlier.repaired_blocks),
            lost_ranges: losses.ranges() as u64,
            parity_checked: report.degraded_sets.is_empty() && !earlier.lacked_discs,
        };
        self.upkeep.with(|it| it.scrub = None);
        let _ = self.gauges.refresh(self, GaugeReader::Command);
        let ScrubRecord { blocks_repaired: repaired, lost_ranges: lost, .. } = record;
        let message =
            format!("the scrub is done. Blocks repaired: {repaired}. Ranges lost: {lost}");
        self.events.emit(Event::new(EventKind::ScrubEnded, message));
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
}

fn check_everything(
    stack: &Stack,
    upkeep: &Upkeep,
    earlier: Option<UnfinishedScrub>,
    progress: Progress<'_>,
) -> base::Result<(ScrubReport, Losses)> {
    stack.array.check();
    // What a client has written is part of what is checked, if there is room for it.
    let _ = stack.flush();
    let start = earlier.unwrap_or_default();
    let note = |cursor, found: &ScrubReport| {
        let repaired_blocks = start.repaired_blocks.saturating_add(found.repaired_blocks);
        let lacked_discs = start.lacked_discs || !found.degraded_sets.is_empty();
        upkeep
            .with(|it| it.scrub = Some(UnfinishedScrub { cursor, repaired_blocks, lacked_discs }));
    };
    let mut report = Scrub::resuming(&stack.array, start.cursor, &note).all(progress)?;
    if earlier.is_some() {
        report.lost = runs::merged(report.lost.into_iter().chain(stack.array.logbook().lost()));
    }
    let mut losses = stack.record_losses(&report.lost)?;
    if let Some(staging) = &stack.staging {
        let (repaired, damaged) = staging.staged().scrub(progress)?;
        report.repaired_blocks += repaired;
        losses.lost.extend(damaged.iter().map(ByteRange::of));
    }
    Ok((report, losses))
}
