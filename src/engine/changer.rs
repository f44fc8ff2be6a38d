//! The array as one library, whose cartridges are its disc sets, and which the host tells what to load.
//!
//! - A client holds one *loading* of a cartridge, and not the drive. Once that has ended, all its
//!   requests fail. It is not hung up on, since one that reconnects by itself would find the next.
//! - A loading ends with no request running, after a flush, and only if that is on record.
//! - What the host has loaded pins no real drive. The mount queue serves its requests like any others.
//!
//! Refusals are in the words of `mtx`, whose callers read them.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::config::LayoutKind;
use super::stack::Stack;
use crate::base::{DriveId, Error, Result, Slot, Wait};
use crate::store::{Filed, Format, Kind, Plain, SideFile};
use crate::volume::{Cartridge, Denial, Gate, Gated, Offer, Volume};

const NOT_DIRECT: &str = "only the direct layout has a changer. In the others a disc set holds parts \
                          of a log, which mean nothing without the rest";

/// A slot as the host counts them, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StorageElement(pub u32);

/// A drive as the host names it, which may be one that is not there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostDrive(pub u32);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum ChangerRequest {
    Status,
    Load(StorageElement, HostDrive),
    /// Without an element, to where it came from.
    Unload(Option<StorageElement>, HostDrive),
}

