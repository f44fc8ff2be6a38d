//! Requests that may wait. Each is a task of its own, which calls the volume on a thread that may
//! block.
//!
//! A task holds at most one lease, and never asks for one during its turn to send. So whoever waits
//! for memory waits only for the volume or for the client.

use std::borrow::Cow;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::export::Export;
use super::failure::Failure;
use super::liveness::Link;
use super::memory::{Account, LeasedBuffer, bytes_of, first_piece};
use super::order::WriteOrder;
use super::outbox::{BATCH_BYTES, Outbox};
use super::reply::{DATA_HEADER_BYTES, Replies, STATUS_BYTES};
use super::request::{Command, Request};
use super::shared::Shared;
use super::wire::command_flag::{FUA, NO_HOLE, REQ_ONE};
use super::wire::violation;
use crate::base::{self, Error, Wait};
use crate::model::clock::ClientId;
use crate::volume::Volume;

/// Room for 2,048 extents. The client asks again for the rest.
const EXTENTS_BYTES: usize = 16 << 10;

/// What a connection shares with its deferred requests.
pub struct Client {
    pub shared: Arc<Shared>,
    pub id: ClientId,
    pub peer: String,
    pub link: Arc<Link>,
    pub export: Export,
    pub order: Arc<WriteOrder>,
    pub account: Arc<Account>,
    pub outbox: Outbox,
}

/// What is left to do of a write.
#[derive(Default)]
pub struct Unwritten {
    /// The last piece that had to wait.
    pub piece: Option<(Range<u64>, LeasedBuffer)>,
    /// How the pieces before it fared, once they have all ended.
    pub earlier: Option<oneshot::Receiver<base::Result<()>>>,
}

impl Unwritten {
    pub fn bytes(&self) -> Range<u64> {
        self.piece.as_ref().map_or(0..0, |(bytes, _)| bytes.clone())
    }
}

impl Client {
    /// Whether a change has to be flushed before it is answered.
    pub fn must_flush(&self, request: &Request) -> bool {
        request.has(FUA) || self.export.volume.writes_through()
    }

    /// It comes before the reply.
    pub fn record(&self, request: &Request, outcome: &Result<(), Failure>) {
        if let (Err(failure), true) = (outcome, self.export.terms.reconnects)
            && (matches!(failure, Failure::Volume(Error::Stopping)) || self.shared.is_stopping())
        {
            return self.link.shut_down();
        }
        self.shared.observer.finished(&self.peer, request, outcome);
        if let Some(began) = request.traced {
            let error = outcome.as_ref().err().map_or(0, Failure::code);
            let what = (request.command.name(), request.range());
            self.shared.front.trace_request((self.id, &self.peer), what, began, error);
        }
    }

    /// Checks a request, and takes it past the front.
    pub fn admit(&self, request: &mut Request) -> Result<(), Failure> {
        let Shared { front, exports, .. } = &*self.shared;
        request.traced = front.trace_time();
        if self.shared.is_stopping() {
            return Err(Error::Stopping.into());
        }
        request.check(&self.export)?;
        if front.is_active() {
            let is_drive = exports.canonical_name(&self.export.terms.name).is_empty();
            let operation = request.command.operation().filter(|_| is_drive);
            let fua = self.must_flush(request);
            request.verdict = Some(front.intercept(self.id, operation, &request.range(), fua)?);
        }
        Ok(())
    }

