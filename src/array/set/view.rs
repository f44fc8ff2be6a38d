//! The discs of a set that are in reach, and reading them.
//!
//! Readers take no lock on the set. Each block is checked against its tag and each reconstruction
//! against its digest, so a read that races with a write can only fail its check. It is then made
//! again under the set's lock.

use std::sync::Arc;

use super::member::{Member, Want};
use crate::array::rack::{Epoch, Halt, Mount, Rack};
use crate::disc::{Tag, TagFormat};
use crate::library::Sense;
use crate::model::address::{Block, LibraryId, Row, Slot};
use crate::model::libraries::Libraries;
use crate::store::Source;
use crate::volume::{Error, Wait};

#[derive(Clone)]
pub struct View {
    pub slot: Slot,
    pub epoch: Epoch,
    /// By library.
    pub members: Vec<Option<Arc<Member>>>,
    /// The members that have missed no write.
    pub current: Libraries,
    /// Whether any of the set's tags may be in format 1.
    pub unconverted: bool,
}

/// One request's stay with a set. The set is mounted only if the request turns out to need it.
pub struct Visit<'a> {
    pub rack: &'a Rack,
    pub slot: Slot,
    pub wait: Wait,
    pub mount: Option<Mount<'a>>,
    /// Whether reads go past the host's cache.
    pub from_device: bool,
}

impl<'a> Visit<'a> {
    pub fn new(rack: &'a Rack, slot: Slot, wait: Wait) -> Self {
        Self { rack, slot, wait, mount: None, from_device: false }
    }

    pub fn mount(&mut self) -> Result<(), Halt> {
        if self.mount.is_none() {
            if self.wait == Wait::No && self.rack.site.clock.is_on() {
                return Err(Error::WouldWait.into());
            }
            self.mount = Some(self.rack.mount(self.slot, Wait::No).ok_or(Halt::Unmounted)?);
        }
        Ok(())
    }
}

/// The wants of each library that has any, in row order.
pub type Columns<'a, B> = Vec<(LibraryId, Vec<Want<'a, B>>)>;

/// Sorts places into columns. Those of libraries outside `from` keep the tags that they have.
pub fn columns<'a, B>(
    from: Libraries,
    places: impl IntoIterator<Item = (LibraryId, Row)>,
    tags: &'a mut [Tag],
    blocks: impl IntoIterator<Item = B>,
) -> Columns<'a, B> {
    let mut columns: Columns<'a, B> = Vec::new();
    let mut last = 0;
    for (((library, row), tag), block) in places.into_iter().zip(tags).zip(blocks) {
        if !from.contains(library) {
            continue;
        }
        if columns.get(last).is_none_or(|(id, _)| *id != library) {
            last = columns.iter().position(|(id, _)| *id == library).unwrap_or(columns.len());
            columns.extend((last == columns.len()).then(|| (library, Vec::new())));
        }
        columns[last].1.push(Want { row, tag, block });
    }
    columns.iter_mut().for_each(|(_, wants)| wants.sort_by_key(|want| want.row));
    columns
}

impl View {
    pub fn attached(&self) -> Libraries {
        Libraries::first(self.members.len() as u8).filter(|at| self.members[at.index()].is_some())
    }

    /// The member of an attached library.
    pub fn member(&self, library: LibraryId) -> &Member {
        self.members[library.index()].as_ref().expect("only attached libraries are asked for")
    }

    fn any_member(&self) -> &Member {
        self.members.iter().flatten().next().expect("an open set has discs")
    }

    /// The rows before this one have tags in format 2.
    pub fn converted(&self) -> Row {
        self.any_member().disc.converted()
    }

    pub fn tag_format(&self, row: Row) -> &dyn TagFormat {
        self.any_member().disc.tag_format(row)
    }

    /// Checks that every member is still where a later start would look for it.
    pub fn check(&self, rack: &Rack) -> Result<(), Halt> {
        let check = |library| {
            let Member { station, disc, .. } = self.member(library);
            (
                library,
                if station.is_online() {
                    station.library.holds(disc)
                } else {
                    Err(Sense::NoAnswer)
                },
            )
        };
        rack.judge(self.slot, self.attached().iter().map(check).collect()).map(drop)
    }

    /// Runs `work` on several members at once.
    pub fn each<R: Send>(
        &self,
        rack: &Rack,
        libraries: Libraries,
        work: impl Fn(LibraryId, &Member) -> Result<R, Sense> + Sync,
    ) -> Result<Vec<(LibraryId, R)>, Halt> {
        rack.judge(self.slot, rack.each(libraries, |library| work(library, self.member(library))))
    }

