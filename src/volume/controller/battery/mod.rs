//! The battery: a file that has a copy of the buffers, so that answered writes outlive the server.
//!
//! Invariants:
//!
//! - A battery is replayed only if the buffer's label names its charge and its moment, and the
//!   libraries know of nothing later: by a receipt, or by their own labels.
//! - Before a flush is answered, the label names a new moment, or else no battery. So a copy from
//!   before the flush is never replayed over it.
//! - A battery that fails once is used no more. Each write is then flushed, until the buffers have
//!   been emptied and a new file is made.
//! - The label's lineage changes whenever an answered write may have been lost.

mod contents;
mod file;
mod label;
mod replay;

use std::collections::BTreeMap;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use contents::Contents;
pub(super) use contents::Protection;
use file::{BatteryFile, CellTable, RecoveredBlocks};
use label::{
    Answered, BatteryMoment, BatteryName, BatteryReceipt, BufferLabel, Charge, LabelFile, path_of,
};
pub use label::{Boot, Lineage};

use crate::array::{Array, Receipts};
use crate::base::{Block, Error, Result, VolumeBlock, VolumeId};
use crate::hardware::library::Environment;
use crate::store::{self, Format, Store};

pub const DRAINED: &str = "it is drained. `railyard-fault DIR clear` charges it";

/// For a directory on tmpfs, a store that reaches it with no queue in between.
pub type VolatileStores = Arc<dyn Fn(&Path) -> Option<Arc<dyn Store>> + Send + Sync>;

/// What a battery must know of the machine.
#[derive(Clone, Default)]
pub struct Host {
    pub boot: Boot,
    pub volatile: Option<VolatileStores>,
}

/// The libraries' labels as the array was opened.
pub struct Opening {
    pub revision: u64,
    /// Whether the controller's directory has not seen that one.
    pub is_witness_behind: bool,
}

/// Whether a run answers writes that it has not flushed.
#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    /// It has no clients that write, and so needs no battery.
    None,
    WriteThrough,
    Buffering,
}

/// The names here are those of `status --json`, so they never change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BatteryReport {
    /// The file that holds the answered writes, if one does.
    pub file: Option<String>,
    pub drained: bool,
    /// Why it is not in use.
    pub failure: Option<String>,
    /// Why it has not kept all writes through a crash.
    pub loss: Option<String>,
}

pub struct Battery {
    env: Arc<Environment>,
    controller: PathBuf,
    host: Host,
    opening: Opening,
    receipts: Receipts<BatteryReceipt>,
    /// The directory of the settings, and the size in blocks.
    wanted: Option<(PathBuf, usize)>,
    label_was_lost: bool,
    pub(super) contents: Contents,
    /// As it is to be. It is read without waiting for a disk.
    label: Mutex<BufferLabel>,
    /// Taken before the lock on the contents.
    state: Mutex<BatteryState>,
    /// Each volume's buffer takes its part.
    recovered: Mutex<RecoveredBlocks>,
}

struct BatteryState {
    file: LabelFile,
    /// None until the start.
    duty: Option<Duty>,
    /// The array's own file and its store, for as long as the stored label may name it.
    own: Option<(PathBuf, Arc<dyn Store>)>,
    /// The file whose header has two moments, while the label may still be on its way to the second.
    unconfirmed: Option<Arc<BatteryFile>>,
    /// How many numbers have been drawn in this run.
    drawn: u64,
}

impl Battery {
    /// Writes nothing.
    pub fn open(
        array: &Array,
        controller: &Path,
        (host, opening): (Host, Opening),
        wanted: Option<(PathBuf, usize)>,
    ) -> Result<Self> {
        let env = array.env().clone();
        let saved = BufferLabel::read(&*env.store, env.array, controller);
        let saved = saved.map_err(|error| error.of("the buffer's label"))?;
        let new = BufferLabel { lineage: Lineage(env.nonce), ..BufferLabel::default() };
        let (label, label_was_lost) = (saved.clone().unwrap_or(new), saved.is_none());
        let file = LabelFile::new(env.store.clone(), controller, saved);
        Ok(Self {
            controller: env.store.resolve(controller),
            env,
            host,
            opening,
            receipts: Receipts::new(array.membership().clone()),
            wanted,
            label_was_lost,
            contents: Contents::default(),
            label: label.into(),
            state: BatteryState { file, duty: None, own: None, unconfirmed: None, drawn: 0 }.into(),
            recovered: Mutex::default(),
        })
    }

