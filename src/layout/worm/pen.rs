//! The right to append to the log, for the drive or for a draft of it.
//!
//! A draft's data goes to the log as any other, but its changes wait in memory until one record
//! publishes them all. So a crash or a failure leaves only rows that nothing refers to.

use parking_lot::{MutexGuard, RwLock};

use super::chain::Chain;
use super::log::LogBlock;
use super::record::{Change, State};
use crate::geometry::address::Block;
use crate::volume::Result;

pub struct Pen<'a> {
    chain: MutexGuard<'a, Chain>,
    live: &'a RwLock<State>,
    /// With the changes that have made it.
    draft: Option<(RwLock<State>, Vec<Change>)>,
}

impl<'a> Pen<'a> {
    pub fn new(chain: MutexGuard<'a, Chain>, live: &'a RwLock<State>) -> Self {
        Self { chain, live, draft: None }
    }

    /// What it appends to.
    pub fn state(&self) -> &RwLock<State> {
        self.draft.as_ref().map_or(self.live, |(state, _)| state)
    }

    pub fn begin_draft(&mut self) {
        self.draft = Some((self.live.read().clone().into(), Vec::new()));
    }

    /// As [`Chain::append`].
    pub fn append(
        &mut self,
        data: &[&Block],
        changes: impl FnOnce(LogBlock) -> Vec<Change>,
    ) -> Result<()> {
        let Some((draft, waiting)) = &mut self.draft else {
            return self.chain.append(self.live, data, changes);
        };
        let mut start = LogBlock(0);
        if !data.is_empty() {
            self.chain.append(self.live, data, |at| {
                start = at;
                Vec::new()
            })?;
        }
        let changes = changes(start);
        draft.get_mut().apply(changes.iter().cloned());
        waiting.extend(changes);
        Ok(())
    }

    /// Makes the draft the drive, with some `last` changes.
    pub fn publish_draft(mut self, last: impl IntoIterator<Item = Change>) -> Result<()> {
        let waiting = self.draft.take().into_iter().flat_map(|(_, waiting)| waiting);
        self.append(&[], |_| waiting.chain(last).collect())
    }
}
