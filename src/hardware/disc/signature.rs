//! Noticing that an open file has been overwritten in place, as `cp` does with an older copy.
//!
//! The file keeps its identity and its length, and every old block still matches its old tag. But
//! it no longer holds the last header or record that was written to it.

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
}

/// The last landmark that was written, and when the file was last seen to have it. The lock is
/// never held during a read, which may hang, since the sockets' threads take it too.
pub struct Signature(Mutex<(Landmark, Instant)>);

impl Signature {
    /// That of the structure at `offset`.
    pub fn new(file: &dyn File, offset: u64) -> io::Result<Self> {
        let mut start = [0; LANDMARK_BYTES];
        file.read_at(offset, &mut start)?;
        Ok(Self((Landmark::of(offset, &start), Instant::now()).into()))
    }

    /// Moves on to a structure that has just been written.
    pub fn advance(&self, landmark: Landmark) {
        self.0.lock().0 = landmark;
    }

    pub fn holds(&self, file: &dyn File, wait: Wait) -> io::Result<bool> {
        loop {
            let landmark = self.0.lock().0;
            let found = &mut [0; LANDMARK_BYTES][..landmark.length];
            file.read(landmark.offset, &mut [IoSliceMut::new(found)], wait.into())?;
            let (latest, checked) = &mut *self.0.lock();
            if *found == landmark.start[..landmark.length] {
                *checked = Instant::now();
                return Ok(true);
            }
            // A landmark may be overwritten once there is a later one.
            if *latest == landmark {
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
