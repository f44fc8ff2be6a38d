//! Files in memory, on a disk that can fill up or fail.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::{File, FileId, Source, Stat, Store};

const PAGE: u64 = 4096;

#[derive(Clone, Default)]
pub struct MemoryStore(Arc<Mutex<Disk>>);

#[derive(Clone, Default)]
struct Disk {
    directories: BTreeSet<PathBuf>,
    names: BTreeMap<PathBuf, usize>,
    files: Vec<Content>,
    free_pages: Option<u64>,
    stays_full: bool,
    broken: BTreeSet<PathBuf>,
}

#[derive(Clone, Default)]
struct Content {
    bytes: u64,
    pages: BTreeMap<u64, Box<[u8; PAGE as usize]>>,
}

/// Cuts `bytes` into (page, range within it).
fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    (bytes.start / PAGE..bytes.end.div_ceil(PAGE)).map(move |page| {
        let within = |offset: u64| (offset.saturating_sub(page * PAGE)).min(PAGE) as usize;
        (page, within(bytes.start)..within(bytes.end))
    })
}

impl MemoryStore {
    /// Lets only so many more bytes be allocated, or any number.
    pub fn limit_free_bytes(&self, bytes: Option<u64>) {
        let mut disk = self.0.lock();
        (disk.free_pages, disk.stays_full) = (bytes.map(|bytes| bytes / PAGE), false);
    }

    /// Leaves no bytes free, and has another writer take whatever is freed.
    pub fn fill_up(&self) {
        let mut disk = self.0.lock();
        (disk.free_pages, disk.stays_full) = (Some(0), true);
    }

    /// Makes everything under `directory` fail with an I/O error, or work again.
    pub fn set_broken(&self, directory: &Path, broken: bool) {
        let mut disk = self.0.lock();
        disk.broken.remove(directory);
        disk.broken.extend(broken.then(|| directory.to_owned()));
    }

    /// Runs `work` as if no directory were broken.
    pub fn unbroken<R>(&self, work: impl FnOnce() -> R) -> R {
        let broken = std::mem::take(&mut self.0.lock().broken);
        let result = work();
        self.0.lock().broken = broken;
        result
    }

    pub fn allocated_bytes(&self) -> u64 {
        let disk = self.0.lock();
        disk.names.values().map(|file| disk.files[*file].pages.len() as u64 * PAGE).sum()
    }

    /// Copies a file, or the files of a directory, in place of whatever was at `to`.
    pub fn copy(&self, from: &Path, to: &Path) {
        self.copy_from(&self.fork(), from, to);
    }

    /// The same, from another disk.
    pub fn copy_from(&self, other: &Self, from: &Path, to: &Path) {
        self.erase(to);
        let other = other.0.lock();
        let mut disk = self.0.lock();
        if other.directories.contains(from) {
            disk.directories.insert(to.to_owned());
        }
        for (name, file) in &other.names {
            if let Ok(rest) = name.strip_prefix(from) {
                let index = disk.files.len();
                disk.files.push(other.files[*file].clone());
                disk.names.insert(to.components().chain(rest.components()).collect(), index);
            }
        }
    }

    /// Another disk that holds the same.
    pub fn fork(&self) -> Self {
        Self(Arc::new(self.0.lock().clone().into()))
    }

    /// Removes a file, or a directory with all in it.
    pub fn erase(&self, path: &Path) {
        let mut disk = self.0.lock();
        disk.names.retain(|name, _| !name.starts_with(path));
        disk.directories.retain(|name| !name.starts_with(path));
    }

    pub fn truncate(&self, path: &Path, bytes: u64) {
        let mut disk = self.0.lock();
        let file = disk.names[path];
        disk.files[file].bytes = bytes;
        disk.files[file].pages.split_off(&bytes.div_ceil(PAGE));
    }

    fn disk(&self, path: &Path) -> io::Result<MutexGuard<'_, Disk>> {
        let disk = self.0.lock();
        if disk.broken.iter().any(|broken| path.starts_with(broken)) {
            return Err(rustix::io::Errno::IO.into());
        }
        Ok(disk)
    }
}

