//! The snapshot commands of an array that may have clients.

use std::io::{Read, Write};
use std::sync::Arc;

use anyhow::{Context, ensure};
use tracing::info;

use super::clients::{Clients, REPLACING};
use super::jobs::{Job, Jobs};
use super::schedule;
use super::stack::Stack;
use crate::base::Progress;
use crate::nbd::front::Front;
use crate::volume::backup::StreamReader;
use crate::volume::{Snapshot, SnapshotName, SnapshotReport, Snapshots, Volume};

pub struct SnapshotAdmin {
    stack: Arc<Stack>,
    jobs: Arc<Jobs>,
    clients: Arc<Clients>,
    front: Arc<Front>,
}

impl SnapshotAdmin {
    pub(super) fn new(
        stack: Arc<Stack>,
        jobs: Arc<Jobs>,
        clients: Arc<Clients>,
        front: Arc<Front>,
    ) -> Self {
        Self { stack, jobs, clients, front }
    }

    /// The snapshots, for a change that a rollback or a receive would hold up.
    fn snapshots_to_change(&self) -> anyhow::Result<&dyn Snapshots> {
        ensure!(!self.clients.is_replacing(), REPLACING);
        Ok(self.stack.snapshots()?)
    }

    pub fn survey(&self) -> anyhow::Result<Vec<SnapshotReport>> {
        Ok(self.stack.snapshots()?.survey()?)
    }

    /// The snapshot holds every write that was answered before the call.
    pub fn create(&self, snapshot: Snapshot) -> anyhow::Result<()> {
        let snapshots = self.snapshots_to_change()?;
        let name = snapshot.name.clone();
        self.stack.controller.flush()?;
        self.stack.controller.between_commits(|| snapshots.create(snapshot))?;
        info!("snapshot {name} is made");
        Ok(())
    }

    pub fn delete(&self, name: &SnapshotName) -> anyhow::Result<()> {
        self.snapshots_to_change()?.delete(name)?;
        info!("snapshot {name} is deleted");
        Ok(())
    }

    pub fn roll_back(&self, name: &SnapshotName, delete_later: bool) -> anyhow::Result<()> {
        self.stack.snapshots_around(name)?;
        self.front.check_unrecorded("rollback")?;
        let _alone = self.clients.keep_out()?;
        self.stack.roll_back(name, delete_later)?;
        info!("the drive is rolled back to snapshot {name}");
        Ok(())
    }

    pub fn send(
        &self,
        name: &SnapshotName,
        since: Option<&SnapshotName>,
        output: &mut dyn Write,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let attach = |name: &SnapshotName| self.clients.attach(&name.to_string(), "snapshot send");
        let _kept_from_pruning = (attach(name), since.map(attach));
        self.jobs.run(Job::Send, progress, |it| self.stack.send(name, since, output, it))
    }

    /// Returns the name of the snapshot that it has made, which is the stream's unless one is given.
    pub fn receive(
        &self,
        name: Option<SnapshotName>,
        input: &mut dyn Read,
    ) -> anyhow::Result<SnapshotName> {
        self.stack.snapshots()?;
        let (mut reader, preamble) = StreamReader::open(input)?;
        let named = || {
            let name = preamble.to.clone().context("the stream names no snapshot")?;
            anyhow::Ok(SnapshotName::try_from(name)?)
        };
        let name = name.map_or_else(named, Ok).map_err(|error| {
            anyhow::anyhow!("{error}. Give it a name: `railyard snapshot DIR receive NAME`")
        })?;
        self.front.check_unrecorded("receive")?;
        let _alone = self.clients.keep_out()?;
        self.stack.receive(&mut reader, &preamble, schedule::by_hand(name.clone()))?;
        info!("snapshot {name} is received");
        Ok(name)
    }
}
