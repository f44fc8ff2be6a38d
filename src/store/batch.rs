//! Changes to a file that are handed over together, and waited for once.

use std::io::{self, IoSlice};
use std::ops::Range;

use super::{Advice, File, is_full};

/// A long write is cut into batches of about this size, which bounds the memory that it takes.
pub const BATCH_BYTES: usize = 1 << 20;

/// Changes to one file, which are made in order until one fails.
///
/// A batch owns the bytes that it writes, so it can be left behind on a disk that hangs.
#[derive(Clone, Default)]
pub struct Batch {
    steps: Vec<BatchStep>,
    bytes: Vec<u8>,
}

#[derive(Clone)]
struct BatchStep {
    change: FileChange,
    /// Whether a full disk may go without it.
    is_optional: bool,
}

#[derive(Clone)]
enum FileChange {
    /// `bytes` are a part of the batch's.
    Write {
        offset: u64,
        bytes: Range<usize>,
        synced: bool,
    },
    Sync,
    Reserve(Range<u64>),
    Punch(Range<u64>),
    Advise(Advice),
}

/// A batch that has been submitted. It must be waited for before the file is changed again.
#[must_use = "only `wait` tells whether the changes were made"]
pub struct Pending<'a>(Box<dyn FnOnce() -> io::Result<()> + Send + 'a>);

impl<'a> Pending<'a> {
    pub fn new(wait: impl FnOnce() -> io::Result<()> + Send + 'a) -> Self {
        Self(Box::new(wait))
    }

    pub fn done(outcome: io::Result<()>) -> Self {
        Self::new(|| outcome)
    }

    pub fn wait(self) -> io::Result<()> {
        self.0()
    }
}

impl Batch {
    /// The batch that `add` makes of an empty one.
    pub fn of(add: impl FnOnce(&mut Self)) -> Self {
        let mut batch = Self::default();
        add(&mut batch);
        batch
    }

    pub fn steps(&self) -> usize {
        self.steps.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Writes the parts one after another.
    pub fn write<'p>(&mut self, offset: u64, parts: impl Parts<'p>) {
        let added = self.copy(parts);
        match self.steps.last_mut() {
            Some(BatchStep {
                change: FileChange::Write { offset: start, bytes, synced: false },
                is_optional: false,
            }) if *start + bytes.len() as u64 == offset => bytes.end = added.end,
            _ => self.push(FileChange::Write { offset, bytes: added, synced: false }),
        }
    }

    /// The same, unless the disk is full. An unsynced write reports only on itself, so no other
    /// failure is passed over with it.
    pub fn write_if_room(&mut self, offset: u64, data: &[u8]) {
        let change = FileChange::Write { offset, bytes: self.copy([data]), synced: false };
        self.steps.push(BatchStep { change, is_optional: true });
    }

    /// See [`File::write_synced`].
    pub fn write_synced<'p>(&mut self, offset: u64, parts: impl Parts<'p>) {
        let bytes = self.copy(parts);
        self.push(FileChange::Write { offset, bytes, synced: true });
    }

    pub fn sync(&mut self) {
        self.push(FileChange::Sync);
    }

    pub fn reserve(&mut self, bytes: Range<u64>) {
        self.push(FileChange::Reserve(bytes));
    }

    pub fn reserve_if_room(&mut self, bytes: Range<u64>) {
        self.steps.push(BatchStep { change: FileChange::Reserve(bytes), is_optional: true });
    }

    pub fn punch(&mut self, bytes: Range<u64>) {
        self.push(FileChange::Punch(bytes));
    }

    pub fn advise(&mut self, advice: Advice) {
        self.push(FileChange::Advise(advice));
    }

    /// The same changes, for a file that is synced some other time.
    pub fn without_syncs(&self) -> Self {
        let mut batch = self.clone();
        batch.steps.retain(|step| !matches!(step.change, FileChange::Sync));
        for step in &mut batch.steps {
            if let FileChange::Write { synced, .. } = &mut step.change {
                *synced = false;
            }
        }
        batch
    }

    /// Makes the changes with some of these numbers, on the calling thread.
    pub fn run(&self, steps: Range<usize>, file: &(impl File + ?Sized)) -> io::Result<()> {
        self.steps[steps].iter().try_for_each(|step| match self.run_one(&step.change, file) {
            Err(error) if step.is_optional && is_full(&error) => Ok(()),
            other => other,
        })
    }

    fn run_one(&self, change: &FileChange, file: &(impl File + ?Sized)) -> io::Result<()> {
        match change.clone() {
            FileChange::Write { offset, bytes, synced: false } => {
                file.write_at(offset, &self.bytes[bytes])
            }
            FileChange::Write { offset, bytes, synced: true } => {
                file.write_synced(offset, &[IoSlice::new(&self.bytes[bytes])])
            }
            FileChange::Sync => file.sync(),
            FileChange::Reserve(bytes) => file.reserve(bytes),
            FileChange::Punch(bytes) => file.punch(bytes),
            FileChange::Advise(advice) => {
                file.advise(advice);
                Ok(())
            }
        }
    }

    fn push(&mut self, change: FileChange) {
        self.steps.push(BatchStep { change, is_optional: false });
    }

    fn copy<'p>(&mut self, parts: impl Parts<'p>) -> Range<usize> {
        let (start, parts) = (self.bytes.len(), parts.into_iter());
        self.bytes.reserve(parts.clone().map(<[u8]>::len).sum());
        parts.for_each(|part| self.bytes.extend_from_slice(part));
        start..self.bytes.len()
    }
}

/// The bytes of one write, in parts.
pub trait Parts<'p>: IntoIterator<Item = &'p [u8], IntoIter: Clone> {}

impl<'p, T: IntoIterator<Item = &'p [u8], IntoIter: Clone>> Parts<'p> for T {}
