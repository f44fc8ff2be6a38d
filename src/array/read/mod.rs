//! Reading blocks: without a lock if all is well, and otherwise under the set's.

mod ahead;
mod budget;
mod extents;
mod prefetch;

use parking_lot::Mutex;

use budget::Budget;

use std::sync::Arc;

use super::catalog::Catalog;
use super::logbook::Logbook;
use super::membership::Membership;
use super::replica::Replica;
use super::set::{SetAccess, SetContext, View, batch_rows, columns};
use super::set_cache::SetCache;
use super::set_error::SetError;
use crate::base::{
    ArrayBlock, Block, Error, Geometry, Libraries, LibraryId, Place, Result, Row, Wait, ZERO_BLOCK,
    cut, runs,
};
use crate::hardware::disc::{Tag, TagState};
use crate::hardware::library::Environment;

/// The most blocks that are read in one piece, which bounds the buffers for reconstruction.
const PIECE_BLOCKS: u64 = 640;
const SCRATCH_BLOCKS: usize = 2048;

/// What a read does about the damage that it finds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Damage {
    Repair,
    Leave,
}

/// What a blank block means to a read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Blank {
    Zeros,
    Lost,
}

pub struct Reader {
    env: Arc<Environment>,
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    logbook: Arc<Logbook>,
    sets: Arc<SetCache>,
    replica: Arc<Replica>,
    /// In blocks, for what reconstructions read beyond their requests.
    scratch: Budget,
    last_run: Mutex<prefetch::ReadRun>,
    sequential: Mutex<ahead::SequentialReaders>,
}

impl Reader {
    pub(super) fn new(
        env: Arc<Environment>,
        context: SetContext,
        sets: Arc<SetCache>,
        replica: Arc<Replica>,
    ) -> Self {
        let SetContext { membership, catalog, logbook, .. } = context;
        let (scratch, (last_run, sequential)) = (Budget::new(SCRATCH_BLOCKS), Default::default());
        Self { env, membership, catalog, logbook, sets, replica, scratch, last_run, sequential }
    }

    fn geometry(&self) -> Geometry {
        self.env.geometry()
    }

    pub fn read(&self, first: ArrayBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.follow_stream(first, out.len());
        self.read_ahead(first, out.len(), wait);
        self.read_with(first, out, wait, Damage::Repair, Blank::Zeros)
    }

    /// Reads blocks that must have been written, so that a blank one is an error.
    pub fn read_written(&self, first: ArrayBlock, out: &mut [Block], wait: Wait) -> Result<()> {
        self.follow_stream(first, out.len());
        self.read_ahead(first, out.len(), wait);
        self.read_with(first, out, wait, Damage::Repair, Blank::Lost)
    }

    /// Reads without repairing, for rows that a crash may have left half written.
    pub fn probe(&self, first: ArrayBlock, out: &mut [Block]) -> Result<()> {
        self.read_with(first, out, Wait::Yes, Damage::Leave, Blank::Zeros)
    }

    pub fn probe_written(&self, first: ArrayBlock, out: &mut [Block]) -> Result<()> {
        self.read_with(first, out, Wait::Yes, Damage::Leave, Blank::Lost)
    }

    fn read_with(
        &self,
        first: ArrayBlock,
        out: &mut [Block],
        wait: Wait,
        damage: Damage,
        blank: Blank,
    ) -> Result<()> {
        match self.read_discs(first, out, wait, damage, blank) {
            Err(error) if !error.is_out_of_reach() || !self.replica.is_current() => Err(error),
            Err(_) if wait == Wait::No => Err(Error::WouldWait),
            Err(_) if self.replica.read(first, out) => Ok(()),
            other => other,
        }
    }

