//! One client's requests. Those that the volume can serve at once are answered here, in batches,
//! and the others are deferred. So are a few long reads, to spread the copying over processors.
//!
//! The batch is sent before every wait for the client, for memory or for a deferred request, so no
//! answer is held back by a later request.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};
use tokio::task::{Id, JoinSet};
use tokio::time::timeout;

use super::deferred::{Client, Unwritten};
use super::failure::Failure;
use super::handshake::Admitted;
use super::inbox::{Inbox, SMALL_PAYLOAD_BYTES};
use super::liveness::Link;
use super::memory::{Account, bytes_of, first_piece};
use super::order::{PendingChange, Predecessors};
use super::outbox::{BATCH_BYTES, Outbox, ReplyBatch};
use super::reply::{DATA_HEADER_BYTES, Framing, STATUS_BYTES};
use super::request::{Command, HEADER_BYTES, Request};
use super::shared::{Parked, Phase, Shared};
use crate::base::{self, Error, Wait};

/// The most deferred requests of one connection. Past it, the socket is left unread.
pub const MAX_DEFERRED: usize = 128;
/// How many of them need no share of the server's allowance, which other clients may have used up.
pub const OWN_DEFERRED: usize = 4;
/// Up to so many long reads are deferred though they need not wait, so that one connection can use
/// more than one processor.
const SHARED_READS: usize = 2;

/// A change that begins sooner after it was read has not been held up, and is spared a system call.
const PROMPT_TIME: Duration = Duration::from_millis(5);
/// How long a stop waits for a client that was busy to take its last replies and hang up.
const LINGER_TIME: Duration = Duration::from_secs(3);

/// Serves a client until it leaves or the server closes, and finishes what is then under way.
/// The connection takes its place in the order with the call, and not when it first runs.
pub fn transmit(
    admitted: Admitted,
    shared: Arc<Shared>,
    busy: mpsc::Sender<()>,
) -> impl Future<Output = ()> {
    let Admitted { socket, export, permits, unread } = admitted;
    let link = Arc::new(Link::new(socket.handle));
    let order = shared.orders.of(shared.exports.canonical_name(&export.terms.name));
    let predecessors = (!export.read_only).then(|| order.enter(&link));
    let client = Arc::new(Client {
        id: shared.front.add_client(),
        peer: socket.peer.address,
        link,
        order,
        export,
        account: Account::new(&shared.pool),
        outbox: Outbox::new(socket.writer),
        shared,
    });
    let connection = Connection {
        inbox: Inbox::new(socket.reader, client.link.clone(), unread),
        batch: ReplyBatch::new(&client.shared.pool),
        deferred: JoinSet::new(),
        predecessors: predecessors.unwrap_or_default(),
        hang_up_watch: JoinSet::new(),
        phase: client.shared.phase.subscribe(),
        busy: Some(busy),
        busy_at_stop: false,
        client,
    };
    connection.run(permits)
}

/// What a deferred request does. An error is that of the connection.
trait DeferredWork: Future<Output = io::Result<()>> + Send + 'static {}

impl<F: Future<Output = io::Result<()>> + Send + 'static> DeferredWork for F {}

struct Connection {
    client: Arc<Client>,
    inbox: Inbox,
    batch: ReplyBatch,
    deferred: JoinSet<()>,
    predecessors: Predecessors,
    /// Holds the task of `watch_for_hang_up`, if that has begun.
    hang_up_watch: JoinSet<()>,
    phase: watch::Receiver<Phase>,
    /// Dropped once the server is stopping and nothing is under way here.
    busy: Option<mpsc::Sender<()>>,
    busy_at_stop: bool,
}

