//! The files of the replica, and when they can be believed.
//!
//! - While the replica is *current*, it has every block of metadata whose write was answered, and
//!   no block that has been wiped since.
//! - It is current only if its header names the version that the labels have. So whoever changes
//!   the array without it, be that another controller or an older release, makes it void.
//! - If it fails, the labels move on without it before the write is answered.
//! - The labels do not change with every write. So the replica also counts its writes, and the
//!   libraries get a [`Receipt`] with that count. One that is put back from a backup falls short.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::label::Revision;
use super::replica_part::{ReplicaPart, SUM_BYTES};
use crate::base::{Block, LibraryId, Place, Row, Slot, ZERO_BLOCK, bytes_in};
use crate::hardware::disc::ServerRun;
use crate::hardware::library::Environment;
use crate::store::{self, BATCH_BYTES, Batch, DualCopy, File, Filed, Format, Hint, Kind, Plain};

const NAME: &str = "replica";
/// Two copies, each with room to list every set.
const HEADER_FILE_BYTES: u64 = 64 << 10;
/// A replica that has failed is made again after so many polls.
const RETRY_POLLS: u32 = 30;

/// What tells one state of the labels from any other, also from that of a copy of the array.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LabelVersion(pub Revision, pub ServerRun);

#[derive(Clone, Default, Serialize, Deserialize)]
struct ReplicaHeader {
    /// Tells this replica from those that were filled before or after it.
    id: u64,
    /// Before and after the last change of the labels, which a crash may have cut short.
    versions: [LabelVersion; 2],
    /// The sets that have a file.
    sets: BTreeSet<Slot>,
    /// The layout's own note of where its metadata begins.
    root: Vec<u8>,
}

impl Kind for ReplicaHeader {
    const MAGIC: [u8; 8] = *b"RYREPLIC";
    const SINCE: Format = Format::V2;
    type InFormat1 = Plain;
}

/// How far a replica has come. It is never synced, and is true whenever it can be read.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Receipt {
    id: u64,
    writes: u64,
}

impl Kind for Receipt {
    const MAGIC: [u8; 8] = *b"RYREPRCT";
    const SINCE: Format = Format::V2;
    type InFormat1 = Plain;
}

impl Filed for Receipt {
    const NAME: &str = "replica-receipt";
}

/// What the replica says of a block.
#[derive(PartialEq)]
pub enum Lookup {
    Found(Box<Block>),
    /// No answered write has put metadata there.
    Absent,
    /// It does not match its sum.
    Broken(Box<Block>),
    Unknown,
}

pub struct ReplicaFiles {
    env: Arc<Environment>,
    directory: PathBuf,
    /// For those who must not wait for the lock, under which the files are written.
    current: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    labels: LabelVersion,
    files: Option<Files>,
    /// Whether it has failed, and its header may still match the labels.
    needs_voiding: bool,
    polls_to_retry: u32,
}

struct Files {
    file: Box<dyn File>,
    copies: DualCopy<ReplicaHeader>,
    header: ReplicaHeader,
    /// While it is being filled, its header is not written.
    filling: bool,
    last_used: Option<(Slot, Box<dyn File>)>,
    writes: u64,
}

impl State {
    fn is_current(&self) -> bool {
        let matches = |files: &Files| files.header.versions.contains(&self.labels);
        self.files.as_ref().is_some_and(|files| !files.filling && matches(files))
    }

    fn takes_writes(&self) -> bool {
        self.is_current() || self.files.as_ref().is_some_and(|files| files.filling)
    }
}

impl ReplicaFiles {
    /// Writes nothing. One that cannot be read is void, and so is one that is behind a receipt.
    pub fn open(
        env: Arc<Environment>,
        directory: PathBuf,
        labels: LabelVersion,
        libraries: &[PathBuf],
    ) -> Self {
        let receipt = |library: &PathBuf| Hint::<Receipt>::read(&*env.store, env.array, library);
        let receipts: Vec<_> = libraries.iter().filter_map(receipt).collect();
        let replica = Self { env, directory, current: false.into(), state: Mutex::default() };
        let is_behind = |files: &Files| {
            receipts.iter().any(|it| it.id == files.header.id && it.writes > files.writes)
        };
        let files = replica.open_files().filter(|files| !is_behind(files));
        replica.with_state(|state| *state = State { labels, files, ..State::default() });
        replica
    }

