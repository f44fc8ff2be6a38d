//! Real files.
//!
//! ext4 ends files at 16 TiB and a disc may be larger, so a file goes on in `NAME.1`, `NAME.2` and
//! so on after every [`PART_BYTES`].

mod calls;
mod owner;

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, SeekFrom};
use rustix::io::Errno;

pub use owner::{act_for_owner_of, keep_owner};

use super::{Advice, File, FileId, Source, Stat, Store, if_present, sync_name};
use crate::base::cut;

const PART_BYTES: u64 = 1 << 43;
/// Linux takes no more buffers in one call.
const MAX_BUFFERS: usize = 1024;

/// Linux caches a write in pages as large as the write. Larger ones than this are slow to come by,
/// and make every later small write to them slow.
const WRITE_BYTES: u64 = 128 << 10;

/// Linux fetches no more in one call than the disk takes in one request, which may be this little.
const MIN_FETCH_BYTES: u64 = 128 << 10;
const MAX_FETCH_BYTES: u64 = 1 << 20;

pub struct HostStore;

fn part_path(path: &Path, part: usize) -> PathBuf {
    if part == 0 { path.to_owned() } else { path.with_added_extension(part.to_string()) }
}

/// What is known of each part of a file. The last part is the first that is not full.
fn parts(path: &Path) -> io::Result<Vec<fs::Metadata>> {
    let mut parts = vec![fs::metadata(path)?];
    while parts.last().is_some_and(|last| last.len() == PART_BYTES) {
        match if_present(fs::metadata(part_path(path, parts.len())))? {
            Some(next) => parts.push(next),
            None => break,
        }
    }
    Ok(parts)
}

fn stat_of(parts: &[fs::Metadata]) -> Stat {
    let id = FileId(parts[0].dev(), parts[0].ino());
    Stat { id, bytes: parts.iter().map(fs::Metadata::len).sum() }
}

/// Opens a part for writing, and makes it if it is absent.
fn make_part(path: &Path, part: u64, options: &mut OpenOptions) -> io::Result<fs::File> {
    let path = part_path(path, part as usize);
    let file = options.write(true).create(true).mode(0o600).open(&path)?;
    keep_owner(&path)?;
    calls::forbid_copy_on_write(&file);
    Ok(file)
}

impl Store for HostStore {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        HostFile::open(path, OpenOptions::new().read(true).write(true))
    }

    fn open_read_only(&self, path: &Path) -> io::Result<Box<dyn File>> {
        HostFile::open(path, OpenOptions::new().read(true))
    }

    fn create(&self, path: &Path, bytes: u64) -> io::Result<Box<dyn File>> {
        let create = |part: u64| {
            let mut options = OpenOptions::new();
            let file =
                make_part(path, part, options.read(true).create_new(part == 0).truncate(true))?;
            file.set_len((bytes - part * PART_BYTES).min(PART_BYTES))?;
            Ok(file)
        };
        HostFile::of(path, (0..=bytes / PART_BYTES).map(create).collect::<io::Result<_>>()?)
    }

    fn extend(&self, path: &Path, bytes: u64) -> io::Result<()> {
        for part in parts(path)?.len() as u64 - 1..=bytes / PART_BYTES {
            let file = make_part(path, part, &mut OpenOptions::new())?;
            file.set_len((bytes - part * PART_BYTES).min(PART_BYTES).max(file.metadata()?.len()))?;
            file.sync_all()?;
        }
        sync_name(self, path)
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        Ok(stat_of(&parts(path)?))
    }

    fn cached_stat(&self, path: &Path) -> Option<Stat> {
        calls::cached_stat(path).filter(|first| first.bytes < PART_BYTES)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        // Network filesystems lack RENAME_NOREPLACE, and the array's lock keeps other writers out.
        if fs::exists(to)? {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        let rename = |part| fs::rename(part_path(from, part), part_path(to, part));
        (0..parts(from)?.len()).try_for_each(rename)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        (0..parts(path)?.len()).rev().try_for_each(|part| fs::remove_file(part_path(path, part)))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        let missing: Vec<_> =
            path.ancestors().take_while(|at| !at.as_os_str().is_empty() && !at.exists()).collect();
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        missing
            .into_iter()
            .try_for_each(|made| keep_owner(made).and_then(|()| sync_name(self, made)))
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(directory)?.map(|entry| entry.map(name)).collect()
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        fs::File::open(path)?.sync_all()
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        path.components().fold(PathBuf::new(), |mut so_far, part| {
            match part {
                Component::ParentDir => _ = so_far.pop(),
                _ => so_far.push(part),
            }
            so_far.canonicalize().unwrap_or(so_far)
        })
    }
}

