//! Where the server listens.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::Context;
use listenfd::ListenFd;
use rustix::net::AddressFamily;
use rustix::net::sockopt::{socket_acceptconn, socket_domain};
use tokio::net::{TcpListener, TcpSocket};
use tracing::warn;

use crate::cli::control::PrivateSocket;
use crate::cli::terminal::bad_usage;
use crate::nbd::Listener;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:10809";

/// It is checked before the array is made, and opened once that is ready.
pub enum Address {
    Tcp(TcpSocket),
    Unix(PathBuf),
    InheritedTcp(std::net::TcpListener),
    /// With its name, if the program before a reload made that.
    InheritedUnix(UnixListener, Option<PathBuf>),
}

/// A listener, with the two ways to name it.
pub struct Endpoint {
    pub listener: Listener,
    /// The name of a Unix socket that is the server's to remove.
    pub name: Option<PrivateSocket>,
    pub uri: String,
    /// The arguments for nbd-client.
    pub client: String,
}

/// The sockets that systemd passed. This changes the environment, so call it before any thread.
pub fn inherited() -> anyhow::Result<Vec<Address>> {
    let mut sockets = ListenFd::from_env();
    let count = sockets.len();
    let take = |index| {
        let tcp = listening(sockets.take_tcp_listener(index)).map(Address::InheritedTcp);
        let unix = listening(sockets.take_unix_listener(index));
        tcp.or(unix.map(|it| Address::InheritedUnix(it, None))).context(
            "a socket in LISTEN_FDS does not listen for streams. Use ListenStream= and Accept=no",
        )
    };
    (0..count).map(take).collect()
}

fn listening<S: AsFd>(taken: io::Result<Option<S>>) -> Option<S> {
    taken.ok()?.filter(|socket| socket_acceptconn(socket) == Ok(true))
}

pub fn bind(address: &str) -> anyhow::Result<Address> {
    let resolved = address.to_socket_addrs().map(|all| all.min_by_key(SocketAddr::is_ipv6));
    let Ok(Some(resolved)) = resolved else {
        return Err(bad_usage(format!(
            "{address} is no address to listen on. Give HOST:PORT, such as {DEFAULT_ADDRESS}"
        )));
    };
    let socket = if resolved.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(resolved).with_context(|| format!("cannot listen on {address}"))?;
    Ok(Address::Tcp(socket))
}

impl Address {
    pub fn handed_over(socket: OwnedFd, own_path: Option<PathBuf>) -> io::Result<Self> {
        Ok(match socket_domain(&socket)? {
            AddressFamily::UNIX => Self::InheritedUnix(socket.into(), own_path),
            _ => Self::InheritedTcp(socket.into()),
        })
    }

    pub fn listen_on_tcp(self) -> anyhow::Result<TcpListener> {
        match self {
            Self::Tcp(socket) => {
                let address = socket.local_addr()?;
                socket.listen(1024).with_context(|| format!("cannot listen on {address}"))
            }
            Self::InheritedTcp(listener) => {
                listener.set_nonblocking(true)?;
                Ok(TcpListener::from_std(listener)?)
            }
            Self::Unix(_) | Self::InheritedUnix(..) => anyhow::bail!("the socket is not for TCP"),
        }
    }

    pub fn open(self, tls: bool) -> anyhow::Result<Endpoint> {
        match self {
            Self::Tcp(_) | Self::InheritedTcp(_) => Endpoint::tcp(self.listen_on_tcp()?, tls),
            Self::Unix(path) => {
                let (name, listener) = PrivateSocket::bind(&path)
                    .with_context(|| format!("cannot listen on {}", path.display()))?;
                Endpoint::unix(listener, Some(name), tls)
            }
            Self::InheritedUnix(listener, path) => {
                Endpoint::unix(listener, path.map(PrivateSocket::adopt), tls)
            }
        }
    }
}

impl Endpoint {
    fn tcp(listener: TcpListener, tls: bool) -> anyhow::Result<Self> {
        let address = listener.local_addr()?;
        if !tls && !address.ip().is_loopback() {
            warn!(
                "listening on {address} without TLS: anyone who can reach it can read and write the drive. Set tls.certificates"
            );
        }
        Ok(Self {
            listener: Listener::Tcp(listener),
            name: None,
            uri: format!("{}://{address}", scheme(tls)),
            client: format!("{} {}", address.ip(), address.port()),
        })
    }

    fn unix(socket: UnixListener, name: Option<PrivateSocket>, tls: bool) -> anyhow::Result<Self> {
        let path = match &name {
            Some(name) => name.path().to_owned(),
            None => socket.local_addr()?.as_pathname().map(Path::to_owned).unwrap_or_default(),
        };
        socket.set_nonblocking(true)?;
        Ok(Self {
            listener: Listener::Unix(tokio::net::UnixListener::from_std(socket)?),
            name,
            uri: format!("{}+unix:///?socket={}", scheme(tls), escape(&path)),
            client: format!("-unix {}", path.display()),
        })
    }
}

fn scheme(tls: bool) -> &'static str {
    if tls { "nbds" } else { "nbd" }
}

fn escape(path: &Path) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-~".contains(&byte);
    let escape = |&byte: &u8| {
        if plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    };
    path.as_os_str().as_encoded_bytes().iter().map(escape).collect()
}
