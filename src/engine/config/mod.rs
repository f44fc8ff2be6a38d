//! Settings: what they are, what they may be, and where they come from.

mod keys;
mod snapshot;
mod source;
mod staging;
#[cfg(test)]
mod tests;
mod value;
mod worm;

use std::path::{Path, PathBuf};

pub use keys::Mutability;
pub use snapshot::{MAX_KEPT, Retention, SnapshotConfig};
pub use source::{Setting, edit, read_file, read_text};
pub use worm::WormConfig;

use crate::base::{
    Additions, BLOCK_BYTES, Geometry, MAX_DRIVE_BYTES, MAX_SLOTS, Medium, Size, bytes_in,
};
use crate::hardware::library::Modes;
use crate::model::clock::TimingMode;
use crate::model::physics::Physics;
use crate::model::physics::drive::Mechanism;
use crate::store::is_remote;
use crate::volume::controller::WriteMode;
use crate::volume::shingled;

/// The fixed settings that `railyard grow` adds to.
pub const GROWING_KEYS: [&str; 3] =
    ["array.data_libraries", "array.parity_libraries", "library.slots"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadMode {
    Buffered,
    Bufferless,
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read {0}: {1}")]
    Read(PathBuf, std::io::Error),
    #[error("{0}: {1}")]
    Syntax(String, String),
    #[error("{origin}: there is no setting {key}. {hint}")]
    UnknownKey { origin: String, key: String, hint: String },
    #[error("{origin}: {key} cannot be {given}. It takes {allowed}")]
    BadValue { origin: String, key: &'static str, given: String, allowed: String },
    #[error(
        "{key} is {stored} in this array, and cannot become {given}. It is fixed when an array is made{}",
        if GROWING_KEYS.contains(key) { ", and only `railyard grow` adds to it" } else { "" }
    )]
    Fixed { key: &'static str, stored: String, given: String },
    #[error(
        "{0} cannot change while serving. Stop the server first, or edit railyard.toml and run `railyard reload`"
    )]
    NotLive(&'static str),
    /// Settings that are each allowed, but not together.
    #[error("{0}")]
    Conflict(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LayoutKind {
    Direct,
    Shingled,
    Worm,
}

/// `keys.rs` gives each field its name and its limits.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub data_libraries: u8,
    pub parity_libraries: u8,
    pub stripe_unit: Size,
    pub layout: LayoutKind,
    /// Empty when the libraries lie in the array's directory.
    pub paths: Vec<PathBuf>,
    pub spares: Vec<PathBuf>,
    /// In seconds.
    pub spare_after: f64,
    /// How long a disk may take over one call, in seconds.
    pub timeout: f64,
    pub slots: u16,
    /// The slots that the array was made with, if it has grown since. It is no setting.
    pub first_slots: Option<u16>,
    /// The libraries that it has been given since. Nor is this.
    pub additions: Additions,
    pub drives: u8,
    pub disc_size: Size,
    pub write_mode: WriteMode,
    pub read_mode: ReadMode,
    pub buffer: Size,
    pub battery: Option<PathBuf>,
    pub timing: TimingMode,
    pub speedup: f64,
    pub physics: Physics,
    pub shingled: shingled::Tuning,
    pub power_cut: bool,
    /// In seconds.
    pub scrub_every: Option<f64>,
    pub snapshot: SnapshotConfig,
    /// How long a command of the user's may take, in seconds.
    pub hook_timeout: f64,
    pub events_command: Option<String>,
    /// In seconds.
    pub max_backup_age: Option<f64>,
    pub staging: staging::StagingConfig,
    pub worm: WormConfig,
    pub certificates: Option<PathBuf>,
    pub verify_peer: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            data_libraries: 5,
            parity_libraries: 1,
            stripe_unit: Size(64 << 10),
            layout: LayoutKind::Direct,
            paths: Vec::new(),
            spares: Vec::new(),
            spare_after: 600.0,
            timeout: 25.0,
            slots: 150,
            first_slots: None,
            additions: Additions::default(),
            drives: 2,
            disc_size: Size(2_600_000_000),
            write_mode: WriteMode::Buffered,
            read_mode: ReadMode::Buffered,
            buffer: Size(128 << 20),
            battery: None,
            timing: TimingMode::Off,
            speedup: 1.0,
            physics: Physics::default(),
            shingled: shingled::Tuning::default(),
            power_cut: false,
            scrub_every: None,
            snapshot: Default::default(),
            hook_timeout: 60.0,
            events_command: None,
            max_backup_age: Some(8.0 * 86_400.0),
            staging: Default::default(),
            worm: Default::default(),
            certificates: None,
            verify_peer: false,
        }
    }
}

impl Config {
    pub fn geometry(&self) -> Geometry {
        let unit_rows = self.stripe_unit.0 / BLOCK_BYTES as u64;
        let plain = Geometry {
            data_libraries: self.data_libraries,
            parity_libraries: self.parity_libraries,
            slots: self.first_slots(),
            drives: self.drives,
            unit_rows,
            rows: self.disc_size.0 / self.stripe_unit.0 * unit_rows,
            medium: Medium::Rewritable,
            additions: self.additions,
        };
        let medium = match self.layout {
            LayoutKind::Direct => Medium::Rewritable,
            LayoutKind::Shingled => {
                Medium::Shingled(self.shingled.shingles(&plain.without_additions()))
            }
            LayoutKind::Worm => Medium::WriteOnce,
        };
        Geometry { medium, slots: self.slots, ..plain }
    }

