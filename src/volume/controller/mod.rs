//! The drive that clients see: bytes at any offset, over a buffer of whole blocks.

pub mod battery;
mod buffer;
mod bus;
mod memory;
mod quota;
mod spill;
mod stranded;
mod write_back;
mod write_group;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam::sync::Unparker;

use battery::{Battery, Protection};
use buffer::Buffer;
use bus::HostBus;
pub use memory::BufferMemory;
use quota::QuotaAdmission;
pub use write_back::WriteBack;

use crate::base::{
    BLOCK_BYTES, Counters, Error, Extent, Result, VolumeBlock, VolumeId, Wait, ZERO_BLOCK,
    bytes_in, cut, runs, split,
};
use crate::model::clock::Clock;
use crate::model::physics::Physics;
use crate::volume::{Difference, Layout, SnapshotId, Volume};

/// Zeros that take up space are written this many bytes at a time.
const ZERO_BYTES: u64 = 1 << 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    Buffered,
    Verified,
    Bufferless,
}

/// What a controller is made with, besides its layout.
#[derive(Clone)]
pub struct ControllerOptions {
    pub memory: Arc<BufferMemory>,
    pub battery: Arc<Battery>,
    pub stripe_blocks: u64,
    pub read_only: bool,
    pub clock: Arc<Clock>,
    pub counters: Arc<Counters>,
    /// The thread that runs [`WriteBack`]. Without one, writers commit when the buffer is full.
    pub writer: Option<Unparker>,
}

pub struct Controller {
    /// None for a snapshot.
    volume: Option<VolumeId>,
    layout: Arc<dyn Layout>,
    buffer: Buffer,
    admission: QuotaAdmission,
    bus: HostBus,
    bufferless: AtomicBool,
    options: ControllerOptions,
}

/// The blocks that a byte range touches.
fn blocks_of(bytes: &Range<u64>) -> Range<VolumeBlock> {
    VolumeBlock::containing(bytes.start)..VolumeBlock(bytes.end.div_ceil(bytes_in(1)))
}

/// The parts of a request's range that are not empty, each with its place in the request.
fn parts(offset: u64, length: usize) -> impl Iterator<Item = (VolumeBlock, usize, Range<usize>)> {
    split(&(offset..offset + length as u64)).into_iter().filter(|part| !part.is_empty()).map(
        move |part| {
            let place = (part.start - offset) as usize..(part.end - offset) as usize;
            (VolumeBlock::containing(part.start), part.start as usize % BLOCK_BYTES, place)
        },
    )
}

impl Controller {
    /// That of the drive.
    pub fn new(layout: Arc<dyn Layout>, options: ControllerOptions) -> Self {
        Self::with_buffer_of(options.memory.blocks, Some(VolumeId::DRIVE), layout, options)
    }

    fn with_buffer_of(
        blocks: usize,
        volume: Option<VolumeId>,
        layout: Arc<dyn Layout>,
        options: ControllerOptions,
    ) -> Self {
        Self {
            volume,
            buffer: Buffer::new(
                layout.clone(),
                options.memory.clone(),
                blocks,
                options.stripe_blocks,
            ),
            admission: QuotaAdmission::default(),
            layout,
            bus: HostBus::new(options.clock.clone()),
            bufferless: false.into(),
            options,
        }
    }

    /// One that has the same settings and shares its memory, for another volume or else a snapshot.
    pub fn sibling(&self, layout: Arc<dyn Layout>, volume: Option<VolumeId>) -> Self {
        let read_only = self.options.read_only || volume.is_none();
        let options = ControllerOptions { read_only, ..self.options.clone() };
        let sibling =
            Self::with_buffer_of(options.memory.blocks_for_volumes(), volume, layout, options);
        sibling.restore();
        sibling.bufferless.store(self.writes_through(), Ordering::Relaxed);
        sibling.bus.set_physics(self.bus.physics());
        sibling
    }

    /// Buffers again what the battery has kept of this volume through a crash.
    pub fn restore(&self) {
        self.volume
            .iter()
            .for_each(|it| self.buffer.restore(self.options.battery.take_recovered(*it)));
    }

    /// The battery and this volume's name in it, unless writes go unprotected.
    fn battery(&self) -> Option<(&Battery, VolumeId)> {
        let battery = &*self.options.battery;
        (battery.contents.protection.load() != Protection::None).then_some(battery).zip(self.volume)
    }

