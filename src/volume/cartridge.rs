//! One disc set of a `direct` drive, as a drive of its own.

use std::ops::Range;
use std::sync::Arc;

use super::{Difference, SnapshotId, Volume};
use crate::base::runs::overlap;
use crate::base::{Error, Extent, Geometry, Result, Slot, Wait, bytes_in};

pub struct Cartridge {
    drive: Arc<dyn Volume>,
    /// Where its bytes lie in the drive, in order. An added library appends one.
    sections: Vec<Range<u64>>,
}

impl Cartridge {
    pub fn new(drive: Arc<dyn Volume>, geometry: Geometry, slot: Slot) -> Self {
        let blocks = geometry.sections_of(slot).map(|it| it.blocks());
        Self {
            drive,
            sections: blocks.map(|it| bytes_in(it.start.0)..bytes_in(it.end.0)).collect(),
        }
    }

    /// Each part of `bytes` that lies in one section: where it is among them, and in the drive.
    fn parts(&self, bytes: Range<u64>) -> impl Iterator<Item = (Range<usize>, Range<u64>)> {
        let mut end = 0;
        self.sections.iter().filter_map(move |section| {
            let start = end;
            end += section.end - section.start;
            let part = overlap(&bytes, &(start..end))?;
            let within = (part.start - bytes.start) as usize..(part.end - bytes.start) as usize;
            Some((within, section.start + (part.start - start)..section.start + (part.end - start)))
        })
    }
}

impl Volume for Cartridge {
    fn size(&self) -> u64 {
        self.sections.iter().map(|it| it.end - it.start).sum()
    }

    fn read_only(&self) -> bool {
        self.drive.read_only()
    }

    fn writes_through(&self) -> bool {
        self.drive.writes_through()
    }

    fn read(&self, offset: u64, out: &mut [u8], wait: Wait) -> Result<()> {
        let mut parts = self.parts(offset..offset + out.len() as u64);
        parts.try_for_each(|(within, at)| self.drive.read(at.start, &mut out[within], wait))
    }

    fn write(&self, offset: u64, data: &[u8], wait: Wait) -> Result<()> {
        let mut parts = self.parts(offset..offset + data.len() as u64);
        parts.try_for_each(|(within, at)| self.drive.write(at.start, &data[within], wait))
    }

    fn zero(&self, bytes: Range<u64>) -> Result<()> {
        self.parts(bytes).try_for_each(|(_, at)| self.drive.zero(at))
    }

    fn trim(&self, bytes: Range<u64>) -> Result<()> {
        self.parts(bytes).try_for_each(|(_, at)| self.drive.trim(at))
    }

    /// Another cartridge's trouble does not fail it.
    fn flush(&self) -> Result<()> {
        self.flush_range(0..self.size())
    }

    fn flush_range(&self, bytes: Range<u64>) -> Result<()> {
        self.parts(bytes).try_for_each(|(_, at)| self.drive.flush_range(at))
    }

    fn extents(&self, bytes: Range<u64>) -> Result<Vec<Extent>> {
        self.parts(bytes).next().map_or(Ok(Vec::new()), |(_, at)| self.drive.extents(at))
    }

    fn changes(&self, _: &SnapshotId, _: Range<u64>) -> Result<Difference> {
        Err(Error::NoSnapshots)
    }
}