    pub fn lineage(&self) -> Lineage {
        self.label.lock().lineage
    }

    /// It grows with each run that lets clients write, and so is less in an earlier copy of the array.
    pub fn age(&self) -> u128 {
        let label = self.label.lock();
        label.moment.0.wrapping_add(label.starts.into())
    }

    pub fn poll(&self) {
        self.receipts.end_turn();
    }

    pub fn report(&self) -> BatteryReport {
        let mut label = self.label.lock().clone();
        BatteryReport {
            file: label.battery().map(|it| path_of(&it.path).display().to_string()),
            drained: label.is_drained,
            failure: self.contents.failure.lock().clone(),
            loss: label.loss,
        }
    }

    fn draw(&self, state: &mut BatteryState) -> u64 {
        state.drawn += 1;
        store::hash(
            self.env.array,
            [self.env.nonce, state.drawn].map(u64::to_le_bytes).as_flattened(),
        )
    }

    /// A copy of the array has a name of its own.
    fn path_in(&self, directory: &Path) -> PathBuf {
        let (array, place) = (self.env.array, self.controller.as_os_str().as_bytes());
        directory.join(format!("battery-{:032x}-{:016x}", array.0, store::hash(array, place)))
    }

    fn volatile_store(&self, path: &Path) -> Option<Arc<dyn Store>> {
        self.host.volatile.as_ref()?(path.parent()?)
    }

    fn with_store(&self, path: &Path) -> (PathBuf, Arc<dyn Store>) {
        (path.to_owned(), self.volatile_store(path).unwrap_or(self.env.store.clone()))
    }

    fn save(&self, state: &mut BatteryState, syncs: bool) -> io::Result<()> {
        let label = self.label.lock().clone();
        state.file.save(self.env.stamp(), label, syncs)
    }

    fn note_loss(&self, state: &mut BatteryState, why: Option<String>) {
        why.iter()
            .for_each(|why| warn!("writes that were answered and not flushed may be lost: {why}"));
        let (lineage, mut label) = (Lineage(self.draw(state)), self.label.lock());
        (label.lineage, label.loss) = (lineage, why.or(label.loss.take()));
    }

    /// Saves the label with the next moment. The libraries are told even if that fails.
    fn advance(&self, state: &mut BatteryState) -> io::Result<()> {
        state.unconfirmed = None;
        let mut label = self.label.lock();
        label.moment = label.moment.next();
        let receipt = BatteryReceipt {
            moment: label.moment,
            has_battery: label.answered != Answered::OnDiscs,
        };
        drop(label);
        let saved = self.save(state, true);
        self.receipts.leave(&receipt, 1);
        saved
    }

    pub(super) fn take_recovered(&self, volume: VolumeId) -> BTreeMap<VolumeBlock, Box<Block>> {
        self.recovered.lock().remove(&volume).unwrap_or_default()
    }

    /// The volumes that it has blocks of.
    pub fn volumes(&self) -> Vec<VolumeId> {
        let waiting = Vec::from_iter(self.recovered.lock().keys().copied());
        [self.contents.volumes(), waiting].concat()
    }

    /// Lets go of all that it has of a volume, whose content is to be replaced or is gone.
    pub fn forget(&self, volume: VolumeId) {
        self.take_recovered(volume);
        self.contents.with(|cells| cells.remove(volume, &Vec::from_iter(cells.blocks_of(volume))));
    }

    /// Runs a `change` of a volume's whole content, over which nothing may be replayed. So the battery
    /// lets go of the volume first, and the label owns to that loss until `put_back` has worked.
    pub(super) fn without<E: From<Error>>(
        &self,
        volume: VolumeId,
        change: impl FnOnce() -> Result<(), E>,
        put_back: impl FnOnce() -> bool,
    ) -> Result<(), E> {
        let is_lossy = self.volumes().contains(&volume);
        let pending = |is_on| {
            self.edit(|label| {
                label.gaps =
                    if is_on { label.gaps.saturating_add(1) } else { label.gaps.saturating_sub(1) }
            })
        };
        let noted = if is_lossy { pending(true) } else { Ok(()) };
        let outcome = noted.map_err(Error::host).and_then(|()| {
            self.forget(volume);
            self.seal()
        });
        let outcome = outcome.map_err(E::from).and_then(|()| change());
        if is_lossy && (outcome.is_ok() || put_back()) {
            let _ = pending(false);
        }
        outcome
    }

