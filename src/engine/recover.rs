//! `railyard recover`: making an array's directory again from its libraries.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::directory::{claim, connect, save, settings_path, stored};
use super::fence::{check_unheld, leave_note, lock};
use super::stack::controller_directory;
use super::stored_settings;
use crate::array::{Claimant, FoundLabels, Label, LabelError, SetEntry};
use crate::base::{Libraries, LibraryId};
use crate::engine::config::{self, Config};
use crate::store::{self, HostStore, LeaseMode, Store, is_remote};
use crate::volume::staging;

/// Taking libraries in Ceph from a controller that has not let them go.
#[derive(Clone, Copy)]
pub struct Takeover {
    pub abandon_staging: bool,
}

/// What the given libraries make.
struct Survey {
    found: FoundLabels,
    /// With the paths of all the libraries.
    config: Config,
    present: Libraries,
    left_out: Vec<String>,
    /// The paths that may yet turn out to hold the other libraries, the likeliest first.
    away: Vec<PathBuf>,
}

pub struct Recovered {
    pub libraries: usize,
    pub of: usize,
    /// How many it takes to be on line.
    pub needed: usize,
    /// Why each of the other paths was of no use.
    pub left_out: Vec<String>,
    /// The settings that are not restored, since they were about the old host, as `KEY=VALUE`.
    pub unrestored: Vec<String>,
}

impl Survey {
    fn require_quorum(&self) -> anyhow::Result<()> {
        let (count, needed) = (self.present.len(), usize::from(self.config.data_libraries));
        ensure!(
            count >= needed,
            "only {count} libraries were found, and the array needs {needed} of its {}{}. If the \
             others are lost for good, --beyond-parity leads on to a salvage",
            self.config.paths.len(),
            self.left_out.iter().flat_map(|why| [". Left out: ", why]).collect::<String>()
        );
        Ok(())
    }

    fn present_paths(&self) -> Vec<PathBuf> {
        self.present.iter().map(|library| self.config.paths[library.index()].clone()).collect()
    }
}

fn survey(store: &dyn Store, directory: &Path, given: &[PathBuf]) -> anyhow::Result<Survey> {
    // The controller is not to be believed.
    let found = FoundLabels::read(store, None, given)?;
    given
        .iter()
        .map(|library| library.join("label"))
        .find(|label| label.exists())
        .inspect(|label| store::act_for_owner_of(label));
    let config = stored(&found.label)?;
    let mut paths = config.library_directories(directory);
    let mut revisions = vec![None; paths.len()];
    let (mut left_out, mut away) = (Vec::new(), Vec::new());
    for path in given {
        match Label::read(store, path) {
            Ok(label) if label.array != found.id => {
                bail!("{} belongs to another array than the rest", path.display())
            }
            Ok(label) if found.label.has_diverged_from(&label.body) => {
                // It may be the only one that is current, and its controller must not be passed by.
                ensure!(
                    !is_remote(path),
                    "{} has been written apart from the rest. Give the libraries where they are \
                     now, as the old controller's railyard.toml does",
                    path.display()
                );
                left_out.push(format!("{} comes from a copy that was written too", path.display()));
            }
            Ok(label) => {
                let Some(library) = label.body.library.filter(|at| at.index() < paths.len()) else {
                    continue;
                };
                if revisions[library.index()] < Some(label.body.revision) {
                    (paths[library.index()], revisions[library.index()]) =
                        (path.clone(), Some(label.body.revision));
                }
            }
            Err(error) => {
                match error {
                    _ if away.contains(path) => {}
                    LabelError::Io(..) => away.insert(0, path.clone()),
                    LabelError::Empty(_) | LabelError::NoDirectory(_) => away.push(path.clone()),
                    _ => {}
                }
                left_out.push(error.to_string());
            }
        }
    }
    let numbered = (0..).map(LibraryId).zip(&revisions).filter(|(_, it)| it.is_some());
    let present: Libraries = numbered.map(|(library, _)| library).collect();
    // A missing library's usual place may hold one of the others.
    for missing in (0..paths.len()).filter(|at| revisions[*at].is_none()) {
        if given.contains(&paths[missing])
            && paths.iter().filter(|path| **path == paths[missing]).count() > 1
        {
            paths[missing].set_extension("new");
        }
    }
    Ok(Survey { found, config: Config { paths, ..config }, present, left_out, away })
}