struct HostFile {
    path: PathBuf,
    parts: Vec<fs::File>,
    stat: Stat,
    honours_dsync: bool,
    fetching: Mutex<()>,
}

impl HostFile {
    fn open(path: &Path, options: &OpenOptions) -> io::Result<Box<dyn File>> {
        let open = |part| options.open(part_path(path, part));
        Self::of(path, (0..parts(path)?.len()).map(open).collect::<io::Result<_>>()?)
    }

    fn of(path: &Path, parts: Vec<fs::File>) -> io::Result<Box<dyn File>> {
        let metadata = parts.iter().map(fs::File::metadata).collect::<io::Result<Vec<_>>>()?;
        let honours_dsync = calls::honours_dsync(&parts[0]);
        let (path, stat) = (path.to_owned(), stat_of(&metadata));
        Ok(Box::new(Self { path, parts, stat, honours_dsync, fetching: Mutex::new(()) }))
    }

    /// The part that holds `offset`, and the offset within it.
    fn part(&self, offset: u64) -> io::Result<(&fs::File, u64)> {
        let part = self.parts.get((offset / PART_BYTES) as usize);
        Ok((part.ok_or(io::ErrorKind::UnexpectedEof)?, offset % PART_BYTES))
    }

    fn allocate(&self, bytes: Range<u64>, flags: FallocateFlags) -> io::Result<()> {
        for piece in cut(bytes, PART_BYTES) {
            let ((part, within), length) = (self.part(piece.start)?, piece.end - piece.start);
            rustix::io::retry_on_intr(|| rustix::fs::fallocate(part, flags, within, length))?;
        }
        Ok(())
    }

    fn advise_on(&self, bytes: Range<u64>, advice: rustix::fs::Advice) {
        for piece in cut(bytes, PART_BYTES) {
            let Ok((part, within)) = self.part(piece.start) else { return };
            let length = (piece.end - piece.start).try_into().ok();
            let _ = rustix::fs::fadvise(part, within, length, advice);
        }
    }

    fn fetch(&self, ranges: Vec<Range<u64>>) {
        // Two at once would have the disk seek to and fro.
        let _turn = self.fetching.lock();
        for piece in ranges.into_iter().flat_map(|bytes| cut(bytes, MAX_FETCH_BYTES)) {
            for from in piece.clone().step_by(MIN_FETCH_BYTES as usize) {
                self.advise_on(from..piece.end, rustix::fs::Advice::WillNeed);
            }
        }
    }

    /// Whether the filesystem shows that `bytes` have their space.
    fn is_allocated(&self, bytes: &Range<u64>) -> bool {
        let Ok((part, within)) = self.part(bytes.start) else { return false };
        // One that cannot tell gives the end of the file as the first hole.
        let end = self.stat.bytes - (bytes.start - within);
        let wanted = within + (bytes.end - bytes.start)..end.min(PART_BYTES);
        rustix::fs::seek(part, SeekFrom::Hole(within)).is_ok_and(|hole| wanted.contains(&hole))
    }

