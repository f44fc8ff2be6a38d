//! Taking back a disc that was away while the set recovered from a crash.
//!
//! Where a whole-stripe write was torn, parity could not stand in for that disc, so recovery marked
//! its blocks as lost. But the disc still has them, and its own journal says what was being written.
//! This must be done before its header is written again, since that voids its journal.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::member::{Member, Want};
use super::{Change, Content, Gathered, OpenSet, View, Visit};
use crate::array::rack::{Halt, Rack};
use crate::disc::{Debt, DiscError, Entry, Method, Record, State, Tag};
use crate::library::Sense;
use crate::model::address::{Block, LibraryId, Row, ZERO_BLOCK};
use crate::model::geometry::{Medium, Place};
use crate::model::runs;
use crate::store::Source;

impl Gathered {
    /// The whole-stripe write that each stale disc was last part of, if any.
    pub(super) fn late_records(
        &self,
        debts: &BTreeMap<LibraryId, Debt>,
    ) -> Result<Vec<(LibraryId, Record)>, Halt> {
        let mut late = Vec::new();
        for (&library, (disc, header)) in &self.discs {
            // An older copy may have a record of a block that has been written and lost since.
            let is_late = self.rack.geometry.medium == Medium::Rewritable
                && self.entry.stale.contains(library)
                && debts.get(&library).is_some_and(|debt| header.generation >= debt.since);
            let journal = match is_late.then(|| disc.read_journal(header.generation)) {
                Some(Ok(journal)) => journal,
                Some(Err(DiscError::Io(error))) => {
                    return Err(self.rack.blame(library, self.slot, error.into()));
                }
                Some(Err(_)) | None => continue,
            };
            let has_intents =
                |record: &Record| record.entries.iter().any(|entry| entry.method == Method::Intent);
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
        visit: &mut Visit<'_>,
        member: Arc<Member>,
        record: &Record,
    ) -> Result<(), Halt> {
        let (rack, library) = (self.rack.clone(), member.station.library.id);
        let intents: Vec<_> =
            record.entries.iter().filter(|entry| entry.method == Method::Intent).collect();
        let most = super::sheet_rows(&rack.geometry) as usize;
        for entries in intents.chunk_by(|a, b| a.row + 1 == b.row).flat_map(|run| run.chunks(most))
        {
            let rows = entries[0].row..entries[0].row + entries.len() as u64;
            let own = settle_own(&rack, &member, &rows, entries);
            let own = own.map_err(|sense| rack.blame(library, visit.slot, sense))?;
            let sheet = self.solve(visit, rows.clone())?;
            let was_marked = |row: Row| {
                let (tags, _, verdict) = sheet.row(row);
                tags[library.index()].state == State::Lost && !verdict.lost.contains(library)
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
                self.write(visit, &changes)?;
                rack.site.counters.blocks_repaired.add(changes.len() as u64);
                let block = |change: &Change<'_>| {
                    rack.geometry.block(Place { slot: visit.slot, library, row: change.row })
                };
                rack.logbook.forget_losses(runs::of(changes.iter().map(block)));
            }
        }
        let mut view = View::clone(&self.view);
        view.members[library.index()] = Some(member);
        (self.view, self.begun) = (Arc::new(view), false);
        self.begin()
    }
}

/// Gives each block the tag that fits what reached the disc, and returns them. One that is damaged
/// comes with an unknown tag.
fn settle_own(
    rack: &Rack,
    member: &Member,
    rows: &Range<Row>,
    entries: &[&Entry],
) -> Result<Vec<(Tag, Block)>, Sense> {
    let mut cells = vec![(Tag::UNKNOWN, ZERO_BLOCK); entries.len()];
    let mut wants: Vec<_> = runs::each(rows)
        .zip(&mut cells)
        .map(|(row, (tag, block))| Want { row, tag, block })
        .collect();
    member.reach()?.sync()?;
    member.read_tags(&mut wants, Source::Any)?;
    member.read_raw(&mut wants, *rack.modes.read(), Source::Any)?;
    for (entry, (tag, block)) in entries.iter().zip(&mut cells) {
        if tag.state == State::Unread {
            return Err(std::io::Error::from(rustix::io::Errno::IO).into());
        }
        let fitting = member.disc.tag_format(entry.row).tag_of_mix([entry.tag, *tag], block);
        if let Some(fitting) = fitting.filter(|fitting| fitting != tag) {
            member.disc.write_tags(entry.row, &[fitting])?;
        }
        *tag = fitting.unwrap_or(Tag::UNKNOWN);
    }
    member.disc.sync()?;
    Ok(cells)
}
