//! Which controller holds a library, and making sure that no other can use it.
//!
//! - The library's directory object names its *holder*. Whoever replaces a holder that has not let
//!   go first has Ceph blocklist its connection, so that none of its writes lands afterwards.
//! - A controller that is frozen cannot know that, and has data in memory. So it may answer only
//!   within [`LEASE_TIME`] of finding itself the holder, and its successor waits that time out.
//! - A takeover may miss a library that is out of reach. So a holder also names its *predecessor*,
//!   and may later take any library from that very process.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::cluster::{Cluster, Namespace, Step};
use super::url::Url;
use crate::store::{if_present, spawn_detached};

pub const LEASE_TIME: Duration = Duration::from_secs(3);
const RENEWAL_TIME: Duration = Duration::from_millis(500);
/// The object that names the holder and the files.
pub const DIRECTORY: &str = "directory";
const HOLDER: &str = "holder";
/// How long a connection stays blocklisted: that of a process that is known to be dead, and that of
/// one that may wake.
const DEAD_SECONDS: u32 = 3600;
const FROZEN_SECONDS: u32 = 10 * 365 * 86_400;

/// An array's directory on some machine.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ControllerId {
    host: String,
    machine: String,
    directory: String,
    /// It stays when the directory is moved, and a copy has another.
    inode: u64,
    /// A clone of the machine has another, as the machine itself has after a restart.
    boot: String,
}

impl ControllerId {
    pub fn in_directory(directory: &Path) -> Self {
        let machine = std::fs::read_to_string("/etc/machine-id").unwrap_or_default();
        Self {
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            machine: format!("{:x}", twox_hash::XxHash3_64::oneshot(machine.as_bytes())),
            directory: directory.display().to_string(),
            inode: directory.metadata().map_or(0, |found| found.ino()),
            boot: std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default(),
        }
    }

    /// The same on a machine that has been restarted, or cloned.
    #[cfg(test)]
    pub fn after_boot(self) -> Self {
        Self { boot: self.boot + "again", ..self }
    }

    fn is(&self, other: &Self) -> bool {
        // A snapshot of the filesystem has the same inode, and device numbers do not last.
        let place = |it: &Self| Path::new(&it.directory).metadata().map(|at| (at.dev(), at.ino()));
        let is_snapshot = || matches!((place(self), place(other)), (Ok(own), Ok(its)) if own.1 == its.1 && own.0 != its.0);
        (&self.host, &self.machine, self.inode) == (&other.host, &other.machine, other.inode)
            && !is_snapshot()
    }
}

/// Stored as JSON, so that `rados listomapvals` shows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct LeaseHolder {
    #[serde(flatten)]
    controller: ControllerId,
    process: u32,
    /// That of its connection, until it lets go.
    address: Option<String>,
    /// Whether the lease of the holder before it may still last.
    #[serde(default)]
    waiting: bool,
    #[serde(default)]
    predecessor: Option<Process>,
}

/// One run of a controller.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Process(ControllerId, u32);

impl LeaseHolder {
    fn process(&self) -> Process {
        Process(self.controller.clone(), self.process)
    }
}

/// Which libraries a controller takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeaseMode {
    /// It reads anyone's, and takes none.
    Inspect,
    /// The same, but only if their holder has let go.
    InspectStopped,
    /// It reads its own, and takes none.
    Look,
    /// Its own. The caller has locked its directory, so an earlier process of it is dead.
    Own,
    /// Also those whose holder has let go.
    Recover,
    TakeOver,
}

impl LeaseMode {
    pub fn writes(self) -> bool {
        !matches!(self, Self::Inspect | Self::InspectStopped | Self::Look)
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "{url} is held by the array in {} on {}{}",
    holder.controller.directory,
    holder.controller.host,
    match holder.address {
        Some(_) => format!(
            ", in process {}. To take it from there, run `railyard recover` with --take-over",
            holder.process
        ),
        None => ", which is stopped. To use it here, run `railyard recover`".to_owned(),
    }
)]
pub struct Held {
    url: String,
    holder: Box<LeaseHolder>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "another controller has taken {0} over, or Ceph has blocklisted this one. It can change nothing \
     any more: stop it"
)]
pub struct Deposed(String);

/// Why a lease has ended for good.
#[derive(Clone)]
pub enum LeaseEnd {
    Deposed(Deposed),
    /// The library has been deleted, or let go.
    Gone,
}

