//! One disc of a set, as the controller reads and writes it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tracing::{info, warn};

use crate::base::{BLOCK_BYTES, Block, Medium, Row, Wait, ZERO_BLOCK, runs};
use crate::hardware::disc::{Disc, DiscError, DiscWriter, Method, Tag, TagState};
use crate::hardware::driver::LibraryDriver;
use crate::hardware::library::{Environment, Modes, Sense};
use crate::store::{BATCH_BYTES, Source};

/// One command writes at most so many blocks, which go into a batch without waiting for one.
pub const BATCH_BLOCKS: usize = BATCH_BYTES / BLOCK_BYTES;
/// No program copies a disc in less, and a check this often costs reads next to nothing.
const IDENTITY_TRUSTED_FOR: Duration = Duration::from_millis(1);
/// A page of the host holds at least so many tags.
const PAGE_TAGS: u64 = 32;
/// A quarter of the smallest disc's alternate sectors.
const CELLS_PER_RENEWAL: usize = 64;

pub struct Member {
    pub driver: Arc<LibraryDriver>,
    pub disc: Disc,
    pub medium: Medium,
}

/// A row to read, and where its tag and block go. `B` is `()` when only the tag is wanted.
pub struct RowRead<'a, B> {
    pub row: Row,
    pub tag: &'a mut Tag,
    pub block: B,
}

/// A row to write. The block is zeros unless the tag says that it is written.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub row: Row,
    pub tag: Tag,
    pub block: &'a Block,
    pub method: Method,
    /// Whether the host may have no space set aside for it yet.
    pub fresh: bool,
}

/// Whether a write may count on the rows after it being unused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PutMode {
    InPlace,
    Appending,
}

impl<'a> Cell<'a> {
    pub fn new(row: Row, tag: Tag, block: &'a Block) -> Self {
        let block = if tag.is_written() { block } else { &ZERO_BLOCK };
        Self { row, tag, block, method: Method::Redo, fresh: true }
    }
}

/// Runs of consecutive rows that are all blank, or all not.
fn cell_runs<'c, 'a>(cells: &'c [Cell<'a>]) -> impl Iterator<Item = (Range<Row>, &'c [Cell<'a>])> {
    let runs = cells.chunk_by(|a, b| a.row + 1 == b.row && a.tag.is_blank() == b.tag.is_blank());
    runs.map(|run| (run[0].row..run[0].row + run.len() as u64, run))
}

/// Sets space aside for the cells that may have none.
pub fn reserve(writer: &mut DiscWriter<'_>, cells: &[Cell<'_>]) {
    let fresh = cells.iter().filter(|cell| cell.fresh && !cell.tag.is_blank());
    runs::of(fresh.map(|cell| cell.row)).iter().for_each(|rows| writer.reserve(rows));
}

/// Makes rows blank. Those that are about to be `rewritten` lose only their tags, since a full host
/// might not give their space a second time.
pub fn wipe(
    writer: &mut DiscWriter<'_>,
    wipes: &[Range<Row>],
    rewritten: &[Range<Row>],
) -> Result<(), Sense> {
    for rows in wipes {
        runs::without(rows, rewritten).iter().try_for_each(|rows| writer.wipe(rows))?;
        for rows in rewritten.iter().filter_map(|kept| runs::overlap(kept, rows)) {
            writer.clear_tags(&rows);
        }
    }
    Ok(())
}

impl Member {
    fn env(&self) -> &Environment {
        self.driver.library.env()
    }

    /// The disc, for what lies in its cartridge memory.
    pub fn reach(&self) -> Result<&Disc, Sense> {
        self.driver.library.reaches(self.disc.slot()).map(|()| &self.disc)
    }

