//! A store whose calls can be given up when a disk hangs. See [`Watchdog`].

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::watchdog::{Disk, Watchdog};
use super::{Advice, File, Source, Stat, Store};

/// A write is copied for its worker in batches of about this size.
const BATCH_BYTES: usize = 1 << 20;

pub struct WatchedStore {
    inner: Arc<dyn Store>,
    watchdog: Arc<Watchdog>,
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

impl WatchedStore {
    pub fn new(inner: Arc<dyn Store>, watchdog: Arc<Watchdog>) -> Self {
        Self { inner, watchdog }
    }

    fn run<R: Send + 'static>(
        &self,
        directory: &Path,
        path: &Path,
        call: impl FnOnce(&dyn Store, &Path) -> io::Result<R> + Send + 'static,
    ) -> io::Result<R> {
        let inner = self.inner.clone();
        let path = path.to_owned();
        self.watchdog.run(directory, move || call(&*inner, &path))?
    }

    fn open_with(
        &self,
        path: &Path,
        open: impl FnOnce(&dyn Store, &Path) -> io::Result<Box<dyn File>> + Send + 'static,
    ) -> io::Result<Box<dyn File>> {
        let inner = Some(Arc::new(self.run(parent(path), path, open)?));
        let watchdog = self.watchdog.clone();
        let disk = self.watchdog.disk(parent(path));
        Ok(Box::new(WatchedFile { inner, watchdog, disk }))
    }
}

impl Store for WatchedStore {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open_with(path, |store, path| store.open(path))
    }

    fn open_read_only(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open_with(path, |store, path| store.open_read_only(path))
    }

    fn create(&self, path: &Path, bytes: u64) -> io::Result<Box<dyn File>> {
        self.open_with(path, move |store, path| store.create(path, bytes))
    }

    fn extend(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.run(parent(path), path, move |store, path| store.extend(path, bytes))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.watchdog.disk(parent(path)).check()?;
        match self.inner.cached_stat(path) {
            Some(stat) => Ok(stat),
            None => self.run(parent(path), path, |store, path| store.stat(path)),
        }
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let to = to.to_owned();
        self.run(parent(from), from, move |store, from| store.rename(from, &to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.run(parent(path), path, |store, path| store.remove(path))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.run(path, path, |store, path| store.create_directory(path))
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        self.run(directory, directory, |store, path| store.list(path))
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.run(path, path, |store, path| store.sync_directory(path))
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        self.run(path, path, |store, path| Ok(store.resolve(path))).unwrap_or(path.to_owned())
    }
}

struct WatchedFile {
    /// Present until it is dropped.
    inner: Option<Arc<Box<dyn File>>>,
    watchdog: Arc<Watchdog>,
    disk: Arc<Disk>,
}

/// Copies pieces off the front, up to about [`BATCH_BYTES`], and joins those that are adjacent.
fn take_batch(pieces: &mut &[(u64, &[u8])]) -> Vec<(u64, Vec<u8>)> {
    let (mut count, mut bytes) = (0, 0);
    while count < pieces.len() && bytes < BATCH_BYTES {
        bytes += pieces[count].1.len();
        count += 1;
    }
    let (batch, rest) = pieces.split_at(count);
    *pieces = rest;
    let runs = batch.chunk_by(|a, b| a.0 + a.1.len() as u64 == b.0);
    runs.map(|run| (run[0].0, run.iter().map(|piece| piece.1).collect::<Vec<_>>().concat()))
        .collect()
}

impl WatchedFile {
    fn inner(&self) -> &Arc<Box<dyn File>> {
        self.inner.as_ref().expect("it is taken only by the drop")
    }

    fn run<R: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn File) -> io::Result<R> + Send + 'static,
    ) -> io::Result<R> {
        let file = self.inner().clone();
        self.watchdog.run_on(&self.disk, move || call(&**file))?
    }
}

impl Drop for WatchedFile {
    fn drop(&mut self) {
        let Some(file) = self.inner.take() else { return };
        self.disk.keep_while_hung(file.clone());
        let _ = self.watchdog.run_on(&self.disk, move || drop(file));
    }
}

// The workers call `sync` and `write_synced` rather than their `_once` forms. A failure that comes
// after the caller has left is then dealt with all the same.
impl File for WatchedFile {
    fn stat(&self) -> Stat {
        self.inner().stat()
    }

    fn read_once(
        &self,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        source: Source,
    ) -> io::Result<()> {
        self.disk.check()?;
        if source != Source::Device {
            // This cannot hang, so it needs no worker.
            match self.inner().read_once(offset, buffers, Source::CacheOnly) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && source == Source::Any => {}
                other => return other,
            }
        }
        let length = buffers.iter().map(|buffer| buffer.len()).sum();
        let bytes = self.run(move |file| {
            let mut bytes = vec![0; length];
            file.read_once(offset, &mut [IoSliceMut::new(&mut bytes)], source).map(|()| bytes)
        })?;
        (&bytes[..]).read_vectored(buffers).map(drop)
    }

    fn write(&self, mut offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        let mut pieces = Vec::with_capacity(buffers.len());
        for buffer in buffers {
            pieces.push((offset, &**buffer));
            offset += buffer.len() as u64;
        }
        self.write_scattered(&pieces)
    }

    fn write_scattered(&self, mut pieces: &[(u64, &[u8])]) -> io::Result<()> {
        while !pieces.is_empty() {
            let batch = take_batch(&mut pieces);
            self.run(move |file| {
                batch.iter().try_for_each(|(at, bytes)| file.write_at(*at, bytes))
            })?;
        }
        Ok(())
    }

    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        if buffers.iter().map(|buffer| buffer.len()).sum::<usize>() > BATCH_BYTES {
            return self.write(offset, buffers).and_then(|()| self.sync_once());
        }
        let bytes = buffers.iter().map(|buffer| &**buffer).collect::<Vec<_>>().concat();
        self.run(move |file| file.write_synced(offset, &[IoSlice::new(&bytes)]))
    }

    fn sync_once(&self) -> io::Result<()> {
        self.run(|file| file.sync())
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        self.run(|file| file.reserve(bytes))
    }

    fn reserve_scattered(&self, ranges: Vec<Range<u64>>) -> io::Result<()> {
        self.run(|file| file.reserve_scattered(ranges))
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        self.run(|file| file.punch(bytes))
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.run(move |file| file.next_data(offset))
    }

    fn advise(&self, advice: Advice) {
        let file = self.inner().clone();
        match advice {
            Advice::ReadAhead(_) => file.advise(advice),
            Advice::Fetch(_) | Advice::WriteBack(_) => {
                self.disk.try_detach(move || file.advise(advice));
            }
            Advice::Forget(_) => _ = self.watchdog.run_on(&self.disk, move || file.advise(advice)),
        }
    }
}
