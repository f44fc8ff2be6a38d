//! The drive that a connection serves.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::context::MetaContext;
use super::socket::Socket;
use crate::volume::{Attachment, Denial, Exports, Offer, SnapshotId, Volume};

const SUPERSEDED: &str = "its export now has another volume, snapshot or cartridge";

/// What a client and the server agreed on. A reload hands it over as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Terms {
    pub name: String,
    /// That of the named volume or the snapshot, if it is one.
    pub serial: Option<u64>,
    pub structured: bool,
    /// Their ids count from 1.
    pub contexts: Vec<MetaContext>,
    /// The client sends again what is unanswered, once a server is back. So a stop gives it no error.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reconnects: bool,
}

impl Terms {
    /// The snapshots that the client compares its drive with.
    fn bases(&self) -> Vec<SnapshotId> {
        let bases = self.contexts.iter().filter_map(|context| match context {
            MetaContext::Allocation => None,
            MetaContext::DirtyBitmap(since) => Some(since.clone()),
        });
        bases.collect()
    }
}

pub struct Export {
    pub volume: Arc<dyn Volume>,
    /// As the client was told it. The drive may have grown since.
    pub size: u64,
    pub read_only: bool,
    pub terms: Terms,
}

impl Export {
    /// It can only be described, until it is attached with its terms.
    pub fn open(exports: &dyn Exports, terms: Terms, socket: &Socket) -> Result<Self, Denial> {
        Ok(Self::new(exports.open(&terms.name, &socket.peer)?, terms))
    }

    fn new(Offer { volume, serial }: Offer, terms: Terms) -> Self {
        let terms = Terms { serial, ..terms };
        Self { size: volume.size(), read_only: volume.read_only(), terms, volume }
    }

    /// It fails if the name has passed to something else since the terms were agreed.
    pub fn attach(
        exports: &dyn Exports,
        terms: Terms,
        socket: &Socket,
    ) -> Result<(Self, Attachment), Denial> {
        let (offer, attachment) =
            exports.attach(&terms.name, &terms.bases(), &socket.peer, socket.handle.clone())?;
        match offer.serial == terms.serial {
            true => Ok((Self::new(offer, terms), attachment)),
            false => Err(Denial::Policy(SUPERSEDED.to_owned())),
        }
    }

    pub fn size_and_flags(&self) -> Vec<u8> {
        [&self.size.to_be_bytes()[..], &self.flags().to_be_bytes()].concat()
    }

    pub fn flags(&self) -> u16 {
        use super::wire::export_flag::*;
        let changes = SEND_FUA | SEND_TRIM | SEND_WRITE_ZEROES | SEND_FAST_ZERO;
        let mut flags = HAS_FLAGS | SEND_FLUSH | SEND_CACHE | CAN_MULTI_CONN;
        flags |= if self.read_only { READ_ONLY } else { changes };
        flags | if self.terms.structured { SEND_DF } else { 0 }
    }
}
