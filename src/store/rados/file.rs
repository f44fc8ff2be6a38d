//! A file in RADOS as the layers above see it: bytes at any offset, over the pages of its objects.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;

use super::objects::{Inode, OBJECT_PAGES, pages_of, pieces};
use super::open_file::OpenFile;
use crate::base::{ZERO_BLOCK, bytes_in, cut, runs};
use crate::store::{Advice, File, FileId, Source, Stat};

/// One handle of a file.
pub struct RadosFile {
    open: Arc<OpenFile>,
    stat: Stat,
}

pub fn stat_of(inode: Inode) -> Stat {
    Stat { id: FileId(u64::MAX, inode.id), bytes: inode.bytes }
}

impl RadosFile {
    pub fn new(open: Arc<OpenFile>) -> Self {
        let stat = stat_of(open.inode());
        Self { open, stat }
    }

    fn within(&self, offset: u64, length: usize) -> io::Result<Range<u64>> {
        let end = offset.checked_add(length as u64).filter(|end| *end <= self.stat.bytes);
        Ok(offset..end.ok_or(ErrorKind::UnexpectedEof)?)
    }

    /// The parts of `bytes` that lie in the file, object by object.
    fn by_object(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        cut(bytes.start..bytes.end.min(self.stat.bytes), bytes_in(OBJECT_PAGES))
    }

    fn write_unsent(&self, mut offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.open.lease().check_writable()?;
        for buffer in buffers {
            let mut rest = &**buffer;
            for piece in self.by_object(self.within(offset, rest.len())?) {
                let data = rest.split_off(..(piece.end - piece.start) as usize).unwrap_or_default();
                self.open.write(piece.start, data)?;
                offset = piece.end;
            }
        }
        Ok(())
    }
}

impl Drop for RadosFile {
    fn drop(&mut self) {
        self.open.close();
    }
}

impl File for RadosFile {
    fn stat(&self) -> Stat {
        self.stat
    }

    fn read_once(
        &self,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        source: Source,
    ) -> io::Result<()> {
        let lease = self.open.lease();
        if source == Source::CacheOnly && !lease.is_fresh() {
            return Err(ErrorKind::WouldBlock.into());
        }
        lease.check()?;
        let bytes = self.within(offset, buffers.iter().map(|buffer| buffer.len()).sum())?;
        let mut buffers = buffers.iter_mut().map(|buffer| &mut **buffer);
        let mut out = <&mut [u8]>::default();
        for bytes in self.by_object(bytes) {
            for (page, (_, part)) in
                self.open.load(pages_of(&bytes), source)?.iter().zip(pieces(bytes))
            {
                let mut data = &page.as_deref().unwrap_or(&ZERO_BLOCK)[part];
                while !data.is_empty() {
                    if out.is_empty() {
                        out = buffers.next().unwrap_or_default();
                    }
                    let count = io::Write::write(&mut out, data)?;
                    data = &data[count..];
                }
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        self.write_unsent(offset, buffers)?;
        self.open.write_back();
        Ok(())
    }

    fn write_synced_once(&self, offset: u64, buffers: &[IoSlice<'_>]) -> io::Result<()> {
        let bytes = self.within(offset, buffers.iter().map(|buffer| buffer.len()).sum())?;
        self.write_unsent(offset, buffers).and_then(|()| self.open.sync(pages_of(&bytes)))
    }

    fn sync_once(&self) -> io::Result<()> {
        self.open.sync(0..u64::MAX)
    }

    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        self.open.lease().check_writable()?;
        self.by_object(bytes).try_for_each(|piece| self.open.reserve(pages_of(&piece)))
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        self.open.lease().check_writable()?;
        self.open.cancel_reservations(bytes.start.div_ceil(bytes_in(1))..bytes.end / bytes_in(1));
        for piece in self.by_object(bytes) {
            if !self.open.may_have(piece.start / bytes_in(OBJECT_PAGES)) {
                continue;
            }
            // The last page ends with the file.
            let end = if piece.end == self.stat.bytes {
                pages_of(&piece).end
            } else {
                piece.end / bytes_in(1)
            };
            let whole = piece.start.div_ceil(bytes_in(1)).min(end)..end;
            for edge in runs::around(&piece, &(bytes_in(whole.start)..bytes_in(whole.end))) {
                if self.next_data(edge.start)?.is_some_and(|found| found < edge.end) {
                    self.open.write(edge.start, &vec![0; (edge.end - edge.start) as usize])?;
                }
            }
            if !whole.is_empty() {
                self.open.punch(whole)?;
            }
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.open.lease().check()?;
        let found = self.open.next_data(offset / bytes_in(1))?;
        Ok(found.map(|number| bytes_in(number).max(offset)).filter(|at| *at < self.stat.bytes))
    }

    fn advise(&self, advice: Advice) {
        if let Advice::Forget(bytes) = advice {
            self.open.forget(pages_of(&bytes));
        }
    }
}
