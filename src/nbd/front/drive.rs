//! The drive as one request finds it.

use std::ops::Range;
use std::sync::Arc;

use super::{Front, Injection, Operation, Verdict};
use crate::base::runs::overlap;
use crate::base::{Error, Extent, Result, Wait};
use crate::nbd::write_log::{LoggedContent, Recorder};
use crate::volume::{Difference, SnapshotId, Volume};

pub struct FrontedDrive {
    pub front: Arc<Front>,
    pub drive: Arc<dyn Volume>,
    pub verdict: Verdict,
}

impl FrontedDrive {
    /// A request for a snapshot or a named volume has no operation, and is not recorded.
    fn recorder(&self) -> Option<&Recorder> {
        self.front.recorder.get().filter(|_| self.verdict.operation.is_some())
    }

    fn call(&self, wait: Wait, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.front.faults.await_release(self.verdict.client, self.verdict.injection, wait)?;
        if wait == Wait::Yes { self.front.clock.in_request(work) } else { work() }
    }

    fn change(
        &self,
        (bytes, content): (Range<u64>, LoggedContent<'_>),
        wait: Wait,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.call(wait, || match self.recorder() {
            None => work(),
            Some(_) if wait == Wait::No => Err(Error::WouldWait),
            Some(recorder) => recorder.change(&*self.drive, bytes, content, self.verdict.fua, work),
        })
    }
}

impl Volume for FrontedDrive {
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
        self.call(wait, || self.drive.read(offset, out, wait))?;
        if let Some(Injection::Garble { start, end }) = self.verdict.injection
            && let Some(hit) = overlap(&(start..end), &(offset..offset + out.len() as u64))
        {
            let hit = &mut out[(hit.start - offset) as usize..(hit.end - offset) as usize];
            hit.iter_mut().for_each(|byte| *byte = !*byte);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8], wait: Wait) -> Result<()> {
        let change = (offset..offset + data.len() as u64, LoggedContent::Data(data));
        self.change(change, wait, || self.drive.write(offset, data, wait))
    }

    fn zero(&self, bytes: Range<u64>) -> Result<()> {
        self.change((bytes.clone(), LoggedContent::Zeros), Wait::Yes, || self.drive.zero(bytes))
    }

    fn trim(&self, bytes: Range<u64>) -> Result<()> {
        // To other tools a discard need not leave zeros, and writing zeros must.
        let is_trim = self.verdict.operation == Some(Operation::Trim);
        let content = if is_trim { LoggedContent::Discard } else { LoggedContent::Zeros };
        self.change((bytes.clone(), content), Wait::Yes, || self.drive.trim(bytes))
    }

    fn flush(&self) -> Result<()> {
        self.call(Wait::Yes, || self.drive.flush())?;
        self.recorder().inspect(|recorder| recorder.flush(self.verdict.logged));
        Ok(())
    }

    fn flush_range(&self, bytes: Range<u64>) -> Result<()> {
        self.call(Wait::Yes, || self.drive.flush_range(bytes))
    }

    fn extents(&self, bytes: Range<u64>) -> Result<Vec<Extent>> {
        self.drive.extents(bytes)
    }

    fn changes(&self, since: &SnapshotId, bytes: Range<u64>) -> Result<Difference> {
        self.drive.changes(since, bytes)
    }
}
