//! Finding the runs of blocks that a write-once log has already. `docs/internals/dedup.md` explains
//! it. Nothing here does I/O.

pub mod estimate;
pub mod index;
pub mod matching;
#[cfg(test)]
mod tests;

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

/// The blocks that took no media, by the reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Savings {
    pub zero_blocks: u64,
    pub unchanged_blocks: u64,
    pub shared_blocks: u64,
}

impl Savings {
    pub fn blocks(&self) -> u64 {
        self.zero_blocks.saturating_add(self.unchanged_blocks).saturating_add(self.shared_blocks)
    }
}

impl AddAssign for Savings {
    fn add_assign(&mut self, more: Self) {
        self.zero_blocks = self.zero_blocks.saturating_add(more.zero_blocks);
        self.unchanged_blocks = self.unchanged_blocks.saturating_add(more.unchanged_blocks);
        self.shared_blocks = self.shared_blocks.saturating_add(more.shared_blocks);
    }
}
