//! Serving one state after another, and running the check on each.

use std::fs::File;
use std::io::{self, Seek};
use std::process::Stdio;
use std::sync::Arc;

use anyhow::{Context, bail};
use parking_lot::Mutex;
use tokio::process::Command;
use tokio::runtime::Runtime;

use crate::cli::control::PrivateSocket;
use crate::cli::serve::{Address, Endpoint, StopSignals};
use crate::nbd;
use crate::nbd::write_log::{Image, State};
use crate::volume::{Attachment, Exports, SnapshotId, Volume};

/// The one drive that is on offer.
#[derive(Default)]
struct CurrentState(Mutex<Option<Arc<dyn Volume>>>);

impl Exports for CurrentState {
    fn names(&self) -> Vec<String> {
        vec![String::new()]
    }

    fn open(&self, name: &str) -> Option<Arc<dyn Volume>> {
        self.0.lock().clone().filter(|_| name.is_empty())
    }

    fn snapshots(&self) -> Vec<SnapshotId> {
        Vec::new()
    }

    fn attach(&self, _: &[String], _: &str) -> Result<Attachment, &'static str> {
        Ok(Box::new(()))
    }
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
        let server = nbd::Server::new(vec![listener], current.clone(), Arc::default(), None);
        Ok(Self { uri, current, server, signals, _name: name, runtime })
    }

    pub fn serve_until_stopped(&mut self, image: Image) {
        *self.current.0.lock() = Some(Arc::new(image));
        self.runtime.block_on(self.server.serve_until(self.signals.next()));
    }

    /// Returns what the check printed, if it fails.
    pub fn check(
        &mut self,
        command: &str,
        (state, mark): (&State, &str),
        image: Image,
    ) -> anyhow::Result<Option<File>> {
        *self.current.0.lock() = Some(Arc::new(image));
        let mut output = tempfile::tempfile()?;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", command]).env("uri", &self.uri).env("mark", mark);
        shell.env("point", state.point.to_string());
        shell.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
        let Self { server, signals, runtime, .. } = self;
        let status = runtime.block_on(server.serve_until(async {
            let mut child = shell.kill_on_drop(true).spawn().context("cannot run /bin/sh")?;
            tokio::select! {
                biased;
                () = signals.next() => {}
                status = child.wait() => return Ok(status?),
            }
            // It may need the drive to unmount it.
            let pid = child.id().and_then(|id| rustix::process::Pid::from_raw(id as i32));
            pid.map(|pid| rustix::process::kill_process(pid, rustix::process::Signal::TERM));
            tokio::select! {
                () = signals.next() => {}
                _ = child.wait() => {}
            }
            bail!("interrupted, in state {state}")
        }))?;
        output.rewind()?;
        if matches!(status.code(), Some(126 | 127)) {
            bail!("the check cannot be run: {}", io::read_to_string(output)?.trim());
        }
        Ok((!status.success()).then_some(output))
    }
}
