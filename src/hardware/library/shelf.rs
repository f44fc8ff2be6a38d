//! The disc files in a library's directory.

use std::io;
use std::path::{Path, PathBuf};

use super::{FlawKind, Library, Sense};
use crate::base::{Row, Slot};
use crate::hardware::disc::{Disc, DiscHeader};
use crate::store::{self, Sealed};

pub fn disc_path(directory: &Path, slot: Slot) -> PathBuf {
    directory.join(format!("disc-{:04}", slot.0))
}

impl Library {
    pub fn disc_path(&self, slot: Slot) -> PathBuf {
        disc_path(&self.directory(), slot)
    }

    /// Opens whichever disc is in `slot`. The caller checks that it belongs there.
    ///
    /// A disc is `unsettled` if an earlier run may have been killed while writing it. The host may
    /// then still cache writes that are unsynced, or that it has failed to write back.
    pub fn open_disc(
        &self,
        slot: Slot,
        unsettled: bool,
    ) -> Result<(Disc, Sealed<DiscHeader>), Sense> {
        self.reaches(slot)?;
        let file = self.env.store.open(&self.disc_path(slot))?;
        // After any failure in this run, the file reconciles itself.
        if unsettled && self.reconciled.lock().insert(slot) {
            file.reconcile();
        }
        let file = self.relocation.follow(slot, file);
        Ok(Disc::open(file, self.env.stamp().format, self.env.counters.clone())?)
    }

    /// Adds room for the tags of format 2 to a disc's file, which must then be opened again.
    pub fn extend_disc(&self, disc: &Disc) -> Result<(), Sense> {
        self.holds(disc)?;
        self.relocation.forget(disc.slot());
        Ok(self.env.store.extend(&self.disc_path(disc.slot()), disc.areas().file_bytes())?)
    }

    /// Checks that `disc` is still the file in its slot. An open file takes writes even after it
    /// has been deleted.
    pub fn holds(&self, disc: &Disc) -> Result<(), Sense> {
        self.reaches(disc.slot())?;
        let found = store::if_present(self.env.store.stat(&self.disc_path(disc.slot())))?;
        if found == Some(disc.stat()) && disc.is_own()? { Ok(()) } else { Err(Sense::DiscGone) }
    }

    /// Puts a blank disc in the slot that `header` names. A file that was there and holds anything
    /// is kept, under the name that is returned.
    pub fn create_disc(&self, header: &DiscHeader) -> Result<(Disc, Option<PathBuf>), Sense> {
        let DiscHeader { slot, geometry, .. } = *header;
        self.reaches(slot)?;
        self.relocation.forget(slot);
        let store = &*self.env.store;
        let path = self.disc_path(slot);
        let set_aside =
            Disc::holds_anything(store, &path)?.then(|| self.set_aside(slot)).transpose()?;
        store::if_present(store.remove(&path))?;

        let file = self.relocation.follow(slot, store.create(&path, header.file_bytes())?);
        // First, since whoever finds a header in the file takes it for a disc that is there to
        // stay.
        store::sync_name(store, &path)?;
        let disc = Disc::create(file, self.env.stamp(), header, self.env.counters.clone())?;
        for kind in [FlawKind::Corrupt, FlawKind::Unreadable] {
            self.clear_flaws(kind, slot, &(Row(0)..Row(geometry.rows)));
        }
        Ok((disc, set_aside))
    }

    /// Swaps the file in `slot` with the one, if any, in a slot of `other`.
    pub fn exchange(&self, slot: Slot, other: &Self, other_slot: Slot) -> io::Result<()> {
        let store = &*self.env.store;
        let here = self.disc_path(slot);
        let there = other.disc_path(other_slot);
        let parked = store::if_present(other.set_aside(other_slot))?;
        let moved = store.rename(&here, &there);
        if let Some(parked) = parked {
            store.rename(&parked, if moved.is_ok() { &here } else { &there })?;
        }
        moved?;
        [here, there].iter().try_for_each(|path| store::sync_name(store, path))
    }

    /// Empties a slot. Its file is kept under another name.
    pub fn discard_disc(&self, slot: Slot) -> io::Result<()> {
        let aside = store::if_present(self.set_aside(slot))?;
        aside.map_or(Ok(()), |aside| store::sync_name(&*self.env.store, &aside))
    }

    fn set_aside(&self, slot: Slot) -> io::Result<PathBuf> {
        let path = self.disc_path(slot);
        for number in 1..1000 {
            let aside = path.with_extension(format!("rejected-{number}"));
            match self.env.store.rename(&path, &aside) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                other => return other.map(|()| aside),
            }
        }
        Err(io::ErrorKind::AlreadyExists.into())
    }
}
