//! Telling an append that a crash cut short from one that was whole and has been damaged since.
//!
//! An append goes to blank rows. So whatever it did not get to write is still zeros: a blank tag,
//! or a sector of zeros that its tag says should hold something.

use super::{SetAccess, View, columns};
use crate::array::set_error::SetError;
use crate::base::{Place, Row, ZERO_BLOCK, runs};
use crate::hardware::disc::{Tag, TagState};

/// What the current discs show of an append.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum AppendState {
    #[default]
    Whole,
    /// Something is wrong that no unfinished write explains.
    Damaged,
    /// The host has failed to read part of it, which may be torn.
    Unread,
    /// Some of it was never written.
    Torn,
}

impl View {
    /// Looks at the rows of `places`, which an append should have written, as it should their
    /// parity.
    pub fn examine_append(
        &self,
        access: &mut SetAccess<'_>,
        places: &[Place],
    ) -> Result<AppendState, SetError> {
        access.mount()?;
        let mut state = AppendState::Whole;
        for row in runs::of(places.iter().map(|place| place.row)).iter().flat_map(runs::each::<Row>)
        {
            let written = places.iter().filter(|place| place.row == row).map(|place| place.library);
            let expected = self.code.parity | written.collect();
            let count = self.current.len();
            let mut tags = vec![Tag::UNKNOWN; count];
            let mut blocks = vec![ZERO_BLOCK; count];
            let cells = self.current.iter().map(|library| (library, row));
            let mut reads = columns(self.current, cells, &mut tags, &mut blocks);
            self.read_tags(access, &mut reads)?;
            reads.retain(|(_, reads)| reads[0].tag.is_written());
            self.spread(access, &mut reads, |member, reads, from| member.read_raw(reads, from))?;

            let format = self.tag_format(row);
            for (library, (tag, block)) in self.current.iter().zip(tags.iter().zip(&blocks)) {
                let awaits_tag = || self.member(library).disc.awaits_tag(row);
                state = state.max(match tag.state {
                    TagState::Blank if expected.contains(library) => AppendState::Torn,
                    TagState::Blank => AppendState::Whole,
                    TagState::Written if format.covers(tag, block) => AppendState::Whole,
                    TagState::Written if format.lacks_a_sector(tag, block) => AppendState::Torn,
                    TagState::Unknown => match awaits_tag() {
                        Ok(true) => AppendState::Torn,
                        Ok(false) => AppendState::Damaged,
                        Err(_) => AppendState::Unread,
                    },
                    TagState::Written | TagState::Lost => AppendState::Damaged,
                    TagState::Unread => AppendState::Unread,
                });
            }
        }
        Ok(state)
    }
}