    fn read_discs(
        &self,
        mut first: ArrayBlock,
        mut out: &mut [Block],
        wait: Wait,
        damage: Damage,
        blank: Blank,
    ) -> Result<()> {
        let geometry = self.geometry();
        if first.0.saturating_add(out.len() as u64) > geometry.blocks() {
            // Only a damaged map asks for these.
            return Err(Error::Lost { slot: geometry.slot_of(first), block: first });
        }
        while !out.is_empty() {
            let section = geometry.section_of(first);
            let count = (section.blocks().end - first).min(PIECE_BLOCKS).min(out.len() as u64);
            let (piece, rest) = out.split_at_mut(count as usize);
            let slot = section.slot;
            let (tags, unavailable) = self.sets.with_retries(slot, wait, |access| {
                if self.catalog.entry(slot).is_none() {
                    piece.fill(ZERO_BLOCK);
                    return Ok((vec![Tag::BLANK; piece.len()], None));
                }
                let places: Vec<_> = geometry.places(first).take(piece.len()).collect();
                let view = self.sets.view(access)?;
                let read = || self.read_unlocked(access, &view, &places, piece, blank);
                let (tags, undisturbed) = self.sets.undisturbed(&view, read);
                let mut tags = tags?;
                if view.unconverted && !undisturbed {
                    // A digest in format 1 may pass a row that changed during the read, and an
                    // upgrade may have taken the old tags away.
                    for (place, tag) in places.iter().zip(&mut tags) {
                        if !tag.is_written() || !view.current.contains(place.library) {
                            *tag = Tag::UNKNOWN;
                        }
                    }
                }
                drop(view);
                let unavailable =
                    self.read_under_lock(access, &places, &mut tags, piece, damage)?;
                Ok((tags, unavailable))
            })?;
            unavailable.map_or(Ok(()), Err)?;
            let lost =
                |tag: &Tag| tag.state == TagState::Lost || (tag.is_blank() && blank == Blank::Lost);
            if let Some(at) = tags.iter().position(lost) {
                let blocks = runs::each(&(first..first + count)).zip(&tags);
                let known = blocks
                    .filter(|(_, tag)| tag.state == TagState::Lost && damage == Damage::Repair);
                self.logbook.add_losses(runs::of(known.map(|(block, _)| block)));
                return Err(Error::Lost { slot, block: first + at as u64 });
            }
            self.logbook.forget_losses([first..first + count]);
            first += count;
            out = rest;
        }
        Ok(())
    }

    /// Reads what needs no lock, and returns each block's tag: unknown if there is any doubt.
    fn read_unlocked(
        &self,
        access: &mut SetAccess<'_>,
        view: &View,
        places: &[Place],
        out: &mut [Block],
        blank: Blank,
    ) -> Result<Vec<Tag>, SetError> {
        let away = places.iter().filter(|place| !view.current.contains(place.library));
        let mut rebuilt: Vec<_> = away.map(|place| place.row).collect();
        rebuilt.sort_unstable();
        rebuilt.dedup();
        let mut tags = if rebuilt.is_empty() {
            let mut tags = vec![Tag::UNKNOWN; places.len()];
            let cells = places.iter().map(|place| (place.library, place.row));
            let mut reads = columns(view.current, cells, &mut tags, out);
            view.read_tags(access, &mut reads)?;
            view.read_blocks(access, &mut reads)?;
            tags
        } else {
            self.read_degraded(access, view, places, &rebuilt, out)?
        };

        if blank == Blank::Lost {
            // The row may be in the middle of being renewed.
            tags.iter_mut().filter(|tag| tag.is_blank()).for_each(|tag| *tag = Tag::UNKNOWN);
        }

        // A reconstruction has vouched for its whole row.
        let unproven =
            |place: &Place, tag: &Tag| tag.is_blank() && rebuilt.binary_search(&place.row).is_err();
        let mut rows: Vec<_> = places
            .iter()
            .zip(&tags)
            .filter(|(at, tag)| unproven(at, tag))
            .map(|(at, _)| at.row)
            .collect();
        if !rows.is_empty() {
            rows.sort_unstable();
            rows.dedup();
            let (again, confirmed) = view.read_row_tags(access, &rows)?;
            let width = view.members.len();
            for (place, tag) in places.iter().zip(&mut tags).filter(|(at, tag)| unproven(at, tag)) {
                let row = rows.partition_point(|row| *row < place.row);
                if !confirmed[row] || !again[row * width + place.library.index()].is_blank() {
                    *tag = Tag::UNKNOWN;
                }
            }
        }
        Ok(tags)
    }

