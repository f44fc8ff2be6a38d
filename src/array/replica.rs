//! One more copy of a layout's metadata, in the controller's directory.
//!
//! The discs have all of it under parity. The replica is read only when they fail to deliver, so a
//! map survives one more failure than the data that it describes.
//!
//! Each write leaves a receipt in one more library than parity covers. The libraries take turns from
//! one poll to the next, so that losing even more of them leaves a recent one.

use std::ops::Range;
use std::sync::Arc;

use super::catalog::Catalog;
use super::membership::Membership;
use super::receipts::Receipts;
use super::replica_files::{Lookup, Receipt, ReplicaFiles};
use super::reserve::Reserve;
use crate::base::{ArrayBlock, Block, Geometry, Result, Row, SECTOR_BYTES, Slot};
use crate::store::{Kind, sealed_bytes};

pub struct Replica {
    files: Arc<ReplicaFiles>,
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    reserve: Arc<Reserve>,
    receipts: Receipts<Receipt>,
}

impl Replica {
    pub(super) fn new(
        files: Arc<ReplicaFiles>,
        membership: Arc<Membership>,
        catalog: Arc<Catalog>,
        reserve: Arc<Reserve>,
    ) -> Self {
        Self { files, receipts: Receipts::new(membership.clone()), membership, catalog, reserve }
    }

    fn geometry(&self) -> Geometry {
        self.membership.env().geometry()
    }

    /// Copies blocks of metadata, after they have been written to the discs.
    pub fn put(&self, blocks: &[(ArrayBlock, &Block)]) -> Result<()> {
        let places = blocks.iter().map(|(at, block)| (self.geometry().place(*at), *block));
        self.files.put(&places.collect::<Vec<_>>());
        self.files
            .receipt()
            .inspect(|receipt| self.receipts.leave(receipt, self.geometry().parity().len() + 1));
        self.void_if_failed()
    }

    pub(super) fn poll(&self) {
        self.files.poll(false);
        self.receipts.end_turn();
    }

    pub(super) fn retry_now(&self) {
        self.files.poll(true);
    }

    pub(super) fn verify(&self, slot: Slot) {
        self.files.verify(slot);
    }

    pub fn set_root(&self, root: Vec<u8>) -> Result<()> {
        self.files.set_root(root);
        self.void_if_failed()
    }

    /// None unless the replica is current.
    pub fn root(&self) -> Option<Vec<u8>> {
        self.files.root()
    }

    pub fn is_current(&self) -> bool {
        self.files.is_current()
    }

    pub fn holds(&self, block: ArrayBlock) -> bool {
        matches!(self.files.get(self.geometry().place(block)), Lookup::Found(_))
    }

    /// Whether the replica shows that no answered write has put metadata in `block`.
    pub fn never_held(&self, block: ArrayBlock) -> bool {
        self.files.get(self.geometry().place(block)) == Lookup::Absent
    }

    /// Whether the replica has a `T` in `block` that lacks a sector, as when a cut tore its write.
    pub fn has_torn_copy<T: Kind>(&self, block: ArrayBlock) -> bool {
        let Lookup::Broken(copy) = self.files.get(self.geometry().place(block)) else {
            return false;
        };
        let sectors = sealed_bytes::<T>(&*copy).map_or(1, |bytes| bytes.div_ceil(SECTOR_BYTES));
        copy.as_chunks().0.iter().take(sectors).any(|sector| *sector == [0; SECTOR_BYTES])
    }

    /// Starts an empty replica if one is due, and says whether it did. The layout then copies all
    /// its metadata, and calls `finish_filling`.
    pub fn begin_filling(&self) -> Result<bool> {
        if self.is_current() || self.reserve.is_in_use() {
            return Ok(false);
        }
        self.void_if_failed()?;
        Ok(self.files.begin_filling())
    }

    pub fn finish_filling(&self) {
        self.files.finish_filling();
    }

    pub(super) fn erase(&self, slot: Slot, rows: &[Range<Row>]) -> Result<()> {
        self.files.erase(slot, rows);
        self.void_if_failed()
    }

    /// Fills `out` if the replica has all of it, and says whether it did.
    pub(super) fn read(&self, first: ArrayBlock, out: &mut [Block]) -> bool {
        self.geometry().places(first).zip(out).all(|(place, out)| {
            let Lookup::Found(block) = self.files.get(place) else { return false };
            *out = *block;
            true
        })
    }

    fn void_if_failed(&self) -> Result<()> {
        if self.files.needs_voiding() {
            self.catalog.republish(self.membership.env().stamp().format)?;
            self.files.note_voided();
        }
        Ok(())
    }
}
