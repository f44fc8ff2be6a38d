//! What a library may add to its pool.
//!
//! Ceph judges a write by whether it makes its object longer, and not by the room that it takes. So
//! its verdict on a page of a sparse object is of no use. Instead the store counts the pages that it
//! adds, asks Ceph now and then whether the pool is full, and forces the writes that it has admitted.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use parking_lot::Mutex;
use rangemap::RangeSet;

use super::cluster::Step;
use super::lease::{DIRECTORY, Lease};
use crate::store::is_full;

/// A pool that is not full is good for 4 MiB.
const GRANT_PAGES: i64 = 1024;
/// No reservation outlasts the process. So a full pool gives 2 MiB more, in which a log can trim.
const RESERVE_OVERDRAFT_PAGES: i64 = 512;
/// And it takes 256 MiB that was not reserved in this run, which is more than a replay writes.
const WRITE_OVERDRAFT_PAGES: i64 = 1 << 16;

#[derive(Default)]
pub struct PoolRoom(Mutex<State>);

#[derive(Default)]
struct State {
    /// The pages that may be added without asking. It is negative once the pool is overdrawn.
    allowance: i64,
    /// The pages that have been counted and are still blank, by their file's id.
    reserved: BTreeMap<u64, RangeSet<u64>>,
}

impl State {
    /// Counts those of a file's `blank` pages that are not reserved.
    fn add(
        &mut self,
        lease: &Lease,
        (file, blank): (u64, &[Range<u64>]),
        overdraft: i64,
    ) -> io::Result<()> {
        let reserved = self.reserved.entry(file).or_default();
        let gaps = blank.iter().flat_map(|pages| reserved.gaps(pages));
        let count: i64 = gaps.map(|pages| (pages.end - pages.start) as i64).sum();
        let left = self.allowance - count;
        self.allowance = match (count > 0 && left < 0).then(|| ask_for_room(lease)) {
            None => left,
            Some(Ok(())) => GRANT_PAGES,
            Some(Err(error)) if is_full(&error) && left >= -overdraft => left,
            Some(Err(error)) => return Err(error),
        };
        Ok(())
    }

    fn give_back(&mut self, pages: u64) {
        self.allowance = GRANT_PAGES.min(self.allowance + pages as i64);
    }
}

/// Makes an object one byte longer, which fails if the pool is full or over its quota.
fn ask_for_room(lease: &Lease) -> io::Result<()> {
    lease.check_writable()?;
    // In one change, the two would cancel out.
    let emptied = lease.objects.change(DIRECTORY, &[Step::MustExist, Step::Empty])?;
    let grown = lease.change(DIRECTORY, &[Step::MustExist, Step::Grow]);
    lease.explain(emptied.wait()).and(grown)
}

impl PoolRoom {
    pub fn reserve(&self, lease: &Lease, file: u64, blank: &[Range<u64>]) -> io::Result<()> {
        let mut state = self.0.lock();
        state.add(lease, (file, blank), RESERVE_OVERDRAFT_PAGES)?;
        state.reserved.entry(file).or_default().extend(blank.iter().cloned());
        Ok(())
    }

    pub fn admit_write(&self, lease: &Lease, file: u64, blank: &[Range<u64>]) -> io::Result<()> {
        if !blank.is_empty() {
            let mut state = self.0.lock();
            state.add(lease, (file, blank), WRITE_OVERDRAFT_PAGES)?;
            let reserved = state.reserved.entry(file).or_default();
            blank.iter().for_each(|pages| reserved.remove(pages.clone()));
        }
        Ok(())
    }

    pub fn cancel_reservations(&self, file: u64, pages: Range<u64>) {
        let mut state = self.0.lock();
        let Some(mut reserved) = state.reserved.remove(&file) else { return };
        let within = |it: &Range<u64>| it.end.min(pages.end) - it.start.max(pages.start);
        if !pages.is_empty() {
            state.give_back(reserved.overlapping(&pages).map(within).sum());
            reserved.remove(pages);
        }
        state.reserved.extend((!reserved.is_empty()).then_some((file, reserved)));
    }

    pub fn note_punched(&self, pages: u64) {
        self.0.lock().give_back(pages);
    }
}
