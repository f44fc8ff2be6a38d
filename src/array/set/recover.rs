//! Finishing what the journal says was under way.
//!
//! A transaction is committed if every current participant has its record whole. If one lacks it,
//! nothing was overwritten yet, and the transaction is dropped. Every step here can be repeated,
//! and the journal is emptied only at the end, so a cut during recovery changes nothing.

use std::collections::BTreeMap;
use std::ops::Range;

use tracing::info;

use super::assemble::Journals;
use super::member::{self, Cell, Member, PutMode};
use super::writers::Work;
use super::{OpenSet, RepairReport, SetAccess, View, columns};
use crate::array::set_error::SetError;
use crate::base::{LibraryId, Obstacle, Row, Wait, ZERO_BLOCK, cut, runs};
use crate::hardware::disc::{
    DiscWriter, JournalEntry, Logged, Method, Tag, TagState, TransactionId,
};
use crate::hardware::library::Sense;

fn find(journals: &Journals, library: LibraryId, sequence: TransactionId) -> Option<&Logged> {
    let last =
        journals.get(&library)?.iter().rfind(|logged| !logged.record.participants.is_empty());
    last.filter(|logged| logged.record.sequence == sequence)
}

impl OpenSet {
    /// Replays the journals of the current discs, and says whether they held anything.
    pub(super) fn recover(&mut self, journals: &Journals) -> Result<bool, SetError> {
        let records = || journals.values().flatten().map(|logged| &logged.record);
        let Some(last) = records()
            .filter(|record| !record.participants.is_empty())
            .max_by_key(|record| record.sequence)
        else {
            return Ok(false);
        };
        let view = self.view.clone();
        self.enter_catalog()?;
        let marked = records().any(|record| record.sequence > last.sequence);
        let committed =
            marked || view.is_whole(journals, last.sequence, last.participants.iter())?;
        let end = TransactionId(last.sequence.0.saturating_add(committed.into()));

        self.dirty_logs.mark_journalled(view.all() - view.current, journals);
        self.journal.note_unsynced(view.current);
        view.write(view.current, Work::Waiting, |library, member, writer| {
            let journal = journals.get(&library).map_or(&[][..], Vec::as_slice);
            redo(member, writer, &journal[..journal.partition_point(|it| it.record.sequence < end)])
        })?;
        if committed {
            for rows in runs::of(last.intents().map(|entry| entry.row)) {
                for rows in cut(rows.start.0..rows.end.0, super::batch_rows(&self.view.geometry)) {
                    self.repair_torn(
                        journals,
                        last.sequence,
                        Row(rows.start)..Row(rows.end),
                        marked,
                    )?;
                }
            }
        }
        // On a full disk every refused write comes here, with nothing to replay.
        if end.0 > 0 {
            info!(transactions = end.0, "disc set {}: replayed its journal", view.slot);
        }
        self.begin()?;
        Ok(true)
    }

