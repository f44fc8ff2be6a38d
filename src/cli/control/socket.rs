//! Unix sockets that only their owner can use, however long their directory's path is.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

/// A socket's name, which is removed when this is dropped.
pub struct PrivateSocket(PathBuf);

/// Runs `work` with a short path for `path`, since a socket's address holds only 107 bytes.
fn shortened<R>(path: &Path, work: impl FnOnce(&Path) -> io::Result<R>) -> io::Result<R> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if path.as_os_str().len() > 100 => {
            let parent = File::open(parent)?;
            work(&Path::new("/proc/self/fd").join(parent.as_raw_fd().to_string()).join(name))
        }
        _ => work(path),
    }
}

pub fn connect(path: &Path) -> io::Result<UnixStream> {
    shortened(path, |path| UnixStream::connect(path))
}

impl PrivateSocket {
    /// Fails unless `path` is free, or a socket that a dead server left.
    pub fn check(path: &Path) -> io::Result<()> {
        match fs::symlink_metadata(path) {
            Ok(found) if !found.file_type().is_socket() => {
                Err(io::Error::other("it exists and is not a socket"))
            }
            Ok(_) if connect(path).is_ok() => {
                Err(io::Error::other("another server is listening there"))
            }
            Ok(_) => Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fs::metadata(path.with_file_name(".")).map(drop)
            }
            Err(error) => Err(error),
        }
    }

    /// The name appears only once the socket is private and listening.
    pub fn bind(path: &Path) -> io::Result<(Self, UnixListener)> {
        Self::check(path)?;
        let private = Permissions::from_mode(0o700);
        let hidden =
            tempfile::Builder::new().permissions(private).tempdir_in(path.with_file_name("."))?;
        let temporary = hidden.path().join("s");
        let listener = shortened(&temporary, |path| UnixListener::bind(path))?;
        fs::set_permissions(&temporary, Permissions::from_mode(0o600))?;
        crate::store::keep_owner(&temporary)?;
        fs::rename(&temporary, path)?;
        Ok((Self(path.to_owned()), listener))
    }

    /// The name of a socket that this process has inherited.
    pub fn adopt(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for PrivateSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
