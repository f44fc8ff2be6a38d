//! A filesystem on a disk of its own, and what the kernel counts of that disk.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::process::{Process, output, poll};
use crate::spindle;

pub struct Disk {
    pub directory: PathBuf,
    /// Its file in /sys.
    statistics: PathBuf,
    emulation: Option<Emulation>,
}

/// Since the disk was attached.
#[derive(Clone, Copy, PartialEq)]
pub struct Counts {
    pub reads: f64,
    pub writes: f64,
    pub flushes: f64,
    pub in_flight: f64,
    /// Only an emulated disk counts them.
    pub seeks: f64,
}

/// ext4, on a loop device, on a file of nbdfuse, on a spindle. The fields are dropped in order.
struct Emulation {
    _filesystem: Mounted,
    _fuse: Mounted,
    _nbdfuse: Process,
    _home: TempDir,
    seeks: Arc<AtomicU64>,
}

struct Mounted(PathBuf);

impl Drop for Mounted {
    fn drop(&mut self) {
        // A loop device lets go of its file a moment after it is unmounted.
        let is_unmounted = |_| {
            std::thread::sleep(std::time::Duration::from_millis(50));
            Command::new("umount").arg(&self.0).output().is_ok_and(|it| it.status.success())
        };
        if !(0..200).any(is_unmounted) {
            eprintln!("warning: cannot unmount {}", self.0.display());
        }
    }
}

impl Disk {
    /// The disk that holds `directory`.
    pub fn under(directory: &Path) -> Result<Self> {
        let found = fs::metadata(directory);
        let device = found.with_context(|| format!("cannot use {}", directory.display()))?.dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let mut block = PathBuf::from(format!("/sys/dev/block/{major}:{minor}"));
        ensure!(block.exists(), "{} is not on a block device", directory.display());
        // Only the whole disk counts its flushes.
        if block.join("partition").exists() {
            block.push("..");
        }
        let directory = std::path::absolute(directory)?;
        Ok(Self { directory, statistics: block.join("stat"), emulation: None })
    }

    /// An empty ext4 on an emulated hard disk, whose content is held in memory.
    pub fn emulated(bytes: u64) -> Result<Self> {
        let is_root = rustix::process::geteuid().is_root();
        ensure!(is_root, "only root can mount emulated disks. Or name six real ones with --disk");
        let home = TempDir::with_prefix_in("railyard-disk-", "/dev/shm")?;
        let [image, socket, fuse, directory] =
            ["image", "socket", "fuse", "mount"].map(|name| home.path().join(name));
        [&fuse, &directory].into_iter().try_for_each(fs::create_dir)?;
        let file = File::create_new(&image)?;
        file.set_len(bytes)?;
        let eager = "lazy_itable_init=0,lazy_journal_init=0";
        output(Command::new("mkfs.ext4").args(["-q", "-m0", "-E", eager]).arg(&image))?;

        let listener = UnixListener::bind(&socket)?;
        let seeks = Arc::new(AtomicU64::new(0));
        let counter = seeks.clone();
        std::thread::spawn(move || spindle::serve(&file, listener.accept()?.0, &counter));
        let device = fuse.join("disk");
        let mut nbdfuse =
            Process::spawn(Command::new("nbdfuse").arg(&device).arg("--unix").arg(&socket))?;
        poll(|| nbdfuse.ensure_running().map(|()| device.exists().then_some(())))?;
        let fuse = Mounted(fuse);

        let attach = ["--find", "--show", "--direct-io=on"];
        let loop_device = output(Command::new("losetup").args(attach).arg(&device))?;
        let loop_device = loop_device.trim();
        let mounted =
            output(Command::new("mount").args(["-onoatime", loop_device]).arg(&directory));
        let filesystem = mounted.map(|_| Mounted(directory.clone()));
        // This takes effect at the unmount.
        Command::new("losetup").args(["--detach", loop_device]).output()?;
        let emulation = Emulation {
            _filesystem: filesystem?,
            _fuse: fuse,
            _nbdfuse: nbdfuse,
            _home: home,
            seeks,
        };
        Ok(Self { emulation: Some(emulation), ..Self::under(&directory)? })
    }

    pub fn counts(&self) -> Result<Counts> {
        let text = fs::read_to_string(&self.statistics)?;
        let fields = text.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
        ensure!(fields.len() > 15, "this kernel does not count a disk's flushes");
        Ok(Counts {
            reads: fields[0],
            writes: fields[4],
            in_flight: fields[8],
            flushes: fields[15],
            seeks: self.emulation.as_ref().map_or(0.0, |it| it.seeks.load(Relaxed) as f64),
        })
    }

    /// Writes out all that the host holds back for this filesystem.
    pub fn sync(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(&self.directory)?)?)
    }
}
