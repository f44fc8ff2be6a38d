//! The state that the server and its connections share.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::task::Id;

use super::export::Terms;
use super::memory::Pool;
use super::observer::Observer;
use super::order::WriteOrders;
use super::tls::Tls;
use crate::nbd::front::Front;
use crate::volume::Exports;

/// The most clients that are past the handshake.
pub const MAX_CONNECTIONS: usize = 128;

/// What all connections have in common.
pub(super) struct Shared {
    pub exports: Arc<dyn Exports>,
    pub front: Arc<Front>,
    pub tls: Option<Tls>,
    pub connection_permits: Arc<Semaphore>,
    pub deferrals: Arc<Semaphore>,
    pub pool: Arc<Pool>,
    pub observer: Observer,
    pub orders: WriteOrders,
    pub phase: watch::Sender<Phase>,
}

/// A connection between two requests, as another server needs it to go on.
pub struct Parked {
    pub socket: Arc<OwnedFd>,
    pub terms: Terms,
    pub unread: Vec<u8>,
}

#[derive(Clone)]
pub(super) enum Phase {
    Serving,
    /// Requests under way are finished, and later ones wait. Each connection's task then reports
    /// here, if only why it cannot be handed over.
    Paused(mpsc::UnboundedSender<(Id, Result<Parked, String>)>),
    /// Requests under way are finished, and later ones refused.
    Stopping,
    Closing,
}

impl Shared {
    pub fn connection_permit(&self) -> Result<OwnedSemaphorePermit, &'static str> {
        let permit = self.connection_permits.clone().try_acquire_owned();
        permit.map_err(|_| "the server has as many connections as it allows")
    }

    pub fn is_stopping(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Stopping | Phase::Closing)
    }
}
