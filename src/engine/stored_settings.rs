//! The copy of the settings that each library keeps, for `recover`.
//!
//! The labels have the fixed ones. This has the rest, as the settings file last had them.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::config::{self, Config, Mutability, Setting};
use crate::base::ArrayId;
use crate::store::{self, Filed, Format, Kind, Plain, Stamp, Store, read_side_file};

#[derive(Clone, Default, Serialize, Deserialize)]
struct StoredSettings {
    /// The highest is the latest.
    revision: u64,
    /// As TOML.
    text: String,
}

impl Kind for StoredSettings {
    const MAGIC: [u8; 8] = *b"RYSETTS\0";
    const SINCE: Format = Format::V3;
    type InFormat1 = Plain;
}

impl Filed for StoredSettings {
    const NAME: &str = "settings";
    const FILE_BYTES: u64 = 64 << 10;
}

fn read(store: &dyn Store, array: ArrayId, library: &Path) -> StoredSettings {
    let path = library.join(StoredSettings::NAME);
    read_side_file(store, array, &path).ok().flatten().unwrap_or_default()
}

/// Gives each of these libraries the settings, unless it has them. Says whether all do now.
pub fn write(store: &dyn Store, stamp: Stamp, config: &Config, libraries: &[PathBuf]) -> bool {
    let values = config.values(|key| {
        key.mutability != Mutability::Fixed && key.name != "array.paths" && !config.is_default(key)
    });
    let Ok(text) = config::edit(None, values) else { return false };
    let found = Vec::from_iter(libraries.iter().map(|library| read(store, stamp.array, library)));
    let revision = found.iter().map(|it| it.revision).max().unwrap_or(0).saturating_add(1);
    let latest = StoredSettings { revision, text };
    let write = |library: &Path| {
        let path = library.join(StoredSettings::NAME);
        store::replace(store, &path, StoredSettings::FILE_BYTES, stamp, &latest)
    };
    let outdated = libraries.iter().zip(&found).filter(|(_, it)| it.text != latest.text);
    outdated.filter(|(library, _)| write(library).is_err()).count() == 0
}

/// The latest that any of these libraries has.
pub fn find(store: &dyn Store, array: ArrayId, libraries: &[PathBuf]) -> Vec<Setting> {
    let all = libraries.iter().map(|library| read(store, array, library));
    let text = all.max_by_key(|it| it.revision).unwrap_or_default().text;
    config::read_text(&text, "the libraries", Path::new("/")).unwrap_or_default()
}

#[test]
fn the_stored_fields_keep_their_order() {
    store::expect_schema::<StoredSettings>("settings");
}
