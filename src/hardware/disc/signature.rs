//! Noticing that an open file has been overwritten in place, as `cp` does with an older copy.
//!
//! The file keeps its identity and its length, and every old block still matches its old tag. But
//! it no longer holds the last header or record that was written to it, or else the tags of its intents.

use std::io::{self, IoSliceMut};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::Wait;
use crate::store::File;

/// A sealed structure's envelope and hash, and the serial numbers that its body begins with.
const LANDMARK_BYTES: usize = 64;

/// The start of a structure, and where it lies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Landmark {
    offset: u64,
    /// Its first `length` bytes count.
    start: [u8; LANDMARK_BYTES],
    length: usize,
}

impl Landmark {
    pub fn of(offset: u64, sealed: &[u8]) -> Self {
        let (mut start, length) = ([0; LANDMARK_BYTES], sealed.len().min(LANDMARK_BYTES));
        start[..length].copy_from_slice(&sealed[..length]);
        Self { offset, start, length }
    }

    fn is_in(&self, file: &dyn File, wait: Wait) -> io::Result<bool> {
        let found = &mut [0; LANDMARK_BYTES][..self.length];
        file.read(self.offset, &mut [IoSliceMut::new(found)], wait.into())?;
        Ok(*found == self.start[..self.length])
    }
}

/// The last header or record, and the first of the tags that have followed a sync since. Those alone
/// would not do, since an older copy has them too if that block was written unchanged.
type Landmarks = (Landmark, Option<Landmark>);

/// The landmarks, and when the file was last seen to have them. The lock is
/// never held during a read, which may hang, since the sockets' threads take it too.
pub struct Signature(Mutex<(Landmarks, Instant)>);

impl Signature {
    /// That of the structure at `offset`.
    pub fn new(file: &dyn File, offset: u64) -> io::Result<Self> {
        let mut start = [0; LANDMARK_BYTES];
        file.read_at(offset, &mut start)?;
        Ok(Self(((Landmark::of(offset, &start), None), Instant::now()).into()))
    }

    /// Moves on to what has just been written.
    pub fn advance(&self, structure: Option<Landmark>, tags: Option<Landmark>) {
        let landmarks = &mut self.0.lock().0;
        *landmarks = structure.map_or((landmarks.0, tags.or(landmarks.1)), |it| (it, tags));
    }

    pub fn holds(&self, file: &dyn File, wait: Wait) -> io::Result<bool> {
        loop {
            let landmarks @ (structure, tags) = self.0.lock().0;
            let has_all =
                structure.is_in(file, wait)? && tags.map_or(Ok(true), |it| it.is_in(file, wait))?;
            let (latest, checked) = &mut *self.0.lock();
            if has_all {
                *checked = Instant::now();
                return Ok(true);
            }
            // A landmark may be overwritten once there is a later one.
            if *latest == landmarks {
                return Ok(false);
            }
        }
    }

    /// The same, unless it has been checked `within` so long.
    pub fn held_lately(&self, file: &dyn File, within: Duration, wait: Wait) -> io::Result<bool> {
        let checked = self.0.lock().1;
        Ok(checked.elapsed() < within || self.holds(file, wait)?)
    }
}
