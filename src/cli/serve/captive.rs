//! The command of `--run`, which stays this process's child through a reload.

use std::process::{Command, ExitCode};

use anyhow::Context;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde::{Deserialize, Serialize};
use tokio::signal::unix::{SignalKind, signal};

use crate::engine;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Captive {
    pid: u32,
}

impl Captive {
    pub fn start(command: &str, uri: &str) -> anyhow::Result<Self> {
        engine::set_io_flusher(false);
        let mut shell = Command::new("/bin/sh");
        let child = shell.args(["-c", command]).env("uri", uri).env_remove("NOTIFY_SOCKET").spawn();
        engine::set_io_flusher(true);
        Ok(Self { pid: child.context("cannot run /bin/sh")?.id() })
    }

    fn pid(self) -> anyhow::Result<Pid> {
        Pid::from_raw(self.pid as i32).context("the command has no process")
    }

    pub fn terminate(self) {
        let _ = self.pid().map(|pid| kill_process(pid, Signal::TERM));
    }

    /// Waits for it to end. It is not reaped, so the program of a reload can still ask the same.
    pub async fn end(self) -> anyhow::Result<ExitCode> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT | WaitIdOptions::NOHANG;
        let mut children = signal(SignalKind::child())?;
        let status = loop {
            match waitid(WaitId::Pid(self.pid()?), options)? {
                Some(status) => break status,
                None => _ = children.recv().await,
            }
        };
        let code = status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal));
        Ok(ExitCode::from(code.unwrap_or(1) as u8))
    }
}