    /// Keeps the next start from replaying anything. Either the label or the file's removal does.
    fn revoke(&self, state: &mut BatteryState, answered: Answered) -> io::Result<()> {
        let before = std::mem::replace(&mut self.label.lock().answered, answered.clone());
        let had_battery =
            matches!(before, Answered::InBattery(_) | Answered::Exposed) && before != answered;
        let saved = if had_battery { self.advance(state) } else { self.save(state, true) };
        let Some((path, store)) = &state.own else { return Ok(()) };
        let removed =
            store::if_present(store.remove(path).and_then(|()| store::sync_name(&**store, path)));
        saved.or(removed.map(drop)).map(|()| state.own = None)
    }

    /// Runs a flush. Once that has worked, no version that was older than an answered one when it began
    /// is ever replayed. The label is written meanwhile, so that the flush does not wait for it too.
    pub fn sealing(&self, flush: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.contents.protection.load() == Protection::None {
            return flush();
        }
        let begun = self.begin_moment(&mut self.state.lock());
        begun.unwrap_or_else(|error| self.contents.fail(error));
        let flushed = flush();
        let state = &mut *self.state.lock();
        self.confirm_moment(state).unwrap_or_else(|error| self.contents.fail(error));
        flushed?;
        if state.own.is_some() && !self.contents.is_installed() {
            self.revoke(state, Answered::Exposed).map_err(Error::host)?;
        }
        Ok(())
    }

    pub fn seal(&self) -> Result<()> {
        self.sealing(|| Ok(()))
    }

    /// Notes how far a battery that works has come, so that its copies age without a flush too.
    pub fn note_progress(&self) {
        let _ = self.contents.is_installed().then(|| self.seal());
    }

    fn begin_moment(&self, state: &mut BatteryState) -> io::Result<()> {
        self.confirm_moment(state)?;
        let found =
            self.contents.with(|it| Ok((it.file.clone(), std::mem::take(&mut it.has_changed))));
        let mut label = self.label.lock().clone();
        let (moment, syncs) = (label.moment, label.battery().map(|it| !it.is_volatile));
        let (Some((file, has_changed)), Some(syncs), Some((_, store))) = (found, syncs, &state.own)
        else {
            return Ok(());
        };
        file.check(&**store, moment)?;
        if has_changed {
            file.write_header(moment..=moment.next())?;
            if syncs && self.contents.with(|cells| self.sync(state, cells)).is_none() {
                return self.revoke(state, Answered::Exposed);
            }
            self.label.lock().moment = moment.next();
            self.save(state, syncs)?;
            state.unconfirmed = Some(file);
        }
        Ok(())
    }

    /// The host may have dropped answered writes from the file, and tells that only once. So the label
    /// says meanwhile what the file should hold, in case this process is told and dies.
    fn sync(&self, state: &mut BatteryState, cells: &CellTable) -> io::Result<()> {
        let mut note = |sum| {
            self.label.lock().battery().into_iter().for_each(|it| it.syncing = sum);
            self.save(state, false).and_then(|()| state.file.await_write())
        };
        note(Some(cells.sum()))?;
        cells.file.sync()?;
        note(None)
    }

    fn confirm_moment(&self, state: &mut BatteryState) -> io::Result<()> {
        let Some(file) = state.unconfirmed.take() else { return Ok(()) };
        state.file.await_write()?;
        let moment = self.label.lock().moment;
        self.receipts.leave(&BatteryReceipt { moment, has_battery: true }, 1);
        file.write_header(moment..=moment)
    }

    /// While each write is being flushed, it replaces the battery with the one that is wanted, if any.
    /// `flush` empties every buffer.
    pub fn renew(&self, flush: impl FnOnce() -> Result<()>) {
        let is_due = || self.contents.protection.load() == Protection::WriteThrough;
        if !is_due() || flush().is_err() || !self.volumes().is_empty() {
            return;
        }
        let state = &mut *self.state.lock();
        if !is_due() {
            return;
        }
        self.contents.install(None, Protection::WriteThrough);
        let wanted = self.wanted.as_ref().filter(|_| state.duty != Some(Duty::None));
        let renewed = self.revoke(state, Answered::OnDiscs).and_then(|()| match wanted {
            Some((directory, blocks)) => self.charge(state, directory, *blocks),
            None => {
                self.do_without(state);
                Ok(())
            }
        });
        let place = wanted.map(|it| format!("{}: ", it.0.display())).unwrap_or_default();
        if let Err(error) = renewed {
            let _ = self.revoke(state, Answered::OnDiscs);
            self.contents.note_failure(format!("{place}{error}"));
        } else if self.contents.failure.lock().take().is_some() && wanted.is_some() {
            info!("the battery works again");
        }
    }