    /// Frees the battery's cells of the blocks that have been committed.
    pub fn release_committed(&self) {
        self.battery()
            .inspect(|(battery, volume)| battery.contents.release((*volume, &self.buffer)));
    }

    /// Makes a change that has reached the buffer survive the server: by the battery, or else by a flush.
    fn protect(
        &self,
        bytes: Range<u64>,
        blocks: impl Iterator<Item = VolumeBlock>,
        wait: Wait,
    ) -> Result<()> {
        match self.battery() {
            Some((battery, volume)) if !battery.contents.follow((volume, &self.buffer), blocks) => {
                if wait == Wait::No {
                    Err(Error::WouldWait)
                } else {
                    self.flush_range(bytes)
                }
            }
            _ => Ok(()),
        }
    }

    pub fn configure(&self, mode: WriteMode, physics: Physics) {
        self.bufferless.store(mode == WriteMode::Bufferless, Ordering::Relaxed);
        self.bus.set_physics(physics);
    }

    /// The blocks that have been answered, and are not yet on the discs.
    pub fn buffered_blocks(&self) -> u64 {
        self.buffer.load().0
    }

    /// Why some of those cannot be put there, if so.
    pub fn failure(&self) -> Option<Error> {
        self.buffer.failure()
    }

    /// Runs `work` while no change is being made to the layout.
    pub fn between_commits<R>(&self, work: impl FnOnce() -> R) -> R {
        self.buffer.between_commits(work)
    }

    /// Keeps every write and trim waiting, until the result is dropped.
    pub fn pause(&self) -> impl Sized {
        self.buffer.pause()
    }

    /// Runs a change of the layout's whole content. If it works, the buffered writes go with the rest.
    pub fn replace<E: From<Error>>(&self, change: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let Some((battery, volume)) = self.battery() else { return self.buffer.replace(change) };
        let _ = self.flush();
        let put_back = || {
            let left = self.buffer.within(&blocks_of(&(0..self.size())));
            battery.contents.put_back((volume, &self.buffer), left.iter().flat_map(runs::each))
        };
        self.buffer.replace(|| battery.without(volume, change, put_back))
    }

    /// Flushes for the last time. If that fails, it still commits all that it can.
    pub fn close(&self) -> Result<()> {
        self.flush().inspect_err(|_| self.buffer.commit_what_can_be())
    }

    /// Keeps a random part of the buffer, as in a power cut. The caller cuts the power next.
    pub fn spill(&self, random: &mut fastrand::Rng) -> Result<()> {
        self.buffer.spill(random)
    }

    /// Whether a request takes modelled time, which only one that may wait can do.
    fn timed(&self, wait: Wait) -> Result<bool> {
        match (self.options.clock.is_on(), wait) {
            (true, Wait::No) => Err(Error::WouldWait),
            (timed, _) => Ok(timed),
        }
    }

    fn read_bytes(&self, offset: u64, out: &mut [u8], wait: Wait) -> Result<()> {
        for (first, within, place) in parts(offset, out.len()) {
            if let (blocks @ [_, ..], _) = out[place.clone()].as_chunks_mut() {
                self.buffer.read(first, blocks, wait)?;
            } else {
                let mut block = [ZERO_BLOCK];
                self.buffer.read(first, &mut block, wait)?;
                out[place.clone()].copy_from_slice(&block[0][within..within + place.len()]);
            }
        }
        Ok(())
    }

    fn admit(&self, bytes: &Range<u64>) -> Result<()> {
        if self.options.read_only {
            Err(Error::ReadOnly)
        } else {
            self.layout.admit(blocks_of(bytes))
        }
    }

    fn write_bytes(&self, offset: u64, data: &[u8], wait: Wait) -> Result<()> {
        let protection = self.options.battery.contents.protection.load();
        if wait == Wait::No && matches!(protection, Protection::WriteThrough | Protection::Disk) {
            return Err(Error::WouldWait);
        }
        let write = || {
            parts(offset, data.len()).try_for_each(|(first, within, place)| {
                match data[place].as_chunks() {
                    ([], bytes) => self.buffer.patch(first, within, bytes, wait),
                    (blocks, _) => self.buffer.write(first, blocks, wait),
                }
            })
        };
        let bytes = offset..offset + data.len() as u64;
        let blocks = blocks_of(&bytes);
        let written = match self.layout.quota() {
            Some(quota) => self.admission.admit((quota, &self.buffer), blocks.clone(), wait, write),
            None => write(),
        };
        if let Some(writer) = self.options.writer.as_ref().filter(|_| self.buffer.has_sealed()) {
            writer.unpark();
        }
        written.and_then(|()| self.protect(bytes, runs::each(&blocks), wait))
    }
}

