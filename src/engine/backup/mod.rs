//! `railyard backup`: one engine is the source and another the target, and a link joins them.

mod compare;
mod link;
mod protocol;
mod round;
mod source;
mod target;

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

pub use link::BackupLink;
pub use round::Round;
pub use source::{BackupOptions, BackupReport};
pub use target::TargetSide;

use super::Engine;
use super::advice;
use super::config::Setting;
use super::events::{Event, EventKind};
use super::jobs::Job;
use super::retention::{Taker, now};
use super::upkeep::BackupScope;
use crate::base::{ArrayId, Progress};
use crate::store::hash;
use crate::volume::{
    BackupTarget, Holder, Snapshot, SnapshotName, SnapshotPath, TargetId, VolumeName,
};

/// The names here are those of `status --json`, so they never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LastBackup {
    pub target: String,
    /// None for the drive.
    #[serde(default)]
    pub volume: Option<VolumeName>,
    /// The newest snapshot that it is known to have.
    pub snapshot: SnapshotName,
    /// When that was taken, in seconds since 1970.
    pub created: u64,
    pub age_seconds: u64,
}

impl LastBackup {
    pub fn path(&self) -> SnapshotPath {
        SnapshotPath::new(self.volume.as_ref(), &self.snapshot)
    }
}

#[derive(Default)]
pub struct Backups {
    /// The targets that are being sent to.
    sending: Mutex<BTreeSet<String>>,
    /// Held while this array is a target.
    answering: Mutex<()>,
}

fn scope_of(array: ArrayId, BackupOptions { target, volumes, .. }: &BackupOptions) -> BackupScope {
    let names = BTreeSet::from_iter(volumes.iter().map(|it| it.as_ref().map(VolumeName::as_str)));
    BackupScope { target: target.clone(), volumes: hash(array, format!("{names:?}").as_bytes()) }
}

impl Engine {
    /// `link` is the input and the output that lead to the target.
    pub fn back_up(
        &self,
        options: &BackupOptions,
        link: [OwnedFd; 2],
        watcher: Progress<'_>,
    ) -> anyhow::Result<BackupReport> {
        let target = &options.target;
        ensure!(
            options.verify || options.no_snapshot || !self.stack.is_read_only(),
            "the array is read-only, so it can take no snapshot. --no-snapshot sends those that it has"
        );
        let mut volumes = Vec::new();
        ensure!(
            self.backups.sending.lock().insert(target.clone()),
            "a backup to {target} is already running"
        );
        let scope = scope_of(self.stack.array.id(), options);
        if !options.verify {
            self.upkeep.with(|it| it.running_backups.push(scope.clone()));
            self.upkeep.save_if_possible();
        }
        let outcome = self.jobs.run(Job::Backup, watcher, |progress| {
            volumes = self.stack.chosen_volumes(&options.volumes)?;
            let volumes = &volumes;
            let done = Cell::new(0.0);
            let go_on = || progress.reach(done.get()).is_ok();
            let mut link = BackupLink::new(link, options.timeout, &go_on)?;
            options.rate.into_iter().for_each(|rate| link.limit_rate(rate));
            let round = Round { admin: &self.volumes, volumes, options, link: &mut link };
            let note = |share| {
                done.set(share);
                go_on()
            };
            round.run(&|| self.take_snapshot(Taker::Backup, volumes), Progress::new(&note))
        });
        let failure = match &outcome {
            Ok(report) if options.verify => report.damage_on_target(options.skip_lost),
            Ok(report) => report.failure.clone().or(report.damage_on_target(options.skip_lost)),
            Err(error) => (!options.verify).then(|| format!("{error:#}")),
        };
        match failure {
            // A verification that finds nothing, or cannot run, says nothing of the last backup.
            None if options.verify => {}
            None => {
                info!("the backup to {target} is done");
                let is_of_all = options.volumes.is_empty()
                    || volumes.len() == self.stack.known_volumes().len() + 1;
                let is_mended = |failed: &BackupScope| {
                    *failed == scope || is_of_all && failed.target == *target
                };
                self.upkeep.with(|it| it.failed_backups.retain(|(failed, _)| !is_mended(failed)));
            }
            Some(why) => {
                let message = self.upkeep.with(|it| it.note_failed_backup(scope.clone(), &why));
                warn!("{message}");
                self.events.emit(Event::new(EventKind::BackupFailed, message));
            }
        }
        self.upkeep.with(|it| it.running_backups.retain(|running| *running != scope));
        self.upkeep.save_if_possible();
        self.backups.sending.lock().remove(target);
        if !options.verify && !self.stack.is_read_only() {
            // Also after a failure, or each night without a link would leave a snapshot behind.
            if let Err(error) = self.prune(&volumes) {
                warn!("the earlier snapshots are not pruned: {error}");
            }
        }
        outcome.with_context(|| format!("the backup to {target} has failed"))
    }

