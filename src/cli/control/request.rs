//! What can be asked of an array, and doing it.

use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::{LibraryId, Progress};
use crate::engine::config::Setting;
use crate::engine::{self, ByteRange, Engine, Losses, Purpose, Salvage, Scrubbed, Status};
use crate::hardware::library::{Fault, FlawKind, Part};
use crate::nbd::front::FrontFault;
use crate::volume::{SnapshotName, SnapshotReport, Volume};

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
    ListSnapshots,
    RollBack {
        name: SnapshotName,
        delete_later: bool,
    },
    Send {
        name: SnapshotName,
        since: Option<SnapshotName>,
    },
    /// With a name in place of the stream's.
    Receive(Option<SnapshotName>),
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
    Snapshots(Vec<SnapshotReport>),
    Received(SnapshotName),
    Faults(Vec<Fault>),
    /// The same, if some are at the front.
    AllFaults(Vec<Fault>, Vec<FrontFault>),
    Count(u64),
}

impl Request {
    /// What a stopped array is opened for.
    pub(super) fn purpose(&self) -> Purpose {
        match self {
            Self::Status | Self::ListFaults | Self::Mark(_) | Self::Reload { .. } => Purpose::Look,
            Self::Scrub | Self::Assess | Self::ListSnapshots | Self::Send { .. } => Purpose::Check,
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

    /// `input` and `output` are those of the command, for a stream of snapshots.
    pub(super) fn execute(
        self,
        engine: &Arc<Engine>,
        (input, output): (&mut dyn Read, &mut dyn Write),
        progress: Progress<'_>,
    ) -> anyhow::Result<Reply> {
        anyhow::ensure!(
            !engine.frozen || matches!(self.purpose(), Purpose::Look | Purpose::Check),
            "the array is on a read-only filesystem. Make that writable, and start the server again"
        );
        let done = |()| Reply::Done;
        match self {
            Self::Status => Ok(Reply::Status(engine.fresh_status().into())),
            Self::Set { arguments, base } => {
                let settings =
                    arguments.iter().map(|argument| Setting::from_argument(argument, &base));
                engine.settings.set(&settings.collect::<Result<Vec<_>, _>>()?).map(done)
            }
            Self::Scrub => engine.scrub(progress).map(Reply::Scrubbed),
            Self::Migrate => engine.migrate(progress).map(Reply::Count),
            Self::Upgrade => engine.upgrade(progress).map(Reply::Upgraded),
            Self::AbandonStaging => engine.abandon_staging().map(done),
            Self::Replace { library, path } => {
                engine.replacer.replace(library, path, progress).map(Reply::Rebuilt)
            }
            Self::Assess => engine.assess(progress).map(Reply::Salvaged),
            Self::Salvage(paths) => engine.salvage(&paths, progress).map(Reply::Salvaged),
            Self::CreateSnapshot(name) => engine.snapshots.create(engine::by_hand(name)).map(done),
            Self::DeleteSnapshot(name) => engine.snapshots.delete(&name).map(done),
            Self::ListSnapshots => Ok(Reply::Snapshots(engine.snapshots.survey()?)),
            Self::RollBack { name, delete_later } => {
                engine.snapshots.roll_back(&name, delete_later).map(done)
            }
            Self::Send { name, since } => {
                engine.snapshots.send(&name, since.as_ref(), output, progress).map(done)
            }
            Self::Receive(name) => engine.snapshots.receive(name, input).map(Reply::Received),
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