impl Volume for Controller {
    fn size(&self) -> u64 {
        bytes_in(self.layout.blocks())
    }

    fn read_only(&self) -> bool {
        self.options.read_only
    }

    fn read(&self, offset: u64, out: &mut [u8], wait: Wait) -> Result<()> {
        if self.timed(wait)? {
            self.bus.read(out.len(), || self.read_bytes(offset, out, wait))?;
        } else {
            self.read_bytes(offset, out, wait)?;
        }
        self.options.counters.host_bytes_read.add(out.len() as u64);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8], wait: Wait) -> Result<()> {
        self.admit(&(offset..offset + data.len() as u64))?;
        if self.timed(wait)? {
            self.bus.write(
                data.len(),
                if self.writes_through() { 0 } else { bytes_in(self.options.memory.blocks as u64) },
            );
        }
        self.write_bytes(offset, data, wait)?;
        self.options.counters.host_bytes_written.add(data.len() as u64);
        Ok(())
    }

    fn zero(&self, bytes: Range<u64>) -> Result<()> {
        self.admit(&bytes)?;
        let zeros = vec![0; (bytes.end - bytes.start).min(ZERO_BYTES) as usize];
        cut(bytes, ZERO_BYTES).try_for_each(|piece| {
            self.write_bytes(piece.start, &zeros[..(piece.end - piece.start) as usize], Wait::Yes)
        })
    }

    fn trim(&self, bytes: Range<u64>) -> Result<()> {
        if self.options.read_only {
            return Err(Error::ReadOnly);
        }
        let [head, whole, tail] = split(&bytes);
        if !whole.is_empty() {
            let blocks = blocks_of(&whole);
            self.buffer.discard(blocks.clone())?;
            let held = self
                .battery()
                .map(|(battery, volume)| battery.contents.blocks_among(volume, &blocks));
            self.protect(whole, held.into_iter().flatten(), Wait::Yes)?;
        }
        for edge in [head, tail].into_iter().filter(|edge| !edge.is_empty()) {
            if self.extents(edge.clone())?.iter().any(|extent| extent.stored) {
                self.zero(edge)?;
            }
        }
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        self.flush_range(0..self.size())
    }

    fn flush_range(&self, bytes: Range<u64>) -> Result<()> {
        let flush = || self.buffer.flush_range(&blocks_of(&bytes));
        self.battery().map_or_else(flush, |(battery, _)| battery.sealing(flush))?;
        self.release_committed();
        if self.options.clock.is_on() {
            self.layout.await_recording();
            self.bus.drain();
        }
        Ok(())
    }

    fn writes_through(&self) -> bool {
        self.bufferless.load(Ordering::Relaxed)
    }

    fn extents(&self, bytes: Range<u64>) -> Result<Vec<Extent>> {
        // The buffer first: a block that leaves it meanwhile is then found in the layout.
        let blocks = blocks_of(&bytes);
        let buffered = self.buffer.within(&blocks);
        let mut buffered =
            buffered.iter().map(|run| run.start.offset()..run.end.offset()).peekable();
        let mut extents = Vec::new();
        let mut at = bytes.start;
        let mut end = blocks.start.offset();
        for Extent { bytes: length, stored } in self.layout.extents(blocks)? {
            end = (end + length).min(bytes.end);
            while at < end {
                while buffered.next_if(|run| run.end <= at).is_some() {}
                let (until, stored) = match buffered.peek() {
                    Some(run) if run.start <= at => (run.end.min(end), true),
                    Some(run) => (run.start.min(end), stored),
                    None => (end, stored),
                };
                Extent { bytes: until - at, stored }.push_onto(&mut extents);
                at = until;
            }
        }
        Ok(extents)
    }

    fn changes(&self, since: &SnapshotId, bytes: Range<u64>) -> Result<Difference> {
        let blocks = blocks_of(&bytes);
        let buffered = self.buffer.within(&blocks);
        Ok(self.layout.changes(Some(since), blocks)?.with(buffered))
    }
}
