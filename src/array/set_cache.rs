//! The cache of open disc sets. Each has one writer and any number of readers.
//!
//! Locks are taken in this order: a mount, a set's writer, the labels. Nobody waits for a
//! mount while holding a writer or a view.

use std::collections::BTreeMap;
use std::ops::Index;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::catalog::Catalog;
use super::health::{Health, MissingDiscs};
use super::label::{SetEntries, SetEntry};
use super::membership::Membership;
use super::set::{Assembly, OpenSet, SetAccess, SetContext, View};
use super::set_error::SetError;
use crate::base::{Error, FileBudget, Libraries, MAX_SLOTS, Result, Slot, Wait};
use crate::hardware::disc::Generation;

/// This also bounds the sets that recovery has to look at.
const MAX_OPEN_SETS: usize = 512;
/// What a library has open beside its discs: two locks, and its label while that is written.
pub const FILES_BESIDE_DISCS: usize = 3;
/// Bounds what recovery has to replay, over all sets.
const MAX_JOURNAL_BLOCKS: u64 = 96 << 10;
/// More discs than an array has, so it is only reached by one that fails and returns at once.
const MAX_DROPS: usize = 64;

pub struct SetCache {
    context: Arc<SetContext>,
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    health: Arc<Health>,
    entries: CachedSets,
    /// With the number of discs of each, since one that is open keeps its shape when a library is added.
    open: Mutex<BTreeMap<Slot, usize>>,
    files: Arc<FileBudget>,
    openings: AtomicU64,
    /// Held by a thread that is gathering all the writers. Requests wait for it before they take one.
    sweeping: RwLock<()>,
    journal_blocks: AtomicU64,
}

type Writer<'a> = MutexGuard<'a, Option<Box<OpenSet>>>;

#[derive(Default)]
struct CachedSet {
    writer: Mutex<Option<Box<OpenSet>>>,
    view: RwLock<Option<Arc<View>>>,
    /// The count of openings when the set was last used.
    last_use: AtomicU64,
    /// This set's part of the cache's count.
    journal_blocks: AtomicU64,
    written: AtomicBool,
    /// Whether its next writer is to end the generation.
    checkpoint_due: AtomicBool,
    /// The last generation that all its current discs are known to have reached.
    reached: Mutex<Option<Generation>>,
    /// Counts the beginnings and ends of changes to the set, so it is odd during one.
    serial: AtomicU64,
}

/// One for every slot that an array can grow to. They take memory only once they are used.
struct CachedSets(Vec<OnceLock<Box<[CachedSet]>>>);

impl CachedSets {
    const PAGE_SLOTS: usize = 64;

    fn new() -> Self {
        let pages = usize::from(MAX_SLOTS).div_ceil(Self::PAGE_SLOTS);
        Self((0..pages).map(|_| OnceLock::new()).collect())
    }
}

impl Index<Slot> for CachedSets {
    type Output = CachedSet;

    fn index(&self, slot: Slot) -> &CachedSet {
        let blank = || (0..Self::PAGE_SLOTS).map(|_| CachedSet::default()).collect();
        &self.0[slot.index() / Self::PAGE_SLOTS].get_or_init(blank)[slot.index() % Self::PAGE_SLOTS]
    }
}

impl CachedSet {
    /// The caller holds the writer.
    fn change<R>(&self, work: impl FnOnce() -> R) -> R {
        self.serial.fetch_add(1, SeqCst);
        let result = work();
        self.serial.fetch_add(1, SeqCst);
        result
    }
}

/// The root may have moved since the set was closed.
fn enter_closed(catalog: &mut SetEntries, slot: Slot, closed: SetEntry) {
    let entry = catalog.entry(slot).or_default();
    *entry = SetEntry { holds_root: entry.holds_root, ..closed };
}

impl SetCache {
    pub fn new(context: SetContext, health: Arc<Health>, files: Arc<FileBudget>) -> Self {
        Self {
            membership: context.membership.clone(),
            catalog: context.catalog.clone(),
            context: context.into(),
            health,
            entries: CachedSets::new(),
            files,
            open: Mutex::default(),
            openings: AtomicU64::default(),
            sweeping: RwLock::default(),
            journal_blocks: AtomicU64::default(),
        }
    }

