//! Buffers for payloads and replies, from one pool of a fixed size.
//!
//! - The pool's buffers, lent or spare, never add up to more than `POOL_BYTES`.
//! - An account that the pool cannot serve still gets one buffer of `RESERVE_BYTES`. So it waits
//!   only for its own leases, and never for another client's.
//! - A lease of more than `RESERVE_BYTES` may be cut down as far as that. Its holder then works in
//!   pieces.
//! - A buffer still holds its last user's bytes. Only what has been overwritten may be sent.

use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::base::BLOCK_BYTES;

const POOL_BYTES: usize = 14 << 20;
/// The most that one account takes from the pool.
const ACCOUNT_BYTES: usize = 13 << 20;
/// Kept for small leases, so that a few large requests leave room for a full queue of others.
const SMALL_ONLY_BYTES: usize = 2 << 20;
pub const RESERVE_BYTES: usize = 16 << 10;
const LARGEST_LEASE_BYTES: usize = 1 << 20;
/// Every buffer is this much longer than its capacity, for a reply's header.
const HEADROOM_BYTES: usize = 64;

/// The capacity to lend for `wanted` bytes when `room` is left. Leases shrink as the room does.
fn grant(wanted: usize, room: usize) -> usize {
    let fair = (room.saturating_sub(SMALL_ONLY_BYTES) / 4).max(RESERVE_BYTES);
    wanted.clamp(BLOCK_BYTES, LARGEST_LEASE_BYTES).next_power_of_two().min(1 << fair.ilog2())
}

/// The start of `rest` that fits in `capacity`. Pieces meet at block boundaries, so that cutting a
/// request never makes a partial block.
pub fn first_piece(rest: &Range<u64>, capacity: usize) -> Range<u64> {
    if bytes_of(rest) <= capacity {
        return rest.clone();
    }
    let end = rest.start + capacity as u64;
    rest.start..end - end % BLOCK_BYTES as u64
}

pub fn bytes_of(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

#[derive(Default)]
pub struct Pool(Mutex<FreeList>);

#[derive(Default)]
struct FreeList {
    /// By the logarithm of their capacity.
    spares: [Vec<Box<[u8]>>; LARGEST_LEASE_BYTES.ilog2() as usize + 1],
    spare_bytes: usize,
    lent_bytes: usize,
    recently_used: bool,
}

impl Pool {
    /// Frees the spare buffers if none was asked for since the last call.
    pub fn shrink_if_idle(&self) {
        let mut free_list = self.0.lock();
        if !std::mem::take(&mut free_list.recently_used) {
            free_list.free_spares_beyond(0);
        }
    }
}

impl FreeList {
    /// Books a buffer out, and returns it if a spare one fits.
    fn lend(&mut self, capacity: usize) -> Option<Box<[u8]>> {
        self.recently_used = true;
        self.lent_bytes += capacity;
        let spare = self.spares[capacity.ilog2() as usize].pop();
        match spare {
            Some(_) => self.spare_bytes -= capacity,
            None => self.free_spares_beyond(POOL_BYTES - self.lent_bytes),
        }
        spare
    }

    fn take_back(&mut self, buffer: Box<[u8]>) {
        let capacity = buffer.len() - HEADROOM_BYTES;
        self.lent_bytes -= capacity;
        self.spare_bytes += capacity;
        self.spares[capacity.ilog2() as usize].push(buffer);
    }

    fn free_spares_beyond(&mut self, limit_bytes: usize) {
        for (log, spares) in self.spares.iter_mut().enumerate() {
            while self.spare_bytes > limit_bytes && spares.pop().is_some() {
                self.spare_bytes -= 1 << log;
            }
        }
    }
}

/// One borrower's share of the pool.
pub struct Account {
    pool: Arc<Pool>,
    /// Changed only under the pool's lock.
    borrowed_bytes: AtomicUsize,
    reserve_lent: AtomicBool,
    /// Orders those who wait. Only the first of them listens to `returned`.
    queue: tokio::sync::Mutex<()>,
    returned: Notify,
}

impl Account {
    pub fn new(pool: &Arc<Pool>) -> Arc<Self> {
        Arc::new(Self {
            pool: pool.clone(),
            borrowed_bytes: AtomicUsize::new(0),
            reserve_lent: AtomicBool::new(false),
            queue: tokio::sync::Mutex::new(()),
            returned: Notify::new(),
        })
    }

    /// A buffer of at least one block, and of `wanted` bytes if memory allows.
    pub async fn lease(self: &Arc<Self>, wanted: usize) -> LeasedBuffer {
        let _turn = self.queue.lock().await;
        loop {
            if let Some(lease) = self.try_lease(wanted) {
                return lease;
            }
            self.returned.notified().await;
        }
    }

    fn try_lease(self: &Arc<Self>, wanted: usize) -> Option<LeasedBuffer> {
        let mut free_list = self.pool.0.lock();
        let own_room = ACCOUNT_BYTES - self.borrowed_bytes.load(Ordering::Relaxed);
        let room = own_room.min(POOL_BYTES - free_list.lent_bytes);
        let capacity = grant(wanted, room);
        let pooled = capacity <= room;
        let spare = if pooled {
            self.borrowed_bytes.fetch_add(capacity, Ordering::Relaxed);
            free_list.lend(capacity)
        } else if self.reserve_lent.swap(true, Ordering::AcqRel) {
            return None;
        } else {
            None
        };
        drop(free_list);
        let buffer = spare.unwrap_or_else(|| vec![0; capacity + HEADROOM_BYTES].into());
        Some(LeasedBuffer { buffer, pooled, account: self.clone() })
    }
}

/// A buffer that goes back when it is dropped.
pub struct LeasedBuffer {
    buffer: Box<[u8]>,
    pooled: bool,
    account: Arc<Account>,
}

impl LeasedBuffer {
    /// The bytes of data that fit beside a reply's header.
    pub fn capacity(&self) -> usize {
        self.buffer.len() - HEADROOM_BYTES
    }
}

impl Drop for LeasedBuffer {
    fn drop(&mut self) {
        if self.pooled {
            let mut free_list = self.account.pool.0.lock();
            self.account.borrowed_bytes.fetch_sub(self.capacity(), Ordering::Relaxed);
            free_list.take_back(std::mem::take(&mut self.buffer));
        } else {
            self.account.reserve_lent.store(false, Ordering::Release);
        }
        self.account.returned.notify_one();
    }
}

impl Deref for LeasedBuffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.buffer
    }
}

