//! What a battery holds, and keeping that in step with the buffers.
//!
//! Each block in it is the newest version that has been answered. So any part of it may be replayed,
//! any number of times, and undoes no flush. A block that has been committed may stay until its cell
//! is wanted.

use std::io;
use std::ops::Range;

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;
use tracing::warn;

use super::file::{CellTable, STEP_BLOCKS};
use crate::base::{Block, VolumeBlock, VolumeId, ZERO_BLOCK};
use crate::volume::controller::buffer::Buffer;

/// How a write is made to survive the server.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Protection {
    /// It is not.
    #[default]
    None,
    /// It is flushed, while the battery has failed or is being emptied.
    WriteThrough,
    /// It is copied to a battery on a disk, which may take any time.
    Disk,
    /// It is copied to a battery on tmpfs.
    Memory,
}

#[derive(Default)]
pub struct Contents {
    pub protection: AtomicCell<Protection>,
    /// With room for one step's blocks.
    cells: Mutex<Option<(CellTable, Vec<Block>)>>,
    /// Why there is no battery though one is wanted.
    pub failure: Mutex<Option<String>>,
}

impl Contents {
    pub fn install(&self, cells: Option<CellTable>, protection: Protection) {
        let mut installed = self.cells.lock();
        *installed = cells.map(|it| (it, vec![ZERO_BLOCK; STEP_BLOCKS]));
        self.protection.store(protection);
    }

    pub fn is_installed(&self) -> bool {
        self.cells.lock().is_some()
    }

    pub fn fail(&self, error: io::Error) {
        self.with(|_| Err::<(), _>(error));
    }

    pub fn note_failure(&self, why: String) {
        if self.failure.lock().replace(why.clone()).is_none() {
            warn!("the battery cannot be used, so each write is flushed: {why}");
        }
    }

    /// Runs `work` if there is a battery. One that fails it is used no more.
    pub fn with<R>(&self, work: impl FnOnce(&mut CellTable) -> io::Result<R>) -> Option<R> {
        self.with_room(|cells, _| work(cells))
    }

    fn with_room<R>(
        &self,
        work: impl FnOnce(&mut CellTable, &mut [Block]) -> io::Result<R>,
    ) -> Option<R> {
        let mut installed = self.cells.lock();
        let (cells, room) = installed.as_mut()?;
        let outcome = work(cells, room);
        if let Err(error) = &outcome {
            self.note_failure(format!("{}: {error}", cells.file.path.display()));
            self.protection.store(Protection::WriteThrough);
            *installed = None;
        }
        outcome.ok()
    }

    /// Makes the battery agree with the buffer about some blocks that have just been changed. Unless
    /// it says that it has, the change must be flushed before it is answered.
    pub fn follow(
        &self,
        buffer: (VolumeId, &Buffer),
        blocks: impl Iterator<Item = VolumeBlock>,
    ) -> bool {
        self.store(buffer, blocks, || self.protection.load() != Protection::WriteThrough)
    }

    /// The same for blocks that it has let go of, even while it is being emptied.
    pub fn put_back(
        &self,
        buffer: (VolumeId, &Buffer),
        blocks: impl Iterator<Item = VolumeBlock>,
    ) -> bool {
        self.store(buffer, blocks, || true)
    }

    fn store(
        &self,
        (volume, buffer): (VolumeId, &Buffer),
        mut blocks: impl Iterator<Item = VolumeBlock>,
        takes_more: impl Fn() -> bool,
    ) -> bool {
        let mut is_kept = true;
        loop {
            let mut step = Vec::from_iter(blocks.by_ref().take(STEP_BLOCKS));
            let wanted = step.len();
            let kept = self.with_room(|cells, data| {
                let takes_more = takes_more();
                if takes_more && cells.room() < wanted {
                    release(cells, volume, buffer)?;
                }
                if !takes_more || cells.room() < wanted {
                    step.retain(|at| cells.holds(volume, *at));
                }
                let [present, absent] = buffer.copy(&step, data);
                cells.put(volume, &present, data).and_then(|()| cells.remove(volume, &absent))
            });
            is_kept &= kept.is_some() && step.len() == wanted;
            if wanted < STEP_BLOCKS {
                return is_kept;
            }
        }
    }

    /// Lets go of the blocks that have left the buffer.
    pub fn release(&self, (volume, buffer): (VolumeId, &Buffer)) {
        self.with(|cells| release(cells, volume, buffer));
    }

    /// Those that it holds.
    pub fn blocks_among(&self, volume: VolumeId, blocks: &Range<VolumeBlock>) -> Vec<VolumeBlock> {
        self.with(|cells| Ok(cells.within(volume, blocks))).unwrap_or_default()
    }

    pub fn volumes(&self) -> Vec<VolumeId> {
        self.with(|cells| Ok(cells.volumes())).unwrap_or_default()
    }
}

fn release(cells: &mut CellTable, volume: VolumeId, buffer: &Buffer) -> io::Result<()> {
    let mut blocks = cells.blocks_of(volume).collect();
    buffer.retain_absent(&mut blocks);
    cells.remove(volume, &blocks)
}
