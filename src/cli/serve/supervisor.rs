//! Whoever runs the server: their signals, and what they are told.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Tells systemd, if that started the server.
pub fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&name),
    };
    let send = |address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address);
    if let Err(error) = address.and_then(send) {
        tracing::warn!("cannot reach the service manager at NOTIFY_SOCKET: {error}");
    }
}

const STOP_SIGNALS: [SignalKind; 3] =
    [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];

/// For the calling thread.
fn set_blocked(blocked: bool) {
    let how = if blocked { libc::SIG_BLOCK } else { libc::SIG_UNBLOCK };
    #[expect(unsafe_code, reason = "neither tokio nor rustix has signal masks")]
    // SAFETY: the set is initialised before it is used, and outlasts the calls.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        STOP_SIGNALS.iter().for_each(|kind| _ = libc::sigaddset(&mut set, kind.as_raw_value()));
        libc::pthread_sigmask(how, &set, std::ptr::null_mut());
    }
}

pub struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
    /// None under `nohup`.
    hangup: Option<Signal>,
    /// Whether one has come during a reload, and is still to be obeyed.
    pub postponed: bool,
}

impl StopSignals {
    pub fn catch() -> io::Result<Self> {
        let hangup = Some(SignalKind::hangup()).filter(|kind| !is_ignored(*kind));
        let signals = Self {
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            hangup: hangup.map(signal).transpose()?,
            postponed: false,
        };
        // The program before a reload has held them back.
        set_blocked(false);
        Ok(signals)
    }

    /// Keeps the signals pending from now on, so that the program which the main thread executes
    /// next gets them once it is ready, provided that it `takes_held` ones. Says whether one has
    /// come before.
    pub async fn hold(&mut self, takes_held: bool) -> bool {
        extern "C" fn pass_to_main_thread(signal: libc::c_int) {
            #[expect(unsafe_code, reason = "rustix cannot signal one thread")]
            // SAFETY: both calls take only integers, and may be made in a handler.
            unsafe {
                libc::syscall(libc::SYS_tgkill, libc::getpid(), libc::getpid(), signal)
            };
        }
        set_blocked(takes_held);
        for kind in STOP_SIGNALS.into_iter().filter(|kind| takes_held && !is_ignored(*kind)) {
            #[expect(unsafe_code, reason = "tokio cannot give a signal up")]
            // SAFETY: the handler is safe to run at any time.
            unsafe {
                libc::signal(kind.as_raw_value(), pass_to_main_thread as *const () as _)
            };
        }
        self.has_come().await
    }

    async fn has_come(&mut self) -> bool {
        tokio::time::timeout(Duration::from_millis(1), self.next()).await.is_ok()
    }

    /// Gives `work` up if a signal comes first, which `next` then returns for.
    pub async fn unless_stopped<T>(&mut self, work: impl Future<Output = T>) -> anyhow::Result<T> {
        tokio::select! {
            biased;
            () = self.next() => {}
            outcome = work => return Ok(outcome),
        }
        self.postponed = true;
        anyhow::bail!("it has been told to stop")
    }

    pub async fn next(&mut self) {
        if std::mem::take(&mut self.postponed) {
            return;
        }
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
            Some(()) = async { self.hangup.as_mut()?.recv().await } => {}
        }
    }
}

fn is_ignored(kind: SignalKind) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (kind.as_raw_value() - 1) & 1 == 1)
}
