//! The controller's buffer: blocks that have been answered but are not yet on the discs.
//!
//! Invariants:
//!
//! - Writes go to the active group. Sealed ones never gain a newer block, and are committed
//!   oldest first, one commit at a time. A commit takes up to half of the memory.
//! - A block may pass on to the next group, but never beyond one that a flush waits for.
//! - A block stays here, and is read from here, until its commit has succeeded. So a failed sync
//!   loses nothing, and no flush succeeds until the blocks have been written again.
//! - Blocks that fail for a reason of their own, such as an offline set, are stranded: they stay,
//!   but their group leaves, so that other writes go on.
//! - While a block is being discarded, or its old content fetched for a partial write, no other
//!   change touches it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};
use rustc_hash::FxHashSet;

use super::memory::{BufferMemory, MemoryShare};
use super::spill::spill;
use super::stranded::{Stranded, commit_most};
use super::write_group::{WriteGroup, in_order};
use crate::base::{Block, Error, Result, VolumeBlock, Wait, ZERO_BLOCK, runs};
use crate::volume::Layout;

/// One is filled while the others are written.
const GROUPS: usize = 4;
const MAX_GROUP_BLOCKS: usize = 16 << 10;
/// Larger commits gain little, and make a flush wait longer.
const MAX_COMMIT_BLOCKS: usize = 2 * MAX_GROUP_BLOCKS;

/// The most of the buffer's memory that is left for a commit to work in.
const MAX_WORKING_BLOCKS: usize = 14 << 10;

/// The stranded blocks that are tried at once.
const RETRY_BLOCKS: usize = 4 << 10;

const SPILL_PATIENCE: Duration = Duration::from_secs(1);
const ALL: Range<VolumeBlock> = VolumeBlock(0)..VolumeBlock(u64::MAX);

pub struct Buffer {
    layout: Arc<dyn Layout>,
    stripe_blocks: u64,
    memory: Arc<BufferMemory>,
    /// How much of it may be lent, to anyone, when this buffer has borrowed.
    limit: usize,
    /// The size of a group while no other buffer is in use.
    group_blocks: usize,
    groups: usize,
    state: Mutex<BufferState>,
    /// A fetch or a claim has ended.
    changed: Condvar,
    /// Held by whoever is changing the layout, so that there is one change at a time.
    layout_lock: Mutex<()>,
}

#[derive(Default)]
struct BufferState {
    /// It has no room until a write needs some.
    active: WriteGroup,
    sealed: VecDeque<Arc<RwLock<WriteGroup>>>,
    spare: Vec<WriteGroup>,
    stranded: Stranded,
    share: Option<MemoryShare>,
    /// How many groups have left the buffer.
    committed: u64,
    /// What that has yet to reach, for each flush.
    flush_targets: BTreeSet<u64>,
    fetching: Vec<VolumeBlock>,
    claimed: Option<Range<VolumeBlock>>,
    /// Why the oldest group could not be committed.
    failure: Option<Error>,
    /// Counts writes, to tell an idle buffer from a busy one.
    writes: u64,
}

/// Keeps every other change from some blocks, until it is dropped.
pub struct BlockClaim<'a>(&'a Buffer);

impl Drop for BlockClaim<'_> {
    fn drop(&mut self) {
        self.0.state.lock().claimed = None;
        self.0.changed.notify_all();
    }
}

impl BufferState {
    fn copy(&self, at: VolumeBlock, out: &mut Block) -> bool {
        let mut copy =
            |group: &WriteGroup| group.get(at).map(|block| out.copy_from_slice(block)).is_some();
        copy(&self.active)
            || self.sealed.iter().rev().any(|group| copy(&group.read()))
            || self.stranded.get(at).map(|block| out.copy_from_slice(block)).is_some()
    }

    fn has(&self, at: VolumeBlock) -> bool {
        self.active.get(at).or(self.stranded.get(at)).is_some()
            || self.sealed.iter().any(|group| group.read().get(at).is_some())
    }

    fn is_empty(&self) -> bool {
        self.active.is_empty() && self.sealed.is_empty() && self.stranded.is_empty()
    }