    fn open_files(&self) -> Option<Files> {
        let file = self.env.store.open(&self.directory.join(NAME)).ok()?;
        file.reconcile();
        let (copies, found) = DualCopy::<ReplicaHeader>::read(&*file, 0..HEADER_FILE_BYTES).ok()?;
        let mut writes = 0;
        for slot in &found.body.sets {
            let mut count = [0; SUM_BYTES as usize];
            self.env
                .store
                .open(&self.path_of(*slot))
                .ok()?
                .read_at(self.count_offset(), &mut count)
                .ok()?;
            writes = writes.max(u64::from_le_bytes(count));
        }
        let files =
            Files { file, copies, header: found.body, filling: false, last_used: None, writes };
        (found.array == self.env.array).then_some(files)
    }

    /// None unless the replica is current.
    pub fn receipt(&self) -> Option<Receipt> {
        let state = self.state.lock();
        let files = state.files.as_ref().filter(|_| state.is_current())?;
        Some(Receipt { id: files.header.id, writes: files.writes })
    }

    /// Checks each block of a set's file against its sum. The replica fails if one does not match.
    pub fn verify(&self, slot: Slot) {
        for part in ReplicaPart::all(&self.env.geometry()) {
            let mut next = Some(part.sums().start);
            while let Some(offset) = next.take() {
                self.change(|files| {
                    next = self.verify_sums_from(files, slot, (&part, offset))?;
                    Ok(())
                });
            }
        }
    }

    /// Checks the blocks of the next page of sums, and returns where to go on.
    fn verify_sums_from(
        &self,
        files: &mut Files,
        slot: Slot,
        (part, offset): (&ReplicaPart, u64),
    ) -> io::Result<Option<u64>> {
        if !files.header.sets.contains(&slot) {
            return Ok(None);
        }
        let file = self.env.store.open(&self.path_of(slot))?;
        let found = part.is_in(&*file).then(|| file.next_data(offset)).transpose()?.flatten();
        let found = found.filter(|found| *found < part.sums().end);
        let Some(start) = found.map(|found| found - found % bytes_in(1)) else { return Ok(None) };
        let mut sums = ZERO_BLOCK;
        file.read_at(start, &mut sums)?;
        for ((library, row), sum) in part.cells_from(start).zip(sums.chunks(SUM_BYTES as usize)) {
            if sum != [0; SUM_BYTES as usize]
                && matches!(self.read(files, Place { slot, library, row })?, Lookup::Broken(_))
            {
                return Err(io::Error::other("one of its blocks is damaged"));
            }
        }
        Ok(Some(start + bytes_in(1)))
    }

    pub fn is_current(&self) -> bool {
        self.current.load(Ordering::Acquire)
    }

    /// The labels have turned out to be at this version.
    pub fn note_labels(&self, labels: LabelVersion) {
        self.with_state(|state| state.labels = labels);
    }

    /// The labels are about to go to this version.
    pub fn follow_labels(&self, next: LabelVersion) {
        self.with_state(|state| {
            let versions = [state.labels, next];
            self.try_change(state, |files| {
                files.header.versions = versions;
                self.write_header(files)
            });
            state.labels = next;
        });
    }

    /// Whether the labels must move on before a write is answered. Then call `note_voided`.
    pub fn needs_voiding(&self) -> bool {
        self.state.lock().needs_voiding
    }

    pub fn note_voided(&self) {
        self.with_state(|state| {
            // Its space may be what a full disk needs.
            if std::mem::take(&mut state.needs_voiding) {
                let _ = self.remove_files();
            }
        });
    }

    /// Notices if the files have been deleted, and counts down to the next attempt.
    pub fn poll(&self, retry_now: bool) {
        self.with_state(|state| {
            state.polls_to_retry =
                if retry_now { 0 } else { state.polls_to_retry.saturating_sub(1) };
            self.try_change(state, |files| {
                let found = self.env.store.stat(&self.directory.join(NAME))?;
                if found == files.file.stat() {
                    Ok(())
                } else {
                    Err(io::ErrorKind::NotFound.into())
                }
            });
        });
    }

