//! What can be asked of an array, and doing it.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::base::{LibraryId, Progress, Role};
use crate::engine::backup::{BackupOptions, BackupReport};
use crate::engine::config::Setting;
use crate::engine::{
    self, ByteRange, ChangerRequest, Deletion, Engine, ExportIdentity, Growth, GrowthReport,
    Inventory, ListedSnapshot, Losses, Purpose, Salvage, Scrubbed, Status, StreamForm, VolumeAdmin,
    VolumeReport, VolumeSettings,
};
use crate::hardware::library::{Fault, FlawKind, Part};
use crate::nbd::front::FrontFault;
use crate::volume::{SnapshotName, SnapshotPath, Volume, VolumeName};

/// The most runs of stored data that `ControlRequest::Stored` lists, and the most steps it takes.
const MAX_STORED_RUNS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ControlRequest {
    Status,
    /// `base` is what relative paths start from.
    Set {
        arguments: Vec<String>,
        base: PathBuf,
    },
    Scrub,
    /// One library's record, or else all that the server holds against the array.
    Clear(Option<LibraryId>),
    TestEvent,
    Migrate,
    Upgrade,
    AbandonStaging,
    /// What a salvage may cost.
    Assess,
    /// With new directories for libraries that are out of service.
    Salvage(Vec<(LibraryId, PathBuf)>),
    Replace {
        library: LibraryId,
        path: Option<PathBuf>,
    },
    Volume(VolumeRequest),
    Changer(ChangerRequest),
    CreateSnapshot(SnapshotPath),
    /// At one instant.
    CreateSnapshots(Vec<SnapshotPath>),
    /// The same, for the drive and every other volume.
    SnapshotAll(SnapshotName),
    DeleteSnapshot(SnapshotPath),
    /// They are of one volume.
    DeleteSnapshots {
        names: Vec<SnapshotPath>,
        force: bool,
    },
    /// What deleting these two and all between them would do.
    WeighSnapshots(SnapshotPath, SnapshotPath),
    Hold {
        name: SnapshotPath,
        holder: SnapshotName,
    },
    Release {
        name: SnapshotPath,
        holder: String,
    },
    ListSnapshots,
    /// Those of one volume, or else of the drive and all the others.
    ListSnapshotsOf(Option<VolumeName>),
    /// Every volume that has a snapshot of this name.
    RollBackAll {
        name: SnapshotName,
        delete_later: bool,
        force: bool,
    },
    RollBack {
        name: SnapshotPath,
        delete_later: bool,
        #[serde(default)]
        force: bool,
    },
    Send {
        name: SnapshotPath,
        since: Option<SnapshotPath>,
        #[serde(default)]
        form: StreamForm,
    },
    /// With a name in place of the stream's.
    Receive(Option<SnapshotPath>),
    AbandonReceive,
    /// These two come with a link to each other.
    BackUp(BackupOptions),
    BeBackupTarget {
        verify: bool,
        timeout: Duration,
        /// As for `Set`.
        arguments: Vec<String>,
        base: PathBuf,
    },
    /// With the size of a kernel device that is to follow the drive's.
    Grow {
        slots: u16,
        device_bytes: Option<u64>,
    },
    PlanGrowth(Growth),
    AddLibrary {
        role: Role,
        path: Option<PathBuf>,
        device_bytes: Option<u64>,
    },
    /// This and its outcome pass between versions, so their form never changes.
    Reload {
        force: bool,
    },
    /// These two come from `attach`, which outlives a version, so their form and outcome never change.
    /// Both name an export.
    Describe(String),
    /// After its outcome the socket carries NBD requests, with no handshake.
    Connect(String),
    Inject(Fault),
    InjectAtFront(FrontFault),
    Mark(String),
    Repair(Part),
    Spoil(FlawKind, ByteRange),
    ListFaults,
    ClearFaults,
    DrainBattery,
    VisitFlaws,
    /// The first runs of the drive that hold data.
    Stored,
    PowerCut {
        seed: u64,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum VolumeRequest {
    Create { name: VolumeName, bytes: u64, settings: VolumeSettings },
    Clone { origin: SnapshotPath, name: VolumeName, settings: VolumeSettings },
    List,
    Set { name: VolumeName, settings: VolumeSettings },
    Resize { name: VolumeName, bytes: u64, shrink: bool },
    Rename { name: VolumeName, new_name: VolumeName },
    Delete { name: VolumeName, force: bool },
    Evict { name: VolumeName, client: Option<String> },
    Admit { name: VolumeName, client: Option<String> },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Status(Box<Status>),
    Scrubbed(Scrubbed),
    Rebuilt(Losses),
    Salvaged(Salvage),
    /// With none if there was nothing to do.
    Upgraded(Option<Losses>),
    Ranges(Vec<ByteRange>),
    Snapshots(Vec<ListedSnapshot>),
    Deletion(Deletion),
    Volumes(Vec<VolumeReport>),
    Clients(Vec<String>),
    Inventory(Inventory),
    Export {
        identity: ExportIdentity,
        bytes: u64,
    },
    Connected {
        flags: u16,
    },
    /// Why the export is not to be had, however long one waits.
    Denied(String),
    /// It is done, and the user may have meant something else.
    Warning(String),
    /// The volumes that were rolled back, and those that have no such snapshot.
    RolledBack(usize, Vec<String>),
    Received(SnapshotPath),
    /// The same, with what could not be verified.
    ReceivedInDoubt(SnapshotPath, Vec<String>),
    BackedUp(BackupReport),
    Grown(GrowthReport),
    Faults(Vec<Fault>),
    /// The same if there is more: the faults at the front, and whether the battery is drained. The
    /// release of format 2 knows it without the last.
    AllFaults(
        Vec<Fault>,
        Vec<FrontFault>,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")] bool,
    ),
    Count(u64),
}

/// What a command's process lends its request.
pub struct Channels<'a> {
    /// Its standard input and output, for a stream of snapshots.
    pub input: &'a mut dyn Read,
    pub output: &'a mut dyn Write,
    /// The input and the output that lead to the other side of a backup.
    pub link: Option<[OwnedFd; 2]>,
}

impl ControlRequest {
    /// What a stopped array is opened for.
    pub(super) fn purpose(&self) -> Purpose {
        match self {
            Self::Status
            | Self::ListFaults
            | Self::Mark(_)
            | Self::Reload { .. }
            | Self::PlanGrowth(_)
            | Self::Changer(ChangerRequest::Status)
            | Self::TestEvent => Purpose::Look,
            Self::Scrub
            | Self::Assess
            | Self::ListSnapshots
            | Self::Send { .. }
            | Self::WeighSnapshots(..)
            | Self::ListSnapshotsOf(_)
            | Self::Volume(VolumeRequest::List)
            | Self::BackUp(BackupOptions { verify: true, .. })
            | Self::BeBackupTarget { verify: true, .. } => Purpose::Check,
            Self::Set { .. } => Purpose::Settings,
            _ => Purpose::Command,
        }
    }

    /// Whether a stopped array must be recovered first. A library can be killed before that.
    pub(super) fn needs_recovery(&self) -> bool {
        !matches!(
            self,
            Self::Status
                | Self::Set { .. }
                | Self::TestEvent
                | Self::PlanGrowth(_)
                | Self::Changer(ChangerRequest::Status)
                | Self::AbandonStaging
                | Self::Assess
                | Self::Salvage(_)
                | Self::Inject(_)
                | Self::InjectAtFront(_)
                | Self::Mark(_)
                | Self::Repair(_)
                | Self::ListFaults
                | Self::ClearFaults
                | Self::DrainBattery
        )
    }

    /// Whether it may wait for another process for any time. A stopped array then takes other
    /// commands meanwhile, as a server does.
    pub(super) fn has_peer(&self) -> bool {
        matches!(self, Self::Receive(_) | Self::BackUp(_) | Self::BeBackupTarget { .. })
    }

    pub(super) fn execute(
        self,
        engine: &Arc<Engine>,
        Channels { input, output, link }: Channels<'_>,
        progress: Progress<'_>,
    ) -> anyhow::Result<Reply> {
        anyhow::ensure!(
            !engine.frozen || matches!(self.purpose(), Purpose::Look | Purpose::Check),
            "the array is on a read-only filesystem. Make that writable, and start the server again"
        );
        let done = |()| Reply::Done;
        let volumes = &engine.volumes;
        let link = || link.context("the command has brought no link");
        match self {
            Self::Status => Ok(Reply::Status(engine.fresh_status().into())),
            Self::Set { arguments, base } => {
                engine.settings.set(&Setting::from_arguments(&arguments, &base)?).map(done)
            }
            Self::Scrub => engine.scrub(progress).map(Reply::Scrubbed),
            Self::Clear(library) => engine.clear(library).map(done),
            Self::TestEvent => engine.events.test().map(done),
            Self::Migrate => engine.migrate(progress).map(Reply::Count),
            Self::Upgrade => engine.upgrade(progress).map(Reply::Upgraded),
            Self::AbandonStaging => engine.abandon_staging().map(done),
            Self::Replace { library, path } => {
                engine.replacer.replace(library, path, progress).map(Reply::Rebuilt)
            }
            Self::Assess => engine.assess(progress).map(Reply::Salvaged),
            Self::Salvage(paths) => engine.salvage(&paths, progress).map(Reply::Salvaged),
            Self::Volume(request) => execute_on_volume(volumes, request),
            Self::Changer(request) => engine.changer.execute(request).map(Reply::Inventory),
            Self::CreateSnapshot(path) => create_snapshots(volumes, &[path]),
            Self::CreateSnapshots(paths) => create_snapshots(volumes, &paths),
            Self::SnapshotAll(name) => {
                let snapshot = engine::by_hand(name, engine::now());
                let all = volumes.stack.all_volumes()?.into_iter();
                volumes.take_snapshots(all.map(|it| (it, snapshot.clone())).collect()).map(done)
            }
            Self::DeleteSnapshot(path) => volumes.delete_snapshots(&[path], false).map(done),
            Self::DeleteSnapshots { names, force } => {
                volumes.delete_snapshots(&names, force).map(done)
            }
            Self::WeighSnapshots(first, last) => {
                let (snapshots, first) = volumes.snapshots_at(&first)?;
                let last = snapshots.local_name(volumes.stack.resolve(&last)?)?;
                snapshots.weigh(&first, &last).map(Reply::Deletion)
            }
            Self::Hold { name, holder } => {
                let (snapshots, name) = volumes.snapshots_at(&name)?;
                snapshots.hold(&name, holder).map(done)
            }
            Self::Release { name, holder } => {
                let (snapshots, name) = volumes.snapshots_at(&name)?;
                snapshots.release(&name, &holder).map(done)
            }
            Self::ListSnapshots => volumes.survey_snapshots(&[None]).map(Reply::Snapshots),
            Self::ListSnapshotsOf(volume) => {
                volumes.survey_snapshots(&Vec::from_iter(volume.map(Some))).map(Reply::Snapshots)
            }
            Self::RollBack { name, delete_later, force } => {
                let (volume, name) = volumes.stack.resolve(&name)?;
                volumes.roll_back(&[volume], &name, (delete_later, force)).map(done)
            }
            Self::RollBackAll { name, delete_later, force } => {
                let all = volumes.stack.all_volumes()?.into_iter();
                let (some, others): (Vec<_>, Vec<_>) =
                    all.partition(|it| it.snapshot(&name).is_ok());
                anyhow::ensure!(!some.is_empty(), "no volume has a snapshot named {name}");
                volumes.roll_back(&some, &name, (delete_later, force))?;
                Ok(Reply::RolledBack(some.len(), others.iter().map(|it| it.title()).collect()))
            }
            Self::Send { name, since, form } => {
                let go_on = |share| progress.reach(share).is_ok() && !engine.is_stopping();
                let (snapshots, name) = volumes.snapshots_at(&name)?;
                let since = since.map(|it| snapshots.local_name(volumes.stack.resolve(&it)?));
                let since = since.transpose()?;
                snapshots
                    .send((&name, since.as_ref()), form, output, Progress::new(&go_on))
                    .map(done)
            }
            Self::Receive(path) => {
                if let Some(meant) = path.as_ref().and_then(|it| missing_volume(volumes, it)) {
                    anyhow::bail!("there is no volume named {meant}. Create it first");
                }
                let (volume, name) = path.map(|it| volumes.stack.resolve(&it)).transpose()?.unzip();
                let snapshots =
                    volumes.snapshots(volume.unwrap_or_else(|| volumes.stack.drive.clone()));
                let config = engine.config().snapshot;
                let (name, doubts) =
                    engine.streams.receive(&snapshots, (name, None), input, &config)?;
                Ok(match snapshots.stack.path(&name) {
                    path if doubts.is_empty() => Reply::Received(path),
                    path => Reply::ReceivedInDoubt(path, doubts),
                })
            }
            Self::AbandonReceive => {
                let all = volumes.stack.all_volumes()?.into_iter();
                let each = all.map(|it| volumes.snapshots(it).abandon_receive().map(u64::from));
                each.sum::<anyhow::Result<_>>().map(Reply::Count)
            }
            Self::BackUp(options) => {
                engine.back_up(&options, link()?, progress).map(Reply::BackedUp)
            }
            Self::BeBackupTarget { verify, timeout, arguments, base } => {
                let settings = Setting::from_arguments(&arguments, &base)?;
                engine.be_backup_target((verify, timeout, &settings), link()?, progress).map(done)
            }
            Self::Grow { slots, device_bytes } => {
                let report = engine.grow(&Growth::Slots(slots), device_bytes, progress)?;
                Ok(Reply::Count(report.size))
            }
            Self::PlanGrowth(growth) => engine.plan_growth(&growth).map(Reply::Grown),
            Self::AddLibrary { role, path, device_bytes } => {
                engine.grow(&Growth::Library(role, path), device_bytes, progress).map(Reply::Grown)
            }
            Self::Reload { .. } => anyhow::bail!("only a server can reload"),
            Self::Describe(export) => Ok(match engine.identify(&export)? {
                Ok((identity, bytes)) => Reply::Export { identity, bytes },
                Err(denial) => Reply::Denied(denial.to_string()),
            }),
            Self::Connect(_) => anyhow::bail!("only a server has exports"),
            Self::Inject(fault) => engine.injector.inject(fault).map(done),
            Self::InjectAtFront(fault) => engine.injector.inject_at_front(fault).map(done),
            Self::Mark(name) => engine.mark(&name).map(done),
            Self::Repair(part) => engine.injector.repair(part).map(done),
            Self::Spoil(kind, bytes) => engine.injector.spoil(kind, bytes).map(Reply::Count),
            Self::ListFaults => {
                let at_front = engine.front.faults.list();
                let is_drained = engine.stack.battery().report().drained;
                Ok(match at_front.is_empty() && !is_drained {
                    true => Reply::Faults(engine.injector.faults()),
                    false => Reply::AllFaults(engine.injector.faults(), at_front, is_drained),
                })
            }
            Self::ClearFaults => engine.injector.clear_faults().map(done),
            Self::DrainBattery => {
                engine.injector.drain_battery(engine.config().battery.is_some()).map(done)
            }
            Self::VisitFlaws => engine.injector.visit_flaws().map(done),
            Self::Stored => stored_runs(engine.drive()).map(Reply::Ranges),
            Self::PowerCut { seed } => engine.injector.cut_power(seed).map(done),
        }
    }
}

fn execute_on_volume(volumes: &VolumeAdmin, request: VolumeRequest) -> anyhow::Result<Reply> {
    use VolumeRequest::*;

    let done = |()| Reply::Done;
    match request {
        Create { name, bytes, settings } => volumes.create(name, bytes, &settings).map(done),
        Clone { origin, name, settings } => {
            volumes.clone_snapshot(&origin, name, &settings).map(done)
        }
        List => volumes.survey().map(Reply::Volumes),
        Set { name, settings } => volumes.set(&name, &settings).map(done),
        Resize { name, bytes, shrink } => volumes.resize(&name, bytes, shrink).map(Reply::Count),
        Rename { name, new_name } => volumes.rename(&name, &new_name).map(done),
        Delete { name, force } => volumes.delete(&name, force).map(done),
        Evict { name, client } => volumes.evict(&name, client).map(Reply::Clients),
        Admit { name, client } => volumes.admit(&name, client).map(Reply::Clients),
    }
}

/// A name with an `@` can be one of the drive's snapshots, but beside volumes it is likely a slip.
fn missing_volume(volumes: &VolumeAdmin, path: &SnapshotPath) -> Option<VolumeName> {
    let (meant, all) = (path.in_volume()?.0, volumes.stack.known_volumes());
    (!all.is_empty() && all.iter().all(|it| it.spec.name != meant)).then_some(meant)
}

fn create_snapshots(volumes: &VolumeAdmin, paths: &[SnapshotPath]) -> anyhow::Result<Reply> {
    let (now, mut all, mut reply) = (engine::now(), Vec::new(), Reply::Done);
    for path in paths {
        let (volume, name) = volumes.stack.resolve(path)?;
        if let Some(meant) = missing_volume(volumes, path) {
            // Only a single name has always meant that.
            anyhow::ensure!(paths.len() == 1, "there is no volume named {meant}");
            reply = Reply::Warning(format!(
                "there is no volume named {meant}, so {path} is a snapshot of the drive"
            ));
        }
        all.push((volume, engine::by_hand(name, now)));
    }
    volumes.take_snapshots(all).map(|()| reply)
}

fn stored_runs(volume: &dyn Volume) -> anyhow::Result<Vec<ByteRange>> {
    let (mut runs, mut offset) = (Vec::new(), 0);
    for _ in 0..MAX_STORED_RUNS {
        if offset < volume.size() && runs.len() < MAX_STORED_RUNS {
            for extent in volume.extents(offset..volume.size())? {
                runs.extend(extent.stored.then_some(ByteRange { offset, length: extent.bytes }));
                offset += extent.bytes;
            }
        }
    }
    Ok(runs)
}

#[test]
fn the_list_of_faults_keeps_its_form_unless_the_battery_is_drained() {
    for (text, drained) in
        [(r#"{"AllFaults":[[],[]]}"#, false), (r#"{"AllFaults":[[],[],true]}"#, true)]
    {
        let reply: Reply = serde_json::from_str(text).unwrap();
        assert!(matches!(reply, Reply::AllFaults(_, _, found) if found == drained));
        assert_eq!(serde_json::to_string(&reply).unwrap(), text);
    }
}
