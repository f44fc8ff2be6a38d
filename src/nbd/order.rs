//! Keeping the changes of a client that has died from landing on those of its successor.
//!
//! - A change that has begun and must wait is *pending*. Another connection's change to the same
//!   bytes waits for it, as when a client gives up on one socket and sends it again on another.
//! - A change that was held up before it could begin is dropped if its client has died meanwhile.
//! - What is still unread may be for any bytes. So a new connection begins no request until each
//!   earlier one has ended, or has shown that its client is alive.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::liveness::{LIVENESS_INTERVAL, Link, Sent};
use crate::base::runs::overlap;
use crate::model::clock::ClientId;

/// Each export has its own, so that its clients wait for no other's.
#[derive(Default)]
pub struct WriteOrders(Mutex<BTreeMap<String, Weak<WriteOrder>>>);

impl WriteOrders {
    pub fn of(&self, export: &str) -> Arc<WriteOrder> {
        let mut orders = self.0.lock();
        orders.retain(|_, order| order.strong_count() > 0);
        let order = orders.get(export).and_then(Weak::upgrade).unwrap_or_default();
        orders.insert(export.to_owned(), Arc::downgrade(&order));
        order
    }
}

#[derive(Default)]
pub struct WriteOrder {
    /// The connections that may write.
    writers: Mutex<Vec<Weak<Link>>>,
    changes: watch::Sender<PendingChanges>,
}

#[derive(Default)]
struct PendingChanges {
    next: ChangeId,
    pending: Vec<PendingRange>,
}

struct PendingRange {
    id: ChangeId,
    client: ClientId,
    bytes: Range<u64>,
}

/// Numbers the pending changes in the order that they came.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct ChangeId(u64);

/// A change is pending until this is dropped.
pub struct PendingChange(watch::Sender<PendingChanges>, ChangeId);

/// The connections that a new one still waits for.
#[derive(Default)]
pub struct Predecessors(Vec<(Weak<Link>, Sent)>);

impl WriteOrder {
    /// Takes in a new connection that may write.
    pub fn enter(&self, link: &Arc<Link>) -> Predecessors {
        let mut writers = self.writers.lock();
        writers.retain(|writer| writer.strong_count() > 0);
        let earlier = writers.iter().filter_map(|it| Some((it.clone(), it.upgrade()?.sent())));
        let predecessors = Predecessors(earlier.collect());
        writers.push(Arc::downgrade(link));
        predecessors
    }

    pub fn add(&self, client: ClientId, bytes: Range<u64>) -> PendingChange {
        let mut id = ChangeId::default();
        self.changes.send_if_modified(|changes| {
            id = changes.next;
            changes.next.0 += 1;
            changes.pending.push(PendingRange { id, client, bytes });
            // Nobody waits for a change to begin.
            false
        });
        PendingChange(self.changes.clone(), id)
    }

    /// The pending changes of other clients that touch `bytes`.
    pub fn ahead_of(&self, client: ClientId, bytes: &Range<u64>) -> Vec<ChangeId> {
        let changes = self.changes.borrow();
        let is_ahead =
            |it: &&PendingRange| it.client != client && overlap(&it.bytes, bytes).is_some();
        changes.pending.iter().filter(is_ahead).map(|it| it.id).collect()
    }

    pub async fn wait_for(&self, ids: &[ChangeId]) {
        let have_ended = |now: &PendingChanges| now.pending.iter().all(|it| !ids.contains(&it.id));
        // It fails only once the sender is gone, which `self` holds.
        let _ = self.changes.subscribe().wait_for(have_ended).await;
    }
}

impl Drop for PendingChange {
    fn drop(&mut self) {
        self.0.send_modify(|changes| changes.pending.retain(|it| it.id != self.1));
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
