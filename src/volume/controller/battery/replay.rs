//! What a start makes of the battery that the last run has left.

use std::collections::BTreeMap;
use std::io;

use tracing::info;

use super::contents::Protection;
use super::file::CellTable;
use super::label::{Answered, BatteryName, BufferLabel, path_of};
use super::{Battery, BatteryState, Duty};

impl Battery {
    /// It comes before any other change to the array, since one could bring a controller's directory
    /// that is behind up to date.
    pub fn start(&self, duty: Duty) {
        let state = &mut *self.state.lock();
        if state.duty.replace(duty).is_some() {
            return;
        }
        let BufferLabel { answered, moment, .. } = self.label.lock().clone();
        let newest = self.receipts.read_all().into_iter().max_by_key(|it| it.moment);
        let missed = newest.filter(|it| it.moment > moment);
        let is_behind = self.opening.is_witness_behind || missed.is_some();
        if self.label_was_lost {
            // It may have named the battery, and may yet come back.
            state.own = self.wanted.as_ref().map(|it| self.with_store(&self.path_in(&it.0)));
        }
        let mut is_replayed = false;
        match answered {
            Answered::InBattery(name) => match self.inherit(state, &name, is_behind) {
                Ok(()) => is_replayed = true,
                Err(why) => {
                    let path = path_of(&name.path).display();
                    self.note_loss(
                        state,
                        Some(format!("the battery {path} was not replayed: {why}")),
                    );
                }
            },
            Answered::Exposed => self.note_loss(state, Some("the battery had failed".to_owned())),
            _ if missed.is_some_and(|it| it.has_battery) => {
                self.note_loss(
                    state,
                    Some("the battery's label is lost or out of date".to_owned()),
                );
            }
            Answered::InMemory => self.note_loss(state, None),
            Answered::OnDiscs => {}
        }
        let gaps = std::mem::take(&mut self.label.lock().gaps);
        if gaps > 0 {
            let why = "the server died in a rollback, a receive or a deletion, and could not flush before it";
            self.note_loss(state, Some(why.to_owned()));
        }
        let mut label = self.label.lock();
        label.battery().into_iter().for_each(|it| it.syncing = None);
        label.moment = missed.map_or(moment, |it| it.moment);
        label.starts = label.starts.wrapping_add((duty != Duty::None).into());
        drop(label);
        self.contents.protection.store(Protection::WriteThrough);
        // Each flush tries again.
        let _ = if is_replayed {
            self.save(state, true)
        } else {
            self.revoke(state, Answered::OnDiscs)
        };
    }

    fn inherit(
        &self,
        state: &mut BatteryState,
        name: &BatteryName,
        is_behind: bool,
    ) -> io::Result<()> {
        let refuse = |why: &str| Err(io::Error::other(why));
        if !self.is_own(name) {
            return refuse("it belongs to the array that this one is a copy of");
        }
        let (path, store) = state.own.insert(self.with_store(path_of(&name.path)));
        let is_same_boot = name.boot == Some(self.host.boot);
        if name.is_volatile && !is_same_boot {
            return refuse("it was in memory, and the machine has been down");
        } else if is_behind {
            return refuse("the libraries have been written since");
        }
        let moment = self.label.lock().moment;
        let found = CellTable::open(&**store, path, (self.env.stamp(), name.charge), moment)?;
        let blocks: usize = found.blocks.values().map(BTreeMap::len).sum();
        info!(blocks, "replaying the battery {}", path.display());
        if !is_same_boot || !found.is_whole || name.syncing.is_some_and(|it| it != found.sum) {
            let why = if is_same_boot {
                "was damaged"
            } else {
                "was not synced when the machine went down"
            };
            let why = format!("some of the battery {} {why}", path.display());
            self.note_loss(state, Some(why));
        }
        *self.recovered.lock() = found.blocks;
        self.contents.install(found.cells, Protection::WriteThrough);
        Ok(())
    }

    /// Whether no other array's directory has a claim to it. This one may have been moved.
    pub(super) fn is_own(&self, name: &BatteryName) -> bool {
        let label_in = |it| self.env.store.stat(&BufferLabel::path_in(it)).ok().map(|it| it.id);
        label_in(path_of(&name.controller)).is_none_or(|it| Some(it) == label_in(&self.controller))
    }
}
