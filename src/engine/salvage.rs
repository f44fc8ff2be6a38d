//! `railyard salvage`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::ensure;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::jobs::Job;
use super::losses::{VolumeLoss, in_bytes};
use super::{ByteRange, Engine, Losses, Stack};
use crate::array::{ArrayState, Salvager, Scrub};
use crate::base::{Error, LibraryId, Progress, Result, VolumeBlock};
use crate::volume::LayoutAdmin;
use crate::volume::staging::LOST_NOTE;

/// The names here are those of `salvage --json`, so they never change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Salvage {
    #[serde(flatten)]
    pub losses: Losses,
    /// What no range can say.
    pub notes: Vec<String>,
}

impl Stack {
    /// The top of the layers that store anything, which staging is even while it is being emptied.
    fn storage(&self) -> &dyn LayoutAdmin {
        self.staging.as_ref().map_or(&*self.drive.layout, |staging| &**staging)
    }

    /// All that a salvage may cost. It gives up nothing that may come back.
    pub fn assess(&self, progress: Progress<'_>) -> Result<Salvage> {
        let blocks = Salvager::new(&self.array, &|slot| self.drive.layout.unused_rows(slot))
            .assess(progress)?;
        let mut salvage = Salvage::default();
        match self.losses(&blocks) {
            Ok(losses) => salvage.losses = losses,
            Err(error) => {
                let (layout, volumes) = (&self.drive.layout, self.volumes.as_ref());
                let on_drive = layout.owners(&blocks);
                let in_volumes = volumes.map_or(Ok(Vec::new()), |it| it.preview_owners(&blocks));
                let why = match (&on_drive, &in_volumes) {
                    (Ok(_), Ok(_)) => "Snapshots that share those blocks lose them too",
                    (Ok(_), Err(_)) => "Any range of a volume or a snapshot may be lost too",
                    (Err(_), _) => {
                        "The map cannot be read, so any range of the drive, a volume or a snapshot may be lost"
                    }
                };
                let whole = vec![VolumeBlock(0)..VolumeBlock(layout.blocks())];
                salvage.losses.lost = in_bytes(on_drive.unwrap_or(whole));
                let loss = |(volume, owners)| VolumeLoss { volume, lost: in_bytes(owners) };
                salvage.losses.lost_in_volumes =
                    in_volumes.into_iter().flatten().map(loss).collect();
                salvage.notes.push(format!("{why}: {error}"));
            }
        }
        if let Some(staging) = &self.staging {
            let (_, damaged) = staging.staged().scrub(progress)?;
            salvage.losses.lost.extend(damaged.iter().map(ByteRange::of));
            salvage.notes.extend(staging.lifecycle().is_lost().then(|| LOST_NOTE.to_owned()));
        }
        Ok(salvage)
    }

    /// Gives up whatever cannot be read, and returns what that cost. Every library is in service.
    pub fn salvage(&self, progress: Progress<'_>) -> Result<Salvage> {
        let array = &self.array;
        let _salvaging = array.loss_policy().begin_salvage()?;
        array.discard_unusable_discs()?;
        let mut notes = Vec::new();
        let mut revived = BTreeSet::new();
        loop {
            revived.extend(array.health().offline_sets());
            let losses = self.revive_and_scrub(&mut notes, progress);
            // A set that the repairs themselves have taken offline takes another pass.
            let is_done = array.health().offline_sets().iter().all(|slot| revived.contains(slot));
            if is_done || matches!(losses, Err(Error::Stopping)) {
                return Ok(Salvage { losses: losses?, notes });
            }
        }
    }

    fn revive_and_scrub(&self, notes: &mut Vec<String>, progress: Progress<'_>) -> Result<Losses> {
        let array = &self.array;
        let [reviving, scrubbing] = [0, 1].map(|half| progress.part(half, 2));
        Salvager::new(array, &|slot| self.drive.layout.unused_rows(slot)).revive_sets(reviving)?;
        notes.extend(self.storage().salvage()?);

        array.poll_now();
        while array.rebuilder().step() {
            reviving.reach(1.0)?;
        }
        // Writes that were waiting for their set.
        self.flush()?;
        let lost = Scrub::new(array).all(scrubbing)?.lost;
        if let Some(staging) = self.staging.as_ref().filter(|staging| staging.is_on()) {
            staging.clear_unwritten(&lost, progress)?;
            staging.staged().rescue(&self.drive.layout.owners(&lost)?)?;
        }
        self.record_losses(&lost)
    }
}

impl Engine {
    pub fn assess(self: &Arc<Self>, progress: Progress<'_>) -> anyhow::Result<Salvage> {
        self.start_if_possible();
        self.stack.refreshed_report();
        let mut salvage =
            self.jobs.run(Job::Salvage, progress, |progress| Ok(self.stack.assess(progress)?))?;
        if salvage.losses.ranges() > 0 {
            let note = |library| {
                let spare = self.replacer.begun_spare(library)?;
                Some(format!(
                    "The spare {} has part of library {library}. A salvage keeps that, so it may lose less",
                    spare.display()
                ))
            };
            salvage.notes.extend(self.stack.array.geometry().libraries().iter().filter_map(note));
        }
        salvage.notes.extend(self.replacer.discs_on_spares());
        Ok(salvage)
    }

    /// `paths` gives new directories to libraries that are out of service.
    pub fn salvage(
        self: &Arc<Self>,
        paths: &[(LibraryId, PathBuf)],
        progress: Progress<'_>,
    ) -> anyhow::Result<Salvage> {
        ensure!(!self.stack.is_read_only(), "the server is read-only. Stop it, and salvage then");
        self.start_if_possible();
        self.stack.refreshed_report();
        let advice = self.replacer.discs_on_spares();
        ensure!(advice.is_empty(), "nothing is given up yet. {}", advice.join("\n"));
        self.replacer.replace_failed_libraries(paths, progress)?;
        self.jobs.run(Job::Salvage, progress, |progress| {
            let salvage = self.stack.salvage(progress)?;
            warn!(lost_ranges = salvage.losses.ranges(), "the array is salvaged");
            if !self.stack.is_started() {
                self.start()?;
            }
            let is_healthy =
                matches!(self.stack.await_rebuild(|| progress.reach(1.0)), Ok(ArrayState::Healthy));
            ensure!(is_healthy, "the array is still not healthy. `railyard status` shows why");
            Ok(salvage)
        })
    }

    /// The damage that a salvage is for may keep the array from starting.
    fn start_if_possible(self: &Arc<Self>) {
        if !self.stack.is_started() {
            let _ = self.start();
        }
    }
}