    /// Reads each column: here if the host has it cached, and otherwise all of them in parallel.
    pub fn spread<B: Send>(
        &self,
        visit: &Visit<'_>,
        columns: &mut Columns<'_, B>,
        read: impl Fn(&Member, &mut [Want<'_, B>], Source) -> Result<(), Sense> + Sync,
    ) -> Result<(), Halt> {
        let (rack, mut cold) = (visit.rack, Vec::new());
        // A read that is tried twice would also take its modelled time twice.
        let timed = visit.wait == Wait::Yes && rack.site.clock.is_on();
        for (library, wants) in columns {
            match if timed || visit.from_device {
                Err(Sense::Busy)
            } else {
                read(self.member(*library), wants, Source::CacheOnly)
            } {
                Ok(()) => {}
                Err(Sense::Busy) if visit.wait == Wait::Yes => cold.push((*library, wants)),
                // The set has been opened again and written since this view was taken.
                Err(Sense::DiscGone) if self.epoch != rack.epoch() => return Err(Halt::Dropped),
                Err(sense) => return Err(rack.blame(*library, self.slot, sense)),
            }
        }
        if !cold.is_empty() {
            let source = if visit.from_device { Source::Device } else { Source::Any };
            let work = |library, wants: &mut Vec<_>| read(self.member(library), wants, source);
            rack.judge(self.slot, rack.each_with(cold, work))?;
        }
        Ok(())
    }

    pub fn read_tags<B: Send>(
        &self,
        visit: &Visit<'_>,
        columns: &mut Columns<'_, B>,
    ) -> Result<(), Halt> {
        self.spread(visit, columns, Member::read_tags)
    }

    pub fn doubt_blanks<B: Send>(
        &self,
        visit: &Visit<'_>,
        columns: &mut Columns<'_, B>,
    ) -> Result<(), Halt> {
        if visit.wait == Wait::No {
            return Err(Error::WouldWait.into());
        }
        self.spread(visit, columns, |member, wants, _| member.doubt_blanks(wants))
    }

    /// Reads and checks the blocks of tags that have been read.
    pub fn read_blocks(
        &self,
        visit: &mut Visit<'_>,
        columns: &mut Columns<'_, &mut Block>,
    ) -> Result<(), Halt> {
        if columns.iter().flat_map(|(_, wants)| wants).any(|want| want.tag.is_written()) {
            visit.mount()?;
        }
        let modes = *visit.rack.modes.read();
        self.spread(visit, columns, |member, wants, from| member.read_blocks(wants, modes, from))
    }

    /// The tags of `rows`, row by row, and for each row whether its blank tags can be believed.
    ///
    /// Damage that zeroes part of a file looks just like unwritten space, so a blank needs a
    /// second opinion: the digest, or without parity the medium itself.
    pub fn survey_tags(
        &self,
        visit: &Visit<'_>,
        rows: &[Row],
    ) -> Result<(Vec<Tag>, Vec<bool>), Halt> {
        let (code, all) = (&visit.rack.code, visit.rack.geometry.libraries());
        let mut tags = vec![Tag::UNKNOWN; rows.len() * all.len()];
        let places = rows.iter().flat_map(|row| all.iter().map(|library| (library, *row)));
        let mut wants = columns(self.current, places, &mut tags, std::iter::repeat(()));
        self.read_tags(visit, &mut wants)?;
        let witnesses = self.current & code.parity;
        if witnesses.is_empty() {
            self.doubt_blanks(visit, &mut wants)?;
        }
        let believable = |(row, at): (&[Tag], &Row)| {
            let mut parity = witnesses.iter().map(|at| row[at.index()]);
            if row[..code.data.len()].iter().all(Tag::is_known) {
                let digest = code.digest(self.tag_format(*at), row, code.data);
                parity.all(|tag| tag.is_known() && tag.digest == digest)
            } else {
                let blank = |at: LibraryId| row[at.index()].is_blank();
                !witnesses.is_empty() && self.current.iter().all(blank)
            }
        };
        let believable = tags.chunks(all.len()).zip(rows).map(believable).collect();
        Ok((tags, believable))
    }

    /// The first row from here on that any current disc may have used.
    pub fn next_used(&self, rack: &Rack, from: Row) -> Result<Option<Row>, Halt> {
        if (self.current & rack.code.parity).is_empty() && self.current != rack.code.data {
            // Nothing is left to show which rows the missing discs had used.
            return Ok(Some(from));
        }
        let next = |library| {
            (library, self.member(library).reach().and_then(|disc| Ok(disc.next_used(from)?)))
        };
        let found = rack.judge(self.slot, self.current.iter().map(next).collect())?;
        Ok(found.into_iter().filter_map(|(_, row)| row).min())
    }
}
