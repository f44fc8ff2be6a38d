//! What the source of a backup asks of its target, and the answers. Each is a message of JSON.
//!
//! The two sides may be of different releases, so names here never change, and new fields have
//! defaults.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::link::BackupLink;
use crate::base::VolumeBlock;
use crate::engine::receive::BackupTerms;
use crate::volume::{Access, Guid, ResumePoint, Snapshot, SnapshotName, TargetId, VolumeName};

pub type Runs = Vec<Range<VolumeBlock>>;

#[derive(Serialize, Deserialize)]
pub enum BackupQuery {
    /// The first, with the number of the source's run, so that no array backs up to itself.
    List {
        run: u64,
    },
    /// What it knows a snapshot to have lost.
    Losses {
        snapshot: SnapshotName,
    },
    /// A stream follows.
    Receive(Arriving),
    Changes(Changes),
    /// A checksum for each of these pieces.
    Sums {
        snapshot: SnapshotName,
        pieces: Runs,
    },
    Goodbye,
    /// The snapshots with these ids are the origins of clones, and are not to be pruned meanwhile.
    Origins(Vec<Guid>),
    /// The queries that follow are about this volume. The answer is its listing, if it is there.
    Volume(VolumeTerms),
    /// Every volume has been sent, so the copies of origins that are no snapshots are not needed.
    AllSent,
}

#[derive(Serialize, Deserialize)]
pub struct VolumeTerms {
    pub name: VolumeName,
    pub guid: Guid,
    pub created: u64,
    pub blocks: u64,
    pub access: Access,
    /// What it may be made as a clone of, the best first. With none it is only looked for.
    pub origins: Option<Vec<Guid>>,
}

/// The names are those on the target.
#[derive(Serialize, Deserialize)]
pub struct Arriving {
    pub name: SnapshotName,
    pub base: Option<SnapshotName>,
    /// Of the drive, in bytes.
    pub size: u64,
    pub terms: BackupTerms,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Sum {
    pub hash: u64,
    /// Whether all of the piece could be read.
    pub is_whole: bool,
}

/// What a snapshot has changed since an earlier one, from some block on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Changes {
    pub snapshot: SnapshotName,
    pub since: Option<SnapshotName>,
    pub from: VolumeBlock,
}

#[derive(Serialize, Deserialize)]
pub struct Changed {
    pub runs: Runs,
    /// Where the part ends that they describe.
    pub end: VolumeBlock,
    /// The snapshot's size.
    pub blocks: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub target: TargetId,
    /// Oldest first, each with its time.
    pub snapshots: Vec<(SnapshotName, u64, Option<Guid>)>,
    pub resume_point: Option<ResumePoint>,
    /// Whether its drive differs from the last snapshot that it has received.
    pub has_changed: bool,
    /// Whether its format has ids.
    pub annotates: bool,
    /// Whether its array can have volumes.
    #[serde(default)]
    pub takes_volumes: bool,
    /// None for the drive.
    #[serde(default)]
    pub volume: Option<VolumeName>,
}

impl Listing {
    pub fn snapshots(&self) -> Vec<Snapshot> {
        let snapshot = |(name, created, guid): &(SnapshotName, u64, Option<Guid>)| {
            let mut snapshot = Snapshot::new(name.clone(), *created);
            snapshot.annotation.guid = *guid;
            snapshot
        };
        self.snapshots.iter().map(snapshot).collect()
    }
}

/// After a failure the source may go on with another volume.
pub type Outcome<T> = Result<T, String>;

/// If the link has failed, the answer says so, or has the target's reason for ending it.
pub fn tell(link: &mut BackupLink<'_>, query: &BackupQuery) {
    let _ = link.send(query);
}

pub fn await_answer<T: serde::de::DeserializeOwned>(
    link: &mut BackupLink<'_>,
) -> anyhow::Result<T> {
    link.receive::<Outcome<T>>()?.map_err(|why| anyhow::anyhow!("the target says: {why}"))
}

pub fn ask<T: serde::de::DeserializeOwned>(
    link: &mut BackupLink<'_>,
    query: &BackupQuery,
) -> anyhow::Result<T> {
    tell(link, query);
    await_answer(link)
}