impl Connection {
    async fn run(mut self, permits: impl Send) {
        let client = self.client.clone();
        let ended = self.serve().await;
        self.hang_up_watch.shutdown().await;
        client.shared.front.faults.abandon(client.id);
        if let Err(cause) = ended.and(self.send_batch().await) {
            client.shared.observer.dropped(&client.peer, &cause);
        }
        while self.deferred.join_next().await.is_some() {}
        // A client that sees the close may reconnect at once.
        drop((permits, self.busy.take()));
        client.outbox.turn().await.close().await;
        if self.busy_at_stop {
            // TCP answers a request to a closed socket with a reset, which drops the replies on
            // their way.
            let _ = timeout(LINGER_TIME, self.inbox.discard(usize::MAX)).await;
        }
    }

    async fn serve(&mut self) -> io::Result<()> {
        while let Some(mut request) = self.next_request().await? {
            let checked = self.client.admit(&mut request);
            if checked.is_ok() && request.is_change() {
                self.await_earlier_changes(&request).await?;
            }
            match (request.command, checked) {
                (Command::Disconnect, _) => {
                    self.client.record(&request, &Ok(()));
                    break;
                }
                (command, Err(failure)) => {
                    if command == Command::Write {
                        self.send_batch().await?;
                        self.inbox.discard(request.length as usize).await?;
                    }
                    self.answer(request, Err(failure)).await?;
                }
                (Command::Read, Ok(())) => self.read(request).await?,
                (Command::Write, Ok(())) => self.write(request).await?,
                (_, Ok(())) if request.is_change() => {
                    let work = move |client: Arc<Client>, pending| async move {
                        let outcome = client.zero(request).await;
                        drop(pending);
                        client.answer_change(request, outcome).await
                    };
                    self.defer_change(&request, request.range(), work).await?
                }
                (_, Ok(())) => self.defer(|client| client.run(request)).await?,
            }
        }
        Ok(())
    }

    async fn next_request(&mut self) -> io::Result<Option<Request>> {
        if !self.inbox.holds(HEADER_BYTES) {
            self.send_batch().await?;
            self.busy_at_stop |= self.client.shared.is_stopping();
        }
        loop {
            let phase = self.phase.borrow_and_update().clone();
            if let Phase::Paused(reports) = phase {
                self.park(reports).await?;
                continue;
            }
            if matches!(phase, Phase::Serving) && !self.predecessors.are_cleared() {
                tokio::select! {
                    _ = self.phase.changed() => {}
                    () = self.predecessors.wait() => {}
                }
                continue;
            }
            if self.inbox.holds(HEADER_BYTES) {
                break;
            }
            let finishing = !matches!(phase, Phase::Serving) && !self.deferred.is_empty();
            self.busy_at_stop |= finishing;
            match phase {
                Phase::Closing => return Ok(None),
                Phase::Stopping if !finishing => self.busy = None,
                _ => {}
            }
            tokio::select! {
                biased;
                _ = self.phase.changed() => {}
                _ = self.deferred.join_next(), if finishing => {}
                () = self.client.outbox.closed() => return Ok(None),
                filled = self.inbox.fill(HEADER_BYTES) => filled?,
            }
        }
        self.client.outbox.check()?;
        let mut header = [0; HEADER_BYTES];
        header.copy_from_slice(self.inbox.take(HEADER_BYTES));
        Request::parse(header, self.client.export.terms.structured, self.inbox.filled_at).map(Some)
    }

    async fn await_earlier_changes(&mut self, request: &Request) -> io::Result<()> {
        let earlier = self.client.order.ahead_of(self.client.id, &request.range());
        if !earlier.is_empty() {
            self.send_batch().await?;
            tokio::select! {
                () = self.client.order.wait_for(&earlier) => {}
                cause = self.client.link.death() => return Err(cause),
            }
        }
        check_client(&self.client.link, request).await
    }

    /// Answers what is under way and reports that. It returns when the pause ends.
    async fn park(
        &mut self,
        reports: mpsc::UnboundedSender<(Id, Result<Parked, String>)>,
    ) -> io::Result<()> {
        self.send_batch().await?;
        while !self.deferred.is_empty() {
            tokio::select! {
                _ = self.phase.changed() => return Ok(()),
                _ = self.deferred.join_next() => {}
            }
        }
        self.client.outbox.check()?;
        let terms = self.client.export.terms.clone();
        let parked = self.inbox.share().map(|(socket, unread)| Parked { socket, terms, unread });
        // Nobody listens if the pause has been given up.
        let _ = reports.send((tokio::task::id(), parked));
        self.phase.changed().await.map_err(io::Error::other)
    }

