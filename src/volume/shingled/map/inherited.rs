//! A cache of what long chains of layers say, so that a read looks in one place and not in each.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{LayerId, Span};
use crate::base::VolumeBlock;
use crate::volume::cache::{BoundedCache, ENTRY_BYTES};

pub const CHUNK_BLOCKS: u64 = 512;
const CACHE_BYTES: usize = 8 << 20;
const VERSIONS: usize = 4096;

/// A run of [`CHUNK_BLOCKS`] blocks, as a layer and its ancestors had it at some moment.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Chunk {
    layer: LayerId,
    number: u64,
    version: u64,
}

pub struct Inherited {
    cache: BoundedCache<Chunk, [Span]>,
    /// Each is shared by the chunks of some numbers. The map's lock orders their use.
    versions: Box<[AtomicU64]>,
}

fn numbers(blocks: &Range<VolumeBlock>) -> Range<u64> {
    blocks.start.0 / CHUNK_BLOCKS..blocks.end.0.div_ceil(CHUNK_BLOCKS)
}

impl Chunk {
    pub fn blocks(&self) -> Range<VolumeBlock> {
        VolumeBlock(self.number * CHUNK_BLOCKS)..VolumeBlock((self.number + 1) * CHUNK_BLOCKS)
    }
}

impl Default for Inherited {
    fn default() -> Self {
        let versions = (0..VERSIONS).map(|_| 0.into()).collect();
        let bytes_of = |spans: &[Span]| ENTRY_BYTES + size_of_val(spans);
        Self { cache: BoundedCache::new(CACHE_BYTES, 0, bytes_of), versions }
    }
}

impl Inherited {
    fn version(&self, number: u64) -> &AtomicU64 {
        &self.versions[number as usize % VERSIONS]
    }

    /// The chunks that `blocks` touch, as they are now.
    pub fn chunks(
        &self,
        layer: LayerId,
        blocks: &Range<VolumeBlock>,
    ) -> impl Iterator<Item = Chunk> {
        let chunk =
            move |number| Chunk { layer, number, version: self.version(number).load(Relaxed) };
        numbers(blocks).map(chunk)
    }

    /// Some layer that has children has changed there.
    pub fn outdate(&self, blocks: &Range<VolumeBlock>) {
        numbers(blocks).take(VERSIONS).for_each(|it| _ = self.version(it).fetch_add(1, Relaxed));
    }

    pub fn get(&self, chunk: &Chunk) -> Option<Arc<[Span]>> {
        self.cache.get(chunk)
    }

    pub fn keep(&self, chunk: Chunk, spans: Arc<[Span]>) {
        self.cache.keep(chunk, spans);
    }
}
