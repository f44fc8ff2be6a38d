//! The buffer's label, in the controller's directory. It tells the next start where the answered
//! writes were if the server has died, and so which battery may be replayed.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::ArrayId;
use crate::store::{self, Batch, File, Filed, Format, Kind, Plain, SealError, Stamp, Store};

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

/// Counts the batteries that were made or given up, and the flushes that found one changed. It tells
/// a file and a label from their earlier copies.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BatteryMoment(pub u128);

impl BatteryMoment {
    /// Later than any of a run that began at an earlier revision of the libraries' labels.
    pub fn first_at(revision: u64) -> Self {
        Self(u128::from(revision) << 64)
    }

    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// What the libraries are told of a moment, once the label has it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct BatteryReceipt {
    pub moment: BatteryMoment,
    pub has_battery: bool,
}

impl Kind for BatteryReceipt {
    const MAGIC: [u8; 8] = *b"RYBATRC\0";
    const SINCE: Format = Format::V3;
    type InFormat1 = Plain;
}

impl Filed for BatteryReceipt {
    const NAME: &str = "battery-receipt";
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct BufferLabel {
    pub lineage: Lineage,
    pub moment: BatteryMoment,
    /// Counts the runs that have let clients write.
    pub starts: u64,
    pub answered: Answered,
    /// The volumes whose answered writes have been taken out of the battery, and not put back.
    pub gaps: u32,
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
    pub charge: Charge,
    /// The start of the host under which it is known to be complete.
    pub boot: Option<Boot>,
    /// It is on tmpfs, so that neither it nor this label is synced for a flush.
    pub is_volatile: bool,
    pub path: Vec<u8>,
    /// Where this label was written, which tells a copy of the array from the original.
    pub controller: Vec<u8>,
    /// While the file is being synced, the sum of its entries.
    pub syncing: Option<u64>,
}

pub fn path_of(bytes: &[u8]) -> &Path {
    OsStr::from_bytes(bytes).as_ref()
}

impl BufferLabel {
    pub fn path_in(controller: &Path) -> PathBuf {
        controller.join("buffer-label")
    }

    /// One that is damaged, another array's or not to be read counts as absent: it names no battery.
    pub fn read(
        store: &dyn Store,
        array: ArrayId,
        controller: &Path,
    ) -> Result<Option<Self>, SealError> {
        let read = || {
            let file = store.open_read_only(&Self::path_in(controller))?;
            let mut bytes = vec![0; file.stat().bytes.min(FILE_BYTES) as usize];
            file.read_at(0, &mut bytes).map(|()| bytes)
        };
        // A disk that fails just once must not cost the battery.
        read().or_else(|_| read()).map_or(Ok(None), |bytes| store::unseal_next(array, &bytes))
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
        Self { store, path: BufferLabel::path_in(controller), open: None, saved }
    }

    /// Returns once the last write has been made.
    pub fn await_write(&mut self) -> io::Result<()> {
        let read = self.open.iter().try_for_each(|file| file.read_at(0, &mut [0]));
        read.inspect_err(|_| (self.open, self.saved) = (None, None))
    }

    /// Unless it syncs, it may return first.
    pub fn save(&mut self, stamp: Stamp, label: BufferLabel, syncs: bool) -> io::Result<()> {
        if self.saved.take().as_ref() != Some(&label) {
            let is_current = |it: &dyn File| self.store.stat(&self.path).ok() == Some(it.stat());
            let file = match self.open.take().filter(|it| is_current(&**it)) {
                Some(file) => file,
                None => store::open_sized(&*self.store, &self.path, FILE_BYTES)
                    .and_then(|it| store::sync_name(&*self.store, &self.path).map(|()| it))?,
            };
            let bytes = store::seal(stamp, &label);
            match syncs {
                true => file.write_at(0, &bytes).and_then(|()| file.sync())?,
                false => file.write_behind(Batch::of(|batch| batch.write(0, [&bytes[..]])))?,
            }
            self.open = Some(file);
        }
        self.saved = Some(label);
        Ok(())
    }
}

#[test]
fn the_stored_fields_keep_their_order() {
    store::expect_schema::<BufferLabel>("buffer-label");
    store::expect_schema::<BatteryReceipt>("battery-receipt");
}
