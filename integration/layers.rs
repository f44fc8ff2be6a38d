//! Imports point down the layers, the files of a folder never import each other in a circle, no
//! type has too many methods, and no two share a name.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// From the top. `docs/internals/architecture.md` says what each does.
const LAYERS: &str = "cli cli/control engine/format1 engine engine/config nbd nbd/front nbd/write_log \
    volume/backup volume/controller volume/staging volume/direct volume/shingled volume/worm \
    volume/dedup volume array hardware/driver hardware/library hardware/disc hardware store \
    model/clock model/planning model/physics model base";
const MAX_METHODS: usize = 50;

fn source_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// Each source file with its text, tests left out.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if stem(&path) == "tests" {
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

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The first word of each path that follows `prefix`, alone or in braces.
fn imported<'a>(text: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(prefix).skip(1).flat_map(|rest| {
        let list = rest.strip_prefix('{').and_then(|list| list.split(';').next());
        let paths = list.map_or(vec![rest], |list| list.split(',').collect());
        paths.into_iter().map(first_word)
    })
}

/// The file beside `path` that has this name, or from which the folder's `mod.rs` exports it.
fn sibling(path: &Path, name: &str) -> Option<PathBuf> {
    let folder = fs::read_to_string(path.with_file_name("mod.rs")).unwrap_or_default();
    let statements = folder.split("use ").filter_map(|rest| rest.split(';').next());
    let mut exports = statements.filter(|it| imported(it, "::").any(|item| item == name));
    let module = exports.next().map_or(name, first_word);
    Some(path.with_file_name(format!("{module}.rs"))).filter(|it| it.exists() && it != path)
}

/// How far down a module is, given by its path from the crate's root.
fn depth(module: &str) -> Option<usize> {
    let mut names = module.split("::").map(first_word);
    let (folder, inner) = (names.next()?, names.next().unwrap_or_default());
    let find = |name: &str| LAYERS.split(' ').position(|layer| layer == name);
    find(&format!("{folder}/{inner}")).or(find(folder))
}

#[test]
fn no_layer_imports_one_above_it() {
    for (path, text) in sources(&source_root()) {
        let module = path.strip_prefix(source_root()).unwrap().to_str().unwrap().replace('/', "::");
        if ["lib.rs", "main.rs"].contains(&&*module) {
            continue;
        }
        let own = depth(&module).unwrap_or_else(|| panic!("{module} is in none of the layers"));
        for other in text.split("use crate::").skip(1).filter_map(|rest| rest.split(';').next()) {
            assert!(depth(other) >= Some(own), "{module} imports {other}");
        }
    }
}

#[test]
fn no_type_does_everything() {
    let mut methods = BTreeMap::<_, usize>::new();
    for (path, text) in sources(&source_root()) {
        for block in text.split("\nimpl").skip(1).filter_map(|rest| rest.split("\n}").next()) {
            let header = block.split(" {").next().unwrap();
            let name = header.rsplit(' ').next().map(first_word).unwrap().to_owned();
            let layer =
                path.strip_prefix(source_root()).unwrap().to_str().unwrap().replace('/', "::");
            let is_method =
                |line: &&str| line.starts_with("    fn ") || line.starts_with("    pub");
            *methods.entry((depth(&layer), name)).or_default() +=
                block.lines().filter(is_method).count();
        }
    }
    methods.retain(|_, count| *count > MAX_METHODS);
    assert!(methods.is_empty(), "{methods:#?}");
}

#[test]
fn no_two_types_that_other_files_see_share_a_name() {
    let mut homes = BTreeMap::<_, Vec<_>>::new();
    for (path, text) in sources(&source_root()) {
        for line in text.lines().filter(|line| line.starts_with("pub")) {
            if let [_, "struct" | "enum" | "trait" | "type", name, ..] =
                Vec::from_iter(line.split(' '))[..]
            {
                homes.entry(first_word(name).to_owned()).or_default().push(path.clone());
            }
        }
    }
    homes.retain(|_, files| files.len() > 1);
    assert!(homes.is_empty(), "{homes:#?}");
}

#[test]
fn the_files_of_a_folder_import_each_other_in_no_circle() {
    let mut imports = BTreeMap::<PathBuf, BTreeSet<PathBuf>>::new();
    for (path, text) in sources(&source_root()) {
        // In a `mod.rs`, `super` is the folder above.
        let names = imported(&text, "super::").filter(|_| stem(&path) != "mod");
        imports.insert(path.clone(), names.filter_map(|name| sibling(&path, name)).collect());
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
