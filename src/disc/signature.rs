//! Noticing that an open file has been overwritten in place, as `cp` does with an older copy.
//!
//! The file keeps its identity and its length, and every old block still matches its old tag. But
//! it no longer holds the last header or record that was written to it.

use std::io::{self, IoSliceMut};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::store::File;
use crate::volume::Wait;

/// No program copies a disc in less, and a check this often costs reads next to nothing. The
/// simulations check every time, so that a seed replays the same reads.
const TRUSTED_FOR: Duration = Duration::from_millis(if cfg!(test) { 0 } else { 1 });

/// A sealed structure's envelope and hash, and the serial numbers that its body begins with.
type Start = [u8; 64];

pub struct Signature(Mutex<(u64, Start, Instant)>);

fn read(file: &dyn File, offset: u64, wait: Wait) -> io::Result<Start> {
    let mut start = [0; _];
    file.read(offset, &mut [IoSliceMut::new(&mut start)], wait.into()).map(|()| start)
}

impl Signature {
    /// That of the structure at `offset`.
    pub fn new(file: &dyn File, offset: u64) -> io::Result<Self> {
        Ok(Self((offset, read(file, offset, Wait::Yes)?, Instant::now()).into()))
    }

    /// Moves on to the structure that has just been written at `offset`.
    pub fn advance(&self, file: &dyn File, offset: u64) -> io::Result<()> {
        let mut signature = self.0.lock();
        (signature.0, signature.1) = (offset, read(file, offset, Wait::Yes)?);
        Ok(())
    }

    pub fn holds(&self, file: &dyn File, wait: Wait) -> io::Result<bool> {
        let (offset, start, checked) = &mut *self.0.lock();
        let holds = read(file, *offset, wait)? == *start;
        if holds {
            *checked = Instant::now();
        }
        Ok(holds)
    }

    /// The same, unless it has just been checked.
    pub fn held_lately(&self, file: &dyn File, wait: Wait) -> io::Result<bool> {
        let checked = self.0.lock().2;
        Ok(checked.elapsed() < TRUSTED_FOR || self.holds(file, wait)?)
    }
}
