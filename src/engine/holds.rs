//! Holds, which keep snapshots from being deleted. They are stored with the snapshots.

use std::cell::Cell;

use anyhow::ensure;

use super::volume_stack::VolumeStack;
use crate::store::Format;
use crate::volume::{Annotation, Holder, MAX_HOLDS_OF_SNAPSHOT, SnapshotName};

/// The shingled map's manifest always has room for so many.
const MAX_HOLDS: usize = 256;

impl VolumeStack {
    /// Whether snapshots have ids and holds.
    pub fn annotates(&self) -> bool {
        self.array.stamp().format >= Format::V3
    }

    pub fn hold(&self, name: &SnapshotName, holder: &Holder) -> anyhow::Result<()> {
        self.check_can_change("hold", Format::V3)?;
        let snapshots = self.snapshots()?;
        let held = snapshots.held();
        let all = held.iter().flat_map(|it| &it.annotation.holds);
        let has_room = Cell::new(all.filter(|it| !it.is(holder)).count() < MAX_HOLDS);
        snapshots.annotate(name, &|Annotation { holds, .. }| {
            let others = holds.iter().filter(|it| !it.is(holder)).count();
            has_room.set(has_room.get() && others < MAX_HOLDS_OF_SNAPSHOT);
            if has_room.get() {
                holds.retain(|it| !it.is(holder));
                holds.insert(holder.clone());
            }
        })?;
        ensure!(
            has_room.get(),
            "a snapshot can have {MAX_HOLDS_OF_SNAPSHOT} holds, and a volume {MAX_HOLDS}. \
             `railyard snapshot DIR release` ends one"
        );
        Ok(())
    }

    pub fn release(&self, name: &SnapshotName, holder: &Holder) -> anyhow::Result<()> {
        self.check_can_change("release", Format::V3)?;
        Ok(self.snapshots()?.annotate(name, &|it| it.holds.retain(|other| !other.is(holder)))?)
    }

    /// Has `holder` hold just these snapshots. A failure leaves it with more, and never with none.
    pub fn move_hold(&self, holder: &Holder, names: &[&SnapshotName]) -> anyhow::Result<()> {
        names.iter().try_for_each(|name| self.hold(name, holder))?;
        let mut old = self.snapshots()?.held();
        old.retain(|it| it.annotation.holds.iter().any(|other| other.is(holder)));
        old.retain(|it| !names.contains(&&it.name));
        old.iter().try_for_each(|it| self.release(&it.name, holder))
    }
}
