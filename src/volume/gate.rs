//! A drive whose every request must pass a check.

use std::ops::Range;
use std::sync::Arc;

use super::{Difference, SnapshotId, Volume};
use crate::base::{Extent, Result, Wait};

pub trait Gate: Send + Sync {
    /// What it returns is kept until the request has ended.
    fn pass(&self, wait: Wait) -> Result<impl Sized>;
}

pub struct Gated<G> {
    pub drive: Arc<dyn Volume>,
    pub gate: G,
}

impl<G: Gate> Volume for Gated<G> {
    fn size(&self) -> u64 {
        self.drive.size()
    }

    fn read_only(&self) -> bool {
        self.drive.read_only()
    }

    fn writes_through(&self) -> bool {
        self.drive.writes_through()
    }

    fn read(&self, offset: u64, out: &mut [u8], wait: Wait) -> Result<()> {
        self.gate.pass(wait).and_then(|_pass| self.drive.read(offset, out, wait))
    }

    fn write(&self, offset: u64, data: &[u8], wait: Wait) -> Result<()> {
        self.gate.pass(wait).and_then(|_pass| self.drive.write(offset, data, wait))
    }

    fn zero(&self, bytes: Range<u64>) -> Result<()> {
        self.gate.pass(Wait::Yes).and_then(|_pass| self.drive.zero(bytes))
    }

    fn trim(&self, bytes: Range<u64>) -> Result<()> {
        self.gate.pass(Wait::Yes).and_then(|_pass| self.drive.trim(bytes))
    }

    fn flush(&self) -> Result<()> {
        self.gate.pass(Wait::Yes).and_then(|_pass| self.drive.flush())
    }

    fn flush_range(&self, bytes: Range<u64>) -> Result<()> {
        self.gate.pass(Wait::Yes).and_then(|_pass| self.drive.flush_range(bytes))
    }

    fn extents(&self, bytes: Range<u64>) -> Result<Vec<Extent>> {
        self.gate.pass(Wait::Yes).and_then(|_pass| self.drive.extents(bytes))
    }

    fn changes(&self, since: &SnapshotId, bytes: Range<u64>) -> Result<Difference> {
        self.gate.pass(Wait::Yes).and_then(|_pass| self.drive.changes(since, bytes))
    }
}
