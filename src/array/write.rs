//! Changing blocks.

use std::ops::Range;

use super::Array;
use super::set::{AppendState, Change, Content};
use crate::base::{
    ArrayBlock, Block, Error, Libraries, Medium, OrIfFull, Result, Row, Slot, bytes_in, runs,
};
use crate::hardware::disc::{Areas, KEPT_JOURNAL_BLOCKS};
use crate::store::Format;

/// Bound the parity that one transaction holds in memory. Only a long run of whole stripes gets the
/// larger, and only in format 2, since the release of format 1 expects no more of a crash.
const LARGE_PARITY_BLOCKS: u64 = 8192;
const SMALL_PARITY_BLOCKS: u64 = 2048;
const TRANSACTION_WIPES: usize = 1024;

impl Array {
    /// Overwrites blocks, given with those of each set together. A crash leaves each sector old or new.
    pub fn write(&self, blocks: &[(ArrayBlock, &Block)]) -> Result<()> {
        let geometry = self.geometry();
        let mut sets: Vec<_> =
            blocks.chunk_by(|a, b| geometry.slot_of(a.0) == geometry.slot_of(b.0)).collect();
        let mounted = if sets.len() > 1 { self.membership.mounted() } else { Vec::new() };
        sets.sort_by_key(|blocks| !mounted.contains(&geometry.slot_of(blocks[0].0)));
        // A set that is offline does not keep the others' blocks from their discs.
        let mut offline = Ok(());
        for blocks in sets {
            let changes = blocks.iter().map(|(at, block)| (*at, Content::Data(block)));
            match self.change(geometry.slot_of(blocks[0].0), changes) {
                Err(error @ Error::SetOffline { .. }) => offline = Err(error),
                other => other?,
            }
        }
        offline?;
        self.logbook.forget_losses(blocks.iter().map(|(at, _)| *at..*at + 1));
        Ok(())
    }

    /// Writes blocks of one set, in any order, to rows that are blank on every disc and that
    /// nothing refers to yet. It reads nothing and writes nothing twice. After a crash or an error
    /// the rows hold anything, and must be given to `abandon`.
    pub fn append(&self, blocks: &[(ArrayBlock, &Block)]) -> Result<()> {
        let Some((first, _)) = blocks.first() else { return Ok(()) };
        let slot = self.geometry().slot_of(*first);
        let changes = Change::in_row_order(
            self.geometry(),
            blocks.iter().map(|(at, block)| (*at, Content::Data(block))),
        );
        let append = |changes: &[Change<'_>]| {
            let missed = self.sets.write(slot, |set, access| set.append(access, changes))?;
            if missed.is_empty() {
                return Ok(());
            }
            let rows = changes[0].row..changes[changes.len() - 1].row + 1;
            self.sets.write(slot, |set, _| set.missed(missed, &rows))
        };
        let mut transactions = self.transactions(&changes, self.transaction_rows());
        self.loss_policy
            .appending(|| transactions.try_for_each(|it| self.health.tracked(|| append(it))))
    }

    /// What the discs show of an append that should have written `blocks`, which lie in one set.
    pub fn examine_append(&self, blocks: &[ArrayBlock]) -> Result<AppendState> {
        let places: Vec<_> = blocks.iter().map(|block| self.geometry().place(*block)).collect();
        let Some(slot) = places.first().map(|place| place.slot) else {
            return Ok(AppendState::Whole);
        };
        self.sets.write(slot, |set, access| set.view().examine_append(access, &places))
    }

    /// Keeps an append that is whole on the current discs. The others may have missed it.
    pub fn keep_append(&self, slot: Slot, rows: &[Range<Row>]) -> Result<()> {
        rows.iter().try_for_each(|rows| {
            self.sets.write(slot, |set, _| set.missed(set.view().all() - set.view().current, rows))
        })
    }

