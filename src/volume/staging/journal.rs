//! Keeping changes to the table, on every file that is current.
//!
//! Whenever the files may differ from the table or from each other, nothing more is written to them
//! until a checkpoint has begun a new epoch and the registration has made that the floor.

use std::sync::Arc;

use parking_lot::Mutex;

use super::StagingShape;
use super::file::ReservedRoom;
use super::mirror::Mirror;
use super::record::{CellId, KnownTurn, RecordId, Staged, StagingRecord, TableChange};
use super::registration::{Registrar, Registration, Update, Written};
use super::table::Table;
use crate::base::{Block, Result, SECTOR_BYTES};
use crate::hardware::library::Environment;
use crate::store::{is_full, seal};

pub struct Journal {
    env: Arc<Environment>,
    mirror: Arc<Mirror>,
    table: Arc<Mutex<Table>>,
    pub registrar: Registrar,
    /// The staging that the next epoch is for.
    pub shape: Option<StagingShape>,
    sequence: RecordId,
    /// What it was when progress last went on record.
    recorded: RecordId,
    used_bytes: u64,
    /// Whether the files are known to say what the table does, and nothing of its clean blocks.
    pub in_step: bool,
}

impl Journal {
    pub fn new(
        env: Arc<Environment>,
        mirror: Arc<Mirror>,
        table: Arc<Mutex<Table>>,
        registrar: Registrar,
    ) -> Self {
        let shape = registrar.shape();
        let sequence = RecordId::default();
        Self {
            env,
            mirror,
            table,
            registrar,
            shape,
            sequence,
            recorded: sequence,
            used_bytes: 0,
            in_step: false,
        }
    }

    /// Begins a new epoch, if one is needed.
    pub fn prepare(&mut self) -> Result<()> {
        if self.in_step {
            return Ok(());
        }
        // The registration first, or two halves that each ran alone could share an epoch.
        let mut record = self.registrar.record.clone();
        record.epoch = record.epoch.saturating_add(1);
        self.registrar.write(record)?;
        self.sequence = RecordId { epoch: self.registrar.record.epoch, records: 0 };
        self.checkpoint(false)?;
        let dirty = self.table.lock().dirty_blocks() > 0;
        self.raise_floor(dirty)
    }

    /// Prepares, and makes sure that staging could be emptied on a full disk, even with `more`
    /// dirty blocks.
    pub fn prepare_to_empty(&mut self, more: u64) -> Result<()> {
        let needs = self.table.lock().needs(more);
        self.in_step &= self.mirror.each(|file| file.reserve(needs))?;
        self.prepare()
    }

    /// Whether the journal can grow to `journal_bytes`. If not, a checkpoint starts it again.
    fn has_room(&self, journal_bytes: u64) -> bool {
        let wanted = ReservedRoom { journal_bytes, checkpoint_bytes: 0 };
        let files = self.mirror.files();
        let most = self.table.lock().areas.journal_bytes();
        // Any other failure is met again by the write, which drops the file.
        journal_bytes <= most
            && !files.iter().any(|file| file.reserve(wanted).is_err_and(|error| is_full(&error)))
    }

    /// Records in the registration how far the files have come. A file that was dropped is then known to
    /// be out of date.
    fn raise_floor(&mut self, dirty: bool) -> Result<()> {
        self.in_step = false;
        let mut record = self.registrar.with_shape(self.shape.as_ref());
        record.floor = self.sequence;
        record.nonce = self.env.nonce;
        record.dirty = dirty;
        self.registrar.write(record)?;
        self.in_step = true;
        Ok(())
    }

    /// The registration with its floor where the files are now, if they have moved since it was noted.
    pub fn progress(&mut self) -> Option<Update> {
        let record = Registration { floor: self.sequence, ..self.registrar.record.clone() };
        let is_news = self.in_step && record.floor > self.recorded;
        is_news.then(|| self.registrar.next(record))
    }

    /// Takes in that the update from `progress` has been written, and tells the files of its turn.
    pub fn note_progress(&mut self, Written { record, is_spread }: &Written) {
        self.registrar.record.floor = record.floor.max(self.registrar.record.floor);
        self.recorded = record.floor;
        if self.in_step && *is_spread {
            let told = self.mirror.each(|file| file.write_turn(KnownTurn(record.turn)));
            self.in_step = told.unwrap_or(false);
        }
    }

    /// Says whether every file took it.
    fn checkpoint(&mut self, with_clean: bool) -> Result<bool> {
        let checkpoint = self.table.lock().checkpoint(self.sequence, self.env.nonce, with_clean);
        self.used_bytes = 0;
        self.mirror.each(|file| file.write_checkpoint(&checkpoint))
    }

    /// Fills cells that nothing refers to. Call `prepare` before they are allocated.
    pub fn fill(&mut self, blocks: &[(Staged, &Block)], sync: bool) -> Result<()> {
        self.in_step &= self.mirror.each(|file| {
            file.write(blocks)?;
            if sync { file.sync() } else { Ok(()) }
        })?;
        Ok(())
    }

    /// Gives the space of free cells back to the host.
    pub fn punch(&mut self, cells: &[CellId]) -> Result<()> {
        self.in_step &= self.mirror.each(|file| file.punch(cells))?;
        Ok(())
    }

    /// Keeps a change, and then makes it in the table. After an error the table is unchanged.
    pub fn record(&mut self, change: TableChange) -> Result<()> {
        let mut record = StagingRecord { sequence: self.sequence, change };
        loop {
            self.prepare()?;
            if matches!(record.change, TableChange::Staged(_)) && !self.registrar.record.dirty {
                self.raise_floor(true)?;
            }
            record.sequence = self.sequence.next();
            let mut bytes = seal(self.env.stamp(), &record);
            bytes.resize(bytes.len().next_multiple_of(SECTOR_BYTES), 0);
            self.in_step = false;
            if (self.has_room(self.used_bytes + bytes.len() as u64) || self.checkpoint(false)?)
                && self
                    .mirror
                    .each(|file| file.write_record(self.used_bytes, &bytes, record.sequence))?
            {
                self.used_bytes += bytes.len() as u64;
                self.sequence = record.sequence;
                self.in_step = true;
                self.table.lock().apply(&record.change);
                return Ok(());
            }
        }
    }

    /// Tells the registration if staging could now be lost without harm.
    pub fn note_if_clean(&mut self) -> Result<()> {
        self.prepare()?;
        if self.registrar.record.dirty && self.table.lock().dirty_blocks() == 0 {
            self.raise_floor(false)?;
        }
        Ok(())
    }

    /// Keeps the clean blocks too, for the next start.
    pub fn close(&mut self) -> Result<()> {
        self.prepare()?;
        self.sequence = self.sequence.next();
        self.in_step = false;
        self.checkpoint(true)?;
        let dirty = self.table.lock().dirty_blocks() > 0;
        let closed = self.raise_floor(dirty);
        self.in_step = false;
        closed
    }
}
