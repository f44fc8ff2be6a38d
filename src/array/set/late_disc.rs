//! Taking back a disc that was away while the set recovered from a crash.
//!
//! Where a whole-stripe write was torn, parity could not stand in for that disc, so recovery marked
//! its blocks as lost. But the disc still has them, and its own journal says what was being
//! written. This must be done before its header is written again, since that voids its journal.

use std::ops::Range;
use std::sync::Arc;

use super::member::{Member, RowRead};
use super::{Assembly, Change, Content, DirtyLogs, OpenSet, SetAccess, View};
use crate::array::set_error::SetError;
use crate::base::{Block, LibraryId, Medium, Row, ZERO_BLOCK, runs};
use crate::hardware::disc::{DiscError, JournalEntry, JournalRecord, Tag, TagState};
use crate::hardware::library::Sense;
use crate::store::Source;

impl Assembly {
    /// The whole-stripe write that each stale disc was last part of, if any.
    pub(super) fn late_records(
        &self,
        dirty_logs: &DirtyLogs,
    ) -> Result<Vec<(LibraryId, JournalRecord)>, SetError> {
        let mut late = Vec::new();
        for (&library, (disc, header)) in &self.discs {
            // An older copy may have a record of a block that has been written and lost since.
            let is_late = |generation| {
                self.geometry.medium == Medium::Rewritable
                    && self.entry.stale.contains(library)
                    && dirty_logs.since(library).is_some_and(|since| generation >= since)
            };
            let read = |generation| is_late(generation).then(|| disc.read_journal(generation));
            let journal = match read(header.generation) {
                // It alone may have got the header that was to end that write.
                Some(Ok(journal)) if journal.is_empty() => read(header.generation.previous()),
                other => other,
            };
            let journal = match journal {
                Some(Ok(journal)) => journal,
                Some(Err(DiscError::Io(error))) => {
                    return Err(self.context.membership.handle_failure(
                        library,
                        self.slot,
                        error.into(),
                    ));
                }
                Some(Err(_)) | None => continue,
            };
            let has_intents = |record: &JournalRecord| record.intents().next().is_some();
            let last = journal.into_iter().map(|logged| logged.record).rfind(has_intents);
            late.extend(last.map(|record| (library, record)));
        }
        Ok(late)
    }
}

impl OpenSet {
    /// Restores the blocks that were marked as lost for want of `member`, and then attaches it.
    pub(super) fn readmit(
        &mut self,
        access: &mut SetAccess<'_>,
        member: Arc<Member>,
        record: &JournalRecord,
    ) -> Result<(), SetError> {
        let library = member.driver.library.id;
        // In any other row, the write was settled with this disc or never begun. The record's tag
        // may fit the block there and be wrong all the same, since other data has the same parity.
        let was_missed = |entry: &&JournalEntry| self.dirty_logs.is_dirty(library, entry.row);
        let intents: Vec<_> = record.intents().filter(was_missed).collect();
        let most = super::batch_rows(&self.view.geometry) as usize;
        for entries in intents.chunk_by(|a, b| a.row + 1 == b.row).flat_map(|run| run.chunks(most))
        {
            let rows = entries[0].row..entries[0].row + entries.len() as u64;
            let own = retag_own_blocks(&member, &rows, entries);
            let own = own.map_err(|sense| self.view.failure(library, sense))?;
            let batch = self.solve(access, rows.clone())?;
            let was_marked = |row: Row| {
                let (tags, _, check) = batch.row(row);
                tags[library.index()].state == TagState::Lost && !check.lost.contains(library)
            };
            let changes: Vec<_> = runs::each(&rows)
                .zip(&own)
                .filter(|(row, (tag, _))| was_marked(*row) && (tag.is_written() || tag.is_blank()))
                .map(|(row, (tag, block))| Change {
                    row,
                    library,
                    content: if tag.is_written() { Content::Data(block) } else { Content::Blank },
                })
                .collect();
            if !changes.is_empty() {
                self.write(access, &changes)?;
                self.view.membership.env().counters.blocks_repaired.add(changes.len() as u64);
                let block = |change: &Change<'_>| self.view.block(library, change.row);
                self.context.logbook.forget_losses(runs::of(changes.iter().map(block)));
            }
        }
        let mut view = View::clone(&self.view);
        view.members[library.index()] = Some(member);
        self.view = Arc::new(view);
        self.begun = false;
        self.begin()
    }
}

/// Gives each block the tag that fits what reached the disc, and returns them. One that is damaged
/// comes with an unknown tag.
fn retag_own_blocks(
    member: &Member,
    rows: &Range<Row>,
    entries: &[&JournalEntry],
) -> Result<Vec<(Tag, Block)>, Sense> {
    let mut cells = vec![(Tag::UNKNOWN, ZERO_BLOCK); entries.len()];
    let mut reads: Vec<_> = runs::each(rows)
        .zip(&mut cells)
        .map(|(row, (tag, block))| RowRead { row, tag, block })
        .collect();
    let mut writer = member.reach()?.writer();
    writer.sync_and_wait()?;
    member.read_tags(&mut reads, Source::Any)?;
    member.read_raw(&mut reads, Source::Any)?;

    for (entry, (tag, block)) in entries.iter().zip(&mut cells) {
        if tag.state == TagState::Unread {
            return Err(std::io::Error::from(rustix::io::Errno::IO).into());
        }
        let fitting = member.disc.tagging().format(entry.row).tag_of_mix([entry.tag, *tag], block);
        if let Some(fitting) = fitting.filter(|fitting| fitting != tag) {
            writer.write_tags(&[(entry.row, fitting)])?;
        }
        *tag = fitting.unwrap_or(Tag::UNKNOWN);
    }
    writer.sync_and_wait()?;
    Ok(cells)
}
