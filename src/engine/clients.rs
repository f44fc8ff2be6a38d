//! Who is using the drive and its snapshots, and keeping them out while its content is replaced.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use parking_lot::{Condvar, Mutex};

use crate::volume::Attachment;

/// A client that has just said goodbye may take a moment to be gone.
const LEAVING_TIME: Duration = Duration::from_secs(1);
pub const REPLACING: &str = "a rollback or a receive is under way";

#[derive(Default)]
pub struct Clients {
    state: Mutex<State>,
    left: Condvar,
}

#[derive(Default)]
struct State {
    /// Each one's export and peer, in the order that they came.
    attached: BTreeMap<u64, (String, String)>,
    arrivals: u64,
    replacing: bool,
}

impl State {
    fn peers_of<'a>(&'a self, export: &'a str) -> impl Iterator<Item = &'a str> {
        self.attached.values().filter(move |it| it.0 == export).map(|it| it.1.as_str())
    }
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
    pub fn attach(self: &Arc<Self>, export: &str, peer: &str) -> Result<Attachment, &'static str> {
        let mut state = self.state.lock();
        if state.replacing && export.is_empty() {
            return Err(REPLACING);
        }
        state.arrivals += 1;
        let number = state.arrivals;
        state.attached.insert(number, (export.to_owned(), peer.to_owned()));
        Ok(Box::new(Undo(self.clone(), move |state| _ = state.attached.remove(&number))))
    }

    pub fn peers(&self) -> Vec<String> {
        self.state.lock().attached.values().map(|(_, peer)| peer.clone()).collect()
    }

    pub fn is_in_use(&self, export: &str) -> bool {
        self.state.lock().peers_of(export).next().is_some()
    }

    pub fn is_replacing(&self) -> bool {
        self.state.lock().replacing
    }

    /// Keeps clients from the drive until the result is dropped. It fails if one is there.
    pub fn keep_out(self: &Arc<Self>) -> anyhow::Result<Attachment> {
        let mut state = self.state.lock();
        self.left.wait_while_for(&mut state, |it| it.peers_of("").next().is_some(), LEAVING_TIME);
        ensure!(!state.replacing, REPLACING);
        let mut peers: Vec<_> = state.peers_of("").collect();
        peers.sort_unstable();
        peers.dedup();
        ensure!(
            peers.is_empty(),
            "the drive is open, from {}. Unmount and detach it first",
            peers.join(" and ")
        );
        state.replacing = true;
        Ok(Box::new(Undo(self.clone(), |state| state.replacing = false)))
    }
}
