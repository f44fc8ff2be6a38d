//! Where each array block lies.
//!
//! Growing never changes a block's address. Each step appends a *region*: new slots on all the data
//! libraries, or all the slots of a new data library. Within a region the addresses go set by set,
//! then stripe by stripe, and then unit by unit. An array that has had no library added is one region.

use std::ops::Range;

use super::{ArrayBlock, Geometry, Libraries, LibraryId, Place, Role, Row, Slot};

struct Region {
    first: ArrayBlock,
    slots: Range<u16>,
    libraries: Libraries,
}

/// The part of one disc set that lies in one region, and so has consecutive addresses.
#[derive(Clone, Copy)]
pub struct Section {
    pub slot: Slot,
    pub libraries: Libraries,
    first: ArrayBlock,
    width: u64,
    rows: u64,
    unit_rows: u64,
}

impl Section {
    pub fn blocks(&self) -> Range<ArrayBlock> {
        self.first..self.first + self.rows * self.width
    }

    /// The first block of the stripe that has `row`.
    pub fn stripe_at(&self, row: Row) -> ArrayBlock {
        self.first + (row.0 - row.0 % self.unit_rows) * self.width
    }

    /// The rows of the stripes that `blocks` touch. They must lie here and not be empty.
    pub fn rows_of(&self, blocks: &Range<ArrayBlock>) -> Range<Row> {
        let stripe = |block: u64| (block - self.first.0) / (self.unit_rows * self.width);
        let (first, last) = (stripe(blocks.start.0), stripe(blocks.end.0 - 1));
        Row(first * self.unit_rows)..Row((last + 1) * self.unit_rows)
    }

    /// The part of `blocks` that is whole stripes. They must lie here.
    pub fn whole_stripes(&self, blocks: &Range<ArrayBlock>) -> Range<ArrayBlock> {
        let stripe = self.unit_rows * self.width;
        self.first + (blocks.start - self.first).next_multiple_of(stripe)
            ..self.first + (blocks.end - self.first) / stripe * stripe
    }

    fn place(&self, block: ArrayBlock) -> Place {
        let (unit, within) =
            ((block - self.first) / self.unit_rows, (block - self.first) % self.unit_rows);
        let library = self.libraries.iter().nth((unit % self.width) as usize).unwrap_or_default();
        Place { slot: self.slot, library, row: Row(unit / self.width * self.unit_rows + within) }
    }

    fn block(&self, library: LibraryId, row: Row) -> ArrayBlock {
        let column = self.libraries.rank(library) as u64;
        self.stripe_at(row) + column * self.unit_rows + row.0 % self.unit_rows
    }

    fn blocks_in(self, rows: &Range<Row>) -> impl Iterator<Item = Range<ArrayBlock>> + use<> {
        let (Row(start), Row(end)) = (rows.start, rows.end);
        let whole = start.next_multiple_of(self.unit_rows).min(end)..end - end % self.unit_rows;
        let edges = [start..whole.start, whole.end.max(whole.start)..end];
        let units = edges.into_iter().filter(|edge| !edge.is_empty()).flat_map(move |edge| {
            let unit = move |library| self.block(library, Row(edge.start));
            self.libraries.iter().map(unit).map(move |at| at..at + (edge.end - edge.start))
        });
        let stripes = self.stripe_at(Row(whole.start))..self.stripe_at(Row(whole.end));
        units.chain(Some(stripes).filter(|_| !whole.is_empty()))
    }
}

impl Geometry {
    /// In the order of their addresses. The last has no end.
    fn regions(&self) -> impl Iterator<Item = Region> + use<> {
        let (first, rows) = (self.without_additions(), self.rows);
        let numbers = (first.libraries().len() as u8..).map(LibraryId);
        let added = numbers.zip(self.additions.iter()).filter(|it| it.1.role == Role::Data);
        let steps = added.map(|(library, it)| (Libraries::only(library), it.slots));
        let (mut data, mut slots_before, mut next) = (first.data(), 0, ArrayBlock(0));
        steps.chain([(Libraries::NONE, u16::MAX)]).flat_map(move |(library, slots)| {
            let parts = [(slots_before..slots, data), (0..slots, library)];
            (data, slots_before) = (data | library, slots);
            parts.map(|(slots, libraries)| {
                let first = next;
                next += slots.len() as u64 * rows * libraries.len() as u64;
                Region { first, slots, libraries }
            })
        })
    }

    fn section(&self, Region { first, slots, libraries }: &Region, slot: Slot) -> Section {
        let (width, rows, unit_rows) = (libraries.len() as u64, self.rows, self.unit_rows);
        let first = *first + u64::from(slot.0 - slots.start) * rows * width;
        Section { slot, libraries: *libraries, first, width, rows, unit_rows }
    }

    /// That of a set in an array that is one region. Every request comes here.
    fn whole_set(&self, slot: Slot) -> Section {
        let (width, rows, unit_rows) = (self.data_libraries.into(), self.rows, self.unit_rows);
        let first = ArrayBlock(u64::from(slot.0) * self.set_blocks());
        Section { slot, libraries: Libraries::first(width as u8), first, width, rows, unit_rows }
    }

