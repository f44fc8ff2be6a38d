//! A state of the drive as a throwaway volume. It copies nothing: maps say where each byte is.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::RwLock;
use rangemap::RangeMap;

use super::reader::LogEntry;
use crate::base::runs::overlap;
use crate::base::{Error, Extent, Result, Wait};
use crate::volume::{Difference, SnapshotId, Volume};

/// The most extents that one description has.
const DESCRIBED: usize = 4096;

/// The numbers are what to add to an offset on the drive, to find its byte in that file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Backing {
    Zeros,
    Base,
    Log(u64),
    Scratch(u64),
}

/// The base image, under all of a log's changes that have been flushed so far.
pub struct Flushed {
    log: File,
    base: Option<File>,
    size: u64,
    map: RwLock<RangeMap<u64, Backing>>,
}

pub struct Image {
    flushed: Arc<Flushed>,
    /// What clients write, one piece after another.
    scratch: File,
    /// What stands over the flushed state, and the length of the scratch file.
    own: RwLock<(RangeMap<u64, Backing>, u64)>,
}

fn backing_of(entry: &LogEntry) -> Backing {
    entry.data_at.map_or(Backing::Zeros, |at| Backing::Log(at.wrapping_sub(entry.bytes.start)))
}

impl Flushed {
    /// The base comes with its length. It may be shorter than the drive, which has at least a byte.
    pub fn new(log: File, base: Option<(File, u64)>, size: u64) -> Self {
        let mut map = RangeMap::from_iter([(0..size, Backing::Zeros)]);
        map.extend(base.iter().filter(|it| it.1 > 0).map(|(_, end)| (0..*end, Backing::Base)));
        Self { log, base: base.map(|(file, _)| file), size, map: map.into() }
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        let base = self.base.as_ref().map(File::try_clone).transpose()?;
        let map = self.map.read().clone().into();
        Ok(Self { log: self.log.try_clone()?, base, size: self.size, map })
    }

    pub(super) fn add(&self, entry: &LogEntry) {
        self.map.write().insert(entry.bytes.clone(), backing_of(entry));
    }
}

impl Image {
    pub(super) fn new(flushed: Arc<Flushed>) -> io::Result<Self> {
        Ok(Self { flushed, scratch: tempfile::tempfile()?, own: RwLock::default() })
    }

    /// Lays some of an entry's `bytes` over it.
    pub(super) fn add(&mut self, entry: &LogEntry, bytes: Range<u64>) {
        self.own.get_mut().0.insert(bytes, backing_of(entry));
    }

    /// Where `bytes` are, in order, or a prefix of them that has `most` pieces.
    fn pieces(&self, bytes: Range<u64>, most: usize) -> Vec<(Range<u64>, Backing)> {
        let (own, flushed) = (&self.own.read().0, self.flushed.map.read());
        let (mut pieces, mut at) = (Vec::new(), bytes.start);
        while at < bytes.end && pieces.len() < most {
            let Some((under, backing)) = own.get_key_value(&at).or(flushed.get_key_value(&at))
            else {
                break;
            };
            let next = own.overlapping(at..bytes.end).find(|(over, _)| over.start > at);
            let end = next.map_or(bytes.end, |(over, _)| over.start);
            pieces.extend(overlap(under, &(at..end)).map(|piece| (piece, *backing)));
            at = under.end.min(end);
        }
        pieces
    }
}

impl Volume for Image {
    fn size(&self) -> u64 {
        self.flushed.size
    }

    fn read_only(&self) -> bool {
        false
    }

    fn writes_through(&self) -> bool {
        false
    }

    /// It never says that it would wait, since the one client has the server to itself.
    fn read(&self, offset: u64, out: &mut [u8], _: Wait) -> Result<()> {
        for (piece, backing) in self.pieces(offset..offset + out.len() as u64, usize::MAX) {
            let out = &mut out[(piece.start - offset) as usize..(piece.end - offset) as usize];
            let (file, distance) = match (backing, &self.flushed.base) {
                (Backing::Log(distance), _) => (&self.flushed.log, distance),
                (Backing::Scratch(distance), _) => (&self.scratch, distance),
                (Backing::Base, Some(base)) => (base, 0),
                (Backing::Zeros | Backing::Base, _) => {
                    out.fill(0);
                    continue;
                }
            };
            file.read_exact_at(out, piece.start.wrapping_add(distance)).map_err(Error::host)?;
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8], _: Wait) -> Result<()> {
        let (map, end) = &mut *self.own.write();
        self.scratch.write_all_at(data, *end).map_err(Error::host)?;
        map.insert(offset..offset + data.len() as u64, Backing::Scratch(end.wrapping_sub(offset)));
        *end += data.len() as u64;
        Ok(())
    }

    fn zero(&self, bytes: Range<u64>) -> Result<()> {
        self.trim(bytes)
    }

    fn trim(&self, bytes: Range<u64>) -> Result<()> {
        self.own.write().0.insert(bytes, Backing::Zeros);
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn extents(&self, bytes: Range<u64>) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for (piece, backing) in self.pieces(bytes, DESCRIBED) {
            let stored = backing != Backing::Zeros;
            Extent { bytes: piece.end - piece.start, stored }.push_onto(&mut extents);
        }
        Ok(extents)
    }

    fn changes(&self, _: &SnapshotId, _: Range<u64>) -> Result<Difference> {
        Err(Error::NoSnapshots)
    }
}
