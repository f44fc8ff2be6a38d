//! When blocks that are beyond repair may be given up, and which rows are no loss at all.

use std::collections::BTreeMap;
use std::ops::Range;

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;

use crate::base::{Error, Medium, Result, Row, Slot};

/// What is done about a disc that is away or fails to be read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Absentees {
    Awaited,
    /// The operator has said so, with a salvage.
    GivenUp,
}

/// The end of a shingled log.
#[derive(Clone, Copy, PartialEq)]
enum Tail {
    Whole,
    /// The log tells a torn append from damage by what the rows hold, so none is given up until it
    /// has looked.
    MaybeTorn,
}

pub struct LossPolicy {
    medium: Medium,
    absentees: AtomicCell<Absentees>,
    tail: AtomicCell<Tail>,
    /// Rows that a layout has abandoned, and that cannot be made blank again.
    voids: Mutex<BTreeMap<Slot, Vec<Range<Row>>>>,
}

/// While it lasts, nothing is held back for a disc that is away or fails to be read.
pub struct Salvaging<'a>(&'a LossPolicy);

impl Drop for Salvaging<'_> {
    fn drop(&mut self) {
        self.0.absentees.store(Absentees::Awaited);
    }
}

impl Tail {
    fn after_an_append_to(medium: Medium) -> Self {
        if matches!(medium, Medium::Shingled(_)) { Self::MaybeTorn } else { Self::Whole }
    }
}

impl LossPolicy {
    pub(super) fn new(medium: Medium) -> Self {
        let tail = Tail::after_an_append_to(medium).into();
        Self { medium, absentees: Absentees::Awaited.into(), tail, voids: Mutex::default() }
    }

    pub fn begin_salvage(&self) -> Result<Salvaging<'_>> {
        let began = self.absentees.compare_exchange(Absentees::Awaited, Absentees::GivenUp);
        began.map(|_| Salvaging(self)).map_err(|_| Error::AlreadyRunning("a salvage"))
    }

    pub(super) fn awaits_absentees(&self) -> bool {
        self.absentees.load() == Absentees::Awaited
    }

    /// Runs an append. If that fails, its rows do not pass for damaged ones until `end_recovery`.
    pub(super) fn appending(&self, append: impl FnOnce() -> Result<()>) -> Result<()> {
        let before = self.tail.swap(Tail::after_an_append_to(self.medium));
        append().map(|()| self.tail.store(before))
    }

    /// Says that no append is left half written, so that what is beyond repair may be given up.
    pub fn end_recovery(&self) {
        self.tail.store(Tail::Whole);
    }

    pub(super) fn may_be_torn(&self, row: Row) -> bool {
        self.tail.load() == Tail::MaybeTorn && !self.medium.rewrites(row)
    }

    pub(super) fn add_void(&self, slot: Slot, rows: Range<Row>) {
        self.voids.lock().entry(slot).or_default().push(rows);
    }

    pub(super) fn voids(&self, slot: Slot) -> Vec<Range<Row>> {
        self.voids.lock().get(&slot).cloned().unwrap_or_default()
    }
}
