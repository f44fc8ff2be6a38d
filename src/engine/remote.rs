//! The libraries in Ceph that this controller holds.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::array::Array;
use crate::base::{Error, Result, Wait};
use crate::store::{
    ControllerId, Held, HostStore, LEASE_TIME, LeaseMode, RadosStore, RoutedStore, Store, Watchdog,
    WatchedStore, drop_or_abandon, is_remote,
};
use crate::volume::{Gate, Gated, Volume};

const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// It lets them go when it is dropped. With no such library it does nothing, and loads no librados.
pub struct RemoteLibraries {
    rados: Arc<RadosStore>,
    watchdog: Arc<Watchdog>,
    /// For every path, local or not.
    pub store: Arc<dyn Store>,
}

/// Lets libraries go when it is dropped.
struct Release(Arc<RadosStore>, Vec<PathBuf>);

impl Drop for Release {
    fn drop(&mut self) {
        self.1.iter().for_each(|path| self.0.release(path));
    }
}

impl RemoteLibraries {
    /// For the array in `directory`, which must exist unless the mode is to inspect.
    pub fn new(directory: &Path, mode: LeaseMode, watchdog: Arc<Watchdog>) -> Self {
        let rados = Arc::new(RadosStore::new(ControllerId::in_directory(directory), mode));
        let routed = RoutedStore { remote: rados.clone(), local: Arc::new(HostStore) };
        let store = WatchedStore::new(Arc::new(routed), watchdog.clone());
        Self { rados, watchdog, store: Arc::new(store) }
    }

    /// Takes the libraries among `paths`, and fails if another controller holds one. One that is
    /// out of reach is taken when it returns.
    pub fn take(&self, paths: &[PathBuf]) -> Result<(), Held> {
        let take = |path: &PathBuf| {
            let error = self.store.list(path).err()?;
            // It may be waiting out another's lease, which is longer than some timeouts.
            let deadline = Instant::now() + LEASE_TIME;
            while self.watchdog.is_hung(path) && Instant::now() < deadline {
                std::thread::sleep(RETRY_INTERVAL);
            }
            error.downcast::<Held>().ok()
        };
        // Together, since in an outage each takes the whole timeout.
        let take_all = || {
            std::thread::scope(|scope| {
                let remote = paths.iter().filter(|path| is_remote(path));
                let takers: Vec<_> = remote.map(|path| scope.spawn(|| take(path))).collect();
                takers.into_iter().filter_map(|taker| taker.join().ok()?).next()
            })
        };
        // A library that a takeover has missed can be taken once another shows whom that deposed.
        take_all().and_then(|_| take_all()).map_or(Ok(()), Err)
    }

    /// Lets all others go. One that hangs stays held, so that its next holder fences this process.
    pub fn keep_only(&self, paths: &[PathBuf]) {
        let mut others = self.rados.held();
        others.retain(|path| !paths.contains(path) && !self.watchdog.is_hung(path));
        if !others.is_empty() {
            drop_or_abandon(Release(self.rados.clone(), others));
        }
    }

    pub fn age_cache(&self) {
        self.rados.age_cache();
    }

    /// Why this controller is finished, if it is.
    pub fn deposed(&self) -> Option<String> {
        self.rados.count_unconfirmed().err().map(|deposed| deposed.to_string())
    }

    pub fn guard(&self, drive: Arc<dyn Volume>, array: Arc<Array>) -> Arc<dyn Volume> {
        Arc::new(Gated { drive, gate: Leased { array, rados: self.rados.clone() } })
    }
}

impl Drop for RemoteLibraries {
    fn drop(&mut self) {
        self.keep_only(&[]);
    }
}

/// A drive answers only while no other controller can have taken over. Its buffer and its maps
/// would otherwise give clients old data.
struct Leased {
    array: Arc<Array>,
    rados: Arc<RadosStore>,
}

impl Gate for Leased {
    /// A takeover leaves fewer libraries behind than there are data libraries.
    fn pass(&self, wait: Wait) -> Result<impl Sized> {
        loop {
            let unconfirmed = self.rados.count_unconfirmed().map_err(Error::host)?;
            if unconfirmed == 0 || unconfirmed <= self.array.geometry().parity().len() {
                return Ok(());
            }
            self.array.health().admit(Range::default())?;
            match wait {
                Wait::No => return Err(Error::WouldWait),
                Wait::Yes if self.array.env().clock.is_stopped() => return Err(Error::Stopping),
                Wait::Yes => std::thread::sleep(RETRY_INTERVAL),
            }
        }
    }
}