pub struct Lease {
    pub objects: Box<dyn Namespace>,
    url: String,
    /// What the directory says while this holds it. A lease for looking has none.
    holder: Option<(LeaseHolder, Vec<u8>)>,
    pub predecessor: Option<Process>,
    /// When the last renewal that worked began.
    renewed: Mutex<Duration>,
    end: OnceLock<LeaseEnd>,
}

/// This clock goes on while the machine sleeps.
fn now() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

fn errno_of<R>(outcome: &io::Result<R>) -> Option<Errno> {
    Errno::from_io_error(outcome.as_ref().err()?)
}

fn read_holder(objects: &dyn Namespace) -> io::Result<Vec<u8>> {
    Ok(objects.keys(DIRECTORY, HOLDER)?.pop().map_or(Vec::new(), |(_, value)| value))
}

impl Lease {
    /// Fails with `NotFound` if there is no such library, unless it is to `create` one.
    pub fn take(
        cluster: &dyn Cluster,
        url: &Url,
        (controller, mode): (&ControllerId, LeaseMode),
        predecessors: &[Process],
        create: bool,
    ) -> io::Result<Arc<Self>> {
        let objects =
            cluster.namespace(&url.pool, &url.name).map_err(|error| match error.kind() {
                ErrorKind::NotFound => io::Error::other(format!("Ceph has no pool {}", url.pool)),
                _ => error,
            })?;
        let own = cluster.address()?;
        let mut holder = LeaseHolder {
            controller: controller.clone(),
            process: std::process::id(),
            address: Some(own.clone()),
            waiting: false,
            predecessor: None,
        };
        let swap = |old: &[u8], new: &[u8]| {
            let steps = [Step::Create, Step::ExpectKey(HOLDER, old), Step::SetKey(HOLDER, new)];
            objects.change(DIRECTORY, &steps)?.wait()
        };
        let (renewed, record) = loop {
            let before = if_present(read_holder(&*objects))?;
            let before = before.or(create.then(Vec::new)).ok_or(ErrorKind::NotFound)?;
            let former = serde_json::from_slice::<LeaseHolder>(&before).ok();
            let is_ours = former.as_ref().is_none_or(|it| it.controller.is(controller));
            let running = former.as_ref().and_then(|it| it.address.clone()).filter(|it| *it != own);
            let is_same_boot =
                former.as_ref().is_some_and(|it| it.controller.boot == controller.boot);
            let is_succeeded =
                former.as_ref().is_some_and(|it| predecessors.contains(&it.process()));
            holder.predecessor = former.as_ref().and_then(|it| match is_ours {
                true => it.predecessor.clone(),
                false => Some(it.process()),
            });
            let is_allowed = match mode {
                LeaseMode::Inspect | LeaseMode::TakeOver => true,
                LeaseMode::Look | LeaseMode::Own => is_ours || is_succeeded,
                LeaseMode::InspectStopped | LeaseMode::Recover => running.is_none(),
            };
            let mut may_wake = former.as_ref().is_some_and(|it| it.waiting);
            if let Some(holder) = former.filter(|_| !is_allowed) {
                return Err(io::Error::other(Held { url: url.to_string(), holder: holder.into() }));
            }
            if !mode.writes() {
                break (now(), None);
            }
            if let Some(address) = running {
                let is_dead = mode == LeaseMode::Own && is_ours && is_same_boot;
                may_wake |= !is_dead;
                let seconds = if is_dead { DEAD_SECONDS } else { FROZEN_SECONDS };
                cluster.blocklist(&address, seconds).map_err(|error| {
                    io::Error::other(format!(
                        "cannot blocklist the earlier holder, which takes Ceph's `profile rbd` on \
                         the monitors: {error}"
                    ))
                })?;
            }
            let record = serde_json::to_vec(&holder)?;
            let waiting = serde_json::to_vec(&LeaseHolder { waiting: true, ..holder.clone() })?;
            let mut began = now();
            let swapped = match may_wake {
                false => swap(&before, &record),
                true => swap(&before, &waiting).and_then(|()| {
                    std::thread::sleep(LEASE_TIME);
                    began = now();
                    swap(&waiting, &record)
                }),
            };
            match errno_of(&swapped) {
                Some(Errno::SHUTDOWN) => return Err(io::Error::other(Deposed(url.to_string()))),
                Some(Errno::CANCELED) => {}
                _ => break swapped.map(|()| (began, Some(record)))?,
            }
        };
        let lease = Arc::new(Self {
            objects,
            url: url.to_string(),
            predecessor: holder.predecessor.clone(),
            holder: record.map(|record| (holder, record)),
            renewed: renewed.into(),
            end: OnceLock::new(),
        });
        let weak = Arc::downgrade(&lease);
        spawn_detached("ceph-lease", move || {
            while weak.upgrade().is_some_and(|lease| lease.renew().is_ok() || lease.end().is_none())
            {
                std::thread::sleep(RENEWAL_TIME);
            }
        })?;
        Ok(lease)
    }