    pub fn access(&self, slot: Slot, wait: Wait) -> SetAccess<'_> {
        SetAccess::new(&self.membership, slot, wait)
    }

    /// Finds a set's discs, and changes nothing.
    pub fn assemble(&self, slot: Slot) -> Result<Assembly, SetError> {
        Assembly::read(&self.context, slot, self.catalog.entry(slot).unwrap_or_default())
    }

    /// Opening a set finds its lost and outdated discs. What goes wrong is kept for `status`.
    pub fn probe(&self, slot: Slot) {
        let _ = self.with_retries(slot, Wait::Yes, |access| self.view(access));
    }

    /// Runs `work` until it gets through, mounting the set or going on without a disc as need be.
    pub fn with_retries<R>(
        &self,
        slot: Slot,
        wait: Wait,
        mut work: impl FnMut(&mut SetAccess<'_>) -> Result<R, SetError>,
    ) -> Result<R> {
        let mut access = self.access(slot, wait);
        let mut was_full = false;
        for _ in 0..MAX_DROPS {
            self.membership.require_quorum()?;
            match work(&mut access) {
                Ok(result) => return Ok(result),
                // Opening the set again gives its journal's space back, which may be enough.
                Err(SetError::Error(Error::NoSpace(_))) if !was_full => was_full = true,
                Err(SetError::Error(error)) => return Err(error),
                Err(_) if wait == Wait::No => return Err(Error::WouldWait),
                Err(SetError::NotMounted) => access.mount = self.membership.mount(slot, Wait::Yes),
                Err(SetError::DiscDropped) => {}
            }
        }
        Err(Error::Flapping(slot))
    }

    /// Runs `work` as the set's writer. The set is made if it has never been written.
    pub fn write<R>(
        &self,
        slot: Slot,
        work: impl FnMut(&mut OpenSet, &mut SetAccess<'_>) -> Result<R, SetError>,
    ) -> Result<R> {
        self.write_to(slot, None, work)
    }

    /// The same, with the data libraries that it overwrites, if that is all that it does.
    pub fn write_to<R>(
        &self,
        slot: Slot,
        libraries: Option<Libraries>,
        mut work: impl FnMut(&mut OpenSet, &mut SetAccess<'_>) -> Result<R, SetError>,
    ) -> Result<R> {
        let cached = &self.entries[slot];
        cached.written.store(true, Relaxed);
        self.with_retries(slot, Wait::Yes, |access| {
            access.overwrites = libraries;
            self.locked(access, |set, access| cached.change(|| work(set, access)))
        })
    }

    /// Runs `read`, and also says whether the set was as `view` shows it all the while.
    pub fn undisturbed<R>(&self, view: &Arc<View>, read: impl FnOnce() -> R) -> (R, bool) {
        let cached = &self.entries[view.slot];
        let before = cached.serial.load(SeqCst);
        let result = read();
        let is_latest = cached.view.read().as_ref().is_some_and(|latest| Arc::ptr_eq(latest, view));
        (result, is_latest && before.is_multiple_of(2) && cached.serial.load(SeqCst) == before)
    }

    /// Runs `work` while nothing changes a set's files.
    pub fn holding_writer<R>(&self, slot: Slot, work: impl FnOnce() -> R) -> R {
        let writer = self.entries[slot].writer.lock();
        let result = work();
        MutexGuard::unlock_fair(writer);
        result
    }

    /// Takes every set's writer in turn, and hands it to `each`.
    fn sweep(&self, each: impl Fn(Slot, &mut Writer<'_>)) -> Vec<Writer<'_>> {
        let _sweeping = self.sweeping.write();
        let take = |slot| {
            let mut writer = self.entries[slot].writer.lock();
            each(slot, &mut writer);
            writer
        };
        self.membership.env().geometry().all_slots().map(take).collect()
    }

    /// Runs `work` while nothing changes any set's files.
    pub fn holding_all_writers<R>(&self, work: impl FnOnce() -> R) -> R {
        let _writers = self.sweep(|_, _| ());
        work()
    }

    /// Runs `work` while no set is open.
    pub fn quiesce<R>(&self, work: impl FnOnce() -> R) -> R {
        let checkpoint = |slot: Slot, writer: &mut Writer<'_>| {
            // If this fails, opening the set replays the journal instead.
            writer.take_if(|set| set.checkpoint_if_dirty().is_err());
            self.publish(slot, writer);
        };
        let slots = || self.membership.env().geometry().all_slots();
        // Commits wait only for the second round, which has less to do, and reads for neither.
        slots().for_each(|slot| checkpoint(slot, &mut self.entries[slot].writer.lock()));
        let mut writers = self.sweep(checkpoint);
        for (slot, writer) in slots().zip(&mut writers) {
            **writer = None;
            self.publish(slot, writer);
        }
        work()
    }

    /// The discs of a set that has been written.
    pub fn view(&self, access: &mut SetAccess<'_>) -> Result<Arc<View>, SetError> {
        let cached = &self.entries[access.slot];
        cached.last_use.store(self.openings.load(Relaxed), Relaxed);
        let view = cached.view.read().clone().filter(|view| view.epoch == self.membership.epoch());
        view.map_or_else(|| self.locked(access, |set, _| Ok(set.view().clone())), Ok)
    }

    pub fn locked<R>(
        &self,
        access: &mut SetAccess<'_>,
        work: impl FnOnce(&mut OpenSet, &mut SetAccess<'_>) -> Result<R, SetError>,
    ) -> Result<R, SetError> {
        if access.wait == Wait::No {
            return Err(Error::WouldWait.into());
        }
        self.health.tracked(|| self.with_writer(access, work))
    }

    fn with_writer<R>(
        &self,
        access: &mut SetAccess<'_>,
        work: impl FnOnce(&mut OpenSet, &mut SetAccess<'_>) -> Result<R, SetError>,
    ) -> Result<R, SetError> {
        let slot = access.slot;
        let cached = &self.entries[slot];
        cached.last_use.store(self.openings.load(Relaxed), Relaxed);
        drop(self.sweeping.read());
        let mut writer = cached.writer.lock();
        let is_begun = |set: &OpenSet| set.reached().is_some();
        let suits = |set: &OpenSet| {
            set.view().epoch == self.membership.epoch()
                || (is_begun(set) && set.view().suits_in_old_shape(access))
        };
        let mut was_written = false;
        if let Some(mut old) = writer.take_if(|set| !suits(set)) {
            was_written = is_begun(&old) && old.view().has_old_shape();
            // If this fails, opening the set replays the journal instead.
            let _ = old.checkpoint_if_dirty();
        }
        let set = writer.take().map_or_else(|| cached.change(|| self.open_set(access)), Ok);
        let result = set.and_then(|set| {
            let set = writer.insert(set);
            let result = work(set, access)?;
            let ended = if self.journal_blocks.load(Relaxed) > MAX_JOURNAL_BLOCKS {
                set.checkpoint_and_free_journal()
            } else if cached.checkpoint_due.swap(false, Relaxed) {
                set.checkpoint_if_written()
            } else {
                Ok(())
            };
            // Now, or one flush could have to do it for hundreds of sets.
            let ended = ended.and_then(|()| if was_written { set.begin() } else { Ok(()) });
            if ended.is_err() {
                *writer = None;
            }
            Ok(result)
        });
        if matches!(result, Err(SetError::DiscDropped | SetError::Error(_))) {
            *writer = None;
        }
        self.publish(slot, &writer);
        result
    }

    /// Shows readers and the counts what the writer has left.
    fn publish(&self, slot: Slot, set: &Option<Box<OpenSet>>) {
        let cached = &self.entries[slot];
        *cached.view.write() = set.as_ref().map(|set| set.view().clone());
        if let Some(reached) = set.as_ref().and_then(|set| set.reached()) {
            *cached.reached.lock() = Some(reached);
        }
        let blocks = set.as_ref().map_or(0, |set| set.journal_blocks());
        self.journal_blocks
            .fetch_add(blocks.wrapping_sub(cached.journal_blocks.swap(blocks, Relaxed)), Relaxed);
        if set.is_none() {
            self.open.lock().remove(&slot);
        }
    }

    fn open_set(&self, access: &mut SetAccess<'_>) -> Result<Box<OpenSet>, SetError> {
        let slot = access.slot;
        self.publish(slot, &None);
        self.make_room(slot)?;
        if self.catalog.entry(slot).is_none() {
            return OpenSet::create(&self.context, slot).map(Box::new);
        }
        let mut assembly = self.assemble(slot)?;
        if assembly.reshelve() {
            return Err(SetError::DiscDropped);
        }
        assembly.make_added_discs()?;
        let offline = assembly.is_offline();
        let mut missing_discs = MissingDiscs::of(slot, &assembly, offline);
        let opened = assembly.open(access);
        if let (Err(SetError::Error(error)), false) = (&opened, offline) {
            missing_discs.add(format!("disc set {slot} cannot be recovered: {error}"));
        }
        self.health.note_missing_discs(slot, missing_discs);
        opened.map(Box::new)
    }

    /// Reads a set's headers to see how it is, and changes nothing.
    pub fn inspect(&self, slot: Slot) {
        if let Ok(assembly) = self.assemble(slot) {
            self.health.note_missing_discs(slot, MissingDiscs::of(slot, &assembly, true));
        }
    }

    fn discs_per_set(&self) -> usize {
        self.membership.env().geometry().libraries().len()
    }

    /// The files that the libraries need, with `more` discs beside those of the open sets.
    fn files_with(&self, open: &BTreeMap<Slot, usize>, more: usize) -> usize {
        let discs = self.discs_per_set();
        (open.values().sum::<usize>() + more).max(discs) + FILES_BESIDE_DISCS * discs
    }

    fn make_room(&self, slot: Slot) -> Result<(), SetError> {
        let discs = self.discs_per_set();
        loop {
            let mut open = self.open.lock();
            let files = self.files_with(&open, discs);
            if open.is_empty()
                || (open.len() < MAX_OPEN_SETS && files <= self.files.for_libraries())
            {
                open.insert(slot, discs);
                self.files.note_libraries(files);
                self.openings.fetch_add(1, Relaxed);
                return Ok(());
            }
            drop(open);
            if !self.evict_oldest() {
                // Every open set is in use. A sweep keeps them until it has this writer too, so the
                // request lets go of that, and begins again.
                if self.sweeping.is_locked_exclusive() {
                    return Err(SetError::DiscDropped);
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Closes the sets whose files new clients have come to need.
    pub fn keep_to_budget(&self) {
        let is_over = || {
            let open = self.open.lock();
            let files = self.files_with(&open, 0);
            self.files.note_libraries(files);
            open.len() > 1 && files > self.files.for_libraries()
        };
        while is_over() && self.evict_oldest() {}
    }

    /// Closes the set that has been unused for longest, unless all are in use.
    fn evict_oldest(&self) -> bool {
        let mut oldest_first = Vec::from_iter(self.open.lock().keys().copied());
        oldest_first.sort_by_cached_key(|slot| self.entries[*slot].last_use.load(Relaxed));
        oldest_first.into_iter().any(|victim| self.evict(victim))
    }

    fn evict(&self, slot: Slot) -> bool {
        let Some(mut writer) = self.entries[slot].writer.try_lock() else { return false };
        // One reference is the set's own and one the cache's. A reader keeps the files open.
        let Some(set) = writer.take_if(|set| Arc::strong_count(set.view()) <= 2) else {
            return false;
        };
        // A set that cannot be closed stays open in the catalog, and is recovered when next used.
        if let Ok(Some(entry)) = set.close() {
            let _ = self.catalog.amend(|catalog| enter_closed(catalog, slot, entry));
        }
        self.publish(slot, &writer);
        true
    }

    /// Drops each open set that is not in use and that `keep` finds fault with.
    fn retain(&self, keep: impl Fn(Slot, &mut OpenSet) -> bool) {
        let open = self.open.lock().clone();
        for slot in open.into_keys() {
            if let Some(mut writer) = self.entries[slot].writer.try_lock() {
                writer.take_if(|set| !keep(slot, set));
                self.publish(slot, &writer);
            }
        }
    }

    /// Has the sets opened again whose files have gone, or whose missing discs may be back.
    pub fn check(&self) {
        self.retain(|slot, set| {
            let killed = |library| self.membership.driver(library).library.reaches(slot).is_err();
            set.view().check(set.view().attached()).is_ok()
                && self.health.missing_discs(slot).iter().all(killed)
        });
    }

    /// Empties the journals of the sets that have not been written since the last call.
    pub fn checkpoint_idle_sets(&self) {
        self.retain(|slot, set| {
            let cached = &self.entries[slot];
            if cached.written.swap(false, Relaxed) {
                return true;
            }
            cached.checkpoint_due.store(false, Relaxed);
            set.checkpoint_for_idle().is_ok()
        });
    }

    /// Has the sets that are never idle take a checkpoint too.
    pub fn request_checkpoints(&self) {
        let open = self.open.lock();
        open.keys().for_each(|slot| self.entries[*slot].checkpoint_due.store(true, Relaxed));
    }

    /// Enters in the catalog how far the open sets have come.
    pub fn record_generations(&self) -> Result<()> {
        let news = |(slot, entry): (&Slot, &SetEntry)| {
            let reached = entry.open.then(|| *self.entries[*slot].reached.lock())??;
            (reached > entry.generation).then_some((*slot, reached))
        };
        if !self.catalog.entries().iter().any(|entry| news(entry).is_some()) {
            return Ok(());
        }
        self.catalog.amend(|catalog| {
            for (slot, reached) in Vec::from_iter(catalog.iter().filter_map(news)) {
                catalog.entry(slot).or_default().generation = reached;
            }
        })
    }

    /// Closes every open set, so that the next start has nothing to recover.
    pub fn close(&self) -> Result<()> {
        let mut entries = Vec::new();
        let mut failure = Ok(());
        for slot in self.catalog.sets(|entry| entry.open) {
            let closed = self.with_retries(slot, Wait::Yes, |access| {
                self.locked(access, |_, _| Ok(()))?;
                let mut writer = self.entries[slot].writer.lock();
                let entry = writer.take().map(|set| set.close()).transpose();
                self.publish(slot, &writer);
                entry
            });
            match closed {
                Ok(entry) => entries.extend(entry.flatten().map(|entry| (slot, entry))),
                Err(error) => failure = Err(error),
            }
        }
        if entries.is_empty() {
            return failure;
        }
        let enter = |catalog: &mut SetEntries| {
            entries.into_iter().for_each(|(slot, entry)| enter_closed(catalog, slot, entry));
        };
        self.catalog.amend(enter).and(failure)
    }
}