    /// Makes whole the rows that were being overwritten under an intent.
    fn repair_torn(
        &mut self,
        journals: &Journals,
        sequence: TransactionId,
        rows: Range<Row>,
        marked: bool,
    ) -> Result<(), SetError> {
        let view = &self.view;
        let all = self.view.all();
        let count = (rows.end - rows.start) as usize * all.len();
        let mut tags = vec![Tag::UNKNOWN; count];
        let mut blocks = vec![ZERO_BLOCK; count];
        let places =
            runs::each(&rows).flat_map(|row| all.iter().map(move |library| (library, row)));
        let mut reads = columns(view.current, places, &mut tags, &mut blocks);
        let access = SetAccess::new(&view.membership, view.slot, Wait::Yes);
        view.read_tags(&access, &mut reads)?;
        view.spread(&access, &mut reads, |member, reads, from| member.read_raw(reads, from))?;

        let intended = |library, row| {
            let entries = &find(journals, library, sequence)?.record.entries;
            Some(entries[entries.binary_search_by_key(&row, |entry| entry.row).ok()?].tag)
        };
        let mut findings = RepairReport::default();
        let mut marked_lost = Vec::new();
        let cells = tags.chunks_mut(all.len()).zip(blocks.chunks_mut(all.len()));
        for (row, (tags, blocks)) in runs::each(&rows).zip(cells) {
            let new: Vec<_> =
                all.iter().map(|at| intended(at, row).unwrap_or(Tag::UNKNOWN)).collect();
            let unread = all.filter(|at| tags[at.index()].state == TagState::Unread);
            let lost = self.view.code.repair_torn(
                view.tag_format(row),
                tags,
                &new,
                blocks,
                view.current,
                marked,
            );
            let is_settled = lost.is_empty() && tags.iter().all(Tag::is_known);
            if let Some(library) = unread
                .iter()
                .next()
                .filter(|_| !is_settled && self.context.loss_policy.awaits_absentees())
            {
                return Err(self
                    .view
                    .unavailable(LibraryId(0), row, Obstacle::ReadError(library))
                    .into());
            }
            // A disc that is only late still has its block, which `readmit` takes back.
            findings.note(row, Default::default(), lost & view.current);
            marked_lost.extend(lost.iter().map(|library| view.block(library, row)));
        }
        view.write(view.current, Work::Waiting, |library, member, writer| {
            let cell = |(index, row)| {
                let at = index * all.len() + library.index();
                let cell = Cell { method: Method::Intent, ..Cell::new(row, tags[at], &blocks[at]) };
                cell.tag.is_known().then_some(cell)
            };
            let cells: Vec<_> = runs::each(&rows).enumerate().filter_map(cell).collect();
            member.put(writer, &cells, PutMode::InPlace)
        })?;
        self.context.logbook.add_losses(runs::of(marked_lost));
        findings.announce(&self.view, &self.context.logbook);
        Ok(())
    }
}

impl View {
    /// Whether the last transaction is whole on all its current participants.
    fn is_whole(
        &self,
        journals: &Journals,
        sequence: TransactionId,
        participants: impl Iterator<Item = LibraryId>,
    ) -> Result<bool, SetError> {
        let holders = self.current & participants.collect();
        let whole = self.each(holders, |library, member| {
            let Some(logged) = find(journals, library, sequence) else { return Ok(false) };
            let content = member.reach()?.read_content(logged)?;
            let entries = logged.record.entries.iter().filter(|entry| entry.has_content());
            let covers = |(entry, block): (&JournalEntry, _)| {
                self.tag_format(entry.row).covers(&entry.tag, block)
            };
            Ok(entries.zip(&content).all(covers))
        })?;
        Ok(whole.iter().all(|(_, whole)| *whole))
    }
}

/// Gives each row the last state that the records have for it. That takes no new space on the host,
/// where going through the earlier states would.
///
/// Content that has rotted in the journal is written all the same: it then fails its checksum, and
/// is repaired from parity.
fn redo(member: &Member, writer: &mut DiscWriter<'_>, journal: &[Logged]) -> Result<(), Sense> {
    let is_redo = |entry: &&JournalEntry| entry.method == Method::Redo;
    let mut last_writes = BTreeMap::new();
    for Logged { record, .. } in journal {
        for rows in &record.wipes {
            last_writes.extract_if(rows.clone(), |_, _| true).for_each(drop);
        }
        let rows = record.entries.iter().filter(is_redo).map(|entry| entry.row);
        last_writes.extend(rows.map(|row| (row, record.sequence)));
    }
    let wipes = runs::merged(journal.iter().flat_map(|logged| logged.record.wipes.clone()));
    member::wipe(writer, &wipes, &runs::of(last_writes.keys().copied()))?;

    for logged @ Logged { record, .. } in journal {
        let content = writer.wait()?.read_content(logged)?;
        let mut content = content.iter();
        let cell = |entry: &JournalEntry| {
            let block = entry.has_content().then(|| content.next()).flatten();
            Cell::new(entry.row, entry.tag, block.unwrap_or(&ZERO_BLOCK))
        };
        let mut cells: Vec<_> = record.entries.iter().filter(is_redo).map(cell).collect();
        cells.retain(|cell| last_writes.get(&cell.row) == Some(&record.sequence));
        let placement = if record.wipes.is_empty() { PutMode::InPlace } else { PutMode::Appending };
        member.put(writer, &cells, placement)?;
    }
    Ok(())
}
