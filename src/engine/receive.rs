//! Receiving a stream: which snapshot it may be applied to, and what the result is known as.

use std::io::Read;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};

use super::retention::by_hand;
use super::volume_stack::VolumeStack;
use crate::base::{Size, VolumeBlock, bytes_in};
use crate::store::Format;
use crate::volume::backup::{Applier, Preamble, StreamReader};
use crate::volume::{Holder, ResumePoint, Snapshot, SnapshotError, SnapshotName, Volume};

const UNCHECKED: &str = "the stream has no checksum, so it cannot be verified";

/// What a backup may do beyond a plain receive. Its stream comes over a link that checks each piece.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BackupTerms {
    /// A whole stream may take the place of what was received before.
    pub full: bool,
    /// The drive's own changes may be given up.
    pub force: bool,
    /// The stream holds only what comes after this.
    pub resume: Option<ResumePoint>,
}

/// A stream whose preamble has been read, and the snapshot that it is to make.
pub struct IncomingStream<'a> {
    pub preamble: &'a Preamble,
    pub name: SnapshotName,
    /// In seconds since 1970.
    pub clock: &'a dyn Fn() -> u64,
    pub backup: Option<&'a BackupTerms>,
}

impl VolumeStack {
    /// Applies the rest of a stream, and returns what it could not verify. No client may have the
    /// drive open.
    pub fn receive(
        &self,
        reader: &mut StreamReader<impl Read>,
        arrival: &IncomingStream<'_>,
    ) -> anyhow::Result<Vec<String>> {
        let IncomingStream { preamble, name, backup, .. } = arrival;
        let snapshots = self.snapshots()?;
        self.check_can_change("receive", Format::V2)?;
        let blocks = self.layout.blocks();
        let size = preamble.size.unwrap_or(bytes_in(blocks));
        ensure!(
            size <= bytes_in(blocks),
            "the stream is of a drive of {} ({size} bytes), and this one has {} ({} bytes). \
             `railyard {}` adds to it",
            Size(size).rounded(),
            Size(bytes_in(blocks)).rounded(),
            bytes_in(blocks),
            self.name().map_or("grow".to_owned(), |name| format!("volume DIR resize {name}"))
        );
        let all = self.bases()?;
        ensure!(all.iter().all(|it| it.name != *name), SnapshotError::Exists(name.clone()));
        let (base, doubt) = find_base(preamble, &all)?.unzip();
        self.controller.flush()?;
        self.check_drive(base, &all, *backup)?;

        let snapshot = self.snapshot_of(arrival);
        let resume = backup.and_then(|it| it.resume.as_ref());
        let point = |guid, next| {
            let (name, base) = (name.clone(), base.map(|it| it.name.clone()));
            ResumePoint { name, guid, base, next, time: (arrival.clock)() }
        };
        let guid = snapshot.annotation.guid.filter(|_| backup.is_some());
        ensure!(
            resume.is_none_or(
                |it| Some(it.guid) == guid && it.base.as_ref() == base.map(|it| &it.name)
            ),
            "the stream is not the one that was interrupted"
        );
        let point = guid.map(|guid| move |next| point(guid, next));
        let open = |it: &Snapshot| {
            anyhow::Ok((self.snapshot_id(&it.name)?, self.snapshot_reader(&it.name)?))
        };
        let base = base.map(open).transpose()?;
        self.replace_content(|| {
            snapshots.receive(snapshot, size.div_ceil(bytes_in(1)), resume, &mut |drive| {
                let mut applier = Applier::new(drive);
                if resume.is_none() {
                    applier.revert(&*self.layout, base.as_ref().map(|(id, it)| (id, &**it)))?;
                }
                applier.apply(reader, (size, blocks), point.as_ref().map(|it| it as _))
            })
        })?;
        let unchecked = preamble.provenance.is_none().then(|| UNCHECKED.to_owned());
        Ok(unchecked.into_iter().chain(doubt.flatten()).collect())
    }

