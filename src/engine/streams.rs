//! Sending and receiving on an array that may have clients, and what `status` shows of that.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::receive::{BackupTerms, IncomingStream};
use super::retention::{Taker, now};
use super::snapshot_admin::SnapshotAdmin;
use super::stack::Stack;
use crate::base::{Progress, VolumeId};
use crate::engine::config::SnapshotConfig;
use crate::volume::backup::{SendOptions, StreamReader};
use crate::volume::{Holder, ResumePoint, SnapshotName, SnapshotPath};

/// What has arrived of a backup is kept for so many seconds.
const RESUME_SECONDS: u64 = 7 * 86_400;

/// The form of a stream that `snapshot send` writes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct StreamForm {
    /// With no identity and no checksum.
    pub plain: bool,
    pub by_set: bool,
}

/// The names here are those of `status --json`, so they never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReceiveReport {
    pub snapshot: SnapshotPath,
    /// False if it was interrupted, and waits to be resumed.
    pub running: bool,
    /// Since it began or was resumed.
    pub received_bytes: u64,
    pub silent_seconds: u64,
}

pub struct Streams {
    stack: Arc<Stack>,
    /// The receives that are running, and when something last arrived for each.
    receiving: Mutex<BTreeMap<VolumeId, (ReceiveReport, Instant)>>,
}

/// An input that tells `status` of what arrives, once that is known to be a receive's.
struct Counted<'a>(&'a mut dyn Read, &'a dyn Fn(usize));

impl Read for Counted<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(out).inspect(|count| (self.1)(*count))
    }
}

impl SnapshotAdmin {
    pub fn send(
        &self,
        (name, since): (&SnapshotName, Option<&SnapshotName>),
        form: StreamForm,
        output: &mut dyn Write,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let both = Vec::from_iter(since.into_iter().chain([name]));
        let _in_use = self.attach(both.iter().copied(), "snapshot send")?;
        let base = since.map(|name| self.stack.snapshot(name)).transpose()?;
        let mut preamble = self.stack.preamble(name, base.as_ref())?;
        // Until the array is upgraded, the release that made it must be able to receive from it.
        preamble.provenance.take_if(|_| form.plain || !self.stack.annotates());
        let options = SendOptions { by_set: form.by_set, ..SendOptions::default() };
        self.stack.send((name, since), (&preamble, &options), output, progress)?;
        if let Err(error) = self.hold_for_next_send(name, &both) {
            warn!("snapshot {name} is sent, but may be pruned before the next send: {error}");
        }
        Ok(())
    }

    /// Nobody can tell here whether the stream has arrived, so the next may go on from either end.
    fn hold_for_next_send(
        &self,
        name: &SnapshotName,
        both: &[&SnapshotName],
    ) -> anyhow::Result<()> {
        let snapshots = self.stack.snapshots()?;
        if snapshots.are_permanent() || !self.stack.annotates() || self.stack.is_read_only() {
            return Ok(());
        }
        let all = snapshots.list()?;
        let mut later = all.iter().rev().take_while(|it| it.name != *name);
        let automatic = all.iter().filter(|it| both.contains(&&it.name) && Taker::of(it).is_some());
        let automatic = Vec::from_iter(automatic.map(|it| &it.name));
        // To send an old snapshot, or one that is never pruned, is no step of that chain.
        if automatic.is_empty() || later.any(|it| it.annotation.holds.contains(&Holder::Send)) {
            return Ok(());
        }
        self.stack.move_hold(&Holder::Send, &automatic)
    }

    pub(super) fn prune_all_but(&self, kept: Option<&SnapshotName>, config: &SnapshotConfig) {
        if let Err(error) = self.attach(kept, "a backup").and_then(|_in_use| self.prune(config)) {
            warn!("the earlier snapshots are not pruned: {error}");
        }
    }

    /// Gives up what an interrupted backup has brought. Says whether there was one.
    pub fn abandon_receive(&self) -> anyhow::Result<bool> {
        let snapshots = self.stack.snapshots()?;
        snapshots.list()?;
        if snapshots.resume_point().is_none() {
            return Ok(false);
        }
        anyhow::ensure!(!self.stack.is_read_only(), "the server is read-only");
        // As a client of the volume, so that no receive is running or can begin.
        let _no_receive = self.attach_volume("snapshot receive --abort")?;
        snapshots.abandon_receive()?;
        info!("what had arrived of an interrupted backup is given up");
        Ok(true)
    }
}

