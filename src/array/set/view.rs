//! The discs of a set that are in reach, and reading them.
//!
//! Readers take no lock on the set. Each block is checked against its tag and each reconstruction
//! against its digest, so a read that races with a write can only fail its check. It is then made
//! again under the set's lock.

use std::ops::Range;
use std::sync::Arc;

use super::member::{Member, RowRead};
use crate::array::label::SetEntry;
use crate::array::membership::{Epoch, Membership};
use crate::array::parity::Code;
use crate::array::set_error::SetError;
use crate::base::{
    ArrayBlock, Block, Error, Geometry, Libraries, LibraryId, Obstacle, Place, Row, Slot, Wait,
};
use crate::hardware::disc::{Disc, Fetch, Tag, TagFormat};
use crate::hardware::driver::Mount;
use crate::hardware::library::{Modes, Sense};
use crate::store::Source;

/// A rebuild or a scrub has at least so many rows fetched ahead of it.
const PASS_FETCH_ROWS: u64 = 4096;

#[derive(Clone)]
pub struct View {
    pub(super) membership: Arc<Membership>,
    pub code: Arc<Code>,
    /// As the array was when the set was opened. It may lack a library that has been added since.
    pub geometry: Geometry,
    pub slot: Slot,
    pub epoch: Epoch,
    /// By library.
    pub members: Vec<Option<Arc<Member>>>,
    /// The members that have missed no write.
    pub current: Libraries,
    /// Whether any of the set's tags may be in format 1.
    pub unconverted: bool,
}

/// One request's use of a set. The set is mounted only if the request turns out to need it.
pub struct SetAccess<'a> {
    pub membership: &'a Membership,
    pub slot: Slot,
    pub wait: Wait,
    pub mount: Option<Mount<'a>>,
    /// Whether reads of blocks go past the host's cache.
    pub from_device: bool,
    /// The data libraries that the request overwrites, if it does nothing else.
    pub overwrites: Option<Libraries>,
}

impl<'a> SetAccess<'a> {
    pub fn new(membership: &'a Membership, slot: Slot, wait: Wait) -> Self {
        Self { membership, slot, wait, mount: None, from_device: false, overwrites: None }
    }

    pub fn mount(&mut self) -> Result<(), SetError> {
        if self.mount.is_none() {
            if self.wait == Wait::No && self.membership.env().clock.is_on() {
                return Err(Error::WouldWait.into());
            }
            self.mount =
                Some(self.membership.mount(self.slot, Wait::No).ok_or(SetError::NotMounted)?);
        }
        Ok(())
    }
}

/// The reads of each library that has any, in row order.
pub type Columns<'a, B> = Vec<(LibraryId, Vec<RowRead<'a, B>>)>;

/// Whether the host had all of a read in its cache.
pub enum Temperature {
    Warm,
    Cold,
}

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
        columns[last].1.push(RowRead { row, tag, block });
    }
    columns.iter_mut().for_each(|(_, reads)| reads.sort_by_key(|cell| cell.row));
    columns
}

impl View {
    pub fn all(&self) -> Libraries {
        self.geometry.libraries()
    }

    pub fn has_old_shape(&self) -> bool {
        self.geometry.additions != self.membership.env().geometry().additions
    }

    /// Whether nothing has changed but that a library was added, which the request does not need. Its
    /// disc is blank or stale, and is made only when the set is opened again.
    pub fn suits_in_old_shape(&self, access: &SetAccess<'_>) -> bool {
        let keeps_to_old = access.overwrites.is_some_and(|it| (it - self.all()).is_empty());
        keeps_to_old && self.has_old_shape() && self.epoch.next() == self.membership.epoch()
    }

    /// The catalog alone knows of a parity library that has been added since the set was opened.
    pub(super) fn stale_discs(&self, entry: &SetEntry) -> Libraries {
        (self.all() | entry.stale) - self.current
    }

    pub(super) fn modes(&self) -> Modes {
        self.membership.env().modes.load()
    }

    /// Counts a failed command against its library.
    pub(super) fn failure(&self, library: LibraryId, sense: Sense) -> SetError {
        self.membership.handle_failure(library, self.slot, sense)
    }

    pub(super) fn block(&self, library: LibraryId, row: Row) -> ArrayBlock {
        self.geometry.block(Place { slot: self.slot, library, row })
    }

