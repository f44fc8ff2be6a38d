//! Accepts clients, keeps their number within bounds, and stops them all.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until, timeout};

use super::handshake::{self, Admitted};

use super::observer::Observer;
use super::shared::{MAX_CONNECTIONS, Phase, Shared};
use super::socket::{Listener, Socket};
use super::{Tls, connection};
use crate::volume::Exports;

/// The most clients that are still in it. One more displaces the oldest.
pub(super) const MAX_HANDSHAKES: usize = 128;
const HANDSHAKE_TIME: Duration = Duration::from_secs(30);
/// When files run out, a handshake of this age gives up its own to whoever is waiting.
const SLOW_HANDSHAKE_TIME: Duration = Duration::from_secs(1);
const ACCEPT_RETRY_TIME: Duration = Duration::from_millis(100);
/// How long a stop waits for requests that are under way.
const STOP_TIME: Duration = Duration::from_secs(10);
/// How long a stop tells clients of itself, at least, before it closes their connections.
const NOTICE_TIME: Duration = Duration::from_millis(500);
const IDLE_TIME: Duration = Duration::from_secs(1);
/// The deferred requests that connections share, beyond a few of their own. Each may take a thread.
const SHARED_DEFERRED: usize = 384;
/// The most calls that wait in the volume at once. The runtime needs a blocking thread for each.
pub const MAX_WAITING_CALLS: usize =
    SHARED_DEFERRED + MAX_CONNECTIONS * super::connection::OWN_DEFERRED;

/// Serves until `stop` is ready, then gives the requests under way a bounded time to finish.
///
/// It does not flush. A call to the volume that outlasts that time goes on, and is never answered.
pub async fn serve(
    listeners: Vec<Listener>,
    exports: Arc<dyn Exports>,
    tls: Option<Tls>,
    stop: impl Future<Output = ()>,
) {
    let shared = Arc::new(Shared {
        exports,
        tls,
        places: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
        deferrals: Arc::new(Semaphore::new(SHARED_DEFERRED)),
        pool: Arc::default(),
        observer: Observer::register(),
        phase: watch::Sender::new(Phase::Serving),
    });
    let mut listeners = VecDeque::from(listeners);
    let mut accept_after = None;
    let mut pending = Handshakes::default();
    let mut connections = JoinSet::new();
    // Each connection holds a sender for as long as it may have requests under way.
    let (busy, mut all_done) = mpsc::channel::<()>(1);
    let mut idle_check = interval(IDLE_TIME);
    idle_check.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut stop = pin!(stop);
    loop {
        tokio::select! {
            biased;
            () = &mut stop => break,
            Some(_) = connections.join_next() => {}
            Some(ended) = pending.handshakes.join_next() => {
                if let Ok(Some(admitted)) = ended {
                    connections.spawn(connection::transmit(admitted, shared.clone(), busy.clone()));
                }
            }
            _ = idle_check.tick() => shared.pool.shrink_if_idle(),
            accepted = accept(&mut listeners, accept_after) => {
                accept_after = None;
                match accepted {
                    Ok(socket) => pending.enter(socket, shared.clone()),
                    Err(cause) => {
                        shared.observer.warn(format_args!("cannot accept clients: {cause}"));
                        pending.expel_slow();
                        accept_after = Some(Instant::now() + ACCEPT_RETRY_TIME);
                    }
                }
            }
        }
        shared.observer.connections.set(connections.len() as f64);
    }

    drop((listeners, busy));
    shared.phase.send_replace(Phase::Stopping);
    let wind_down = async {
        all_done.recv().await;
        let all_left = async {
            while connections.join_next().await.is_some() {}
            while pending.handshakes.join_next().await.is_some() {}
        };
        let _ = timeout(NOTICE_TIME, all_left).await;
        drop(pending);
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

/// The next client of any listener. They take turns at being asked first.
async fn accept(listeners: &mut VecDeque<Listener>, after: Option<Instant>) -> io::Result<Socket> {
    if let Some(after) = after {
        sleep_until(after).await;
    }
    poll_fn(|context| {
        for _ in 0..listeners.len() {
            listeners.rotate_left(1);
            if let ready @ Poll::Ready(_) = listeners[0].poll_accept(context) {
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
    handshakes: JoinSet<Option<Admitted>>,
    /// Oldest first.
    arrivals: VecDeque<(Instant, AbortHandle)>,
}

impl Handshakes {
    fn enter(&mut self, socket: Socket, shared: Arc<Shared>) {
        self.arrivals.retain(|(_, handshake)| !handshake.is_finished());
        if self.arrivals.len() == MAX_HANDSHAKES
            && let Some((_, oldest)) = self.arrivals.pop_front()
        {
            oldest.abort();
        }
        let handshake = self.handshakes.spawn(async move {
            let peer = socket.peer.clone();
            let ended = timeout(HANDSHAKE_TIME, handshake::negotiate(socket, &shared)).await;
            ended.unwrap_or_else(|late| Err(late.into())).unwrap_or_else(|cause| {
                shared.observer.dropped(&peer, &cause);
                None
            })
        });
        self.arrivals.push_back((Instant::now(), handshake));
    }

    fn expel_slow(&mut self) {
        let is_slow = |(arrived, _): &mut (Instant, _)| arrived.elapsed() >= SLOW_HANDSHAKE_TIME;
        while let Some((_, handshake)) = self.arrivals.pop_front_if(is_slow) {
            handshake.abort();
        }
    }
}
