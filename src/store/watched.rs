//! A store whose calls go through the queue of their directory, so that a disk that hangs can be
//! left behind. A batch is one such call, however many changes it has.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::queue::Queue;
use super::{Advice, Batch, File, Pending, Source, Spent, Stat, Store, Watchdog, is_io_error};

pub struct WatchedStore {
    inner: Arc<dyn Store>,
    watchdog: Arc<Watchdog>,
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn count_failure(queue: &Queue, written: io::Result<()>) -> io::Result<()> {
    if written.as_ref().is_err_and(is_io_error) {
        queue.tally(|calls| calls.write_errors += 1);
    }
    written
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
        let file = self.run(parent(path), path, open)?;
        let handle = SharedFile { file, is_behind: false.into(), is_spent: false.into() };
        let (watchdog, queue) = (self.watchdog.clone(), self.watchdog.queue(parent(path)));
        Ok(Box::new(WatchedFile { inner: Some(handle.into()), watchdog, queue }))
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
        self.watchdog.queue(parent(path)).check()?;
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
    inner: Option<Arc<SharedFile>>,
    watchdog: Arc<Watchdog>,
    queue: Arc<Queue>,
}

/// What a file shares with its calls.
struct SharedFile {
    file: Box<dyn File>,
    /// Whether a batch that nobody waits for is still to be made.
    is_behind: AtomicBool,
    /// Whether one has failed.
    is_spent: AtomicBool,
}

impl SharedFile {
    fn file(&self) -> io::Result<&dyn File> {
        if self.is_spent.load(Ordering::Acquire) {
            Err(io::Error::other(Spent))
        } else {
            Ok(&*self.file)
        }
    }
}

impl WatchedFile {
    fn inner(&self) -> &Arc<SharedFile> {
        self.inner.as_ref().expect("it is taken only by the drop")
    }

    fn change(&self, add: impl FnOnce(&mut Batch)) -> io::Result<()> {
        self.submit(Batch::of(add)).wait()
    }

    fn run<R: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn File) -> io::Result<R> + Send + 'static,
    ) -> io::Result<R> {
        let handle = self.inner().clone();
        self.watchdog.wait(&self.queue, self.queue.start(move || call(handle.file()?)))?
    }

    /// This cannot hang, so it needs no worker.
    fn read_cached(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        if self.inner().is_behind.load(Ordering::Acquire) {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.inner().file()?.read_once(offset, buffers, Source::CacheOnly)
    }
}

impl Drop for WatchedFile {
    fn drop(&mut self) {
        let Some(file) = self.inner.take() else { return };
        self.queue.keep_while_hung(file.clone());
        let _ = self.watchdog.wait(&self.queue, self.queue.start(move || drop(file)));
    }
}

// A batch calls `sync` and `write_synced` rather than their `_once` forms. A failure that comes after
// the caller has left is then dealt with all the same.
impl File for WatchedFile {
    fn stat(&self) -> Stat {
        self.inner().file.stat()
    }

    fn read_once(
        &self,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        source: Source,
    ) -> io::Result<()> {
        self.queue.check()?;
        if source != Source::Device {
            match self.read_cached(offset, buffers) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && source == Source::Any => {}
                other => return other,
            }
        }
        let length = buffers.iter().map(|buffer| buffer.len()).sum();
        let bytes = self.run(move |file| {
            let mut bytes = vec![0; length];
            file.read_once(offset, &mut [IoSliceMut::new(&mut bytes)], source).map(|()| bytes)
        });
        if bytes.as_ref().is_err_and(is_io_error) {
            self.queue.tally(|calls| calls.read_errors += 1);
        }
        (&bytes?[..]).read_vectored(buffers).map(drop)
    }

    fn submit(&self, batch: Batch) -> Pending<'_> {
        let handle = self.inner().clone();
        let started = self.queue.start(move || handle.file()?.submit(batch).wait());
        Pending::new(|| count_failure(&self.queue, self.watchdog.wait(&self.queue, started)?))
    }

    fn write_behind(&self, batch: Batch) -> io::Result<()> {
        let handle = self.inner().clone();
        if handle.file().is_err() || handle.is_behind.swap(true, Ordering::AcqRel) {
            return self.submit(batch).wait();
        }
        let queue = self.queue.clone();
        let started = self.queue.start_barrier(move || {
            let written = handle.file().and_then(|file| file.submit(batch).wait());
            if let Err(error) = count_failure(&queue, written) {
                tracing::debug!("a write that was not waited for has failed: {error}");
                handle.is_spent.store(true, Ordering::Release);
            }
            handle.is_behind.store(false, Ordering::Release);
        });
        started.inspect_err(|_| self.inner().is_behind.store(false, Ordering::Release))
    }

    fn write(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.change(|batch| batch.write(offset, buffers.iter().map(|buffer| &**buffer)))
    }

    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.change(|batch| batch.write_synced(offset, buffers.iter().map(|buffer| &**buffer)))
    }

    fn sync_once(&self) -> io::Result<()> {
        self.change(Batch::sync)
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        self.change(|batch| batch.reserve(bytes))
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        self.change(|batch| batch.punch(bytes))
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.run(move |file| file.next_data(offset))
    }

    fn advise(&self, advice: Advice) {
        let handle = self.inner().clone();
        match advice {
            Advice::ReadAhead(_) => handle.file.advise(advice),
            Advice::Fetch(_) | Advice::Evict(_) | Advice::WriteBack(_) => {
                self.queue.try_detach(move || handle.file.advise(advice));
            }
            Advice::Forget(_) => {
                let started = self.queue.start(move || handle.file.advise(advice));
                let _ = self.watchdog.wait(&self.queue, started);
            }
        }
    }
}
