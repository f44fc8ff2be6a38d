//! Which format each row's tag has, and where it lies. An upgrade converts a disc from its first row on.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use super::alternates::PhysicalBlock;
use super::areas::TagArea;
use super::{Areas, DiscHeader, HashedTags, TagFormat};
use crate::base::{ArrayId, LibraryId, Place, Row, Slot, runs};
use crate::store::Format1;

pub struct Tagging {
    library: LibraryId,
    slot: Slot,
    areas: Areas,
    hashed: HashedTags,
    converted: AtomicU64,
}

impl Tagging {
    pub(super) fn new(array: ArrayId, header: &DiscHeader) -> Self {
        let DiscHeader { library, slot, geometry, converted, .. } = *header;
        let hashed = HashedTags::new(array, geometry.medium);
        Self { library, slot, areas: header.areas(), hashed, converted: converted.0.into() }
    }

    /// The rows before this one have tags in format 2.
    pub fn converted(&self) -> Row {
        Row(self.converted.load(Ordering::Acquire))
    }

    /// The set decides this, since a disc's own header may be out of date.
    pub fn set_converted(&self, converted: Row) {
        self.converted.store(converted.0, Ordering::Release);
    }

    pub fn format(&self, row: Row) -> &dyn TagFormat {
        self.of(row).0
    }

    pub(super) fn area(&self, row: Row) -> TagArea {
        self.of(row).1
    }

    pub(super) fn of(&self, row: Row) -> (&dyn TagFormat, TagArea) {
        match self.areas.inherited_tags.filter(|_| row >= self.converted()) {
            Some(area) => (&Format1, area),
            None => (&self.hashed, self.areas.tags),
        }
    }

    /// The homes of `rows`, cut where the format of their tags changes, each with its tags' area.
    pub(super) fn homes(
        &self,
        rows: &Range<Row>,
    ) -> impl Iterator<Item = (TagArea, Range<PhysicalBlock>)> {
        let parts = runs::around(rows, &(self.converted()..self.converted()));
        parts.map(|rows| (self.area(rows.start), PhysicalBlock::home_of(&rows)))
    }

    /// The format that an upgrade converts tags to.
    pub fn newest_format(&self) -> &dyn TagFormat {
        &self.hashed
    }

    pub(super) fn place(&self, row: Row) -> Place {
        Place { slot: self.slot, library: self.library, row }
    }
}
