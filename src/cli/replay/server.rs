//! Serving one state after another, and running the check on each.

use std::fs::File;
use std::io::{self, Seek};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::process::Command;
use tokio::runtime::Runtime;
use tokio::time::sleep;

use crate::base::FileBudget;
use crate::cli::control::PrivateSocket;
use crate::cli::serve::{Address, Endpoint, StopSignals};
use crate::nbd;
use crate::nbd::write_log::{CrashState, Image};
use crate::volume::{Denial, Exports, Offer, Peer, Volume};

/// The one drive that is on offer.
#[derive(Default)]
struct CurrentState(Mutex<Option<Arc<dyn Volume>>>);

impl Exports for CurrentState {
    fn names(&self, _: &Peer) -> Vec<String> {
        vec![String::new()]
    }

    fn open(&self, name: &str, _: &Peer) -> Result<Offer, Denial> {
        let volume = self.0.lock().clone().filter(|_| name.is_empty());
        Ok(Offer { volume: volume.ok_or(Denial::Unknown)?, serial: None })
    }
}

/// How long a check has to tidy up once its time is over.
const GRACE_TIME: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct Check<'a> {
    pub command: &'a str,
    pub timeout: Option<Duration>,
}

pub struct FailedCheck {
    /// What the check printed.
    pub output: File,
    pub timed_out: bool,
}

pub struct ReplayServer {
    pub uri: String,
    current: Arc<CurrentState>,
    server: nbd::Server,
    signals: StopSignals,
    _name: Option<PrivateSocket>,
    runtime: Runtime,
}

impl ReplayServer {
    /// `address` is called within the runtime.
    pub fn listen(address: impl FnOnce() -> anyhow::Result<Address>) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
        let current = Arc::new(CurrentState::default());
        let (Endpoint { listener, name, uri, .. }, signals) = runtime
            .block_on(async { anyhow::Ok((address()?.open(false)?, StopSignals::catch()?)) })?;
        let server = nbd::Server::new(
            vec![listener],
            current.clone(),
            Arc::default(),
            FileBudget::unlimited(),
            None,
        );
        Ok(Self { uri, current, server, signals, _name: name, runtime })
    }

    pub fn serve_until_stopped(&mut self, image: Image) {
        *self.current.0.lock() = Some(Arc::new(image));
        self.runtime.block_on(self.server.serve_until(self.signals.next()));
    }

    pub fn check(
        &mut self,
        Check { command, timeout }: Check<'_>,
        (state, mark): (&CrashState, &str),
        image: Image,
    ) -> anyhow::Result<Option<FailedCheck>> {
        *self.current.0.lock() = Some(Arc::new(image));
        let mut output = tempfile::tempfile()?;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", command]).env("uri", &self.uri).env("mark", mark);
        shell.env("point", state.point.to_string());
        shell.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
        // Only then, since in a group of its own it cannot ask for a password.
        if timeout.is_some() {
            shell.process_group(0);
        }
        let Self { server, signals, runtime, .. } = self;
        let status = runtime.block_on(server.serve_until(async {
            let mut child = shell.kill_on_drop(true).spawn().context("cannot run /bin/sh")?;
            let is_interrupted = tokio::select! {
                biased;
                () = signals.next() => true,
                status = child.wait() => return Ok(Some(status?)),
                () = sleep(timeout.unwrap_or(Duration::MAX)) => false,
            };
            let pid = child.id().and_then(|id| Pid::from_raw(id as i32));
            let kill = if timeout.is_some() { kill_process_group } else { kill_process };
            // It may need the drive to unmount it.
            pid.map(|pid| kill(pid, Signal::TERM));
            tokio::select! {
                () = signals.next() => {}
                _ = child.wait() => {}
                () = sleep(GRACE_TIME), if !is_interrupted => {}
            }
            ensure!(!is_interrupted, "interrupted, in state {state}");
            pid.map(|pid| kill(pid, Signal::KILL));
            Ok(None)
        }))?;
        output.rewind()?;
        if matches!(status.and_then(|it| it.code()), Some(126 | 127)) {
            bail!("the check cannot be run: {}", io::read_to_string(output)?.trim());
        }
        let failure = FailedCheck { output, timed_out: status.is_none() };
        Ok(status.is_none_or(|it| !it.success()).then_some(failure))
    }
}
