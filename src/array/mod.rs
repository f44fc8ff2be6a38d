//! RAID-4 over the libraries: stripes, parity, membership, degraded service, rebuild and scrub.
//!
//! The array is a row of [`ArrayBlock`](crate::base::ArrayBlock)s. Every change is
//! durable by the time that it returns, so there is nothing to flush. It starts no work by itself:
//! its owner calls `poll` about once a second, and `maintain` for as long as that finds work.

mod budget;
mod claim;
mod election;
mod history;
mod label;
mod logbook;
mod maintenance;
mod metadata;
mod open;
mod parity;
mod raid;
mod read;
mod read_ahead;
mod receipts;
mod replace;
mod replica;
mod report;
mod reserve;
mod salvage;
mod scrub;
mod set;
mod set_cache;
mod stream;
mod upgrade;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

pub use claim::Claimant;
pub use history::{History, Revision};
pub use label::{Label, LabelError, SetEntry};
pub use logbook::{Logbook, ScrubRecord};
pub use open::{ArrayOptions, Found};
use raid::Raid;
pub use report::{ArrayReport, ArrayState, LibraryReport, LibraryState, PartState};
pub use scrub::ScrubReport;
use set_cache::SetCache;

pub use set::AppendState;

use crate::base::{ArrayId, Counters, Geometry, Libraries, LibraryId, Result, Row, Slot};
use crate::hardware::library::{Environment, Faults};
use crate::model::clock::Clock;
use crate::model::physics::drive::Mechanism;
use crate::store::{Stamp, Store};

/// How the drives read and write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Modes {
    /// Read back what was recorded, and compare.
    pub verify: bool,
    /// Sync each write in its place at once, rather than leave that to the journal.
    pub sync_in_place: bool,
    pub read_ahead: bool,
}

impl Default for Modes {
    fn default() -> Self {
        Self { verify: false, sync_in_place: false, read_ahead: true }
    }
}

pub struct Array {
    raid: Arc<Raid>,
    sets: SetCache,
    /// In blocks, for what reconstructions read beyond their requests.
    scratch: budget::Budget,
    maintenance: maintenance::Maintenance,
    reserve: reserve::Reserve,
    receipts: receipts::Receipts,
    stream: Mutex<stream::Stream>,
    readers: Mutex<read_ahead::Readers>,
    /// Rows that a layout has given up on, and that cannot be made blank again.
    voids: Mutex<BTreeMap<Slot, Vec<Range<Row>>>>,
}

impl Array {
    pub fn geometry(&self) -> Geometry {
        self.raid.geometry()
    }

    /// Adds slots to every library, and returns once that is synced.
    pub fn grow(&self, slots: u16) -> Result<()> {
        self.raid.grow(slots)
    }

    pub fn env(&self) -> &Arc<Environment> {
        &self.raid.env
    }

    pub fn id(&self) -> ArrayId {
        self.env().array
    }

    /// What structures are sealed with now.
    pub fn stamp(&self) -> Stamp {
        self.env().stamp()
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.env().store
    }

    pub fn faults(&self) -> &Faults {
        &self.env().faults
    }

    pub fn counters(&self) -> &Arc<Counters> {
        &self.env().counters
    }

    pub fn clock(&self) -> &Clock {
        &self.env().clock
    }

    pub fn set_mechanism(&self, mechanism: Mechanism) {
        *self.env().mechanism.write() = mechanism;
    }

    pub fn logbook(&self) -> &Logbook {
        &self.raid.logbook
    }

    pub fn set_modes(&self, modes: Modes) {
        *self.raid.modes.write() = modes;
    }

    /// Each library's directory. Labels decide, so the order may differ from the one given.
    pub fn directories(&self) -> Vec<PathBuf> {
        let libraries = self.geometry().libraries().iter();
        libraries.map(|library| self.raid.driver(library).library.directory()).collect()
    }

    /// The sets whose discs are in drives now.
    pub fn mounted(&self) -> Vec<Slot> {
        let first = self.raid.online().iter().take(1);
        first.flat_map(|library| self.raid.driver(library).loaded()).flatten().collect()
    }

    /// Whether a set has all its discs.
    pub fn is_whole(&self, slot: Slot) -> bool {
        self.current(slot) == self.geometry().libraries()
    }

    /// The sets with more discs missing than parity covers.
    pub fn offline_sets(&self) -> Vec<Slot> {
        let libraries = self.geometry().libraries().iter();
        let failed = libraries.flat_map(|at| self.raid.driver(at).health().failed_discs);
        let suspects: BTreeSet<_> = self.written().into_iter().chain(failed).collect();
        suspects.into_iter().filter(|slot| self.is_offline(*slot)).collect()
    }

    pub fn is_offline(&self, slot: Slot) -> bool {
        self.current(slot).len() < self.raid.code.data.len()
    }

    /// Whether all that can be served now could be without `library`, given that those in `gone`
    /// are about to drop out too.
    pub fn can_do_without(&self, library: LibraryId, gone: Libraries) -> bool {
        let needed = self.raid.code.data.len();
        let depends_on_it = |serving: Libraries, needed: usize| {
            (serving - gone).len() == needed && serving.contains(library)
        };
        !depends_on_it(self.raid.online(), self.raid.quorum())
            && !self.written().into_iter().any(|slot| depends_on_it(self.current(slot), needed))
    }

    pub fn is_all_whole(&self) -> bool {
        self.written().into_iter().all(|slot| self.is_whole(slot))
    }

    /// Waits, in modelled time, until the drives have recorded all that their buffers have taken.
    pub fn synchronize_caches(&self) {
        if self.env().clock.is_on() {
            self.raid
                .drivers
                .each(self.raid.online(), |at| self.raid.driver(at).library.synchronize_cache());
        }
    }
}