impl DerefMut for LeasedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.buffer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(account: &Arc<Account>, wanted: usize) -> Vec<LeasedBuffer> {
        std::iter::from_fn(|| account.try_lease(wanted)).collect()
    }

    fn held_bytes(pool: &Pool) -> usize {
        let free_list = pool.0.lock();
        free_list.lent_bytes
            + free_list.spares.iter().flatten().map(|b| b.len() - HEADROOM_BYTES).sum::<usize>()
    }

    #[test]
    fn pieces_meet_at_block_boundaries() {
        for (rest, capacity, piece) in
            [(5..4101, 4096, 5..4101), (5..4102, 4096, 5..4096), (4096..99999, 8192, 4096..12288)]
        {
            assert_eq!(first_piece(&rest, capacity), piece);
        }
    }

    #[test]
    fn one_account_can_hold_a_full_queue_of_the_largest_requests() {
        let leases = take_all(&Account::new(&Arc::default()), 32 << 20);
        assert!(leases.len() >= 128);
        assert_eq!(leases[7].capacity(), LARGEST_LEASE_BYTES);
        assert!(
            leases.iter().map(LeasedBuffer::capacity).sum::<usize>()
                <= ACCOUNT_BYTES + RESERVE_BYTES
        );
    }

    #[test]
    fn greedy_accounts_stay_within_the_pool_and_each_gets_something() {
        let pool = Arc::default();
        // Each round finds the pool full of spares of the wrong size.
        for wanted in [32 << 20, 4096, 128 << 10] {
            let leases: Vec<_> = (0..128).map(|_| take_all(&Account::new(&pool), wanted)).collect();
            assert!(leases.iter().all(|leases| !leases.is_empty()));
            assert!(held_bytes(&pool) <= POOL_BYTES);
            let lent: usize = leases.iter().flatten().map(LeasedBuffer::capacity).sum();
            assert!(lent <= POOL_BYTES + 128 * RESERVE_BYTES);
        }
        pool.shrink_if_idle();
        assert!(held_bytes(&pool) > 0);
        pool.shrink_if_idle();
        assert_eq!(held_bytes(&pool), 0);
    }
}
