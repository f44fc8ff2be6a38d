//! The state that the server and its connections share.

use std::sync::Arc;

use tokio::sync::{Semaphore, watch};

use super::memory::Pool;
use super::observer::Observer;
use super::tls::Tls;
use crate::volume::Exports;

/// The most clients that are past the handshake.
pub const MAX_CONNECTIONS: usize = 128;

/// What all connections have in common.
pub(super) struct Shared {
    pub exports: Arc<dyn Exports>,
    pub tls: Option<Tls>,
    pub places: Arc<Semaphore>,
    pub deferrals: Arc<Semaphore>,
    pub pool: Arc<Pool>,
    pub observer: Observer,
    pub phase: watch::Sender<Phase>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Serving,
    /// Requests under way are finished, and later ones refused.
    Stopping,
    Closing,
}

impl Shared {
    pub fn is_stopping(&self) -> bool {
        *self.phase.borrow() > Phase::Serving
    }
}
