//! Advice to the host's cache. Only speed depends on it, and whether a scrub sees the device.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::Disc;
use super::medium::Segment;
use crate::base::Row;
use crate::store::Advice;

/// A cold read brings in so many tags, which take a hard disk about as long as the seek to them.
pub const NEIGHBOUR_TAG_BYTES: u64 = 1 << 20;
/// A sequential reader is sure to need more.
const STREAM_TAG_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Fetch {
    /// The tags of some rows and of their neighbours.
    NeighbourTags,
    /// The tags that a sequential reader is coming to.
    Tags,
    TagsAndBlocks,
}

impl Disc {
    /// Has the host begin to read something of `rows`.
    pub fn fetch(&self, rows: &Range<Row>, what: Fetch) {
        let tag_bytes =
            if what == Fetch::NeighbourTags { NEIGHBOUR_TAG_BYTES } else { STREAM_TAG_BYTES };
        let mut ranges = Vec::new();
        for Segment { first, physical_blocks, .. } in self.segments(rows) {
            ranges.push(self.tagging.area(first).pieces(&physical_blocks, tag_bytes));
            ranges.extend(
                (what == Fetch::TagsAndBlocks).then(|| self.areas.blocks(&physical_blocks)),
            );
        }
        self.file.advise(Advice::Fetch(ranges));
    }

    /// The same for the blocks of scattered rows.
    pub fn fetch_blocks(&self, rows: &[Range<Row>]) {
        self.file.advise(Advice::Fetch(self.bytes_of(rows)));
    }

    /// Lets the host use the memory of the blocks of some rows for something else.
    pub fn evict_blocks(&self, rows: &[Range<Row>]) {
        self.file.advise(Advice::Evict(self.bytes_of(rows)));
    }

    fn bytes_of(&self, rows: &[Range<Row>]) -> Vec<Range<u64>> {
        let segments = rows.iter().flat_map(|rows| self.segments(rows));
        segments.map(|segment| self.areas.blocks(&segment.physical_blocks)).collect()
    }

    /// Has the tags come from the device when they are next read.
    pub fn forget_cached_tags(&self) {
        // The host drops only whole pages, which may reach beyond the tags on either side.
        let margin = 2 << 20;
        for area in self.areas.tag_areas() {
            let Range { start, end } = area.bytes(&self.areas.all_physical());
            self.file.advise(Advice::Forget(start.saturating_sub(margin)..end + margin));
        }
    }

    pub fn set_read_ahead(&self, ahead: bool) {
        if self.read_ahead.load(Ordering::Relaxed) != ahead {
            self.read_ahead.store(ahead, Ordering::Relaxed);
            self.file.advise(Advice::ReadAhead(ahead));
        }
    }
}