    async fn read(&mut self, request: Request) -> io::Result<()> {
        let sparse = Framing::of(&request) == Framing::Sparse;
        if sparse && request.length as usize > BATCH_BYTES && self.count_deferred() < SHARED_READS {
            return self.defer(|client| client.read_cached(request)).await;
        }
        let mut rest = request.range();
        while !rest.is_empty() {
            let wanted = if sparse { bytes_of(&rest).min(BATCH_BYTES) } else { bytes_of(&rest) };
            let replies =
                self.batch.reserve(DATA_HEADER_BYTES + wanted, &self.client.outbox).await?;
            let piece = replies.next_piece(&rest);
            let outcome = if sparse || piece == rest {
                replies.read(&**self.client.volume(&request), &request, piece.clone(), Wait::No)
            } else {
                Err(Error::WouldWait)
            };
            match outcome {
                Ok(()) => rest.start = piece.end,
                Err(Error::WouldWait) if sparse => {
                    // The last chunk ends the reply, so it must not overtake an earlier one.
                    if rest.start > request.offset {
                        self.send_batch().await?;
                    }
                    return self.defer(|client| client.read_sparse(request, rest)).await;
                }
                Err(Error::WouldWait) => {
                    return self.defer(|client| client.read_whole(request)).await;
                }
                Err(error) => return self.answer(request, Err(error.into())).await,
            }
        }
        self.client.record(&request, &Ok(()));
        Ok(())
    }

    async fn write(&mut self, request: Request) -> io::Result<()> {
        let mut unwritten = Unwritten::default();
        let outcome = if request.length as usize <= SMALL_PAYLOAD_BYTES {
            self.write_small(request, &mut unwritten).await?
        } else {
            self.write_long(request, &mut unwritten).await?
        };
        let waits = unwritten.piece.is_some() || unwritten.earlier.is_some();
        if !waits && !self.client.must_flush(&request) {
            return self.answer(request, outcome.map_err(Failure::from)).await;
        }
        self.defer_change(&request, unwritten.bytes(), move |client, pending| async move {
            let outcome = client.write(request, unwritten).await.and(outcome);
            drop(pending);
            client.answer_change(request, outcome).await
        })
        .await
    }

    /// Writes straight from the inbox, and copies only what has to wait.
    async fn write_small(
        &mut self,
        request: Request,
        unwritten: &mut Unwritten,
    ) -> io::Result<base::Result<()>> {
        let bytes = request.length as usize;
        if !self.inbox.holds(bytes) {
            self.send_batch().await?;
            self.inbox.fill(bytes).await?;
        }
        let data = self.inbox.take(bytes);
        match self.client.volume(&request).write(request.offset, data, Wait::No) {
            Err(Error::WouldWait) => {
                self.batch.send(&self.client.outbox).await?;
                let mut copy = self.client.account.lease(bytes).await;
                copy[..bytes].copy_from_slice(data);
                unwritten.piece = Some((request.range(), copy));
                Ok(Ok(()))
            }
            outcome => Ok(outcome),
        }
    }

