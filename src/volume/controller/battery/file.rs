//! The battery's file: a header, an entry for each cell, and then the cells, of one block each.
//!
//! A block is written to a vacant cell, then its entry is, and only then is its former cell vacated.
//! So a process that is killed at any point leaves a whole version of every block.

use std::collections::BTreeMap;
use std::io;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::label::{BatteryMoment, Charge};
use crate::base::{
    BLOCK_BYTES, Block, SECTOR_BYTES, VolumeBlock, VolumeId, ZERO_BLOCK, bytes_in, cut,
};
use crate::store::{self, Advice, File, Format, Kind, Plain, Stamp, Store};
use crate::volume::controller::write_group::keys_within;

/// The most blocks that are stored in one call. So many cells are kept for replacing others.
pub const STEP_BLOCKS: usize = 64;
const ENTRY_BYTES: u64 = size_of::<CellEntry>() as u64;
/// The entries that are read or cleared at once.
const PIECE_ENTRIES: u64 = 4096;

/// The blocks that a battery was found with.
pub type RecoveredBlocks = BTreeMap<VolumeId, BTreeMap<VolumeBlock, Box<Block>>>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct CellNumber(u32);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct BatteryHeader {
    charge: Charge,
    cells: u32,
    /// It has two while the label goes from one to the next.
    moments: RangeInclusive<BatteryMoment>,
}

impl Kind for BatteryHeader {
    const MAGIC: [u8; 8] = *b"RYBATT\0\0";
    const SINCE: Format = Format::V3;
    type InFormat1 = Plain;
}

#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct CellEntry {
    volume: U64,
    block: U64,
    /// Of two versions, the higher is the newer.
    version: U64,
    hash: U64,
}

/// The part that is used without the lock on the [`CellTable`].
pub struct BatteryFile {
    pub path: PathBuf,
    file: Box<dyn File>,
    stamp: Stamp,
    charge: Charge,
    cells: u32,
}

pub struct CellTable {
    pub file: Arc<BatteryFile>,
    held: BTreeMap<VolumeId, FxHashMap<VolumeBlock, CellNumber>>,
    /// The last is used first.
    vacant: Vec<CellNumber>,
    version: u64,
    /// The hash in each cell's entry, or zero if it is vacant.
    hashes: Vec<u64>,
    /// Whether an entry has changed since the last moment began.
    pub has_changed: bool,
}

/// A battery that may be replayed.
pub struct FoundBattery {
    pub blocks: RecoveredBlocks,
    /// Whether none of its entries and cells is damaged.
    pub is_whole: bool,
    /// The [`CellTable::sum`] of what was found.
    pub sum: u64,
    /// None if it is damaged, or can only be read.
    pub cells: Option<CellTable>,
}

fn entry_offset(cell: CellNumber) -> u64 {
    bytes_in(1) + u64::from(cell.0) * ENTRY_BYTES
}

fn block_offset(cells: u32, cell: CellNumber) -> u64 {
    entry_offset(CellNumber(cells)).next_multiple_of(BLOCK_BYTES as u64) + bytes_in(cell.0.into())
}

fn runs_of(cells: &[CellNumber]) -> impl Iterator<Item = &[CellNumber]> {
    cells.chunk_by(|a, b| a.0 + 1 == b.0).flat_map(|run| run.chunks(PIECE_ENTRIES as usize))
}

fn read_header(file: &dyn File, stamp: Stamp) -> io::Result<Option<BatteryHeader>> {
    let mut bytes = [0; SECTOR_BYTES];
    file.read_at(0, &mut bytes)?;
    Ok(store::unseal_next(stamp.array, &bytes).ok().flatten())
}

impl BatteryFile {
    /// Not zeros, so that a hole in the file counts as damage.
    fn vacancy(&self) -> CellEntry {
        CellEntry {
            volume: U64::MAX_VALUE,
            block: 0.into(),
            version: 0.into(),
            hash: self.charge.0.into(),
        }
    }

    fn entry(&self, [volume, block, version]: [u64; 3], data: &Block) -> CellEntry {
        let hash = |bytes: &[u8]| store::hash(self.stamp.array, bytes);
        let all = [volume, block, version, self.charge.0, hash(data)].map(U64::new);
        CellEntry {
            volume: all[0],
            block: all[1],
            version: all[2],
            hash: hash(all.as_bytes()).into(),
        }
    }

