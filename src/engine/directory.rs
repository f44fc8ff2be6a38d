//! An array's directory: its settings file, and making it.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use toml_edit::Value;

use super::fence::lock;
use super::remote::RemoteLibraries;
use super::stack::{Stack, controller_directory};
use super::{added_path, disks, stored_settings};
use crate::array::{Claimant, FoundLabels, Label};
use crate::base::ArrayId;
use crate::engine::config::{self, Config, ConfigError, Setting};
use crate::store::{
    self, Format, HostStore, LOCK_FILE, LeaseMode, Stamp, Store, Watchdog, is_remote,
};

/// Begins the name of a file that an array's directory has while it is being made.
const MARKER: &str = "unfinished-";

pub fn settings_path(directory: &Path) -> PathBuf {
    directory.join("railyard.toml")
}

/// Whether an array can be made there.
pub fn is_vacant(directory: &Path) -> anyhow::Result<bool> {
    let is_empty = store::is_vacant(&HostStore, directory)
        .with_context(|| format!("cannot read {}", directory.display()))?;
    Ok(is_empty || unfinished(directory).is_some())
}

fn marker_path(directory: &Path, array: ArrayId) -> PathBuf {
    directory.join(format!("{MARKER}{:032x}", array.0))
}

/// The array that was being made in a directory, if that has not come to its end.
fn unfinished(directory: &Path) -> Option<ArrayId> {
    let id = |name: &String| u128::from_str_radix(name.strip_prefix(MARKER)?, 16).ok();
    let found = HostStore.list(directory).ok()?.iter().find_map(id).map(ArrayId);
    found.filter(|_| !settings_path(directory).exists())
}

/// Removes what was made of such an array. A directory that holds anything more is left alone.
fn discard_unfinished(directory: &Path, libraries: &[PathBuf]) -> anyhow::Result<()> {
    let Some(array) = unfinished(directory) else { return Ok(()) };
    let _lock = lock(directory)?;
    let is_ours = |name: &String| {
        ["label", "claim-", "settings", ".tmp", LOCK_FILE]
            .iter()
            .any(|start| name.starts_with(start))
    };
    let own = [controller_directory(directory), directory.to_owned()];
    for path in libraries.iter().filter(|path| !is_remote(path)).chain(&own) {
        let names = HostStore.list(path).unwrap_or_default();
        let owner = Label::read(&HostStore, path).ok().map(|label| label.array);
        if owner.is_none() && !path.starts_with(directory) {
            continue;
        }
        if owner.is_some_and(|it| it != array) || names.iter().any(|it| it.starts_with("disc-")) {
            return Ok(());
        }
        names
            .iter()
            .filter(|name| is_ours(name))
            .try_for_each(|it| fs::remove_file(path.join(it)))?;
        if path != directory && path.starts_with(directory) {
            let _ = fs::remove_dir(path);
        }
    }
    Ok(fs::remove_file(marker_path(directory, array))?)
}

/// Finds an array's labels, and checks against them what [`read_settings`] has returned.
pub fn find(
    store: &dyn Store,
    directory: &Path,
    settings: &[Setting],
    unchecked: &Config,
) -> anyhow::Result<(FoundLabels, Config)> {
    let libraries = unchecked.library_directories(directory);
    let found = FoundLabels::read(store, Some(&controller_directory(directory)), &libraries)?;
    let mut config = stored(&found.label)?;
    if config.additions.count() > 0 {
        // The command line may name only the libraries that the array once had, and so may the file.
        config.paths = read_settings(directory, &[])?.1.paths;
        config.paths = added_path::complete(store, found.id, directory, &config);
    }
    let config = config.changed_by(settings)?;
    Ok((found, config))
}

/// The settings that an array would be opened with. It takes no lock, so a server may have it open.
///
/// It fails unless the `needed` libraries are in reach, since that server's own connection to Ceph
/// may work when no new one can be made.
pub fn check(directory: &Path, given: &[Setting], needed: &[PathBuf]) -> anyhow::Result<Config> {
    let (settings, unchecked) = read_settings(directory, given)?;
    let libraries = connect(directory, LeaseMode::Look);
    libraries.take(&unchecked.paths)?;
    let store = &*libraries.store;
    for path in needed {
        store.list(path).with_context(|| format!("cannot reach {}", path.display()))?;
    }
    let (found, config) = find(store, directory, &settings, &unchecked)?;
    check_claims(store, directory, found.id, &config).map(|()| config)
}

