//! One disc set: a RAID-4 of its own, with its own journal and its own record of who is stale.
//!
//! Invariants, on which `docs/internals/format.md` builds its argument:
//!
//! - Nothing is overwritten until its transaction is synced in the journal of every current disc
//!   that it touches.
//! - A disc is listed as stale in the catalog before any write goes on without it, and no more
//!   discs are ever stale than there are parity libraries, except while the set is being salvaged.
//! - Whatever a stale disc has missed is in its dirty log, or in the journal of this generation.
//! - The catalog says that a set has taken in an added data library before anything is written to its disc.
//! - A generation ends only when all its writes are synced in place.
//! - A block is given up only when every disc has been heard, and none has failed to be read.
//! - After any failure the open set is dropped, and opening it again is crash recovery.

mod append;
mod assemble;
mod checkpoint;
mod commit;
mod convert;
mod dirty_logs;
mod journal;
mod late_disc;
mod member;
mod open;
mod plan;
mod rebuild;
mod recover;
mod repair;
mod salvage;
mod solve;
mod torn_append;
mod view;
mod walk;
mod write;
mod writers;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use assemble::{Assembly, DiscStatus};
use dirty_logs::DirtyLogs;
use journal::SetJournal;
pub use plan::{Change, Content};
pub use repair::RepairReport;
pub use solve::batch_rows;
pub use torn_append::AppendState;
pub use view::{SetAccess, View, columns};
pub use walk::walk;

use super::catalog::Catalog;
use super::logbook::Logbook;
use super::loss_policy::LossPolicy;
use super::membership::Membership;
use super::replica_files::ReplicaFiles;
use crate::base::{LibraryId, Row};
use crate::hardware::disc::Generation;

/// The parts of the array that a set works with.
#[derive(Clone)]
pub struct SetContext {
    pub membership: Arc<Membership>,
    pub catalog: Arc<Catalog>,
    pub logbook: Arc<Logbook>,
    pub loss_policy: Arc<LossPolicy>,
    pub replica: Arc<ReplicaFiles>,
}

/// A set in the hands of its one writer.
pub struct OpenSet {
    context: Arc<SetContext>,
    view: Arc<View>,
    generation: Generation,
    /// The generation in each attached disc's header. Lower for one that has yet to be told.
    headers: BTreeMap<LibraryId, Generation>,
    dirty_logs: DirtyLogs,
    /// Whether the catalog and the headers say that this set is being written, and which discs
    /// are stale.
    begun: bool,
    /// The rows before this one have tags in format 2, from the next checkpoint on.
    converted: Row,
    journal: SetJournal,
    /// The generation that both copies of each current disc's header have.
    idle_in: Option<Generation>,
}

impl OpenSet {
    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    pub fn dirty_logs(&self) -> &DirtyLogs {
        &self.dirty_logs
    }

    /// Whether a disc is in reach and holds the current content of `row`.
    fn usable(&self, library: LibraryId, row: Row) -> bool {
        self.view.members[library.index()].is_some() && !self.dirty_logs.is_dirty(library, row)
    }

    /// The generation that every current disc has reached, once the catalog says which those are.
    pub fn reached(&self) -> Option<Generation> {
        self.view.current.iter().map(|library| self.headers[&library]).min().filter(|_| self.begun)
    }

    /// The journal blocks in use, over all discs.
    pub fn journal_blocks(&self) -> u64 {
        self.journal.blocks()
    }
}
