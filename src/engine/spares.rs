//! Hot spares: when one is used, and whether each is ready.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::Engine;
use super::disks::{self, HostDisk};
use super::retention::now;
use crate::array::{ArrayReport, ArrayState, LibraryState, Replacement};
use crate::base::{LibraryId, Progress, Size, Wait};
use crate::store;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// After a failure the pause doubles up to this, since each attempt may read much.
const MAX_PAUSE: Duration = Duration::from_secs(3600);

/// The names here are those of `status --json`, so they never change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SpareReport {
    pub path: PathBuf,
    /// Why it cannot be used.
    pub problem: Option<String>,
    /// The library that is being rebuilt on it.
    pub library: Option<LibraryId>,
    /// Whether it is on a library's disk, though no two libraries share one.
    pub shares_disk: bool,
    /// Whether it holds part of a rebuild.
    #[serde(skip)]
    is_begun: bool,
    /// The library of which it has finished some discs.
    #[serde(skip)]
    begun_for: Option<LibraryId>,
}

impl SpareReport {
    pub fn is_ready(&self) -> bool {
        self.problem.is_none() && self.library.is_none()
    }
}

#[derive(Default)]
pub struct Spares {
    /// As they were last found.
    found: Mutex<Vec<SpareReport>>,
    /// The last at each spare, while the library is still gone.
    attempts: Mutex<BTreeMap<PathBuf, Attempt>>,
}

struct Attempt {
    library: LibraryId,
    /// From 0 to 1, while it runs.
    done: Option<f64>,
    failure: Option<String>,
    pause: Duration,
    ended: Instant,
}

impl Spares {
    /// Also shows in `array` the rebuild that is going on.
    pub fn describe(&self, array: &mut ArrayReport) -> Vec<SpareReport> {
        let mut all = self.found.lock().clone();
        all.retain(|spare| array.libraries.iter().all(|it| it.path != spare.path));
        for spare in &mut all {
            let attempts = self.attempts.lock();
            let Some(Attempt { library, done, failure, .. }) = attempts.get(&spare.path) else {
                continue;
            };
            let report = &mut array.libraries[library.index()];
            if report.state == LibraryState::Failed {
                (spare.library, report.rebuilt) = (Some(*library), report.rebuilt.or(*done));
                spare.problem = spare.problem.take().or(failure.clone());
                if array.state == ArrayState::Degraded && done.is_some() && failure.is_none() {
                    array.state = ArrayState::Rebuilding;
                }
            }
        }
        all
    }

    /// Looks at each spare.
    pub(super) fn inspect(&self, engine: &Engine) -> Vec<SpareReport> {
        let (mut spares, in_use) =
            (engine.config().spares, engine.stack.array.membership().directories());
        // The server's arguments may still list one that has become a library.
        spares.retain(|spare| !in_use.contains(spare));
        let watched = [spares.clone(), engine.config().staging_directories(&engine.directory)];
        engine.upkeep.with(|it| it.keep_mount_points_of(&watched.concat()));
        let report = |path| {
            let mut spare = SpareReport { path, ..SpareReport::default() };
            spare.problem = check(engine, &mut spare).err().map(|error| format!("{error:#}"));
            spare
        };
        let found = Vec::from_iter(spares.into_iter().map(report));
        found.clone_into(&mut self.found.lock());
        found
    }

    fn rebuild(&self, engine: &Engine, library: LibraryId, spare: &Path) {
        info!("library {library} is being rebuilt on the spare {}", spare.display());
        let change = |change: &dyn Fn(&mut Attempt)| {
            let (pause, ended) = (Duration::ZERO, Instant::now());
            let first = Attempt { library, done: None, failure: None, pause, ended };
            change(self.attempts.lock().entry(spare.to_owned()).or_insert(first));
            true
        };
        let note = |done| change(&|it| (it.library, it.done) = (library, Some(done)));
        note(0.0);
        let outcome = engine.replacer.rebuild_on_spare(library, spare, Progress::new(&note));
        let Some(error) = outcome.err().filter(|_| !engine.is_stopping()) else {
            self.attempts.lock().remove(spare);
            return;
        };
        let failure = format!("library {library} cannot be rebuilt there for now: {error:#}");
        warn!("the spare {}: {failure}", spare.display());
        change(&|it| {
            (it.done, it.failure, it.ended) = (None, Some(failure.clone()), Instant::now());
            it.pause = (it.pause * 2).clamp(CHECK_INTERVAL, MAX_PAUSE);
        });
    }
}

