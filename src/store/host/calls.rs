//! The system calls whose effect depends on the kernel and the filesystem.

use std::fs::{self, OpenOptions};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{Advice, AtFlags, CWD, IFlags, Mode, OFlags, ResolveFlags, StatxFlags};
use rustix::io::{Errno, ReadWriteFlags};

use crate::base::BLOCK_BYTES;
use crate::store::{FileId, Stat, is_io_error};

/// As `statfs` names it.
const BTRFS: u32 = 0x9123_683e;
/// ext2 to ext4, XFS, Btrfs and tmpfs.
const HONOUR_DSYNC: [u32; 4] = [0xef53, 0x5846_5342, BTRFS, 0x0102_1994];

/// Has Btrfs overwrite a file in place, so that a full disk takes what it has space for already.
/// That can be asked only while the file is empty, and the array does without if it is refused.
pub fn forbid_copy_on_write(file: &fs::File) {
    if rustix::fs::fstatfs(file).is_ok_and(|found| found.f_type as u32 == BTRFS) {
        let _ = rustix::fs::ioctl_getflags(file)
            .and_then(|flags| rustix::fs::ioctl_setflags(file, flags | IFlags::NOCOW));
    }
}

/// Whether `RWF_DSYNC` is known to sync on the file's filesystem. FUSE with direct I/O accepts the
/// flag and does nothing, so a filesystem that is not known to honour it gets a real sync.
pub fn honours_dsync(file: &fs::File) -> bool {
    rustix::fs::fstatfs(file).is_ok_and(|found| HONOUR_DSYNC.contains(&(found.f_type as u32)))
}

/// What the kernel has cached of a file, if it needs to ask no disk and no server.
pub fn cached_stat(path: &Path) -> Option<Stat> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let file = rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).ok()?;
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let wanted = StatxFlags::INO | StatxFlags::SIZE;
    let found = rustix::fs::statx(file, "", flags, wanted).ok()?;
    let device = rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor);
    Some(Stat { id: FileId(device, found.stx_ino), bytes: found.stx_size })
}

/// Old kernels and sandboxes refuse `preadv2` and `pwritev2`, or their flags.
fn is_refusal(error: Errno) -> bool {
    matches!(error, Errno::NOSYS | Errno::OPNOTSUPP | Errno::PERM)
}

/// Writes some of the buffers, and syncs what it wrote.
pub fn write_dsync(file: &fs::File, buffers: &[IoSlice<'_>], at: u64) -> Result<usize, Errno> {
    match rustix::io::pwritev2(file, buffers, at, ReadWriteFlags::DSYNC) {
        Err(error) if is_refusal(error) => {
            let written = rustix::io::pwritev(file, buffers, at)?;
            rustix::fs::fdatasync(file).map(|()| written)
        }
        other => other,
    }
}

#[expect(unsafe_code, reason = "rustix has no sync_file_range")]
pub fn start_write_back(file: &fs::File, at: u64, bytes: u64) {
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes only integers, and `file` keeps its descriptor open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), at as _, bytes as _, flags) };
}

/// Fills some of the buffers. With `cached_only` it fails with `AGAIN` rather than wait.
pub fn read(
    file: &fs::File,
    buffers: &mut [IoSliceMut<'_>],
    at: u64,
    cached_only: bool,
) -> Result<usize, Errno> {
    let flags = if cached_only { ReadWriteFlags::NOWAIT } else { ReadWriteFlags::empty() };
    match rustix::io::preadv2(file, buffers, at, flags) {
        Ok(0) if cached_only => Err(Errno::AGAIN),
        Err(error) if is_refusal(error) && cached_only => Err(Errno::AGAIN),
        Err(error) if is_refusal(error) => rustix::io::preadv(file, buffers, at),
        other => other,
    }
}

/// Reads what the device holds, past the host's cache. `path` is where `file` was opened.
pub fn read_device(file: &fs::File, path: &Path, at: u64, out: &mut [u8]) -> io::Result<()> {
    match read_direct(file, path, at, out) {
        Err(error) if !is_io_error(&error) => {}
        other => return other,
    }
    // Without direct I/O, the pages are dropped before and after. Only clean ones can be. The sync
    // has a descriptor of its own, so that `file` still gets to report a failed write-back.
    let start = at - at % BLOCK_BYTES as u64;
    let length = (at + out.len() as u64).next_multiple_of(BLOCK_BYTES as u64) - start;
    let forget = || _ = rustix::fs::fadvise(file, start, length.try_into().ok(), Advice::DontNeed);
    let _ = fs::File::open(path).and_then(|other| other.sync_data());
    forget();
    file.read_exact_at(out, at).inspect(|()| forget())
}

/// The kernel writes back the range's dirty pages first.
fn read_direct(file: &fs::File, path: &Path, at: u64, out: &mut [u8]) -> io::Result<()> {
    let flags = OFlags::DIRECT.bits() as i32;
    let direct = OpenOptions::new().read(true).custom_flags(flags).open(path)?;
    let identity = |file: &fs::File| file.metadata().map(|found| (found.dev(), found.ino()));
    if identity(&direct)? != identity(file)? {
        return Err(io::ErrorKind::NotFound.into());
    }
    // The offset, the length and the memory must all be aligned.
    let skipped = at as usize % BLOCK_BYTES;
    let length = (skipped + out.len()).next_multiple_of(BLOCK_BYTES);
    let mut memory = vec![0; length + BLOCK_BYTES];
    let start = memory.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
    let aligned = &mut memory[start..start + length];
    direct.read_exact_at(aligned, at - skipped as u64)?;
    out.copy_from_slice(&aligned[skipped..skipped + out.len()]);
    Ok(())
}
