//! A store that counts what a real array's disks and queues would be asked to do.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::store::{Advice, Batch, File, Pending, Source, Stat, Store};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Costs {
    /// Calls that go to another thread.
    pub hand_overs: u64,
    /// How often the caller has to wait for some of those. Batches that overlap count once.
    pub waits: u64,
    pub syncs: u64,
    pub writes: u64,
    /// Those that the host's cache can answer, of bytes or of a file's identity.
    pub lookups: u64,
    /// What is copied into batches.
    pub copied_bytes: u64,
    /// The ranges that the host is asked to read ahead.
    pub fetches: u64,
    /// What the host is told to drop from its cache.
    pub evicted_bytes: u64,
}

#[derive(Default)]
pub struct Meter {
    /// With the batches that are under way.
    state: Mutex<(Costs, u64)>,
    /// Whether the host is to have nothing cached.
    pub is_cold: AtomicBool,
}

impl Meter {
    /// The costs since the last call.
    pub fn take(&self) -> Costs {
        std::mem::take(&mut self.state.lock().0)
    }

    fn count(&self, add: impl FnOnce(&mut Costs)) {
        add(&mut self.state.lock().0);
    }

    /// A call that is handed over by itself.
    fn call(&self) {
        self.count(|it| (it.hand_overs, it.waits) = (it.hand_overs + 1, it.waits + 1));
    }
}

pub struct MeteredStore(pub Arc<dyn Store>, pub Arc<Meter>);

impl MeteredStore {
    fn inner(&self) -> &dyn Store {
        self.1.call();
        &*self.0
    }

    fn wrap(&self, file: Box<dyn File>) -> Box<dyn File> {
        Box::new(MeteredFile { file: file.into(), meter: self.1.clone(), is_in_batch: false })
    }
}

impl Store for MeteredStore {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.inner().open(path).map(|file| self.wrap(file))
    }

    fn create(&self, path: &Path, bytes: u64) -> io::Result<Box<dyn File>> {
        self.inner().create(path, bytes).map(|file| self.wrap(file))
    }

    fn extend(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.inner().extend(path, bytes)
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.1.count(|it| it.lookups += 1);
        self.0.stat(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.inner().rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.inner().remove(path)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.inner().create_directory(path)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        self.inner().list(directory)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.1.count(|it| it.syncs += 1);
        self.inner().sync_directory(path)
    }
}

struct MeteredFile {
    file: Arc<dyn File>,
    meter: Arc<Meter>,
    is_in_batch: bool,
}

impl MeteredFile {
    fn inner(&self, syncs: u64, writes: u64) -> &dyn File {
        self.meter.count(|it| (it.syncs, it.writes) = (it.syncs + syncs, it.writes + writes));
        if !self.is_in_batch {
            self.meter.call();
        }
        &*self.file
    }

    fn run(&self, batch: &Batch) -> io::Result<()> {
        self.meter.count(|it| {
            it.hand_overs += 1;
            it.copied_bytes += batch.bytes() as u64;
        });
        let file = Self { file: self.file.clone(), meter: self.meter.clone(), is_in_batch: true };
        batch.run(0..batch.steps(), &file)
    }
}

impl File for MeteredFile {
    fn stat(&self) -> Stat {
        self.file.stat()
    }

    fn read_once(
        &self,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        source: Source,
    ) -> io::Result<()> {
        match source {
            Source::Device => self.meter.call(),
            Source::CacheOnly if self.meter.is_cold.load(Ordering::Relaxed) => {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            Source::CacheOnly | Source::Any => self.meter.count(|it| it.lookups += 1),
        }
        self.file.read_once(offset, buffers, source)
    }

    fn write(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.inner(0, 1).write(offset, buffers)
    }

    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.inner(1, 1).write_synced_once(offset, buffers)
    }

    fn sync_once(&self) -> io::Result<()> {
        self.inner(1, 0).sync_once()
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        self.inner(0, 0).reserve(bytes)
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        self.inner(0, 0).punch(bytes)
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.inner(0, 0).next_data(offset)
    }

    fn advise(&self, advice: Advice) {
        self.meter.count(|it| match &advice {
            Advice::Fetch(ranges) => it.fetches += ranges.len() as u64,
            Advice::Evict(ranges) => {
                it.evicted_bytes += ranges.iter().map(|it| it.end - it.start).sum::<u64>()
            }
            Advice::Forget(_) | Advice::ReadAhead(_) | Advice::WriteBack(_) => {}
        });
        self.file.advise(advice);
    }

    fn submit(&self, batch: Batch) -> Pending<'_> {
        let outcome = self.run(&batch);
        self.meter.state.lock().1 += 1;
        Pending::new(|| {
            let (costs, under_way) = &mut *self.meter.state.lock();
            *under_way -= 1;
            costs.waits += u64::from(*under_way == 0);
            outcome
        })
    }

    fn write_behind(&self, batch: Batch) -> io::Result<()> {
        self.run(&batch)
    }
}
