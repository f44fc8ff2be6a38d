//! Bringing an array that was made in format 1 to format 2, a set at a time.

use super::Array;
use crate::base::{Result, Slot};
use crate::store::Format;

impl Array {
    /// Puts the labels in format 2. An older Railyard refuses the array from then on.
    pub fn begin_upgrade(&self) -> Result<()> {
        // Open discs would go on sealing in format 1.
        self.sets.quiesce(|| self.raid.republish(Format::V2))
    }

    /// The sets that have tags in format 1.
    pub fn unconverted(&self) -> Vec<Slot> {
        let catalog = self.raid.catalog.read();
        catalog.iter().filter(|(_, entry)| entry.unconverted).map(|(slot, _)| *slot).collect()
    }

    /// Converts the next rows of a set, and returns the share of it that is done.
    pub fn convert(&self, slot: Slot) -> Result<f64> {
        self.sets.write(slot, |set, access| {
            for findings in set.convert(access, &self.voids_of(slot))? {
                self.log_losses(slot, &findings);
            }
            Ok(set.view.converted().0 as f64 / self.geometry().rows as f64)
        })
    }
}
