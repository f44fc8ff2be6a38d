//! Sending and receiving on an array that may have clients, and what `status` shows of that.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::receive::{Arrival, BackupTerms};
use super::retention::{Taker, now};
use super::snapshot_admin::SnapshotAdmin;
use super::stack::Stack;
use crate::base::Progress;
use crate::engine::config::SnapshotConfig;
use crate::volume::backup::{SendOptions, StreamReader};
use crate::volume::{Holder, SnapshotName};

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
    pub snapshot: SnapshotName,
    /// False if it was interrupted, and waits to be resumed.
    pub running: bool,
    /// Since it began or was resumed.
    pub received_bytes: u64,
    pub silent_seconds: u64,
}

pub struct Streams {
    stack: Arc<Stack>,
    snapshots: Arc<SnapshotAdmin>,
    /// The receive that is running, and when something last arrived.
    receiving: Mutex<Option<(ReceiveReport, Instant)>>,
}

/// An input that tells `status` of what arrives, once that is known to be a receive's.
struct Counted<'a>(&'a mut dyn Read, &'a dyn Fn(usize));

impl Read for Counted<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(out).inspect(|count| (self.1)(*count))
    }
}

impl Streams {
    pub fn new(stack: Arc<Stack>, snapshots: Arc<SnapshotAdmin>) -> Self {
        Self { stack, snapshots, receiving: Mutex::default() }
    }

    pub fn send(
        &self,
        (name, since): (&SnapshotName, Option<&SnapshotName>),
        form: StreamForm,
        output: &mut dyn Write,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let both = Vec::from_iter(since.into_iter().chain([name]));
        let _in_use = self.snapshots.attach(both.iter().copied(), "snapshot send")?;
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

    /// Returns the name of the snapshot that it has made, which is the stream's unless one is given,
    /// and what it could not verify.
    pub fn receive(
        &self,
        (name, backup): (Option<SnapshotName>, Option<&BackupTerms>),
        input: &mut dyn Read,
        config: &SnapshotConfig,
    ) -> anyhow::Result<(SnapshotName, Vec<String>)> {
        self.stack.snapshots()?;
        let is_counted = std::cell::Cell::new(false);
        let count = |bytes| {
            if let Some((report, last)) =
                self.receiving.lock().as_mut().filter(|_| is_counted.get())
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

        let alone = self.snapshots.take_drive("receive")?;
        let report = ReceiveReport {
            snapshot: name.clone(),
            running: true,
            received_bytes: 0,
            silent_seconds: 0,
        };
        *self.receiving.lock() = Some((report, Instant::now()));
        is_counted.set(true);
        let arrival = Arrival { preamble: &preamble, name: name.clone(), clock: &now, backup };
        let outcome = self.stack.receive(&mut reader, &arrival);
        *self.receiving.lock() = None;
        drop(alone);
        let doubts = outcome?;
        info!("snapshot {name} is received");
        let tidied = match backup.filter(|_| self.stack.annotates()) {
            Some(_) => self.stack.move_hold(&Holder::Source, &[&name]),
            None => Ok(()),
        };
        // The source of a backup asks for the losses itself.
        anyhow::ensure!(
            backup.is_some() || self.stack.known_losses(&name)?.is_empty(),
            "snapshot {name} is received, but has lost ranges, as its base has. `railyard scrub` \
             lists them, and `railyard backup` would send them again"
        );
        match tidied {
            Ok(()) => self.prune_all_but(None, config),
            Err(error) => warn!("the earlier snapshots are not pruned: {error}"),
        }
        Ok((name, doubts))
    }

    pub(super) fn prune_all_but(&self, kept: Option<&SnapshotName>, config: &SnapshotConfig) {
        let in_use = self.snapshots.attach(kept, "a backup");
        if let Err(error) = in_use.and_then(|_in_use| self.snapshots.prune(config)) {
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
        // As a client of the drive, so that no receive is running or can begin.
        let _no_receive = self.snapshots.attach_drive("snapshot receive --abort")?;
        snapshots.abandon_receive()?;
        info!("what had arrived of an interrupted backup is given up");
        Ok(true)
    }

    /// Gives up an interrupted backup that nobody has resumed in time.
    pub(super) fn expire_receive(&self) {
        let report = self.report().filter(|it| !it.running && it.silent_seconds > RESUME_SECONDS);
        if report.is_some() {
            let _ = self.abandon_receive();
        }
    }

    /// It waits for no disc.
    pub fn report(&self) -> Option<ReceiveReport> {
        if let Some((report, last)) = self.receiving.lock().clone() {
            return Some(ReceiveReport { silent_seconds: last.elapsed().as_secs(), ..report });
        }
        let point = self.stack.layout.snapshots()?.resume_point()?;
        let silent_seconds = now().saturating_sub(point.time);
        Some(ReceiveReport {
            snapshot: point.name,
            running: false,
            received_bytes: 0,
            silent_seconds,
        })
    }
}
