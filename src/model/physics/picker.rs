//! How long a picker takes. It runs along the slots, and the drives stand before the first.

use super::{Moment, Physics};
use crate::base::Slot;

#[derive(Clone, Copy, Debug, Default)]
pub struct PickerModel {
    /// The share of the rail between the drives and the picker.
    position: f64,
    pub free_at: Moment,
}

/// Where on the rail a slot is.
pub fn position_of(slot: Slot, slots: u16) -> f64 {
    f64::from(slot.0 + 1) / f64::from(slots)
}

/// Where on the rail the drives are.
pub const DRIVES: f64 = 0.0;

impl PickerModel {
    /// Fetches a disc that can be taken from `ready` on, and returns when it has been placed.
    pub fn carry(
        &mut self,
        physics: &Physics,
        now: Moment,
        ready: Moment,
        way: [f64; 2],
    ) -> Moment {
        let [from, to] = way;
        let travel = |a: f64, b: f64| (a - b).abs() * physics.picker_travel;
        let there = (now.max(self.free_at) + travel(self.position, from)).max(ready);
        self.free_at = there + 2.0 * physics.picker_handling + travel(from, to);
        self.position = to;
        self.free_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_picker_does_one_thing_at_a_time() {
        let (physics, start) = (Physics::default(), Moment::default());
        let mut picker = PickerModel::default();
        let mut fetch = |from| picker.carry(&physics, start, start, [from, DRIVES]) - start;
        assert_eq!([fetch(1.0), fetch(0.25)], [3.0, 4.5]);
    }
}
