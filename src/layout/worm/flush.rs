//! Writing each bucket's blocks as one group, merged with the groups that the policy names.

use std::sync::atomic::Ordering;

use super::log::LogBlock;
use super::map::{self, Bucket, Flush, Group};
use super::pen::Pen;
use super::record::Change;
use super::{Worm, WormError};
use crate::geometry::address::{Block, VolumeBlock, ZERO_BLOCK};
use crate::geometry::index::{Index, Mapped};
use crate::geometry::runs;
use crate::planning::worm::NewGroup;
use crate::volume::{Error, Result, Wait};

/// Groups share a record until they have so many blocks. That bounds the memory for merges, and
/// how far back a recovery looks for an anchor.
const RECORD_DATA_BLOCKS: usize = 4096;

/// A group that is ready to be written.
struct Pending<'a> {
    bucket: Bucket,
    decision: NewGroup,
    new: &'a [(VolumeBlock, &'a Block)],
    merged: Vec<(VolumeBlock, Block)>,
    origins: Vec<Mapped>,
}

impl Pending<'_> {
    fn in_order(&self) -> Vec<(VolumeBlock, &Block)> {
        let merged = self.merged.iter().map(|(at, data)| (*at, data));
        let mut all: Vec<_> = self.new.iter().copied().chain(merged).collect();
        all.sort_by_key(|(at, _)| *at);
        all
    }
}

impl Worm {
    pub(super) fn flush(&self, pen: &mut Pen<'_>, blocks: &[(VolumeBlock, &Block)]) -> Result<()> {
        let bucket_of = |block: VolumeBlock| Bucket(block.0 / self.settings.bucket_blocks);
        let mut buckets = blocks.chunk_by(|a, b| bucket_of(a.0) == bucket_of(b.0)).peekable();
        let (mut groups, mut count) = (Vec::new(), 0);
        while let Some(new) = buckets.next() {
            let group = self.prepare(pen, bucket_of(new[0].0), new)?;
            count += new.len() + group.merged.len();
            groups.push(group);
            if count >= RECORD_DATA_BLOCKS || buckets.peek().is_none() {
                self.write(pen, &std::mem::take(&mut groups))?;
                count = 0;
            }
        }
        Ok(())
    }

    /// Decides a flush, and reads the blocks that are still current in the groups that it absorbs.
    fn prepare<'a>(
        &self,
        pen: &Pen<'_>,
        bucket: Bucket,
        new: &'a [(VolumeBlock, &'a Block)],
    ) -> Result<Pending<'a>> {
        let state = pen.state().read();
        let groups = state.map.groups(bucket);
        let size = self.settings.bucket_blocks;
        let sizes: Vec<_> = groups.iter().map(|group| group.flushes).collect();
        let decision = self.settings.policy.decide(&sizes, 1);
        let placed =
            state.map.placed(VolumeBlock(bucket.0 * size)..VolumeBlock((bucket.0 + 1) * size));
        let is_wanted = |(block, at): &(VolumeBlock, LogBlock)| {
            decision.absorbs.iter().any(|index| groups[*index].place.contains(at))
                && new.binary_search_by_key(block, |(block, _)| *block).is_err()
        };
        let wanted: Vec<_> = map::each(&placed).filter(is_wanted).collect();
        let origins = state.map.origins_of(&wanted, state.snapshots_end());
        drop(state);
        Ok(Pending { bucket, decision, new, origins, merged: self.read_surviving(&wanted)? })
    }

    /// A block that cannot be read is left where it is. It reads as an error until it can be.
    fn read_surviving(
        &self,
        wanted: &[(VolumeBlock, LogBlock)],
    ) -> Result<Vec<(VolumeBlock, Block)>> {
        let mut blocks: Vec<_> = wanted.iter().map(|(block, _)| (*block, ZERO_BLOCK)).collect();
        let places = wanted.iter().zip(&mut blocks).map(|((_, at), (_, out))| (*at, out));
        let is_local =
            |error: &Error| error.is_beyond_parity() || matches!(error, Error::SetOffline { .. });
        match self.log.read(places, Wait::Yes) {
            Err(error) if is_local(&error) && wanted.len() == 1 => Ok(Vec::new()),
            Err(error) if is_local(&error) => {
                let (first, second) = wanted.split_at(wanted.len() / 2);
                Ok([self.read_surviving(first)?, self.read_surviving(second)?].concat())
            }
            other => other.map(|()| blocks),
        }
    }

    fn write(&self, pen: &mut Pen<'_>, groups: &[Pending<'_>]) -> Result<()> {
        let contents: Vec<_> = groups.iter().map(Pending::in_order).collect();
        let data: Vec<_> = contents.iter().flatten().map(|(_, data)| *data).collect();
        let changes = |mut end: LogBlock| {
            let change = |(pending, content): (&Pending<'_>, &Vec<(VolumeBlock, &Block)>)| {
                let start = end;
                for (block, _) in content {
                    self.log.array.faults().note_placement(*block, || self.log.place(end));
                    end = end + 1;
                }
                Change::Flush(Flush {
                    bucket: pending.bucket,
                    group: Group { place: start..end, flushes: pending.decision.flushes },
                    blocks: runs::of(content.iter().map(|(block, _)| *block)),
                    absorbs: pending.decision.absorbs.clone(),
                })
            };
            let mut changes: Vec<_> = groups.iter().zip(&contents).map(change).collect();
            let mut origins = Index::default();
            origins.extend(groups.iter().flat_map(|group| group.origins.iter().cloned()));
            changes.extend((origins.extents() > 0).then_some(Change::Origins(origins)));
            changes
        };
        let written = pen.append(&data, changes);
        // A full host disk is another matter, and may pass.
        if matches!(&written, Err(Error::NoSpace(cause)) if cause.is::<WormError>()) {
            if groups.len() > 1 {
                return groups.chunks(1).try_for_each(|group| self.write(pen, group));
            }
            self.full_at_rows.store(self.log.rows(), Ordering::Relaxed);
        }
        written
    }
}
