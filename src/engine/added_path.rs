//! A note of where a library is being added, for a start that finds it in the labels and not yet in the
//! settings file. The file cannot come first, since the labels may never get the library.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::config::Config;
use super::stack::controller_directory;
use crate::base::{ArrayId, LibraryId};
use crate::store::{self, Filed, Format, Kind, Plain, Stamp, Store, read_side_file};

#[derive(Clone, Serialize, Deserialize)]
struct AddedPath {
    library: LibraryId,
    path: Vec<u8>,
}

impl Kind for AddedPath {
    const MAGIC: [u8; 8] = *b"RYADDLIB";
    const SINCE: Format = Format::V3;
    type InFormat1 = Plain;
}

impl Filed for AddedPath {
    const NAME: &str = "added-library";
    const FILE_BYTES: u64 = 16 << 10;
}

fn file_in(directory: &Path) -> PathBuf {
    controller_directory(directory).join(AddedPath::NAME)
}

pub fn write(store: &dyn Store, stamp: Stamp, directory: &Path, grown: &Config) -> io::Result<()> {
    let Some(path) = grown.paths.last() else { return remove(store, directory) };
    let library = grown.geometry().newest_library();
    let note = AddedPath { library, path: path.as_os_str().as_bytes().to_vec() };
    store::replace(store, &file_in(directory), AddedPath::FILE_BYTES, stamp, &note).map(drop)
}

pub fn remove(store: &dyn Store, directory: &Path) -> io::Result<()> {
    let file = file_in(directory);
    store::if_present(store.remove(&file))?.map_or(Ok(()), |()| store::sync_name(store, &file))
}

fn read(store: &dyn Store, array: ArrayId, directory: &Path, config: &Config) -> Option<AddedPath> {
    let note = read_side_file::<AddedPath>(store, array, &file_in(directory)).ok()??;
    Some(note).filter(|it| it.library == config.geometry().newest_library())
}

/// Whether there is a note of a library that the array has.
pub fn is_left(store: &dyn Store, array: ArrayId, directory: &Path, config: &Config) -> bool {
    read(store, array, directory, config).is_some()
}

/// The paths of `config`, and the newest library's if only the note has it.
pub fn complete(
    store: &dyn Store,
    array: ArrayId,
    directory: &Path,
    config: &Config,
) -> Vec<PathBuf> {
    let newest = config.geometry().newest_library();
    match read(store, array, directory, config).filter(|_| config.paths.len() <= newest.index()) {
        None => config.paths.clone(),
        Some(note) => {
            let mut paths = config.library_directories(directory);
            paths[newest.index()] = OsStr::from_bytes(&note.path).into();
            paths
        }
    }
}

#[test]
fn the_note_names_only_a_library_that_the_labels_have_and_the_file_lacks() {
    let (disk, directory) = (store::MemoryStore::default(), Path::new("/array"));
    let stamp = Stamp { array: ArrayId(1), format: Format::V3 };
    disk.create_directory(&controller_directory(directory)).unwrap();
    let add =
        |it: &Config| it.grown_to(&it.geometry().with_library(crate::base::Role::Data).unwrap());
    let named = |config: &Config, last: &str| {
        let mut paths = config.library_directories(directory);
        paths[6] = last.into();
        Config { paths, ..config.clone() }
    };
    let grown = add(&Config::default());
    write(&disk, stamp, directory, &named(&grown, "/new")).unwrap();
    let paths = |config| complete(&disk, stamp.array, directory, config);
    assert_eq!(paths(&grown), named(&grown, "/new").paths);
    let (moved, first, later) = (named(&grown, "/moved"), Config::default(), add(&grown));
    assert_eq!(paths(&moved), moved.paths);
    assert!(paths(&first).is_empty() && paths(&later).is_empty());
}

#[test]
fn the_stored_fields_keep_their_order() {
    store::expect_schema::<AddedPath>("added-library");
}
