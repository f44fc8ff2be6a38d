//! A file in RADOS, behind a cache that works as the host's does for a local one.
//!
//! - A short write only makes pages *dirty*. They are sent when there are many, or at a sync, in one
//!   change for each object, and all those are in flight together.
//! - Such a page is read from here for as long as it is dirty or in flight.
//! - A run is sent at once, and no copy is kept. A read of it waits until it has landed.
//! - Changes begin under the state's lock, so RADOS makes them in the order that the state did.
//!   Nothing is waited for under that lock.
//! - When a change fails, its pages are forgotten, and the next sync says so.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::cache::{Cache, Opening, Page, RUN_PAGES, page_of};
use super::lease::Lease;
use super::librados::{Completion, Step};
use super::objects::{
    Inode, OBJECT_PAGES, ObjectMap, PAGES_ATTRIBUTE, PageBits, locate, pages_of, pieces,
};
use crate::geometry::address::{BLOCK_BYTES, ZERO_BLOCK, bytes_in};
use crate::geometry::runs::overlap;
use crate::store::{Source, if_present};

/// A file's dirty pages are sent when they come to 1 MiB.
const SENT_PAGES: usize = 256;
/// With more of a library's pages unsynced, a writer waits for its own.
const UNSYNCED_PAGES: usize = 1536;
/// A sequential reader is read ahead of by up to 1 MiB. It may skip so many pages.
const AHEAD_PAGES: u64 = 256;
const SKIPPED_PAGES: u64 = 64;
const REMEMBERED_READS: usize = 4;
const KNOWN_OBJECTS: usize = 128;

/// What all the files of a library have in common.
pub struct Common {
    pub lease: Arc<Lease>,
    pub cache: Arc<Cache>,
    /// Dirty, or in flight.
    pub unsynced_pages: AtomicUsize,
}

/// All the handles of one file share this.
pub struct OpenFile {
    common: Arc<Common>,
    opening: Opening,
    state: Mutex<State>,
    read_ended: Condvar,
    /// Held while objects are made, removed or looked up.
    shaping: Mutex<()>,
}

struct State {
    inode: Inode,
    map: ObjectMap,
    /// Some objects that are known to exist. Their bits include the dirty pages.
    objects: HashMap<u64, PageBits>,
    dirty: BTreeMap<u64, Page>,
    /// Oldest first.
    flights: VecDeque<Arc<Flight>>,
    /// Counts the changes to pages, to tell whether a read has been overtaken.
    changes: u64,
    reading: Vec<Range<u64>>,
    recent_reads: VecDeque<Range<u64>>,
    failure: Option<io::Error>,
    /// Once it has no name, it keeps nothing.
    removed: bool,
}

struct Flight {
    completion: Completion,
    cargo: Cargo,
}

/// Pages of one object.
struct Cargo {
    span: Range<u64>,
    /// Ascending. A run has none here.
    pages: Vec<(u64, Page)>,
}

impl Cargo {
    fn is_run(&self) -> bool {
        self.pages.is_empty()
    }

    fn count(&self) -> usize {
        if self.is_run() { (self.span.end - self.span.start) as usize } else { self.pages.len() }
    }

    fn touches(&self, pages: &Range<u64>) -> bool {
        overlap(&self.span, pages).is_some()
    }
}

fn pages_in(object: u64) -> Range<u64> {
    object * OBJECT_PAGES..(object + 1) * OBJECT_PAGES
}

impl State {
    fn is_mapped(&self, object: u64) -> bool {
        self.map.get(object as usize).is_some_and(|bit| *bit)
    }

    fn is_known_hole(&self, number: u64) -> bool {
        let (object, within) = locate(&(number..number + 1));
        !self.is_mapped(object) || self.objects.get(&object).is_some_and(|bits| !bits[within.start])
    }