/// Fills in the rest of the report, and fails if the spare cannot be used.
fn check(engine: &Engine, spare: &mut SpareReport) -> anyhow::Result<()> {
    let (array, path) = (&engine.stack.array, &spare.path);
    let any = Replacement::new(array, LibraryId(0), path);
    spare.is_begun = any.is_unfinished();
    spare.begun_for = spare.is_begun.then(|| any.begun_for()).flatten();
    ensure!(spare.is_begun || store::is_vacant(engine.stack.store(), path)?, "it is not empty");
    let look = |path: &Path| Some((HostDisk::for_new_directory(path)?, disks::disc_bytes(path)));
    let ((disk, is_read_only), begun_bytes) =
        disks::probe(&engine.watchdog, path, look)?.context("neither it nor its parent exists")?;
    ensure!(!is_read_only, "it is read-only");
    // Or the rebuild would fill the filesystem beneath.
    let is_mounted = engine.upkeep.with(|it| it.is_still_mounted(path, &disk.mount_point));
    ensure!(is_mounted, "its disk is no longer mounted");
    let room = engine.gauges.room.get().unwrap_or_default();
    let has = disk.free_bytes.saturating_add(begun_bytes.unwrap_or(0));
    let [has_text, needs] = [has, room.least_held_bytes].map(|bytes| Size(bytes).rounded());
    ensure!(
        has >= room.least_held_bytes,
        "it has room for {has_text}, and a library holds {needs}"
    );
    spare.shares_disk = room.disks.len() >= engine.stack.libraries_in_service().len().max(2)
        && room.find(&disk).is_some();
    Ok(())
}

/// A library that has been gone for long enough, if the others can rebuild it. One whose spare is
/// begun comes first.
fn overdue(engine: &Engine, array: &ArrayReport, spares: &[SpareReport]) -> Option<LibraryId> {
    let after = engine.config().spare_after;
    let is_overdue = |(library, since): &(&LibraryId, &u64)| {
        let is_gone =
            array.libraries.get(library.index()).is_some_and(|it| it.state == LibraryState::Failed);
        // The time on record is rounded down.
        is_gone && now().abs_diff(**since) as f64 > after
    };
    let is_new = |library: &LibraryId| spares.iter().all(|it| it.begun_for != Some(*library));
    let found = engine
        .upkeep
        .with(|it| it.gone_since.iter().filter(is_overdue).map(|it| *it.0).min_by_key(is_new));
    found.filter(|_| array.state != ArrayState::Offline)
}

pub(super) fn use_spares(engine: &Engine) -> Duration {
    let (spares, array) = (&engine.spares, &engine.stack.array);
    let mut all = spares.inspect(engine);
    if all.is_empty() || !engine.serving || engine.stack.is_read_only() {
        return CHECK_INTERVAL;
    }
    let report = array.report();
    if report.libraries.iter().all(|it| it.state != LibraryState::Failed) {
        spares.attempts.lock().clear();
        // What was begun for a library that has returned is of no more use.
        let _no_moves = engine.replacer.hold_moves(Wait::No).inspect(|_| {
            for spare in all.iter().filter(|it| it.is_begun) {
                let _ = Replacement::new(array, LibraryId(0), &spare.path).claim_directory();
            }
        });
    } else if let Some(library) = overdue(engine, &report, &all) {
        let attempts = spares.attempts.lock();
        let is_due = |it: &Attempt| it.ended.elapsed() >= it.pause;
        all.retain(|it| it.problem.is_none() && attempts.get(&it.path).is_none_or(is_due));
        all.sort_by_key(|it| {
            (attempts.contains_key(&it.path), it.begun_for != Some(library), it.shares_disk)
        });
        drop(attempts);
        all.first().inspect(|spare| spares.rebuild(engine, library, &spare.path));
    }
    CHECK_INTERVAL
}