    /// The drive as a request finds it.
    pub fn volume(&self, request: &Request) -> Cow<'_, Arc<dyn Volume>> {
        let volume = &self.export.volume;
        let fronted =
            request.verdict.map(|verdict| self.shared.front.around(volume.clone(), verdict));
        fronted.map_or(Cow::Borrowed(volume), Cow::Owned)
    }

    /// Any request but a read or a change.
    pub async fn run(self: Arc<Self>, request: Request) -> io::Result<()> {
        let outcome = match request.command {
            Command::BlockStatus => return self.block_status(request).await,
            Command::Cache => {
                let mut buffer = self.account.lease(request.length as usize).await;
                let bytes = bytes_of(&first_piece(&request.range(), buffer.capacity()));
                self.call(&request, move |volume| {
                    volume.read(request.offset, &mut buffer[..bytes], Wait::Yes)
                })
                .await
            }
            _ => self.flush(&request, |volume| volume.flush()),
        };
        self.answer(request, outcome).await
    }

    /// A trim, or a write of zeros.
    pub async fn zero(&self, request: Request) -> base::Result<()> {
        let zeroed = self.call(&request, move |volume| match request.has(NO_HOLE) {
            true => volume.zero(request.range()),
            false => volume.trim(request.range()),
        });
        zeroed.await
    }

    /// The pieces of a request go in turn, since a thread for each would only wait for the same room.
    pub async fn write(&self, request: Request, unwritten: Unwritten) -> base::Result<()> {
        let has_earlier = unwritten.earlier.is_some();
        if let Some(earlier) = unwritten.earlier {
            earlier.await.unwrap_or(Err(Error::Stopping))?;
        }
        let Some((piece, data)) = unwritten.piece else { return Ok(()) };
        let write = move |volume: &dyn Volume, wait| {
            volume.write(piece.start, &data[..bytes_of(&piece)], wait)
        };
        match has_earlier.then(|| write(&**self.volume(&request), Wait::No)) {
            None | Some(Err(Error::WouldWait)) => {
                self.call(&request, move |volume| write(volume, Wait::Yes)).await
            }
            Some(outcome) => outcome,
        }
    }

    pub async fn answer_change(
        &self,
        request: Request,
        mut outcome: base::Result<()>,
    ) -> io::Result<()> {
        if outcome.is_ok() && self.must_flush(&request) {
            outcome = self.flush(&request, |volume| volume.flush_range(request.range()));
        }
        self.answer(request, outcome).await
    }

    /// Sends a read chunk by chunk, with no blocking thread for as long as it need not wait.
    pub async fn read_cached(self: Arc<Self>, request: Request) -> io::Result<()> {
        let mut rest = request.range();
        while !rest.is_empty() {
            let lease = self.account.lease(bytes_of(&rest).min(BATCH_BYTES)).await;
            let mut replies = Replies::new(lease);
            let piece = replies.next_piece(&rest);
            let read = replies.read(&**self.volume(&request), &request, piece.clone(), Wait::No);
            if let Err(error) = read {
                drop(replies);
                return match error {
                    Error::WouldWait => self.read_sparse(request, rest).await,
                    error => self.answer(request, Err(error)).await,
                };
            }
            rest.start = piece.end;
            self.outbox.send(replies.bytes()).await?;
        }
        self.record(&request, &Ok(()));
        Ok(())
    }

    /// Sends the `rest` of a read, chunk by chunk.
    pub async fn read_sparse(
        self: Arc<Self>,
        request: Request,
        mut rest: Range<u64>,
    ) -> io::Result<()> {
        while !rest.is_empty() {
            let replies = Replies::new(self.account.lease(bytes_of(&rest)).await);
            self.outbox.check()?;
            match self.read_piece(replies, request, &mut rest).await {
                Ok(replies) => self.outbox.send(replies.bytes()).await?,
                Err(error) => return self.answer(request, Err(error)).await,
            }
        }
        self.record(&request, &Ok(()));
        Ok(())
    }

    /// Sends a read whose header promises all of its data. One that overflows its lease is read
    /// twice: first to find any error while it can still be reported, and then to send.
    pub async fn read_whole(self: Arc<Self>, request: Request) -> io::Result<()> {
        let mut replies = Replies::new(self.account.lease(request.length as usize).await);
        let mut rest = request.range();
        let fits = DATA_HEADER_BYTES + request.length as usize <= replies.room();
        while !rest.is_empty() {
            self.outbox.check()?;
            replies = match self.read_piece(replies, request, &mut rest).await {
                Ok(replies) => replies,
                Err(error) => return self.answer(request, Err(error)).await,
            };
        }
        let mut turn = self.outbox.turn().await;
        self.outbox.check()?;
        if fits {
            turn.send(replies.bytes()).await?;
            self.record(&request, &Ok(()));
            return Ok(());
        }
        let mut rest = request.range();
        let mut outcome = Ok(());
        while !rest.is_empty() {
            replies.clear();
            if outcome.is_ok() {
                let piece = replies.next_piece(&rest);
                (replies, outcome) = self.fill(replies, request, piece.clone()).await?;
                match outcome {
                    Ok(()) => rest.start = piece.end,
                    // Nothing has been promised yet.
                    Err(_) if rest == request.range() => break,
                    Err(_) if request.structured => {}
                    Err(error) => {
                        self.record(&request, &Err(error.into()));
                        turn.close().await;
                        return Err(violation("a read failed after its reply had begun"));
                    }
                }
            } else {
                rest.start += replies.pad(bytes_of(&rest)) as u64;
            }
            turn.send(replies.bytes()).await?;
        }
        let outcome = outcome.map_err(Failure::from);
        self.record(&request, &outcome);
        replies.clear();
        match outcome {
            Ok(()) if request.structured => replies.end(&request),
            Ok(()) => {}
            Err(_) => replies.status(&request, &outcome),
        }
        turn.send(replies.bytes()).await
    }

    /// Refills `replies` from the start of `rest`, and moves that on.
    async fn read_piece(
        &self,
        mut replies: Replies,
        request: Request,
        rest: &mut Range<u64>,
    ) -> base::Result<Replies> {
        replies.clear();
        let piece = replies.next_piece(rest);
        rest.start = piece.end;
        let (replies, outcome) = self.fill(replies, request, piece).await.map_err(Error::host)?;
        outcome.map(|()| replies)
    }

    /// Adds a piece of a read to `replies`, which come back even if that fails.
    async fn fill(
        &self,
        mut replies: Replies,
        request: Request,
        piece: Range<u64>,
    ) -> io::Result<(Replies, base::Result<()>)> {
        let read = self.call(&request, move |volume| {
            let outcome = replies.read(volume, &request, piece, Wait::Yes);
            Ok((replies, outcome))
        });
        read.await.map_err(io::Error::other)
    }

    async fn block_status(&self, request: Request) -> io::Result<()> {
        let contexts = &self.export.terms.contexts;
        for (id, context) in (1..).zip(contexts.iter().cloned()) {
            let mut replies = Replies::new(self.account.lease(EXTENTS_BYTES).await);
            let done = id as usize == contexts.len();
            let described = self.call(&request, move |volume| {
                let mut runs = context.describe(volume, request.range())?;
                if request.has(REQ_ONE) {
                    runs.truncate(1);
                }
                replies.runs(&request, id, &runs, done);
                Ok(replies)
            });
            match described.await {
                Ok(replies) => self.outbox.send(replies.bytes()).await?,
                Err(error) => return self.answer(request, Err(error)).await,
            }
        }
        self.record(&request, &Ok(()));
        Ok(())
    }

    async fn answer(&self, request: Request, outcome: base::Result<()>) -> io::Result<()> {
        let outcome = outcome.map_err(Failure::from);
        self.record(&request, &outcome);
        let mut replies = Replies::new(self.account.lease(STATUS_BYTES).await);
        replies.status(&request, &outcome);
        self.outbox.send(replies.bytes()).await
    }

    /// A client mostly waits for a flush before it goes on. So this thread makes the call and sends
    /// the answer, and another takes over its sockets, whose waking then delays nobody.
    fn flush(
        &self,
        request: &Request,
        work: impl FnOnce(&dyn Volume) -> base::Result<()>,
    ) -> base::Result<()> {
        tokio::task::block_in_place(|| work(&**self.volume(request)))
    }

    async fn call<T: Send + 'static>(
        &self,
        request: &Request,
        work: impl FnOnce(&dyn Volume) -> base::Result<T> + Send + 'static,
    ) -> base::Result<T> {
        let volume = self.volume(request).into_owned();
        tokio::task::spawn_blocking(move || work(&*volume)).await.map_err(Error::host)?
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.shared.front.remove_client(self.id);
    }
}
