//! Changing a disc, in batches that its disk works on while the caller goes on.
//!
//! - One batch is under way at a time, so the changes are made in the order that they were given.
//! - None is known to have been made, nor can it be read, until `wait` has returned.
//! - Once a batch has failed, the disc is in doubt, and must be opened again and recovered.

use std::collections::BTreeMap;
use std::io;

use super::signature::Landmark;
use super::{DirtyLog, Disc, DiscHeader, Generation, ServerRun};
use crate::base::{LibraryId, Row};
use crate::store::{BATCH_BYTES, Batch, Pending};

/// Dropping it waits for the batch that is under way, and discards what has not been sent.
pub struct DiscWriter<'a> {
    pub disc: &'a Disc,
    pub(super) batch: Batch,
    sent: Option<Pending<'a>>,
    pub(super) unwaited: Unwaited,
}

/// What the changes since the last `wait` mean for the disc's state in memory.
#[derive(Default)]
pub(super) struct Unwaited {
    /// Whether the last of them that bears on the tags is a sync.
    pub syncs_tags: bool,
    /// Whether any takes tags away.
    pub clears_tags: bool,
    pub landmark: Option<Landmark>,
    has_header: bool,
}

impl Disc {
    /// The caller is the only writer of the disc's set.
    pub fn writer(&self) -> DiscWriter<'_> {
        DiscWriter {
            disc: self,
            batch: Batch::default(),
            sent: None,
            unwaited: Unwaited::default(),
        }
    }
}

impl<'a> DiscWriter<'a> {
    /// Starts the changes so far, once the earlier ones have been made.
    pub fn send(&mut self) -> io::Result<()> {
        if self.batch.steps() > 0 {
            self.wait_for_sent()?;
            self.sent = Some(self.disc.file.submit(std::mem::take(&mut self.batch)));
        }
        Ok(())
    }

    pub fn send_if_long(&mut self) -> io::Result<()> {
        if self.batch.bytes() >= BATCH_BYTES { self.send() } else { Ok(()) }
    }

    /// Returns the disc once all the changes so far have been made.
    pub fn wait(&mut self) -> io::Result<&'a Disc> {
        let done = std::mem::take(&mut self.unwaited);
        self.send()?;
        self.wait_for_sent()?;
        if done.syncs_tags {
            self.disc.unsynced_tags.clear();
        }
        if done.has_header {
            self.disc.dual_copies.lock().header.note_written();
        }
        done.landmark.into_iter().for_each(|landmark| self.disc.signature.advance(landmark));
        Ok(self.disc)
    }

    /// Leaves the changes so far to be made while the caller goes on. They must be ones that the
    /// journal can repeat, since a failure shows only when the disc is next used.
    pub fn write_behind(&mut self) -> io::Result<()> {
        self.wait_for_sent()?;
        let batch = std::mem::take(&mut self.batch);
        self.checked(self.disc.file.write_behind(batch))
    }

    fn wait_for_sent(&mut self) -> io::Result<()> {
        let outcome = self.sent.take().map_or(Ok(()), Pending::wait);
        self.checked(outcome)
    }

    fn checked(&self, outcome: io::Result<()>) -> io::Result<()> {
        self.disc.checked(outcome)
    }

    pub fn sync(&mut self) {
        self.batch.sync();
        self.unwaited.syncs_tags = true;
    }

    pub fn sync_and_wait(&mut self) -> io::Result<()> {
        self.sync();
        self.wait().map(drop)
    }

    /// Replaces the header, and syncs it. It must be waited for before it is replaced again.
    pub fn write_header(
        &mut self,
        generation: Generation,
        dirty_logs: BTreeMap<LibraryId, DirtyLog>,
        run: ServerRun,
        converted: Row,
    ) -> io::Result<()> {
        let Disc { library, slot, geometry, stamp, .. } = *self.disc;
        let inherited = self.disc.areas.inherited_tags.is_some();
        let header = DiscHeader {
            library,
            slot,
            geometry,
            generation,
            dirty_logs,
            run,
            inherited,
            converted,
        };
        let (offset, bytes) = self.disc.dual_copies.lock().header.next_copy(stamp, &header)?;
        self.batch.write_synced(offset, [&bytes[..]]);
        self.disc.counters.disc_bytes_written.add(bytes.len() as u64);
        self.unwaited.landmark = Some(Landmark::of(offset, &bytes));
        self.unwaited.has_header = true;
        Ok(())
    }
}

impl Drop for DiscWriter<'_> {
    fn drop(&mut self) {
        let _ = self.wait_for_sent();
    }
}