    fn write_with(&self, mut offset: u64, buffers: &[IoSlice<'_>], dsync: bool) -> io::Result<()> {
        let mut buffers = buffers.to_vec();
        let mut rest = &mut buffers[..];
        IoSlice::advance_slices(&mut rest, 0);
        while !rest.is_empty() {
            let (part, within) = self.part(offset)?;
            let most = if dsync { u64::MAX } else { WRITE_BYTES - within % WRITE_BYTES };
            let room = (PART_BYTES - within).min(most) as usize;
            let whole = fitting(rest.iter().map(|buffer| buffer.len()), room);
            let write = |buffers: &[IoSlice<'_>]| match dsync {
                true => calls::write_dsync(part, buffers, within),
                false => rustix::io::pwritev(part, buffers, within),
            };
            let written = rustix::io::retry_on_intr(|| match whole {
                0 => write(&[IoSlice::new(&rest[0][..room])]),
                _ => write(&rest[..whole]),
            })?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            offset += written as u64;
            IoSlice::advance_slices(&mut rest, written);
        }
        Ok(())
    }

    fn read_device(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        for Range { start, end } in cut(offset..offset + out.len() as u64, PART_BYTES) {
            let (part, within) = self.part(start)?;
            let path = part_path(&self.path, (start / PART_BYTES) as usize);
            let piece = &mut out[(start - offset) as usize..(end - offset) as usize];
            calls::read_device(part, &path, within, piece)?;
        }
        Ok(())
    }

    /// For filesystems that cannot punch: overwrites whatever is not zero already.
    fn write_zeros(&self, bytes: Range<u64>) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        let mut from = bytes.start;
        while let Some(offset) = self.next_data(from)?.filter(|offset| *offset < bytes.end) {
            let (part, within) = self.part(offset)?;
            let length = (bytes.end - offset).min(PART_BYTES - within).min(1 << 16);
            let chunk = &mut buffer[..length as usize];
            if part.read_exact_at(chunk, within).is_err() || chunk.iter().any(|byte| *byte != 0) {
                chunk.fill(0);
                part.write_all_at(chunk, within)?;
            }
            from = offset + length;
        }
        Ok(())
    }
}

/// How many leading buffers one call can take without passing `room` bytes.
fn fitting(lengths: impl Iterator<Item = usize>, room: usize) -> usize {
    let mut total = 0;
    let fits = |length: &usize| {
        total += length;
        total <= room
    };
    lengths.take(MAX_BUFFERS).take_while(fits).count()
}

fn unsupported(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::OPNOTSUPP | Errno::NOSYS))
}

impl File for HostFile {
    fn stat(&self) -> Stat {
        self.stat
    }

    fn read_once(
        &self,
        mut offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        source: Source,
    ) -> io::Result<()> {
        if let ([buffer], Source::Device) = (&mut *buffers, source) {
            return self.read_device(offset, buffer);
        }
        if source == Source::Device {
            let mut bytes = vec![0; buffers.iter().map(|buffer| buffer.len()).sum()];
            self.read_device(offset, &mut bytes)?;
            return io::Read::read_vectored(&mut &bytes[..], buffers).map(drop);
        }
        // The caller's list stays whole, in case it tries again.
        let mut buffers: Vec<_> =
            buffers.iter_mut().map(|buffer| IoSliceMut::new(buffer)).collect();
        let mut rest = &mut buffers[..];
        IoSliceMut::advance_slices(&mut rest, 0);
        while !rest.is_empty() {
            // A read stops by itself at the end of a part.
            let (part, within) = self.part(offset)?;
            let count = rest.len().min(MAX_BUFFERS);
            match calls::read(part, &mut rest[..count], within, source == Source::CacheOnly) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(read) => {
                    offset += read as u64;
                    IoSliceMut::advance_slices(&mut rest, read);
                }
                Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.write_with(offset, buffers, false)
    }

    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.write_with(offset, buffers, self.honours_dsync)?;
        if self.honours_dsync { Ok(()) } else { self.sync_once() }
    }

