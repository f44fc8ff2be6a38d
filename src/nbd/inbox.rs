//! The bytes that a client has sent, read many requests at a time.

use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use super::liveness::Link;
use super::memory::RESERVE_BYTES;
use super::request::HEADER_BYTES;
use super::socket::ReadHalf;

const BUFFER_BYTES: usize = 33 << 10;
/// The longest payload that is used where it lies. Longer ones go straight to a lease.
pub const SMALL_PAYLOAD_BYTES: usize = RESERVE_BYTES;

/// Tells the link whenever it waits for the client.
struct LinkedReader(ReadHalf, Arc<Link>);

impl AsyncRead for LinkedReader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.1.set_starved(false);
        let read = Pin::new(&mut self.0).poll_read(context, out);
        self.1.set_starved(read.is_pending());
        read
    }
}

pub struct Inbox {
    reader: LinkedReader,
    buffer: Box<[u8]>,
    unread: Range<usize>,
    /// A long payload tends to follow another, and what is read ahead of it has to be copied.
    expects_long_payload: bool,
    /// When the socket was last read, which spares a look at the clock for each request.
    pub filled_at: Instant,
}

impl Inbox {
    pub fn new(reader: ReadHalf, link: Arc<Link>, mut unread: Vec<u8>) -> Self {
        let held = unread.len();
        unread.resize(held.max(BUFFER_BYTES), 0);
        Self {
            reader: LinkedReader(reader, link),
            buffer: unread.into(),
            unread: 0..held,
            expects_long_payload: false,
            filled_at: Instant::now(),
        }
    }

    /// The socket and what is held, with which another server could read on.
    pub fn share(&self) -> Result<(Arc<OwnedFd>, Vec<u8>), String> {
        self.reader.0.descriptor().ok_or("it uses TLS")?;
        let socket = self.reader.1.socket().ok_or("too many files were open when it connected")?;
        Ok((socket, self.buffer[self.unread.clone()].to_vec()))
    }

    pub fn holds(&self, bytes: usize) -> bool {
        self.unread.len() >= bytes
    }

    /// Reads until `bytes` are held: a header, or a small payload.
    pub async fn fill(&mut self, bytes: usize) -> io::Result<()> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        let limit = match std::mem::take(&mut self.expects_long_payload) {
            true => bytes.max(16 * HEADER_BYTES),
            false => BUFFER_BYTES,
        };
        while !self.holds(bytes) {
            match self.reader.read(&mut self.buffer[self.unread.end..limit]).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => self.unread.end += count,
            }
        }
        self.filled_at = Instant::now();
        Ok(())
    }

    /// Takes up to `bytes` of what is held.
    pub fn take(&mut self, bytes: usize) -> &[u8] {
        let start = self.unread.start;
        self.unread.start += bytes.min(self.unread.len());
        &self.buffer[start..self.unread.start]
    }

    pub async fn read_long(&mut self, out: &mut [u8]) -> io::Result<()> {
        self.expects_long_payload = true;
        let held = self.take(out.len());
        let (start, rest) = out.split_at_mut(held.len());
        start.copy_from_slice(held);
        self.reader.read_exact(rest).await.map(drop)
    }

    pub async fn discard(&mut self, mut bytes: usize) -> io::Result<()> {
        while bytes > 0 {
            if !self.holds(1) {
                self.fill(1).await?;
            }
            bytes -= self.take(bytes).len();
        }
        Ok(())
    }
}
