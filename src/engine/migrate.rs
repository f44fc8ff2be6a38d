//! What is asked of staging, by an operator or by the passing of time.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;
use tracing::{info, warn};

use super::jobs::Job;
use super::{Engine, Purpose};
use crate::base::{Progress, Size, bytes_in};
use crate::store::{HostStore, Store};
use crate::volume::Volume;
use crate::volume::staging::{Evict, Staging};

const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Idle migration that has failed waits so long before it tries again.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);

impl Engine {
    fn staging(&self) -> anyhow::Result<&Staging> {
        self.stack.staging.as_deref().context("this array has no staging. staging.size turns it on")
    }

    /// Moves every write that was answered before the call to the discs, and counts the bytes.
    pub fn migrate(&self, progress: Progress<'_>) -> anyhow::Result<u64> {
        // Staging may be what keeps the buffer from emptying, so that is tried again afterwards.
        let flushed = self.stack.drive.controller.flush();
        let Some(staging) = self.stack.staging.as_ref().filter(|staging| staging.is_on()) else {
            return Ok(flushed.map(|()| 0)?);
        };
        let migrate = || {
            self.jobs.run(Job::Migration, progress, |it| Ok(staging.migrator().migrate_all(it)?))
        };
        let mut blocks = migrate()?;
        if flushed.is_err() {
            self.stack.drive.controller.flush()?;
            blocks += migrate()?;
        }
        Ok(bytes_in(blocks))
    }

    pub fn abandon_staging(&self) -> anyhow::Result<()> {
        HostStore.create_directory(&super::controller_directory(&self.directory))?;
        self.staging()?.lifecycle().abandon()?;
        Ok(self.stack.battery().end_lineage()?)
    }
}

/// Writes the staging that the array last had into its settings, if a file of it can be found.
fn adopt_staging(directory: &Path) -> anyhow::Result<()> {
    let engine = Engine::open(directory, &[], Purpose::Settings)?;
    let Ok(staging) = engine.staging() else { return Ok(()) };
    let Some(last) = staging.copies().last_shape() else { return Ok(()) };
    let mut config = engine.config();
    let libraries = engine.stack.array.membership().directories();
    // What lay in the array's former directory may still be there, beside the libraries.
    let beside_libraries = |path: &PathBuf| {
        let inside = path.strip_prefix(directory).ok()?;
        let parents = libraries.iter().flat_map(|library| library.ancestors().skip(1));
        let holds = |parent: &Path| libraries.iter().filter(|at| at.starts_with(parent)).count();
        let found = parents.filter(|parent| staging.copies().has_file_in(&parent.join(inside)));
        Some(found.max_by_key(|parent| (holds(parent), parent.components().count()))?.join(inside))
    };
    let paths: Vec<_> =
        last.paths.iter().map(|path| beside_libraries(path).unwrap_or(path.clone())).collect();
    if !paths.iter().any(|path| staging.copies().has_file_in(path)) {
        return Ok(());
    }
    let held: Vec<_> =
        paths.iter().filter(|path| staging.copies().has_file_in(path)).cloned().collect();
    super::directory::claim(&HostStore, directory, engine.stack.array.id(), &held);
    // Settings that have survived stand.
    config.staging.size.get_or_insert(Size(bytes_in(last.blocks)));
    if config.staging.paths.is_empty() || paths != last.paths {
        config.staging.paths = paths;
    }
    let values = config.values(|key| matches!(key.name, "staging.size" | "staging.paths"));
    super::directory::save(directory, values, &config.paths)
}

/// Gives an array that was just recovered its staging, or has it go on without if it
/// `may_abandon` it. Says if it was lost.
pub fn recover_staging(directory: &Path, may_abandon: bool) -> anyhow::Result<bool> {
    adopt_staging(directory)?;
    let engine = Engine::open(directory, &[], Purpose::Command)?;
    let lost = engine.staging().is_ok_and(|it| it.lifecycle().is_lost());
    if lost && may_abandon {
        engine.abandon_staging()?;
    }
    Ok(lost)
}

/// Migrates while no client is active. Under `largest` nothing leaves before it must.
pub(super) fn migrate_when_idle() -> impl FnMut(&Engine) -> Duration + Send {
    let mut traffic = 0;
    let mut quiet_since = Instant::now();
    let mut migrating = false;
    move |engine| {
        if std::mem::replace(&mut traffic, engine.jobs.traffic()) != traffic {
            quiet_since = Instant::now();
        }
        let config = engine.config();
        let idle =
            config.staging.idle.is_some_and(|idle| quiet_since.elapsed().as_secs_f64() >= idle)
                && config.staging_policy().evict == Evict::Lru
                && !engine.stack.is_read_only();
        match engine.staging().ok().filter(|_| idle).map(|it| it.migrator().migrate_next()) {
            Some(Ok(true)) => {
                migrating = true;
                return Duration::ZERO;
            }
            Some(Ok(false)) if std::mem::take(&mut migrating) => {
                info!("all that was staged is on the discs");
            }
            Some(Err(error)) => {
                warn!("staged writes cannot be put on the discs, and are kept: {error}");
                return RETRY_INTERVAL;
            }
            Some(Ok(false)) | None => {}
        }
        IDLE_CHECK_INTERVAL
    }
}