    /// Starts an empty replica if one is due, and says whether it did.
    pub fn begin_filling(&self) -> bool {
        self.with_state(|state| {
            if state.is_current() || state.needs_voiding || state.polls_to_retry > 0 {
                return false;
            }
            state.files = None;
            let created = self.remove_files().and_then(|()| {
                let file = self.env.store.create(&self.directory.join(NAME), HEADER_FILE_BYTES)?;
                self.env.store.sync_directory(&self.directory).map(|()| file)
            });
            match created {
                Ok(file) => {
                    let copies = DualCopy::blank(0..HEADER_FILE_BYTES);
                    let header = ReplicaHeader {
                        id: self.env.nonce ^ state.labels.0.0,
                        ..ReplicaHeader::default()
                    };
                    state.files = Some(Files {
                        file,
                        copies,
                        header,
                        filling: true,
                        last_used: None,
                        writes: 0,
                    });
                }
                Err(error) => self.fail(state, &error),
            }
            state.files.is_some()
        })
    }

    /// Makes it current, unless it has failed since it was begun.
    pub fn finish_filling(&self) {
        self.with_state(|state| {
            let versions = [state.labels; 2];
            self.try_change(state, |files| {
                files.header.versions = versions;
                files.filling = false;
                self.write_header(files)
            });
        });
    }

    /// Returns once the blocks are synced, or the replica has failed.
    pub fn put(&self, blocks: &[(Place, &Block)]) {
        self.change(|files| {
            for blocks in blocks.chunk_by(|a, b| a.0.slot == b.0.slot) {
                files.writes = files.writes.saturating_add(1);
                let count = files.writes.to_le_bytes();
                let (geometry, file) =
                    (self.env.geometry(), self.whole_file_of(files, blocks[0].0.slot)?);
                let mut batch = Batch::of(|batch| batch.write(self.count_offset(), [&count[..]]));
                for (place, block) in blocks {
                    let (sum_offset, offset) =
                        ReplicaPart::of(&geometry, place.library).offsets(place.library, place.row);
                    batch.write(offset, [&block[..]]);
                    batch.write(sum_offset, [&self.sum(place, block).to_le_bytes()[..]]);
                    if batch.bytes() >= BATCH_BYTES {
                        file.submit(std::mem::take(&mut batch)).wait()?;
                    }
                }
                batch.sync();
                file.submit(batch).wait()?;
            }
            Ok(())
        });
    }

    pub fn erase(&self, slot: Slot, rows: &[Range<Row>]) {
        self.change(|files| {
            if !files.header.sets.contains(&slot) {
                return Ok(());
            }
            let file = self.file_of(files, slot)?;
            let mut batch = Batch::default();
            for part in ReplicaPart::all(&self.env.geometry()).filter(|part| part.is_in(file)) {
                rows.iter().flat_map(|rows| part.bytes_of(rows)).for_each(|it| batch.punch(it));
            }
            batch.sync();
            file.submit(batch).wait()
        });
    }

    pub fn set_root(&self, root: Vec<u8>) {
        self.change(|files| {
            files.header.root = root;
            self.write_header(files)
        });
    }

    /// None unless the replica is current.
    pub fn root(&self) -> Option<Vec<u8>> {
        let state = self.state.lock();
        state.files.as_ref().filter(|_| state.is_current()).map(|files| files.header.root.clone())
    }

    pub fn get(&self, place: Place) -> Lookup {
        if !self.is_current() {
            return Lookup::Unknown;
        }
        let mut state = self.state.lock();
        let is_current = state.is_current();
        let files = state.files.as_mut().filter(|_| is_current);
        files.and_then(|files| self.read(files, place).ok()).unwrap_or(Lookup::Unknown)
    }

