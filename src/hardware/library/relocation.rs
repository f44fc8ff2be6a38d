//! Copying a library that is in service to another directory.
//!
//! - Each disc file is copied in steps, and from the first step on every write to it is repeated
//!   on its copy. The caller keeps the disc's writer out during a step.
//! - Nothing reads the copies, and a failure of theirs fails the relocation and no write.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::shelf::disc_path;
use super::{Environment, Library};
use crate::base::{BLOCK_BYTES, Slot, ZERO_BLOCK, bytes_in, runs};
use crate::store::{self, Advice, Batch, File, Pending, Source, Stat};

/// The most that one step copies.
const STEP_BYTES: u64 = 1 << 20;

/// A library's relocation, if it has one.
#[derive(Clone, Default)]
pub(super) struct ActiveRelocation(Arc<RwLock<Option<Arc<Copies>>>>);

struct Copies {
    env: Arc<Environment>,
    directory: PathBuf,
    /// What each copy is of, and how far it has come.
    progress: Mutex<BTreeMap<Slot, (Stat, u64)>>,
    /// The discs whose copies have zeros where the original could not be read.
    gapped: Mutex<BTreeSet<Slot>>,
    failure: Mutex<Option<io::Error>>,
}

/// Dropping it ends the relocation.
pub struct Relocation<'a> {
    library: &'a Library,
    copies: Arc<Copies>,
}

impl Library {
    /// Fails if the library is being relocated already.
    pub fn relocate(&self, directory: &Path) -> Option<Relocation<'_>> {
        let mut active = self.relocation.0.write();
        let copies = Arc::new(Copies {
            env: self.env.clone(),
            directory: directory.to_owned(),
            progress: Mutex::default(),
            gapped: Mutex::default(),
            failure: Mutex::default(),
        });
        active
            .is_none()
            .then(|| Relocation { library: self, copies: active.insert(copies).clone() })
    }
}

impl ActiveRelocation {
    /// Has a disc file's writes reach its copy, whenever there is one.
    pub fn follow(&self, slot: Slot, inner: Box<dyn File>) -> Box<dyn File> {
        Box::new(MirroredFile { inner, slot, active: self.clone() })
    }

    /// Has a disc be copied again, because its file is about to be replaced.
    pub fn forget(&self, slot: Slot) {
        self.0.read().iter().for_each(|copies| _ = copies.progress.lock().remove(&slot));
    }
}

impl Drop for Relocation<'_> {
    fn drop(&mut self) {
        *self.library.relocation.0.write() = None;
    }
}

impl Relocation<'_> {
    /// Where the copying of a disc has come to and where it ends, unless nothing is left to do.
    pub fn remaining(&self, slot: Slot) -> io::Result<Option<Range<u64>>> {
        self.copies.failure.lock().take().map_or(Ok(()), Err)?;
        let stat = store::if_present(self.copies.env.store.stat(&self.library.disc_path(slot)))?;
        let copied = |stat: Stat| match self.copies.progress.lock().get(&slot) {
            Some((original, copied)) if *original == stat => *copied,
            _ => 0,
        };
        Ok(stat.map(|stat| copied(stat)..stat.bytes).filter(|rest| !rest.is_empty()))
    }

    /// Copies the next part of a disc.
    pub fn step(&self, slot: Slot) -> io::Result<()> {
        let Some(rest) = self.remaining(slot)? else { return Ok(()) };
        let env = &self.copies.env;
        let path = disc_path(&self.copies.directory, slot);
        let original = env.store.open(&self.library.disc_path(slot))?;
        if rest.start == 0 {
            store::if_present(env.store.remove(&path))?;
            env.store.create(&path, rest.end)?;
            self.copies.gapped.lock().remove(&slot);
        }
        let copy = env.store.open(&path)?;
        let start = original.next_data(rest.start)?.unwrap_or(rest.end);
        let start = (start - start % bytes_in(1)).max(rest.start);
        let end = rest.end.min(start + STEP_BYTES);
        let (data, whole) = read_what_is_readable(&*original, start..end)?;
        self.copies.gapped.lock().extend((!whole).then_some(slot));

        // Zeros are copied where they take up space, since a client may have asked for that.
        let mut allocated = Vec::new();
        for (at, block) in (start..).step_by(BLOCK_BYTES).zip(data.chunks(BLOCK_BYTES)) {
            if block != ZERO_BLOCK || original.next_data(at)? == Some(at) {
                runs::push(&mut allocated, at..at + block.len() as u64);
            }
        }
        let mut copied = 0;
        for run in allocated {
            copy.write_at(
                run.start,
                &data[(run.start - start) as usize..(run.end - start) as usize],
            )?;
            copied += (run.end - run.start).div_ceil(bytes_in(1));
        }
        copy.advise(Advice::WriteBack(start..end));
        env.counters.blocks_rebuilt.add(copied);
        self.copies.progress.lock().insert(slot, (original.stat(), end));
        Ok(())
    }

    /// Whether a disc's copy lacks something that could not be read.
    pub fn has_gaps(&self, slot: Slot) -> bool {
        self.copies.gapped.lock().contains(&slot)
    }

    pub fn start_over(&self, slot: Slot) {
        self.library.relocation.forget(slot);
    }

    pub fn sync(&self) -> io::Result<()> {
        let store = &self.copies.env.store;
        let directory = &self.copies.directory;
        let slots: Vec<_> = self.copies.progress.lock().keys().copied().collect();
        slots.into_iter().try_for_each(|slot| store.open(&disc_path(directory, slot))?.sync())?;
        store.sync_directory(directory)
    }
}

