//! The memory that the buffers of all volumes share.
//!
//! Each buffer that is in use has an equal share. One that holds more than that, from before others
//! began, gives it back group by group as those are committed.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A group of this size can be had even when others hold all the rest, so no volume stalls another.
const LEAST_GROUP_BLOCKS: usize = 16;
/// The most that named volumes leave for the larger map, and the many clients, that come with them.
const MAX_LEFT_BLOCKS: usize = 11 << 10;

pub struct BufferMemory {
    pub blocks: usize,
    lent_blocks: AtomicUsize,
    users: AtomicUsize,
}

/// Counts a buffer as in use, until it is dropped.
pub struct MemoryShare(Arc<BufferMemory>);

/// The memory of one group.
#[derive(Default)]
pub struct Loan {
    pub blocks: usize,
    lender: Option<Arc<BufferMemory>>,
}

impl BufferMemory {
    pub fn new(blocks: usize) -> Arc<Self> {
        Arc::new(Self { blocks, lent_blocks: 0.into(), users: 0.into() })
    }

    /// What the buffers of the named volumes may take.
    pub fn blocks_for_volumes(&self) -> usize {
        self.blocks - (self.blocks / 3).min(MAX_LEFT_BLOCKS)
    }

    pub fn share(self: &Arc<Self>) -> MemoryShare {
        self.users.fetch_add(1, Relaxed);
        MemoryShare(self.clone())
    }

    /// A buffer's part of what it could have alone. It changes only as the users double.
    pub fn part_of(&self, blocks: usize) -> usize {
        (blocks / self.users.load(Relaxed).next_power_of_two()).max(blocks.min(LEAST_GROUP_BLOCKS))
    }

    /// It grants less if all the loans would then come to more than `limit`.
    pub fn lend(self: &Arc<Self>, wanted: usize, limit: usize) -> Loan {
        let granted = |lent| wanted.min(limit.saturating_sub(lent).max(LEAST_GROUP_BLOCKS));
        let lent = self.lent_blocks.update(Relaxed, Relaxed, |lent| lent + granted(lent));
        Loan { blocks: granted(lent), lender: Some(self.clone()) }
    }
}

impl Drop for MemoryShare {
    fn drop(&mut self) {
        self.0.users.fetch_sub(1, Relaxed);
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.lender.iter().for_each(|it| _ = it.lent_blocks.fetch_sub(self.blocks, Relaxed));
    }
}
