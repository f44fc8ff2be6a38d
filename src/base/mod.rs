//! What every layer counts in: addresses, ranges, sizes, the shape of an array, and errors.

mod additions;
mod address;
mod counters;
mod error;
mod file_budget;
mod geometry;
pub mod index;
mod libraries;
mod progress;
pub mod runs;
mod section;
mod size;

pub use additions::{Addition, Additions, MAX_ADDITIONS, Role};
pub use address::*;
pub use counters::{Calls, Counter, Counters};
pub use error::*;
pub use file_budget::{ClientFiles, FileBudget};
pub use geometry::*;
pub use libraries::Libraries;
pub use progress::Progress;
pub use size::Size;

/// Whether a call may wait for a disk, a robot or another request.
///
/// A thread hop costs more than a cached read, so sockets first try with `No` on their own thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Yes,
    /// Fail with [`Error::WouldWait`] instead. Repeating the whole call is then harmless.
    No,
}

/// A run of the drive that is all stored, or all a hole that reads as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub bytes: u64,
    pub stored: bool,
}

impl Extent {
    /// Appends to `extents`, joining the last one if it is of the same kind.
    pub fn push_onto(self, extents: &mut Vec<Extent>) {
        match extents.last_mut() {
            Some(last) if last.stored == self.stored => last.bytes += self.bytes,
            _ if self.bytes > 0 => extents.push(self),
            _ => {}
        }
    }
}
