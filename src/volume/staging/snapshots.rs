//! Snapshots, which are offered only over a layout that has them.
//!
//! A rollback or a receive replaces what lies below, and all that is staged must go in the same
//! instant. So the journal first notes the layout's era, and staging is *in doubt*. If the layout
//! is then found in another era, whether at once or after a crash, what is staged counts for
//! nothing. Nothing is staged or migrates until the doubt is resolved.

use std::sync::Arc;

use super::migrate::Migrator;
use super::record::TableChange;
use super::staged::StagedBlocks;
use crate::base::{Error, Progress, Result};
use crate::volume::{
    Annotation, BlockReader, Era, Fill, LayoutAdmin, ResumePoint, Snapshot, SnapshotError,
    SnapshotId, SnapshotName, SnapshotReport, Snapshots,
};

pub struct StagedSnapshots {
    inner: Arc<dyn LayoutAdmin>,
    staged: Arc<StagedBlocks>,
    migrator: Arc<Migrator>,
}

impl StagedSnapshots {
    pub fn new(
        inner: Arc<dyn LayoutAdmin>,
        staged: Arc<StagedBlocks>,
        migrator: Arc<Migrator>,
    ) -> Self {
        Self { inner, staged, migrator }
    }

    fn below(&self) -> Result<&dyn Snapshots> {
        self.inner.snapshots().ok_or(Error::NoSnapshots)
    }

    /// Runs `work` while the layout below has all that was staged.
    pub fn while_drained(
        &self,
        work: impl FnOnce() -> Result<(), SnapshotError>,
    ) -> Result<(), SnapshotError> {
        self.migrator.drain(Progress::UNWATCHED)?;
        let _migrating = self.migrator.lock();
        work()
    }

    pub fn replace_below(
        &self,
        replace: impl FnOnce(&dyn Snapshots) -> Result<(), SnapshotError>,
    ) -> Result<(), SnapshotError> {
        let below = self.below()?;
        let _migrating = self.migrator.lock();
        self.migrator.resolve_while_migrating()?;
        let era = below.era()?;
        self.staged.journal().record(TableChange::Doubt(Some(era)))?;
        let replaced = replace(below);
        // If this fails, the next change or `maintain` does it.
        let _ = self.migrator.resolve_while_migrating();
        replaced
    }
}

impl Snapshots for StagedSnapshots {
    fn list(&self) -> Result<Vec<Snapshot>> {
        self.below()?.list()
    }

    fn ids(&self) -> Result<Vec<SnapshotId>> {
        self.below()?.ids()
    }

    fn history(&self) -> Result<Vec<(SnapshotId, Snapshot)>> {
        self.below()?.history()
    }

    fn survey(&self) -> Result<Vec<SnapshotReport>> {
        self.below()?.survey()
    }

    fn freed_by(&self, first: &SnapshotName, last: &SnapshotName) -> Result<u64> {
        self.below()?.freed_by(first, last)
    }

    fn held(&self) -> Vec<Snapshot> {
        self.below().map(Snapshots::held).unwrap_or_default()
    }

    fn resume_point(&self) -> Option<ResumePoint> {
        self.inner.snapshots()?.resume_point()
    }

    fn are_permanent(&self) -> bool {
        self.below().is_ok_and(Snapshots::are_permanent)
    }

    fn create(&self, snapshot: Snapshot) -> Result<(), SnapshotError> {
        let below = self.below()?;
        if below.list()?.iter().any(|other| other.name == snapshot.name) {
            return Err(SnapshotError::Exists(snapshot.name));
        }
        self.while_drained(|| below.create(snapshot))
    }

    fn delete(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        let _migrating = self.migrator.lock();
        self.below()?.delete(name)
    }

    fn annotate(
        &self,
        name: &SnapshotName,
        change: &dyn Fn(&mut Annotation),
    ) -> Result<(), SnapshotError> {
        self.below()?.annotate(name, change)
    }

    fn open(&self, name: &SnapshotName) -> Option<Arc<dyn BlockReader>> {
        self.inner.snapshots()?.open(name)
    }

    fn roll_back(&self, name: &SnapshotName) -> Result<(), SnapshotError> {
        self.replace_below(|below| below.roll_back(name))
    }

    fn receive(
        &self,
        snapshot: Snapshot,
        blocks: u64,
        resume: Option<&ResumePoint>,
        fill: Fill<'_>,
    ) -> Result<(), SnapshotError> {
        self.migrator.drain(Progress::UNWATCHED)?;
        self.replace_below(|below| below.receive(snapshot, blocks, resume, fill))
    }

    fn abandon_receive(&self) -> Result<()> {
        self.below()?.abandon_receive()
    }

    fn era(&self) -> Result<Era> {
        self.below()?.era()
    }

    fn settle(&self) -> Result<Era> {
        self.migrator.resolve_doubt()?;
        self.era()
    }
}