    fn seal(&mut self) {
        let sealed = std::mem::take(&mut self.active);
        self.sealed.push_back(Arc::new(sealed.into()));
    }
}

impl Buffer {
    /// It takes up to `limit` blocks of the memory.
    pub fn new(
        layout: Arc<dyn Layout>,
        memory: Arc<BufferMemory>,
        limit: usize,
        stripe_blocks: u64,
    ) -> Self {
        // An overwrite holds the parity and the tags of a whole commit, and a large one pays for it.
        // A log holds only some pieces of it, and the changes to its map.
        let working = (limit.saturating_sub(MAX_GROUP_BLOCKS) / 3).min(MAX_WORKING_BLOCKS);
        let blocks = limit - if layout.overwrites_in_place() { working } else { working / 2 };
        // A group should hold a whole stripe, even if that means having fewer.
        let wanted = (blocks / GROUPS).min(MAX_GROUP_BLOCKS).max(stripe_blocks as usize);
        let group_blocks = wanted.min(blocks).max(1);
        Self {
            layout,
            stripe_blocks,
            memory,
            limit,
            group_blocks,
            groups: (blocks / group_blocks).max(1),
            state: Mutex::default(),
            changed: Condvar::new(),
            layout_lock: Mutex::new(()),
        }
    }

    /// The blocks that are waiting, and how many writes there have been.
    pub fn load(&self) -> (u64, u64) {
        let state = self.state.lock();
        let sealed = state.sealed.iter().map(|group| group.read().len());
        ((state.active.len() + state.stranded.len() + sealed.sum::<usize>()) as u64, state.writes)
    }

    pub fn failure(&self) -> Option<Error> {
        let state = self.state.lock();
        state.failure.clone().or_else(|| state.stranded.failure(&ALL))
    }

    pub fn read(&self, first: VolumeBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        let state = self.state.lock();
        if state.is_empty() {
            drop(state);
            return self.layout.read(first, out, wait);
        }
        let mut missing = Vec::new();
        for (at, block) in (first.0..).map(VolumeBlock).zip(&mut *out) {
            if !state.copy(at, block) {
                runs::push(&mut missing, at..at + 1);
            }
        }
        drop(state);
        missing.into_iter().try_for_each(|run| {
            self.layout.read(
                run.start,
                &mut out[(run.start - first) as usize..(run.end - first) as usize],
                wait,
            )
        })
    }

    pub fn write(&self, first: VolumeBlock, blocks: &[Block], wait: Wait) -> Result<()> {
        let mut state = self.state.lock();
        // What a refused write left behind would reach the discs twice.
        if wait == Wait::No && !self.takes_whole(&state, first, blocks.len()) {
            return Err(Error::WouldWait);
        }
        let mut done = 0;
        while done < blocks.len() {
            let at = first + done as u64;
            let to_stripe_end = (self.stripe_blocks - at.0 % self.stripe_blocks) as usize;
            let count = to_stripe_end.min(blocks.len() - done);
            // A stripe is begun only where it can be finished, so that it is committed whole.
            let begins_stripe = at.0.is_multiple_of(self.stripe_blocks);
            let room = if begins_stripe { to_stripe_end } else { count };
            self.make_room(&mut state, room, &(at..at + count as u64), wait)?;
            let count = count.min(state.active.room());
            for (index, block) in blocks[done..done + count].iter().enumerate() {
                state.active.put(at + index as u64, block);
            }
            done += count;
        }
        Ok(())
    }

    /// Whether a write is sure not to run out of room part of the way.
    fn takes_whole(&self, state: &BufferState, first: VolumeBlock, count: usize) -> bool {
        let (stripe, group) = (self.stripe_blocks as usize, self.memory.part_of(self.group_blocks));
        let within_stripe = (first.0 % self.stripe_blocks) as usize + count <= stripe.min(group);
        let room = if state.active.capacity() > 0 { state.active.room() } else { group };
        // Each group may leave up to a stripe unused.
        let later = self.groups.saturating_sub(state.sealed.len() + 1);
        within_stripe || count <= room.saturating_sub(stripe) + later * group.saturating_sub(stripe)
    }