    /// Makes blocks read as zeros, and gives their space back.
    pub fn blank(&self, blocks: Range<ArrayBlock>) -> Result<()> {
        for (section, piece) in self.geometry().by_section(blocks.clone()) {
            let whole = section.whole_stripes(&piece);
            // Whole stripes first, since on a full disk they make the room that the edges need.
            let is_blank = !whole.is_empty()
                && (!self.reader.stores_any(whole.clone())? || {
                    let rows = [section.rows_of(&whole)];
                    self.wipe_if((section.slot, &rows), &[], |data| data == section.libraries)?
                });
            let rest = if is_blank { runs::around(&piece, &whole).collect() } else { vec![piece] };
            rest.into_iter().try_for_each(|blocks| self.blank_each(section.slot, blocks))?;
        }
        self.logbook.forget_losses([blocks]);
        Ok(())
    }

    /// The same for blocks of one set whose rows have others, which stay.
    fn blank_each(&self, slot: Slot, mut blocks: Range<ArrayBlock>) -> Result<()> {
        while !blocks.is_empty() {
            let mut stored = Vec::new();
            for extent in self.reader.extents(blocks.clone())? {
                let run = blocks.start..blocks.start + extent.bytes / bytes_in(1);
                stored.extend(runs::each(&run).take_while(|_| extent.stored));
                blocks.start = run.end;
            }
            self.change(slot, stored.into_iter().map(|at| (at, Content::Blank)))?;
        }
        Ok(())
    }

    /// Makes blocks read as errors until they are written again.
    pub fn mark_lost(&self, blocks: Range<ArrayBlock>) -> Result<()> {
        for (section, piece) in self.geometry().by_section(blocks.clone()) {
            let marks = runs::each(&piece).map(|at| (at, Content::Lost));
            self.change(section.slot, marks)?;
        }
        self.logbook.add_losses(vec![blocks]);
        Ok(())
    }

    /// Makes whole rows blank on every disc, whatever they hold.
    pub fn wipe(&self, slot: Slot, rows: &[Range<Row>]) -> Result<()> {
        if self.catalog.entry(slot).is_none() {
            return Ok(());
        }
        let rows = runs::merged(rows.iter().cloned());
        rows.chunks(TRANSACTION_WIPES).try_for_each(|rows| self.wipe_and_append(slot, rows, &[]))
    }

    /// Wipes rows and appends `blocks` to them, atomically. The blocks take no more than
    /// `transaction_rows`. This is the only safe way to write the end of a shingled band again.
    pub fn wipe_and_append(
        &self,
        slot: Slot,
        rows: &[Range<Row>],
        blocks: &[(ArrayBlock, &Block)],
    ) -> Result<()> {
        self.wipe_if((slot, rows), blocks, |_| true).map(drop)
    }

    /// The same if the set's data libraries pass a test, and says whether they did. One may have been
    /// added since the caller looked.
    fn wipe_if(
        &self,
        (slot, rows): (Slot, &[Range<Row>]),
        blocks: &[(ArrayBlock, &Block)],
        is_right: impl Fn(Libraries) -> bool,
    ) -> Result<bool> {
        let changes = Change::in_row_order(
            self.geometry(),
            blocks.iter().map(|(at, block)| (*at, Content::Data(block))),
        );
        self.replica.erase(slot, rows)?;
        // A log that has room goes on, and its short appends would only allocate the journal again.
        let keeps_journal = self.reserve.is_held();
        let is_wiped = self.sets.write(slot, |set, access| {
            if !is_right(set.view().code.data) {
                return Ok(false);
            }
            set.wipe_and_append(access, rows, &changes)?;
            if keeps_journal { Ok(true) } else { set.free_large_journal().map(|()| true) }
        })?;
        let wiped = rows.iter().filter(|_| is_wiped);
        self.logbook.forget_losses(wiped.flat_map(|rows| self.geometry().blocks_in(slot, rows)));
        Ok(is_wiped)
    }