    pub fn first_slots(&self) -> u16 {
        self.first_slots.unwrap_or(self.slots)
    }

    /// The geometry that the array was made with.
    pub fn first_geometry(&self) -> Geometry {
        self.geometry().without_additions().with_slots(self.first_slots())
    }

    /// These settings once the array has that geometry. They are not yet checked.
    pub fn grown_to(&self, grown: &Geometry) -> Self {
        let Geometry { data_libraries, parity_libraries, slots, additions, .. } = *grown;
        let first_slots = Some(self.first_slots()).filter(|first| *first != slots);
        Self { data_libraries, parity_libraries, slots, first_slots, additions, ..self.clone() }
    }

    pub fn with_slots(&self, slots: u16) -> Self {
        self.grown_to(&self.geometry().with_slots(slots))
    }

    /// That with which the array was made.
    pub fn shingled_shape(&self) -> Result<shingled::Shape, ConfigError> {
        shingled::Shape::new(self.first_geometry(), &self.shingled)
            .and_then(|first| first.check_growth(self.slots).map(|()| first))
            .map_err(|error| ConfigError::Conflict(error.to_string()))
    }

    /// The size of the drive in bytes, unless the settings allow none.
    pub fn drive_bytes(&self) -> Result<u64, ConfigError> {
        self.check()?;
        Ok(bytes_in(match self.layout {
            LayoutKind::Direct => self.geometry().blocks(),
            LayoutKind::Shingled => {
                self.shingled_shape()?.grown_to(self.geometry()).exported_blocks
            }
            LayoutKind::Worm => self.worm_settings().blocks(&self.geometry()),
        }))
    }

    /// The fewest slots that make a drive of `size`.
    pub fn slots_for(&self, size: Size) -> Result<u16, ConfigError> {
        let bytes_with = |slots| Self { slots, ..self.clone() }.drive_bytes();
        let is_enough = |slots: &u16| bytes_with(*slots).is_ok_and(|bytes| bytes >= size.0);
        if let Some(slots) = (1..=MAX_SLOTS).find(is_enough) {
            return Ok(slots);
        }
        let most = (2..=MAX_SLOTS).rev().find_map(|slots| bytes_with(slots).ok());
        Err(ConfigError::Conflict(format!(
            "these discs and libraries make a drive of at most {}. Raise disc.size",
            Size(most.map_or_else(|| bytes_with(1), Ok)?).rounded()
        )))
    }

    pub fn mechanism(&self) -> Result<Mechanism, ConfigError> {
        const KEYS: &str = "timing.inner_track_sectors and timing.outer_track_sectors";
        Mechanism::new(self.physics, bytes_in(self.geometry().rows), self.stripe_unit.0)
            .map_err(|error| ConfigError::Conflict(format!("{KEYS}: {error}")))
    }

    pub fn modes(&self) -> Modes {
        Modes {
            verify: self.write_mode != WriteMode::Buffered,
            sync_in_place: self.write_mode == WriteMode::Bufferless,
            read_ahead: self.read_mode == ReadMode::Buffered,
        }
    }

    /// Each library's directory, for an array in `directory`. Settings from before a library was added
    /// may not name it.
    pub fn library_directories(&self, directory: &Path) -> Vec<PathBuf> {
        let unnamed = self.geometry().libraries().iter().skip(self.paths.len());
        let own = unnamed.map(|library| directory.join(format!("library-{library}")));
        self.paths.iter().cloned().chain(own).collect()
    }

    pub fn staging_directories(&self, directory: &Path) -> Vec<PathBuf> {
        self.staging_shape(directory).map(|shape| shape.paths).unwrap_or_default()
    }

    pub fn data_directories(&self, directory: &Path) -> Vec<PathBuf> {
        [self.library_directories(directory), self.staging_directories(directory)].concat()
    }

    /// Checks the settings against one another.
    pub fn check(&self) -> Result<(), ConfigError> {
        let conflict = |message: String| Err(ConfigError::Conflict(message));
        let libraries = self.geometry().libraries().len();
        let first_libraries = libraries - usize::from(self.additions.count());
        if !self.paths.is_empty() && !(first_libraries..=libraries).contains(&self.paths.len()) {
            return conflict(format!(
                "array.paths names {} directories, and the array has {libraries} libraries. Give one for each",
                self.paths.len()
            ));
        }
        for (index, path) in self.paths.iter().enumerate() {
            let overlaps = |other: &&PathBuf| path.starts_with(other) || other.starts_with(path);
            if let Some(other) = self.paths[..index].iter().find(overlaps) {
                return conflict(format!(
                    "array.paths has both {} and {}. Give each library a directory of its own",
                    other.display(),
                    path.display()
                ));
            }
        }
        if self.geometry().blocks() > MAX_DRIVE_BYTES / BLOCK_BYTES as u64 {
            return conflict("disc.size, library.slots and array.data_libraries make a drive over 8 EiB, which no client takes".into());
        }
        if self.layout == LayoutKind::Shingled {
            self.shingled_shape()?;
        }
        if self.battery.as_deref().is_some_and(is_remote) {
            return conflict("controller.battery must be a directory on this machine".into());
        }
        if self.verify_peer && self.certificates.is_none() {
            return conflict("tls.verify_peer needs tls.certificates".into());
        }
        self.check_worm()?;
        self.check_staging()?;
        self.check_snapshot()?;
        self.mechanism().map(drop)
    }
}