impl Streams {
    pub fn new(stack: Arc<Stack>) -> Self {
        Self { stack, receiving: Mutex::default() }
    }

    /// Returns the name of the snapshot that it has made, which is the stream's unless one is given,
    /// and what it could not verify.
    pub fn receive(
        &self,
        snapshots: &SnapshotAdmin,
        (name, backup): (Option<SnapshotName>, Option<&BackupTerms>),
        input: &mut dyn Read,
        config: &SnapshotConfig,
    ) -> anyhow::Result<(SnapshotName, Vec<String>)> {
        let volume = &snapshots.stack;
        volume.snapshots()?;
        let is_counted = std::cell::Cell::new(false);
        let count = |bytes| {
            if let Some((report, last)) =
                self.receiving.lock().get_mut(&volume.id).filter(|_| is_counted.get())
            {
                report.received_bytes += bytes as u64;
                *last = Instant::now();
            }
        };
        let (mut reader, preamble) = StreamReader::open(Counted(input, &count))?;
        let named = || {
            let name = preamble.to.clone().context("the stream names no snapshot")?;
            anyhow::Ok(SnapshotName::try_from(name)?)
        };
        let name = name.map_or_else(named, Ok).map_err(|error| {
            anyhow::anyhow!("{error}. Give it a name: `railyard snapshot DIR receive NAME`")
        })?;

        let alone = snapshots.take_volume("receive")?;
        let report = ReceiveReport {
            snapshot: volume.path(&name),
            running: true,
            received_bytes: 0,
            silent_seconds: 0,
        };
        self.receiving.lock().insert(volume.id, (report, Instant::now()));
        is_counted.set(true);
        let arrival =
            IncomingStream { preamble: &preamble, name: name.clone(), clock: &now, backup };
        let outcome = volume.receive(&mut reader, &arrival);
        self.receiving.lock().remove(&volume.id);
        drop(alone);
        let doubts = outcome?;
        info!("snapshot {} is received", volume.path(&name));
        let tidied = match backup.filter(|_| volume.annotates()) {
            Some(_) => volume.move_hold(&Holder::Source, &[&name]),
            None => Ok(()),
        };
        // The source of a backup asks for the losses itself.
        anyhow::ensure!(
            backup.is_some() || volume.known_losses(&name)?.is_empty(),
            "snapshot {name} is received, but has lost ranges, as its base has. `railyard scrub` \
             lists them, and `railyard backup` would send them again"
        );
        match tidied {
            Ok(()) => snapshots.prune_all_but(None, config),
            Err(error) => warn!("the earlier snapshots are not pruned: {error}"),
        }
        Ok((name, doubts))
    }

    /// The receives that are running or wait to be resumed. It waits for no disc.
    pub fn reports(&self) -> BTreeMap<VolumeId, ReceiveReport> {
        let own = self.stack.drive.layout.snapshots().and_then(|it| it.resume_point());
        let named = self.stack.volumes.iter().flat_map(|it| it.resume_points());
        let waiting = own.map(|point| (VolumeId::DRIVE, None, point)).into_iter().chain(named);
        let waiting = waiting.map(|(id, volume, ResumePoint { name, time, .. })| {
            let (snapshot, silent_seconds) =
                (SnapshotPath::new(volume.as_ref(), &name), now().saturating_sub(time));
            (id, ReceiveReport { snapshot, running: false, received_bytes: 0, silent_seconds })
        });
        let running = self.receiving.lock().clone().into_iter().map(|(id, (report, last))| {
            (id, ReceiveReport { silent_seconds: last.elapsed().as_secs(), ..report })
        });
        waiting.chain(running).collect()
    }

    /// The one for `status`: one that is running, if any is.
    pub fn report(&self) -> Option<ReceiveReport> {
        self.reports().into_values().min_by_key(|it| !it.running)
    }
}

impl ReceiveReport {
    /// Whether it was interrupted, and nobody has resumed it in time.
    pub(super) fn has_expired(&self) -> bool {
        !self.running && self.silent_seconds > RESUME_SECONDS
    }
}
