//! A map from extents of the drive to numbers, in a few bytes for each extent.

mod page;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeMap;
use serde::{Deserialize, Serialize};

use super::address::VolumeBlock;
use super::runs;

/// A lookup decodes one page, and a change encodes one.
const PAGE_EXTENTS: usize = 128;
/// So many assignments are sorted at a time.
const BATCH_ASSIGNMENTS: usize = 1 << 16;
/// What a page costs in memory besides its bytes: its key, its pointer and the allocator's share.
const PAGE_OVERHEAD_BYTES: usize = 56;

/// Blocks, and the number that they all map to.
pub type Mapped = (Range<VolumeBlock>, u64);

/// Blocks, and the number that they are to map to, if any.
pub type Assignment = (Range<VolumeBlock>, Option<u64>);

/// Neighbours with the same number are one extent.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(try_from = "Vec<Box<[u8]>>", into = "Vec<Box<[u8]>>")]
pub struct Index {
    /// By their first block.
    pages: BTreeMap<VolumeBlock, Box<[u8]>>,
    extents: usize,
    bytes: usize,
}

#[derive(Debug, thiserror::Error)]
#[error("the index's extents are out of order")]
pub struct Disordered;

/// Makes one extent of those that touch and map to the same.
pub fn join_neighbours<T: PartialEq>(extents: &mut Vec<(Range<VolumeBlock>, T)>) {
    extents.dedup_by(|(next, next_value), (extent, value)| {
        let joins = extent.end == next.start && value == next_value;
        if joins {
            extent.end = next.end;
        }
        joins
    });
}

impl Extend<Mapped> for Index {
    fn extend<I: IntoIterator<Item = Mapped>>(&mut self, extents: I) {
        self.assign_all(&Vec::from_iter(
            extents.into_iter().map(|(at, number)| (at, Some(number))),
        ));
    }
}

impl Index {
    /// Every block that an index can hold.
    pub const ALL: Range<VolumeBlock> = VolumeBlock(0)..VolumeBlock(1 << (8 * page::KEY_BYTES));

    pub fn extents(&self) -> u64 {
        self.extents as u64
    }

    /// The memory that it takes, which is more than it takes when stored.
    pub fn bytes(&self) -> u64 {
        self.bytes as u64
    }

    /// The parts of the extents that lie in `blocks`, in order.
    pub fn within(&self, blocks: Range<VolumeBlock>) -> impl Iterator<Item = Mapped> + '_ {
        let first = self.pages.range(..=blocks.start).next_back();
        self.pages
            .range(first.map_or(blocks.start, |(key, _)| *key)..)
            .flat_map(|(_, page)| page::decode(page))
            .take_while(move |(extent, _)| extent.start < blocks.end)
            .filter_map(move |(extent, number)| Some((runs::overlap(&extent, &blocks)?, number)))
    }

    /// Maps `blocks` to a number, or to nothing.
    pub fn assign(&mut self, blocks: Range<VolumeBlock>, number: Option<u64>) {
        self.splice(runs::overlap(&blocks, &Self::ALL).map(|blocks| (blocks, number)).as_slice());
    }

    /// Makes the assignments in turn, but encodes a page once for all those that fall in it.
    pub fn assign_all(&mut self, assignments: &[Assignment]) {
        let clip =
            |(blocks, number): &Assignment| Some((runs::overlap(blocks, &Self::ALL)?, *number));
        for batch in assignments.chunks(BATCH_ASSIGNMENTS) {
            let latest: RangeMap<_, _> = batch.iter().filter_map(clip).collect();
            let latest: Vec<_> = latest.into_iter().collect();
            let mut rest = &latest[..];
            while let Some((first, _)) = rest.first() {
                let next_page = self.pages.range(first.end..).next().map(|(key, _)| *key);
                let count =
                    rest.partition_point(|(it, _)| next_page.is_none_or(|key| it.start < key));
                self.splice(rest.split_off(..count).unwrap_or_default());
            }
        }
    }

    /// The assignments ascend, and do not overlap.
    fn splice(&mut self, assignments: &[Assignment]) {
        let (Some(first), Some(last)) = (assignments.first(), assignments.last()) else { return };
        let blocks = first.0.start..last.0.end;
        let first =
            self.pages.range(..blocks.start).next_back().map_or(blocks.start, |(key, _)| *key);
        // The next page too, if nothing comes before it, or descending keys would each make a page.
        let last = self.pages.range(first..).next().map_or(blocks.end, |(key, _)| *key);
        let mapped = |(blocks, number): &Assignment| Some((blocks.clone(), (*number)?));
        let (mut all, mut rest, mut assigned_end) = (Vec::new(), assignments, VolumeBlock(0));
        for (_, page) in self.pages.extract_if(first..=last.max(blocks.end), |_, _| true) {
            self.bytes -= page.len() + PAGE_OVERHEAD_BYTES;
            for (extent, number) in page::decode(&page) {
                self.extents -= 1;
                loop {
                    let next = rest.first().filter(|(blocks, _)| blocks.start < extent.end);
                    let kept_end = next.map_or(extent.end, |(blocks, _)| blocks.start);
                    let kept = extent.start.max(assigned_end)..kept_end;
                    if !kept.is_empty() {
                        all.push((kept, number));
                    }
                    let Some(next) = next else { break };
                    all.extend(mapped(next));
                    (rest, assigned_end) = (&rest[1..], next.0.end);
                }
            }
        }
        all.extend(rest.iter().filter_map(mapped));
        join_neighbours(&mut all);
        let pages = all.len().div_ceil(PAGE_EXTENTS).max(1);
        all.chunks(all.len().div_ceil(pages).max(1)).for_each(|extents| self.add_page(extents));
    }

    fn add_page(&mut self, extents: &[Mapped]) {
        let page = page::encode(extents);
        self.extents += extents.len();
        self.bytes += page.len() + PAGE_OVERHEAD_BYTES;
        self.pages.insert(extents[0].0.start, page);
    }
}

impl From<Index> for Vec<Box<[u8]>> {
    fn from(index: Index) -> Self {
        index.pages.into_values().collect()
    }
}

impl TryFrom<Vec<Box<[u8]>>> for Index {
    type Error = Disordered;

    fn try_from(pages: Vec<Box<[u8]>>) -> Result<Self, Disordered> {
        let mut index = Self::default();
        let mut end = VolumeBlock(0);
        for page in pages {
            let extents: Vec<_> = page::decode(&page).collect();
            let mut follows = |(extent, _): &Mapped| {
                std::mem::replace(&mut end, extent.end) <= extent.start && !extent.is_empty()
            };
            if extents.is_empty() || !extents.iter().all(&mut follows) || end > Self::ALL.end {
                return Err(Disordered);
            }
            index.add_page(&extents);
        }
        Ok(index)
    }
}
