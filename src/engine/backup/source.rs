//! The source's side of the backup of one volume: it finds what the target lacks, and sends that.
//!
//! A snapshot is held before any of it is sent, and its base is let go only once the target has
//! answered for it. So whichever side crashes, the source still has the target's newest snapshot.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};

use super::compare::{Pair, differences};
use super::link::BackupLink;
use super::protocol::{Arriving, BackupQuery, Listing, Runs, ask, await_answer, tell};
use crate::base::{Error, Progress, VolumeBlock, runs};
use crate::engine::receive::BackupTerms;
use crate::engine::snapshot_admin::SnapshotAdmin;
use crate::engine::{ByteRange, VolumeStack};
use crate::volume::backup::SendOptions;
use crate::volume::{
    Attachment, BackupTarget, Guid, Holder, ResumePoint, Snapshot, SnapshotName, SnapshotPath,
    VolumeName,
};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BackupOptions {
    /// As the user has given it.
    pub target: String,
    /// With none, it is all of them. The drive has no name.
    #[serde(default)]
    pub volumes: Vec<Option<VolumeName>>,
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
    /// Which volumes have failed, and why. The rest is about the others.
    #[serde(default)]
    pub failure: Option<String>,
}

impl BackupReport {
    /// What this run has found the target to lack, so that the owner cannot rely on it.
    pub(super) fn damage_on_target(&self, skip_lost: bool) -> Option<String> {
        if let Some(sent) = self.sent.iter().find(|it| !skip_lost && !it.lost.is_empty()) {
            return Some(format!("parts of snapshot {} read as errors there", sent.name));
        }
        // What this array has lost is among its own losses, and another backup would not mend it.
        let differs = |it: &&VerifiedSnapshot| !it.differences.is_empty() && !it.lost_on_source;
        if let Some(verified) = self.verified.iter().find(differs) {
            return Some(format!("its copy of snapshot {} is damaged", verified.name));
        }
        self.target_has_changed.then(|| "its drive differs from its last backup".to_owned())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SentSnapshot {
    pub name: SnapshotPath,
    pub name_on_target: SnapshotPath,
    pub base: Option<SnapshotName>,
    /// Whether it is no snapshot, but what the volume shares with others.
    #[serde(default)]
    pub is_origin: bool,
    pub resumed: bool,
    pub sent_bytes: u64,
    /// What reads as an error on the target.
    pub lost: Vec<ByteRange>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VerifiedSnapshot {
    pub name: SnapshotPath,
    pub differences: Vec<ByteRange>,
    /// Whether the source cannot read some of those, so that the target may have the only copy.
    pub lost_on_source: bool,
}

/// A snapshot of the source, and what may be its copy on the target.
#[derive(Clone)]
struct CommonSnapshot {
    own: Snapshot,
    copy: Snapshot,
}

impl CommonSnapshot {
    fn names(&self) -> Pair<'_> {
        [&self.own.name, &self.copy.name]
    }

    fn is_certain(&self) -> bool {
        ids_of(&self.own).any(|guid| Some(guid) == self.copy.annotation.guid)
    }
}

/// The ids under which a target may have a snapshot. A whole one serves for a partial origin.
pub(super) fn ids_of(snapshot: &Snapshot) -> impl Iterator<Item = Guid> + use<> {
    snapshot.part_of().into_iter().chain(snapshot.annotation.guid)
}

/// Those with one id, and those with one name of which either has no id. Oldest first.
fn in_common(own: &[Snapshot], theirs: &[Snapshot]) -> Vec<CommonSnapshot> {
    let by_guid: HashMap<_, _> =
        theirs.iter().filter_map(|it| Some((it.annotation.guid?.0, it))).collect();
    let by_name: HashMap<_, _> = theirs.iter().map(|it| (it.name.to_string(), it)).collect();
    let pair = |own: &Snapshot| {
        let guid = own.annotation.guid;
        let namesake =
            by_name.get(&own.name.to_string()).filter(|it| guid.and(it.annotation.guid).is_none());
        let copy = ids_of(own).find_map(|guid| by_guid.get(&guid.0)).or(namesake)?;
        Some(CommonSnapshot { own: own.clone(), copy: (*copy).clone() })
    };
    own.iter().filter_map(pair).collect()
}

pub struct SourceSide<'a, 'b> {
    pub stack: &'a VolumeStack,
    pub snapshots: &'a SnapshotAdmin,
    pub options: &'a BackupOptions,
    /// Whether it also sends the origins that the target lacks.
    pub sends_origins: bool,
    pub link: &'a mut BackupLink<'b>,
}

impl SourceSide<'_, '_> {
    fn attach<'a>(
        &self,
        all: impl IntoIterator<Item = &'a Snapshot>,
    ) -> anyhow::Result<Attachment> {
        let is_needed = !self.stack.snapshots()?.are_permanent();
        let names = all.into_iter().take_while(|_| is_needed).map(|it| &it.name);
        self.snapshots.attach(names, &format!("backup to {}", self.options.target))
    }

    /// All the snapshots, which stay until the attachment is dropped, and among them the origins
    /// that are `wanted`.
    fn list(
        &self,
        wanted: impl Fn(&Snapshot) -> bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<(Vec<Snapshot>, Attachment)> {
        let snapshots = self.stack.snapshots()?;
        loop {
            progress.reach(0.0)?;
            let own = snapshots.list()?;
            match self.attach(&own) {
                Ok(in_use) if snapshots.list()?.starts_with(&own) => {
                    let mut all = Vec::from_iter(snapshots.history()?.into_iter().map(|it| it.1));
                    let is_own = |it: &Snapshot| own.iter().any(|own| own.name == it.name);
                    all.truncate(all.iter().rposition(is_own).map_or(0, |last| last + 1));
                    all.retain(|it| is_own(it) || it.is_origin() && wanted(it));
                    return Ok((all, in_use));
                }
                // One is being pruned.
                _ => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    /// Says whether the target has any of its snapshots.
    pub fn verify(
        &mut self,
        listing: &Listing,
        report: &mut BackupReport,
        progress: Progress<'_>,
    ) -> anyhow::Result<bool> {
        let ((own, _in_use), theirs) = (self.list(|_| false, progress)?, listing.snapshots());
        let common = in_common(&own, &theirs);
        let places: HashMap<_, _> =
            theirs.iter().zip(0..).map(|(it, at)| (it.name.to_string(), at)).collect();
        let place = |it: &CommonSnapshot| places[&it.copy.name.to_string()];
        report.target_has_changed |= listing.has_changed;
        let mut equal: Option<&CommonSnapshot> = None;
        for (index, pair) in common.iter().enumerate() {
            let since = equal.filter(|equal| place(equal) < place(pair)).map(CommonSnapshot::names);
            let progress = progress.part(index, common.len());
            let found = differences(self.stack, self.link, pair.names(), since, progress)?;
            equal = if found.runs.is_empty() { Some(pair) } else { equal };
            report.verified.push(VerifiedSnapshot {
                name: self.stack.path(&pair.own.name),
                differences: found.runs.iter().map(ByteRange::of).collect(),
                lost_on_source: found.lost_on_source,
            });
        }
        Ok(!common.is_empty())
    }

    /// The newest snapshot that both have. Without ids, only its content can tell.
    fn find_base(
        &mut self,
        common: &[CommonSnapshot],
        progress: Progress<'_>,
    ) -> anyhow::Result<Option<CommonSnapshot>> {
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
    ) -> anyhow::Result<(usize, Option<CommonSnapshot>, Option<&'a ResumePoint>)> {
        let place = |name: &SnapshotName| own.iter().position(|it| it.name == *name);
        let common = in_common(own, &listing.snapshots());
        let newest = common.iter().rfind(|it| it.is_certain()).and_then(|it| place(&it.own.name));
        // A whole drive that did not fit must not stand in the way of a step that would.
        let wants_whole = self.options.full || newest.is_none();
        if let Some(point) = &listing.resume_point
            && let Some(first) = own.iter().position(|it| it.annotation.guid == Some(point.guid))
            && (if point.base.is_some() { !self.options.full } else { wants_whole })
        {
            let is_base = |it: &&CommonSnapshot| {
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

    pub fn back_up(
        &mut self,
        listing: &Listing,
        report: &mut BackupReport,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let is_there = |guid| listing.snapshots.iter().any(|it| it.2 == Some(guid));
        let wanted = |it: &Snapshot| self.sends_origins || ids_of(it).any(is_there);
        let (own, mut _in_use) = self.list(wanted, progress)?;
        ensure!(!own.is_empty(), "it has no snapshot to send");
        let (first, mut base, mut resume) = self.plan(&own, listing, progress)?;
        let target = BackupTarget::new(listing.target, &self.options.target);
        let (has, may_have) = (Holder::Backup(target.clone()), Holder::UnfinishedBackup(target));
        base.iter().try_for_each(|base| self.move_hold(&has, Some(&base.own)))?;

        if let Some(CommonSnapshot { copy, .. }) = base.as_ref().filter(|_| first == own.len()) {
            self.check_is_current(&copy.name, listing)?;
        }

        let mut taken = Vec::from_iter(listing.snapshots.iter().map(|it| it.0.clone()));
        for (index, snapshot) in own.iter().enumerate().skip(first) {
            _in_use = self.attach(base.iter().map(|it| &it.own).chain(&own[index..]))?;
            // It needs an id to be resumed and to be the next base, but can be sent without.
            let _ = self.stack.give_guid(&snapshot.name);
            self.move_hold(&may_have, Some(snapshot))?;
            let name = snapshot.name.or_numbered(|name| taken.contains(name));
            let progress = progress.part(index - first, own.len() - first);
            let on_target = (listing.volume.as_ref(), &name);
            let sent = self.send(snapshot, on_target, (base.as_ref(), resume.take()), progress)?;
            self.move_hold(&has, Some(snapshot))?;
            report.sent.push(sent);

            let own = self.stack.snapshot(&snapshot.name)?;
            let mut copy = Snapshot { name: name.clone(), ..own.clone() };
            copy.annotation.guid.take_if(|_| !listing.annotates);
            base = Some(CommonSnapshot { own, copy });
            taken.push(name);
        }
        self.move_hold(&may_have, None)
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
        ask(self.link, &BackupQuery::Losses { snapshot: copy.clone() })
    }

    /// Where no snapshot can be deleted, a hold only feeds `status`, and full discs must not stop a backup.
    fn move_hold(&self, holder: &Holder, to: Option<&Snapshot>) -> anyhow::Result<()> {
        let names = &Vec::from_iter(to.map(|it| &it.name));
        match (self.stack.annotates(), self.stack.snapshots()?.are_permanent(), holder) {
            // The clones keep what they share.
            _ if to.is_some_and(Snapshot::is_origin) => Ok(()),
            _ if self.stack.is_read_only() => Ok(()),
            (true, false, _) => self.stack.move_hold(holder, names),
            (true, true, Holder::Backup(_)) => self.stack.move_hold(holder, names).or(Ok(())),
            _ => Ok(()),
        }
    }

    fn send(
        &mut self,
        snapshot @ Snapshot { name, .. }: &Snapshot,
        (volume_on_target, name_on_target): (Option<&VolumeName>, &SnapshotName),
        (base, resume): (Option<&CommonSnapshot>, Option<&ResumePoint>),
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
        tell(self.link, &BackupQuery::Receive(arriving));

        let (before, base) = (self.link.sent_bytes(), base.map(|it| it.own.name.clone()));
        let sent = stack.send((name, base.as_ref()), (&preamble, &sending), self.link, progress);
        // The target refuses a stream that ends early. If the link has failed, it may have said why.
        let _ = self.link.end_stream();
        let answer = await_answer::<SnapshotName>(self.link);
        let (skipped, name_on_target) = match sent {
            Ok(skipped) => (skipped, answer?),
            Err(error) => match error.downcast_ref::<Error>() {
                Some(Error::Stream(_)) => return answer.and(Err(error)),
                Some(own) if own.is_unreadable() => bail!(
                    "snapshot {name} cannot be read whole. --skip-lost goes on past what is lost: {own}"
                ),
                _ => return Err(error),
            },
        };
        // An earlier run may have skipped some, and the target may have lost some of its base.
        let lost = runs::merged(skipped.into_iter().chain(self.losses(&name_on_target)?));
        Ok(SentSnapshot {
            name: stack.path(name),
            name_on_target: SnapshotPath::new(volume_on_target, &name_on_target),
            base,
            is_origin: snapshot.is_origin(),
            resumed: resume.is_some(),
            sent_bytes: self.link.sent_bytes() - before,
            lost: lost.iter().map(ByteRange::of).collect(),
        })
    }
}

#[test]
fn only_what_the_target_lacks_against_the_owner_s_will_is_its_damage() {
    let name = || SnapshotPath::try_from("monday".to_owned()).unwrap();
    let ranges = || vec![ByteRange { offset: 0, length: 4096 }];
    let sent = vec![SentSnapshot {
        name: name(),
        name_on_target: name(),
        base: None,
        is_origin: false,
        resumed: true,
        sent_bytes: 0,
        lost: ranges(),
    }];
    let report = BackupReport { sent, ..BackupReport::default() };
    assert!(report.damage_on_target(false).is_some() && report.damage_on_target(true).is_none());
    for lost_on_source in [false, true] {
        let verified =
            vec![VerifiedSnapshot { name: name(), differences: ranges(), lost_on_source }];
        let report = BackupReport { verified, ..BackupReport::default() };
        assert_eq!(report.damage_on_target(false).is_none(), lost_on_source);
    }
}
