//! The target's side of a backup: it answers the source.

use anyhow::ensure;
use serde_json::{Value, json};

use super::compare;
use super::link::Link;
use super::protocol::{Arriving, Listing, Outcome, Query, Runs};
use crate::engine::Stack;
use crate::engine::config::SnapshotConfig;
use crate::engine::streams::Streams;
use crate::volume::{SnapshotName, TargetId, Volume};

/// The most lost ranges that one backup mends, or lists.
const MAX_MISSING: usize = 4096;

pub struct Target<'a> {
    pub id: TargetId,
    pub stack: &'a Stack,
    pub streams: &'a Streams,
    /// Makes sure that the drive has so many bytes, and can be written. Returns the settings to go by.
    pub prepare: &'a dyn Fn(u64) -> anyhow::Result<SnapshotConfig>,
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
            Query::Losses { snapshot } => {
                json!(Runs::from_iter(stack.known_losses(&snapshot)?.into_iter().take(MAX_MISSING)))
            }
            Query::Receive(arriving) => json!(self.receive(arriving, link)?),
            Query::Changes(changes) => json!(compare::changed(stack, &changes)?),
            Query::Sums { snapshot, pieces } => json!(compare::sums(stack, &snapshot, &pieces)?),
            Query::Goodbye => return Ok(None),
        }))
    }

    fn list(&self) -> anyhow::Result<Listing> {
        let snapshots = self.stack.snapshots()?;
        self.stack.controller.flush()?;
        let all = snapshots.list()?;
        let received = all.iter().rfind(|it| it.annotation.is_received);
        Ok(Listing {
            target: self.id,
            has_changed: !self.stack.drive_is(received.or(all.last()))?,
            snapshots: all
                .into_iter()
                .map(|it| (it.name, it.created, it.annotation.guid))
                .collect(),
            resume_point: snapshots.resume_point(),
            annotates: self.stack.annotates(),
        })
    }

    /// Nothing is changed for a stream that would be refused.
    fn receive(&self, arriving: Arriving, link: &mut Link<'_>) -> anyhow::Result<SnapshotName> {
        let Arriving { name, base, size, terms } = arriving;
        let stack = self.stack;
        let kept = base.as_ref().map(|name| stack.snapshot(name)).transpose()?;
        stack.check_drive(kept.as_ref(), &stack.snapshots()?.list()?, Some(&terms))?;
        let config = (self.prepare)(size)?;
        // A target that is full may have been given a retention since.
        self.streams.prune_all_but(base.as_ref(), &config);
        Ok(self.streams.receive((Some(name), Some(&terms)), link, &config)?.0)
    }
}
