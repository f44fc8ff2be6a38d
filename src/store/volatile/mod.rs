//! A store that can lose power.
//!
//! Every change goes straight through to the store underneath, and the earlier contents of each
//! unsynced sector are kept. A cut gives every such sector one of its versions, each sector on its
//! own, which drops, tears and reorders writes. It also undoes some of the unsynced names and
//! lengths. The same code serves the simulations and `railyard-fault power-cut`.

#[cfg(test)]
mod faults;

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

#[cfg(test)]
pub use faults::{DiskFailure, DiskFault};

use super::{Advice, Batch, File, FileId, Pending, Source, Stat, Store, if_present};
use crate::base::SECTOR_BYTES;

const SECTOR: u64 = SECTOR_BYTES as u64;
/// A file with more unsynced sectors than this is synced, as a host's own write-back would do.
const MAX_UNSYNCED_SECTORS: usize = 1 << 16;
/// The most that is read at a time, to keep what a hole is about to destroy.
const CHUNK_BYTES: u64 = 1 << 14;

#[derive(Clone)]
pub struct VolatileStore(Arc<Shared>);

struct Shared {
    inner: Arc<dyn Store>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    files: BTreeMap<FileId, Unsynced>,
    names: Vec<NameChange>,
    /// How many more changes succeed before the power fails, if it is going to.
    fuse: Option<u64>,
    /// How many have been submitted.
    batches: u64,
    #[cfg(test)]
    faults: faults::DiskFaults,
}

/// What a call does, for the faults to choose by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Call {
    Read,
    Sync(SyncKind),
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncKind {
    File,
    Range,
    Directory,
}

#[derive(Default)]
struct Unsynced {
    path: PathBuf,
    /// The file has never been synced, so it may come back empty.
    new: bool,
    sectors: BTreeMap<u64, Versions>,
}

#[derive(Default)]
struct Versions {
    /// Oldest first. `None` is all zeros.
    earlier: Vec<Option<Box<[u8]>>>,
    /// Whether the latest version is waiting in the cache to be written back. A hole is not.
    dirty: bool,
    /// Writing it back has failed. As on ext4, the disk keeps the oldest version however often the
    /// sector is written and synced again, until the cache is dropped.
    abandoned: bool,
}

struct NameChange {
    from: Option<PathBuf>,
    to: PathBuf,
}

impl VolatileStore {
    pub fn new(inner: Arc<dyn Store>) -> Self {
        Self(Arc::new(Shared { inner, state: Mutex::default() }))
    }

    /// Cuts the power, and returns how many sectors lost their latest write. All later calls fail.
    pub fn cut(&self, seed: u64) -> io::Result<u64> {
        let inner = &self.0.inner;
        let mut state = self.0.state.lock();
        state.fuse = Some(0);
        #[cfg(test)]
        state.faults.reboot();
        let mut random = Rng::with_seed(seed);
        let mut undone = 0;
        let mut files: Vec<_> = std::mem::take(&mut state.files).into_iter().collect();
        files.sort_by(|a, b| a.1.path.cmp(&b.1.path));
        for (id, unsynced) in files {
            let file = if_present(inner.open(&unsynced.path))?;
            let Some(file) = file.filter(|file| file.stat().id == id) else { continue };
            if unsynced.new && random.u8(..4) == 0 {
                inner.remove(&unsynced.path)?;
                inner.create(&unsynced.path, 0)?;
            } else {
                undone += unsynced.undo(&*file, &mut random)?;
            }
        }
        for change in std::mem::take(&mut state.names).iter().rev().filter(|_| random.bool()) {
            // A later change that survived may have taken either name, and then this one stands.
            let _ = match &change.from {
                Some(from) => inner.rename(&change.to, from),
                None => inner.remove(&change.to),
            };
        }
        Ok(undone)
    }

