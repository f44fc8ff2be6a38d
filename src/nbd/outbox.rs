//! The sending side of a connection, which its requests take turns at.

use std::io;
use std::sync::Arc;

use tokio::io::AsyncWriteExt;
use tokio::sync::{Mutex, MutexGuard, SetOnce};

use super::memory::{Account, Pool};
use super::reply::{DATA_HEADER_BYTES, Replies};
use super::socket::{self, WriteHalf};

/// Replies are gathered up to this size, which a processor's cache still holds.
pub const BATCH_BYTES: usize = 256 << 10;

pub struct Outbox {
    writer: Mutex<WriteHalf>,
    /// Set once a reply has been cut short, since whatever followed would pass for its data.
    closed: SetOnce<()>,
}

impl Outbox {
    pub fn new(writer: WriteHalf) -> Self {
        Self { writer: Mutex::new(writer), closed: SetOnce::new() }
    }

    /// Fails once nothing more can be sent, to spare the work of making replies.
    pub fn check(&self) -> io::Result<()> {
        if self.closed.initialized() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }

    pub async fn closed(&self) {
        self.closed.wait().await;
    }

    pub async fn send(&self, bytes: &[u8]) -> io::Result<()> {
        self.turn().await.send(bytes).await
    }

    pub async fn turn(&self) -> Turn<'_> {
        Turn { outbox: self, writer: self.writer.lock().await }
    }
}

/// The sole right to send.
pub struct Turn<'a> {
    outbox: &'a Outbox,
    writer: MutexGuard<'a, WriteHalf>,
}

impl Turn<'_> {
    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.outbox.check()?;
        let sent = socket::send(&mut self.writer, bytes).await;
        if sent.is_err() {
            self.close().await;
        }
        sent
    }

    pub async fn close(&mut self) {
        if self.outbox.closed.set(()).is_ok() {
            // The client may be gone already.
            let _ = self.writer.shutdown().await;
        }
    }
}

/// Replies that will leave in one write. It holds no memory while it is empty.
pub struct ReplyBatch {
    /// Its own, so that it never waits for a buffer that a slow request holds.
    account: Arc<Account>,
    replies: Option<Replies>,
}

impl ReplyBatch {
    pub fn new(pool: &Arc<Pool>) -> Self {
        Self { account: Account::new(pool), replies: None }
    }

    /// Makes room for `bytes` if memory allows, and for a block with its header in any case.
    pub async fn reserve(&mut self, bytes: usize, outbox: &Outbox) -> io::Result<&mut Replies> {
        if self.replies.as_ref().is_some_and(|replies| replies.room() < bytes) {
            self.send(outbox).await?;
        }
        match &mut self.replies {
            Some(replies) => Ok(replies),
            empty => {
                let wanted = bytes.saturating_sub(DATA_HEADER_BYTES).max(BATCH_BYTES);
                Ok(empty.insert(Replies::new(self.account.lease(wanted).await)))
            }
        }
    }

    pub async fn send(&mut self, outbox: &Outbox) -> io::Result<()> {
        match self.replies.take() {
            Some(replies) if !replies.bytes().is_empty() => outbox.send(replies.bytes()).await,
            _ => Ok(()),
        }
    }
}