    fn unsynced(&self, number: u64) -> Option<Page> {
        let in_flight = |flight: &Arc<Flight>| {
            let pages = &flight.cargo.pages;
            Some(pages[pages.binary_search_by_key(&number, |(number, _)| *number).ok()?].1.clone())
        };
        self.dirty.get(&number).cloned().or_else(|| self.flights.iter().rev().find_map(in_flight))
    }

    fn is_unsynced(&self, pages: &Range<u64>) -> bool {
        self.dirty.range(pages.clone()).next().is_some()
            || self.flights.iter().any(|flight| flight.cargo.touches(pages))
    }

    fn know(&mut self, object: u64, bits: PageBits) {
        if self.objects.len() >= KNOWN_OBJECTS {
            let idle =
                self.objects.keys().copied().find(|other| !self.is_unsynced(&pages_in(*other)));
            idle.inspect(|idle| _ = self.objects.remove(idle));
        }
        self.objects.insert(object, bits);
    }

    /// What to read for the `wanted` pages of one object. A run of reads doubles it each time.
    fn plan_read(&mut self, wanted: Range<u64>) -> Range<u64> {
        let goes_on =
            |last: &Range<u64>| (last.end..=last.end + SKIPPED_PAGES).contains(&wanted.start);
        let earlier = self.recent_reads.iter().position(goes_on);
        let pages = match earlier.and_then(|at| self.recent_reads.remove(at)) {
            None => wanted,
            Some(last) => {
                let object = wanted.start / OBJECT_PAGES;
                let first = object * OBJECT_PAGES;
                let most = first + self.inode.object_bytes(object) / bytes_in(1);
                let ahead = wanted.start + (2 * (last.end - last.start)).min(AHEAD_PAGES);
                last.end.max(first)..ahead.min(most).max(wanted.end)
            }
        };
        self.recent_reads.truncate(REMEMBERED_READS - 1);
        self.recent_reads.push_front(pages.clone());
        pages
    }
}

type Locked<'a> = MutexGuard<'a, State>;