    /// Begins a call on `path`.
    fn powered(&self, path: &Path, call: Call) -> io::Result<MutexGuard<'_, State>> {
        #[cfg(test)]
        self.wait_while_stalled(path);
        let mut state = self.0.state.lock();
        if state.fuse == Some(0) {
            return Err(io::Error::other("the power is cut"));
        }
        if !matches!(call, Call::Sync(_)) {
            state.meet_faults(&*self.0.inner, path, call)?;
        }
        Ok(state)
    }

    /// Counts one change. The lock is held throughout it, so that no cut falls inside.
    fn change(&self, path: &Path, call: Call) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.powered(path, call)?;
        state.fuse = state.fuse.map(|fuse| fuse - 1);
        Ok(state)
    }

    fn wrap(&self, path: &Path, inner: Box<dyn File>) -> Box<dyn File> {
        Box::new(VolatileFile { store: self.clone(), path: path.to_owned(), inner })
    }
}

#[cfg(not(test))]
impl State {
    /// Says whether the call takes effect. Only tests have faults.
    fn meet_faults(&mut self, _: &dyn Store, _: &Path, _: Call) -> io::Result<bool> {
        Ok(true)
    }
}

impl Versions {
    fn on_disk(&self) -> &[u8] {
        self.earlier[0].as_deref().unwrap_or(&[0; SECTOR_BYTES])
    }
}

impl Unsynced {
    /// Drops from the cache the sectors that could not be written back.
    fn evict(&mut self, file: &dyn File) {
        for (sector, kept) in self.sectors.extract_if(.., |_, kept| kept.abandoned && !kept.dirty) {
            let _ = file.write_at(sector * SECTOR, kept.on_disk());
        }
    }

    fn undo(&self, file: &dyn File, random: &mut Rng) -> io::Result<u64> {
        // Faults hide at the extremes, so whole files often keep everything or nothing.
        let lost_in_256 = [0, 8, 128, 248, 256][random.usize(..5)];
        let mut undone = 0;
        for (sector, Versions { earlier, .. }) in &self.sectors {
            if random.u32(..256) < lost_in_256 {
                let version = if random.bool() { 0 } else { random.usize(..earlier.len()) };
                let content = earlier[version].as_deref().unwrap_or(&[0; SECTOR_BYTES]);
                file.write_at(sector * SECTOR, content)?;
                undone += 1;
            }
        }
        Ok(undone)
    }
}

impl Store for VolatileStore {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let _state = self.powered(path, Call::Other)?;
        Ok(self.wrap(path, self.0.inner.open(path)?))
    }

    fn create(&self, path: &Path, bytes: u64) -> io::Result<Box<dyn File>> {
        let mut state = self.change(path, Call::Other)?;
        let file = self.0.inner.create(path, bytes)?;
        state.names.push(NameChange { from: None, to: path.to_owned() });
        let unsynced = Unsynced { path: path.to_owned(), new: true, ..Unsynced::default() };
        state.files.insert(file.stat().id, unsynced);
        Ok(self.wrap(path, file))
    }

    fn extend(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.change(path, Call::Other).and_then(|_state| self.0.inner.extend(path, bytes))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.powered(path, Call::Other).and_then(|_state| self.0.inner.stat(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.change(from, Call::Other)?;
        self.0.inner.rename(from, to)?;
        state.names.push(NameChange { from: Some(from.to_owned()), to: to.to_owned() });
        for file in state.files.values_mut().filter(|file| file.path == from) {
            to.clone_into(&mut file.path);
        }
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.change(path, Call::Other)?;
        state.names.retain(|change| change.to != path);
        state.files.retain(|_, file| file.path != path);
        self.0.inner.remove(path)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.change(path, Call::Other).and_then(|_state| self.0.inner.create_directory(path))
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        self.powered(directory, Call::Other).and_then(|_state| self.0.inner.list(directory))
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        self.0.inner.resolve(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let call = Call::Sync(SyncKind::Directory);
        let mut state = self.change(path, call)?;
        self.0.inner.sync_directory(path)?;
        if state.meet_faults(&*self.0.inner, path, call)? {
            state.names.retain(|change| change.to.parent() != Some(path));
        }
        Ok(())
    }
}

struct VolatileFile {
    store: VolatileStore,
    path: PathBuf,
    inner: Box<dyn File>,
}

impl VolatileFile {
    fn unsynced<'a>(&self, state: &'a mut State) -> &'a mut Unsynced {
        let fresh = || Unsynced { path: self.path.clone(), ..Unsynced::default() };
        state.files.entry(self.inner.stat().id).or_insert_with(fresh)
    }

    /// Keeps what the sectors that overlap `bytes` hold now.
    fn remember(&self, state: &mut State, bytes: Range<u64>) -> io::Result<()> {
        if self.unsynced(state).sectors.len() > MAX_UNSYNCED_SECTORS {
            self.write_back(state, 0..u64::MAX, true);
        }
        let first = bytes.start / SECTOR;
        let mut old = vec![0; ((bytes.end.div_ceil(SECTOR) - first) * SECTOR) as usize];
        self.inner.read_at(first * SECTOR, &mut old)?;
        let sectors = &mut self.unsynced(state).sectors;
        for (sector, content) in (first..).zip(old.chunks(SECTOR_BYTES)) {
            let versions = sectors.entry(sector).or_default();
            versions.earlier.push((content != [0; SECTOR_BYTES]).then(|| content.into()));
            versions.dirty = true;
        }
        Ok(())
    }

    /// Does to `bytes` what a sync does.
    fn sync_bytes(&self, bytes: Range<u64>, kind: SyncKind) -> io::Result<()> {
        let mut state = self.store.change(&self.path, Call::Sync(kind))?;
        if kind == SyncKind::File {
            self.inner.sync_once()?;
        }
        let outcome = state.meet_faults(&*self.store.0.inner, &self.path, Call::Sync(kind));
        if !matches!(outcome, Ok(false)) {
            self.write_back(&mut state, bytes, outcome.is_ok());
        }
        #[cfg(test)]
        state.faults.report_write_back(&self.path)?;
        outcome.map(drop)
    }

    /// Leaves the sectors of `bytes` clean, and if it `works` forgets their earlier versions.
    fn write_back(&self, state: &mut State, bytes: Range<u64>, works: bool) {
        let unsynced = self.unsynced(state);
        unsynced.new &= !works;
        let kept = |_: &u64, versions: &mut Versions| {
            versions.abandoned |= !works && versions.dirty;
            versions.dirty = false;
            works && !versions.abandoned
        };
        let sectors = bytes.start / SECTOR..bytes.end.div_ceil(SECTOR);
        unsynced.sectors.extract_if(sectors, kept).for_each(drop);
    }
}

