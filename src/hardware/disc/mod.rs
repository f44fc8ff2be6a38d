//! One disc: its file, its checksums, its alternate sectors and its physical rules.
//!
//! A disc is a cartridge. The blocks lie on its medium, which only a drive can reach. The header,
//! the journal and the tags stand for its cartridge memory, which is in reach on the shelf too.

mod alternates;
mod areas;
mod cache;
mod dirty_log;
mod generation;
mod hashed;
mod header;
mod journal;
mod medium;
mod renew;
mod signature;
mod space;
mod tag;
mod tagging;
mod tags;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use alternates::Alternates;
pub use areas::Areas;
pub use cache::Fetch;
pub use dirty_log::{DirtyLog, Zones, Zoning};
pub use generation::Generation;
pub use hashed::HashedTags;
pub use header::{DiscHeader, ServerRun};
pub use journal::{
    JournalBlock, JournalEntry, JournalRecord, KEPT_JOURNAL_BLOCKS, Logged, Method, TransactionId,
    blocks_needed,
};
pub use medium::scrambled;
use signature::Signature;
pub use tag::{SECTORS, Tag, TagFormat, TagState};
use tagging::Tagging;
use tags::UnsyncedTags;
pub use writer::DiscWriter;

use crate::base::{Counters, Geometry, LibraryId, Row, Slot, Wait, bytes_in};
use crate::store::{
    self, DualCopy, DualCopyError, File, Format, SealError, Sealed, Stamp, Stat, Store,
};

#[derive(Debug, thiserror::Error)]
pub enum DiscError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("its header cannot be used: {0}")]
    Header(#[from] SealError),
    #[error("a record of its journal cannot be used: {0}")]
    Journal(SealError),
    #[error(
        "the newer copy of its header is damaged, and the older one does not match its journal"
    )]
    HeaderBehind,
    #[error("its file has {found} bytes and should have {expected}")]
    Length { found: u64, expected: u64 },
    #[error("it has no alternate sectors left")]
    WornOut,
    #[error("row {0} is already recorded, and the disc is write-once")]
    Recorded(Row),
}

impl From<DualCopyError> for DiscError {
    fn from(error: DualCopyError) -> Self {
        match error {
            DualCopyError::Io(error) => error.into(),
            DualCopyError::Seal(error) => error.into(),
        }
    }
}

pub struct Disc {
    file: Box<dyn File>,
    stamp: Stamp,
    library: LibraryId,
    slot: Slot,
    geometry: Geometry,
    areas: Areas,
    tagging: Tagging,
    unsynced_tags: UnsyncedTags,
    alternates: RwLock<Alternates>,
    dual_copies: Mutex<DualCopies>,
    signature: Signature,
    journal_space: Mutex<journal::JournalSpace>,
    /// Rows that are known to have their space.
    reserved_ahead: Mutex<Range<Row>>,
    read_ahead: AtomicBool,
    /// Whether a change has failed. Earlier writes may then be gone, and only the journal has them.
    in_doubt: AtomicBool,
    counters: Arc<Counters>,
}

struct DualCopies {
    header: DualCopy<DiscHeader>,
    alternates: DualCopy<Alternates>,
}

impl Disc {
    /// Makes a blank disc of an empty file of the header's `file_bytes`.
    pub fn create(
        file: Box<dyn File>,
        stamp: Stamp,
        header: &DiscHeader,
        counters: Arc<Counters>,
    ) -> Result<Self, DiscError> {
        // Checkpoints and trims must work on a full disk.
        file.reserve(areas::HEADER)?;
        file.reserve(areas::JOURNAL_START..areas::JOURNAL_START + bytes_in(1))?;
        let alternates = Alternates::new(header.geometry.rows, header.areas().physical_blocks);
        let mut dual_copies = DualCopies {
            header: DualCopy::blank(areas::HEADER),
            alternates: DualCopy::blank(areas::ALTERNATES),
        };
        // Both copies of the alternates, since they may never be written again.
        let written = dual_copies.alternates.write(&*file, stamp, &alternates)?
            + dual_copies.alternates.write(&*file, stamp, &alternates)?
            + dual_copies.header.write(&*file, stamp, header)?;
        counters.disc_bytes_written.add(written as u64);
        Ok(Self::new(file, stamp, header, alternates, dual_copies, counters)?)
    }