/// The way to the libraries for a command that opens no engine.
pub(super) fn connect(directory: &Path, mode: LeaseMode) -> RemoteLibraries {
    let timeout = Duration::from_secs_f64(Config::default().timeout);
    RemoteLibraries::new(directory, mode, Watchdog::new(timeout).into())
}

/// The settings file with `given` laid over it, not yet checked against the labels.
pub fn read_settings(
    directory: &Path,
    given: &[Setting],
) -> anyhow::Result<(Vec<Setting>, Config)> {
    let path = settings_path(directory);
    if !path.exists() {
        let name = directory.display();
        ensure!(
            !is_vacant(directory)?,
            "there is no array in {name}. `railyard init {name}` makes one"
        );
        bail!(
            "{name} is not empty, and has no railyard.toml. For a new array choose an empty directory. \
             For one that has lost its settings run `railyard recover {name} LIBRARY_PATH...`"
        );
    }
    let settings = [&config::read_file(&path)?, given].concat();
    let config = Config::default().with(&settings)?;
    Ok((settings, config))
}

pub(super) fn stored(label: &Label) -> anyhow::Result<Config> {
    let settings = config::read_text(&label.settings, "the label", Path::new("/"))?;
    Config::default()
        .with(&settings)
        .map(|first| first.grown_to(&label.geometry))
        .map_err(|error| anyhow::anyhow!("{error}. A later Railyard may have made this array"))
}

/// Checks the settings, and that no two libraries or halves of staging are one directory under
/// different names.
pub fn check_apart(store: &dyn Store, config: &Config) -> Result<(), ConfigError> {
    let mut config = config.clone();
    config.paths.iter_mut().chain(&mut config.staging.paths).for_each(|at| *at = store.resolve(at));
    config.check()
}

/// Makes a new array, and returns what its owner should know. If it fails, nothing is left of it.
pub fn create(directory: &Path, given: &[Setting]) -> anyhow::Result<Vec<String>> {
    let config = Config::default().with(given)?;
    config.check()?;
    ensure!(!settings_path(directory).exists(), "{} already holds an array", directory.display());
    let mut all = config.library_directories(directory);
    let own = HostStore.resolve(directory);
    ensure!(
        !all.iter()
            .map(|library| HostStore.resolve(library))
            .any(|library| own.starts_with(&library)
                || library.starts_with(controller_directory(&own))),
        ConfigError::Conflict(
            "array.paths must not take in the array's own directory or its controller".into()
        )
    );
    let inspected = connect(directory, LeaseMode::Inspect);
    check_apart(&*inspected.store, &config)?;
    let is_labelled = |path: &Path| Label::read(&HostStore, path).is_ok();
    if let Some(outer) =
        own.ancestors().skip(1).find(|at| is_labelled(at) || is_labelled(&controller_directory(at)))
    {
        bail!("{} belongs to an array, so no other is made inside it", outer.display());
    }
    discard_unfinished(directory, &all)?;
    all.push(directory.to_owned());

    // What is removed on failure: the topmost directories that are made here.
    let topmost =
        |path: &PathBuf| path.ancestors().take_while(|at| !at.exists()).last().map(Path::to_owned);
    let made: Vec<_> = all.iter().filter(|path| !is_remote(path)).filter_map(topmost).collect();
    for path in all.iter().rev() {
        ensure!(
            store::is_vacant(&*inspected.store, path)
                .with_context(|| format!("cannot read {}", path.display()))?,
            "{} is not empty, so no array is made there. `railyard recover` takes libraries that hold one",
            path.display()
        );
    }
    HostStore
        .create_directory(directory)
        .with_context(|| format!("cannot make {}", directory.display()))?;
    let _lock = lock(directory)?;
    ensure!(store::is_vacant(&HostStore, directory)?, "{} is not empty", directory.display());

    let libraries = connect(directory, LeaseMode::Recover);
    let (store, array) = (&*libraries.store, ArrayId(random()?));
    let make = || {
        fs::File::create(marker_path(directory, array))?;
        HostStore.sync_directory(directory)?;
        let (stamp, paths) =
            (Stamp { array, format: Format::NEWEST }, config.library_directories(directory));
        Stack::create(store, stamp, &config, directory)?;
        claim(store, directory, array, &paths);
        stored_settings::write(store, stamp, &config, &paths);
        save(directory, config.notable(), &config.paths)
    };
    let result = make();
    let _ = fs::remove_file(marker_path(directory, array));
    if result.is_err() {
        for name in ["label", "settings"] {
            all.iter().for_each(|path| _ = store.remove(&path.join(name)));
        }
        made.iter()
            .chain([&controller_directory(directory)])
            .for_each(|path| _ = fs::remove_dir_all(path));
    }
    result.map(|()| disks::cautions(directory, &config))
}

