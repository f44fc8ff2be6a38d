//! Settings: what they are, what they may be, and where they come from.

mod keys;
mod source;
mod staging;
#[cfg(test)]
mod tests;
mod value;
mod worm;

use std::path::{Path, PathBuf};

pub use keys::Mutability;
pub use source::{Setting, edit, read_file, read_text};

use crate::array::Modes;
use crate::clock::TimingMode;
use crate::controller::{ReadMode, WriteMode};
use crate::geometry::address::{BLOCK_BYTES, bytes_in};
use crate::geometry::size::Size;
use crate::geometry::{Geometry, Medium};
use crate::layout::shingled;
use crate::physics::Physics;
use crate::physics::drive::Mechanism;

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
        "{key} is {stored} in this array, and cannot become {given}. It is fixed when an array is made"
    )]
    Fixed { key: &'static str, stored: String, given: String },
    #[error("{0} cannot change while serving. Stop the server first")]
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
    /// How long a disk may take over one call, in seconds.
    pub timeout: f64,
    pub slots: u16,
    pub drives: u8,
    pub disc_size: Size,
    pub write_mode: WriteMode,
    pub read_mode: ReadMode,
    pub buffer: Size,
    pub timing: TimingMode,
    pub speedup: f64,
    pub physics: Physics,
    pub shingled: shingled::Tuning,
    pub power_cut: bool,
    /// In seconds.
    pub scrub_every: Option<f64>,
    pub staging: staging::StagingConfig,
    pub worm: worm::WormConfig,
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
            timeout: 25.0,
            slots: 150,
            drives: 2,
            disc_size: Size(2_600_000_000),
            write_mode: WriteMode::Buffered,
            read_mode: ReadMode::Buffered,
            buffer: Size(128 << 20),
            timing: TimingMode::Off,
            speedup: 1.0,
            physics: Physics::default(),
            shingled: shingled::Tuning::default(),
            power_cut: false,
            scrub_every: None,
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
            slots: self.slots,
            drives: self.drives,
            unit_rows,
            rows: self.disc_size.0 / self.stripe_unit.0 * unit_rows,
            medium: Medium::Rewritable,
        };
        let medium = match self.layout {
            LayoutKind::Direct => Medium::Rewritable,
            LayoutKind::Shingled => Medium::Shingled(self.shingled.shingles(&plain)),
            LayoutKind::Worm => Medium::WriteOnce,
        };
        Geometry { medium, ..plain }
    }

    pub fn mechanism(&self) -> Result<Mechanism, ConfigError> {
        Mechanism::new(self.physics, bytes_in(self.geometry().rows), self.stripe_unit.0).map_err(
            |error| {
                ConfigError::Conflict(format!(
                    "timing.inner_track_sectors and timing.outer_track_sectors: {error}"
                ))
            },
        )
    }

    pub fn modes(&self) -> Modes {
        Modes {
            verify: self.write_mode != WriteMode::Buffered,
            sync_in_place: self.write_mode == WriteMode::Bufferless,
            read_ahead: self.read_mode == ReadMode::Buffered,
        }
    }

    /// Each library's directory, for an array in `directory`.
    pub fn library_directories(&self, directory: &Path) -> Vec<PathBuf> {
        let own = |library| directory.join(format!("library-{library}"));
        if self.paths.is_empty() {
            self.geometry().libraries().iter().map(own).collect()
        } else {
            self.paths.clone()
        }
    }

    /// Those, and staging's.
    pub fn data_directories(&self, directory: &Path) -> Vec<PathBuf> {
        let staging = self.staging_shape(directory).into_iter().flat_map(|shape| shape.paths);
        self.library_directories(directory).into_iter().chain(staging).collect()
    }

    /// Checks the settings against one another.
    pub fn check(&self) -> Result<(), ConfigError> {
        let conflict = |message: String| Err(ConfigError::Conflict(message));
        let libraries = self.geometry().libraries().len();
        if !self.paths.is_empty() && self.paths.len() != libraries {
            return conflict(format!(
                "array.paths names {} directories, and the array has {libraries} libraries. Give one for each",
                self.paths.len()
            ));
        }
        for (index, path) in self.paths.iter().enumerate() {
            if let Some(other) = self.paths[..index]
                .iter()
                .find(|other| path.starts_with(other) || other.starts_with(path))
            {
                return conflict(format!(
                    "array.paths has both {} and {}. Give each library a directory of its own",
                    other.display(),
                    path.display()
                ));
            }
        }
        if self.geometry().blocks() > i64::MAX as u64 / BLOCK_BYTES as u64 {
            return conflict("disc.size, library.slots and array.data_libraries make a drive over 8 EiB, which no client takes".into());
        }
        if self.layout == LayoutKind::Shingled {
            shingled::Shape::new(self.geometry(), &self.shingled)
                .map_err(|error| ConfigError::Conflict(error.to_string()))?;
        }
        if self.verify_peer && self.certificates.is_none() {
            return conflict("tls.verify_peer needs tls.certificates".into());
        }
        self.check_staging()?;
        self.check_worm()?;
        self.mechanism().map(drop)
    }
}