    pub(super) fn unavailable(&self, library: LibraryId, row: Row, obstacle: Obstacle) -> Error {
        Error::Unavailable { slot: self.slot, block: self.block(library, row), obstacle }
    }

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
        self.any_member().disc.tagging().converted()
    }

    pub fn tag_format(&self, row: Row) -> &dyn TagFormat {
        self.any_member().disc.tagging().format(row)
    }

    /// Checks that some members are still where a later start would look for them.
    pub fn check(&self, libraries: Libraries) -> Result<(), SetError> {
        let check = |library| {
            let Member { driver, disc, .. } = self.member(library);
            (
                library,
                if driver.is_online() { driver.library.holds(disc) } else { Err(Sense::NoAnswer) },
            )
        };
        self.membership.handle_results(self.slot, libraries.iter().map(check).collect()).map(drop)
    }

    /// The discs of some members, without those that are out of reach.
    pub fn reachable(&self, libraries: Libraries) -> impl Iterator<Item = &Disc> {
        libraries.iter().filter_map(|library| self.member(library).reach().ok())
    }

    /// Has the host begin to read `rows` of some members.
    pub fn fetch(&self, libraries: Libraries, rows: &Range<Row>, what: Fetch) {
        self.reachable(libraries).for_each(|disc| disc.fetch(rows, what));
    }

    /// The same for a pass over every row up to `end`, which is about to read `batch`.
    pub fn fetch_for_pass(&self, batch: &Range<Row>, end: Row, what: Fetch) {
        if !batch.is_empty() && batch.start.0.next_multiple_of(PASS_FETCH_ROWS) < batch.end.0 {
            self.fetch(
                self.current,
                &(batch.start..end.min(batch.end + 2 * PASS_FETCH_ROWS)),
                what,
            );
        }
    }

    /// Runs `work` on several members at once, each on a thread.
    pub fn each<R: Send>(
        &self,
        libraries: Libraries,
        work: impl Fn(LibraryId, &Member) -> Result<R, Sense> + Sync,
    ) -> Result<Vec<(LibraryId, R)>, SetError> {
        self.membership.handle_results(
            self.slot,
            self.membership
                .drivers()
                .each(libraries, |library| work(library, self.member(library))),
        )
    }

    /// Reads each column: here if the host has it cached, and otherwise all of them in parallel.
    pub fn spread<B: Send>(
        &self,
        access: &SetAccess<'_>,
        columns: &mut Columns<'_, B>,
        read: impl Fn(&Member, &mut [RowRead<'_, B>], Source) -> Result<(), Sense> + Sync,
    ) -> Result<Temperature, SetError> {
        let mut cold = Vec::new();
        // A read that is tried twice would also take its modelled time twice.
        let timed = access.wait == Wait::Yes && self.membership.env().clock.is_on();
        for (library, reads) in columns {
            match if timed || access.from_device {
                Err(Sense::Busy)
            } else {
                read(self.member(*library), reads, Source::CacheOnly)
            } {
                Ok(()) => {}
                Err(Sense::Busy) if access.wait == Wait::Yes => cold.push((*library, reads)),
                // The set has been opened again and written since this view was taken.
                Err(Sense::DiscGone) if self.epoch != self.membership.epoch() => {
                    return Err(SetError::DiscDropped);
                }
                Err(sense) => return Err(self.failure(*library, sense)),
            }
        }
        if cold.is_empty() {
            return Ok(Temperature::Warm);
        }
        let source = if access.from_device { Source::Device } else { Source::Any };
        let work = |library, reads: &mut Vec<_>| read(self.member(library), reads, source);
        self.membership
            .handle_results(self.slot, self.membership.drivers().each_with(cold, work))?;
        Ok(Temperature::Cold)
    }

    pub fn read_tags<B: Send>(
        &self,
        access: &SetAccess<'_>,
        columns: &mut Columns<'_, B>,
    ) -> Result<Temperature, SetError> {
        // A trip to the device for each few tags would be a seek. See `forget_cached_tags`.
        let cached = |source| if source == Source::Device { Source::Any } else { source };
        self.spread(access, columns, |member, reads, source| {
            member.read_tags(reads, cached(source))
        })
    }

    pub fn verify_blanks<B: Send>(
        &self,
        access: &SetAccess<'_>,
        columns: &mut Columns<'_, B>,
    ) -> Result<(), SetError> {
        if access.wait == Wait::No {
            return Err(Error::WouldWait.into());
        }
        self.spread(access, columns, |member, reads, _| member.verify_blanks(reads)).map(drop)
    }

    /// Reads and checks the blocks of tags that have been read.
    pub fn read_blocks(
        &self,
        access: &mut SetAccess<'_>,
        columns: &mut Columns<'_, &mut Block>,
    ) -> Result<(), SetError> {
        if columns.iter().flat_map(|(_, reads)| reads).any(|cell| cell.tag.is_written()) {
            access.mount()?;
        }
        self.spread(access, columns, |member, reads, from| member.read_blocks(reads, from))
            .map(drop)
    }

    /// The tags of `rows`, row by row, and for each row whether its blank tags can be believed.
    ///
    /// Damage that zeroes part of a file looks just like unwritten space, so a blank needs a
    /// second opinion: the digest, or without parity the medium itself.
    pub fn read_row_tags(
        &self,
        access: &SetAccess<'_>,
        rows: &[Row],
    ) -> Result<(Vec<Tag>, Vec<bool>), SetError> {
        let code = &self.code;
        let all = self.all();
        let mut tags = vec![Tag::UNKNOWN; rows.len() * all.len()];
        let places = rows.iter().flat_map(|row| all.iter().map(|library| (library, *row)));
        let mut reads = columns(self.current, places, &mut tags, std::iter::repeat(()));
        self.read_tags(access, &mut reads)?;
        let parities = self.current & code.parity;
        if parities.is_empty() {
            self.verify_blanks(access, &mut reads)?;
        }
        let confirmed = |(row, at): (&[Tag], &Row)| {
            let mut parity = parities.iter().map(|at| row[at.index()]);
            if code.data.iter().all(|at| row[at.index()].is_known()) {
                let digest = code.digest(self.tag_format(*at), row, code.data);
                parity.all(|tag| tag.is_known() && tag.digest == digest)
            } else {
                let blank = |at: LibraryId| row[at.index()].is_blank();
                !parities.is_empty() && self.current.iter().all(blank)
            }
        };
        let confirmed = tags.chunks(all.len()).zip(rows).map(confirmed).collect();
        Ok((tags, confirmed))
    }

    /// The first row from here on that any current disc may have used.
    pub fn next_used(&self, from: Row) -> Result<Option<Row>, SetError> {
        if (self.current & self.code.parity).is_empty() && self.current != self.code.data {
            // Nothing is left to show which rows the missing discs had used.
            return Ok(Some(from));
        }
        let next = |library| {
            (library, self.member(library).reach().and_then(|disc| Ok(disc.next_used(from)?)))
        };
        let found =
            self.membership.handle_results(self.slot, self.current.iter().map(next).collect())?;
        Ok(found.into_iter().filter_map(|(_, row)| row).min())
    }
}