    pub fn section_of(&self, block: ArrayBlock) -> Section {
        let last_slot = |sets: u64| Slot(sets.min(u16::MAX.into()) as u16);
        if self.additions.count() == 0 {
            return self.whole_set(last_slot(block.0 / self.set_blocks()));
        }
        let begun = self.regions().take_while(|it| it.first <= block);
        let region = begun.filter(|it| !it.slots.is_empty() && !it.libraries.is_empty()).last();
        let region = region.expect("the first region begins at the first block");
        let sets = (block - region.first) / (self.rows * region.libraries.len() as u64);
        self.section(&region, last_slot(u64::from(region.slots.start) + sets))
    }

    /// In the order of their addresses.
    pub fn sections_of(self, slot: Slot) -> impl Iterator<Item = Section> {
        let has_it = move |it: &Region| it.slots.contains(&slot.0) && !it.libraries.is_empty();
        self.regions().filter(has_it).map(move |it| self.section(&it, slot))
    }

    pub fn slot_of(&self, block: ArrayBlock) -> Slot {
        self.section_of(block).slot
    }

    pub fn place(&self, block: ArrayBlock) -> Place {
        self.section_of(block).place(block)
    }

    /// The inverse of [`place`](Self::place), for a data library.
    pub fn block(&self, Place { slot, library, row }: Place) -> ArrayBlock {
        let own = || self.sections_of(slot).find(|it| it.libraries.contains(library));
        let section = (self.additions.count() > 0).then(own).flatten();
        section.unwrap_or_else(|| self.whole_set(slot)).block(library, row)
    }

    /// The places of consecutive blocks, without dividing for each.
    pub fn places(self, first: ArrayBlock) -> impl Iterator<Item = Place> {
        let mut block = first;
        let mut next = self.place(first);
        let mut left_in_unit = self.unit_rows - next.row.0 % self.unit_rows;
        std::iter::from_fn(move || {
            if left_in_unit == 0 {
                next = self.place(block);
                left_in_unit = self.unit_rows;
            }
            let place = next;
            block += 1;
            next.row += 1;
            left_in_unit -= 1;
            Some(place)
        })
    }

    /// Cuts `blocks` where one section ends and the next begins.
    pub fn by_section(
        self,
        mut blocks: Range<ArrayBlock>,
    ) -> impl Iterator<Item = (Section, Range<ArrayBlock>)> {
        std::iter::from_fn(move || {
            let start = Some(blocks.start).filter(|start| *start < blocks.end)?;
            let section = self.section_of(start);
            blocks.start = section.blocks().end.clamp(start + 1, blocks.end);
            Some((section, start..blocks.start))
        })
    }

    /// The data blocks in some rows of a set.
    pub fn blocks_in(
        self,
        slot: Slot,
        rows: &Range<Row>,
    ) -> impl Iterator<Item = Range<ArrayBlock>> {
        self.sections_of(slot).flat_map(|section| section.blocks_in(rows))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::runs;

    fn all_places(geometry: Geometry) -> Vec<Place> {
        geometry.places(ArrayBlock(0)).take(geometry.blocks() as usize).collect()
    }

    #[test]
    fn blocks_fill_a_unit_then_a_stripe_then_a_set() {
        let geometry = Geometry { slots: 2, unit_rows: 2, rows: 4, ..Geometry::tiny(3, 1) };
        let places = all_places(geometry).split_off(1);
        let brief: Vec<_> = places.iter().map(|at| (at.slot.0, at.library.0, at.row.0)).collect();
        assert_eq!(brief[..6], [(0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 2, 0), (0, 2, 1), (0, 0, 2)]);
        assert_eq!(brief[11], (1, 0, 0));
    }

    #[test]
    fn growing_in_any_order_keeps_every_address_and_gives_each_new_place_one() {
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut geometry = Geometry { unit_rows: 2, rows: 6, ..Geometry::tiny(2, 1) };
            for _ in 0..8 {
                let before = all_places(geometry);
                geometry = match random.u8(..3) {
                    0 => geometry.with_slots(geometry.slots + random.u16(1..3)),
                    1 => geometry.with_library(Role::Parity).unwrap_or(geometry),
                    _ => geometry.with_library(Role::Data).unwrap(),
                };
                let places = all_places(geometry);
                assert!(places.starts_with(&before) && geometry.is_sound());
                for (block, place) in (0..).map(ArrayBlock).zip(&places) {
                    assert_eq!((geometry.place(block), geometry.block(*place)), (*place, block));
                    assert!(geometry.data().contains(place.library));
                    assert!(place.slot.0 < geometry.slots);
                }
                let start = random.u64(..6);
                let (slot, rows) =
                    (Slot(random.u16(..geometry.slots)), Row(start)..Row(random.u64(start..=6)));
                let is_there = |(_, at): &(_, &Place)| at.slot == slot && rows.contains(&at.row);
                let there = (0..).map(ArrayBlock).zip(&places).filter(is_there).map(|it| it.0);
                assert_eq!(runs::merged(geometry.blocks_in(slot, &rows)), runs::of(there));
            }
        }
    }
}
