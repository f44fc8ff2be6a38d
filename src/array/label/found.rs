//! Labelling a new array, and finding one again from its labels.

use std::io;
use std::path::{Path, PathBuf};

use super::{Label, LabelError, elect};
use crate::base::{ArrayId, Geometry};
use crate::hardware::library::FaultsError;
use crate::store::{Format, Sealed, Stamp, Store};

/// Puts a recovered catalog ahead of any that a library which was left out may bring back.
const RECOVERY_REVISIONS: u64 = 1 << 32;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Label(#[from] LabelError),
    #[error("no library of the array was found: {0}")]
    NoLabels(LabelError),
    #[error(
        "{0}. A mirror needs that label to tell which library is current. If it cannot be mended, \
         give `railyard recover` a new directory and every library"
    )]
    UnreadWitness(LabelError),
    #[error("cannot write the label in {0}: {1}")]
    Write(PathBuf, io::Error),
    #[error(transparent)]
    Faults(#[from] FaultsError),
}

/// An array's labels, read but not yet acted on.
pub struct FoundLabels {
    pub id: ArrayId,
    pub format: Format,
    /// The one to go by.
    pub label: Label,
    pub(in crate::array) witness: Option<Sealed<Label>>,
}

fn install(
    label: &Label,
    store: &dyn Store,
    directory: &Path,
    stamp: Stamp,
) -> Result<(), OpenError> {
    label
        .install(store, directory, stamp)
        .map_err(|error| OpenError::Write(directory.to_owned(), error))
}

impl FoundLabels {
    /// Labels the directories of a new array.
    pub fn create(
        store: &dyn Store,
        stamp: Stamp,
        (geometry, settings): (Geometry, String),
        controller: &Path,
        directories: &[PathBuf],
    ) -> Result<(), OpenError> {
        let label = Label::new(geometry, settings);
        for (library, directory) in geometry.libraries().iter().zip(directories) {
            install(&Label { library: Some(library), ..label.clone() }, store, directory, stamp)?;
        }
        install(&label, store, controller, stamp)
    }

    /// Reads the labels. The witness names the array, and without one most libraries do.
    pub fn read(
        store: &dyn Store,
        controller: Option<&Path>,
        directories: &[PathBuf],
    ) -> Result<Self, OpenError> {
        let mut labels = Vec::new();
        let (mut problem, mut unread_witness) = (None, None);
        for directory in directories.iter().map(PathBuf::as_path).chain(controller) {
            match Label::read(store, directory) {
                Ok(label) => labels.push(label),
                Err(error) if error.is_newer_format() => return Err(error.into()),
                Err(error @ LabelError::Io(..)) if Some(directory) == controller => {
                    unread_witness = Some(error)
                }
                Err(error) => _ = problem.get_or_insert(error),
            }
        }
        let votes = |id: ArrayId| {
            let same = labels.iter().filter(|label| label.array == id);
            (same.clone().any(|label| label.body.library.is_none()), same.count())
        };
        let id = labels.iter().rev().map(|label| label.array).max_by_key(|id| votes(*id));
        labels.retain(|label| Some(label.array) == id);
        let Some(Sealed { array, format, body }) = elect(&labels).cloned() else {
            let unlabelled =
                LabelError::Unlabelled(directories.first().cloned().unwrap_or_default());
            return Err(OpenError::NoLabels(problem.or(unread_witness).unwrap_or(unlabelled)));
        };
        // Here a library of a copy cannot be outvoted, so only a witness that is gone is done without.
        if let Some(error) = unread_witness.filter(|_| body.geometry.is_mirror()) {
            return Err(OpenError::UnreadWitness(error));
        }
        let witness = labels.into_iter().find(|label| label.body.library.is_none());
        Ok(Self { id: array, format, label: body, witness })
    }

    /// Whether the controller's directory is lost, or older than a library.
    pub fn is_witness_behind(&self) -> bool {
        let Label { revision, history, .. } = &self.label;
        self.witness
            .as_ref()
            .is_none_or(|it| (&it.body.revision, &it.body.history) != (revision, history))
    }

    /// Makes these labels the array's truth, by writing a new witness from them.
    pub fn adopt(mut self, store: &dyn Store, controller: &Path) -> Result<(), OpenError> {
        if self.label.geometry.is_mirror() {
            self.label.revision.0 += RECOVERY_REVISIONS;
        }
        let stamp = Stamp { array: self.id, format: self.format };
        install(&Label { library: None, ..self.label }, store, controller, stamp)
    }
}