impl OpenFile {
    pub fn new(common: Arc<Common>, inode: Inode, map: ObjectMap) -> Self {
        static OPENINGS: AtomicU64 = AtomicU64::new(0);
        let state = State {
            inode,
            map,
            objects: HashMap::new(),
            dirty: BTreeMap::new(),
            flights: VecDeque::new(),
            changes: 0,
            reading: Vec::new(),
            recent_reads: VecDeque::new(),
            failure: None,
            removed: false,
        };
        let opening = Opening(OPENINGS.fetch_add(1, Relaxed));
        Self {
            common,
            opening,
            state: state.into(),
            read_ended: Condvar::new(),
            shaping: Mutex::new(()),
        }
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

    pub fn reserve(&self, object: u64) -> io::Result<()> {
        self.make(object).map(drop)
    }

    pub fn forget(&self, pages: Range<u64>) {
        self.common.cache.forget(self.opening, pages);
    }

    /// Sends the dirty pages if they are many, and keeps the library's within their bound.
    pub fn write_back(&self) {
        let mut state = self.state.lock();
        let is_crowded = || self.common.unsynced_pages.load(Relaxed) > UNSYNCED_PAGES;
        if state.dirty.len() >= SENT_PAGES || is_crowded() {
            self.send(&mut state, 0..u64::MAX);
        }
        while let Some(oldest) = state.flights.front().cloned().filter(|_| is_crowded()) {
            self.await_flights(&mut state, |flight| std::ptr::eq(flight, &*oldest));
        }
    }

    pub fn extend(&self, inode: Inode) {
        let mut state = self.state.lock();
        state.inode = inode;
        state.map.resize(inode.objects().next_multiple_of(8) as usize, false);
    }

    /// Sends nothing more, and returns once nothing is in flight.
    pub fn note_removal(&self) {
        let _shaping = self.shaping.lock();
        let mut state = self.state.lock();
        state.removed = true;
        self.common.unsynced_pages.fetch_sub(std::mem::take(&mut state.dirty).len(), Relaxed);
        self.await_flights(&mut state, |_| true);
    }

    fn in_memory(&self, state: &State, number: u64) -> Option<Page> {
        state.unsynced(number).or_else(|| self.common.cache.get(self.opening, number))
    }

    /// The pages of one object, each with none for a hole.
    pub fn load(&self, pages: Range<u64>, source: Source) -> io::Result<Vec<Option<Page>>> {
        let mut state = match source {
            Source::CacheOnly => {
                self.state.try_lock_for(Duration::from_millis(1)).ok_or(ErrorKind::WouldBlock)?
            }
            Source::Any | Source::Device => self.state.lock(),
        };
        loop {
            let has_run = |it: &Flight| it.cargo.is_run() && it.cargo.touches(&pages);
            if state.flights.iter().any(|flight| has_run(flight)) {
                if source == Source::CacheOnly {
                    return Err(ErrorKind::WouldBlock.into());
                }
                self.await_flights(&mut state, has_run);
                continue;
            }
            let (mut found, mut missing) = (Vec::new(), Vec::new());
            for number in pages.clone() {
                let page = match source {
                    Source::Device => state.unsynced(number),
                    _ => self.in_memory(&state, number),
                };
                missing.extend((page.is_none() && !state.is_known_hole(number)).then_some(number));
                found.push(page);
            }
            let (Some(first), Some(last)) = (missing.first(), missing.last()) else {
                return Ok(found);
            };
            let wanted = *first..last + 1;
            if source == Source::CacheOnly {
                return Err(ErrorKind::WouldBlock.into());
            }
            if source == Source::Any && state.reading.iter().any(|it| it.contains(first)) {
                self.read_ended.wait(&mut state);
                continue;
            }
            let read = if source == Source::Any { state.plan_read(wanted) } else { wanted };
            let fetched = self.fetch(&mut state, read.clone(), source == Source::Any)?;
            for number in missing {
                found[(number - pages.start) as usize] =
                    Some(page_of(&fetched, number - read.start));
            }
            return Ok(found);
        }
    }

    fn fetch(&self, state: &mut Locked<'_>, pages: Range<u64>, keep: bool) -> io::Result<Bytes> {
        let Common { lease, cache, .. } = &*self.common;
        let (object, within) = locate(&pages);
        let (name, changes) = (state.inode.object(object), state.changes);
        // RADOS may answer with what unsynced pages held before.
        let keep = keep && !state.is_unsynced(&pages);
        state.reading.push(pages.clone());
        let fetched = MutexGuard::unlocked(state, || {
            let mut bytes = vec![0; within.len() * BLOCK_BYTES];
            lease.explain(if_present(lease.objects.read(
                &name,
                bytes_in(within.start as u64),
                &mut bytes,
            )))?;
            Ok(Bytes::from(bytes))
        });
        state
            .reading
            .iter()
            .position(|other| *other == pages)
            .map(|at| state.reading.swap_remove(at));
        self.read_ended.notify_all();
        fetched.inspect(|fetched| {
            if keep && state.changes == changes {
                cache.keep(self.opening, pages, fetched);
            }
        })
    }

    /// Returns the state once it knows the object's pages, or that there is no such object.
    fn look_up(&self, _shaping: &MutexGuard<'_, ()>, object: u64) -> io::Result<Locked<'_>> {
        let mut state = self.state.lock();
        if state.is_mapped(object) && !state.objects.contains_key(&object) {
            let inode = state.inode;
            let bits =
                MutexGuard::unlocked(&mut state, || inode.read_pages(&self.common.lease, object))?;
            bits.into_iter().for_each(|bits| state.know(object, bits));
        }
        Ok(state)
    }

    /// Returns the state once it knows the object to exist, unless the file has been removed.
    fn make(&self, object: u64) -> io::Result<Locked<'_>> {
        let state = self.state.lock();
        if state.objects.contains_key(&object) || state.removed {
            return Ok(state);
        }
        drop(state);
        let shaping = self.shaping.lock();
        let mut state = self.look_up(&shaping, object)?;
        if !state.objects.contains_key(&object) && !state.removed {
            let (inode, lease) = (state.inode, &self.common.lease);
            let steps = [
                Step::Create,
                Step::Resize(inode.object_bytes(object)),
                Step::SetAttribute(PAGES_ATTRIBUTE, PageBits::ZERO.as_raw_slice()),
            ];
            self.set_mapped(&mut state, object, true)?;
            MutexGuard::unlocked(&mut state, || lease.change(&inode.object(object), &steps))?;
            state.know(object, PageBits::ZERO);
        }
        Ok(state)
    }

    /// The caller holds `shaping`.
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
        let (object, _) = locate(&pages_of(&bytes));
        let partial = || pieces(bytes.clone()).filter(|(_, part)| part.len() < BLOCK_BYTES);
        let (mut state, mut edges) = loop {
            let changes = self.make(object)?.changes;
            let load = |(number, _)| Ok(self.load(number..number + 1, Source::Any)?.remove(0));
            let edges = partial().map(load).collect::<io::Result<VecDeque<_>>>()?;
            let state = self.make(object)?;
            if edges.is_empty() || state.changes == changes {
                break (state, edges);
            }
        };
        let (pages, unsynced_pages) = (pages_of(&bytes), &self.common.unsynced_pages);
        let State { objects, dirty, removed: false, .. } = &mut *state else { return Ok(()) };
        objects.entry(object).and_modify(|bits| bits[locate(&pages).1].fill(true));
        let replaced = dirty.extract_if(pages.clone(), |_, _| true).count();
        unsynced_pages.fetch_add((pages.end - pages.start) as usize - replaced, Relaxed);
        if edges.is_empty() && pages.end - pages.start >= RUN_PAGES {
            self.launch(
                &mut state,
                Cargo { span: pages.clone(), pages: Vec::new() },
                &[(pages.start, data)],
            );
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

    /// Begins to send the dirty ones of `pages`.
    fn send(&self, state: &mut State, pages: Range<u64>) {
        let dirty: Vec<_> = state.dirty.extract_if(pages, |_, _| true).collect();
        for pages in dirty.chunk_by(|a, b| a.0 / OBJECT_PAGES == b.0 / OBJECT_PAGES) {
            let join = |some: &[(u64, Page)]| {
                (some[0].0, some.iter().map(|(_, page)| &page[..]).collect::<Vec<_>>().concat())
            };
            let joined: Vec<_> = pages.chunk_by(|a, b| a.0 + 1 == b.0).map(join).collect();
            let writes: Vec<_> = joined.iter().map(|(first, data)| (*first, &data[..])).collect();
            let span = pages[0].0..pages[pages.len() - 1].0 + 1;
            self.launch(state, Cargo { span, pages: pages.to_vec() }, &writes);
        }
    }

    /// `writes` are the cargo's data, each with its first page.
    fn launch(&self, state: &mut State, cargo: Cargo, writes: &[(u64, &[u8])]) {
        self.land_flights(state);
        let (object, _) = locate(&cargo.span);
        let bits = state.objects.get(&object).copied().unwrap_or(!PageBits::ZERO);
        let mut steps = vec![Step::SetAttribute(PAGES_ATTRIBUTE, bits.as_raw_slice())];
        steps
            .extend(writes.iter().map(|(at, data)| Step::Write(bytes_in(at % OBJECT_PAGES), data)));
        match self.common.lease.objects.change(&state.inode.object(object), &steps) {
            Ok(completion) => state.flights.push_back(Arc::new(Flight { completion, cargo })),
            Err(error) => self.land(state, &cargo, Err(error)),
        }
    }

    /// Takes the outcomes of the oldest flights that have ended.
    fn land_flights(&self, state: &mut State) {
        while let Some(flight) = state.flights.pop_front_if(|it| it.completion.has_ended()) {
            self.land(state, &flight.cargo, flight.completion.wait());
        }
    }

    fn land(&self, state: &mut State, cargo: &Cargo, outcome: io::Result<()>) {
        let Common { lease, cache, unsynced_pages } = &*self.common;
        unsynced_pages.fetch_sub(cargo.count(), Relaxed);
        match lease.explain(outcome) {
            Ok(()) if cargo.is_run() => cache.forget(self.opening, cargo.span.clone()),
            Ok(()) => cargo
                .pages
                .iter()
                .for_each(|(at, page)| cache.keep_page(self.opening, *at, page.clone())),
            Err(error) => {
                cache.forget(self.opening, 0..u64::MAX);
                state.changes += 1;
                state.failure.get_or_insert(error);
            }
        }
    }

    /// Waits for some of the flights that have begun by now, and for all before them.
    fn await_flights(&self, state: &mut Locked<'_>, is_wanted: impl Fn(&Flight) -> bool) {
        let count = state.flights.iter().rposition(|it| is_wanted(it)).map_or(0, |last| last + 1);
        let flights: Vec<_> = state.flights.iter().take(count).cloned().collect();
        MutexGuard::unlocked(state, || flights.iter().for_each(|it| _ = it.completion.wait()));
        self.land_flights(state);
    }

    pub fn sync(&self, pages: Range<u64>) -> io::Result<()> {
        self.common.lease.check()?;
        self.write_out(pages).failure.take().map_or(Ok(()), Err)
    }

    /// Returns the state once `pages` are neither dirty nor in flight.
    fn write_out(&self, pages: Range<u64>) -> Locked<'_> {
        let mut state = self.state.lock();
        self.send(&mut state, pages.clone());
        self.await_flights(&mut state, |flight| flight.cargo.touches(&pages));
        state
    }

    /// Leaves nothing in memory alone, unless the library is no longer held.
    pub fn close(&self) {
        if self.common.lease.end().is_none() {
            drop(self.write_out(0..u64::MAX));
        }
    }

    /// Punches whole pages of one object, which goes once it has none left.
    pub fn punch(&self, pages: Range<u64>) -> io::Result<()> {
        let (object, within) = locate(&pages);
        let shaping = self.shaping.lock();
        let mut state = self.look_up(&shaping, object)?;
        let Some(mut bits) = state.objects.get(&object).copied().filter(|_| !state.removed) else {
            return Ok(());
        };
        let is_whole = bytes_in(within.len() as u64) >= state.inode.object_bytes(object);
        if bits[within.clone()].not_any() && !is_whole {
            return Ok(());
        }
        let dropped = state.dirty.extract_if(pages.clone(), |_, _| true).count();
        self.common.unsynced_pages.fetch_sub(dropped, Relaxed);
        // A flight that landed later would put its pages back in the cache.
        self.await_flights(&mut state, |flight| flight.cargo.touches(&pages_in(object)));
        bits = state.objects.get(&object).copied().unwrap_or(bits);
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
        self.common.cache.forget(self.opening, pages);
        state.changes += 1;
        if outcome.is_err() {
            // It may still have them.
            state.objects.entry(object).and_modify(|bits| bits[within].fill(true));
        }
        outcome?;
        if bits.any() { Ok(()) } else { self.set_mapped(&mut state, object, false) }
    }

    pub fn next_data(&self, mut number: u64) -> io::Result<Option<u64>> {
        loop {
            let first = number / OBJECT_PAGES;
            let later =
                self.state.lock().map.get(first as usize..).and_then(|bits| bits.first_one());
            let Some(object) = later.map(|later| first + later as u64) else { return Ok(None) };
            number = number.max(object * OBJECT_PAGES);
            let bits = self.look_up(&self.shaping.lock(), object)?.objects.get(&object).copied();
            match bits.and_then(|bits| bits[(number % OBJECT_PAGES) as usize..].first_one()) {
                Some(later) => return Ok(Some(number + later as u64)),
                None => number = (object + 1) * OBJECT_PAGES,
            }
        }
    }
}
