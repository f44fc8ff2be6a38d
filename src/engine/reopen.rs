//! Whether the array can be closed and opened again in a reload.
//!
//! The kernel starts no program while a thread is in a call to a disk that hangs.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{anyhow, ensure};

use super::disks::{has_turned_read_only, probe};
use super::{Engine, controller_directory};
use crate::store::is_remote;

/// Writes and syncs a file without a name.
fn touch(directory: &Path) -> io::Result<()> {
    let mut file = tempfile::tempfile_in(directory)?;
    file.write_all(&[1]).and_then(|()| file.sync_data())
}

impl Engine {
    /// Fails if a disk hangs, which one that is idle has had no occasion to show.
    pub fn touch_disks(&self) -> anyhow::Result<()> {
        let mut directories = self.stack.libraries_in_service();
        directories.extend(self.config().staging_directories(&self.directory));
        directories.push(controller_directory(&self.directory));
        directories.retain(|path| !is_remote(path));
        // All at once, since clients may be waiting. A disk that refuses has answered too.
        let ask = |path: PathBuf| probe(&self.watchdog, &path, touch);
        std::thread::scope(|scope| {
            directories.into_iter().try_for_each(|path| {
                std::thread::Builder::new().spawn_scoped(scope, move || ask(path)).map(drop)
            })
        })?;
        self.hangs.check_disks()
    }

    /// Fails if closing the array and opening it again would not work, or would not end.
    pub fn check_can_reopen(&self) -> anyhow::Result<()> {
        self.front.check_unrecorded("reload")?;
        ensure!(self.stack.clock().trace().is_none(), "a trace cannot be handed over");
        self.hangs.check_disks()?;
        ensure!(
            self.stack.staging.as_ref().is_none_or(|staging| staging.copies().can_be_found_again()),
            "staging's file is no longer at its path. Put it back, or run `railyard migrate`"
        );
        ensure!(
            !(self.stack.needs_controller()
                && has_turned_read_only(self.stack.store(), &self.directory)),
            "the disk under {} has turned read-only, so the array could not be closed",
            self.directory.display()
        );
        self.locks.remote().deposed().map_or(Ok(()), |why| Err(anyhow!(why)))
    }

    /// After a stop, waits until no thread is in a call to a local disk.
    pub fn await_disks(&self) -> anyhow::Result<()> {
        let controller = controller_directory(&self.directory);
        ensure!(!self.locks.note_hangs(), "a call in {} hangs", controller.display());
        while self.watchdog.review_all().iter().any(|stall| !is_remote(&stall.directory)) {
            self.hangs.check_disks()?;
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }
}