impl Takeover {
    /// Fails if the old controller would keep anything that counts.
    fn check(self, store: &dyn Store, survey: &Survey) -> anyhow::Result<()> {
        let Survey { found, config, present, .. } = survey;
        let left = config.paths.len() - present.len();
        ensure!(
            left < config.data_libraries.into(),
            "the old controller would keep {left} of the libraries, and could go on with those. Give \
             more of them, or stop it and recover without --take-over"
        );
        let all = found.label.geometry.libraries();
        let suffice = |some: Libraries| some.len() >= config.data_libraries.into();
        let is_kept = |set: &SetEntry| suffice(*present - set.stale) || !suffice(all - set.stale);
        ensure!(
            found.label.catalog.values().all(is_kept),
            "some of these libraries have missed writes, so parity cannot stand in for those that \
             would be left behind"
        );
        ensure!(
            self.abandon_staging || !staging::is_in_use(store, found.id, &survey.present_paths()),
            "the array has staging, which would be left behind with flushed writes in it. If the old \
             controller works, run `railyard migrate` there, stop it, and recover without \
             --take-over. Otherwise --abandon-staging gives those writes up"
        );
        Ok(())
    }
}

pub fn recover(
    directory: &Path,
    given: &[PathBuf],
    takeover: Option<Takeover>,
    beyond_parity: bool,
) -> anyhow::Result<Recovered> {
    let look = |store: &dyn Store, given: &[PathBuf]| {
        let survey = survey(store, directory, given)?;
        if beyond_parity { Ok(survey) } else { survey.require_quorum().map(|()| survey) }
    };
    // Every refusal comes before any library is taken.
    let inspected =
        connect(directory, takeover.map_or(LeaseMode::InspectStopped, |_| LeaseMode::Inspect));
    inspected.take(given)?;
    let first_look = look(&*inspected.store, given)?;
    let local = first_look.config.paths.iter().filter(|path| !is_remote(path) && path.exists());
    let _libraries = local.clone().map(|path| lock(path)).collect::<Result<Vec<_>, _>>()?;
    let controller = controller_directory(directory);
    let claimant =
        Claimant { store: &HostStore, array: first_look.found.id, controller: &controller };
    local.into_iter().try_for_each(|path| check_unheld(path, claimant.claimed_as(path)))?;
    takeover.map(|it| it.check(&*inspected.store, &first_look)).transpose()?;

    if Label::read(&HostStore, &controller).is_ok_and(|it| it.array != first_look.found.id) {
        bail!("{} holds another array. Recover into an empty directory", directory.display());
    }
    let made: Vec<_> = [&*controller, directory].into_iter().filter(|at| !at.exists()).collect();
    // Not left empty, since after an interruption `serve` would then make a new array here.
    HostStore
        .create_directory(&controller)
        .with_context(|| format!("cannot make {}", directory.display()))?;
    let _lock = lock(directory)?;
    let note = leave_note(directory)?;

    let libraries =
        connect(directory, takeover.map_or(LeaseMode::Recover, |_| LeaseMode::TakeOver));
    let store = &*libraries.store;
    let present = first_look.present_paths();
    let taken = libraries.take(&present).map_err(anyhow::Error::from).and_then(|()| {
        present.iter().filter(|path| is_remote(path)).try_for_each(|path| {
            store.list(path).map(drop).with_context(|| format!("cannot take {}", path.display()))
        })
    });
    if taken.is_err() {
        drop(note);
        made.iter().for_each(|path| _ = fs::remove_dir(path));
    }
    taken?;
    // The labels may have changed until the old controller was fenced.
    let is_taken = |path: &&PathBuf| !is_remote(path) || present.contains(path);
    let given: Vec<_> = given.iter().filter(is_taken).cloned().collect();
    let second_look = look(store, &given)?;
    let present = second_look.present_paths();
    let Survey { found, mut config, .. } = second_look;
    // Any order will do, since the labels decide when they return.
    let mut away = first_look.away;
    away.retain(|path| !config.paths.contains(path));
    let missing = config.paths.iter_mut().filter(|path| !given.contains(path));
    missing.zip(away).for_each(|(missing, away)| *missing = away);

    let settings = settings_path(directory);
    if settings.exists()
        && config::read_file(&settings).and_then(|old| config.changed_by(&old)).is_err()
    {
        fs::rename(&settings, settings.with_extension("toml.old"))?;
    }
    // Those of a file that has survived stand.
    let kept = config::read_file(&settings).unwrap_or_default();
    let mut stored = stored_settings::find(store, found.id, &present);
    stored.retain(|it| kept.iter().all(|other| other.key != it.key));
    let (portable, others): (Vec<_>, Vec<_>) =
        stored.into_iter().partition(|it| it.key().is_ok_and(|key| !key.is_about_host()));
    let config = config.with(&portable)?;
    claim(store, directory, found.id, &present);
    found.adopt(&HostStore, &controller)?;
    save(directory, config.notable(), &config.paths)?;
    Ok(Recovered {
        libraries: present.len(),
        of: config.paths.len(),
        needed: config.data_libraries.into(),
        left_out: first_look.left_out,
        unrestored: others.iter().map(|it| format!("{}={}", it.key, it.value)).collect(),
    })
}
