//! One staging file: a mark, the registration's turn, two checkpoints, a journal and the cells.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::error::StagingError;
use super::record::{CellId, Checkpoint, KnownTurn, RecordId, Staged, StagingRecord, TableChange};
use crate::base::{ArrayId, BLOCK_BYTES, Block, SECTOR_BYTES, bytes_in, runs};
use crate::hardware::library::Environment;
use crate::store::{
    self, DualCopy, DualCopyError, File, FileId, SealError, Source, seal, sealed_bytes, unseal_next,
};

/// The most that a block takes in a checkpoint.
const ENTRY_BYTES: u64 = 22;
/// What a checkpoint has for each block: for its entry, and for the index.
const CHECKPOINT_BYTES_PER_BLOCK: u64 = 36;
/// Keeps a checkpoint's cost under a third of the journalling that it ends.
const JOURNAL_BYTES_PER_BLOCK: u64 = 64;
/// The most blocks that one record stages.
pub const MAX_RECORD_BLOCKS: u64 = 2048;
const MAX_VECTOR_BLOCKS: usize = 256;
/// The most that a dirty block takes in a record or a checkpoint, before or after it migrates.
const EMPTYING_BYTES_PER_BLOCK: u64 = 48;
/// Space is set aside in such steps. The journal always has one, so a trim works on a full disk.
const RESERVE_STEP_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug)]
pub struct FileAreas {
    /// The most that are staged.
    pub blocks: u64,
    /// More, since a block's new version is written before its old one is let go.
    pub cells: u64,
}

/// Disk space at the start of the journal, and of each checkpoint.
#[derive(Clone, Copy, Default)]
pub struct ReservedRoom {
    pub journal_bytes: u64,
    pub checkpoint_bytes: u64,
}

impl ReservedRoom {
    /// What it takes to record that every dirty block has migrated.
    pub fn to_empty(dirty_blocks: u64, index_bytes: u64) -> Self {
        let journal_bytes = bytes_in(1) + EMPTYING_BYTES_PER_BLOCK * dirty_blocks;
        Self { journal_bytes, checkpoint_bytes: journal_bytes + index_bytes }
    }
}

pub struct StagingFile {
    pub path: PathBuf,
    file: Box<dyn File>,
    env: Arc<Environment>,
    areas: FileAreas,
    checkpoints: Mutex<DualCopy<Checkpoint>>,
    reserved: Mutex<ReservedRoom>,
}

/// What a file says when it is opened.
pub struct FileContents {
    pub sequence: RecordId,
    pub checkpoint: Checkpoint,
    pub changes: Vec<TableChange>,
    pub turn: KnownTurn,
}

impl FileAreas {
    pub fn new(blocks: u64) -> Self {
        Self { blocks, cells: blocks + (blocks / 4).min(MAX_RECORD_BLOCKS) }
    }

    pub fn index_bytes(&self) -> u64 {
        self.checkpoint_bytes() - ENTRY_BYTES * self.blocks
    }

    /// A small staging has a mebibyte more than its entries took in format 1.
    fn checkpoint_bytes(&self) -> u64 {
        (CHECKPOINT_BYTES_PER_BLOCK * self.blocks).max(20 * self.blocks + (1 << 20))
    }

    pub fn journal_bytes(&self) -> u64 {
        (JOURNAL_BYTES_PER_BLOCK * self.blocks).next_multiple_of(bytes_in(1))
    }

    fn checkpoints(&self) -> Range<u64> {
        let each = self.checkpoint_bytes().next_multiple_of(bytes_in(1));
        bytes_in(1)..bytes_in(1) + 2 * (each + bytes_in(1))
    }

    fn journal(&self, offset: u64) -> u64 {
        self.checkpoints().end + offset
    }

    fn cell(&self, cell: u64) -> u64 {
        self.journal(self.journal_bytes()) + bytes_in(cell)
    }
}

/// Named by its array, so that arrays can share a directory and never take each other's.
pub fn path_in(directory: &Path, array: ArrayId) -> PathBuf {
    directory.join(format!("staging-{:032x}", array.0))
}

fn adjacent(a: &Staged, b: &Staged) -> bool {
    a.cell.0 + 1 == b.cell.0
}

impl StagingFile {
    fn new(env: &Arc<Environment>, path: &Path, areas: FileAreas, file: Box<dyn File>) -> Self {
        let checkpoints = DualCopy::blank(areas.checkpoints()).into();
        Self {
            path: path.to_owned(),
            file,
            env: env.clone(),
            areas,
            checkpoints,
            reserved: Mutex::default(),
        }
    }

    /// Makes an empty file in place of any other.
    pub fn create(env: &Arc<Environment>, path: &Path, areas: FileAreas) -> io::Result<Self> {
        let store = &*env.store;
        path.parent().map(|directory| store.create_directory(directory)).transpose()?;
        store::if_present(store.remove(path))?;
        let file = store.create(path, areas.cell(areas.cells))?;
        store::sync_name(store, path)?;
        Ok(Self::new(env, path, areas, file))
    }

    pub fn open(
        env: &Arc<Environment>,
        path: &Path,
        areas: FileAreas,
    ) -> Result<(Self, FileContents), StagingError> {
        let opened = env.store.open(path).map_err(DualCopyError::Io).and_then(|file| {
            // A run that was killed may have left the host caching what the disk does not hold.
            file.reconcile();
            let file = Self::new(env, path, areas, file);
            file.load().map(|contents| (file, contents))
        });
        opened.map_err(|error| StagingError::reading(path, error))
    }

