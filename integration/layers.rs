//! Imports point down the layers, and the files of a folder never import each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// From the top. `docs/internals/architecture.md` says what each does.
const LAYERS: [&str; 20] = [
    "cli",
    "control",
    "format1",
    "engine",
    "config",
    "nbd",
    "controller",
    "staging",
    "layout",
    "array",
    "driver",
    "library",
    "disc",
    "store",
    "volume",
    "clock",
    "counters",
    "planning",
    "physics",
    "geometry",
];

fn source_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// Each source file with its text, tests left out.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if ["tests", "simulation"].contains(&stem(&path)) {
            continue;
        }
        if path.is_dir() {
            found.extend(sources(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            found.push((path, text.split("\nmod tests {").next().unwrap().to_owned()));
        }
    }
    found
}

fn stem(path: &Path) -> &str {
    path.file_stem().unwrap().to_str().unwrap()
}

/// The word after each `prefix` in `text`.
fn named_after<'a>(text: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    let word = |rest: &'a str| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next();
    text.split(prefix).skip(1).filter_map(word)
}

#[test]
fn no_layer_imports_one_above_it() {
    let depth = |name: &str| LAYERS.iter().position(|layer| *layer == name);
    for (path, text) in sources(&source_root()) {
        let top = path.strip_prefix(source_root()).unwrap().iter().next().unwrap();
        let layer = stem(Path::new(top));
        if ["lib", "main"].contains(&layer) {
            continue;
        }
        let own = depth(layer).unwrap_or_else(|| panic!("{layer} is not among the layers"));
        for imported in named_after(&text, "use crate::") {
            assert!(depth(imported) >= Some(own), "{} imports {imported}", path.display());
        }
    }
}

#[test]
fn the_files_of_a_folder_import_each_other_in_no_circle() {
    let mut imports = BTreeMap::<PathBuf, BTreeSet<PathBuf>>::new();
    for (path, text) in sources(&source_root()) {
        let siblings =
            named_after(&text, "super::").map(|name| path.with_file_name(format!("{name}.rs")));
        imports.insert(path.clone(), siblings.filter(|sibling| sibling.exists()).collect());
    }
    // Takes away the files that import none of the others, until only circles can be left.
    loop {
        let left: BTreeSet<_> = imports.keys().cloned().collect();
        imports.retain(|_, imported| !imported.is_disjoint(&left));
        if imports.len() == left.len() {
            break;
        }
    }
    assert!(imports.is_empty(), "{:#?}", imports.keys());
}
