//! Filling a new replica with the records. From then on each append keeps it current.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::log::WormLog;
use super::record::RecordPlace;
use super::{OpenLog, is_broken};
use crate::base::Result;

/// The records that one step copies.
const STEP_RECORDS: usize = 256;

/// The records that are still to be copied, while a replica is being filled.
#[derive(Default)]
pub struct Uncopied(Mutex<Option<BTreeSet<RecordPlace>>>);

impl Uncopied {
    /// Does a step of that if a replica is due, and says whether there was one.
    pub(super) fn fill_replica(&self, log: &WormLog, loaded: &OpenLog) -> Result<bool> {
        let array = &log.array;
        let mut uncopied = self.0.lock();
        let mut records = match uncopied.take() {
            Some(records) => records,
            None if array.replica().is_current() || !array.health().offline_sets().is_empty() => {
                return Ok(false);
            }
            None => {
                let Some(chain) = loaded.chain.try_lock() else { return Ok(false) };
                if !array.replica().begin_filling()? {
                    return Ok(false);
                }
                chain.anchor().map(|anchor| log.replicate_anchor(&anchor)).transpose()?;
                let state = loaded.state.read();
                state
                    .snapshots
                    .iter()
                    .map(|entry| entry.root)
                    .chain([chain.root()])
                    .flatten()
                    .collect()
            }
        };
        // The newest first, so that chains which meet are followed only once.
        for _ in 0..STEP_RECORDS {
            let Some(place) = records.pop_last() else {
                array.replica().finish_filling();
                return Ok(true);
            };
            match place.replicate(log) {
                Err(error) if is_broken(&error) => {}
                other => records.extend(other?),
            }
        }
        *uncopied = Some(records);
        Ok(true)
    }
}
