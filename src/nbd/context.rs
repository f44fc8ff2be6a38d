//! Metadata contexts: the questions that BLOCK_STATUS can answer.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::wire::{DIRTY, allocation};
use crate::base;
use crate::volume::{SnapshotId, Volume};

const ALLOCATION: &str = "base:allocation";
const DIRTY_BITMAP: &str = "qemu:dirty-bitmap:";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MetaContext {
    Allocation,
    /// What has changed since a snapshot.
    DirtyBitmap(SnapshotId),
}

impl MetaContext {
    /// Those that some queries name. A listing also takes a prefix that ends with a colon, and no
    /// query at all.
    pub fn matching(
        queries: &[&[u8]],
        listing: bool,
        earlier: impl FnOnce() -> Vec<SnapshotId>,
    ) -> Vec<Self> {
        let wants_all = listing && queries.is_empty();
        let mut offered = vec![Self::Allocation];
        if wants_all || queries.iter().any(|query| query.starts_with(b"qemu:")) {
            offered.extend(earlier().into_iter().map(Self::DirtyBitmap));
        }
        offered.retain(|context| {
            let name = context.name().into_bytes();
            let is_prefix = |query: &[u8]| query.ends_with(b":") && name.starts_with(query);
            wants_all || queries.iter().any(|query| *query == name || listing && is_prefix(query))
        });
        offered
    }

    pub fn name(&self) -> String {
        match self {
            Self::Allocation => ALLOCATION.to_owned(),
            Self::DirtyBitmap(since) => format!("{DIRTY_BITMAP}{}", since.name),
        }
    }

    /// The length and the flags of each run in a prefix of `bytes`.
    pub fn describe(&self, volume: &dyn Volume, bytes: Range<u64>) -> base::Result<Vec<[u32; 2]>> {
        let Self::DirtyBitmap(since) = self else {
            let flags = |stored| if stored { 0 } else { allocation::HOLE | allocation::ZERO };
            let extents = volume.extents(bytes)?;
            return Ok(extents.iter().map(|it| [it.bytes as u32, flags(it.stored)]).collect());
        };
        let difference = volume.changes(since, bytes.clone())?;
        let edges =
            difference.runs().into_iter().flat_map(|run| [(run.start, 0), (run.end, DIRTY)]);
        let mut at = bytes.start;
        let mut runs = Vec::new();
        for (end, flags) in edges.chain([(difference.end, 0)]) {
            let end = end.offset().clamp(at, bytes.end);
            runs.extend((at < end).then_some([(end - at) as u32, flags]));
            at = end;
        }
        Ok(runs)
    }
}
