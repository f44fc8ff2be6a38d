//! The target's side of a backup: it answers the source.

use anyhow::ensure;
use serde_json::{Value, json};

use super::compare;
use super::link::Link;
use super::protocol::{Listing, Outcome, Query, Runs};
use crate::engine::Stack;
use crate::engine::config::SnapshotConfig;
use crate::engine::streams::Streams;
use crate::volume::{SnapshotName, TargetId, Volume};

/// The most lost ranges that one backup mends.
const MAX_MISSING: usize = 4096;

pub struct Target<'a> {
    pub id: TargetId,
    pub stack: &'a Stack,
    pub streams: &'a Streams,
    pub config: &'a SnapshotConfig,
    /// Makes sure that the drive has so many bytes, and can be written.
    pub prepare: &'a dyn Fn(u64) -> anyhow::Result<()>,
}

/// Tells the source of a failure. It fails itself only if the source cannot be told.
pub fn refuse(link: &mut Link<'_>, error: anyhow::Error) -> anyhow::Result<()> {
    link.send(&Outcome::<()>::Err(format!("{error:#}"))).map_err(|_| error)
}

impl Target<'_> {
    pub fn serve(&self, link: &mut Link<'_>) -> anyhow::Result<()> {
        loop {
            match link.receive().map_err(Into::into).and_then(|query| self.answer(query, link)) {
                Ok(Some(answer)) => link.send(&Outcome::Ok(answer))?,
                Ok(None) => return Ok(()),
                Err(error) => return refuse(link, error),
            }
        }
    }

    fn answer(&self, query: Query, link: &mut Link<'_>) -> anyhow::Result<Option<Value>> {
        let stack = self.stack;
        Ok(Some(match query {
            Query::List { run } => {
                ensure!(run != stack.array.env().nonce, "an array cannot be its own backup");
                json!(self.list()?)
            }
            Query::Losses { snapshot } => json!(self.losses(&snapshot)?),
            Query::Receive { name, size, terms } => {
                (self.prepare)(size)?;
                json!(self.streams.receive((Some(name), Some(&terms)), link, self.config)?.0)
            }
            Query::Changes(changes) => json!(compare::changed(stack, &changes)?),
            Query::Sums { snapshot, pieces } => json!(compare::sums(stack, &snapshot, &pieces)?),
            Query::Goodbye => return Ok(None),
        }))
    }

    fn list(&self) -> anyhow::Result<Listing> {
        let snapshots = self.stack.snapshots()?;
        self.stack.controller.flush()?;
        let all = snapshots.list()?;
        Ok(Listing {
            target: self.id,
            has_changed: !self.stack.drive_is(all.last())?,
            snapshots: all
                .into_iter()
                .map(|it| (it.name, it.created, it.annotation.guid))
                .collect(),
            resume_point: snapshots.resume_point(),
            annotates: self.stack.annotates(),
        })
    }

    fn losses(&self, snapshot: &SnapshotName) -> anyhow::Result<Runs> {
        let logbook = self.stack.array.logbook();
        let lost = logbook.lost();
        if lost.is_empty() && !logbook.read(|it| it.lost_in_map) {
            return Ok(Vec::new());
        }
        let mut owners = self.stack.snapshot_reader(snapshot)?.owners(&lost)?;
        owners.truncate(MAX_MISSING);
        Ok(owners)
    }
}
