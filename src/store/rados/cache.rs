//! Pages that RADOS has too. Only the holder of a library writes to it, so they stay true.

use std::ops::Range;
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::geometry::address::Block;

/// 32 MiB for all the libraries.
const CACHE_PAGES: usize = 8192;

pub type Page = Arc<Block>;

/// Tells one opening of a file from every other, so that none finds the pages of an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Opening(pub u64);

pub struct Cache(Mutex<LruCache<(Opening, u64), Page, rustc_hash::FxBuildHasher>>);

impl Default for Cache {
    fn default() -> Self {
        Self(LruCache::with_hasher(CACHE_PAGES, Default::default()).into())
    }
}

impl Cache {
    pub fn get(&self, file: Opening, number: u64) -> Option<Page> {
        self.0.lock().get(&(file, number)).cloned()
    }

    pub fn keep(&self, file: Opening, pages: impl IntoIterator<Item = (u64, Page)>) {
        let mut cache = self.0.lock();
        pages.into_iter().for_each(|(number, page)| _ = cache.insert((file, number), page));
    }

    pub fn forget(&self, file: Opening, mut numbers: Range<u64>) {
        let mut cache = self.0.lock();
        if numbers.end.saturating_sub(numbers.start) <= CACHE_PAGES as u64 {
            return numbers.by_ref().for_each(|number| _ = cache.remove(&(file, number)));
        }
        let within = |(of, number): &(Opening, u64)| *of == file && numbers.contains(number);
        let keys: Vec<_> = cache.iter().map(|(key, _)| *key).filter(within).collect();
        keys.iter().for_each(|key| _ = cache.remove(key));
    }
}
