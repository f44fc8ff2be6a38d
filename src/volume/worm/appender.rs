//! The right to append to the log, for the drive or for a draft of it.
//!
//! A draft's data goes to the log as any other, but its changes wait until one record publishes them
//! all. So a crash or a failure leaves the drive as it was. To be resumed, a draft saves its changes
//! in records that do not apply them.

use parking_lot::{MutexGuard, RwLock};

use super::chain::Chain;
use super::log::LogBlock;
use super::record::{MapChange, SavedDraft, WormState};
use crate::base::{Block, Error, Result};
use crate::volume::ResumePoint;
use crate::volume::dedup::Savings;

pub struct Appender<'a> {
    chain: MutexGuard<'a, Chain>,
    draft: Option<Draft>,
}

struct Draft {
    state: RwLock<WormState>,
    /// The changes that have made it, since those that it has saved.
    waiting: Vec<MapChange>,
    /// Whether the drive's saved draft is this one.
    has_saved: bool,
    /// The log's head when it was begun.
    start: LogBlock,
}

impl<'a> Appender<'a> {
    pub fn new(chain: MutexGuard<'a, Chain>) -> Self {
        Self { chain, draft: None }
    }

    /// What it appends to.
    pub fn state(&self) -> &RwLock<WormState> {
        self.draft.as_ref().map_or(self.live(), |draft| &draft.state)
    }

    /// The drive's state, which alone has the hash file and the savings.
    pub fn live(&self) -> &RwLock<WormState> {
        self.chain.state()
    }

    pub fn begin_draft(&mut self, start: LogBlock) {
        let state = self.live().read().without_hash_file().into();
        self.draft = Some(Draft { state, waiting: Vec::new(), has_saved: false, start });
    }

    pub fn resume_draft(&mut self, point: &ResumePoint) -> Result<()> {
        let live = self.chain.state().read();
        let saved = live.draft.as_ref().filter(|saved| saved.point == *point);
        let SavedDraft { start, changes, .. } = saved.ok_or(Error::ReceiveInterrupted)?;
        let mut state = live.without_hash_file();
        state.apply(changes.iter().cloned());
        let (state, start) = (state.into(), *start);
        self.draft = Some(Draft { state, waiting: Vec::new(), has_saved: true, start });
        Ok(())
    }

    pub fn save_draft(&mut self, point: ResumePoint) -> Result<()> {
        let Some(draft) = &mut self.draft else { return Ok(()) };
        let saved = SavedDraft { point, start: draft.start, changes: draft.waiting.clone() };
        let change =
            if draft.has_saved { MapChange::MoreDraft(saved) } else { MapChange::Draft(saved) };
        self.chain.append(&[], |_| vec![change])?;
        (draft.waiting, draft.has_saved) = (Vec::new(), true);
        Ok(())
    }

    pub fn has_drafted(&self, place: LogBlock) -> bool {
        self.draft.as_ref().is_some_and(|draft| place >= draft.start)
    }

    /// As [`Chain::append`].
    pub fn append(
        &mut self,
        data: &[&Block],
        changes: impl FnOnce(LogBlock) -> Vec<MapChange>,
    ) -> Result<()> {
        let Some(Draft { state: draft, waiting, .. }) = &mut self.draft else {
            return self.chain.append(data, changes);
        };
        let mut drafted = Vec::new();
        let part = |start| {
            let at_once;
            (at_once, drafted) = changes(start).into_iter().partition(MapChange::is_of_the_log);
            at_once
        };
        if data.is_empty() {
            self.chain.state().write().apply(part(LogBlock(0)));
        } else {
            self.chain.append(data, part)?;
        }
        draft.get_mut().apply(drafted.iter().cloned());
        waiting.extend(drafted);
        Ok(())
    }

    /// For a flush that changes nothing. It must still stand over one that has failed before it.
    pub fn append_nothing(&mut self, savings: Savings) -> Result<()> {
        self.chain.settle()?;
        self.live().write().savings += savings;
        Ok(())
    }

    /// Makes the draft the drive, with some `last` changes.
    pub fn publish_draft(mut self, last: impl IntoIterator<Item = MapChange>) -> Result<()> {
        let Some(Draft { waiting, has_saved, .. }) = self.draft.take() else { return Ok(()) };
        let saved = self.live().read().draft.clone().filter(|_| has_saved);
        let saved = saved.into_iter().flat_map(|saved| saved.changes);
        self.append(&[], |_| saved.chain(waiting).chain(last).collect())
    }
}