    fn load(&self) -> Result<FileContents, DualCopyError> {
        let (copies, sealed) = DualCopy::<Checkpoint>::read(&*self.file, self.areas.checkpoints())?;
        if sealed.array != self.env.array
            || self.file.stat().bytes != self.areas.cell(self.areas.cells)
        {
            return Err(SealError::Damaged.into());
        }
        *self.checkpoints.lock() = copies;
        let mut sequence = sealed.body.sequence;
        let mut changes = Vec::new();
        let mut offset = 0;
        while let Some(record) = self.read_record(&mut offset)? {
            if record.sequence != sequence.next() {
                break;
            }
            sequence = record.sequence;
            changes.push(record.change);
        }
        // The mark follows a record's sync, so a journal that ends before it is not merely torn.
        let mut sectors = [0; 2 * SECTOR_BYTES];
        self.file.read_at(0, &mut sectors)?;
        let (mark, turn) = sectors.split_at(SECTOR_BYTES);
        if unseal_next::<RecordId>(self.env.array, mark)?.is_some_and(|mark| mark > sequence) {
            return Err(SealError::Damaged.into());
        }
        let turn = unseal_next(self.env.array, turn)?.unwrap_or_default();
        Ok(FileContents { sequence, checkpoint: sealed.body, changes, turn })
    }

    fn read_record(&self, offset: &mut u64) -> Result<Option<StagingRecord>, DualCopyError> {
        let mut bytes = vec![0; SECTOR_BYTES];
        self.file.read_at(self.areas.journal(*offset), &mut bytes)?;
        let room = (self.areas.journal_bytes() - *offset) as usize;
        let Some(length) = sealed_bytes::<StagingRecord>(&bytes).filter(|length| *length <= room)
        else {
            return Ok(None);
        };
        if length > bytes.len() {
            bytes.resize(length.next_multiple_of(SECTOR_BYTES), 0);
            self.file.read_at(self.areas.journal(*offset), &mut bytes)?;
        }
        *offset += bytes.len() as u64;
        Ok(unseal_next(self.env.array, &bytes)?)
    }

    /// Has the host set space aside, so that writing there cannot run out.
    pub fn reserve(&self, wanted: ReservedRoom) -> io::Result<()> {
        let grow = |reserved: &mut u64, wanted: u64, starts: &[u64], most: u64| {
            let wanted = wanted.next_multiple_of(RESERVE_STEP_BYTES).min(most);
            if wanted > *reserved {
                starts.iter().try_for_each(|at| self.file.reserve(at + *reserved..at + wanted))?;
                *reserved = wanted;
            }
            Ok(())
        };
        let mut have = self.reserved.lock();
        let areas = self.areas;
        let Range { start, end } = areas.checkpoints();
        let half = (end - start) / 2;
        grow(&mut have.checkpoint_bytes, wanted.checkpoint_bytes, &[start, start + half], half)?;
        let journal = [areas.journal(0)];
        grow(&mut have.journal_bytes, wanted.journal_bytes, &journal, areas.journal_bytes())
    }

    pub fn id(&self) -> FileId {
        self.file.stat().id
    }

    /// Whether the path still leads to this file, unless that cannot be found out.
    pub fn is_in_place(&self) -> io::Result<bool> {
        match store::if_present(self.env.store.stat(&self.path)) {
            Err(error) if store::is_exhausted(&error) => Ok(true),
            other => other.map(|stat| stat == Some(self.file.stat())),
        }
    }

    pub fn covers(&self, staged: &Staged, data: &Block) -> bool {
        staged.covers(self.env.array, data)
    }

    /// Returns once the record is synced.
    pub fn write_record(&self, offset: u64, sealed: &[u8], sequence: RecordId) -> io::Result<()> {
        self.file.write_synced(self.areas.journal(offset), &[IoSlice::new(sealed)])?;
        self.file.write_at(0, &seal(self.env.stamp(), &sequence))
    }

    /// Returns once the checkpoint, and all that it may refer to, is synced.
    pub fn write_checkpoint(&self, checkpoint: &Checkpoint) -> io::Result<()> {
        self.file.sync()?;
        self.checkpoints.lock().write(&*self.file, self.env.stamp(), checkpoint)?;
        self.file.write_at(0, &seal(self.env.stamp(), &checkpoint.sequence))
    }

    /// Returns once it is synced.
    pub fn write_turn(&self, turn: KnownTurn) -> io::Result<()> {
        let sealed = seal(self.env.stamp(), &turn);
        self.file.write_synced(SECTOR_BYTES as u64, &[IoSlice::new(&sealed)])
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    /// Reads cells, unchecked.
    pub fn read(&self, all: &[Staged], mut out: &mut [Block], source: Source) -> io::Result<()> {
        for run in all.chunk_by(adjacent) {
            let blocks;
            (blocks, out) = out.split_at_mut(run.len());
            let buffer = IoSliceMut::new(blocks.as_flattened_mut());
            self.file.read(self.areas.cell(run[0].cell.0.into()), &mut [buffer], source)?;
        }
        Ok(())
    }

    pub fn write(&self, blocks: &[(Staged, &Block)]) -> io::Result<()> {
        let runs = blocks.chunk_by(|a, b| adjacent(&a.0, &b.0));
        runs.flat_map(|run| run.chunks(MAX_VECTOR_BLOCKS)).try_for_each(|run| {
            let buffers: Vec<_> = run.iter().map(|(_, data)| IoSlice::new(*data)).collect();
            self.file.write(self.areas.cell(run[0].0.cell.0.into()), &buffers)
        })
    }

    /// Gives the space of free cells back to the host.
    pub fn punch(&self, cells: &[CellId]) -> io::Result<()> {
        runs::of(cells.iter().map(|cell| u64::from(cell.0))).iter().try_for_each(|run| {
            let start = self.areas.cell(run.start);
            self.file.punch(start..start + (run.end - run.start) * BLOCK_BYTES as u64)
        })
    }
}
