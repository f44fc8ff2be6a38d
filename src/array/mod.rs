//! RAID-4 over the libraries: stripes, parity, membership, degraded service, rebuild and scrub.
//!
//! The array is a row of [`ArrayBlock`](crate::base::ArrayBlock)s. Every change is durable by the
//! time that it returns, so there is nothing to flush. It starts no work by itself: its owner calls
//! `poll` about once a second, and the rebuilder's `step` for as long as that finds work.

mod catalog;
mod growth;
mod health;
mod label;
mod logbook;
mod loss_policy;
mod maintenance;
mod membership;
mod parity;
mod read;
mod rebuild;
mod receipts;
mod replace;
mod replica;
mod replica_files;
mod replica_part;
mod report;
mod reserve;
mod salvage;
mod scrub;
mod set;
mod set_cache;
mod set_error;
mod spare;
mod write;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use catalog::Catalog;
pub use growth::{GrowthError, NewLibrary};
use health::Health;
pub use label::{Claimant, FoundLabels, History, Label, LabelError, OpenError, Revision, SetEntry};
pub use logbook::{Logbook, ScrubRecord};
use loss_policy::LossPolicy;
use membership::Membership;
use read::Reader;
use rebuild::Rebuilder;
pub use receipts::Receipts;
pub use replace::{ReplaceError, Replacement};
use replica::Replica;
use replica_files::{LabelVersion, ReplicaFiles};
pub use report::{ArrayReport, ArrayState, LibraryReport, LibraryState, PartState};
use reserve::Reserve;
pub use salvage::Salvager;
pub use scrub::{Scrub, ScrubCursor, ScrubReport};
pub use set::AppendState;
use set::SetContext;
pub use set_cache::FILES_BESIDE_DISCS;
use set_cache::SetCache;

use crate::base::{ArrayId, FileBudget, Geometry};
use crate::hardware::library::{Environment, Faults};
use crate::model::clock::Clock;
use crate::model::physics::drive::Mechanism;
use crate::store::{SideFile, Stamp, Store};

/// What an array runs on.
#[derive(Clone)]
pub struct ArrayOptions {
    pub store: Arc<dyn Store>,
    pub clock: Arc<Clock>,
    /// Whether a seed must replay the run. The libraries then get no threads.
    pub replayable: bool,
    /// One set is opened whatever this says.
    pub files: Arc<FileBudget>,
    /// Drawn at random for each run.
    pub nonce: u64,
}

/// Its parts, each of which uses only those before it. The array itself has no state, and does what
/// takes several of them.
pub struct Array {
    env: Arc<Environment>,
    logbook: Arc<Logbook>,
    loss_policy: Arc<LossPolicy>,
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    reserve: Arc<Reserve>,
    replica: Arc<Replica>,
    health: Arc<Health>,
    sets: Arc<SetCache>,
    reader: Reader,
    rebuilder: Rebuilder,
}

impl Array {
    /// Opens an array without writing anything. It is offline until enough libraries are there.
    pub fn open(
        options: &ArrayOptions,
        found: FoundLabels,
        mechanism: Mechanism,
        controller: &Path,
        directories: Vec<PathBuf>,
    ) -> Result<Self, OpenError> {
        let geometry = found.label.geometry;
        let env = Arc::new(Environment {
            faults: Faults::load(SideFile::new(options.store.clone(), controller), found.id)?,
            store: options.store.clone(),
            array: found.id,
            format: found.format.into(),
            nonce: options.nonce,
            geometry: geometry.into(),
            mechanism: mechanism.into(),
            modes: Default::default(),
            replayable: options.replayable,
            clock: options.clock.clone(),
            counters: Arc::default(),
        });
        let logbook = Arc::new(Logbook::load(env.clone(), controller));
        let loss_policy = Arc::new(LossPolicy::new(geometry.medium));
        let version = LabelVersion(found.label.revision, found.label.history.last());
        let files =
            Arc::new(ReplicaFiles::open(env.clone(), controller.into(), version, &directories));
        let membership = Arc::new(Membership::new(env.clone(), directories, logbook.clone()));
        let catalog = Arc::new(Catalog::new(membership.clone(), files.clone(), controller, found));
        catalog.poll_libraries();
        let context = SetContext {
            membership: membership.clone(),
            catalog: catalog.clone(),
            logbook: logbook.clone(),
            loss_policy: loss_policy.clone(),
            replica: files.clone(),
        };
        let reserve = Arc::new(Reserve::new(membership.clone()));
        let replica =
            Arc::new(Replica::new(files, membership.clone(), catalog.clone(), reserve.clone()));
        let health = Arc::new(Health::new(membership.clone(), catalog.clone()));
        let sets = Arc::new(SetCache::new(context.clone(), health.clone(), options.files.clone()));
        let reader = Reader::new(env.clone(), context.clone(), sets.clone(), replica.clone());
        let rebuilder = Rebuilder::new(context, health.clone(), sets.clone());
        Ok(Self {
            env,
            logbook,
            loss_policy,
            membership,
            catalog,
            reserve,
            replica,
            health,
            sets,
            reader,
            rebuilder,
        })
    }

    pub fn membership(&self) -> &Arc<Membership> {
        &self.membership
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    pub fn reserve(&self) -> &Reserve {
        &self.reserve
    }

    pub fn rebuilder(&self) -> &Rebuilder {
        &self.rebuilder
    }

    pub fn loss_policy(&self) -> &LossPolicy {
        &self.loss_policy
    }

    pub fn logbook(&self) -> &Logbook {
        &self.logbook
    }

    pub fn env(&self) -> &Arc<Environment> {
        &self.env
    }

    pub fn geometry(&self) -> Geometry {
        self.env.geometry()
    }

    pub fn id(&self) -> ArrayId {
        self.env.array
    }

    /// What structures are sealed with now.
    pub fn stamp(&self) -> Stamp {
        self.env.stamp()
    }

    pub fn faults(&self) -> &Faults {
        &self.env.faults
    }
}
