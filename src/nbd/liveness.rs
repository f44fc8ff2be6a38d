//! Whether a client is alive, as far as its socket shows.
//!
//! A Unix socket shows a hang-up at once. Over TCP it waits behind all that the dead process had
//! queued, and only a reply brings it out: the other host answers that with a reset.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::Shutdown;

/// How often a socket is looked at by one who waits for it to tell.
pub const LIVENESS_INTERVAL: Duration = Duration::from_millis(2);
/// The same for a watch that lasts as long as its connection.
const HANG_UP_INTERVAL: Duration = Duration::from_millis(20);
/// A host that has ignored so many retransmissions has vanished. That takes 6 s on a local network.
const VANISHED_RETRANSMISSIONS: u8 = 5;

/// A connection, as the others see it.
pub struct Link {
    socket: Option<Arc<OwnedFd>>,
    /// Whether the connection has begun all that it has read, and is waiting for more.
    is_starved: AtomicBool,
}

/// How many bytes a TCP socket had sent by some moment.
#[derive(Clone, Copy, Default)]
pub struct Sent(u64);

impl Link {
    pub fn new(socket: Option<Arc<OwnedFd>>) -> Self {
        Self { socket, is_starved: false.into() }
    }

    pub fn socket(&self) -> Option<Arc<OwnedFd>> {
        self.socket.clone()
    }

    pub fn set_starved(&self, is_starved: bool) {
        self.is_starved.store(is_starved, SeqCst);
    }

    pub fn sent(&self) -> Sent {
        let sent = |it: libc::tcp_info| {
            it.tcpi_bytes_sent.saturating_sub(it.tcpi_bytes_retrans).max(it.tcpi_bytes_acked)
        };
        Sent(self.socket.as_deref().and_then(tcp_info).map_or(0, sent))
    }

    /// Whether the client was alive at some time after `sent`, or else has left nothing unread.
    pub fn is_alive(&self, sent: Sent) -> bool {
        let Some(socket) = &self.socket else { return self.is_starved.load(SeqCst) };
        let Ok(events) = events_of(socket) else { return false };
        tcp_info(socket).is_none_or(|tcp| {
            // A process that dies with replies unread resets its connection.
            let is_not_reading = tcp.tcpi_notsent_bytes > 0 && tcp.tcpi_unacked == 0;
            // The socket first, since the flag is cleared before bytes are taken from it.
            let is_drained = events.is_empty() && self.is_starved.load(SeqCst);
            tcp.tcpi_bytes_acked > sent.0 || is_not_reading || is_drained
        })
    }

    /// Fails if the client has died. One that has only ended its requests still accepts replies.
    pub async fn check(&self) -> io::Result<()> {
        let Some(socket) = &self.socket else { return Ok(()) };
        while events_of(socket)?.contains(PollFlags::RDHUP)
            && tcp_info(socket).is_some_and(|tcp| tcp.tcpi_unacked > 0)
        {
            tokio::time::sleep(LIVENESS_INTERVAL).await;
        }
        Ok(())
    }

    /// Returns once the client is known to have died.
    pub async fn death(&self) -> io::Error {
        loop {
            match self.check().await {
                Ok(()) => tokio::time::sleep(LIVENESS_INTERVAL).await,
                Err(cause) => return cause,
            }
        }
    }

    /// Ends the connection if the client's host has vanished, which TCP takes 15 minutes to admit.
    pub fn end_if_vanished(&self) {
        if let Some(socket) = &self.socket
            && events_of(socket).is_ok()
            && tcp_info(socket).is_some_and(|tcp| tcp.tcpi_retransmits >= VANISHED_RETRANSMISSIONS)
        {
            tracing::warn!("closed a connection whose host is silent, since a new client waits");
            self.shut_down();
        }
    }

    pub fn shut_down(&self) {
        self.socket.iter().for_each(|socket| _ = rustix::net::shutdown(socket, Shutdown::Both));
    }

    /// Returns once the client has hung up, even if some of what it sent is still unread.
    pub async fn hang_up(&self) -> io::Result<()> {
        let socket = self.socket.as_ref().ok_or(io::ErrorKind::NotFound)?;
        while events_of(socket).is_ok_and(|events| !events.contains(PollFlags::RDHUP)) {
            tokio::time::sleep(HANG_UP_INTERVAL).await;
        }
        Ok(())
    }
}

/// Fails if the socket is closed both ways.
fn events_of(socket: &OwnedFd) -> io::Result<PollFlags> {
    let mut polled = [PollFd::new(socket, PollFlags::IN | PollFlags::RDHUP)];
    rustix::io::retry_on_intr(|| rustix::event::poll(&mut polled, Some(&Timespec::default())))?;
    let events = polled[0].revents();
    let is_closed = events.intersects(PollFlags::HUP | PollFlags::ERR);
    if is_closed { Err(io::ErrorKind::ConnectionReset.into()) } else { Ok(events) }
}

/// None for a Unix socket. Fields that an old kernel lacks are zero.
#[expect(unsafe_code, reason = "rustix has no TCP_INFO")]
fn tcp_info(socket: &OwnedFd) -> Option<libc::tcp_info> {
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: the structure is all integers, and the kernel writes no more than `length` of it.
    unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let (socket, out) = (socket.as_raw_fd(), (&raw mut info).cast());
        (libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, out, &mut length) == 0)
            .then_some(info)
    }
}
