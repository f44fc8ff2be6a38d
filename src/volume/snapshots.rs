//! Read-only pictures of a layout's past, and making one of them its present.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Annotation, BlockReader, Guid, SnapshotId, SnapshotName, VolumeName};
use crate::base::{Block, Error, VolumeBlock};

pub const MAX_SNAPSHOTS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: SnapshotName,
    /// Seconds since 1970.
    pub created: u64,
    /// The layouts store it apart, and before format 3 not at all.
    #[serde(skip)]
    pub annotation: Annotation,
}

/// How far a receive had come. It lasts until the drive changes or gets another snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResumePoint {
    pub name: SnapshotName,
    pub guid: Guid,
    pub base: Option<SnapshotName>,
    /// The blocks before this one have arrived.
    pub next: VolumeBlock,
    /// When it was reached, in seconds since 1970.
    pub time: u64,
}

/// The names here are those of `snapshot list --json`, so they never change. A figure is absent if
/// it cannot be told.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotReport {
    #[serde(flatten)]
    pub snapshot: Snapshot,
    pub size: Option<u64>,
    /// The data that was written since the snapshot before.
    pub changed_bytes: Option<u64>,
    /// What deleting it would free.
    pub freed_bytes: Option<u64>,
}

/// Counts the times that a rollback or a receive has replaced the drive's content as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Era(u64);

impl Era {
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error("snapshots on write-once discs are permanent, and cannot be deleted")]
    Permanent,
    #[error("there is already a snapshot named {0}")]
    Exists(SnapshotName),
    #[error("there is no snapshot named {0}")]
    Unknown(SnapshotName),
    #[error(
        "a rollback on the shingled layout deletes the later snapshots: {0}. To allow that, add \
         --delete-later"
    )]
    Later(String),
    #[error("there are already {0} snapshots, which is the most. Delete some, or set a retention")]
    TooMany(usize),
    #[error("the name {0} could be mistaken for an export of the volume {1}")]
    Ambiguous(SnapshotName, VolumeName),
    #[error(
        "the map of this array can list no more volumes, snapshots or holds. Delete some, or grow the array"
    )]
    MapFull,
    #[error(transparent)]
    Volume(#[from] Error),
}

/// The drive as a receive is making it, which nobody else can see yet. It begins as a copy.
pub trait Incoming {
    fn read(&mut self, at: VolumeBlock, out: &mut Block) -> Result<(), Error>;

    /// Stores blocks, given in ascending order without repeats.
    fn commit(&mut self, blocks: &[(VolumeBlock, &Block)]) -> Result<(), Error>;

    fn discard(&mut self, ranges: &[Range<VolumeBlock>]) -> Result<(), Error>;

    fn mark_lost(&mut self, blocks: Range<VolumeBlock>) -> Result<(), Error>;

    /// Keeps all that has come so far, even if the receive fails. It needs format 3.
    fn save(&mut self, point: ResumePoint) -> Result<(), Error>;
}

pub type Fill<'a> = &'a mut dyn FnMut(&mut dyn Incoming) -> Result<(), Error>;

/// The caller makes no change to the layout during `create`, `roll_back` or `receive`.
///
/// The last two happen whole or not at all, also across a crash, and begin a new [`Era`]. One that
/// fails may yet take effect, until the next change or `settle`.
pub trait Snapshots {
    /// Oldest first.
    fn list(&self) -> Result<Vec<Snapshot>, Error>;

    fn ids(&self) -> Result<Vec<SnapshotId>, Error>;

    /// The snapshots and the [origins](Snapshot::origin) among them, oldest first. `open` takes all.
    fn history(&self) -> Result<Vec<(SnapshotId, Snapshot)>, Error>;

    /// The snapshots with their figures, for which it may read the discs.
    fn survey(&self) -> Result<Vec<SnapshotReport>, Error>;

    /// What deleting two snapshots and all between them would free, in blocks.
    fn freed_by(&self, first: &SnapshotName, last: &SnapshotName) -> Result<u64, Error>;

    /// Those that have holds. It waits for no disc, and so knows of none until the map is loaded.
    fn held(&self) -> Vec<Snapshot>;

