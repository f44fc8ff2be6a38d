//! Libraries in a Ceph cluster, each a namespace of a RADOS pool. `docs/internals/ceph.md` has the
//! format, and why a takeover is safe.

mod cache;
mod cluster;
mod connections;
mod directory;
mod file;
mod lease;
mod librados;
#[cfg(test)]
mod memory;
mod objects;
mod open_file;
mod room;
mod url;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use cache::Cache;
use cluster::Cluster;
use directory::Directory;
pub use lease::{ControllerId, Deposed, Held, LEASE_TIME, LeaseMode};
use lease::{Lease, LeaseEnd, Process};
#[cfg(test)]
pub use memory::MemoryCluster;
use url::{ClusterAccess, Url};
pub use url::{is_remote, parse_url, sibling_url};

use super::{File, Stat, Store};

type Connect = Box<dyn Fn(&ClusterAccess) -> io::Result<Arc<dyn Cluster>> + Send + Sync>;

/// It takes each library at the first call on it, and holds it until it is released.
pub struct RadosStore {
    controller: ControllerId,
    mode: LeaseMode,
    connect: Connect,
    cache: Arc<Cache>,
    held: RwLock<BTreeMap<PathBuf, Arc<Directory>>>,
    /// Each is locked while its library is being taken.
    taking: Mutex<BTreeMap<PathBuf, Arc<Mutex<()>>>>,
}

fn split(path: &Path) -> io::Result<(&Path, &str)> {
    let parts = path.parent().zip(path.file_name().and_then(|name| name.to_str()));
    parts.ok_or(io::ErrorKind::InvalidInput.into())
}

impl RadosStore {
    pub fn new(controller: ControllerId, mode: LeaseMode) -> Self {
        Self {
            controller,
            mode,
            connect: Box::new(connections::connect),
            cache: Arc::default(),
            held: RwLock::default(),
            taking: Mutex::default(),
        }
    }

    fn known(&self, path: &Path) -> Option<Arc<Directory>> {
        let held = self.held.read().get(path).cloned();
        held.filter(|directory| !matches!(directory.lease().end(), Some(LeaseEnd::Gone)))
    }

    fn directory(&self, path: &Path, create: bool) -> io::Result<Arc<Directory>> {
        let take = || {
            let taking = self.taking.lock().entry(path.to_owned()).or_default().clone();
            let _taking = taking.lock();
            if let Some(directory) = self.known(path) {
                return Ok(directory);
            }
            let url = Url::of(path).map_err(io::Error::other)?;
            let cluster = (self.connect)(&url.access)?;
            let (taker, predecessors) = ((&self.controller, self.mode), self.predecessors());
            let lease = Lease::take(&*cluster, &url, taker, &predecessors, create)?;
            let directory = Arc::new(Directory::read(lease, self.cache.clone())?);
            self.held.write().insert(path.to_owned(), directory.clone());
            io::Result::Ok(directory)
        };
        let directory = self.known(path).map_or_else(take, Ok)?;
        directory.lease().check().map(|()| directory)
    }

    /// The processes that the libraries which it still holds were taken from.
    fn predecessors(&self) -> Vec<Process> {
        let held = self.held.read();
        let leases = held.values().map(|it| it.lease()).filter(|lease| lease.end().is_none());
        leases.filter_map(|lease| lease.predecessor.clone()).collect()
    }

    fn with<R>(
        &self,
        path: &Path,
        work: impl FnOnce(&Directory, &str) -> io::Result<R>,
    ) -> io::Result<R> {
        let (directory, name) = split(path)?;
        work(&*self.directory(directory, false)?, name)
    }

    /// Gives back the memory of pages that have not been used for some of these calls.
    pub fn age_cache(&self) {
        self.cache.age();
    }

    /// The libraries that it has taken.
    pub fn held(&self) -> Vec<PathBuf> {
        self.held.read().keys().cloned().collect()
    }

    /// Lets a library go. No call on it may be under way.
    pub fn release(&self, path: &Path) {
        let directory = self.held.write().remove(path);
        directory.inspect(|directory| directory.close());
    }

    /// How many of its libraries another controller may have taken by now. It fails if one has.
    pub fn count_unconfirmed(&self) -> Result<usize, Deposed> {
        let count = |directory: &Arc<Directory>| match directory.lease().end() {
            Some(LeaseEnd::Deposed(deposed)) => Err(deposed.clone()),
            Some(LeaseEnd::Gone) => Ok(0),
            None => Ok(usize::from(!directory.lease().is_fresh())),
        };
        self.held.read().values().map(count).sum()
    }
}

impl Store for RadosStore {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(self.with(path, Directory::open)?))
    }

    fn create(&self, path: &Path, bytes: u64) -> io::Result<Box<dyn File>> {
        self.with(path, |directory, name| directory.create(name, bytes))?;
        self.open(path)
    }

    fn extend(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.with(path, |directory, name| directory.extend(name, bytes))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.with(path, Directory::find).map(file::stat_of)
    }

    fn cached_stat(&self, path: &Path) -> Option<Stat> {
        let (directory, name) = split(path).ok()?;
        let directory = self.known(directory).filter(|it| it.lease().is_fresh())?;
        directory.find(name).ok().map(file::stat_of)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let (_, new_name) = split(to)?;
        if from.parent() != to.parent() {
            return Err(io::ErrorKind::CrossesDevices.into());
        }
        self.with(from, |directory, name| directory.rename(name, new_name))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.with(path, Directory::remove)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.directory(path, true).map(drop)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        Ok(self.directory(directory, false)?.names())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.directory(path, false).map(drop)
    }

    /// The cluster's id takes the place of the way to reach it.
    fn resolve(&self, path: &Path) -> PathBuf {
        let resolved = Url::of(path).ok().map(|Url { pool, name, access }| {
            let cluster = (self.connect)(&access).and_then(|cluster| cluster.id());
            format!("rados://{}/{pool}/{name}", cluster.unwrap_or("unreachable".into()))
        });
        resolved.map_or(path.to_owned(), PathBuf::from)
    }
}