impl Store for MemoryStore {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let stat = self.stat(path)?;
        Ok(Box::new(MemoryFile { store: self.clone(), path: path.to_owned(), stat }))
    }

    fn create(&self, path: &Path, bytes: u64) -> io::Result<Box<dyn File>> {
        let mut disk = self.disk(path)?;
        if !path.parent().is_some_and(|parent| disk.directories.contains(parent)) {
            return Err(ErrorKind::NotFound.into());
        }
        if disk.names.contains_key(path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let index = disk.files.len();
        disk.files.push(Content { bytes, ..Content::default() });
        disk.names.insert(path.to_owned(), index);
        drop(disk);
        self.open(path)
    }

    fn extend(&self, path: &Path, bytes: u64) -> io::Result<()> {
        let mut disk = self.disk(path)?;
        let file = *disk.names.get(path).ok_or(ErrorKind::NotFound)?;
        disk.files[file].bytes = disk.files[file].bytes.max(bytes);
        Ok(())
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        let disk = self.disk(path)?;
        let file = *disk.names.get(path).ok_or(ErrorKind::NotFound)?;
        Ok(Stat { id: FileId(0, file as u64), bytes: disk.files[file].bytes })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut disk = self.disk(from)?;
        if disk.names.contains_key(to) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let file = disk.names.remove(from).ok_or(ErrorKind::NotFound)?;
        disk.names.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.disk(path)?.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.disk(path)?.directories.extend(path.ancestors().map(Path::to_owned));
        Ok(())
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let disk = self.disk(directory)?;
        if !disk.directories.contains(directory) {
            return Err(ErrorKind::NotFound.into());
        }
        let all = disk.names.keys().chain(&disk.directories);
        let children = all.filter(|path| path.parent() == Some(directory));
        Ok(children.filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.list(path).map(drop)
    }
}

struct MemoryFile {
    store: MemoryStore,
    path: PathBuf,
    stat: Stat,
}

impl MemoryFile {
    fn content(&self) -> io::Result<MappedMutexGuard<'_, Content>> {
        let disk = self.store.disk(&self.path)?;
        Ok(MutexGuard::map(disk, |disk| &mut disk.files[self.stat.id.1 as usize]))
    }
}

impl File for MemoryFile {
    fn stat(&self) -> Stat {
        self.stat
    }

    fn read_once(
        &self,
        mut offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        _: Source,
    ) -> io::Result<()> {
        let content = self.content()?;
        for buffer in buffers {
            let end = offset + buffer.len() as u64;
            if end > content.bytes {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let mut rest = &mut buffer[..];
            for (page, within) in pieces(offset..end) {
                let out = rest.split_off_mut(..within.len()).unwrap();
                match content.pages.get(&page) {
                    Some(page) => out.copy_from_slice(&page[within]),
                    None => out.fill(0),
                }
            }
            offset = end;
        }
        Ok(())
    }

    fn write(&self, mut offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        for buffer in buffers {
            let end = offset + buffer.len() as u64;
            assert!(end <= self.stat.bytes, "a write past the end of {}", self.path.display());
            self.reserve(offset..end)?;
            let mut content = self.content()?;
            let mut rest = &buffer[..];
            for (page, within) in pieces(offset..end).filter(|(_, within)| !within.is_empty()) {
                let data = rest.split_off(..within.len()).unwrap();
                content.pages.get_mut(&page).unwrap()[within].copy_from_slice(data);
            }
            offset = end;
        }
        Ok(())
    }

    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.write(offset, buffers)
    }

    fn sync_once(&self) -> io::Result<()> {
        self.content().map(drop)
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        let disk = &mut *self.store.disk(&self.path)?;
        let pages = &mut disk.files[self.stat.id.1 as usize].pages;
        for (page, _) in pieces(bytes) {
            if let std::collections::btree_map::Entry::Vacant(vacant) = pages.entry(page) {
                if let Some(free) = &mut disk.free_pages {
                    *free = free.checked_sub(1).ok_or(ErrorKind::StorageFull)?;
                }
                vacant.insert(Box::new([0; _]));
            }
        }
        Ok(())
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        let disk = &mut *self.store.disk(&self.path)?;
        let pages = &mut disk.files[self.stat.id.1 as usize].pages;
        let hit = bytes.start / PAGE..bytes.end.div_ceil(PAGE);
        let freed = pages.extract_if(hit, |page, data| {
            let clipped = bytes.start.max(page * PAGE)..bytes.end.min((page + 1) * PAGE);
            let whole = clipped.end - clipped.start == PAGE;
            pieces(clipped).for_each(|(_, within)| data[within].fill(0));
            whole
        });
        let freed = freed.count() as u64;
        if !disk.stays_full {
            disk.free_pages = disk.free_pages.map(|free| free + freed);
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        let content = self.content()?;
        Ok(content.pages.range(offset / PAGE..).next().map(|(page, _)| offset.max(page * PAGE)))
    }
}
