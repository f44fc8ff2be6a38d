//! Keeping the changes of a client that has died from landing on those of its successor.
//!
//! - A change that has begun and must wait is *pending*. Another connection's change to the same
//!   bytes waits for it, as when a client gives up on one socket and sends it again on another.
//! - A change that was held up before it could begin is dropped if its client has died meanwhile.
//! - What is still unread may be for any bytes. So a new connection begins no request until each
//!   earlier one has ended, or has shown that its client is alive.

use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::liveness::{LIVENESS_INTERVAL, Link, Sent};
use crate::base::runs::overlap;
use crate::model::clock::ClientId;

#[derive(Default)]
pub struct Order {
    /// The connections that may write.
    writers: Mutex<Vec<Weak<Link>>>,
    changes: watch::Sender<Changes>,
}

#[derive(Default)]
struct Changes {
    next: Ticket,
    pending: Vec<Change>,
}

struct Change {
    ticket: Ticket,
    client: ClientId,
    bytes: Range<u64>,
}

/// Numbers the pending changes in the order that they came.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Ticket(u64);

/// A change is pending until this is dropped.
pub struct Pending(watch::Sender<Changes>, Ticket);

/// The connections that a new one still waits for.
#[derive(Default)]
pub struct Predecessors(Vec<(Weak<Link>, Sent)>);

impl Order {
    /// Takes in a new connection that may write.
    pub fn enter(&self, link: &Arc<Link>) -> Predecessors {
        let mut writers = self.writers.lock();
        writers.retain(|writer| writer.strong_count() > 0);
        let earlier = writers.iter().filter_map(|it| Some((it.clone(), it.upgrade()?.sent())));
        let predecessors = Predecessors(earlier.collect());
        writers.push(Arc::downgrade(link));
        predecessors
    }

    pub fn add(&self, client: ClientId, bytes: Range<u64>) -> Pending {
        let mut ticket = Ticket::default();
        self.changes.send_if_modified(|changes| {
            ticket = changes.next;
            changes.next.0 += 1;
            changes.pending.push(Change { ticket, client, bytes });
            // Nobody waits for a change to begin.
            false
        });
        Pending(self.changes.clone(), ticket)
    }

    /// The pending changes of other clients that touch `bytes`.
    pub fn ahead_of(&self, client: ClientId, bytes: &Range<u64>) -> Vec<Ticket> {
        let changes = self.changes.borrow();
        let is_ahead = |it: &&Change| it.client != client && overlap(&it.bytes, bytes).is_some();
        changes.pending.iter().filter(is_ahead).map(|it| it.ticket).collect()
    }

    pub async fn wait_for(&self, tickets: &[Ticket]) {
        let have_ended = |now: &Changes| now.pending.iter().all(|it| !tickets.contains(&it.ticket));
        // It fails only once the sender is gone, which `self` holds.
        let _ = self.changes.subscribe().wait_for(have_ended).await;
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.send_modify(|changes| changes.pending.retain(|it| it.ticket != self.1));
    }
}

impl Predecessors {
    pub fn are_cleared(&self) -> bool {
        self.0.is_empty()
    }

    pub async fn wait(&mut self) {
        loop {
            self.0.retain(|(link, sent)| link.upgrade().is_some_and(|link| !link.is_alive(*sent)));
            if self.are_cleared() {
                return;
            }
            self.0.iter().filter_map(|it| it.0.upgrade()).for_each(|link| link.end_if_vanished());
            tokio::time::sleep(LIVENESS_INTERVAL).await;
        }
    }
}