/// Also says whether that was all of it. A block that cannot be read comes as zeros.
fn read_what_is_readable(file: &dyn File, bytes: Range<u64>) -> io::Result<(Vec<u8>, bool)> {
    let mut data = vec![0; (bytes.end - bytes.start) as usize];
    let mut whole = true;
    if file.read_at(bytes.start, &mut data).is_err() {
        for (at, block) in bytes.step_by(BLOCK_BYTES).zip(data.chunks_mut(BLOCK_BYTES)) {
            match file.read_at(at, block) {
                Err(error) if store::is_io_error(&error) => {
                    block.fill(0);
                    whole = false;
                }
                other => other?,
            }
        }
    }
    Ok((data, whole))
}

/// A disc file whose changes are repeated on its copy.
struct MirroredFile {
    inner: Box<dyn File>,
    slot: Slot,
    active: ActiveRelocation,
}

impl MirroredFile {
    fn repeat(&self, change: impl FnOnce(&dyn File) -> io::Result<()>) {
        let Some(copies) = self.active.0.read().clone() else { return };
        if copies.progress.lock().contains_key(&self.slot) {
            let copy = copies.env.store.open(&disc_path(&copies.directory, self.slot));
            if let Err(error) = copy.and_then(|copy| change(&*copy)) {
                *copies.failure.lock() = Some(error);
            }
        }
    }

    /// After a failure nobody knows what the original holds, so it is copied again.
    fn checked(&self, result: io::Result<()>) -> io::Result<()> {
        result.inspect_err(|_| self.active.forget(self.slot))
    }

    /// A full disk may refuse every batch, and its copy must still come to an end. The copy is left
    /// as if the batch had been made. A crash could have left that too, and the recovery that follows
    /// every failure writes to both.
    fn checked_unless_full(&self, result: io::Result<()>) -> io::Result<()> {
        if result.as_ref().is_err_and(store::is_full) { result } else { self.checked(result) }
    }
}

impl File for MirroredFile {
    fn stat(&self) -> Stat {
        self.inner.stat()
    }

    fn read_once(
        &self,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        source: Source,
    ) -> io::Result<()> {
        self.inner.read_once(offset, buffers, source)
    }

    fn write(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.repeat(|copy| copy.write(offset, buffers));
        self.checked(self.inner.write(offset, buffers))
    }

    fn submit(&self, batch: Batch) -> Pending<'_> {
        self.repeat(|copy| copy.submit(batch.without_syncs()).wait());
        let pending = self.inner.submit(batch);
        Pending::new(|| self.checked_unless_full(pending.wait()))
    }

    fn write_behind(&self, batch: Batch) -> io::Result<()> {
        self.repeat(|copy| copy.submit(batch.without_syncs()).wait());
        self.checked_unless_full(self.inner.write_behind(batch))
    }

    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.repeat(|copy| copy.write(offset, buffers));
        self.checked(self.inner.write_synced_once(offset, buffers))
    }

    fn sync_once(&self) -> io::Result<()> {
        self.checked(self.inner.sync_once())
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        self.repeat(|copy| copy.reserve(bytes.clone()));
        self.inner.reserve(bytes)
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        self.repeat(|copy| copy.punch(bytes.clone()));
        self.checked(self.inner.punch(bytes))
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.inner.next_data(offset)
    }

    fn advise(&self, advice: Advice) {
        self.inner.advise(advice);
    }
}