    pub fn write_header(&self, moments: RangeInclusive<BatteryMoment>) -> io::Result<()> {
        let header = BatteryHeader { charge: self.charge, cells: self.cells, moments };
        self.file.write_at(0, &store::seal(self.stamp, &header))
    }

    /// Fails if the file has been removed, cut short or written over.
    pub fn check(&self, store: &dyn Store, moment: BatteryMoment) -> io::Result<()> {
        let is_own = |it: BatteryHeader| it.charge == self.charge && it.moments.contains(&moment);
        let is_there = store.stat(&self.path)? == self.file.stat()
            && read_header(&*self.file, self.stamp)?.is_some_and(is_own);
        if is_there {
            Ok(())
        } else {
            Err(io::Error::other("another program has changed its file"))
        }
    }

    /// After a failure the file is of no more use, so its cache need not be put right.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_once()
    }
}

impl CellTable {
    fn of(file: BatteryFile) -> Self {
        let ((held, vacant), hashes) = (Default::default(), vec![0; file.cells as usize]);
        Self { file: file.into(), held, vacant, version: 0, hashes, has_changed: false }
    }

    /// Takes all of its room at once, so that no write runs out of any.
    pub fn create(
        store: &dyn Store,
        path: &Path,
        (stamp, charge): (Stamp, Charge),
        (blocks, moment): (usize, BatteryMoment),
    ) -> io::Result<Self> {
        let cells = (blocks + STEP_BLOCKS) as u32;
        let bytes = block_offset(cells, CellNumber(cells));
        let file = store.create(path, bytes)?;
        file.reserve(0..bytes)?;
        let mut made = Self::of(BatteryFile { path: path.to_owned(), file, stamp, charge, cells });
        made.vacate((0..cells).map(CellNumber).collect())?;
        made.file.write_header(moment..=moment)?;
        made.file.sync()?;
        store::sync_name(store, path).map(|()| made)
    }

    pub fn open(
        store: &dyn Store,
        path: &Path,
        (stamp, charge): (Stamp, Charge),
        moment: BatteryMoment,
    ) -> io::Result<FoundBattery> {
        // Only the sync tells of entries that the host has failed to write back, and has dropped.
        let (file, is_writable) = match store.open(path) {
            Ok(file) => file.sync_once().map(|()| (file, true))?,
            Err(_) => (store.open_read_only(path)?, false),
        };
        // The last run may have been told, and died. A later cut would then bring old entries back.
        file.advise(Advice::Forget(0..file.stat().bytes));
        let cells = match read_header(&*file, stamp)? {
            Some(it) if it.charge != charge || !it.moments.contains(&moment) => {
                return Err(io::Error::other("it is from another moment"));
            }
            Some(it) if block_offset(it.cells, CellNumber(it.cells)) == file.stat().bytes => {
                it.cells
            }
            _ => return Err(io::Error::other("it is damaged, or another array's")),
        };
        let mut found = Self::of(BatteryFile { path: path.to_owned(), file, stamp, charge, cells });
        let (file, mut used) = (found.file.clone(), Vec::new());
        for piece in cut(0..cells.into(), PIECE_ENTRIES) {
            let mut entries = vec![file.vacancy(); (piece.end - piece.start) as usize];
            file.file
                .read_at(entry_offset(CellNumber(piece.start as u32)), entries.as_mut_bytes())?;
            for (cell, entry) in piece.map(|it| CellNumber(it as u32)).zip(entries) {
                if entry == file.vacancy() {
                    found.vacant.push(cell)
                } else {
                    found.hashes[cell.0 as usize] = entry.hash.get();
                    used.push((entry, cell))
                }
            }
        }
        used.sort_by_key(|(entry, _)| entry.version.get());
        let (mut recovered, mut unwanted, mut is_whole) =
            (RecoveredBlocks::new(), Vec::new(), true);
        for (entry, cell) in used {
            let mut data = Box::new(ZERO_BLOCK);
            let names = [entry.volume, entry.block, entry.version].map(U64::get);
            let read = file.file.read_at(block_offset(cells, cell), &mut *data);
            if read.is_err() || entry != file.entry(names, &data) {
                is_whole = false;
                continue;
            }
            let (volume, at) = (VolumeId(names[0] as u32), VolumeBlock(names[1]));
            unwanted.extend(found.held.entry(volume).or_default().insert(at, cell));
            recovered.entry(volume).or_default().insert(at, data);
            found.version = names[2];
        }
        let sum = found.sum();
        // A damaged one stays as it is, so that it tells a later start too if this one is cut short.
        let cells = (is_writable && is_whole && found.vacate(unwanted).is_ok()).then_some(found);
        Ok(FoundBattery { blocks: recovered, is_whole, sum, cells })
    }