    fn snapshot_of(
        &self,
        IncomingStream { preamble, name, clock, backup }: &IncomingStream<'_>,
    ) -> Snapshot {
        let Some(original) = preamble.provenance.map(|it| it.to).filter(|_| self.annotates())
        else {
            // Rounded up, since `find_base` has only this to tell a copy from an older namesake.
            let mut snapshot = by_hand(name.clone(), clock() + 1);
            snapshot.annotation.is_received = self.annotates();
            return snapshot;
        };
        let mut snapshot = Snapshot::new(name.clone(), original.created);
        (snapshot.annotation.guid, snapshot.annotation.is_received) = (original.guid, true);
        snapshot.annotation.holds.extend(backup.map(|_| Holder::Source));
        snapshot
    }

    /// Fails if a stream that goes on from `base` would cost what only the drive has.
    pub(super) fn check_drive(
        &self,
        base: Option<&Snapshot>,
        all: &[Snapshot],
        backup: Option<&BackupTerms>,
    ) -> anyhow::Result<()> {
        if backup.is_some_and(|it| it.force) || self.drive_is(base)? {
            return Ok(());
        }
        let last = all.iter().rfind(|it| it.annotation.is_received || it.is_origin());
        // A change drops the resume point of a named volume. The drive's changes may wait in staging.
        let is_begun = self.name().is_some() && self.snapshots()?.resume_point().is_some();
        let is_kept = is_begun || last.is_some() && self.drive_is(last)?;
        let has_no_backup = all.iter().all(Snapshot::is_origin);
        let alone = self.name().map_or("", |_| ", with --volume for this one alone,");
        match (backup, base.map(|it| &it.name)) {
            (Some(terms), base) if is_kept && (base.is_some() || terms.full || has_no_backup) => {
                Ok(())
            }
            (Some(_), None) if is_kept => bail!(
                "it holds a backup, but none of its snapshots is on this array. If it is the right \
                 target, --full{alone} sends the whole drive again, and keeps its snapshots"
            ),
            (Some(_), _) => bail!(
                "its drive holds data that is not known to be from the last backup. --force{alone} gives that \
                 up, and keeps its snapshots"
            ),
            (None, Some(base)) => bail!(
                "the stream goes on from the snapshot {base}, and the drive has changed since \
                 then. `railyard snapshot DIR rollback {}` gives those changes up",
                self.path(base)
            ),
            (None, None) => bail!(
                "the stream holds a whole drive, and this one is not empty. Send with --since, \
                 or receive into a new array"
            ),
        }
    }

    /// Whether the drive is as a snapshot has it, or else empty. The buffer is not looked at.
    pub(super) fn drive_is(&self, snapshot: Option<&Snapshot>) -> anyhow::Result<bool> {
        let id = snapshot.map(|it| self.snapshot_id(&it.name)).transpose()?;
        let mut rest = VolumeBlock(0)..VolumeBlock(self.layout.blocks());
        while !rest.is_empty() {
            let difference = self.layout.changes(id.as_ref(), rest.clone())?;
            if !difference.changed.is_empty() {
                return Ok(false);
            }
            rest.start = difference.end;
        }
        Ok(true)
    }
}

/// The snapshot that a stream goes on from, if any, and why it may not be the right one.
fn find_base<'a>(
    preamble: &Preamble,
    all: &'a [Snapshot],
) -> anyhow::Result<Option<(&'a Snapshot, Option<String>)>> {
    let Some(from) = &preamble.from else { return Ok(None) };
    let wanted = preamble.provenance.and_then(|it| it.from);
    let guid = wanted.and_then(|it| it.guid);
    if let Some(base) = all.iter().rfind(|it| guid.is_some() && it.annotation.guid == guid) {
        return Ok(Some((base, None)));
    }
    let newest = all.last().map_or("none".into(), |it| it.name.to_string());
    let namesake = all.iter().find(|it| it.name.to_string() == *from).with_context(|| format!(
        "the stream goes on from the snapshot {from:?}, which this array does not have. Its newest is {newest}"
    ))?;
    // A copy has its original's id, or else none. One that has lost the id is dated by its arrival.
    let may_be_a_copy = wanted.is_none_or(|wanted| {
        namesake.annotation.guid.is_none() && (guid.is_none() || namesake.created > wanted.created)
    });
    ensure!(
        may_be_a_copy,
        "the stream goes on from a snapshot that is called {from}, and the one of that name here is \
         another. Send with --since a snapshot that both have, or let `railyard backup` find one"
    );
    let doubt = format!("the base is known only by its name, {from}, so it cannot be verified");
    Ok(Some((namesake, Some(doubt))))
}