    /// Opens whichever disc the file holds. The caller checks that it is the right one. What is
    /// written to it from then on is sealed in `format`.
    pub fn open(
        file: Box<dyn File>,
        format: Format,
        counters: Arc<Counters>,
    ) -> Result<(Self, Sealed<DiscHeader>), DiscError> {
        let (header_copies, header) = DualCopy::<DiscHeader>::read(&*file, areas::HEADER)?;
        let geometry = header.body.geometry;
        if !geometry.is_sound() || header.body.converted.0 > geometry.rows {
            return Err(SealError::Damaged.into());
        }
        let areas = header.body.areas();
        let found = file.stat().bytes;
        let expected = header.body.file_bytes();
        if found < expected {
            return Err(DiscError::Length { found, expected });
        }
        let (alternates_copies, alternates) =
            DualCopy::<Alternates>::read(&*file, areas::ALTERNATES)?;
        if alternates.array != header.array
            || !alternates.body.fits(geometry.rows, areas.physical_blocks)
        {
            return Err(SealError::Damaged.into());
        }
        counters.disc_bytes_read.add(bytes_in(4));
        let dual_copies = DualCopies { header: header_copies, alternates: alternates_copies };
        let stamp = Stamp { array: header.array, format };
        Ok((Self::new(file, stamp, &header.body, alternates.body, dual_copies, counters)?, header))
    }

    fn new(
        file: Box<dyn File>,
        stamp: Stamp,
        header: &DiscHeader,
        alternates: Alternates,
        dual_copies: DualCopies,
        counters: Arc<Counters>,
    ) -> io::Result<Self> {
        let DiscHeader { library, slot, geometry, .. } = *header;
        Ok(Self {
            signature: Signature::new(&*file, dual_copies.header.newest())?,
            file,
            stamp,
            library,
            slot,
            geometry,
            areas: header.areas(),
            tagging: Tagging::new(stamp.array, header),
            unsynced_tags: UnsyncedTags::default(),
            alternates: alternates.into(),
            dual_copies: dual_copies.into(),
            journal_space: Mutex::default(),
            reserved_ahead: Mutex::default(),
            read_ahead: true.into(),
            in_doubt: false.into(),
            counters,
        })
    }

    /// Whether the file at `path` holds anything that a disc cut short in the making would not.
    pub fn holds_anything(store: &dyn Store, path: &Path) -> io::Result<bool> {
        let Some(file) = store::if_present(store.open(path))? else { return Ok(false) };
        Ok(file.next_data(areas::JOURNAL_START + bytes_in(KEPT_JOURNAL_BLOCKS))?.is_some())
    }

    pub fn slot(&self) -> Slot {
        self.slot
    }

    pub fn tagging(&self) -> &Tagging {
        &self.tagging
    }

    pub fn areas(&self) -> &Areas {
        &self.areas
    }

    pub fn stat(&self) -> Stat {
        self.file.stat()
    }

    /// Whether the file holds all that was written through this handle, and nobody else's writes.
    /// If not, it must be opened again and recovered.
    pub fn is_own(&self) -> io::Result<bool> {
        Ok(!self.in_doubt.load(Ordering::Acquire)
            && self.signature.holds(&*self.file, Wait::Yes)?)
    }

    /// Takes the outcome of every batch, and of every call that syncs. A later good sync makes up
    /// for no failed one.
    fn checked<R>(&self, outcome: io::Result<R>) -> io::Result<R> {
        outcome.inspect_err(|_| self.in_doubt.store(true, Ordering::Release))
    }

    pub fn was_own_lately(&self, within: Duration, wait: Wait) -> io::Result<bool> {
        self.signature.held_lately(&*self.file, within, wait)
    }

    /// Moves `rows` to blank alternate sectors, and returns once that is synced.
    pub fn reassign(&self, rows: &Range<Row>) -> Result<(), DiscError> {
        let moved = self.alternates.read().with_moved(rows).ok_or(DiscError::WornOut)?;
        let physical_blocks = moved.first_segment(rows);
        for row in [rows.start, Row(rows.end.0 - 1)] {
            self.file.reserve(self.tagging.area(row).bytes(&physical_blocks))?;
        }
        self.file.reserve(self.areas.blocks(&physical_blocks))?;
        self.save_alternates(moved)?;
        self.counters.sectors_reallocated.add(rows.end - rows.start);
        Ok(())
    }

    /// Writes both copies, or damage to the newer would bring the old sectors back.
    fn save_alternates(&self, alternates: Alternates) -> io::Result<()> {
        let copies = &mut self.dual_copies.lock().alternates;
        let first = self.checked(copies.write(&*self.file, self.stamp, &alternates))?;
        *self.alternates.write() = alternates.clone();
        let second = self.checked(copies.write(&*self.file, self.stamp, &alternates))?;
        self.counters.disc_bytes_written.add((first + second) as u64);
        Ok(())
    }

    fn read_counted(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.counters.disc_bytes_read.add(out.len() as u64);
        self.file.read_at(offset, out)
    }
}
