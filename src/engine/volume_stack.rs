//! The layers that each volume has for itself, over the array that all share.

use std::sync::Arc;

use crate::array::Array;
use crate::base::VolumeId;
use crate::store::Format;
use crate::volume::controller::Controller;
use crate::volume::{
    LayoutAdmin, ReadOnly, SnapshotName, SnapshotPath, Volume, VolumeName, VolumeSpec,
};

#[derive(Clone)]
pub struct VolumeStack {
    pub id: VolumeId,
    /// As it was when this was opened. The drive has none.
    pub spec: Option<VolumeSpec>,
    pub array: Arc<Array>,
    /// For the drive, with staging in front if that is on.
    pub layout: Arc<dyn LayoutAdmin>,
    pub controller: Arc<Controller>,
}

impl VolumeStack {
    pub fn name(&self) -> Option<&VolumeName> {
        self.spec.as_ref().map(|it| &it.name)
    }

    /// For a sentence.
    pub fn title(&self) -> String {
        self.name().map_or("the drive".to_owned(), |name| format!("volume {name}"))
    }

    pub fn path(&self, snapshot: &SnapshotName) -> SnapshotPath {
        SnapshotPath::new(self.name(), snapshot)
    }

    pub fn is_read_only(&self) -> bool {
        self.controller.read_only()
    }

    /// Fails if the array cannot take a change that came with a format.
    pub(super) fn check_can_change(&self, what: &str, since: Format) -> anyhow::Result<()> {
        anyhow::ensure!(!self.is_read_only(), "the server is read-only, and allows no {what}");
        let format = self.array.stamp().format;
        anyhow::ensure!(
            format >= since,
            "format {} allows no {what}. Run `railyard upgrade` first",
            format.number()
        );
        Ok(())
    }

    /// A snapshot as a drive of its own, which refuses writes.
    pub fn open_snapshot(&self, name: &SnapshotName) -> Option<Controller> {
        let snapshot = ReadOnly(self.layout.snapshots()?.open(name)?);
        Some(self.controller.sibling(Arc::new(snapshot), None))
    }
}
