//! The source's side of a backup: it finds what the target lacks, and sends that.
//!
//! A snapshot is held before any of it is sent, and its base is let go only once the target has
//! answered for it. So whichever side crashes, the source still has the target's newest snapshot.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};

use super::compare::{Pair, differences};
use super::link::Link;
use super::protocol::{Arriving, Listing, Query, Runs, ask, await_answer, tell};
use crate::base::{Error, Progress, VolumeBlock, runs};
use crate::engine::receive::BackupTerms;
use crate::engine::snapshot_admin::{SnapshotAdmin, new_guid};
use crate::engine::{ByteRange, Stack};
use crate::volume::backup::SendOptions;
use crate::volume::{Attachment, BackupTarget, Holder, ResumePoint, Snapshot, SnapshotName};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BackupOptions {
    /// As the user has given it.
    pub target: String,
    pub verify: bool,
    pub no_snapshot: bool,
    pub full: bool,
    pub force: bool,
    pub skip_lost: bool,
    /// In bytes a second.
    pub rate: Option<u64>,
    pub timeout: Duration,
}

/// The names here are those of `backup --json`, so they never change.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct BackupReport {
    pub sent: Vec<SentSnapshot>,
    pub verified: Vec<VerifiedSnapshot>,
    /// Whether a verification has found that the target's drive differs from its last backup.
    pub target_has_changed: bool,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SentSnapshot {
    pub name: SnapshotName,
    pub name_on_target: SnapshotName,
    pub base: Option<SnapshotName>,
    pub resumed: bool,
    pub sent_bytes: u64,
    /// What reads as an error on the target.
    pub lost: Vec<ByteRange>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VerifiedSnapshot {
    pub name: SnapshotName,
    pub differences: Vec<ByteRange>,
    /// Whether the source cannot read some of those, so that the target may have the only copy.
    pub lost_on_source: bool,
}

/// A snapshot of the source, and what may be its copy on the target.
#[derive(Clone)]
struct Common {
    own: Snapshot,
    copy: Snapshot,
}

impl Common {
    fn names(&self) -> Pair<'_> {
        [&self.own.name, &self.copy.name]
    }

    fn is_certain(&self) -> bool {
        self.own.annotation.guid.is_some() && self.own.annotation.guid == self.copy.annotation.guid
    }
}

/// Those with one id, and those with one name of which either has no id. Oldest first.
fn in_common(own: &[Snapshot], theirs: &[Snapshot]) -> Vec<Common> {
    let by_guid: HashMap<_, _> =
        theirs.iter().filter_map(|it| Some((it.annotation.guid?.0, it))).collect();
    let by_name: HashMap<_, _> = theirs.iter().map(|it| (it.name.to_string(), it)).collect();
    let pair = |own: &Snapshot| {
        let guid = own.annotation.guid;
        let namesake =
            by_name.get(&own.name.to_string()).filter(|it| guid.and(it.annotation.guid).is_none());
        let copy = guid.and_then(|guid| by_guid.get(&guid.0)).or(namesake)?;
        Some(Common { own: own.clone(), copy: (*copy).clone() })
    };
    own.iter().filter_map(pair).collect()
}

pub struct Source<'a, 'b> {
    pub stack: &'a Stack,
    pub snapshots: &'a SnapshotAdmin,
    pub options: &'a BackupOptions,
    pub link: &'a mut Link<'b>,
}

impl Source<'_, '_> {
    /// `take` takes the backup's own snapshot, once the target has answered.
    pub fn run(
        mut self,
        take: &dyn Fn() -> anyhow::Result<Attachment>,
        progress: Progress<'_>,
    ) -> anyhow::Result<BackupReport> {
        self.stack.snapshots()?;
        let listing: Listing = ask(self.link, &Query::List { run: self.stack.array.env().nonce })?;
        let mut report = if self.options.verify {
            self.verify(&listing, progress)?
        } else {
            let _new = (!self.options.no_snapshot).then(take).transpose()?;
            self.back_up(&listing, progress)?
        };
        tell(self.link, &Query::Goodbye);
        for (side, annotates) in
            [("this array", self.stack.annotates()), ("the target", listing.annotates)]
        {
            report.warnings.extend((!annotates).then(|| format!(
                "{side} is in an older format, so each backup reads all data on both sides, cannot be \
                 resumed, and prunes nothing there. `railyard upgrade` converts it"
            )));
        }
        Ok(report)
    }

