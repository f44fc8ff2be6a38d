//! Real filesystems, which hang and fill up.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use rustix::fs::{FallocateFlags, fallocate};

use super::episode::{Episode, Trouble};
use crate::harness::{MIB, Yard};

const DISK_BYTES: u64 = 4096 * MIB;

pub struct Disk(PathBuf);

impl Disk {
    pub fn mount(yard: &Yard, name: &str) -> Self {
        let image = format!("{name}.img");
        File::create(yard.path(&image)).unwrap().set_len(DISK_BYTES).unwrap();
        fs::create_dir(yard.path(name)).unwrap();
        let options = "-qF -m0 -T largefile -J size=8 -E lazy_journal_init=1";
        yard.spawn("mkfs.ext4", options.split(' ').chain([&*image])).exits(0);
        yard.spawn("mount", ["-o", "loop,noinit_itable", &image, name]).exits(0);
        Self(yard.path(name))
    }

    pub fn in_memory(yard: &Yard, name: &str) -> Self {
        fs::create_dir(yard.path(name)).unwrap();
        yard.spawn("mount", ["-t", "tmpfs", "-o", "size=256M", "tmpfs", name]).exits(0);
        Self(yard.path(name))
    }

    fn run(&self, program: &str, option: &str) -> bool {
        Command::new(program).arg(option).arg(&self.0).output().is_ok_and(|it| it.status.success())
    }

    fn hang(&self, time: Duration) {
        assert!(self.run("fsfreeze", "--freeze"));
        sleep(time);
        assert!(self.run("fsfreeze", "--unfreeze"));
    }

    fn fill(&self, time: Duration) {
        let path = self.0.join("filler");
        let filler = File::create(&path).unwrap();
        // What the server frees meanwhile is taken once more.
        for _ in 0..2 {
            let _ = fallocate(&filler, FallocateFlags::empty(), 0, DISK_BYTES);
            sleep(time / 2);
        }
        drop(filler);
        fs::remove_file(path).unwrap();
        // ext4 gives the blocks out again only when it has committed.
        File::open(&self.0).and_then(|top| top.sync_all()).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.run("fsfreeze", "--unfreeze");
        self.run("umount", "--lazy");
    }
}

/// The side disk has one library, and a half of a mirrored staging. The main disk has all the rest.
pub fn misbehave(episode: &Episode, random: &mut Rng) {
    episode.pause(random, 5000);
    let _redundancy = episode.redundancy.lock();
    let (name, disk) = [("main", &episode.main), ("side", &episode.side)][random.usize(..3).min(1)];
    // Some hangs are longer than `array.timeout`, and some are not.
    let time = Duration::from_millis(random.u64(100..2200));
    if random.bool() {
        episode.note("hangs", format!("{name} hangs for {time:?}"));
        episode.during(Trouble::Hang, || disk.hang(time));
    } else {
        episode.note("full disks", format!("{name} is full for {time:?}"));
        episode.during(Trouble::Full, || disk.fill(time));
    }
}