    /// Answers the source of a backup. `settings` are applied once a stream is accepted.
    pub fn be_backup_target(
        &self,
        (verify, timeout, settings): (bool, Duration, &[Setting]),
        link: [OwnedFd; 2],
        watcher: Progress<'_>,
    ) -> anyhow::Result<()> {
        let go_on = || watcher.reach(0.0).is_ok() && !self.is_stopping();
        let mut link = BackupLink::new(link, timeout, &go_on)?;
        let Some(_alone) = self.backups.answering.try_lock() else {
            return target::refuse(&mut link, anyhow!("a backup to it is already running"));
        };
        let settings = Cell::new(settings);
        let prepare = |bytes| {
            ensure!(!verify, "it is open only to be verified");
            if let settings @ [_, ..] = settings.take() {
                self.settings.set(settings)?;
            }
            self.grow_to_hold(bytes).map(|()| self.config().snapshot)
        };
        let (admin, streams) = (&self.volumes, &self.streams);
        let complete =
            &|sentence: &str| advice::complete(sentence, &self.directory, &self.config());
        let target =
            TargetSide { id: self.target_id(), admin, streams, prepare: &prepare, complete };
        // The link has failed, which the source tells its user.
        if let Err(error) = target.serve(&mut link) {
            warn!("a backup to this array has ended early: {error:#}");
        }
        Ok(())
    }

    /// A copy of the array has another, since it goes its own way.
    fn target_id(&self) -> TargetId {
        let (host, place) = (rustix::system::uname(), self.stack.store().resolve(&self.directory));
        let place = [host.nodename().to_bytes_with_nul(), place.as_os_str().as_encoded_bytes()];
        TargetId(hash(self.stack.array.id(), &place.concat()))
    }

    /// For each target the drive's, and that of the volume whose backup is the oldest if that is older
    /// still. The drive's come first, the newest of them first. It waits for no disc.
    pub(super) fn last_backups(&self) -> Vec<LastBackup> {
        let own = self.stack.drive.layout.snapshots().map(|it| it.held()).unwrap_or_default();
        let named = self.stack.volumes.iter();
        let named = named.flat_map(|it| it.snapshots(|_, it| !it.annotation.holds.is_empty()));
        let held = own.into_iter().map(|it| (None, it)).chain(named.map(|it| (Some(it.0), it.1)));
        let mut newest = BTreeMap::new();
        for (order, (volume, Snapshot { name, created, annotation })) in held.enumerate() {
            for holder in annotation.holds {
                let Holder::Backup(BackupTarget { id, label: target }) = holder else { continue };
                let (snapshot, age_seconds) = (name.clone(), now().saturating_sub(created));
                let last =
                    LastBackup { target, volume: volume.clone(), snapshot, created, age_seconds };
                newest.insert((id, volume.clone()), (order, last));
            }
        }
        let (mut shown, newest) = (Vec::new(), Vec::from_iter(newest));
        for all in newest.chunk_by(|a, b| a.0.0 == b.0.0) {
            let oldest = all.iter().map(|it| &it.1).min_by_key(|(_, it)| it.created);
            shown.extend(all.first().map(|it| &it.1).filter(|(_, it)| it.volume.is_none()));
            shown.extend(oldest.filter(|(_, it)| it.volume.is_some()));
        }
        shown.sort_by_key(|(order, it)| (it.volume.is_some(), Reverse(*order)));
        shown.into_iter().map(|(_, it)| it.clone()).collect()
    }
}
