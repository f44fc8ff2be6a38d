//! A cache of bounded size, which drops what was used longest ago.

use std::hash::Hash;
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

/// About what an entry takes beside its value's own allocation.
pub const ENTRY_BYTES: usize = 256;

pub struct BoundedCache<K, V: ?Sized> {
    most_bytes: usize,
    /// So many entries stay, whatever their size.
    least_entries: usize,
    bytes_of: fn(&V) -> usize,
    /// With the bytes that they take.
    entries: Mutex<(LruCache<K, Arc<V>>, usize)>,
}

impl<K: Eq + Hash, V: ?Sized> BoundedCache<K, V> {
    pub fn new(most_bytes: usize, least_entries: usize, bytes_of: fn(&V) -> usize) -> Self {
        Self { most_bytes, least_entries, bytes_of, entries: (LruCache::new_unbounded(), 0).into() }
    }

    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.entries.lock().0.get(key).cloned()
    }

    pub fn keep(&self, key: K, value: Arc<V>) {
        let (entries, bytes) = &mut *self.entries.lock();
        *bytes += (self.bytes_of)(&value);
        *bytes -= entries.insert(key, value).map_or(0, |old| (self.bytes_of)(&old));
        while *bytes > self.most_bytes && entries.len() > self.least_entries {
            *bytes -= entries.remove_lru().map_or(*bytes, |(_, old)| (self.bytes_of)(&old));
        }
    }

    pub fn clear(&self) {
        *self.entries.lock() = (LruCache::new_unbounded(), 0);
    }
}
