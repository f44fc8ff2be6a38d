//! What the array does for a layout's metadata: a replica of it, and a note of where it begins.

use std::ops::Range;

use super::replica::Lookup;
use super::{Array, receipts};
use crate::base::{ArrayBlock, Block, Result, Row, SECTOR_BYTES, Slot};
use crate::store::{Format, Kind, sealed_bytes};

impl Array {
    /// Copies blocks of metadata to the replica, after they have been written to the discs.
    pub fn replicate(&self, blocks: &[(ArrayBlock, &Block)]) -> Result<()> {
        let places = blocks.iter().map(|(at, block)| (self.geometry().place(*at), *block));
        self.raid.replica.put(&places.collect::<Vec<_>>());
        if let Some(receipt) = self.raid.replica.receipt() {
            self.receipts.write(self.env(), receipt, |turn| {
                let online = self.raid.online();
                let open = |library| {
                    self.raid.confirm(library).ok()?;
                    receipts::open(self.env(), &self.raid.driver(library).library.directory()).ok()
                };
                let first = turn.checked_rem(online.len()).unwrap_or(0);
                let in_turn = online.iter().skip(first).chain(online.iter().take(first));
                in_turn.filter_map(open).take(self.raid.code.parity.len() + 1).collect()
            });
        }
        self.void_failed_replica()
    }

    pub fn set_replica_root(&self, root: Vec<u8>) -> Result<()> {
        self.raid.replica.set_root(root);
        self.void_failed_replica()
    }

    /// None unless the replica is current.
    pub fn replica_root(&self) -> Option<Vec<u8>> {
        self.raid.replica.root()
    }

    pub fn has_replica(&self) -> bool {
        self.raid.replica.is_current()
    }

    pub fn is_replicated(&self, block: ArrayBlock) -> bool {
        matches!(self.raid.replica.get(self.geometry().place(block)), Lookup::Found(_))
    }

    /// Whether the replica shows that no answered write has put metadata in `block`.
    pub fn never_held_metadata(&self, block: ArrayBlock) -> bool {
        self.raid.replica.get(self.geometry().place(block)) == Lookup::Absent
    }

    /// Whether the replica has a `T` in `block` that lacks a sector, as when a cut tore its write.
    pub fn has_torn_copy<T: Kind>(&self, block: ArrayBlock) -> bool {
        let Lookup::Broken(copy) = self.raid.replica.get(self.geometry().place(block)) else {
            return false;
        };
        let sectors = sealed_bytes::<T>(&*copy).map_or(1, |bytes| bytes.div_ceil(SECTOR_BYTES));
        copy.as_chunks().0.iter().take(sectors).any(|sector| *sector == [0; SECTOR_BYTES])
    }

    /// Starts an empty replica if one is due, and says whether it did. The layout then copies all
    /// its metadata, and calls `finish_replica`.
    pub fn begin_replica(&self) -> Result<bool> {
        if self.has_replica() || self.is_on_reserve() {
            return Ok(false);
        }
        self.void_failed_replica()?;
        Ok(self.raid.replica.begin_filling())
    }

    pub fn finish_replica(&self) {
        self.raid.replica.finish_filling();
    }

    pub(super) fn erase_replica(&self, slot: Slot, rows: &[Range<Row>]) -> Result<()> {
        self.raid.replica.erase(slot, rows);
        self.void_failed_replica()
    }

    /// Fills `out` if the replica has all of it, and says whether it did.
    pub(super) fn read_replica(&self, first: ArrayBlock, out: &mut [Block]) -> bool {
        self.geometry().places(first).zip(out).all(|(place, out)| {
            let Lookup::Found(block) = self.raid.replica.get(place) else { return false };
            *out = *block;
            true
        })
    }

    fn void_failed_replica(&self) -> Result<()> {
        if self.raid.replica.needs_voiding() {
            self.raid.republish(self.env().stamp().format)?;
            self.raid.replica.note_voided();
        }
        Ok(())
    }

    /// The set on which the layout's metadata begins. It is the first, until that has been offline.
    pub fn root_set(&self) -> Slot {
        let catalog = self.raid.catalog.read();
        catalog.iter().find(|(_, entry)| entry.holds_root).map_or(Slot(0), |(slot, _)| *slot)
    }

    /// The labels of format 1 cannot name another set.
    pub fn can_move_root(&self) -> bool {
        self.env().stamp().format > Format::V1
    }

    /// `slot` has been written.
    pub fn move_root(&self, slot: Slot) -> Result<()> {
        self.raid.amend(|catalog| {
            catalog.iter_mut().for_each(|(other, entry)| entry.holds_root = *other == slot);
        })
    }
}
