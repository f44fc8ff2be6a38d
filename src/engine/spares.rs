//! Hot spares: when one is used, and whether each is ready.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::retention::now;
use super::{Engine, disks};
use crate::array::{ArrayReport, ArrayState, LibraryState, ReplaceError, Replacement};
use crate::base::{LibraryId, Progress};
use crate::store;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// After a failure the pause doubles up to this, since each attempt may read much.
const MAX_PAUSE: Duration = Duration::from_secs(3600);

/// The names here are those of `status --json`, so they never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpareReport {
    pub path: PathBuf,
    /// Why it cannot be used.
    pub problem: Option<String>,
    /// The library that is being rebuilt on it.
    pub library: Option<LibraryId>,
}

#[derive(Default)]
pub struct Spares(Mutex<State>);

#[derive(Default)]
struct State {
    unusable: BTreeMap<PathBuf, String>,
    /// Which library is being rebuilt where, and how far that has come.
    at_work: Option<(LibraryId, PathBuf, f64)>,
    /// Why the last attempt has failed.
    failure: Option<String>,
}

impl Spares {
    /// Also shows in `array` the rebuild that is going on.
    pub fn describe(&self, spares: &[PathBuf], array: &mut ArrayReport) -> Vec<SpareReport> {
        let state = self.0.lock();
        if let Some((library, _, done)) = state.at_work {
            array.libraries[library.index()].rebuilt.get_or_insert(done);
            if array.state == ArrayState::Degraded && state.failure.is_none() {
                array.state = ArrayState::Rebuilding;
            }
        }
        let report = |path: &PathBuf| SpareReport {
            path: path.clone(),
            problem: state.unusable.get(path).cloned(),
            library: state.at_work.as_ref().filter(|it| it.1 == *path).map(|it| it.0),
        };
        let is_unused = |spare: &&PathBuf| array.libraries.iter().all(|it| it.path != **spare);
        spares.iter().filter(is_unused).map(report).collect()
    }

    pub fn failure(&self) -> Option<String> {
        self.0.lock().failure.clone()
    }

    /// Looks at each spare, and returns those that are ready. One that has been begun comes first.
    pub(super) fn inspect(&self, engine: &Engine) -> Vec<PathBuf> {
        let (mut spares, in_use) =
            (engine.config().spares, engine.stack.array.membership().directories());
        // The server's arguments may still list one that has become a library.
        spares.retain(|spare| !in_use.contains(spare));
        let is_listed = |path: &Vec<u8>| spares.iter().any(|it| it.as_os_str().as_bytes() == path);
        engine.upkeep.with(|it| it.spare_mount_points.retain(|path, _| is_listed(path)));
        let (mut ready, mut unusable) = (Vec::new(), BTreeMap::new());
        for spare in spares {
            match check(engine, &spare) {
                Ok(is_begun) => ready.insert(if is_begun { 0 } else { ready.len() }, spare),
                Err(error) => _ = unusable.insert(spare, format!("{error:#}")),
            }
        }
        self.0.lock().unusable = unusable;
        ready
    }
}

/// Says whether a rebuild has been begun there.
fn check(engine: &Engine, spare: &Path) -> anyhow::Result<bool> {
    let (store, own) = (engine.stack.store(), spare.to_owned());
    let is_begun = Replacement::new(&engine.stack.array, LibraryId(0), spare).is_unfinished();
    ensure!(is_begun || store::is_vacant(store, spare)?, "it is not empty");
    let look = move || {
        let there = own.ancestors().take(2).find(|path| path.is_dir())?;
        Some((disks::mount_point(there), disks::is_read_only(there)))
    };
    let (point, is_read_only) =
        engine.watchdog.run(spare, look)?.context("neither it nor its parent exists")?;
    ensure!(!is_read_only, "it is read-only");
    // Or the rebuild would fill the filesystem beneath.
    engine.upkeep.with(|entries| {
        let (key, now) = (spare.as_os_str().as_bytes().to_vec(), point.as_os_str().as_bytes());
        let known = entries.spare_mount_points.entry(key).or_default();
        ensure!(
            known.len() <= now.len() || !known.starts_with(now),
            "its disk is no longer mounted"
        );
        now.clone_into(known);
        Ok(is_begun)
    })
}

/// A library that has been gone for long enough, if the others can rebuild it.
fn overdue(engine: &Engine) -> Option<LibraryId> {
    let (array, after) = (engine.stack.array.report(), engine.config().spare_after);
    let is_overdue = |(library, since): &(&LibraryId, &u64)| {
        let is_gone =
            array.libraries.get(library.index()).is_some_and(|it| it.state == LibraryState::Failed);
        // The time on record is rounded down.
        is_gone && now().abs_diff(**since) as f64 > after
    };
    let found = engine.upkeep.with(|it| it.gone_since.iter().find(is_overdue).map(|it| *it.0));
    found.filter(|_| array.state != ArrayState::Offline)
}

pub(super) fn use_spares() -> impl FnMut(&Engine) -> Duration + Send {
    let (mut pause, mut failed_at) = (Duration::ZERO, Instant::now());
    let mut refusals = BTreeMap::<PathBuf, u32>::new();
    move |engine| {
        let mut ready = engine.spares.inspect(engine);
        ready.sort_by_key(|spare| refusals.get(spare).copied());
        let state = &engine.spares.0;
        let may_change = engine.serving && !engine.stack.is_read_only();
        let Some((library, spare)) = overdue(engine).zip(ready.first()).filter(|_| may_change)
        else {
            (state.lock().failure, pause) = (None, Duration::ZERO);
            return CHECK_INTERVAL;
        };
        if failed_at.elapsed() < pause {
            return CHECK_INTERVAL;
        }
        info!("library {library} is being rebuilt on the spare {}", spare.display());
        let note = |done| {
            state.lock().at_work = Some((library, spare.clone(), done));
            true
        };
        note(0.0);
        let failure = engine.replacer.rebuild_on_spare(library, spare, Progress::new(&note)).err();
        if let Some(ReplaceError::Io(..) | ReplaceError::Occupied(_)) | None =
            failure.as_ref().and_then(|error| error.downcast_ref())
        {
            *refusals.entry(spare.clone()).or_default() += u32::from(failure.is_some());
        }
        let failure = failure.filter(|_| !engine.is_stopping()).map(|error| {
            format!(
                "library {library} cannot be rebuilt on the spare {} for now: {error:#}",
                spare.display()
            )
        });
        failure.iter().for_each(|failure| warn!("{failure}"));
        pause = failure
            .as_ref()
            .map_or(Duration::ZERO, |_| (pause * 2).clamp(CHECK_INTERVAL, MAX_PAUSE));
        failed_at = Instant::now();
        let mut state = state.lock();
        (state.at_work, state.failure) = (None, failure);
        CHECK_INTERVAL
    }
}