    fn do_without(&self, state: &mut BatteryState) {
        if state.duty == Some(Duty::Buffering) {
            self.label.lock().answered = Answered::InMemory;
        }
        // The stored lineage must then not be this run's.
        if self.save(state, true).is_err() {
            self.note_loss(state, None);
        }
        self.contents.protection.store(Protection::None);
    }

    fn charge(&self, state: &mut BatteryState, directory: &Path, blocks: usize) -> io::Result<()> {
        if self.label.lock().is_drained {
            return Err(io::Error::other(DRAINED));
        } else if self.env.stamp().format < Format::V3 {
            // An older release could write to the array, and leave the label as it is.
            return Err(io::Error::other("it needs format 3. Run `railyard upgrade`"));
        }
        self.env.store.create_directory(directory)?;
        let (path, charge) = (self.path_in(directory), Charge(self.draw(state)));
        let is_volatile = self.volatile_store(&path).is_some();
        let (_, store) = state.own.insert(self.with_store(&path));
        store::if_present(store.remove(&path))?;
        let mut label = self.label.lock();
        // The label may have fallen behind a receipt in a library that is away.
        label.moment = label.moment.max(BatteryMoment::first_at(self.opening.revision));
        let moment = label.moment.next();
        drop(label);
        let cells =
            CellTable::create(&**store, &path, (self.env.stamp(), charge), (blocks, moment))?;
        let [path, controller] =
            [&path, &self.controller].map(|it| it.as_os_str().as_bytes().to_vec());
        let name = BatteryName {
            charge,
            boot: Some(self.host.boot),
            is_volatile,
            path,
            controller,
            syncing: None,
        };
        self.label.lock().answered = Answered::InBattery(name);
        self.advance(state)?;
        self.contents
            .install(Some(cells), if is_volatile { Protection::Memory } else { Protection::Disk });
        Ok(())
    }

    /// Call it before a run that has flushed each write begins to buffer them.
    pub fn begin_buffering(&self) {
        let state = &mut *self.state.lock();
        if state.duty == Some(Duty::WriteThrough) {
            state.duty = Some(Duty::Buffering);
            if self.contents.protection.load() == Protection::None {
                self.do_without(state);
            }
        }
    }

    /// Call it once every buffer has been flushed for the last time.
    pub fn close(&self) {
        self.state.lock().duty = Some(Duty::None);
        self.contents.protection.store(Protection::WriteThrough);
        self.renew(|| Ok(()));
    }

    fn edit(&self, change: impl FnOnce(&mut BufferLabel)) -> io::Result<()> {
        let state = &mut *self.state.lock();
        let before = self.label.lock().clone();
        change(&mut self.label.lock());
        if before == *self.label.lock() { Ok(()) } else { self.save(state, true) }
    }

    /// Call it before answered writes are given up.
    pub fn end_lineage(&self) -> io::Result<()> {
        let state = &mut *self.state.lock();
        self.note_loss(state, None);
        self.save(state, true)
    }

    pub fn clear_loss(&self) -> io::Result<()> {
        self.edit(|label| label.loss = None)
    }

    /// A fault: it loses what it holds, and takes nothing until the fault is over.
    pub fn set_drained(&self, is_drained: bool) -> io::Result<()> {
        self.edit(|label| label.is_drained = is_drained)?;
        let state = &mut *self.state.lock();
        let name = self.label.lock().battery().cloned();
        let Some(name) = name.filter(|_| is_drained) else { return Ok(()) };
        if self.is_own(&name) {
            state.own = Some(self.with_store(path_of(&name.path)));
        }
        self.contents.fail(io::Error::other(DRAINED));
        self.revoke(state, Answered::Exposed)
    }

    /// The next start is to act as if the machine had been down.
    pub fn lose_power(&self) -> io::Result<()> {
        self.edit(|label| label.battery().into_iter().for_each(|it| it.boot = None))
    }
}
