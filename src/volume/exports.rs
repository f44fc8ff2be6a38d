//! The drives that a server offers, and to whom.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::{MAX_CLIENT_BYTES, SnapshotId, Volume};

/// Counts a client as using a drive, until it is dropped.
pub type Attachment = Box<dyn Send + Sync>;

/// The other end of a connection.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    /// As the log names it.
    pub address: String,
    /// The names in its certificate, if that has been verified.
    pub certificate: Vec<String>,
}

impl Peer {
    /// The address of one on a Unix socket whose process is hidden, as in another container.
    pub const ANONYMOUS: &str = "a local process";

    /// What all its connections share: its host, or on a Unix socket its process.
    fn host(&self) -> String {
        let host = self.address.parse().map(|it: SocketAddr| it.ip().to_canonical().to_string());
        host.unwrap_or_else(|_| self.address.clone())
    }

    /// The name of the client that it is a connection of.
    pub fn client(&self) -> String {
        let mut name = match self.certificate.first() {
            Some(certificate) => format!("{} ({certificate})", self.host()),
            None => self.host(),
        };
        name.truncate(name.floor_char_boundary(MAX_CLIENT_BYTES));
        name
    }

    pub fn is_same_client(&self, other: &Self) -> bool {
        self.client() == other.client() && self.address != Self::ANONYMOUS
    }

    /// By the name of its client, its host or its certificate.
    pub fn is_named(&self, name: &str) -> bool {
        [self.client(), self.host()].iter().chain(&self.certificate).any(|it| it == name)
    }
}

pub struct Offer {
    pub volume: Arc<dyn Volume>,
    /// Tells it from any that has its name later. The main drive has none.
    pub serial: Option<u64>,
}

#[derive(Debug, thiserror::Error)]
pub enum Denial {
    #[error("no export has that name. The drive's name is the empty one")]
    Unknown,
    #[error("{0}")]
    Policy(String),
}

/// The main drive has the empty name.
pub trait Exports: Send + Sync {
    fn names(&self, peer: &Peer) -> Vec<String>;

    /// The name that `names` gives for a drive that may have others too.
    fn canonical_name<'a>(&self, name: &'a str) -> &'a str {
        name
    }

    /// To describe it, and for no request.
    fn open(&self, name: &str, peer: &Peer) -> Result<Offer, Denial>;

    /// The snapshots that a drive can be compared with, oldest first.
    fn earlier(&self, _name: &str) -> Vec<SnapshotId> {
        Vec::new()
    }

    /// Opens a drive for a client's requests, which compare it with the snapshots given. An
    /// eviction shuts the socket down.
    fn attach(
        &self,
        name: &str,
        _bases: &[SnapshotId],
        peer: &Peer,
        _socket: Option<Arc<OwnedFd>>,
    ) -> Result<(Offer, Attachment), Denial> {
        Ok((self.open(name, peer)?, Box::new(())))
    }
}