    /// The most rows that one transaction writes, to fit in memory and in the journal. Recovery goes
    /// by it too, so adding a parity does not change it.
    pub fn transaction_rows(&self) -> u64 {
        let is_old = self.stamp().format == Format::V1;
        let parity_blocks = if is_old { SMALL_PARITY_BLOCKS } else { LARGE_PARITY_BLOCKS };
        let in_memory =
            parity_blocks / u64::from(self.geometry().without_additions().parity_libraries);
        in_memory.min(Areas::of(&self.geometry()).journal_blocks * 3 / 4)
    }

    /// Gives up rows that an append may have left half written, so that no scrub or rebuild takes
    /// them for damage. On write-once discs that lasts only until the array is closed.
    pub fn abandon(&self, slot: Slot, rows: Range<Row>) -> Result<()> {
        if self.geometry().medium != Medium::WriteOnce {
            return self.wipe(slot, &[rows]);
        }
        self.loss_policy.add_void(slot, rows);
        Ok(())
    }

    fn change<'a>(
        &self,
        slot: Slot,
        blocks: impl Iterator<Item = (ArrayBlock, Content<'a>)>,
    ) -> Result<()> {
        let changes = Change::in_row_order(self.geometry(), blocks);
        let rows = changes.chunk_by(|a, b| a.row == b.row).count() as u64;
        // The buffer leaves room for parity of about a third of a commit.
        let is_dense = changes.len() as u64 >= 2 * rows;
        let parity_blocks = if is_dense { changes.len() as u64 * 3 / 8 } else { 0 };
        let most_rows =
            parity_blocks.max(SMALL_PARITY_BLOCKS) / u64::from(self.geometry().parity_libraries);
        self.transactions(&changes, most_rows.min(self.transaction_rows())).try_for_each(
            |changes| {
                let libraries = Some(changes.iter().map(|it| it.library).collect());
                let written =
                    self.sets.write_to(slot, libraries, |set, access| set.write(access, changes));
                written.or_if_full(|_| self.change_in_kept_journal(slot, changes))
            },
        )
    }

    /// On a full disk, changes a few rows at a time, in the part of the journal that is never
    /// freed.
    fn change_in_kept_journal(&self, slot: Slot, changes: &[Change<'_>]) -> Result<()> {
        let write = |changes: &[Change<'_>]| {
            self.sets.write(slot, |set, access| {
                set.checkpoint_if_dirty().and_then(|()| set.write(access, changes))
            })
        };
        let together =
            |rows: u64| move |a: &Change<'_>, b: &Change<'_>| a.row.0 / rows == b.row.0 / rows;
        for stripe in changes.chunk_by(together(self.geometry().unit_rows)) {
            // The record of a whole stripe holds only tags, unless a disc is missing.
            if stripe.len() as u64 != self.geometry().stripe_blocks() || write(stripe).is_err() {
                // A record also has a descriptor, and a mark after it.
                stripe.chunk_by(together(KEPT_JOURNAL_BLOCKS - 2)).try_for_each(write)?;
            }
        }
        Ok(())
    }

    /// Cuts changes, between stripes, into transactions.
    fn transactions<'c, 'a>(
        &self,
        mut changes: &'c [Change<'a>],
        most_rows: u64,
    ) -> impl Iterator<Item = &'c [Change<'a>]> {
        let geometry = self.geometry();
        std::iter::from_fn(move || {
            let (mut rows, mut count) = (0, 0);
            for stripe in changes
                .chunk_by(|a, b| a.row.0 / geometry.unit_rows == b.row.0 / geometry.unit_rows)
            {
                rows += stripe.chunk_by(|a, b| a.row == b.row).count();
                if rows as u64 > most_rows {
                    break;
                }
                count += stripe.len();
            }
            changes.split_off(..count).filter(|piece| !piece.is_empty())
        })
    }
}