    /// Reads the tags of ascending rows.
    pub fn read_tags<B>(&self, reads: &mut [RowRead<'_, B>], source: Source) -> Result<(), Sense> {
        let within = if self.env().replayable { Duration::ZERO } else { IDENTITY_TRUSTED_FOR };
        if !self.reach()?.was_own_lately(within, source.wait())? {
            return Err(Sense::DiscGone);
        }
        for run in reads.chunk_by_mut(|a, b| a.row + 1 == b.row) {
            if !self.read_tag_run(run, source)? {
                for page in run.chunk_by_mut(|a, b| a.row.0 / PAGE_TAGS == b.row.0 / PAGE_TAGS) {
                    if !self.read_tag_run(page, source)? {
                        page.iter_mut().for_each(|cell| *cell.tag = Tag::UNREAD);
                    }
                }
            }
        }
        Ok(())
    }

    /// Says whether the host could read them.
    fn read_tag_run<B>(&self, run: &mut [RowRead<'_, B>], source: Source) -> Result<bool, Sense> {
        let rows = run[0].row..run[0].row + run.len() as u64;
        match self
            .disc
            .read_tags(&rows, source, |at, tag| *run[at].tag = tag)
            .map_err(Sense::of_read)
        {
            Err(Sense::ReadFailed(_)) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Makes unknown the blank tags that have something recorded under them.
    pub fn verify_blanks<B>(&self, reads: &mut [RowRead<'_, B>]) -> Result<(), Sense> {
        let tag_of = |rows: Range<Row>| match self.disc.is_blank(&rows).map_err(Sense::of_read) {
            Err(Sense::ReadFailed(_)) => Ok(Tag::UNREAD),
            other => other.map(|blank| if blank { Tag::BLANK } else { Tag::UNKNOWN }),
        };
        for run in reads.chunk_by_mut(|a, b| a.row + 1 == b.row && a.tag.state == b.tag.state) {
            if run[0].tag.is_blank()
                && !tag_of(run[0].row..run[0].row + run.len() as u64)?.is_blank()
            {
                for cell in run {
                    *cell.tag = tag_of(cell.row..cell.row + 1)?;
                }
            }
        }
        Ok(())
    }

    /// Reads the blocks whose tags say that they are written, and zeroes the rest. A block that is
    /// unreadable or fails its checksum is left with a tag that is not known, but keeps its sums.
    pub fn read_blocks(
        &self,
        reads: &mut [RowRead<'_, &mut Block>],
        source: Source,
    ) -> Result<(), Sense> {
        if source == Source::Any {
            // All at once, so that the disk does not wait between one run and the next.
            let written = runs::of(reads.iter().filter(|it| it.tag.is_written()).map(|it| it.row));
            if let (2.., Ok(disc)) = (written.len(), self.reach()) {
                disc.fetch_blocks(&written);
            }
        }
        let alike = |a: &RowRead<_>, b: &RowRead<_>| {
            a.row + 1 == b.row && a.tag.is_written() == b.tag.is_written()
        };
        for run in reads.chunk_by_mut(alike) {
            if !run[0].tag.is_written() {
                run.iter_mut().for_each(|cell| cell.block.fill(0));
                continue;
            }
            self.read_raw(run, source)?;
            for cell in run.iter_mut().filter(|cell| cell.tag.is_written()) {
                if !self.disc.tagging().format(cell.row).covers(cell.tag, cell.block) {
                    cell.tag.state = TagState::Unknown;
                }
            }
        }
        Ok(())
    }

    /// Gives each tag that is damaged the checksum of whatever its block holds, unless that is
    /// zeros.
    pub fn sum_untagged(
        &self,
        reads: &mut [RowRead<'_, &mut Block>],
        source: Source,
    ) -> Result<(), Sense> {
        for cell in reads.iter_mut().filter(|cell| *cell.tag == Tag::UNKNOWN) {
            self.read_raw(std::slice::from_mut(cell), source)?;
            if *cell.block != ZERO_BLOCK {
                cell.tag.checksum = self.disc.tagging().format(cell.row).checksum(cell.block);
            }
        }
        Ok(())
    }

    /// Reads consecutive rows unchecked. An unreadable one is left with a tag that is not known.
    pub fn read_raw(
        &self,
        run: &mut [RowRead<'_, &mut Block>],
        source: Source,
    ) -> Result<(), Sense> {
        let (first, read_ahead) = (run[0].row, self.env().modes.load().read_ahead);
        let mut blocks: Vec<_> = run.iter_mut().map(|cell| &mut *cell.block).collect();
        let read = self.driver.command(&self.disc, source.wait(), |drive| {
            drive.read(first, &mut blocks, read_ahead, source)
        });
        match (read, run) {
            (Err(Sense::Unreadable), [cell]) => cell.tag.state = TagState::Unknown,
            (Err(Sense::ReadFailed(_)), [cell]) => cell.tag.state = TagState::Unread,
            (Err(Sense::Unreadable | Sense::ReadFailed(_)), run) => {
                run.chunks_mut(1).try_for_each(|one| self.read_raw(one, source))?;
            }
            (other, _) => other?,
        }
        Ok(())
    }

    /// Writes cells in ascending order, unsynced. If any has only an intent in the journal, the
    /// blocks are synced before the tags are written: recovery needs the old tags until then.
    ///
    /// A disc that runs out of alternate sectors is renewed, since it may hold the only good copy
    /// of some block. It is worn out only if it cannot take a few cells even then.
    pub fn put(
        &self,
        writer: &mut DiscWriter<'_>,
        cells: &[Cell<'_>],
        placement: PutMode,
    ) -> Result<(), Sense> {
        let modes = self.env().modes.load();
        let fits = |writer: &mut DiscWriter<'_>, cells| match self
            .try_put(writer, cells, placement, modes)
        {
            Err(Sense::Disc(DiscError::WornOut)) => Ok(false),
            other => other.map(|()| true),
        };
        if fits(writer, cells)? {
            return Ok(());
        }
        for few in cells.chunks(CELLS_PER_RENEWAL) {
            if !fits(writer, few)? {
                let (library, slot) = (self.driver.library.id, self.disc.slot());
                warn!("disc {library}.{slot} has no alternate sectors left, and is renewed");
                writer.wait()?.renew()?;
                self.try_put(writer, few, placement, modes)?;
            }
        }
        Ok(())
    }

    fn try_put(
        &self,
        writer: &mut DiscWriter<'_>,
        cells: &[Cell<'_>],
        placement: PutMode,
        modes: Modes,
    ) -> Result<(), Sense> {
        let cleared;
        let cells = match (self.medium, placement) {
            (Medium::Rewritable, _) | (Medium::Shingled(_), PutMode::Appending) => cells,
            _ => {
                cleared = self.remap_for_rewrite(writer, cells)?;
                &cleared
            }
        };
        let (wiped, written): (Vec<&Cell>, Vec<&Cell>) =
            cells.iter().partition(|cell| cell.tag.is_blank() && self.medium != Medium::WriteOnce);
        runs::of(wiped.iter().map(|cell| cell.row))
            .iter()
            .try_for_each(|rows| writer.wipe(rows))?;

        // A salvage may mark a whole disc as lost, however little it held.
        let (lost, recorded): (Vec<&Cell>, Vec<&Cell>) = written
            .iter()
            .partition(|cell| cell.tag.state == TagState::Lost && self.medium != Medium::WriteOnce);
        for rows in runs::of(lost.iter().map(|cell| cell.row)) {
            writer.release_blocks(&rows);
        }

        let blocks: Vec<_> = recorded.iter().map(|cell| (cell.row, cell.block)).collect();
        let share_a_command = |a: &(Row, _), b: &(Row, _)| !modes.verify || a.0 + 1 == b.0;
        // The disk works on each piece while the next is being copied.
        for piece in blocks.chunk_by(share_a_command).flat_map(|it| it.chunks(BATCH_BLOCKS)) {
            self.record(writer, piece, modes)?;
        }
        if cells.iter().any(|cell| cell.method == Method::Intent) {
            writer.sync();
        }
        Ok(writer
            .write_tags(&written.iter().map(|cell| (cell.row, cell.tag)).collect::<Vec<_>>())?)
    }

    /// Records blocks. Those that fail or read back wrong go to alternate sectors.
    fn record(
        &self,
        writer: &mut DiscWriter<'_>,
        mut blocks: &[(Row, &Block)],
        modes: Modes,
    ) -> Result<(), Sense> {
        loop {
            let sense = match self.driver.command(&self.disc, Wait::Yes, |drive| {
                if modes.verify {
                    drive.write_and_verify(writer, blocks)
                } else {
                    drive.write(writer, blocks)
                }
            }) {
                Ok(()) => return Ok(()),
                Err(sense) => sense,
            };
            let (Sense::WriteFailed(bad) | Sense::Miscompare(bad)) = &sense else {
                return Err(sense);
            };
            let library = self.driver.library.id;
            let slot = self.disc.slot();
            info!(sense = %sense.codes(), "disc {library}.{slot}: {sense}, and move to alternate sectors");
            self.reassign(writer, bad)?;
            // A miscompare comes after recording, and a write-once disc takes the rest only once.
            if let Sense::Miscompare(bad) = sense {
                let index = |row| blocks.partition_point(|(other, _)| *other < row);
                blocks = &blocks[index(bad.start)..index(bad.end)];
            }
        }
    }

    fn reassign(&self, writer: &mut DiscWriter<'_>, rows: &Range<Row>) -> Result<(), Sense> {
        writer.wait()?;
        loop {
            self.driver.command(&self.disc, Wait::Yes, |drive| drive.reassign_blocks(rows))?;
            // Damage may have reached the alternates too. This ends when they run out.
            if self.medium != Medium::WriteOnce || self.disc.is_unrecorded(rows)? {
                return Ok(());
            }
        }
    }

    /// On a medium that cannot be written in place: leaves out the cells that are there already,
    /// and moves the rows of the others to alternate sectors.
    fn remap_for_rewrite<'a>(
        &self,
        writer: &mut DiscWriter<'_>,
        cells: &[Cell<'a>],
    ) -> Result<Vec<Cell<'a>>, Sense> {
        writer.wait()?;
        let once = self.medium == Medium::WriteOnce;
        let mut needed = Vec::new();
        let mut in_the_way = Vec::new();
        for (rows, run) in cell_runs(cells) {
            if once && !run[0].tag.is_blank() && self.disc.is_unrecorded(&rows)? {
                needed.extend(run);
                continue;
            }
            for cell in run {
                if self.medium.rewrites(cell.row) || (!once && cell.tag.is_blank()) {
                    needed.push(*cell);
                } else if !self.holds(cell)? {
                    needed.push(*cell);
                    if !(once && self.disc.is_unrecorded(&(cell.row..cell.row + 1))?) {
                        in_the_way.push(cell.row);
                    }
                }
            }
        }
        runs::of(in_the_way).iter().try_for_each(|rows| self.reassign(writer, rows))?;
        Ok(needed)
    }

    /// Whether the device has a cell already. The host's cache may hide that it is damaged.
    fn holds(&self, cell: &Cell<'_>) -> Result<bool, Sense> {
        let mut tag = Tag::UNKNOWN;
        let mut block = ZERO_BLOCK;
        let reads = &mut [RowRead { row: cell.row, tag: &mut tag, block: &mut block }];
        self.read_tags(reads, Source::Device)?;
        self.verify_blanks(reads)?;
        self.read_blocks(reads, Source::Device)?;
        Ok(tag == cell.tag && block == *cell.block)
    }
}