    /// Writes piece by piece as the payload arrives.
    async fn write_long(
        &mut self,
        request: Request,
        unwritten: &mut Unwritten,
    ) -> io::Result<base::Result<()>> {
        self.send_batch().await?;
        let mut rest = request.range();
        while !rest.is_empty() {
            if unwritten.piece.is_some() {
                let (sender, receiver) = oneshot::channel();
                let so_far = std::mem::take(unwritten);
                unwritten.earlier = Some(receiver);
                self.defer_change(&request, so_far.bytes(), move |client, pending| async move {
                    // Nobody listens if the client hung up within the payload.
                    let _ = sender.send(client.write(request, so_far).await);
                    drop(pending);
                    Ok(())
                })
                .await?;
            }
            let mut buffer = self.client.account.lease(bytes_of(&rest)).await;
            let piece = first_piece(&rest, buffer.capacity());
            rest.start = piece.end;
            let data = &mut buffer[..bytes_of(&piece)];
            self.inbox.read_long(data).await?;
            check_client(&self.client.link, &request).await?;
            match self.client.volume(&request).write(piece.start, data, Wait::No) {
                Ok(()) => {}
                Err(Error::WouldWait) => unwritten.piece = Some((piece, buffer)),
                Err(error) => {
                    drop(buffer);
                    self.inbox.discard(bytes_of(&rest)).await?;
                    return Ok(Err(error));
                }
            }
        }
        Ok(Ok(()))
    }

    async fn answer(&mut self, request: Request, outcome: Result<(), Failure>) -> io::Result<()> {
        self.client.record(&request, &outcome);
        let replies = self.batch.reserve(STATUS_BYTES, &self.client.outbox).await?;
        replies.status(&request, &outcome);
        Ok(())
    }

    /// Defers a change of `bytes`. It must drop what it is given before it waits for the client.
    async fn defer_change<F: DeferredWork>(
        &mut self,
        request: &Request,
        bytes: Range<u64>,
        work: impl FnOnce(Arc<Client>, PendingChange) -> F,
    ) -> io::Result<()> {
        let share = self.await_share().await?;
        check_client(&self.client.link, request).await?;
        let pending = self.client.order.add(self.client.id, bytes);
        self.spawn(share, work(self.client.clone(), pending));
        Ok(())
    }

    /// Starts `work` as a task, once the limits allow one more.
    async fn defer<F: DeferredWork>(
        &mut self,
        work: impl FnOnce(Arc<Client>) -> F,
    ) -> io::Result<()> {
        let share = self.await_share().await?;
        self.spawn(share, work(self.client.clone()));
        Ok(())
    }

    /// Waits until one more request may be deferred. The first few need no share.
    async fn await_share(&mut self) -> io::Result<Option<OwnedSemaphorePermit>> {
        if self.client.shared.front.faults.any() && self.hang_up_watch.is_empty() {
            self.watch_for_hang_up();
        }
        loop {
            if self.count_deferred() < OWN_DEFERRED {
                return Ok(None);
            }
            if self.deferred.len() < MAX_DEFERRED
                && let Ok(share) = self.client.shared.deferrals.clone().try_acquire_owned()
            {
                return Ok(Some(share));
            }
            self.send_batch().await?;
            self.deferred.join_next().await;
        }
    }

    fn spawn(&mut self, share: Option<OwnedSemaphorePermit>, work: impl DeferredWork) {
        let client = self.client.clone();
        // Boxed, so that a task that has ended but is not yet joined holds next to nothing.
        let work = Box::pin(work);
        self.deferred.spawn(async move {
            if let Err(cause) = work.await {
                client.shared.observer.dropped(&client.peer, &cause);
            }
            drop(share);
        });
    }

    /// Stalled requests may use up the limits, and the socket is then not read to its end.
    fn watch_for_hang_up(&mut self) {
        let client = self.client.clone();
        self.hang_up_watch.spawn(async move {
            if client.link.hang_up().await.is_ok() {
                client.shared.front.faults.abandon(client.id);
            }
        });
    }

    /// Joins the deferred requests that have finished, and counts the rest.
    fn count_deferred(&mut self) -> usize {
        while self.deferred.try_join_next().is_some() {}
        self.deferred.len()
    }

    async fn send_batch(&mut self) -> io::Result<()> {
        self.batch.send(&self.client.outbox).await
    }
}

/// Fails if a change has been held up and its client has died, so that another may have written.
async fn check_client(link: &Link, change: &Request) -> io::Result<()> {
    if change.arrived.elapsed() < PROMPT_TIME { Ok(()) } else { link.check().await }
}
