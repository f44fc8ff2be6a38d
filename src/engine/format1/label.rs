//! The label, which has no field for the array's history.
//!
//! The history rides along as a comment at the end of the settings. The release of format 1 ignores
//! it and passes it on, so copies that part from now on are told apart in this format too.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::stored_as;
use crate::array::{self, History, Revision};
use crate::base::{Geometry, Libraries, LibraryId, Slot};
use crate::hardware::disc::{Generation, ServerRun};

/// The confirmed run follows it, and then all the runs, each as `NUMBER:NONCE` in hexadecimal.
const COMMENT: &str = "\n# runs ";

#[derive(Serialize, Deserialize)]
pub struct LabelV1 {
    library: Option<LibraryId>,
    geometry: Geometry,
    settings: String,
    revision: Revision,
    catalog: BTreeMap<Slot, SetEntryV1>,
}

#[derive(Serialize, Deserialize)]
struct SetEntryV1 {
    generation: Generation,
    stale: Libraries,
    open: bool,
}

stored_as!(array::Label, LabelV1);

fn parse_history(comment: &str) -> Option<History> {
    let run = |word: &str| {
        let (number, nonce) = word.split_once(':')?;
        let hexadecimal = |digits| u64::from_str_radix(digits, 16).ok();
        Some(ServerRun { number: hexadecimal(number)?, nonce: hexadecimal(nonce)? })
    };
    let mut runs = comment.split_whitespace().map(run);
    Some(History { confirmed: runs.next()??, runs: runs.collect::<Option<_>>()? })
}

impl From<&array::Label> for LabelV1 {
    fn from(label: &array::Label) -> Self {
        let array::Label { library, geometry, revision, ref history, .. } = *label;
        let runs = [&history.confirmed].into_iter().chain(&history.runs);
        let runs: Vec<_> = runs.map(|run| format!("{:x}:{:x}", run.number, run.nonce)).collect();
        let settings = format!("{}{COMMENT}{}", label.settings, runs.join(" "));
        let entry = |(slot, &array::SetEntry { generation, stale, open, .. }): (&Slot, _)| {
            (*slot, SetEntryV1 { generation, stale, open })
        };
        Self {
            library,
            geometry,
            settings,
            revision,
            catalog: label.catalog.iter().map(entry).collect(),
        }
    }
}

impl From<LabelV1> for array::Label {
    fn from(LabelV1 { library, geometry, settings, revision, catalog }: LabelV1) -> Self {
        let (settings, comment) = settings.split_once(COMMENT).unwrap_or((&settings, ""));
        let settings = settings.to_owned();
        let history = parse_history(comment).unwrap_or_default();
        let entry = |(slot, SetEntryV1 { generation, stale, open })| {
            (
                slot,
                array::SetEntry {
                    generation,
                    stale,
                    open,
                    unconverted: true,
                    ..Default::default()
                },
            )
        };
        let catalog = catalog.into_iter().map(entry).collect();
        Self { library, geometry, settings, revision, catalog, history }
    }
}
