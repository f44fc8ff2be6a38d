//! Who is using each volume and its snapshots, and keeping them out: while one is replaced or
//! deleted, while it has its one writer, or for good.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, RwLock};

use crate::base::{Error, Result, VolumeId, Wait};
use crate::volume::{Attachment, Gate, Peer, SnapshotName};

/// A client that has just said goodbye may take a moment to be gone.
pub const LEAVING_TIME: Duration = Duration::from_secs(1);
pub const REPLACING: &str = "a rollback or a receive is under way";

/// A volume, or one of its snapshots.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExportId(pub VolumeId, pub Option<SnapshotName>);

#[derive(Default)]
pub struct Clients {
    state: Mutex<State>,
    left: Condvar,
}

#[derive(Default)]
struct State {
    /// In the order that they came.
    attached: BTreeMap<u64, User>,
    arrivals: u64,
    /// The exports that are being replaced or deleted.
    closed: BTreeSet<ExportId>,
}

/// A connection or a command.
struct User {
    exports: BTreeSet<ExportId>,
    label: String,
    session: Option<Arc<Session>>,
}

/// A connection to a named volume, or to a snapshot of one.
pub struct Session {
    pub peer: Peer,
    export: ExportId,
    socket: Option<Arc<OwnedFd>>,
    is_evicted: AtomicBool,
    /// Each request shares it while it runs.
    requests: RwLock<()>,
}

impl Session {
    pub fn new(peer: Peer, export: ExportId, socket: Option<Arc<OwnedFd>>) -> Arc<Self> {
        Arc::new(Self { peer, export, socket, is_evicted: false.into(), requests: RwLock::new(()) })
    }
}

impl Gate for Arc<Session> {
    fn pass(&self, wait: Wait) -> Result<impl Sized> {
        let running = match wait {
            Wait::No => self.requests.try_read().ok_or(Error::WouldWait)?,
            Wait::Yes => self.requests.read(),
        };
        if self.is_evicted.load(SeqCst) { Err(Error::Evicted) } else { Ok(running) }
    }
}

impl State {
    fn peers_of(&self, export: &ExportId) -> BTreeSet<String> {
        let users = self.attached.values().filter(|it| it.exports.contains(export));
        users.map(|it| it.label.clone()).collect()
    }

    fn sessions(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.attached.values().filter_map(|it| it.session.as_ref())
    }

    fn writers_of(&self, volume: VolumeId) -> Vec<Peer> {
        let writing = self.sessions().filter(|it| it.export == ExportId(volume, None));
        writing.map(|it| it.peer.clone()).collect()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Busy {
    #[error("{}", Vec::from_iter(.0.iter().map(String::as_str)).join(" and "))]
    Open(BTreeSet<String>),
    #[error("another command")]
    Closed,
}

/// Undoes something in the state when it is dropped.
struct Undo<F: Fn(&mut State)>(Arc<Clients>, F);

impl<F: Fn(&mut State)> Drop for Undo<F> {
    fn drop(&mut self) {
        (self.1)(&mut self.0.state.lock());
        self.0.left.notify_all();
    }
}

impl Clients {
    pub fn attach(
        self: &Arc<Self>,
        exports: impl IntoIterator<Item = ExportId>,
        label: &str,
    ) -> Result<Attachment, String> {
        self.attach_if(exports, label, None, |_| Ok(()))
    }

    /// The same with a session. `check` is given the peers that have the volume itself open, and no
    /// eviction comes between it and the attachment.
    pub fn attach_if(
        self: &Arc<Self>,
        exports: impl IntoIterator<Item = ExportId>,
        label: &str,
        session: Option<Arc<Session>>,
        check: impl FnOnce(&[Peer]) -> Result<(), String>,
    ) -> Result<Attachment, String> {
        let exports = BTreeSet::from_iter(exports);
        let mut state = self.state.lock();
        match state.closed.intersection(&exports).next() {
            Some(ExportId(VolumeId::DRIVE, None)) => return Err(REPLACING.to_owned()),
            Some(ExportId(_, None)) => return Err("a command is changing the volume".to_owned()),
            Some(_) => return Err("the snapshot is being deleted".to_owned()),
            None => {}
        }
        check(&session.as_ref().map(|it| state.writers_of(it.export.0)).unwrap_or_default())?;
        state.arrivals += 1;
        let number = state.arrivals;
        state.attached.insert(number, User { exports, label: label.to_owned(), session });
        Ok(Box::new(Undo(self.clone(), move |state| _ = state.attached.remove(&number))))
    }

    pub fn peers(&self) -> Vec<String> {
        self.state.lock().attached.values().map(|it| it.label.clone()).collect()
    }

    pub fn peers_of(&self, export: &ExportId) -> BTreeSet<String> {
        self.state.lock().peers_of(export)
    }

    /// The clients that have a named volume itself open.
    pub fn writers_of(&self, volume: VolumeId) -> BTreeSet<String> {
        self.state.lock().writers_of(volume).iter().map(Peer::client).collect()
    }

    pub fn is_replacing(&self, volume: VolumeId) -> bool {
        self.state.lock().closed.contains(&ExportId(volume, None))
    }

    /// Keeps clients from an export until the result is dropped. It fails if one stays there.
    pub fn close(
        self: &Arc<Self>,
        export: ExportId,
        patience: Duration,
    ) -> Result<Attachment, Busy> {
        let mut state = self.state.lock();
        self.left.wait_while_for(&mut state, |it| !it.peers_of(&export).is_empty(), patience);
        let peers = state.peers_of(&export);
        if !peers.is_empty() {
            return Err(Busy::Open(peers));
        }
        if !state.closed.insert(export.clone()) {
            return Err(Busy::Closed);
        }
        Ok(Box::new(Undo(self.clone(), move |state| _ = state.closed.remove(&export))))
    }

    /// Ends the connections of some peers to a volume and its snapshots. When it returns, the last
    /// request of theirs that will ever run has ended.
    pub fn evict(&self, volume: VolumeId, is_meant: impl Fn(&Peer) -> bool) {
        let state = self.state.lock();
        let meant = state.sessions().filter(|it| it.export.0 == volume && is_meant(&it.peer));
        let meant = Vec::from_iter(meant.cloned());
        drop(state);
        for session in &meant {
            session.is_evicted.store(true, SeqCst);
            let hang_up = |socket| _ = rustix::net::shutdown(socket, rustix::net::Shutdown::Both);
            session.socket.iter().for_each(hang_up);
        }
        meant.iter().for_each(|session| drop(session.requests.write()));
        // Only now may another writer take their place.
        let is_gone = |session: &Arc<Session>| meant.iter().any(|it| Arc::ptr_eq(it, session));
        self.state.lock().attached.retain(|_, user| !user.session.as_ref().is_some_and(is_gone));
        self.left.notify_all();
    }
}
