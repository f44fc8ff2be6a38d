//! Notes in the libraries of how far something outside them has come. A copy of that which is put back
//! then falls short of them. They are [`Hint`]s, and the libraries take turns at holding the newest.

use std::sync::Arc;

use parking_lot::Mutex;

use super::membership::Membership;
use crate::store::{Filed, Hint};

pub struct Receipts<T> {
    membership: Arc<Membership>,
    /// How many turns there have been, and the files whose turn it is.
    turn: Mutex<(usize, Vec<Hint<T>>)>,
}

impl<T: Filed> Receipts<T> {
    /// The caller ends their turns.
    pub fn new(membership: Arc<Membership>) -> Self {
        Self { membership, turn: Mutex::default() }
    }

    pub fn read_all(&self) -> Vec<T> {
        let (env, directories) = (self.membership.env(), self.membership.directories());
        directories.iter().filter_map(|it| Hint::read(&*env.store, env.array, it)).collect()
    }

    pub fn leave(&self, receipt: &T, copies: usize) {
        let env = self.membership.env();
        let (turn, hints) = &mut *self.turn.lock();
        if hints.is_empty() {
            let online = self.membership.online();
            let open = |library| {
                self.membership.confirm(library).ok()?;
                Hint::open(&*env.store, &self.membership.driver(library).library.directory())
            };
            let first = turn.checked_rem(online.len()).unwrap_or(0);
            let in_turn = online.iter().skip(first).chain(online.iter().take(first));
            hints.extend(in_turn.filter_map(open).take(copies));
        }
        hints.retain(|hint| hint.write(env.stamp(), receipt));
    }

    /// That closes the files, so that a failed disk can be unmounted.
    pub fn end_turn(&self) {
        let (turn, hints) = &mut *self.turn.lock();
        *turn = turn.wrapping_add(1);
        hints.clear();
    }
}
