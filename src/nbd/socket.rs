//! TCP and Unix sockets behind one pair of types.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustix::net::{AddressFamily, sockopt};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream, tcp, unix};

use crate::volume::Peer;

/// Lets a large reply leave in one call. The kernel caps it at `net.core.wmem_max`.
const UNIX_SEND_BUFFER_BYTES: usize = 2 << 20;

pub type ReadHalf = Box<dyn SocketReader>;
pub type WriteHalf = Box<dyn AsyncWrite + Send + Sync + Unpin>;

pub trait SocketReader: AsyncRead + Send + Sync + Unpin {
    /// The socket, if that is all there is to the connection.
    fn descriptor(&self) -> Option<BorrowedFd<'_>>;
}

impl SocketReader for tcp::OwnedReadHalf {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_ref().as_fd())
    }
}

impl SocketReader for unix::OwnedReadHalf {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_ref().as_fd())
    }
}

/// That of an encrypted stream, whose keys no other program has.
impl<T: AsyncRead + Send + Sync> SocketReader for tokio::io::ReadHalf<T> {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Tcp(listener) => listener.as_fd(),
            Self::Unix(listener) => listener.as_fd(),
        }
    }
}

impl Listener {
    pub(super) fn poll_accept(&self, context: &mut Context<'_>) -> Poll<io::Result<Socket>> {
        Poll::Ready(Ok(match self {
            Self::Tcp(listener) => {
                let (stream, address) = ready!(listener.poll_accept(context))?;
                Socket::tcp(stream, address.to_string())
            }
            Self::Unix(listener) => Socket::unix(ready!(listener.poll_accept(context))?.0),
        }))
    }
}

/// A client's connection. It works without its tuning, so failures to tune are ignored.
pub struct Socket {
    pub reader: ReadHalf,
    pub writer: WriteHalf,
    /// Another descriptor of it, beneath any TLS, through which others watch and end it. There is none
    /// if the process had none to spare.
    pub handle: Option<Arc<OwnedFd>>,
    pub peer: Peer,
}

impl Socket {
    /// One that another server has accepted, and so does not block.
    pub(super) fn inherit(socket: OwnedFd) -> io::Result<Self> {
        if sockopt::socket_domain(&socket)? == AddressFamily::UNIX {
            return Ok(Self::unix(UnixStream::from_std(socket.into())?));
        }
        let stream = TcpStream::from_std(socket.into())?;
        let peer = stream.peer_addr()?.to_string();
        Ok(Self::tcp(stream, peer))
    }

    fn plain(reader: ReadHalf, writer: WriteHalf, address: String) -> Self {
        let handle = reader.descriptor().and_then(|it| it.try_clone_to_owned().ok()).map(Arc::new);
        Self { reader, writer, handle, peer: Peer { address, ..Peer::default() } }
    }

    /// Leaves the buffers alone, since a set size would turn off TCP's own, larger, tuning.
    fn tcp(stream: TcpStream, peer: String) -> Self {
        let _ = stream.set_nodelay(true);
        // A host that vanishes would otherwise keep its place among the connections for ever.
        let _ = sockopt::set_socket_keepalive(&stream, true);
        let (reader, writer) = stream.into_split();
        Self::plain(Box::new(reader), Box::new(writer), peer)
    }

    fn unix(stream: UnixStream) -> Self {
        let _ = sockopt::set_socket_send_buffer_size(&stream, UNIX_SEND_BUFFER_BYTES);
        let pid = stream.peer_cred().ok().and_then(|credentials| credentials.pid());
        let pid = pid.filter(|pid| *pid != 0);
        let peer = pid.map_or_else(|| Peer::ANONYMOUS.into(), |pid| format!("process {pid}"));
        let (reader, writer) = stream.into_split();
        Self::plain(Box::new(reader), Box::new(writer), peer)
    }
}

/// Writes all of `bytes`, and leaves none of them waiting in the TLS layer.
pub async fn send(writer: &mut WriteHalf, bytes: &[u8]) -> io::Result<()> {
    writer.write_all(bytes).await?;
    writer.flush().await
}

/// Reads past a payload that will not be used, in constant memory.
pub async fn discard(reader: &mut ReadHalf, bytes: u64) -> io::Result<()> {
    let mut payload = tokio::io::AsyncReadExt::take(reader, bytes);
    if tokio::io::copy(&mut payload, &mut tokio::io::sink()).await? < bytes {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}
