//! Telling an append that a crash cut short from one that was whole and has been damaged since.
//!
//! An append goes to blank rows. So whatever it did not get to write is still zeros: a blank tag,
//! or a sector of zeros that its tag says should hold something.

use super::{OpenSet, Visit, columns};
use crate::array::rack::Halt;
use crate::disc::{State, Tag};
use crate::model::address::{Row, ZERO_BLOCK};
use crate::model::geometry::Place;
use crate::model::runs;

/// What the current discs show of an append.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    #[default]
    Whole,
    /// Something is wrong that no unfinished write explains.
    Damaged,
    /// The host has failed to read part of it, which may be torn.
    Unread,
    /// Some of it was never written.
    Torn,
}

impl OpenSet {
    /// Looks at the rows of `places`, which an append should have written, as it should their parity.
    pub fn examine_append(
        &self,
        visit: &mut Visit<'_>,
        places: &[Place],
    ) -> Result<Evidence, Halt> {
        visit.mount()?;
        let (view, modes) = (&self.view, *self.rack.modes.read());
        let mut evidence = Evidence::Whole;
        for row in runs::of(places.iter().map(|place| place.row)).iter().flat_map(runs::each::<Row>)
        {
            let written = places.iter().filter(|place| place.row == row).map(|place| place.library);
            let expected = self.rack.code.parity | written.collect();
            let count = view.current.len();
            let (mut tags, mut blocks) = (vec![Tag::UNKNOWN; count], vec![ZERO_BLOCK; count]);
            let cells = view.current.iter().map(|library| (library, row));
            let mut wants = columns(view.current, cells, &mut tags, &mut blocks);
            view.read_tags(visit, &mut wants)?;
            wants.retain(|(_, wants)| wants[0].tag.is_written());
            view.spread(visit, &mut wants, |member, wants, from| {
                member.read_raw(wants, modes, from)
            })?;

            let format = view.tag_format(row);
            for (library, (tag, block)) in view.current.iter().zip(tags.iter().zip(&blocks)) {
                let awaits_tag = || view.member(library).disc.awaits_tag(row);
                evidence = evidence.max(match tag.state {
                    State::Blank if expected.contains(library) => Evidence::Torn,
                    State::Blank => Evidence::Whole,
                    State::Written if format.covers(tag, block) => Evidence::Whole,
                    State::Written if format.lacks_a_sector(tag, block) => Evidence::Torn,
                    State::Unknown => match awaits_tag() {
                        Ok(true) => Evidence::Torn,
                        Ok(false) => Evidence::Damaged,
                        Err(_) => Evidence::Unread,
                    },
                    State::Written | State::Lost => Evidence::Damaged,
                    State::Unread => Evidence::Unread,
                });
            }
        }
        Ok(evidence)
    }
}
