//! A file in RADOS, behind a cache that works as the host's does for a local one.
//!
//! - A short write only makes pages *dirty*. They are sent when there are many, or at a sync, in one
//!   change for each object, and all those are in flight together.
//! - Such a page is read from here for as long as it is dirty or in flight.
//! - A run is sent at once, and no copy is kept. A read of it waits until it has landed.
//! - Changes begin under the state's lock, so RADOS makes them in the order that the state did.
//!   Nothing is waited for under that lock.
//! - When a change fails, its pages are forgotten, and the next sync says so.

mod read;
mod send;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::{Condvar, Mutex, MutexGuard};

use send::{Payload, SentWrite};

use super::cache::{Cache, OpeningId, Page, RUN_PAGES};
use super::cluster::Step;
use super::lease::Lease;
use super::objects::{
    Inode, OBJECT_PAGES, ObjectMap, PAGES_ATTRIBUTE, PageBits, locate, pages_of, pieces,
};
use super::room::PoolRoom;
use crate::base::{BLOCK_BYTES, ZERO_BLOCK, bytes_in, runs};
use crate::store::{Source, if_present};

const KNOWN_OBJECTS: usize = 128;

/// What all the files of a library have in common.
pub struct Common {
    pub lease: Arc<Lease>,
    pub cache: Arc<Cache>,
    pub room: PoolRoom,
    /// Dirty, or in flight.
    pub unsynced_pages: AtomicUsize,
}

/// All the handles of one file share this.
pub struct OpenFile {
    common: Arc<Common>,
    opening: OpeningId,
    state: Mutex<State>,
    read_ended: Condvar,
    /// Held while objects are made, removed or looked up.
    map_lock: Mutex<()>,
}

#[derive(Default)]
struct State {
    inode: Inode,
    map: ObjectMap,
    /// Some objects that exist, or will once their dirty pages are sent. Their bits include those.
    objects: HashMap<u64, PageBits>,
    dirty: BTreeMap<u64, Page>,
    /// Oldest first.
    sent: VecDeque<Arc<SentWrite>>,
    /// Counts the changes to pages, to tell whether a read has been overtaken.
    changes: u64,
    reading: Vec<Range<u64>>,
    recent_reads: VecDeque<Range<u64>>,
    failure: Option<io::Error>,
    /// Once it has no name, it keeps nothing.
    removed: bool,
}

fn pages_in(object: u64) -> Range<u64> {
    object * OBJECT_PAGES..(object + 1) * OBJECT_PAGES
}

impl State {
    fn is_mapped(&self, object: u64) -> bool {
        self.map.get(object as usize).is_some_and(|bit| *bit)
    }

    fn is_unsynced(&self, pages: &Range<u64>) -> bool {
        self.dirty.range(pages.clone()).next().is_some()
            || self.sent.iter().any(|write| write.payload.touches(pages))
    }

    /// Those of one object's `pages` that take no room. The object has been looked up.
    fn blank(&self, pages: &Range<u64>) -> Vec<Range<u64>> {
        let (object, within) = locate(pages);
        let bits = self.objects.get(&object).unwrap_or(&PageBits::ZERO);
        runs::of(bits[within].iter_zeros().map(|at| pages.start + at as u64))
    }

    fn know(&mut self, object: u64, bits: PageBits) {
        if self.objects.len() >= KNOWN_OBJECTS {
            let idle =
                self.objects.keys().copied().find(|other| !self.is_unsynced(&pages_in(*other)));
            idle.inspect(|idle| _ = self.objects.remove(idle));
        }
        self.objects.insert(object, bits);
    }
}

type Locked<'a> = MutexGuard<'a, State>;

impl OpenFile {
    pub fn new(common: Arc<Common>, inode: Inode, map: ObjectMap) -> Self {
        static OPENINGS: AtomicU64 = AtomicU64::new(0);
        let state = State { inode, map, ..State::default() }.into();
        let opening = OpeningId(OPENINGS.fetch_add(1, Relaxed));
        Self { common, opening, state, read_ended: Condvar::new(), map_lock: Mutex::new(()) }
    }

