//! The buffer's label, in the controller's directory. It tells the next start where the answered
//! writes were if the server has died, and so which battery may be replayed.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::ArrayId;
use crate::store::{self, File, Format, Kind, Plain, Stamp, Store};

const NAME: &str = "buffer-label";
/// Room for two paths and a sentence.
const FILE_BYTES: u64 = 16 << 10;

/// Names a stretch of the array's life in which no answered write was lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(pub(super) u64);

/// Names one start of the host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Boot(pub u128);

/// Tells a battery's file from all that had its name before.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Charge(pub u64);

/// Counts the flushes that have found a battery changed. It tells the file from its earlier copies.
#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Moment(u64);

impl Moment {
    pub const FIRST: Self = Self(0);

    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct BufferLabel {
    pub lineage: Lineage,
    pub answered: Answered,
    /// By the fault tool.
    pub is_drained: bool,
    /// Why the battery last failed to keep writes, until the operator has cleared that.
    pub loss: Option<String>,
}

impl Kind for BufferLabel {
    const MAGIC: [u8; 8] = *b"RYBUFLB\0";
    const SINCE: Format = Format::V3;
    type InFormat1 = Plain;
}

/// Where the answered writes are.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum Answered {
    #[default]
    OnDiscs,
    /// There is no battery, so some may be only there.
    InMemory,
    /// The same, since the battery has failed.
    Exposed,
    InBattery(BatteryName),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct BatteryName {
    pub moment: Moment,
    pub charge: Charge,
    /// The start of the host under which it is known to be complete.
    pub boot: Option<Boot>,
    /// It is on tmpfs, so that neither it nor this label is synced for a flush.
    pub is_volatile: bool,
    pub path: Vec<u8>,
    /// Where this label was written, which tells a copy of the array from the original.
    pub controller: Vec<u8>,
}

pub fn path_of(bytes: &[u8]) -> &Path {
    OsStr::from_bytes(bytes).as_ref()
}

impl BufferLabel {
    /// One that is damaged, torn or another array's counts as absent: it names no battery.
    pub fn read(store: &dyn Store, array: ArrayId, controller: &Path) -> io::Result<Option<Self>> {
        let Some(file) = store::if_present(store.open_read_only(&controller.join(NAME)))? else {
            return Ok(None);
        };
        let mut bytes = vec![0; file.stat().bytes.min(FILE_BYTES) as usize];
        file.read_at(0, &mut bytes)?;
        Ok(store::unseal_next(array, &bytes).ok().flatten())
    }

    pub fn battery(&mut self) -> Option<&mut BatteryName> {
        match &mut self.answered {
            Answered::InBattery(name) => Some(name),
            _ => None,
        }
    }
}

/// It is written in place and has one copy, since an older one must never be believed.
pub struct LabelFile {
    store: Arc<dyn Store>,
    path: PathBuf,
    open: Option<Box<dyn File>>,
    /// What it is known to hold.
    saved: Option<BufferLabel>,
}

impl LabelFile {
    pub fn new(store: Arc<dyn Store>, controller: &Path, saved: Option<BufferLabel>) -> Self {
        Self { store, path: controller.join(NAME), open: None, saved }
    }

    pub fn save(&mut self, stamp: Stamp, label: BufferLabel, syncs: bool) -> io::Result<()> {
        if self.saved.take().as_ref() != Some(&label) {
            let is_current = |it: &dyn File| self.store.stat(&self.path).ok() == Some(it.stat());
            let file = match self.open.take().filter(|it| is_current(&**it)) {
                Some(file) => file,
                None => store::open_sized(&*self.store, &self.path, FILE_BYTES)
                    .and_then(|it| store::sync_name(&*self.store, &self.path).map(|()| it))?,
            };
            file.write_at(0, &store::seal(stamp, &label))?;
            syncs.then(|| file.sync()).transpose()?;
            self.open = Some(file);
        }
        self.saved = Some(label);
        Ok(())
    }
}

#[test]
fn the_stored_fields_keep_their_order() {
    store::expect_schema::<BufferLabel>("buffer-label");
}
