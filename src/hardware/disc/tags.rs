//! Reading and writing a disc's tags, in the format and the area that each row has.

use std::collections::BTreeMap;
use std::io::{self, IoSliceMut};
use std::ops::Range;

use parking_lot::RwLock;

use super::alternates::PhysicalBlock;
use super::areas::TagArea;
use super::cache::NEIGHBOUR_TAG_BYTES;
use super::medium::Segment;
use super::{Disc, DiscError, DiscWriter, Tag, TagFormat, TagState};
use crate::base::{Medium, Row};
use crate::store::{Advice, Source};

/// The tags that were written since the last sync.
///
/// If the host fails to write a row back and evicts it, the old tag and the old block return, and
/// they match. Until the next sync reports that, this is what shows them to be old.
#[derive(Default)]
pub struct UnsyncedTags(RwLock<BTreeMap<Row, (TagState, u64, u64)>>);

fn summary(tag: &Tag) -> (TagState, u64, u64) {
    (tag.state, tag.checksum, tag.digest)
}

impl UnsyncedTags {
    fn note(&self, first: Row, tags: &[Tag]) {
        self.0.write().extend((first.0..).map(Row).zip(tags.iter().map(summary)));
    }

    pub fn forget(&self, rows: &Range<Row>) {
        self.0.write().extract_if(rows.clone(), |_, _| true).for_each(drop);
    }

    pub fn clear(&self) {
        self.0.write().clear();
    }
}

pub(super) fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |any, byte| any | byte) == 0
}

impl Disc {
    /// Whether the disc has the areas that a set needs which is converted up to this row.
    pub fn suits(&self, converted: Row) -> bool {
        (converted.0 >= self.geometry.rows || self.areas.inherited_tags.is_some())
            && (converted == Row(0) || self.stat().bytes >= self.areas.file_bytes())
    }

    fn stored_tags(
        &self,
        area: TagArea,
        physical_blocks: &Range<PhysicalBlock>,
        source: Source,
    ) -> io::Result<Vec<u8>> {
        let bytes = area.bytes(physical_blocks);
        let mut stored = vec![0; (bytes.end - bytes.start) as usize];
        let read = self.file.read(bytes.start, &mut [IoSliceMut::new(&mut stored)], source);
        if read.is_err() && source == Source::CacheOnly {
            self.file
                .advise(Advice::Fetch(vec![area.pieces(physical_blocks, NEIGHBOUR_TAG_BYTES)]));
        }
        read.map(|()| stored)
    }

    /// Hands `found` each tag of `rows` with its index. One that fails its check is unknown.
    pub fn read_tags(
        &self,
        rows: &Range<Row>,
        source: Source,
        mut found: impl FnMut(usize, Tag),
    ) -> io::Result<()> {
        for Segment { first, indexes, physical_blocks } in self.segments(rows) {
            let (format, area) = self.tagging.of(first);
            let stored = self.stored_tags(area, &physical_blocks, source)?;
            self.counters.disc_bytes_read.add(stored.len() as u64);
            let unsynced = self.unsynced_tags.0.read();
            for (index, stored) in indexes.zip(stored.chunks(format.tag_bytes())) {
                let row = rows.start + index as u64;
                let tag = match is_zeros(stored) {
                    // An alternate that holds no tag yet stands for a row whose content is
                    // elsewhere.
                    true => Some(Tag::BLANK).filter(|_| !self.is_alternate(&physical_blocks)),
                    false => format.decode(stored, self.stamp.array, self.tagging.place(row)),
                };
                let is_latest =
                    |tag: &Tag| unsynced.get(&row).is_none_or(|last| *last == summary(tag));
                found(index, tag.filter(is_latest).unwrap_or(Tag::UNKNOWN));
            }
        }
        Ok(())
    }

    /// Returns where in the file the tags go, and their bytes, which count as written.
    fn encode_tags(
        &self,
        (format, area): (&dyn TagFormat, TagArea),
        segment: &Segment,
        tags: &[Tag],
    ) -> (u64, Vec<u8>) {
        let mut stored = vec![0; tags.len() * format.tag_bytes()];
        let rows = (segment.first.0..).map(Row);
        for ((tag, out), row) in tags.iter().zip(stored.chunks_mut(format.tag_bytes())).zip(rows) {
            format.encode(tag, self.stamp.array, self.tagging.place(row), out);
        }
        self.counters.disc_bytes_written.add(stored.len() as u64);
        (area.bytes(&segment.physical_blocks).start, stored)
    }

