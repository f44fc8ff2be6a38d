//! Writing a log.
//!
//! - Changes are made one at a time, and logged before they are answered, so the log has the drive's
//!   own order. A flush is logged once it has ended, and covers what was logged before it came.
//! - The superblock counts the entries only once all are synced. So a log that fails, or whose server
//!   dies, needs no further write to be known as unfinished.

use std::fs::{File, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use zerocopy::IntoBytes;

use super::Position;
use super::format::{self, DISCARD, FLUSH, FUA, Header, MARK, Superblock};
use crate::base::{self, SECTOR_BYTES, Wait, cut};
use crate::volume::Volume;

const SECTOR: u64 = SECTOR_BYTES as u64;
/// A log holds the drive's data, so only its owner may read it.
const PRIVATE: u32 = 0o600;
/// Other tools hold all of an entry's data in memory.
const MAX_ZERO_BYTES: u64 = 32 << 20;
/// The kernel's limit, which leaves room for a NUL.
const MAX_NAME_BYTES: usize = SECTOR_BYTES - size_of::<Header>() - 1;

#[derive(Clone, Copy)]
pub enum LoggedContent<'a> {
    Data(&'a [u8]),
    Zeros,
    Discard,
}

pub struct Recorder {
    path: PathBuf,
    /// Held throughout a change of the drive.
    order: Mutex<()>,
    /// None once it has failed, or is closed.
    open: Mutex<Option<Open>>,
    problem: Mutex<Option<String>>,
}

struct Open {
    file: File,
    superblock: Superblock,
    entries: u64,
    end: u64,
}

impl Open {
    fn put_sector(&self, at: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut sector = parts.concat();
        sector.resize(SECTOR_BYTES, 0);
        self.file.write_all_at(&sector, at)
    }

    fn add(&mut self, flags: u64, bytes: Range<u64>, name: &str) -> io::Result<()> {
        let header = Header {
            sector: (bytes.start / SECTOR).into(),
            sectors: ((bytes.end - bytes.start) / SECTOR).into(),
            flags: flags.into(),
            name_bytes: (name.len() as u64).into(),
        };
        self.put_sector(self.end, &[header.as_bytes(), name.as_bytes()])?;
        self.entries += 1;
        self.end += SECTOR;
        Ok(())
    }

    /// `bytes` are whole sectors.
    fn add_change(
        &mut self,
        flags: u64,
        bytes: Range<u64>,
        content: LoggedContent<'_>,
    ) -> io::Result<()> {
        match content {
            _ if bytes.is_empty() => Ok(()),
            LoggedContent::Discard => self.add(flags | DISCARD, bytes, ""),
            LoggedContent::Data(data) => {
                self.add(flags, bytes, "")?;
                self.file.write_all_at(data, self.end).map(|()| self.end += data.len() as u64)
            }
            // They are holes in the file.
            LoggedContent::Zeros => cut(bytes, MAX_ZERO_BYTES).try_for_each(|piece| {
                self.add(flags, piece.clone(), "")?;
                self.end += piece.end - piece.start;
                self.file.set_len(self.end)
            }),
        }
    }
}

impl Recorder {
    /// It replaces an earlier log, but no other file.
    pub fn create(path: &Path, drive_bytes: u64, had_data: bool) -> anyhow::Result<Self> {
        let begin = || {
            let mut options = File::options();
            options.read(true).write(true).create(true).truncate(false).mode(PRIVATE);
            let file = options.open(path)?;
            ensure!(file.metadata()?.is_file(), "it is not a regular file");
            file.try_lock().context("another process is using it")?;
            let mut magic = [0; 8];
            let is_empty = file.read_at(&mut magic, 0)? == 0;
            ensure!(
                is_empty || magic == format::MAGIC.to_le_bytes(),
                "it holds something else than a log"
            );
            // For one that was there. Some filesystems have the same mode for every file.
            let _ = file.set_permissions(Permissions::from_mode(PRIVATE));
            let superblock = Superblock {
                magic: format::MAGIC.into(),
                version: format::VERSION.into(),
                entries: format::UNFINISHED.into(),
                sector_bytes: (SECTOR as u32).into(),
                padding: 0.into(),
                own_magic: format::OWN_MAGIC,
                drive_bytes: drive_bytes.into(),
                had_data: u64::from(had_data).into(),
            };
            let open = Open { file, superblock, entries: 0, end: SECTOR };
            open.put_sector(0, &[open.superblock.as_bytes()])?;
            open.file.set_len(SECTOR).and_then(|()| open.file.sync_all())?;
            Ok(open)
        };
        let open = begin().with_context(|| format!("cannot record to {}", path.display()))?;
        let (order, problem) = Default::default();
        Ok(Self { path: path.to_owned(), order, open: Some(open).into(), problem })
    }

    /// A failure ends the log, and nothing else.
    fn write(&self, work: impl FnOnce(&mut Open) -> io::Result<()>) {
        let mut open = self.open.lock();
        if let Some(Err(error)) = open.as_mut().map(work) {
            let problem = format!("the recording to {} has failed: {error}", self.path.display());
            tracing::error!("{problem}. Clients are served, but their writes are no longer logged");
            (*open, *self.problem.lock()) = (None, Some(problem));
        }
    }

    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// Runs `work`, which gives `bytes` of the drive this content, and logs that if it succeeds.
    pub fn change(
        &self,
        drive: &dyn Volume,
        bytes: Range<u64>,
        content: LoggedContent<'_>,
        fua: bool,
        work: impl FnOnce() -> base::Result<()>,
    ) -> base::Result<()> {
        let _order = self.order.lock();
        work()?;
        let start = bytes.start.next_multiple_of(SECTOR);
        let whole = start..(bytes.end / SECTOR * SECTOR).max(start);
        let content = match content {
            LoggedContent::Data(data) if !whole.is_empty() => LoggedContent::Data(
                &data[(start - bytes.start) as usize..(whole.end - bytes.start) as usize],
            ),
            other => other,
        };
        // The format has only whole sectors, so one that is changed in part is read back.
        let edges = [
            (bytes.start < whole.start).then(|| whole.start - SECTOR),
            (whole.end < bytes.end).then_some(whole.end),
        ];
        let read_back = |at: u64| {
            let mut sector = [0; SECTOR_BYTES];
            drive.read(at, &mut sector, Wait::Yes).map(|()| (at..at + SECTOR, sector))
        };
        let edges: base::Result<Vec<_>> = edges.into_iter().flatten().map(read_back).collect();
        let flags = if fua { FUA } else { 0 };
        self.write(|open| {
            if bytes.end > open.superblock.drive_bytes.get() {
                open.superblock.drive_bytes = drive.size().into();
                open.put_sector(0, &[open.superblock.as_bytes()])?;
            }
            for (sector, data) in edges.map_err(io::Error::other)? {
                open.add_change(flags, sector, LoggedContent::Data(&data))?;
            }
            open.add_change(flags, whole, content)
        });
        Ok(())
    }

    pub fn position(&self) -> Position {
        Position(self.open.lock().as_ref().map_or(0, |open| open.entries as usize))
    }

    /// Logs a flush that came when the log was at `began`.
    pub fn flush(&self, began: Position) {
        self.write(|open| {
            let uncovered = (open.entries - began.0 as u64) * SECTOR;
            open.add(FLUSH, uncovered..uncovered, "")
        });
    }

    pub fn mark(&self, name: &str) -> anyhow::Result<()> {
        ensure!(
            (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains('\0'),
            "a mark's name has 1 to {MAX_NAME_BYTES} bytes"
        );
        ensure!(name != format::END_MARK, "that name is kept for the kernel's own mark");
        self.write(|open| open.add(MARK, 0..0, name));
        self.problem().map_or(Ok(()), |problem| Err(anyhow::anyhow!(problem)))
    }

    pub fn close(&self) {
        self.write(|open| {
            open.file.sync_all()?;
            open.superblock.entries = open.entries.into();
            open.put_sector(0, &[open.superblock.as_bytes()])?;
            open.file.sync_all()
        });
        *self.open.lock() = None;
    }
}
