//! A structure that is replaced atomically, by keeping two copies and overwriting the older.

use std::io::{self, IoSlice};
use std::marker::PhantomData;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{
    Encoding, File, Format, Kind, Plain, SEAL_BYTES, SealError, Sealed, Stamp, Store, if_present,
    seal, sealed_bytes, sync_name, unseal,
};
use crate::base::BLOCK_BYTES;

#[derive(Debug, thiserror::Error)]
pub enum DualCopyError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Seal(#[from] SealError),
}

#[derive(Serialize, Deserialize)]
struct Copy<T> {
    /// Counts the writes. An even turn lies in the first half, an odd one in the second.
    turn: u64,
    body: T,
}

impl<T: Kind> Kind for Copy<T> {
    const MAGIC: [u8; 8] = T::MAGIC;
    type InFormat1 = Self;
    const SINCE: Format = T::SINCE;
    const FIELDS_OF_FORMAT_3: usize = T::FIELDS_OF_FORMAT_3;
}

impl<T: Kind> Encoding<Self> for Copy<T> {
    fn encode(copy: &Self, out: Vec<u8>) -> Vec<u8> {
        T::InFormat1::encode(&copy.body, Plain::encode(&copy.turn, out))
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (turn, rest) = postcard::take_from_bytes(bytes).ok()?;
        Some(Self { turn, body: T::InFormat1::decode(rest)? })
    }
}

pub struct DualCopy<T> {
    bytes: Range<u64>,
    next_turn: u64,
    body: PhantomData<fn(T)>,
}

impl<T: Kind + Clone> DualCopy<T> {
    /// Two copies in bytes that hold nothing yet.
    pub fn blank(bytes: Range<u64>) -> Self {
        Self { bytes, next_turn: 0, body: PhantomData }
    }

    /// Reads the newer of the copies that are intact.
    pub fn read(file: &dyn File, bytes: Range<u64>) -> Result<(Self, Sealed<T>), DualCopyError> {
        let mut copies = Self::blank(bytes);
        let newest = match copies.read_both(file) {
            [Err(DualCopyError::Seal(newer)), _] | [_, Err(DualCopyError::Seal(newer))]
                if newer != SealError::Damaged =>
            {
                return Err(newer.into());
            }
            [Ok(even), Ok(odd)] => std::cmp::max_by_key(even, odd, |copy| copy.body.turn),
            [Ok(only), _] | [_, Ok(only)] => only,
            [Err(DualCopyError::Io(error)), _] | [_, Err(DualCopyError::Io(error))] => {
                return Err(error.into());
            }
            [Err(error), _] => return Err(error),
        };
        copies.next_turn = newest.body.turn.wrapping_add(1);
        Ok((copies, Sealed { array: newest.array, format: newest.format, body: newest.body.body }))
    }

    /// Replaces the structure, and returns once that is synced.
    pub fn write(&mut self, file: &dyn File, stamp: Stamp, body: &T) -> io::Result<usize> {
        let (offset, bytes) = self.next_copy(stamp, body)?;
        file.write_synced(offset, &[IoSlice::new(&bytes)])?;
        self.note_written();
        Ok(bytes.len())
    }

    /// What replaces the structure, and where it goes. Call `note_written` once it is synced.
    pub fn next_copy(&self, stamp: Stamp, body: &T) -> io::Result<(u64, Vec<u8>)> {
        let bytes = seal(stamp, &Copy { turn: self.next_turn, body: body.clone() });
        if bytes.len() as u64 > self.half_bytes() {
            return Err(io::Error::other("a stored structure outgrew its place"));
        }
        Ok((self.start_of(self.next_turn), bytes))
    }

    pub fn note_written(&mut self) {
        self.next_turn = self.next_turn.wrapping_add(1);
    }

    /// Where the newer copy begins.
    pub fn newest(&self) -> u64 {
        self.start_of(self.next_turn.wrapping_sub(1))
    }

    fn half_bytes(&self) -> u64 {
        (self.bytes.end - self.bytes.start) / 2
    }

    fn start_of(&self, turn: u64) -> u64 {
        self.bytes.start + turn % 2 * self.half_bytes()
    }