    pub(super) fn has_tags(&self, segment: &Segment) -> io::Result<bool> {
        let stored = self.stored_tags(
            self.tagging.area(segment.first),
            &segment.physical_blocks,
            Source::Any,
        )?;
        Ok(!is_zeros(&stored))
    }

    /// The physical blocks of `rows` that have a tag, whether or not their rows have moved away.
    pub(super) fn tagged_blocks(&self, rows: &Range<Row>) -> io::Result<Vec<PhysicalBlock>> {
        let mut tagged = Vec::new();
        for (area, home) in self.tagging.homes(rows) {
            let stored = self.stored_tags(area, &home, Source::Any)?;
            let tags =
                (home.start.0..).map(PhysicalBlock).zip(stored.chunks(area.tag_bytes as usize));
            tagged.extend(tags.filter(|(_, tag)| !is_zeros(tag)).map(|(physical, _)| physical));
        }
        Ok(tagged)
    }

    /// Whether a row has moved to an alternate that has not been given its tag.
    pub fn awaits_tag(&self, row: Row) -> io::Result<bool> {
        let moved =
            self.segments(&(row..row + 1)).find(|it| self.is_alternate(&it.physical_blocks));
        moved.map_or(Ok(false), |segment| self.has_tags(&segment).map(|has| !has))
    }

    /// The first row from here on whose tag may be other than blank.
    pub fn next_used(&self, from: Row) -> io::Result<Option<Row>> {
        let mut tagged = None;
        for (area, home) in self.tagging.homes(&(from..Row(self.geometry.rows))) {
            let bytes = area.bytes(&home);
            if let Some(found) = self.file.next_data(bytes.start)?.filter(|at| *at < bytes.end) {
                tagged = Some(Row(area.physical_at(found).0));
                break;
            }
        }
        Ok(tagged.into_iter().chain(self.alternates.read().next_moved(from)).min())
    }

    /// Gives rows that are not converted yet their tags in format 2, unsynced. The last of `rows`
    /// get `tags` and the others are blank. Nothing reads them until `set_converted`.
    pub fn prepare_new_tags(&self, rows: &Range<Row>, tags: &[Tag]) -> io::Result<()> {
        // An attempt that was cut short may have left tags that are out of date.
        self.file.punch(self.areas.tags.bytes(&PhysicalBlock::home_of(rows)))?;
        let mut first = Row(rows.end.0 - tags.len() as u64);
        for run in tags.chunk_by(|a, b| a.is_blank() == b.is_blank()) {
            for segment in self.segments(&(first..first + run.len() as u64)) {
                if !run[0].is_blank() || self.is_alternate(&segment.physical_blocks) {
                    let tags = &run[segment.indexes.clone()];
                    let (offset, bytes) = self.encode_tags(
                        (self.tagging.newest_format(), self.areas.tags),
                        &segment,
                        tags,
                    );
                    self.file.write_at(offset, &bytes)?;
                }
            }
            first += run.len() as u64;
        }
        Ok(())
    }

    /// Gives the space of the old tags back, once every row is converted.
    pub fn release_inherited_tags(&self) -> io::Result<()> {
        let old = self.areas.inherited_tags;
        old.map_or(Ok(()), |area| self.file.punch(area.start..self.areas.blocks_start))
    }
}

impl DiscWriter<'_> {
    /// Writes the tags of ascending rows.
    pub fn write_tags(&mut self, tags: &[(Row, Tag)]) -> Result<(), DiscError> {
        let disc = self.disc;
        for (segment, tags) in disc.scattered_segments(tags) {
            if disc.geometry.medium == Medium::WriteOnce && disc.has_tags(&segment)? {
                return Err(disc.refuse(segment.first));
            }
            let tags: Vec<_> = tags.iter().map(|(_, tag)| *tag).collect();
            disc.unsynced_tags.note(segment.first, &tags);
            let (offset, bytes) = disc.encode_tags(disc.tagging.of(segment.first), &segment, &tags);
            self.batch.write(offset, [&bytes[..]]);
            self.unwaited.syncs_tags = false;
        }
        Ok(())
    }

    /// Takes the tags off rows that are about to be written, and keeps their space.
    pub fn clear_tags(&mut self, rows: &Range<Row>) {
        let disc = self.disc;
        disc.unsynced_tags.forget(rows);
        self.unwaited.clears_tags = true;
        for Segment { first, physical_blocks, .. } in disc.segments(rows) {
            let bytes = disc.tagging.area(first).bytes(&physical_blocks);
            self.batch.write(bytes.start, [&vec![0; (bytes.end - bytes.start) as usize][..]]);
        }
    }
}