    fn read(&self, files: &mut Files, place: Place) -> io::Result<Lookup> {
        if !files.header.sets.contains(&place.slot) {
            return Ok(Lookup::Absent);
        }
        let file = self.file_of(files, place.slot)?;
        let part = ReplicaPart::of(&self.env.geometry(), place.library);
        if !part.is_in(file) {
            return Ok(Lookup::Absent);
        }
        let (sum_offset, offset) = part.offsets(place.library, place.row);
        let mut sum = [0; SUM_BYTES as usize];
        let mut block = ZERO_BLOCK;
        file.read_at(sum_offset, &mut sum)?;
        if sum == [0; _] {
            return Ok(Lookup::Absent);
        }
        file.read_at(offset, &mut block)?;
        let is_intact = sum == self.sum(&place, &block).to_le_bytes();
        Ok(if is_intact { Lookup::Found(block.into()) } else { Lookup::Broken(block.into()) })
    }

    /// Where a set's file has the count of writes.
    fn count_offset(&self) -> u64 {
        ReplicaPart::of(&self.env.geometry(), LibraryId(0)).sums().end
    }

    fn path_of(&self, slot: Slot) -> PathBuf {
        self.directory.join(format!("{NAME}-{:04}", slot.0))
    }

    fn sum(&self, place: &Place, block: &Block) -> u64 {
        (store::hash(self.env.array, block) ^ self.env.geometry().block(*place).0).max(1)
    }

    fn file_of<'a>(&self, files: &'a mut Files, slot: Slot) -> io::Result<&'a dyn File> {
        let store = &*self.env.store;
        let path = self.path_of(slot);
        let file = match files.last_used.take() {
            Some((used, file)) if used == slot => file,
            _ if files.header.sets.contains(&slot) => {
                store.open(&path).inspect(|file| file.reconcile())?
            }
            _ => {
                store::if_present(store.remove(&path))?;
                let file = store.create(&path, ReplicaPart::file_bytes(&self.env.geometry()))?;
                file.sync().and_then(|()| store.sync_directory(&self.directory))?;
                files.header.sets.insert(slot);
                self.write_header(files).map(|()| file)?
            }
        };
        Ok(&*files.last_used.insert((slot, file)).1)
    }

    /// The same with a part for every data library.
    fn whole_file_of<'a>(&self, files: &'a mut Files, slot: Slot) -> io::Result<&'a dyn File> {
        let geometry = self.env.geometry();
        let file = self.file_of(files, slot)?;
        if !ReplicaPart::all(&geometry).all(|part| part.is_in(file)) {
            files.last_used = None;
            self.env.store.extend(&self.path_of(slot), ReplicaPart::file_bytes(&geometry))?;
        }
        self.file_of(files, slot)
    }

    fn write_header(&self, files: &mut Files) -> io::Result<()> {
        if !files.filling {
            let stamp = self.env.stamp();
            // Both copies, or damage to the newer would pass an older root off as the latest.
            for _ in 0..2 {
                files.copies.write(&*files.file, stamp, &files.header)?;
            }
        }
        Ok(())
    }

    fn remove_files(&self) -> io::Result<()> {
        let store = &*self.env.store;
        let mut names = self.env.store.list(&self.directory)?;
        names.retain(|name| name.starts_with(NAME));
        // The header first.
        names.sort();
        let remove = |name: &String| store::if_present(store.remove(&self.directory.join(name)));
        names.iter().try_for_each(|name| remove(name).map(drop))
    }

    fn with_state<R>(&self, work: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = work(&mut state);
        self.current.store(state.is_current(), Ordering::Release);
        result
    }

    fn change(&self, change: impl FnOnce(&mut Files) -> io::Result<()>) {
        self.with_state(|state| self.try_change(state, change));
    }

    fn try_change(&self, state: &mut State, change: impl FnOnce(&mut Files) -> io::Result<()>) {
        let takes_writes = state.takes_writes();
        if let Some(Err(error)) = state.files.as_mut().filter(|_| takes_writes).map(change) {
            self.fail(state, &error);
        }
    }

    fn fail(&self, state: &mut State, error: &io::Error) {
        state.needs_voiding |= state.files.take().is_some_and(|files| !files.filling);
        state.polls_to_retry = RETRY_POLLS;
        tracing::warn!(
            "cannot keep the map's replica in {}, so for now only the discs have the map: {error}",
            self.directory.display()
        );
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_stored_fields_keep_their_order() {
        crate::store::expect_schema::<super::ReplicaHeader>("replica");
    }
}