    /// A hiccup that ends or begins between the two reads must not pass for one bad copy, since the
    /// other may be the older. So a copy is bad only if it fails on both sides of a read that works.
    fn read_both(&self, file: &dyn File) -> [Result<Sealed<Copy<T>>, DualCopyError>; 2] {
        let read = |turn| self.read_copy(file, turn);
        match [read(0), read(1)] {
            [Err(DualCopyError::Io(_)), odd @ Ok(_)] => [read(0), odd],
            [even @ Ok(_), Err(DualCopyError::Io(_))] => match [read(0), read(1)] {
                both @ [Err(_), Err(_)] => both,
                [_, odd] => [even, odd],
            },
            both => both,
        }
    }

    fn read_copy(&self, file: &dyn File, turn: u64) -> Result<Sealed<Copy<T>>, DualCopyError> {
        let room = self.half_bytes() as usize;
        if room < SEAL_BYTES || self.bytes.end > file.stat().bytes {
            return Err(SealError::Damaged.into());
        }
        let mut bytes = vec![0; room.min(BLOCK_BYTES)];
        file.read_at(self.start_of(turn), &mut bytes)?;
        let length = sealed_bytes::<T>(&bytes).filter(|length| *length <= room);
        if let Some(length) = length.filter(|length| *length > bytes.len()) {
            bytes.resize(length, 0);
            file.read_at(self.start_of(turn), &mut bytes)?;
        }
        Ok(unseal(&bytes)?)
    }
}

/// Reads a file that holds the two copies of one structure, and nothing else.
pub fn load<T: Kind + Clone>(store: &dyn Store, path: &Path) -> Result<Sealed<T>, DualCopyError> {
    let file = store.open(path)?;
    Ok(DualCopy::read(&*file, 0..file.stat().bytes)?.1)
}

/// Replaces the structure in such a file, which is made anew if it is absent, damaged or another
/// array's, and longer if it lacks `file_bytes`. Returns the bytes written, once they are synced.
pub fn replace<T: Kind + Clone>(
    store: &dyn Store,
    path: &Path,
    file_bytes: u64,
    stamp: Stamp,
    body: &T,
) -> io::Result<usize> {
    if let Some(file) = if_present(store.open(path))? {
        // The copy that is not overwritten must really be on the disk.
        file.reconcile();
        let had_bytes = file.stat().bytes;
        match DualCopy::<T>::read(&*file, 0..had_bytes) {
            Ok((mut copies, old)) if old.array == stamp.array && had_bytes >= file_bytes => {
                return copies.write(&*file, stamp, body);
            }
            Ok((mut copies, old)) if old.array == stamp.array => {
                // Only the first copy keeps its place in a longer file.
                if copies.newest() > 0 {
                    copies.write(&*file, Stamp { format: old.format, ..stamp }, &old.body)?;
                }
                store.extend(path, file_bytes)?;
                let file = store.open(path)?;
                // The second takes its space along, since the disk may be full.
                file.punch(copies.half_bytes()..file_bytes / 2)?;
                copies.bytes.end = file_bytes;
                return copies.write(&*file, stamp, body);
            }
            Err(DualCopyError::Io(error)) => return Err(error),
            Ok(_) | Err(DualCopyError::Seal(_)) => store.remove(path)?,
        }
    }
    let file = store.create(path, file_bytes)?;
    // First, since a file that can be read is written in place from then on.
    sync_name(store, path)?;
    DualCopy::blank(0..file_bytes).write(&*file, stamp, body)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::base::ArrayId;
    use crate::store::{DiskFault, Format, MemoryStore, VolatileStore};

    #[derive(Clone, Serialize, Deserialize)]
    struct Version(u8);

    impl Kind for Version {
        const MAGIC: [u8; 8] = *b"VERSION\0";
        type InFormat1 = Plain;
    }

    #[test]
    fn no_hiccup_brings_the_older_copy_back() {
        let disk = MemoryStore::default();
        let (directory, path) = (Path::new("/d"), Path::new("/d/f"));
        let stamp = Stamp { array: ArrayId(1), format: Format::NEWEST };
        disk.create_directory(directory).unwrap();
        for version in 0..3 {
            replace(&disk, path, 8192, stamp, &Version(version)).unwrap();
            for (before, length) in (0..4).flat_map(|at| (1..16).map(move |length| (at, length))) {
                let store = VolatileStore::new(Arc::new(disk.clone()));
                store.schedule(directory.to_owned(), before, DiskFault::Reads(length));
                match load::<Version>(&store, path) {
                    Ok(found) => assert_eq!(found.body.0, version, "{before} {length}"),
                    Err(_) => assert!(length > 3 || version == 0, "{before} {length}"),
                }
            }
        }
    }
}
