//! The settings under `staging`.

use std::path::{Path, PathBuf};

use super::{Config, ConfigError, LayoutKind};
use crate::base::{BLOCK_BYTES, Size};
use crate::model::physics::Seconds;
use crate::volume::staging::{Evict, StagingPolicy, StagingShape};

#[derive(Clone, Debug, PartialEq)]
pub struct StagingConfig {
    pub size: Option<Size>,
    /// Empty when staging lies in the array's directory.
    pub paths: Vec<PathBuf>,
    /// None leaves it to the layout.
    pub evict: Option<Evict>,
    /// How long clients must have been quiet before dirty blocks migrate unasked.
    pub idle: Option<Seconds>,
}

impl Default for StagingConfig {
    fn default() -> Self {
        Self { size: None, paths: Vec::new(), evict: None, idle: Some(60.0) }
    }
}

impl Config {
    /// The staging of an array in `directory`, if it has any.
    pub fn staging_shape(&self, directory: &Path) -> Option<StagingShape> {
        let size = self.staging.size.or(self.worm_staging_size())?;
        let mut paths = self.staging.paths.clone();
        if paths.is_empty() {
            paths.push(directory.join("staging"));
        }
        Some(StagingShape { blocks: size.0 / BLOCK_BYTES as u64, paths })
    }

    pub fn staging_policy(&self) -> StagingPolicy {
        let geometry = self.first_geometry();
        let (evict, batch_blocks, whole_blocks) = if self.layout == LayoutKind::Worm {
            let bucket = self.worm_settings().bucket_blocks;
            (Evict::Largest, bucket, bucket)
        } else {
            (Evict::Lru, geometry.set_blocks(), geometry.stripe_blocks())
        };
        StagingPolicy { evict: self.staging.evict.unwrap_or(evict), batch_blocks, whole_blocks }
    }

    pub(super) fn check_staging(&self) -> Result<(), ConfigError> {
        let in_library = |path: &PathBuf| self.paths.iter().any(|at| path.starts_with(at));
        let problem = match &self.staging.paths[..] {
            [_, _, _, ..] => "staging.paths takes one directory, or two as a mirror",
            [a, b] if a == b => "staging.paths names one directory twice, which mirrors nothing",
            paths if paths.iter().any(in_library) => {
                "staging.paths must lie outside the libraries of array.paths"
            }
            _ => return Ok(()),
        };
        Err(ConfigError::Conflict(problem.into()))
    }
}
