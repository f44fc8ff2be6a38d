//! Which disc sets are mounted, and who waits.
//!
//! Requests for a mounted set go first. The oldest request for another set becomes overdue after
//! [`MAX_PASSED_OVER`] have gone before it or after [`MAX_WAIT`]. The set that has been mounted
//! longest then admits nobody new, and is exchanged as soon as its users are done. Everyone who is
//! waiting for a set when it is mounted is served in that batch.

use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};

use crate::base::{Slot, Wait};
use crate::model::physics::{Moment, Order, Seconds};

const MAX_PASSED_OVER: u32 = 256;
const MAX_WAIT: Seconds = 5.0;

#[derive(Default)]
pub struct MountQueue {
    state: Mutex<State>,
    changed: Condvar,
}

/// Keeps a set mounted.
pub struct Mount<'a> {
    queue: &'a MountQueue,
    slot: Slot,
}

/// The discs that the pickers must move for a mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PickerMoves {
    None,
    Load { evict: Option<Slot> },
}

/// What a decision depends on besides the queue.
#[derive(Clone, Copy)]
pub struct MountConditions {
    /// How many sets can be mounted at once.
    pub drives: usize,
    pub order: Order,
    pub now: Moment,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Arrival(u64);

#[derive(Default)]
struct State {
    /// In the order that they were mounted.
    mounted: Vec<Mounted>,
    /// In the order that they came.
    waiting: VecDeque<Waiter>,
    last_arrival: Arrival,
}

struct Mounted {
    slot: Slot,
    users: usize,
    last_use: Arrival,
    /// The last request that was waiting when the set was mounted.
    batch: Arrival,
}

#[derive(Clone, Copy)]
struct Waiter {
    arrival: Arrival,
    slot: Slot,
    since: Moment,
    passed_over: u32,
}

impl State {
    fn position(&self, slot: Slot) -> Option<usize> {
        self.mounted.iter().position(|set| set.slot == slot)
    }

    fn join(&mut self, slot: Slot, now: Moment) -> Waiter {
        self.last_arrival.0 += 1;
        let waiter = Waiter { arrival: self.last_arrival, slot, since: now, passed_over: 0 };
        self.waiting.push_back(waiter);
        waiter
    }

    /// What to move so that `me` can go ahead, or nothing if it must wait.
    fn decide(&self, me: &Waiter, conditions: MountConditions) -> Option<PickerMoves> {
        if conditions.order == Order::FirstCome && self.waiting.front()?.arrival != me.arrival {
            return None;
        }
        let next = self.waiting.iter().find(|waiter| self.position(waiter.slot).is_none());
        let overdue = next.filter(|next| {
            conditions.order == Order::FirstCome
                || next.passed_over >= MAX_PASSED_OVER
                || conditions.now - next.since >= MAX_WAIT
        });
        // A request that may use its mounted set whatever else is waiting.
        let entitled = |waiter: &Waiter, at: usize| {
            let in_batch =
                conditions.order == Order::Nearest && waiter.arrival <= self.mounted[at].batch;
            // With a drive failed, more than one set may have to go.
            let draining = at + conditions.drives <= self.mounted.len();
            in_batch || !draining || overdue.is_none_or(|next| waiter.arrival < next.arrival)
        };
        if let Some(at) = self.position(me.slot) {
            return entitled(me, at).then_some(PickerMoves::None);
        }
        if next?.arrival != me.arrival {
            return None;
        }
        let wanted = |at: usize, slot| {
            conditions.order == Order::Nearest
                && self.waiting.iter().any(|waiter| waiter.slot == slot && entitled(waiter, at))
        };
        let sets = self.mounted.iter().enumerate();
        let idle = sets.filter(|(at, set)| set.users == 0 && !wanted(*at, set.slot));
        if self.mounted.len() - idle.clone().count() >= conditions.drives {
            return None;
        }
        let oldest = idle.min_by_key(|(_, set)| set.last_use).map(|(_, set)| set.slot);
        Some(PickerMoves::Load {
            evict: oldest.filter(|_| self.mounted.len() >= conditions.drives),
        })
    }

