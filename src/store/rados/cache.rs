//! Pages that RADOS has too. Only the holder of a library writes to it, so they stay true.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::base::BLOCK_BYTES;
use crate::base::runs::overlap;

/// For all the libraries: 8 MiB of single pages, and 12 MiB of runs.
const SINGLE_PAGES: usize = 2048;
const RUN_BYTES: usize = 12 << 20;
/// What has not been used for so many calls of `age` is dropped.
const KEPT_TICKS: u64 = 30;
/// So many pages or more are a *run*, which is moved and kept in one piece.
pub const RUN_PAGES: u64 = 32;

pub type Page = Bytes;

/// Tells one opening of a file from every other, so that none finds the pages of an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct OpeningId(pub u64);

pub struct Cache(Mutex<CacheState>);

struct CacheState {
    /// Each with the tick of its last use.
    pages: LruCache<(OpeningId, u64), (Page, u64), rustc_hash::FxBuildHasher>,
    /// Newest first.
    runs: VecDeque<CachedRun>,
    tick: u64,
}

struct CachedRun {
    file: OpeningId,
    numbers: Range<u64>,
    data: Bytes,
    tick: u64,
}

impl Default for Cache {
    fn default() -> Self {
        let pages = LruCache::with_hasher(SINGLE_PAGES, Default::default());
        Self(CacheState { pages, runs: VecDeque::new(), tick: 0 }.into())
    }
}

/// The page so far into `data`, whose memory it shares.
pub fn page_of(data: &Bytes, index: u64) -> Page {
    data.slice(index as usize * BLOCK_BYTES..(index as usize + 1) * BLOCK_BYTES)
}

impl CacheState {
    fn forget_runs(&mut self, file: OpeningId, numbers: &Range<u64>) {
        self.runs.retain(|run| run.file != file || overlap(&run.numbers, numbers).is_none());
    }
}

impl Cache {
    pub fn get(&self, file: OpeningId, number: u64) -> Option<Page> {
        let CacheState { pages, runs, tick } = &mut *self.0.lock();
        if let Some(run) = runs.iter().find(|run| run.file == file && run.numbers.contains(&number))
        {
            return Some(page_of(&run.data, number - run.numbers.start));
        }
        let (page, used) = pages.get_mut(&(file, number))?;
        *used = *tick;
        Some(page.clone())
    }

    /// The page must have its memory to itself.
    pub fn keep_page(&self, file: OpeningId, number: u64, page: Page) {
        let mut cache = self.0.lock();
        cache.forget_runs(file, &(number..number + 1));
        let tick = cache.tick;
        cache.pages.insert((file, number), (page, tick));
    }

    /// Keeps what has been read.
    pub fn keep(&self, file: OpeningId, numbers: Range<u64>, data: &Bytes) {
        let CacheState { pages, runs, tick } = &mut *self.0.lock();
        if numbers.end - numbers.start < RUN_PAGES {
            for (number, page) in numbers.zip(data.chunks(BLOCK_BYTES)) {
                pages.insert((file, number), (Bytes::copy_from_slice(page), *tick));
            }
            return;
        }
        runs.push_front(CachedRun { file, numbers, data: data.clone(), tick: *tick });
        let mut bytes = 0;
        runs.retain(|run| {
            bytes += run.data.len();
            bytes <= RUN_BYTES
        });
    }

    pub fn age(&self) {
        let CacheState { pages, runs, tick } = &mut *self.0.lock();
        *tick += 1;
        runs.retain(|run| *tick - run.tick <= KEPT_TICKS);
        while pages.iter().next().is_some_and(|(_, (_, used))| *tick - used > KEPT_TICKS) {
            pages.remove_lru();
        }
    }

    pub fn forget(&self, file: OpeningId, numbers: Range<u64>) {
        let mut cache = self.0.lock();
        cache.forget_runs(file, &numbers);
        if numbers.end.saturating_sub(numbers.start) <= SINGLE_PAGES as u64 {
            return numbers.for_each(|number| _ = cache.pages.remove(&(file, number)));
        }
        let within = |(of, number): &(OpeningId, u64)| *of == file && numbers.contains(number);
        let keys: Vec<_> = cache.pages.iter().map(|(key, _)| *key).filter(within).collect();
        keys.iter().for_each(|key| _ = cache.pages.remove(key));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_in_use_stays() {
        let (cache, file) = (Cache::default(), OpeningId(0));
        cache.keep(file, 0..2, &vec![1; 2 * BLOCK_BYTES].into());
        cache.keep(file, 100..164, &vec![2; 64 * BLOCK_BYTES].into());
        for _ in 0..=KEPT_TICKS {
            assert!(cache.get(file, 0).and(cache.get(file, 100)).is_some());
            cache.age();
        }
        assert_eq!([0, 1, 100].map(|at| cache.get(file, at).is_some()), [true, false, false]);
    }
}
