//! Running a command from the settings.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, geteuid, kill_process_group};

use super::directory::settings_path;
use crate::store::spawn_detached;

const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub struct Hook<'a> {
    /// The setting that names it.
    pub key: &'static str,
    pub command: &'a str,
    /// The array's.
    pub directory: &'a Path,
    pub timeout: Duration,
}

/// A hook's process. What it prints goes to the log.
pub struct RunningHook {
    key: &'static str,
    child: Option<Child>,
    began: Instant,
    timeout: Duration,
}

impl Hook<'_> {
    /// `prelude` runs first, in the same shell.
    pub fn start(
        &self,
        prelude: &str,
        input: Stdio,
        variables: &[(&str, &str)],
    ) -> anyhow::Result<RunningHook> {
        let Self { key, directory, timeout, .. } = *self;
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{prelude}\n{}", self.command)]);
        command.envs(variables.iter().copied());
        command.env("RAILYARD_ARRAY", directory).env_remove("NOTIFY_SOCKET");
        command.stdin(input).stdout(std::io::stderr()).process_group(0);
        // Or whoever can write the settings would become root when root runs a command on the array.
        let owner =
            settings_path(directory).metadata().with_context(|| format!("cannot run {key}"))?;
        if geteuid().is_root() && owner.uid() != 0 {
            command.uid(owner.uid()).gid(owner.gid());
        }
        let child = Some(command.spawn().with_context(|| format!("cannot run {key}"))?);
        Ok(RunningHook { key, child, began: Instant::now(), timeout })
    }
}

/// Runs `work` between two hooks. The second runs even if the first or the work has failed, and
/// even if this process is killed: it is started ahead, and waits for a line or for the pipe's end.
pub fn between(
    [before, after]: [Option<Hook<'_>>; 2],
    variables: &[(&str, &str)],
    work: impl FnOnce() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (gate, mut signal) = std::io::pipe()?;
    let wait = |hook: Hook<'_>| hook.start("read -r _; exec </dev/null", gate.into(), variables);
    let after = after.map(wait).transpose()?;
    // It keeps the pipe open too, so that nothing is thawed before it is frozen.
    let run = |hook: Hook<'_>| {
        hook.start("exec 9<&0 </dev/null", signal.try_clone()?.into(), variables)?.wait()
    };
    let done = before.map_or(Ok(()), run).and_then(|()| work());
    let _ = signal.write_all(b"\n");
    let ended = after.map_or(Ok(()), |after| RunningHook { began: Instant::now(), ..after }.wait());
    done.and(ended)
}

impl RunningHook {
    pub fn age(&self) -> Duration {
        self.began.elapsed()
    }

    /// Says whether it has ended. When its time is up, it is killed with all that it has started.
    pub fn poll(&mut self) -> anyhow::Result<bool> {
        let Self { key, timeout, began, .. } = *self;
        let Some(mut child) = self.child.take() else { return Ok(true) };
        match child.try_wait()? {
            Some(status) => ensure!(status.success(), "{key} has failed ({status})"),
            None if began.elapsed() < timeout => self.child = Some(child),
            None => {
                let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
                // It may be stuck in the kernel, as on a frozen filesystem.
                spawn_detached("hook", move || _ = child.wait())?;
                bail!("{key} has not ended within hook.timeout, which is {timeout:?}");
            }
        }
        Ok(self.child.is_none())
    }

    pub fn wait(mut self) -> anyhow::Result<()> {
        while !self.poll()? {
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }
}

/// None if the process has not ended in time.
pub fn wait_for(child: &mut Child, timeout: Duration) -> std::io::Result<Option<ExitStatus>> {
    let began = Instant::now();
    while child.try_wait()?.is_none() && began.elapsed() < timeout {
        std::thread::sleep(POLL_INTERVAL);
    }
    child.try_wait()
}