fn span(offset: u64, buffers: &[IoSlice<'_>]) -> Range<u64> {
    offset..offset + buffers.iter().map(|buffer| buffer.len() as u64).sum::<u64>()
}

impl File for VolatileFile {
    fn stat(&self) -> Stat {
        self.inner.stat()
    }

    fn read_once(
        &self,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        source: Source,
    ) -> io::Result<()> {
        let state = self.store.powered(&self.path, Call::Read)?;
        #[cfg(test)]
        state.faults.check_readable(
            &self.path,
            offset..offset + buffers.iter().map(|it| it.len() as u64).sum::<u64>(),
        )?;
        drop(state);
        self.inner.read_once(offset, buffers, source)
    }

    /// Makes some of the changes now and the rest when they are waited for. So the batches of
    /// different files overlap, and a cut may find each of them at any point.
    fn submit(&self, batch: Batch) -> Pending<'_> {
        let mut state = self.store.0.state.lock();
        state.batches += 1;
        let early = Rng::with_seed(state.batches).usize(..=batch.steps());
        drop(state);
        let begun = batch.run(0..early, self);
        Pending::new(move || begun.and_then(|()| batch.run(early..batch.steps(), self)))
    }

    fn write(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        let write = |state: &mut State| {
            self.remember(state, span(offset, buffers))?;
            self.inner.write(offset, buffers)
        };
        match self.store.change(&self.path, Call::Other) {
            Ok(mut state) => write(&mut state),
            #[cfg(test)]
            Err(error) if self.store.0.state.lock().faults.lands_late(&error) => {
                write(&mut self.store.0.state.lock()).and(Err(error))
            }
            Err(error) => Err(error),
        }
    }

    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        // Two changes, so that the power can fail between the write and its sync.
        let mut state = self.store.change(&self.path, Call::Other)?;
        self.remember(&mut state, span(offset, buffers))?;
        self.inner.write_synced_once(offset, buffers)?;
        drop(state);
        self.sync_bytes(span(offset, buffers), SyncKind::Range)
    }

    fn sync_once(&self) -> io::Result<()> {
        self.sync_bytes(0..u64::MAX, SyncKind::File)
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        self.store.powered(&self.path, Call::Other).and_then(|_state| self.inner.reserve(bytes))
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        let mut state = self.store.change(&self.path, Call::Other)?;
        let mut from = bytes.start;
        while let Some(start) = self.inner.next_data(from)?.filter(|start| *start < bytes.end) {
            from = (start + 1).next_multiple_of(CHUNK_BYTES).min(bytes.end);
            self.remember(&mut state, start..from)?;
        }
        // Punching a sector again is a new change to it, though the hole was skipped above.
        let sectors = bytes.start / SECTOR..bytes.end.div_ceil(SECTOR);
        let punched = self.unsynced(&mut state).sectors.range_mut(sectors);
        punched.for_each(|(_, kept)| (kept.dirty, kept.abandoned) = (false, false));
        self.inner.punch(bytes)
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.store.powered(&self.path, Call::Other).and_then(|_state| self.inner.next_data(offset))
    }

    fn advise(&self, advice: Advice) {
        let mut state = self.store.0.state.lock();
        if matches!(advice, Advice::Forget(_) | Advice::Evict(_)) && state.fuse != Some(0) {
            self.unsynced(&mut state).evict(&*self.inner);
        }
        drop(state);
        self.inner.advise(advice);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::store::MemoryStore;

    /// What a cut leaves of a file of two sectors, as the first byte of each.
    fn outcomes(act: impl Fn(&VolatileStore, &dyn File)) -> BTreeSet<Option<Vec<u8>>> {
        let outcome = |seed| {
            let disk = MemoryStore::default();
            disk.create_directory(Path::new("/d")).unwrap();
            let store = VolatileStore::new(Arc::new(disk.clone()));
            act(&store, &*store.create(Path::new("/d/f"), 1024).unwrap());
            store.cut(seed).unwrap();
            let file = disk.open(Path::new("/d/f")).ok()?;
            let mut bytes = vec![0; file.stat().bytes as usize];
            file.read_at(0, &mut bytes).unwrap();
            Some(bytes.into_iter().step_by(512).collect())
        };
        (0..2000).map(outcome).collect()
    }

    #[test]
    fn a_cut_drops_tears_and_reorders_but_keeps_what_was_synced() {
        let found = outcomes(|store, file| {
            store.sync_directory(Path::new("/d")).unwrap();
            file.write_at(0, &[1; 1024]).unwrap();
            file.sync().unwrap();
            file.write_at(0, &[2; 1024]).unwrap();
            file.write_at(0, &[3; 1024]).unwrap();
        });
        let all = (1..=3).flat_map(|first| (1..=3).map(move |second| Some(vec![first, second])));
        assert_eq!(found, all.collect());
    }

    #[test]
    fn a_cut_forgets_unsynced_names_and_lengths() {
        assert_eq!(outcomes(|_, _| ()), [None, Some(vec![]), Some(vec![0, 0])].into());
    }

    #[test]
    fn a_good_sync_does_not_make_up_for_a_failed_one() {
        let found = outcomes(|store, file| {
            store.sync_directory(Path::new("/d")).unwrap();
            file.write_at(0, &[1; 512]).unwrap();
            store.fail_syncs_under(Some("/d".into()));
            file.sync_once().unwrap_err();
            store.fail_syncs_under(None);
            file.write_at(0, &[1; 512]).unwrap();
            file.sync_once().unwrap();
        });
        assert_eq!(found, [Some(vec![0, 0]), Some(vec![1, 0])].into());
    }

    #[test]
    fn a_failed_write_back_is_reported_once_and_writing_again_then_works() {
        let found = outcomes(|store, file| {
            store.sync_directory(Path::new("/d")).unwrap();
            file.write_at(0, &[1; 512]).unwrap();
            store.schedule(
                "/d".into(),
                0,
                DiskFault::WriteBack { full: true, evict: false, seed: 0 },
            );
            let error = file.write_synced(512, &[IoSlice::new(&[2; 512])]).unwrap_err();
            assert!(crate::store::is_full(&error));
            file.write_at(0, &[1; 512]).unwrap();
            file.sync().unwrap();
        });
        assert_eq!(found, [Some(vec![1, 2])].into());
    }
}