    pub fn lease(&self) -> &Lease {
        &self.common.lease
    }

    pub fn inode(&self) -> Inode {
        self.state.lock().inode
    }

    pub fn may_have(&self, object: u64) -> bool {
        self.state.lock().is_mapped(object)
    }

    /// Takes pages of one object.
    pub fn reserve(&self, pages: Range<u64>) -> io::Result<()> {
        let state = self.look_up(&self.map_lock.lock(), locate(&pages).0)?;
        let (file, blank) = (state.inode.id, state.blank(&pages));
        drop(state);
        self.common.room.reserve(self.lease(), file, &blank)
    }

    pub fn cancel_reservations(&self, pages: Range<u64>) {
        self.common.room.cancel_reservations(self.inode().id, pages);
    }

    pub fn forget(&self, pages: Range<u64>) {
        self.common.cache.forget(self.opening, pages);
    }

    pub fn extend(&self, inode: Inode) {
        let mut state = self.state.lock();
        state.inode = inode;
        state.map.resize(inode.objects().next_multiple_of(8) as usize, false);
    }

    /// Sends nothing more, and returns once nothing is in flight.
    pub fn note_removal(&self) {
        let _map_lock = self.map_lock.lock();
        let mut state = self.state.lock();
        state.removed = true;
        self.common.unsynced_pages.fetch_sub(std::mem::take(&mut state.dirty).len(), Relaxed);
        self.await_sent(&mut state, |_| true);
    }

    /// Returns the state once it knows the object's pages, or that there is no such object.
    fn look_up(&self, _map_lock: &MutexGuard<'_, ()>, object: u64) -> io::Result<Locked<'_>> {
        let mut state = self.state.lock();
        if state.is_mapped(object) && !state.objects.contains_key(&object) {
            let inode = state.inode;
            let bits =
                MutexGuard::unlocked(&mut state, || inode.read_pages(&self.common.lease, object))?;
            bits.into_iter().for_each(|bits| state.know(object, bits));
        }
        Ok(state)
    }

    /// Returns the state once it knows the object and has it in the map, unless the file has been removed.
    fn make(&self, object: u64) -> io::Result<Locked<'_>> {
        let state = self.state.lock();
        if state.objects.contains_key(&object) || state.removed {
            return Ok(state);
        }
        drop(state);
        let map_lock = self.map_lock.lock();
        let mut state = self.look_up(&map_lock, object)?;
        if !state.objects.contains_key(&object) && !state.removed {
            self.set_mapped(&mut state, object, true)?;
            state.know(object, PageBits::ZERO);
        }
        Ok(state)
    }

    /// The caller holds `map_lock`.
    fn set_mapped(&self, state: &mut Locked<'_>, object: u64, exists: bool) -> io::Result<()> {
        let mut map = state.map.as_raw_slice().to_vec();
        let (at, bit) = (object as usize / 8, 1 << (object % 8));
        map[at] = if exists { map[at] | bit } else { map[at] & !bit };
        let name = state.inode.map_object();
        MutexGuard::unlocked(state, || {
            self.common.lease.change(&name, &[Step::Write(at as u64, &map[at..=at])])
        })?;
        state.map.set(object as usize, exists);
        Ok(())
    }

