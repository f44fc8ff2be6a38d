//! The `--http` address: the status page, what it polls, and the metrics. Nothing here changes the
//! array, or waits for its hardware.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::{self, HeaderName};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use axum::{Json, Router, middleware};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};

use super::advice::advice;
use super::log::{LogLine, recent_events};
use super::metrics::Metrics;
use crate::base::{FileBudget, Slot};
use crate::engine::{Engine, Status, now};

/// One more displaces the oldest, so that stalled clients cannot keep a scrape out.
const MAX_CONNECTIONS: usize = 16;
/// For a connection's one request and its answer.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 32 << 10;
const ACCEPT_RETRY_TIME: Duration = Duration::from_millis(100);

const SECURITY_HEADERS: [(HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

/// It accepts clients until it is dropped.
pub struct WebServer(JoinHandle<()>, Arc<TcpListener>);

struct Sources {
    engine: Arc<Engine>,
    metrics: Metrics,
}

/// What the page draws. `page/types.d.ts` describes it to the script.
#[derive(Serialize)]
struct PageData {
    directory: String,
    status: Status,
    lost_ranges: usize,
    /// In seconds since 1970. The browser's clock may differ.
    now: u64,
    advice: Vec<String>,
    stale_slots: Vec<Vec<[Slot; 2]>>,
    events: Vec<LogLine>,
}

impl WebServer {
    /// Call this before serving NBD, whose requests are otherwise not recorded.
    pub fn start(listener: TcpListener, engine: Arc<Engine>) -> anyhow::Result<Self> {
        let files = engine.files.clone();
        let sources = Arc::new(Sources { engine, metrics: Metrics::install()? });
        let listener = Arc::new(listener);
        Ok(Self(tokio::spawn(accept(listener.clone(), files, routes(sources))), listener))
    }

    /// Returns once the listener is closed, which the exit would not do while a thread hangs.
    pub async fn stop(mut self) {
        self.0.abort();
        let _ = (&mut self.0).await;
    }
}

impl AsFd for WebServer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.1.as_fd()
    }
}

impl Drop for WebServer {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn accept(listener: Arc<TcpListener>, files: Arc<FileBudget>, routes: Router) {
    let mut connections = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY_TIME).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if (connections.len() == MAX_CONNECTIONS || !files.has_room_for_client())
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
        }
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        let counted = files.count_client();
        let served = async move {
            let _ = timeout(CONNECTION_TIME, connection).await;
            drop(counted);
        };
        connections.push_back(tokio::spawn(served).abort_handle());
    }
}

fn routes(sources: Arc<Sources>) -> Router {
    const SCRIPT: &str = "text/javascript";
    Router::new()
        .route("/", file("text/html", include_str!("page/index.html")))
        .route("/page.css", file("text/css", include_str!("page/page.css")))
        .route("/icon.svg", file("image/svg+xml", include_str!("page/icon.svg")))
        .route("/page.js", file(SCRIPT, include_str!("page/page.js")))
        .route("/answers.js", file(SCRIPT, include_str!("page/answers.js")))
        .route("/library.js", file(SCRIPT, include_str!("page/library.js")))
        .route("/throughput.js", file(SCRIPT, include_str!("page/throughput.js")))
        .route("/text.js", file(SCRIPT, include_str!("page/text.js")))
        .route("/picture.json", get(picture))
        .route("/metrics", get(metrics))
        .layer(middleware::map_response(async |response: Response| (SECURITY_HEADERS, response)))
        .with_state(sources)
}

fn file(kind: &'static str, text: &'static str) -> MethodRouter<Arc<Sources>> {
    get(move || async move { ([(header::CONTENT_TYPE, kind)], text) })
}

async fn picture(State(sources): State<Arc<Sources>>) -> impl IntoResponse {
    off_socket_threads(move || {
        let status = sources.engine.status();
        Json(PageData {
            directory: sources.engine.directory.display().to_string(),
            advice: advice(&sources.engine.directory, &status),
            lost_ranges: status.lost_ranges,
            now: now(),
            status,
            stale_slots: sources.engine.stale_slots(),
            events: recent_events(),
        })
    })
    .await
}

async fn metrics(State(sources): State<Arc<Sources>>) -> impl IntoResponse {
    let kind = "text/plain; version=0.0.4; charset=utf-8";
    off_socket_threads(move || {
        ([(header::CONTENT_TYPE, kind)], sources.metrics.scrape(&sources.engine))
    })
    .await
}

/// A status walks every written disc, so it is kept off the threads that answer NBD requests.
async fn off_socket_threads<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StatusCode> {
    spawn_blocking(work).await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}
