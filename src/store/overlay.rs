//! A store that writes nothing to the one beneath it, and keeps every change in memory.
//!
//! With it an array on a read-only disk recovers from a crash by the same code as any other.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, RwLock};

use super::{File, FileId, Source, Stat, Store, if_present};
use crate::base::{BLOCK_BYTES, Block, ZERO_BLOCK, cut, runs};

const PAGE_BYTES: u64 = BLOCK_BYTES as u64;
/// More than twice what the journals can hold.
const MAX_PAGES: u64 = (1 << 30) / PAGE_BYTES;

pub struct OverlayStore {
    base: Arc<dyn Store>,
    /// Each name that has been used. One that has been removed holds none.
    files: Mutex<BTreeMap<PathBuf, Option<Arc<Patch>>>>,
    directories: Mutex<BTreeSet<PathBuf>>,
    made_files: AtomicU64,
    made_pages: Arc<AtomicU64>,
}

/// How a file differs from what the base holds.
struct Patch {
    /// None for a file that was made here.
    origin: Option<PathBuf>,
    changes: RwLock<PatchState>,
}

struct PatchState {
    stat: Stat,
    /// By their offsets. They lie over the holes.
    pages: BTreeMap<u64, Box<Block>>,
    holes: Vec<Range<u64>>,
}

impl Patch {
    fn new(origin: Option<PathBuf>, stat: Stat) -> Arc<Self> {
        let changes = PatchState { stat, pages: BTreeMap::new(), holes: Vec::new() };
        Arc::new(Self { origin, changes: changes.into() })
    }
}

impl OverlayStore {
    pub fn new(base: Arc<dyn Store>) -> Self {
        Self {
            base,
            files: Mutex::default(),
            directories: Mutex::default(),
            made_files: AtomicU64::default(),
            made_pages: Arc::default(),
        }
    }

    fn patch(&self, path: &Path) -> io::Result<Arc<Patch>> {
        let mut files = self.files.lock();
        if !files.contains_key(path) {
            files.insert(path.into(), Some(Patch::new(Some(path.into()), self.base.stat(path)?)));
        }
        files[path].clone().ok_or(ErrorKind::NotFound.into())
    }

    fn name(&self, path: &Path, patch: Arc<Patch>) -> io::Result<()> {
        if if_present(self.stat(path))?.is_some() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.files.lock().insert(path.into(), Some(patch));
        Ok(())
    }
}

impl Store for OverlayStore {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let patch = self.patch(path)?;
        let base = patch.origin.as_ref().map(|at| self.base.open_read_only(at)).transpose()?;
        Ok(Box::new(OverlayFile { base, patch, made_pages: self.made_pages.clone() }))
    }

    fn create(&self, path: &Path, bytes: u64) -> io::Result<Box<dyn File>> {
        let id = FileId(u64::MAX, self.made_files.fetch_add(1, Relaxed));
        self.name(path, Patch::new(None, Stat { id, bytes }))?;
        self.open(path)
    }

    fn extend(&self, path: &Path, bytes: u64) -> io::Result<()> {
        let patch = self.patch(path)?;
        let stat = &mut patch.changes.write().stat;
        stat.bytes = stat.bytes.max(bytes);
        Ok(())
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        let patch = self.patch(path)?;
        // A disk that has gone must still be noticed.
        patch.origin.as_ref().map(|origin| self.base.stat(origin)).transpose()?;
        Ok(patch.changes.read().stat)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.name(to, self.patch(from)?)?;
        self.remove(from)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.patch(path)?;
        self.files.lock().insert(path.into(), None);
        Ok(())
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.directories.lock().insert(path.into());
        Ok(())
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let mut names = match self.directories.lock().contains(directory) {
            true => if_present(self.base.list(directory))?.unwrap_or_default(),
            false => self.base.list(directory)?,
        };
        for (path, patch) in self.files.lock().iter() {
            if let Some(name) = path.file_name().filter(|_| path.parent() == Some(directory)) {
                names.retain(|other| name != &**other);
                names.extend(patch.as_ref().map(|_| name.to_string_lossy().into_owned()));
            }
        }
        Ok(names)
    }

    fn sync_directory(&self, _path: &Path) -> io::Result<()> {
        Ok(())
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        self.base.resolve(path)
    }
}

struct OverlayFile {
    base: Option<Box<dyn File>>,
    patch: Arc<Patch>,
    made_pages: Arc<AtomicU64>,
}

fn page_of(offset: u64) -> u64 {
    offset - offset % PAGE_BYTES
}

/// `bytes` as indexes into a buffer that begins at `start`.
fn from(start: u64, bytes: &Range<u64>) -> Range<usize> {
    (bytes.start - start) as usize..(bytes.end - start) as usize
}