    /// It changes with any entry.
    pub fn sum(&self) -> u64 {
        self.hashes.iter().fold(0, |sum, hash| sum.wrapping_add(*hash))
    }

    /// How many more blocks it takes, besides new versions of those that it holds.
    pub fn room(&self) -> usize {
        self.vacant.len().saturating_sub(STEP_BLOCKS)
    }

    pub fn holds(&self, volume: VolumeId, at: VolumeBlock) -> bool {
        self.held.get(&volume).is_some_and(|held| held.contains_key(&at))
    }

    pub fn volumes(&self) -> Vec<VolumeId> {
        self.held.keys().copied().collect()
    }

    pub fn blocks_of(&self, volume: VolumeId) -> impl Iterator<Item = VolumeBlock> {
        self.held.get(&volume).into_iter().flat_map(|held| held.keys().copied())
    }

    /// Those of `blocks` that it holds, in no order.
    pub fn within(&self, volume: VolumeId, blocks: &Range<VolumeBlock>) -> Vec<VolumeBlock> {
        self.held.get(&volume).map_or(Vec::new(), |held| keys_within(held, blocks))
    }

    /// Stores up to [`STEP_BLOCKS`], for which there is room.
    pub fn put(
        &mut self,
        volume: VolumeId,
        blocks: &[VolumeBlock],
        data: &[Block],
    ) -> io::Result<()> {
        let Some(rest) = self.vacant.len().checked_sub(blocks.len()) else {
            return Err(io::ErrorKind::StorageFull.into());
        };
        let cells = Vec::from_iter(self.vacant.drain(rest..).rev());
        (self.version, self.has_changed) = (self.version.wrapping_add(1), true);
        let (file, mut done) = (&self.file, 0);
        for run in runs_of(&cells) {
            let part = done..done + run.len();
            let entry =
                |it: usize| file.entry([volume.0.into(), blocks[it].0, self.version], &data[it]);
            let entries = Vec::from_iter(part.clone().map(entry));
            file.file.write_at(block_offset(file.cells, run[0]), data[part].as_flattened())?;
            file.file.write_at(entry_offset(run[0]), entries.as_bytes())?;
            for (cell, entry) in run.iter().zip(&entries) {
                self.hashes[cell.0 as usize] = entry.hash.get();
            }
            done += run.len();
        }
        let held = self.held.entry(volume).or_default();
        let former = blocks.iter().zip(cells).filter_map(|(at, cell)| held.insert(*at, cell));
        let former = former.collect();
        self.vacate(former)
    }

    /// Lets go of those among `blocks` that it holds.
    pub fn remove(&mut self, volume: VolumeId, blocks: &[VolumeBlock]) -> io::Result<()> {
        let Some(held) = self.held.get_mut(&volume) else { return Ok(()) };
        let cells = blocks.iter().filter_map(|at| held.remove(at)).collect();
        if held.is_empty() {
            self.held.remove(&volume);
        }
        self.vacate(cells)
    }

    fn vacate(&mut self, mut cells: Vec<CellNumber>) -> io::Result<()> {
        cells.sort_unstable();
        for run in runs_of(&cells) {
            self.has_changed = true;
            let entries = vec![self.file.vacancy(); run.len()];
            self.file.file.write_at(entry_offset(run[0]), entries.as_bytes())?;
        }
        cells.iter().for_each(|cell| self.hashes[cell.0 as usize] = 0);
        self.vacant.extend(cells.into_iter().rev());
        Ok(())
    }
}

#[test]
fn the_stored_fields_keep_their_order() {
    store::expect_schema::<BatteryHeader>("battery");
}
