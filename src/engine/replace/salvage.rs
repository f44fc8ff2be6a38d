//! Giving every library that is out of service a directory, before a salvage.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use parking_lot::MutexGuard;

use super::{Replacer, WAIT_STEP};
use crate::array::{LibraryReport, LibraryState, Replacement};
use crate::base::{LibraryId, Progress};
use crate::engine::advice::quoted;
use crate::engine::directory;
use crate::hardware::library::{Part, disc_path};

impl Replacer {
    /// What to do about each disc that an offline set lacks, though its library has returned, and that a
    /// spare has.
    pub(in crate::engine) fn discs_on_spares(&self) -> Vec<String> {
        let (array, mut advice) = (&self.stack.array, Vec::new());
        for spare in self.settings.get().spares {
            let Some(library) = Replacement::new(array, LibraryId(0), &spare).begun_for() else {
                continue;
            };
            for slot in Replacement::new(array, library, &spare).sets_to_restore() {
                let [from, to] =
                    [&spare, &self.directory_of(library)].map(|it| quoted(&disc_path(it, slot)));
                advice.push(format!(
                    "A spare has a disc that set {slot} lacks. Put it back first: mv --backup=numbered {from} {to}"
                ));
            }
        }
        advice
    }

    /// Puts its spare or a blank library in the place of each that is out of service, or else changes
    /// nothing.
    pub(in crate::engine) fn replace_failed_libraries(
        &self,
        paths: &[(LibraryId, PathBuf)],
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let array = &self.stack.array;
        let mut destinations = self.destinations.lock();
        // A spare that is still being built may yet get further.
        let has_spare = |library| self.begun_spare(library).is_some();
        while !destinations.is_empty() && array.geometry().libraries().iter().any(has_spare) {
            progress.reach(0.0)?;
            MutexGuard::unlocked(&mut destinations, || std::thread::sleep(WAIT_STEP));
        }
        let libraries = self.stack.refreshed_report().libraries;
        for (library, _) in paths {
            self.stack.check_part(Part::Library(*library))?;
            ensure!(
                libraries[library.index()].state == LibraryState::Failed,
                "library {library} is in service. `railyard replace` moves it"
            );
        }
        let mut config = self.settings.get();
        config.paths = array.membership().directories();
        let mut plan = Vec::new();
        for (library, report) in array.geometry().libraries().iter().zip(&libraries) {
            if report.state == LibraryState::Failed {
                let given = paths.iter().rfind(|(named, _)| *named == library);
                let path = self.choose_directory(library, report, given.map(|(_, path)| path))?;
                config.paths[library.index()] = path.clone().unwrap_or(report.path.clone());
                plan.push((library, path));
            }
        }
        directory::check_apart(self.stack.store(), &config)?;
        for (library, path) in &plan {
            let old = &libraries[library.index()].path;
            match path {
                Some(new) => {
                    Replacement::new(array, *library, new).install(|| self.save_path(old, new))?
                }
                None => array.renew_library(*library)?,
            }
        }
        for (library, _) in plan {
            self.note_replacement(library, &config.paths[library.index()])?;
        }
        array.poll_now();
        Ok(())
    }

    /// The library's spare, or an empty directory, or none if an injected fault is all that ails it.
    fn choose_directory(
        &self,
        library: LibraryId,
        report: &LibraryReport,
        given: Option<&PathBuf>,
    ) -> anyhow::Result<Option<PathBuf>> {
        let array = &self.stack.array;
        match (given, self.begun_spare(library)) {
            (Some(path), _) if self.has_part_of(library, path) => return Ok(Some(path.clone())),
            (Some(_), Some(spare)) => bail!(
                "the spare {} has part of library {library}, and takes its place. Leave out --path \
                 {library}, or name a copy of that directory there",
                spare.display()
            ),
            (None, Some(spare)) => return Ok(Some(spare)),
            (_, None) => {}
        }
        if given.is_none() && report.is_stopped_by_fault() && array.membership().has_label(library)
        {
            return Ok(None);
        }
        let path = given.unwrap_or(&report.path);
        let checked = match given {
            Some(_) => self.check_destination(&report.path, path),
            None => self.check_mounted(library, path),
        };
        checked
            .and_then(|()| Ok(Replacement::new(array, library, path).claim_directory()?))
            .with_context(|| {
                format!("library {library} needs an empty directory (--path {library}=DIR)")
            })?;
        Ok(Some(path.clone()))
    }
}