/// The names here are those of `status --json`, so they never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoadedCartridge {
    pub drive: HostDrive,
    pub storage_element: StorageElement,
    pub volume_tag: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inventory {
    pub drives: u32,
    /// Of each storage element's own cartridge.
    pub volume_tags: Vec<String>,
    pub loaded: Vec<LoadedCartridge>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct StoredLoadings {
    /// How many there have ever been.
    count: u64,
    /// For each drive, the cartridge and the number of its loading.
    drives: Vec<Option<(Slot, u64)>>,
}

impl Kind for StoredLoadings {
    const MAGIC: [u8; 8] = *b"RYCHANGR";
    const SINCE: Format = Format::V3;
    type InFormat1 = Plain;
}

impl Filed for StoredLoadings {
    const NAME: &str = "changer";
    const FILE_BYTES: u64 = 8 << 10;
}

struct Loading {
    slot: Slot,
    number: u64,
    /// Each request shares it while it runs.
    has_ended: RwLock<bool>,
}

impl Gate for Arc<Loading> {
    fn pass(&self, wait: Wait) -> Result<impl Sized> {
        let has_ended = match wait {
            Wait::No => self.has_ended.try_read().ok_or(Error::WouldWait)?,
            Wait::Yes => self.has_ended.read(),
        };
        if *has_ended { Err(Error::Unloaded) } else { Ok(has_ended) }
    }
}

pub struct Changer {
    stack: Arc<Stack>,
    is_offered: bool,
    file: SideFile<StoredLoadings>,
    /// It is held for the whole of a move, and counts the loadings.
    picker: Mutex<u64>,
    drives: Mutex<Vec<Option<Arc<Loading>>>>,
}

impl StorageElement {
    fn of(slot: Slot) -> Self {
        Self(u32::from(slot.0) + 1)
    }
}

impl Changer {
    /// If its file cannot be read the drives are empty, which harms no cartridge.
    pub fn open(stack: Arc<Stack>, controller: &Path, layout: LayoutKind) -> Self {
        let is_direct = layout == LayoutKind::Direct;
        let file = SideFile::new(stack.array.env().store.clone(), controller);
        let stored = is_direct.then(|| file.load(stack.array.id()).ok()).flatten().flatten();
        let StoredLoadings { count, drives: stored } = stored.unwrap_or_default();
        let geometry = stack.array.geometry();
        let loading = |drive: u8| {
            let (slot, number) = stored.get(usize::from(drive)).copied()??;
            let loading = Loading { slot, number, has_ended: false.into() };
            (slot.0 < geometry.slots).then(|| Arc::new(loading))
        };
        let drives = Mutex::new((0..geometry.drives).map(loading).collect());
        Self { stack, is_offered: is_direct, file, picker: count.into(), drives }
    }

    /// Returns the inventory as it is afterwards.
    pub fn execute(&self, request: ChangerRequest) -> anyhow::Result<Inventory> {
        ensure!(self.is_offered, NOT_DIRECT);
        self.stack.clock().in_request(|| match request {
            ChangerRequest::Status => Ok(()),
            ChangerRequest::Load(element, drive) => self.load(element, drive),
            ChangerRequest::Unload(element, drive) => self.unload(element, drive),
        })?;
        let geometry = self.stack.array.geometry();
        Ok(Inventory {
            drives: geometry.drives.into(),
            volume_tags: geometry.all_slots().map(|slot| self.volume_tag(slot)).collect(),
            loaded: self.loaded(),
        })
    }

    pub fn loaded(&self) -> Vec<LoadedCartridge> {
        let describe = |(drive, loading): (_, Option<Arc<Loading>>)| {
            loading.map(|it| LoadedCartridge {
                drive: HostDrive(drive),
                storage_element: StorageElement::of(it.slot),
                volume_tag: self.volume_tag(it.slot),
            })
        };
        (0..).zip(self.drives.lock().clone()).filter_map(describe).collect()
    }

    /// It begins with part of the array's id, since backup software wants no two alike.
    fn volume_tag(&self, slot: Slot) -> String {
        format!("R{:04X}S{:05}", self.stack.array.id().0 as u16, StorageElement::of(slot).0)
    }

    fn slot(&self, element: StorageElement) -> Option<Slot> {
        let slot = u16::try_from(element.0.checked_sub(1)?).ok()?;
        (slot < self.stack.array.geometry().slots).then_some(Slot(slot))
    }

    fn drive(&self, drive: HostDrive) -> Option<(DriveId, Option<Arc<Loading>>)> {
        let id = DriveId(drive.0.try_into().ok()?);
        Some((id, self.drives.lock().get(id.index())?.clone()))
    }

    fn is_out(&self, slot: Slot) -> bool {
        self.drives.lock().iter().flatten().any(|it| it.slot == slot)
    }

    fn cartridge(&self, slot: Slot) -> Cartridge {
        Cartridge::new(self.stack.drive.controller.clone(), self.stack.array.geometry(), slot)
    }

    fn load(&self, element: StorageElement, drive: HostDrive) -> anyhow::Result<()> {
        let mut count = self.picker.lock();
        let (StorageElement(from), HostDrive(to)) = (element, drive);
        ensure!(from > 0, "No source specified");
        let slot = self.slot(element).with_context(|| {
            format!("Invalid <storage-element-number> argument '{from}' to 'load' command")
        })?;
        let (drive, present) = self
            .drive(drive)
            .with_context(|| format!("illegal <drive-number> argument '{to}' to 'load' command"))?;
        if let Some(present) = present.map(|it| StorageElement::of(it.slot).0) {
            bail!("Drive {to} Full (Storage Element {present} loaded)");
        }
        ensure!(!self.is_out(slot), "Source Element Address {from} is Empty");
        let failed = || format!("MOVE MEDIUM from Element Address {from} to {to} Failed");
        let array = &self.stack.array;
        drop(array.membership().mount(slot, Wait::Yes));
        let mut sections = array.geometry().sections_of(slot);
        sections.try_for_each(|it| array.health().admit(it.blocks())).with_context(failed)?;
        *count = count.wrapping_add(1);
        let loading = Loading { slot, number: *count, has_ended: false.into() };
        self.record(*count, drive, Some(Arc::new(loading))).with_context(failed)
    }

    fn unload(&self, element: Option<StorageElement>, drive: HostDrive) -> anyhow::Result<()> {
        let count = self.picker.lock();
        let HostDrive(from) = drive;
        // Backup software passes 0 when it does not know the slot.
        let target = element.filter(|it| it.0 > 0).map(|it| {
            self.slot(it).with_context(|| {
                format!("illegal <storage-element-number> argument '{}' to 'unload' command", it.0)
            })
        });
        let target = target.transpose()?;
        let (drive, loading) = self.drive(drive).with_context(|| {
            format!("illegal <drive-number> argument '{from}' to 'unload' command")
        })?;
        let loading = loading.with_context(|| format!("Data Transfer Element {from} is Empty"))?;
        let slot = target.unwrap_or(loading.slot);
        let (StorageElement(to), own) =
            (StorageElement::of(slot), StorageElement::of(loading.slot));
        ensure!(self.is_out(slot), "Storage Element {to} is Already Full");
        let failed = || format!("MOVE MEDIUM from Element Address {from} to {to} Failed");
        ensure!(slot == loading.slot, "{}: this cartridge belongs in {}", failed(), own.0);

        let mut has_ended = loading.has_ended.write();
        self.cartridge(slot).flush().with_context(failed)?;
        self.record(*count, drive, None).with_context(failed)?;
        *has_ended = true;
        drop(has_ended);
        self.stack.array.membership().unmount(slot);
        Ok(())
    }

    /// Changes what a drive holds, once that is stored.
    fn record(
        &self,
        count: u64,
        drive: DriveId,
        loading: Option<Arc<Loading>>,
    ) -> anyhow::Result<()> {
        let mut drives = self.drives.lock().clone();
        drives[drive.index()] = loading;
        let stored = drives.iter().map(|it| it.as_ref().map(|it| (it.slot, it.number))).collect();
        let saved =
            self.file.save(self.stack.array.stamp(), || StoredLoadings { count, drives: stored });
        saved.with_context(|| format!("cannot write {}", self.file.path().display()))?;
        *self.drives.lock() = drives;
        Ok(())
    }

    pub fn export_names(&self) -> Vec<String> {
        self.loaded().iter().map(|it| format!("drive/{}", it.drive.0)).collect()
    }

    /// With nothing if `name` is not that of a drive's export.
    pub fn offer(&self, name: &str) -> Option<Result<Offer, Denial>> {
        let is_named = |drive: &u32| name == format!("drive/{drive}");
        let drive = name.strip_prefix("drive/")?.parse().ok().filter(is_named)?;
        let refuse = |why: String| Some(Err(Denial::Policy(why)));
        let Some(loading) = self.drive(HostDrive(drive))?.1 else {
            return refuse(match self.is_offered {
                true => format!("drive {drive} is empty. `railyard changer DIR load` loads it"),
                false => NOT_DIRECT.to_owned(),
            });
        };
        let serial = Some(loading.number << u16::BITS | u64::from(loading.slot.0));
        let volume =
            Arc::new(Gated { drive: Arc::new(self.cartridge(loading.slot)), gate: loading });
        Some(Ok(Offer { volume, serial }))
    }
}

#[test]
fn the_stored_fields_keep_their_order() {
    crate::store::expect_schema::<StoredLoadings>("changer");
}
