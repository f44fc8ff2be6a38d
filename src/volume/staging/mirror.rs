//! The staging files that are current, read and written as one.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tracing::warn;

use super::error::StagingError;
use super::file::StagingFile;
use super::record::Staged;
use crate::base::{Block, Error, Result, ZERO_BLOCK};
use crate::store::Source;

#[derive(Default)]
pub struct Mirror {
    files: RwLock<Arc<[Arc<StagingFile>]>>,
    /// Why each of the other files is out of use.
    problems: Mutex<BTreeMap<PathBuf, String>>,
}

/// What a read found of one block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    Intact,
    /// Read, but not from every copy that was tried.
    Flawed,
    Nowhere,
}

impl Mirror {
    pub fn files(&self) -> Arc<[Arc<StagingFile>]> {
        self.files.read().clone()
    }

    pub fn set_files(&self, files: Vec<Arc<StagingFile>>) {
        self.problems.lock().retain(|path, _| files.iter().all(|file| file.path != *path));
        *self.files.write() = files.into();
    }

    /// A file that has been removed stays in use while there is no other, and does not count.
    pub fn copies(&self) -> u64 {
        let (files, problems) = (self.files(), self.problems.lock());
        let sound = files.iter().filter(|file| !problems.contains_key(&file.path));
        BTreeSet::from_iter(sound.map(|file| file.id())).len() as u64
    }

    pub fn problem(&self) -> Option<String> {
        let problems: Vec<_> = self.problems.lock().values().cloned().collect();
        (!problems.is_empty()).then(|| problems.join("; "))
    }

    pub fn keep_problems_of(&self, paths: &[PathBuf]) {
        self.problems.lock().retain(|path, _| paths.contains(path));
    }

    pub fn note_problem(&self, path: &Path, problem: &StagingError) {
        if self.problems.lock().insert(path.to_owned(), problem.to_string()).is_none() {
            warn!("staging lacks a copy: {problem}");
        }
    }

    /// Does something to each file, and says whether all are still current. One that fails is
    /// dropped, unless all do or its disk is merely full: that is an error.
    pub fn each(&self, work: impl Fn(&StagingFile) -> io::Result<()>) -> Result<bool> {
        let mut kept = Vec::new();
        let mut failures = Vec::new();
        for file in self.files().iter() {
            match work(file).map_err(|error| StagingError::Io(file.path.clone(), error)) {
                Ok(()) => kept.push(file.clone()),
                Err(error) if error.is_full() => return Err(error.into()),
                Err(error) => failures.push((file.path.clone(), error)),
            }
        }
        if kept.is_empty() {
            return Err(failures.pop().map_or(StagingError::NoFiles, |(_, error)| error).into());
        }
        for (path, error) in &failures {
            self.note_problem(path, error);
            self.set_files(kept.clone());
        }
        Ok(failures.is_empty())
    }

    /// Reads blocks from whichever copy has them intact.
    pub fn read(&self, all: &[Staged], out: &mut [Block], source: Source) -> Result<Vec<Found>> {
        let files = self.files();
        let first = files.first().map(|file| file.read(all, out, source).map(|()| file));
        if matches!(&first, Some(Err(error)) if error.kind() == ErrorKind::WouldBlock) {
            return Err(Error::WouldWait);
        }
        let check = |(staged, data): (&Staged, &mut Block)| match source {
            _ if matches!(first, Some(Ok(file)) if file.covers(staged, data)) => Ok(Found::Intact),
            Source::CacheOnly => Err(Error::WouldWait),
            _ => Ok(match find(&files, staged, data, source) {
                Ok(true) => Found::Flawed,
                Ok(false) | Err(_) => Found::Nowhere,
            }),
        };
        all.iter().zip(out).map(check).collect()
    }

    /// Gives a current file the blocks that its device lacks and some copy has, and counts them.
    /// The caller keeps their cells from being used again meanwhile, and syncs.
    pub fn repair_copy(&self, target: &StagingFile, all: &[Staged]) -> io::Result<u64> {
        let files = self.files();
        let mut blocks = vec![ZERO_BLOCK; all.len()];
        let mut repaired = 0;
        let read = target.read(all, &mut blocks, Source::Device).is_ok();
        for (staged, data) in all.iter().zip(&mut blocks) {
            let intact = match read {
                true => target.covers(staged, data),
                false => has(target, staged, data, Source::Device).unwrap_or(false),
            };
            if !intact && find(&files, staged, data, Source::Any).unwrap_or(false) {
                target.write(&[(*staged, data)])?;
                repaired += 1;
            }
        }
        Ok(repaired)
    }

    /// The same for a file that has missed writes, whose cells may hold older versions. It fails if
    /// a dirty block cannot be read, since the file would then be no second copy of it.
    pub fn fill(&self, target: &StagingFile, all: &[(Staged, bool)]) -> io::Result<u64> {
        let files = self.files();
        let mut data = ZERO_BLOCK;
        let mut held = [ZERO_BLOCK];
        let mut copied = 0;
        for (staged, dirty) in all {
            let found = find(&files, staged, &mut data, Source::Any);
            if found.or_else(|error| if *dirty { Err(error) } else { Ok(false) })?
                && (target.read(&[*staged], &mut held, Source::Any).is_err() || held[0] != data)
            {
                target.write(&[(*staged, &data)])?;
                copied += 1;
            }
        }
        Ok(copied)
    }
}

/// Reads a block from the first file that has it intact. It fails if none does, but one might.
fn find(
    files: &[Arc<StagingFile>],
    staged: &Staged,
    data: &mut Block,
    source: Source,
) -> io::Result<bool> {
    let mut outcome = Ok(false);
    for file in files {
        match has(file, staged, data, source) {
            Ok(true) => return Ok(true),
            Ok(false) => {}
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}

fn has(file: &StagingFile, staged: &Staged, data: &mut Block, source: Source) -> io::Result<bool> {
    file.read(&[*staged], std::slice::from_mut(data), source).map(|()| file.covers(staged, data))
}