    fn sync_once(&self) -> io::Result<()> {
        // Every part, even after one has failed.
        self.parts.iter().map(fs::File::sync_data).reduce(Result::and).unwrap_or(Ok(()))
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        // Even a needless allocation makes the next sync commit the host's own journal.
        if bytes.end - bytes.start >= WRITE_BYTES && self.is_allocated(&bytes) {
            return Ok(());
        }
        match self.allocate(bytes.clone(), FallocateFlags::KEEP_SIZE) {
            Err(error) if unsupported(&error) => Ok(()),
            // A full XFS refuses even to reserve what is allocated already.
            Err(error) if super::is_full(&error) && self.is_allocated(&bytes) => Ok(()),
            other => other,
        }
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        match self.allocate(bytes.clone(), FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE) {
            // Splitting an extent can itself need a block.
            Err(error) if unsupported(&error) || super::is_full(&error) => self.write_zeros(bytes),
            other => other,
        }
    }

    fn next_data(&self, mut offset: u64) -> io::Result<Option<u64>> {
        while offset < self.stat.bytes {
            let (part, within) = self.part(offset)?;
            match rustix::fs::seek(part, SeekFrom::Data(within)) {
                Ok(found) => return Ok(Some(offset - within + found)),
                Err(Errno::NXIO) => offset += PART_BYTES - within,
                Err(Errno::INVAL | Errno::OPNOTSUPP) => return Ok(Some(offset)),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(None)
    }

    fn advise(&self, advice: Advice) {
        use rustix::fs::Advice::{DontNeed, Normal, Random};

        match advice {
            Advice::ReadAhead(ahead) => self.parts.iter().for_each(|part| {
                let _ = rustix::fs::fadvise(part, 0, None, if ahead { Normal } else { Random });
            }),
            Advice::Forget(bytes) => self.advise_on(bytes, DontNeed),
            Advice::Evict(ranges) => ranges.into_iter().for_each(|it| self.advise_on(it, DontNeed)),
            Advice::Fetch(ranges) => self.fetch(ranges),
            Advice::WriteBack(bytes) => {
                let Ok((part, within)) = self.part(bytes.start) else { return };
                calls::start_write_back(part, within, bytes.end - bytes.start);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_goes_on_across_parts() {
        let directory = tempfile::tempdir().unwrap();
        let (path, renamed) = (directory.path().join("a"), directory.path().join("b"));
        let data: Vec<u8> = (0..12288).map(|at| (at % 251) as u8 + 1).collect();
        let start = 3 * PART_BYTES - 4096;
        HostStore.create(&path, 32_000_000_000_000).unwrap().write_at(start, &data).unwrap();
        HostStore.rename(&path, &renamed).unwrap();

        let file = HostStore.open(&renamed).unwrap();
        assert_eq!(file.stat().bytes, 32_000_000_000_000);
        assert_eq!(file.next_data(0).unwrap(), Some(start));
        let mut read = vec![0; data.len()];
        file.read_at(start, &mut read).unwrap();
        assert_eq!(read, data);

        let mut uncached = vec![0; data.len() - 200];
        file.read(start + 100, &mut [IoSliceMut::new(&mut uncached)], Source::Device).unwrap();
        assert_eq!(uncached, data[100..data.len() - 100]);

        HostStore.extend(&renamed, 4 * PART_BYTES + 4096).unwrap();
        assert_eq!(HostStore.open(&renamed).unwrap().stat().bytes, 4 * PART_BYTES + 4096);

        file.punch(start..start + 8192).unwrap();
        assert_eq!(file.next_data(0).unwrap(), Some(start + 8192));
        HostStore.remove(&renamed).unwrap();
        assert_eq!(HostStore.list(directory.path()).unwrap(), [""; 0]);
    }

    #[test]
    fn zeros_stand_in_for_a_hole() {
        let inner = tempfile::tempfile().unwrap();
        inner.write_all_at(&[7; 200_000], 0).unwrap();
        let stat = stat_of(&[inner.metadata().unwrap()]);
        let file = HostFile {
            path: PathBuf::new(),
            parts: vec![inner],
            stat,
            honours_dsync: false,
            fetching: Mutex::new(()),
        };
        file.write_zeros(10..199_990).unwrap();
        let mut read = vec![0; 200_000];
        file.read_at(0, &mut read).unwrap();
        assert_eq!(read, [vec![7; 10], vec![0; 199_980], vec![7; 10]].concat());
    }
}
