//! The store of a real array, whose libraries may be directories or lie in Ceph.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::rados::{RadosStore, is_remote};
use super::{File, Stat, Store};

pub struct RoutedStore {
    pub remote: Arc<RadosStore>,
    pub local: Arc<dyn Store>,
}

impl RoutedStore {
    fn of(&self, path: &Path) -> &dyn Store {
        if is_remote(path) { &*self.remote } else { &*self.local }
    }
}

impl Store for RoutedStore {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.of(path).open(path)
    }

    fn open_read_only(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.of(path).open_read_only(path)
    }

    fn create(&self, path: &Path, bytes: u64) -> io::Result<Box<dyn File>> {
        self.of(path).create(path, bytes)
    }

    fn extend(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.of(path).extend(path, bytes)
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.of(path).stat(path)
    }

    fn cached_stat(&self, path: &Path) -> Option<Stat> {
        self.of(path).cached_stat(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        if is_remote(from) != is_remote(to) {
            return Err(io::ErrorKind::CrossesDevices.into());
        }
        self.of(from).rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.of(path).remove(path)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.of(path).create_directory(path)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        self.of(directory).list(directory)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.of(path).sync_directory(path)
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        self.of(path).resolve(path)
    }
}
