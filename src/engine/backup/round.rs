//! One run of `railyard backup`, on the source: the drive and then each other volume in turn.
//!
//! A clone is younger than its origin's volume, so the target has that origin when the clone's turn
//! comes. An origin that it lacks is sent as a snapshot of the first volume that descends from it,
//! and deleted there once all have been sent. A volume that fails keeps no other from its turn.

use std::collections::BTreeSet;

use anyhow::{bail, ensure};

use super::link::BackupLink;
use super::protocol::{BackupQuery, Listing, VolumeTerms, ask, tell};
use super::source::{BackupOptions, BackupReport, SourceSide, ids_of};
use crate::base::Progress;
use crate::engine::{VolumeAdmin, VolumeStack};
use crate::volume::{Attachment, Guid, VolumeSpec};

const TAKES_NO_VOLUMES: &str = "the target cannot have volumes, which need the shingled layout and \
    format 3. `--volume ''` backs up the drive alone";

const FAILURES_NAMED: usize = 3;

pub struct Round<'a, 'b> {
    pub admin: &'a VolumeAdmin,
    /// Oldest first.
    pub volumes: &'a [VolumeStack],
    pub options: &'a BackupOptions,
    pub link: &'a mut BackupLink<'b>,
}

/// The ids under which the target may have a volume's origins, the newest first.
fn origins_of(volume: &VolumeStack) -> anyhow::Result<Vec<Guid>> {
    let history = volume.snapshots()?.history()?.into_iter().map(|it| it.1);
    Ok(history.rev().filter(|it| it.is_origin()).flat_map(|it| ids_of(&it)).collect())
}

/// What became of `all` volumes, of which the run did not get to the last so many.
fn summarize(mut failures: Vec<String>, unreached: usize, all: usize) -> String {
    let done = all - unreached - failures.len();
    let unnamed = failures.len().saturating_sub(FAILURES_NAMED);
    failures.truncate(FAILURES_NAMED);
    for (count, fate) in [(unnamed, "Others failed"), (unreached, "Not reached"), (done, "Done")] {
        failures.extend((count > 0).then(|| format!("{fate}: {count} of {all}")));
    }
    failures.join(". ")
}

impl Round<'_, '_> {
    /// `take` takes the backup's own snapshots, once the target has answered.
    pub fn run(
        mut self,
        take: &dyn Fn() -> anyhow::Result<Vec<Attachment>>,
        progress: Progress<'_>,
    ) -> anyhow::Result<BackupReport> {
        let outcome = self.converse(take, progress);
        tell(self.link, &BackupQuery::Goodbye);
        outcome
    }

    fn converse(
        &mut self,
        take: &dyn Fn() -> anyhow::Result<Vec<Attachment>>,
        progress: Progress<'_>,
    ) -> anyhow::Result<BackupReport> {
        let Self { admin, options, volumes, .. } = *self;
        let drive = &admin.stack.drive;
        drive.snapshots()?;
        let listing: Listing = ask(self.link, &BackupQuery::List { run: drive.array.env().nonce })?;
        let has_named = volumes.iter().any(|it| it.spec.is_some());
        let sends_origins = has_named && listing.takes_volumes && !options.verify;
        if sends_origins {
            // A volume that cannot tell, as when it has been deleted, is dealt with in its turn.
            let all = BTreeSet::from_iter(volumes.iter().flat_map(origins_of).flatten());
            ask::<()>(self.link, &BackupQuery::Origins(Vec::from_iter(all)))?;
        }
        let _new = (!options.verify && !options.no_snapshot).then(take).transpose()?;
        let (mut report, mut any, mut failures) = (BackupReport::default(), false, Vec::new());
        let mut waiting = volumes.iter().enumerate();
        for (index, volume) in waiting.by_ref() {
            let progress = progress.part(index, volumes.len());
            match self.turn(volume, (&listing, sends_origins), &mut report, progress) {
                Ok(done) => any |= done,
                Err(_) if !admin.stack.has(volume) && self.link.is_open() => {}
                Err(error) if volumes.len() == 1 && volume.spec.is_none() => return Err(error),
                Err(error) => failures.push(format!("{}: {error:#}", volume.title())),
            }
            if !failures.is_empty() && !self.link.is_open() {
                break;
            }
        }
        if !failures.is_empty() {
            let failure = Some(summarize(failures, waiting.len(), volumes.len()));
            return Ok(BackupReport { failure, ..report });
        }
        if let Some(gone) = volumes.iter().find(|it| !any && !admin.stack.has(it)) {
            bail!("{} has been deleted", gone.title());
        }
        ensure!(any || options.verify, "this array has no snapshot to send");
        ensure!(any, "the target has none of this array's snapshots");
        if sends_origins && options.volumes.is_empty() {
            ask::<()>(self.link, &BackupQuery::AllSent)?;
        }
        if drive.is_read_only() && !options.verify {
            let unheld = "this array is read-only, so no snapshot is held for the next backup";
            report.warnings.push(unheld.to_owned());
        }
        for (side, annotates) in
            [("this array", drive.annotates()), ("the target", listing.annotates)]
        {
            report.warnings.extend((!annotates).then(|| format!(
                "{side} is in an older format, so each backup reads all data on both sides, cannot be \
                 resumed, and prunes nothing there. `railyard upgrade` converts it"
            )));
        }
        Ok(report)
    }

    /// Says whether the volume had anything to send or to verify.
    fn turn(
        &mut self,
        stack: &VolumeStack,
        (of_drive, sends_origins): (&Listing, bool),
        report: &mut BackupReport,
        progress: Progress<'_>,
    ) -> anyhow::Result<bool> {
        let Self { admin, options, .. } = *self;
        let has_any = !stack.snapshots()?.ids()?.is_empty();
        let own = match stack.spec.clone() {
            _ if !admin.stack.has(stack) => return Ok(false),
            Some(spec) if has_any => {
                ensure!(of_drive.takes_volumes, TAKES_NO_VOLUMES);
                let origins = (!options.verify).then(|| origins_of(stack)).transpose()?;
                let VolumeSpec { name, guid, created, blocks, access, .. } = spec;
                let terms = VolumeTerms { name, guid, created, blocks, access, origins };
                ask::<Option<Listing>>(self.link, &BackupQuery::Volume(terms))?
            }
            _ => None,
        };
        let listing = if stack.spec.is_some() { own.as_ref() } else { Some(of_drive) };
        let snapshots = &admin.snapshots(stack.clone());
        let mut source = SourceSide { stack, snapshots, options, sends_origins, link: self.link };
        let any = match listing.filter(|_| has_any) {
            Some(listing) if options.verify => source.verify(listing, report, progress)?,
            Some(listing) => source.back_up(listing, report, progress).map(|()| true)?,
            None => false,
        };
        let lacks = if options.verify { "is not on the target" } else { "has no snapshot to send" };
        report.warnings.extend((!any).then(|| format!("{} {lacks}", stack.title())));
        Ok(any)
    }
}
