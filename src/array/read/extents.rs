//! Telling from the tags alone where the holes are, and what a block may hold.

use std::ops::Range;

use super::Reader;
use crate::array::set::{SetAccess, View, walk};
use crate::array::set_error::SetError;
use crate::base::{
    ArrayBlock, BLOCK_BYTES, Block, Extent, Place, Progress, Result, Row, Slot, Wait, bytes_in,
    runs,
};
use crate::hardware::disc::TagState;

/// The most tags that one call to `extents` reads.
const EXTENT_TAGS: u64 = 1 << 15;

impl Reader {
    /// For each place, false if its tag shows that it holds other data, or its set is out of reach.
    /// It mounts nothing, and is only a hint.
    pub fn may_hold(&self, guesses: &[(Place, &Block)]) -> Vec<bool> {
        let in_set = |guesses: &[(Place, &Block)]| {
            let slot = guesses[0].0.slot;
            let mut rows: Vec<_> = guesses.iter().map(|(place, _)| place.row).collect();
            rows.sort_unstable();
            rows.dedup();
            let fits = self.catalog.entry(slot).map(|_| {
                self.sets.with_retries(slot, Wait::Yes, |access| {
                    let view = self.sets.view(access)?;
                    let tags = view.read_row_tags(access, &rows)?.0;
                    let fits = |(Place { library, row, .. }, data): &(Place, &Block)| {
                        let index = rows.partition_point(|other| other < row) * view.members.len();
                        let tag = &tags[index + library.index()];
                        !tag.is_known() || view.tag_format(*row).covers(tag, data)
                    };
                    Ok(guesses.iter().map(fits).collect())
                })
            });
            fits.and_then(Result::ok).unwrap_or_else(|| vec![false; guesses.len()])
        };
        guesses.chunk_by(|a, b| a.0.slot == b.0.slot).flat_map(in_set).collect()
    }

    /// Describes a prefix of `blocks`, which is not empty. It mounts nothing.
    pub fn extents(&self, blocks: Range<ArrayBlock>) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for (section, piece) in self.geometry().by_section(blocks) {
            let slot = section.slot;
            let found = self.sets.with_retries(slot, Wait::Yes, |access| {
                if self.catalog.entry(slot).is_none() {
                    return Ok(vec![Extent {
                        bytes: bytes_in(piece.end - piece.start),
                        stored: false,
                    }]);
                }
                let view = self.sets.view(access)?;
                match self.sets.undisturbed(&view, || self.extents_in_set(access, &view, &piece)) {
                    // An upgrade may have taken the old tags away.
                    (_, false) if view.unconverted => {
                        drop(view);
                        self.sets.locked(access, |set, access| {
                            self.extents_in_set(access, set.view(), &piece)
                        })
                    }
                    (found, _) => found,
                }
            })?;
            found.iter().for_each(|extent| extent.push_onto(&mut extents));
            if found != [Extent { bytes: bytes_in(piece.end - piece.start), stored: false }] {
                break;
            }
        }
        Ok(extents)
    }

    fn extents_in_set(
        &self,
        access: &SetAccess<'_>,
        view: &View,
        blocks: &Range<ArrayBlock>,
    ) -> Result<Vec<Extent>, SetError> {
        let (geometry, section) = (view.geometry, view.geometry.section_of(blocks.start));
        let hole_until =
            |end: ArrayBlock| vec![Extent { bytes: bytes_in(end - blocks.start), stored: false }];
        let (rows, stripe_at) = (section.rows_of(blocks), |row| section.stripe_at(row));
        let used = view.next_used(rows.start)?.map_or(blocks.end, stripe_at);
        if used > blocks.start {
            return Ok(hole_until(used.min(blocks.end)));
        }

        let width = view.members.len();
        let end = rows
            .end
            .min(rows.start + (EXTENT_TAGS / width as u64).next_multiple_of(geometry.unit_rows));
        let (tags, confirmed) =
            view.read_row_tags(access, &runs::each(&(rows.start..end)).collect::<Vec<_>>())?;
        let mut extents = Vec::new();
        for place in geometry
            .places(blocks.start)
            .take((stripe_at(end).min(blocks.end) - blocks.start) as usize)
        {
            let row = (place.row - rows.start) as usize;
            // A believable row with a tag out of reach is one that is all blank.
            let state = tags[row * width + place.library.index()].state;
            let stored = !confirmed[row] || matches!(state, TagState::Written | TagState::Lost);
            Extent { bytes: bytes_in(1), stored }.push_onto(&mut extents);
        }
        Ok(extents)
    }

    pub(in crate::array) fn stores_any(&self, mut blocks: Range<ArrayBlock>) -> Result<bool> {
        while !blocks.is_empty() {
            let extents = self.extents(blocks.clone())?;
            if extents.iter().any(|extent| extent.stored) {
                return Ok(true);
            }
            blocks.start += extents[0].bytes / BLOCK_BYTES as u64;
        }
        Ok(false)
    }

    /// Tells `visit` of each block in some rows, parity included, that is neither blank nor lost.
    pub fn visit_written(
        &self,
        slot: Slot,
        rows: Range<Row>,
        visit: &mut dyn FnMut(Place),
    ) -> Result<()> {
        if self.catalog.entry(slot).is_none() {
            return Ok(());
        }
        walk(rows, Progress::UNWATCHED, |rest| {
            let (rows, all, tags) = self.sets.write(slot, |set, access| {
                let rows = set.view().next_stretch(rest.clone(), &[])?.rows;
                let tags = set.view().read_row_tags(access, &Vec::from_iter(runs::each(&rows)))?.0;
                Ok((rows, set.view().all(), tags))
            })?;
            for (row, tags) in runs::each(&rows).zip(tags.chunks(all.len())) {
                let written = all.filter(|library| tags[library.index()].is_written());
                written.iter().for_each(|library| visit(Place { slot, library, row }));
            }
            Ok(rows.end)
        })
    }
}