    fn attach<'a>(
        &self,
        all: impl IntoIterator<Item = &'a Snapshot>,
    ) -> anyhow::Result<Attachment> {
        let is_needed = !self.stack.snapshots()?.are_permanent();
        let names = all.into_iter().take_while(|_| is_needed).map(|it| &it.name);
        self.snapshots.attach(names, &format!("backup to {}", self.options.target))
    }

    /// All the snapshots, which stay until the attachment is dropped.
    fn list(&self, progress: Progress<'_>) -> anyhow::Result<(Vec<Snapshot>, Attachment)> {
        let snapshots = self.stack.snapshots()?;
        loop {
            progress.reach(0.0)?;
            let all = snapshots.list()?;
            match self.attach(&all) {
                Ok(in_use) if snapshots.list()?.starts_with(&all) => return Ok((all, in_use)),
                // One is being pruned.
                _ => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    fn verify(
        &mut self,
        listing: &Listing,
        progress: Progress<'_>,
    ) -> anyhow::Result<BackupReport> {
        let ((own, _in_use), theirs) = (self.list(progress)?, listing.snapshots());
        let common = in_common(&own, &theirs);
        ensure!(!common.is_empty(), "the target has none of this array's snapshots");
        let places: HashMap<_, _> =
            theirs.iter().zip(0..).map(|(it, at)| (it.name.to_string(), at)).collect();
        let place = |it: &Common| places[&it.copy.name.to_string()];
        let mut report =
            BackupReport { target_has_changed: listing.has_changed, ..Default::default() };
        let mut equal: Option<&Common> = None;
        for (index, pair) in common.iter().enumerate() {
            let since = equal.filter(|equal| place(equal) < place(pair)).map(Common::names);
            let progress = progress.part(index, common.len());
            let found = differences(self.stack, self.link, pair.names(), since, progress)?;
            equal = if found.runs.is_empty() { Some(pair) } else { equal };
            report.verified.push(VerifiedSnapshot {
                name: pair.own.name.clone(),
                differences: found.runs.iter().map(ByteRange::of).collect(),
                lost_on_source: found.lost_on_source,
            });
        }
        Ok(report)
    }

    /// The newest snapshot that both have. Without ids, only its content can tell.
    fn find_base(
        &mut self,
        common: &[Common],
        progress: Progress<'_>,
    ) -> anyhow::Result<Option<Common>> {
        for pair in common.iter().rev() {
            if pair.is_certain()
                || differences(self.stack, self.link, pair.names(), None, progress)?.runs.is_empty()
            {
                return Ok(Some(pair.clone()));
            }
        }
        Ok(None)
    }

    /// Where in `own` to begin, from which base, and whether that resumes a receive.
    fn plan<'a>(
        &mut self,
        own: &[Snapshot],
        listing: &'a Listing,
        progress: Progress<'_>,
    ) -> anyhow::Result<(usize, Option<Common>, Option<&'a ResumePoint>)> {
        let place = |name: &SnapshotName| own.iter().position(|it| it.name == *name);
        let common = in_common(own, &listing.snapshots());
        let newest = common.iter().rfind(|it| it.is_certain()).and_then(|it| place(&it.own.name));
        // A whole drive that did not fit must not stand in the way of a step that would.
        let wants_whole = self.options.full || newest.is_none();
        if let Some(point) = &listing.resume_point
            && let Some(first) = own.iter().position(|it| it.annotation.guid == Some(point.guid))
            && (if point.base.is_some() { !self.options.full } else { wants_whole })
        {
            let is_base = |it: &&Common| {
                Some(&it.copy.name) == point.base.as_ref() && place(&it.own.name) < Some(first)
            };
            let base =
                self.find_base(&Vec::from_iter(common.iter().filter(is_base).cloned()), progress)?;
            if base.is_some() == point.base.is_some() {
                return Ok((first, base, Some(point)));
            }
        }
        if self.options.full {
            return Ok((newest.map_or(0, |at| at + 1).min(own.len() - 1), None, None));
        }
        let base = self.find_base(&common, progress)?;
        Ok((base.as_ref().and_then(|it| place(&it.own.name)).map_or(0, |at| at + 1), base, None))
    }

    fn back_up(
        &mut self,
        listing: &Listing,
        progress: Progress<'_>,
    ) -> anyhow::Result<BackupReport> {
        let (own, mut _in_use) = self.list(progress)?;
        ensure!(!own.is_empty(), "this array has no snapshot to send");
        let (first, mut base, mut resume) = self.plan(&own, listing, progress)?;
        let target = BackupTarget::new(listing.target, &self.options.target);
        let (has, may_have) = (Holder::Backup(target.clone()), Holder::UnfinishedBackup(target));
        base.iter().try_for_each(|base| self.move_hold(&has, &[&base.own.name]))?;

        if let Some(Common { copy, .. }) = base.as_ref().filter(|_| first == own.len()) {
            self.check_is_current(&copy.name, listing)?;
        }

        let mut taken = Vec::from_iter(listing.snapshots.iter().map(|it| it.0.clone()));
        let mut report = BackupReport::default();
        for (index, snapshot) in own.iter().enumerate().skip(first) {
            _in_use = self.attach(base.iter().map(|it| &it.own).chain(&own[index..]))?;
            self.give_guid(snapshot)?;
            self.move_hold(&may_have, &[&snapshot.name])?;
            let name = snapshot.name.or_numbered(|name| taken.contains(name));
            let progress = progress.part(index - first, own.len() - first);
            let sent =
                self.send(&snapshot.name, &name, (base.as_ref(), resume.take()), progress)?;
            self.move_hold(&has, &[&snapshot.name])?;
            report.sent.push(sent);

            let own = self.stack.snapshot(&snapshot.name)?;
            let mut copy = Snapshot { name: name.clone(), ..own.clone() };
            copy.annotation.guid.take_if(|_| !listing.annotates);
            base = Some(Common { own, copy });
            taken.push(name);
        }
        self.move_hold(&may_have, &[]).map(|()| report)
    }

    /// With nothing to send, fails unless the target's drive is a whole copy already.
    fn check_is_current(&mut self, copy: &SnapshotName, listing: &Listing) -> anyhow::Result<()> {
        let is_newest = listing.snapshots.last().is_some_and(|it| it.0 == *copy);
        ensure!(
            !listing.has_changed
                && (is_newest || !self.options.force)
                && self.losses(copy)?.is_empty(),
            "the target has snapshot {copy} already, but its drive has changed or is damaged. With \
             --force, and without --no-snapshot, its drive becomes a copy of this one"
        );
        Ok(())
    }

    fn losses(&mut self, copy: &SnapshotName) -> anyhow::Result<Runs> {
        ask(self.link, &Query::Losses { snapshot: copy.clone() })
    }

    /// Where no snapshot can be deleted, a hold only feeds `status`, and full discs must not stop a backup.
    fn move_hold(&self, holder: &Holder, names: &[&SnapshotName]) -> anyhow::Result<()> {
        match (self.stack.annotates(), self.stack.snapshots()?.are_permanent(), holder) {
            (true, false, _) => self.stack.move_hold(holder, names),
            (true, true, Holder::Backup(_)) => self.stack.move_hold(holder, names).or(Ok(())),
            _ => Ok(()),
        }
    }

    /// One that is from before format 3 needs an id to be resumed, and to be the next base.
    fn give_guid(&self, snapshot: &Snapshot) -> anyhow::Result<()> {
        if snapshot.annotation.guid.is_none()
            && self.stack.annotates()
            && !self.stack.is_read_only()
        {
            let guid = new_guid()?;
            // It can be sent without.
            let _ = self
                .stack
                .snapshots()?
                .annotate(&snapshot.name, &|it| _ = it.guid.get_or_insert(guid));
        }
        Ok(())
    }

    fn send(
        &mut self,
        name: &SnapshotName,
        name_on_target: &SnapshotName,
        (base, resume): (Option<&Common>, Option<&ResumePoint>),
        progress: Progress<'_>,
    ) -> anyhow::Result<SentSnapshot> {
        let Self { stack, options, .. } = *self;
        let missing = base.map(|base| self.losses(&base.copy.name)).transpose()?;
        let sending = SendOptions {
            skip_lost: options.skip_lost,
            from: resume.map_or(VolumeBlock(0), |it| it.next),
            missing: runs::merged(missing.unwrap_or_default()),
            by_set: false,
        };
        let preamble = stack.preamble(name, base.map(|it| &it.copy))?;
        // What is resumed was allowed when it began.
        let full = options.full || resume.is_some();
        let terms = BackupTerms { full, force: options.force, resume: resume.cloned() };
        let size = preamble.size.unwrap_or_default();
        let copy = base.map(|it| it.copy.name.clone());
        let arriving = Arriving { name: name_on_target.clone(), base: copy, size, terms };
        tell(self.link, &Query::Receive(arriving));

        let (before, base) = (self.link.sent_bytes(), base.map(|it| it.own.name.clone()));
        let sent = match stack.send(
            (name, base.as_ref()),
            (&preamble, &sending),
            self.link,
            progress,
        ) {
            Ok(lost) => self.link.end_stream().map(|()| lost).map_err(Into::into),
            Err(error) => match error.downcast_ref::<Error>() {
                Some(Error::Stream(_)) => Err(error),
                Some(own) if own.is_unreadable() => bail!(
                    "snapshot {name} cannot be read whole. --skip-lost goes on past what is lost: {own}"
                ),
                _ => return Err(error),
            },
        };
        // If the link has failed, the target may have said why.
        let name_on_target = await_answer(self.link)?;
        // An earlier run may have skipped some, and the target may have lost some of its base.
        let lost = runs::merged(sent?.into_iter().chain(self.losses(&name_on_target)?));
        Ok(SentSnapshot {
            name: name.clone(),
            name_on_target,
            base,
            resumed: resume.is_some(),
            sent_bytes: self.link.sent_bytes() - before,
            lost: lost.iter().map(ByteRange::of).collect(),
        })
    }
}