    /// Changes some bytes of one block.
    pub fn patch(&self, at: VolumeBlock, within: usize, bytes: &[u8], wait: Wait) -> Result<()> {
        let mut state = self.state.lock();
        self.make_room(&mut state, 1, &(at..at + 1), wait)?;
        let mut block = [ZERO_BLOCK];
        if !state.copy(at, &mut block[0]) {
            state.fetching.push(at);
            let fetched =
                MutexGuard::unlocked(&mut state, || self.layout.read(at, &mut block, wait))
                    .and_then(|()| self.make_room(&mut state, 1, &(at..at), wait));
            state.fetching.retain(|fetching| *fetching != at);
            self.changed.notify_all();
            fetched?;
        }
        block[0][within..within + bytes.len()].copy_from_slice(bytes);
        state.active.put(at, &block[0]);
        Ok(())
    }

    /// Waits until the active group takes `count` more blocks, or as many as it ever can, and nobody
    /// has claimed `blocks`.
    fn make_room(
        &self,
        state: &mut MutexGuard<'_, BufferState>,
        count: usize,
        blocks: &Range<VolumeBlock>,
        wait: Wait,
    ) -> Result<()> {
        loop {
            let claimed = state.fetching.iter().any(|at| blocks.contains(at))
                || state.claimed.as_ref().is_some_and(|hole| runs::overlap(hole, blocks).is_some());
            let full = state.sealed.len() >= self.groups;
            if !claimed && !full && state.failure.is_none() {
                if state.active.capacity() == 0 {
                    state.share.get_or_insert_with(|| self.memory.share());
                    let wanted = self.memory.part_of(self.group_blocks);
                    let new = || WriteGroup::new(self.memory.lend(wanted, self.limit));
                    state.active = state.spare.pop().unwrap_or_else(new);
                }
                if state.active.room() >= count.min(state.active.capacity()) {
                    state.writes += 1;
                    return Ok(());
                }
                state.seal();
            } else if wait == Wait::No {
                return Err(Error::WouldWait);
            } else if claimed {
                self.changed.wait(state);
            } else {
                let oldest = state.committed + 1;
                MutexGuard::unlocked(state, || self.commit_until(oldest))?;
            }
        }
    }

    /// Commits everything that has been written so far. Flushes that come while another is under
    /// way share the next commit.
    pub fn flush(&self) -> Result<()> {
        self.flush_range(&ALL)
    }

    /// The same, but it fails for stranded blocks only if they are among `blocks`.
    pub fn flush_range(&self, blocks: &Range<VolumeBlock>) -> Result<()> {
        let mut state = self.state.lock();
        let target =
            state.committed + state.sealed.len() as u64 + u64::from(!state.active.is_empty());
        if target > state.committed {
            state.flush_targets.insert(target);
        }
        drop(state);
        self.commit_until(target)?;
        if self.state.lock().stranded.within(blocks).next().is_none() {
            return Ok(());
        }
        let (_layout_lock, mut rest) = (self.layout_lock.lock(), ALL);
        loop {
            let copies = self.state.lock().stranded.copies(&rest, RETRY_BLOCKS);
            let Some((last, _)) = copies.last() else { break };
            rest.start = *last + 1;
            let copies: Vec<_> = copies.iter().map(|(at, block)| (*at, &**block)).collect();
            let left = commit_most(&*self.layout, &copies)?;
            self.state.lock().stranded.update(&copies, left);
        }
        self.state.lock().stranded.failure(blocks).map_or(Ok(()), Err)
    }

    /// Takes in the blocks of a battery, before any write. They need no room, and the next flush
    /// commits them.
    pub fn restore(&self, mut blocks: BTreeMap<VolumeBlock, Box<Block>>) {
        blocks.retain(|at, _| at.0 < self.layout.blocks());
        self.state.lock().stranded.append(blocks);
    }

