//! `railyard salvage`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::{ByteRange, Engine, Losses, Progress, Stack};
use crate::array::{ArrayState, LibraryReport, LibraryState};
use crate::base::{Error, LibraryId, Result, VolumeBlock};
use crate::hardware::library::Part;
use crate::volume::staging::LOST_NOTE;
use crate::volume::{LayoutAdmin, Volume};

/// The names here are those of `salvage --json`, so they never change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Salvage {
    #[serde(flatten)]
    pub losses: Losses,
    /// What no range can say.
    pub notes: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("a salvage is already running")]
struct Busy;

impl Stack {
    /// The top of the layers that store anything, which staging is even while it is being emptied.
    fn storage(&self) -> &dyn LayoutAdmin {
        self.staging.as_ref().map_or(&*self.layout, |staging| &**staging)
    }

    /// All that a salvage may cost. It gives up nothing that may come back.
    pub fn assess(&self, progress: Progress<'_>) -> Result<Salvage> {
        let blocks = self.array.assess(&|slot| self.layout.unused_rows(slot), progress)?;
        let mut salvage = Salvage::default();
        match self.losses(&blocks) {
            Ok(losses) => salvage.losses = losses,
            Err(error) => {
                let (whole, why) = match self.layout.owners(&blocks) {
                    Ok(owners) => (owners, "Snapshots that share those blocks lose them too"),
                    Err(_) => (
                        vec![VolumeBlock(0)..VolumeBlock(self.layout.blocks())],
                        "The map cannot be read, so any range of the drive or a snapshot may be lost",
                    ),
                };
                salvage.losses.lost = whole.iter().map(ByteRange::of).collect();
                salvage.notes.push(format!("{why}: {error}"));
            }
        }
        if let Some(staging) = &self.staging {
            let (_, damaged) = staging.scrub(&mut || progress(1.0))?;
            salvage.losses.lost.extend(damaged.iter().map(ByteRange::of));
            salvage.notes.extend(staging.is_lost().then(|| LOST_NOTE.to_owned()));
        }
        Ok(salvage)
    }

    /// Gives up whatever cannot be read, and returns what that cost. Every library is in service.
    pub fn salvage(&self, progress: Progress<'_>) -> Result<Salvage> {
        let array = &self.array;
        let _salvaging = array.begin_salvage().ok_or(Error::failed(Busy))?;
        array.discard_unusable_discs()?;
        let mut notes = Vec::new();
        let mut revived = BTreeSet::new();
        loop {
            revived.extend(array.offline_sets());
            let losses = self.revive_and_scrub(&mut notes, progress);
            // A set that the repairs themselves have taken offline takes another pass.
            let is_done = array.offline_sets().iter().all(|slot| revived.contains(slot));
            if is_done || matches!(losses, Err(Error::Stopping)) {
                return Ok(Salvage { losses: losses?, notes });
            }
        }
    }

    fn revive_and_scrub(&self, notes: &mut Vec<String>, progress: Progress<'_>) -> Result<Losses> {
        let array = &self.array;
        array
            .revive_sets(&|slot| self.layout.unused_rows(slot), &mut |done| progress(done / 2.0))?;
        notes.extend(self.storage().salvage()?);

        array.poll_now();
        while array.maintain() {
            if !progress(0.5) {
                return Err(Error::Stopping);
            }
        }
        // Writes that were waiting for their set.
        self.controller.flush()?;
        let lost = array.scrub(&mut |done| progress(0.5 + done / 2.0))?.lost;
        if let Some(staging) = self.staging.as_ref().filter(|staging| staging.is_on()) {
            staging.clear_unwritten(&lost, &mut || progress(1.0))?;
            staging.rescue(&self.layout.owners(&lost)?)?;
        }
        self.record_losses(&lost)
    }
}

impl Engine {
    pub fn assess(self: &Arc<Self>, progress: Progress<'_>) -> anyhow::Result<Salvage> {
        self.start_if_possible();
        self.refreshed_report();
        Ok(self.stack.assess(&mut |done| progress(done) && !self.is_stopping())?)
    }

    /// `paths` gives new directories to libraries that are out of service.
    pub fn salvage(
        self: &Arc<Self>,
        paths: &[(LibraryId, PathBuf)],
        progress: Progress<'_>,
    ) -> anyhow::Result<Salvage> {
        ensure!(!self.stack.is_read_only(), "the server is read-only. Stop it, and salvage then");
        self.start_if_possible();
        self.replace_failed_libraries(paths)?;
        let mut go_on = |done| progress(done) && !self.is_stopping();
        let salvage = self.stack.salvage(&mut go_on)?;
        warn!(lost_ranges = salvage.losses.ranges(), "the array is salvaged");
        if !self.is_started() {
            self.start()?;
        }
        loop {
            let report = self.refreshed_report();
            match (report.state, report.rebuild_paused) {
                (ArrayState::Healthy, _) => return Ok(salvage),
                (ArrayState::Rebuilding, None) if go_on(1.0) => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                _ => bail!("the array is still not healthy. `railyard status` shows why"),
            }
        }
    }

    /// The damage that a salvage is for may keep the array from starting.
    fn start_if_possible(self: &Arc<Self>) {
        if !self.is_started() {
            let _ = self.start();
        }
    }

    /// Puts a blank library in the place of each that is out of service, or else changes nothing.
    fn replace_failed_libraries(&self, paths: &[(LibraryId, PathBuf)]) -> anyhow::Result<()> {
        let array = &self.stack.array;
        let _destinations = self.destinations.lock();
        let libraries = self.refreshed_report().libraries;
        for (library, _) in paths {
            self.check_part(Part::Library(*library))?;
            ensure!(
                libraries[library.index()].state == LibraryState::Failed,
                "library {library} is in service. `railyard replace` moves it"
            );
        }
        let mut config = self.config();
        config.paths = array.directories();
        let mut plan = Vec::new();
        for (library, report) in array.geometry().libraries().iter().zip(&libraries) {
            if report.state == LibraryState::Failed {
                let given = paths.iter().rfind(|(named, _)| *named == library);
                let path = self.choose_directory(library, report, given.map(|(_, path)| path))?;
                config.paths[library.index()] = path.clone().unwrap_or(report.path.clone());
                plan.push((library, path));
            }
        }
        super::directory::check_apart(self.store(), &config)?;
        for (library, path) in &plan {
            match path {
                Some(path) => array.install_blank(*library, path)?,
                None => array.renew_library(*library)?,
            }
            let old = &libraries[library.index()].path;
            let new = &config.paths[library.index()];
            if old != new {
                self.save_path(old, new)?;
            }
        }
        for (library, _) in plan {
            self.note_replacement(library, &config.paths[library.index()])?;
        }
        array.poll_now();
        Ok(())
    }

    /// The empty directory for a blank library, or none if an injected fault is all that ails it.
    fn choose_directory(
        &self,
        library: LibraryId,
        report: &LibraryReport,
        given: Option<&PathBuf>,
    ) -> anyhow::Result<Option<PathBuf>> {
        let array = &self.stack.array;
        if given.is_none() && report.is_stopped_by_fault() && array.has_label(library) {
            return Ok(None);
        }
        let path = given.unwrap_or(&report.path);
        let checked = match given {
            Some(_) => self.check_destination(&report.path, path),
            None => self.check_mounted(library, path),
        };
        checked.and_then(|()| Ok(array.claim_directory(library, path)?)).with_context(|| {
            format!("library {library} needs an empty directory (--path {library}=DIR)")
        })?;
        Ok(Some(path.clone()))
    }
}
