//! The volumes that share one log: making, changing and deleting them, and what concerns several.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::census::Referrer;
use super::handle::LogHandle;
use super::map::{Layer, LayerId, Outline, Top, VolumeState};
use super::read::MapReader;
use super::receipt::LogReceipt;
use super::record::Body;
use super::scheduler::CommitScheduler;
use super::shape::Shape;
use super::shared::SharedLog;
use super::writer::{LogWriter, ManifestEntry};
use crate::array::Array;
use crate::base::{
    ArrayBlock, Error, Progress, Result, Shortage, Size, VolumeBlock, VolumeId, Wait, bytes_in,
};
use crate::volume::{
    Attachment, BlockReader, MAX_SNAPSHOTS, MAX_VOLUMES, ResumePoint, Snapshot, SnapshotError,
    SnapshotId, SnapshotName, SnapshotPath, VolumeName, VolumeSpec,
};

/// Chooses one of a volume's snapshots that may be deleted to make room, and keeps everyone from it
/// meanwhile.
pub type Expendable =
    Box<dyn Fn(VolumeId, &[Snapshot]) -> Option<(SnapshotName, Attachment)> + Send + Sync>;

pub struct Volumes {
    pub(super) log: Arc<LogHandle>,

    /// Those that a receive is running for. A layer that a crash has left of one is nobody's.
    pub(super) receiving: Mutex<BTreeSet<VolumeId>>,
    /// What refused the last write, if only the operator can end that.
    pub(super) shortage: Mutex<Option<Shortage>>,
    /// How often background work has found nothing to do since the last change.
    pub(super) idle_steps: AtomicU32,
    pub(super) scheduler: CommitScheduler,
    pub(super) expendable: Expendable,
}

pub struct VolumeInfo {
    pub id: VolumeId,
    pub spec: VolumeSpec,
    /// What it and its snapshots store.
    pub used_blocks: u64,
    pub snapshots: usize,
    /// The snapshot that it is a clone of, unless that has been deleted.
    pub origin: Option<SnapshotPath>,
}

#[derive(Debug, thiserror::Error)]
pub enum VolumeError {
    #[error("there is already a volume named {0}")]
    Exists(VolumeName),
    #[error("the name {0} could be mistaken for the export of the drive's snapshot {1}")]
    Ambiguous(VolumeName, SnapshotName),
    #[error(
        "an array can have {MAX_VOLUMES} volumes at a time, and {} in its life",
        VolumeId::LAST
    )]
    TooMany,
    #[error("the array has only {} that it can reserve for this volume", Size(bytes_in(*.0)).rounded())]
    CannotReserve(u64),
    #[error("the volume's settings are beyond their limits")]
    BeyondLimits,
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
}

impl From<Error> for VolumeError {
    fn from(error: Error) -> Self {
        Self::Snapshot(error.into())
    }
}

fn path_of(outline: &Outline, layer: &Layer) -> Option<SnapshotPath> {
    let volume = outline.spec(layer.id().volume()).map(|it| &it.name);
    Some(SnapshotPath::new(volume, &layer.snapshot.as_ref()?.name))
}

/// Why a volume cannot have a name, if so.
fn name_conflict(outline: &Outline, volume: VolumeId, name: &VolumeName) -> Option<VolumeError> {
    if outline.specs().any(|(id, other)| id != volume && other.name == *name) {
        return Some(VolumeError::Exists(name.clone()));
    }
    let mut names = outline.layers_of(VolumeId::DRIVE).filter_map(|it| it.snapshot.as_ref());
    let rival = names.find(|it| it.name.stem() == name.as_str())?;
    Some(VolumeError::Ambiguous(name.clone(), rival.name.clone()))
}

impl Volumes {
    /// Reads nothing yet, since the array may be offline.
    pub fn new(array: Arc<Array>, shape: Shape, controller: &Path, expendable: Expendable) -> Self {
        let receipt = Arc::new(LogReceipt::new(array.clone(), controller));
        let log = LogHandle::new(SharedLog::new(array, shape, receipt));
        let (receiving, shortage, idle_steps, scheduler) = Default::default();
        Self { log, receiving, shortage, idle_steps, scheduler, expendable }
    }

    /// Reads the map, if that has not been done. Until then, the methods that cannot fail know of no
    /// volume.
    pub fn load(&self) -> Result<()> {
        self.log.load(Wait::Yes)
    }

    /// The named volumes, oldest first.
    pub fn list(&self) -> Vec<VolumeInfo> {
        let map = self.log.map();
        let outline = &map.outline;
        let describe = |(id, spec): (VolumeId, &VolumeSpec)| {
            let parent = outline.layers_of(id).next().and_then(|it| it.parent);
            VolumeInfo {
                id,
                spec: spec.clone(),
                used_blocks: map.used_by(id),
                snapshots: outline.layers_of(id).filter(|it| it.snapshot.is_some()).count(),
                origin: parent.and_then(|it| path_of(outline, &outline.layers[&it])),
            }
        };
        outline.specs().map(describe).collect()
    }