    fn renew(&self) -> io::Result<()> {
        let began = now();
        let found = self.explain(if_present(read_holder(&*self.objects)))?;
        match (found, &self.holder) {
            (None, _) => _ = self.end.set(LeaseEnd::Gone),
            (Some(found), Some((_, own))) if found != *own => {
                if serde_json::from_slice::<LeaseHolder>(&found).is_ok() {
                    self.depose();
                } else {
                    // That is damage. A successor would have had this change refused.
                    let steps = [Step::ExpectKey(HOLDER, &found), Step::SetKey(HOLDER, own)];
                    self.explain(self.objects.change(DIRECTORY, &steps)?.wait())?;
                    return self.renew();
                }
            }
            _ => {
                let mut renewed = self.renewed.lock();
                *renewed = began.max(*renewed);
            }
        }
        self.check_end()
    }

    fn depose(&self) {
        let deposed = Deposed(self.url.clone());
        if self.end.set(LeaseEnd::Deposed(deposed.clone())).is_ok() {
            tracing::error!("{deposed}");
        }
    }

    pub fn end(&self) -> Option<&LeaseEnd> {
        self.end.get()
    }

    fn check_end(&self) -> io::Result<()> {
        match self.end() {
            None => Ok(()),
            Some(LeaseEnd::Deposed(deposed)) => Err(io::Error::other(deposed.clone())),
            Some(LeaseEnd::Gone) => Err(io::Error::other(format!("{} is gone", self.url))),
        }
    }

    pub fn is_fresh(&self) -> bool {
        self.end().is_none() && now() < *self.renewed.lock() + LEASE_TIME
    }

    /// Returns once the lease is fresh. Every call on the library begins with this.
    pub fn check(&self) -> io::Result<()> {
        if self.is_fresh() { Ok(()) } else { self.check_end().and_then(|()| self.renew()) }
    }

    /// Takes the outcome of every call to Ceph, which may be the first to show the blocklisting.
    pub fn explain<R>(&self, outcome: io::Result<R>) -> io::Result<R> {
        if errno_of(&outcome) == Some(Errno::SHUTDOWN) {
            self.depose();
            self.check_end()?;
        }
        outcome
    }

    /// Leaves `out` as it is where the object has nothing, or is absent.
    pub fn read(&self, object: &str, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.explain(if_present(self.objects.read(object, offset, out))).map(drop)
    }

    /// Makes a change, and returns once it is durable.
    pub fn change(&self, object: &str, steps: &[Step<'_>]) -> io::Result<()> {
        self.check_writable()?;
        self.explain(self.objects.change(object, steps).and_then(|change| change.wait()))
    }

    pub fn check_writable(&self) -> io::Result<()> {
        self.holder.as_ref().ok_or(Errno::ROFS)?;
        self.check()
    }

    /// No change may be under way, since the next holder will not fence this one.
    pub fn let_go(&self) -> io::Result<()> {
        let Some((holder, record)) =
            self.holder.as_ref().filter(|_| self.end.set(LeaseEnd::Gone).is_ok())
        else {
            return Ok(());
        };
        let stopped = serde_json::to_vec(&LeaseHolder { address: None, ..holder.clone() })?;
        self.objects
            .change(DIRECTORY, &[Step::ExpectKey(HOLDER, record), Step::SetKey(HOLDER, &stopped)])?
            .wait()
    }

    /// Ends the lease, but leaves the next holder to fence this one.
    pub fn abandon(&self) {
        let _ = self.end.set(LeaseEnd::Gone);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_of_the_filesystem_is_another_controller() {
        let scratch = tempfile::tempdir().unwrap();
        let original = ControllerId::in_directory(scratch.path());
        let moved = ControllerId { directory: "/moved/away".to_owned(), ..original.clone() };
        assert!(moved.is(&original));
        // As with a snapshot, these have the same inode on two devices.
        let [one, other] = ["/proc", "/sys"].map(|path| ControllerId::in_directory(path.as_ref()));
        assert!(one.inode == other.inode && !one.is(&other));
    }
}
