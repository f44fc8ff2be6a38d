//! How a file is cut into objects, and which of its pages hold anything.
//!
//! librados has no sparse read. So a file has a *map*, with a bit for each object that may exist,
//! and each object has an attribute with a bit for each page that may not be zeros. The bit in the
//! map is durable before the object is written, and the attribute changes with the object's data.

use std::ffi::CStr;
use std::io;
use std::ops::Range;

use bitvec::prelude::{BitArray, BitVec, Lsb0};
use rustix::io::Errno;

use super::cluster::Step;
use super::lease::Lease;
use crate::base::{BLOCK_BYTES, bytes_in, cut};
use crate::store::if_present;

/// 4 MiB.
pub const OBJECT_PAGES: u64 = 1024;
pub const PAGES_ATTRIBUTE: &CStr = c"pages";
/// So many objects are removed at a time.
const REMOVALS: usize = 32;

pub type PageBits = BitArray<[u8; OBJECT_PAGES as usize / 8], Lsb0>;
pub type ObjectMap = BitVec<u8, Lsb0>;

/// What a directory says of a file. Its objects are named by the id, so a rename moves nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inode {
    pub id: u64,
    pub bytes: u64,
}

impl Inode {
    pub fn encode(self) -> Vec<u8> {
        format!("{:016x} {}", self.id, self.bytes).into_bytes()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        /// More than any disc has.
        const MAX_BYTES: u64 = 1 << 46;
        let (id, bytes) = str::from_utf8(bytes).ok()?.split_once(' ')?;
        let bytes = bytes.parse().ok().filter(|bytes| *bytes <= MAX_BYTES)?;
        Some(Self { id: u64::from_str_radix(id, 16).ok()?, bytes })
    }

    pub fn object(self, index: u64) -> String {
        format!("{:016x}.{index:08x}", self.id)
    }

    pub fn map_object(self) -> String {
        format!("{:016x}.map", self.id)
    }

    pub fn objects(self) -> u64 {
        self.bytes.div_ceil(bytes_in(OBJECT_PAGES))
    }

    /// The most that an object holds.
    pub fn object_bytes(self, index: u64) -> u64 {
        let rest = self.bytes.next_multiple_of(bytes_in(1)) - bytes_in(index * OBJECT_PAGES);
        rest.min(bytes_in(OBJECT_PAGES))
    }

    pub fn read_map(self, lease: &Lease) -> io::Result<ObjectMap> {
        let mut bytes = vec![0; self.objects().div_ceil(8) as usize];
        if !bytes.is_empty() {
            lease.read(&self.map_object(), 0, &mut bytes)?;
        }
        Ok(BitVec::from_vec(bytes))
    }

    /// None if the object does not exist. If the attribute is damaged, any page may hold data.
    pub fn read_pages(self, lease: &Lease, index: u64) -> io::Result<Option<PageBits>> {
        let mut bits = PageBits::ZERO;
        let read =
            lease.objects.attribute(&self.object(index), PAGES_ATTRIBUTE, bits.as_raw_mut_slice());
        let is_damaged = |error: &io::Error| {
            matches!(Errno::from_io_error(error), Some(Errno::NODATA | Errno::RANGE))
        };
        match lease.explain(if_present(read)) {
            Ok(None) => Ok(None),
            Ok(Some(length)) if length == size_of_val(&bits) => Ok(Some(bits)),
            Err(error) if !is_damaged(&error) => Err(error),
            _ => Ok(Some(!PageBits::ZERO)),
        }
    }

    pub fn remove_objects(self, lease: &Lease) -> io::Result<()> {
        let existing: Vec<_> = self.read_map(lease)?.iter_ones().collect();
        for some in existing.chunks(REMOVALS) {
            lease.check_writable()?;
            let remove =
                |index: &usize| lease.objects.change(&self.object(*index as u64), &[Step::Remove]);
            let removals = some.iter().map(remove).collect::<io::Result<Vec<_>>>()?;
            let outcomes: Vec<_> =
                removals.iter().map(|it| if_present(it.wait()).map(drop)).collect();
            lease.explain(outcomes.into_iter().collect::<io::Result<()>>())?;
        }
        if_present(lease.change(&self.map_object(), &[Step::Remove])).map(drop)
    }
}

/// The object of a run of pages that lies in one, and the run's place in it.
pub fn locate(pages: &Range<u64>) -> (u64, Range<usize>) {
    let start = (pages.start % OBJECT_PAGES) as usize;
    (pages.start / OBJECT_PAGES, start..start + (pages.end - pages.start) as usize)
}

pub fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / bytes_in(1)..bytes.end.div_ceil(bytes_in(1))
}

/// Each page that `bytes` touch, and which of its bytes.
pub fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    cut(bytes, bytes_in(1)).map(|piece| {
        let start = piece.start as usize % BLOCK_BYTES;
        (piece.start / bytes_in(1), start..start + (piece.end - piece.start) as usize)
    })
}