    fn grant(&mut self, me: &Waiter, moves: PickerMoves, drives: usize) {
        self.waiting.retain(|waiter| waiter.arrival != me.arrival);
        let earlier = self.waiting.iter_mut().take_while(|waiter| waiter.arrival < me.arrival);
        earlier.for_each(|waiter| waiter.passed_over = waiter.passed_over.saturating_add(1));
        if let PickerMoves::Load { evict } = moves {
            self.mounted.retain(|set| Some(set.slot) != evict);
            if self.mounted.len() >= drives {
                self.mounted.retain(|set| set.users > 0);
            }
            let batch = self.last_arrival;
            self.mounted.push(Mounted { slot: me.slot, users: 0, last_use: batch, batch });
        }
        for set in self.mounted.iter_mut().filter(|set| set.slot == me.slot) {
            set.users += 1;
            set.last_use = self.last_arrival;
        }
    }
}

impl MountQueue {
    /// Takes a turn with a set. The caller makes the moves.
    pub fn mount(
        &self,
        slot: Slot,
        wait: Wait,
        conditions: impl Fn() -> MountConditions,
    ) -> Option<(Mount<'_>, PickerMoves)> {
        let mut queue = self.state.lock();
        let mut current = conditions();
        let me = queue.join(slot, current.now);
        loop {
            if let Some(moves) = queue.decide(&me, current) {
                queue.grant(&me, moves, current.drives);
                self.changed.notify_all();
                return Some((Mount { queue: self, slot }, moves));
            }
            if wait == Wait::No {
                queue.waiting.pop_back();
                return None;
            }
            self.changed.wait(&mut queue);
            current = conditions();
        }
    }

    /// Forgets a set that nobody uses or waits for, and says so. The caller makes the moves.
    pub fn unmount(&self, slot: Slot) -> bool {
        let mut queue = self.state.lock();
        let is_used = queue.mounted.iter().any(|set| set.slot == slot && set.users > 0)
            || queue.waiting.iter().any(|waiter| waiter.slot == slot);
        queue.mounted.retain(|set| is_used || set.slot != slot);
        self.changed.notify_all();
        !is_used
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let mut queue = self.queue.state.lock();
        for set in queue.mounted.iter_mut().filter(|set| set.slot == self.slot) {
            set.users -= 1;
            if set.users == 0 {
                self.queue.changed.notify_all();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn conditions(order: Order, drives: usize) -> MountConditions {
        MountConditions { drives, order, now: Moment::default() }
    }

    /// Serves queued requests one at a time, and returns the sets in the order that they loaded.
    fn loads(slots: &[u16], conditions: MountConditions) -> Vec<u16> {
        let mut queue = State::default();
        slots.iter().for_each(|slot| _ = queue.join(Slot(*slot), conditions.now));
        let mut loads = Vec::new();
        while !queue.waiting.is_empty() {
            let choices =
                queue.waiting.iter().filter_map(|me| Some((*me, queue.decide(me, conditions)?)));
            let (me, moves) = choices.min_by_key(|(_, moves)| *moves != PickerMoves::None).unwrap();
            queue.grant(&me, moves, conditions.drives);
            loads.extend((moves != PickerMoves::None).then_some(me.slot.0));
            queue.mounted.iter_mut().for_each(|set| set.users = 0);
        }
        loads
    }

    #[test]
    fn requests_are_batched_by_set() {
        let slots = [0, 1, 2, 0, 1, 2, 0, 1, 2];
        assert_eq!(loads(&slots, conditions(Order::Nearest, 2)), [0, 1, 2]);
        assert_eq!(loads(&slots, conditions(Order::FirstCome, 2)), slots);
        assert_eq!(loads(&[0, 1, 0, 1, 0], conditions(Order::FirstCome, 2)), [0, 1]);
    }

    #[test]
    fn batching_loads_each_waiting_set_once_however_the_requests_are_mixed() {
        let mut random = fastrand::Rng::with_seed(1);
        let slots: Vec<_> = (0..128).map(|_| random.u16(..8)).collect();
        for drives in [1, 2] {
            assert_eq!(loads(&slots, conditions(Order::Nearest, drives)).len(), 8);
            assert!(loads(&slots, conditions(Order::FirstCome, drives)).len() > 80);
        }
    }

    #[test]
    fn a_busy_set_starves_no_other() {
        for (seconds_each, bound) in [(0.0, MAX_PASSED_OVER), (1.0, 4)] {
            let (mut queue, mut conditions) = (State::default(), conditions(Order::Nearest, 1));
            let first = queue.join(Slot(0), conditions.now);
            queue.grant(&first, PickerMoves::Load { evict: None }, 1);
            let other = queue.join(Slot(1), conditions.now);
            let mut admitted = 0;
            loop {
                conditions.now = conditions.now + seconds_each;
                let next = queue.join(Slot(0), conditions.now);
                let Some(moves) = queue.decide(&next, conditions) else { break };
                queue.grant(&next, moves, 1);
                admitted += 1;
                assert_eq!(queue.decide(&other, conditions), None);
                assert!(admitted <= bound);
            }
            assert_eq!(admitted, bound);
            queue.mounted[0].users = 0;
            assert_eq!(
                queue.decide(&other, conditions),
                Some(PickerMoves::Load { evict: Some(Slot(0)) })
            );
        }
    }
}
