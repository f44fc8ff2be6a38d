//! The label as it is stored. What format 3 has added comes last, where older formats leave it out.

use serde::{Deserialize, Serialize};

use super::{History, Label, Revision, SetEntries};
use crate::base::{Addition, Additions, Geometry, LibraryId};

#[derive(Serialize, Deserialize)]
pub struct StoredLabel {
    library: Option<LibraryId>,
    geometry: Geometry,
    settings: String,
    revision: Revision,
    catalog: SetEntries,
    history: History,
    additions: Vec<Addition>,
    /// How many of those each set of the catalog has taken in. It is empty if there are none.
    taken_in: Vec<u8>,
}

impl From<Label> for StoredLabel {
    fn from(Label { library, geometry, settings, revision, catalog, history }: Label) -> Self {
        let additions = Vec::from_iter(geometry.additions.iter());
        let taken_in = catalog.values().filter(|_| !additions.is_empty()).map(|it| it.additions);
        let taken_in = taken_in.collect();
        Self { library, geometry, settings, revision, catalog, history, additions, taken_in }
    }
}

impl TryFrom<StoredLabel> for Label {
    type Error = &'static str;

    fn try_from(stored: StoredLabel) -> Result<Self, Self::Error> {
        let StoredLabel { library, settings, revision, mut catalog, history, .. } = stored;
        if stored.taken_in.len() != if stored.additions.is_empty() { 0 } else { catalog.len() } {
            return Err("it does not say which libraries each set has");
        }
        catalog.values_mut().zip(stored.taken_in).for_each(|(it, count)| it.additions = count);
        let additions = stored.additions.into_iter().try_fold(Additions::default(), Additions::and);
        let additions = additions.ok_or("it has too many libraries")?;
        let geometry = Geometry { additions, ..stored.geometry };
        Ok(Self { library, geometry, settings, revision, catalog, history })
    }
}