impl OverlayFile {
    /// `out` holds zeros to begin with.
    fn fill(
        &self,
        changes: &PatchState,
        offset: u64,
        out: &mut [u8],
        source: Source,
    ) -> io::Result<()> {
        let bytes = offset..offset + out.len() as u64;
        if let Some(base) = &self.base
            && let Some(part) = runs::overlap(&bytes, &(0..base.stat().bytes))
        {
            base.read_once(offset, &mut [IoSliceMut::new(&mut out[from(offset, &part)])], source)?;
        }
        for part in changes.holes.iter().filter_map(|hole| runs::overlap(hole, &bytes)) {
            out[from(offset, &part)].fill(0);
        }
        for (&start, page) in changes.pages.range(page_of(offset)..bytes.end) {
            let part = start.max(offset)..bytes.end.min(start + PAGE_BYTES);
            out[from(offset, &part)].copy_from_slice(&page[from(start, &part)]);
        }
        Ok(())
    }
}

impl File for OverlayFile {
    fn stat(&self) -> Stat {
        self.patch.changes.read().stat
    }

    fn read_once(
        &self,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        source: Source,
    ) -> io::Result<()> {
        let changes = self.patch.changes.read();
        let mut bytes = vec![0; buffers.iter().map(|buffer| buffer.len()).sum()];
        if offset + bytes.len() as u64 > changes.stat.bytes {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.fill(&changes, offset, &mut bytes, source)?;
        io::Read::read_vectored(&mut &bytes[..], buffers).map(drop)
    }

    fn write(&self, mut offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        let mut changes = self.patch.changes.write();
        for buffer in buffers {
            for part in cut(offset..offset + buffer.len() as u64, PAGE_BYTES) {
                let start = page_of(part.start);
                let mut page = Box::new(ZERO_BLOCK);
                if !changes.pages.contains_key(&start)
                    && self.made_pages.fetch_add(1, Relaxed) >= MAX_PAGES
                {
                    let why = "the disk is read-only, and memory holds no more changes";
                    return Err(io::Error::new(ErrorKind::StorageFull, why));
                }
                if part.end - part.start < PAGE_BYTES {
                    self.fill(&changes, start, &mut *page, Source::Any)?;
                }
                page[from(start, &part)].copy_from_slice(&buffer[from(offset, &part)]);
                changes.pages.insert(start, page);
            }
            offset += buffer.len() as u64;
        }
        Ok(())
    }

    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.write(offset, buffers)
    }

    fn sync_once(&self) -> io::Result<()> {
        Ok(())
    }

    fn reserve(&self, _bytes: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        let PatchState { pages, holes, .. } = &mut *self.patch.changes.write();
        let emptied = pages.extract_if(page_of(bytes.start)..bytes.end, |&start, page| {
            let part = from(start, &(start.max(bytes.start)..bytes.end.min(start + PAGE_BYTES)));
            page[part.clone()].fill(0);
            part.len() == BLOCK_BYTES
        });
        self.made_pages.fetch_sub(emptied.count() as u64, Relaxed);
        *holes = runs::merged(holes.drain(..).chain([bytes]));
        Ok(())
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        let changes = self.patch.changes.read();
        let next = |from| self.base.as_ref().map_or(Ok(None), |base| base.next_data(from));
        let mut beneath = next(offset)?;
        for hole in &changes.holes {
            if beneath.is_some_and(|at| hole.contains(&at)) {
                beneath = next(hole.end)?;
            }
        }
        let above = changes.pages.range(page_of(offset)..).next().map(|(at, _)| offset.max(*at));
        Ok(beneath.into_iter().chain(above).min())
    }
}

#[cfg(test)]
mod tests {
    use super::super::HostStore;
    use super::*;

    #[test]
    fn changes_show_and_the_base_stays_as_it_was() {
        const BYTES: usize = 40_000;
        let directory = tempfile::tempdir().unwrap();
        let (path, renamed) = (directory.path().join("a"), directory.path().join("b"));
        std::fs::write(&path, [7; BYTES / 2]).unwrap();
        let store = OverlayStore::new(Arc::new(HostStore));
        store.extend(&path, BYTES as u64).and_then(|()| store.rename(&path, &renamed)).unwrap();
        assert_eq!(store.list(directory.path()).unwrap(), ["b"]);

        let mut model = [[7; BYTES / 2], [0; BYTES / 2]].concat();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (file, start) = (store.open(&renamed).unwrap(), random.usize(..BYTES));
            let (end, byte) = (random.usize(start..BYTES.min(start + 9000)), random.u8(..3));
            model[start..end].fill(byte);
            match byte {
                0 => file.punch(start as u64..end as u64).unwrap(),
                _ => file.write_at(start as u64, &model[start..end]).unwrap(),
            }
            let start = random.usize(..BYTES);
            let mut read = vec![9; BYTES - start];
            file.read_at(start as u64, &mut read).unwrap();
            assert!(read == model[start..]);
            let data = file.next_data(start as u64).unwrap().map_or(BYTES, |at| at as usize);
            assert!(model[start..data].iter().all(|byte| *byte == 0));
        }
        assert_eq!(std::fs::read(&path).unwrap(), [7; BYTES / 2]);
        assert_eq!(HostStore.list(directory.path()).unwrap(), ["a"]);
    }
}
