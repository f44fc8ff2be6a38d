//! The maps of snapshots. Each is read from the log when it is wanted, and kept while there is room.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::map::BucketMap;
use super::record::Root;
use crate::base::{Error, Result, Wait};
use crate::volume::cache::BoundedCache;

const CACHE_BYTES: u64 = 12 << 20;
/// A comparison needs two, whatever their size.
const MIN_MAPS: usize = 2;
/// With no snapshot open, the maps go after so many calls of `age`.
const IDLE_STEPS: u32 = 600;

pub struct MapCache {
    maps: BoundedCache<Root, BucketMap>,
    idle_steps: AtomicU32,
    /// Reading a map takes several times its size, so one is read at a time.
    loading: Mutex<()>,
    /// Each open snapshot holds a clone.
    pub users: Arc<()>,
}

impl Default for MapCache {
    fn default() -> Self {
        let bytes_of = |map: &BucketMap| map.memory_bytes() as usize;
        let maps = BoundedCache::new(CACHE_BYTES as usize, MIN_MAPS, bytes_of);
        Self { maps, idle_steps: 0.into(), loading: Mutex::default(), users: Arc::default() }
    }
}

impl MapCache {
    /// Gives all the maps together, so that nobody holds one while waiting for another.
    pub fn get<const N: usize>(
        &self,
        roots: [Root; N],
        wait: Wait,
        load: impl Fn(Root) -> Result<BucketMap>,
    ) -> Result<[Arc<BucketMap>; N]> {
        let cached = || roots.map(|root| self.maps.get(&root));
        let mut maps = cached();
        if maps.iter().any(Option::is_none) {
            if wait == Wait::No {
                return Err(Error::WouldWait);
            }
            drop(maps);
            let _loading = self.loading.lock();
            maps = cached();
            for (root, map) in roots.into_iter().zip(&mut maps).filter(|it| it.1.is_none()) {
                let loaded = map.insert(Arc::new(load(root)?));
                self.maps.keep(root, loaded.clone());
            }
        }
        self.idle_steps.store(0, Relaxed);
        Ok(maps.map(Option::unwrap_or_default))
    }

    pub fn age(&self) {
        let before = self.idle_steps.update(Relaxed, Relaxed, |steps| IDLE_STEPS.min(steps + 1));
        if before + 1 >= IDLE_STEPS && Arc::strong_count(&self.users) == 1 {
            self.maps.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::log::LogBlock;
    use super::super::map::MapMoves;
    use super::super::record::RecordPlace;
    use super::*;
    use crate::base::VolumeBlock;

    #[test]
    fn maps_make_way_for_others_and_are_read_again() {
        let (mut large, mut moves) = (BucketMap::default(), MapMoves::default());
        for at in (0..100_000).map(|at| VolumeBlock(1000 * at)) {
            large.mark_lost(at..at + 1, &mut moves);
        }
        large.finish(moves);
        let (cache, loads) = (MapCache::default(), std::cell::Cell::new(0));
        let get = |number, wait| {
            cache.get([Some(RecordPlace { first: LogBlock(number), blocks: 1 })], wait, |_| {
                loads.set(loads.get() + 1);
                Ok(large.clone())
            })
        };
        let fitting = CACHE_BYTES / large.memory_bytes();
        (0..=fitting).for_each(|number| _ = get(number, Wait::Yes).unwrap());
        assert!((1..=fitting).all(|number| get(number, Wait::No).is_ok()));
        assert!(matches!(get(0, Wait::No), Err(Error::WouldWait)));
        assert!(get(0, Wait::Yes).is_ok() && loads.get() == fitting + 2);
    }
}
