//! What can be asked of an array, and doing it.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::base::{LibraryId, Progress};
use crate::engine::backup::{BackupOptions, BackupReport};
use crate::engine::config::Setting;
use crate::engine::{
    self, ByteRange, Deletion, Engine, ListedSnapshot, Losses, Purpose, Salvage, Scrubbed, Status,
    StreamForm,
};
use crate::hardware::library::{Fault, FlawKind, Part};
use crate::nbd::front::FrontFault;
use crate::volume::{SnapshotName, Volume};

/// The most runs of stored data that `Request::Stored` lists, and the most steps it takes.
const MAX_STORED_RUNS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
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
    CreateSnapshot(SnapshotName),
    DeleteSnapshot(SnapshotName),
    DeleteSnapshots {
        names: Vec<SnapshotName>,
        force: bool,
    },
    /// What deleting these two and all between them would do.
    WeighSnapshots(SnapshotName, SnapshotName),
    Hold {
        name: SnapshotName,
        holder: SnapshotName,
    },
    Release {
        name: SnapshotName,
        holder: String,
    },
    ListSnapshots,
    RollBack {
        name: SnapshotName,
        delete_later: bool,
        #[serde(default)]
        force: bool,
    },
    Send {
        name: SnapshotName,
        since: Option<SnapshotName>,
        #[serde(default)]
        form: StreamForm,
    },
    /// With a name in place of the stream's.
    Receive(Option<SnapshotName>),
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
    /// This and its outcome pass between versions, so their form never changes.
    Reload {
        force: bool,
    },
    Inject(Fault),
    InjectAtFront(FrontFault),
    Mark(String),
    Repair(Part),
    Spoil(FlawKind, ByteRange),
    ListFaults,
    ClearFaults,
    VisitFlaws,
    /// The first runs of the drive that hold data.
    Stored,
    PowerCut {
        seed: u64,
    },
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
    Received(SnapshotName),
    /// The same, with what could not be verified.
    ReceivedInDoubt(SnapshotName, Vec<String>),
    BackedUp(BackupReport),
    Faults(Vec<Fault>),
    /// The same, if some are at the front.
    AllFaults(Vec<Fault>, Vec<FrontFault>),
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

impl Request {
    /// What a stopped array is opened for.
    pub(super) fn purpose(&self) -> Purpose {
        match self {
            Self::Status
            | Self::ListFaults
            | Self::Mark(_)
            | Self::Reload { .. }
            | Self::TestEvent => Purpose::Look,
            Self::Scrub | Self::Assess | Self::ListSnapshots | Self::Send { .. } => Purpose::Check,
            Self::WeighSnapshots(..)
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
                | Self::AbandonStaging
                | Self::Assess
                | Self::Salvage(_)
                | Self::Inject(_)
                | Self::InjectAtFront(_)
                | Self::Mark(_)
                | Self::Repair(_)
                | Self::ListFaults
                | Self::ClearFaults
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
            Self::CreateSnapshot(name) => {
                engine.snapshots.create(engine::by_hand(name, engine::now())).map(done)
            }
            Self::DeleteSnapshot(name) => engine.snapshots.delete(&[name], false).map(done),
            Self::DeleteSnapshots { names, force } => {
                engine.snapshots.delete(&names, force).map(done)
            }
            Self::WeighSnapshots(first, last) => {
                engine.snapshots.weigh(&first, &last).map(Reply::Deletion)
            }
            Self::Hold { name, holder } => engine.snapshots.hold(&name, holder).map(done),
            Self::Release { name, holder } => engine.snapshots.release(&name, &holder).map(done),
            Self::ListSnapshots => Ok(Reply::Snapshots(engine.snapshots.survey()?)),
            Self::RollBack { name, delete_later, force } => {
                engine.snapshots.roll_back(&name, delete_later, force).map(done)
            }
            Self::Send { name, since, form } => {
                let go_on = |share| progress.reach(share).is_ok() && !engine.is_stopping();
                engine
                    .streams
                    .send((&name, since.as_ref()), form, output, Progress::new(&go_on))
                    .map(done)
            }
            Self::Receive(name) => Ok(
                match engine.streams.receive((name, None), input, &engine.config().snapshot)? {
                    (name, doubts) if doubts.is_empty() => Reply::Received(name),
                    (name, doubts) => Reply::ReceivedInDoubt(name, doubts),
                },
            ),
            Self::AbandonReceive => {
                engine.streams.abandon_receive().map(|any| Reply::Count(any.into()))
            }
            Self::BackUp(options) => {
                engine.back_up(&options, link()?, progress).map(Reply::BackedUp)
            }
            Self::BeBackupTarget { verify, timeout, arguments, base } => {
                let settings = Setting::from_arguments(&arguments, &base)?;
                engine.be_backup_target((verify, timeout, &settings), link()?, progress).map(done)
            }
            Self::Grow { slots, device_bytes } => {
                engine.grow(slots, device_bytes).map(Reply::Count)
            }
            Self::Reload { .. } => anyhow::bail!("only a server can reload"),
            Self::Inject(fault) => engine.injector.inject(fault).map(done),
            Self::InjectAtFront(fault) => engine.injector.inject_at_front(fault).map(done),
            Self::Mark(name) => engine.mark(&name).map(done),
            Self::Repair(part) => engine.injector.repair(part).map(done),
            Self::Spoil(kind, bytes) => engine.injector.spoil(kind, bytes).map(Reply::Count),
            Self::ListFaults => Ok(match engine.front.faults.list() {
                none if none.is_empty() => Reply::Faults(engine.injector.faults()),
                some => Reply::AllFaults(engine.injector.faults(), some),
            }),
            Self::ClearFaults => engine.injector.clear_faults().map(done),
            Self::VisitFlaws => engine.injector.visit_flaws().map(done),
            Self::Stored => stored_runs(engine.drive()).map(Reply::Ranges),
            Self::PowerCut { seed } => engine.injector.cut_power(seed).map(done),
        }
    }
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