    /// Reads `places`, and with them the rest of `rows`, whose missing blocks are reconstructed.
    fn read_degraded(
        &self,
        access: &mut SetAccess<'_>,
        view: &View,
        places: &[Place],
        rows: &[Row],
        out: &mut [Block],
    ) -> Result<Vec<Tag>, SetError> {
        let View { geometry, code, .. } = view;
        let all = geometry.libraries();
        let first = geometry.block(places[0]);
        let missing = code.data - view.current;
        let parity: Libraries = (view.current & code.parity).iter().take(missing.len()).collect();
        let believed = (view.current & code.data) | parity;

        // For each cell of `rows`, its index among the wanted blocks and then the extra ones.
        let mut cells: Vec<(LibraryId, Row)> =
            places.iter().map(|at| (at.library, at.row)).collect();
        let mut indexes = Vec::with_capacity(rows.len() * all.len());
        for (library, row) in
            rows.iter().flat_map(|row| all.iter().map(move |library| (library, *row)))
        {
            let block = geometry.block(Place { library, row, ..places[0] }).0.checked_sub(first.0);
            let wanted =
                block.filter(|at| code.data.contains(library) && *at < places.len() as u64);
            indexes.push(wanted.map_or(cells.len(), |at| at as usize));
            cells.extend(wanted.is_none().then_some((library, row)));
        }
        let _share = self.scratch.take(cells.len() - places.len(), access.wait)?;
        let mut extra = vec![ZERO_BLOCK; cells.len() - places.len()];
        let mut tags = vec![Tag::UNKNOWN; cells.len()];
        let mut reads = columns(believed, cells, &mut tags, out.iter_mut().chain(&mut extra));
        view.read_tags(access, &mut reads)?;
        view.read_blocks(access, &mut reads)?;

        let mut blocks: Vec<_> = out.iter_mut().chain(&mut extra).map(Some).collect();
        for (indexes, format) in
            indexes.chunks(all.len()).zip(rows.iter().map(|row| view.tag_format(*row)))
        {
            let mut row: Vec<_> = indexes.iter().filter_map(|at| blocks[*at].take()).collect();
            let mut row_tags: Vec<_> = indexes.iter().map(|at| tags[*at]).collect();
            let sound = believed.iter().all(|at| row_tags[at.index()].is_known())
                && code.reconstruct(format, &mut row_tags, &mut row, believed);
            for (at, tag) in indexes.iter().zip(row_tags) {
                tags[*at] = if sound { tag } else { Tag::UNKNOWN };
            }
        }
        tags.truncate(places.len());
        let rebuilt = places
            .iter()
            .zip(&tags)
            .filter(|(at, tag)| missing.contains(at.library) && tag.is_written());
        self.env.counters.blocks_reconstructed.add(rebuilt.count() as u64);
        Ok(tags)
    }

    /// Reads again, under the set's lock, the blocks whose tags are unknown. Returns the error for
    /// the first that cannot be read for now.
    fn read_under_lock(
        &self,
        access: &mut SetAccess<'_>,
        places: &[Place],
        tags: &mut [Tag],
        out: &mut [Block],
        damage: Damage,
    ) -> Result<Option<Error>, SetError> {
        let mut unavailable = None;
        let doubtful = places.iter().zip(&*tags).filter(|(_, tag)| !tag.is_known());
        for rows in runs::of(doubtful.map(|(place, _)| place.row)) {
            for rows in cut(rows.start.0..rows.end.0, batch_rows(&self.geometry())) {
                let rows = Row(rows.start)..Row(rows.end);
                let mut solved = false;
                let repaired = self.sets.locked(access, |set, access| {
                    let batch = set.solve(access, rows.clone())?;
                    for (at, place) in
                        places.iter().enumerate().filter(|(_, at)| rows.contains(&at.row))
                    {
                        let (row_tags, blocks, check) = batch.row(place.row);
                        if let Some(obstacle) =
                            check.obstacle.filter(|_| check.lost.contains(place.library))
                        {
                            let slot = place.slot;
                            let block = self.geometry().block(*place);
                            unavailable.get_or_insert(Error::Unavailable { slot, block, obstacle });
                        }
                        (tags[at], out[at]) =
                            (row_tags[place.library.index()], blocks[place.library.index()]);
                    }
                    solved = true;
                    if damage == Damage::Repair {
                        set.repair(access, &batch, false).map(drop)
                    } else {
                        Ok(())
                    }
                });
                match repaired {
                    // The reader has its blocks, and the repair can wait for room.
                    Err(SetError::Error(_)) if solved => {}
                    other => other?,
                }
            }
        }
        Ok(unavailable)
    }
}