    /// Writes bytes that lie in one object.
    pub fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let bytes = offset..offset + data.len() as u64;
        let pages = pages_of(&bytes);
        let (object, within) = locate(&pages);
        let partial = || pieces(bytes.clone()).filter(|(_, part)| part.len() < BLOCK_BYTES);
        let state = self.make(object)?;
        let (file, blank) = (state.inode.id, state.blank(&pages));
        drop(state);
        self.common.room.admit_write(self.lease(), file, &blank)?;
        let (mut state, mut edges) = loop {
            let changes = self.make(object)?.changes;
            let load = |(number, _)| Ok(self.load(number..number + 1, Source::Any)?.remove(0));
            let edges = partial().map(load).collect::<io::Result<VecDeque<_>>>()?;
            let state = self.make(object)?;
            if edges.is_empty() || state.changes == changes {
                break (state, edges);
            }
        };
        let State { objects, dirty, removed: false, .. } = &mut *state else { return Ok(()) };
        objects.entry(object).and_modify(|bits| bits[within.clone()].fill(true));
        let replaced = dirty.extract_if(pages.clone(), |_, _| true).count();
        self.common.unsynced_pages.fetch_add(within.len() - replaced, Relaxed);
        if edges.is_empty() && pages.end - pages.start >= RUN_PAGES {
            let payload = Payload { span: pages.clone(), pages: Vec::new() };
            self.launch(&mut state, payload, &[(pages.start, data)]);
        } else {
            let mut rest = data;
            for (number, part) in pieces(bytes.clone()) {
                let old = if part.len() < BLOCK_BYTES { edges.pop_front().flatten() } else { None };
                let mut page = old.as_deref().unwrap_or(&ZERO_BLOCK).to_vec();
                page[part.clone()]
                    .copy_from_slice(rest.split_off(..part.len()).unwrap_or_default());
                dirty.insert(number, page.into());
            }
        }
        state.changes += 1;
        Ok(())
    }

    /// Punches whole pages of one object, which goes once it has none left.
    pub fn punch(&self, pages: Range<u64>) -> io::Result<()> {
        let (object, within) = locate(&pages);
        let map_lock = self.map_lock.lock();
        let mut state = self.look_up(&map_lock, object)?;
        let Some(mut bits) = state.objects.get(&object).copied().filter(|_| !state.removed) else {
            return Ok(());
        };
        let is_whole = bytes_in(within.len() as u64) >= state.inode.object_bytes(object);
        if bits[within.clone()].not_any() && !is_whole {
            return Ok(());
        }
        let dropped = state.dirty.extract_if(pages.clone(), |_, _| true).count();
        self.common.unsynced_pages.fetch_sub(dropped, Relaxed);
        // A write that landed later would put its pages back in the cache.
        self.await_sent(&mut state, |write| write.payload.touches(&pages_in(object)));
        bits = state.objects.get(&object).copied().unwrap_or(bits);
        let punched = bits[within.clone()].count_ones() as u64;
        bits[within.clone()].fill(false);
        let zero = [
            Step::MustExist,
            Step::Zero(bytes_in(within.start as u64)..bytes_in(within.end as u64)),
            Step::SetAttribute(PAGES_ATTRIBUTE, bits.as_raw_slice()),
        ];
        let steps = if bits.any() { &zero[..] } else { &[Step::Remove] };
        let lease = &self.common.lease;
        let change = lease.objects.change(&state.inode.object(object), steps)?;
        state.objects.remove(&object);
        state.objects.extend(bits.any().then_some((object, bits)));
        let outcome = MutexGuard::unlocked(&mut state, || lease.explain(if_present(change.wait())));
        self.forget(pages);
        state.changes += 1;
        if outcome.is_err() {
            // It may still have them.
            state.objects.entry(object).and_modify(|bits| bits[within].fill(true));
        }
        outcome?;
        if bits.not_any() {
            self.set_mapped(&mut state, object, false)?;
        }
        drop(state);
        self.common.room.note_punched(punched);
        Ok(())
    }

    pub fn next_data(&self, mut number: u64) -> io::Result<Option<u64>> {
        loop {
            let first = number / OBJECT_PAGES;
            let later =
                self.state.lock().map.get(first as usize..).and_then(|bits| bits.first_one());
            let Some(object) = later.map(|later| first + later as u64) else { return Ok(None) };
            number = number.max(object * OBJECT_PAGES);
            let bits = self.look_up(&self.map_lock.lock(), object)?.objects.get(&object).copied();
            match bits.and_then(|bits| bits[(number % OBJECT_PAGES) as usize..].first_one()) {
                Some(later) => return Ok(Some(number + later as u64)),
                None => number = (object + 1) * OBJECT_PAGES,
            }
        }
    }
}