    /// Commits the groups that have filled up, and says whether there were any.
    pub fn commit_sealed(&self) -> Result<bool> {
        let state = self.state.lock();
        let oldest = state.committed + 1;
        let any = !state.sealed.is_empty();
        drop(state);
        if any { self.commit_until(oldest).map(|()| true) } else { Ok(false) }
    }

    /// Whether a group is waiting that nothing is known to hold up.
    pub fn has_sealed(&self) -> bool {
        let state = self.state.lock();
        !state.sealed.is_empty() && state.failure.is_none()
    }

    fn commit_until(&self, target: u64) -> Result<()> {
        while self.state.lock().committed < target {
            let layout_lock = self.layout_lock.lock();
            let result = self.commit_toward(target);
            // Writers that wait for room must not have to sit the next commit out too.
            MutexGuard::unlock_fair(layout_lock);
            result?;
        }
        Ok(())
    }

    /// Commits the oldest groups together, since each commit costs the disks some seeks. The
    /// caller holds the layout lock.
    fn commit_toward(&self, target: u64) -> Result<()> {
        let mut state = self.state.lock();
        if state.committed >= target {
            return Ok(());
        }
        if state.committed + (state.sealed.len() as u64) < target {
            state.seal();
        }
        // Half of the memory is filled meanwhile, be that this buffer's or the others'.
        let half = self.groups.div_ceil(2) * self.group_blocks;
        let most = (MAX_COMMIT_BLOCKS.min(half) / self.memory.part_of(self.group_blocks)).max(1);
        let count = state.sealed.len().min(most);
        let oldest: Vec<_> = state.sealed.iter().take(count).cloned().collect();
        let end = state.committed + count as u64;
        if state.flush_targets.first().is_none_or(|first| *first > end)
            && self.layout.overwrites_in_place()
        {
            self.hold_back_partial_stripes(&state, &oldest);
        }
        let result = MutexGuard::unlocked(&mut state, || {
            let groups: Vec<_> = oldest.iter().map(|group| group.read()).collect();
            self.commit(in_order(groups.iter().map(|group| &**group)))
        });
        state.failure = result.clone().err();
        result?;
        state.sealed.drain(..count);
        state.committed = end;
        state.flush_targets.retain(|target| *target > end);
        for mut emptied in oldest.into_iter().filter_map(Arc::into_inner).map(RwLock::into_inner) {
            emptied.clear();
            state.spare.push(emptied);
        }
        self.keep_to_share(&mut state);
        Ok(())
    }

    /// Requests that are in flight together arrive in any order, so a stream's last few stripes lie
    /// partly in the next group. Committing them apart would read the discs twice.
    fn hold_back_partial_stripes(&self, state: &BufferState, oldest: &[Arc<RwLock<WriteGroup>>]) {
        let Some(next) = state.sealed.get(oldest.len()) else { return };
        let (mut last, mut next) = (oldest[oldest.len() - 1].write(), next.write());
        let stripe_of = |at: &VolumeBlock| at.0 / self.stripe_blocks;
        let continued: FxHashSet<_> = next.within(&ALL).iter().map(stripe_of).collect();
        let mut parts = last.within(&ALL);
        parts.retain(|at| continued.contains(&stripe_of(at)));
        if parts.len() <= next.overflow_room() {
            parts.into_iter().for_each(|at| last.pass_on(at, &mut next));
        }
    }

    fn commit(&self, blocks: Vec<(VolumeBlock, &Block)>) -> Result<()> {
        let (left, cause) = commit_most(&*self.layout, &blocks)?;
        let stranded = &mut self.state.lock().stranded;
        match cause {
            Some(cause)
                if stranded.len() + left.len()
                    > self.groups * self.memory.part_of(self.group_blocks) =>
            {
                Err(cause)
            }
            cause => {
                stranded.update(&blocks, (left, cause));
                Ok(())
            }
        }
    }

    /// Turns blocks into a hole, here and on the discs.
    pub fn discard(&self, blocks: Range<VolumeBlock>) -> Result<()> {
        self.drop_after(blocks.clone(), || self.layout.discard(blocks))
    }

