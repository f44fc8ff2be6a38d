//! ext4 images of a file tree that changes a little every night.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use fastrand::Rng;
use tempfile::TempDir;

use crate::bench::{Bench, MIB};
use crate::process::output;
use crate::server::{Server, disk_bytes};

/// A copy of a tree, and room for its images.
pub struct Tree(TempDir);

fn copy(from: &Path, to: &Path) -> Result<()> {
    output(Command::new("cp").args(["-R", "-P", "--preserve=timestamps", "--"]).args([from, to]))
        .map(drop)
}

fn find_files(directory: &Path, found: &mut Vec<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        match entry.file_type()? {
            kind if kind.is_dir() => find_files(&entry.path(), found)?,
            kind => found.extend(kind.is_file().then(|| entry.path())),
        }
    }
    Ok(())
}

impl Tree {
    pub fn copy(bench: &Bench, source: &Path) -> Result<Self> {
        let tree = Self(bench.directory()?);
        fs::create_dir(tree.root())?;
        copy(&source.canonicalize()?, &tree.root().join("first")).map(|()| tree)
    }

    fn root(&self) -> PathBuf {
        self.0.path().join("root")
    }

    fn image_bytes(&self) -> Result<u64> {
        Ok((2 * disk_bytes(&self.root())? as u64 + 64 * MIB).next_multiple_of(MIB) + 4096)
    }

    fn image(&self, name: &str, bytes: u64) -> Result<PathBuf> {
        let image = self.0.path().join(name);
        fs::File::create(&image)?.set_len(bytes)?;
        let mut mkfs = Command::new("mkfs.ext4");
        mkfs.args(["-q", "-b", "4096", "-i", "8192", "-d"]).arg(self.root()).arg(&image);
        output(&mut mkfs).map(|_| image)
    }

    pub fn image_of_two_copies(&self) -> Result<PathBuf> {
        let second = self.root().join("second");
        copy(&self.root().join("first"), &second)?;
        let image = self.image("twice", self.image_bytes()?)?;
        fs::remove_dir_all(second)?;
        Ok(image)
    }

    /// Each is made afresh, so one file that grows moves all those after it. Every night, one file
    /// in 200 grows, one in 1,000 goes, and as many are new.
    pub fn nightly_images(&self, nights: u64) -> Result<Vec<PathBuf>> {
        let bytes = self.image_bytes()?;
        let night = |night: u64| {
            let (mut files, mut random) = (Vec::new(), Rng::with_seed(night));
            find_files(&self.root(), &mut files)?;
            files.sort();
            for file in files {
                let changed = match random.u32(..1000) {
                    0..5 => file,
                    5 => file.with_added_extension(night.to_string()),
                    6 => {
                        fs::remove_file(file)?;
                        continue;
                    }
                    _ => continue,
                };
                let text: Vec<_> = (0..random.u32(1..8192)).map(|_| random.u8(..)).collect();
                fs::File::options().create(true).append(true).open(changed)?.write_all(&text)?;
            }
            self.image(&format!("night-{night}"), bytes)
        };
        (0..nights).map(night).collect()
    }
}

fn escaped(path: &Path) -> String {
    path.display().to_string().replace(',', ",,")
}

/// An image, in the options of qemu-img.
pub fn in_file(image: &Path) -> String {
    format!("driver=raw,file.filename={}", escaped(image))
}

/// The same for its place in an export.
pub fn on_drive(server: &Server, export: &str, offset: u64, image: &Path) -> Result<String> {
    Ok(format!(
        "driver=raw,offset={offset},size={},file.driver=nbd,file.export={export},\
         file.server.type=unix,file.server.path={}",
        image.metadata()?.len(),
        escaped(&server.socket)
    ))
}
