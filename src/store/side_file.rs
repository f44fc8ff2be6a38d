//! The small files that lie beside the labels. Each holds one sealed structure.

use std::io;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Batch, DualCopyError, File, Kind, SealError, Stamp, Store};
use crate::base::{ArrayId, SECTOR_BYTES};

/// A structure that has a file of its own.
pub trait Filed: Kind + Clone {
    const NAME: &str;
    /// Room for two copies. A [`Hint`] has one sector.
    const FILE_BYTES: u64 = SECTOR_BYTES as u64;
}

/// A structure that is replaced atomically, and synced.
pub struct SideFile<T> {
    store: Arc<dyn Store>,
    path: PathBuf,
    /// What the file is known to stand for. It is locked during a write.
    saved: Mutex<Option<T>>,
}

impl<T: Filed + PartialEq + Default> SideFile<T> {
    pub fn new(store: Arc<dyn Store>, directory: &Path) -> Self {
        Self { store, path: directory.join(T::NAME), saved: Some(T::default()).into() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn load(&self, array: ArrayId) -> Result<Option<T>, DualCopyError> {
        let found = read_side_file::<T>(&*self.store, array, &self.path)?;
        *self.saved.lock() = Some(found.clone().unwrap_or_default());
        Ok(found)
    }

    /// Writes the `latest` structure, unless the file has it already.
    pub fn save(&self, stamp: Stamp, latest: impl FnOnce() -> T) -> io::Result<()> {
        let mut saved = self.saved.lock();
        let body = latest();
        if saved.take().as_ref() != Some(&body) {
            super::replace(&*self.store, &self.path, T::FILE_BYTES, stamp, &body)?;
        }
        *saved = Some(body);
        Ok(())
    }
}

/// A file that is absent, damaged or another array's holds nothing.
pub fn read_side_file<T: Filed>(
    store: &dyn Store,
    array: ArrayId,
    path: &Path,
) -> Result<Option<T>, DualCopyError> {
    match super::load::<T>(store, path) {
        Ok(found) => Ok((found.array == array).then_some(found.body)),
        Err(DualCopyError::Io(error)) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(DualCopyError::Seal(SealError::Damaged)) => Ok(None),
        Err(error) => Err(error),
    }
}

/// A structure that is written behind and not synced, so that it costs a flush next to nothing. It may
/// be old or missing, and so holds only what stays true, or is retracted.
pub struct Hint<T> {
    file: Box<dyn File>,
    body: PhantomData<fn(T)>,
}

impl<T: Filed> Hint<T> {
    pub fn read(store: &dyn Store, array: ArrayId, directory: &Path) -> Option<T> {
        let mut bytes = [0; SECTOR_BYTES];
        store.open(&directory.join(T::NAME)).ok()?.read_at(0, &mut bytes).ok()?;
        super::unseal_next(array, &bytes).ok()?
    }

    pub fn open(store: &dyn Store, directory: &Path) -> Option<Self> {
        let file = super::open_sized(store, &directory.join(T::NAME), T::FILE_BYTES).ok()?;
        Some(Self { file, body: PhantomData })
    }

    /// Replaces what is true no more, and returns once that is synced.
    pub fn retract(&self, stamp: Stamp, body: &T) -> io::Result<()> {
        self.file.write_synced(0, &[io::IoSlice::new(&super::seal(stamp, body))])
    }

    /// Says whether it can be written again without being opened anew.
    pub fn write(&self, stamp: Stamp, body: &T) -> bool {
        let bytes = super::seal(stamp, body);
        self.file.write_behind(Batch::of(|batch| batch.write(0, [&bytes[..]]))).is_ok()
    }
}
