//! Who is using the drive and its snapshots, and keeping them out while one is replaced or deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::volume::Attachment;

/// A client that has just said goodbye may take a moment to be gone.
pub const LEAVING_TIME: Duration = Duration::from_secs(1);
pub const REPLACING: &str = "a rollback or a receive is under way";

#[derive(Default)]
pub struct Clients {
    state: Mutex<State>,
    left: Condvar,
}

#[derive(Default)]
struct State {
    /// Each one's exports and peer, in the order that they came.
    attached: BTreeMap<u64, (BTreeSet<String>, String)>,
    arrivals: u64,
    /// The exports that are being replaced or deleted.
    closed: BTreeSet<String>,
}

impl State {
    fn peers_of(&self, export: &str) -> BTreeSet<String> {
        self.attached.values().filter(|it| it.0.contains(export)).map(|it| it.1.clone()).collect()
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
        exports: impl IntoIterator<Item = impl ToString>,
        peer: &str,
    ) -> Result<Attachment, &'static str> {
        let exports = BTreeSet::from_iter(exports.into_iter().map(|it| it.to_string()));
        let mut state = self.state.lock();
        if let Some(export) = state.closed.intersection(&exports).next() {
            return Err(if export.is_empty() {
                REPLACING
            } else {
                "the snapshot is being deleted"
            });
        }
        state.arrivals += 1;
        let number = state.arrivals;
        state.attached.insert(number, (exports, peer.to_owned()));
        Ok(Box::new(Undo(self.clone(), move |state| _ = state.attached.remove(&number))))
    }

    pub fn peers(&self) -> Vec<String> {
        self.state.lock().attached.values().map(|(_, peer)| peer.clone()).collect()
    }

    pub fn peers_of(&self, export: &str) -> BTreeSet<String> {
        self.state.lock().peers_of(export)
    }

    pub fn is_replacing(&self) -> bool {
        self.state.lock().closed.contains("")
    }

    /// Keeps clients from an export until the result is dropped. It fails if one stays there.
    pub fn close(self: &Arc<Self>, export: String, patience: Duration) -> Result<Attachment, Busy> {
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

    /// The same for the drive.
    pub fn keep_out(self: &Arc<Self>) -> anyhow::Result<Attachment> {
        self.close(String::new(), LEAVING_TIME).map_err(|busy| match busy {
            Busy::Closed => anyhow::anyhow!(REPLACING),
            peers => {
                anyhow::anyhow!("the drive is open, from {peers}. Unmount and detach it first")
            }
        })
    }
}
