//! A volume's quota.

use std::ops::Range;

use super::Shingled;
use super::map::Top;
use crate::base::{Result, Shortage, VolumeBlock, Wait};
use crate::volume::Quota;

impl Quota for Shingled {
    fn headroom(&self) -> Option<u64> {
        let map = self.log().map();
        Some(map.outline.spec(self.id)?.quota?.saturating_sub(map.used_by(self.id)))
    }

    fn growth(&self, blocks: Range<VolumeBlock>, wait: Wait) -> Result<u64> {
        let map = self.log().map();
        let own = map.outline.chain(map.outline.layer_at(Top::Volume(self.id))?).take(1);
        let view = map.view(own, blocks, usize::MAX);
        drop(map);
        Ok(view.unstored(self.log().nodes(), wait)?.iter().map(|it| it.end - it.start).sum())
    }

    fn make_headroom(&self, needed: &dyn Fn() -> u64) -> Result<bool> {
        let is_enough = || self.headroom().is_none_or(|it| it >= needed());
        while !is_enough() && !self.log().write(|writer| writer.shed_until(|_| is_enough()))? {
            if !self.give_way(&Shortage::Quota) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
