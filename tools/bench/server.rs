//! An NBD server on a Unix socket, with its own files.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use rustix::fs::{Advice, fadvise};
use tempfile::TempDir;

use crate::bench::Bench;
use crate::process::{Process, poll};

pub struct Server {
    pub name: String,
    /// Declared before the directories, so that it is dead before they are removed.
    pub process: Process,
    pub socket: PathBuf,
    pub files: TempDir,
    /// Apart from the files, whose path may be too long for a socket.
    _socket_directory: TempDir,
}

impl Server {
    /// Runs the command that `build` makes from a new directory and a socket's path, and waits
    /// until it listens.
    pub fn start(
        bench: &Bench,
        name: &str,
        build: impl FnOnce(&Path, &Path) -> Result<Command>,
    ) -> Result<Self> {
        let (files, socket_directory) = (bench.directory()?, TempDir::with_prefix("railyard-")?);
        let socket = socket_directory.path().join("socket");
        let process = listening(&mut build(files.path(), &socket)?, &socket)?;
        Ok(Self { name: name.into(), process, socket, files, _socket_directory: socket_directory })
    }

    /// nbdkit and qemu-nbd, each on a raw file, with no redundancy.
    pub fn baselines(bench: &Bench) -> Result<[Self; 2]> {
        Ok([Self::nbdkit(bench, None)?, Self::qemu_nbd(bench, |files| raw_file(bench, files))?])
    }

    /// Serves the raw image that `image` makes, given a new directory.
    pub fn qemu_nbd(bench: &Bench, image: impl FnOnce(&Path) -> Result<PathBuf>) -> Result<Self> {
        let options =
            ["--format=raw", "--cache=writeback", "--persistent", "--shared=8", "--socket"];
        Self::start(bench, "qemu-nbd", |files, socket| {
            let mut command = Command::new("qemu-nbd");
            command.args(options).arg(socket).arg(image(files)?);
            Ok(command)
        })
    }

    /// Its raw file lies in `directory`, if that is given.
    pub fn nbdkit(bench: &Bench, directory: Option<&Path>) -> Result<Self> {
        Self::start(bench, "nbdkit", |files, socket| {
            let mut command = Command::new("nbdkit");
            command.args(["--foreground", "--unix"]).arg(socket).arg("file");
            command.arg(raw_file(bench, directory.unwrap_or(files))?);
            Ok(command)
        })
    }

    pub fn restart(&mut self, command: &mut Command) -> Result<()> {
        self.process.terminate()?;
        self.relaunch(command)
    }

    pub fn relaunch(&mut self, command: &mut Command) -> Result<()> {
        self.process = listening(command, &self.socket)?;
        Ok(())
    }
}

fn raw_file(bench: &Bench, directory: &Path) -> Result<PathBuf> {
    let image = directory.join("raw");
    File::create(&image)?.set_len(bench.data_bytes())?;
    Ok(image)
}

/// Takes the files under a directory out of the page cache, and nobody else's.
pub fn evict(directory: &Path) -> Result<()> {
    for (path, _) in tree(directory)?.iter().filter(|(_, entry)| entry.is_file()) {
        let file = File::open(path)?;
        file.sync_data()?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}

fn listening(command: &mut Command, socket: &Path) -> Result<Process> {
    let mut process = Process::spawn(command)?;
    poll(|| process.ensure_running().map(|()| UnixStream::connect(socket).ok()))?;
    Ok(process)
}

/// The space that a directory takes with all that is in it, as `du` counts.
pub fn disk_bytes(directory: &Path) -> Result<f64> {
    Ok(tree(directory)?.iter().map(|(_, entry)| entry.blocks() as f64 * 512.0).sum())
}

fn tree(path: &Path) -> Result<Vec<(PathBuf, fs::Metadata)>> {
    let mut entries = vec![(path.to_owned(), fs::symlink_metadata(path)?)];
    if entries[0].1.is_dir() {
        for child in fs::read_dir(path)? {
            entries.extend(tree(&child?.path())?);
        }
    }
    Ok(entries)
}
