//! The process's connections: one for each way to reach a cluster, made when it is first needed.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::cluster::Cluster;
use super::librados;
use super::url::ClusterAccess;
use crate::store::spawn_detached;

/// After a failure, calls fail at once, and one in so long starts another attempt behind them.
const RETRY_TIME: Duration = Duration::from_secs(1);

enum ClusterState {
    Untried,
    Made(Arc<dyn Cluster>),
    /// With no time while an attempt is under way.
    Failed(String, Option<Instant>),
}

static CONNECTIONS: Mutex<BTreeMap<ClusterAccess, Arc<Mutex<ClusterState>>>> =
    Mutex::new(BTreeMap::new());

fn attempt(ClusterAccess { conf, user }: &ClusterAccess) -> ClusterState {
    // An operation that timed out could still land, after a later one. The watchdog gives up on
    // calls instead, and allows no later one until they have ended.
    let options = [(c"client_mount_timeout", c"5"), (c"rados_osd_op_timeout", c"0")];
    match librados::RadosCluster::connect(conf.as_deref(), user.as_deref(), &options) {
        Ok(cluster) => ClusterState::Made(Arc::new(cluster)),
        Err(error) => ClusterState::Failed(error.to_string(), Some(Instant::now())),
    }
}

pub fn connect(access: &ClusterAccess) -> io::Result<Arc<dyn Cluster>> {
    let untried = || Arc::new(Mutex::new(ClusterState::Untried));
    let shared = CONNECTIONS.lock().entry(access.clone()).or_insert_with(untried).clone();
    let mut connection = shared.lock();
    loop {
        match &mut *connection {
            ClusterState::Untried => *connection = attempt(access),
            ClusterState::Made(cluster) => return Ok(cluster.clone()),
            ClusterState::Failed(why, at) => {
                if at.is_some_and(|at| at.elapsed() >= RETRY_TIME) {
                    let (shared, access) = (shared.clone(), access.clone());
                    spawn_detached("ceph-connect", move || {
                        let outcome = attempt(&access);
                        *shared.lock() = outcome;
                    })?;
                    *at = None;
                }
                return Err(io::Error::other(why.clone()));
            }
        }
    }
}