    pub fn find(&self, name: &VolumeName) -> Option<VolumeId> {
        self.log.map().outline.specs().find(|it| it.1.name == *name).map(|it| it.0)
    }

    pub fn exists(&self, volume: VolumeId) -> bool {
        self.log.map().outline.volumes.contains_key(&volume)
    }

    pub fn spec(&self, volume: VolumeId) -> Option<VolumeSpec> {
        self.log.map().outline.spec(volume).cloned()
    }

    /// Those of the named volumes that are `wanted`, volume by volume and oldest first.
    pub fn snapshots(
        &self,
        wanted: impl Fn(VolumeId, &Snapshot) -> bool,
    ) -> Vec<(VolumeName, Snapshot)> {
        let outline = &self.log.map().outline;
        let mut found = Vec::new();
        for (id, spec) in outline.specs() {
            let some = outline.snapshots(id).filter(|it| wanted(id, &it.1));
            found.extend(some.map(|it| (spec.name.clone(), it.1)));
        }
        found
    }

    /// The named volumes' receives that wait to be resumed.
    pub fn resume_points(&self) -> Vec<(VolumeId, Option<VolumeName>, ResumePoint)> {
        let outline = &self.log.map().outline;
        let point = |(id, state): (&VolumeId, &VolumeState)| {
            let point = state.resume_point.clone()?;
            Some((*id, Some(state.spec.as_ref()?.name.clone()), point))
        };
        outline.volumes.iter().filter_map(point).collect()
    }

    /// The named volumes that have blocks in `lost`, and which. It works while the array is offline.
    pub fn preview_owners(
        &self,
        lost: &[Range<ArrayBlock>],
    ) -> Result<Vec<(VolumeName, Vec<Range<VolumeBlock>>)>> {
        let (log, mut found) = (self.log.preview()?.0, Vec::new());
        let named = Vec::from_iter(log.map().outline.specs().map(|(id, it)| (id, it.name.clone())));
        for (id, name) in named {
            let owners = MapReader::new(log.clone(), Top::Volume(id)).owners(lost)?;
            found.extend((!owners.is_empty()).then_some((name, owners)));
        }
        Ok(found)
    }

    /// Counts out the blocks that have been replaced, so that `list` is exact.
    pub fn settle_counts(&self) -> Result<()> {
        self.log.write(LogWriter::account_all)
    }

    /// The blocks that deleting each volume would free, with its snapshots. It may read the discs.
    pub fn freed_by_each(&self, progress: Progress<'_>) -> Result<BTreeMap<VolumeId, u64>> {
        let mut layers = Vec::from_iter(self.log.map().outline.layers.keys().copied());
        layers.retain(|id| id.volume() != VolumeId::DRIVE);
        let referrer_of = |layer: &Layer| match layer.id().volume() {
            VolumeId::DRIVE => Referrer::Others,
            volume => Referrer::Only(volume),
        };
        let mut freed = self.log.count_by_referrer(&layers, &referrer_of, progress)?;
        layers.iter().for_each(|id| _ = freed.entry(id.volume()).or_default());
        Ok(freed)
    }

    /// The same for deleting all snapshots of all volumes.
    pub fn freed_by_all_snapshots(&self, progress: Progress<'_>) -> Result<u64> {
        let map = self.log.map();
        let layers = map.outline.layers.values().filter(|it| it.snapshot.is_some());
        let layers = Vec::from_iter(layers.map(Layer::id));
        drop(map);
        self.freed_by(&layers, progress)
    }

    /// The same for the snapshots of some layers, which are ascending.
    pub(super) fn freed_by(&self, layers: &[LayerId], progress: Progress<'_>) -> Result<u64> {
        let referrer_of = |it: &Layer| match layers.binary_search(&it.id()) {
            Ok(_) => Referrer::Only(()),
            Err(_) => Referrer::Others,
        };
        Ok(self.log.count_by_referrer(layers, &referrer_of, progress)?.values().sum())
    }

    /// Makes a volume that is empty, or else a clone. It needs format 3.
    pub fn create(
        &self,
        spec: VolumeSpec,
        origin: Option<&SnapshotId>,
    ) -> Result<VolumeId, VolumeError> {
        let origin = origin.map(|it| LayerId(it.serial));
        self.log.write(|writer| {
            let (last, count) = {
                let outline = &self.log.map().outline;
                (outline.last_volume, outline.volumes.len())
            };
            if last == VolumeId::LAST || count > MAX_VOLUMES {
                return Ok(Err(VolumeError::TooMany));
            }
            let volume = VolumeId(last.0 + 1);
            if let Some(refusal) = self.refusal(writer, volume, &spec)? {
                return Ok(Err(refusal));
            }
            let gone =
                origin.and_then(|it| self.log.map().outline.layer_at(Top::Snapshot(it)).err());
            if let Some(gone) = gone {
                return Ok(Err(gone.into()));
            }
            let body = Body::NewVolume { spec: spec.into(), origin };
            writer.record(*LayerId::all_of(volume).start(), body).map(|()| Ok(volume))
        })?
    }