    /// The same for where a receive has got to.
    fn resume_point(&self) -> Option<ResumePoint>;

    /// Whether none can be deleted. Otherwise a rollback deletes the later ones.
    fn are_permanent(&self) -> bool;

    /// Keeps all that has been committed, and returns once that is synced.
    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError>;

    fn delete(&self, name: &SnapshotName) -> Result<(), SnapshotError>;

    /// Changes a snapshot's annotation, and returns once that is synced. It needs format 3.
    fn annotate(
        &self,
        name: &SnapshotName,
        change: &dyn Fn(&mut Annotation),
    ) -> Result<(), SnapshotError>;

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn BlockReader>>;

    /// Gives the drive a snapshot's content, and copies no data for it.
    fn roll_back(&self, name: &SnapshotName) -> Result<(), SnapshotError>;

    /// Gives the drive the content that `fill` makes, and keeps that as a snapshot of so many `blocks`.
    /// `fill` begins with what a receive had made when it saved the point to `resume` from.
    fn receive(
        &self,
        snapshot: Snapshot,
        blocks: u64,
        resume: Option<&ResumePoint>,
        fill: Fill<'_>,
    ) -> Result<(), SnapshotError>;

    /// Gives up what an unfinished receive has saved. None may be running.
    fn abandon_receive(&self) -> Result<(), Error>;

    /// That of the content which is read now.
    fn era(&self) -> Result<Era, Error>;

    /// The same, once no crash or recovery can change it.
    fn settle(&self) -> Result<Era, Error>;
}

impl Snapshot {
    pub fn new(name: SnapshotName, created: u64) -> Self {
        Self { name, created, annotation: Annotation::default() }
    }

    /// What stands for an *origin*: a past state that a volume shares with another, and has no
    /// snapshot of. One that no volume has a snapshot of any more is *partial*: it is right only in
    /// the blocks that later states have not changed. So it goes by the id after its own, and no
    /// copy of a copy can pass for the whole.
    pub fn origin(guid: Guid, is_partial: bool) -> Self {
        let (name, guid) = match is_partial {
            true => (format!("+{guid}-part"), Guid(guid.0.wrapping_add(1))),
            false => (format!("+{guid}"), guid),
        };
        let annotation = Annotation { guid: Some(guid), ..Annotation::default() };
        Self {
            name: name.try_into().expect("it has only plain characters"),
            created: 0,
            annotation,
        }
    }

    /// The id of the snapshot that a partial origin is left of.
    pub fn part_of(&self) -> Option<Guid> {
        let whole = Guid(self.annotation.guid?.0.wrapping_sub(1));
        (Self::origin(whole, true).name == self.name).then_some(whole)
    }

    pub fn is_origin(&self) -> bool {
        let is_whole = |guid| Self::origin(guid, false).name == self.name;
        self.annotation.guid.is_some_and(is_whole) || self.part_of().is_some()
    }

    /// The one in which a salvage keeps the last state of the drive that it could read.
    pub fn salvaged(earlier: &[Self], is_taken: impl Fn(&SnapshotName) -> bool) -> Self {
        let names = (1..).flat_map(|number| format!("salvaged-{number}").try_into());
        let mut unused =
            names.filter(|name| !is_taken(name) && earlier.iter().all(|other| other.name != *name));
        let created = earlier.last().map_or(0, |last| last.created);
        Self::new(unused.next().expect("there are more numbers than snapshots"), created)
    }

    /// What the operator is told when part of a map was lost, and that snapshot could or could not
    /// be made.
    pub fn salvage_note(kept: Option<&Self>) -> String {
        match kept {
            Some(Self { name, .. }) => format!(
                "Part of the map is lost, so nobody can tell which blocks it changed. The snapshot \
                 {name} holds the drive as it was before that. Later snapshots and holds may be gone"
            ),
            None => "The map is lost, and with it any snapshots".to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_of_a_partial_origin_does_not_pass_for_the_whole() {
        let part = |guid| Snapshot::origin(guid, true).annotation.guid.unwrap();
        assert_ne!(part(part(Guid(7))), Guid(7));
        assert_eq!(Snapshot::origin(Guid(7), true).part_of(), Some(Guid(7)));
    }
}
