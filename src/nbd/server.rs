//! Accepts clients, keeps their number within bounds, and pauses or stops them all.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::io;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until, timeout};

use super::export::{Export, Terms};
use super::handshake::{self, Admitted};
use super::observer::Observer;
use super::order::WriteOrders;
use super::shared::{MAX_CONNECTIONS, Parked, Phase, Shared};
use super::socket::{Listener, Socket};
use super::{Tls, connection};
use crate::base::{ClientFiles, FileBudget};
use crate::nbd::front::Front;
use crate::volume::{Denial, Exports};

/// The most clients that are still in the handshake. One more displaces the oldest.
pub(super) const MAX_HANDSHAKES: usize = 128;
const HANDSHAKE_TIME: Duration = Duration::from_secs(30);
/// When files run out, a handshake of this age gives up its own to whoever is waiting.
const SLOW_HANDSHAKE_TIME: Duration = Duration::from_secs(1);
const ACCEPT_RETRY_TIME: Duration = Duration::from_millis(100);
/// How long a stop waits for requests that are under way.
const STOP_TIME: Duration = Duration::from_secs(10);
/// How long a stop tells clients of itself, at least, before it closes their connections. A pause
/// gives handshakes as long to end.
const NOTICE_TIME: Duration = Duration::from_millis(500);
const IDLE_TIME: Duration = Duration::from_secs(1);
/// The deferred requests that connections share, beyond a few of their own. Each may take a thread.
const SHARED_DEFERRED: usize = 384;
/// The most calls that wait in the volume at once. The runtime needs a blocking thread for each.
pub const MAX_WAITING_CALLS: usize =
    SHARED_DEFERRED + MAX_CONNECTIONS * super::connection::OWN_DEFERRED;

pub struct Server {
    shared: Arc<Shared>,
    listeners: Vec<Listener>,
    files: Arc<FileBudget>,
    handshakes: Handshakes,
    connections: JoinSet<()>,
    /// Each connection's client and the way to end it, oldest first.
    peers: Vec<(String, AbortHandle)>,
    /// Each connection holds a sender for as long as it may have requests under way.
    busy: (mpsc::Sender<()>, mpsc::Receiver<()>),
}

/// How a pause has found the clients.
#[derive(Default)]
pub struct Paused {
    /// Oldest first, which is how they must be adopted.
    pub parked: Vec<Parked>,
    /// The other clients, each with why it cannot be handed over.
    pub obstacles: Vec<(String, String)>,
    others: Vec<AbortHandle>,
}

