//! The commands that reach a disc's medium. Each fails unless the disc is in the drive it names.

use std::ops::Range;
use std::time::Duration;

use super::{Fault, FlawKind, Library, Part, Sense};
use crate::base::{Block, DriveId, Row, Slot, ZERO_BLOCK, runs};
use crate::hardware::disc::{self, Disc, DiscWriter};
use crate::store::Source;

/// Blocks that the verify pass reads back at a time.
const VERIFY_BLOCKS: usize = 256;

/// A disc in a drive.
#[derive(Clone, Copy)]
pub struct Loaded<'a> {
    library: &'a Library,
    drive: DriveId,
    disc: &'a Disc,
}

impl Library {
    pub fn drive<'a>(&'a self, drive: DriveId, disc: &'a Disc) -> Result<Loaded<'a>, Sense> {
        self.reaches(disc.slot())?;
        self.drive_works(drive)?;
        if self.positions.lock().drives.get(drive.index()) != Some(&Some(disc.slot())) {
            return Err(Sense::NotLoaded);
        }
        Ok(Loaded { library: self, drive, disc })
    }

    pub(super) fn drive_works(&self, drive: DriveId) -> Result<(), Sense> {
        let dead = self.faults().has(&Fault::Dead(Part::Drive(self.id, drive)));
        if dead { Err(Sense::DriveFailed) } else { Ok(()) }
    }

    /// PRE-FETCH, which nobody waits for. Nothing happens unless the disc is in a drive.
    pub fn prefetch(&self, slot: Slot, row: Row) {
        let drive = self.positions.lock().drives.iter().position(|disc| *disc == Some(slot));
        if let Some(drive) = drive {
            self.timing.prefetch(DriveId(drive as u8), row);
        }
    }

    /// SYNCHRONIZE CACHE, on every drive: waits until the drives' buffers are recorded.
    pub fn synchronize_cache(&self) {
        self.timing.synchronize();
    }
}

impl Loaded<'_> {
    /// READ, through the drive's read-ahead buffer or past it.
    pub fn read(
        self,
        first: Row,
        out: &mut [&mut Block],
        ahead: bool,
        source: Source,
    ) -> Result<(), Sense> {
        let rows = first..first + out.len() as u64;
        let delay = self.delay();
        if source == Source::CacheOnly && !delay.is_zero() {
            return Err(Sense::Busy);
        }
        if self.flawed(FlawKind::Unreadable, &rows).is_some() {
            self.library.injected.lock().read_errors += u64::from(source != Source::CacheOnly);
            return Err(Sense::Unreadable);
        }
        self.disc.set_read_ahead(ahead);
        self.disc.read_blocks(first, out, source).map_err(Sense::of_read)?;
        self.library.timing.read(self.drive, &rows, ahead, delay);
        Ok(())
    }

    /// WRITE SCATTERED, to ascending rows. If a sector is bad, nothing is written.
    pub fn write(self, writer: &mut DiscWriter<'_>, blocks: &[(Row, &Block)]) -> Result<(), Sense> {
        self.record(writer, blocks, false)
    }

    /// WRITE AND VERIFY, to consecutive rows: also reads back what was recorded, and compares.
    pub fn write_and_verify(
        self,
        writer: &mut DiscWriter<'_>,
        blocks: &[(Row, &Block)],
    ) -> Result<(), Sense> {
        self.record(writer, blocks, true)?;
        writer.wait()?;
        let mut read = vec![ZERO_BLOCK; blocks.len().min(VERIFY_BLOCKS)];
        let mut wrong: Option<Range<Row>> = None;
        for sent in blocks.chunks(VERIFY_BLOCKS) {
            let mut out: Vec<_> = read.iter_mut().take(sent.len()).collect();
            self.disc.read_blocks(sent[0].0, &mut out, Source::Device)?;
            for (&(row, sent), found) in sent.iter().zip(&read) {
                if sent != found {
                    wrong = Some(wrong.map_or(row, |wrong| wrong.start)..row + 1);
                }
            }
        }
        wrong.map_or(Ok(()), |rows| Err(Sense::Miscompare(rows)))
    }

    /// REASSIGN BLOCKS: moves rows to blank alternate sectors.
    pub fn reassign_blocks(self, rows: &Range<Row>) -> Result<(), Sense> {
        self.disc.reassign(rows)?;
        self.clear_flaws(FlawKind::Unreadable, rows);
        Ok(())
    }

    fn record(
        self,
        writer: &mut DiscWriter<'_>,
        blocks: &[(Row, &Block)],
        verify: bool,
    ) -> Result<(), Sense> {
        let extents = runs::of(blocks.iter().map(|(row, _)| *row));
        if let Some(bad) = extents.iter().find_map(|rows| self.flawed(FlawKind::Unreadable, rows)) {
            self.library.injected.lock().write_errors += 1;
            return Err(Sense::WriteFailed(bad));
        }
        let mut spoilt = Vec::new();
        for rows in &extents {
            self.clear_flaws(FlawKind::Corrupt, rows);
            for row in self.clear_flaws(FlawKind::Miswrite, rows).iter().flat_map(runs::each) {
                let index = blocks.partition_point(|(other, _)| *other < row);
                spoilt.push((index, disc::scrambled(blocks[index].1)));
            }
        }
        let mut recorded = blocks.to_vec();
        spoilt.iter().for_each(|(index, block)| recorded[*index].1 = block);

        writer.write_blocks(&recorded)?;
        for rows in &extents {
            self.library.timing.write(self.drive, rows, verify, self.delay());
        }
        Ok(())
    }

    fn delay(self) -> Duration {
        let slow = |fault: &Fault| match *fault {
            Fault::Slow(library, drive, by)
                if (library, drive) == (self.library.id, self.drive) =>
            {
                Some(by)
            }
            _ => None,
        };
        let delay = self.library.faults().find(slow);
        delay.inspect(|by| self.library.injected.lock().note(*by)).unwrap_or_default()
    }

    fn flawed(self, kind: FlawKind, rows: &Range<Row>) -> Option<Range<Row>> {
        self.library.faults().flawed(kind, (self.library.id, self.disc.slot()), rows)
    }

    fn clear_flaws(self, kind: FlawKind, rows: &Range<Row>) -> Vec<Range<Row>> {
        self.library.clear_flaws(kind, self.disc.slot(), rows)
    }
}
