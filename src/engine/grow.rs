//! `railyard grow`.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tracing::info;

use super::room::Room;
use super::site::Site;
use super::{Engine, Losses, Stack, directory, process};
use crate::array::{ArrayState, GrowthError, NewLibrary};
use crate::base::{Geometry, LibraryId, MAX_SLOTS, Progress, Role, Size, Wait};
use crate::engine::config::{Config, ConfigError};
use crate::store::Format;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Growth {
    /// How many each library is to have in all.
    Slots(u16),
    /// With no path, it goes beside the others.
    Library(Role, Option<PathBuf>),
}

/// The array as it is after growing, or would be.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GrowthReport {
    pub size_before: u64,
    pub size: u64,
    pub data_libraries: u8,
    pub parity_libraries: u8,
    /// The one that is added.
    pub library: Option<(LibraryId, PathBuf)>,
    /// About how much a new parity library takes.
    pub parity_bytes: u64,
    pub cautions: Vec<String>,
    /// What turned out to be lost while the parity was built.
    pub losses: Losses,
}

impl GrowthReport {
    fn of(before: &Config, grown: &Config) -> anyhow::Result<Self> {
        let Config { data_libraries, parity_libraries, .. } = *grown;
        let (size_before, size) = (before.drive_bytes()?, grown.drive_bytes()?);
        Ok(Self { size_before, size, data_libraries, parity_libraries, ..Self::default() })
    }
}

impl Stack {
    /// The settings that the array would have with so many slots.
    fn plan_slots(&self, config: &Config, slots: u16) -> anyhow::Result<Config> {
        let present = self.array.geometry().slots;
        ensure!(
            (present..=MAX_SLOTS).contains(&slots),
            ConfigError::Conflict(format!(
                "the libraries have {present} slots. They cannot shrink, and can have {MAX_SLOTS} at most"
            ))
        );
        self.drive.check_can_change("growth", Format::V2)?;
        let grown = config.with_slots(slots);
        Ok(grown.check().map(|()| grown)?)
    }

    /// Adds slots, and returns the settings that the array then has.
    pub fn grow(&self, config: &Config, slots: u16) -> anyhow::Result<Config> {
        let grown = self.plan_slots(config, slots)?;
        Ok(self.array.catalog().grow(slots).map(|()| grown)?)
    }

    /// Checks that a library can be added in `path`, and gives the settings that the array would then have.
    pub fn plan_library<'a>(
        &'a self,
        (config, directory): (&Config, &Path),
        role: Role,
        path: &'a Path,
    ) -> anyhow::Result<(NewLibrary<'a>, Config)> {
        self.drive.check_can_change("added library", Format::V3)?;
        ensure!(self.format() == Format::V3, "the upgrade is unfinished. Run `railyard upgrade`");
        // An array also shows as rebuilding while a request from before the last addition goes on.
        // `NewLibrary` refuses a real rebuild.
        let state = self.refreshed_report().state;
        ensure!(
            matches!(state, ArrayState::Healthy | ArrayState::Rebuilding),
            GrowthError::NotWhole
        );
        let new = NewLibrary::plan(&self.array, role, path)?;
        let mut grown = config.grown_to(&new.geometry);
        let paths = [config.library_directories(directory), vec![path.to_owned()]].concat();
        let named = Config { paths, ..grown.clone() };
        directory::check_apart(self.store(), &named)?;
        if !config.paths.is_empty() || grown.library_directories(directory) != named.paths {
            grown = named;
        }
        Ok((new, grown))
    }
}

impl Engine {
    /// Says what would happen, and changes nothing.
    pub fn plan_growth(&self, growth: &Growth) -> anyhow::Result<GrowthReport> {
        let config = self.config();
        match growth {
            Growth::Slots(slots) => {
                GrowthReport::of(&config, &self.stack.plan_slots(&config, *slots)?)
            }
            Growth::Library(role, path) => {
                let Self { stack, watchdog, directory, .. } = self;
                let room = &Room::measure(stack, watchdog);
                let site = Site { stack, watchdog, directory, config: &config, room };
                let path = site.choose(path.as_deref())?;
                self.replacer.check_unheld(&path)?;
                let grown = stack.plan_library((&config, directory), *role, &path)?.1;
                process::check_files(&self.files, grown.geometry().libraries().len())?;
                Ok(GrowthReport {
                    cautions: site.cautions(&path),
                    library: Some((grown.geometry().newest_library(), path)),
                    parity_bytes: room.most_held_bytes,
                    ..GrowthReport::of(&config, &grown)?
                })
            }
        }
    }

    /// `device_bytes` is the size of a device that is to follow the drive's. A new parity is waited
    /// for, and goes on by itself if the wait ends.
    pub fn grow(
        &self,
        growth: &Growth,
        device_bytes: Option<u64>,
        progress: Progress<'_>,
    ) -> anyhow::Result<GrowthReport> {
        let no_moves = (self.replacer.hold_moves(Wait::Yes))
            .context("a library is being moved or rebuilt on a spare. Grow when that has ended")?;
        ensure!(
            device_bytes.is_none_or(|bytes| has_had(&self.config(), bytes)),
            "the device is attached to another drive, since this one never had its size"
        );
        let mut report = self.plan_growth(growth)?;
        if let Growth::Slots(slots) = growth {
            self.settings.grow(*slots)?;
            info!(
                "the libraries have {slots} slots, and the drive has {}",
                Size(report.size).rounded()
            );
        }
        if let (Growth::Library(role, _), Some((library, path))) = (growth, &report.library) {
            self.settings.add_library(*role, path)?;
            info!("library {library} is added, in {}", path.display());
            self.replacer.take_in(*library, path)?;
            drop(no_moves);
            if *role == Role::Parity {
                report.losses =
                    self.replacer.await_rebuild(*library, progress).with_context(|| {
                        format!("library {library} is added, but does not have all its parity yet")
                    })?;
            }
        }
        Ok(report)
    }

    /// Adds the fewest slots that give the drive so many bytes.
    pub(super) fn grow_to_hold(&self, bytes: u64) -> anyhow::Result<()> {
        let config = self.config();
        let is_enough =
            |slots: &u16| config.with_slots(*slots).drive_bytes().is_ok_and(|it| it >= bytes);
        let slots = (config.slots..=MAX_SLOTS).find(is_enough);
        let size = Size(bytes).rounded();
        match slots.with_context(|| format!("its drive cannot grow to {size}"))? {
            slots if slots == config.slots => Ok(()),
            slots => self.grow(&Growth::Slots(slots), None, Progress::UNWATCHED).map(drop),
        }
    }
}

/// Whether the drive has ever had this size.
fn has_had(config: &Config, bytes: u64) -> bool {
    let has_it = |at: &Geometry| config.grown_to(at).drive_bytes().ok() == Some(bytes);
    let mut geometry = config.first_geometry();
    let steps = config.additions.iter().map(|it| (it.slots, Some(it.role)));
    steps.chain([(config.slots, None)]).any(|(slots, role)| {
        let found = (geometry.slots..=slots).any(|slots| has_it(&geometry.with_slots(slots)));
        geometry = geometry.with_slots(slots);
        geometry = role.and_then(|role| geometry.with_library(role)).unwrap_or(geometry);
        found
    })
}
