//! The drive that a connection serves.

use std::sync::Arc;

use crate::volume::Volume;

/// What a client and the server agreed on.
pub struct Export {
    pub volume: Arc<dyn Volume>,
    pub size: u64,
    pub read_only: bool,
    pub structured: bool,
    pub reports_allocation: bool,
}

impl Export {
    pub fn size_and_flags(&self) -> Vec<u8> {
        use super::wire::export_flag::*;
        let changes = SEND_FUA | SEND_TRIM | SEND_WRITE_ZEROES | SEND_FAST_ZERO;
        let mut flags = HAS_FLAGS | SEND_FLUSH | SEND_CACHE | CAN_MULTI_CONN;
        flags |= if self.read_only { READ_ONLY } else { changes };
        flags |= if self.structured { SEND_DF } else { 0 };
        [&self.size.to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }
}