impl Paused {
    /// Ends the connections that are not parked, so that they are answered no more.
    pub async fn drop_others(&self) {
        self.others.iter().for_each(AbortHandle::abort);
        while !self.others.iter().all(AbortHandle::is_finished) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

impl Server {
    pub fn new(
        listeners: Vec<Listener>,
        exports: Arc<dyn Exports>,
        front: Arc<Front>,
        files: Arc<FileBudget>,
        tls: Option<Tls>,
    ) -> Self {
        let shared = Arc::new(Shared {
            exports,
            front,
            tls,
            connection_permits: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            deferrals: Arc::new(Semaphore::new(SHARED_DEFERRED)),
            pool: Arc::default(),
            observer: Observer::register(),
            orders: WriteOrders::default(),
            phase: watch::Sender::new(Phase::Serving),
        });
        Self {
            shared,
            listeners,
            files,
            handshakes: Handshakes::default(),
            connections: JoinSet::new(),
            peers: Vec::new(),
            busy: mpsc::channel(1),
        }
    }

    pub fn listeners(&self) -> &[Listener] {
        &self.listeners
    }

    /// Goes on with a connection that another server has parked.
    pub fn adopt(&mut self, Parked { socket, terms, unread }: Parked) -> io::Result<()> {
        let socket = Socket::inherit(socket.try_clone()?)?;
        let exports = &*self.shared.exports;
        let (export, attachment) =
            Export::attach(exports, terms, &socket).map_err(io::Error::other)?;
        let permit = self.shared.connection_permit().map_err(io::Error::other)?;
        self.admit(
            Admitted { socket, export, permits: (permit, attachment), unread },
            self.files.count_client(),
        );
        Ok(())
    }

    /// Serves a client that reconnects, and has had no handshake. First `greet` tells it the export's
    /// flags, or why it cannot have that.
    pub fn admit_attached(
        &mut self,
        stream: UnixStream,
        name: String,
        greet: impl FnOnce(Result<u16, Denial>),
    ) -> io::Result<()> {
        let permit = self.shared.connection_permit().map_err(io::Error::other)?;
        stream.set_nonblocking(true)?;
        let (socket, exports) = (Socket::inherit(stream.into())?, &*self.shared.exports);
        let terms = Terms { name, reconnects: true, ..Terms::default() };
        let opened = Export::open(exports, terms, &socket);
        match opened.and_then(|it| Export::attach(exports, it.terms, &socket)) {
            Ok((export, attachment)) => {
                greet(Ok(export.flags()));
                let permits = (permit, attachment);
                self.admit(
                    Admitted { socket, export, permits, unread: Vec::new() },
                    self.files.count_client(),
                );
            }
            Err(denial) => greet(Err(denial)),
        }
        Ok(())
    }

    fn admit(&mut self, admitted: Admitted, files: ClientFiles) {
        let peer = admitted.socket.peer.address.clone();
        let transmit = connection::transmit(admitted, self.shared.clone(), self.busy.0.clone());
        let task = self.connections.spawn(async move {
            transmit.await;
            drop(files);
        });
        self.peers.push((peer, task));
    }

    /// Sees one handshake or connection end. It is pending while there is none.
    async fn follow_clients(&mut self) {
        tokio::select! {
            biased;
            Some(ended) = self.connections.join_next_with_id() => {
                let id = ended.map_or_else(|error| error.id(), |(id, ())| id);
                self.peers.retain(|(_, task)| task.id() != id);
            }
            Some(ended) = self.handshakes.tasks.join_next() => {
                ended.ok().flatten().into_iter().for_each(|(admitted, files)| self.admit(admitted, files));
            }
            else => std::future::pending().await,
        }
        self.shared.observer.connections.set(self.connections.len() as f64);
    }

    /// Serves, also after a pause, and takes new clients until `event` comes.
    pub async fn serve_until<T>(&mut self, event: impl Future<Output = T>) -> T {
        self.shared.phase.send_replace(Phase::Serving);
        self.shared.observer.connections.set(self.connections.len() as f64);
        let (listeners, files) = (std::mem::take(&mut self.listeners), self.files.clone());
        let (mut turn, mut accept_after) = (0, None);
        let mut idle_check = interval(IDLE_TIME);
        idle_check.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut event = pin!(event);
        let outcome = loop {
            tokio::select! {
                biased;
                outcome = &mut event => break outcome,
                () = self.follow_clients() => {}
                _ = idle_check.tick() => self.shared.pool.shrink_if_idle(),
                accepted = accept(&listeners, &files, &mut turn, accept_after) => {
                    let is_retry = accept_after.take().is_some();
                    match accepted {
                        Ok(socket) => self.handshakes.enter(socket, files.count_client(), self.shared.clone()),
                        Err(cause) => {
                            if !is_retry {
                                tracing::warn!("cannot accept clients: {cause}");
                            }
                            self.handshakes.abort_slow();
                            accept_after = Some(Instant::now() + ACCEPT_RETRY_TIME);
                        }
                    }
                }
            }
        };
        self.listeners = listeners;
        outcome
    }

    /// Has every connection answer the requests that it has begun, and begin no more. New clients
    /// wait at the listeners. Those that linger in their handshake are dropped.
    pub async fn pause(&mut self, time_limit: Duration) -> Paused {
        let (sender, mut reports) = mpsc::unbounded_channel();
        self.shared.phase.send_replace(Phase::Paused(sender));
        let began = Instant::now();
        let mut reported = HashMap::new();
        while reported.len() < self.peers.len() || !self.handshakes.tasks.is_empty() {
            let has_handshakes = !self.handshakes.tasks.is_empty();
            tokio::select! {
                () = self.follow_clients() => {}
                Some((id, report)) = reports.recv() => drop(reported.insert(id, report)),
                () = sleep_until(began + NOTICE_TIME), if has_handshakes => self.handshakes = Handshakes::default(),
                () = sleep_until(began + time_limit) => break,
            }
        }
        let mut paused = Paused::default();
        for (peer, task) in &self.peers {
            let late = || Err(format!("its requests have not ended in {time_limit:?}"));
            match reported.remove(&task.id()).unwrap_or_else(late) {
                Ok(parked) => paused.parked.push(parked),
                Err(why) => {
                    paused.obstacles.push((peer.clone(), why));
                    paused.others.push(task.clone());
                }
            }
        }
        paused
    }

    /// Gives the requests under way a bounded time to finish, and closes every connection.
    ///
    /// It does not flush. A call to the volume that outlasts that time goes on, and is never answered.
    pub async fn stop(self) {
        let Self { shared, listeners, mut handshakes, mut connections, busy, .. } = self;
        let (busy, mut all_done) = busy;
        drop((listeners, busy));
        shared.phase.send_replace(Phase::Stopping);
        let wind_down = async {
            all_done.recv().await;
            let all_left = async {
                while connections.join_next().await.is_some() {}
                while handshakes.tasks.join_next().await.is_some() {}
            };
            let _ = timeout(NOTICE_TIME, all_left).await;
            drop(handshakes);
            shared.phase.send_replace(Phase::Closing);
            while connections.join_next().await.is_some() {}
        };
        if timeout(STOP_TIME, wind_down).await.is_err() {
            let open = connections.len();
            tracing::warn!("some requests are still unanswered: closing all {open} connections");
            connections.shutdown().await;
        }
        shared.observer.connections.set(0.0);
    }
}

/// The next client of any listener. They take turns at being asked first.
async fn accept(
    listeners: &[Listener],
    files: &FileBudget,
    turn: &mut usize,
    after: Option<Instant>,
) -> io::Result<Socket> {
    if let Some(after) = after {
        sleep_until(after).await;
    }
    poll_fn(|context| {
        if !files.has_room_for_client() {
            let why = "the limit on open files is reached. Raise it with `ulimit -n`";
            return Poll::Ready(Err(io::Error::other(why)));
        }
        for _ in listeners {
            *turn = (*turn + 1) % listeners.len();
            if let ready @ Poll::Ready(_) = listeners[*turn].poll_accept(context) {
                return ready;
            }
        }
        Poll::Pending
    })
    .await
}

/// Clients that are in the handshake.
#[derive(Default)]
struct Handshakes {
    tasks: JoinSet<Option<(Admitted, ClientFiles)>>,
    /// Oldest first.
    arrivals: VecDeque<(Instant, AbortHandle)>,
}

impl Handshakes {
    fn enter(&mut self, socket: Socket, files: ClientFiles, shared: Arc<Shared>) {
        self.arrivals.retain(|(_, handshake)| !handshake.is_finished());
        if self.arrivals.len() == MAX_HANDSHAKES
            && let Some((_, oldest)) = self.arrivals.pop_front()
        {
            oldest.abort();
        }
        let handshake = self.tasks.spawn(async move {
            let peer = socket.peer.address.clone();
            let ended = timeout(HANDSHAKE_TIME, handshake::negotiate(socket, &shared)).await;
            let admitted = ended.unwrap_or_else(|late| Err(late.into())).unwrap_or_else(|cause| {
                shared.observer.dropped(&peer, &cause);
                None
            });
            Some((admitted?, files))
        });
        self.arrivals.push_back((Instant::now(), handshake));
    }

    fn abort_slow(&mut self) {
        let is_slow = |(arrived, _): &mut (Instant, _)| arrived.elapsed() >= SLOW_HANDSHAKE_TIME;
        while let Some((_, handshake)) = self.arrivals.pop_front_if(is_slow) {
            handshake.abort();
        }
    }
}
