//! Where an array's server takes commands.
//!
//! That is a socket in the array's directory. A disk that is full or read-only, or whose filesystem
//! has no sockets, cannot hold one, so there it is an abstract socket. Anyone may use such a name,
//! so each end checks who the other is.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;

use super::{PrivateSocket, socket};
use crate::engine::controller_directory;

pub fn socket_path(directory: &Path) -> PathBuf {
    controller_directory(directory).join("control.sock")
}

fn abstract_name(directory: &Path) -> io::Result<SocketAddr> {
    let found = directory.metadata()?;
    SocketAddr::from_abstract_name(format!("railyard/{:x}/{:x}", found.dev(), found.ino()))
}

/// Whether the other end is root, this process's user or the array's owner.
pub fn is_trusted(stream: &UnixStream, directory: &Path) -> bool {
    let owns = |user| controller_directory(directory).metadata().is_ok_and(|it| it.uid() == user);
    socket_peercred(stream)
        .is_ok_and(|peer| peer.uid.is_root() || peer.uid == geteuid() || owns(peer.uid.as_raw()))
}

pub fn listen(directory: &Path) -> io::Result<(Option<PrivateSocket>, UnixListener)> {
    let path = socket_path(directory);
    PrivateSocket::check(&path)?;
    match PrivateSocket::bind(&path) {
        Ok((name, listener)) => Ok((Some(name), listener)),
        Err(error) => {
            tracing::info!(
                "commands go by an abstract socket, since {} cannot be made: {error}",
                path.display()
            );
            Ok((None, UnixListener::bind_addr(&abstract_name(directory)?)?))
        }
    }
}

/// The name of a listener that this process has inherited, unless it is abstract.
pub fn adopt(directory: &Path, listener: &UnixListener) -> io::Result<Option<PrivateSocket>> {
    let is_named = listener.local_addr()?.as_abstract_name().is_none();
    Ok(is_named.then(|| PrivateSocket::adopt(socket_path(directory))))
}

pub fn connect(directory: &Path) -> io::Result<UnixStream> {
    socket::connect(&socket_path(directory)).or_else(|error| {
        let stream = abstract_name(directory).and_then(|name| UnixStream::connect_addr(&name));
        stream.ok().filter(|stream| is_trusted(stream, directory)).ok_or(error)
    })
}