pub fn random() -> anyhow::Result<u128> {
    let mut bytes = [0; 16];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(u128::from_le_bytes(bytes))
}

/// A library in Ceph needs no claim, since it names its holder.
fn claimable(paths: &[PathBuf]) -> impl Iterator<Item = &PathBuf> {
    paths.iter().filter(|path| !is_remote(path))
}

/// Fails if the settings name a directory that a copy of the array, or its original, is using.
pub fn check_claims(
    store: &dyn Store,
    directory: &Path,
    array: ArrayId,
    config: &Config,
) -> anyhow::Result<()> {
    let claimant = Claimant { store, array, controller: &controller_directory(directory) };
    Ok(claimable(&config.data_directories(directory)).try_for_each(|path| claimant.check(path))?)
}

/// Format 1 made no claims, so there only the files' times can show a copy: `cp -a` makes a file
/// that was last changed before it was born. So does a move to another disk, which is why this is
/// no proof.
pub fn suspect_copy(
    store: &dyn Store,
    watchdog: &Watchdog,
    directory: &Path,
    array: ArrayId,
    config: &Config,
) -> Option<String> {
    let is_copy = |directory: &Path| {
        let label =
            disks::probe(watchdog, directory, |it| it.join("label").metadata()).ok()?.ok()?;
        Some(label.created().ok()? > label.modified().ok()?)
    };
    let controller = &controller_directory(directory);
    let claimant = Claimant { store, array, controller };
    let shared = |path: &&PathBuf| {
        store.list(path).is_ok() && claimant.lacks_claim(path) && is_copy(path) != Some(true)
    };
    let all = config.data_directories(directory);
    let shared = is_copy(controller)?.then(|| claimable(&all).find(shared))??;
    Some(format!(
        "{} has been copied or moved, and {} has not. If the original still exists, both use the same data",
        directory.display(),
        shared.display()
    ))
}

/// Marks directories as this array's. One that cannot be marked is only less well guarded.
pub fn claim(store: &dyn Store, directory: &Path, array: ArrayId, paths: &[PathBuf]) {
    let claimant = Claimant { store, array, controller: &controller_directory(directory) };
    for path in claimable(paths) {
        if let Err(error) = claimant.claim(path) {
            tracing::warn!("cannot mark {} as this array's: {error}", path.display());
        }
    }
}

/// Fails unless the settings file can name a library's directory.
pub fn check_nameable(directory: &Path, library: &Path) -> anyhow::Result<()> {
    let is_text = library.strip_prefix(directory).unwrap_or(library).to_str().is_some();
    ensure!(is_text, "{} is not UTF-8, so the settings cannot name it", library.display());
    Ok(())
}

/// Changes values in an array's settings file, atomically. Libraries inside the array's directory
/// are named from there, so that it can be moved.
pub fn save(
    directory: &Path,
    mut values: Vec<(&str, Value)>,
    libraries: &[PathBuf],
) -> anyhow::Result<()> {
    let relative = |path: &PathBuf| {
        path.strip_prefix(directory).unwrap_or(path).to_string_lossy().into_owned()
    };
    for (_, value) in values.iter_mut().filter(|(key, _)| *key == "array.paths") {
        *value = libraries.iter().map(relative).collect();
    }
    for (_, value) in values.iter_mut().filter(|(key, _)| *key == "staging.paths") {
        let paths = value.as_array().into_iter().flatten().filter_map(Value::as_str);
        *value = paths.map(|path| relative(&path.into())).collect();
    }
    let path = settings_path(directory);
    let text = match path.exists() {
        true => config::edit(Some(&path), values)?,
        false => format!(
            "# Railyard's settings. Those of the array's shape are fixed.\n\n{}",
            config::edit(None, values)?
        ),
    };
    let write = || -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(text.as_bytes())?;
        store::keep_owner(file.path())?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        HostStore.sync_directory(directory)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