    pub fn replace<E>(&self, change: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        // With nothing left to commit, a flush clears the failure that held them up.
        self.drop_after(ALL, change).inspect(|()| _ = self.flush())
    }

    /// Keeps every write and trim waiting.
    pub fn pause(&self) -> BlockClaim<'_> {
        self.claim(&ALL)
    }

    fn claim(&self, blocks: &Range<VolumeBlock>) -> BlockClaim<'_> {
        // Fetches end first, or one could bring back bytes from before a hole.
        let mut state = self.state.lock();
        while state.claimed.is_some() || state.fetching.iter().any(|at| blocks.contains(at)) {
            self.changed.wait(&mut state);
        }
        state.claimed = Some(blocks.clone());
        BlockClaim(self)
    }

    /// Drops `blocks` from the buffer, once a change to the layout has worked.
    fn drop_after<E>(
        &self,
        blocks: Range<VolumeBlock>,
        change: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        let _claim = self.claim(&blocks);
        let _layout_lock = self.layout_lock.lock();
        let result = change();
        let mut state = self.state.lock();
        if result.is_ok() {
            state.active.discard(&blocks);
            state.stranded.discard(&blocks);
            state.sealed.iter().for_each(|group| group.write().discard(&blocks));
        }
        result
    }

    /// Runs `work` while no change is being made to the layout.
    pub fn between_commits<R>(&self, work: impl FnOnce() -> R) -> R {
        let _layout_lock = self.layout_lock.lock();
        work()
    }

    /// The runs of `blocks` that are in the buffer.
    pub fn within(&self, blocks: &Range<VolumeBlock>) -> Vec<Range<VolumeBlock>> {
        let state = self.state.lock();
        let sealed = state.sealed.iter().flat_map(|group| group.read().within(blocks));
        runs::of(sealed.chain(state.active.within(blocks)).chain(state.stranded.within(blocks)))
    }

    /// After a failed flush, as the server stops: commits whatever can be, past what cannot.
    pub fn commit_what_can_be(&self) {
        let _layout_lock = self.layout_lock.lock();
        let state = self.state.lock();
        for group in &state.sealed {
            let _ = self.layout.commit(&in_order([&*group.read()]));
        }
        let _ = self.layout.commit(&in_order([&state.active]));
    }

    /// Does what a disk's cache does as the power fails: keeps some of its sectors and loses the
    /// rest. The caller cuts the power next.
    pub fn spill(&self, random: &mut fastrand::Rng) -> Result<()> {
        // A receive has the lock for as long as its stream lasts. To keep no sector is an outcome too.
        let Some(layout_lock) = self.layout_lock.try_lock_for(SPILL_PATIENCE) else {
            return Ok(());
        };
        std::mem::forget(layout_lock);
        let mut state = self.state.lock();
        state.seal();
        state.sealed.iter().try_for_each(|group| spill(&*self.layout, &group.read(), random))
    }

    /// Gives back the memory that is beyond its share, or all of it if it is idle and empty.
    pub fn shrink(&self, is_idle: bool) {
        let mut state = self.state.lock();
        self.keep_to_share(&mut state);
        if is_idle && state.is_empty() {
            (state.active, state.spare, state.share) = Default::default();
        }
    }

    fn keep_to_share(&self, state: &mut BufferState) {
        let wanted = self.memory.part_of(self.group_blocks);
        state.spare.retain(|group| group.capacity() == wanted);
    }

    /// Copies those of `blocks` that are here to the start of `out`. Returns them, and the others.
    pub fn copy(&self, blocks: &[VolumeBlock], out: &mut [Block]) -> [Vec<VolumeBlock>; 2] {
        let (state, mut present, mut absent) = (self.state.lock(), Vec::new(), Vec::new());
        for at in blocks {
            if state.copy(*at, &mut out[present.len()]) { &mut present } else { &mut absent }
                .push(*at);
        }
        [present, absent]
    }

    /// Leaves in `blocks` those that are not here.
    pub fn retain_absent(&self, blocks: &mut Vec<VolumeBlock>) {
        let state = self.state.lock();
        blocks.retain(|at| !state.has(*at));
    }
}