    /// One that is made smaller must have been trimmed beyond its new end.
    pub fn change(
        &self,
        volume: VolumeId,
        change: impl Fn(&mut VolumeSpec),
    ) -> Result<(), VolumeError> {
        self.log.write_to_free(|writer| {
            let Some(old) = self.spec(volume) else { return Ok(Err(Error::VolumeDeleted.into())) };
            let mut spec = old.clone();
            change(&mut spec);
            if spec == old {
                return Ok(Ok(()));
            }
            if let Some(refusal) = self.refusal(writer, volume, &spec)? {
                return Ok(Err(refusal));
            }
            let layer = writer.last_layer(volume)?;
            writer.record(layer, Body::ChangeVolume(spec.into())).map(Ok)
        })?
    }

    /// Why a volume cannot be given `spec`, if so.
    fn refusal(
        &self,
        writer: &mut LogWriter,
        volume: VolumeId,
        spec: &VolumeSpec,
    ) -> Result<Option<VolumeError>> {
        if !spec.is_within_limits() {
            return Ok(Some(VolumeError::BeyondLimits));
        }
        if let Some(conflict) = name_conflict(&self.log.map().outline, volume, &spec.name) {
            return Ok(Some(conflict));
        }
        let old = self.spec(volume);
        let most = |writer: &LogWriter| {
            let (shape, map) = (self.log.shape(), self.log.map());
            let taken = writer.usage().live_blocks + map.reserved_against(volume);
            let room = shape.capacity_blocks - shape.leaf_allowance();
            map.used_by(volume) + room.saturating_sub(taken)
        };
        if spec.reservation > old.as_ref().map_or(0, |it| it.reservation)
            && !writer.shed_until(|writer| most(writer) >= spec.reservation)?
        {
            return Ok(Some(VolumeError::CannotReserve(most(writer))));
        }
        let entry = match &old {
            None => ManifestEntry::Volume(spec),
            Some(old) => {
                ManifestEntry::Bytes(spec.access.bytes().saturating_sub(old.access.bytes()))
            }
        };
        Ok((!writer.can_list(entry)?).then_some(SnapshotError::MapFull.into()))
    }

    /// With all its snapshots. What its clones share stays.
    pub fn delete(&self, volume: VolumeId) -> Result<()> {
        self.log.write_to_free(|writer| {
            let layer = writer.last_layer(volume)?;
            writer.record_deletion(layer, Body::DeleteVolume)
        })?;
        self.note_freeing();
        Ok(())
    }

    /// Some change may have led to free room.
    pub(super) fn note_freeing(&self) {
        self.idle_steps.store(0, Relaxed);
        *self.shortage.lock() = None;
    }

    /// Makes sure that each volume can have one more snapshot, with this name, or says why not.
    pub(super) fn snapshot_refusal(
        &self,
        writer: &mut LogWriter,
        wanted: &[(VolumeId, &SnapshotName)],
    ) -> Result<Option<SnapshotError>> {
        for &(volume, name) in wanted {
            // The manifest of an array that has only the drive has room for no more layers.
            while self.log.map().outline.layers_of(volume).count() > MAX_SNAPSHOTS {
                writer.make_room(0)?;
                if !writer.merge()? {
                    break;
                }
            }
            let outline = &self.log.map().outline;
            let refusal = match outline.rival_of(volume, name) {
                _ if !outline.volumes.contains_key(&volume) => Error::VolumeDeleted.into(),
                _ if outline.find(volume, name).is_some() => SnapshotError::Exists(name.clone()),
                Some(rival) => SnapshotError::Ambiguous(name.clone(), rival.clone()),
                None if outline.snapshots(volume).count() < MAX_SNAPSHOTS => continue,
                None => SnapshotError::TooMany(MAX_SNAPSHOTS),
            };
            return Ok(Some(refusal));
        }
        Ok((!writer.can_list(ManifestEntry::Layers(wanted.len()))?)
            .then_some(SnapshotError::MapFull))
    }

    /// Gives each of some volumes a snapshot, or none of them. The caller makes no change to those
    /// meanwhile. It needs format 3.
    pub fn freeze(&self, all: &[(VolumeId, Snapshot)]) -> Result<(), SnapshotError> {
        self.log.write(|writer| {
            let wanted = Vec::from_iter(all.iter().map(|(volume, it)| (*volume, &it.name)));
            if let Some(refusal) = self.snapshot_refusal(writer, &wanted)? {
                return Ok(Err(refusal));
            }
            writer.freeze_all(all).map(Ok)
        })?
    }

    /// Rolls each of some volumes back to its snapshot of one name, or none of them.
    pub fn roll_back(&self, all: &[VolumeId], name: &SnapshotName) -> Result<(), SnapshotError> {
        self.log.write_to_free(|writer| {
            let find = |volume: &VolumeId| self.log.map().outline.find(*volume, name);
            let Some(layers) = all.iter().map(find).collect::<Option<Vec<_>>>() else {
                return Ok(Err(SnapshotError::Unknown(name.clone())));
            };
            writer.roll_back(&layers).inspect_err(|_| self.log.doubt_map()).map(Ok)
        })??;
        self.note_freeing();
        Ok(())
    }
}
