//! The drive that a connection serves.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::context::MetaContext;
use crate::volume::{Exports, Volume};

/// What a client and the server agreed on. A reload hands it over as it is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub name: String,
    /// That of the snapshot, if it is one.
    pub serial: Option<u64>,
    pub structured: bool,
    /// Their ids count from 1.
    pub contexts: Vec<MetaContext>,
}

impl Terms {
    /// All the exports that the client depends on.
    pub fn names(&self) -> Vec<String> {
        let bases = self.contexts.iter().filter_map(|context| match context {
            MetaContext::Allocation => None,
            MetaContext::DirtyBitmap(since) => Some(since.name.to_string()),
        });
        [self.name.clone()].into_iter().chain(bases).collect()
    }
}

pub struct Export {
    pub volume: Arc<dyn Volume>,
    /// As the client was told it. The drive may have grown since.
    pub size: u64,
    pub read_only: bool,
    pub terms: Terms,
}

pub fn serial_of(exports: &dyn Exports, name: &str) -> Option<u64> {
    // The drive must open without its map.
    let all =
        if exports.canonical_name(name).is_empty() { Vec::new() } else { exports.snapshots() };
    all.into_iter().find(|id| id.name.to_string() == name).map(|id| id.serial)
}

impl Export {
    /// None if there is no such export, or its name has passed to another snapshot.
    pub fn open(exports: &dyn Exports, terms: Terms) -> Option<Self> {
        let volume = exports
            .open(&terms.name)
            .filter(|_| serial_of(exports, &terms.name) == terms.serial)?;
        Some(Self { size: volume.size(), read_only: volume.read_only(), terms, volume })
    }

    pub fn size_and_flags(&self) -> Vec<u8> {
        use super::wire::export_flag::*;
        let changes = SEND_FUA | SEND_TRIM | SEND_WRITE_ZEROES | SEND_FAST_ZERO;
        let mut flags = HAS_FLAGS | SEND_FLUSH | SEND_CACHE | CAN_MULTI_CONN;
        flags |= if self.read_only { READ_ONLY } else { changes };
        flags |= if self.terms.structured { SEND_DF } else { 0 };
        [&self.size.to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }
}
