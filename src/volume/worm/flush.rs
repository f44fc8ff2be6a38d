//! Writing each bucket's blocks as one group, merged with the groups that the policy names.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use super::appender::Appender;
use super::log::LogBlock;
use super::map::{self, Bucket, Flush, Group, Placed};
use super::record::MapChange;
use super::share::{Data, Deduplicated, Sharing};
use super::{Worm, seeks};
use crate::base::index::{Index, Mapped};
use crate::base::{Block, Error, Result, Shortage, VolumeBlock, runs};
use crate::model::planning::worm::NewGroup;
use crate::volume::dedup::Savings;
use crate::volume::dedup::matching::{NewBlocks, resolve};

/// Groups share a record until they have so many blocks. That bounds the memory for merges, and
/// how far back a recovery looks for an anchor.
const RECORD_DATA_BLOCKS: usize = 4096;

type Blocks<'a> = &'a [(VolumeBlock, &'a Block)];

/// The next record and its data. Places in the batch are still to be resolved.
#[derive(Default)]
struct NextRecord<'a> {
    batch: NewBlocks<Data<'a>>,
    flushes: Vec<Flush>,
    shared: Vec<Placed>,
    zeroed: Vec<VolumeBlock>,
    origins: Vec<Mapped>,
    savings: Savings,
}

impl Worm {
    pub(super) fn flush(&self, appender: &mut Appender<'_>, mut blocks: Blocks<'_>) -> Result<()> {
        let bucket_of = |block: VolumeBlock| Bucket(block.0 / self.settings.bucket_blocks);
        let mut most_blocks = RECORD_DATA_BLOCKS;
        while !blocks.is_empty() {
            let (mut pending, mut count) = (NextRecord::default(), 0);
            for new in blocks.chunk_by(|a, b| bucket_of(a.0) == bucket_of(b.0)) {
                self.prepare(appender, bucket_of(new[0].0), new, &mut pending)?;
                count += new.len();
                if pending.batch.blocks.len() >= most_blocks {
                    break;
                }
            }
            let groups = pending.flushes.len();
            match self.write(appender, pending) {
                // A full host disk is another matter, and may pass.
                Err(Error::NoSpace(Shortage::WriteOnce)) => {
                    if groups <= 1 {
                        self.full_at_rows.store(self.log.rows(), Ordering::Relaxed);
                        return Err(Error::NoSpace(Shortage::WriteOnce));
                    }
                    most_blocks = 1;
                }
                other => other.map(|()| blocks = &blocks[count..])?,
            }
            // The blocks are stored whether or not this works, and the next flush tries again.
            let _ = self.sharing().map(|sharing| sharing.write_buckets(appender));
        }
        Ok(())
    }

    /// Decides a bucket's flush, and reads the blocks that must move into its group.
    fn prepare<'a>(
        &self,
        appender: &Appender<'_>,
        bucket: Bucket,
        new: Blocks<'a>,
        pending: &mut NextRecord<'a>,
    ) -> Result<()> {
        let (size, first) = (self.settings.bucket_blocks, pending.batch.blocks.len());
        let (state, start) = (appender.state().read(), pending.batch.end());
        let groups = state.map.groups(bucket).to_vec();
        let all = VolumeBlock(bucket.0 * size)..VolumeBlock((bucket.0 + 1) * size);
        let placed = state.map.placed(all.clone());
        let mut spared: BTreeSet<_> = state.map.shared(all).collect();
        drop(state);
        let old: Vec<_> = map::each(&placed).collect();
        let sharing = self.sharing();
        let Deduplicated { mut written, shared, zeroed, unchanged, kept, savings } = match &sharing
        {
            Some(sharing) => sharing.deduplicate(appender, new, old, &mut pending.batch)?,
            None => Deduplicated::whole(new, old, &mut pending.batch),
        };
        pending.shared.extend(map::join(&shared));
        pending.zeroed.extend(zeroed);
        pending.savings += savings;
        spared.extend(unchanged);

        let to_move = |absorbs: &[usize]| {
            let is_merged = |(block, at): &(VolumeBlock, LogBlock)| {
                absorbs.iter().any(|index| groups[*index].place.contains(at))
                    && !(sharing.is_some() && spared.contains(block))
            };
            let (mut moved, rest): (Vec<_>, Vec<_>) = kept.iter().copied().partition(is_merged);
            if let Some(Sharing { run_blocks, .. }) = sharing {
                let limits = seeks::Limits { run_blocks, bucket_blocks: size };
                moved.extend(limits.to_move([&rest[..], &shared].concat(), &groups, absorbs));
                moved.sort_unstable();
            }
            moved
        };
        if written.is_empty() && to_move(&[]).is_empty() {
            return Ok(());
        }
        let sizes: Vec<_> = groups.iter().map(|group| group.flushes).collect();
        let decision = match groups.last() {
            // A stream may return to a bucket any number of times, and each merge would copy it.
            Some(last) if appender.has_drafted(last.place.start) => {
                NewGroup { absorbs: Vec::new(), flushes: 0 }
            }
            _ => self.settings.policy.decide(&sizes, 1),
        };
        let wanted = to_move(&decision.absorbs);
        let state = appender.state().read();
        pending.origins.extend(state.map.origins_of(&wanted, state.snapshots_end()));
        drop(state);

        // A block that cannot be read is left where it is. It reads as an error until it can be.
        let moved = self.log.read_surviving(&Vec::from_iter(wanted.iter().map(|(_, at)| *at)))?;
        for ((block, _), data) in wanted.iter().zip(moved) {
            written.extend(data.is_some().then_some(*block));
            pending.batch.blocks.extend(data.map(Cow::Owned));
        }
        // Otherwise the new blocks keep their places, since a run among them may be shared by now.
        if sharing.is_none() {
            let mut all: Vec<_> =
                written.drain(..).zip(pending.batch.blocks.drain(first..)).collect();
            all.sort_by_key(|(block, _)| *block);
            for (block, data) in all {
                written.push(block);
                pending.batch.blocks.push(data);
            }
        }
        let runs = written.chunk_by(|a, b| *a + 1 == *b);
        pending.flushes.extend((!written.is_empty()).then(|| Flush {
            bucket,
            group: Group { place: start..pending.batch.end(), flushes: decision.flushes },
            blocks: runs.map(|run| run[0]..run[0] + run.len() as u64).collect(),
            absorbs: decision.absorbs,
        }));
        Ok(())
    }

    fn write(&self, appender: &mut Appender<'_>, pending: NextRecord<'_>) -> Result<()> {
        let NextRecord { batch, flushes, shared, zeroed, origins, savings } = pending;
        if flushes.is_empty() && shared.is_empty() && zeroed.is_empty() {
            return appender.append_nothing(savings);
        }
        let indexing =
            self.sharing().map(|sharing| sharing.index_changes(appender, &batch, savings));
        let time = self.log.start_of(self.log.head());
        let changes = |start: LogBlock| {
            let mut changes = Vec::from_iter(runs::of(zeroed).into_iter().map(MapChange::Trim));
            let runs =
                Vec::from_iter(shared.into_iter().map(|(run, at)| (run, resolve(at, start))));
            changes.extend((!runs.is_empty()).then_some(MapChange::Share { time, runs }));
            for mut flush in flushes {
                let place = &mut flush.group.place;
                *place = resolve(place.start, start)..resolve(place.end, start);
                for (block, at) in flush.blocks.iter().flat_map(runs::each).zip(runs::each(place)) {
                    self.log.array.faults().note_placement(block, || self.log.place(at));
                }
                changes.push(MapChange::Flush(flush));
            }
            let mut moved = Index::default();
            moved.extend(origins);
            changes.extend((moved.extents() > 0).then_some(MapChange::Origins(moved)));
            changes.extend(indexing.into_iter().flat_map(|changes_from| changes_from(start)));
            changes
        };
        appender.append(&Vec::from_iter(batch.blocks.iter().map(|data| &data[0])), changes)
    }
}
