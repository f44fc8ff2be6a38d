//! Pages that RADOS has too. Only the holder of a library writes to it, so they stay true.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::geometry::address::BLOCK_BYTES;
use crate::geometry::runs::overlap;

/// For all the libraries: 8 MiB of single pages, and 12 MiB of runs.
const SINGLE_PAGES: usize = 2048;
const RUN_BYTES: usize = 12 << 20;
/// So many pages or more are a *run*, which is moved and kept in one piece.
pub const RUN_PAGES: u64 = 32;

pub type Page = Bytes;

/// Tells one opening of a file from every other, so that none finds the pages of an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Opening(pub u64);

pub struct Cache(Mutex<Contents>);

struct Contents {
    pages: LruCache<(Opening, u64), Page, rustc_hash::FxBuildHasher>,
    /// Newest first.
    runs: VecDeque<(Opening, Range<u64>, Bytes)>,
}

impl Default for Cache {
    fn default() -> Self {
        let pages = LruCache::with_hasher(SINGLE_PAGES, Default::default());
        Self(Contents { pages, runs: VecDeque::new() }.into())
    }
}

/// The page so far into `data`, whose memory it shares.
pub fn page_of(data: &Bytes, index: u64) -> Page {
    data.slice(index as usize * BLOCK_BYTES..(index as usize + 1) * BLOCK_BYTES)
}

impl Contents {
    fn forget_runs(&mut self, file: Opening, numbers: &Range<u64>) {
        self.runs.retain(|(of, run, _)| *of != file || overlap(run, numbers).is_none());
    }
}

impl Cache {
    pub fn get(&self, file: Opening, number: u64) -> Option<Page> {
        let Contents { pages, runs } = &mut *self.0.lock();
        let run = runs.iter().find(|(of, run, _)| *of == file && run.contains(&number));
        let in_run = run.map(|(_, run, data)| page_of(data, number - run.start));
        in_run.or_else(|| pages.get(&(file, number)).cloned())
    }

    /// The page must have its memory to itself.
    pub fn keep_page(&self, file: Opening, number: u64, page: Page) {
        let mut cache = self.0.lock();
        cache.forget_runs(file, &(number..number + 1));
        cache.pages.insert((file, number), page);
    }

    /// Keeps what has been read.
    pub fn keep(&self, file: Opening, numbers: Range<u64>, data: &Bytes) {
        let Contents { pages, runs } = &mut *self.0.lock();
        if numbers.end - numbers.start < RUN_PAGES {
            for (number, page) in numbers.zip(data.chunks(BLOCK_BYTES)) {
                pages.insert((file, number), Bytes::copy_from_slice(page));
            }
            return;
        }
        runs.push_front((file, numbers, data.clone()));
        let mut bytes = 0;
        runs.retain(|(_, _, data)| {
            bytes += data.len();
            bytes <= RUN_BYTES
        });
    }

    pub fn forget(&self, file: Opening, numbers: Range<u64>) {
        let mut cache = self.0.lock();
        cache.forget_runs(file, &numbers);
        if numbers.end.saturating_sub(numbers.start) <= SINGLE_PAGES as u64 {
            return numbers.for_each(|number| _ = cache.pages.remove(&(file, number)));
        }
        let within = |(of, number): &(Opening, u64)| *of == file && numbers.contains(number);
        let keys: Vec<_> = cache.pages.iter().map(|(key, _)| *key).filter(within).collect();
        keys.iter().for_each(|key| _ = cache.pages.remove(key));
    }
}
