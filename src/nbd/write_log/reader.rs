//! Reading a log's entries. Their data stays in the file.

use std::fmt;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use zerocopy::FromBytes;

use super::format::{self, DISCARD, FLUSH, FUA, Header, MARK, METADATA, Superblock};
use crate::base::{MAX_DRIVE_BYTES, SECTOR_BYTES};

const MAX_SECTOR_BYTES: u64 = 1 << 24;

/// The place in a log after so many entries, and so the number of the entry that comes next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub usize);

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum WriteLogError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is no log of dm-log-writes")]
    Magic,
    #[error("it has version {0} of the format, and only version 1 is known")]
    Version(u64),
    #[error("its sectors cannot have {0} bytes")]
    SectorSize(u64),
    #[error(
        "it is unfinished: its server is still running, has died, or failed to write it. With \
         --partial, what it has is replayed"
    )]
    Unfinished,
    #[error("it is cut short, in entry {0} of {1}. With --partial, those before are replayed")]
    CutShort(Position, u64),
    #[error("entry {0} is malformed: {1}")]
    Entry(Position, &'static str),
}

#[derive(Clone, Debug, Default)]
pub struct LogEntry {
    /// Whether all before it is flushed, before its own change is made.
    pub flush: bool,
    /// That leaves out so many entries, which were logged while the flush was in flight.
    pub uncovered: usize,
    pub fua: bool,
    /// What it changes, which may be nothing.
    pub bytes: Range<u64>,
    /// Where in the file its data is. A discard has none, and leaves zeros.
    pub data_at: Option<u64>,
    pub mark: Option<Box<str>>,
}

pub struct WriteLog {
    pub file: File,
    pub sector_bytes: u64,
    pub entries: Vec<LogEntry>,
    /// Only Railyard's own logs say these.
    pub drive_bytes: Option<u64>,
    pub had_data: bool,
}

/// The entry in a `sector` whose data, if any, begins at `next`.
fn decode(
    sector: &[u8],
    sector_bytes: u64,
    next: u64,
    is_own: bool,
) -> Result<LogEntry, &'static str> {
    let (header, rest) = Header::ref_from_prefix(sector).map_err(|_| "it is too short")?;
    let (flags, sectors) = (header.flags.get(), header.sectors.get());
    if flags & !(FLUSH | FUA | DISCARD | MARK | METADATA) != 0 {
        return Err("it has an unknown flag");
    }
    if flags == 0 && sectors == 0 {
        return Err("it does nothing");
    }
    let offset_of =
        |sector: u64| sector.checked_mul(sector_bytes).filter(|at| *at <= MAX_DRIVE_BYTES);
    // The kernel leaves any sector in an entry that has none.
    let first = if sectors == 0 { 0 } else { header.sector.get() };
    let bytes = offset_of(first).zip(first.checked_add(sectors).and_then(offset_of));
    let (start, end) = bytes.ok_or("it lies beyond any drive")?;
    let mut mark = None;
    if flags & MARK != 0 {
        let name = rest.get(..header.name_bytes.get() as usize).filter(|_| sectors == 0);
        let name = name.ok_or("its mark does not fit in its sector")?;
        let name = String::from_utf8_lossy(name.split(|byte| *byte == 0).next().unwrap_or(name));
        // The kernel's would hide the user's last mark.
        mark = (name != format::END_MARK).then(|| name.into());
    }
    let data_at = (flags & DISCARD == 0).then_some(next);
    let uncovered = if is_own && flags == FLUSH { header.sector.get() as usize } else { 0 };
    let (flush, fua) = (flags & FLUSH != 0, flags & FUA != 0);
    Ok(LogEntry { flush, uncovered, fua, bytes: start..end, data_at, mark })
}

impl WriteLog {
    /// With `partial`, one that ends early is taken as far as its entries are whole.
    pub fn read(mut file: File, partial: bool) -> Result<Self, WriteLogError> {
        // A device has no length but this.
        let length = file.seek(SeekFrom::End(0))?;
        let mut first = [0; size_of::<Superblock>()];
        file.read_at(&mut first, 0)?;
        let superblock: Superblock = zerocopy::transmute!(first);
        let (count, sector_bytes) =
            (superblock.entries.get(), superblock.sector_bytes.get().into());
        if superblock.magic != format::MAGIC {
            return Err(WriteLogError::Magic);
        }
        if superblock.version != format::VERSION {
            return Err(WriteLogError::Version(superblock.version.get()));
        }
        let sizes = SECTOR_BYTES as u64..=MAX_SECTOR_BYTES;
        if !sizes.contains(&sector_bytes) || !u64::is_power_of_two(sector_bytes) {
            return Err(WriteLogError::SectorSize(sector_bytes));
        }
        if count == format::UNFINISHED && !partial {
            return Err(WriteLogError::Unfinished);
        }

        let is_own = superblock.own_magic == format::OWN_MAGIC;
        let (mut entries, mut at) = (Vec::new(), sector_bytes);
        let mut sector = vec![0; sector_bytes.min(4096) as usize];
        while (entries.len() as u64) < count && at + sector_bytes <= length {
            file.read_exact_at(&mut sector, at)?;
            at += sector_bytes;
            let entry = decode(&sector, sector_bytes, at, is_own)
                .map_err(|why| WriteLogError::Entry(Position(entries.len()), why))?;
            at += entry.data_at.map_or(0, |_| entry.bytes.end - entry.bytes.start);
            entries.extend((at <= length).then_some(entry));
            at = at.min(length);
        }
        if (entries.len() as u64) < count && !partial {
            return Err(WriteLogError::CutShort(Position(entries.len()), count));
        }
        let drive_bytes = is_own.then(|| superblock.drive_bytes.get().min(MAX_DRIVE_BYTES));
        let had_data = is_own && superblock.had_data != 0;
        Ok(Self { file, sector_bytes, entries, drive_bytes, had_data })
    }

    pub fn end(&self) -> Position {
        Position(self.entries.len())
    }

    /// How large a drive its changes need.
    pub fn reach(&self) -> u64 {
        self.entries.iter().map(|entry| entry.bytes.end).max().unwrap_or(0)
    }

    /// The position after the first mark of that name.
    pub fn find_mark(&self, name: &str) -> Option<Position> {
        let found = self.entries.iter().position(|entry| entry.mark.as_deref() == Some(name));
        found.map(|at| Position(at + 1))
    }
}
